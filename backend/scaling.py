"""Step constants that do not depend on the user's units.

The data is never rescaled. A `mass` for each coordinate and a `rate` for each row play that part,
with A' diag(rate) A <= diag(mass). For a weight w, tau = c / (w mass) and rho = w rate.
"""

from dataclasses import dataclass

import numpy as np

from asynppg.backend.arrays import Array, Sparse, dot, entry_rows
from asynppg.backend.compiled import kernel
from asynppg.backend.costs import Costs

_GEOMETRIC_PASSES = 8
_RUIZ_PASSES = 10
_POWER_STEPS = 20
_AS_GOOD_AS_INFINITE = 1e19


@dataclass(frozen=True)
class Magnitudes:
    """What the data says of the sizes of x (lengths) and of gradients (forces), once scaled."""

    weight: float
    least_length: float
    greatest_length: float
    least_force: float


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


def equilibrate(links: Sparse, agent_costs: Costs, row_costs: Costs) -> tuple[Array, Array]:
    """Row and column factors that bring the entries near 1.

    Geometric means come first, because they undo a change of units exactly; Ruiz's passes follow.
    """
    rows, row_leader = _leaders(row_costs, links.indices.astype(np.int32, copy=False))
    columns, column_leader = _leaders(agent_costs, entry_rows(links))
    logs = np.log(np.abs(links.data))
    scales = [np.zeros(links.shape[0]), np.zeros(links.shape[1])]
    if not len(logs) or logs.min() == logs.max() == 0:
        return np.ones(links.shape[0]), np.ones(links.shape[1])
    index = (rows, columns)
    counts = [np.maximum(np.bincount(index[k], minlength=len(scales[k])), 1) for k in (0, 1)]

    def gathered(side: int, largest: bool) -> Array:
        out = np.full(len(scales[side]), -np.inf if largest else 0.0)
        _gather(index[side], index[1 - side], logs, scales[1 - side], largest, out)
        return out

    for _ in range(_GEOMETRIC_PASSES):
        before = scales[0]
        for side in (1, 0):
            scales[side] = -gathered(side, False) / counts[side]
        if np.abs(scales[0] - before).max() < 0.1:
            break
    for _ in range(_RUIZ_PASSES):
        excess = [np.nan_to_num(gathered(side, True) + scales[side], neginf=0.0) for side in (0, 1)]
        scales = [scales[side] - excess[side] / 2 for side in (0, 1)]
        if max(np.abs(e).max() for e in excess) < 0.1:
            break
    return np.exp(scales[0][row_leader]), np.exp(scales[1][column_leader])


def masses_and_rates(
    links: Sparse, agent_costs: Costs, row_costs: Costs, row_factor: Array, column_factor: Array
) -> tuple[Array, Array]:
    """Pock and Chambolle's diagonal steps on the equilibrated rows. A column in no row gets 0."""
    magnitudes = type(links)((np.abs(links.data), links.indices, links.indptr), shape=links.shape)
    movable = agent_costs.lower < agent_costs.upper
    row_sums = magnitudes @ (column_factor * movable)
    rate = row_factor / np.where(row_sums > 0, row_sums, 1 / row_factor)
    row_costs.tie(rate, np.minimum)
    mass = agent_costs.tie((magnitudes.T @ row_factor) / column_factor, np.maximum)
    if links.nnz > 4 * max(links.shape) and links.data.min() < 0 < links.data.max():
        mass *= _slack_in_bound(links, mass, rate, movable)
    return mass, rate


def _slack_in_bound(links: Sparse, mass: Array, rate: Array, movable: Array) -> float:
    """How far mixed signs keep the true norm below the bound from absolute values."""
    scale = np.divide(movable, np.sqrt(mass), out=np.zeros(len(mass)), where=mass > 0)
    vector, length = np.random.default_rng(0).standard_normal(len(mass)), 1.0
    for _ in range(_POWER_STEPS):
        vector = scale * (links.T @ (rate * (links @ (scale * vector / length))))
        length = np.sqrt(dot(vector, vector))
        if length == 0:
            return 1.0
    return min(1.0, 1.15 * length)


def _lengths(costs: Costs, curvature: Array) -> tuple[Array, Array]:
    """Where each coordinate's own terms would put it, and its nearest bound that is not zero."""
    preferred = np.divide(-costs.linear, curvature, out=np.zeros(costs.size), where=curvature > 0)
    nearest = np.where(costs.lower == 0, np.inf, np.abs(costs.lower))
    np.minimum(nearest, np.abs(costs.upper), out=nearest, where=costs.upper != 0)
    for terms in costs.nonsmooth:
        preferred[terms.index] -= terms.shift / terms.scale
        if terms.operator.name.endswith("ball"):
            nearest[terms.index] = 1 / np.abs(terms.scale)
    for smooth in costs.smooth:
        bound = smooth.weight[:, None] * (smooth.operator.lipschitz or 0.0)
        force = smooth.matrix.T @ (bound * smooth.shift).ravel()
        preferred -= np.divide(force, curvature, out=np.zeros(costs.size), where=curvature > 0)
    nearest[nearest >= _AS_GOOD_AS_INFINITE] = 0.0
    return np.abs(np.clip(preferred, costs.lower, costs.upper, out=preferred)), nearest


def _forces(costs: Costs, curvature: Array, length: Array) -> Array:
    """Roughly the size of each coordinate's gradient, at a distance `length` from the origin."""
    force = np.abs(costs.linear) + curvature * length
    for terms in costs.nonsmooth:
        if terms.operator.is_set:
            continue
        slope: Array | float = 1.0
        if terms.operator.slope is not None:
            argument = (np.abs(terms.scale) * length[terms.index] + np.abs(terms.shift))[:, 0]
            if terms.operator.name == "exp":
                argument = np.minimum(argument, 1.0)
            with np.errstate(all="ignore"):
                at_length = terms.operator.slope(argument, np.ones(len(argument)), terms.parameters)
            slope = np.nan_to_num(np.abs(at_length), posinf=1.0)[:, None]
        force[terms.index] += terms.weight[:, None] * np.abs(terms.scale) * slope
    force[costs.lower == costs.upper] = 0.0
    return force


def _norm(values: Array) -> float:
    """The Euclidean norm, with stand-ins for infinity (a bound of 1e20, say) cut down to size."""
    present = values[values > 0]
    if not len(present):
        return 0.0
    sample = np.sort(present[:: 1 + len(present) // 1000])
    np.minimum(present, 1e4 * sample[3 * (len(sample) - 1) // 4], out=present)
    return float(np.sqrt(dot(present, present)))


def magnitudes(
    agent_costs: Costs, row_costs: Costs, curvature: Array, mass: Array, rate: Array
) -> Magnitudes:
    """Estimate the weight, and give a `mass`, in place, to each coordinate that is in no row."""
    size, alone = len(mass), np.flatnonzero(mass == 0)
    unit = np.sqrt(np.concatenate([mass, rate]))
    own, rows = _lengths(agent_costs, curvature), _lengths(row_costs, row_costs.diagonal)
    preferred, bounds = (np.concatenate([own[k], rows[k]]) for k in (0, 1))
    length, extent = _norm(preferred * unit), _norm(bounds * unit)
    if length <= 1e-12 * extent:  # Right sides that are zero, up to the data's rounding.
        length = extent or 1.0
    unit[alone] = np.inf
    typical = length / np.sqrt(max(size - len(alone), 1)) / unit
    stated = np.where(preferred > 0, preferred, bounds)
    typical[alone] = np.where(stated[alone] > 0, stated[alone], stated.max(initial=0.0) or 1.0)
    force = np.concatenate(
        [
            _forces(agent_costs, curvature, typical[:size]),
            _forces(row_costs, row_costs.diagonal, typical[size:]),
        ]
    )
    weight = (_norm(force / unit) or length) / length
    if len(alone):
        stiffness = np.where(curvature[alone] > 0, curvature[alone], force[alone] / typical[alone])
        mass[alone] = 1e-3 * np.where(stiffness > 0, stiffness / weight, 1.0)
        unit[:size] = np.sqrt(agent_costs.tie(mass, np.maximum))
    stated *= unit
    force /= unit
    least_length = stated.min(initial=length, where=stated > 0)
    least_force = force.min(initial=weight * length, where=force > 0)
    return Magnitudes(weight, least_length, stated.max(initial=length), least_force)
