"""Costs, payments and updates, against sums that the tests make with NumPy and CVXPY."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from atom_table import NONLINEAR, Case, formulas
from support import DELAYED

import asynppg as ap
from asynppg import demos
from asynppg.modeling.answers.settlement import Settlement

TARGET = np.array([[2.0, -1.0, 3.0], [1.5, 2.5, 0.5], [3.0, 1.0, -2.0], [0.5, 2.0, 2.0]])
WEIGHT, FEE = np.array([1.0, 0.0, 2.0, 0.5]), np.array([10.0, 20.0, 30.0, 40.0])
pytestmark = pytest.mark.filterwarnings("ignore:.*was stopped", "ignore::DeprecationWarning")


def column(result, name):
    return np.hstack([getattr(account, name) for account in result.agents.values()])


def near(expected, tol=1e-5):
    return pytest.approx(expected, rel=tol, abs=tol)


@pytest.mark.parametrize("method", ["restarted", "newton"])
def test_the_papers_market_is_settled(method):
    problem = demos.market().problem
    value = problem.solve(method=method)
    accounts = problem.result.agents
    assert list(accounts) == ["UC 1", "UC 2", "user 1", "user 2", "user 3"]
    assert accounts["UC 2"].payment == pytest.approx(-6.789 * 179.1, rel=1e-4)
    assert accounts["UC 2"].cost == near(0.0074 * 179.1**2 + 3.53 * 179.1)
    assert column(problem.result, "payment").sum() == pytest.approx(0, abs=1e-2)
    assert column(problem.result, "cost").sum() == near(value, 1e-12)
    assert accounts["UC 1"].updates == problem.result.slots and accounts["UC 1"].members is None
    for text in (repr(problem.result), problem.result._repr_html_(), repr(accounts["UC 2"])):
        assert "-1215.9" in text and "869.591" in text
    with pytest.raises(KeyError, match="Did you mean 'UC 2'"):
        accounts["UC2"]


@pytest.mark.parametrize("formula", [f for t in NONLINEAR.values() for f in formulas(t)][::6])
def test_any_atom_counts_as_its_owners_cost(formula):
    case = Case(formula)
    problem = case.problem(case.cost())
    value = problem.solve()
    partner = 0.2 * problem.variables()[-1].value ** 2
    assert column(problem.result, "cost") == near([value - partner, partner], 1e-4)


#: A population's cost in X, and the same for each row of the array x.
MEMBER_COSTS = {
    "constants beside variables": (
        lambda X: cp.sum(cp.multiply(WEIGHT, X[:, 0]) + FEE) + FEE @ (1 - X[:, 1]) / 100,
        lambda x: WEIGHT * x[:, 0] + FEE + FEE * (1 - x[:, 1]) / 100,
    ),
    "vectors": (
        lambda X: [cp.norm(X, axis=1), FEE, 8],
        lambda x: np.linalg.norm(x, axis=1) + FEE + 2,
    ),
    "reductions": (
        lambda X: cp.norm1(X - 1) + cp.sum(cp.max(X, axis=1)) + WEIGHT @ cp.huber(X[:, 2], 0.5),
        lambda x: np.abs(x - 1).sum(axis=1) + x.max(axis=1) + WEIGHT * cp.huber(x[:, 2], 0.5).value,
    ),
    "a diagonal form": (
        lambda X: cp.quad_form(X[:, 0] - 1, sp.diags_array(FEE)),
        lambda x: FEE * (x[:, 0] - 1) ** 2,
    ),
    "running sums": (
        lambda X: cp.sum_squares(cp.cumsum(X @ np.ones((3, 20)), axis=1) - FEE[:, None]) / 1e3,
        lambda x: ((np.cumsum(x @ np.ones((3, 20)), 1) - FEE[:, None]) ** 2).sum(1) / 1e3,
    ),
    "a squared norm": (
        lambda X: cp.square(cp.norm(X[:, 1] - FEE / 10)),
        lambda x: (x[:, 1] - FEE / 10) ** 2,
    ),
    "the edge of a domain": (
        lambda X: cp.sum(cp.power(X[:, 1] + X[:, 2], 1.5) + 2 * (X[:, 1] + X[:, 2])),
        lambda x: np.abs(x[:, 1] + x[:, 2]) ** 1.5 + 2 * (x[:, 1] + x[:, 2]),
    ),
}


@pytest.mark.parametrize("name", MEMBER_COSTS)
def test_each_member_has_its_own_cost(name):
    X, (cost, expected) = cp.Variable((4, 3)), MEMBER_COSTS[name]
    homes = ap.Population("home", cost=[cp.sum_squares(X - TARGET), cost(X)])
    problem = ap.Problem([homes], [cp.sum(X, axis=0) <= 2])
    problem.solve(method="restarted")
    fit = ((X.value - TARGET) ** 2).sum(axis=1)
    assert problem.result.agents["home"].cost == near(fit + expected(X.value), 1e-4)
    assert problem.result.agents["home[2]"].cost == problem.result.agents["home"].cost[2]


def crowd(as_population):
    """Four members who want TARGET, as a matrix and with the agents who own its rows."""
    if as_population:
        X = cp.Variable((4, 3))
        return X, [ap.Population("home", cost=cp.sum_squares(X - TARGET))]
    rows = [cp.Variable(3) for _ in TARGET]
    fits = [cp.sum_squares(row - target) for row, target in zip(rows, TARGET)]
    return cp.vstack(rows), [ap.Agent(f"home {k}", cost=fit) for k, fit in enumerate(fits)]


#: A coupling constraint on X, and each row's own terms in it, by entry.
OWN_TERMS = {
    "a vector": (lambda X: cp.sum(X + TARGET, axis=0) <= 9, lambda x: x),
    "a lower limit": (lambda X: WEIGHT @ X >= 11, lambda x: -WEIGHT[:, None] * x),
    "a matrix": (
        lambda X: X[:2] == 2 * X[2:] + 1,
        lambda x: np.einsum("ki,kj->kij", np.r_[np.eye(2), -2 * np.eye(2)], x),
    ),
    "squares": (lambda X: cp.sum_squares(X - 0.1) <= 4, lambda x: ((x - 0.1) ** 2).sum(axis=1)),
    "exponentials": (
        lambda X: cp.sum(cp.exp(X) + 0.5 * X + 1, axis=0) <= 14,
        lambda x: np.exp(x) + 0.5 * x,
    ),
    "norms": (
        lambda X: cp.sum(cp.norm(X, axis=1)) <= 5,
        lambda x: np.linalg.norm(x, axis=1),
    ),
    "a long running sum": (
        lambda X: cp.cumsum(cp.sum(X, axis=0) @ np.ones((3, 20))) <= 30,
        lambda x: np.cumsum(x @ np.ones((3, 20)), axis=1),
    ),
}


@pytest.mark.parametrize("as_population", [True, False])
@pytest.mark.parametrize("name", OWN_TERMS)
def test_a_payment_is_the_price_times_the_agents_own_terms(name, as_population):
    (X, agents), (make, own_terms) = crowd(as_population), OWN_TERMS[name]
    problem = ap.Problem(agents, [link := make(X)])
    problem.solve()
    expected = (own_terms(X.value) * link.dual_value).reshape(4, -1).sum(axis=1)
    assert np.abs(expected).max() > 0.1
    assert column(problem.result, "payment") == near(expected)


@pytest.mark.parametrize(
    "make",
    [
        lambda X: cp.max(cp.sum(X, axis=1)) <= 1,
        lambda X: cp.norm(cp.sum(X, axis=0)) <= 2,
        lambda X: cp.SOC(X[0, 0], X[1] + X[2]),
        lambda X: cp.constraints.NonNeg(1 - cp.sum(X)),
        lambda X: X[:3] + X[:3].T - 5 * np.eye(3) >> 0,
    ],
)
def test_a_cone_or_a_joint_term_is_paid_for_at_the_margin(make):
    """At the optimum, an agent's marginal price is what it would gain by having more."""
    X, agents = crowd(as_population=True)
    problem = ap.Problem(agents, [make(X)])
    problem.solve(tol=1e-8)
    expected = (2 * (TARGET - X.value) * X.value).sum(axis=1)
    assert np.abs(expected).max() > 0.1
    assert problem.result.agents["home"].payment == near(expected, 1e-3)


def test_a_shared_cost_is_no_agents_even_if_a_constraint_has_the_same_sum():
    X, agents = crowd(as_population=True)
    level = cp.cumsum(cp.sum(X, axis=0) @ np.ones((3, 20)))
    problem = ap.Problem(agents, [cap := level <= 30], shared_cost=cp.sum_squares(level) / 1e4)
    problem.solve()
    homes, shared = problem.result.agents["home"], (level.value**2).sum() / 1e4
    assert homes.cost == near(((X.value - TARGET) ** 2).sum(axis=1))
    assert homes.payment == near(np.cumsum(X.value @ np.ones((3, 20)), axis=1) @ cap.dual_value)
    assert f"(shared cost)   {shared:.6g}" in repr(problem.result)


@pytest.mark.parametrize("axis", [0, 1])
def test_under_maximize_a_cost_is_the_negative_of_the_gain(axis):
    gain = np.random.default_rng(0).uniform(1, 2, (12, 3))
    x = cp.Variable(gain.T.shape if axis else gain.shape, name="x", nonneg=True)
    rows = x.T if axis else x
    supply = cp.sum(x, axis=axis) <= 5
    source = cp.Problem(
        cp.Maximize(cp.sum(cp.multiply(gain, cp.log1p(rows)))),
        [supply, cp.sum(x, axis=1 - axis) <= 2],
    )
    source.solve(method="asynppg")
    result = source.solver_stats.extra_stats
    assert result.agents["x"].cost == near(-(gain * np.log1p(rows.value)).sum(axis=1))
    assert result.agents["x"].payment == near(rows.value @ supply.dual_value)
    table = result.to_frame("variables").pivot(index="member", columns="row", values="value")
    assert (table.to_numpy() == rows.value).all()


def test_an_old_result_keeps_the_parameters_and_the_values_of_its_solve():
    x, tariff, scale = cp.Variable(4), FEE / 10, [2.0]
    price, width = cp.Parameter(4, value=tariff), cp.Parameter(nonneg=True, value=0.5)
    rate = cp.CallbackParam(lambda: scale[0], nonneg=True)
    homes = ap.Population("home", cost=[rate * cp.square(x), -price @ x])
    problem, results, expected = (
        ap.Problem([homes], [cap := cp.sum(cp.huber(x, width)) <= 1]),
        [],
        [],
    )
    for _ in range(3):
        problem.solve()
        results.append(problem.result)
        cost = scale[0] * x.value**2 - price.value * x.value
        expected.append((cost, cap.dual_value * cp.huber(x.value, width.value).value))
        price.value *= 1.5
        width.value, scale[0] = width.value / 2, scale[0] / 2
    x.value[:], before = 0, price.value
    for result, (cost, payment) in zip(results, expected):
        assert result.agents["home"].cost == near(cost)
        assert result.agents["home"].payment == near(payment)
    assert price.value is before and rate.value == 0.25 and width.value == 0.0625


def test_updates_follow_the_clock_or_the_round_trips():
    problem, network = demos.market()
    problem.solve(network=network)
    ticks = problem.result.history.clock(problem.result.slots).sum(axis=0)
    assert list(column(problem.result, "updates")) == list(ticks) and len(set(ticks)) == 5
    problem.solve(method="newton", warm_start=False)
    trips = problem.result.slots
    problem.solve(method="newton", network=DELAYED, warm_start=False)
    assert problem.result.slots > trips and set(column(problem.result, "updates")) == {trips}


def test_a_solve_works_out_no_account(monkeypatch):
    monkeypatch.setattr(Settlement, "__init__", None)
    problem = demos.market().problem
    problem.solve()
    with pytest.raises(TypeError):
        repr(problem.result)


def test_a_model_without_a_solution_has_no_costs():
    X, agents = crowd(as_population=True)
    problem = ap.Problem(agents, [cp.sum(X) >= 1, cp.sum(X) <= 0])
    problem.solve()
    homes = problem.result.agents["home"]
    assert np.isnan(homes.cost).all() and np.isnan(homes.payment).all()
    assert "payment" not in repr(problem.result)
    assert problem.result.to_frame("variables").empty and problem.result.to_frame("prices").empty


def test_a_long_table_is_cut_and_keeps_its_totals():
    x, others = cp.Variable(50_000), [cp.Variable() for _ in range(30)]
    agents = [ap.Population("home", cost=cp.sum_squares(x - 3))]
    agents += [ap.Agent(f"<b>{k}", cost=cp.square(y)) for k, y in enumerate(others)]
    problem = ap.Problem(agents, [cp.sum(x) + sum(others) == 50_000 - 60])
    problem.solve(tol=1e-9)
    text = repr(problem.result)
    assert len(text.splitlines()) < 30 and "… and 22 more agents" in text
    assert "… 49,997 more, in all   199988   199988" in text
    assert "<b>" not in problem.result._repr_html_()
    assert repr(pickle.loads(pickle.dumps(problem.result))) == text
