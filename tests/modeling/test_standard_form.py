"""P1 as a public object, against CVXPY, against formulas, and against `method="paper"`."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from lesson_models import every_step, population, town
from random_models import RandomModel

import asynppg as ap
from asynppg import demos

pytestmark = pytest.mark.filterwarnings("ignore:Asyn-PPG was stopped")


def primal_dual(form, rounds, penalty=1.0):
    """A linearized method of multipliers."""
    A = form.A
    x, price = np.zeros(A.shape[1]), np.zeros(A.shape[0])
    stiffness = 1.01 * penalty * np.linalg.norm(A.toarray(), 2) ** 2
    for _ in range(rounds):
        pressure = A.T @ (price + penalty * (A @ x))
        for agent in form.agents:
            own, step = agent.columns, 1 / (agent.L + stiffness)
            x[own] = agent.prox(x[own] - step * (agent.gradient(x[own]) + pressure[own]), step)
        price += penalty * (A @ x)
    return x, price


def vehicles():
    drift, push, agents, inputs = np.array([[1, 0.5], [0, 1]]), np.array([0.125, 0.5]), [], []
    for i in (1, 2):
        x, u = cp.Variable((2, 4), name=f"x{i}"), cp.Variable(3, name=f"u{i}")
        rules = [x[:, k + 1] == drift @ x[:, k] + push * u[k] for k in range(3)]
        rules += [x[:, 0] == np.array([2 * i, 0]), u >= -1]
        cost = cp.sum_squares(x) + cp.sum_squares(u)
        agents.append(ap.Agent(f"vehicle {i}", smooth=cost, constraints=rules))
        inputs.append(u)
    return ap.Problem(agents, [sum(inputs) >= -1.5])


def shared():
    a, b = cp.Variable(2, name="a"), cp.Variable(2, name="b")
    first = ap.Agent("a", cost=cp.sum_squares(a - [3, 1]), constraints=[cp.norm(a) <= 1])
    second = ap.Agent("b", cost=cp.sum_squares(b + 1) + cp.sum(cp.logistic(b)))
    cost = 0.5 * cp.norm1(a - b) + cp.square(a[0] + b[1])
    return ap.Problem([first, second], [cp.sum(a + b) == 1], shared_cost=cost)


def homes():
    X, wishes = cp.Variable((3, 2), name="X"), np.array([[3, 0], [1, 2], [-1, 4]])
    cost = cp.sum(cp.square(X - wishes), axis=1) + cp.abs(X[:, 0] - 2 * X[:, 1])
    rules = [X >= 0, X[:, 0] + 2 * X[:, 1] <= 4]
    return ap.Problem([ap.Population("home", cost=cost, constraints=rules)], [cp.sum(X) <= 5])


def utility():
    x = cp.Variable(3, name="x")
    gain = np.array([1, 2, 3]) @ cp.log(x) - 0.1 * cp.sum_squares(x) + 5
    return ap.Problem.from_cvxpy(cp.Problem(cp.Maximize(gain), [cp.sum(x) <= 3, x <= 1.2]))


def test_a_few_lines_solve_the_market_without_cvxpy(monkeypatch):
    problem = demos.market().problem
    with monkeypatch.context() as patch:
        patch.delattr(cp.Problem, "solve")
        form = problem.standard_form()
        x, price = primal_dual(form, 500, penalty=0.01)
        form.assign(x, price)
    assert x == pytest.approx([0, 179.1, 55.51, 65.84, 57.75], abs=0.01)
    assert form.objective(x) == pytest.approx(-1151.07198)
    assert problem.coupling[0].dual_value == pytest.approx(-6.78915, abs=1e-5)


@pytest.mark.parametrize(
    ("make", "rounds", "penalty"),
    [(town, 300, 0.1), (vehicles, 100, 3), (shared, 300, 1), (homes, 60, 1), (utility, 100, 1)],
)
def test_values_and_duals_are_cvxpys(make, rounds, penalty):
    problem = make()
    form, central = problem.standard_form(), problem.to_cvxpy()
    x, price = primal_dual(form, rounds, penalty)
    form.assign(x, price)
    found = [v.value for v in central.variables()] + [c.dual_value for c in central.constraints]
    assert form.objective(x) == pytest.approx(central.solve("CLARABEL"), rel=1e-5)
    known = [v.value for v in central.variables()] + [c.dual_value for c in central.constraints]
    for ours, theirs in zip(found, known):
        assert ours == pytest.approx(theirs, abs=2e-3)


@pytest.mark.parametrize(
    "make", [town, vehicles, shared, homes, utility, every_step, lambda: demos.lasso().problem]
)
def test_algorithm_1_gives_the_iterates_of_the_papers_method(make):
    problem, H, D, slots, beta = make(), 3, 2, 6, 0.01
    options = {"alpha0": 1, "beta": beta, "tol": 0, "max_slots": slots, "history": "ticks"}
    problem.solve(method="paper", network=ap.Network(H, D), **options)
    form, history = problem.standard_form(), problem.result.history
    A, Q, Pi = form.A, max(agent.L for agent in form.agents), 3 / (1 / H + 1)
    growth = 2 * (H + D) * beta * Pi * np.linalg.norm(A.toarray(), 2) ** 2
    states = [np.zeros(A.shape[1])]
    for m, clock in enumerate(history.clock(slots).reshape(slots, H, -1), 1):
        pressure = A.T @ (beta * (1 + m) * (A @ states[max((m - 1) * H - D, 0)]))
        steps = 1 / (clock.sum(axis=0) * (Q + growth * (m + 2)))
        for acting in clock:
            states.append(x := states[-1].copy())
            for i in np.flatnonzero(acting):
                agent, own = form.agents[i], form.agents[i].columns
                v = x[own] - steps[i] * (agent.gradient(x[own]) + pressure[own])
                x[own] = agent.prox(v, steps[i])
    accuracy = 1e-4 if make is every_step else 1e-8  # Its prox is over cones.
    np.testing.assert_allclose(states, history.states, rtol=0, atol=accuracy)
    assert form.objective(history.states[-1]) == pytest.approx(history.objective[-1])


def test_an_agent_has_its_own_functions_and_constants():
    form = town().standard_form()
    plant, buyer = form.agents
    assert form.A.toarray().tolist() == [[-1, 1, 1]]
    assert (plant.name, plant.columns.tolist(), plant.L, plant.mu) == ("plant", [0, 2], 0.02, 0)
    assert (buyer.name, buyer.columns.tolist(), buyer.L, buyer.mu) == ("town", [1], 0.2, 0.2)
    assert plant.gradient([100, 7]) == pytest.approx([5, 0])
    assert plant.prox([200, -1], 1).tolist() == [180, 0]
    assert [buyer.prox(v, 2)[0] for v in (50, 61, 70)] == [52, 60, 68]


def test_a_small_gradient_far_out_keeps_its_digits():
    x = cp.Variable()
    (agent,) = ap.Problem(ap.Agent("a", smooth=1e-9 * cp.huber(x))).standard_form().agents
    assert agent.gradient([1e9]) == pytest.approx([2e-9], rel=1e-12, abs=0)


def test_a_prox_by_the_local_solver_does_not_depend_on_earlier_calls():
    rng, x = np.random.default_rng(0), cp.Variable(4)
    B, C = rng.normal(size=(2, 3, 4))
    model = ap.Agent("a", nonsmooth=cp.norm1(B @ x - 1), constraints=[C @ x <= 1, x >= -2])
    (agent,) = ap.Problem(model).standard_form().agents
    for size, step in [(1, 1), (1e4, 1e-2), (1e-2, 1e-5), (1, 1e3), (3, 0.1), (1e-3, 1)]:
        v = size * rng.normal(size=4)
        cost = step * cp.norm1(B @ x - 1) + cp.sum_squares(x - v) / 2
        tight = {"tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13, "tol_feas": 1e-13}
        cp.Problem(cp.Minimize(cost / size), model.constraints).solve("CLARABEL", **tight)
        assert agent.prox(v, step) == pytest.approx(x.value, abs=1e-6 * size)


def test_a_prox_whose_steps_stall_near_the_answer_is_kept():
    problem = RandomModel(1).problem
    problem.solve(method="paper", beta=1e-3, alpha0=1, tol=0, max_slots=2)
    assert problem.status == "user_limit"


def test_members_are_made_on_demand_and_at_their_own_cost():
    agents = population(200_000).standard_form().agents
    assert (len(agents), agents[-1].name, agents[-1].L > 0) == (200_000, "unit[199999]", True)
    tracemalloc.start()
    member = agents[1234]
    assert member.gradient([1.0]) == pytest.approx(member.L + 3)
    assert member.prox([-1.0], 1) == 0
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000 and len(agents._made) == 2
    assert agents[1234:1236][0] is member and "199,994 more" in repr(agents)


def test_a_form_keeps_the_values_that_parameters_had():
    x, wish = cp.Variable(2), cp.Parameter(2, name="wish")
    problem = ap.Problem(ap.Agent("a", smooth=cp.sum_squares(x - wish), constraints=[x <= wish]))
    with pytest.raises(ap.ModelError, match="wish"):
        problem.standard_form()
    wish.value = np.array([1.0, 2.0])
    (early,) = problem.standard_form().agents
    wish.value *= 2
    (late,) = problem.standard_form().agents
    assert [a.gradient([0, 0]).tolist() for a in (early, late)] == [[-2, -4], [-4, -8]]
    assert [a.prox([9, 9], 1).tolist() for a in (early, late)] == [[1, 2], [2, 4]]


def test_bad_arguments_are_refused_and_change_nothing():
    problem = town()
    problem.solve()
    form, (p, _) = problem.standard_form(), problem.variables()
    before, plant = (p.value, problem.coupling[0].dual_value), form.agents[0]
    for call, message in [
        (lambda: plant.gradient(np.zeros(3)), r"agent 'plant'.*2 real numbers.*shape \(3,\)"),
        (lambda: plant.gradient(p), "agent 'plant'.*not a variable"),
        (lambda: plant.prox([1j, 0], 1), "real numbers"),
        (lambda: plant.prox([np.nan, 0], 1), "agent 'plant' has a NaN"),
        (lambda: plant.prox([0, 0], 0), "step in the prox of agent 'plant' must be a positive"),
        (lambda: plant.prox([0, 0], np.ones(2)), "must be a positive number"),
        (lambda: form.objective(np.zeros((3, 1))), "column of A"),
        (lambda: form.assign(np.zeros(3), [1, 2]), "price in assign.*row of A"),
        (lambda: form.assign(np.zeros(3), None), "price in assign"),
        (lambda: form.agents["plant"], "by position"),
    ]:
        with pytest.raises(ap.ModelError, match=message):
            call()
    assert (p.value, problem.coupling[0].dual_value) == before


def test_an_empty_set_is_named():
    x = cp.Variable(3, name="x")
    with pytest.raises(ap.ModelError, match="infeasible for 'a'.*`x >= 2`"):
        ap.Problem(ap.Agent("a", constraints=[x >= 2, x <= 1])).standard_form()
    cycle = [x[k] + 1 <= x[k - 1] for k in range(3)]
    (agent,) = ap.Problem(ap.Agent("a", constraints=cycle)).standard_form().agents
    with pytest.raises(ap.ModelError, match="agent 'a'.*admit no point"):
        agent.prox(np.zeros(3), 1)
