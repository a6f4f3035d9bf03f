"""Step constants that do not depend on the user's units.

The data is never rescaled. A `mass` for each coordinate and a `rate` for each row play that part,
with A' diag(rate) A <= diag(mass). For a weight w, tau = c / (w mass) and rho = w rate.
"""

from typing import NamedTuple

import numpy as np

from asynppg.backend.common.arrays import Array, Sparse, dot, entry_rows
from asynppg.backend.common.compiled import kernel
from asynppg.backend.problem.costs import Costs
from asynppg.backend.problem.peers import Peers

_GEOMETRIC_PASSES = 8
_RUIZ_PASSES = 10
_POWER_STEPS = 20
# Entries that differ by more than this factor may be in mixed units.
_MIXED = 30.0
# Steps that follow the run gain about as much as a bound that is tighter by this factor.
_WORTH_TIGHTENING = 0.2


class Scaling(NamedTuple):
    """The factors equilibrate A. A column that is in no row has the mass 0."""

    column_norm: Array
    rate: Array
    row_factor: Array
    column_factor: Array
    #: Below 1 if a measured norm has lowered the masses, which holds for these factors alone.
    tightening: float = 1.0


def absolute(links: Sparse) -> Sparse:
    if links.data.min(initial=0.0) >= 0:
        return links
    return type(links)((np.abs(links.data), links.indices, links.indptr), shape=links.shape)


def reaches(magnitudes: Sparse, agent_costs: Costs, column_size: Array) -> Array:
    """How far each row moves if every coordinate that can move does so by its size."""
    return magnitudes @ (column_size * (agent_costs.lower < agent_costs.upper))


def rates(row_costs: Costs, row_size: Array, reach: Array) -> Array:
    return row_costs.tie(row_size / np.where(reach > 0, reach, 1 / row_size), np.minimum)


def column_norms(
    magnitudes: Sparse, agent_costs: Costs, row_size: Array, column_size: Array
) -> Array:
    column_norm = magnitudes.T @ row_size
    column_norm /= column_size
    return agent_costs.tie(column_norm, np.maximum)


@kernel
def _gather(
    target: Array, other: Array, logs: Array, scale: Array, largest: bool, out: Array
) -> None:
    """For each target, the sum or the largest of its entries' logs plus the other side's scale."""
    for k in range(len(logs)):
        value = logs[k] + scale[other[k]]
        out[target[k]] = max(out[target[k]], value) if largest else out[target[k]] + value


def _leaders(costs: Costs, index: Array) -> tuple[Array, Array | slice]:
    """Let one coordinate stand for each tied block: `index` so renamed, and the renaming."""
    if not costs.tied_blocks():
        return index, slice(None)
    leader = costs.tie(np.arange(costs.size, dtype=np.int32), np.minimum)
    return leader[index], leader


class Equilibration:
    """Logs of row and column factors that bring the entries near 1.

    `index` has the entries' rows and columns, in which `leader` stands for each tied block. With
    `peers` every pass is run, so that how much they exchange does not depend on their data.
    """

    def __init__(
        self,
        index: tuple[Array, Array],
        leader: tuple[Array | slice, Array | slice],
        magnitudes: Array,
        shape: tuple[int, int],
        peers: Peers,
    ) -> None:
        self._index, self._leader, self._shape = index, leader, shape
        self._logs, self._peers = np.log(magnitudes), peers

    def _gathered(self, side: int, scales: list[Array], largest: bool) -> Array:
        out = np.full(self._shape[side], -np.inf if largest else 0.0)
        _gather(
            self._index[side], self._index[1 - side], self._logs, scales[1 - side], largest, out
        )
        how = np.maximum if largest else np.add
        return out if side else self._peers.by_row(how, out, self._leader[0])

    def geometric(self) -> list[Array]:
        """Make geometric means 1, which undoes any change of units."""
        scales = [np.zeros(size) for size in self._shape]
        counts = [np.bincount(i, minlength=size) for i, size in zip(self._index, self._shape)]
        counts[0] = self._peers.by_row(np.add, counts[0].astype(float), self._leader[0])
        for _ in range(_GEOMETRIC_PASSES):
            before = scales[0]
            for side in (1, 0):
                scales[side] = -self._gathered(side, scales, False) / np.maximum(counts[side], 1)
            if self._peers.is_alone and np.abs(scales[0] - before).max() < 0.1:
                break
        return scales

    def ruiz(self, scales: list[Array]) -> list[Array]:
        """Make the largest entries 1, and return the factors themselves."""
        for _ in range(_RUIZ_PASSES):
            excess = [self._gathered(side, scales, True) + scales[side] for side in (0, 1)]
            excess = [np.where(np.isfinite(e), e, 0.0) for e in excess]
            scales = [scales[side] - excess[side] / 2 for side in (0, 1)]
            if self._peers.is_alone and max(np.abs(e).max() for e in excess) < 0.1:
                break
        return [np.exp(scale[leader]) for scale, leader in zip(scales, self._leader)]


def choose_scaling(
    links: Sparse, agent_costs: Costs, row_costs: Costs, curvature: Array, peers: Peers
) -> Scaling:
    """Equilibrate from the user's units and from geometric means, and keep the more even result.

    The first is misled by mixed units, and the second by entries that are merely negligible.
    """
    magnitudes = absolute(links)
    least, greatest = magnitudes.data.min(initial=np.inf), magnitudes.data.max(initial=0.0)
    if least >= greatest and peers.is_alone:
        starts = [[np.ones(size) for size in links.shape]]
    else:
        rows, row_leader = _leaders(row_costs, links.indices.astype(np.int32, copy=False))
        columns, column_leader = _leaders(agent_costs, entry_rows(links))
        leaders = row_leader, column_leader
        passes = Equilibration((rows, columns), leaders, magnitudes.data, links.shape, peers)
        starts = [passes.ruiz(passes.geometric())]
        if greatest > _MIXED * least or not peers.is_alone:
            starts.append(passes.ruiz([np.zeros(size) for size in links.shape]))
    found = []
    for rows, columns in starts:
        reach = peers.by_row(np.add, reaches(magnitudes, agent_costs, columns))
        rate = peers.from_coordinator(rates(row_costs, rows, reach))
        column_norm = column_norms(magnitudes, agent_costs, rows, columns)
        found.append(Scaling(column_norm, rate, rows, columns))
    best = found[0]
    if len(found) > 1:
        spreads = (_unevenness(scaling, agent_costs, row_costs, curvature) for scaling in found)
        best = found[int(np.argmin(peers.total(*spreads)))]
    is_dense = peers.is_alone and links.nnz > 4 * max(links.shape)
    if is_dense and links.data.min() < 0 < links.data.max():
        share = _slack_in_bound(
            links, best.column_norm, best.rate, agent_costs.lower < agent_costs.upper
        )
        if share < _WORTH_TIGHTENING:
            return best._replace(column_norm=best.column_norm * share, tightening=share)
    return best


def _unevenness(scaling: Scaling, agent_costs: Costs, row_costs: Costs, curvature: Array) -> float:
    """The spread, in logs, of the scaled curvatures, linear costs and bounds."""
    column, row = np.sqrt(scaling.column_norm), np.sqrt(scaling.rate)
    with np.errstate(all="ignore"):
        bounds = [agent_costs.lower * column, agent_costs.upper * column]
        bounds += [row_costs.lower * row, row_costs.upper * row]
        data = [np.sqrt(curvature) / column, agent_costs.linear / column, np.concatenate(bounds)]
        logs = [np.log(np.abs(values)) for values in data]
    return sum(float(v[finite].std()) for v in logs if (finite := np.isfinite(v)).any())


def _slack_in_bound(links: Sparse, column_norm: Array, rate: Array, movable: Array) -> float:
    """How far mixed signs keep the true norm below the bound from absolute values."""
    scale = np.divide(
        movable, np.sqrt(column_norm), out=np.zeros(len(column_norm)), where=column_norm > 0
    )
    vector, length = np.random.default_rng(0).standard_normal(len(column_norm)), 1.0
    for _ in range(_POWER_STEPS):
        vector = scale * (links.T @ (rate * (links @ (scale * vector / length))))
        length = np.sqrt(dot(vector, vector))
        if length == 0:
            return 1.0
    return min(1.0, 1.15 * length)
