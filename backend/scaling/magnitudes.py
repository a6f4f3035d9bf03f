"""What the data says of the sizes of x and of its gradients, in the units of the steps."""

from dataclasses import dataclass

import numpy as np

from asynppg.backend.common.arrays import Array, dot
from asynppg.backend.common.tolerances import AS_GOOD_AS_INFINITE
from asynppg.backend.operators import BOX_WITH_SUM, RAMPS, ramps
from asynppg.backend.problem.costs import Costs
from asynppg.backend.problem.peers import Peers

# Real data has right sides like 1e-16 where 0 is meant.
_NOISE = 1e-12


@dataclass(frozen=True)
class Magnitudes:
    """What the data says of the sizes of x (lengths) and of gradients, once scaled."""

    weight: float
    least_length: float
    greatest_length: float
    least_gradient: float
    #: A tenth of the lengths, and of the gradients, are smaller.
    small_length: float
    small_gradient: float
    #: Without any, gradients and the objective have no unit of the user's to go by.
    has_costs: bool
    median_rate: float
    median_column_norm: float


def _least_nonzero(ends: Array) -> Array:
    return np.abs(ends).min(axis=1, keepdims=True, initial=np.inf, where=ends != 0)


def _lengths(costs: Costs, curvature: Array) -> tuple[Array, Array]:
    """Where each coordinate's own terms would put it, and its nearest bound that is not zero."""
    preferred = np.divide(-costs.linear, curvature, out=np.zeros(costs.size), where=curvature > 0)
    nearest = np.where(costs.lower == 0, np.inf, np.abs(costs.lower))
    np.minimum(nearest, np.abs(costs.upper), out=nearest, where=costs.upper != 0)
    for terms in costs.nonsmooth:
        preferred[terms.index] -= terms.shift / terms.scale
        if terms.operator.name.endswith("ball"):
            nearest[terms.index] = 1 / np.abs(terms.scale)
        elif terms.operator is BOX_WITH_SUM:
            ends, weights = terms.parameters[:, 1:3], terms.scale * terms.scale.shape[1]
            preferred[terms.index] = np.clip(0.0, ends[:, :1], ends[:, 1:]) / weights
            reach = _least_nonzero(ends) / np.abs(weights)
            nearest[terms.index] = np.minimum(nearest[terms.index], reach)
        elif terms.operator is RAMPS:
            ends = np.hstack(ramps.limits(terms.parameters)[2:])
            nearest[terms.index] = np.minimum(nearest[terms.index], _least_nonzero(ends))
    for smooth in costs.smooth:
        bound = smooth.weight[:, None] * (smooth.operator.lipschitz or 0.0)
        gradient = smooth.matrix.T @ (bound * smooth.shift).ravel()
        preferred -= np.divide(gradient, curvature, out=np.zeros(costs.size), where=curvature > 0)
    nearest[nearest >= AS_GOOD_AS_INFINITE] = 0.0
    return np.abs(np.clip(preferred, costs.lower, costs.upper, out=preferred)), nearest


def _gradient_sizes(costs: Costs, curvature: Array, length: Array) -> Array:
    """Roughly the size of each coordinate's gradient, at a distance `length` from the origin."""
    gradient = np.abs(costs.linear) + curvature * length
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
        gradient[terms.index] += terms.weight[:, None] * np.abs(terms.scale) * slope
    gradient[costs.lower == costs.upper] = 0.0
    return gradient


def _drop_noise(lengths: list[Array], unit: Array) -> None:
    """Zero what is tiny both in the user's units and beside the rest of the data."""
    tiny = [np.flatnonzero((length > 0) & (length < _NOISE)) for length in lengths]
    if any(map(len, tiny)):
        greatest = max((length * unit).max() for length in lengths)
        for length, index in zip(lengths, tiny):
            length[index] *= length[index] * unit[index] >= _NOISE * greatest


def _squares(values: Array) -> float:
    """Their sum, with stand-ins for infinity (a bound of 1e20, say) cut down to size."""
    present = values[values > 0]
    if not len(present):
        return 0.0
    sample = np.sort(present[:: 1 + len(present) // 1000])
    np.minimum(present, 1e4 * sample[3 * (len(sample) - 1) // 4], out=present)
    return dot(present, present)


def _median(values: Array, peers: Peers) -> float:
    """Over several holders, the geometric mean of theirs."""
    own = float(np.median(values[:: 1 + len(values) // 1000])) if len(values) else 1.0
    if peers.is_alone:
        return own
    logs, count = peers.total(len(values) * np.log(own), len(values))
    return float(np.exp(logs / max(count, 1)))


def _small(values: Array) -> float:
    present = values[values > 0]
    sample = np.sort(present[:: 1 + len(present) // 1000])
    return float(sample[len(sample) // 10]) if len(sample) else np.inf


def _share_norms(costs: Costs, column_norm: Array) -> None:
    """Give a coordinate that is in no row the units of those that a set ties it to, in place."""
    for terms in costs.nonsmooth:
        if terms.operator.uneven_steps and not (own := column_norm[terms.index]).all():
            squares = terms.scale**2
            least = (own / squares).min(axis=1, keepdims=True, initial=np.inf, where=own > 0)
            column_norm[terms.index] = np.where((own > 0) | np.isinf(least), own, least * squares)


def estimate(
    agent_costs: Costs,
    row_costs: Costs,
    curvature: Array,
    column_norm: Array,
    rate: Array,
    peers: Peers,
) -> Magnitudes:
    """Estimate the weight, and give each coordinate that is in no row a column norm, in place."""
    _share_norms(agent_costs, column_norm)
    size, alone = len(column_norm), np.flatnonzero(column_norm == 0)
    unit = np.sqrt(np.concatenate([column_norm, rate]))
    own, rows = _lengths(agent_costs, curvature), _lengths(row_costs, row_costs.diagonal)
    preferred, bounds = (np.concatenate([own[k], rows[k]]) for k in (0, 1))
    _drop_noise([preferred, bounds], unit)
    *squares, linked = peers.total(
        _squares(preferred * unit), _squares(bounds * unit), size - len(alone)
    )
    length, extent = np.sqrt(squares).tolist()
    if length <= _NOISE * extent:
        length = extent or 1.0
    unit[alone] = np.inf
    typical = length / np.sqrt(max(linked, 1)) / unit
    stated = np.where(preferred > 0, preferred, bounds)
    typical[alone] = np.where(stated[alone] > 0, stated[alone], stated.max(initial=0.0) or 1.0)
    gradient = np.concatenate(
        [
            _gradient_sizes(agent_costs, curvature, typical[:size]),
            _gradient_sizes(row_costs, row_costs.diagonal, typical[size:]),
        ]
    )
    weight = (float(np.sqrt(peers.total(_squares(gradient / unit))[0])) or length) / length
    if len(alone):
        stiffness = np.where(
            curvature[alone] > 0, curvature[alone], gradient[alone] / typical[alone]
        )
        column_norm[alone] = 1e-3 * np.where(stiffness > 0, stiffness / weight, 1.0)
        unit[:size] = np.sqrt(agent_costs.tie(column_norm, np.maximum))
    stated[alone] = typical[alone]
    stated *= unit
    gradient /= unit
    least_length, least_gradient, *small = peers.least(
        stated.min(initial=length, where=stated > 0),
        gradient.min(initial=weight * length, where=gradient > 0),
        _small(stated),
        _small(gradient),
    )
    greatest_length, has_costs = peers.most(stated.max(initial=length), bool(gradient.any()))
    medians = _median(rate[peers.borrowed :], peers), _median(column_norm, peers)
    sizes = least_length, greatest_length, least_gradient, small[0], small[1]
    return Magnitudes(weight, *sizes, bool(has_costs), *medians)
