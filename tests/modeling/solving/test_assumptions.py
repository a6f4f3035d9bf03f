"""What a result says of the paper's assumptions is true, and gives the real reason."""

import cvxpy as cp
import numpy as np
import pytest
import sympy

import asynppg as ap
from asynppg.modeling.reference import interior
from asynppg.modeling.solving.assumptions import check_assumptions
from asynppg.translators.reductions.chain import translate

s = sympy.Symbol("s")
WIDE = np.array([[1.0, 2.0]])


def assumption(number, agents, coupling=()):
    translation = translate(ap.Problem(agents, list(coupling))._declaration)
    return check_assumptions(translation, ap.Network())[number - 1]


@pytest.mark.parametrize(
    ("cost", "limit", "holds", "reason"),
    [
        (lambda x: cp.sum_squares(x), np.inf, True, "at least 2 "),
        (lambda x: cp.sum(cp.huber(x)), 1, True, "at least 2 "),
        (lambda x: cp.sum(cp.huber(x)), 2, False, "flat or linear on a part"),
        (lambda x: cp.square(x[0]) + x[1], 1, False, "linear or zero"),
        (lambda x: cp.sum(cp.exp(x)), 1, False, "only in h_i"),
        (lambda x: cp.sum_squares(WIDE @ x), 1, False, "along some direction"),
        (lambda x: cp.sum(cp.logistic(x)), np.inf, False, "fades"),
        (lambda x: cp.sum_squares(x) + cp.exp(cp.norm(x)), 1, False, "a step added"),
        # The next two are strongly convex, though no modulus is found for them.
        (lambda x: cp.sum(cp.logistic(x)), 1, None, "no mu_i above 0 is known"),
        (lambda x: cp.sum_squares(cp.pos(x)) + cp.sum_squares(cp.neg(x)), 1, None, "is known"),
        (lambda x: cp.sum(ap.symbolic(sympy.cosh(s), {s: x})), 1, True, "smooth"),
        (lambda x: cp.sum(ap.symbolic(sympy.cosh(s), {s: x}, L=2)), 1, True, "smooth"),
        (lambda x: cp.sum(ap.symbolic(sympy.cosh(s), {s: x}, L=2)), np.inf, None, "on trust"),
    ],
)
def test_strong_convexity(cost, limit, holds, reason):
    x = cp.Variable(2)
    found = assumption(2, [ap.Agent("$one$", cost=cost(x), constraints=[x <= limit, x >= -limit])])
    assert found.holds is holds and reason in found.detail
    assert holds or "'$one$'" in found.detail


@pytest.mark.parametrize(
    ("own", "coupling", "holds", "reason"),
    [
        (lambda x: [x >= 0.5], lambda x, b: x[0] == b, True, "relative interior"),
        (lambda x: [x >= 1], lambda x, b: x[0] == b, False, "boundary of the set of 'one', 'two'"),
        (lambda x: [x >= 1 - 1e-5], lambda x, b: x[0] == b, True, "relative interior"),
        # The agent's own constraints leave a single point, or a segment, with a relative interior.
        (lambda x: [x >= 0.25, cp.sum(x) <= 0.5], lambda x, b: x[0] == b, True, "relative"),
        (lambda x: [x >= 0, cp.sum(x) == 1], lambda x, b: x[0] == b, True, "relative interior"),
        (lambda x: [x >= 0, cp.sum(x) == 1], lambda x, b: 2 - x[0] == b, False, "boundary"),
        (lambda x: [x[0] == 1], lambda x, b: cp.abs(x[1] - b) <= x[0] - 1, False, "equality"),
        (lambda x: [cp.sum(x) >= 4, x[1] <= x[0]], lambda x, b: x[0] == b, False, "no point"),
        (lambda x: [cp.norm(x - 1.9) <= 1], lambda x, b: x[0] == b, True, "relative interior"),
        (lambda x: [cp.norm(x - 2) <= 1], lambda x, b: x[0] == b, None, "there may be none"),
        (lambda x: [cp.exp(x[0]) <= x[1], x >= 0.5], lambda x, b: x[0] == b, True, "relative"),
        (lambda x: [cp.diag(x) >> 0.5], lambda x, b: x[0] + x[1] == b + 2, True, "relative"),
    ],
)
def test_the_constraint_qualification(own, coupling, holds, reason):
    x, b = cp.Variable(2), cp.Variable()
    one = ap.Agent("one", cost=cp.sum_squares(x), constraints=own(x))
    two = ap.Agent("two", cost=cp.square(b), constraints=[b <= 1])
    found = assumption(3, [one, two], [coupling(x, b)])
    assert found.holds is holds and reason in found.detail


def test_the_domain_of_a_cost_is_part_of_the_agent_s_set():
    x, b = cp.Variable(), cp.Variable()
    agents = [ap.Agent("one", cost=-cp.entr(x)), ap.Agent("two", cost=b, constraints=[b == 1])]
    assert [assumption(3, agents, [x + b == total]).holds for total in (2, 1)] == [True, False]


def test_a_solve_that_succeeds_does_not_make_the_qualification_hold():
    a, b = cp.Variable(), cp.Variable()
    one = ap.Agent("one", smooth=cp.square(a), constraints=[a >= 1])
    problem = ap.Problem([one, ap.Agent("two", smooth=b**2, constraints=[b <= 1])], [a == b])
    problem.solve()
    assert problem.status == "optimal" and problem.result.assumptions[2].holds is False


def test_a_large_model_is_left_open_unless_a_solve_of_the_same_data_settles_it(monkeypatch):
    monkeypatch.setattr(interior, "_LARGEST", 0)
    x, floor = cp.Variable(2, name="x"), cp.Parameter(name="floor", value=1.0)
    problem = ap.Problem([ap.Agent("one", cost=cp.sum_squares(x), constraints=[x >= floor])])

    def told():
        return " ".join(str(problem.explain()).split())

    assert "qualification not known" in told() and "too large" in told()
    problem.solve()
    assert "qualification holds" in told()
    floor.value = 2.0
    assert "qualification not known" in told()


def two_squares():
    x, y = cp.Variable(), cp.Variable()
    agents = [ap.Agent("$a$", cost=cp.square(x - 1)), ap.Agent("b", cost=cp.square(y - 2))]
    return ap.Problem(agents, [x == y])


@pytest.mark.parametrize(
    ("faults", "failed", "reason"),
    [
        ({"lag": 2}, [7], "2 slots late"),
        ({"loss": 0.2}, [7], "may be lost"),
        ({"outages": {"$a$": [(3, 5)]}}, [5, 7], "keeps '$a$' from acting"),
        ({"outages": {"b": []}}, [], ""),
    ],
)
def test_the_papers_method_says_which_assumption_a_real_network_breaks(faults, failed, reason):
    problem = two_squares()
    problem.solve(method="paper", network=ap.Network(**faults), tol=0.1)
    result = problem.result
    assert [each.number for each in result.assumptions if not each.holds] == failed
    assert reason in repr(result) and reason in " ".join(repr(problem.explain()).split())
    assert result.bound().proved is (not failed)


def test_a_bound_is_not_proved_on_an_assumption_that_is_not_known():
    x, y = cp.Variable(), cp.Variable()
    flat = ap.Agent("a", cost=cp.logistic(x), constraints=[x >= -1, x <= 1])
    problem = ap.Problem([flat, ap.Agent("b", cost=cp.square(y))], [x == y])
    problem.solve(method="paper", beta=1e-3, tol=0.5)
    assert problem.result.assumptions[1].holds is None and not problem.result.bound().proved


@pytest.mark.parametrize("method", ["admm", "dual_decomposition"])
def test_the_lesson_names_the_baseline_that_ran(method):
    problem = two_squares()
    problem.solve(method=method)
    text = " ".join(repr(problem.explain()).split())
    assert f"(method='{method}')" in text and "That method is a baseline" in text
