"""Newton decomposition as a method, and the automatic choice between it and Asyn-PPG."""

import pickle
import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from cluster_support import dispatch, point, storage
from hooks import at_slot, expire_time_limit
from matplotlib.figure import Figure
from numba.core.caching import NullCache
from support import assert_agrees_with_cvxpy

import asynppg as ap
from asynppg.backend.algorithms import choice, newton
from asynppg.backend.common import compiled
from asynppg.backend.linalg import graphs
from asynppg.backend.runtime.hosts import InProcess
from asynppg.backend.runtime.path import Path as CentralPath
from asynppg.backend.runtime.pools import Threads
from asynppg.modeling.solving import progress

WORKLOADS = runpy.run_path(str(Path(__file__).resolve().parents[3] / "benchmarks/workloads.py"))
SCALES = {
    "batteries": 0.006,
    "buildings": 0.01,
    "scenarios": 0.02,
    "scheduling": 0.01,
    "traffic": 0.04,
    "fisher_market": 0.02,
    "platoon": 0.14,
    "accounts": 0.05,
    "raw_logistic": 0.4,
    "digits_svm": 0.3,
    "digits_softmax": 0.4,
    "sensors": 0.08,
}


def small(name):
    if name.startswith(("raw", "digits")):
        pytest.importorskip("sklearn")
    return WORKLOADS[name](seed=0, scale=SCALES[name])


def fits(rows):
    rng, copies = np.random.default_rng(0), [cp.Variable(4) for _ in range(3)]
    costs = [cp.sum(cp.logistic(rng.normal(0.3, 1, (rows, 4)) @ w)) / rows for w in copies]
    sites = [ap.Agent(f"site {i}", cost=cost) for i, cost in enumerate(costs)]
    return ap.Problem(sites, ap.consensus(copies, [(0, 1), (1, 2)]))


def stores(price, leak=1.0):
    flow, level = cp.Variable((3, 12), bounds=[-1, 1]), cp.Variable((3, 13), bounds=[0, 4])
    rules = [level[:, 1:] == leak * level[:, :-1] + flow, level[:, 0] == [1, 2, 3]]
    cost = cp.sum(flow @ price) + 0.1 * cp.sum_squares(flow)
    return ap.Problem([ap.Population("store", cost=cost, constraints=rules)], [sum(flow) >= -1])


def dual_bound(problem, duals):
    """The least Lagrangian at these duals, near the answer. Only optimal duals reach the value."""
    central, coupled = problem.to_cvxpy(), {id(row) for row in problem.coupling}
    charges = [cp.sum(cp.multiply(dual, row.expr)) for dual, row in zip(duals, problem.coupling)]
    own = [row for row in central.constraints if id(row) not in coupled]
    near = [cp.abs(v - v.value) <= 1 for v in problem.variables()]
    return cp.Problem(cp.Minimize(central.objective.expr + sum(charges)), own + near).solve(
        "CLARABEL"
    )


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", SCALES)
def test_workloads_agree_with_cvxpy_in_value_and_duals(name):
    problem = small(name)
    value = problem.solve(method="newton")
    assert problem.status == "optimal" and problem.result.method == "newton"
    assert all(np.max(row.violation()) < 1e-4 for row in problem.coupling)
    if name == "digits_softmax":  # Clarabel is slow on its 18,000 cones, so use its gradient.
        load_digits = pytest.importorskip("sklearn.datasets").load_digits
        (X, y), w = load_digits(return_X_y=True), problem.variables()[0].value
        odds = np.exp(X / 16 @ w)
        gradient = X.T / 16 @ (odds / odds.sum(axis=1, keepdims=True) - np.eye(10)[y]) + 2 * w
        assert np.sum(gradient**2) / 4 < 1e-5 * value
        return
    if problem.coupling:
        bound = dual_bound(problem, [row.dual_value for row in problem.coupling])
        assert bound == pytest.approx(value, rel=1e-4)
    assert problem.to_cvxpy().solve("CLARABEL") == pytest.approx(value, rel=1e-5)


def test_delay_costs_slots_and_changes_no_number():
    problem = storage()
    problem.solve(method="newton")
    trips, answer = problem.result.slots, point(problem)

    def slots(network):
        problem.solve(method="newton", network=network, warm_start=False)
        assert np.array_equal(point(problem), answer)
        return problem.result.slots

    assert trips < slots(ap.Network(8, 2, rates=0.2)) <= 2 * trips
    # One agent first acts on tick 5 or 6 of 8, and the last two ticks are heard a slot later.
    for first, each in [(5, 1), (6, 2)]:
        clock = np.ones((8, 4), dtype=bool)
        clock[:first, 2] = False
        assert slots(ap.Network(8, 2, clock=clock)) == each * trips


@pytest.mark.parametrize("name", ["batteries", "traffic", "sensors"])
def test_threads_agree(name, monkeypatch):
    values = []
    for count in (1, 2, 5):
        monkeypatch.setattr(InProcess, "shard_count", lambda *_, count=count: count)
        problem = small(name)
        values.append(problem.solve(method="newton", tol=1e-8))
        shards = problem._memory.start.kept["newton"].clearing.pool.shards
        assert problem.status == "optimal" and min(count, 3) <= len(shards) <= count
    assert values == pytest.approx([values[0]] * 3, rel=1e-7)


@pytest.mark.parametrize("limit", ["max_slots", "time_limit", "Ctrl-C"])
def test_a_limit_leaves_values_and_the_next_solve_goes_on(limit, monkeypatch, ctrl_c):
    whole, problem = storage(), storage()
    whole.solve(method="newton")
    if limit == "Ctrl-C":
        at_slot(monkeypatch, 10, ctrl_c)
        expected, options = pytest.raises(KeyboardInterrupt, match="Newton decomposition"), {}
    else:
        at_slot(monkeypatch, 10, lambda: expire_time_limit(monkeypatch))
        expected = pytest.warns(UserWarning, match=f"Newton decomposition was stopped at {limit}")
        options = {limit: {"max_slots": 11, "time_limit": 1800}[limit]}
    with expected:
        problem.solve(method="newton", **options)
    assert problem.status == "user_limit" and 10 <= problem.result.slots <= 13
    assert np.isfinite(point(problem)).all() and point(problem).any()
    assert problem.solve(method="newton") == pytest.approx(whole.value, rel=1e-5)
    assert problem.status == "optimal" and problem.result.slots < whole.result.slots


def stall_newton(monkeypatch):
    follow = CentralPath._follow

    def follow_two_steps(*given):
        with monkeypatch.context() as patch:
            patch.setattr("asynppg.backend.runtime.path._MOST_STEPS", 2)
            follow(*given)

    monkeypatch.setattr(CentralPath, "_follow", follow_two_steps)


def stall_gradient_steps(monkeypatch):
    monkeypatch.setattr(choice, "_first_thought", lambda *_: (0, "it was the first thought"))
    monkeypatch.setattr(choice, "_FEWEST_SLOTS", 20)
    monkeypatch.setattr(choice, "_LEAST_WORK", 0)
    monkeypatch.setattr(newton, "_OVERHEAD", 0)


@pytest.mark.parametrize("history", ["auto", "slots", "ticks", "none"])
@pytest.mark.parametrize(
    ("stall", "method", "reason"),
    [
        (lambda _: None, "newton", "no direct prox"),
        (stall_newton, "restarted", "Newton decomposition stalled after"),
        (stall_gradient_steps, "newton", "Asyn-PPG was still far"),
    ],
    ids=["newton", "newton stalls", "gradient steps stall"],
)
def test_history_and_plots_follow_a_change_of_method(stall, method, reason, history, monkeypatch):
    stall(monkeypatch)
    problem = storage()
    assert_agrees_with_cvxpy(problem, history=history)
    result, variable = problem.result, problem.variables()[0]
    assert result.method == method and reason in result.method_reason
    assert (np.diff(result.history.checks.slots) >= 0).all()
    drawings = [ap.plots.error, ap.plots.clock]
    if history != "none":
        assert (np.diff(result.history.slots) > 0).all()
        drawings += [ap.plots.states, ap.plots.prices]
    if history in ("slots", "ticks"):
        assert len(result.history) == result.slots + 1
        assert np.allclose(result.history.values(variable)[-1], variable.value, atol=1e-3)
    if history in ("auto", "none"):
        for draw in [*drawings, ap.plots.graph, lambda run, ax: ap.plots.compare([run], ax=ax)]:
            assert draw(problem, ax=Figure().subplots()).has_data()


@pytest.mark.parametrize(
    ("make", "options", "method", "reason"),
    [
        (dispatch, {}, "restarted", "direct formula"),
        (storage, {"network": ap.Network()}, "restarted", "a network was given"),
        (storage, {}, "newton", "constraints or composite terms"),
        (lambda: fits(30), {}, "newton", "sums over data"),
    ],
)
def test_the_automatic_choice_and_its_reason(make, options, method, reason):
    problem = make()
    assert f"first tries {'Asyn-PPG' if method == 'restarted' else 'Newton'}" in " ".join(
        str(problem.explain(**options)).split()
    )
    assert_agrees_with_cvxpy(problem, **options)
    assert problem.result.method == method and reason in problem.result.method_reason


def test_matrices_that_are_too_large_leave_gradient_steps(monkeypatch):
    def refuse(*_):
        raise graphs.TooLarge

    monkeypatch.setattr(newton, "Clearing", refuse)
    problem = storage()
    with pytest.raises(ap.ModelError, match="Use the default method"):
        problem.solve(method="newton")
    assert_agrees_with_cvxpy(problem)
    assert problem.result.method == "restarted" and "matrices" in problem.result.method_reason


def test_no_output_calls_a_newton_run_asyn_ppg(capsys, tmp_path):
    problem = storage(units=2)
    problem.solve(verbose=True)
    printed, verdict = capsys.readouterr().out, problem.verify()
    assert "Newton decomposition:" in printed and problem.result.method_reason in printed
    for text in (printed, problem.result._repr_html_(), str(verdict), verdict._repr_html_()):
        assert "Newton decomposition" in text and "Asyn-PPG" not in text
    page = problem.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<h1>From the model to Newton" in page and "last solve ran Newton" in page


def test_only_the_local_solvers_kernels_announce_their_compilation(monkeypatch, capsys):
    monkeypatch.setattr(compiled, "cache_for", lambda _: NullCache())
    problem, said = storage(), []
    problem.solve(method="newton")
    capsys.readouterr()
    progress._HAS_SAID.clear()
    for module in ("kernels.slots", "local.barrier", "linalg.lanes"):

        def function(x):
            return x + 1

        function.__module__ = f"asynppg.backend.{module}"
        with monkeypatch.context() as patch:
            at_slot(patch, 1, lambda function=function: compiled.kernel(function)(1))
            problem.solve(method="newton", warm_start=False)
        said.append(capsys.readouterr().err.count("Compiling"))
    assert said == [0, 1, 0]


def test_new_parameter_values_keep_the_orderings_and_a_new_pattern_does_not():
    price, leak = cp.Parameter(12, value=np.sin(np.arange(12))), cp.Parameter(value=0.9)
    problem = stores(price, leak)

    def solve():
        assert_agrees_with_cvxpy(problem, method="newton")
        return problem.result.slots, problem._memory.start.kept["newton"].clearing

    cold, first = solve()
    price.value = 1.01 * price.value
    warm, second = solve()
    assert warm < cold and second is first and "warm" in repr(problem.result)
    leak.value = 0.0
    assert solve()[1] is not first


def test_a_solved_problem_is_pickled():
    problem = storage()
    value = problem.solve()
    copy = pickle.loads(pickle.dumps(problem))
    assert repr(copy.result) == repr(problem.result) and copy.result.method == "newton"
    assert np.array_equal(point(copy), point(problem)) and copy.solve() == pytest.approx(value)


def test_what_the_coordinator_hears_does_not_grow_with_the_data(monkeypatch):
    call, sizes = Threads.call, []

    def count(answer):
        if isinstance(answer, tuple):  # A line search has at most 31 rungs, whatever the data.
            return sum(count(part) for part in answer if part is not getattr(answer, "excess", 0))
        return np.size(answer)

    def listen(pool, method, arguments):
        answers = call(pool, method, arguments)
        if method not in ("outline", "answer", "interior"):
            sizes[-1].append(sum(map(count, answers)))
        return answers

    monkeypatch.setattr(Threads, "call", listen)
    monkeypatch.setattr(InProcess, "shard_count", lambda *_: 3)
    for rows in (30, 3000):
        sizes.append([])
        fits(rows).solve(method="newton", history="none")
    assert max(sizes[0]) == max(sizes[1]) < 200


@pytest.mark.filterwarnings("ignore:Asyn-PPG was stopped")
def test_the_papers_method_on_agents_with_dynamics_is_algorithm_1():
    H, D, slots, alpha0, beta, Q = 3, 2, 4, 0.5, 0.01, 2.0
    targets = 3 * np.random.default_rng(0).standard_normal((2, 8))

    def own_set(x):
        level, flow = x[:4], x[4:]
        return [level[1:] == 0.9 * level[:-1] + flow[:3], level[0] == 1, level >= 0, flow <= 1]

    xs = [cp.Variable(8), cp.Variable(8)]
    agents = [
        ap.Agent(f"store {i}", smooth=cp.sum_squares(x - targets[i]), constraints=own_set(x))
        for i, x in enumerate(xs)
    ]
    problem = ap.Problem(agents, [xs[0][4:] + xs[1][4:] == 0])
    options = {"alpha0": alpha0, "beta": beta, "Q": Q, "tol": 0, "max_slots": slots}
    problem.solve(method="paper", network=ap.Network(H, D, seed=3), history="ticks", **options)
    history = problem.result.history
    clock, delays, states = history.clock(slots), history.delays(slots), [np.zeros((2, 8))]
    growth = 2 * (H + D) * beta * (2 * alpha0 + 1) / (alpha0 / H + 1) * 2  # The norm of A is √2.
    for m in range(1, slots + 1):
        start = (m - 1) * H
        price = beta * (1 / alpha0 + m) * states[max(start - delays[m - 1], 0)][:, 4:].sum(axis=0)
        eta = 1 / (clock[start : start + H].sum(axis=0) * (Q + growth * (1 / alpha0 + m + 1)))
        for acts in clock[start : start + H]:
            x, new = states[-1].copy(), cp.Variable(8)
            for i in np.flatnonzero(acts):
                moved = x[i] - eta[i] * (2 * (x[i] - targets[i]) + np.r_[np.zeros(4), price])
                prox = cp.Problem(cp.Minimize(cp.sum_squares(new - moved)), own_set(new))
                prox.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
                x[i] = new.value
            states.append(x)
    assert np.allclose(np.stack([history.values(x) for x in xs], axis=1), states, atol=1e-5)


def test_a_tolerance_beyond_rounding_gives_an_inaccurate_answer_that_can_be_used():
    central = storage().to_cvxpy()
    expected = central.solve("CLARABEL")
    with pytest.warns(UserWarning, match="Newton decomposition was stopped by rounding"):
        value = central.solve(method="asynppg", algorithm="newton", tol=1e-30)
    result = central.solver_stats.extra_stats
    assert central.status == "optimal_inaccurate" and value == pytest.approx(expected, rel=1e-6)
    assert result.method == "newton" and result.assumptions[2].holds
    problem = storage()
    with pytest.warns(UserWarning, match="by rounding"):
        problem.solve(method="newton", tol=1e-30)
    assert problem.verify().ok and ap.plots.error(problem, ax=Figure().subplots()).has_data()


def test_the_default_keeps_to_newton_and_claims_no_stall():
    problem = dispatch()
    problem.solve(method="newton")
    problem.solve()
    assert problem.result.method == "newton" and "last answer" in problem.result.method_reason


def test_logs_of_far_smaller_amounts_than_the_data_suggests():
    """The supplies are large, and each buyer's share of them is small."""
    rng, share = np.random.default_rng(0), cp.Variable((3000, 3), nonneg=True)
    budgets, worth = rng.uniform(0.5, 3, 3000), rng.lognormal(0, 0.7, share.shape)
    cost = -budgets @ cp.log(cp.sum(cp.multiply(worth, share), axis=1))
    supply = cp.sum(share, axis=0) <= np.array([3e3, 5e3, 9e3])
    problem = ap.Problem([ap.Population("buyer", cost=cost)], [supply])
    problem.solve(method="newton")
    assert problem.status == "optimal" and problem.result.slots < 50
    # At the clearing prices, every buyer spends exactly its budget.
    np.testing.assert_allclose(share.value @ supply.dual_value, budgets, rtol=1e-4)
