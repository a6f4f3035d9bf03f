"""Residuals of the optimality conditions, and what makes them small enough."""

from dataclasses import dataclass, fields

import numpy as np

from asynppg.backend.magnitudes import Magnitudes

# A row or coordinate is judged against its own size plus this share of the average one.
_SHARE_OF_AVERAGE = 1e-2
# Where all sizes vanish at the solution, this share of the data's smallest one takes over.
_SHARE_OF_DATA = 1e-3
# An objective that cancels to near zero is judged against this share of its parts.
_SHARE_OF_PARTS = 1e-4


@dataclass(frozen=True)
class Reading:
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

    def __add__(self, other: "Reading") -> "Reading":
        pairs = [(getattr(self, f.name), getattr(other, f.name)) for f in fields(self)]
        return Reading(*(max(pair) if k < 4 else sum(pair) for k, pair in enumerate(pairs)))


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
        return bool(np.isfinite(self.scaled_error))


class Yardstick:
    """Turns readings into relative residuals, with floors that follow the iterates' size."""

    def __init__(self, magnitudes: Magnitudes, shape: tuple[int, int], constant: float) -> None:
        self._counts, self._constant = [max(count, 1) for count in shape], constant
        self._least = [
            _SHARE_OF_DATA * m for m in (magnitudes.least_length, magnitudes.least_force)
        ]
        self.floors = (self._least[0], self._least[1])

    def judge(self, reading: Reading) -> Residuals:
        """Judge a reading that was taken with `floors`, and update them for the next one."""
        sizes = (reading.row_sizes, reading.column_sizes)
        due = [
            max(least, _SHARE_OF_AVERAGE * size / count) if np.isfinite(size) else least
            for least, size, count in zip(self._least, sizes, self._counts)
        ]
        leniency = [max(1.0, used / right) for used, right in zip(self.floors, due)]
        self.floors = (due[0], due[1])
        objective = reading.objective + self._constant
        scale = max(
            min(abs(objective), reading.parts),
            _SHARE_OF_PARTS * reading.parts,
            self._least[0] * self._least[1] / _SHARE_OF_DATA,
        )
        gap = (reading.row_gap + abs(reading.column_gap)) / scale
        return Residuals(
            reading.primal * leniency[0],
            reading.dual * leniency[1],
            gap if np.isfinite(gap) and np.isfinite(objective) else np.inf,
            reading.primal_absolute,
            reading.dual_absolute,
            objective,
            scale,
            float(np.sqrt(reading.squares)),
        )
