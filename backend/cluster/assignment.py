"""Finding workers for a solve, at its start and again after a loss."""

import asyncio
import concurrent.futures
import time
from collections.abc import Sequence
from itertools import cycle, islice

from distributed import Client

from asynppg.backend.cluster.coordinators import ClusterCoordinator, PacedCoordinator
from asynppg.backend.cluster.observed import ObservedSchedule
from asynppg.backend.cluster.pace.coordinator import at_own_pace
from asynppg.backend.cluster.pool import Loss, Workers
from asynppg.backend.common.arrays import Array
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.runtime.coordinator import Coordinator
from asynppg.backend.runtime.remote import ClusterError, Traffic
from asynppg.backend.runtime.run import Limits
from asynppg.backend.runtime.shard import Shard
from asynppg.backend.scaling.layout import Subproblem, divide
from asynppg.backend.scaling.rules import StepRule

#: How long a solve waits for a worker while the cluster has none.
WAIT_SECONDS = 10.0
#: How many worker pools in a row may be lost before they get anywhere. Dask restarts a worker that
#: runs out of memory, so without a limit such a solve would never end.
MOST_FAILED_POOLS = 8
_POLL_SECONDS = 0.1
# Below this many nanoseconds a slot, one more shard on a worker costs more than it saves.
_WORK_PER_EXTRA_THREAD = 2_000_000


class Assignment:
    """One solve's use of a client. It is a `Host`."""

    def __init__(self, client: Client, limits: Limits) -> None:
        self._client, self._limits = client, limits
        self._traffic = Traffic()
        self.traffic: Traffic | None = self._traffic
        self._seats: list[str] = []
        self._unreachable: set[str] = set()
        self._last_pool: Workers | None = None
        self._failed_pools = 0
        self._last_loss = ""

    def shard_count(self, work: float) -> int:
        if self._failed_pools >= MOST_FAILED_POOLS:
            raise ClusterError(
                f"Workers were lost {self._failed_pools} times in a row before they made progress. "
                f"{self._last_loss}Their logs may say why; a common cause is too little memory."
            )
        self._seats = _seats(self._wait_for_workers(), work)
        return len(self._seats)

    def pool(
        self,
        make: type,
        arguments: Sequence[tuple[object, ...]],
        saved: tuple[Array, Array] | None = None,
    ) -> Workers:
        seats = self._seats[: len(arguments)]
        self._traffic.workers = len(set(seats))
        pool = Workers(self._client, seats, self._limits, self._traffic, self._note_losses)
        self._last_pool = pool
        if saved:
            pool.checkpoint.save(*saved, 0.0)
        try:
            pool.send("build", [(make, *given) for given in arguments])
        except BaseException:
            pool.close()
            raise
        return pool

    def coordinator(self, whole: Subproblem, schedule: Schedule, rule: StepRule) -> Coordinator:
        count = self.shard_count(float(whole.work().sum()))
        if not isinstance(schedule, ObservedSchedule):
            division = divide(whole, count, by_port=rule.is_relayed)
            pool = self.pool(Shard, [(own, schedule, rule) for own in division.subproblems])
            return ClusterCoordinator(division, pool, schedule, rule)
        if schedule.network.stragglers is not None:  # A replay needs the shards of its run.
            count = schedule.network.stragglers.shape[1]
            self._seats = list(islice(cycle(self._seats), count))
        division, bounds = divide(whole, count), schedule.bounds()
        pool = self.pool(Shard, [(own, bounds, rule) for own in division.subproblems])
        if rule.is_paper:
            return PacedCoordinator(division, pool, schedule, rule)
        return at_own_pace(division, pool, schedule, rule, count)

    def _note_losses(self, losses: list[Loss]) -> None:
        self._traffic.lost_workers.update(loss.address for loss in losses)
        self._unreachable.update(loss.address for loss in losses if loss.is_final)
        self._last_loss = f"The worker at {losses[-1].address} was lost: {losses[-1].cause}. "
        made_progress = self._last_pool is not None and self._last_pool.checkpoint.count > 1
        self._failed_pools = 0 if made_progress else self._failed_pools + 1

    def _wait_for_workers(self) -> dict[str, int]:
        """The number of threads of each worker that is worth trying."""
        give_up = time.monotonic() + WAIT_SECONDS
        while True:
            listed = self._listed(give_up)
            found = {name: listed[name] for name in sorted(listed.keys() - self._unreachable)}
            if found:
                return found
            if time.monotonic() >= give_up or self._limits.cut_short():
                break
            time.sleep(_POLL_SECONDS)
        self._traffic.workers = 0
        cause = "is left" if self._traffic.lost_workers else "is available"
        raise ClusterError(
            f"No worker {cause}, and none joined the cluster in time (a solve waits for up to "
            f"{WAIT_SECONDS:g} s). {self._last_loss}Start workers, or solve without client=."
        )

    def _listed(self, give_up: float) -> dict[str, int]:
        client = self._client
        if client.status != "running":
            raise ClusterError(
                "No worker is left, because the client was closed or lost its scheduler. "
                "Connect a new client, or solve without one."
            )

        async def ask() -> dict[str, int]:
            return await client.nthreads()

        # Dask's own wait has no end that Ctrl-C or the time limit could bring about.
        answer = asyncio.run_coroutine_threadsafe(ask(), client.loop.asyncio_loop)
        while not concurrent.futures.wait([answer], 5 * _POLL_SECONDS).done:
            if time.monotonic() >= give_up or self._limits.cut_short():
                answer.cancel()
                return {}
        return {} if answer.cancelled() or answer.exception() else answer.result()


def _seats(threads: dict[str, int], work: float) -> list[str]:
    """An address for each shard: every worker once, and again for threads that can be kept busy."""
    most = max(1, int(work / len(threads) // _WORK_PER_EXTRA_THREAD))
    return [name for turn in range(most) for name, count in threads.items() if turn < count]
