"""`Problem.sweep`, and its plot."""

import sys
import warnings

import cvxpy as cp
import numpy as np
import pytest
from cluster_support import dispatch, point
from matplotlib.figure import Figure

import asynppg as ap
from asynppg.modeling import sweeping

pd = pytest.importorskip("pandas")
LOSSY = ap.Network(4, 2, loss=0.3)


@pytest.fixture
def runs(monkeypatch):
    """Before each run, the functions in this list are called with its number."""
    hooks, count, solve = [], [], sweeping.solve_declaration

    def hooked(*arguments):
        count.append(None)
        for hook in hooks:
            hook(len(count))
        return solve(*arguments)

    monkeypatch.setattr(sweeping, "solve_declaration", hooked)
    return hooks


def test_each_row_is_a_cold_solve():
    problem = dispatch(6)
    problem.solve()
    networks = {"calm": ap.Network(), "lossy": LOSSY}
    with warnings.catch_warnings(action="error"):
        table = problem.sweep(methods=["auto", "admm"], networks=networks, seeds=[3, 8], rho=0.05)
    assert list(table.method) == ["auto"] * 4 + ["admm"] * 4
    assert list(zip(table.network, table.seed))[:4] == [(n, s) for n in networks for s in (3, 8)]
    for row in table[table.network == "lossy"].itertuples():
        network, rho = ap.Network(4, 2, loss=0.3, seed=row.seed), {"admm": 0.05}.get(row.method)
        problem.solve(method=row.method, network=network, warm_start=False, rho=rho)
        found = problem.result
        assert (row.status, row.slots, row.ticks) == ("optimal", found.slots, 4 * found.slots)
        assert (row.messages, row.solved_by, row.value) == (
            found.messages,
            found.method,
            found.value,
        )
    assert table.messages[6] != table.messages[7] and LOSSY.seed == 0


def test_defaults_labels_and_the_progress_bar(capsys):
    table = dispatch(6).sweep()
    assert table[["method", "network", "seed"]].values.tolist() == [["auto", "synchronous", 0]]
    assert "1/1" in capsys.readouterr().err
    networks = [ap.Network(lag=2, seed=5), ap.Network(lag=2, seed=6), ap.Network(11, 0), LOSSY]
    table = dispatch(6).sweep(methods="newton", networks=networks, verbose=False)
    labels = ["lag=2", "lag=2 (2)", "slot_width=11", "slot_width=4, max_delay=2, loss=0.3"]
    assert (list(table.network), list(table.seed)) == (labels, [5, 6, 0, 0])
    assert capsys.readouterr() == ("", "")


def test_failures_are_rows_and_a_warning_comes_once():
    idle = ap.Network(delay="random")
    with pytest.warns(UserWarning, match="no effect") as caught:
        table = dispatch(6, linear=True).sweep(
            methods=["paper", "dual_decomposition", "newton"], networks=idle, seeds=2
        )
    assert len(caught) == 1 and caught[0].filename == __file__
    assert list(table.status[::2]) == ["not_applicable", "solver_error", "optimal"]
    assert "strongly convex" in table.message[0] and "oscillates" in table.message[2]
    assert np.isnan(table.slots[0]) and np.isnan(table.value[2])


def test_a_maximum_keeps_its_sign():
    x = cp.Variable(2)
    central = cp.Problem(cp.Maximize(5 - cp.sum_squares(x)), [cp.sum(x) == 2])
    assert ap.Problem.from_cvxpy(central).sweep(methods="admm").value[0] == pytest.approx(3)


@pytest.mark.parametrize("ending", [None, RuntimeError, KeyboardInterrupt])
def test_the_users_objects_stay_as_they_were(runs, ending):
    def end_third(number):
        if ending and number == 3:
            raise ending

    problem, twin = dispatch(6), dispatch(6)
    for each in (problem, twin):
        each.solve(tol=1e-2)
    result, values, dual = problem.result, point(problem), problem.coupling[0].dual_value
    runs.append(end_third)
    if ending is RuntimeError:
        with pytest.raises(RuntimeError):
            problem.sweep(methods="admm", seeds=4)
    elif ending:
        with pytest.warns(UserWarning, match="by Ctrl-C. The table has only 2 of its 4 runs"):
            assert list(problem.sweep(methods="admm", seeds=4).seed) == [0, 1]
    else:
        problem.sweep(methods="admm", seeds=4)
    assert problem.result is result and problem.coupling[0].dual_value == dual
    np.testing.assert_array_equal(point(problem), values)
    assert problem.solve() == twin.solve() and problem.result.slots == twin.result.slots


def test_ctrl_c_within_a_run_ends_the_sweep(runs, monkeypatch, ctrl_c):
    def press_in_second(number):
        if number == 2:
            monkeypatch.setattr("asynppg.backend.runtime.run.Run.report", lambda *_: ctrl_c())

    runs.append(press_in_second)
    with pytest.warns(UserWarning, match="only 1 of its 3 runs"):
        assert list(dispatch(6).sweep(methods="admm", seeds=3).status) == ["optimal"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": ["newton", "adm"]}, "Did you mean 'admm'"),
        ({"methods": []}, "nothing to run"),
        ({"method": "admm"}, "Write methods="),
        ({"networks": [ap.Network(), 0.3]}, "takes Networks"),
        ({"networks": [None, ap.Network(outages={"nobody": [(1, 2)]})]}, "nobody"),
        ({"seeds": 0}, "at least 1"),
        ({"seeds": [0, -1]}, "at least 0"),
        ({"methods": ["newton", "admm"], "rho": -1}, "rho must be a positive number"),
        ({"methods": ["newton", "paper"], "Q": "big"}, "Q must be"),
        ({"methods": ["newton"], "step": 1}, "Add that to the methods"),
        ({"max_iter": 5}, r"sweep\(\) has no option.*max_slots"),
        ({"tol": -1}, "tol must be"),
        ({"warm_start": True}, "begins at 0"),
        ({"client": "here"}, "client"),
    ],
)
def test_mistakes_are_refused_before_the_first_run(runs, arguments, message):
    runs.append(lambda _: pytest.fail("a run began"))
    with pytest.raises(ap.ModelError, match=message):
        dispatch(6).sweep(**arguments)


def test_a_mistake_in_the_model_is_no_row():
    x, unset = cp.Variable(), cp.Parameter(name="unset")
    with pytest.raises(ap.ModelError, match="unset"):
        ap.Problem([ap.Agent("a", cost=cp.square(x - unset))]).sweep()


def test_without_pandas_it_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ap.ModelError, match=r"sweep\(\) needs pandas.*pip install"):
        dispatch(6).sweep()


def drawn(ax, kind):
    return [list(line.get_ydata()) for line in ax.lines if line.get_gid() == kind]


def test_the_plot_shows_medians_ranges_and_failures():
    label = r"$\frac{ lossy"
    rows = [("admm", label, "optimal", slots) for slots in (10, 40, 20)]
    rows += [("auto", label, "optimal", 5), ("auto", label, "optimal", 7)]
    rows += [("auto", label, "user_limit", 6), ("paper", label, "not_applicable", np.nan)]
    rows += [("newton", "calm", "optimal", 3), ("newton", "calm", "solver_error", 2)]
    table = pd.DataFrame(rows, columns=["method", "network", "status", "messages"])
    ax = ap.plots.sweep(table.assign(solved_by="newton"), ax=Figure().subplots(), unit="messages")
    assert drawn(ax, "median") == [[20], [7]]
    assert drawn(ax, "range") == [[10, 40], [5, 7], [3, 3]] and drawn(ax, "stopped") == [[6], [2]]
    assert "auto (newton)" in [text.get_text() for text in ax.get_legend().get_texts()]
    assert "not applicable" in [text.get_text() for text in ax.texts]
    assert ax.get_xticklabels()[0].get_text() == label
    ax.figure.draw_without_rendering()


def test_a_method_has_the_same_colour_in_every_plot():
    table = dispatch(6).sweep(methods=["restarted", "admm"], verbose=False)
    both, one = (
        ap.plots.sweep(rows, ax=Figure().subplots()).get_legend().legend_handles
        for rows in (table, table[1:])
    )
    assert both[0].get_color() != both[1].get_color() == one[0].get_color()


def test_the_plot_refuses_other_input():
    table = dispatch(6).sweep()
    for given, unit, message in [
        (dispatch(6), "slots", "takes the table"),
        (table[:0], "slots", "no rows"),
        (table.drop(columns="ticks"), "ticks", "no column 'ticks'"),
        (table, "tick", "Did you mean 'ticks'"),
    ]:
        with pytest.raises(ap.ModelError, match=message):
            ap.plots.sweep(given, unit=unit)
