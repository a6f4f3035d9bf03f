"""Teams whose shards are on workers. The hub stays in the solving process."""

import time

import numpy as np

from asynppg.backend.arrays import Array
from asynppg.backend.cluster.crew import Workers
from asynppg.backend.cluster.observed import SLOT_WIDTH, ClockLog
from asynppg.backend.cluster.pacing import Report
from asynppg.backend.kernels import Frames
from asynppg.backend.machine import Order
from asynppg.backend.part import Division
from asynppg.backend.shard import Shard
from asynppg.backend.team import Team

_NOTHING = np.zeros(0)
# A slot's prices leave while the slot before it still runs. Any earlier would break D <= H.
_SLOTS_IN_FLIGHT = 2


class ClusterTeam(Team):
    """Follows a given schedule, as a local team does, and saves its state now and then."""

    def __init__(self, division: Division, workers: Workers, hub: Shard | None) -> None:
        super().__init__(division, workers, hub)
        self._workers, self._checkpoint = workers, workers.checkpoint
        self._has_run = False

    def start(self, x: Array, multiplier: Array, weight: float) -> None:
        self._checkpoint.save(x, multiplier, 0.0)
        super().start(x, multiplier, weight)

    def iterate(self) -> tuple[Array, Array]:
        began = time.monotonic()
        x, multiplier = super().iterate()
        self._checkpoint.save(x, multiplier, time.monotonic() - began)
        return x, multiplier

    def run(self, order: Order) -> list[Frames]:
        if self._has_run and self._checkpoint.is_due():
            self.iterate()
        self._has_run = True
        return self._run_slots(order)

    def _run_slots(self, order: Order) -> list[Frames]:
        return super().run(order)


class PacedTeam(ClusterTeam):
    """Lets each worker keep its own pace, and logs the clock and the delays that result.

    A slot lasts as long as the slowest worker needs for one update, and the others fill it. An
    order's first slot hears the present state, because everyone has just reported. Each later
    one is priced without waiting for the slot before it, so its news is H ticks old.
    """

    def __init__(
        self, division: Division, workers: Workers, hub: Shard | None, log: ClockLog
    ) -> None:
        super().__init__(division, workers, hub)
        self._log, self._budget = log, 0.0
        log.divide([part.agents for part in division.parts])

    def _run_slots(self, order: Order) -> list[Frames]:
        if self.hub is None:
            return self._run_apart(order)
        at_hub, reports = self._run_overlapped(order, self.hub)
        joined = []
        for slot, answers in enumerate(reports):
            self._log.add(SLOT_WIDTH if slot else 0, [report.updates for report in answers])
            if order.recorded[slot]:
                joined.append(self._join([*(report.frames for report in answers), at_hub[slot]]))
        return joined

    def _run_apart(self, order: Order) -> list[Frames]:
        """With no row between them, the workers have nothing to wait for."""
        self._send(order, False, _NOTHING)
        answers = self._collect()
        updates = [report.updates for report in answers]
        for _ in range(order.slots):
            self._log.add(0, updates)
        return [self._join([report.frames for report in answers])] if order.recorded.any() else []

    def _run_overlapped(self, order: Order, hub: Shard) -> tuple[list[Frames], list[list[Report]]]:
        """The hub's frames and the workers' reports, slot by slot."""
        state = hub.machine.state
        first_load = state.load.copy()
        at_hub, reports = [], []
        for slot in range(order.slots):
            if slot < _SLOTS_IN_FLIGHT:
                state.load[:] = first_load
            else:
                reports.append(self._collect())
            single = order.single(slot)
            at_hub.append(hub.run(single, _NOTHING)[1])
            self._send(single, slot > 0, state.price)
        while len(reports) < order.slots:
            reports.append(self._collect())
        return at_hub, reports

    def _send(self, order: Order, is_late: bool, price: Array) -> None:
        arguments = [(order, self._budget, is_late, price[own]) for own in self.division.shared]
        self._workers.send("run_paced", arguments)

    def _collect(self) -> list[Report]:
        answers: list[Report] = self._workers.receive()
        self._deliver([report.load for report in answers])
        self._budget = max(report.seconds_per_update for report in answers)
        return answers
