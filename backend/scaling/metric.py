"""Masses and rates that follow the run.

Give each coordinate a size c and each row a size r. Pock and Chambolle's steps,

    mass_j = sum_i |A_ij| r_i / c_j,        rate_i = r_i / sum_j |A_ij| c_j,

are stable for any sizes, and the distance to the solution is least in their metric when the sizes
are the distances still to go. Those just travelled stand in for them. So a coordinate that rests
at a bound, or a row that is slack, stops holding the others back.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from asynppg.backend.common.arrays import Array, Sparse, dot
from asynppg.backend.problem.costs import Costs
from asynppg.backend.scaling.equilibration import absolute, column_norms, rates, reaches
from asynppg.backend.scaling.layout import Subproblem

# At one restart a size changes by at most these factors. Resting coordinates must wake quickly.
_FALL, _RISE = 3.0, 10.0


class Movement(NamedTuple):
    """Squared lengths in the first metric. They add up over shards."""

    x: float
    multiplier: float
    #: Without the coordinates that are in no row.
    linked_x: float
    column_sizes: float
    row_sizes: float

    @staticmethod
    def total(parts: Iterable["Movement"]) -> "Movement":
        return Movement(*map(sum, zip(*parts)))

    def usual(self) -> tuple[float, float]:
        """The typical ratio of a distance to a size, for coordinates and for rows."""
        if not self.column_sizes or not self.row_sizes:
            return 0.0, 0.0
        return (self.linked_x / self.column_sizes) ** 0.5, (self.multiplier / self.row_sizes) ** 0.5


class Metric:
    """With a `stiffness`, the coupling rows' entries count so many times."""

    def __init__(self, subproblem: Subproblem, stiffness: float = 1.0) -> None:
        self._subproblem, self._stiffness = subproblem, stiffness
        priced = subproblem.row_costs.size
        self._first_rate, self._stiffening = subproblem.rate[:priced], np.zeros(1)
        self._first_norm = subproblem.column_norm
        if stiffness != 1:
            is_coupling = subproblem.row_owner < 0
            sizes = subproblem.row_factor * is_coupling, subproblem.column_factor
            coupled = column_norms(absolute(subproblem.links), subproblem.agent_costs, *sizes)
            self._stiffening = (stiffness - 1) * coupled
            self._first_norm = subproblem.column_norm + self._stiffening
            self._first_rate = self._first_rate / np.where(is_coupling[:priced], stiffness, 1.0)
        self.column_norm, self.rate = self._first_norm, self._first_rate
        self.column_size, self.row_size = subproblem.column_factor, subproblem.row_factor
        self._alone = np.flatnonzero(np.diff(subproblem.links.indptr) == 0)

    @cached_property
    def _absolute(self) -> Sparse:
        magnitudes = absolute(self._subproblem.links)
        if self._stiffness != 1:
            magnitudes = magnitudes.copy()
            magnitudes.data[self._subproblem.row_owner[magnitudes.indices] < 0] *= self._stiffness
        return magnitudes

    @cached_property
    def _size_lengths(self) -> tuple[float, float]:
        rows = self._subproblem.row_factor[: len(self.rate)]
        return self._lengths(self._subproblem.column_factor)[1], dot(rows / self._first_rate, rows)

    def _lengths(self, vector: Array) -> tuple[float, float]:
        """A squared length over all coordinates, and over those that are in some row."""
        column_norm = self._first_norm
        whole = float(np.einsum("i,i,i->", vector, vector, column_norm))
        if not len(self._alone):
            return whole, whole
        linked = vector.copy()
        linked[self._alone] = 0.0
        return whole, dot(linked * column_norm, linked)

    def loosen(self) -> None:
        """Return to the first sizes, with the masses that are stable for any sizes."""
        subproblem = self._subproblem
        self.column_norm, self.rate = (
            subproblem.column_norm / subproblem.tightening + self._stiffening,
            self._first_rate,
        )
        self.column_norm[self._alone] = subproblem.column_norm[self._alone]
        self.column_size, self.row_size = subproblem.column_factor, subproblem.row_factor

    def measure(self, moved: Array, turned: Array) -> Movement:
        whole, linked = self._lengths(moved)
        return Movement(whole, dot(turned / self._first_rate, turned), linked, *self._size_lengths)

    def follow(
        self, travelled: tuple[Array, Array], usual: tuple[float, float], span: float, shared: Array
    ) -> Array:
        """Move the sizes towards the distances travelled, but keep within `span` of the first.

        `shared` has the new sizes of the rows that are priced elsewhere. Returns these agents'
        part of sum_j |A_ij| c_j, for every row.
        """
        subproblem, own = self._subproblem, slice(len(self.rate))
        columns = (self.column_size, subproblem.column_factor, subproblem.agent_costs)
        rows = (self.row_size[own], subproblem.row_factor[own], subproblem.row_costs)
        return self._take(
            _nearer(travelled[0], usual[0], span, *columns),
            np.concatenate([_nearer(travelled[1], usual[1], span, *rows), shared]),
        )

    def stretch(self) -> tuple[Array, Array]:
        """The sizes as multiples of the first ones, for coordinates and the rows priced here."""
        subproblem, own = self._subproblem, slice(len(self.rate))
        columns = self.column_size / subproblem.column_factor
        rows = self.row_size[own] / subproblem.row_factor[own]
        return columns.astype(np.float32), rows.astype(np.float32)

    def set_stretch(self, columns: Array, rows: Array) -> Array:
        """Take such multiples, here for every row. Returns what `follow` does."""
        subproblem = self._subproblem
        return self._take(columns * subproblem.column_factor, rows * subproblem.row_factor)

    def _take(self, column_size: Array, row_size: Array) -> Array:
        subproblem, self.column_size, self.row_size = self._subproblem, column_size, row_size
        self.column_norm = column_norms(
            self._absolute, subproblem.agent_costs, self.row_size, self.column_size
        )
        self.column_norm[self._alone] = subproblem.column_norm[self._alone]
        return self.reach()

    def reach(self) -> Array:
        return reaches(self._absolute, self._subproblem.agent_costs, self.column_size)

    def set_reach(self, reach: Array) -> None:
        """Take the whole of sum_j |A_ij| c_j for the rows that are priced here."""
        self.rate = rates(self._subproblem.row_costs, self.row_size[: len(reach)], reach)


def _nearer(
    travelled: Array, usual: float, span: float, size: Array, first: Array, costs: Costs
) -> Array:
    """Halfway, in logs, from `size` to `|travelled| / usual`."""
    if not 0 < usual < np.inf:
        return size
    factor = np.abs(travelled)
    factor /= size
    factor /= usual
    for index in costs.tied_blocks():
        factor[index] = np.sqrt(np.mean(factor[index] ** 2, axis=1, keepdims=True))
    np.sqrt(np.clip(factor, _FALL**-2, _RISE**2, out=factor), out=factor)
    factor *= size
    factor /= first
    return np.multiply(np.clip(factor, 1 / span, span, out=factor), first, out=factor)
