"""Constraints on a single coordinate become the indicator of a box."""

from dataclasses import replace

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.translators.ir.affine import Affine
from asynppg.translators.ir.margins import margins, nearer_to_zero
from asynppg.translators.ir.model import Contradiction, Model, Solution
from asynppg.translators.ir.reuse import remembered
from asynppg.translators.reductions.step import Step


class Bounds(Step):
    def apply(self, model: Model) -> Model:
        rows = model.rows
        stand_ins = np.flatnonzero(model.has_stand_in(rows.body))
        found = _single_entries(rows.body, stand_ins)
        self._single, self._kept, self._column, self._factor = found
        if not len(self._single):
            return model
        self.changed = rows.origin[self._single]
        ends = rows.lower[self._single] / self._factor, rows.upper[self._single] / self._factor
        self._lower, self._upper = np.minimum(*ends), np.maximum(*ends)
        lower, upper = model.lower.copy(), model.upper.copy()
        np.maximum.at(lower, self._column, self._lower)
        np.minimum.at(upper, self._column, self._upper)
        after = replace(model, lower=lower, upper=upper, rows=rows.take(self._kept))
        if len(crossed := np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))):
            self._settle(after, crossed)
        return after

    def _settle(self, after: Model, crossed: Array) -> None:
        """Let ends that cross within the tolerance meet, in place."""
        low, high = after.lower[crossed], after.upper[crossed]
        miss = np.where(np.isinf(low) | np.isinf(high), np.inf, low - high)
        meeting = np.where(miss < np.inf, nearer_to_zero(low, high), 0.0)
        after.lower[crossed] = after.upper[crossed] = meeting
        # All of a coordinate's bounds together tell its range.
        wide = replace(after, lower=after.lower.copy(), upper=after.upper.copy())
        np.minimum.at(
            wide.lower, self._column, np.where(self._lower > -np.inf, self._lower, np.inf)
        )
        np.maximum.at(
            wide.upper, self._column, np.where(self._upper < np.inf, self._upper, -np.inf)
        )
        entries = Affine(None, crossed, np.ones(len(crossed)), meeting)
        for k in np.flatnonzero(miss > margins(wide, self.tol, entries, miss, meeting))[:1]:
            certificate, own = Solution.zero(self.before), self._column == crossed[k]
            for sign, ends, end in ((-1, self._lower, low[k]), (1, self._upper, high[k])):
                if sign * end < np.inf and (miss[k] < np.inf or np.isinf(end)):
                    last = np.flatnonzero(own & (ends == end))[-1]
                    certificate.rows[self._single[last]] += sign / self._factor[last]
            raise Contradiction(certificate, miss[k])

    def invert(self, solution: Solution) -> Solution:
        # The last of several equal bounds takes the multiplier, so attributes yield to constraints.
        box, after = solution.box[self._column], self.after
        binds = (box > 0) & (self._upper <= after.upper[self._column])
        binds |= (box < 0) & (self._lower >= after.lower[self._column])
        taker = np.full(after.size, -1)
        taker[self._column[binds]] = np.flatnonzero(binds)
        takers = taker[taker >= 0]
        rows = np.zeros(self.before.rows.body.size)
        rows[self._single[takers]] = box[takers] / self._factor[takers]
        rows[self._kept] = solution.rows
        return Solution(solution.x, rows, np.zeros(after.size), solution.terms)


@remembered
def _single_entries(body: Affine, spared: Array) -> tuple[Array, Array, Array, Array]:
    """The rows with one entry but the `spared`, the others, and that entry's column and factor."""
    is_single = np.diff(body.starts) == 1
    is_single[spared] = False
    single = np.flatnonzero(is_single)
    entry = body.starts[single]
    return single, np.flatnonzero(~is_single), body.columns[entry], body.values[entry]
