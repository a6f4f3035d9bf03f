"""What the prices, loads and residuals so far say of where a run is going."""

import math

import numpy as np

from asynppg.backend.algorithms.rounds.rows import CouplingRows
from asynppg.backend.algorithms.tuning import Progress
from asynppg.backend.common.arrays import Array
from asynppg.backend.scaling.layout import Subproblem
from asynppg.backend.termination.residuals import Residuals

# A load has blown up at this multiple of the first one, and of the data's.
_BLOWN_UP = 1e6
# A run is idle if its second half has not lowered a residual by this factor.
_LEAST_GAIN = 1.05
# Something goes to and fro if it ends within this share of its path from where it began.
_TO_AND_FRO = 0.3
# A price has settled if it moves by less than this share of its size between two reviews.
_SETTLED = 1e-4
# An idle run that goes straight may be crossing a plateau, and is given so many rounds.
_HOPELESS = 5_000


class Course:
    """Its findings are those of the stretch between the last two reviews."""

    #: The last ones that were measured.
    residuals: Residuals

    def __init__(self, whole: Subproblem, rows: CouplingRows, x: Array, multiplier: Array) -> None:
        self._whole, self._rows = whole, rows
        self._relative, self._absolute, self._best = Progress(), Progress(), np.inf
        self._multiplier, self._marks, self._path = multiplier, (x, multiplier), 0.0
        self._load = self._usual_load = 0.0
        #: Whether it gains so fast that no certificate is worth looking for.
        self.is_brisk = False
        #: Whether it gains nothing, whether it also goes nowhere, and whether that is hopeless.
        self.is_idle = self.is_circling = self.is_hopeless = False
        self._swings = np.zeros(len(x), dtype=bool)

    def follow(self, multiplier: Array, load: Array) -> None:
        """Take note of a round."""
        rows = self._rows
        self._path += rows.price_norm(multiplier - self._multiplier)
        self._multiplier, self._load = multiplier, rows.load_norm(load)
        self._usual_load = self._usual_load or max(self._load, rows.load_norm(rows.typical_load))

    def note(self, rounds: int, residuals: Residuals) -> None:
        self.residuals = residuals
        self._relative.note(rounds, residuals.worst)
        self._absolute.note(rounds, residuals.scaled_error)

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self._load + self._path)

    @property
    def has_blown_up(self) -> bool:
        return not self.is_finite or self._load > _BLOWN_UP * self._usual_load

    def review(self, rounds: int, x: Array, path: Array) -> None:
        """`path` is the length of each coordinate's path since the last review."""
        whole, norm, best = self._whole, self._rows.price_norm, self._relative.best
        self.is_brisk, self._best = best < 0.1 * self._best < np.inf, best
        self.is_idle = max(self._relative.gain(rounds), self._absolute.gain(rounds)) < _LEAST_GAIN
        unit = np.sqrt(whole.column_norm) * self._rows.is_coupled
        net, path = unit * np.abs(x - self._marks[0]), unit * path
        self._swings = (net < _TO_AND_FRO * path) & (path > 1e-3 * path.max(initial=0.0))
        turned = norm(self._multiplier - self._marks[1])
        price_stays = turned <= max(_TO_AND_FRO * self._path, _SETTLED * norm(self._multiplier))
        self.is_circling = self.is_idle and price_stays and net.sum() <= _TO_AND_FRO * path.sum()
        self.is_hopeless = self.is_idle and rounds >= _HOPELESS
        self._marks, self._path = (x, self._multiplier), 0.0

    @property
    def swinging(self) -> Array:
        """The agents whose load goes to and fro."""
        return np.unique(self._whole.owner[self._swings])

    @property
    def swinging_at_linear_cost(self) -> Array:
        """Those of them who swing a coordinate in which their cost is at most piecewise linear."""
        is_linear = self._whole.curvature == 0
        for terms in self._whole.agent_costs.nonsmooth:
            if terms.operator.derivatives or terms.operator.least > -np.inf:
                is_linear[terms.index] = False
        return np.unique(self._whole.owner[self._swings & is_linear])
