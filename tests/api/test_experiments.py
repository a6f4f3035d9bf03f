"""The paper's two experiments, and their like on real data."""

import cvxpy as cp
import numpy as np
import pytest
from generated_models import generators
from matplotlib.figure import Figure
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso
from support import assert_agrees_with_cvxpy

import asynppg as ap
from asynppg import demos
from asynppg.cli import main


def test_market_reaches_the_papers_solution_under_its_network():
    problem, network = demos.market()
    problem.solve(network=network)
    assert (network.slot_width, network.max_delay) == (15, 5)
    assert problem.status == "optimal"
    assert problem.result.slots <= 500
    found = [variable.value for variable in problem.variables()]
    np.testing.assert_allclose(found, [0, 179.1, 55.51, 65.84, 57.75], atol=5e-3)
    assert problem.coupling[0].dual_value == pytest.approx(-6.789, abs=5e-4)
    assert problem.value == pytest.approx(-1151.07198, rel=1e-6)
    assert problem.verify().ok


def test_lasso_agrees_with_cvxpy_and_has_zeros_and_nonzeros():
    problem, network = demos.lasso()
    problem.to_cvxpy().solve(solver="CLARABEL")
    expected = problem.variables()[0].value.copy()
    assert_agrees_with_cvxpy(problem, network=network)
    assert 0 < (np.abs(expected) < 1e-6).sum() < len(expected)
    for copy in problem.variables():
        np.testing.assert_allclose(copy.value, expected, atol=1e-4)


def test_the_figures_show_errors_that_fall_and_states_that_arrive(tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    assert main(["figures", "-o", str(tmp_path)]) == 0
    for figure, demo in zip(figures, (demos.lasso, demos.market), strict=True):
        problem = demo().problem
        best = problem.to_cvxpy().solve(solver="CLARABEL")
        optimum = np.concatenate([np.ravel(variable.value) for variable in problem.variables()])
        for variable in problem.variables():
            variable.value = np.zeros(variable.shape)
        first = problem.to_cvxpy().objective.value - best
        _, states, error = figure.axes
        (errors,) = (line.get_ydata() for line in error.lines if line.get_gid() == "objective")
        assert errors[0] == pytest.approx(first, rel=1e-3)
        assert errors[-1] < 0.003 * first
        assert (errors - np.minimum.accumulate(errors)).max() < 0.003 * first
        ends = [line.get_ydata()[-1] for line in states.lines if line.get_gid() == "course"]
        np.testing.assert_allclose(ends, optimum, atol=0.005 * np.abs(optimum).max())
        assert "paper method" in error.texts[0].get_text()
        assert "breaks (44)" not in error.texts[0].get_text()


def test_consensus_lasso_on_diabetes_agrees_with_scikit_learn():
    features, targets = load_diabetes(return_X_y=True)
    targets, alpha, sites = targets - targets.mean(), 0.2, 6
    expected = Lasso(alpha, fit_intercept=False, tol=1e-12, max_iter=100_000)
    expected = expected.fit(features, targets).coef_
    agents = []
    for number, rows in enumerate(np.array_split(np.arange(len(targets)), sites)):
        w = cp.Variable(features.shape[1])
        fit = cp.sum_squares(features[rows] @ w - targets[rows]) / (2 * len(targets))
        agents.append(ap.Agent(f"site {number}", smooth=fit, nonsmooth=alpha / sites * cp.norm1(w)))
    copies = [agent.variables[0] for agent in agents]
    ring = [(k, (k + 1) % sites) for k in range(sites)]
    problem = ap.Problem(agents, ap.consensus(copies, ring))
    problem.solve(network=ap.Network(10, 2))
    assert problem.status == "optimal"
    assert 0 < (expected == 0).sum() < len(expected)
    for copy in copies:
        np.testing.assert_allclose(copy.value, expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("count", [5, 33, 240])
def test_dispatch_with_one_agent_a_generator(count):
    least, most, (quadratic, linear, fixed) = generators(count)
    agents = []
    for k in range(count):
        p = cp.Variable()
        cost, limits = quadratic[k] * p**2 + linear[k] * p + fixed[k], [p >= least[k], p <= most[k]]
        agents.append(ap.Agent(f"generator {k}", smooth=cost, constraints=limits))
    supply = sum(agent.variables[0] for agent in agents)
    assert_agrees_with_cvxpy(ap.Problem(agents, [supply == 0.7 * most.sum()]))
