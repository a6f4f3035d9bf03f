"""Each agent's cost and payment at a solution."""

from functools import cached_property

import cvxpy as cp
import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.translators.atoms.linear_atoms import flat
from asynppg.translators.canon.flattening import Flattening
from asynppg.translators.canon.reader import ModelReader
from asynppg.translators.canon.shares import Joined, Shares
from asynppg.translators.compat import internals
from asynppg.translators.ir.affine import Affine
from asynppg.translators.ir.model import Solution

_COMPARISONS = (internals.Equality, internals.Inequality, cp.Zero, cp.NonPos, cp.NonNeg)
_COSTS = ("smooth", "nonsmooth", "cost", "shared_cost")


class Settlement:
    """While a method runs, the Parameters must have the values of the solve."""

    def __init__(self, flattening: Flattening, solution: Solution) -> None:
        self._flattening, self._model, self._solution = flattening, flattening.after, solution
        self._declaration = flattening.after.declaration

    @cached_property
    def duals(self) -> dict[int, list[Array] | None]:
        """Those of the coupling constraints, by `id()`."""
        found = self._flattening.duals(self._solution, roles=("coupling",))
        return {id(constraint): duals for constraint, duals in found}

    @cached_property
    def _terms(self) -> dict[int, list[int]]:
        """The origins that are costs, by party."""
        terms: dict[int, list[int]] = {}
        for number, origin in enumerate(self._model.origins):
            if origin.role in _COSTS:
                terms.setdefault(origin.party, []).append(number)
        return terms

    def _shares(self, origin: int) -> Shares:
        return Shares(self._flattening, self._solution.x, self._model.origins[origin])

    def costs(self, party: int) -> Array:
        """One for each member. The party -1 has the shared costs."""
        members = self._declaration.parties[party].members if party >= 0 else None
        first = int(self._declaration.first_agents[party])
        total = np.zeros(members or 1)
        for origin in self._terms.get(party, ()):
            try:
                own = self._as_written(origin, first, len(total))
            except Joined:
                own = np.full(len(total), np.nan)
            if (is_open := ~np.isfinite(own)).any():
                as_read, constant = self._as_read(origin, first, len(total))
                rest = constant + (as_read - own)[~is_open].sum()
                own[is_open] = as_read[is_open] + rest / is_open.sum()
            total += own
        return total

    def _as_written(self, origin: int, first: int, count: int) -> Array:
        """A constant that stands beside no member's variables is divided evenly."""
        term, shares = self._model.origins[origin].item, self._shares(origin)
        entries = shares.entries(term)
        if count == 1:
            return entries.sum(keepdims=True)
        agents, parts = shares.split(term, np.ones(len(entries)), with_constants=True)
        own = np.bincount(agents - first, parts, count).astype(float)
        if len(entries) == count and term.is_constant():
            return own + entries
        rest = entries.sum() - own.sum()
        is_rounding = not abs(rest) > 1e-12 * np.abs(own).sum()
        return own if is_rounding else own + rest / count

    @cached_property
    def _reader(self) -> ModelReader:
        reader = ModelReader(self._declaration)
        reader.read_all()
        return reader

    def _as_read(self, origin: int, first: int, count: int) -> tuple[Array, float]:
        """A term as the solver saw it, which has a value on the edge of its domain too."""
        model, x = self._model, self._solution.x
        found, constant = [], 0.0
        for linear in self._reader.linear_of(origin):
            own = linear.where(linear.columns >= 0)
            found.append((model.owner[own.columns], own.values * x[own.columns]))
            constant += float(linear.offset.sum())
        for argument, matrix, _ in (q for q in model.quadratics if q.origin == origin):
            owners = np.full(argument.size, -1)
            owners[argument.rows] = model.owner[argument.columns]
            found.append((owners, argument(x) * (matrix @ argument(x))))
        for term in model.terms:
            if len(blocks := np.flatnonzero(term.origin == origin)):
                part = term.take(blocks)
                found.append((part.owners(model.owner)[0], part.weight * part.values(x)))
        owners, parts = map(np.concatenate, zip(*found))
        places = np.clip(owners - first, 0, count - 1)
        by_member = np.bincount(places, np.where(owners >= 0, parts, 0.0), count)
        return by_member, constant + parts[owners < 0].sum()

    def payments(self) -> Array:
        """A constraint's rows give them at once if it is affine, and at the margin otherwise."""
        model, count = self._model, self._declaration.agent_count
        by_rows = np.array([origin.role == "coupling" for origin in model.origins])
        is_rewritten = np.zeros(len(by_rows), dtype=bool)
        body = model.rows.body
        is_rewritten[model.rows.origin[body.rows[body.columns >= self._flattening.own_size]]] = True
        found = [(np.zeros(0, np.int32), np.zeros(0))]
        for origin in np.flatnonzero(by_rows).tolist():
            item = model.origins[origin].item
            if isinstance(item, _COMPARISONS) and (
                is_rewritten[origin] or not item.expr.is_affine()
            ):
                try:
                    agents, parts = self._own_terms(origin, item)
                except Joined:
                    continue
                if np.isfinite(parts).all():
                    by_rows[origin] = False
                    found.append((agents, parts))
        agents, parts = map(np.concatenate, zip(*found, *self._at_the_margin(by_rows)))
        return np.bincount(agents, parts, count).astype(float)

    def _own_terms(self, origin: int, constraint: cp.Constraint) -> tuple[Array, Array]:
        duals = self.duals[id(constraint)]
        assert duals is not None
        weight = -flat(duals[0]) if isinstance(constraint, cp.NonNeg) else flat(duals[0])
        return self._shares(origin).split(constraint.expr, weight, with_constants=False)

    def _at_the_margin(self, is_chosen: Array) -> list[tuple[Array, Array]]:
        """Each coordinate times the slope that some constraints give the Lagrangian there."""
        model, solution = self._model, self._solution
        # What those constraints have added is priced through the rows that define it.
        is_counted = np.ones(model.size, dtype=bool)
        for block in self._flattening.new_blocks:
            is_counted[block.start : block.start + block.size] = ~is_chosen[block.origin]
        x = np.where(is_counted, solution.x, 0.0)

        def priced(affine: Affine, multiplier: Array, is_used: Array) -> tuple[Array, Array]:
            own = affine.where(is_used[affine.rows])
            return model.owner[own.columns], multiplier[own.rows] * own.values * x[own.columns]

        found = [priced(model.rows.body, solution.rows, is_chosen[model.rows.origin])]
        for term, normals in zip(model.terms, solution.terms):
            if (is_used := is_chosen[term.origin]).any():
                found.append(priced(term.argument, normals.ravel(), is_used.repeat(term.size)))
        return found
