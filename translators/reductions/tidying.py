"""Rows that say nothing are dropped, and rows that bound the same quantity are joined."""

from dataclasses import replace

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.translators.canon.inequalities import SLIGHT
from asynppg.translators.ir.affine import Affine
from asynppg.translators.ir.margins import ROUNDING, margins, nearer_to_zero
from asynppg.translators.ir.model import Contradiction, Model, Solution
from asynppg.translators.ir.reuse import remembered
from asynppg.translators.reductions.step import Step


class Tidying(Step):
    title = "Repeated and empty rows are merged"
    reason = (
        "A row with no variable or no finite bound restricts nothing, and two rows that bound the "
        "same quantity are one row with two ends. The same points stay feasible, so the optimum "
        "stays, with fewer prices to find."
    )

    def apply(self, model: Model) -> Model:
        rows = model.rows
        empty = np.diff(rows.body.starts) == 0
        miss = np.maximum(rows.lower, -rows.upper)
        for row in np.flatnonzero((miss == np.inf) | (empty & (miss > min(self.tol, SLIGHT))))[:1]:
            certificate = Solution.zero(model)
            certificate.rows[row] = -1 if rows.lower[row] == miss[row] else 1
            raise Contradiction(certificate, miss[row])
        self._live = np.flatnonzero(~empty & (miss > -np.inf))
        live = rows if len(self._live) == len(empty) else rows.take(self._live)
        kept, self._group, self._ratio = _twins(live.body)
        if len(kept) == len(empty):
            return model
        alone = np.zeros(len(empty), dtype=bool)
        alone[self._live] = np.bincount(self._group)[self._group] == 1
        self.changed = rows.origin[~alone]
        ends = live.lower / self._ratio, live.upper / self._ratio
        self._lower, self._upper = np.minimum(*ends), np.maximum(*ends)
        lower, upper = np.full(len(kept), -np.inf), np.full(len(kept), np.inf)
        np.maximum.at(lower, self._group, self._lower)
        np.minimum.at(upper, self._group, self._upper)
        after = replace(model, rows=replace(live.take(kept), lower=lower, upper=upper))
        if len(crossed := np.flatnonzero(lower > upper)):
            self._settle(after, crossed)
        return after

    def _settle(self, after: Model, crossed: Array) -> None:
        """Let ends that cross within the tolerance meet, in place."""
        rows = after.rows
        low, high, body = rows.lower[crossed], rows.upper[crossed], rows.body.take(crossed)
        meeting = nearer_to_zero(low, high)
        allowed = margins(after, self.tol, body, low - high, 0 * body.values, np.abs(meeting))
        rows.lower[crossed] = rows.upper[crossed] = meeting
        for k in np.flatnonzero(low - high > allowed + ROUNDING * np.abs(meeting))[:1]:
            certificate, own = Solution.zero(self.before), self._group == crossed[k]
            for sign, ends, end in ((-1, self._lower, low[k]), (1, self._upper, high[k])):
                first = np.argmax(own & (ends == end))
                certificate.rows[self._live[first]] += sign / self._ratio[first]
            raise Contradiction(certificate, low[k] - high[k])

    def invert(self, solution: Solution) -> Solution:
        price, merged = solution.rows[self._group], self.after.rows
        binds = np.where(
            price > 0,
            self._upper <= merged.upper[self._group],
            self._lower >= merged.lower[self._group],
        )
        candidates, taker = np.flatnonzero(binds)[::-1], np.full(len(solution.rows), -1)
        taker[self._group[candidates]] = candidates
        takers = taker[taker >= 0]
        rows = np.zeros(self.before.rows.body.size)
        rows[self._live[takers]] = price[takers] / self._ratio[takers]
        return replace(solution, rows=rows)


@remembered
def _twins(body: Affine) -> tuple[Array, Array, Array]:
    """The first of each set of proportional rows, and for each row its set and its multiple."""
    twin, leading = np.arange(body.size), body.values[body.starts[:-1]]
    noise = np.random.default_rng(0).uniform(1, 2, int(body.columns.max(initial=0)) + 1)
    # This quick fingerprint of twins differs by rounding, and ignores signs.
    rough = abs(body.matrix(len(noise))) @ noise / np.abs(leading)
    order = np.argsort(rough)
    close = np.flatnonzero(~(np.diff(rough[order]) > ROUNDING * rough[order[1:]]))
    if len(suspects := np.union1d(order[close], order[close + 1])):
        twin[suspects] = suspects[_first_multiples(body.take(suspects), noise)]
    is_first = twin == np.arange(body.size)
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[twin], leading / leading[twin]


def _first_multiples(body: Affine, noise: Array) -> Array:
    """For each row, the first row that it is a multiple of."""
    starts, lengths, itself = body.starts[:-1], np.diff(body.starts), np.arange(body.size)
    shape = body.values / np.repeat(body.values[starts], lengths)
    fingerprint = np.add.reduceat(shape * noise[body.columns], starts)
    _, first, inverse = np.unique(fingerprint, return_index=True, return_inverse=True)
    twin = np.where(lengths[first[inverse]] == lengths, first[inverse], itself)
    partner = np.arange(len(shape)) + np.repeat(starts[twin] - starts, lengths)
    same = (body.columns[partner] == body.columns) & (shape[partner] == shape)
    return np.where(np.logical_and.reduceat(same, starts), twin, itself)
