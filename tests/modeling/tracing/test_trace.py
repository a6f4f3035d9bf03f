"""A trace against the recorded run that it claims to show, and against the paper's formulas."""

import html
import runpy
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import asynppg as ap
from asynppg import demos

EXAMPLES = Path(__file__).resolve().parents[3] / "examples"
NETWORKS = {
    "synchronous": ap.Network(),
    "random": ap.Network(4, 3, delay="random", seed=2),
    "whole slot": ap.Network(3, 3),
}


def town(names=("plant", "town", "p", "d")):
    p, d = cp.Variable(name=names[2]), cp.Variable(name=names[3])
    plant = ap.Agent(names[0], smooth=0.01 * cp.square(p) + 3 * p, constraints=[p >= 0, p <= 180])
    homes = ap.Agent(names[1], smooth=0.1 * cp.square(d - 90), nonsmooth=cp.abs(d - 60))
    return ap.Problem([plant, homes], coupling=[d <= p + 20])


def interleaved():
    """Lifts and slacks come last in x, so an agent's columns are not consecutive."""
    u, v = cp.Variable(3, name="u"), cp.Variable(3, name="v")
    first = ap.Agent("a", smooth=cp.sum_squares(u - 2), nonsmooth=cp.abs(cp.sum(u) - 2 * u[0] - 1))
    second = ap.Agent("b", smooth=cp.sum_squares(v - [1, 4, 9]), nonsmooth=cp.norm(v))
    return ap.Problem([first, second], coupling=[u + v <= 1])


MODELS = {"town": town, "interleaved": interleaved, "lasso": lambda: demos.lasso().problem}


def recorded(problem, slots, network, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(network=network, tol=0, max_slots=slots, history="ticks", **options)
    return problem.result


@pytest.mark.parametrize("network", NETWORKS.values(), ids=NETWORKS)
@pytest.mark.parametrize("options", [{}, {"method": "paper", "alpha0": 0.01}], ids=str)
@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_trace_shows_the_run_that_solve_makes(make, options, network):
    problem = make()
    trace = problem.trace(6, network=network, **options)
    history = recorded(problem, 6, network, **options).history
    names = [agent.name for agent in problem.agents]
    acted = np.zeros_like(history.clock(6))
    assert [slot.delay for slot in trace.slots[1:]] == list(history.delays(6)[1:])
    for slot in trace.slots:
        for update in slot.updates:
            tick, own = update.tick, update.columns
            acted[tick, names.index(update.agent)] = True
            assert np.allclose(update.before, history.states[tick, own], rtol=1e-12)
            assert np.allclose(update.after, history.states[tick + 1, own], rtol=1e-12)
            delayed = history.states[max(slot.ticks[0] - slot.delay, 0)]
            assert np.allclose(slot.heard[own], delayed[own], rtol=1e-12)
    assert np.array_equal(acted, history.clock(6))


@pytest.mark.parametrize("network", NETWORKS.values(), ids=NETWORKS)
def test_every_number_follows_from_the_printed_rules_through_restarts(network):
    slots = town().trace(60, network=network).slots
    assert len(slots) == 60 and any(slot.restart for slot in slots)
    for earlier, slot in zip(slots, slots[1:]):
        p, d, slack = slot.heard
        assert np.isclose(slot.residual[0], d - p + slack, atol=1e-10)
        assert np.allclose(slot.price, slot.multiplier + slot.penalty * slot.residual)
        if slot.restart != "average":
            growth = (1 / 3 if network.max_delay else 1) * slot.penalty * slot.residual
            assert np.allclose(slot.multiplier, earlier.multiplier + growth)
        for update in slot.updates:
            x, eta, price = update.before[0], update.step[0], slot.price[0]
            if update.agent == "plant":
                point = x - eta * (0.02 * x + 3 - price)
                after = np.clip(point, 0, 180)
            else:
                point = x - eta * (0.2 * (x - 90) + price)
                after = point - np.clip(point - 60, -eta, eta)
            assert np.allclose([update.point[0], update.after[0]], [point, after])


def test_prices_and_steps_are_those_of_the_paper():
    problem, network = demos.market()
    alpha0, beta, Q, H, D = 1e-4, 2e-6, 0.3, 15, 5
    trace = problem.trace(3, network=network, method="paper", alpha0=alpha0, beta=beta, Q=Q)
    A, Pi = np.array([1, 1, -1, -1, -1]), (2 * alpha0 + 1) / (alpha0 / H + 1)
    for m, slot in enumerate(trace.slots, 1):
        assert np.isclose(slot.price[0], beta * (1 / alpha0 + m) * A @ slot.heard)
        for update in slot.updates:
            P = sum(other.agent == update.agent for other in slot.updates)
            inverse = P * (Q + 2 * (H + D) * beta * Pi * 5 * (1 / alpha0 + m + 1))
            assert np.isclose(update.step[0], 1 / inverse)
    assert trace.slots[-1].price[0] != 0


def test_the_default_alpha0_is_that_of_the_solve_with_the_same_limit():
    problem, network = demos.market()
    trace = problem.trace(1, network=network, method="paper", max_slots=300)
    given = recorded(problem, 300, network, method="paper").parameters
    assert np.isclose(trace.slots[0].penalty[0], given.beta * (1 / given.alpha0 + 1))


def test_the_text_has_each_tick_and_each_number():
    clock = np.array([[1, 0], [0, 0], [1, 1]], dtype=bool)
    trace = town().trace(2, network=ap.Network(3, 1, clock=clock))
    text = str(trace)
    assert "Slot 2, ticks 3 to 5: the delayed state is x(2), 1 tick old" in text
    lines = [line.split() for line in text.splitlines()]
    assert ["1", "-"] in lines and ["4", "-"] in lines
    last = trace.slots[1].updates[-1]
    arrays = (last.before, last.step, last.gradient, last.pull, last.point, last.after)
    assert lines[-1][:5] == ["town", "1", "of", "1", "d"]
    assert np.allclose(np.array(lines[-1][5:], dtype=float), np.concatenate(arrays), rtol=1e-4)
    assert ["d", "town", "0", f"{trace.slots[1].state[1]:.5g}", "all"] in lines


def test_the_manuals_excerpt_is_real():
    page = (EXAMPLES.parent / "docs" / "plots.md").read_text(encoding="utf-8")
    agents = town().agents
    problem = ap.Problem(agents, [agents[0].variables[0] == agents[1].variables[0]])
    trace = problem.trace(network=ap.Network(3, 1, rates=[0.4, 0.9]), method="paper", alpha0=1)
    assert page.split("```text\n")[1].split("\n```")[0] in str(trace)


def test_an_agent_is_heard_by_its_neighbours_only():
    text = str(demos.lasso().problem.trace(1, agents="agent 5"))
    line = next(line for line in text.splitlines() if line.split()[:1] == ["x5[0]"])
    assert line.endswith("agent 4, agent 5")


def test_a_trace_changes_nothing_and_starts_from_zero():
    problem = town()
    problem.trace()
    assert problem.result is None and all(v.value is None for v in problem.variables())
    problem.solve(network=NETWORKS["random"])
    result, values = problem.result, [v.value for v in problem.variables()]
    dual = problem.coupling[0].dual_value
    trace = problem.trace()
    assert len(trace.slots[0].ticks) == 4 and not trace.slots[0].state[:2].any()
    assert problem.result is result and problem.coupling[0].dual_value == dual
    assert [v.value for v in problem.variables()] == values


@pytest.mark.parametrize("name", ["R&D_1 <b>", "50% #2", "$x$", "Süd", "_hidden"])
def test_names_stay_text(name):
    trace = town((name, "town", f"{name}!", "d")).trace(1)
    assert f"{name}!" in str(trace)
    assert html.escape(f"{name}!") in trace._repr_html_() and "<b>" not in trace._repr_html_()


def test_a_large_model_prints_a_page_about_the_chosen_agents():
    x = cp.Variable((20_000, 2), name="x")
    homes = ap.Population("home", smooth=cp.sum_squares(x - 1))
    trace = ap.Problem([homes], [cp.sum(x, axis=0) <= 5]).trace(agents=["home[12345]"])
    assert {update.agent for update in trace.slots[1].updates} == {"home[12345]"}
    assert "x[12345, 1]" in str(trace) and len(str(trace).splitlines()) < 80


@pytest.mark.parametrize("name", ["dispatch", "portfolio", "vehicle_charging"])
def test_examples_with_lifts_and_cones_are_traced(name):
    problem = runpy.run_path(str(EXAMPLES / f"{name}.py"))["problem"]
    trace = problem.trace(3)
    A = recorded(problem, 1, None)._translation.form.A
    assert all(np.allclose(A @ slot.heard, slot.residual) for slot in trace.slots)
    assert "nan" not in str(trace)


def test_a_model_with_no_coupling_is_traced():
    x = cp.Variable()
    text = str(ap.Problem([ap.Agent("alone", smooth=cp.square(x - 1))]).trace(1))
    assert "No row joins these agents" in text and f"var{x.id}" not in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slots": 0}, "slots must be"),
        ({"slots": 10_000}, "history='ticks'"),
        ({"agents": ["plnt"]}, "Did you mean 'plant'"),
        ({"method": "papr"}, "Did you mean 'paper'"),
        ({"beta": 1.0}, "method='paper'"),
        ({"slot": 3}, r"trace\(\) has no option 'slot'"),
        ({"network": 3}, "asynppg.Network"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ap.ModelError, match=message):
        town().trace(**options)


def test_an_agents_own_rows_are_kept_apart_from_those_of_a():
    problem = interleaved()
    trace, form = problem.trace(4), recorded(problem, 1, None)._translation.form
    slot = trace.slots[-1]
    first, second = slot.updates
    assert len(slot.price) == 3 and "own rows" in str(trace)
    assert first.local_term.any() and not second.local_term.any()
    for update in slot.updates:
        assert np.allclose(update.price_term, (form.A.T @ slot.price)[update.columns])
        moved = update.before - update.step * (update.gradient + update.pull)
        assert np.allclose(update.point, moved)


@pytest.mark.parametrize("network", NETWORKS.values(), ids=NETWORKS)
@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_a_newton_trace_shows_the_run_that_solve_makes(make, network):
    problem = make()
    trace = problem.trace(100, network=network, method="newton")
    problem.solve(method="newton", network=network, history="slots")
    result, ends = problem.result, [trip.number + trip.waited for trip in trace.slots]
    assert trace.method == "newton" and ends[-1] == min(result.slots, max(ends[-1], 100))
    assert [trip.number - 1 for trip in trace.slots] == [0, *ends[:-1]]
    assert ("spent waiting" in str(trace)) == (ends[-1] > len(ends))
    bids = [trip for trip in trace.slots[1:-1] if trip.slope is not None]
    for trip in bids[:6]:  # The history leaves out the centring steps at the end.
        state = result.history.states[trip.number + trip.waited]
        assert np.allclose(trip.state, state[: len(trip.state)]) and (trip.slope <= 0).all()
    assert bids and "Asyn-PPG" not in str(trace) + trace._repr_html_()
    assert len(problem.trace(3, network=ap.Network(), method="newton").slots) == 3


def test_a_newton_trace_has_the_bids_of_two_quadratic_agents():
    p, d = cp.Variable(name="p"), cp.Variable(name="d")
    agents = [ap.Agent("plant", cost=cp.square(p)), ap.Agent("town", cost=2 * cp.square(d - 9))]
    bid, *_, move = ap.Problem(agents, [d == p]).trace(3, method="newton").slots
    assert np.allclose(bid.load, 0) and np.allclose(bid.slope, -(1 / 2 + 1 / 4), rtol=1e-5)
    assert np.allclose([move.clearing_price, move.price], 12, rtol=1e-5)
    assert np.allclose(move.state, 6, rtol=1e-5)


def test_an_automatic_trace_follows_the_method_that_solve_chooses():
    for make, network in [(town, None), (interleaved, None), (interleaved, ap.Network())]:
        problem = make()
        trace = problem.trace(method="auto", network=network)
        problem.solve(network=network)
        assert trace.method == problem.result.method == problem.trace(method="auto").method
        assert problem.result.method_reason in " ".join(str(trace).split())


def test_the_papers_trace_has_an_agents_own_rows_in_its_prox():
    trace = interleaved().trace(3, method="paper", network=NETWORKS["random"], alpha0=1)
    updates = [update for slot in trace.slots for update in slot.updates if update.agent == "a"]
    assert updates and "own rows" not in str(trace)
    for update in updates:
        u = cp.Variable(3)
        distance = cp.sum(cp.square(u - update.point[:3]) / (2 * update.step[:3]))
        cp.Problem(cp.Minimize(cp.abs(cp.sum(u) - 2 * u[0] - 1) + distance)).solve("CLARABEL")
        assert np.allclose(update.after[:3], u.value, atol=1e-5)


@pytest.mark.parametrize("method", ["admm", "dual_decomposition"])
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("network", [ap.Network(), ap.Network(3, 1, lag=2, loss=0.2)], ids=str)
@pytest.mark.filterwarnings("ignore:.* was stopped")
def test_a_baselines_rounds_are_those_of_a_solve_and_follow_the_printed_rules(
    method, model, network
):
    problem = MODELS[model]()
    trace = problem.trace(20, method=method, network=network)
    assert trace.method == method and problem.result is None
    last = trace.slots[-1]
    assert last.number <= 20 <= last.number + last.waited
    end, form = last.number + last.waited, problem.standard_form()
    problem.solve(method=method, network=network, tol=0, max_slots=end, history="slots")
    price = multiplier = np.zeros(form.A.shape[0])
    for count, each in enumerate(trace.slots, 1):
        form.assign(each.state, each.price)
        for variable in problem.variables():
            recorded = problem.result.history.values(variable)[each.number + each.waited]
            assert variable.value == pytest.approx(recorded)
        assert each.price == pytest.approx(price)
        move = each.step * (form.A @ each.state)
        assert move == pytest.approx(each.step * (each.load - each.target))
        multiplier = multiplier + move
        assert each.multiplier == pytest.approx(multiplier)
        price = each.next_price
        if method != "admm" or count < 5:  # Then rho is rebalanced.
            assert price == pytest.approx(multiplier + move * (method == "admm"))
    assert ("spent waiting" in str(trace)) == bool(network.lag)


def test_a_round_of_admm_by_hand():
    """The town's first answer is its kink, 60, which is 40 more than the row allows."""
    trace = town().trace(2, method="admm", rho=0.1)
    first, second = trace.slots
    assert (first.load, first.target, first.multiplier, first.next_price) == (60, 20, 2, 4)
    assert second.state[0] == pytest.approx((4 - 3) / (0.02 + 0.1))
    assert "2 rounds of ADMM" in str(trace) and "8.3333" in trace._repr_html_()


def test_a_trace_shows_prices_without_an_answer_and_why_the_method_gives_up():
    x, y = cp.Variable(name="x"), cp.Variable(name="y")
    agents = [ap.Agent("a", cost=x), ap.Agent("b", cost=cp.square(y))]
    trace = ap.Problem(agents, [x == y]).trace(50, method="dual_decomposition", step=0.1)
    assert trace.slots[0].state is None and len(trace.slots) < 50
    assert "finds no minimum" in str(trace) and "'a' is unbounded" in " ".join(str(trace).split())
