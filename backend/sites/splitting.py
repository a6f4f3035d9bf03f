"""P1 without the coordinates that stand for what sites expose, and the way back.

A stand-in is in coupling rows and in the linear cost alone. Its site takes both over.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from asynppg.backend.algorithms.base import Start
from asynppg.backend.common.arrays import Array, Sparse
from asynppg.backend.problem.form import StandardForm
from asynppg.backend.problem.peers import Seat


class StandIns(NamedTuple):
    """A site's agent, and the coordinate of P1 for each entry that it exposes."""

    agent: int
    columns: Array


class Split:
    """`form` is what stays here. It has all the rows of `whole`."""

    def __init__(self, whole: StandardForm, stand_ins: Sequence[StandIns]) -> None:
        self.whole, self.stand_ins = whole, stand_ins
        exposed = np.concatenate([each.columns for each in stand_ins])
        self._kept = kept = np.delete(np.arange(whole.costs.size), exposed)
        self.form = StandardForm(
            replace(whole.costs.select(kept), constant=whole.costs.constant),
            whole.A[:, kept],
            replace(whole.local, matrix=whole.local.matrix[:, kept]),
            whole.owner[kept],
            np.where(whole.slack >= 0, whole.slack - len(exposed), -1),
            whole.agent_count,
        )
        self.seats: list[Seat] = []
        #: For each site, its coupling rows by the entries that it exposes.
        self.couplings: list[Sparse] = []
        by_column = whole.A.tocsc()
        for agent, columns in stand_ins:
            own = by_column[:, columns]
            rows, places = np.unique(own.indices, return_inverse=True)
            self.seats.append(Seat(agent, rows))
            shape = len(rows), len(columns)
            self.couplings.append(sp.csc_array((own.data, places, own.indptr), shape=shape))

    def narrowed(self, start: Start | None) -> Start:
        """A start of the whole, as one of `form`."""
        return replace(start, x=start.x[self._kept]) if start else Start.cold(self.form)

    def widened(self, values: Array, exposed: Sequence[Array | float] = ()) -> Array:
        """From a number for each coordinate of `form`, and the sites', to one for each of P1."""
        wide = np.zeros(self.whole.costs.size)
        wide[self._kept] = values
        for each, own in zip(self.stand_ins, exposed):
            wide[each.columns] = own
        return wide
