"""`solve(callback=)`."""

import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from cluster_support import dispatch, point

import asynppg as ap

METHODS = pytest.mark.parametrize(
    "method", ["restarted", "newton", "paper", "admm", "dual_decomposition"]
)
pytestmark = pytest.mark.filterwarnings("ignore:.*was stopped at")


@METHODS
def test_a_callback_hears_of_each_check_and_changes_nothing(method):
    quiet, heard, problem = dispatch(), [], dispatch()
    quiet.solve(method=method, max_slots=200)
    problem.solve(method=method, max_slots=200, callback=heard.append, verbose=True)
    assert (point(problem) == point(quiet)).all()
    assert [progress.slots for progress in heard] == list(quiet.result.history.checks.slots)
    for name in ("primal_residual", "dual_residual", "gap"):
        assert getattr(heard[-1], name) == getattr(problem.result, name)
    assert heard[-1].objective == pytest.approx(problem.value)


@METHODS
def test_a_true_answer_stops_the_solve_at_that_check(method):
    problem, heard = dispatch(), []
    with pytest.warns(UserWarning, match="stopped by the callback"):
        problem.solve(method=method, callback=lambda now: heard.append(now) or len(heard) == 3)
    assert problem.status == "user_limit" and len(heard) == 3
    assert problem.result.slots == heard[-1].slots and np.isfinite(point(problem)).all()


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt, SystemExit])
@pytest.mark.parametrize("method", ["restarted", "newton", "admm"])
def test_an_error_in_it_loses_nothing(method, error):
    def fail(progress):
        if progress.slots >= 12:
            raise error("mine")

    problem, twin = dispatch(), dispatch()
    with pytest.raises(error, match="mine"):
        problem.solve(method=method, callback=fail)
    twin.solve(method=method, max_slots=problem.result.slots)
    assert problem.status == "user_limit" and point(problem) == pytest.approx(point(twin))
    problem.solve(method=method)
    twin.solve(method=method, warm_start=False)
    assert problem.status == "optimal" and problem.result.slots < twin.result.slots


def test_a_cvxpy_problem_reports_its_own_objective_and_keeps_its_iterate():
    x, heard = cp.Variable(20), []
    source = cp.Problem(cp.Maximize(50 - cp.sum_squares(x - np.arange(20) / 9)), [cp.sum(x) == 1])
    value = source.solve(method="asynppg", callback=heard.append)
    assert heard[-1].objective == pytest.approx(value) and value > 0
    with pytest.raises(ZeroDivisionError):
        source.solve(method="asynppg", warm_start=False, callback=lambda _: 1 / 0)
    assert source.status == "user_limit" and source.value == pytest.approx(source.objective.value)


def test_a_callback_must_be_callable():
    with pytest.raises(ap.ModelError, match="callback= takes a function"):
        dispatch().solve(callback=True)


def test_newton_leaves_about_the_point_that_the_callback_accepted():
    """Putting variables on the bounds that only seem to hold would break this model's dynamics."""
    workloads = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks/workloads.py"))
    problem = workloads["buildings"](seed=0, scale=0.01)
    with pytest.warns(UserWarning, match="stopped by the callback"):
        problem.solve(
            callback=lambda now: max(now.primal_residual, now.dual_residual, now.gap) < 1e-2
        )
    assert problem.result.method == "newton" and problem.result.primal_residual < 1e-2
