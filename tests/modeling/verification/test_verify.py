"""The cross-check: never OK on a wrong point, and OK on right ones, in any units."""

import dataclasses
import html

import cvxpy as cp
import numpy as np
import pytest
from generated_models import pitfalls, power_flow, quadratic_program

import asynppg as ap
from asynppg.demos import market
from asynppg.modeling.reference import centralized as reference
from asynppg.modeling.reference.evaluation import Point
from asynppg.modeling.reference.rescaling import Rescaled
from asynppg.modeling.reference.stacking import Stacked

pytestmark = pytest.mark.filterwarnings("ignore:Asyn-PPG was stopped")
WEIGHTS = np.array([1.0, 2.0, 5.0])


@pytest.fixture
def solved():
    problem, network = market()
    problem.solve(network=network)
    return problem


def alone(cost, constraints=(), **options):
    problem = ap.Problem([ap.Agent("one", cost=cost, constraints=constraints)])
    problem.solve(**options)
    return problem


def claiming(problem, status):
    """The problem, as if its solve had ended with that status."""
    problem._result = dataclasses.replace(problem.result, status=status)
    return problem


def state(problem):
    duals = [c.dual_value for c in problem.to_cvxpy().constraints]
    return [np.asarray(value).tolist() for value in [v.value for v in problem.variables()] + duals]


def words(report):
    return " ".join(str(report).split())


def test_the_report_on_the_market(solved):
    report = solved.verify()
    assert report and report.ok is True
    assert (report.reference_solver, report.reference_status) == ("CLARABEL", "optimal")
    assert report.reference_value == pytest.approx(-1151.07198)
    assert report.value == pytest.approx(solved.value)
    gap = abs(report.value / report.reference_value - 1)
    assert report.objective_gap == pytest.approx(gap, rel=1e-3)
    assert report.max_violation == pytest.approx(solved.coupling[0].violation(), abs=1e-12)
    assert report.distance < 0.05 and report.dual_distance < 0.01
    for label in ("objective gap", "largest violation", "distance in x", "the duals", "OK:"):
        assert label in repr(report)


def test_a_point_off_the_constraints_fails_by_the_right_amount(solved):
    solved.variables()[2].value += 0.5
    report = solved.verify()
    assert not report and "FAILED" in str(report)
    assert report.max_violation == pytest.approx(0.5, abs=1e-3)
    assert "p1 + p2 == d1 + d2 + d3" in report.verdict


def test_a_feasible_point_that_is_not_optimal_fails(solved):
    first, second = solved.variables()[2:4]
    first.value, second.value = first.value + 2, second.value - 2
    report = solved.verify()
    assert not report.ok and "the reference is better" in report.verdict
    assert report.objective_gap == pytest.approx(4 * (0.0935 + 0.0417) / 1151.07, rel=0.01)
    assert solved.verify(tol=1e-3).ok


@pytest.mark.parametrize(("method", "slots"), [("restarted", 1), ("restarted", 8), ("paper", 50)])
def test_a_run_stopped_early_fails(method, slots):
    problem, network = market()
    problem.solve(method=method, network=network, max_slots=slots)
    report = problem.verify()
    assert not report.ok and report.status == "user_limit"
    assert report.reference_value == pytest.approx(-1151.07198)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_value_that_is_not_a_number_fails(value):
    x = cp.Variable()
    problem = alone(cp.square(x - 1))
    x.save_value(np.array(value))
    assert not problem.verify().ok


def test_a_parameter_changed_since_the_solve_fails():
    x, target = cp.Variable(), cp.Parameter(name="target", value=1.0)
    problem = alone(cp.square(x - target))
    target.value = 2.0
    assert not problem.verify().ok
    target.value = None
    with pytest.raises(ap.ModelError, match="target has no value"):
        problem.verify()


@pytest.mark.parametrize(
    ("cost", "wrong", "place"),
    [
        # CVXPY gives these a value there, and a lower one than the optimum.
        (lambda x: x**3 + cp.square(x + 2), -0.5, "the domain of the cost term"),
        (lambda x: cp.inv_pos(x) + x, -1.0, "the domain of the cost term"),
        (lambda x: cp.transforms.indicator([x >= 1]) + x, 0.0, "the domain of the cost term"),
        (lambda x: cp.quad_over_lin(1, x) + x, -1.0, "the domain of the cost term"),
    ],
)
def test_a_point_outside_a_domain_fails(cost, wrong, place):
    x = cp.Variable()
    problem = alone(cost(x))
    assert problem.verify().ok
    x.value = wrong
    report = problem.verify()
    assert not report.ok and place in report.verdict


@pytest.mark.parametrize(
    "cone",
    [
        lambda x: cp.SOC(x[2], x[:2]),
        lambda x: cp.ExpCone(x[0], x[1], x[2]),
        lambda x: cp.PowCone3D(x[2], x[1], x[0], 0.3),
        lambda x: cp.PowConeND(x[1:], x[0], np.array([0.3, 0.7])),
        lambda x: cp.bmat([[x[2], x[0]], [x[0], x[1]]]) >> 0,
    ],
)
def test_a_point_outside_a_cone_fails(cone):
    x, target = cp.Variable(3), np.array([3.0, 1.0, 1.0])
    cp.Problem(cp.Minimize(0), [cone(x)]).get_problem_data("CLARABEL")  # An older CVXPY may not.
    problem = alone(cp.sum_squares(x - target), [cone(x)])
    assert problem.verify().ok
    x.value = 0.99 * x.value + 0.01 * target
    report = problem.verify()
    assert not report.ok and "violates the constraint" in report.verdict


def test_a_violation_names_its_entry():
    x = cp.Variable(4, name="x")
    problem = alone(cp.sum_squares(x - 2), [x <= 1])
    x.value = np.array([1, 1, 1.25, 1])
    assert "`x <= 1` of agent 'one', at entry [2], by 0.25" in problem.verify().verdict


@pytest.mark.parametrize(
    "padding",
    [
        lambda x: 1e12,
        lambda x: 3 * cp.sum(x + 1e12),
        lambda x: cp.sum(cp.maximum(x, -1e12)),
    ],
)
def test_large_constants_do_not_hide_an_error(padding):
    x = cp.Variable(3)
    problem = alone(WEIGHTS @ cp.square(x) + padding(x), [cp.sum(x) == 1])
    assert problem.verify().ok
    x.value = np.full(3, 1 / 3)
    assert not problem.verify().ok


def test_duals_that_differ_get_a_remark_and_still_pass():
    x = cp.Variable()
    assert "duals differ" not in repr(alone(cp.square(x), [x >= 1, x <= 9]).verify())
    report = alone(cp.square(x), [x >= 1, 2 * x >= 2]).verify()
    assert report.ok and report.dual_distance > 0.1 and "duals differ" in repr(report)


def test_another_optimum_passes_unless_it_has_drifted_off_a_constraint():
    x = cp.Variable(3)
    problem = alone(cp.square(x[2] - 1), [x[0] - x[1] == 1])
    x.value = np.array([8.0, 7.0, 1.0])
    report = problem.verify()
    assert report.ok and report.distance > 7 and "not unique" in report.verdict
    x.value = np.array([1e9, 1e9, 1.0])
    assert not problem.verify().ok


#: Costs of x / unit on the simplex, with their minimizers.
ON_THE_SIMPLEX = {
    "squares": (lambda x, u: WEIGHTS @ cp.square(x) / u**2, np.array([10, 5, 2]) / 17),
    "linear": (lambda x, u: WEIGHTS @ x / u, [1, 0, 0]),
    "logs": (lambda x, u: -WEIGHTS @ cp.log(x), WEIGHTS / 8),
    "roots": (lambda x, u: -WEIGHTS @ cp.sqrt(x) / u**0.5, WEIGHTS**2 / 30),
    "zero optimum": (lambda x, u: cp.sum_squares(x - u * WEIGHTS / 8) / u**2, WEIGHTS / 8),
}


@pytest.mark.parametrize(
    ("factor", "unit"), [(1e-10, 1), (1e10, 1), (1, 1e-6), (1, 1e9), (1e-10, 1e9), (1e10, 1e-6)]
)
@pytest.mark.parametrize(("cost", "best"), ON_THE_SIMPLEX.values(), ids=ON_THE_SIMPLEX)
def test_units_do_not_matter(cost, best, factor, unit):
    x = cp.Variable(3)
    problem = alone(factor * cost(x, unit), [x >= 0, cp.sum(x) == unit])
    assert x.value / unit == pytest.approx(best, abs=1e-4)
    assert "the objectives agree" in problem.verify().verdict
    # The middle is where solvers stop when the cost is too small for them to see.
    for wrong in (np.full(3, 1 / 3), 1.001 * np.array(best)):
        x.value = unit * wrong
        assert not problem.verify().ok


@pytest.mark.parametrize("factor", [1e-10, 1, 1e10])
@pytest.mark.parametrize("cost", [cp.sum_squares, cp.norm1, lambda x: cp.sum_squares(x - 1)])
def test_a_solution_at_zero_passes(cost, factor):
    x, y = cp.Variable(3), cp.Variable(3)
    agents = [ap.Agent("a", cost=factor * cost(x)), ap.Agent("b", cost=factor * cp.norm1(5 * y))]
    problem = ap.Problem(agents, [x == y])
    problem.solve()
    assert problem.verify().ok
    x.value = y.value = np.full(3, 0.01)
    assert not problem.verify().ok


@pytest.mark.parametrize("slope", [0, 1], ids=["at zero", "near zero"])
def test_a_loose_bound_does_not_widen_the_tolerances(slope):
    x, y = cp.Variable(), cp.Variable()
    first = ap.Agent("a", cost=cp.logistic(x) + cp.square(x), constraints=[x <= 1e9])
    second = ap.Agent("b", cost=cp.logistic((slope - 1) * y) + cp.square(y))
    problem = ap.Problem([first, second], [x == y])
    problem.solve()
    x.value = y.value = -0.1177 * slope
    assert problem.verify().ok
    x.value -= 0.01
    assert not problem.verify().ok


def test_a_failed_tight_solve_does_not_spoil_the_next():
    u, v = cp.Variable(bounds=[0, 9]), cp.Variable(bounds=[0, 100])
    agents = [ap.Agent("a", smooth=cp.square(cp.pos(1 - u))), ap.Agent("b", variables=[v])]
    problem = ap.Problem(agents, [u <= v])
    problem.solve(method="paper", beta=0.01, max_slots=10)
    assert problem.result.bound().optimum == pytest.approx(0, abs=1e-6)


def test_a_wrong_point_of_cvxpys_own_fails():
    x = cp.Variable(2)
    problem = alone(1e-10 * (x[0] ** 2 + 3 * x[1] ** 2), [cp.sum(x) == 1, x >= 0])
    assert problem.verify().reference_value == pytest.approx(0.75e-10)
    problem.to_cvxpy().solve(solver="CLARABEL")
    assert abs(x.value[0] - 0.75) > 0.1
    assert not problem.verify().ok


def test_a_second_solver_steps_in():
    x = cp.Variable(2)
    problem = alone(cp.sum(cp.exp(x)), [cp.sum(x) == 1])
    assert problem.verify(solver="scs").reference_solver == "SCS"
    report = problem.verify(solver=cp.OSQP)  # It has no exponential cone.
    assert report.ok and report.reference_solver.startswith("CLARABEL")


def spoil(monkeypatch, move):
    """From now on, every reference solve returns `move` of its point."""
    run = reference.run

    def spoilt(problem, solver, *, tight):
        status = run(problem, solver, tight=tight)
        for variable in problem.variables():
            variable.value = move(variable.value)
        return status

    monkeypatch.setattr(reference, "run", spoilt)


def test_an_inaccurate_reference_is_called_so_only_for_asyn_ppgs_own_point(monkeypatch):
    x = cp.Variable()
    problem = alone(cp.square(x - 1) + 1)
    spoil(monkeypatch, lambda value: 1.5 * value)
    report = problem.verify()
    assert report.ok and "Asyn-PPG's point is better" in report.verdict
    x.value = 1.1
    report = problem.verify()
    assert not report.ok and "cannot tell" in report.verdict


def test_a_reference_that_wins_by_cheating_settles_nothing(monkeypatch):
    x = cp.Variable()
    problem = alone(cp.square(x), [2 * x >= 2])
    spoil(monkeypatch, lambda value: 0.9 * value)
    report = problem.verify()
    assert not report.ok and "cannot tell" in report.verdict
    assert report.reference_violation == pytest.approx(0.2, abs=1e-4)


@pytest.mark.parametrize("error", [None, cp.SolverError, RuntimeError, KeyboardInterrupt])
def test_values_and_duals_are_left_as_they_were(solved, monkeypatch, error):
    before, solve = state(solved), cp.Problem.solve

    def failing(*args, **options):
        solve(*args, **options)
        raise error

    if error:
        monkeypatch.setattr(cp.Problem, "solve", failing)
    if error is KeyboardInterrupt:
        with pytest.raises(KeyboardInterrupt):
            solved.verify()
    else:
        report = solved.verify()
        assert report.ok == (error is None) != ("cannot tell" in report.verdict)
    assert state(solved) == before


def dispatch(demand, unit=1.0):
    outputs = [cp.Variable(name=name) for name in ("p", "q")]
    agents = [
        ap.Agent(p.name(), cost=cp.square(p), constraints=[p >= 0, p <= 500 * unit])
        for p in outputs
    ]
    problem = ap.Problem(agents, [sum(outputs) == demand * unit])
    problem.solve(max_slots=20_000)
    return problem


def trade(margin, unit=1.0):
    buy, sell = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    agents = [ap.Agent("buyer", cost=buy), ap.Agent("seller", cost=-(1 + margin) * sell)]
    problem = ap.Problem(agents, [buy == sell + unit])
    problem.solve()
    return problem


@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
def test_infeasible_and_unbounded_are_confirmed(unit):
    for problem, value in ((dispatch(1001, unit), np.inf), (trade(0.01, unit), -np.inf)):
        before, report = state(problem), problem.verify()
        assert report.ok and report.verdict == f"both find the model {problem.status}."
        assert report.value == report.reference_value == value
        assert state(problem) == before


@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
def test_a_false_status_fails(unit):
    for status in ("infeasible", "unbounded", "infeasible_or_unbounded", "solver_error"):
        assert not claiming(dispatch(999, unit), status).verify().ok
    assert not claiming(dispatch(1001, unit), "unbounded").verify().ok
    assert not claiming(trade(0.01, unit), "infeasible").verify().ok


def test_a_descent_direction_does_not_make_an_infeasible_model_unbounded():
    a, b = cp.Variable(), cp.Variable()
    problem = alone(a - 100 * b, [a >= 2, a <= 1])
    assert problem.verify().ok
    assert not claiming(problem, "unbounded").verify().ok


def test_rounding_in_the_data_does_not_confirm_infeasibility():
    x = cp.Variable(4, bounds=[0, 10])
    problem = alone(cp.sum(x), [x[:3] == np.array([-1e-16, 2e-16, 1e-16])])
    assert not claiming(problem, "infeasible").verify().ok


def test_a_point_of_an_unbounded_model_fails():
    x, slope = cp.Variable(nonneg=True), cp.Parameter(value=1.0)
    problem = alone(slope * x)
    slope.value = -1e-9
    report = problem.verify()
    assert not report.ok and "unbounded" in report.verdict


@pytest.mark.parametrize("hair", [1e-2, 1e-4, 1e-6, 1e-9])
def test_a_model_infeasible_by_a_hair_shows_its_violation(hair):
    x, demand = cp.Variable(2, name="x"), cp.Parameter(value=1000.0)
    problem = alone(cp.sum_squares(x), [x <= 500, cp.sum(x) == demand])
    x.value, demand.value = np.full(2, 500.0), 1000 + hair
    report = problem.verify()
    assert report.max_violation == pytest.approx(hair, rel=1e-3)
    assert f"by {hair:.3g}" in words(report)
    assert hair < 1e-4 or "finds the model infeasible" in report.verdict


def test_a_maximum_keeps_its_sign():
    x = cp.Variable(2)
    source = cp.Problem(cp.Maximize(cp.sum(cp.log(x))), [cp.sum(x) <= 4])
    problem = ap.Problem.from_cvxpy(source)
    problem.solve()
    report = problem.verify()
    assert report.ok and report.dual_distance < 1e-3
    assert (report.value, report.reference_value) == pytest.approx([2 * np.log(2)] * 2, abs=1e-5)


def test_a_term_that_holds_a_problem():
    x, u = cp.Variable(), cp.Variable()
    inner = cp.Problem(cp.Minimize(cp.abs(u) + cp.square(u - x)))
    problem = alone(cp.transforms.partial_optimize.partial_optimize(inner, [u]), [x >= 2])
    report = problem.verify()
    assert report.ok and report.reference_value == pytest.approx(1.75)
    assert u.value is None


def test_a_maximized_term_that_holds_a_problem():
    x, u = cp.Variable(), cp.Variable()
    inner = cp.Problem(cp.Maximize(-cp.abs(u) - cp.square(u - x)))
    term = cp.transforms.partial_optimize.partial_optimize(inner, [u])
    model = cp.Problem(cp.Maximize(term), [x >= 2])
    assert reference.run(model, "CLARABEL", tight=False) == "optimal"
    assert x.value == pytest.approx(2)


def test_names_stay_text():
    name = "<script>$x_1$ & co</script>"
    x = cp.Variable(name=name)
    problem = ap.Problem([ap.Agent(name, cost=cp.square(x), constraints=[x >= 1])])
    problem.solve()
    x.value = 0.0
    page = problem.verify()._repr_html_()
    assert "<script>" not in page and html.escape(name) in page and "<table>" in page


def test_bad_calls(solved):
    with pytest.raises(ap.ModelError, match="Call solve"):
        market().problem.verify()
    with pytest.raises(ap.ModelError, match="Did you mean 'CLARABEL'"):
        solved.verify(solver="clarbel")
    with pytest.raises(ap.ModelError, match="tol"):
        solved.verify(tol=0)
    solved.variables()[0].value = None
    with pytest.raises(ap.ModelError, match="p1 has no value"):
        solved.verify()


def test_a_large_population():
    count, rng = 20_000, np.random.default_rng(0)
    p = cp.Variable(count)
    cost = cp.square(p) + cp.multiply(rng.uniform(1, 9, count), p)
    plants = ap.Population("plant", cost=cost, constraints=[p >= 0, p <= 5])
    problem = ap.Problem([plants], [cp.sum(p) == count])
    problem.solve()
    assert problem.verify().ok
    p.value = np.where(np.arange(count) == 12_345, -0.01, p.value)
    assert "population 'plant', at entry [12345]" in problem.verify().verdict


def assert_restates(source, restatement):
    """Solving the restatement gives the source the values and duals that solving it would."""
    assert restatement.problem is not source
    value = restatement.problem.solve(solver="CLARABEL")
    restatement.write_back()
    leaves = [*source.variables(), *(d for c in source.constraints for d in c.dual_variables)]
    found = [np.array(leaf.value) for leaf in leaves]
    assert value == pytest.approx(source.solve(solver="CLARABEL"), rel=1e-6)
    for leaf, restated in zip(leaves, found):
        assert restated == pytest.approx(leaf.value, rel=5e-3, abs=5e-3)


def test_stacking_keeps_the_solution_and_the_duals():
    kinds = [{}, {"nonneg": True}, {"bounds": [-1, 0.5]}]
    xs, v = [cp.Variable(**kinds[k % 3]) for k in range(54)], cp.Variable(2)
    costs = [cp.square(x - k % 5) + cp.huber(x, 1 + k % 2) - 0.1 * k * x for k, x in enumerate(xs)]
    costs += [cp.square(xs[1] + cp.abs(xs[2])), cp.sum_squares(v - xs[0])]
    constraints = [x <= 1 + 0.03 * k for k, x in enumerate(xs)]
    constraints += [sum(xs) == 20, cp.SOC(xs[3] + 1, v - 2), xs[4] == xs[5], xs[6] == xs[7]]
    source = cp.Problem(cp.Minimize(sum(costs)), constraints)
    stacked = Stacked(source)
    assert len(stacked.problem.constraints) < 15
    assert_restates(source, stacked)


def test_rescaling_keeps_the_solution_and_the_duals():
    x, t, S = cp.Variable(3, bounds=[0.1, 2]), cp.Variable(), cp.Variable((2, 2), PSD=True)
    cost = cp.sum(cp.huber(x - WEIGHTS, 0.5) - cp.entr(x) - cp.log(x) + cp.maximum(x, 1) ** 1.5)
    cost += cp.quad_over_lin(x, t) + cp.quad_form(x, np.diag(WEIGHTS)) + cp.norm1(x - 1) + t
    cost += cp.sum(cp.kl_div(x, WEIGHTS) + cp.logistic(x)) + cp.trace(S) - cp.log_det(S)
    constraints = [cp.sum(x) == 3, cp.SOC(S[0, 0], x), cp.square(t) <= 2]
    source, rng = cp.Problem(cp.Minimize(cost), constraints), np.random.default_rng(0)
    sizes = {v.id: rng.uniform(0.2, 5, v.shape) for v in source.variables()}
    with reference.quietly():
        assert_restates(source, Rescaled(source, Point(sizes, sizes)))


def test_models_in_plain_cvxpy_pass_when_solved_and_fail_when_cut_short():
    hard = {"grid": power_flow(24), "program": quadratic_program(50, 100, rank=15, decades=3)}
    for name, source in (pitfalls() | hard).items():
        problem = ap.Problem.from_cvxpy(source)
        if name in hard:
            problem.solve(max_slots=3)
            assert not problem.verify().ok, name
        problem.solve()
        assert problem.verify().ok, name


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: -cp.sum(cp.log(x)),
        lambda x: cp.sum(x**3),
        lambda x: cp.transforms.indicator([x >= 0]),
    ],
)
def test_a_conflict_with_a_cost_s_domain_is_confirmed(cost):
    x, y = cp.Variable(3), cp.Variable(3)
    agents = [ap.Agent("a", cost=cost(x)), ap.Agent("b", constraints=[y >= 2])]
    problem = ap.Problem(agents, [x + y <= 1])
    problem.solve()
    report = problem.verify()
    assert report.ok and report.status == report.reference_status == "infeasible"


def test_an_indicator_with_a_parameter_in_a_population():
    x, cap = cp.Variable(2), cp.Parameter(value=0.5)
    cost = [cp.sum_squares(x - 1), cp.transforms.indicator([x <= cap])]
    problem = ap.Problem([ap.Population("p", cost=cost)])
    assert problem.solve() == pytest.approx(0.5)
    assert problem.verify().ok
    assert problem.explain().steps[-1].to_cvxpy().solve() == pytest.approx(0.5)


@pytest.mark.parametrize("status", ["optimal", "infeasible"])
def test_a_newton_run_is_not_called_asyn_ppg(status):
    x = cp.Variable(2)
    problem = alone(cp.sum_squares(x), [x <= 2, cp.sum(x) >= 1], method="newton")
    x.value = np.zeros(2)
    report = claiming(problem, status).verify()
    assert report.verdict.startswith("Newton decomposition") and "Asyn-PPG" not in repr(report)
