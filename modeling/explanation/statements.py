"""A model between two steps, as the terms, boxes and rows that a lesson shows."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.modeling.explanation.columns import Columns, Unknown, distinct, indexed_group, ranks
from asynppg.modeling.explanation.formulas import atoms
from asynppg.modeling.explanation.formulas.data import Data
from asynppg.modeling.explanation.formulas.glossary import LONGEST_INLINE
from asynppg.modeling.explanation.formulas.indexing import span
from asynppg.modeling.explanation.formulas.symbol_table import Source
from asynppg.modeling.explanation.linear import Linear
from asynppg.modeling.explanation.terms import Blocks, Summand, between, write_term
from asynppg.modeling.rendering import algebra as a
from asynppg.modeling.rendering import notation as n
from asynppg.modeling.rendering.notation import Math
from asynppg.translators.ir.affine import Affine, stack
from asynppg.translators.ir.model import Model, Rows

_MOST_PATTERNS, _MOST_EDGES = 4, 8
#: The prox of a box, and of a box that is one point.
CLIP, FIXED = "clip", "a fixed value"


@dataclass
class Rule:
    """Some rows of the model, lower <= body <= upper."""

    source: Source
    body: Linear
    lower: Array
    upper: Array

    @functools.cached_property
    def shown(self) -> Math:
        """Only once it is asked for, since its data takes letters."""
        return self.body.qualified(between(self.body, self.lower, self.upper))


class _Table(NamedTuple):
    rows: Rows
    sources: Array
    owners: Array


def _sides(body: Affine, member: Array) -> list[Array]:
    """All the rows, or two halves of them if only signs differ, as they do for |u| <= t."""
    counts, rank = np.bincount(member), ranks(member)
    if not (counts % 2).any():
        for is_second in (rank % 2 == 1, rank >= counts[member] // 2):
            halves = [np.flatnonzero(~is_second), np.flatnonzero(is_second)]
            first, second = map(body.take, halves)
            if (
                np.array_equal(first.starts, second.starts)
                and np.array_equal(first.columns, second.columns)
                and np.array_equal(np.abs(first.values), np.abs(second.values))
                and not np.array_equal(first.values, second.values)
            ):
                return halves
    return [np.arange(body.size)]


def _is_even(columns: Array) -> bool:
    return not np.diff(columns, 2).any()


def _share_of(whole: Math) -> Math:
    return n.row(n.words("a share of "), whole)


class Statements:
    """Where a method takes `agents`, it keeps to what those agents hold."""

    def __init__(self, columns: Columns, model: Model) -> None:
        self.columns, self.model = columns, model
        self._term_sources = [columns.source_of[term.origin] for term in model.terms]
        self._term_owners = [term.owners(model.owner)[0] for term in model.terms]
        self._term_spans = [~model.is_local(term) for term in model.terms]
        self._coupling, self._local = (
            _Table(rows, columns.source_of[rows.origin], rows.owners(model.owner)[0])
            for rows in (model.rows, model.local)
        )
        self.rules = functools.cache(functools.partial(self._rules, self._coupling))
        self.local_rules = functools.partial(self._rules, self._local)
        self._whole_summands = functools.cache(self._summands)

    def _by_member(self, source: Source, chosen: Array, owners: Array) -> tuple[Array, Array]:
        """The chosen places in the order of their members, and those members."""
        if not indexed_group(source):
            return chosen, np.zeros(len(chosen), dtype=int)
        member = self.columns.symbol_table.member[owners[chosen]] * (owners[chosen] >= 0)
        order = np.argsort(member, kind="stable")
        return chosen[order], member[order]

    def _patterns(self, affine: Affine, blocks: Array, size: int) -> Array:
        """A number for each block, by its first and last unknown, unless that tells many apart."""
        starts, stops = affine.starts[blocks * size], affine.starts[(blocks + 1) * size]
        if not len(blocks) or (starts == stops).any():
            return np.zeros(len(blocks), dtype=int)
        first, last = (self.columns.unknown_of[affine.columns[k]] + 1 for k in (starts, stops - 1))
        pairs = first * (len(self.columns.unknowns) + 1) + last
        present = distinct(pairs)
        return np.searchsorted(present, pairs) * (len(present) <= _MOST_PATTERNS)

    def unknowns(self, source: Source) -> list[Unknown]:
        own = (unknown for unknown in self.columns.unknowns if unknown.source is source)
        return [unknown for unknown in own if unknown.columns[0] < self.model.size]

    def _rules(self, table: _Table, source: Source, agents: Array | None = None) -> list[Rule]:
        rows, chosen = table.rows, np.flatnonzero(table.sources == source.number)
        if agents is not None:
            chosen = chosen[np.isin(table.owners[chosen], agents)]
        sorts = 4 * self._patterns(rows.body, chosen, 1)
        sorts += np.isfinite(rows.lower[chosen]) + 2 * np.isfinite(rows.upper[chosen])
        if source.loop and not source.loop.is_range and source.loop.turns <= _MOST_EDGES:
            sorts += 4 * _MOST_PATTERNS * np.unique(rows.origin[chosen], return_inverse=True)[1]
        rules = []
        for sort in distinct(sorts):
            places, member = self._by_member(source, chosen[sorts == sort], table.owners)
            for turn, side in enumerate(_sides(rows.body.take(places), member)):
                rules.append(self._rule(source, rows.take(places[side]), member[side], turn > 0))
        return rules

    def _rule(self, source: Source, rows: Rows, member: Array, is_mirrored: bool) -> Rule:
        body, lower, upper = rows.body, rows.lower, rows.upper
        is_negative = len(body.values) and (body.values < 0).all()
        is_positive = (body.values > 0).all()
        if (is_negative or (is_mirrored and not is_positive)) and (lower != upper).any():
            body, lower, upper = -body, -upper, -lower
        return Rule(source, Linear(self.columns, body, indexed_group(source), member), lower, upper)

    def _terms(self, source: Source, agents: Array | None = None) -> Iterator[Summand]:
        tables = zip(self.model.terms, self._term_sources, self._term_owners, self._term_spans)
        for term, sources, owners, spans in tables:
            chosen = np.flatnonzero(sources == source.number)
            if agents is not None:
                chosen = chosen[np.isin(owners[chosen], agents)]
            patterns = 2 * self._patterns(term.argument, chosen, term.size)
            patterns += spans[chosen] & term.operator.is_set
            for pattern in distinct(patterns):
                blocks, member = self._by_member(source, chosen[patterns == pattern], owners)
                found = Blocks(self.columns, term, indexed_group(source), blocks, member)
                for summand in write_term(found):
                    yield summand.qualified()._replace(spans_agents=bool(pattern % 2))
        yield from self._quadratics(source, agents)

    def holders(self, source: Source) -> Array:
        """The agents that have its terms and its local constraints. None if a term spans two."""
        found = [self._local.owners[self._local.sources == source.number]]
        found += [self.model.owner[u.columns] for u in self.unknowns(source) if u.kind == "slack"]
        tables = zip(self.model.terms, self._term_sources, self._term_owners, self._term_spans)
        for term, sources, owners, spans in tables:
            own = sources == source.number
            if (own & spans).any() and not term.operator.is_set:
                return np.zeros(0, dtype=int)
            found.append(owners[own & ~spans])
        for form in self.model.quadratics:
            if self.columns.source_of[form.origin] == source.number:
                found.append(distinct(self.model.owner[form.argument.columns]))
                if len(found[-1]) > 1:
                    return np.zeros(0, dtype=int)
        agents = distinct(np.concatenate(found))
        return agents[agents >= 0]

    def _quadratics(self, source: Source, agents: Array | None) -> Iterator[Summand]:
        own = [
            q for q in self.model.quadratics if self.columns.source_of[q.origin] == source.number
        ]
        if agents is not None:
            own = [
                q for q in own if np.isin(self.model.owner[q.argument.columns[:1]], agents).all()
            ]
        group = indexed_group(source)
        count = len(group.parties) if group else 1
        is_family = count > 1 and len(own) % count == 0
        each = len(own) // count if is_family else len(own)
        for turn in range(each):
            forms = own[turn::each]
            argument = stack([form.argument for form in forms])
            member = np.repeat(np.arange(len(forms)), [form.argument.size for form in forms])
            linear = Linear(self.columns, argument, group if is_family else None, member)
            matrices = [form.matrix for form in forms]
            data = Data.of_family(matrices) if is_family else Data.of(matrices[0])
            matrix, inside = self.columns.glossary.data(data, spreads=False)[0], linear.formula()
            gradient = linear, lambda matrix=matrix, inside=inside: 2 * a.product(matrix, inside)
            yield Summand(atoms.quadratic(inside, matrix), "", [linear], [gradient])

    def _held(self, unknown: Unknown, agents: Array | None) -> Array:
        columns = unknown.columns
        return columns if agents is None else columns[np.isin(self.model.owner[columns], agents)]

    def entries(self, unknown: Unknown, columns: Array) -> Linear:
        picked = Affine(None, columns, np.ones(len(columns)), np.zeros(len(columns)))
        return Linear(self.columns, picked, unknown.group, self.columns.member[columns])

    def share(self, unknown: Unknown, held: Array) -> Math:
        """Some entries of an unknown that is dealt out."""
        if _is_even(held):
            return a.typeset(self.entries(unknown, held).formula())
        return _share_of(unknown.symbol)

    def _linear_cost(self, unknown: Unknown, agents: Array | None = None) -> Iterator[Summand]:
        columns = self._held(unknown, agents)
        priced = columns[self.model.linear[columns] != 0]
        if len(priced):
            member = distinct(self.columns.member[columns])
            rows = np.searchsorted(member, self.columns.member[priced])
            row = Affine(rows, priced, self.model.linear[priced], np.zeros(len(member)))
            linear = Linear(self.columns, row, unknown.group, member)
            yield Summand(linear.formula(), "", [linear], [(linear, lambda: a.number(1))])

    def _box(self, unknown: Unknown, agents: Array | None = None) -> Iterator[Summand]:
        model, held = self.model, self._held(unknown, agents)
        bounded = held[np.isfinite(model.lower[held]) | np.isfinite(model.upper[held])]
        if not len(bounded):
            return
        is_slice = _is_even(bounded)
        columns = bounded if is_slice and not unknown.group else held
        linear, lower, upper = (
            self.entries(unknown, columns),
            model.lower[columns],
            model.upper[columns],
        )
        is_share = agents is not None and LONGEST_INLINE < len(bounded) < len(unknown.columns)
        if is_share and is_slice and unknown.ndim == 1 and not unknown.group:
            condition = self._share_of_box(unknown, columns)
        elif len(held) < len(unknown.columns) and not is_slice and not unknown.group:
            ends = model.lower[unknown.columns], model.upper[unknown.columns]
            condition = _share_of(between(self.entries(unknown, unknown.columns), *ends))
        else:
            condition = between(linear, lower, upper)
        prox = FIXED if len(bounded) == len(held) and (lower == upper).all() else CLIP
        yield Summand(a.indicator(condition), prox, [linear])

    def _share_of_box(self, unknown: Unknown, columns: Array) -> Math:
        """Evenly spaced entries, whose bounds keep the names that they have for the whole."""
        first, second, last = self.columns.position[columns[[0, 1, -1]]].tolist()
        key = span(range(first, last + 1, second - first), unknown.size)
        ends = self.model.lower[unknown.columns], self.model.upper[unknown.columns]
        return between(self.entries(unknown, unknown.columns), *ends, key)

    def _summands(self, source: Source, agents: Array | None = None) -> list[list[Summand]]:
        others: list[Summand] = []
        for unknown in self.unknowns(source):
            others += [*self._linear_cost(unknown, agents), *self._box(unknown, agents)]
        return [list(self._terms(source, agents)), others]

    def summands(self, sources: Sequence[Source], agents: Array | None = None) -> list[Summand]:
        """The sources' terms, and then the linear costs and the boxes of their unknowns."""
        found = [
            self._whole_summands(source) if agents is None else self._summands(source, agents)
            for source in sources
        ]
        return [summand for part in zip(*found) for summands in part for summand in summands]

    def unshown_holders(self, *, smooth: bool) -> Array:
        """The agents that hold a term which the lesson does not show."""
        model, tables = self.model, zip(self.model.terms, self._term_sources, self._term_owners)
        found = [o[s < 0] for term, s, o in tables if term.operator.is_smooth == smooth]
        unnamed = self.columns.unknown_of[: model.size] < 0
        if smooth:
            hidden = (q for q in model.quadratics if self.columns.source_of[q.origin] < 0)
            found += [model.owner[q.argument.columns[:1]] for q in hidden]
            found.append(model.owner[unnamed & (model.linear != 0)])
        else:
            is_bounded = np.isfinite(model.lower) | np.isfinite(model.upper)
            found += [
                model.owner[unnamed & is_bounded],
                self._local.owners[self._local.sources < 0],
            ]
        return distinct(np.concatenate(found))

    @functools.cached_property
    def _local_sources(self) -> Array:
        """The numbers of those that have given a constraint on one agent, with -1 for unshown."""
        tables = zip(self.model.terms, self._term_sources, self._term_spans)
        sets = (sources[~spans] for term, sources, spans in tables if term.operator.is_set)
        return distinct(np.concatenate([self._local.sources, *sets]))

    def has_local_part(self, source: Source | None = None) -> bool:
        """Of one source, or of any."""
        return source.number in self._local_sources if source else bool(len(self._local_sources))

    def unshown_rows(self) -> Array:
        return np.flatnonzero(self._coupling.sources < 0)
