"""Proofs that a model is infeasible or unbounded, from the drift of its iterates.

Both tests use projections on the domains alone, so they hold for every operator. A drift that
nearly passes is polished by least squares, and must then pass the same test. Sites run the tests
beside the coordinator, and nothing is polished then, since that would take thousands of messages.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from asynppg.backend.common.arrays import Array, Sparse, dot
from asynppg.backend.kernels.prox import prox
from asynppg.backend.problem.costs import Costs
from asynppg.backend.scaling.layout import Layout

#: x, and the multiplier of every row.
State: TypeAlias = tuple[Array, Array]
#: A certificate must rule out every point up to this many times the size of data and iterates.
REACH = 1e6
# A drift that rules out this many times that size is worth polishing.
_PROMISING = 3.0
# A projection is trusted to this share of the size of the point that it projects.
_PROJECTION_ERROR = 1e-12
# Sets are probed from this many times that size away: further is sharper, but rounds more.
_NEAREST, _FARTHEST = 1e4, 1e8
_POLISHES, _POLISH_STEPS = 40, 100
# Polishing ends once this many rounds have not halved the doubt.
_STALLED = 4
# A miss must pass this share of the tolerance. Below it, the stopping test can be met.
_SHARE_OF_TOL = 0.01


@dataclass(frozen=True)
class Conflict:
    """Every x in the agents' sets has `rows' A x >= shortfall > 0`, so none has A x = 0.

    `rows` goes on with the multipliers of the local rows, and `columns` holds the matching normals
    of the other sets, in the coordinates of P1.
    """

    rows: Array
    columns: Array
    shortfall: float


def _polished(matrix: Sparse, in_unit: Array, out_unit: Array, vector: Array, miss: Array) -> Array:
    """Correct the nonzeros of a vector, so that its image gains the nonzeros of `miss`."""
    missed, right = np.flatnonzero(miss), in_unit * (vector != 0)
    scaled = sp.diags_array(out_unit[missed]) @ sp.csr_array(matrix)[missed] @ sp.diags_array(right)
    target = (out_unit * miss)[missed]
    return vector + right * lsqr(scaled, target, atol=1e-14, btol=1e-14, iter_lim=_POLISH_STEPS)[0]


def _has_stalled(doubts: list[float]) -> bool:
    earlier = min(doubts[:-_STALLED], default=np.inf)
    return len(doubts) > _POLISHES or min(doubts[-_STALLED:]) > earlier / 2


def _overshoot(costs: Costs) -> Array:
    """2 where a miss is on one side of a limit, so that the next try has room to spare; else 1."""
    is_limited = np.isfinite(costs.lower) | np.isfinite(costs.upper)
    for terms in costs.domain().nonsmooth:
        is_limited[terms.index] = True
    return 1.0 + is_limited


def _support(
    costs: Costs, at: Array, direction: Array, unit: Array, far: float
) -> tuple[Array, Array, float]:
    """A normal of the domain that is near `direction`, and a point at which it is a normal.

    Also returns how far rounding may have moved their product. Where the direction points into a
    cone, the normal is nothing but rounding, and the point is far away.
    """
    bound = np.where(direction > 0, costs.upper, costs.lower)
    normal = np.where(np.isfinite(bound), direction, 0.0)
    point = np.where(normal != 0, bound, 0.0)
    error = 1e-11 * dot(np.abs(normal), np.abs(point))
    domain = costs.domain()
    if domain.nonsmooth:
        nearest = at
        # From its own projection, the far point's normal is nearer still to the direction.
        for share in (1e-2, 1.0, 1.0, 1.0):
            step = share * far / unit**2
            distant = nearest + step * direction
            nearest = prox(domain, distant, step / step.max())
        for terms in domain.nonsmooth:
            index = terms.index
            normal[index], point[index] = ((distant - nearest) / step)[index], nearest[index]
            blur = _PROJECTION_ERROR * np.abs(distant * unit)[index].max(axis=1)
            lengths = np.abs(normal / unit) + np.abs(point * unit) / far
            error += dot(blur, lengths[index].sum(axis=1))
    return normal, point, error


def _directions(layout: Layout, drifts: list[Array]) -> Iterator[Array]:
    subproblem, peers = layout.subproblem, layout.form.peers
    for drift in map(peers.from_coordinator, drifts):
        scaled = np.abs(drift) / np.sqrt(subproblem.rate)
        if 0 < (length := peers.row_norm(scaled)) < np.inf:
            # Rows that are merely slow to settle would spoil a certificate of the others.
            (largest,) = peers.most(scaled.max(initial=0.0))
            strong = peers.from_coordinator(subproblem.row_costs.tie(scaled, np.maximum))
            yield drift * (strong > 1e-3 * largest) / length
            if peers.any(drift[strong <= 1e-3 * largest].any()):
                yield drift / length


@np.errstate(all="ignore")
def find_conflict(
    layout: Layout, x: Array, drifts: list[Array], tol: float, must_stop: Callable[[], object]
) -> Conflict | None:
    """Test whether one of the multiplier's `drifts` separates the rows from the agents' sets.

    A miss that a point within `tol` could make up is no conflict.
    """
    subproblem, peers = layout.subproblem, layout.form.peers
    column_unit, row_unit = np.sqrt(subproblem.column_norm), np.sqrt(subproblem.rate)
    size = max(peers.norm(x * column_unit), layout.magnitudes.least_length)
    load = peers.by_row(np.add, subproblem.links @ x)
    for direction in _directions(layout, drifts):
        far, doubts = _NEAREST * size, []
        while not peers.any(must_stop()):
            rows, slack, row_error = _support(subproblem.row_costs, load, direction, row_unit, far)
            rows = peers.from_coordinator(rows)
            gradient = subproblem.links.T @ rows
            columns, point, error = _support(subproblem.agent_costs, x, -gradient, column_unit, far)
            shortfall, error, sizes = peers.total(
                -dot(rows, slack) - dot(columns, point),
                error + row_error,
                dot(np.abs(rows), np.abs(slack)) + dot(np.abs(columns), np.abs(point)),
            )
            error += 1e-12 * size
            sure, doubt = shortfall - error, size * peers.norm((columns + gradient) / column_unit)
            if sure > REACH * doubt:
                if sure <= _SHARE_OF_TOL * tol * sizes:
                    break
                return Conflict(rows, layout.to_form(columns, rows), shortfall)
            doubts.append(doubt)
            if not sure > _PROMISING * doubt or _has_stalled(doubts) or not peers.is_alone:
                break
            far = float(np.clip(0.03 * far * sure / error, _NEAREST * size, _FARTHEST * size))
            miss = -(columns + gradient) * _overshoot(subproblem.agent_costs)
            direction = _polished(subproblem.links.T, row_unit, 1 / column_unit, rows, miss)
    return None


def _receding(costs: Costs, direction: Array) -> Array:
    """`direction` without the entries that a bound or a curvature would stop."""
    stopped = np.isfinite(np.where(direction > 0, costs.upper, costs.lower)) | (costs.diagonal > 0)
    return np.where(stopped, 0.0, direction)


@np.errstate(all="ignore")
def find_ray(
    layout: Layout, x: Array, drift: Array, weight: float, must_stop: Callable[[], object]
) -> Array | None:
    """Test whether the cost falls without end along the `drift` of x, while the rows stay met."""
    subproblem, own, rows = (
        layout.subproblem,
        layout.subproblem.agent_costs,
        layout.subproblem.row_costs,
    )
    sizes, column_unit, row_unit = (
        layout.magnitudes,
        np.sqrt(subproblem.column_norm),
        np.sqrt(subproblem.rate),
    )
    peers = layout.form.peers
    far = REACH * max(sizes.greatest_length, peers.norm(x * column_unit))
    price = min(sizes.weight * sizes.greatest_length, weight * far)
    direction, load, doubts = drift, peers.by_row(np.add, subproblem.links @ x), []
    while not peers.any(must_stop()):
        direction = _receding(own, direction)
        length = peers.norm(direction * column_unit)
        if not 0 < length < np.inf:
            return None
        direction = direction * (np.abs(direction * column_unit) >= 1e-9 * length) / length
        image = peers.by_row(np.add, subproblem.links @ direction)
        followed = _receding(rows, image)
        points = [
            (prox(own.domain(), x + t * direction, 1), prox(rows.domain(), load + t * followed, 1))
            for t in (0.0, far / 2, far)
        ]
        values = peers.total(*(own.value(point) + rows.value(slack) for point, slack in points))
        first, second = values[0] - values[1], values[1] - values[2]
        if not (
            np.isfinite(first) and second > max(0.9 * first, 1e-9 * far * sizes.least_gradient)
        ):
            return None
        moved, slid = (points[2][k] - points[1][k] for k in (0, 1))
        doubt = price * peers.row_norm(
            (peers.by_row(np.add, subproblem.links @ moved) - slid) * row_unit
        )
        blur = _PROJECTION_ERROR * far * peers.norm(own.linear * (moved != 0) / column_unit)
        if second > max(REACH * doubt, 1e3 * blur):
            return layout.to_form(direction, followed)
        doubts.append(doubt)
        if not second > _PROMISING * doubt or _has_stalled(doubts) or not peers.is_alone:
            return None
        miss = (followed - image) * np.where(np.isinf(rows.lower) == np.isinf(rows.upper), 1, 2)
        direction = _polished(subproblem.links, 1 / column_unit, row_unit, direction, miss)
    return None


def ray_along(layout: Layout, direction: Array, must_stop: Callable[[], object]) -> Array | None:
    """`find_ray`, from the point of the agents' boxes that is nearest the origin."""
    near = np.clip(0.0, layout.agent_costs.lower, layout.agent_costs.upper)
    return find_ray(layout, near, direction, layout.magnitudes.weight, must_stop)


def certify(
    layout: Layout,
    before: State | None,
    now: State,
    weight: float,
    tol: float,
    must_stop: Callable[[], object],
) -> tuple[Conflict | None, Array | None]:
    """A conflict or a ray, from how x and the multiplier have drifted between two states."""
    with layout.form.peers.along("certify", before is not None, weight, tol):
        if before is None:
            return None, None
        x, drifts = now[0], [now[1] - before[1], now[1]]
        if conflict := find_conflict(layout, x, drifts, tol, must_stop):
            return conflict, None
        return None, find_ray(layout, x, x - before[0], weight, must_stop)


def certify_step(
    layout: Layout, point: State, step: State, tol: float, must_stop: Callable[[], object]
) -> tuple[Conflict | None, Array | None]:
    """The same from a Newton step and its end, whose x is not sorted by agent."""
    x, move = point[0][layout.columns], step[0][layout.columns]
    with layout.form.peers.along("certify_step", tol):
        if conflict := find_conflict(layout, x, [step[1], point[1]], tol, must_stop):
            return conflict, None
        ray = ray_along(layout, move, must_stop)
        return None, ray_along(layout, x, must_stop) if ray is None else ray
