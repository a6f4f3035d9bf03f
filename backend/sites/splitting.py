"""P1 without the coordinates that stand for what sites expose, and the way back.

A stand-in that is only in coupling rows is left out, and its site adds that load. One that also has
a bound or a cost stays as a copy, which a further coupling row holds equal to the site's own.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from asynppg.backend.algorithms.base import Start
from asynppg.backend.common.arrays import Array, Sparse
from asynppg.backend.problem.form import Point, StandardForm
from asynppg.backend.problem.peers import Seat
from asynppg.backend.termination.certificates import Conflict


class StandIns(NamedTuple):
    """A site's agent, and the coordinate of P1 for each entry that it exposes."""

    agent: int
    columns: Array


def _is_only_coupled(form: StandardForm) -> Array:
    costs = form.costs
    is_bare = (costs.linear == 0) & (costs.diagonal == 0)
    is_bare &= np.isinf(costs.lower) & np.isinf(costs.upper)
    matrices = [form.local.matrix, costs.matrix, *(terms.matrix for terms in costs.smooth)]
    for matrix in matrices:
        if matrix is not None:
            is_bare[matrix.indices] = False
    for terms in costs.nonsmooth:
        is_bare[terms.index] = False
    return is_bare


class Split:
    """`form` is what stays here. Its coupling rows are those of `whole`, and then the copies'."""

    def __init__(self, whole: StandardForm, stand_ins: Sequence[StandIns]) -> None:
        self.whole, self.stand_ins = whole, stand_ins
        size, is_exposed = whole.costs.size, np.zeros(whole.costs.size, dtype=bool)
        for each in stand_ins:
            is_exposed[each.columns] = True
        self._is_left_out = is_exposed & _is_only_coupled(whole)
        self._kept = kept = np.flatnonzero(~self._is_left_out)
        copies = sp.eye_array(size, format="csr")[np.flatnonzero(is_exposed & ~self._is_left_out)]
        self._copies = slice(whole.A.shape[0], whole.A.shape[0] + copies.shape[0])
        slack = np.where(whole.slack >= 0, whole.slack - (size - len(kept)), -1)
        self.form = StandardForm(
            replace(whole.costs.select(kept), constant=whole.costs.constant),
            sp.vstack([whole.A, -copies], format="csr")[:, kept],
            replace(whole.local, matrix=whole.local.matrix[:, kept]),
            whole.owner[kept],
            np.append(slack, np.full(copies.shape[0], -1)),
            whole.agent_count,
        )
        theirs = sp.vstack(
            [whole.A @ sp.diags_array(self._is_left_out * 1.0), copies], format="csc"
        )
        theirs.eliminate_zeros()
        self.seats: list[Seat] = []
        #: For each site, its coupling rows by the entries that it exposes.
        self.couplings: list[Sparse] = []
        for agent, columns in stand_ins:
            own = theirs[:, columns]
            rows, places = np.unique(own.indices, return_inverse=True)
            self.seats.append(Seat(agent, rows))
            shape = len(rows), len(columns)
            self.couplings.append(sp.csc_array((own.data, places, own.indptr), shape=shape))

    def narrowed(self, start: Start, copies_prices: Array | None) -> Start:
        """A start of the whole, as one of `form`."""
        count = self._copies.stop - self._copies.start
        prices = np.zeros(count) if copies_prices is None else copies_prices
        multiplier = np.insert(start.multiplier, self._copies.start, prices)
        return replace(start, x=start.x[self._kept], multiplier=multiplier)

    def copies_prices(self, multiplier: Array) -> Array:
        return multiplier[self._copies]

    def widened(self, values: Array, exposed: Sequence[Array | float] = ()) -> Array:
        """From a number for each coordinate of `form`, and the sites', to one for each of P1."""
        wide = np.zeros(self.whole.costs.size)
        for each, own in zip(self.stand_ins, exposed):
            wide[each.columns] = own
        wide[self._kept] = values
        return wide

    def point(self, point: Point, exposed: Sequence[Array]) -> Point:
        return replace(
            point,
            x=self.widened(point.x, exposed),
            multiplier=point.multiplier[: self._copies.start],
            subgradient=self.widened(point.subgradient),
        )

    def conflict(self, conflict: Conflict) -> Conflict:
        rows = np.delete(conflict.rows, self._copies)
        return Conflict(rows, self.widened(conflict.columns), conflict.shortfall)
