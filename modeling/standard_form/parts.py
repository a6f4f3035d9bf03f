"""Each agent's part of P1, cut out in time that does not grow with the number of agents."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from asynppg.backend.common.arrays import Array, Sparse, offsets
from asynppg.backend.problem.costs import Costs, ProxTerms, SmoothTerms
from asynppg.backend.problem.form import LocalRows, StandardForm


class Owners:
    """Which entries of a table belong to which agent."""

    def __init__(self, owner: Array, agent_count: int) -> None:
        self._order = np.argsort(owner, kind="stable")
        self._order.flags.writeable = False
        self._starts = offsets(np.bincount(owner, minlength=agent_count))

    def of(self, agent: int) -> Array:
        """In ascending order."""
        return self._order[self._starts[agent] : self._starts[agent + 1]]


def _submatrix(matrix: Sparse, rows: Array, columns: Array) -> Sparse:
    """The rows have no entries outside `columns`. SciPy's own indexing would visit all columns."""
    own = matrix[rows]
    places = np.searchsorted(columns, own.indices)
    return sp.csr_array((own.data, places, own.indptr), shape=(len(rows), len(columns)))


class _CostsByAgent:
    def __init__(self, costs: Costs, owner: Array, agent_count: int) -> None:
        self._costs, self.entries = costs, Owners(owner, agent_count)
        self._smooth = [Owners(owner[terms.leaders()], agent_count) for terms in costs.smooth]
        self._nonsmooth = [Owners(owner[t.index[:, 0]], agent_count) for t in costs.nonsmooth]

    def of(self, agent: int) -> Costs:
        costs, own = self._costs, self.entries.of(agent)
        smooth, nonsmooth = [], []
        for terms, owners in zip(costs.smooth, self._smooth):
            if len(blocks := owners.of(agent)):
                width = terms.shift.shape[1]
                rows = (blocks[:, None] * width + np.arange(width)).ravel()
                data = (each[blocks] for each in (terms.shift, terms.weight, terms.parameters))
                smooth.append(
                    SmoothTerms(terms.operator, _submatrix(terms.matrix, rows, own), *data)
                )
        for kinked, owners in zip(costs.nonsmooth, self._nonsmooth):
            if len(blocks := owners.of(agent)):
                index = np.searchsorted(own, kinked.index[blocks])
                tables = (kinked.scale, kinked.shift, kinked.weight, kinked.parameters)
                nonsmooth.append(ProxTerms(kinked.operator, index, *(t[blocks] for t in tables)))
        matrix = None if costs.matrix is None else _submatrix(costs.matrix, own, own)
        return replace(
            Costs(costs.linear[own], costs.diagonal[own], costs.lower[own], costs.upper[own]),
            matrix=matrix if matrix is not None and matrix.nnz else None,
            smooth=tuple(smooth),
            nonsmooth=tuple(nonsmooth),
        )


class Parts:
    def __init__(self, form: StandardForm) -> None:
        self._matrix = form.local.matrix
        self._direct = _CostsByAgent(form.costs, form.owner, form.agent_count)
        self._on_rows = _CostsByAgent(form.local.costs, form.local.owner, form.agent_count)

    def columns(self, agent: int) -> Array:
        return self._direct.entries.of(agent)

    def costs(self, agent: int) -> Costs:
        return self._direct.of(agent)

    def local_rows(self, agent: int) -> LocalRows | None:
        if not len(rows := self._on_rows.entries.of(agent)):
            return None
        matrix = _submatrix(self._matrix, rows, self.columns(agent))
        return LocalRows(matrix, self._on_rows.of(agent), np.zeros(len(rows), dtype=np.int32))
