"""What the prices, loads and residuals so far say of where a run is going."""

import math

import numpy as np

from asynppg.backend.algorithms.rounds.rows import CouplingRows
from asynppg.backend.algorithms.tuning import Progress
from asynppg.backend.common.arrays import Array
from asynppg.backend.scaling.layout import Layout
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


class Swings:
    """Which coupled coordinates went to and fro between the last two reviews."""

    def __init__(self, layout: Layout, rows: CouplingRows, x: Array) -> None:
        self._whole, self._peers, self._marked = layout.subproblem, layout.form.peers, x
        self._unit = np.sqrt(layout.subproblem.column_norm) * rows.is_coupled
        self._swings = np.zeros(len(x), dtype=bool)

    def review(self, x: Array, path: Array) -> bool:
        """Whether x as a whole did. `path` is the length of each coordinate's path."""
        net, path, self._marked = self._unit * np.abs(x - self._marked), self._unit * path, x
        with self._peers.along("review_swings"):
            (longest,) = self._peers.most(path.max(initial=0.0))
            all_net, all_paths = self._peers.total(net.sum(), path.sum())
        self._swings = (net < _TO_AND_FRO * path) & (path > 1e-3 * longest)
        return all_net <= _TO_AND_FRO * all_paths

    def agents(self, at_linear_cost: bool = False) -> Array:
        """Their owners or, `at_linear_cost`, those of the ones with a piecewise linear cost."""
        chosen = self._swings.copy()
        if at_linear_cost:
            chosen &= self._whole.curvature == 0
            for terms in self._whole.agent_costs.nonsmooth:
                if terms.operator.derivatives or terms.operator.least > -np.inf:
                    chosen[terms.index] = False
        return np.union1d(self._whole.owner[chosen], self._peers.who("swings", at_linear_cost))


class Course:
    """Its findings are those of the stretch between the last two reviews."""

    #: The last ones that were measured.
    residuals: Residuals

    def __init__(self, layout: Layout, rows: CouplingRows, x: Array, multiplier: Array) -> None:
        self._rows, self.swings = rows, Swings(layout, rows, x)
        self._relative, self._absolute, self._best = Progress(), Progress(), np.inf
        self._multiplier, self._marked, self._path = multiplier, multiplier, 0.0
        self._load = self._usual_load = 0.0
        #: Whether it gains so fast that no certificate is worth looking for.
        self.is_brisk = False
        #: Whether it gains nothing, whether it also goes nowhere, and whether that is hopeless.
        self.is_idle = self.is_circling = self.is_hopeless = False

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
        norm, best = self._rows.price_norm, self._relative.best
        self.is_brisk, self._best = best < 0.1 * self._best < np.inf, best
        self.is_idle = max(self._relative.gain(rounds), self._absolute.gain(rounds)) < _LEAST_GAIN
        x_stays, turned = self.swings.review(x, path), norm(self._multiplier - self._marked)
        price_stays = turned <= max(_TO_AND_FRO * self._path, _SETTLED * norm(self._multiplier))
        self.is_circling = self.is_idle and price_stays and x_stays
        self.is_hopeless = self.is_idle and rounds >= _HOPELESS
        self._marked, self._path = self._multiplier, 0.0
