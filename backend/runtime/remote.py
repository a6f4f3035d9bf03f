"""What a solve has to know of a coordinator whose shards are in other processes."""

from collections.abc import Sequence, Sized
from dataclasses import dataclass, field

from asynppg.backend.common.arrays import Array

#: The methods of a shard whose bytes count as "states": whole iterates, and what a run has learned.
STATE_CALLS = frozenset(
    ["start", "iterate", "last_step", "measured", "answer", "path", "runaway"]
    + ["stretch", "set_stretch", "interior", "set_interior"]
)


class ClusterError(RuntimeError):
    """The cluster cannot run the agents."""


class WorkerLost(Exception):
    """A worker is gone, or was not waited for. New ones can go on from the state saved last."""

    def __init__(self, x: Array, multiplier: Array) -> None:
        super().__init__("A worker was lost.")
        self.x, self.multiplier = x, multiplier


@dataclass
class Traffic:
    """What passed between this process and the workers, in both directions, during one solve."""

    #: Serialized bytes: the model's "data", the "slots" with their checks, and whole "states".
    bytes: dict[str, int] = field(default_factory=lambda: {"data": 0, "slots": 0, "states": 0})
    #: The messages that made up `bytes["slots"]`.
    messages: int = 0
    #: How many workers held agents at the end.
    workers: int = 0
    lost_workers: set[str] = field(default_factory=set)

    def count(self, kind: str, payloads: Sequence[Sized]) -> None:
        self.bytes[kind] += sum(map(len, payloads))
        if kind == "slots":
            self.messages += len(payloads)
