"""Remark 1's slacks: every coupling row becomes homogeneous."""

from dataclasses import replace

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.translators.ir.affine import Affine, add
from asynppg.translators.ir.model import Model, Rows, Solution
from asynppg.translators.ir.reuse import remembered
from asynppg.translators.reductions.step import Step


class Slacks(Step):
    title = "Inequalities and constants become slacks"
    reason = (
        "P1 allows only $A x = 0$. So Remark 1 gives each coupling inequality a new variable, a "
        "slack, and an equation with a constant gets one too. The constant moves into the slack's "
        "indicator. A slack exists exactly where its constraint held, and costs nothing, so the "
        "optimum stays."
    )

    def apply(self, model: Model) -> Model:
        rows = model.rows
        #: The rows that get a slack, in the order of the new columns.
        self.rows = chosen = np.flatnonzero((rows.lower != 0) | (rows.upper != 0))
        if not len(chosen):
            return model
        self.changed = rows.origin[chosen]
        body, neighbours = _with_slacks(rows.body, chosen, model.size)
        extended = model.extended("slack", model.owner[neighbours], self.changed)
        extended.lower[model.size :] = -rows.upper[chosen]
        extended.upper[model.size :] = -rows.lower[chosen]
        return replace(extended, rows=Rows(body, body.offset, body.offset, rows.origin))

    def invert(self, solution: Solution) -> Solution:
        size = self.before.size
        return replace(solution, x=solution.x[:size], box=solution.box[:size])


@remembered
def _with_slacks(body: Affine, chosen: Array, first: int) -> tuple[Affine, Array]:
    """The rows with new columns from `first` on, and for each a column whose agent holds it."""
    starts = body.starts
    # Dealing them out in turn keeps one agent from holding them all.
    turn = np.arange(len(chosen)) % (starts[chosen + 1] - starts[chosen])
    slacks = Affine.of_columns(first, len(chosen)).summed(chosen, body.size)
    return add([body, slacks]).tidied(), body.columns[starts[chosen] + turn]
