"""The standard form P1, and a primal-dual point of it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from asynppg.backend.common.arrays import Array, Sparse
from asynppg.backend.problem.costs import Costs
from asynppg.backend.problem.peers import ALONE, Peers


@dataclass(frozen=True)
class LocalRows:
    """The share `costs(matrix @ x)` of h, in which row r touches the agent `owner[r]` alone.

    The bounds of `costs` are the agents' own constraints, and its terms their composite terms.
    """

    matrix: Sparse
    costs: Costs
    owner: Array

    def values(self, x: Array) -> Array:
        """z = matrix @ x, moved within its bounds."""
        return np.clip(self.matrix @ x, self.costs.lower, self.costs.upper)


@dataclass(frozen=True)
class Point:
    """x, a multiplier for each row of A, and the same for the local rows with their values z.

    `subgradient` is one at x of the nonsmooth terms of `costs`. With `local.matrix' @
    local_multiplier` added, it is one of all of h.
    """

    x: Array
    multiplier: Array
    subgradient: Array
    local_values: Array
    local_multiplier: Array

    @property
    def multipliers(self) -> Array:
        """One for each of the form's `rows`."""
        return np.concatenate([self.multiplier, self.local_multiplier])


@dataclass(frozen=True)
class StandardForm:
    """minimize sum_i f_i(x_i) + h_i(x_i) subject to A x = 0, where A holds what couples agents.

    `costs` has f, and the terms of h whose prox acts on x directly; `local` has the rest of h.
    `owner[j]` is the agent that holds coordinate j, and no term spans two agents.
    `slack[r]` is a coordinate that appears in row r of A alone, or is -1 if the row has none.
    Slacks come last in x. One with the coefficient +1 has bounds and no cost (Remark 1's y); one
    with -1 may be in any term that has a prox (a lifted z).
    Agents that `peers` hold have no coordinates here, and add their own loads to A x.
    """

    costs: Costs
    A: Sparse
    local: LocalRows
    owner: Array
    slack: Array
    agent_count: int
    peers: Peers = ALONE

    @property
    def row_count(self) -> int:
        return self.A.shape[0] + self.local.costs.size

    @cached_property
    def rows(self) -> Sparse:
        """All rows that have a multiplier: those of A, and then the local ones."""
        if not self.local.costs.size:
            return self.A
        return sp.vstack([self.A, self.local.matrix], format="csr")

    @property
    def has_local_rows(self) -> bool:
        return bool(self.local.costs.size or self.peers.census.local_rows)

    @property
    def has_curved_costs(self) -> bool:
        """Whether some smooth cost is no separable quadratic."""
        return bool(self.costs.smooth or self.costs.matrix is not None or self.peers.census.curved)

    @property
    def has_data_terms(self) -> bool:
        """Whether some smooth cost is a sum over rows of data."""
        is_here = any(terms.matrix.nnz > 2 * terms.matrix.shape[0] for terms in self.costs.smooth)
        return is_here or bool(self.peers.census.with_data)

    def value(self, x: Array, local_values: Array | None = None) -> float:
        """F(x), without the indicators."""
        z = self.local.values(x) if local_values is None else local_values
        return self.costs.value(x) + self.local.costs.value(z)

    def domain(self) -> "StandardForm":
        """The same feasible set, with no cost."""
        local = replace(self.local, costs=self.local.costs.domain())
        return replace(self, costs=self.costs.domain(), local=local)

    def point(self, x: Array, multipliers: Array, subgradient: Array | None = None) -> Point:
        """With one multiplier for each of `rows`. By default, the subgradient balances them."""
        if subgradient is None:
            subgradient = -(self.rows.T @ multipliers)
        coupling, local = np.split(multipliers, [self.A.shape[0]])
        return Point(x, coupling, subgradient, self.local.values(x), local)


def uncoupled(costs: Costs, local: LocalRows, owner: Array) -> StandardForm:
    no_rows = sp.csr_array((0, costs.size))
    return StandardForm(costs, no_rows, local, owner, owner[:0], int(owner.max(initial=0)) + 1)
