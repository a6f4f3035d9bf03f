"""Proofs that a model is infeasible or unbounded, from the drift of its iterates.

Both tests use projections on the domains alone, so they hold for every operator.
"""

from dataclasses import dataclass

import numpy as np

from asynppg.backend.arrays import Array, dot
from asynppg.backend.costs import Costs
from asynppg.backend.part import Layout
from asynppg.backend.prox import prox

#: A certificate must rule out every point up to this many times the size of data and iterates.
REACH = 1e6


@dataclass(frozen=True)
class Conflict:
    """Every x in the agents' sets has `rows' A x >= shortfall > 0`, so none has A x = 0.

    `columns` holds the matching normals of those sets, in the coordinates of P1.
    """

    rows: Array
    columns: Array
    shortfall: float


def _support(
    costs: Costs, at: Array, direction: Array, unit: Array, far: float
) -> tuple[Array, Array]:
    """A normal of the domain that is near `direction`, and a point at which it is a normal."""
    bound = np.where(direction > 0, costs.upper, costs.lower)
    normal = np.where(np.isfinite(bound), direction, 0.0)
    point = np.where(normal != 0, bound, 0.0)
    domain = costs.domain()
    if domain.nonsmooth:
        step = far / unit**2
        distant = at + step * direction
        nearest = prox(domain, distant, step / step.max())
        for terms in domain.nonsmooth:
            normal[terms.index] = ((distant - nearest) / step)[terms.index]
            point[terms.index] = nearest[terms.index]
    return normal, point


def _norm(vector: Array) -> float:
    return float(np.sqrt(dot(vector, vector)))


def find_conflict(layout: Layout, x: Array, drift: Array) -> Conflict | None:
    """Test whether the multiplier's `drift` separates the rows from the agents' sets."""
    part = layout.part
    column_unit, row_unit = np.sqrt(part.mass), np.sqrt(part.rate)
    scaled = drift / row_unit
    if not 0 < _norm(scaled) < np.inf:
        return None
    size = max(_norm(x * column_unit), layout.magnitudes.least_length)
    # The drift of rows that are merely slow to settle would spoil a certificate of the others.
    for cutoff in (1e-3, 0.0):
        kept = part.row_costs.tie(np.abs(scaled), np.maximum) > cutoff * np.abs(scaled).max()
        direction = drift * kept / _norm(scaled)
        rows, slack = _support(part.row_costs, part.links @ x, direction, row_unit, 1e4 * size)
        pull = part.links.T @ rows
        columns, point = _support(part.agent_costs, x, -pull, column_unit, 1e4 * size)
        shortfall = -dot(rows, slack) - dot(columns, point)
        rounding = 1e-11 * (dot(np.abs(rows), np.abs(slack)) + dot(np.abs(columns), np.abs(point)))
        if shortfall - rounding - 1e-12 * size > REACH * size * _norm(
            (columns + pull) / column_unit
        ):
            return Conflict(rows, layout.to_form(columns, rows), shortfall)
    return None


def _receding(costs: Costs, direction: Array) -> Array:
    """`direction` without the entries that a bound or a curvature would stop."""
    stopped = np.isfinite(np.where(direction > 0, costs.upper, costs.lower)) | (costs.diagonal > 0)
    return np.where(stopped, 0.0, direction)


def find_ray(layout: Layout, x: Array, drift: Array, weight: float) -> Array | None:
    """Test whether the cost falls without end along the `drift` of x, while the rows stay met."""
    part, own, rows = layout.part, layout.part.agent_costs, layout.part.row_costs
    column_unit, row_unit = np.sqrt(part.mass), np.sqrt(part.rate)
    direction = _receding(own, drift)
    direction[np.abs(direction * column_unit) < 1e-9 * _norm(direction * column_unit)] = 0.0
    if not 0 < _norm(direction * column_unit) < np.inf:
        return None
    direction /= _norm(direction * column_unit)
    far = REACH * max(layout.magnitudes.greatest_length, _norm(x * column_unit))
    loads = part.links @ x, _receding(rows, part.links @ direction)
    points = [
        (
            prox(own.domain(), x + t * direction, 1.0),
            prox(rows.domain(), loads[0] + t * loads[1], 1.0),
        )
        for t in (0.0, far / 2, far)
    ]
    values = [own.value(point) + rows.value(slack) for point, slack in points]
    first, second = values[0] - values[1], values[1] - values[2]
    moved, followed = (points[2][k] - points[0][k] for k in (0, 1))
    violation = _norm((part.links @ moved - followed) * row_unit)
    price = layout.magnitudes.weight * layout.magnitudes.greatest_length
    noise = 1e-9 * far * layout.magnitudes.least_force
    if np.isfinite(first) and second > max(
        0.9 * first, noise, REACH * min(price, weight * far) * violation
    ):
        return layout.to_form(direction, loads[1])
    return None
