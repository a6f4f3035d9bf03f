"""Residuals of the optimality conditions, and what makes them small enough."""

import math
import operator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from asynppg.backend.common.arrays import Array, dot
from asynppg.backend.common.tolerances import ROUNDING
from asynppg.backend.local.barrier import Units
from asynppg.backend.local.program import Program
from asynppg.backend.problem.costs import Costs
from asynppg.backend.problem.peers import ALONE, Peers
from asynppg.backend.scaling.layout import Layout

# A row or coordinate is judged against its own size plus this share of the average one, but
# never plus more than the small sizes in the data: one huge term would set that average.
_SHARE_OF_AVERAGE = 1e-2
# Where all sizes vanish at the solution, this share of the data's smallest one takes over.
_SHARE_OF_DATA = 1e-3
# An objective that cancels to near zero is judged against this share of its parts.
_SHARE_OF_PARTS = 1e-4
# An error in x changes the cost by its square, so a cost that is resolved this well will do.
_RESOLVED = 1e-4


class Reading(NamedTuple):
    """Maxima (the first four) and sums over the rows and coordinates of some shards."""

    primal: float
    primal_absolute: float
    dual: float
    dual_absolute: float
    squares: float
    row_gap: float
    column_gap: float
    row_sizes: float
    column_sizes: float
    objective: float
    parts: float

    def joined(self, other: "Reading") -> "Reading":
        return Reading(*map(max, self[:4], other[:4]), *map(operator.add, self[4:], other[4:]))


@dataclass(frozen=True)
class Residuals:
    """How far a point is from optimal. `primal`, `dual` and `gap` are relative."""

    primal: float
    dual: float
    gap: float
    #: The largest violation of a row of P1, in the user's units.
    primal_absolute: float
    dual_absolute: float
    objective: float
    #: The size against which an error in the objective is judged.
    objective_scale: float
    #: The residuals' norm in the metric of the steps, which guides restarts.
    scaled_error: float

    @property
    def worst(self) -> float:
        """The largest of the three relative residuals; infinite if any is not a number."""
        return max(self.primal, self.dual, self.gap) if self.is_finite else np.inf

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.scaled_error)


UNMEASURED = Residuals(*[np.inf] * 8)


def is_lost_in_rounding(costs: Costs, x: Array, objective_scale: float, tol: float) -> bool:
    """Whether a quadratic form cancels so far that small residuals say nothing of the cost."""
    if costs.matrix is None:
        return False
    terms = dot(costs.matrix.diagonal(), x * x)
    return ROUNDING * terms > max(tol, _RESOLVED) * objective_scale


class ToleranceScale:
    """Turns readings into relative residuals, with floors that follow the iterates' size.

    `counts` and the `least` and `most` floors are those of the rows and of the coordinates. The
    objective is judged against a share of `least_cost` at least, unless that is over `unit_cost`.
    """

    def __init__(
        self,
        counts: tuple[float, float],
        least: tuple[float, float],
        constant: float,
        least_cost: float,
        unit_cost: float,
        most: tuple[float, float] = (np.inf, np.inf),
    ) -> None:
        self._counts, self._constant = [max(count, 1) for count in counts], constant
        self._least_scale, self._unit_cost = _SHARE_OF_DATA * least_cost, unit_cost
        self.floors = self._least = least
        self._most = most

    # No stand-in for a size may pass 1 in the user's units, since a loose bound or a large offset
    # says little of the solution. A model without costs has no such unit for them.

    @classmethod
    def of_layout(cls, layout: Layout) -> "ToleranceScale":
        sizes, form, elsewhere = layout.magnitudes, layout.form, layout.form.peers.census
        length, gradient = sizes.least_length, sizes.least_gradient
        unit_cost = 1.0 if sizes.has_costs else np.inf
        least = (
            min(_SHARE_OF_DATA * length, sizes.median_rate**0.5),
            min(_SHARE_OF_DATA * gradient, unit_cost * sizes.median_column_norm**-0.5),
        )
        constant = form.costs.constant + form.local.costs.constant + elsewhere.constant
        rows, columns = layout.links.shape
        counts = rows + elsewhere.local_rows, columns + elsewhere.columns
        most = sizes.small_length, sizes.small_gradient
        return cls(counts, least, constant, length * gradient, unit_cost, most)

    @classmethod
    def of_program(
        cls, program: Program, units: Units, constant: float, peers: Peers = ALONE
    ) -> "ToleranceScale":
        sides = units.residual[program.size + peers.borrowed :], units.residual[: program.size]
        every = (*sides, units.value * units.residual)
        *smallest, least_cost = peers.least(*(each.min(initial=np.inf) for each in every))
        rows, columns, constant = peers.total(*map(len, sides), constant)
        least = [min(_SHARE_OF_DATA, 1 / u if 0 < u < np.inf else 1.0) for u in smallest]
        return cls((rows, columns), (least[0], least[1]), constant, least_cost, 1.0)

    def negligible(self, layout: Layout) -> Array:
        """For each coordinate of P1, the size below which it counts as zero."""
        floor, subproblem = self.floors[0], layout.subproblem
        sizes = floor / np.sqrt(subproblem.column_norm), floor / np.sqrt(subproblem.rate)
        return np.abs(layout.to_form(*sizes))

    def judge(self, reading: Reading) -> Residuals:
        """Judge a reading that was taken with `floors`, and update them for the next one."""
        sizes = (reading.row_sizes, reading.column_sizes)
        due = [
            max(least, min(_SHARE_OF_AVERAGE * size / count, most))
            if math.isfinite(size)
            else least
            for least, most, size, count in zip(self._least, self._most, sizes, self._counts)
        ]
        leniency = [max(1.0, used / right) for used, right in zip(self.floors, due)]
        self.floors = (due[0], due[1])
        objective = reading.objective + self._constant
        stand_in = min(max(_SHARE_OF_PARTS * reading.parts, self._least_scale), self._unit_cost)
        scale = max(min(abs(objective), reading.parts), stand_in)
        gap = (reading.row_gap + reading.column_gap) / scale
        return Residuals(
            reading.primal * leniency[0],
            reading.dual * leniency[1],
            gap if math.isfinite(gap + objective) else np.inf,
            reading.primal_absolute,
            reading.dual_absolute,
            objective,
            scale,
            math.sqrt(reading.squares),
        )
