"""The coupling rows as the coordinator holds them: their slacks, and a natural step for each."""

import numpy as np

from asynppg.backend.algorithms.rounds.agents import shares
from asynppg.backend.common.arrays import Array, dot
from asynppg.backend.kernels import slots
from asynppg.backend.kernels.packing import pack_side
from asynppg.backend.scaling.layout import Layout


class CouplingRows:
    """Row r reads load_r = z_r. The slack z has a cost g: bounds, cones and shared terms."""

    def __init__(self, layout: Layout) -> None:
        self.count = count = layout.form.A.shape[0]
        self._costs = costs = layout.row_costs.select(slice(count))
        self._side, self._scratch = pack_side(costs), np.zeros((3, count))
        whole, sizes = layout.subproblem, layout.magnitudes
        self._matrix = matrix = layout.links.tocsr()[:count]
        #: Which coordinates are in some row.
        self.is_coupled = np.bincount(matrix.indices, minlength=matrix.shape[1]) > 0
        present = np.bincount(shares(whole, matrix)[1], minlength=count).astype(float)
        # Where a cost is flat, the data's typical slope over its typical length stands in.
        stiffness = np.where(whole.curvature > 0, whole.curvature, sizes.weight * whole.column_norm)
        can_move, rate = layout.agent_costs.lower < layout.agent_costs.upper, whole.rate[:count]
        self._peers = peers = layout.form.peers
        with peers.along("size_up_rows"):
            present = peers.by_row(np.add, present)
            slope = peers.by_row(np.add, matrix.power(2) @ (can_move / stiffness))
        #: n_r. The rows of one cone or term must share a step, so they take their largest.
        self.agent_counts = costs.tie(np.maximum(present, 1.0), np.maximum)
        step = np.divide(1, slope, out=sizes.weight * rate, where=slope > 0)
        #: One over an estimate of how far the row's load falls as its price rises by 1.
        self.natural_step = costs.tie(step, np.minimum)
        #: A load of the size that the data suggests.
        self.typical_load = sizes.greatest_length / np.sqrt(rate)

    def excess(self, load: Array, multiplier: Array, step: Array) -> Array:
        """load - z, for the z that minimizes g(z) - multiplier'z + step |load - z|^2 / 2."""
        self._scratch[0] = -multiplier
        slots.apply_update(self._side, load, 1 / (step + self._costs.diagonal), self._scratch)
        return load - self._scratch[2]

    def price_against(self, direction: Array) -> Array:
        """A price of typical size on each row that x would leave by going far in a direction."""
        with self._peers.along("price_against_runaway"):
            sign = np.sign(self._peers.by_row(np.add, self._matrix @ direction))
        is_limited = np.isfinite(np.where(sign > 0, self._costs.upper, self._costs.lower))
        return sign * is_limited * self.natural_step * self.typical_load

    def price_norm(self, price: Array) -> float:
        return dot(price / self.natural_step, price) ** 0.5

    def load_norm(self, load: Array) -> float:
        return dot(load * self.natural_step, load) ** 0.5
