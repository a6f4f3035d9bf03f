"""Coordinators whose shards are on workers. The hub stays in the solving process."""

import time
from collections import deque
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from asynppg.backend.cluster.mailboxes import Mailboxes
from asynppg.backend.cluster.observed import SLOT_WIDTH, ObservedSchedule
from asynppg.backend.cluster.pacing import Report
from asynppg.backend.common.arrays import Array
from asynppg.backend.kernels.slots import Frames
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.runtime.coordinator import Coordinator
from asynppg.backend.runtime.slot_loop import Order
from asynppg.backend.scaling.layout import Division
from asynppg.backend.scaling.rules import StepRule

if TYPE_CHECKING:  # A replay needs no Dask.
    from asynppg.backend.cluster.pool import Workers

_NOTHING = np.zeros(0)


class ClusterCoordinator(Coordinator):
    """Follows a given schedule, as a local coordinator does, and saves its state now and then."""

    def __init__(
        self, division: Division, workers: Mailboxes, schedule: Schedule, rule: StepRule
    ) -> None:
        super().__init__(division, workers, schedule, rule)
        self._checkpoint = workers.checkpoint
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


class LoggedCoordinator(ClusterCoordinator):
    """Keeps workers in step, with one update a slot, in a run whose clock is logged."""

    def __init__(
        self, division: Division, workers: Mailboxes, schedule: ObservedSchedule, rule: StepRule
    ) -> None:
        super().__init__(division, workers, schedule.bounds(), rule)
        self._log = schedule.log
        self._log.divide([subproblem.agents for subproblem in division.subproblems])

    def _run_slots(self, order: Order) -> list[Frames]:
        frames = super()._run_slots(order)
        for _ in range(order.slots):
            self._log.add(0, [1] * len(self.division.subproblems))
        return frames

    def _blank_frames(self, depth: int) -> Frames:
        """For a slot that is recorded before it has ended."""
        x = np.full((1, depth, self.division.columns[-1].stop), np.nan)
        slack, price = np.full((2, 1, self._row_count), np.nan)
        return Frames(x, slack, price)

    def _fill(self, blanks: Frames, pieces: Sequence[Frames]) -> None:
        for blank, values in zip(blanks, self._join(pieces)):
            blank[:] = values


class _OpenSlot(NamedTuple):
    delay: int
    at_hub: list[Frames]
    #: Where the slot is recorded once it ends, if it is.
    frames: Frames | None


class PacedCoordinator(LoggedCoordinator):
    """Lets each worker keep its own pace within the paper's network.

    A slot lasts as long as the slowest worker needs for one update, and the others fill it. Its
    prices leave while the slot before it still runs, so its delay is H ticks; any earlier would
    break D <= H. After any other call the workers have all reported, and there is no delay.

    `run` therefore returns before its slots have ended, and their frames are filled in later.
    """

    def __init__(
        self, division: Division, workers: "Workers", schedule: ObservedSchedule, rule: StepRule
    ) -> None:
        super().__init__(division, workers, schedule, rule)
        self._workers = workers
        # Slots overlap, so the time that a batch takes would say nothing of their pace.
        self.longest_batch, self._budget = 1, 0.0
        self._open: deque[_OpenSlot] = deque()

    def iterate(self) -> tuple[Array, Array]:
        self._workers.settle()  # The slot under way is no part of the time to save.
        return super().iterate()

    def close(self) -> None:
        while self._open:  # A slot that was cut off still counts, with the least that it allows.
            self._log.add(self._open.popleft().delay, [1] * len(self.division.subproblems))
        super().close()

    def _run_slots(self, order: Order) -> list[Frames]:
        begun = [self._begin_slot(order.single(slot)) for slot in range(order.slots)]
        return [frames for frames in begun if frames is not None]

    def _begin_slot(self, order: Order) -> Frames | None:
        self._workers.settle(leave=1)
        # With no row between the workers, nothing can be late.
        is_late = self.hub is not None and bool(self._open)
        price, at_hub = self._set_prices(order)
        frames = self._blank_frames(order.depth) if order.recorded[0] else None
        self._open.append(_OpenSlot(SLOT_WIDTH if is_late else 0, at_hub, frames))
        arguments = [(order, self._budget, is_late, price[own]) for own in self.division.shared]
        self._workers.send("run_paced", arguments, self._end_slot)
        return frames

    def _set_prices(self, order: Order) -> tuple[Array, list[Frames]]:
        """Price the shared rows by the latest loads, which stand until newer ones arrive."""
        if self.hub is None:
            return _NOTHING, []
        state = self.hub.loop.state
        latest = state.load.copy()
        _, frames = self.hub.run(order, _NOTHING)
        state.load[:] = latest
        return state.price, [frames]

    def _end_slot(self, reports: list[Report]) -> None:
        slot = self._open.popleft()
        loads, frames, updates, paces = zip(*reports)
        self._deliver(loads)
        self._budget = max(paces)
        self._log.add(slot.delay, updates)
        if slot.frames is not None:
            self._fill(slot.frames, [*frames, *slot.at_hub])
