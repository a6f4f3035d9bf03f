"""One conic program, solved by Clarabel within many boxes."""

from collections.abc import Iterator
from typing import NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from asynppg.backend.common.arrays import Array, Sparse
from asynppg.translators.compat.conic_data import ConicData

#: The share of an optimal value that the solver's residuals may put in doubt.
_DOUBT = 1e-6


class Box(NamedTuple):
    """|matrix w + offset| <= reach, entry by entry."""

    matrix: Sparse
    offset: Array
    reach: Array


class Boxed:
    """A point w is the first `size` columns. It is None where the solver leaves doubt."""

    def __init__(self, data: ConicData | None, size: int) -> None:
        self._data, self._size = data, size

    def farthest(self, direction: Array, box: Box) -> Iterator[Array]:
        """For a program with no cost: attempts, which may be neither feasible nor the farthest."""
        for unit in (1.0, self._unit(box)):
            if (found := self._solve(box, unit, direction)) is not None:
                yield found

    def cheapest(self, box: Box) -> Array | None:
        return self._solve(box, self._unit(box))

    def nearest(self, box: Box) -> Array | None:
        """For a program with no cost: the point in the least multiple of the box."""
        return self._solve(box, self._unit(box), is_elastic=True)

    def _unit(self, box: Box) -> float:
        """One in which all of the box is near 1, as a solver's tolerances assume."""
        lengths = abs(box.matrix) @ np.ones(self._size)
        spans = (np.abs(box.offset) + box.reach)[lengths > 0] / lengths[lengths > 0]
        return spans.max() if len(spans) else 1.0

    def _solve(
        self, box: Box, unit: float, direction: Array | None = None, is_elastic: bool = False
    ) -> Array | None:
        if (data := self._data) is None:
            return None
        # The last column is the multiple of the box, and the last row holds it at 1 or above 0.
        (first, last), count = data.A.shape, len(box.reach)
        given, faces, each = data.A.tocoo(), box.matrix.tocoo(), np.arange(2 * count + 1)
        slopes, offset = unit * faces.data / box.reach[faces.row], box.offset / box.reach
        rows = [given.row, first + faces.row, first + count + faces.row, first + each]
        columns = [given.col, faces.col, faces.col, np.full(len(each), last)]
        values = np.concatenate([given.data, slopes, -slopes, -np.ones(len(each))])
        A = sp.csc_matrix((values, (np.concatenate(rows), np.concatenate(columns))))
        b = np.concatenate([data.b / unit, -offset, offset, [0.0 if is_elastic else -1.0]])
        q, P = np.append(data.q, float(is_elastic)), sp.csc_matrix(unit * data.P)
        if direction is not None:
            q[: self._size] = -unit * direction
        P.resize(last + 1, last + 1)
        width = (clarabel.NonnegativeConeT if is_elastic else clarabel.ZeroConeT)(1)
        cones = [*data.cones, clarabel.NonnegativeConeT(2 * count), width]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        found = clarabel.DefaultSolver(sp.triu(P, format="csc"), q, A, b, cones, settings).solve()
        if str(found.status) not in ("Solved", "AlmostSolved"):
            return None
        x, s, z = np.array(found.x), np.array(found.s), np.array(found.z)
        error = np.abs(P @ x + q + A.T @ z) @ (np.abs(x) + 1) + np.abs(A @ x + s - b) @ np.abs(z)
        size = np.abs(q) @ np.abs(x) + x @ (P @ x) + is_elastic
        is_sure = direction is not None or error + s @ z <= _DOUBT * size
        return unit * x[: self._size] if is_sure else None
