"""What has been read of a model, in the order of reading, so that a part can be read again."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, cast

import cvxpy as cp
import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.operators import Operator
from asynppg.translators.ir.affine import Affine, stack
from asynppg.translators.ir.model import Block, Quadratic, Rows, Term

#: An operator, and the sizes of its blocks and of their parameters.
_Key = tuple[Operator, int, int]

_LONG = 10_000


class Reshaped(Exception):
    """Read again, an origin has other columns, rows or terms than it had."""


class _RowPiece(NamedTuple):
    body: Affine
    lower: float
    upper: float
    origin: int


class _TermPiece(NamedTuple):
    """Consecutive blocks of the term number `group`, from its block `first`."""

    #: Blocks with the same key form one term.
    key: _Key
    group: int
    first: int
    argument: Affine
    weight: Array
    parameters: Array
    origin: int


class _Lists(NamedTuple):
    blocks: list[Block]
    rows: list[_RowPiece]
    terms: list[_TermPiece]
    linear: list[Affine]
    quadratics: list[Quadratic]
    defining_rows: list[slice]

    def each(self) -> Iterator[list[Any]]:
        return iter(cast(tuple[list[Any], ...], self))

    def outline(self) -> tuple[object, ...]:
        """All that the places of later entries depend on."""
        return (
            [block[:3] for block in self.blocks],
            [piece.body.size for piece in self.rows],
            [(piece.key, len(piece.weight)) for piece in self.terms],
            len(self.linear),
            len(self.quadratics),
            self.defining_rows,
        )


class Tables:
    """Each entry is credited to `origin`."""

    def __init__(self) -> None:
        self.origin = -1
        self.size = self._row_count = 0
        self._lists = _Lists([], [], [], [], [], [])
        #: For each origin, the counts of columns and of rows and the lists' lengths before it.
        self._marks: list[tuple[int, ...]] = []
        #: For each key, the number of its term and its count of blocks.
        self._term_places: dict[_Key, list[int]] = {}
        self._merged_rows: Rows | None = None
        self._merged_terms: dict[int, Term] = {}

    @property
    def blocks(self) -> list[Block]:
        return self._lists.blocks

    @property
    def linear(self) -> list[Affine]:
        """Maps whose rows add up to the linear cost, but for the atoms in negative columns."""
        return self._lists.linear

    @property
    def quadratics(self) -> list[Quadratic]:
        return self._lists.quadratics

    @property
    def defining_rows(self) -> list[slice]:
        """Row ranges that define new columns, as opposed to those that the user wrote."""
        return self._lists.defining_rows

    def _mark(self) -> tuple[int, ...]:
        return (self.size, self._row_count, *map(len, self._lists.each()))

    def outline(self) -> tuple[object, ...]:
        """Equal for readings that differ in their entries alone."""
        return self._lists.outline()

    def next_origin(self) -> None:
        self.origin = len(self._marks)
        self._marks.append(self._mark())

    @contextmanager
    def replacing(self, origin: int) -> Iterator[None]:
        """What is added meanwhile takes the place of an origin's entries.

        After any error, `Reshaped` included, the tables are of no more use.
        """
        whole, places, end = self._lists, self._term_places, self._mark()
        start, stop = (*self._marks[origin : origin + 2], end)[:2]
        spans = [slice(*ends) for ends in zip(start[2:], stop[2:])]
        old = _Lists(*(entries[span] for entries, span in zip(whole.each(), spans)))
        self.origin, self.size, self._row_count = origin, start[0], start[1]
        self._lists = _Lists([], [], [], [], [], [])
        self._term_places = {piece.key: [piece.group, piece.first] for piece in old.terms[::-1]}
        yield
        if self._lists.outline() != old.outline():
            raise Reshaped
        for entries, span, new in zip(whole.each(), spans, self._lists.each()):
            entries[span] = new
        self._lists, self._term_places, (self.size, self._row_count) = whole, places, end[:2]

    def new_columns(self, count: int, kind: str = "epigraph", source: cp.Variable = None) -> Affine:
        self.blocks.append(Block(kind, self.size, count, self.origin, source))
        self.size += count
        return Affine.of_variable(self.size - count, count)

    def _add_rows(self, body: Affine, lower: float, upper: float) -> slice:
        self._lists.rows.append(_RowPiece(body, lower, upper, self.origin))
        self._merged_rows = None
        first = self._row_count
        self._row_count += len(body.offset)
        return slice(first, self._row_count)

    def _add_blocks(
        self, operator: Operator, argument: Affine, size: int, weight: Array, parameters: Array
    ) -> tuple[int, slice]:
        """Returns the number of their term, and their place in it."""
        key = (operator, size, parameters.shape[1])
        place = self._term_places.setdefault(key, [len(self._term_places), 0])
        group, first = place
        place[1] += len(weight)
        piece = _TermPiece(key, group, first, argument, weight, parameters, self.origin)
        self._lists.terms.append(piece)
        self._merged_terms.pop(group, None)
        return group, slice(first, place[1])

    def _groups(self) -> list[list[_TermPiece]]:
        groups = defaultdict(list)
        for piece in self._lists.terms:
            groups[piece.group].append(piece)
        return list(groups.values())

    def cost_arguments(self) -> list[Affine]:
        costs = [pieces for pieces in self._groups() if not pieces[0].key[0].is_set]
        return [stack([piece.argument for piece in pieces]) for pieces in costs]

    def linear_cost(self, column_count: int) -> tuple[Array, float]:
        """The coefficients and the constant."""
        columns = np.concatenate([np.zeros(0, dtype=np.int32), *(a.columns for a in self.linear)])
        values = np.concatenate([np.zeros(0), *(a.values for a in self.linear)])
        offset = np.concatenate([np.zeros(0), *(a.offset for a in self.linear)])
        coefficients = np.bincount(np.maximum(columns + 1, 0), values, column_count + 1)[1:]
        return coefficients.astype(float, copy=False), float(offset.sum())

    def linear_of(self, origin: int) -> list[Affine]:
        """An origin's part of `linear`."""
        place = 2 + _Lists._fields.index("linear")
        start, stop = (*self._marks[origin : origin + 2], self._mark())[:2]
        return self.linear[start[place] : stop[place]]

    def terms(self) -> tuple[Term, ...]:
        """A term of which nothing was read again is the same object as before."""
        groups = self._groups()
        for group, pieces in enumerate(groups):
            if group not in self._merged_terms:
                self._merged_terms[group] = _merged(pieces)
        return tuple(self._merged_terms[group] for group in range(len(groups)))

    def rows(self) -> Rows:
        if self._merged_rows is None:
            self._merged_rows = _stacked(self._lists.rows)
        return self._merged_rows


def _merged(pieces: list[_TermPiece]) -> Term:
    keys, _, _, arguments, weights, tables, origins = zip(*pieces)
    operator, size, _ = keys[0]
    origin = np.repeat(np.array(origins, dtype=np.int32), [len(weight) for weight in weights])
    argument = stack(arguments).tidied()
    return Term(operator, argument, size, np.concatenate(weights), np.concatenate(tables), origin)


def _stacked(pieces: list[_RowPiece]) -> Rows:
    bodies, lower, upper, origins = zip(*pieces) if pieces else ((), (), (), ())
    sizes = np.array([body.size for body in bodies], dtype=int)
    # Sorting a long piece by itself spares the others, which are mostly bounds.
    body = stack([piece.tidied() if piece.size > _LONG else piece for piece in bodies]).tidied()
    ends = []
    for given in (lower, upper):
        end = np.repeat(np.array(given, dtype=float), sizes)
        ends.append(np.subtract(end, body.offset, out=end, where=np.isfinite(end)))
    origin = np.repeat(np.array(origins, dtype=np.int32), sizes)
    return Rows(body.with_offset(np.zeros(body.size)), ends[0], ends[1], origin)
