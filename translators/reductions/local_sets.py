"""Remark 1's local sets: what concerns one agent alone stays in its h_i."""

from dataclasses import replace

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.translators.ir.model import Model, Solution, Term
from asynppg.translators.reductions.step import Step


class LocalSets(Step):
    title = "Local constraints become indicator functions"
    reason = (
        "P1 has no local constraints. So Remark 1 gathers those of each agent into a set, and adds "
        "that set's indicator function to the cost, where it will be part of $h_i$. It rules out "
        "the same points as the constraints did, and adds 0 at the others, so the optimum stays."
    )

    def apply(self, model: Model) -> Model:
        rows, terms = model.rows, _with_composites_marked(model)
        self._is_local = model.is_local(rows)
        composite = [term.origin[term.composite] for term in terms if term.composite is not None]
        self.changed = np.concatenate([rows.origin[self._is_local], *composite])
        if not len(self.changed):
            return model
        local, coupling = (rows.take(np.flatnonzero(m)) for m in (self._is_local, ~self._is_local))
        return replace(model, terms=terms, rows=coupling, local=local)

    def invert(self, solution: Solution) -> Solution:
        rows = np.empty(len(self._is_local))
        rows[self._is_local], rows[~self._is_local] = solution.local, solution.rows
        return Solution(solution.x, rows, solution.box, solution.terms)


def _with_composites_marked(model: Model) -> tuple[Term, ...]:
    """A coordinate's prox goes to one block: to cut boxes first, then sets, then long blocks."""
    taken, terms = model.is_stand_in, list(model.terms)

    def priority(k: int) -> tuple[bool, bool, int]:
        term = terms[k]
        return not term.operator.has_box, not term.operator.is_set, -term.size

    for k in sorted(range(len(terms)), key=priority):
        if not terms[k].operator.is_smooth:
            composite = model.is_local(terms[k])
            composite[_direct_blocks(model, terms[k], taken)] = False
            if composite.any():
                terms[k] = replace(terms[k], composite=composite)
    return tuple(terms)


def _direct_blocks(model: Model, term: Term, taken: Array) -> Array:
    """The blocks whose prox is exact on the agent's own coordinates, which they then take."""
    argument, size = term.argument, term.size
    single = (np.diff(argument.starts) == 1).reshape(-1, size).all(axis=1)
    blocks = np.flatnonzero(single)
    entries = argument.starts[:-1].reshape(-1, size)[blocks]
    columns = argument.columns[entries]
    fits = ~taken[columns].any(axis=1)
    if size > 1 and not term.operator.has_box:
        scale = np.abs(argument.values[entries])
        fits &= (np.ptp(model.owner[columns], axis=1) == 0) & (np.ptp(scale, axis=1) == 0)
        fits &= (np.isinf(model.lower[columns]) & np.isinf(model.upper[columns])).all(axis=1)
    blocks, columns = blocks[fits], columns[fits]
    claims = np.arange(columns.size).reshape(columns.shape)
    winner = np.empty(model.size, dtype=int)
    winner[columns.ravel()[::-1]] = claims.ravel()[::-1]
    first = (winner[columns] == claims).all(axis=1)
    taken[columns[first]] = True
    return blocks[first]
