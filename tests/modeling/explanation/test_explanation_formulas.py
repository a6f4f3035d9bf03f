"""A lesson's formulas are true: read as printed, they have the values of what they stand for."""

import re
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import sympy
from atom_table import AFFINE, NONLINEAR, Case, formulas
from formula_reader import Reader, Unreadable

import asynppg as ap
from asynppg.modeling.explanation import update
from asynppg.modeling.explanation.columns import Columns
from asynppg.modeling.explanation.declared import Declared
from asynppg.modeling.explanation.formulas import glossary
from asynppg.modeling.explanation.formulas.symbol_table import COST_ROLES, SymbolTable
from asynppg.modeling.explanation.standard_form import P1
from asynppg.modeling.explanation.statements import Statements
from asynppg.modeling.explanation.whole_problem import WholeProblem
from asynppg.modeling.explanation.wording import as_declared, translated_costs, with_sets_as_read
from asynppg.modeling.rendering import algebra
from asynppg.translators.reductions.chain import translate

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
ATOMS = NONLINEAR | {"Affine": AFFINE}
# The reader knows no logarithm of a matrix, and does not tell a column from a vector.
BEYOND_THE_READER = ("von_neumann", "quantum", "outer", "log_normcdf", "std(X", "-1, keepdims")
BEYOND_THE_READER += ("sqrt(min(x))",)  # The random point is outside its domain.
MEMBERS = 5
# Each has the data a (a number a member), c (a row a member) and B (shared).
BY_MEMBER = """
    sum(multiply(a, square(t))) + 3 * sum(t); a @ t + sum_squares(t - a) / 2
    sum_squares(x @ B - 1); sum(multiply(c, x)) + norm1(x - c); sum(norm(x - c, axis=1))
    sum(huber(x - c, 0.5)); -multiply(a, log(t)); sum(square(x[:, 1:] - x[:, :-1]))
    square(sum(x, axis=1) - t); sum(logistic(multiply(c, x))); log_sum_exp(x, axis=1) + pos(t - a)
    multiply(a, abs(t - 1))
    sum_squares(x[:, 0] - t); square(x @ B[:, 0] - a); sum(maximum(x, 2 * x - c, -x))
"""


@pytest.fixture(autouse=True)
def all_data_is_written_out(monkeypatch):
    for name in ("_LONGEST_WRITTEN", "_LARGEST_WRITTEN", "_MOST_WRITTEN"):
        monkeypatch.setattr(glossary, name, 1000)
    monkeypatch.setattr(glossary, "_entry", lambda value: glossary.n.number(value, 9))


class Audit:
    """Reads a lesson's formulas at a random point, and counts those that it could read."""

    def __init__(self, problem, members=0):
        translation = translate(problem._declaration)
        self.model, self.declared = translation.model, Declared(SymbolTable(problem._declaration))
        self.columns = Columns(self.declared, self.model, translation.flattening.entries)
        told = Statements(self.columns, with_sets_as_read(self.model, translation.flattening.after))
        solved = Statements(self.columns, self.model)
        self.p1 = P1(WholeProblem(self.declared), told, solved, translation.form)
        self.rng, self.members, self.read, self.unread = np.random.default_rng(0), members, 0, 0
        self.x = self.rng.uniform(0.2, 0.9, self.model.size)
        self.reader = Reader({}, members)
        for variable in problem.variables():
            variable.save_value(translation.flattening.value_of(variable, self.x))
            self.reader.values[variable.name()] = np.asarray(variable.value)
        for unknown in self.columns.unknowns:
            self.reader.values[unknown.symbol.text] = self.shaped(self.x[unknown.columns], unknown)

    def shaped(self, entries, like):
        if not like.group:
            return entries.reshape(like.shape, order="F")
        return [own.reshape(like.shape, order="F") for own in np.split(entries, self.members)]

    def value(self, shown, group, text=None):
        for definition in shown.needs:
            self.reader.define(definition.text)
        text = shown.text if text is None else text
        return [self.reader(text, k) for k in range(self.members)] if group else self.reader(text)

    def expect(self, compute, expected):
        try:
            found = compute()
        except Unreadable:
            self.unread += 1
            return
        assert np.allclose(np.squeeze(found), np.squeeze(expected), rtol=1e-4, atol=1e-4)
        self.read += 1

    def costs_as_declared(self):
        for source in self.declared.symbol_table.sources:
            if source.role in COST_ROLES:
                total = sum(np.sum(item.value) for item in source.items)
                costs = as_declared(self.declared, source).costs
                self.expect(lambda: sum(map(self.cost, costs)), total)  # noqa: B023

    def cost(self, cost):
        text = re.sub(r" \+ 𝕀\(.*", "", cost.shown.text)
        return np.sum(self.value(cost.shown, cost.is_each, text))

    def objective(self):
        sources = self.declared.symbol_table.sources
        costs = [cost for source in sources for cost in translated_costs(self.p1.told, source)]
        self.expect(
            lambda: self.model.constant + sum(map(self.cost, costs)), self.model.value(self.x)
        )

    def constraints_as_declared(self):
        """Read for each member and turn, a line has the values of the constraints that it folds."""
        for source in self.declared.symbol_table.sources:
            if source.role in ("constraint", "coupling"):
                (shown,) = self.declared.conditions(source)
                for definition in shown.needs:
                    self.reader.define(definition.text)
                is_each = source.group and source.group.is_indexed
                members = range(self.members) if is_each else [None]
                found = np.array([self.reader.excess(shown.text, k) for k in members])
                expected = np.array([item.expr.value for item in source.items])
                if is_each and source.group.is_population:
                    found = np.swapaxes(found, 0, 1)
                assert np.allclose(found.ravel(), expected.ravel(), atol=1e-4), shown.text

    def rows_and_directions(self):
        """The rows of A x = 0, and then the gradient plus A' lambda in each update."""
        direction = self.gradient()
        for rule, price in self.p1.rules:
            body, affine = rule.body, rule.body.affine
            text = rule.shown.text.removesuffix(" = 0")
            expected = self.shaped(affine(self.x), body)
            self.expect(lambda: self.value(rule.shown, body.group, text), expected)  # noqa: B023
            prices = self.rng.normal(size=affine.size)
            self.reader.values[price.text] = self.shaped(prices, body)
            np.add.at(direction, affine.columns, affine.values * prices[affine.rows])
        assert sum(rule.body.affine.size for rule, _ in self.p1.rules) == self.p1.form.A.shape[0]
        updates = update._Updates(self.p1)
        for unknown in self.columns.unknowns:
            shown = algebra.typeset(updates.direction(unknown))
            expected = self.shaped(direction[unknown.columns], unknown)
            self.expect(lambda: self.value(shown, unknown.group), expected)  # noqa: B023

    def gradient(self):
        terms = tuple(term for term in self.model.terms if term.operator.is_smooth)
        smooth, steps = replace(self.model, terms=terms), 1e-6 * np.eye(self.model.size)
        return np.array([smooth.value(self.x + h) - smooth.value(self.x - h) for h in steps]) / 2e-6

    def run(self):
        with np.errstate(all="ignore"):
            self.costs_as_declared()
            self.objective()
            self.rows_and_directions()
        return self


@pytest.mark.parametrize("heading", ATOMS)
def test_formulas_of_the_atoms_are_true(heading):
    read = unread = 0
    for formula in formulas(ATOMS[heading]):
        if not any(part in formula for part in BEYOND_THE_READER):
            print(formula)  # Shown if it fails.
            case = Case(formula)
            audit = Audit(case.problem(case.cost())).run()
            read, unread = read + audit.read, unread + audit.unread
    assert read > 2 * unread


def _names(x, t, a, c):
    return vars(cp) | {"x": x, "t": t, "a": a, "c": c, "B": np.arange(1.0, 10).reshape(3, 3) ** 0.5}


def _data():
    rng = np.random.default_rng(1)
    return rng.uniform(1, 2, MEMBERS), rng.normal(size=(MEMBERS, 3))


@pytest.mark.parametrize("formula", formulas(BY_MEMBER))
def test_formulas_of_a_population_are_true(formula):
    (a, c), x, t = _data(), cp.Variable((MEMBERS, 3), name="x"), cp.Variable(MEMBERS, name="t")
    rules = [cp.sum(cp.multiply(c, x), axis=1) <= t + a, cp.diff(x, axis=1) >= -a[:, None]]
    crowd = ap.Population("member", cost=eval(formula, _names(x, t, a, c)), constraints=rules)
    problem = ap.Problem([crowd], [cp.sum(x, axis=0) == 1, a @ t <= 3, c.T @ t >= -5])
    assert Audit(problem, MEMBERS).run().unread == 0


@pytest.mark.parametrize(
    "formula",
    [
        "a * square(t) + 3 * t + sum_squares(B @ x - c)",
        "c @ x + a * norm1(x - c) + huber(t - a)",
        "quad_form(x, B.T @ B + a * eye) + a * norm(x - c) - log(t)",
        "sum(logistic(multiply(c, B @ x))) + square(pos(a - t))",
        "symbolic(a * sympy.cosh(s) + s**2, {s: t}) + square(x[0] - t)",
    ],
)
def test_formulas_of_like_agents_are_true(formula):
    extra = {"eye": np.eye(3), "symbolic": ap.symbolic, "sympy": sympy, "s": sympy.Symbol("s")}
    agents, xs, ts = [], [], []
    for k, (a, c) in enumerate(zip(*_data())):
        x, t = cp.Variable(3, name=f"x{k}"), cp.Variable(name=f"t{k}", bounds=[0, 2])
        cost = eval(formula, _names(x, t, a, c) | extra)
        agents.append(ap.Agent(f"agent {k}", cost=cost, constraints=[c @ x <= t + a]))
        xs.append(x)
        ts.append(a * t)
    problem = ap.Problem(agents, [sum(xs) == 1, sum(ts) <= 3])
    assert len(SymbolTable(problem._declaration).groups) == 1
    assert Audit(problem, MEMBERS).run().unread == 0


PERIODS = 6
# Written once for each period t. s has a row of states for each, and u a number.
LOOPS = """
    s[t + 1] == B @ s[t] + c * u[t]; s[t + 1, 0] - s[t, 2] <= a + r[t]; u[t] >= r[t]
    sum(u[t:]) <= a * r[t]; sum_squares(s[t] - r[t] * c) <= 4; u[PERIODS - 1 - t] <= u[t] + t
    sum(s[t, :2]) >= -a; u[t // 2] + u[(5 * t) % PERIODS] <= r[t]; (r[t] * B) @ s[t] <= c
"""


def assert_loops_fold(problem, most):
    audit = Audit(problem, MEMBERS)
    table = audit.declared.symbol_table
    assert len([s for s in table.sources if s.role in ("constraint", "coupling")]) <= most
    assert not table.unshown_shared and not any(group.unshown for group in table.groups)
    audit.constraints_as_declared()
    audit.costs_as_declared()
    audit.objective()
    assert audit.unread == 0


@pytest.mark.parametrize("formula", formulas(LOOPS))
def test_a_loop_in_like_agents_is_one_true_line(formula):
    r, agents, inputs = np.linspace(1, 2, PERIODS), [], []
    for k, (a, c) in enumerate(zip(*_data())):
        s, u = cp.Variable((PERIODS + 1, 3), name=f"s{k}"), cp.Variable(PERIODS, name=f"u{k}")
        given = {"s": s, "u": u, "r": r, "PERIODS": PERIODS}
        rules = [eval(formula, _names(None, t, a, c) | given) for t in range(PERIODS)]
        cost = sum(a * cp.sum_squares(s[t + 1] - r[t] * c) + cp.abs(u[t]) for t in range(PERIODS))
        agents.append(ap.Agent(f"agent {k}", cost=cost + a * u[0], constraints=rules))
        inputs.append(u)
    shared = [sum(u[t] for u in inputs) <= 9 * r[t] for t in range(PERIODS)]
    assert_loops_fold(ap.Problem(agents, shared), 3)


def test_a_loop_in_a_population_is_one_true_line():
    s, u = cp.Variable((MEMBERS, PERIODS + 1), name="s"), cp.Variable((MEMBERS, PERIODS), name="u")
    load, periods = np.random.default_rng(0).uniform(size=u.shape), range(PERIODS)
    rules = [s[:, t + 1] == 0.9 * s[:, t] + u[:, t] - load[:, t] for t in periods]
    rules += [u[:, t] <= 1 + t for t in periods]
    cost = sum((1 + t) * cp.sum_squares(u[:, t] - load[:, t]) for t in periods)
    homes = ap.Population("home", cost=cost, constraints=rules)
    assert_loops_fold(ap.Problem([homes], [cp.sum(u[:, t]) <= 9 + t for t in periods]), 3)


@pytest.mark.parametrize(
    "edges", [[(0, 1), (1, 2), (2, 3), (3, 4)], [(0, 1), (1, 2), (2, 3), (0, 3), (3, 4)]]
)
def test_the_edges_of_a_graph_are_one_true_line(edges):
    xs = [cp.Variable(3, name=f"w{k + 7}") for k in range(MEMBERS)]
    agents = [ap.Agent(x.name(), cost=cp.sum_squares(x - c)) for x, c in zip(xs, _data()[1])]
    gaps = [xs[j] - xs[k] <= 1 + j + k for j, k in edges]
    problem = ap.Problem(agents, gaps, shared_cost=sum(cp.norm1(xs[j] - xs[k]) for j, k in edges))
    audit = Audit(problem, MEMBERS)
    assert [source.loop is not None for source in audit.declared.symbol_table.shared] == [
        False,
        True,
    ]
    audit.constraints_as_declared()
    audit.costs_as_declared()
    assert audit.unread == 0


def test_a_variable_for_each_period_is_one_array():
    agents = []
    for k, (a, c) in enumerate(zip(*_data())):
        s = [cp.Variable(3, name=f"s{k}_{t}") for t in range(PERIODS + 1)]
        u = [cp.Variable(name=f"u{k}_{t}") for t in range(PERIODS)]
        rules = [s[t + 1] == a * s[t] + c * u[t] for t in reversed(range(PERIODS))]
        cost = sum(cp.sum_squares(state - t) for t, state in reversed(list(enumerate(s))))
        agents.append(ap.Agent(f"agent {k}", cost=cost, constraints=rules))
    assert_loops_fold(ap.Problem(agents), 1)
