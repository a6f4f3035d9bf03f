"""Where the agents of a solve live: in this process, or behind the same calls on a cluster."""

import os
from collections.abc import Sequence
from typing import Protocol, cast

import numba

from asynppg.backend.common.arrays import Array
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.runtime.coordinator import Coordinator
from asynppg.backend.runtime.pools import Threads, WorkerPool
from asynppg.backend.runtime.relay import CompiledRelay
from asynppg.backend.runtime.remote import Traffic
from asynppg.backend.runtime.shard import Shard
from asynppg.backend.runtime.slot_loop import SlotLoop
from asynppg.backend.scaling.layout import Subproblem, divide
from asynppg.backend.scaling.rules import StepRule

# Below this many nanoseconds a slot, waking a thread costs more than it saves.
WORK_PER_THREAD = 600_000


class Host(Protocol):
    #: What passed between processes, if anything does.
    traffic: Traffic | None

    def shard_count(self, work: float) -> int:
        """How many shards to make, for so many nanoseconds of work in a slot."""

    def pool(
        self, make: type, arguments: Sequence[tuple[object, ...]], saved: tuple[Array, Array]
    ) -> WorkerPool:
        """Shards that answer each call together. A loss of workers goes back to `saved`."""

    def coordinator(self, whole: Subproblem, schedule: Schedule, rule: StepRule) -> Coordinator:
        """Shards that take proximal gradient steps."""


class InProcess:
    traffic: Traffic | None = None

    def shard_count(self, work: float) -> int:
        """As many as the model can keep busy, up to NUMBA_NUM_THREADS."""
        available = min(numba.config.NUMBA_NUM_THREADS, os.cpu_count() or 1, 8)
        return max(1, min(available, int(work // WORK_PER_THREAD)))

    def pool(
        self, make: type, arguments: Sequence[tuple[object, ...]], saved: tuple[Array, Array]
    ) -> WorkerPool:
        return Threads(make, arguments)

    def coordinator(self, whole: Subproblem, schedule: Schedule, rule: StepRule) -> Coordinator:
        division = divide(whole, self.shard_count(whole.work().sum()), by_port=rule.is_relayed)
        pool = Threads(Shard, [(own, schedule, rule) for own in division.subproblems])
        shard = cast(Shard, pool.shards[0])
        if division.ports and len(pool.shards) == 1 and type(shard.loop) is SlotLoop:
            return CompiledRelay(division, shard, schedule, rule)
        return Coordinator(division, pool, schedule, rule)
