"""The translator's affine maps as formulas in the named unknowns."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from asynppg.backend.arrays import Array, is_sorted
from asynppg.modeling.explanation import algebra as a
from asynppg.modeling.explanation import atoms
from asynppg.modeling.explanation import notation as n
from asynppg.modeling.explanation.algebra import Expr
from asynppg.modeling.explanation.cast import Group
from asynppg.modeling.explanation.columns import Columns, Unknown, distinct, ranks
from asynppg.modeling.explanation.glossary import Data, Glossary
from asynppg.modeling.explanation.notation import Math
from asynppg.translators.affine import Affine

_MOST_SLICES, _MOST_NAMED = 3, 3


class Coefficient(NamedTuple):
    """The matrix in front of an unknown, as triplets. With `members`, each has its own."""

    glossary: Glossary
    members: int | None
    #: Those of the product, and of the unknown.
    row_shape: tuple[int, ...]
    shape: tuple[int, ...]
    #: Whether some members have fewer rows than `height`.
    is_padded: bool
    member: Array
    row: Array
    position: Array
    values: Array

    @property
    def height(self) -> int:
        return math.prod(self.row_shape)

    @property
    def width(self) -> int:
        return int(np.prod(self.shape))

    @property
    def is_diagonal(self) -> bool:
        return self.height == self.width and bool((self.row == self.position).all())

    def _table(self, place: Array, shape: tuple[int, ...]) -> tuple[Expr, int]:
        table = np.zeros((self.members or 1, int(np.prod(shape))))
        table[self.member, place] = self.values
        return tabulated(self.glossary, table, shape, self.members, self.is_padded)

    def _matrix(self) -> Expr:
        places = (self.member * self.height + self.row) * self.width + self.position
        order = np.argsort(places, kind="stable")
        data = Data((self.height, self.width), self.members, places[order], self.values[order])
        return self.glossary.data(data._replace(is_padded=self.is_padded), spreads=False)[0]

    def times(self, unknown: Expr) -> Expr:
        ndim = len(self.shape) if self.width > 1 else 0
        if self.is_diagonal and ndim > 1 and self.shape != self.row_shape:
            return self._replace(shape=self.row_shape).times(a.call("vec", unknown))
        if self.is_diagonal:
            factor, axes = self._table(self.position, self.shape)
            return atoms.times(factor, unknown, axes)
        if not ndim:
            factor, axes = self._table(self.row, (self.height,))
            return factor * unknown * (1 if axes else a.piece(n.ONES))
        if (sliced := self._slices(unknown)) is not None:
            return sliced
        if self.height == 1:
            factor, axes = self._table(self.position, self.shape)
            return a.inner(factor, unknown, ndim) if axes else factor * a.added_up(unknown, ndim)
        return a.product(self._matrix(), unknown if ndim == 1 else a.call("vec", unknown))

    def _slices(self, unknown: Expr) -> Expr | None:
        """A short sum of evenly spaced entries, such as x[1:] - x[:-1], if the matrix is one."""
        count, rest = divmod(len(self.row), (self.members or 1) * self.height)
        if rest or not 0 < count <= min(_MOST_SLICES, self.width - 1 + (self.height > 1)):
            return None
        rows, positions, values = (
            each.reshape(-1, self.height, count) for each in (self.row, self.position, self.values)
        )
        steps = np.diff(positions[0], axis=0)
        is_regular = (rows == np.arange(self.height)[:, None]).all()
        if not (is_regular and (positions == positions[0]).all() and (steps == steps[:1]).all()):
            return None
        if not steps.all():
            return None
        terms = []
        for k in np.argsort(values[0, 0] < 0, kind="stable"):
            first = int(positions[0, 0, k])
            step = int(steps[0, k]) if len(steps) else 1
            entries = _entries(unknown, self.shape, range(first, first + step * self.height, step))
            factor, axes = tabulated(self.glossary, values[:, :, k], (self.height,), self.members)
            terms.append(atoms.times(factor, entries, axes))
        return a.total(terms)

    def transposed_times(self, vector: Expr) -> Expr:
        if self.is_diagonal:
            product = self._replace(shape=self.row_shape).times(vector)
            return a.call("mat", product) if len(self.shape) > len(self.row_shape) > 0 else product
        vector = a.call("vec", vector) if len(self.row_shape) > 1 else vector
        if self.height == 1:
            factor, axes = self._table(self.position, self.shape)
            return factor * vector * (1 if axes else a.piece(n.ONES))
        if self.width == 1:
            factor, axes = self._table(self.row, (self.height,))
            return a.inner(factor, vector, 1) if axes else factor * a.added_up(vector, 1)
        product = a.product(a.transposed(self._matrix()), vector)
        return product if len(self.shape) == 1 else a.call("mat", product)

    def as_block(self) -> Expr:
        if self.is_diagonal:
            factor, axes = self._table(self.position, self.shape)
            if axes:
                return a.call("diag", factor)
            return factor * a.piece(n.bold("I")) if self.width > 1 else factor
        if self.height > 1 and self.width > 1:
            return self._matrix()
        is_row = self.height == 1
        place, length = (self.position, self.width) if is_row else (self.row, self.height)
        factor, axes = self._table(place, (length,))
        vector = factor if axes else factor * a.piece(n.ONES)
        if not is_row:
            return vector
        return a.transposed(factor) if axes else factor * a.piece(n.transposed(n.ONES))


def _entries(unknown: Expr, shape: tuple[int, ...], taken: range) -> Expr:
    """Some positions of an unknown, which count through a matrix column by column."""
    axes = np.unravel_index(np.array(taken), shape, order="F")
    if sum(np.ptp(axis) > 0 for axis in axes) > 1:
        return a.indexed(a.call("vec", unknown), a.span(taken, int(np.prod(shape))))
    keys = []
    for axis, length in zip(axes, shape):
        first, last, step = int(axis[0]), int(axis[-1]), int(np.diff(axis[:2]).sum()) or 1
        keys.append(a.span(range(first, last + step, step), length))
    return a.indexed(unknown, ", ".join(keys))


def tabulated(
    glossary: Glossary,
    table: Array,
    shape: tuple[int, ...],
    members: int | None,
    is_padded: bool = False,
) -> tuple[Expr, int]:
    """Data with a row for each member, which holds an array of the shape in column-major order."""
    arrays = table.reshape(len(table), *shape[::-1]).transpose(0, *range(len(shape), 0, -1))
    data = Data.of(arrays, members) if members else Data.of(arrays[0])
    return glossary.data(data._replace(is_padded=is_padded))


class Linear:
    """Some rows of an affine map. `member` rises and says whose each is; it is 0 with no group."""

    def __init__(
        self, columns: Columns, affine: Affine, group: Group | None, member: Array
    ) -> None:
        self.columns, self.affine, self.group = columns, affine, group
        self._coefficients: dict[tuple[Unknown, int | None], Coefficient] = {}
        self._row = ranks(member)
        #: Those who have rows are numbered among themselves.
        self._member = np.cumsum(self._row == 0) - 1
        count = int(self._member[-1]) + 1
        self._members = count if group else None
        self.is_for_some = group is not None and count < len(group.agents)
        self.height = int(self._row.max()) + 1
        self._is_padded = count * self.height > affine.size
        self._unknown_of = columns.unknown_of[affine.columns]
        present = distinct(self._unknown_of)
        self.unknowns = [columns.unknowns[k] for k in present if k >= 0]
        #: Whether it holds columns that the lesson does not show.
        self.is_partial = len(self.unknowns) < len(present)
        #: That of the rows, which is the shape of an unknown if they are its entries.
        self.shape: tuple[int, ...] = (self.height,) if self.height > 1 else ()
        shapes = {unknown.shape for unknown in self.unknowns}
        is_matrix = len(shapes) == 1 and self.unknowns[0].ndim > 1
        if is_matrix and all(self._coefficient(u, None).is_diagonal for u in self.unknowns):
            self.shape = shapes.pop()
        #: Whether the rows are the entries of one symmetric matrix, times a number.
        self._is_symmetric = self._is_whole_matrix()
        if self._is_symmetric:
            self.shape = (math.isqrt(self.height),) * 2

    def _is_whole_matrix(self) -> bool:
        whole = self.unknowns[0].whole if len(self.unknowns) == 1 and not self.group else None
        affine = self.affine
        if whole is None or not affine.is_simple or np.ptp(affine.values):
            return False
        return np.array_equal(self.columns.position[affine.columns], whole[1])

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def qualified(self, shown: Math) -> Math:
        return n.row(shown, n.words(" for some "), n.INDEX) if self.is_for_some else shown

    def data(self, values: Array) -> tuple[Expr, int]:
        """One number for each row."""
        if (values == values[0]).all():
            return a.number(values[0]), 0
        table = np.zeros((self._members or 1, self.height))
        table[self._member, self._row] = values
        return tabulated(self.columns.glossary, table, self.shape, self._members, self._is_padded)

    def coefficient(self, unknown: Unknown, only: int | None = None) -> Coefficient:
        """For all the members that have the unknown, or for one of them."""
        if (unknown, only) not in self._coefficients:
            self._coefficients[unknown, only] = self._coefficient(unknown, only)
        return self._coefficients[unknown, only]

    def _coefficient(self, unknown: Unknown, only: int | None) -> Coefficient:
        names, affine = self.columns, self.affine
        chosen = self._unknown_of == names.unknowns.index(unknown)
        if only is not None:
            chosen &= names.member[affine.columns] == only
        rows, columns, values = affine.rows[chosen], affine.columns[chosen], affine.values[chosen]
        members, member = self._members, self._member[rows]
        if unknown.group and not self.group and only is None:
            members, member = len(unknown.group.agents), names.member[columns]
        triplets = member, self._row[rows], names.position[columns], values
        order = slice(None) if is_sorted(member) else np.argsort(member, kind="stable")
        ordered = (each[order] for each in triplets)
        return Coefficient(
            names.glossary, members, self.shape, unknown.shape, self._is_padded, *ordered
        )

    def _parts(self, unknown: Unknown) -> Iterator[Expr]:
        found, symbol = self.coefficient(unknown), a.piece(unknown.symbol)
        if unknown.whole and self._is_symmetric:
            yield a.number(found.values[0]) * a.piece(unknown.whole[0])
            return
        if self.group or not unknown.group:
            yield found.times(symbol)
            return
        involved = distinct(found.member)
        if len(involved) <= _MOST_NAMED and len(involved) < len(unknown.group.agents):
            for member in involved.tolist():
                name = self.columns.symbol_of_member(unknown, member)
                yield self.coefficient(unknown, member).times(a.piece(name))
        elif unknown.size == 1 and self.height > 1:
            order = np.lexsort((found.member, found.row))
            row, member, values = found.row[order], found.member[order], found.values[order]
            shape = (len(unknown.group.agents),)
            whole = Coefficient(
                found.glossary, None, self.shape, shape, False, 0 * row, row, member, values
            )
            yield whole.times(a.piece(unknown.stem))
        else:
            yield a.summed(found.times(symbol))

    def formula(self) -> Expr:
        shown = self.unknowns[: 2 * a.MOST_SUMMANDS]
        terms = [part for unknown in shown for part in self._parts(unknown)]
        if not all(map(a.is_negative, terms[:-1])):
            terms[:-1] = sorted(terms[:-1], key=a.is_negative)
        linear = a.chained(terms, is_partial=self.is_partial)
        return linear + a.chained([self.data(self.affine.offset)[0]])


#: A smooth term's gradient in one of its arguments, which is computed only if it is shown.
Pull = tuple[Linear, Callable[[], Expr]]
