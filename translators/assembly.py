"""The last step: the model as the backend's arrays."""

import numpy as np
import scipy.sparse as sp

from asynppg.backend import operators
from asynppg.backend.arrays import Array, Sparse, dot, entry_rows
from asynppg.backend.costs import Costs, ProxTerms, SmoothTerms
from asynppg.backend.errors import ModelError
from asynppg.backend.form import Point, StandardForm
from asynppg.translators.model import Model, Quadratic, Solution, Term

#: The most entries that multiplying out one quadratic form may create.
DENSE_LIMIT = 100_000_000
_BLAS_FROM = 5_000


class Assembly:
    """Collects the functions of a model whose nonsmooth terms all act on plain coordinates."""

    def __init__(self, model: Model, slack: Array) -> None:
        self.model = model
        self._linear, self._diagonal = model.linear.copy(), np.zeros(model.size)
        self._lower, self._upper = model.lower.copy(), model.upper.copy()
        self._constant = model.constant
        self._triplets: list[tuple[Array, Array, Array]] = []
        self._smooth: list[SmoothTerms] = []
        self._direct: dict[int, ProxTerms] = {}
        for quadratic in model.quadratics:
            self._add_quadratic(quadratic)
        for number, term in enumerate(model.terms):
            if term.operator is operators.SQUARE:
                self._add_squares(term)
            elif term.operator.is_smooth:
                self._add_smooth(term, np.ones(len(term.weight), dtype=bool))
            else:
                self._direct[number] = self._add_direct(term)
        matrix = None
        if self._triplets:
            rows, columns, values = (np.concatenate(piece) for piece in zip(*self._triplets))
            matrix = sp.csr_array((values, (rows, columns)), shape=(model.size, model.size))
        vectors = (self._linear, self._diagonal, self._lower, self._upper)
        costs = Costs(
            *vectors, matrix, tuple(self._smooth), tuple(self._direct.values()), self._constant
        )
        A = model.rows.body.matrix(model.size)
        self.form = StandardForm(costs, A, model.owner, slack, model.declaration.agent_count)

    def _add_quadratic(self, quadratic: Quadratic) -> None:
        argument, matrix = quadratic.argument, quadratic.matrix
        pulled = matrix @ argument.offset
        self._constant += dot(argument.offset, pulled)
        np.add.at(self._linear, argument.columns, 2 * argument.values * pulled[argument.rows])
        if argument.is_simple:
            rows, columns = entry_rows(matrix), matrix.indices
            values = 2 * matrix.data * argument.values[rows] * argument.values[columns]
            self._triplets.append((argument.columns[rows], argument.columns[columns], values))
            return
        lengths = np.diff(argument.starts).astype(float)
        entries = min(
            dot(lengths[entry_rows(matrix)], lengths[matrix.indices]),
            len(np.unique(argument.columns)) ** 2,
        )
        if entries > DENSE_LIMIT:
            place = self.model.declaration.describe(self.model.origins[quadratic.origin])
            raise ModelError(
                f"Multiplied out, {place} has up to {entries:,.0f} entries, over the limit of "
                f"{DENSE_LIMIT:,}. Give its argument a variable of its own, or use sum_squares."
            )
        factor = argument.matrix(self.model.size)
        self._add_matrix(2 * (factor.T @ (matrix @ factor)))

    def _add_matrix(self, matrix: Sparse) -> None:
        entries = matrix.tocoo()
        self._triplets.append((entries.row, entries.col, entries.data))

    def _add_squares(self, term: Term) -> None:
        """Multiply squares out, except for an agent whose factored form is the smaller one."""
        argument, weight, size = term.argument, term.weight, self.model.size
        if argument.is_simple:
            scaled = 2 * weight * argument.values
            self._diagonal += np.bincount(argument.columns, scaled * argument.values, size)
            if argument.offset.any():
                self._linear += np.bincount(argument.columns, scaled * argument.offset, size)
                self._constant += dot(weight * argument.offset, argument.offset)
            return
        lengths, factor = np.diff(argument.starts), argument.matrix(size)
        agent = np.maximum(term.owners(self.model.owner)[0], 0)
        agents = self.model.declaration.agent_count
        used = np.zeros(size, dtype=bool)
        used[argument.columns] = True
        width = np.bincount(self.model.owner[used], minlength=agents).astype(float)
        stored = np.bincount(agent, lengths, agents)
        height = np.bincount(agent, lengths > 1, agents)
        expanded = np.minimum(np.bincount(agent, lengths.astype(float) ** 2, agents), width**2)
        factored = (expanded > 3 * stored + 100)[agent] & (lengths > 1)
        self._add_smooth(term, factored)
        weight = np.where(factored, 0.0, weight)
        self._linear += factor.T @ (2 * weight * argument.offset)
        self._constant += dot(weight * argument.offset, argument.offset)
        single = np.flatnonzero(lengths == 1)
        first = argument.starts[single]
        self._diagonal += np.bincount(
            argument.columns[first], 2 * weight[single] * argument.values[first] ** 2, size
        )
        rest = (lengths > 1) & ~factored
        for own in np.flatnonzero((stored > _BLAS_FROM) & (4 * stored > height * width)):
            rows = np.flatnonzero(rest & (agent == own))
            if len(rows):
                columns = np.flatnonzero(used & (self.model.owner == own))
                self._add_dense_gram(factor[rows], weight[rows], columns)
                rest[rows] = False
        if rest.any():
            rows = factor[np.flatnonzero(rest)]
            self._add_matrix(rows.T @ (sp.diags_array(2 * weight[rest]) @ rows))

    def _add_dense_gram(self, rows: Sparse, weight: Array, columns: Array) -> None:
        full = rows.nnz == len(weight) * len(columns)
        dense = rows.data.reshape(len(weight), -1) if full else rows[:, columns].toarray()
        dense = dense * np.sqrt(2 * weight)[:, None]
        gram = dense.T @ dense
        self._triplets.append(
            (np.repeat(columns, len(columns)), np.tile(columns, len(columns)), gram.ravel())
        )

    def _add_smooth(self, term: Term, chosen: Array) -> None:
        argument, shift = term.argument, term.argument.offset.reshape(-1, term.size)
        varies = np.diff(argument.starts[:: term.size]) > 0
        fixed, kept = chosen & ~varies, chosen & varies
        if fixed.any() and term.operator.value:
            self._constant += dot(
                term.weight[fixed], term.operator.value(shift[fixed], term.parameters[fixed])
            )
        if kept.any():
            matrix = argument.matrix(self.model.size)
            matrix = matrix if kept.all() else matrix[np.repeat(kept, term.size)]
            fields = (shift[kept], term.weight[kept], term.parameters[kept])
            self._smooth.append(SmoothTerms(term.operator, matrix, *fields))

    def _add_direct(self, term: Term) -> ProxTerms:
        argument = term.argument
        if term.operator.least > -np.inf:
            edge = (term.operator.least - argument.offset) / argument.values
            rising = argument.values > 0
            np.maximum.at(self._lower, argument.columns[rising], edge[rising])
            np.minimum.at(self._upper, argument.columns[~rising], edge[~rising])
        index, scale, shift = (
            a.reshape(-1, term.size) for a in (argument.columns, argument.values, argument.offset)
        )
        return ProxTerms(term.operator, index, scale, shift, term.weight, term.parameters)

    def invert(self, point: Point, *, is_certificate: bool = False) -> Solution:
        """Split the subgradient of h between the box and the terms."""
        box, terms = point.subgradient.copy(), [np.zeros((0, 0))] * len(self.model.terms)
        for number, direct in self._direct.items():
            normal = point.subgradient[direct.index] / direct.scale
            if direct.operator.slope is not None:
                normal = 0 * normal if is_certificate else self._share_of(direct, point.x, normal)
            terms[number] = normal
            box[direct.index] -= normal * direct.scale
        if not is_certificate:
            box *= np.where(box > 0, point.x >= self._upper, point.x <= self._lower)
        return Solution(point.x, point.multiplier, box, tuple(terms))

    def _share_of(self, terms: ProxTerms, x: Array, normal: Array) -> Array:
        """The part of `normal` that elementwise terms explain. Bounds account for the rest."""
        assert terms.operator.slope is not None
        target = normal[:, 0] / np.where(terms.weight > 0, terms.weight, 1.0)
        with np.errstate(all="ignore"):
            slope = terms.operator.slope(terms.arguments(x)[:, 0], target, terms.parameters)
            share = np.where(np.isfinite(slope), terms.weight * slope, normal[:, 0])[:, None]
        # Where no bound of the model is reached, the rest comes from the edge of the domain.
        at, lower, upper = (v[terms.index] for v in (x, self.model.lower, self.model.upper))
        is_bounded = np.where((normal - share) * terms.scale > 0, at >= upper, at <= lower)
        return np.where(is_bounded, share, normal)
