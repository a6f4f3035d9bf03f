"""Local limits on the changes along a sequence join its box."""

from dataclasses import replace

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.operators import ramps
from asynppg.translators.ir.affine import Affine
from asynppg.translators.ir.differences import find_sequences
from asynppg.translators.ir.margins import ROUNDING, margins, sizes
from asynppg.translators.ir.model import Contradiction, Model, Solution, Term
from asynppg.translators.ir.reuse import remembered
from asynppg.translators.reductions.step import Step

# An entry counts as at its limit within this share of its sequence's largest.
_ROUNDING = 1e-11


class Ramps(Step):
    reason = (
        "A box with limits on each change along a sequence has a quick exact projection, by "
        "dynamic programming."
    )

    def apply(self, model: Model) -> Model:
        rows = model.rows
        if not (sequences := _sequences(rows.body, model.owner)):
            return model
        is_taken = model.is_stand_in
        for term in model.terms:
            is_taken[term.argument.columns] |= not term.operator.is_smooth
        #: For each new term, the rows that its blocks replace.
        self._groups: list[Array] = []
        terms = []
        for columns, group in sequences:
            table = _limits(model, columns, group)
            shortfall = np.zeros(len(table))
            ramps.measure_shortfall(table, shortfall)
            if shortfall.any():
                self._settle(columns, group, table, shortfall)
            fits = (shortfall == 0) & ~is_taken[columns].any(axis=1)
            if fits.any():
                self._groups.append(group[fits])
                terms.append(_indicator(columns[fits], table[fits], rows.origin[group[fits, 0]]))
        if not terms:
            return model
        is_kept = np.ones(rows.body.size, dtype=bool)
        is_kept[np.concatenate([group.ravel() for group in self._groups])] = False
        self.changed, self._kept = rows.origin[~is_kept], np.flatnonzero(is_kept)
        return replace(model, terms=(*model.terms, *terms), rows=rows.take(self._kept))

    def _settle(self, columns: Array, group: Array, table: Array, shortfall: Array) -> None:
        """Widen, in place, the limits on the changes that miss the box within the tolerance."""
        model, (lower, upper, least, most) = self.before, ramps.limits(table)
        entries = _indicator(columns, table, group[:, 0]).argument
        at = np.minimum(sizes(lower), sizes(upper)) + sizes(upper - lower)
        allowed = (
            margins(model, self.tol, entries, shortfall.repeat(at.shape[1]), at.ravel())
            .reshape(columns.shape)
            .max(axis=1)
        )
        for block in np.flatnonzero(shortfall > allowed)[:1]:
            certificate, factors = Solution.zero(model), _factors(model, group[block])
            first, last, sign = _steepest_stretch(*(ends[block] for ends in ramps.limits(table)))
            certificate.rows[group[block, first:last]] = sign / factors[first:last]
            certificate.box[columns[block, [first, last]]] = sign, -sign
            raise Contradiction(certificate, shortfall[block])
        spare = np.where(shortfall > 0, shortfall + ROUNDING * at.max(axis=1), 0.0)[:, None]
        least -= spare
        most += spare
        ramps.measure_shortfall(table, shortfall)

    def invert(self, solution: Solution) -> Solution:
        count, box = len(self.before.terms), solution.box.copy()
        rows = np.zeros(self.before.rows.body.size)
        rows[self._kept] = solution.rows
        for group, term, normal in zip(
            self._groups, self.after.terms[count:], solution.terms[count:]
        ):
            columns = term.argument.columns.reshape(normal.shape)
            x = solution.x[columns]
            lower, upper, least, most = ramps.limits(term.parameters)
            near = _ROUNDING * np.abs(x).max(axis=1, keepdims=True)
            of_box = _normal_cone(x, lower + near, upper - near)
            of_changes = _normal_cone(np.diff(x), least + near, most - near)
            ramps.split_normal(np.ascontiguousarray(normal), of_box, of_changes)
            box[columns], rows[group] = of_box[0], of_changes[0] / _factors(self.before, group)
        return replace(solution, rows=rows, box=box, terms=solution.terms[:count])


@remembered
def _sequences(body: Affine, owner: Array) -> list[tuple[Array, Array]]:
    """For each length: the columns of the agents' sequences, and the rows on their changes."""
    pairs = np.flatnonzero(np.diff(body.starts) == 2)
    first = body.starts[pairs]
    local = pairs[owner[body.columns[first]] == owner[body.columns[first + 1]]]
    if len(local) < 2:
        return []
    return [
        (
            each.argument.columns.reshape(-1, each.length),
            local[each.replaced].reshape(-1, each.length - 1),
        )
        for each in find_sequences(body.take(local), np.ones(len(local)))
    ]


def _steepest_stretch(
    lower: Array, upper: Array, least: Array, most: Array
) -> tuple[int, int, int]:
    """The two entries whose bounds ask for a rise (1) or a fall (-1) furthest beyond the limits."""
    found = []
    for sign, start, stop, pace in ((1, upper, lower, most), (-1, -lower, -upper, -least)):
        first, reached = 0, start[0]
        for last in range(1, len(start)):
            reached += pace[last - 1]
            found.append((stop[last] - reached, first, last, sign))
            if start[last] < reached:
                first, reached = last, start[last]
    return max(found)[1:]


def _factors(model: Model, group: Array) -> Array:
    """Each row is this multiple of a later entry less an earlier one."""
    return model.rows.body.values[model.rows.body.starts[group] + 1]


def _limits(model: Model, columns: Array, group: Array) -> Array:
    factor = _factors(model, group)
    ends = model.rows.lower[group] / factor, model.rows.upper[group] / factor
    box = model.lower[columns], model.upper[columns]
    return np.hstack([*box, np.minimum(*ends), np.maximum(*ends)])


def _indicator(columns: Array, table: Array, origin: Array) -> Term:
    argument = Affine(None, columns.ravel(), np.ones(columns.size), np.zeros(columns.size))
    return Term(ramps.RAMPS, argument, columns.shape[1], np.ones(len(table)), table, origin)


def _normal_cone(values: Array, lower: Array, upper: Array) -> Array:
    """The least and the most that each multiplier may be."""
    return np.stack([np.where(values <= lower, -np.inf, 0), np.where(values >= upper, np.inf, 0)])
