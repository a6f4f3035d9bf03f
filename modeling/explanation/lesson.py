"""Runs the translation, and tells each of its steps."""

import functools
from collections.abc import Callable, Sequence

import cvxpy as cp
import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.problem.form import StandardForm
from asynppg.modeling.explanation import methods, outlines, update
from asynppg.modeling.explanation.columns import Columns
from asynppg.modeling.explanation.declared import Declared
from asynppg.modeling.explanation.definitions import Definitions
from asynppg.modeling.explanation.explanation import PAPER, Explanation, Stage
from asynppg.modeling.explanation.formulas.symbol_table import SymbolTable
from asynppg.modeling.explanation.standard_form import P1, general_form
from asynppg.modeling.explanation.statements import Statements
from asynppg.modeling.explanation.whole_problem import WholeProblem
from asynppg.modeling.explanation.wording import as_declared, with_sets_as_read
from asynppg.modeling.reference.centralized import centralized
from asynppg.modeling.rendering import as_html
from asynppg.modeling.rendering import notation as n
from asynppg.modeling.rendering.document import (
    Block,
    Cell,
    Display,
    Heading,
    Line,
    Paragraph,
    Section,
    Table,
    cell,
)
from asynppg.modeling.rendering.notation import Math
from asynppg.modeling.rendering.prose import enumerated
from asynppg.modeling.solving.assumptions import STATES, Names, findings
from asynppg.modeling.solving.result import Result
from asynppg.translators.atoms.export import to_cvxpy
from asynppg.translators.canon.flattening import Flattening
from asynppg.translators.ir.declaration import Declaration
from asynppg.translators.ir.model import Model
from asynppg.translators.reductions.chain import Translation
from asynppg.translators.reductions.conflicts import Infeasible
from asynppg.translators.reductions.formulas import Formulas
from asynppg.translators.reductions.limits import Limits
from asynppg.translators.reductions.local_sets import LocalSets
from asynppg.translators.reductions.screening import Screening
from asynppg.translators.reductions.slacks import Slacks
from asynppg.translators.reductions.step import Step
from asynppg.translators.reductions.tidying import Tidying

_MOVES = {LocalSets: "local set", Slacks: "slack"}


class _Lesson:
    def __init__(self, declaration: Declaration, sign: float) -> None:
        self._declaration, self._sign = declaration, sign
        self._declared, self._definitions = Declared(SymbolTable(declaration)), Definitions()
        self._alphabet = self._declared.symbol_table.alphabet
        self._whole = WholeProblem(self._declared)
        self._stages: list[Stage] = []
        self._told: set[type] = set()

    def _section(self, title: str, blocks: Sequence[Block]) -> Section:
        label = "Derived data" if self._stages else "Data"
        return Section(title, self._definitions.inserted(blocks, label))

    def _add(self, title: str, blocks: Sequence[Block], export: Callable[[], cp.Problem]) -> None:
        def pooled() -> cp.Problem:
            self._declaration.require_local("to_cvxpy()")
            return export()

        self._stages.append(Stage(len(self._stages) + 1, self._section(title, blocks), pooled))

    def _export(self, model: Model) -> Callable[[], cp.Problem]:
        return functools.partial(_signed, model, self._sign)

    def _goal(self) -> Section:
        alphabet = self._alphabet
        source = (
            f"This lesson follows Remark 1 of Wang and Hu's paper “{PAPER}”. Its algorithm, "
            "Asyn-PPG, solves problems of one standard form, called P1"
        )
        source += ":" if alphabet.form == "P1" else f" there and {alphabet.form} here:"
        meaning = alphabet.paragraph(
            "Agent $i$ decides the vector $x_i$, and $x$ stacks them all. Its cost has a smooth "
            "part $f_i$ and a convex rest $h_i$. Only the matrix $A$, with the columns $A_i$ for "
            "agent $i$, couples them. The remark removes other constraints, by indicator functions "
            "$𝕀$, which are 0 where a constraint holds and infinite elsewhere, and by a slack $y$:"
        )
        moves = [
            ("a local set", "x_i ∈ Ω_i", "a term $𝕀_{Ω_i}(x_i)$ in $h_i$"),
            (
                "a coupling with a constant $b$",
                "A x + b ≤ 0",
                "$A x + y = 0$, and a term $𝕀(y ≥ b)$",
            ),
        ]
        rows: list[list[Cell]] = [
            [[[*alphabet.prose(f"{what}: "), alphabet.formula(old)]], [alphabet.prose(new)]]
            for what, old, new in moves
        ]
        closing: list[str | Math] = ["In each step, ", n.marked(n.POINTER), " marks what changes."]
        if alphabet.renamed:
            pairs = enumerated([new, " for ", old] for old, new in alphabet.renamed)
            closing += [" To keep clear of your names, we write ", *pairs, "."]
        blocks: list[Block] = [Paragraph([source]), Display(general_form(alphabet)), meaning]
        return Section(
            "The goal", [*blocks, Table([["this"], ["becomes"]], rows), Paragraph(closing)]
        )

    def declared(self) -> list[Block]:
        opening, solves = "There is one agent.", "It solves:"
        if (count := self._declaration.agent_count) > 1:
            opening = f"There are {count:,} agents. Each decides its own variables, and knows "
            opening += "only its own cost and constraints."
            solves = "Together they solve:"
        if self._sign < 0:
            opening += " The model maximizes, so the costs here are its terms with the sign turned."
        agents, problem = self._declared.agents(), self._whole.display()
        remote = outlines.blocks(self._declaration, self._alphabet)
        return [Paragraph([opening]), agents, *remote, Paragraph([solves]), problem]

    def _tell(self, step: Step | Flattening) -> None:
        blocks: list[Block] = [self._alphabet.paragraph(step.reason), self._whole.display()]
        self._add(step.title, blocks, self._export(step.after))
        self._told.add(type(step))

    def _flatten(self, flattening: Flattening, columns: Columns) -> None:
        if flattening.did_something:
            statements = Statements(columns, with_sets_as_read(flattening.after, flattening.after))
            self._whole.restate(statements, columns.sources(flattening.changed))
            self._tell(flattening)

    def _rewrite(self, translation: Translation, columns: Columns) -> Statements:
        """Tell the steps that change the problem, as opposed to how an agent meets its set."""
        whole, read = self._whole, translation.flattening.after
        for step in translation.steps:
            read = step.after if isinstance(step, Limits) else read
            if not step.title or not (step.did_something or isinstance(step, LocalSets)):
                continue
            told = Statements(columns, with_sets_as_read(step.after, read))
            changed, is_told = columns.sources(step.changed), True
            if isinstance(step, LocalSets):
                whole.name_sets(told)
                is_told = whole.has_changed or told.has_local_part()
            elif isinstance(step, Tidying):
                whole.restate(told, [source for source in changed if source.role == "coupling"])
                is_told = whole.has_changed
            elif isinstance(step, Screening):  # It changes too little for six digits to show.
                whole.mark(changed)
            else:
                whole.restate(told, changed)
            if is_told:
                self._tell(step)
        return Statements(columns, with_sets_as_read(translation.model, read))

    def _standard_form(self, translation: Translation, p1: P1) -> None:
        self._whole.restate_costs(p1.told)
        needless = [what for kind, what in _MOVES.items() if kind not in self._told]
        blocks = [*p1.problem(needless), Heading("The coupling and its prices"), *p1.matrix()]
        blocks += [Heading("Gradients and proximal operators"), *p1.proxes()]
        asides = [step for step in translation.steps if step.did_something and not step.title]
        for step in sorted(asides, key=lambda step: isinstance(step, Formulas)):
            words: list[Block] = [self._alphabet.paragraph(step.reason)] if step.reason else []
            if isinstance(step, Formulas):
                words = [Heading("Formulas get their constants"), *words, *p1.formula_constants()]
            blocks += words
        self._add(
            f"The standard form {self._alphabet.form}", blocks, self._export(translation.model)
        )

    def _conflict(self, columns: Columns, found: Infeasible) -> Section:
        rows: list[list[Cell]] = []
        for source in columns.sources(found.origins):
            costs, local, coupling = as_declared(self._declared, source)
            shown = cell(*(cost.shown for cost in costs), *local, *coupling)
            rows.append([[source.group.label if source.group else ["coupling"]], shown])
        if unshown := (columns.source_of[found.origins] < 0).sum():
            rows.append([[[n.DOTS]], [[f"and {unshown:,} more"]]])
        verdict: list[str | Math] = ["The translation stops here, since these cannot all hold."]
        if np.isfinite(found.shortfall):
            verdict += [" They miss each other by ", n.number(found.shortfall, 4), "."]
        table = Table([["whose"], ["constraint"]], rows)
        return self._section("The model is infeasible", [Paragraph(verdict), table])

    def _assumptions(
        self, translation: Translation, p1: P1, schedule: Schedule, feasible: bool | None
    ) -> Section:
        rows: list[list[Cell]] = []
        for number, name, holds, reason in findings(translation, schedule.network, feasible, p1.mu):
            parts: list[Line] = [
                [part] if isinstance(part, Names) else self._alphabet.prose(part) for part in reason
            ]
            why = [piece for part in parts for piece in part]
            rows.append([[self._alphabet.prose(f"{number}. {name}")], [[STATES[holds]]], [why]])
        opening = (
            "The paper's proof that its Algorithm 1 converges rests on its Assumptions 1 to 7."
        )
        table = Table([["assumption"], ["here"], ["why"]], rows)
        return Section("The paper's assumptions", [Paragraph([opening]), table])

    def tell(self, schedule: Schedule, result: Result | None, has_network: bool) -> Explanation:
        declaration, sign = self._declaration, self._sign
        flattening = Flattening(declaration)
        original = functools.partial(centralized, declaration, sign)
        self._add("The problem as declared", self.declared(), original)
        try:
            is_literal = bool(result and result._translation and result._translation.is_literal)
            translation = Translation(
                flattening, tol=result.tol if result else 0, is_literal=is_literal
            )
        except Infeasible as found:
            columns = Columns(self._declared, flattening.after, flattening.entries)
            self._flatten(flattening, columns)
            closing = [self._conflict(columns, found)]
            return Explanation(declaration, sign, self._goal(), self._stages, closing)
        columns, form = (
            Columns(self._declared, translation.model, flattening.entries),
            translation.form,
        )
        self._flatten(flattening, columns)
        told = self._rewrite(translation, columns)
        p1 = P1(self._whole, told, Statements(columns, translation.model), form)
        self._standard_form(translation, p1)
        runs = update.blocks(p1, schedule.network)
        runs += methods.blocks(
            self._alphabet, form, schedule, result, has_network, bool(declaration.remote)
        )
        closing = [
            self._assumptions(translation, p1, schedule, _shown_feasible(result, form)),
            self._section("What each agent runs", runs),
        ]
        return Explanation(declaration, sign, self._goal(), self._stages, closing)


def _shown_feasible(result: Result | None, form: StandardForm) -> bool | None:
    """What the solve found, unless a Parameter has changed the feasible set since."""

    def arrays(known: StandardForm) -> list[Array]:
        found = [known.rows.data]
        for costs in (known.costs, known.local.costs):
            found += [costs.lower, costs.upper]
            found += [array for t in costs.nonsmooth for array in (t.scale, t.shift, t.parameters)]
        return found

    if not result or not result._translation:
        return None
    old, new = arrays(result._translation.form), arrays(form)
    if len(old) != len(new) or not all(map(np.array_equal, old, new)):
        return None
    return result._is_feasible


def _signed(model: Model, sign: float) -> cp.Problem:
    problem = to_cvxpy(model)
    if sign > 0:
        return problem
    return cp.Problem(cp.Maximize(-problem.objective.expr), problem.constraints)


def explain(
    declaration: Declaration,
    sign: float,
    schedule: Schedule,
    result: Result | None,
    *,
    has_network: bool,
) -> Explanation:
    """`result` is that of the last solve, if there was one."""
    return _Lesson(declaration, sign).tell(schedule, result, has_network)


def view(title: str, declaration: Declaration, sign: float = 1.0) -> str:
    """HTML for a notebook: a problem as declared, or one agent's own."""
    blocks = _Lesson(declaration, sign).declared()
    return as_html.write([Section(title, Definitions().inserted(blocks))])
