"""The playground, operated in a real browser, against the history of an ordinary solve."""

import json
import re
import shutil
import warnings

import cvxpy as cp
import numpy as np
import pytest

import asynppg as ap
from asynppg import demos
from asynppg.cli import main
from asynppg.modeling.playground import controls, page

pytestmark = pytest.mark.xdist_group("playground")
HOSTILE = ["</script><b>", "<img src=x onerror=a()>", "$data & Süd"]
MARKET_VALUE = -1151.07198


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs chromium")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


def options_of(call):
    return eval(call.replace("problem.solve", "dict"), {"ap": ap})


class Screen:
    """What a lecturer does and sees."""

    def __init__(self, tab):
        self.tab = tab

    def button(self, control, label):
        group = self.tab.get_by_role("group", name=control)
        return group.get_by_role("button", name=label, exact=True)

    def choose(self, *labels):
        for control, label in zip(("Slot width", "Delay", "Slow agent", "Method"), labels):
            self.button(control, label).click()

    def press(self, *keys):
        for key in keys:
            self.tab.keyboard.press(key)

    def slide_to(self, moment):
        self.tab.fill("#time", str(moment))

    def texts(self, selector):
        return self.tab.locator(selector).all_text_contents()

    def text(self, selector):
        return self.tab.inner_text(selector)

    def numbers(self, selector):
        words = (text.split()[-1].replace("−", "-") for text in self.texts(selector))
        return np.array([np.nan if word == "–" else float(word) for word in words])

    def when(self):
        slot, tick = re.match(r"Slot ([\d,]+) of .*tick (\d+)", self.text("#when")).groups()
        return int(slot.replace(",", "")), int(tick)

    def chosen(self):
        return self.texts("#controls [aria-pressed=true]")

    def acting(self):
        return self.texts("tr.acting th")

    def solve_as_shown(self, problem, **changes):
        """Run the line of Python under the picture, and keep every tick."""
        given = options_of(self.text("#call"))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(**(given | changes), history="ticks")
        return problem.result


@pytest.fixture
def show(browser):
    """Open a page. It may raise no error, and load nothing but itself."""
    tab, faults, requests = browser.new_page(viewport={"width": 1280, "height": 720}), [], []
    tab.on("pageerror", lambda error: faults.append(error))
    tab.on("console", lambda message: faults.append(message.text))
    tab.on("request", lambda request: requests.append(request.url))
    tab.clock.install(time=0)
    tab.clock.pause_at(1000)

    def open_page(path):
        tab.goto(path.as_uri())
        return Screen(tab)

    yield open_page
    tab.close()
    assert faults == [] and len(requests) == 1


@pytest.fixture
def one_network(monkeypatch):
    """As for a very large model, which keeps a test quick."""
    monkeypatch.setattr(page, "network_work", lambda form: 2 * controls.LARGE_WORK)


@pytest.fixture(scope="module")
def market_page(tmp_path_factory):
    path = tmp_path_factory.mktemp("playground") / "market.html"
    assert main(["playground", "market", "-o", str(path)]) == 0
    return path


def data_of(path):
    return json.loads(re.search(r'id="data">(.*?)</script>', path.read_text("utf-8"))[1])


def assert_shown(shown, expected, digits=4):
    np.testing.assert_allclose(shown, expected, rtol=6 * 10.0**-digits, atol=1e-9)


def vehicles():
    agents, charges = [], []
    for k, (name, need) in enumerate(zip(HOSTILE, (24, 16, 10))):
        u, level = cp.Variable(8, name=f"<i>u{k}"), cp.Variable(9, name=f"e{k}")
        dynamics = [level[0] == 2, level[1:] == 0.98 * level[:-1] + 0.9 * u, level[8] >= need]
        cost = (1 + 0.5 * np.cos(0.8 * np.arange(8))) @ u + 0.05 * (k + 1) * cp.sum_squares(u)
        agents.append(ap.Agent(name, cost=cost, constraints=[u >= 0, u <= 6, *dynamics]))
        charges.append(u)
    return ap.Problem(agents, [sum(charges) <= 8]), charges


@pytest.mark.parametrize(
    ("setting", "rates"),
    [
        (("10", "5", "UC 2", "restarted"), [0.7, 0.1, 0.7, 0.7, 0.7]),
        (("5", "2", "none", "paper"), [0.7] * 5),
    ],
)
def test_each_tick_of_a_gradient_method_is_that_of_a_solve(show, market_page, setting, rates):
    screen, problem = show(market_page), demos.market().problem
    screen.choose(*setting)
    result, (width, delay) = screen.solve_as_shown(problem), map(int, setting[:2])
    network, history = result.network, result.history
    assert (result.method, network.slot_width, network.max_delay) == (setting[3], width, delay)
    assert np.broadcast_to(network.rates, 5).tolist() == rates
    names, x = np.array([agent.name for agent in problem.agents]), history.states[:, :5]
    clock, prices = history.clock(result.slots), history._trajectory.prices[:, 0]

    cost, answer = problem.to_cvxpy().objective, [v.value for v in problem.variables()]

    def check():
        slot, tick = screen.when()
        t = (slot - 1) * width + tick
        assert screen.acting() == names[clock[t - 1]].tolist()
        assert_shown(screen.numbers(".value"), x[t])
        assert_shown(screen.numbers(".price"), [prices[t]] * 5)
        assert set(screen.texts(".source")) == {f"from slot {slot:,}"}
        if slot < 10 or result.method == "paper":  # Restarts have a test of their own.
            assert_shown(screen.numbers(".heard"), x[max(t - tick - delay, 0)])
        if tick == width:
            for variable, value in zip(problem.variables(), x[t]):
                variable.value = value
            errors = abs(cost.value - MARKET_VALUE), abs(problem.coupling[0].expr.value)
            np.testing.assert_allclose(screen.numbers("#error-legend b"), errors, 6e-3, 2e-5)
        return slot, tick

    for t in range(width + 2):
        screen.press("ArrowRight")
        assert check() == (1 + t // width, 1 + t % width)
    assert screen.tab.locator("#agents tr:first-child .delayed").count() == delay
    screen.slide_to(42 * width)
    assert check()[0] > 42 and "skipped" in screen.text("#what")
    screen.press("End", "ArrowLeft", "ArrowLeft")
    assert check()[0] > 0.95 * result.slots
    screen.press("End")
    assert f"after {result.slots:,} slots" in screen.text("#what")
    assert ("met the tolerance" in screen.text("#what")) == (result.status == "optimal")
    assert_shown(screen.numbers(".value"), answer)
    last = problem.coupling[0].dual_value if result.status == "optimal" else prices[-1]
    assert_shown(screen.numbers(".price"), [last] * 5)


def test_what_is_heard_around_restarts_is_what_a_trace_finds(one_network, tmp_path):
    x = [cp.Variable(bounds=[0, 10]) for _ in range(3)]
    agents = [ap.Agent(f"plant {k}", cost=(1 + 0.1 * k) * v) for k, v in enumerate(x)]
    problem = ap.Problem(agents, [sum(x) == 14, x[0] == x[2] + 1])
    data = data_of(problem.playground(tmp_path / "page.html"))
    run, field, restarts = data["runs"][0], data["turnFields"].index("heard"), set()
    trace = problem.trace(100, network=options_of(run["call"])["network"])
    for slot in (slot for slot in run["slots"] if slot["number"] <= 100):
        traced = trace.slots[slot["number"] - 1]
        heard = np.array([turn[field] for turn in slot["turns"]], dtype=float)
        known = ~np.isnan(heard)
        assert slot["restart"] == bool(traced.restart)
        assert_shown(heard[known], traced.heard[:3][known], 5)
        restarts.add((traced.restart, bool(known.all())))
    assert {("average", False), (None, True)} <= restarts


def test_newtons_agents_act_once_a_round_trip_and_wait_for_the_slow_one(show, market_page):
    screen, problem = show(market_page), demos.market().problem
    screen.choose("5", "2", "UC 2", "newton")
    result = screen.solve_as_shown(problem)
    trips = problem.trace(7, method="newton").slots
    names, history = np.array([agent.name for agent in problem.agents]), result.history
    first_ticks = history.clock(7).reshape(7, 5, 5).argmax(axis=1)
    prices = history.prices(problem.coupling[0])
    assert {trip.waited for trip in trips} == {0, 1}
    for trip in trips:
        answered, end = first_ticks[trip.number - 1], 5 * (trip.number + trip.waited)
        for tick in range(5):
            screen.press("ArrowRight")
            assert screen.acting() == names[answered == tick].tolist()
        assert [text == "answer late" for text in screen.texts(".notice")] == list(answered >= 3)
        assert_shown(screen.numbers(".value"), history.states[end, :5])
        if trip.waited:
            screen.press("PageDown")
            assert "waits" in screen.text("#what") and not screen.texts("#agents .acts")
        assert set(screen.texts(".source")) == {f"from slot {trip.number}"}
        assert_shown(screen.numbers(".price"), [prices[end]] * 5)


@pytest.mark.parametrize("method", ["admm", "dual_decomposition"])
def test_a_baselines_agents_answer_the_price_that_they_hold(show, market_page, method):
    screen, problem = show(market_page), demos.market().problem
    screen.choose("5", "2", "UC 2", method.removesuffix("_decomposition"))
    assert screen.solve_as_shown(problem).status == "optimal"
    for each in problem.trace(8, method=method).slots:
        screen.press(*["PageDown"] * (1 + each.waited))
        assert_shown(screen.numbers(".price"), [each.price[0]] * 5)
        assert_shown(screen.numbers(".value"), each.state)


def test_play_pause_and_the_other_buttons(show, market_page):
    screen = show(market_page)
    tab = screen.tab
    tab.click("#play")
    tab.clock.run_for(1300)
    assert screen.when() == (1, 3) and screen.text("#play-label") == "Pause"
    screen.press("Space")
    tab.clock.run_for(5000)
    assert screen.when() == (1, 3) and screen.text("#play-label") == "Play"
    for button, expected in (("step", (1, 4)), ("next-slot", (1, 5)), ("back", (1, 4))):
        tab.click(f"#{button}")
        assert screen.when() == expected
    screen.slide_to(12)
    assert screen.when() == (3, 2)
    screen.press("PageUp")
    assert screen.when() == (2, 5)
    tab.click("#fast")
    screen.press("End", "PageUp", "PageUp", "PageUp", "PageUp")
    tab.click("#play")
    tab.clock.run_for(600)
    assert screen.text("#when") == "End." and screen.text("#play-label") == "Play"
    tab.click("#start")
    assert screen.numbers(".value").tolist() == [0] * 5


def test_the_keyboard_reaches_every_control(show, market_page):
    screen = show(market_page)
    screen.press(*["PageDown"] * 3, "h", "d", "s", "M")
    assert screen.chosen() == ["10", "5", "UC 2", "on time", "paper"] and screen.when()[0] == 3
    assert "method: restarted" in screen.text("#earlier-key")
    screen.press("h")
    assert screen.chosen() == ["1", "0", "none", "on time", "paper"]
    assert screen.button("Delay", "5").is_disabled()
    screen.press("Tab", "Tab", "Space")
    assert screen.chosen() == ["5", "5", "UC 2", "on time", "paper"]


def test_vehicles_with_hostile_names_and_prices_by_entry(show, one_network, tmp_path):
    problem, charges = vehicles()
    screen = show(problem.playground(tmp_path / "page.html"))
    assert screen.texts("#agents th") == HOSTILE
    assert screen.tab.locator("img, b:not([id]), i:not([class])").count() == 0
    history = screen.solve_as_shown(problem, max_slots=160).history
    screen.slide_to(70 * 5)
    t, hour = 5 * screen.when()[0], int(re.fullmatch(r"<i>u0\[(\d)]", screen.texts(".entry")[0])[1])
    price = history.prices(problem.coupling[0])[t, hour]
    assert price > 0.1
    assert_shown(screen.numbers(".price")[0], price)
    bars = screen.tab.locator("#agents tr:first-child rect").all()
    heights = np.array([float(bar.get_attribute("height")) for bar in bars])
    profile = history.values(charges[0])[t]
    np.testing.assert_allclose(heights / heights.max(), profile / profile.max(), atol=0.03)


def test_a_population_fits_the_screen_and_counts_all_who_act(show, one_network, tmp_path):
    wishes, d = np.linspace(2, 6, 3000).reshape(1000, 3), cp.Variable((1000, 3), name="d")
    homes = ap.Population("home", smooth=cp.sum_squares(d - wishes))
    problem = ap.Problem([homes], [cp.sum(d, axis=0) <= 3000])
    screen = show(problem.playground(tmp_path / "page.html"))
    history = screen.solve_as_shown(problem, max_slots=5).history
    screen.press("PageDown", "PageDown", "ArrowRight")
    assert f"{history.clock(3)[10].sum()} of 1,000 agents" in screen.text("#what")
    members = [int(name[5:-1]) for name in screen.texts("#agents th")]
    entries = [json.loads(entry[1:]) for entry in screen.texts(".entry")]
    assert members == [row for row, _ in entries] and len(set(members)) == 6
    assert_shown(screen.numbers(".value"), [history.values(d)[11][i, j] for i, j in entries])
    for width, height in ((1280, 720), (1024, 768), (1920, 1080)):
        screen.tab.set_viewport_size({"width": width, "height": height})
        screen.press("ArrowRight")
        legend, player = (screen.tab.locator(s).bounding_box() for s in ("#left > p", "#player"))
        assert legend["y"] + legend["height"] <= player["y"] + 1 <= height - player["height"] + 1


def test_a_method_that_does_not_apply_says_why(show, one_network, tmp_path):
    x, y = cp.Variable(name="x", bounds=[0, 3]), cp.Variable(name="y", bounds=[0, 3])
    model = cp.Problem(cp.Maximize(x + 2 * y), [-x - y >= -4])
    screen = show(ap.Problem.from_cvxpy(model).playground(tmp_path / "page.html"))
    screen.press("End", "m", "Space")
    assert "strongly convex" in screen.text("#notice") and screen.tab.is_hidden("#stage")
    screen.press("m")
    model.solve(solver="CLARABEL")
    assert screen.tab.is_hidden("#notice") and "Newton" in screen.text("#method")
    assert_shown(screen.numbers(".value"), [1, 3])
    assert_shown(screen.numbers(".price"), [model.constraints[0].dual_value] * 2)


def test_a_matrix_with_no_coupling_has_no_prices(show, one_network, tmp_path):
    X = cp.Variable((6, 6), name="X")
    agent = ap.Agent("alone", cost=cp.sum_squares(X - np.arange(36).reshape(6, 6)))
    screen = show(ap.Problem([agent]).playground(tmp_path / "page.html"))
    screen.press("End")
    assert screen.tab.is_hidden("#price-figure") and "24 of 36" in screen.text("#bars-title")
    assert screen.texts(".entry") == ["X[5, 5]"] and screen.numbers(".value") == [35]


@pytest.mark.parametrize("is_plain", [True, False])
def test_an_infeasible_model_is_called_so(show, one_network, tmp_path, is_plain):
    x = [cp.Variable(name=name, bounds=[0, 0.1] if is_plain else None) for name in HOSTILE]
    agents = [ap.Agent(v.name(), cost=cp.square(v)) for v in x]
    problem = ap.Problem(agents, [x[k] - x[k - 1] >= 1 for k in range(3)])
    screen = show(problem.playground(tmp_path / "page.html"))
    assert "infeasible" in screen.text("#notice") and HOSTILE[0] in screen.text("#notice")
    assert screen.tab.is_hidden("#stage") == is_plain
    if not is_plain:
        screen.press("End")
        assert "proved the model infeasible" in screen.text("#what")
        assert not screen.texts(".target, .optimum, #error-0")
    assert all(v.value is None for v in x) and problem.coupling[0].dual_value is None


def test_it_changes_no_value_dual_result_or_warm_start(one_network, tmp_path):
    problem = demos.market().problem
    with pytest.warns(UserWarning, match="max_slots"):
        problem.solve(max_slots=3)

    def held():
        duals = [c.dual_value for c in (*problem.coupling, *problem.agents[0].constraints)]
        return [v.value for v in problem.variables()], duals, problem.result, problem._memory

    before = held()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        problem.playground(tmp_path / "page.html")
    assert held() == before


def test_long_runs_are_thinned_to_fit(market_page, one_network, monkeypatch, tmp_path):
    assert market_page.stat().st_size < 5e6 and page.MOST_BYTES < 4.9e6
    monkeypatch.setattr(page, "MOST_BYTES", 30_000)
    thin = data_of(demos.market().problem.playground(tmp_path / "page.html"))
    assert len(json.dumps(thin, separators=(",", ":"))) <= 30_000
    whole = {run["call"]: run["slots"] for run in data_of(market_page)["runs"]}
    for run in thin["runs"]:
        slots = whole[run["call"]]
        assert run["slots"][:5] == slots[:5] and run["slots"][-1] == slots[-1]
        assert all(slot in slots for slot in run["slots"])


def test_the_command_takes_a_file_and_refuses_bad_input(one_network, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    source = "import cvxpy as cp\nproblem = cp.Problem(cp.Minimize(cp.Variable(name='z') ** 2))"
    (tmp_path / "model.py").write_text(source)
    assert main(["playground", "model.py"]) == 0
    assert data_of(tmp_path / "playground.html")["agents"][0]["entry"] == "z"
    for words, message in (
        (["markt"], "market or lasso"),
        (["other.py"], "does not exist"),
        (["market", "-o", "page.pdf"], "writes HTML"),
    ):
        assert main(["playground", *words]) == 2 and message in capsys.readouterr().err


@pytest.mark.parametrize("method", ["paper", "newton", "admm", "dual"])
def test_late_and_lost_messages_are_those_of_a_solve(show, market_page, method):
    screen, problem = show(market_page), demos.market().problem
    screen.choose("5", "2", "none", method)
    screen.button("Messages", "late or lost").click()
    result = screen.solve_as_shown(problem)
    assert (result.network.lag, result.network.loss) == (2, 0.3)
    x, prices = result.history.states[:, :5], result.history._trajectory.prices[:, 0]
    slots, notices = problem.trace(20, method="paper", network=result.network).slots, set()
    trips = {trip.stop: trip for trip in result._outcome.run.trips}
    for slot in slots:
        screen.press("PageDown")
        notices.update(screen.texts(".notice"))
        if method == "paper" or slot.number in trips:
            assert_shown(screen.numbers(".value"), x[5 * slot.number])
        if method == "paper":
            held = [each.price_from for each in slot.messages]
            assert_shown(screen.numbers(".price"), [prices[5 * k] if k else 0 for k in held])
            sent = [max(5 * (each.load_from - 1) - 2, 0) for each in slot.messages]
            assert_shown(screen.numbers(".heard"), x[sent, np.arange(5)])
            lost = ["price lost" in notice for notice in screen.texts(".notice")]
            assert lost == [each.price_lag is None for each in slot.messages]
    assert method == "paper" or {"request lost", "answer lost", "request 2 late"} <= notices
