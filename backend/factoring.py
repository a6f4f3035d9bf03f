"""Exact local proxes: the same model as another P1, whose slots do more and are fewer.

An agent's local rows and quadratic form move to a copy u of its coordinates, where their prox is
one solve with a cached factorisation, and the rows x - u = 0 replace them. Coupling rows stay as
they are. The system is block diagonal, so each agent's solve uses its own data alone.
"""

from dataclasses import replace
import os

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from asynppg.backend.arrays import Array, Sparse, run_extremes
from asynppg.backend.costs import Costs, ProxTerms, SmoothTerms, stack
from asynppg.backend.curvature import coordinate_curvature
from asynppg.backend.kernels import Frames
from asynppg.backend.machine import Machine
from asynppg.backend.operators.subspace import AFFINE_SET, Subspace
from asynppg.backend.part import Part
from asynppg.backend.prox import gradient

# A copy's penalty stays within this factor of the common one, and changes by at most _STRIDE.
_RANGE = float(os.environ.get("RANGE", 1e3))
_STRIDE = float(os.environ.get("STRIDE", 4))


def _tangled(terms: SmoothTerms) -> bool:
    return bool(np.diff(terms.matrix.indptr).max() > 1)


def factoring_work(part: Part) -> float | None:
    """A bound on the multiplications of one factorisation, or None if there is nothing to factor.

    It is the envelope's, in Cuthill and McKee's order with dense rows last.
    """
    costs, size = part.agent_costs, part.agent_costs.size
    blocks = [part.links[part.row_owner >= 0], *(t.matrix for t in costs.smooth if _tangled(t))]
    rows = sp.vstack(blocks, format="csr")
    if not rows.nnz and costs.matrix is None:
        return None
    quadratic = sp.csr_array((size, size)) if costs.matrix is None else costs.matrix
    system = sp.block_array([[quadratic, rows.T], [rows, None]], format="csr")
    degree = np.diff(system.indptr)
    dense = degree > max(40.0, 3 * degree.mean())
    sparse = system[~dense][:, ~dense]
    width = np.zeros(0)
    if sparse.shape[0]:
        order = reverse_cuthill_mckee(sp.csr_matrix(sparse), symmetric_mode=True)
        ordered = sparse[order][:, order]
        first = run_extremes(ordered.indices, ordered.indptr)[0]
        width = np.where(first >= 0, np.maximum(np.arange(len(first)) - first, 0), 0.0)
    owner = np.concatenate([part.owner, np.zeros(rows.shape[0], dtype=int)])
    owner[size:] = part.owner[run_extremes(rows.indices, rows.indptr)[0]]
    border = np.bincount(owner, dense)[owner]
    return float(((width + border[~dense]) ** 2).sum() + (border[dense] ** 2).sum() / 3)


class Factored:
    """A part with exact local proxes.

    Its coordinates are x, the local rows' slacks and the smooth terms' arguments, sorted by agent.
    Its rows are the copies, then the part's coupling rows.
    """

    @staticmethod
    def of(part: Part) -> "Factored | None":
        costs = part.agent_costs
        local = part.links[part.row_owner >= 0].nnz
        wanted = local or costs.matrix is not None or any(map(_tangled, costs.smooth))
        return Factored(part) if wanted else None

    def __init__(self, part: Part) -> None:
        self._part, size = part, part.agent_costs.size
        self._local = np.flatnonzero(part.row_owner >= 0)
        coupling = np.flatnonzero(part.row_owner < 0)
        self._coupling = coupling[coupling < part.row_costs.size]
        by_row = part.links.tocsr()
        costs, self._definitions, owner, mass = self._extend(by_row[self._local])
        total, count = costs.size, self._definitions.shape[0]
        rows = sp.hstack([self._definitions, -sp.eye_array(count)], format="csc")
        quadratic = costs.matrix if costs.matrix is not None else sp.csr_array((total, total))
        pinned = costs.lower == costs.upper
        used = (np.diff(rows.indptr) > 0) | (np.diff(quadratic.indptr) > 0)
        self._copied = copied = np.flatnonzero(used & ~pinned)
        fixed = np.where(pinned, costs.lower, 0.0)
        # The copy takes the diagonal too, except where a bound or a kink would then lose it.
        self._subspace = Subspace(
            quadratic[copied][:, copied], rows[:, copied].tocsr(), -rows @ fixed
        )
        self._quadratic, self._rows = quadratic, rows
        self._fixed = fixed
        costs = replace(costs, linear=costs.linear + quadratic @ fixed, matrix=None)

        self._order = order = np.argsort(owner, kind="stable")
        self._place = np.argsort(order)
        shared = by_row[coupling]
        shared.resize((len(coupling), total))
        links = sp.vstack([sp.eye_array(total, format="csr")[copied], shared], format="csc")[
            :, order
        ]
        one = np.ones((1, len(copied)))
        exact = ProxTerms(
            AFFINE_SET, np.arange(len(copied))[None], one, 0 * one, np.ones(1), one[:, :0]
        )
        copies = replace(Costs.zero(len(copied)), nonsmooth=(exact,) if len(copied) else ())
        agent_costs = costs.select(order)
        self._coupling_mass = np.where(np.diff(shared.tocsc().indptr) > 0, mass, 0.0)
        self._coupling_mass[~used | pinned] = mass[~used | pinned]
        self._coupling_rate = part.rate[coupling]
        self._costs, self._base = costs, mass[copied]
        self._factor = np.ones(len(copied))
        lifted = replace(
            part,
            links=links,
            agent_costs=agent_costs,
            row_costs=stack([copies, part.row_costs.select(self._coupling)]),
            owner=owner[order],
            curvature=coordinate_curvature(agent_costs, owner[order]),
        )
        self.machine = Machine(lifted)
        self._size, self._weight = size, 1.0
        self._other_parameters = self.machine.rows.nonsmooth.parameters

    def _extend(self, local_rows: Sparse) -> tuple[Costs, Sparse, Array, Array]:
        """Costs, defining rows, owners and masses, with slacks and arguments as coordinates."""
        part, own = self._part, self._part.agent_costs
        tangled = [terms for terms in own.smooth if _tangled(terms)]
        costs = [
            replace(own, smooth=tuple(terms for terms in own.smooth if not _tangled(terms))),
            part.row_costs.select(self._local),
        ]
        owners, masses = (
            [part.owner, part.row_owner[self._local]],
            [part.mass, part.rate[self._local]],
        )
        for terms in tangled:
            count, width = terms.matrix.shape[0], terms.shift.shape[1]
            direct = replace(terms, matrix=sp.eye_array(count, format="csr"))
            costs.append(replace(Costs.zero(count), smooth=(direct,)))
            owners.append(np.repeat(part.owner[terms.leaders()], width))
            reach = terms.matrix.power(2) @ (1 / part.mass)
            masses.append(1 / np.where(reach > 0, reach, 1.0))
        definitions = sp.vstack([local_rows, *(terms.matrix for terms in tangled)], format="csr")
        return stack(costs), definitions, np.concatenate(owners), np.concatenate(masses)

    def metric(self) -> tuple[Array, Array]:
        """The masses and rates of the new form."""
        rate = self._base * self._factor
        mass = self._coupling_mass.copy()
        mass[self._copied] += rate
        return mass[self._order], np.concatenate([rate, self._coupling_rate])

    def set_steps(self, weight: float, caution: float) -> None:
        self.machine.set_steps(*self.metric(), weight, caution)
        if len(self._copied):
            exact = self._subspace.set_steps(self.machine.steps.penalty[: len(self._copied)].copy())
            # The operator's parameters go last, where their length may change.
            blocks, others = self.machine.rows.nonsmooth, self._other_parameters
            parameters = np.concatenate([others, exact])
            self._subspace.parameters = parameters[len(others) :]
            blocks.parameter_start[0] = len(others)
            self.machine.rows = self.machine.rows._replace(
                nonsmooth=blocks._replace(parameters=parameters)
            )

    def adapt(self, x: Array, price: Array, old_x: Array, old_price: Array, weight: float) -> None:
        """Stiffen the copies whose price moved more than they did, and loosen the others."""
        count = len(self._copied)
        moved, turned = np.zeros((2, len(x)))
        moved[self._copied] = self._base * (x - old_x)[self._place[self._copied]] ** 2
        turned[self._copied] = (price - old_price)[:count] ** 2 / (self._base * weight**2)
        moved, turned = (self._costs.tie(v, np.add)[self._copied] for v in (moved, turned))
        with np.errstate(all="ignore"):
            ratio = np.nan_to_num(np.sqrt(turned / moved) / self._factor, nan=1.0)
        self._factor *= np.clip(np.sqrt(ratio), 1 / _STRIDE, _STRIDE)
        self._factor = np.clip(self._factor, 1 / _RANGE, _RANGE)

    def lift(self, x: Array, multiplier: Array) -> tuple[Array, Array]:
        """A point of the part, as a point of the new form."""
        extended = np.concatenate([x, self._definitions @ x])
        row_multiplier = gradient(self._costs, extended)[self._size :]
        row_multiplier[: len(self._local)] = multiplier[self._local]
        price = self._quadratic @ (extended - self._fixed) + self._rows.T @ row_multiplier
        return extended[self._order], np.concatenate(
            [price[self._copied], multiplier[self._coupling]]
        )

    def lower(self, lifted: Array, price: Array, hold: bool) -> tuple[Array, Array]:
        """The reverse of `lift`. Without `hold`, x is read from the copy, which meets the rows."""
        extended, count = lifted[self._place], len(self._copied)
        multiplier = np.zeros(self._part.row_costs.size)
        multiplier[self._coupling] = price[count:]
        if count:
            penalty = self.machine.steps.penalty[:count]
            copy, row_multiplier = self._subspace.solve(
                extended[self._copied] + price[:count] / penalty
            )
            multiplier[self._local] = row_multiplier[: len(self._local)]
            if not hold:
                extended[self._copied] = copy
        return extended[: self._size], multiplier

    def lower_frames(self, frames: Frames) -> Frames:
        """Recorded slots in the part's terms. Local rows have no price of their own here."""
        slack, price = np.full((2, len(frames.x), self._part.row_costs.size), np.nan)
        slack[:, self._coupling] = frames.slack[:, len(self._copied) :]
        price[:, self._coupling] = frames.price[:, len(self._copied) :]
        slack[:, self._local] = frames.x[
            :, 0, self._place[self._size : self._size + len(self._local)]
        ]
        return Frames(frames.x[..., self._place[: self._size]], slack, price)
