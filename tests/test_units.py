"""The answer does not depend on the units of the cost or of the quantities."""

import cvxpy as cp
import numpy as np
import pytest
from support import DELAYED

import asynppg as ap


@pytest.mark.parametrize("network", [None, DELAYED], ids=["synchronous", "delayed"])
@pytest.mark.parametrize("k", 10.0 ** np.arange(-10, 11, 4))
def test_a_multiple_of_the_cost_has_the_same_minimizer(k, network):
    x = cp.Variable(2)
    total = cp.sum(x) == 1
    pair = ap.Population("pair", smooth=k * np.array([1, 3]) @ cp.square(x), constraints=[x >= 0])
    problem = ap.Problem([pair], [total])
    problem.solve(network=network)
    assert problem.status == "optimal"
    np.testing.assert_allclose(x.value, [0.75, 0.25], rtol=1e-5)
    assert total.dual_value == pytest.approx(-1.5 * k, rel=1e-5)


def linear(x):
    return np.array([3, 1, 2, 5]) @ x, []


def kinked(x):
    return cp.norm1(x - np.array([1, 0, 4, 2])) + np.array([0.1, 0.2, 0.3, 0.4]) @ x, []


def logarithmic(x):
    return -np.array([1, 2, 3, 4]) @ cp.log(x), []


def with_a_ball(x):
    return np.array([3, 1, 2, 5]) @ x, [cp.norm2(x) <= 5]


def with_local_rows(x):
    return cp.sum_squares(x - np.arange(4)) + cp.sum(cp.huber(x)), [cp.abs(cp.diff(x)) <= 0.5]


def solve_in(make, cost_unit, units):
    """The model's point, with each coordinate stated in its own unit and converted back."""
    stated, bought = cp.Variable(4), cp.Variable()
    x = cp.multiply(1 / units, stated)
    cost, limits = make(x)
    box = [stated >= 0, stated <= 4 * units]
    agents = [
        ap.Agent("maker", cost=cost_unit * cost, constraints=[*limits, *box]),
        ap.Agent("buyer", cost=cost_unit * cp.square(bought / units[0] - 9)),
    ]
    problem = ap.Problem(agents, [units[0] * cp.sum(x) == bought])
    problem.solve()
    assert problem.status == "optimal", problem.result
    found = stated.value / units
    if cost_unit == 1 and (units == 1).all():
        problem.to_cvxpy().solve(solver="CLARABEL")
        np.testing.assert_allclose(found, stated.value, atol=1e-3)
    return found


@pytest.mark.parametrize("make", [linear, kinked, logarithmic, with_a_ball, with_local_rows])
def test_other_units_give_the_same_point(make):
    expected = solve_in(make, 1.0, np.ones(4))
    choices = [np.full(4, 1e-6), np.full(4, 1e9), np.array([1e-6, 1e9, 1.0, 1e3])]
    for cost_unit in (1e-10, 1.0, 1e10):
        for units in choices:
            found = solve_in(make, cost_unit, units)
            np.testing.assert_allclose(found, expected, atol=1e-4, err_msg=f"{cost_unit}, {units}")


@pytest.mark.parametrize("total", [1e-6, 1.0, 1e9])
@pytest.mark.parametrize("k", [1e-10, 1e10])
def test_a_lone_agent_takes_its_scale_from_its_sum(k, total):
    x, weights = cp.Variable(3), np.array([1.0, 2.0, 5.0])
    cost = k * cp.quad_form(x, np.diag(weights) + 1)
    ap.Problem([ap.Agent("one", cost=cost, constraints=[x >= 0, cp.sum(x) == total])]).solve()
    np.testing.assert_allclose(x.value, total / weights / (1 / weights).sum(), rtol=1e-4)
