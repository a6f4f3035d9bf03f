"""Shards on Dask workers, as a `Crew`."""

import concurrent.futures
import queue
import time
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

import dask

from asynppg.backend.cluster import wire
from asynppg.backend.cluster.checkpoint import Checkpoint
from asynppg.backend.cluster.link import Link
from asynppg.backend.remote import ClusterError, TeamLost, Traffic
from asynppg.backend.run import Limits

_KINDS = {"build": "data", "start": "states", "iterate": "states", "measured": "states"}
_POLL_SECONDS = 0.05
# After Ctrl-C or the time limit, the workers have this long for an answer.
_GRACE_SECONDS = 1.0
_CLOSING_SECONDS = 0.2


class Workers:
    """One link for each of `addresses`. Requests are answered in order, and may be sent ahead.

    `on_loss(address, is_unreachable)` is told of a lost worker before `TeamLost` is raised.
    """

    def __init__(
        self,
        client: Any,
        addresses: Sequence[str],
        limits: Limits,
        traffic: Traffic,
        on_loss: Callable[[str, bool], None],
    ) -> None:
        self._client, self._limits, self._traffic, self._on_loss = client, limits, traffic, on_loss
        self._loop = client.loop.asyncio_loop
        self._silence = dask.utils.parse_timedelta(dask.config.get("distributed.comm.timeouts.tcp"))
        self.checkpoint = Checkpoint(traffic)
        self._inbox: queue.SimpleQueue[tuple[int, bytes | Exception]] = queue.SimpleQueue()
        self._replies: list[deque[bytes]] = [deque() for _ in addresses]
        self._unanswered: deque[str] = deque()
        self._links = [
            Link(client, address, partial(_post, self._inbox, number))
            for number, address in enumerate(addresses)
        ]

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        self.send(method, arguments)
        while len(self._unanswered) > 1:
            self.receive()
        return self.receive()

    def send(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> None:
        kind = _KINDS.get(method, "slots")
        encode = wire.encode_model if kind == "data" else wire.encode
        payloads = [encode((method, given)) for given in arguments]
        for payload in payloads:
            self._traffic.count(kind, len(payload))
        self._unanswered.append(kind)
        self._on_loop(self._write, payloads)

    def receive(self) -> list[Any]:
        """Every shard's answer to the oldest request that is still open."""
        began = time.monotonic()
        for replies in self._replies:
            while not replies:
                self._wait(began)
        kind, results = self._unanswered.popleft(), []
        for link, replies in zip(self._links, self._replies):
            payload = replies.popleft()
            self._traffic.count(kind, len(payload))
            result, error = wire.decode(payload)
            if error:
                raise ClusterError(f"The worker at {link.address} failed:\n{error}")
            results.append(result)
        return results

    def close(self) -> None:
        for link in self._links:
            self._on_loop(link.closing.set)
        concurrent.futures.wait([link.done for link in self._links], _CLOSING_SECONDS)

    def _on_loop(self, function: Callable[..., None], *arguments: Any) -> None:
        if not self._loop.is_closed():
            self._loop.call_soon_threadsafe(function, *arguments)

    def _write(self, payloads: Sequence[bytes]) -> None:
        for link, payload in zip(self._links, payloads):
            link.outbox.put_nowait(payload)

    def _wait(self, began: float) -> None:
        try:
            number, reply = self._inbox.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            self._check_patience(began)
            return
        if isinstance(reply, ClusterError):
            raise reply
        if isinstance(reply, Exception):
            link = self._links[number]
            self._lose(link, is_unreachable=not link.was_opened)
        self._replies[number].append(reply)

    def _check_patience(self, began: float) -> None:
        now = time.monotonic()
        is_overdue = now - began > _GRACE_SECONDS + 2 * self.checkpoint.seconds_to_save
        if (self._limits.cut_short() and is_overdue) or self._client.status != "running":
            raise TeamLost(*self.checkpoint.state)
        for link in self._links:
            if now - link.last_heard > self._silence:
                self._lose(link, is_unreachable=True)

    def _lose(self, link: Link, is_unreachable: bool) -> NoReturn:
        self._on_loss(link.address, is_unreachable)
        raise TeamLost(*self.checkpoint.state)


def _post(inbox: queue.SimpleQueue[Any], number: int, reply: bytes | Exception) -> None:
    inbox.put((number, reply))
