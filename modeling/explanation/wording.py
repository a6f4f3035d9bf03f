"""What a lesson says of each thing that the user wrote, between two steps."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from asynppg.backend import operators as op
from asynppg.modeling.explanation.declared import Declared, Piece
from asynppg.modeling.explanation.formulas.symbol_table import COST_ROLES, Group, Source
from asynppg.modeling.explanation.statements import Statements
from asynppg.modeling.explanation.terms import Summand
from asynppg.modeling.rendering import algebra as a
from asynppg.modeling.rendering.notation import Math
from asynppg.translators.canon.flattening import Flattening
from asynppg.translators.ir.declaration import Declaration
from asynppg.translators.ir.model import Model, Rows


class Cost(NamedTuple):
    shown: Math
    #: Whether each member of an indexed group pays it.
    is_each: bool
    #: Known once the translator has read it.
    is_smooth: bool | None = None

    @staticmethod
    def of(summand: Summand) -> "Cost":
        is_each = summand.arguments[0].group is not None
        return Cost(a.typeset(summand.formula), is_each, not summand.prox)


class Wording(NamedTuple):
    costs: tuple[Cost, ...] = ()
    #: Conditions on one agent's unknowns, and on those of several.
    local: tuple[Math, ...] = ()
    coupling: tuple[Math, ...] = ()


def as_declared(declared: Declared, source: Source) -> Wording:
    if source.role in COST_ROLES:
        costs = (Cost(*declared.cost(source.group, piece)) for piece in declared.pieces(source))
        return Wording(costs=tuple(cost for cost in costs if cost.shown.text != "0"))
    conditions = tuple(declared.conditions(source))
    return Wording(local=conditions) if source.group else Wording(coupling=conditions)


def translated_costs(statements: Statements, source: Source) -> tuple[Cost, ...]:
    """Without their linear parts and constants, which a model gathers by variable and in all."""
    if (unmerged := _unmerged_costs(statements, source)) is not None:
        return unmerged
    return tuple(Cost.of(each) for each in statements.summands([source]) if each.condition is None)


def as_translated(statements: Statements, source: Source) -> Wording:
    summands = statements.summands([source])
    local = _conditions(each for each in summands if not each.spans_agents)
    local += [rule.shown for rule in statements.local_rules(source)]
    coupling = _conditions(each for each in summands if each.spans_agents)
    coupling += [rule.shown for rule in statements.rules(source)]
    return Wording(translated_costs(statements, source), tuple(local), tuple(coupling))


def _conditions(summands: Iterable[Summand]) -> list[Math]:
    return [each.condition for each in summands if each.condition is not None]


def is_merged(statements: Statements, source: Source) -> bool:
    """Whether the model's tables have joined several terms of a cost into one, with a matrix."""
    if source.role not in COST_ROLES or statements.unknowns(source):
        return False
    pieces = statements.columns.declared.summands(source)
    curved = [piece for piece in pieces if not piece.nodes[0].is_affine()]
    return any(piece.loop for piece in curved) or len(curved) > len(statements.summands([source]))


def _unmerged_costs(statements: Statements, source: Source) -> tuple[Cost, ...] | None:
    """In the user's words, which are true to P1 if each summand is linear, in f or in h."""
    declared, group, costs = statements.columns.declared, source.group, []
    if not group or not is_merged(statements, source):
        return None
    for piece in declared.summands(source):
        alone = _flattened(group, source.role, piece)
        kinds = {term.operator.is_smooth for term in alone.terms} | {True for _ in alone.quadratics}
        if len(kinds) + bool(alone.constant or alone.linear.any()) > 1:
            return None
        costs += [Cost(*declared.cost(group, piece), is_smooth) for is_smooth in kinds]
    return tuple(costs)


def _flattened(group: Group, role: str, piece: Piece) -> Model:
    turns = len(piece.nodes) // len(group.parties)
    terms = [(role, node) for node in piece.nodes]
    parties = (
        party._replace(costs=tuple(terms[k * turns : (k + 1) * turns]), constraints=())
        for k, party in enumerate(group.parties)
    )
    return Flattening(Declaration(tuple(parties), (), ())).after


def with_sets_as_read(model: Model, read: Model) -> Model:
    """`model`, with each agent's own constraints as they stand in the earlier model `read`.

    The translator goes on to turn them into boxes and projections. That changes how a set is
    met, and not the set.
    """

    def kept(rows: Rows, *, local: bool) -> Rows:
        says_something = np.isfinite(rows.lower) | np.isfinite(rows.upper)
        says_something &= np.diff(rows.body.starts) > 0
        is_local = read.is_local(rows)
        return rows.take(np.flatnonzero(says_something & (is_local == local)))

    return replace(
        model,
        lower=np.concatenate([read.lower, model.lower[read.size :]]),
        upper=np.concatenate([read.upper, model.upper[read.size :]]),
        terms=tuple(t for t in model.terms if t.operator not in (op.RAMPS, op.BOX_WITH_SUM)),
        rows=model.rows if model.size > read.size else kept(model.rows, local=False),
        local=kept(read.rows, local=True),
    )
