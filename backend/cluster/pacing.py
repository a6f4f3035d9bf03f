"""A shard that picks its own number of updates for each slot of the paper's method."""

import statistics
import time
from collections import deque
from typing import NamedTuple

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.kernels.slots import Frames
from asynppg.backend.runtime.shard import Shard
from asynppg.backend.runtime.slot_loop import Order

# A median over a few slots ignores a pause, and the first call's compilation.
_TIMINGS_KEPT = 5


class Report(NamedTuple):
    #: The shard's share of A x in the shared rows, when the slot ended.
    load: Array
    #: None unless the slot was recorded.
    frames: Frames | None
    #: P, which was the same for each of the shard's agents.
    updates: int
    seconds_per_update: float


class Pacer:
    def __init__(self, shard: Shard) -> None:
        self._shard = shard
        self._timings: deque[float] = deque(maxlen=_TIMINGS_KEPT)
        self._previous_load = np.zeros(0)

    def run(self, order: Order, budget: float, is_late: bool, shared_price: Array) -> Report:
        """Run one slot, with as many updates as fit in `budget` seconds, from 1 to H.

        With `is_late`, the prices come from the state one slot ago. The rows that are priced here
        then hear that state too, since the paper's delay is the same for everyone.
        """
        began, updates = time.perf_counter(), self._choose(budget)
        load = self._shard.loop.state.load
        present = load.copy()
        if is_late:
            load[:] = self._previous_load
        self._previous_load = present
        # Empty counts mean one update each, which the kernel makes faster.
        shape = (1, len(self._shard.subproblem.agents)) if updates > 1 else (0, 0)
        counts = np.full(shape, updates, dtype=np.int32)
        shared_load, frames = self._shard.run(order, shared_price, (counts, counts))
        self._timings.append((time.perf_counter() - began) / updates)
        recorded = frames if order.recorded[0] else None
        return Report(shared_load, recorded, updates, statistics.median(self._timings))

    def _choose(self, budget: float) -> int:
        if not self._timings:
            return 1
        fitting = int(budget / max(statistics.median(self._timings), 1e-9))
        return min(max(fitting, 1), self._shard.schedule.network.slot_width)
