"""P1 for this model: what each agent holds, and the matrix A."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.operators import formula as bytecode
from asynppg.backend.problem.curvature import agent_constants
from asynppg.backend.problem.form import StandardForm
from asynppg.modeling.explanation.columns import Unknown, distinct
from asynppg.modeling.explanation.formulas.alphabet import Alphabet
from asynppg.modeling.explanation.formulas.functions import WITH_BOX
from asynppg.modeling.explanation.formulas.symbol_table import Group, Source
from asynppg.modeling.explanation.outlines import ELSEWHERE
from asynppg.modeling.explanation.statements import CLIP, FIXED, Rule, Statements
from asynppg.modeling.explanation.terms import LOCAL_SOLVE, Summand
from asynppg.modeling.explanation.whole_problem import WholeProblem
from asynppg.modeling.explanation.wording import Cost, as_declared
from asynppg.modeling.rendering import algebra as a
from asynppg.modeling.rendering import notation as n
from asynppg.modeling.rendering.as_text import WIDTH, column_widths
from asynppg.modeling.rendering.document import (
    Block,
    Cell,
    Display,
    Line,
    Row,
    Table,
    cell,
    formulas_in,
    labelled,
    sum_cell,
)
from asynppg.modeling.rendering.notation import Math
from asynppg.modeling.rendering.phrases import counted

_MOST_BLOCK_COLUMNS, _MOST_BLOCK_ROWS = 10, 14


def extent(values: Array, digits: int = 4) -> Line:
    """One number, or the least and the greatest of many."""
    least, most = (n.number(float(end), digits) for end in (values.min(), values.max()))
    return [least] if least == most else [least, " to ", most]


def general_form(alphabet: Alphabet, constant: float = 0.0) -> list[Row]:
    cost = n.summed(alphabet["i"], alphabet.formula("f_i(x_i) + h_i(x_i)"))
    loads = n.summed(alphabet["i"], a.beside(*map(alphabet.formula, ("A_i", "x_i"))))
    return [
        Row(n.added([cost, n.number(constant)]) if constant else cost, "minimize"),
        Row(n.related(alphabet.formula("A x"), "=", loads, "=", n.ZERO), "subject to"),
    ]


class Holding(NamedTuple):
    """A row of the agents' table."""

    label: Line
    unknowns: list[Math]
    costs: list[Cost]
    #: What its prox is made of.
    summands: list[Summand]
    #: Whose constants it shows. None for shared terms that some members of a group hold.
    agents: Array | None


class P1:
    """`told` has the agents' sets as the lesson tells them, and `solved` as the solver has them."""

    def __init__(
        self, whole: WholeProblem, told: Statements, solved: Statements, form: StandardForm
    ) -> None:
        self._whole, self.told, self.solved, self.form = whole, told, solved, form
        self.columns, self.symbol_table = told.columns, told.columns.symbol_table
        self.alphabet = self.symbol_table.alphabet
        self.lipschitz, self.mu = agent_constants(form.costs, form.owner, form.agent_count)
        self._unnamed_holders = distinct(form.owner[self.columns.unknown_of < 0])

    @cached_property
    def rules(self) -> list[tuple[Rule, Math]]:
        """The rows of A x = 0, each with the symbol of its price."""
        rules = [rule for source in self.symbol_table.sources for rule in self.told.rules(source)]
        is_alone = len(rules) == 1 and not len(self.told.unshown_rows())
        prices = []
        for number, rule in enumerate(rules, 1):
            price = self.alphabet.formula("λ" if is_alone else f"λ_{{{number}}}")
            prices.append(n.subscript(price, rule.body.group.index) if rule.body.group else price)
        return list(zip(rules, prices))

    def holder(self, agents: Array) -> str:
        return (
            self.symbol_table.declaration.agent_name(agents[0]) if len(agents) == 1 else "several"
        )

    def is_remote(self, agents: Array) -> bool:
        declaration = self.symbol_table.declaration
        return declaration.party_of(agents[0]) in declaration.remote

    def prox_parts(self, sources: Sequence[Source], agents: Array | None = None) -> list[Summand]:
        """All summands as the solver has them. Local rows are among them, with no formula."""
        rules = (rule for source in sources for rule in self.solved.local_rules(source, agents))
        rows = [Summand(None, LOCAL_SOLVE, [rule.body]) for rule in rules]
        return self.solved.summands(sources, agents) + rows

    def _holdings(self, group: Group) -> list[Holding]:
        told, agents, shared = self.told, group.agents, self.symbol_table.shared
        unknowns = [u.symbol for source in group.sources for u in told.unknowns(source)]
        costs = self._whole.costs(group)
        if indicator := self._whole.indicator(group):
            costs.append(Cost(indicator, group.is_indexed, is_smooth=False))
        taken = list(map(Cost.of, told.summands(shared, agents)))
        extra = Holding([], [], taken, self.prox_parts(shared, agents), None)
        holders = [np.zeros(0, dtype=int)]
        for source in shared:
            rules = told.local_rules(source, agents)
            extra.costs.extend(Cost(n.indicator(rule.shown), False, False) for rule in rules)
            holders.append(told.holders(source))
            for unknown in told.unknowns(source):
                held = unknown.columns[np.isin(self.form.owner[unknown.columns], agents)]
                if len(held):
                    extra.unknowns.append(told.share(unknown, held))
                    holders.append(self.form.owner[held])
        own = Holding(group.label, unknowns, costs, self.prox_parts(group.sources), agents)
        if not group.is_indexed:
            own.unknowns.extend(extra.unknowns)
            own.costs.extend(extra.costs)
            own.summands.extend(extra.summands)
        own.unknowns.extend([n.DOTS] * bool(np.isin(agents, self._unnamed_holders).any()))
        if not group.is_indexed or not (extra.unknowns or extra.costs):
            return [own]
        some = np.intersect1d(np.concatenate(holders), agents)
        label = f"{self.holder(some)}, also" if len(some) == 1 else "split among them"
        return [own, extra._replace(label=[label])]

    def _header(self, *titles: str) -> list[Line]:
        return list(map(self.alphabet.prose, titles))

    def _functions(self, holdings: Sequence[Holding]) -> Table:
        unshown = [self.told.unshown_holders(smooth=smooth) for smooth in (True, False)]
        rows = []
        for label, unknowns, costs, _, agents in holdings:
            cells: list[Cell] = [[label], [[n.listed(unknowns)]] if unknowns else []]
            for is_smooth, others in zip((True, False), unshown):
                terms = [cost.shown for cost in costs if cost.is_smooth == is_smooth]
                has_others = agents is not None and np.isin(agents, others).any()
                is_cut = has_others or len(terms) > a.MOST_SUMMANDS
                cells.append(sum_cell(terms[: a.MOST_SUMMANDS] + [n.DOTS] * bool(is_cut)))
            rows.append(cells)
        return Table(self._header("agent", "$x_i$", "$f_i$", "$h_i$"), rows)

    def _constants(self, holdings: Sequence[Holding]) -> Table:
        unshown, rows = self.solved.unshown_holders(smooth=False), []
        for label, unknowns, _, summands, agents in holdings:
            cells: list[Cell] = [[label], _proxes(summands, len(unknowns)), [], []]
            if agents is not None and self.is_remote(agents):
                cells[1] = [[ELSEWHERE]]
            elif agents is not None:
                cells[2:] = [[extent(values[agents])] for values in (self.lipschitz, self.mu)]
                if np.isin(agents, unshown).any():
                    cells[1] = [["not shown"]]
            rows.append(cells)
        return Table(self._header("agent", "prox of $h_i$", "$L_i$", "$μ_i$"), rows)

    def formula_constants(self) -> list[Block]:
        """The bounds on the curvature of each SymPy term."""
        columns, rows = self.columns, []
        for term in self.told.model.terms:
            for source in (
                columns.sources(term.origin) if bytecode.is_formula(term.operator) else ()
            ):
                chosen = columns.source_of[term.origin] == source.number
                weight = term.weight[chosen]
                least = weight * bytecode.least_curvature(term.parameters[chosen])
                label = source.group.label if source.group else ["shared"]
                shown = n.added([c.shown for c in as_declared(columns.declared, source).costs])
                rows.append([[label], cell(shown), [extent(weight)], [extent(least)]])
        return [Table(self._header("whose", "term", "$L$", "$μ$"), rows)] if rows else []

    def _block_columns(self) -> list[tuple[Unknown, int | None]]:
        """The unknowns in A by their holders, with a group's members apart if there is room."""
        present = {unknown for rule, _ in self.rules for unknown in rule.body.unknowns}
        unknowns = [unknown for unknown in self.columns.unknowns if unknown in present]
        counts = [len(u.group.agents) if u.group else 1 for u in unknowns]
        found: list[tuple[Unknown, int | None]] = [(unknown, None) for unknown in unknowns]
        if sum(counts) <= _MOST_BLOCK_COLUMNS and not any(r.body.group for r, _ in self.rules):
            found = [
                (u, k if u.group else None) for u, c in zip(unknowns, counts) for k in range(c)
            ]
        return sorted(found, key=lambda pair: self._holders(*pair).max())

    def _holders(self, unknown: Unknown, member: int | None) -> Array:
        if member is not None and unknown.group:
            return unknown.group.agents[[member]]
        return distinct(self.form.owner[unknown.columns])

    def _block_table(self, columns: list[tuple[Unknown, int | None]]) -> Table:
        header: list[Line] = [["price"]]
        holders: list[Cell] = [[["held by"]]]
        for unknown, member in columns:
            label: Line = [self.holder(self._holders(unknown, member))]
            if member is None:
                header.append([unknown.symbol])
                holders.append([unknown.group.label if unknown.group else label])
            else:
                header.append([self.columns.symbol_of_member(unknown, member)])
                holders.append([label])
        rows: list[list[Cell]] = []
        for rule, price in self.rules:
            blocks = (rule.body.coefficient(unknown, member) for unknown, member in columns)
            shown = (a.typeset(block.as_block() if len(block.values) else 0) for block in blocks)
            rows.append([[[price]], *([[block]] for block in shown)])
        return Table(header, [*rows, holders])

    def _block_sizes(self) -> Table:
        owner, count = self.form.owner, self.form.agent_count
        sizes = [np.bincount(held, minlength=count) for held in (owner, owner[self.form.A.indices])]
        rows: list[list[Cell]] = [
            [[group.label], *([extent(each[group.agents], 6)] for each in sizes)]
            for group in self.symbol_table.groups
        ]
        return Table(self._header("agent", "columns of $A_i$", "nonzeros"), rows)

    def _equation(self, rule: Rule) -> Math:
        """In the user's words, if no step has touched all the turns of a loop."""
        source = rule.source
        is_whole = source.loop and len(self.told.rules(source)) == 1
        return self._whole.wording[source].coupling[0] if is_whole else rule.shown

    def matrix(self) -> list[Block]:
        (height, width), entries = self.form.A.shape, self.form.A.nnz
        paragraph = self.alphabet.paragraph
        if not height:
            return [paragraph("No row couples the agents, so $A$ is empty.")]
        size = f"$A$ has {counted(height, 'row')}, {counted(width, 'column')} and "
        size += f"{counted(entries, 'nonzero')}. "
        rows: list[list[Cell]] = [
            [[[price]], [[self._equation(rule)]], [[f"{rule.body.affine.size:,}"]]]
            for rule, price in self.rules
        ]
        if unshown := len(self.told.unshown_rows()):
            rows.append([[[n.DOTS]], [["not shown"]], [[f"{unshown:,}"]]])
        blocks: list[Block] = [
            paragraph(size + "Each row has a price, or multiplier, in $λ$:"),
            Table([["price"], ["equation"], ["rows"]], rows),
        ]
        columns = self._block_columns()
        is_complete = not unshown and not any(rule.body.is_partial for rule, _ in self.rules)
        is_small = len(columns) <= _MOST_BLOCK_COLUMNS and len(self.rules) <= _MOST_BLOCK_ROWS
        table = self._block_table(columns) if is_complete and is_small else None
        if table is None or sum(column_widths(table)) + 3 * len(table.header) > WIDTH:
            return [*blocks, paragraph("The sizes of the agents' blocks:"), self._block_sizes()]
        identity = self.alphabet["I"]
        has_identity = any(identity.latex in shown.latex for shown in formulas_in(table))
        words = ", where $I$ is an identity matrix:" if has_identity else ":"
        return [*blocks, paragraph("The same $A$ in blocks" + words), table]

    @cached_property
    def _all_holdings(self) -> list[Holding]:
        return [holding for group in self.symbol_table.groups for holding in self._holdings(group)]

    def problem(self, needless: Sequence[str]) -> list[Block]:
        """`needless` names those of Remark 1's devices that this model does without."""
        constant, sets = self.told.model.constant, labelled("where", self._whole.sets())
        meaning = (
            "Each agent's smooth terms now form its $f_i$, and all the others, indicators "
            "included, its $h_i$. Terms are only regrouped, so the optimum stays."
        )
        if needless:
            meaning = f"This model needs no {' and no '.join(needless)}. {meaning}"
        if constant:
            meaning += " The number that is added gathers the constant parts of the costs."
        return [
            self.alphabet.paragraph(meaning),
            Display(general_form(self.alphabet, constant)),
            self._functions(self._all_holdings),
            *([Display(sets)] if sets else []),
        ]

    def proxes(self) -> list[Block]:
        alphabet = self.alphabet
        distance = n.superscript(alphabet.formula("‖x_i - v‖"), n.number(2))
        value = n.added(
            [alphabet.formula("h_i(x_i)"), n.fraction(distance, alphabet.formula("2 η"))]
        )
        least = n.row(alphabet.formula("argmin_{x_i}"), n.SPACE, n.fenced(value))
        return [
            alphabet.paragraph(
                "An agent follows the gradient of $f_i$, and meets $h_i$ through its proximal "
                "operator, or prox. For a step length $η$, that lowers $h_i$ while staying near a "
                "given point $v$. For an indicator, it is the projection onto the set:"
            ),
            Display([Row(n.related(alphabet.formula("prox_{η h_i}(v)"), "=", least))]),
            alphabet.paragraph("The curvature of $f_i$ is at least $μ_i$ and at most $L_i$:"),
            self._constants(self._all_holdings),
        ]


def _with_local_solves_joined(summands: Sequence[Summand]) -> list[Summand]:
    """A term or a box that shares an unknown with the agent's own problem belongs to it."""

    def unknowns(summand: Summand) -> set[Unknown]:
        return {unknown for argument in summand.arguments for unknown in argument.unknowns}

    joint = set().union(*(unknowns(each) for each in summands if each.prox == LOCAL_SOLVE))
    return [
        each._replace(prox=LOCAL_SOLVE) if each.prox and unknowns(each) & joint else each
        for each in summands
    ]


def _with_boxes_joined(summands: Sequence[Summand]) -> list[Summand]:
    """A box and a term on the same entries have one prox between them."""
    terms = [each for each in summands if each.prox not in ("", CLIP, FIXED)]
    boxes, clipped = [], set()
    for box in (each for each in summands if each.prox in (CLIP, FIXED)):
        columns = box.arguments[0].affine.columns
        covers = (np.isin(columns, term.arguments[0].affine.columns).all() for term in terms)
        if (host := next((k for k, covered in enumerate(covers) if covered), None)) is None:
            boxes.append(box)
        elif terms[host].prox not in WITH_BOX:
            clipped.add(host)
    for k in clipped:
        terms[k] = terms[k]._replace(prox=f"{terms[k].prox}, then clip")
    return terms + boxes


def _proxes(summands: Sequence[Summand], unknowns: int) -> Cell:
    """Each kind of prox, with what it acts on if the agent has several unknowns."""
    targets: dict[str, dict[Math, None]] = {}
    for each in _with_boxes_joined(_with_local_solves_joined(summands)):
        symbols = (unknown.symbol for part in each.arguments for unknown in part.unknowns)
        targets.setdefault(each.prox, {}).update(dict.fromkeys(symbols))
    if unknowns <= 1 or not targets:
        return cell(*targets or ["not needed"])
    return [[n.listed(symbols), f": {prox}"] for prox, symbols in targets.items()]
