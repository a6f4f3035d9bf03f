"""What a lesson says of each thing that the user wrote, between two steps."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from asynppg.backend import operators as op
from asynppg.modeling.explanation.declared import Declared
from asynppg.modeling.explanation.formulas.symbol_table import COST_ROLES, Source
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
        cost = Cost(*declared.cost(source))
        return Wording(costs=(cost,) * (cost.shown.text != "0"))
    conditions = tuple(declared.conditions(source))
    return Wording(local=conditions) if source.group else Wording(coupling=conditions)


def translated_costs(statements: Statements, source: Source) -> tuple[Cost, ...]:
    costs = [Cost.of(each) for each in statements.summands([source]) if each.condition is None]
    if source.loop and costs and _is_one_kind_of_term(statements, source, costs):
        # The translator's tables would show it as one large matrix.
        return (Cost(*statements.columns.declared.cost(source), costs[0].is_smooth),)
    return tuple(costs)


def as_translated(statements: Statements, source: Source) -> Wording:
    summands = statements.summands([source])
    local = _conditions(each for each in summands if not each.spans_agents)
    local += [rule.shown for rule in statements.local_rules(source)]
    coupling = _conditions(each for each in summands if each.spans_agents)
    coupling += [rule.shown for rule in statements.rules(source)]
    return Wording(translated_costs(statements, source), tuple(local), tuple(coupling))


def _conditions(summands: Iterable[Summand]) -> list[Math]:
    return [each.condition for each in summands if each.condition is not None]


def _is_one_kind_of_term(statements: Statements, source: Source, costs: list[Cost]) -> bool:
    """Whether all of a cost is in f, or all in h. A model does not say whose its linear part is."""
    if not source.group or statements.unknowns(source) or len({c.is_smooth for c in costs}) > 1:
        return False
    turns = len(source.items) // len(source.group.parties)
    terms = [(source.role, item) for item in source.items]
    parties = (
        party._replace(costs=tuple(terms[k * turns : (k + 1) * turns]), constraints=())
        for k, party in enumerate(source.group.parties)
    )
    alone = Flattening(Declaration(tuple(parties), (), ())).after
    return not alone.constant and not alone.linear.any()


def with_sets_as_read(model: Model, read: Model) -> Model:
    """`model`, with each agent's own constraints as they stand in the earlier model `read`.

    The translator goes on to turn them into boxes and projections. That changes how a set is
    met, and not the set.
    """

    def kept(rows: Rows, *, local: bool) -> Rows:
        says_something = np.isfinite(rows.lower) | np.isfinite(rows.upper)
        says_something &= np.diff(rows.body.starts) > 0
        is_local = np.equal(*rows.owners(read.owner))
        return rows.take(np.flatnonzero(says_something & (is_local == local)))

    return replace(
        model,
        lower=np.concatenate([read.lower, model.lower[read.size :]]),
        upper=np.concatenate([read.upper, model.upper[read.size :]]),
        terms=tuple(t for t in model.terms if t.operator not in (op.RAMPS, op.BOX_WITH_SUM)),
        rows=model.rows if model.size > read.size else kept(model.rows, local=False),
        local=kept(read.rows, local=True),
    )
