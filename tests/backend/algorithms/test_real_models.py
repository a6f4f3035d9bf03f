"""Hard, badly scaled models with default settings."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from generated_models import power_flow, quadratic_program, ramped_dispatch
from support import DELAYED, assert_agrees_with_cvxpy

import asynppg as ap
from asynppg.backend.runtime.hosts import InProcess

MODELS = {
    "power flow, 6 buses": lambda: power_flow(6),
    "power flow, 120 buses": lambda: power_flow(120),
    "two days of dispatch": ramped_dispatch,
    "small program": lambda: quadratic_program(6, 10, rank=10, decades=3),
    "nearly linear program": lambda: quadratic_program(100, 120, rank=8, decades=3),
    "badly scaled program": lambda: quadratic_program(80, 150, rank=40, decades=6),
    "program with more rows than unknowns": lambda: quadratic_program(90, 60, rank=30, decades=2),
    "large program": lambda: quadratic_program(250, 1000, rank=700, decades=1),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_in_plain_cvxpy_reaches_its_optimum(name):
    assert_agrees_with_cvxpy(ap.Problem.from_cvxpy(MODELS[name]()))


def planted_program(seed, rows=60, size=150):
    """A degenerate linear program with entries over four decades, and its known optimum."""
    rng = np.random.default_rng(seed)
    entries = rng.standard_normal((rows, size)) * 10 ** rng.uniform(-2, 2, (rows, size))
    A = sp.csr_array(entries * (rng.random((rows, size)) < 0.07))
    point = 10 ** rng.uniform(-1, 2, size) * (rng.random(size) < 0.4)
    reduced = (point == 0) * 10 ** rng.uniform(-2, 1, size) * (rng.random(size) < 0.9)
    costs = A.T @ rng.standard_normal(rows) + reduced
    x = cp.Variable(size, nonneg=True)
    return x, costs @ x, A @ x == A @ point, costs @ point


@pytest.mark.parametrize("network", [None, DELAYED], ids=["synchronous", "delayed"])
@pytest.mark.parametrize("rows_are_local", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_a_planted_linear_program(seed, rows_are_local, network):
    x, cost, rows, optimum = planted_program(seed)
    if rows_are_local:
        problem = ap.Problem([ap.Agent("planner", cost=cost, constraints=[rows])])
    else:
        problem = ap.Problem([ap.Population("unit", cost=cost)], [rows])
    assert problem.solve(network=network) == pytest.approx(optimum, rel=1e-5)
    assert problem.status == "optimal"
    assert x.value.min() >= 0


def test_what_does_not_finish_is_a_user_limit_with_residuals_and_advice():
    x, cost, rows, _ = planted_program(0)
    problem = ap.Problem([ap.Population("unit", cost=cost)], [rows])
    with pytest.warns(UserWarning, match="residuals primal .* Solve again"):
        problem.solve(max_slots=30)
    assert problem.status == "user_limit"
    assert problem.result.primal_residual > 1e-3
    assert x.value.min() >= 0


def storage_market():
    rng, hours = np.random.default_rng(0), 12
    p, flow = cp.Variable((9, hours), bounds=[0, 10]), cp.Variable((4, hours), bounds=[-2, 2])
    ramps = [cp.abs(cp.diff(p, axis=1)) <= 2]
    units = ap.Population("unit", cost=cp.sum(rng.uniform(1, 9, 9) @ p), constraints=ramps)
    levels = [cp.cumsum(flow, axis=1) >= 0, cp.cumsum(flow, axis=1) <= 5]
    stores = ap.Population("store", cost=0.1 * cp.norm1(flow), constraints=levels)
    demand = 50 + 20 * np.sin(np.arange(hours) / 2)
    return ap.Problem([units, stores], [cp.sum(p, axis=0) - cp.sum(flow, axis=0) == demand])


@pytest.mark.filterwarnings("ignore:Asyn-PPG was stopped")
@pytest.mark.parametrize("network", [None, DELAYED], ids=["synchronous", "delayed"])
def test_the_number_of_threads_changes_nothing_but_rounding(monkeypatch, network):
    monkeypatch.setattr("asynppg.backend.algorithms.restarted.FIRST_FACTORING", 40)

    def states(threads):
        monkeypatch.setattr(InProcess, "shard_count", lambda host, work: threads)
        problem = storage_market()
        problem.solve(network=network, tol=0, max_slots=120, history="slots")
        assert problem.result._outcome.resume.learned["restarted"]["factored"]
        return problem.result.history.states

    expected = states(1)
    for threads in (2, 5):
        np.testing.assert_allclose(states(threads), expected, atol=1e-6)


@pytest.mark.parametrize("steep", [lambda u: cp.logistic(1e3 * u), lambda u: 1e6 * cp.pos(u) ** 2])
def test_a_steep_smooth_penalty_does_not_stall_the_run(steep):
    x, target = cp.Variable(4), np.array([1.8, -0.7, 0.4, 2.6])
    problem = ap.Problem([ap.Agent("one", smooth=cp.sum_squares(x - target) + cp.sum(steep(x)))])
    problem.solve(max_slots=5000)
    assert problem.status == "optimal"
    np.testing.assert_allclose(x.value, np.minimum(target, 0), atol=1e-2)


def test_a_large_gain_does_not_throw_the_iterates_far_off():
    """The bounded-real lemma. The optimum is a thousand times the size that the data suggests."""
    rng = np.random.default_rng(3)
    A, B, C = rng.normal(size=(3, 3)) - 2.5 * np.eye(3), *rng.normal(size=(2, 3, 1))
    B = B * rng.uniform(0.8, 1.2, B.shape)
    P, gain = cp.Variable((3, 3), PSD=True), cp.Variable((1, 1))
    lemma = cp.bmat([[A.T @ P + P @ A + C @ C.T, P @ B], [B.T @ P, -gain]]) << 0
    problem = ap.Problem.from_cvxpy(cp.Problem(cp.Minimize(gain), [lemma]))
    assert_agrees_with_cvxpy(problem, tol=1e-4, max_slots=200_000)
