"""ADMM and dual decomposition: the textbooks' iterates, CVXPY's answers, and their failures."""

import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from cluster_support import dispatch, point, storage
from random_models import RandomModel
from support import assert_agrees_with_cvxpy

import asynppg as ap
from asynppg import demos
from asynppg.backend.algorithms.rounds.exchange import Exchange
from asynppg.backend.linalg.graphs import TooLarge
from asynppg.backend.runtime.exact import Resolver
from asynppg.backend.runtime.hosts import InProcess
from asynppg.backend.runtime.remote import WorkerLost

WORKLOADS = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "workloads.py"))
DUAL = "dual_decomposition"
BOTH = pytest.mark.parametrize("method", ["admm", DUAL])
pytestmark = pytest.mark.filterwarnings("ignore:.* was stopped", "ignore:geo_mean")
RNG = np.random.default_rng(0)
CURVATURE, SLOPE, MOST = RNG.uniform(1, 3, 5), RNG.uniform(1, 6, 5), RNG.uniform(1, 3, 5)


def plants(sense, demand=6.0):
    x = cp.Variable(5)
    cost = CURVATURE / 2 @ cp.square(x) + SLOPE @ x
    fleet = ap.Population("plant", cost=cost, constraints=[x >= 0, x <= MOST])
    balance = cp.sum(x) == demand if sense == "==" else cp.sum(x) >= demand
    return ap.Problem([fleet], [balance]), x, balance


def pair(first, second, rules=lambda v: [], coupling=lambda x, y: [x + y == 3]):
    x, y = cp.Variable(name="x"), cp.Variable(name="y")
    agents = [ap.Agent("a", cost=first(x), constraints=rules(x))]
    agents.append(ap.Agent("b", cost=second(y), constraints=rules(y)))
    return ap.Problem(agents, coupling(x, y))


def box(v):
    return [v >= 0, v <= 2]


def rounds_of(problem, variable, rounds, **options):
    problem.solve(tol=0, max_slots=rounds, history="slots", warm_start=False, **options)
    return problem.result.history.values(variable)[1:]


def failure(problem, match, **options):
    with pytest.warns(UserWarning, match=match):
        assert problem.solve(**options) is None
    assert (problem.status, problem.result.method) == ("solver_error", options["method"])
    return problem.result


@pytest.mark.parametrize("sense", ["==", ">="])
def test_admm_is_boyds_sharing_iteration(sense):
    (problem, variable, balance), rho = plants(sense), 0.7
    x, z, u, expected = np.zeros(5), 0.0, 0.0, []
    for _ in range(25):
        x = np.clip((rho * (x - x.mean() + z - u) - SLOPE) / (CURVATURE + rho), 0, MOST)
        z = 6 / 5 if sense == "==" else max(u + x.mean(), 6 / 5)
        u += x.mean() - z
        expected.append(x)
    found = rounds_of(problem, variable, 25, method="admm", rho=rho)
    np.testing.assert_allclose(found, expected, atol=1e-12)
    np.testing.assert_allclose(variable.value, x, atol=1e-12)
    assert balance.dual_value == pytest.approx(rho * u if sense == "==" else -rho * u)


def test_admm_penalizes_an_agents_whole_load_in_each_row():
    """Dense blocks of A, and a row that one agent is not in."""
    rng, rho = np.random.default_rng(1), 1.3
    A, target, b = rng.normal(size=(3, 2, 4)), rng.normal(size=(3, 4)), rng.normal(size=2)
    A[0, 1], n = 0, np.array([3, 2])
    v = [cp.Variable(4) for _ in range(3)]
    agents = [ap.Agent(f"{i}", cost=cp.sum_squares(v[i] - target[i]) / 2) for i in range(3)]
    problem = ap.Problem(agents, [sum(A[i] @ v[i] for i in range(3)) == b])
    x, multiplier, price = np.zeros((3, 4)), np.zeros(2), np.zeros(2)
    for _ in range(15):
        for i, a in enumerate(A):
            right = target[i] - a.T @ price + rho * a.T @ a @ x[i]
            x[i] = np.linalg.solve(np.eye(4) + rho * a.T @ a, right)
        change = rho / n * (np.einsum("irj,ij->r", A, x) - b)
        multiplier, price = multiplier + change, multiplier + 2 * change
    rounds_of(problem, v[0], 15, method="admm", rho=rho)
    np.testing.assert_allclose([each.value for each in v], x, atol=1e-7)


def test_admm_on_a_graph_is_the_edge_iteration():
    edges, rho = [(0, 1), (1, 2), (2, 3), (0, 2)], 0.9
    target, v = np.random.default_rng(2).normal(size=(4, 2)), cp.Variable((4, 2))
    nodes = ap.Population("node", cost=cp.sum_squares(v - target) / 2)
    adjacent = np.zeros((4, 4))
    adjacent[*zip(*edges)] = 1
    adjacent += adjacent.T
    degree, x, dual = adjacent.sum(axis=1)[:, None], np.zeros((4, 2)), np.zeros((4, 2))
    for _ in range(12):
        x = (target - dual + rho / 2 * (degree * x + adjacent @ x)) / (1 + rho * degree)
        dual += rho / 2 * (degree * x - adjacent @ x)
    found = rounds_of(ap.Problem([nodes], ap.consensus(v, edges)), v, 12, method="admm", rho=rho)
    np.testing.assert_allclose(found[-1], x, atol=1e-12)


@pytest.mark.parametrize("sense", ["==", ">="])
def test_dual_decomposition_is_projected_dual_ascent(sense):
    (problem, variable, balance), step = plants(sense), 0.3
    price, expected, heard = 0.0, [], []
    for _ in range(25):
        heard.append(price)
        expected.append(np.clip((price - SLOPE) / CURVATURE, 0, MOST))
        price = max(price + step * (6 - expected[-1].sum()), 0 if sense == ">=" else -np.inf)
    found = rounds_of(problem, variable, 25, method=DUAL, step=step)
    np.testing.assert_allclose(found, expected, atol=1e-12)
    sign = -1 if sense == "==" else 1
    np.testing.assert_allclose(sign * problem.result.history.prices(balance)[1:], heard, atol=1e-12)
    assert sign * balance.dual_value == pytest.approx(price)


def fair_rates():
    """No price of 0 has an answer, so dual decomposition must look for a first one."""
    routes, rate = np.array([[1, 1, 0, 1], [0, 1, 1, 1], [1, 0, 0, 0]]), cp.Variable(4)
    central = cp.Problem(cp.Maximize(cp.sum(cp.log(rate))), [routes @ rate <= [5, 8, 9]])
    return ap.Problem.from_cvxpy(central)


def shared_cost():
    x = cp.Variable((3, 2))
    agents = ap.Population("agent", cost=cp.sum_squares(x - np.arange(6).reshape(3, 2)))
    return ap.Problem(
        [agents], [cp.norm(x[0] - x[2]) <= 1], shared_cost=cp.norm1(cp.sum(x, axis=0))
    )


STRICTLY_CONVEX = {
    "market": lambda: demos.market().problem,
    "dispatch": dispatch,
    "storage": storage,
    "fair rates": fair_rates,
    "shared cost": shared_cost,
    "no coupling": lambda: pair(cp.square, lambda y: cp.abs(y - 2) + 1, coupling=lambda x, y: []),
    "buildings": lambda: WORKLOADS["buildings"](scale=0.005),
}


@BOTH
@pytest.mark.parametrize("name", STRICTLY_CONVEX)
def test_both_agree_with_cvxpy(name, method):
    problem = STRICTLY_CONVEX[name]()
    assert_agrees_with_cvxpy(problem, method=method)
    assert problem.result.method == method and problem.verify().ok


@pytest.mark.parametrize(
    "make",
    [
        lambda: dispatch(10, linear=True),
        lambda: demos.lasso().problem,
        lambda: WORKLOADS["batteries"](scale=0.003),
        lambda: WORKLOADS["sensors"](scale=0.06),
        lambda: WORKLOADS["fisher_market"](scale=0.002),
        lambda: RandomModel(5).problem,
        lambda: RandomModel(11).problem,
    ],
)
def test_admm_needs_no_curvature_and_takes_cones(make):
    assert_agrees_with_cvxpy(make(), method="admm")


def test_agents_too_large_to_factor_take_gradient_steps(monkeypatch):
    def refuse(_):
        raise TooLarge

    monkeypatch.setattr(Resolver, "solve", refuse)
    assert_agrees_with_cvxpy(demos.market().problem, method="admm")


@BOTH
def test_the_default_steps_do_not_depend_on_units(method):
    def slots(money, power, row):
        x = cp.Variable(5)
        cost = money * (CURVATURE / 2 @ cp.square(x / power) + SLOPE @ x / power)
        fleet = ap.Population("plant", cost=cost, constraints=[x >= 0, x <= MOST * power])
        problem = ap.Problem([fleet], [row * cp.sum(x) == row * 6 * power])
        problem.solve(method=method)
        assert problem.status == "optimal"
        return problem.result.slots

    plain = slots(1, 1, 1)
    for units in [(1e6, 1, 1), (1, 1e-4, 1), (1e-3, 1e5, 1e3)]:
        assert abs(slots(*units) - plain) <= 3


@BOTH
def test_a_bad_network_costs_slots_and_changes_no_iterate(method):
    problem = plants("==")[0]
    problem.solve(method=method)
    plain, answer = problem.result, point(problem)
    assert plain.messages == 2 * 5 * plain.slots
    assert plain.history.checks.slots[-1] == plain.slots - 1  # The verdict takes a round trip.
    network = ap.Network(4, 2, lag=2, loss=0.2, outages={"plant[1]": [(5, 200)]})
    problem.solve(method=method, network=network, warm_start=False)
    assert problem.status == "optimal" and problem.result.slots > 200 + plain.slots
    np.testing.assert_array_equal(point(problem), answer)


@BOTH
def test_no_verdict_is_reached_without_an_absent_agent(method):
    problem = plants("==")[0]
    problem.solve(method=method)
    last = problem.result.slots
    away = ap.Network(outages={"plant[0]": [(last, 10**6)]})
    problem.solve(method=method, network=away, max_slots=last + 500, warm_start=False)
    assert problem.status == "user_limit"


@BOTH
def test_shards_give_the_same_iterates(method, monkeypatch):
    """Among their rows are some that one shard has to itself."""
    points = []
    for count in (1, 3):
        monkeypatch.setattr(InProcess, "shard_count", lambda *_, count=count: count)
        problem = WORKLOADS["platoon"](scale=0.17)
        problem.solve(method=method, max_slots=12)
        points.append((point(problem), problem.result.primal_residual, problem.result.gap))
    for one, three in zip(*points):
        np.testing.assert_allclose(three, one, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("options", [{"method": "admm", "rho": 0.7}, {"method": DUAL, "step": 0.1}])
def test_a_saved_run_goes_on_where_it_stopped(options, tmp_path):
    problem, variable, _ = plants("==")
    expected = rounds_of(problem, variable, 12, **options)[-1]
    problem.solve(warm_start=False, callback=lambda progress: progress.slots == 7, **options)
    assert problem.result.slots == 7
    problem.result.save(tmp_path / "run.npz")
    again, variable, _ = plants("==")
    again.solve(start=ap.load(tmp_path / "run.npz"), max_slots=5, **options)
    np.testing.assert_allclose(variable.value, expected, atol=1e-12)


@BOTH
def test_a_warm_start_at_the_answer_takes_a_few_rounds(method):
    problem = storage()
    problem.solve(method="newton", tol=1e-9)
    problem.solve(method=method)
    assert problem.status == "optimal" and problem.result.slots <= 3


@BOTH
def test_ctrl_c_and_the_time_limit_keep_the_iterate(method, ctrl_c):
    problem, variable, _ = plants("==")
    with pytest.raises(KeyboardInterrupt, match="Ctrl-C after 4 slots"):
        problem.solve(method=method, callback=lambda progress: progress.slots == 4 and ctrl_c())
    np.testing.assert_array_equal(variable.value, problem.result.history.values(variable)[4])
    problem.solve(method=method, time_limit=1e-9, warm_start=False)
    assert (problem.status, problem.result.slots) == ("user_limit", 1)


@BOTH
def test_a_limit_before_any_answer_leaves_a_point_within_the_bounds(method):
    problem = pair(cp.square, cp.square, lambda v: [v >= 1])
    problem.solve(method=method, network=ap.Network(outages={"a": [(1, 9)]}), max_slots=5)
    assert problem.status == "user_limit" and (point(problem) >= 1).all()


@BOTH
def test_the_prices_outlive_lost_workers(method, monkeypatch):
    problem, respond, calls = storage(), Exchange.respond, []

    def lose_once(*arguments):
        calls.append(arguments[1])
        if len(calls) == 30:
            raise WorkerLost(np.zeros(0), np.zeros(0))
        return respond(*arguments)

    monkeypatch.setattr(Exchange, "respond", lose_once)
    assert_agrees_with_cvxpy(problem, method=method)
    np.testing.assert_array_equal(calls[30], calls[29])


@pytest.mark.parametrize("options", [{}, {"step": 0.1}])
def test_linear_costs_make_dual_decomposition_oscillate(options):
    problem = pair(lambda x: x, lambda y: 2 * y, box)
    result = failure(problem, "oscillates: the load of 'b' jumps", method=DUAL, **options)
    assert result.slots < 100


def test_a_step_is_too_long_from_two_over_the_dual_curvature_on():
    """The load is -price, so L = 1."""
    problem = pair(cp.square, cp.square)
    assert problem.solve(method=DUAL, step=1.95, warm_start=False) == pytest.approx(4.5, rel=1e-5)
    for step, symptom, most in [(2.0, "does not settle", 100), (5, "ever wider", 20)]:
        options = {"method": DUAL, "step": step, "warm_start": False}
        assert failure(problem, f"{symptom}.*too long.*L = 1 ", **options).slots < most


def test_steps_that_are_far_too_short_are_named(monkeypatch):
    monkeypatch.setattr("asynppg.backend.algorithms.rounds.course._HOPELESS", 100)
    failure(pair(cp.square, cp.square), "Raise step", method=DUAL, step=1e-9)
    failure(pair(cp.square, cp.square), "Raise rho", method="admm", rho=1e-9)
    failure(pair(cp.square, lambda y: cp.square(y - 9)), "Lower rho", method="admm", rho=1e8)


def test_with_no_tolerance_an_oscillation_runs_on_to_be_watched():
    problem = pair(lambda x: x, lambda y: 2 * y, box)
    loads = rounds_of(problem, problem.variables()[1], 300, method=DUAL, step=0.1)
    assert len(loads) == 300 and set(loads[-10:]) == {0, 2}


@pytest.mark.parametrize("cost", [lambda x: x, lambda x: cp.huber(x - 1) / 100])
def test_an_unbounded_agent_is_named(cost):
    problem = pair(cp.square, cost)
    failure(problem, "does not apply.*the problem of 'b' is unbounded", method=DUAL, step=1.0)
    assert_agrees_with_cvxpy(problem, method="admm")


@BOTH
def test_infeasible_models_are_proved_so(method):
    x, y = cp.Variable(2), cp.Variable(2)
    balls = [
        ap.Agent(name, cost=cp.sum_squares(v), constraints=[cp.norm(v - centre) <= 1])
        for name, v, centre in [("a", x, 3), ("b", y, -3)]
    ]
    linear = pair(lambda x: x, lambda y: 2 * y, box, lambda x, y: [x - y >= 1, x - 2 * y <= -0.5])
    for problem in (ap.Problem(balls, [x == y]), linear):
        assert problem.solve(method=method) == np.inf
        assert problem.result.conflict.agents == ("a", "b") and 0 < problem.result.slots < 200


@BOTH
def test_unbounded_models_are_told(method):
    problem = pair(lambda x: x, cp.square, coupling=lambda x, y: [x + y <= 3])
    assert problem.solve(method=method) == -np.inf and "'a'" in problem.result.message
    slowly = pair(lambda x: -cp.log(x), cp.square, coupling=lambda x, y: [y <= 3])
    failure(slowly, "of 'a' (has no minimum|is unbounded)", method=method)


@pytest.mark.parametrize("value", [0, -1, np.nan, "big", True])
@pytest.mark.parametrize(("method", "option"), [("admm", "rho"), (DUAL, "step")])
def test_bad_steps_are_refused(method, option, value):
    with pytest.raises(ap.ModelError, match=f"{option} must be a positive number"):
        plants("==")[0].solve(method=method, **{option: value})
