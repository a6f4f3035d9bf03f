"""A model between two steps, as the terms, boxes and rows that a lesson shows."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from asynppg.backend.arrays import Array
from asynppg.modeling.explanation import algebra as a
from asynppg.modeling.explanation import atoms
from asynppg.modeling.explanation import notation as n
from asynppg.modeling.explanation.cast import Source
from asynppg.modeling.explanation.columns import Columns, Unknown, distinct, indexed_group
from asynppg.modeling.explanation.data import Data
from asynppg.modeling.explanation.linear import Linear
from asynppg.modeling.explanation.notation import Math
from asynppg.modeling.explanation.terms import Blocks, Summand, between, write_term
from asynppg.translators.affine import Affine, stack
from asynppg.translators.model import Model

_MOST_PATTERNS = 4
#: The prox of a box, and of a box that is one point.
CLIP, FIXED = "clip", "a fixed value"


class Rule(NamedTuple):
    """Some rows of the model."""

    source: Source
    shown: Math
    body: Linear


class Statements:
    """Where a method takes `agents`, it keeps to what those agents hold."""

    def __init__(self, columns: Columns, model: Model) -> None:
        self.columns, self.model = columns, model
        self._row_sources = columns.source_of[model.rows.origin]
        self._term_sources = [columns.source_of[term.origin] for term in model.terms]
        self._term_owners = [term.owners(model.owner)[0] for term in model.terms]
        self._row_owners = model.rows.owners(model.owner)[0]
        self.rules = functools.cache(self._rules)
        self._whole_summands = functools.cache(self._summands)

    def _by_member(self, source: Source, chosen: Array, owners: Array) -> tuple[Array, Array]:
        """The chosen places in the order of their members, and those members."""
        if not indexed_group(source):
            return chosen, np.zeros(len(chosen), dtype=int)
        member = self.columns.cast.member[owners[chosen]] * (owners[chosen] >= 0)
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

    def _rules(self, source: Source) -> list[Rule]:
        rows, group = self.model.rows, indexed_group(source)
        chosen = np.flatnonzero(self._row_sources == source.number)
        if source.role == "attribute":  # An infinite end of `bounds=` is no constraint.
            chosen = chosen[np.isfinite(rows.lower[chosen]) | np.isfinite(rows.upper[chosen])]
        sorts = 4 * self._patterns(rows.body, chosen, 1)
        sorts += np.isfinite(rows.lower[chosen]) + 2 * np.isfinite(rows.upper[chosen])
        rules = []
        for sort in distinct(sorts):
            places, member = self._by_member(source, chosen[sorts == sort], self._row_owners)
            body, lower, upper = rows.body.take(places), rows.lower[places], rows.upper[places]
            if len(body.values) and (body.values < 0).all() and (lower != upper).any():
                body, lower, upper = -body, -upper, -lower
            linear = Linear(self.columns, body, group, member)
            rules.append(Rule(source, linear.qualified(between(linear, lower, upper)), linear))
        return rules

    def _terms(self, source: Source, agents: Array | None = None) -> Iterator[Summand]:
        for term, sources, owners in zip(self.model.terms, self._term_sources, self._term_owners):
            chosen = np.flatnonzero(sources == source.number)
            if agents is not None:
                chosen = chosen[np.isin(owners[chosen], agents)]
            patterns = self._patterns(term.argument, chosen, term.size)
            for pattern in distinct(patterns):
                blocks, member = self._by_member(source, chosen[patterns == pattern], owners)
                found = Blocks(self.columns, term, indexed_group(source), blocks, member)
                yield from (summand.qualified() for summand in write_term(found))
        yield from self._quadratics(source, agents)

    def _quadratics(self, source: Source, agents: Array | None) -> Iterator[Summand]:
        own = [
            q for q in self.model.quadratics if self.columns.source_of[q.origin] == source.number
        ]
        if agents is not None:
            own = [
                q for q in own if np.isin(self.model.owner[q.argument.columns[:1]], agents).all()
            ]
        group = indexed_group(source)
        is_family = (
            group is not None and len(own) % len(group.agents) == 0 and len(source.items) > 1
        )
        each = len(own) // len(source.items) if is_family else len(own)
        for turn in range(each):
            forms = own[turn::each]
            argument = stack([form.argument for form in forms])
            member = np.repeat(np.arange(len(forms)), [form.argument.size for form in forms])
            linear = Linear(self.columns, argument, group if is_family else None, member)
            matrices = [form.matrix for form in forms]
            data = Data.of_family(matrices) if is_family else Data.of(matrices[0])
            matrix, inside = self.columns.glossary.data(data, spreads=False)[0], linear.formula()
            pull = linear, lambda matrix=matrix, inside=inside: 2 * a.product(matrix, inside)
            yield Summand(atoms.quadratic(inside, matrix), "", [linear], [pull])

    def _held(self, unknown: Unknown, agents: Array | None) -> Array:
        columns = unknown.columns
        return columns if agents is None else columns[np.isin(self.model.owner[columns], agents)]

    def entries(self, unknown: Unknown, columns: Array) -> Linear:
        picked = Affine(None, columns, np.ones(len(columns)), np.zeros(len(columns)))
        return Linear(self.columns, picked, unknown.group, self.columns.member[columns])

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
        model, columns = self.model, self._held(unknown, agents)
        bounded = columns[np.isfinite(model.lower[columns]) | np.isfinite(model.upper[columns])]
        if not len(bounded):
            return
        is_slice = len(bounded) < 3 or not np.diff(bounded, 2).any()
        columns = bounded if is_slice and not unknown.group else columns
        linear, lower, upper = (
            self.entries(unknown, columns),
            model.lower[columns],
            model.upper[columns],
        )
        shown = a.piece(n.indicator(between(linear, lower, upper)))
        yield Summand(shown, FIXED if (lower == upper).all() else CLIP, [linear])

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
            found.append(
                model.owner[unnamed & (np.isfinite(model.lower) | np.isfinite(model.upper))]
            )
        return distinct(np.concatenate(found))

    def unshown_rows(self) -> Array:
        return np.flatnonzero(self._row_sources < 0)
