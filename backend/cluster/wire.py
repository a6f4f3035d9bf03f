"""Messages between the solving process and a worker, over one of Dask's own connections.

Unlike an actor, a connection that stays open keeps its messages in order, and tells either end at
once when the other is gone. It is encrypted whenever the cluster's connections are.
"""

import asyncio
import io
import pickle
import struct
import uuid
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeAlias, TypeVar

import cloudpickle
import numpy as np
from distributed.comm import Comm
from distributed.comm.tcp import TCP
from distributed.core import Server
from distributed.protocol import to_serialize

from asynppg.backend import operators
from asynppg.backend.common.arrays import Array
from asynppg.backend.operators import Operator

Result = TypeVar("Result")
#: What a worker sends to show that it is alive, and in its place while it compiles.
HEARTBEAT, COMPILING = b"", b"c"
#: A shard's place in its pool, the request's number among that shard's, how many of its replies
#: the solving process has, and the encoded request. It is a plain tuple, which pickles fastest.
Letter: TypeAlias = tuple[int, int, int, bytes]
#: That place and that number, and the encoded reply.
Reply: TypeAlias = tuple[int, int, bytes]
#: A worker's address, and the name under which other workers reach a shard there.
Door: TypeAlias = tuple[str, str]
# Dask cuts a large payload into frames only if it is marked, which is slower for a small one.
_LARGE_BYTES = 1 << 20
_LENGTH = struct.Struct("<Q")
_INVITATION_SECONDS = 60.0
_OPERATOR_NAMES = {
    id(value): name for name, value in vars(operators).items() if isinstance(value, Operator)
}


def _built_in_operator(name: str) -> Operator:
    return getattr(operators, name)


class _ModelPickler(cloudpickle.Pickler):
    """Sends a built-in operator by name, so that a worker compiles it once for all solves."""

    def reducer_override(self, value: object) -> object:
        if id(value) in _OPERATOR_NAMES:
            return _built_in_operator, (_OPERATOR_NAMES[id(value)],)
        return super().reducer_override(value)


def _bare_array(array: Array) -> tuple[type[Array], tuple[object, ...]]:
    return np.ndarray, (array.shape, array.dtype.str, bytearray(np.ascontiguousarray(array).data))


class _ArrayPickler(pickle.Pickler):
    """NumPy's own description of an array is longer than most of what a slot sends."""

    dispatch_table = {np.ndarray: _bare_array}


def _dump(pickler: type[pickle.Pickler], message: object) -> bytes:
    stream = io.BytesIO()
    pickler(stream, pickle.HIGHEST_PROTOCOL).dump(message)
    return stream.getvalue()


def encode(message: object) -> bytes:
    return _dump(_ArrayPickler, message)


def encode_model(message: object) -> bytes:
    """Like `encode`, for a message that may hold functions."""
    return _dump(_ModelPickler, message)


def decode(payload: bytes) -> Any:
    return pickle.loads(payload)


async def first_of(*coroutines: Coroutine[object, None, Result]) -> Result:
    """The result or the error of whichever ends first. The others are cancelled."""
    tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        return next(task for task in tasks if task.done()).result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


class Outbox:
    """Payloads for one connection. They wait here only until it is open."""

    def __init__(self) -> None:
        self._waiting: list[bytes] = []
        self._write: Callable[[bytes], None] = self._waiting.append

    def put(self, payload: bytes) -> None:
        self._write(payload)

    def lead_to(self, write: Callable[[bytes], None]) -> None:
        self._write = write
        while self._waiting:
            write(self._waiting.pop(0))


async def _exchange_messages(comm: Comm, outbox: Outbox, deliver: Callable[[bytes], None]) -> None:
    unwritten: asyncio.Queue[bytes] = asyncio.Queue()
    outbox.lead_to(unwritten.put_nowait)

    async def write() -> None:
        while True:
            payload = await unwritten.get()
            await comm.write([to_serialize(payload) if len(payload) > _LARGE_BYTES else payload])

    async def read() -> None:
        while True:
            (payload,) = await comm.read()
            deliver(payload)

    await first_of(write(), read())


async def _exchange_bytes(comm: TCP, outbox: Outbox, deliver: Callable[[bytes], None]) -> None:
    """Payloads behind their lengths, over TCP or TLS. Dask's protocol costs more than a slot's."""
    stream, unread = comm.stream, bytearray()

    def write(payload: bytes) -> None:
        with suppress(OSError):  # The reader notices it too, and ends the exchange.
            stream.write(_LENGTH.pack(len(payload)) + payload[:_LARGE_BYTES])
            for start in range(_LARGE_BYTES, len(payload), _LARGE_BYTES):
                stream.write(memoryview(payload)[start : start + _LARGE_BYTES])

    outbox.lead_to(write)
    while True:
        unread += await stream.read_bytes(_LARGE_BYTES, partial=True)
        while len(unread) >= _LENGTH.size:
            end = _LENGTH.size + _LENGTH.unpack_from(unread)[0]
            if len(unread) < end:
                break
            payload = bytes(memoryview(unread)[_LENGTH.size : end])
            del unread[:end]
            deliver(payload)


async def exchange(comm: Comm, outbox: Outbox, deliver: Callable[[bytes], None]) -> None:
    """Write what is put in `outbox`, and deliver what is read, until the connection breaks."""
    has_stream = isinstance(comm, TCP) and not comm.closed()
    try:
        await (_exchange_bytes if has_stream else _exchange_messages)(comm, outbox, deliver)
    except OSError:
        return
    finally:
        comm.abort()


def invite(server: Server, serve: Callable[[Comm, str], Awaitable[None]]) -> str:
    """Let a Dask server hand one connection, and its name, to `serve`. Returns that name.

    The invitation is withdrawn once it is taken up, or if nobody comes.
    """
    name = f"asynppg-{uuid.uuid4().hex}"
    expiry = asyncio.get_running_loop().call_later(
        _INVITATION_SECONDS, server.handlers.pop, name, None
    )

    async def accept(comm: Comm) -> None:
        expiry.cancel()
        del server.handlers[name]
        await serve(comm, name)

    server.handlers[name] = accept
    return name


def door_name(invitation: str) -> str:
    return f"{invitation}-peers"


async def take_up(comm: Comm, invitation: str) -> Comm:
    await comm.write({"op": invitation, "reply": False})
    return comm
