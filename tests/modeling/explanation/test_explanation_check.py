"""A student's reformulation, checked against the model."""

import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import sympy
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize
from lesson_models import every_step, like_agents, population, town
from scipy.spatial import ConvexHull

import asynppg as ap
from asynppg import demos

PROVED, EVIDENCE = "it is equivalent", "evidence, not a proof"


def cost_of(p, d):
    return 0.01 * cp.square(p) + 3 * p + 0.1 * cp.square(d - 90) + cp.abs(d - 60)


def minimize(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def reformulation(p, d, *, capacity=180, slack_is_signed=True, extra=0):
    y = cp.Variable(name="y")
    rules = [p >= 0, d - p + y == 0, y >= 0 if slack_is_signed else y <= 0]
    return minimize(cost_of(p, d) + extra, *rules, *([] if capacity is None else [p <= capacity]))


def market(capacity=180, unit=1.0):
    p, d = cp.Variable(name="p"), cp.Variable(name="d")
    model = minimize(cost_of(p / unit, d / unit), p >= 0, p <= capacity * unit, p >= d)
    return ap.Problem.from_cvxpy(model, {"plant": p, "town": d}).explain(), p, d


def test_a_right_reformulation_passes_and_changes_no_value():
    problem = town()
    problem.solve()
    p, d = problem.variables()
    before = p.value, d.value, problem.coupling[0].dual_value
    own = reformulation(p, d)
    found = problem.explain().check(own)
    assert found.ok and found.in_standard_form and PROVED in found.verdict
    assert found.value == pytest.approx(304.5454545) == found.reference_value
    assert "OK" in repr(found) and "OK" in found._repr_html_()
    assert (p.value, d.value, problem.coupling[0].dual_value) == before
    assert own.status is own.variables()[-1].value is own.constraints[0].dual_value is None


@pytest.mark.parametrize(
    ("mistake", "verdict"),
    [
        ({"slack_is_signed": False}, "differs: it allows a point that breaks `d <= p`"),
        ({"extra": 1}, "differs: it charges 1 more than the model everywhere"),
        ({"capacity": -1}, "differs: it is infeasible"),
        ({"capacity": None}, "elsewhere it allows a point that breaks `p <= 180` of agent 'plant'"),
        ({"capacity": 100}, "the same, but elsewhere it rules out points"),
        ({"capacity": 179.999}, "by `p <= 179.999`"),
    ],
)
def test_a_mistake_is_named(mistake, verdict):
    own = reformulation(cp.Variable(name="p"), cp.Variable(name="d"), **mistake)
    found = town().explain().check(own)
    assert not found and not found.in_standard_form
    assert verdict in found.verdict


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("capacity", [180, 5e4, 1e9])
def test_a_limit_counts_at_any_distance_and_in_any_unit(capacity, unit):
    lesson, p, d = market(capacity, unit)
    for factor, ok in [(1, True), (None, False), (1.00001, False), (0.99999, False)]:
        own = reformulation(p / unit, d / unit, capacity=factor and factor * capacity)
        assert lesson.check(own).ok is ok, factor


x, s = cp.Variable(3, name="x"), cp.Variable(3, name="s")
t, u = cp.Variable(name="t"), cp.Variable(name="u")
B = np.array([[1.0, 2, 0], [0, 1, -1], [2, 0, 1]])
CORNERS = np.array([[a, b, c] for a in (1, -1) for b in (1, -1) for c in (1, -1)])
# A model's cost and constraints, the same written otherwise given k = 1, and how that is shown.
REWRITINGS = {
    "lifted ball": (
        0,
        [cp.norm1(x) <= 2],
        lambda k: (0, [x <= s, -k * s <= x, sum(s) <= 2]),
        PROVED,
    ),
    "facets": (
        0,
        [cp.norm1(x) <= 2],
        lambda k: (0, [CORNERS[1:] @ x <= 2, k * sum(x) <= 2]),
        PROVED,
    ),
    "simplex": (0, [x >= 0, cp.norm1(x) <= 9], lambda k: (0, [x >= 0, sum(x) <= 9 * k]), PROVED),
    "shares": (0, [sum(x) <= 4], lambda k: (0, [x <= s, sum(s) == 4 * k]), PROVED),
    "two slacks": (
        0,
        [x[0] <= x[1]],
        lambda k: (0, [x[0] - k * x[1] + t + u == 0, t >= -1, u >= 1]),
        PROVED,
    ),
    "both ways": (0, [sum(x) == 1], lambda k: (0, [sum(x) <= k, 3 * sum(x) >= 3]), PROVED),
    "redundant": (0, [x <= 7], lambda k: (0, [x <= 7, k * sum(x) <= 21]), PROVED),
    "other rows": (
        0,
        [B[:2] @ x == 0],
        lambda k: (0, [B[0] @ x == 0, (B[0] + B[1]) @ x == k - 1]),
        PROVED,
    ),
    "largest two": (
        0,
        [cp.sum_largest(x, 2) <= 5],
        lambda k: (0, [2 * k * t + sum(s) <= 5, s >= x - t, s >= 0]),
        PROVED,
    ),
    "running sums": (0, [cp.cumsum(x) <= 8], lambda k: (0, [np.tri(3) @ x <= 8 * k]), PROVED),
    "epigraph": (
        cp.norm1(B @ x - 1),
        [],
        lambda k: (sum(s), [B @ x - 1 <= s, k - B @ x <= s]),
        PROVED,
    ),
    "split": (
        cp.abs(x[0] - 6),
        [],
        lambda k: (t + k * u, [x[0] - 6 == t - u, t >= 0, u >= 0]),
        PROVED,
    ),
    "far kink": (
        cp.pos(x[0] - 1e6),
        [],
        lambda k: (cp.maximum(x[0], 1e6 * k) - 1e6 * k, []),
        PROVED,
    ),
    "tariff": (
        cp.maximum(x[0], 2 * x[0] - 5, 3 * x[0] - 40, 5 * x[0] - 35),
        [],
        lambda k: (x[0] + cp.pos(x[0] - 5) + 3 * k * cp.pos(x[0] - 10), []),
        PROVED,
    ),
    "dead kink": (cp.norm1(x), [x >= 0], lambda k: (sum(x) + (k - 1) * x[2], [x >= 0]), PROVED),
    "expanded": (
        cp.sum_squares(B @ x - 1),
        [],
        lambda k: (cp.quad_form(x, B.T @ B) - 2 * k * sum(B @ x) + 3, []),
        PROVED,
    ),
    "moved term": (
        cp.exp(x[0]),
        [x[0] == x[1]],
        lambda k: (cp.exp(k * x[1]), [x[0] == x[1]]),
        PROVED,
    ),
    "lifted term": (
        cp.log_sum_exp(B @ x),
        [],
        lambda k: (cp.log_sum_exp(s), [s == k * B @ x]),
        PROVED,
    ),
    "bounded term": (cp.exp(x[0]), [], lambda k: (t, [k * cp.exp(x[0]) <= t]), PROVED),
    "far ball": (0, [cp.norm(x) <= 1e4], lambda k: (0, [cp.sum_squares(x) <= 1e8 * k]), PROVED),
    "indicator": (0, [x >= -5], lambda k: (indicator([x >= -5 * k]), []), PROVED),
    "ramp squared": (
        cp.square(cp.pos(x[0] - 50)),
        [],
        lambda k: (cp.square(t), [t >= x[0] - 50 * k]),
        EVIDENCE,
    ),
    "huber": (cp.huber(x[0], 20), [], lambda k: (t**2 + 40 * k * cp.abs(x[0] - t), []), EVIDENCE),
    "logistic": (
        cp.logistic(x[0]),
        [],
        lambda k: (cp.log_sum_exp(cp.hstack([0, k * x[0]])), []),
        EVIDENCE,
    ),
    "root": (
        0,
        [cp.square(x[0]) <= x[1] + 30],
        lambda k: (0, [cp.abs(x[0]) <= cp.sqrt(x[1] + 30 * k)]),
        EVIDENCE,
    ),
    "huge lift": (cp.exp(x[0]), [], lambda k: (t, [k * x[0] <= cp.log(t)]), EVIDENCE),
    "cone": (
        0,
        [cp.exp(x[0]) <= 90],
        lambda k: (0, [cp.ExpCone(x[0], 1, t), t <= 90 * k]),
        EVIDENCE,
    ),
}


@pytest.mark.parametrize("name", REWRITINGS)
def test_a_rewriting_passes_and_a_slip_in_it_does_not(name):
    cost, constraints, rewrite, how = REWRITINGS[name]
    base = cp.sum_squares(x - np.array([0.1, 0.2, 0.3]))
    lesson = ap.Problem.from_cvxpy(minimize(base + cost, *constraints)).explain()
    right, wrong = (lesson.check(minimize(base + c, *r)) for c, r in map(rewrite, (1, 1.01)))
    assert right.ok and how in right.verdict, right
    assert not wrong.ok


# A model's cost, and a cost with constraints that differs from it in one small or far place.
NEARLY = {
    "huber for abs": (cp.abs(x[0] - 5), cp.huber(x[0] - 5, 0.01) / 0.02 + 0.005),
    "lifted huber for abs": (cp.abs(x[0] - 5), t**2 / 0.02 + cp.abs(x[0] - 5 - t) + 0.005),
    "hyperbola for abs": (cp.abs(x[0] - 5), cp.norm(cp.hstack([x[0] - 5, 1e-3]))),
    "rounded tip": (cp.norm(x - 7), cp.norm(cp.hstack([x - 7, 0.01]))),
    "beside a large cost": (
        cp.huber(x[0]) + 1e6 * (x[1] ** 2 + 1),
        t**2 + 2.5 * cp.abs(x[0] - t) + 1e6 * (x[1] ** 2 + 1),
    ),
    "limit on exp": (0, 0, cp.exp(x[0]) <= 1e20),
    "limit inside a term": (
        cp.abs(x[0] - 9),
        partial_optimize(minimize(t, t >= x[0] - 9, t >= 9 - x[0], t <= 1e3), [t]),
    ),
    "slack with no room": (0, 0, t >= 1e-6, t <= 0),
}


@pytest.mark.parametrize("name", NEARLY)
def test_a_difference_that_is_easy_to_miss_is_found(name):
    (cost, own_cost, *constraints), base = NEARLY[name], cp.sum_squares(x - 1)
    lesson = ap.Problem.from_cvxpy(minimize(base + cost)).explain()
    found = lesson.check(minimize(base + own_cost, *constraints))
    assert not found and re.search("it charges|it rules out", found.verdict), found


def test_a_domain_is_a_constraint():
    lesson = ap.Problem.from_cvxpy(minimize(cp.power(t, 3) - 3 * t)).explain()
    found = lesson.check(minimize(cp.power(cp.abs(t), 3) - 3 * t))
    assert not found and "breaks the domain of `power(t, 3)`" in found.verdict


@pytest.mark.parametrize("seed", range(6))
def test_a_projection_is_decided_like_a_convex_hull(seed):
    """The hull's facets are Qhull's, and the student mixes the points."""
    points = np.random.default_rng(seed).normal(size=(7, 2)) * 10.0 ** (seed - 2)
    hull, v, mix = ConvexHull(points), cp.Variable(2), cp.Variable(6, nonneg=True)
    facets = hull.equations[:, :2] @ v + hull.equations[:, 2] <= 0
    lesson = ap.Problem(ap.Agent("a", constraints=[facets])).explain()
    for left_out in range(7):
        own = minimize(0, v == np.delete(points, left_out, axis=0).T @ mix, sum(mix) == 1)
        found = lesson.check(own)
        assert found.ok is (left_out not in hull.vertices) and EVIDENCE not in found.verdict


def test_one_wrong_member_in_many_is_found():
    problem = population(300)
    (p,), lesson, central = problem.variables(), problem.explain(), problem.to_cvxpy()
    for slip in (1e-3 * cp.square(p[77]), 1e-3 * cp.pos(p[77] - 1.9)):
        found = lesson.check(minimize(central.objective.expr + slip, *central.constraints))
        assert not found and "p[77] = " in found.verdict


@pytest.mark.parametrize("mistake", ["dropped limit", "reversed limit", "pinned", "constant"])
def test_a_wrong_answer_in_other_names_is_not_passed(mistake):
    u, v, y, s = (cp.Variable(name=name) for name in "uvys")
    rows = [v - u + y == 0, y >= 0, u >= 0]
    own = {
        "dropped limit": minimize(cost_of(u, v), *rows),
        "reversed limit": minimize(cost_of(u, v), *rows, s - u == 0, s >= -180),
        "pinned": minimize(cost_of(u, v), u == 700 / 11, v == 700 / 11),
        "constant": minimize(cp.square(u) + 3350 / 11),
    }[mistake]
    found = town().explain().check(own)
    assert found.value == pytest.approx(found.reference_value)
    assert not found.ok and "say with variables=" in found.verdict


def test_a_map_is_found_or_asked_for():
    (lesson, p, d), w = market(), cp.Variable(2, name="w")
    assert "takes p as w[1], d as w[0]" in lesson.check(reformulation(w[1], w[0])).verdict
    assert lesson.check(reformulation(u, t)).in_standard_form
    own = reformulation(10 * w[0], w[1] + 60)
    assert not lesson.check(own) and "say with variables=" in lesson.check(own).verdict
    assert lesson.check(own, {p: 10 * w[0], d: w[1] + 60})
    assert not lesson.check(own, {p: w[0], d: w[1]})


def test_a_variable_may_be_solved_for():
    p, d = cp.Variable(name="p"), cp.Variable(name="d")
    model = minimize(cost_of(p, d), p >= 0, d == p + 20)
    lesson = ap.Problem.from_cvxpy(model, {"plant": p, "town": d}).explain()
    found = lesson.check(minimize(cost_of(p, p + 20), p >= 0))
    assert found.ok and not found.in_standard_form
    assert "d from the model's equations" in found.verdict
    assert not lesson.check(minimize(cost_of(p, p + 20), p >= 1))


def test_the_verdict_says_what_separates_an_answer_from_p1():
    p, d, y, z = (cp.Variable(name=name) for name in "pdyz")
    own_costs, gap = cost_of(p, d), cp.abs(p - d)
    model = minimize(own_costs + gap, p >= 0, d <= p + 20)
    lesson = ap.Problem.from_cvxpy(model, {"plant": p, "town": d}).explain()
    slack, lift = [d - p + y == 0, y >= -20], [p - d - z == 0]
    for cost, rules, obstacle in [
        (cp.abs(z), [*lift, d <= p + 20], "the inequality `d <= p + 20` joins 'plant' and 'town'"),
        (cp.abs(z), [*lift, d - p + y == 20, y >= 0], "move its constant into a slack"),
        (gap, slack, "the cost `abs(p - d)` joins"),
        (cp.abs(z) + indicator(lift), slack, "take it out of the indicator"),
        (cp.abs(z), [*lift, d <= y, y <= p + 20], "make it an equation with a slack"),
        (z, [*slack, gap <= z], "the constraint `abs(p - d) <= z` joins"),
        (cp.abs(z), [*lift, *slack], None),
        (cp.abs(z) + indicator([z >= -20]), lift, None),
    ]:
        found = lesson.check(minimize(own_costs + cost, p >= 0, *rules))
        assert found.ok and found.in_standard_form is (obstacle is None), found
        assert (obstacle or "in the form P1") in found.verdict


def utility():
    x = cp.Variable(3, name="x")
    return ap.Problem.from_cvxpy(cp.Problem(cp.Maximize(cp.sum(cp.log(x)) + 5), [cp.sum(x) <= 3]))


@pytest.mark.parametrize(
    "make",
    [town, utility, lambda: population(30), lambda: like_agents(8), lambda: demos.market().problem],
)
def test_the_lessons_own_steps_pass_and_the_last_is_p1(make):
    lesson = make().explain()
    found = [lesson.check(step.to_cvxpy()) for step in lesson.steps]
    assert all(PROVED in each.verdict for each in found), found
    assert found[-1].in_standard_form
    assert found[-1].value == pytest.approx(found[0].reference_value)


def test_a_step_with_cones_passes_on_evidence():
    lesson = every_step().explain()
    found = lesson.check(lesson.steps[-1].to_cvxpy())
    assert found.in_standard_form and EVIDENCE in found.verdict


def test_terms_that_cvxpy_cannot_solve_or_see_into_are_compared():
    symbol, y = sympy.Symbol("s"), cp.Variable(name="y")
    inner = partial_optimize(minimize(cp.square(y - u), y >= 1), [y])
    for term in (
        ap.symbolic(sympy.exp(symbol**2 + symbol) + sympy.sin(symbol) / 9, {symbol: u}),
        inner,
    ):
        agent = ap.Agent("a", cost=term, constraints=[u >= -1, u <= 2])
        check = ap.Problem(agent).explain().check
        assert check(minimize(term, cp.abs(u - 0.5) <= 1.5))
        assert not check(minimize(term + 0.01 * u, cp.abs(u - 0.5) <= 1.5))


def test_models_without_an_optimum_are_compared_too():
    unbounded = ap.Problem.from_cvxpy(minimize(t + u, t <= u)).explain()
    assert unbounded.check(minimize(t + u, t - u <= 0))
    assert not unbounded.check(minimize(t + u, t <= u + 1))
    infeasible = ap.Problem.from_cvxpy(minimize(t, t >= 1, t <= 0)).explain()
    assert "both are infeasible" in infeasible.check(minimize(t, 2 * t >= 2, t <= 0)).verdict
    assert not infeasible.check(minimize(t, t >= 1))


def test_rounded_costs_pass_within_tol():
    lesson = ap.Problem.from_cvxpy(minimize(cp.square(t - 1 / 3) + t / 3)).explain()
    assert lesson.check(minimize(cp.square(t - 0.333333) + 0.333333 * t))
    rough = minimize(cp.square(t - 1 / 3) + 0.333 * t)
    assert not lesson.check(rough) and lesson.check(rough, tol=1e-2)


def test_a_steep_penalty_hides_no_small_term():
    penalty = 1e7 * cp.neg(t)
    lesson = ap.Problem.from_cvxpy(minimize(penalty + 3 * t, t >= -1)).explain()
    assert not lesson.check(minimize(penalty + 2 * t, t >= -1))


def test_the_manual_quotes_real_verdicts():
    page = (Path(__file__).parents[3] / "docs" / "homework.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names := {})
    for name in ("wrong", "unfinished", "finished"):
        assert f"| `{name}` | {names[name].verdict} |" in page


def test_bad_input_is_refused():
    problem, x = town(), cp.Variable(2)
    p, check = problem.variables()[0], problem.explain().check
    own = reformulation(x[0], x[1])
    for arguments, message in (
        ([problem], "takes a cp.Problem"),
        ([minimize(-cp.norm(x))], "objective .* not convex"),
        ([minimize(t, cp.abs(u) == t)], r"`abs\(u\) == t` .* not convex"),
        ([minimize(cp.Variable(integer=True, name="n"))], "n of the reformulation is declared"),
        ([minimize(cp.Parameter(name="c") * p)], "`c` has no value"),
        ([own, [p]], "maps each variable"),
        ([own, {x: p}], "not a variable of the model"),
        ([own, {p: x}], "of the shape"),
    ):
        with pytest.raises(ap.ModelError, match=message):
            check(*arguments)
    assert p.value is None
