"""The matrix in front of one unknown, in the shortest notation that fits it."""

import math
from typing import NamedTuple

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.modeling.explanation.formulas import atoms
from asynppg.modeling.explanation.formulas.data import Data
from asynppg.modeling.explanation.formulas.glossary import Glossary
from asynppg.modeling.explanation.formulas.indexing import indexed, span
from asynppg.modeling.rendering import algebra as a
from asynppg.modeling.rendering import notation as n
from asynppg.modeling.rendering.algebra import Expr

_MOST_SLICES = 3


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
            return factor * a.piece(self.glossary.alphabet["I"]) if self.width > 1 else factor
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
        return indexed(a.call("vec", unknown), span(taken, int(np.prod(shape))))
    keys = []
    for axis, length in zip(axes, shape):
        first, last, step = int(axis[0]), int(axis[-1]), int(np.diff(axis[:2]).sum()) or 1
        keys.append(span(range(first, last + step, step), length))
    return indexed(unknown, ", ".join(keys))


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
