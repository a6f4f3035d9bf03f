"""What a coordinator needs of shards that answer in their own time."""

from collections.abc import Mapping, Sequence, Set
from typing import Any, Protocol, TypeAlias

from asynppg.backend.cluster.checkpoint import Checkpoint
from asynppg.backend.runtime.pools import WorkerPool

#: A shard's method, and its arguments.
Call: TypeAlias = tuple[str, tuple[object, ...]]


class Mailboxes(WorkerPool, Protocol):
    """Each shard makes its calls once, and in the order in which they were posted."""

    checkpoint: Checkpoint

    def post(self, calls: Mapping[int, Sequence[Call]], kind: str) -> None:
        """Send some shards their calls, which count as this `kind` of traffic."""

    def wait(self, shards: Set[int], count: int, seconds: float = ...) -> set[int]:
        """Those of `shards` that owe no reply, once there are `count` or the time is up."""

    def take(self, shard: int) -> list[Any]:
        """The results since the last time, from a shard that owes no reply."""

    def bypass(self) -> bool:
        """Ask directly for replies that another shard should have passed on. True if any."""
