"""Shards on Dask workers, as a `WorkerPool`."""

import concurrent.futures
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, NoReturn

import dask
from distributed import Client

from asynppg.backend.cluster import wire
from asynppg.backend.cluster.checkpoint import Checkpoint
from asynppg.backend.cluster.link import Link
from asynppg.backend.common.stopwatch import STOPWATCH
from asynppg.backend.runtime.remote import ClusterError, Traffic, WorkerLost
from asynppg.backend.runtime.run import Limits

_WHOLE_STATES = ["start", "iterate", "last_step", "measured", "answer", "path", "runaway"]
_LEARNED = ["stretch", "set_stretch", "interior", "set_interior"]
_KINDS = {"build": "data"} | dict.fromkeys(_WHOLE_STATES + _LEARNED, "states")
_POLL_SECONDS = 0.05
# After Ctrl-C or the time limit, the workers have this long for an answer.
_GRACE_SECONDS = 1.0
_CLOSING_SECONDS = 0.2


def longest_silence() -> float:
    """The seconds after which a worker that sends no heartbeat is lost. It is Dask's setting."""
    return dask.utils.parse_timedelta(dask.config.get("distributed.comm.timeouts.tcp"))


class Loss(NamedTuple):
    address: str
    cause: str
    #: Whether it is useless to try this worker again. A broken connection alone may be reopened.
    is_final: bool


@dataclass
class _Request:
    """One message to every shard, and their replies by shard."""

    kind: str
    then: Callable[[list[Any]], None] | None
    replies: dict[int, bytes] = field(default_factory=dict)
    #: Set once all replies are in, or never will be.
    ended: threading.Event = field(default_factory=threading.Event)


class Workers:
    """One link for each of `addresses`. Requests are answered in order, and may be sent ahead.

    `on_loss` is told of the lost workers before `WorkerLost` is raised.
    """

    def __init__(
        self,
        client: Client,
        addresses: Sequence[str],
        limits: Limits,
        traffic: Traffic,
        on_loss: Callable[[list[Loss]], None],
    ) -> None:
        self._client, self._limits, self._traffic, self._on_loss = client, limits, traffic, on_loss
        self._loop = client.loop.asyncio_loop
        self._silence = longest_silence()
        self.checkpoint = Checkpoint(traffic)
        self._unsettled: deque[_Request] = deque()
        # The event loop's thread alone changes these two.
        self._awaited: list[deque[_Request]] = [deque() for _ in addresses]
        self._failures: list[tuple[int, Exception]] = []
        self._links = [
            Link(client, address, partial(self._hear, shard), partial(self._fail, shard))
            for shard, address in enumerate(addresses)
        ]

    def call(self, method: str, arguments: Sequence[tuple[object, ...]]) -> list[Any]:
        results: list[Any] = []
        self.send(method, arguments, results.extend)
        self.settle()
        return results

    def send(
        self,
        method: str,
        arguments: Sequence[tuple[object, ...]],
        then: Callable[[list[Any]], None] | None = None,
        kind: str | None = None,
    ) -> None:
        """Start a call without waiting for it. `settle` passes its results to `then`.

        Its bytes count as the `kind` of traffic that is given, or else as the method's.
        """
        request = _Request(kind or _KINDS.get(method, "slots"), then)
        encode = wire.encode_model if request.kind == "data" else wire.encode
        payloads = [encode((method, given)) for given in arguments]
        self._traffic.count(request.kind, payloads)
        self._unsettled.append(request)
        self._on_loop(self._write, request, payloads)

    def settle(self, leave: int = 0) -> None:
        """Wait for the oldest calls, until at most `leave` are under way."""
        while len(self._unsettled) > leave:
            self._wait_for(self._unsettled[0])
            request = self._unsettled.popleft()
            payloads = [request.replies[shard] for shard in range(len(self._links))]
            self._traffic.count(request.kind, payloads)
            results = [_result(link, payload) for link, payload in zip(self._links, payloads)]
            if request.then:
                request.then(results)

    def close(self) -> None:
        for link in self._links:
            self._on_loop(link.closing.set)
        concurrent.futures.wait([link.done for link in self._links], _CLOSING_SECONDS)
        for link in self._links:  # Its event loop may have stopped while the worker compiled.
            STOPWATCH.release(link)

    def _on_loop(self, function: Callable[..., None], *arguments: object) -> None:
        if not self._loop.is_closed():
            self._loop.call_soon_threadsafe(function, *arguments)

    def _write(self, request: _Request, payloads: Sequence[bytes]) -> None:
        for link, awaited, payload in zip(self._links, self._awaited, payloads):
            awaited.append(request)
            link.outbox.put_nowait(payload)
        if self._failures:
            request.ended.set()

    def _hear(self, shard: int, payload: bytes) -> None:
        request = self._awaited[shard].popleft()
        request.replies[shard] = payload
        if len(request.replies) == len(self._awaited):
            request.ended.set()

    def _fail(self, shard: int, error: Exception) -> None:
        self._failures.append((shard, error))
        for awaited in self._awaited:
            for request in awaited:
                request.ended.set()

    def _wait_for(self, request: _Request) -> None:
        began = time.monotonic()
        while not request.ended.wait(_POLL_SECONDS):
            self._check_patience(began)
        if len(request.replies) < len(self._links):
            self._lose([_loss(self._links[shard], error) for shard, error in self._failures])

    def _check_patience(self, began: float) -> None:
        now = time.monotonic()
        is_overdue = now - began > _GRACE_SECONDS + 2 * self.checkpoint.seconds_to_save
        if (self._limits.cut_short() and is_overdue) or self._client.status != "running":
            raise WorkerLost(*self.checkpoint.state)
        # Silence counts only while this process listens: it may have been suspended itself.
        silences = {link.address: now - max(link.last_heard, began) for link in self._links}
        if max(silences.values()) > self._silence:
            # Workers that vanished together are given up together, and not one time-out apart.
            self._lose(
                [
                    Loss(address, f"it was silent for {seconds:.0f} s", is_final=True)
                    for address, seconds in silences.items()
                    if seconds > self._silence / 2
                ]
            )

    def _lose(self, losses: list[Loss]) -> NoReturn:
        self._on_loss(losses)
        raise WorkerLost(*self.checkpoint.state)


def _loss(link: Link, error: Exception) -> Loss:
    if isinstance(error, ClusterError):  # No other pool would fare better.
        raise error
    return Loss(link.address, str(error) or repr(error), is_final=not link.was_opened)


def _result(link: Link, payload: bytes) -> object:
    result, error = wire.decode(payload)
    if error:
        raise ClusterError(f"The worker at {link.address} failed:\n{error}")
    return result
