"""Terms that span agents get a variable of their own."""

from dataclasses import replace

import numpy as np

from asynppg.backend import operators
from asynppg.backend.common.arrays import Array
from asynppg.translators.canon.ownership import spans_agents
from asynppg.translators.ir.affine import Affine, stack
from asynppg.translators.ir.model import Model, Rows, Solution, Term
from asynppg.translators.ir.reuse import remembered, rows_of, stacked
from asynppg.translators.reductions.step import Step


class Lifting(Step):
    title = "Shared terms are lifted"
    reason = (
        "In P1, no term holds the variables of two agents. So such a term moves to a new variable, "
        "held by one agent, and an equation ties that variable to what it stands for. Wherever the "
        "equation holds, the cost is what it was, so the optimum stays."
    )

    def apply(self, model: Model) -> Model:
        masks = [~model.is_local(term) for term in model.terms]
        spanning = [
            spans_agents(each, model.owner) or bool(model.has_stand_in(each.argument).any())
            for each in model.quadratics
        ]
        #: The new rows, in the order of the new columns. The last `exact` have a prox or a square.
        self._definitions: list[Rows] = []
        self.exact = 0
        if not any(spanning) and not any(mask.any() for mask in masks):
            return model
        quadratics, terms = list(model.quadratics), list(model.terms)
        for k in np.flatnonzero(spanning).tolist():
            argument, origin = quadratics[k].argument, np.array([quadratics[k].origin])
            model, lifted = self._lift(model, argument, argument.size, origin)
            quadratics[k] = quadratics[k]._replace(argument=lifted)
        for k in sorted(range(len(terms)), key=lambda k: _has_prox(terms[k])):
            term, chosen = terms[k], np.flatnonzero(np.repeat(masks[k], terms[k].size))
            if len(chosen):
                argument = rows_of(term.argument, chosen)
                origin = term.origin[masks[k]]
                model, lifted = self._lift(model, argument, term.size, origin)
                moved = _with_rows(term.argument, chosen, int(lifted.columns[0]))
                terms[k] = replace(term, argument=moved.with_offset(term.argument.offset))
                if _has_prox(term):
                    self.exact += len(chosen)
        tables = [model.rows, *self._definitions]
        rows = Rows(
            stacked(*(table.body for table in tables)),
            np.concatenate([table.lower for table in tables]),
            np.concatenate([table.upper for table in tables]),
            np.concatenate([table.origin for table in tables]),
        )
        self.changed = rows.origin[model.rows.body.size :]
        return replace(model, quadratics=tuple(quadratics), terms=tuple(terms), rows=rows)

    def _lift(
        self, model: Model, argument: Affine, size: int, origin: Array
    ) -> tuple[Model, Affine]:
        owner = model.owner[argument.columns[argument.starts[:-1:size]]]
        (new, definition), zeros = _named(argument, model.size), np.zeros(argument.size)
        origin = np.repeat(origin, size)
        self._definitions.append(Rows(definition, zeros, zeros, origin))
        extended = model.extended("lift", np.repeat(owner, size), origin)
        return extended, new.with_offset(argument.offset)

    def invert(self, solution: Solution) -> Solution:
        size, rows = self.before.size, self.before.rows.body.size
        return replace(
            solution, x=solution.x[:size], box=solution.box[:size], rows=solution.rows[:rows]
        )


@remembered
def _named(argument: Affine, first: int) -> tuple[Affine, Affine]:
    """New columns z from `first` on, and the rows Bx - z."""
    new = Affine.of_columns(first, argument.size)
    return new, (argument.with_offset(new.offset) - new).tidied()


@remembered
def _with_rows(argument: Affine, chosen: Array, first: int) -> Affine:
    """With new columns from `first` on in the place of the chosen rows."""
    source = np.arange(argument.size)
    source[chosen] = len(source) + np.arange(len(chosen))
    return stack([argument, Affine.of_columns(first, len(chosen))]).take(source)


def _has_prox(term: Term) -> bool:
    return not term.operator.is_smooth or term.operator is operators.SQUARE
