"""The shards of a run at the workers' own pace, in this process."""

from collections.abc import Mapping, Sequence, Set
from typing import Any

from asynppg.backend.cluster.checkpoint import Checkpoint
from asynppg.backend.cluster.mailboxes import Call
from asynppg.backend.cluster.observed import ObservedSchedule
from asynppg.backend.cluster.pace.coordinator import at_own_pace
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.runtime.coordinator import Coordinator
from asynppg.backend.runtime.hosts import InProcess
from asynppg.backend.runtime.pools import Threads
from asynppg.backend.runtime.remote import Traffic
from asynppg.backend.runtime.shard import Shard
from asynppg.backend.scaling.layout import Subproblem, divide
from asynppg.backend.scaling.rules import StepRule


class LocalMailboxes(Threads):
    """`Mailboxes` whose shards answer at once, and whose results wait to be taken."""

    def __init__(self, make: type, arguments: Sequence[tuple[object, ...]]) -> None:
        super().__init__(make, arguments)
        self.checkpoint = Checkpoint(Traffic())
        self._results: dict[int, list[Any]] = {}

    def post(self, calls: Mapping[int, Sequence[Call]], kind: str) -> None:
        for shard, own in calls.items():
            results = (getattr(self.shards[shard], method)(*given) for method, given in own)
            self._results.setdefault(shard, []).extend(results)

    def wait(self, shards: Set[int], count: int, seconds: float = 0.0) -> set[int]:
        return set(shards)

    def take(self, shard: int) -> list[Any]:
        return self._results.pop(shard)

    def bypass(self) -> bool:
        return False


class Replay(InProcess):
    """The `Host` for a network with stragglers."""

    def coordinator(self, whole: Subproblem, schedule: Schedule, rule: StepRule) -> Coordinator:
        assert isinstance(schedule, ObservedSchedule) and schedule.network.stragglers is not None
        workers, bounds = schedule.network.stragglers.shape[1], schedule.bounds()
        division = divide(whole, workers)
        pool = LocalMailboxes(Shard, [(own, bounds, rule) for own in division.subproblems])
        return at_own_pace(division, pool, schedule, rule, workers)
