"""The coordinator of agents that minimize exactly: it sends prices, and adds up their loads."""

import numpy as np

from asynppg.backend.algorithms.rounds.agents import ExactAgents, for_measuring
from asynppg.backend.common.arrays import Array
from asynppg.backend.runtime.coordinator import Coordinator
from asynppg.backend.runtime.hosts import Host
from asynppg.backend.scaling.layout import Layout, divide
from asynppg.backend.termination.residuals import Reading


class Exchange(Coordinator):
    """`penalty`, prices and loads have an entry for each coupling row. Those rows come first."""

    def __init__(
        self, layout: Layout, penalty: Array, host: Host, work: float, saved: tuple[Array, Array]
    ) -> None:
        whole, self._count = layout.subproblem, len(penalty)
        division = divide(whole, host.shard_count(work), seats=layout.form.peers.seats)
        held = [
            np.concatenate([own, division.hub_rows[shared]])
            for own, shared in zip(division.rows, division.shared)
        ]
        #: The coupling rows that each shard is in.
        self._rows = [rows[rows < self._count] for rows in held]
        given = [(own, penalty[rows]) for own, rows in zip(division.subproblems, self._rows)]
        super().__init__(division, host.pool(ExactAgents, given, saved), *for_measuring(whole))

    def start(self, x: Array, multiplier: Array, weight: float) -> None:
        self._weight, self._has_answers = weight, False
        super().start(x, multiplier, weight)

    def respond(self, price: Array, factor: float, accuracy: float) -> Array | None:
        """The total load at a price. None if some agent finds no minimum."""
        total = np.zeros(self._count)
        loads = self.pool.call("respond", [(price[rows], factor, accuracy) for rows in self._rows])
        for rows, load in zip(self._rows, loads):
            if load is None:
                return None
            total[rows] += load
        self._has_answers = True
        return total

    def measure_at(self, multiplier: Array, floors: tuple[float, float]) -> Reading:
        """The residuals of the agents' last answers, with this multiplier."""
        if self.hub:
            self.hub.start(multiplier[:0], multiplier[self.division.hub_rows], self._weight)
        own = [(multiplier[rows[rows < self._count]],) for rows in self.division.rows]
        self.pool.call("stand", own)
        # A start may lie outside the agents' sets, and is then measured after a step into them.
        return self.measure("current", self._has_answers, floors)

    def travelled(self) -> float:
        return float(np.sqrt(sum(self._call("travelled"))))

    def path(self) -> Array:
        return np.concatenate(self._call("path"))

    def runaway(self) -> Array:
        return np.concatenate(self._call("runaway"))
