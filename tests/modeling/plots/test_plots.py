"""What the figures draw, read back from their artists and checked against known values."""

import contextlib
import io
import warnings
import xml.etree.ElementTree as ElementTree

import cvxpy as cp
import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import asynppg as ap
from asynppg import demos, plots

OF_ONE_RUN = [plots.clock, plots.states, plots.error, plots.prices, plots.graph]
NAMES = ["R&D_1 <b>", "50% #2", "$x$", "Süd", "_hidden", r"$\oops$"]


def axes():
    return Figure(figsize=(7, 4), layout="constrained").subplots()


def drawn(ax, gid):
    return [artist for artist in ax.get_children() if artist.get_gid() == gid]


def marked_targets(ax):
    return sorted(line.get_ydata()[0] for line in drawn(ax, "target"))


def words(ax):
    """The texts of the rendered figure. Mathtext would be cut into single glyphs."""
    with matplotlib.rc_context({"svg.fonttype": "none"}), io.BytesIO() as buffer:
        ax.figure.savefig(buffer, format="svg")
        tree = ElementTree.fromstring(buffer.getvalue())
    return "\n".join(node.text or "" for node in tree.iter("{http://www.w3.org/2000/svg}text"))


def solved(problem, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(**options)
    return problem


def traders(names=("a", "b", "c")):
    """For three: x* = (-2, -1, 3), F* = 13.5, and the price is 3."""
    x = [cp.Variable(name=name) for name in names]
    wishes = [1, 2, 6, 0, 0, 0]
    agents = [ap.Agent(n, smooth=0.5 * cp.square(v - c)) for n, v, c in zip(names, x, wishes)]
    return ap.Problem(agents, coupling=[sum(x) == 0])


@pytest.fixture(scope="module")
def market():
    problem, network = demos.market()
    return solved(problem, network=network)


@pytest.fixture(scope="module")
def paper():
    return solved(traders(), method="paper", alpha0=1, tol=0, max_slots=3000).result


@pytest.mark.parametrize("plot", OF_ONE_RUN)
def test_a_plot_takes_a_problem_or_a_result_and_changes_nothing(plot, market):
    before = [variable.value for variable in market.variables()], market.coupling[0].dual_value
    for source in (market, market.result):
        ax = axes()
        assert plot(source, ax=ax) is ax and ax.get_title("left")
    assert ([v.value for v in market.variables()], market.coupling[0].dual_value) == before


def test_without_axes_a_new_figure_is_made(market):
    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    first, second = plots.states(market), plots.states(market)
    assert first.figure is not second.figure and plt.gcf() is second.figure
    plt.close("all")


def test_the_clock_marks_updates_slots_and_delays():
    table = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 0], [1, 0, 1]], dtype=bool)
    problem = solved(traders(), network=ap.Network(4, 3, clock=table, delay=[0, 1, 3]))
    ax = plots.clock(problem, ax=axes(), slots=3)
    (updates,), (slots,), (delays,) = (drawn(ax, gid) for gid in ("updates", "slots", "delays"))
    centres = [path.vertices[:4].mean(axis=0) for path in updates.get_paths()]
    marks = [(int(tick), round(row)) for tick, row in centres]
    assert sorted(marks) == list(zip(*np.nonzero(np.tile(table, (3, 1)))))
    assert [segment[0, 0] for segment in slots.get_segments()] == [0, 4, 8, 12]
    assert [tuple(path.get_extents().intervalx) for path in delays.get_paths()] == [(3, 4), (5, 8)]
    faint = {mark for mark, colour in zip(marks, updates.get_facecolors()) if colour[3] < 1}
    assert faint == {(3, 0), (3, 2), (5, 1), (7, 0), (7, 2)}


@pytest.mark.parametrize("method", ["newton", "admm"])
def test_the_clock_of_a_method_that_waits_has_one_update_for_each_round_trip(method):
    problem = solved(traders(), method=method, network=ap.Network(3, 1, lag=2, loss=0.2))
    ax = plots.clock(problem, ax=axes(), slots=problem.result.slots)
    rows = [round(path.vertices[:4, 1].mean()) for path in drawn(ax, "updates")[0].get_paths()]
    assert np.bincount(rows).tolist() == [each.updates for each in problem.result.agents.values()]
    assert "lag = 2, loss = 0.2" in words(plots.prices(problem, ax=axes()))


def test_states_end_at_the_optimum_that_the_paper_gives(market):
    ax, optimum = plots.states(market, ax=axes(), unit="ticks"), [0, 179.1, 55.51, 65.84, 57.75]
    courses = drawn(ax, "course")
    assert np.allclose([line.get_ydata()[-1] for line in courses], optimum, atol=0.01)
    assert courses[0].get_xdata()[-1] == 15 * market.result.slots
    assert np.allclose(marked_targets(ax), sorted(optimum), atol=0.01)


def test_an_unfinished_run_is_drawn_against_the_true_optimum():
    problem = solved(traders(), method="paper", alpha0=1, tol=0, max_slots=3)
    assert np.allclose(marked_targets(plots.states(problem, ax=axes())), [-2, -1, 3], atol=1e-6)
    assert np.allclose(marked_targets(plots.prices(problem, ax=axes())), [3], atol=1e-6)


def test_another_optimum_than_cvxpys_is_drawn_and_said_to_be():
    u, v = cp.Variable(name="u", bounds=[0, 9]), cp.Variable(name="v", bounds=[0, 100])
    agents = [ap.Agent("a", smooth=cp.square(u - 1)), ap.Agent("b", variables=[v])]
    ax = plots.states(solved(ap.Problem(agents, [u <= v])), ax=axes())
    assert np.allclose([u.value, v.value], np.array(marked_targets(ax))[[0, -1]], atol=1e-2)
    assert "CVXPY's optimum differs" in words(ax)


def test_states_are_chosen_by_variable_and_by_agent():
    x, y = cp.Variable((4, 2), name="x"), cp.Variable(name="y")
    wishes = np.arange(8).reshape(4, 2)
    agents = [
        ap.Population("home", smooth=cp.sum_squares(x - wishes)),
        ap.Agent("grid", smooth=y**2),
    ]
    problem = solved(ap.Problem(agents, [cp.sum(x) + y <= 100]))
    ax = plots.states(problem, ax=axes(), agents="home[2]")
    assert np.allclose(marked_targets(ax), [4, 5]) and "home[2]: x[2, 1]" in words(ax)
    assert len(drawn(plots.states(problem, ax=axes(), variables=y), "course")) == 1


def test_prices_have_the_sign_of_cvxpys_dual(market):
    ax = plots.prices(market, ax=axes())
    assert np.isclose(drawn(ax, "course")[0].get_ydata()[-1], -6.78915, atol=1e-3)
    assert np.allclose(marked_targets(ax), [-6.78915], atol=1e-4)


def test_errors_fall_as_one_over_k_below_theorem_1(paper):
    ax = plots.error(paper, ax=axes())
    assert ax.get_xscale() == ax.get_yscale() == "log"
    # The violation is price / (beta K) with beta = 1/9, and costs the price for each unit.
    for name, constant in (("violation", 27), ("objective", 81)):
        slots, values = drawn(ax, name)[0].get_data()
        assert np.isclose(slots[-1] * values[-1], constant, rtol=0.01)
        assert (values <= np.interp(slots, *drawn(ax, f"{name} bound")[0].get_data())).all()
    slots, guide = drawn(ax, "1/K")[0].get_data()
    assert np.isclose(slots[0] * guide[0], slots[1] * guide[1])


def test_no_bound_is_drawn_where_the_theorem_does_not_apply(market):
    flat = solved(demos.market().problem, method="paper", max_slots=100)
    bold = solved(traders(), method="paper", beta=0.5, max_slots=100)
    for problem, reason in ((flat, "Assumption 2 fails"), (bold, "(44)"), (market, "restarted")):
        ax = plots.error(problem, ax=axes())
        assert not drawn(ax, "objective bound") and reason in words(ax)


def test_the_error_of_a_maximization_falls_too():
    x = cp.Variable(3)
    source = cp.Problem(cp.Maximize(5 - cp.sum_squares(x - [1, 2, 6])), [cp.sum(x) == 0])
    ax = plots.error(solved(ap.Problem.from_cvxpy(source)), ax=axes())
    assert np.nanmin(drawn(ax, "objective")[0].get_ydata()) < 1e-3


def test_a_certified_run_stands_in_where_cvxpy_has_no_solution(monkeypatch):
    def refuse(result):
        raise ap.ModelError("no solution")

    monkeypatch.setattr(ap.Result, "_reference", property(refuse))
    assert "against the run's end" in words(plots.error(solved(traders()), ax=axes()))
    unfinished = solved(traders(), max_slots=2)
    assert not marked_targets(plots.states(unfinished, ax=axes()))
    with pytest.raises(ap.ModelError, match="No optimum is known"):
        plots.error(unfinished, ax=axes(), quantities="distance")


def test_a_warm_start_is_named():
    problem = solved(traders())
    assert "warm start" not in words(plots.states(problem, ax=axes()))
    assert "warm start" in words(plots.states(solved(problem), ax=axes()))


def test_a_run_without_states_has_its_residuals_drawn():
    problem = solved(traders(), network=ap.Network(3, 1), history="none")
    assert drawn(plots.error(problem, ax=axes()), "residual")[0].get_ydata()[-1] <= 1e-6
    with pytest.raises(ap.ModelError, match="history='slots'"):
        plots.states(problem, ax=axes())


def test_compare_draws_each_run_in_ticks(market, paper):
    ax = plots.compare({"fast": market, "slow": paper}, ax=axes(), quantity="violation")
    assert [line.get_xdata()[0] for line in drawn(ax, "run")] == [15, 1]
    assert "paper method, H = 1, D = 0" in words(plots.compare([market, paper], ax=axes()))


def edges_of(ax):
    nodes = np.concatenate([drawn(ax, gid)[0].get_offsets() for gid in ("agents", "hubs")])
    assert len(np.unique(nodes.round(2), axis=0)) == len(nodes)
    return {
        tuple(sorted(np.abs(nodes - end).sum(axis=1).argmin() for end in segment))
        for segment in drawn(ax, "edges")[0].get_segments()
    }


def test_the_graph_is_the_papers_figure_3_and_needs_no_solve():
    ax = plots.graph(demos.lasso().problem, ax=axes())
    assert edges_of(ax) == {(0, 1), (1, 2), (2, 3), (0, 3), (3, 4)}


def test_a_row_of_many_agents_is_a_hub(market):
    assert edges_of(plots.graph(market, ax=axes())) == {(agent, 5) for agent in range(5)}


@pytest.mark.parametrize("plot", [plots.clock, plots.states, plots.graph])
def test_agents_names_stay_text(plot):
    text = words(plot(solved(traders(NAMES)), ax=axes()))
    assert all(name in text for name in NAMES)


def test_constraints_and_labels_stay_text():
    problem = solved(traders(NAMES))
    assert " + ".join(NAMES) in words(plots.prices(problem, ax=axes()))
    runs = {name: solved(problem, max_slots=20).result for name in NAMES}
    assert set(NAMES) <= set(words(plots.compare(runs, ax=axes())).splitlines())


def test_thousands_of_agents_are_thinned_and_the_figure_says_so():
    x = cp.Variable(3000, name="x")
    homes = ap.Population("home", smooth=cp.sum_squares(x - np.linspace(0, 1, 3000)))
    problem = solved(
        ap.Problem([homes], [x[1:] + x[:-1] <= 1]), network=ap.Network(4, 1), max_slots=30
    )
    notes = ["40 of 3,000 agents", "100 of 3,000 entries", "", "100 prices", "200 of 3,000 agents"]
    for plot, note in zip(OF_ONE_RUN, notes):
        ax = plot(problem, ax=axes())
        assert note in words(ax) and len(ax.get_children()) < 250
        assert len(ax.get_legend().get_texts()) <= 4


def awkward_runs():
    x, y = cp.Variable(name="x"), cp.Variable(name="y")
    yield solved(ap.Problem([ap.Agent("at rest", smooth=x**2)]))
    yield solved(traders(), max_slots=1)
    yield solved(traders(), method="paper", beta=1e9, network=ap.Network(2, 2), max_slots=500)
    yield solved(ap.Problem([ap.Agent("a", cost=x), ap.Agent("b", cost=y)], [x == y]))
    pair = [ap.Agent("a", smooth=x**2), ap.Agent("b", smooth=y**2)]
    yield solved(ap.Problem(pair, [x + y >= 3, x + 2 * y <= 0, 2 * x + y <= 0]))


# An old matplotlib calls pyparsing by its old names.
@pytest.mark.filterwarnings("error", "ignore:'\\w+' (argument is )?deprecated")
def test_awkward_runs_are_drawn_without_a_warning_or_refused():
    for problem in awkward_runs():
        count = 0
        for plot in OF_ONE_RUN:
            with contextlib.suppress(ap.ModelError):
                plot(problem, ax=axes()).figure.draw_without_rendering()
                count += 1
        assert count >= 4, problem


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda run, ax: plots.states(traders(), ax=ax), r"Call solve\(\) first"),
        (lambda run, ax: plots.states(run.to_cvxpy(), ax=ax), "from_cvxpy"),
        (lambda run, ax: plots.states(run, ax=ax.figure), "one matplotlib Axes"),
        (lambda run, ax: plots.states(run, ax=ax, variables=cp.Variable()), "not a variable"),
        (lambda run, ax: plots.states(run, ax=ax, unit="tick"), "Did you mean 'ticks'"),
        (lambda run, ax: plots.clock(run, ax=ax, agents="usr 1"), "Did you mean 'user 1'"),
        (lambda run, ax: plots.clock(run, ax=ax, slots=0), "slots must be"),
        (lambda run, ax: plots.error(run, ax=ax, quantities="objectiv"), "'objective'"),
        (lambda run, ax: plots.prices(run, ax=ax, constraints=run.agents[0].constraints), "not a"),
        (lambda run, ax: plots.compare(run, ax=ax), "several runs"),
        (lambda run, ax: plots.compare([run, run], ax=ax), "one run twice"),
    ],
)
def test_bad_input_is_refused_before_anything_is_drawn(call, message, market):
    ax = axes()
    with pytest.raises(ap.ModelError, match=message):
        call(market, ax)
    assert not ax.has_data()


def test_a_coupling_constraint_on_one_agent_has_its_price_marked():
    x, y = cp.Variable(3), cp.Variable()
    agents = [
        ap.Agent("one", cost=cp.sum_squares(x - 2) + cp.abs(x[0] - 2 * x[2])),
        ap.Agent("two", cost=cp.square(y)),
    ]
    own = [x[0] + x[1] <= 1, x[1] + 2 * x[2] <= 2]
    problem = ap.Problem(agents, [*own, x[0] == y])
    problem.solve()
    ax = plots.prices(problem, constraints=own)
    marks = [line.get_ydata()[0] for line in ax.lines if line.get_gid() == "target"]
    assert "CVXPY" in " ".join(text.get_text() for text in ax.get_legend().get_texts())
    assert marks == pytest.approx([c.dual_value for c in own], abs=1e-4) and min(marks) > 0.1


def test_errors_on_linear_axes_end_in_the_legend():
    problem = solved(traders(), method="paper", alpha0=1, tol=0, max_slots=50)
    ax = plots.error(problem, ax=axes(), quantities="objective", scale="linear")
    last = abs(problem.value - 13.5)
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "linear") and not drawn(ax, "1/K")
    assert drawn(ax, "objective")[0].get_ydata()[-1] == pytest.approx(last)
    assert ax.get_legend().get_texts()[0].get_text().endswith(f"ends at {last:.2g}")
    with pytest.raises(ap.ModelError, match="scale"):
        plots.error(problem, scale="semilog")
