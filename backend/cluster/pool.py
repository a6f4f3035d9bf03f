"""Shards on Dask workers, as a `WorkerPool` and as `Mailboxes`."""

import concurrent.futures
import math
import pickle
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, NoReturn

import dask
from distributed import Client

from asynppg.backend.cluster import wire
from asynppg.backend.cluster.checkpoint import Checkpoint
from asynppg.backend.cluster.link import Link
from asynppg.backend.cluster.mailboxes import Call
from asynppg.backend.cluster.tree import group_size
from asynppg.backend.common.stopwatch import STOPWATCH
from asynppg.backend.runtime.remote import STATE_CALLS, ClusterError, Traffic, WorkerLost
from asynppg.backend.runtime.run import Limits

_KINDS = {"build": "data"} | dict.fromkeys(STATE_CALLS, "states")
_POLL_SECONDS = 0.05
# After Ctrl-C or the time limit, the workers have this long for an answer.
_GRACE_SECONDS = 1.0
_CLOSING_SECONDS = 0.2
# A wait with no end of its own relies on the workers that pass letters on for this long.
_FORWARDING_SECONDS = 0.1


def longest_silence() -> float:
    """The seconds after which a worker that sends no heartbeat is lost. It is Dask's setting."""
    return dask.utils.parse_timedelta(dask.config.get("distributed.comm.timeouts.tcp"))


class Loss(NamedTuple):
    address: str
    cause: str
    #: Whether it is useless to try this worker again. A broken connection alone may be reopened.
    is_final: bool


@dataclass(slots=True)
class _Request:
    """One message to one shard."""

    shard: int
    kind: str
    letter: wire.Letter
    reply: bytes | None = None


class Workers:
    """One link for each of `addresses`. Requests are answered in order, and may be sent ahead.

    `on_loss` is told of the lost workers before `WorkerLost` is raised. Unless they are
    `confidential`, messages may pass through other workers.
    """

    def __init__(
        self,
        client: Client,
        addresses: Sequence[str],
        limits: Limits,
        traffic: Traffic,
        on_loss: Callable[[list[Loss]], None],
        confidential: bool = False,
    ) -> None:
        self._client, self._limits, self._traffic, self._on_loss = client, limits, traffic, on_loss
        self._loop = client.loop.asyncio_loop
        self._silence = longest_silence()
        self._listening_since = self._last_look = time.monotonic()
        self.checkpoint = Checkpoint(traffic)
        self._unsettled: deque[tuple[list[_Request], Callable[..., None] | None]] = deque()
        self._untaken: dict[int, list[_Request]] = defaultdict(list)
        self._counts = [0] * len(addresses)
        self._group_size = 1 if confidential else group_size(len(addresses))
        #: The requests that have gone through another worker, and not yet directly.
        self._forwarded: list[_Request] = []
        # The event loop's thread takes requests and shards out of these, and adds the failures.
        self._lock = threading.Lock()
        self._owing: set[int] = set()
        self._unanswered: list[dict[int, _Request]] = [{} for _ in addresses]
        self._failures: list[tuple[int, Exception]] = []
        self._is_enough: Callable[[], bool] = bool
        self._news = threading.Event()
        self._links = [
            Link(client, address, self._hear, partial(self._fail, shard))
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
        kind = kind or _KINDS.get(method, "slots")
        encode = wire.encode_model if kind == "data" else wire.encode
        payloads = {shard: encode((method, given)) for shard, given in enumerate(arguments)}
        requests = self._number(payloads, kind)
        self._unsettled.append((requests, then))
        self._write([request] for request in requests)

    def settle(self, leave: int = 0) -> None:
        """Wait for the oldest calls, until at most `leave` are under way."""
        while len(self._unsettled) > leave:
            requests, then = self._unsettled[0]
            self._wait_until(partial(_are_answered, requests))
            self._unsettled.popleft()
            results = list(map(self._result, requests))
            if then:
                then(results)

    def post(self, calls: Mapping[int, Sequence[Call]], kind: str) -> None:
        # A shard that still owes a reply would hold up its group's.
        alone, size = self._owing & calls.keys(), self._group_size if kind == "slots" else 1
        payloads = {shard: wire.encode(("each", own)) for shard, own in calls.items()}
        groups: dict[int, list[_Request]] = defaultdict(list)
        for request in self._number(payloads, kind):
            shard = request.shard
            self._untaken[shard].append(request)
            groups[-1 - shard if shard in alone else shard // size].append(request)
        self._forwarded = [each for each in self._forwarded if each.reply is None]
        self._forwarded += [each for group in groups.values() if group[1:] for each in group]
        self._write(groups.values())

    def wait(self, shards: Set[int], count: int, seconds: float = math.inf) -> set[int]:
        wanted = set(shards)
        self._wait_until(lambda: len(wanted - self._owing) >= count, seconds)
        self._check_failures()
        return wanted - self._owing

    def take(self, shard: int) -> list[Any]:
        results: list[Any] = []
        for request in self._untaken.pop(shard):
            results += self._result(request)
        return results

    def forget_posted(self) -> None:
        """No one will take the results of what has been posted so far."""
        self._untaken.clear()

    def bypass(self) -> bool:
        stuck = [[request] for request in self._forwarded if request.reply is None]
        self._forwarded = []
        self._write(stuck)
        return bool(stuck)

    def close(self) -> None:
        for link in self._links:
            self._on_loop(link.closing.set)
        concurrent.futures.wait([link.done for link in self._links], _CLOSING_SECONDS)
        for link in self._links:  # Its event loop may have stopped while the worker compiled.
            STOPWATCH.release(link)

    def _on_loop(self, function: Callable[..., None], *arguments: object) -> None:
        if not self._loop.is_closed():
            self._loop.call_soon_threadsafe(function, *arguments)

    def _number(self, payloads: Mapping[int, bytes], kind: str) -> list[_Request]:
        self._traffic.count(kind, list(payloads.values()))
        requests = []
        with self._lock:
            for shard, payload in payloads.items():
                number, unanswered = self._counts[shard], self._unanswered[shard]
                letter = shard, number, min(unanswered) if unanswered else number, payload
                unanswered[number] = request = _Request(shard, kind, letter)
                self._counts[shard] = number + 1
                requests.append(request)
            self._owing.update(payloads)
        return requests

    def _write(self, groups: Iterable[Sequence[_Request]]) -> None:
        """One message for each group, to its first shard, which passes on the others' letters."""
        messages = []
        for first, *others in groups:
            passed_on = [(self._links[each.shard].door, each.letter) for each in others]
            messages.append((first.shard, pickle.dumps((first.letter, passed_on))))
        if messages:
            self._on_loop(self._put, messages)

    def _put(self, messages: Sequence[tuple[int, bytes]]) -> None:
        for shard, message in messages:
            self._links[shard].outbox.put(message)

    def _hear(self, message: bytes) -> None:
        replies: list[wire.Reply] = pickle.loads(message)
        if not replies:  # The workers cannot reach each other.
            self._group_size = 1
        with self._lock:
            for shard, number, reply in replies:
                unanswered = self._unanswered[shard]
                if number in unanswered:  # Otherwise it has come by the other way.
                    unanswered.pop(number).reply = reply
                    if not unanswered:
                        self._owing.remove(shard)
        if self._is_enough():
            self._news.set()

    def _fail(self, shard: int, error: Exception) -> None:
        self._failures.append((shard, error))
        self._news.set()

    def _result(self, request: _Request) -> Any:
        assert request.reply is not None
        self._traffic.count(request.kind, [request.reply])
        result, error = wire.decode(request.reply)
        if error:
            address = self._links[request.shard].address
            raise ClusterError(f"The worker at {address} failed:\n{error}")
        return result

    def _wait_until(self, is_enough: Callable[[], bool], seconds: float = math.inf) -> None:
        began, self._is_enough = time.monotonic(), is_enough
        while True:
            self._news.clear()
            self._check_silence()
            left = began + seconds - time.monotonic()
            if is_enough() or left <= 0:
                return
            self._check_failures()
            if not self._news.wait(min(left, _POLL_SECONDS)):
                self._check_patience(began)
                if seconds == math.inf and time.monotonic() - began > _FORWARDING_SECONDS:
                    self.bypass()

    def _check_failures(self) -> None:
        if self._failures:
            self._lose([_loss(self._links[shard], error) for shard, error in self._failures])

    def _check_patience(self, began: float) -> None:
        waited = time.monotonic() - began
        is_overdue = waited > _GRACE_SECONDS + 2 * self.checkpoint.seconds_to_save
        if (self._limits.cut_short() and is_overdue) or self._client.status != "running":
            raise WorkerLost(*self.checkpoint.state)

    def _check_silence(self) -> None:
        now = time.monotonic()
        if now - self._last_look < _POLL_SECONDS:
            return
        # Silence counts only while this process listens: it may have been suspended itself.
        if now - self._last_look > self._silence / 4:
            self._listening_since = now
        self._last_look, since = now, self._listening_since
        silences = {link.address: now - max(link.last_heard, since) for link in self._links}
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


def _are_answered(requests: Sequence[_Request]) -> bool:
    return all(request.reply is not None for request in requests)
