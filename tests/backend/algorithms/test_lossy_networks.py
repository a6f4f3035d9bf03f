"""Every method under lag, loss and outages, and what an agent may know when."""

import cvxpy as cp
import numpy as np
import pytest
from generated_models import ramped_dispatch
from support import assert_agrees_with_cvxpy

import asynppg as ap
from asynppg import demos
from asynppg.backend.algorithms import restarted
from asynppg.backend.network.delivery import DOWN, UP
from asynppg.backend.runtime import hosts

pytestmark = pytest.mark.filterwarnings("ignore:.* was stopped")
BASELINES = ["admm", "dual_decomposition"]
METHODS = ["restarted", "newton", "paper", *BASELINES]


def stores(sign=1.0, count=5, has_rows=True):
    """Agents with dynamics. `sign` turns the first one's cost round, which changes no scale."""
    rng = np.random.default_rng(0)
    u, level = cp.Variable((count, 4), bounds=[-2, 2]), cp.Variable((count, 4), bounds=[-3, 3])
    tariff = rng.uniform(0.5, 2, (count, 4)) * np.where(np.arange(count), 1, sign)[:, None]
    cost = cp.sum(cp.multiply(tariff, u)) + cp.sum_squares(u) + cp.sum_squares(level)
    rules = [level[:, 1:] == 0.9 * level[:, :-1] + u[:, 1:]] * has_rows
    return ap.Problem(
        [ap.Population("unit", cost=cost, constraints=rules)], [cp.sum(u, axis=0) == 1]
    )


def linear_dispatch():
    rng = np.random.default_rng(0)
    p = cp.Variable(30, bounds=[0, rng.uniform(1, 5, 30)])
    return ap.Problem([ap.Population("unit", smooth=rng.uniform(5, 40, 30) @ p)], [cp.sum(p) == 50])


def uncoupled():
    x = cp.Variable(3)
    return ap.Problem([ap.Population("unit", cost=cp.sum_squares(x - 1) + cp.norm1(x))])


MODELS = {
    "market": lambda: demos.market().problem,
    "lasso": lambda: demos.lasso().problem,
    "linear": linear_dispatch,
    "stores": stores,
    "ramps": lambda: ap.Problem.from_cvxpy(ramped_dispatch(6, 8)),
    "uncoupled": uncoupled,
}
NETWORKS = {
    "lag": lambda name: ap.Network(lag=5),
    "long lag": lambda name: ap.Network(lag=40, seed=1),
    "loss": lambda name: ap.Network(loss=0.3),
    "heavy loss": lambda name: ap.Network(loss=0.9, seed=2),
    "outage": lambda name: ap.Network(outages={name: [(5, 204)]}),
    "all": lambda name: ap.Network(4, 3, lag=5, loss=0.3, outages={name: [(20, 219), (300, 310)]}),
}


@pytest.mark.parametrize("method", ["restarted", "newton"])
@pytest.mark.parametrize("kind", NETWORKS)
@pytest.mark.parametrize("model", MODELS)
def test_the_answer_is_cvxpys(model, kind, method):
    problem = MODELS[model]()
    network = NETWORKS[kind](problem._declaration.agent_name(1))
    assert_agrees_with_cvxpy(problem, network=network, method=method)


@pytest.mark.parametrize("method", BASELINES)
@pytest.mark.parametrize("kind", NETWORKS)
def test_the_baselines_answer_is_cvxpys(kind, method):
    assert_agrees_with_cvxpy(stores(), network=NETWORKS[kind]("unit[1]"), method=method)


@pytest.mark.parametrize("method", ["auto", "restarted", "newton", "admm"])
@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
def test_a_model_without_an_answer_is_told_as_such(status, method):
    x, y = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    agents = [ap.Agent("a", cost=-cp.sum(x)), ap.Agent("b", cost=0.5 * cp.sum(y))]
    conflict = [x[0] - y[0] + x[1] - y[1] >= 1] * (status == "infeasible")
    problem = ap.Problem(agents, [x - y <= 0, *conflict])
    problem.solve(method=method, network=NETWORKS["all"]("a"))
    assert problem.status == status


def course(problem, network, method, slots):
    """By slot from the start: u, with a row an agent."""
    tol = 0 if method in ("restarted", "paper") else 1e-9
    options = {"beta": 0.01, "alpha0": 1.0} if method == "paper" else {}
    problem.solve(
        method=method, network=network, max_slots=slots, tol=tol, history="slots", **options
    )
    return problem.result.history.values(problem.variables()[0])


@pytest.mark.parametrize("seed", range(4))
def test_a_change_of_data_reaches_each_agent_with_the_first_message_that_could_bring_it(seed):
    network = ap.Network(lag=6, loss=0.5, seed=seed)
    problem = stores()
    first, second = (course(each, network, "restarted", 60) for each in (problem, stores(-1.0)))
    down, up = (problem.result._schedule.newest_heard(way, 60, range(5)) for way in (DOWN, UP))
    coordinator_hears = (up[:, 0] >= 1).argmax()
    agents_hear = (down >= coordinator_hears).argmax(axis=0)
    differs = (first != second).any(axis=2)[1:]
    assert differs[0, 0]
    assert differs.argmax(axis=0)[1:].tolist() == agents_hear[1:].tolist()


@pytest.mark.parametrize("method", BASELINES)
@pytest.mark.parametrize("seed", range(2))
def test_under_a_baseline_no_agent_feels_a_change_before_a_message_could_bring_it(seed, method):
    network, problem = ap.Network(lag=6, loss=0.5, seed=seed), stores()
    first, second = (course(each, network, method, 60) for each in (problem, stores(-1.0)))
    down, up = (problem.result._schedule.newest_heard(way, 60, range(5)) for way in (DOWN, UP))
    answer_heard = (up[:, 0] > (down[:, 0] >= 0).argmax()).argmax()
    differs = (first != second).any(axis=2)[1:, 1:]
    assert differs.any(axis=0).all()
    assert (differs.argmax(axis=0) >= (down >= answer_heard).argmax(axis=0)[1:]).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("leaves", [1, 2])
def test_no_check_restart_or_weight_uses_the_data_of_an_agent_that_is_away(
    leaves, method, monkeypatch
):
    monkeypatch.setattr(restarted, "FIRST_FACTORING", 30)
    network = ap.Network(lag=1, outages={"unit[0]": [(leaves, 120)]})
    first, second = (
        course(stores(sign, has_rows=method != "paper"), network, method, 150)
        for sign in (1.0, -1.0)
    )
    assert np.array_equal(first[:121, 1:], second[:121, 1:])
    assert not np.array_equal(first[-1, 1:], second[-1, 1:])


@pytest.mark.parametrize("method", ["restarted", "paper"])
def test_an_agent_that_is_away_stands_still_and_the_others_go_on(method):
    network = ap.Network(3, 1, lag=2, loss=0.2, outages={"unit[2]": [(6, 25)]})
    moved = np.diff(course(stores(), network, method, 40), axis=0).any(axis=2)
    away = np.zeros((40, 5), dtype=bool)
    away[5:25, 2] = True
    assert np.array_equal(moved, ~away)


@pytest.mark.parametrize("method", ["auto", *METHODS])
@pytest.mark.parametrize("is_warm", [False, True])
def test_no_run_is_optimal_without_a_report_from_every_agent(is_warm, method):
    """The first company rests at 0, so the others reach the optimum without it."""
    problem = demos.market().problem
    if is_warm:
        problem.solve(tol=1e-9)
    network = ap.Network(outages={"UC 1": [(1, 10**9)]})
    problem.solve(method=method, network=network, max_slots=3_000, tol=1e-2)
    assert (problem.status, problem.result.slots) == ("user_limit", 3_000)
    assert "An outage still kept 'UC 1' away" in problem.result.message
    assert problem.result.agents["UC 1"].updates == 0


def test_the_papers_method_prices_the_newest_loads_and_acts_on_the_newest_price():
    target, x = np.array([1.0, 2.0, 6.0]), cp.Variable(3)
    problem = ap.Problem([ap.Population("unit", cost=cp.sum_squares(x - target))], [cp.sum(x) == 0])
    network = ap.Network(lag=3, loss=0.3, outages={"unit[1]": [(8, 15)]}, seed=5)
    problem.solve(method="paper", network=network, max_slots=50, tol=0, history="slots")
    given, schedule = problem.result.parameters, problem.result._schedule
    down, up = (schedule.newest_heard(way, 50, range(3)) for way in (DOWN, UP))
    states, prices = np.zeros((51, 3)), np.zeros(51)  # The last price stands for the start.
    for k in range(50):
        prices[k] = given.penalty(k + 1) * states[np.maximum(up[k], 0), np.arange(3)].sum()
        step = np.array([1, not 7 <= k < 15, 1]) / given.inverse_step(np.array(k + 1))
        states[k + 1] = states[k] - step * (2 * (states[k] - target) + prices[down[k]])
    assert problem.result.history.values(x) == pytest.approx(states)


@pytest.mark.parametrize("method", METHODS)
def test_a_run_does_not_depend_on_the_number_of_threads(method, monkeypatch):
    monkeypatch.setattr(restarted, "FIRST_FACTORING", 40)
    network, runs = NETWORKS["all"]("unit[3]"), []
    for count in (1, 3):
        monkeypatch.setattr(hosts.InProcess, "shard_count", lambda self, work, count=count: count)
        runs.append(course(stores(), network, method, 25 if method == "paper" else 400))
    assert runs[0] == pytest.approx(runs[1], abs=1e-6)
    assert np.ptp(runs[0], axis=0).min() > 1e-3


def test_newton_takes_the_same_steps_however_long_it_waits():
    plain, waiting = stores(), stores()
    plain.solve(method="newton")
    waiting.solve(method="newton", network=ap.Network(lag=5, outages={"unit[0]": [(9, 900_000)]}))
    assert waiting.value == plain.value
    assert 900_000 < waiting.result.slots < 900_000 + 11 * plain.result.slots


def test_an_agent_that_is_away_sends_nothing():
    problem = stores()
    network = ap.Network(loss=0.5, outages={"unit[0]": [(3, 12)]})
    problem.solve(network=network, max_slots=30, tol=0)
    assert problem.result.messages == 2 * 5 * 30 - 10


@pytest.mark.parametrize("method", ["restarted", "newton", *BASELINES])
def test_a_saved_result_keeps_its_network_and_starts_a_solve_on_it(method, tmp_path):
    cold, resumed = stores(), stores()
    cold.solve(method=method, network=ap.Network(lag=5, loss=0.3, outages={"unit": [(40, 60)]}))
    cold.result.save(tmp_path / "run.npz")
    loaded = ap.load(tmp_path / "run.npz")
    assert repr(loaded.network) == repr(cold.result.network)
    resumed.solve(method=method, network=loaded.network, start=loaded)
    assert resumed.status == "optimal" and resumed.result.slots < cold.result.slots / 2
