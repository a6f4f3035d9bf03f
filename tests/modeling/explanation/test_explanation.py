"""What `Problem.explain` says, and that each of its steps keeps the optimum."""

import re

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from atom_table import NONLINEAR, Case, formulas
from generated_models import pitfalls
from lesson_models import EXAMPLES, every_step, example, like_agents, population, town, vehicles

import asynppg as ap

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning", "ignore::DeprecationWarning", "ignore:Reading from a sparse"
)
INTERNALS = r"var\d|param\d|Approx|Dummy|Expression|Promote|Constant\(|quad.over.lin|Pnorm"


def squeezed(explanation):
    return " ".join(str(explanation).split())


def assert_reads_well(explanation):
    outputs = [str(explanation), explanation.to_markdown(), explanation.to_latex()]
    for output in [*outputs, explanation._repr_html_()]:
        assert not re.findall(INTERNALS, output)


def assert_steps_keep_the_optimum(problem):
    explanation = problem.explain()
    assert_reads_well(explanation)
    first, *others = (step.to_cvxpy().solve(solver="CLARABEL") for step in explanation.steps)
    assert first == pytest.approx(problem.to_cvxpy().solve(solver="CLARABEL"))
    assert others == pytest.approx([first] * len(others), rel=1e-5, abs=1e-6)
    return explanation


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_every_step_of_an_example_has_its_optimum(path):
    assert assert_steps_keep_the_optimum(example(path)).steps[-1].title == "The standard form P1"


def test_every_step_of_a_pitfall_has_its_optimum():
    for source in pitfalls().values():
        assert_steps_keep_the_optimum(ap.Problem.from_cvxpy(source))


def test_every_step_shows_the_whole_problem_and_why_its_optimum_stays():
    steps = assert_steps_keep_the_optimum(every_step()).steps
    assert len(steps) == 8
    for step in map(squeezed, steps[1:]):
        assert "optimum" in step
        assert all(part in step for part in ("exp(", "huber", "‖₁", "≤ 2", "≤ 3", "sum(Süd)"))
    assert ["▸" in str(step) for step in steps] == [False, *[True] * 6, False]


def test_steps_that_do_nothing_are_left_out():
    assert [step.title for step in town().explain().steps] == [
        "The problem as declared",
        "Local constraints become indicator functions",
        "Inequalities and constants become slacks",
        "The standard form P1",
    ]


def test_only_the_lines_that_change_are_marked():
    sets, slack = (re.findall(r"▸ (.*?)  ", str(step)) for step in town().explain().steps[1:3])
    assert sets == ["0.01 p² + 3 p + 𝕀_{Ω_1}(p)", "Ω_1 = {p : p ≥ 0, p ≤ 180}"]
    assert slack == ["+ 𝕀(y ≥ 0)", "d − p + y = 0", "y ∈ ℝ"]


def test_a_small_model_reads_like_a_textbook():
    text = squeezed(town().explain(ap.Network(slot_width=15, max_delay=5)))
    for expected in (
        "Remark 1 of Wang and Hu",
        "+ 0.1 (d − 90)² + |d − 60| town",
        "y ∈ ℝ new, held by plant",
        "plant p, y 0.01 p² + 3 p 𝕀_{Ω_1}(p) + 𝕀(y ≥ 0)",
        "town soft threshold 0.2 0.2",
        "λ −1 1 1 held by plant plant town",
        "fails μ_i = 0 for 'plant' (a slack costs nothing)",
        "p ← clip(p − η (0.02 p + 3 − λ), 0, 180)",
        "d ← soft(d − η (0.2 (d − 90) + λ) − 60, η) + 60",
        "H = 15",
        "‖A‖ = 1.732",
    ):
        assert expected in text


def test_three_vehicles_take_few_lines_however_long_the_horizon():
    text, longer = (str(vehicles(3, periods).explain()) for periods in (8, 80))
    assert len(text.splitlines()) < 220
    assert len(longer.splitlines()) <= len(text.splitlines()) + 2
    assert "x_i[:, k+1] = B x_i[:, k] + (0.125, 0.5) u_i[k] for k = 0, …, 7" in text
    assert (
        "𝕀_{Ω_i}(x_i, u_i)" in text and "A has 8 rows" in text and "not shown" not in text.lower()
    )


def test_two_like_followers_fold_beside_a_leader_that_differs():
    problem = vehicles()
    first, *followers = problem.agents
    x = first.variables[0]
    leader = ap.Agent("leader", cost=cp.sum_squares(x - 1), constraints=first.constraints)
    lesson = assert_steps_keep_the_optimum(ap.Problem([leader, *followers], problem.coupling))
    assert "Ω_{2,i} = " in str(lesson) and len(str(lesson).splitlines()) < 220


@pytest.mark.parametrize("build", [town, vehicles])
@pytest.mark.parametrize("network", [None, ap.Network(slot_width=2)])
def test_the_update_comes_first_and_then_the_method_that_a_solve_uses(build, network):
    problem = build()
    runs = squeezed(problem.explain(network)).partition("What each agent runs")[2]
    problem.solve(**({"network": network} if network else {}))
    update, _, choice = runs.partition("What solve() runs")
    assert "← prox" in update and "method='paper'" in update
    assert re.findall(r"method='(\w+)'", choice) == [problem.result.method]
    assert ("barrier" in choice) == (problem.result.method == "newton")


def test_the_last_solve_does_not_speak_for_another_network():
    problem = vehicles()
    problem.solve()
    assert "The last solve ran Newton" in squeezed(problem.explain())
    assert "first tries Asyn-PPG" in squeezed(problem.explain(ap.Network(slot_width=4)))


def test_the_papers_constants_are_those_of_a_solve():
    problem, network = town(), ap.Network(slot_width=3, max_delay=1)
    told = squeezed(problem.explain(network))
    problem.solve(method="paper", network=network, tol=0.5)
    beta = float(re.search(r"β = (\S+),", told)[1])
    assert beta == pytest.approx(problem.result.parameters.beta, rel=1e-3)
    problem.solve(method="paper", network=network, alpha0=0.5, beta=0.001, max_slots=5)
    assert "The last solve used α_0 = 0.5, β = 0.001" in squeezed(problem.explain())
    assert "The last solve used" not in squeezed(problem.explain(ap.Network()))


@pytest.mark.parametrize("formula", [f for text in NONLINEAR.values() for f in formulas(text)][::6])
def test_an_atom_in_a_constraint_shows_no_internals(formula):
    case = Case(formula)
    assert_reads_well(case.problem(0, [case.bounded(50.0)]).explain())


@pytest.mark.parametrize(("build", "count"), [(population, 100_000), (like_agents, 1000)])
def test_many_agents_are_shown_once_with_an_index(build, count):
    explanation = build(count).explain()
    text = squeezed(explanation)
    assert "a_i p_i² + 3 p_i" in text
    assert "Σ_i p_i + y = 0" in text
    assert f"{count:,} agents" in text
    assert len(str(explanation).splitlines()) <= len(str(build(20).explain()).splitlines()) + 3


def test_many_unlike_agents_and_constraints_are_sampled():
    xs = [cp.Variable(size, name=f"x{size}") for size in range(1, 41)]
    agents = [
        ap.Agent(x.name(), cost=cp.sum_squares(x), constraints=[e <= 1 for e in x]) for x in xs
    ]
    explanation = ap.Problem(agents, [x[0] == y[0] for x, y in zip(xs, xs[1:])]).explain()
    assert "Not shown: 34 more agents" in squeezed(explanation)
    assert len(str(explanation).splitlines()) < 250


def test_small_data_is_written_out_and_large_data_is_named():
    x, y = cp.Variable(2, name="x"), cp.Variable(50, name="y")
    small, large = np.array([[1, 2], [3, 4.5]]), np.random.default_rng(0).normal(size=(30, 50))
    cost = cp.sum_squares(small @ x - np.array([7, 8])) + cp.sum_squares(large @ y)
    text = squeezed(ap.Problem([ap.Agent("fit", cost=cost)]).explain().steps[0])
    assert "‖B x − (7, 8)‖₂² + ‖C y‖₂²" in text
    assert "B = [1, 2; 3, 4.5]" in text
    assert "C ∈ ℝ^30×50" in text


def test_what_only_some_members_have_is_said_to_be_so():
    x = cp.Variable((6, 2), name="x")
    cost = cp.multiply(np.array([1, 2, 0, 3, 0, 4]), cp.exp(cp.norm(x, axis=1)))
    rules = [cp.norm1(x, axis=1) + x[:, 0] ** 2 <= np.array([1, 2, np.inf, 3, np.inf, 4])]
    problem = ap.Problem([ap.Population("m", cost=cost, constraints=rules)])
    assert " for some i" in squeezed(problem.explain().steps[-1])


def test_agents_with_different_kinds_of_bounds_are_not_folded():
    ends = [[0, None], [None, 5]] * 4
    xs = [cp.Variable(name=f"{'ab'[k % 2]}{k}", bounds=end) for k, end in enumerate(ends)]
    text = squeezed(ap.Problem([ap.Agent(x.name(), cost=cp.square(x)) for x in xs]).explain())
    assert "{a_i : a_i ≥ 0}" in text
    assert "{b_i : b_i ≤ 5}" in text


def test_new_symbols_avoid_the_users_names():
    y, a, unnamed = cp.Variable(9, name="y"), cp.Variable(9, name="a"), cp.Variable(9)
    agent = ap.Agent("one", cost=cp.sum_squares(y + a + unnamed - np.arange(9)))
    other = ap.Agent("other", cost=cp.square(w := cp.Variable(name="w")))
    text = squeezed(ap.Problem([agent, other], [cp.sum(y) + w <= 1]).explain())
    assert "‖y + a + u − c‖₂²" in text
    assert "s ∈ ℝ new" in text


def _unusual_models():
    x, z = cp.Variable(3, name="x"), cp.Variable(3, name="x")
    matrices = [cp.Variable((3, 3), **{kind: True}) for kind in ("diag", "PSD", "NSD", "symmetric")]
    matrices.append(cp.Variable((3, 3), sparsity=([0, 1], [1, 2])))
    rows, lone, stacked = cp.Variable((4, 3)), cp.Variable((1, 3)), cp.Variable((4, 2, 2), PSD=True)
    level = cp.Parameter((4, 3), value=np.arange(12.0).reshape(4, 3))
    fit = cp.sum_squares(x - 1)
    yield ap.Problem([ap.Agent("idle", cost=3), ap.Agent("one", cost=fit)])
    yield ap.Problem(
        [ap.Agent("one", cost=fit), ap.Agent("two", variables=[z])], [x == z, 0 * x <= 1]
    )
    yield ap.Problem(
        [ap.Agent("one", cost=fit + cp.sum(x[:0]) + cp.exp(0 * x[0]), constraints=[x <= np.inf])]
    )
    yield ap.Problem([ap.Agent("one", cost=[cp.sum_squares(m - 1) for m in matrices])])
    yield ap.Problem([ap.Population("m", cost=cp.sum_squares(lone))], [cp.sum(lone) == 1])
    yield ap.Problem([ap.Population("m", cost=cp.sum_squares(stacked - 1))])
    yield ap.Problem(
        [ap.Population("m", cost=cp.sum_squares(rows - level), constraints=[rows.T >= 1])]
    )
    yield ap.Problem(
        [ap.Population("m", cost=cp.sum_squares(cp.vec(rows, "F")) + 5)],
        ap.consensus(rows, [(0, 1), (1, 2), (2, 3)]),
    )
    yield ap.Problem(
        [ap.Population("m", cost=cp.sum(cp.exp(cp.norm(rows - level, axis=1) / 9)))],
        shared_cost=cp.tv(rows[:, 0]),
    )
    yield ap.Problem(
        [
            ap.Population(
                "m", cost=cp.quad_form(cp.vec(rows, "C"), sp.block_diag([np.eye(3) + 1] * 4))
            )
        ],
        [rows[0] == 1],
    )
    yield ap.Problem(
        [ap.Agent("one", cost=fit), ap.Agent("two", variables=[z])],
        shared_cost=cp.quad_form(x - z, np.eye(3) + 1),
    )
    yield ap.Problem.from_cvxpy(cp.Problem(cp.Maximize(cp.sum(cp.log(x))), [cp.SOC(2, x)]))


def test_unusual_models_are_explained():
    for problem in _unusual_models():
        assert_steps_keep_the_optimum(problem)


def test_a_conflict_found_in_translation_is_explained():
    p, q = cp.Variable(name="p"), cp.Variable()
    agents = [ap.Agent(name, cost=x, constraints=[x <= 1]) for name, x in (("a", p), ("b", q))]
    explanation = assert_steps_keep_the_optimum(ap.Problem(agents, [p + q >= 5]))
    conflict = squeezed(explanation).partition("The model is infeasible")[2]
    assert "They miss each other by 3." in conflict
    assert "a p ≤ 1 b u ≤ 1 coupling p + u ≥ 5" in conflict
    assert "infeasible" in str(ap.Problem(agents, [False]).explain())


def test_explaining_changes_no_value():
    problem = town()
    problem.solve()
    before = [variable.value for variable in problem.variables()]
    problem.explain().steps[-1].to_cvxpy().solve()
    assert [variable.value for variable in problem.variables()] == before


def test_agents_and_problems_show_themselves_before_parameters_have_values():
    x, price = cp.Variable(2, name="x"), cp.Parameter(2, name="price")
    agent = ap.Agent("<shop>", cost=price @ x, constraints=[x >= k for k in range(5)])
    problem = ap.Problem([agent])
    assert repr(problem) == "Problem(1 agent, 0 coupling constraints)"
    assert repr(agent).endswith("constraints=[x >= 0, x >= 1, x >= 2, x >= 3, ...])")
    for view in (agent._repr_html_(), problem._repr_html_()):
        assert "&lt;shop&gt;" in view
        assert ">price</mi>" in view


def test_local_dynamics_are_shown_in_the_agents_set_and_not_in_a():
    trucks, pushes = [], []
    for i in (1, 2):
        x, u = cp.Variable(4, name=f"x{i}"), cp.Variable(3, name=f"u{i}")
        rules = [x[1:] == x[:-1] + 0.5 * u, x[0] == i, cp.abs(u) <= 1]
        cost = cp.sum_squares(x) + cp.norm1(x[1:] + 2 * u)
        trucks.append(ap.Agent(f"truck {i}", cost=cost, constraints=rules))
        pushes.append(u)
    p1 = str(ap.Problem(trucks, [sum(pushes) >= -1]).explain().steps[-1])
    assert "A has 3 rows, 17 columns" in p1
    assert re.search(r"Ω_1 = {\(x1, u1\) :[^}]*x1\[1:\] = x1\[:3\] \+ 0.5 u1", p1)
    assert re.search(r"‖.*x2.*u2‖₁", p1)
    assert "x1, u1: the agent's own small problem" in p1


def test_a_coupling_constraint_on_one_agent_becomes_an_indicator():
    problem = town()
    _, d = problem.variables()
    lesson = assert_steps_keep_the_optimum(ap.Problem(problem.agents, [d <= 70, *problem.coupling]))
    assert "▸ + 𝕀(d ≤ 70) held by town subject to d ≤ p" in squeezed(lesson.steps[1])
    assert "|d − 60| + 𝕀(d ≤ 70)" in squeezed(lesson.steps[-1])


def test_p1_keeps_like_terms_of_one_cost_apart():
    u = cp.Variable(9, name="u")
    cost = 2 * cp.sum_squares(u) + 10 * cp.sum_squares(cp.diff(u)) + 3 * cp.sum(u) + cp.norm1(u)
    p1 = squeezed(ap.Problem([ap.Agent("truck", cost=cost)]).explain().steps[-1])
    assert "truck u 2 ‖u‖₂² ‖u‖₁ + 10 ‖u[1:] − u[:-1]‖₂² + 3 sum(u)" in p1


def test_a_long_sum_keeps_its_slack_in_sight():
    xs = [cp.Variable(size, name=f"w{size}") for size in range(1, 13)]
    agents = [ap.Agent(x.name(), cost=cp.sum_squares(x)) for x in xs]
    assert "… + y = 0" in squeezed(ap.Problem(agents, [sum(x[0] for x in xs) <= 1]).explain())


def test_a_miss_within_the_tolerance_is_told_and_marked():
    p, q = cp.Variable(name="p"), cp.Variable(name="q")
    agents = [ap.Agent(x.name(), cost=cp.square(x), constraints=[x <= 1]) for x in (p, q)]
    step = ap.Problem(agents, [p + q >= 2 + 1e-8]).explain().steps[1]
    assert step.title == "Misses within the tolerance are closed" and "▸ p + q ≥ 2" in str(step)
