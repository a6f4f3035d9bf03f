"""A partial barrier: shards are asked together, and the run goes on without those that are late."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from asynppg.backend.cluster.mailboxes import Call, Mailboxes
from asynppg.backend.cluster.pace.lateness import Lateness

#: The bound on staleness. A shard that has missed so many waits is waited for.
MOST_MISSED = 100
#: Each answer makes up for so many. More slots beside a shard that is always slow gain little.
FORGIVEN = 4

#: It gets a shard's place, and that shard's result.
Receiver: TypeAlias = Callable[[int, Any], None]


class PartialBarrier:
    """A `WorkerPool`. Results come in only at a wait, and from shards that then owe nothing.

    So the run depends on the time through `lateness` alone, and a record of that replays it.
    """

    def __init__(self, pool: Mailboxes, shard_count: int, lateness: Lateness) -> None:
        self._pool, self._lateness, self._shard_count = pool, lateness, shard_count
        #: Calls are held until the next wait, so that a shard's leave as one message.
        self._unsent: dict[int, list[Call]] = {}
        self._receivers: dict[int, list[Receiver | None]] = {}
        self._task: list[str] = []
        self.late: set[int] = set()
        self._missed: Counter[int] = Counter()

    def ask(
        self, method: str, arguments: Mapping[int, tuple[object, ...]], receiver: Receiver | None
    ) -> None:
        self._task.append(method)
        for shard, given in arguments.items():
            self._unsent.setdefault(shard, []).append((method, given))
            self._receivers.setdefault(shard, []).append(receiver)

    def flush(self, kind: str = "slots") -> None:
        self._pool.post(self._unsent, kind)
        self._unsent = {}

    def gather(self) -> None:
        """Wait for the shards that keep up, unless nothing was asked since the last wait."""
        if self._task:
            self.flush()
            due = {shard for shard in self.late if self._missed[shard] >= MOST_MISSED}
            punctual = self._receivers.keys() - self.late
            late = self._lateness.judge(punctual, self.late, due, tuple(self._task))
            self._missed -= Counter(dict.fromkeys(self._missed.keys() - late, FORGIVEN))
            self._missed.update(late)
            self._take_all_but(late)

    def drain(self) -> None:
        self.flush()
        self._pool.wait(self._receivers.keys(), len(self._receivers))
        self._take_all_but(set())

    def _take_all_but(self, late: set[int]) -> None:
        self.late, self._task = late, []
        for shard in sorted(self._receivers.keys() - late):
            results = self._pool.take(shard)
            for receiver, result in zip(self._receivers.pop(shard), results, strict=True):
                if receiver:
                    receiver(shard, result)

    def finish(self, results: Mapping[int, Any], meanwhile: Callable[[], bool] | None) -> list[Any]:
        """Wait for all of a call's results. The other shards go on while `meanwhile` lets them."""
        self.gather()
        while len(results) < self._shard_count:
            if meanwhile and meanwhile():
                self.gather()
            else:
                self.drain()
        return [results[shard] for shard in range(self._shard_count)]

    def call(self, method: str, arguments: Sequence[tuple[object, ...]]) -> list[Any]:
        self.flush()
        results = self._pool.call(method, arguments)
        self.drain()
        return results

    def close(self) -> None:
        self._pool.close()
