"""Names for the columns of the translator's models."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.modeling.explanation.declared import Declared
from asynppg.modeling.explanation.formulas.symbol_table import Group, Source
from asynppg.modeling.rendering import notation as n
from asynppg.modeling.rendering.notation import Math
from asynppg.translators.ir.affine import Affine
from asynppg.translators.ir.model import Block, Model


@dataclass(eq=False)
class Unknown:
    """A variable of the user's or of a step's. In an indexed group, each member has its own."""

    kind: str
    source: Source
    stem: Math
    #: Its columns, member after member.
    columns: Array
    #: One member's, or the largest if they differ.
    shape: tuple[int, ...]
    #: For a symmetric matrix: the whole of it, and the position that holds each of its entries.
    whole: tuple[Math, Array] | None = None

    @property
    def group(self) -> Group | None:
        """The group over whose members its index runs."""
        return indexed_group(self.source)

    @cached_property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def ndim(self) -> int:
        return len(self.shape) if self.size > 1 else 0

    @property
    def symbol(self) -> Math:
        return n.subscript(self.stem, self.group.index) if self.group else self.stem


def indexed_group(source: Source) -> Group | None:
    return source.group if source.group and source.group.is_indexed else None


def distinct(labels: Array) -> Array:
    """`np.unique` for small numbers from -1 up, which needs no sorting."""
    return np.flatnonzero(np.bincount(labels + 1)) - 1


def ranks(labels: Array) -> Array:
    """For sorted labels: how many equal ones come before each."""
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    return np.arange(len(labels)) - np.repeat(starts, np.diff(starts, append=len(labels)))


class Columns:
    """Steps only append columns, so the names for the last model serve all of them."""

    def __init__(self, declared: Declared, model: Model, entries: dict[int, Affine]) -> None:
        self.declared, self.symbol_table, self.glossary = (
            declared,
            declared.symbol_table,
            declared.glossary,
        )
        self.owner = model.owner
        #: For each origin, the number of its source, or -1 if that is not shown.
        self.source_of = self.symbol_table.numbers_of(model.origins)
        self.unknowns: list[Unknown] = []
        #: For each column: its unknown or -1, the member who has it, and its place there.
        self.unknown_of = np.full(model.size, -1)
        self.member = np.zeros(model.size, dtype=int)
        self.position = np.zeros(model.size, dtype=int)
        found = self._gathered(model)
        counts = Counter(kind for _, kind, _ in found)
        for (number, kind, _), parts in found.items():
            source = self.symbol_table.sources[number]
            if kind == "variable":
                stem = self.glossary.stem_of(source)
            else:
                stem = self.glossary.fresh(kind, is_alone=counts[kind] == 1)
            self._add(Unknown(kind, source, stem, np.concatenate(parts), ()), entries)

    def sources(self, origins: Array) -> list[Source]:
        """Those that are shown."""
        numbers = distinct(self.source_of[origins])
        return [self.symbol_table.sources[number] for number in numbers if number >= 0]

    def _gathered(self, model: Model) -> dict[tuple[int, str, int], list[Array]]:
        """Columns by their source, their kind, and their block's turn within its origin."""
        found: dict[tuple[int, str, int], list[Array]] = {}
        turns: Counter[int] = Counter()
        places = self.symbol_table.places

        def turn_in_series(pair: tuple[int, Block]) -> tuple[bool, int]:
            block = pair[1]
            place = places.get(block.source.id) if block.kind == "variable" else None
            return block.kind != "variable", place.turn if place else 0

        for place, block in sorted(enumerate(model.blocks), key=turn_in_series):
            if not isinstance(block.origin, int):
                sources = self.source_of[block.origin]
                for number in distinct(sources[sources >= 0]).tolist():
                    columns = block.start + np.flatnonzero(sources == number)
                    found[number, block.kind, place] = [columns]
            elif (number := int(self.source_of[block.origin])) >= 0 and block.size:
                turns[block.origin] += 1
                columns = np.arange(block.start, block.start + block.size)
                found.setdefault((number, block.kind, turns[block.origin]), []).append(columns)
        return found

    def _add(self, unknown: Unknown, entries: dict[int, Affine]) -> None:
        columns = unknown.columns
        if unknown.group:
            member = self.symbol_table.member[self.owner[columns]]
            order = np.argsort(member, kind="stable")
            unknown.columns = columns = columns[order]
            self.member[columns] = member[order]
        self.unknown_of[columns] = len(self.unknowns)
        self.position[columns] = position = ranks(self.member[columns])
        unknown.shape = (int(position.max()) + 1,) if position.any() else ()
        if unknown.kind == "variable":
            _shape_as_declared(unknown, entries)
        self.unknowns.append(unknown)

    def symbol_of_member(self, unknown: Unknown, member: int) -> Math:
        if unknown.kind == "variable" and unknown.source.members > 1:
            return self.glossary.variable(unknown.source.items[member * unknown.source.turns])
        first = 0 if unknown.group and unknown.group.is_population else 1
        return n.subscript(unknown.stem, n.literal(str(first + member)))


def _shape_as_declared(unknown: Unknown, entries: dict[int, Affine]) -> None:
    """A matrix with a structure has columns for its free entries alone."""
    variable, shape = unknown.source.items[0], unknown.source.shape
    if np.prod(shape) == unknown.size:
        unknown.shape = shape
        return
    held = entries[variable.id].columns
    if len(held) == np.prod(shape):
        unknown.whole = unknown.symbol, held - held.min()
    unknown.stem = n.call("vech" if unknown.whole else "free", unknown.stem)
