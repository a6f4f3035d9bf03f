"""One conic program, solved by Clarabel within many boxes."""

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
    """Each method returns w, the first `size` columns, or None if the solver is not sure of it."""

    def __init__(self, data: ConicData | None, size: int) -> None:
        self._data, self._size = data, size

    def farthest(self, direction: Array, box: Box) -> Array | None:
        """For a program with no cost. The point need not be the very farthest."""
        return self._solve(box, -direction, is_elastic=False, doubt=np.inf)

    def cheapest(self, box: Box) -> Array | None:
        return self._solve(box, np.zeros(self._size), is_elastic=False, doubt=_DOUBT)

    def nearest(self, box: Box) -> Array | None:
        """For a program with no cost: the point in the least multiple of the box."""
        return self._solve(box, np.zeros(self._size), is_elastic=True, doubt=_DOUBT)

    def _solve(self, box: Box, linear: Array, *, is_elastic: bool, doubt: float) -> Array | None:
        if (data := self._data) is None:
            return None
        # The last column is the multiple of the box, and the last row holds it at 1 or above 0.
        (first, last), count = data.A.shape, len(box.reach)
        given, faces, each = data.A.tocoo(), box.matrix.tocoo(), np.arange(2 * count + 1)
        slopes, offset = faces.data / box.reach[faces.row], box.offset / box.reach
        rows = [given.row, first + faces.row, first + count + faces.row, first + each]
        columns = [given.col, faces.col, faces.col, np.full(len(each), last)]
        values = np.concatenate([given.data, slopes, -slopes, -np.ones(len(each))])
        A = sp.csc_matrix((values, (np.concatenate(rows), np.concatenate(columns))))
        b = np.concatenate([data.b, -offset, offset, [0.0 if is_elastic else -1.0]])
        q, P = np.append(data.q, float(is_elastic)), sp.csc_matrix(data.P, copy=True)
        q[: self._size] += linear
        P.resize(last + 1, last + 1)
        width = (clarabel.NonnegativeConeT if is_elastic else clarabel.ZeroConeT)(1)
        cones = [*data.cones, clarabel.NonnegativeConeT(2 * count), width]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        found = clarabel.DefaultSolver(sp.triu(P, format="csc"), q, A, b, cones, settings).solve()
        if str(found.status) not in ("Solved", "AlmostSolved"):
            return None
        x, s, z = np.array(found.x), np.array(found.s), np.array(found.z)
        error = np.abs(P @ x + q + A.T @ z) @ np.abs(x) + np.abs(A @ x + s - b) @ np.abs(z) + s @ z
        size = np.abs(q) @ np.abs(x) + x @ (P @ x) + is_elastic
        return None if error > doubt * size else x[: self._size]
