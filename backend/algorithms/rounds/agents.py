"""A shard whose agents minimize exactly. It measures residuals as any other shard does."""

import numpy as np
import scipy.sparse as sp

from asynppg.backend.algorithms.rounds.minimizers import Minimizer, synchronous
from asynppg.backend.common.arrays import Array, Sparse, dot, entry_rows
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.problem.costs import Costs, stack
from asynppg.backend.problem.form import LocalRows, uncoupled
from asynppg.backend.runtime.shard import Shard
from asynppg.backend.scaling.layout import Subproblem
from asynppg.backend.scaling.rules import StepRule, fast_rule


def for_measuring(subproblem: Subproblem) -> tuple[Schedule, StepRule]:
    """The schedule and the rule of a shard that runs no slots, and only measures."""
    schedule = synchronous(subproblem.agents.stop)
    return schedule, fast_rule(schedule)


def shares(subproblem: Subproblem, coupling: Sparse) -> tuple[Array, Array, Array, Array]:
    """A share is one agent's part of one row of a CSR matrix.

    Returns the share of each entry, and each share's row, agent and number of entries.
    """
    count = subproblem.agents.stop
    key = entry_rows(coupling).astype(np.int64) * count + subproblem.owner[coupling.indices]
    keys, share, entries = np.unique(key, return_inverse=True, return_counts=True)
    return share, *np.divmod(keys, count), entries


class ExactAgents(Shard):
    """Agent i minimizes f_i + h_i + price'A_i x + |A_i (x - x_old)|^2 / 2, weighted by `penalty`.

    Prices, loads and `penalty` have an entry for each coupling row that these agents are in.
    """

    def __init__(self, subproblem: Subproblem, penalty: Array) -> None:
        super().__init__(subproblem, *for_measuring(subproblem))
        by_row, is_local = subproblem.links.tocsr(), subproblem.row_owner >= 0
        self._local, self._size = np.flatnonzero(is_local), subproblem.agent_costs.size
        coupling = by_row[~is_local]
        # A share of several entries gets a variable of its own, so that the penalty is diagonal.
        share, row, agent, entries = shares(subproblem, coupling)
        is_summed = (entries > 1) & (penalty[row] > 0)
        taken, count = is_summed[share], int(is_summed.sum())
        number = np.cumsum(is_summed)[share[taken]] - 1
        self._sums = sp.csr_array(
            (coupling.data[taken], (number, coupling.indices[taken])), shape=(count, self._size)
        )
        single = coupling.copy()
        single.data[taken] = 0.0
        summed = sp.csr_array(
            (np.ones(count), (row[is_summed], np.arange(count))), shape=(len(penalty), count)
        )
        self._coupling, self._spread = coupling, sp.hstack([single, summed], format="csr").T
        self._stiffness = self._spread.power(2) @ penalty
        rows = [[by_row[self._local], None], [self._sums, -sp.eye_array(count)]]
        local = LocalRows(
            sp.block_array(rows, format="csr"),
            stack([subproblem.row_costs.select(self._local), Costs.zero(count, 0.0)]),
            np.concatenate([subproblem.row_owner[self._local], agent[is_summed]]),
        )
        costs = stack([subproblem.agent_costs, Costs.zero(count)])
        problems = uncoupled(costs, local, np.concatenate([subproblem.owner, agent[is_summed]]))
        self._minimize = Minimizer(problems, self._stiffness)

    def start(self, x: Array, multiplier: Array, weight: float) -> Array:
        self._x = self._marked = np.concatenate([x, self._sums @ x])
        self._multiplier, self._weight, self._path = multiplier.copy(), weight, np.zeros(len(x))
        return super().start(x, multiplier, weight)

    def respond(self, price: Array, factor: float, accuracy: float) -> Array | None:
        """The load at `factor` times the penalty. None if some agent finds no minimum."""
        stiffness, size = factor * self._stiffness, self._size
        linear = self._spread @ price - stiffness * self._x
        x, multiplier, self._runaway = self._minimize(linear, stiffness, self._x, accuracy)
        if self._runaway.any() or not np.isfinite(x).all():
            return None
        self._path += np.abs(x[:size] - self._x[:size])
        self._x, self._multiplier[self._local] = x, multiplier[: len(self._local)]
        return self._coupling @ x[:size]

    def stand(self, multiplier: Array) -> None:
        """Get ready to be measured, given the multiplier of the coupling rows priced here."""
        self._multiplier[: len(multiplier)] = multiplier
        super().start(*self.iterate(), self._weight)

    def travelled(self) -> float:
        """The sum of |A_i (x - x_marked)|^2, weighted by `penalty`. Then x becomes the mark."""
        move, self._marked = self._x - self._marked, self._x
        return dot(self._stiffness * move, move)

    def path(self) -> Array:
        """The length of each coordinate's path since this was last asked."""
        path, self._path = self._path, np.zeros(self._size)
        return path

    def runaway(self) -> Array:
        """Where the last response found no minimum, a direction in which the cost falls."""
        return self._runaway[: self._size]

    def iterate(self) -> tuple[Array, Array]:
        """Only the local rows' multipliers are up to date."""
        return self._x[: self._size], self._multiplier.copy()
