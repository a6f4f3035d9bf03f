"""Groups of workers whose letters, and whose replies, travel as one message.

The solving process writes to one member of a group, which passes the others' letters on and
returns all replies together. Any member can do that, so one that is late is never chosen. If a
group's reply is overdue, its letters are sent again, directly. They are numbered, so a shard acts
on each once and in order, whichever way it comes first.
"""

import asyncio
import math
import pickle
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import TypeAlias

from distributed import Worker
from distributed.comm import Comm, connect

from asynppg.backend.cluster import wire

#: With fewer shards, a second hop costs more than it saves.
FEWEST_IN_A_TREE = 16
_CONNECTING_SECONDS = 3.0

_Sender: TypeAlias = Callable[[wire.Reply], None]


def group_size(shards: int) -> int:
    """The solving process then writes as many messages as the member that serves a group."""
    return 1 if shards < FEWEST_IN_A_TREE else math.ceil(math.sqrt(shards))


class Inbox:
    """One shard's letters. `work` gets each request in turn, and `answer` must get each reply."""

    def __init__(self, work: Callable[[bytes], None]) -> None:
        self._work = work
        self._started = self._answered = 0
        self._early: dict[int, bytes] = {}
        self._senders: dict[int, list[tuple[int, _Sender]]] = defaultdict(list)
        #: The replies that the solving process may still ask for again.
        self._kept: dict[int, bytes] = {}

    def receive(self, letter: wire.Letter, sender: _Sender) -> None:
        shard, number, heard, request = letter
        self._kept = {kept: reply for kept, reply in self._kept.items() if kept >= heard}
        if number < self._answered:
            sender((shard, number, self._kept.get(number, b"")))
            return
        self._senders[number].append((shard, sender))
        if number >= self._started:
            self._early[number] = request
        while self._started in self._early:
            self._work(self._early.pop(self._started))
            self._started += 1

    def answer(self, reply: bytes) -> None:
        number, self._answered = self._answered, self._answered + 1
        self._kept[number] = reply
        for shard, sender in self._senders.pop(number):
            sender((shard, number, reply))


def _reply_to(outbox: wire.Outbox, count: int) -> _Sender:
    """It sends `count` replies as one message."""
    replies: list[wire.Reply] = []

    def add(reply: wire.Reply) -> None:
        replies.append(reply)
        if len(replies) == count:
            outbox.put(pickle.dumps(replies))

    return add


class Branch:
    """One shard's connections to the rest of its group. `outbox` leads to the solving process."""

    def __init__(self, worker: Worker, door: str, inbox: Inbox, outbox: wire.Outbox) -> None:
        self._worker, self._door, self._inbox, self._outbox = worker, door, inbox, outbox
        self._peers: dict[wire.Door, wire.Outbox] = {}
        self._senders: dict[tuple[int, int], _Sender] = {}
        self._connections: list[asyncio.Task[None]] = []
        self._closing = asyncio.Event()
        worker.handlers[door] = self._admit

    def close(self) -> None:
        del self._worker.handlers[self._door]
        self._closing.set()

    def hear(self, message: bytes) -> None:
        """From the solving process: this shard's letter, and those to pass on."""
        own, others = pickle.loads(message)
        sender = _reply_to(self._outbox, 1 + len(others))
        for door, letter in others:
            if door not in self._peers:
                self._peers[door] = wire.Outbox()
                self._connections.append(asyncio.create_task(self._visit(door)))
            self._senders[letter[:2]] = sender
            self._peers[door].put(pickle.dumps(letter))
        self._inbox.receive(own, sender)

    async def _visit(self, door: wire.Door) -> None:
        async def talk() -> None:
            with suppress(OSError):
                comm = await connect(door[0], _CONNECTING_SECONDS, **self._worker.connection_args)
                await wire.take_up(comm, door[1])
                await wire.exchange(comm, self._peers[door], self._pass_back)
            self._outbox.put(pickle.dumps([]))  # No replies: this way is shut.

        await wire.first_of(talk(), self._closing.wait())

    def _pass_back(self, message: bytes) -> None:
        (reply,) = pickle.loads(message)
        self._senders.pop(reply[:2])(reply)

    async def _admit(self, comm: Comm) -> None:
        outbox = wire.Outbox()

        def hear(message: bytes) -> None:
            self._inbox.receive(pickle.loads(message), _reply_to(outbox, 1))

        await wire.first_of(wire.exchange(comm, outbox, hear), self._closing.wait())
