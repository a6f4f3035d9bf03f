"""What runs on a Dask worker. A shard lives exactly as long as its connection."""

import asyncio
import queue
import threading
import time
import traceback
from collections.abc import Callable
from functools import partial

from distributed import Worker
from distributed.comm import Comm

from asynppg.backend.cluster import wire
from asynppg.backend.cluster.mailboxes import Call
from asynppg.backend.cluster.pacing import Pacer
from asynppg.backend.cluster.tree import Branch, Inbox
from asynppg.backend.common import cache
from asynppg.backend.common.compiled import is_compiling
from asynppg.backend.runtime.remote import ClusterError

THREAD_NAME = "asynppg-shard"
_HEARTBEAT_SECONDS, _WATCH_SECONDS = 0.5, 0.02


class _Host:
    """Answers requests, each of which is a method's name and its arguments."""

    def answer(self, request: bytes) -> bytes:
        """A result and None, or None and the text of an error."""
        try:
            name, arguments = wire.decode(request)
            return wire.encode((self._method(name)(*arguments), None))
        except Exception:
            return wire.encode((None, traceback.format_exc()))

    def _method(self, name: str) -> Callable[..., object]:
        if name == "build":
            return self._build
        if name == "each":
            return self._each
        return self._pacer.run if name == "run_paced" else getattr(self._shard, name)

    def _each(self, *calls: Call) -> list[object]:
        return [self._method(name)(*arguments) for name, arguments in calls]

    def _build(self, make: type, *arguments: object) -> None:
        self._shard = make(*arguments)
        self._pacer = Pacer(self._shard)


def _work(requests: queue.SimpleQueue[bytes | None], reply: Callable[[bytes], None]) -> None:
    host = _Host()
    while (request := requests.get()) is not None:
        reply(host.answer(request))


async def _serve(worker: Worker, comm: Comm, invitation: str) -> None:
    # The kernels release the GIL, so with the shard in a thread the worker keeps answering.
    loop = asyncio.get_running_loop()
    requests: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
    outbox = wire.Outbox()
    inbox = Inbox(requests.put)
    branch = Branch(worker, wire.door_name(invitation), inbox, outbox)

    def reply(payload: bytes) -> None:
        if not loop.is_closed():
            loop.call_soon_threadsafe(inbox.answer, payload)

    async def beat() -> None:
        said, due = None, 0.0
        while True:
            state = wire.COMPILING if is_compiling() else wire.HEARTBEAT
            if state != said or time.monotonic() >= due:
                outbox.put(state)
                said, due = state, time.monotonic() + _HEARTBEAT_SECONDS
            await asyncio.sleep(_WATCH_SECONDS)

    threading.Thread(target=_work, args=(requests, reply), name=THREAD_NAME, daemon=True).start()
    try:
        await wire.first_of(wire.exchange(comm, outbox, branch.hear), beat())
    finally:
        branch.close()
        requests.put(None)


def invite_solve(fingerprint: str, dask_worker: Worker) -> str:
    """For `Client.run`."""
    if fingerprint != cache.fingerprint():
        raise ClusterError("Its version of asynppg differs from the one in this process.")
    return wire.invite(dask_worker, partial(_serve, dask_worker))
