"""A local row that shares its coordinates with nothing else joins their box."""

from dataclasses import replace

import numpy as np

from asynppg.backend import operators
from asynppg.backend.common.arrays import Array
from asynppg.translators.ir.affine import Affine
from asynppg.translators.ir.model import Model, Solution, Term
from asynppg.translators.ir.reuse import remembered
from asynppg.translators.reductions.step import Step


class Sums(Step):
    reason = (
        "A box cut by one linear constraint (a halfspace, a simplex, an energy need) has a quick "
        "exact projection."
    )

    def apply(self, model: Model) -> Model:
        rows = model.rows
        claims = tuple(term.argument.columns for term in model.terms if not term.operator.is_smooth)
        local = model.is_local(rows)
        self._groups, self._kept = _lone_sums(rows.body, local, claims, model.size)
        if not self._groups:
            return model
        self.changed = rows.origin[np.concatenate(self._groups)]
        terms = tuple(_indicator(model, group) for group in self._groups)
        return replace(model, terms=model.terms + terms, rows=rows.take(self._kept))

    def invert(self, solution: Solution) -> Solution:
        count, box = len(self.before.terms), solution.box.copy()
        rows = np.zeros(self.before.rows.body.size)
        rows[self._kept] = solution.rows
        for group, term, normal in zip(
            self._groups, self.after.terms[count:], solution.terms[count:]
        ):
            columns = term.argument.columns.reshape(normal.shape)
            factor = term.argument.values.reshape(normal.shape)
            x, slack = solution.x[columns], 1e-12 * np.abs(solution.x[columns])
            inside = x > self.after.lower[columns] + slack, x < self.after.upper[columns] - slack
            can_fall, can_rise = np.where(factor > 0, inside, inside[::-1])
            # The sum's multiplier is what remains of the normal where no bound can explain it.
            at_least = np.where(can_rise, normal, -np.inf).max(axis=1)
            at_most = np.where(can_fall, normal, np.inf).min(axis=1)
            rows[group] = np.clip(0.0, at_least, at_most)
            box[columns] = (normal - rows[group, None]) * factor * ~(can_fall & can_rise)
        return replace(solution, rows=rows, box=box, terms=solution.terms[:count])


@remembered
def _lone_sums(
    body: Affine, local: Array, claims: tuple[Array, ...], size: int
) -> tuple[list[Array], Array]:
    """The local rows that have their columns to themselves, by their length, and all the others."""
    chosen, lengths = local, np.diff(body.starts)
    if local.any():
        uses = np.bincount(body.columns[np.repeat(local, lengths)], minlength=size)
        for columns in claims:
            uses[columns] += 2
        chosen = local & (np.maximum.reduceat(uses[body.columns], body.starts[:-1]) == 1)
    groups = [np.flatnonzero(chosen & (lengths == length)) for length in np.unique(lengths[chosen])]
    return groups, np.flatnonzero(~chosen)


def _indicator(model: Model, group: Array) -> Term:
    rows = model.rows.take(group)
    columns, factor = (a.reshape(len(group), -1) for a in (rows.body.columns, rows.body.values))
    ends = model.lower[columns] * factor, model.upper[columns] * factor
    table = [np.zeros(len(group)), rows.lower, rows.upper, np.minimum(*ends), np.maximum(*ends)]
    argument = Affine(None, columns.ravel(), factor.ravel(), np.zeros(columns.size))
    size, weight = columns.shape[1], np.ones(len(group))
    return Term(operators.BOX_WITH_SUM, argument, size, weight, np.column_stack(table), rows.origin)
