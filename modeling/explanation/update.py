"""The update that each agent runs, with this model's numbers."""

from dataclasses import replace

import numpy as np

from asynppg.backend.network.network import Network
from asynppg.modeling.explanation.columns import Unknown, distinct
from asynppg.modeling.explanation.outlines import ELSEWHERE
from asynppg.modeling.explanation.standard_form import P1
from asynppg.modeling.explanation.statements import CLIP, FIXED
from asynppg.modeling.explanation.terms import Summand
from asynppg.modeling.explanation.wording import is_merged
from asynppg.modeling.rendering import algebra as a
from asynppg.modeling.rendering import notation as n
from asynppg.modeling.rendering.algebra import Expr
from asynppg.modeling.rendering.document import Block, Display, Line, Row, Table
from asynppg.modeling.rendering.notation import Math

_MOST_PRICES = 4


class _Updates:
    """Each unknown's step, from the summands and the rows in which it appears."""

    def __init__(self, p1: P1) -> None:
        self._p1, self._formula, statements = p1, p1.alphabet.formula, p1.solved
        self._summands = p1.prox_parts(p1.symbol_table.sources)
        merged = [source for source in p1.symbol_table.sources if is_merged(p1.told, source)]
        #: Their gradients would be written with matrices that the lesson has not shown.
        self._in_merged_terms = {
            unknown
            for summand in statements.summands(merged)
            for part in (summand.arguments if not summand.prox else ())
            for unknown in part.unknowns
        }
        #: Whether an update has a partial gradient, or some entries of A'λ, by name alone.
        self.has_parts = False
        self._unshown = [statements.unshown_holders(smooth=smooth) for smooth in (True, False)]
        unshown_rows = statements.model.rows.body.take(statements.unshown_rows())
        self._in_unshown_rows = set(distinct(p1.columns.unknown_of[unshown_rows.columns]).tolist())

    def _touching(self, unknown: Unknown, *, smooth: bool) -> list[Summand] | None:
        """None if there may be more than the lesson shows."""
        if np.isin(self._p1.form.owner[unknown.columns], self._unshown[not smooth]).any():
            return None
        own = (s for s in self._summands if any(unknown in part.unknowns for part in s.arguments))
        return [summand for summand in own if bool(summand.prox) != smooth]

    def _part(self, vector: str, unknown: Unknown) -> Expr:
        """The entries of one of the agent's vectors that belong to an unknown."""
        owner, shown = self._p1.form.owner, self._formula(vector)
        if np.isin(owner, owner[unknown.columns]).sum() == len(unknown.columns):
            return a.piece(replace(shown, binding=n.PRODUCT))
        self.has_parts = True
        return a.piece(n.subscript(n.fenced(shown), unknown.symbol))

    def _gradient(self, unknown: Unknown) -> Expr:
        summands = self._touching(unknown, smooth=True)
        if (
            summands is None
            or unknown in self._in_merged_terms
            or any(
                s.gradient is None or s.arguments[0].group is not unknown.group for s in summands
            )
        ):
            return self._part("∇f_i(x_i)", unknown)
        terms = [term for summand in summands for term in summand.gradient or ()]
        return a.chained(
            [
                linear.coefficient(unknown).transposed_times(slope())
                for linear, slope in terms
                if unknown in linear.unknowns
            ]
        )

    def _charge(self, unknown: Unknown) -> Expr:
        rules = [(rule, price) for rule, price in self._p1.rules if unknown in rule.body.unknowns]
        blocks = [rule.body.coefficient(unknown) for rule, _ in rules]
        is_uneven = any(b.members and len(distinct(b.member)) < b.members for b in blocks)
        is_unshown = self._p1.columns.unknowns.index(unknown) in self._in_unshown_rows
        is_unshown |= any(rule.body.is_for_some for rule, _ in rules)
        is_unshown |= any(rule.source.loop and not rule.source.loop.is_range for rule, _ in rules)
        if is_unshown or (is_uneven and len(rules) > 1) or len(rules) > _MOST_PRICES:
            return self._part("A_i' λ", unknown)
        prices = (a.piece(price) for _, price in rules)
        return a.chained([block.transposed_times(price) for block, price in zip(blocks, prices)])

    def _prox(self, unknown: Unknown, moved: Expr) -> Expr | None:
        """None if it has no short formula."""
        summands, model = self._touching(unknown, smooth=False), self._p1.solved.model
        others = [s for s in summands or () if s.prox not in (CLIP, FIXED)]
        if summands is None or len(others) > 1 or any(s.threshold is None for s in others):
            return None
        if others:
            argument = others[0].arguments[0]
            shift, step = argument.data(argument.affine.offset)[0], a.piece(self._formula("η"))
            shrunk = a.call("soft", a.chained([moved, shift]), others[0].threshold * step)
            moved = a.chained([shrunk, -shift])
        lower, upper = model.lower[unknown.columns], model.upper[unknown.columns]
        entries = self._p1.solved.entries(unknown, unknown.columns)
        if (lower == upper).all():
            return entries.data(lower)[0]
        if np.isinf(lower).all():
            return moved if np.isinf(upper).all() else a.call("min", moved, entries.data(upper)[0])
        if np.isinf(upper).all():
            return a.call("max", moved, entries.data(lower)[0])
        return a.call("clip", moved, entries.data(lower)[0], entries.data(upper)[0])

    def direction(self, unknown: Unknown) -> Expr:
        return a.chained([self._gradient(unknown), self._charge(unknown)])

    def _moved(self, unknown: Unknown) -> Expr:
        moved, direction = a.piece(unknown.symbol), self.direction(unknown)
        if direction == 0:
            return moved
        factor, rest = a.factored(direction)
        return moved - factor * a.piece(a.beside(self._formula("η"), rest))

    def _steps(self, unknowns: list[Unknown]) -> list[Line]:
        """Unknowns whose prox has no short formula go through it together."""
        steps: list[Math] = []
        joint: dict[Math, Math] = {}
        charged: list[Line] = []
        for unknown in unknowns:
            if (
                unknown.kind == "variable"
                and unknown.source.group
                and unknown.source.group.is_remote
            ):
                price = a.typeset(self.direction(unknown))
                charged.append([f"a step {ELSEWHERE}, with ", unknown.symbol, " priced at ", price])
                continue
            moved = self._moved(unknown)
            if (prox := self._prox(unknown, moved)) is None:
                joint[unknown.symbol] = a.typeset(moved)
            else:
                steps.append(n.related(unknown.symbol, "←", a.typeset(prox)))
        if joint:
            prox = n.call(self._formula("prox_{η h_i}"), *joint.values())
            steps.insert(0, n.related(n.together(list(joint)), "←", prox))
        return [*charged, *([step] for step in steps)]

    def table(self) -> Table:
        p1, groups = self._p1, self._p1.symbol_table.groups
        alone = {int(group.agents[0]): group for group in groups if not group.is_indexed}
        rows: dict[object, tuple[Line, list[Unknown]]] = {g: (g.label, []) for g in groups}
        for unknown in p1.columns.unknowns:
            agents = distinct(p1.form.owner[unknown.columns])
            group = unknown.source.group or (alone.get(agents[0]) if len(agents) == 1 else None)
            label = [p1.symbol_table.name_some(agents), ", a share each" * (len(agents) > 1)]
            rows.setdefault(group or tuple(agents), (label, []))[1].append(unknown)
        cells = [[[label], self._steps(unknowns)] for label, unknowns in rows.values() if unknowns]
        return Table([["agent"], ["on each of its ticks"]], cells)


def blocks(p1: P1, network: Network) -> list[Block]:
    alphabet, updates = p1.alphabet, _Updates(p1)
    opening = (
        f"In Asyn-PPG, time is cut into slots, each of $H = {network.slot_width}$ "
        f"{'tick' if network.slot_width == 1 else 'ticks'}. When slot $m$ starts, everyone hears a "
        f"copy $x^d$ of $x$, whose age in ticks is at most $D = {network.max_delay}$. That "
        "sets the prices $λ$. Agent $i$ then acts on $P_{i,m}$ of the slot's ticks, and each time "
        "takes one proximal gradient step of length $η$ at those prices:"
    )
    rule = alphabet.formula("x_i ← prox_{η h_i}(x_i - η (∇f_i(x_i) + A_i' λ))")
    table = updates.table()
    if updates.has_parts:
        opening = f"{opening[:-1]}. A variable as a subscript picks its own entries of a vector:"
    blocks: list[Block] = [alphabet.paragraph(opening), Display([Row(rule)]), table]
    if network.lag or network.loss or network.outages:
        older = (
            "On this network a message may be late or lost, or an agent away. Everyone then goes "
            "on with the newest message that has arrived, so parts of $x^d$ are older than $D$."
        )
        blocks.append(alphabet.paragraph(older))
    return blocks
