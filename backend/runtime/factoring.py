"""Exact local proxes: the same model as another P1, whose slots do more and are fewer.

An agent's local rows and quadratic form move to a copy u of its coordinates, where their prox is
one solve with a cached factorisation, and the rows x - u = 0 replace them. Coupling rows keep
their prices. The system is block diagonal, so each agent's solve uses its own data alone.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from asynppg.backend.common.arrays import Array
from asynppg.backend.kernels.prox import term_gradients
from asynppg.backend.kernels.slots import Frames, State
from asynppg.backend.operators.subspace import AFFINE_SET, Subspace
from asynppg.backend.problem.costs import Costs, ProxTerms, stack
from asynppg.backend.problem.curvature import coordinate_curvature
from asynppg.backend.runtime.localizing import agents_to_factor, localize
from asynppg.backend.runtime.slot_loop import SlotLoop
from asynppg.backend.scaling.layout import Subproblem
from asynppg.backend.scaling.rules import StepRule


class Factored:
    """A part with exact local proxes.

    Its coordinates are those of `Localized`, sorted by agent. Its rows are the copies, and then
    the part's coupling rows.
    """

    @staticmethod
    def of(subproblem: Subproblem, rule: StepRule) -> "Factored | None":
        return Factored(subproblem, rule) if agents_to_factor(subproblem).any() else None

    def __init__(self, subproblem: Subproblem, rule: StepRule) -> None:
        self._subproblem, self._size = subproblem, subproblem.agent_costs.size
        self._form = form = localize(subproblem)
        self._local = np.flatnonzero(subproblem.row_owner >= 0)
        self._coupling = np.flatnonzero(subproblem.row_owner < 0)
        self._priced = self._coupling[self._coupling < subproblem.row_costs.size]
        costs, total = form.costs, form.costs.size
        self._rows = sp.hstack([form.definitions, -sp.eye_array(total - self._size)], format="csc")
        self._quadratic = sp.csr_array((total, total)) if costs.matrix is None else costs.matrix
        pinned = costs.lower == costs.upper
        used = (np.diff(self._rows.indptr) > 0) | (np.diff(self._quadratic.indptr) > 0)
        self._copied = copied = np.flatnonzero(used & ~pinned)
        self._fixed = np.where(pinned, costs.lower, 0.0)
        self._subspace = Subspace(
            self._quadratic[copied][:, copied],
            self._rows[:, copied].tocsr(),
            -self._rows @ self._fixed,
        )
        self._order = np.argsort(form.owner, kind="stable")
        self._place = np.argsort(self._order)
        self.loop = SlotLoop(self._lifted_subproblem(), rule)
        self._other_parameters = self.loop.rows.nonsmooth.parameters

    def _lifted_subproblem(self) -> Subproblem:
        form, order, count = self._form, self._order, len(self._copied)
        linear = form.costs.linear + self._quadratic @ self._fixed
        agent_costs = replace(form.costs, linear=linear, matrix=None).select(order)
        ones = np.ones((1, count))
        exact = ProxTerms(
            AFFINE_SET, np.arange(count)[None], ones, 0 * ones, np.ones(1), ones[:, :0]
        )
        copies = replace(Costs.zero(count), nonsmooth=(exact,) if count else ())
        copy_rows = sp.eye_array(form.costs.size, format="csr")[self._copied]
        rate = form.column_norm[self._copied]
        column_norm = np.where(form.coupling_norm > 0, form.coupling_norm, form.column_norm)
        column_norm[self._copied] = form.coupling_norm[self._copied] + rate
        row_factor = rate * form.size[self._copied], self._subproblem.row_factor[self._coupling]
        return replace(
            self._subproblem,
            links=sp.vstack([copy_rows, form.coupling], format="csc")[:, order],
            agent_costs=agent_costs,
            row_costs=stack([copies, self._subproblem.row_costs.select(self._priced)]),
            owner=form.owner[order],
            row_owner=np.concatenate([form.owner[self._copied], np.full(len(self._coupling), -1)]),
            curvature=coordinate_curvature(agent_costs, form.owner[order]),
            column_norm=column_norm[order],
            rate=np.concatenate([rate, self._subproblem.rate[self._coupling]]),
            row_factor=np.concatenate(row_factor),
            column_factor=form.size[order],
        )

    def set_steps(self, weight: float) -> None:
        loop, others = self.loop, self._other_parameters
        loop.set_steps(weight)
        if len(self._copied):
            exact = self._subspace.set_steps(loop.steps.penalty[: len(self._copied)].copy())
            # The operator's parameters go last, where their length may change.
            blocks = loop.rows.nonsmooth._replace(parameters=np.concatenate([others, exact]))
            blocks.parameter_start[0] = len(others)
            self._subspace.parameters = blocks.parameters[len(others) :]
            loop.rows = loop.rows._replace(nonsmooth=blocks)

    def take_over(self, state: State) -> None:
        """Go on from the part's state. The coupling rows keep the load that they have heard of."""
        form, x = self._form, state.x
        extended = np.concatenate([x, form.definitions @ x])
        of_rows = (form.coupling.T @ state.price[self._coupling])[self._size :]
        slopes = [term_gradients(terms, x) for terms in form.lifted]
        known = np.concatenate([state.multiplier[self._local], *slopes])
        of_rows[: len(known)] = known
        of_copies = self._quadratic @ (extended - self._fixed) + self._rows.T @ of_rows
        multiplier = np.concatenate([of_copies[self._copied], state.multiplier[self._priced]])
        self.loop.move_to(extended[self._order], multiplier)
        self.loop.state.load[len(self._copied) :] = state.load[self._coupling]

    def lower(self, lifted: Array, price: Array, hold: bool) -> tuple[Array, Array]:
        """A point in the part's terms. Without `hold`, x is the copy, which meets the rows."""
        extended, count = lifted[self._place], len(self._copied)
        multiplier = np.zeros(self._subproblem.row_costs.size)
        multiplier[self._priced] = price[count:]
        if count:
            point = extended[self._copied] + price[:count] / self.loop.steps.penalty[:count]
            copy, of_rows = self._subspace.solve(point)
            multiplier[self._local] = of_rows[: len(self._local)]
            if not hold:
                extended[self._copied] = copy
        return extended[: self._size], multiplier

    def lower_frames(self, frames: Frames) -> Frames:
        """Recorded slots in the part's terms. Local rows have no price of their own here."""
        count, slacks = len(self._copied), self._place[self._size :][: len(self._local)]
        slack, price = np.full((2, len(frames.x), self._subproblem.row_costs.size), np.nan)
        slack[:, self._priced] = frames.slack[:, count:]
        price[:, self._priced] = frames.price[:, count:]
        slack[:, self._local] = frames.x[:, 0, slacks]
        return Frames(frames.x[..., self._place[: self._size]], slack, price)
