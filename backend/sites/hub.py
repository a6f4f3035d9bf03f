"""The coordinator's way to the sites: as its `Peers`, and as the `Host` of their shards."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.linalg.graphs import TooLarge
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.problem.peers import Census, Peers, Seat
from asynppg.backend.runtime.coordinator import Coordinator
from asynppg.backend.runtime.pools import Threads, WorkerPool
from asynppg.backend.runtime.remote import Traffic
from asynppg.backend.runtime.shard import Shard
from asynppg.backend.scaling.layout import Subproblem, divide
from asynppg.backend.scaling.rules import StepRule
from asynppg.backend.sites.messages import Standing, Welcome
from asynppg.backend.sites.roster import Roster

_SET_UP = {"arrange", "size_up", "size_up_rows", "constants", "open_shard", "outline"}
_OF_STATES = {"start", "iterate", "last_step", "measured", "answer", "path", "runaway"}
_OF_STATES |= {"stretch", "set_stretch", "interior", "set_interior"}


class Saved(NamedTuple):
    """A state of the run, of which the sites keep the rest."""

    x: Array
    multiplier: Array
    standings: list[Standing]


class Hub(Peers):
    is_alone = False

    def __init__(
        self, roster: Roster, seats: Sequence[Seat], welcomes: Sequence[Welcome], saved: Saved
    ) -> None:
        self.roster, self.seats, self.saved = roster, seats, saved
        self.census = Census(*map(sum, zip(*(welcome.census for welcome in welcomes))))
        #: The name of the method that runs.
        self.method: str | None = None
        self._state: Callable[[], tuple[Array, Array]] | None = None
        self._kind = "data"
        #: Waits for each site's next share in a task.
        self._shares: Callable[[], list[Any]] = list

    def send(self, calls: Sequence[tuple[object, ...]], kind: str) -> Callable[[], list[Any]]:
        return self.roster.send("on_visits", calls, kind)

    def ask(self, task: str, *arguments: object) -> list[Any]:
        kind = "data" if task in _SET_UP else "states"
        return self.send([(task, *arguments)] * len(self.seats), kind)()

    @contextlib.contextmanager
    def along(self, task: str, *arguments: object) -> Iterator[None]:
        self._kind = "data" if task in _SET_UP else "states"
        self._shares = self.send([("begin", task, *arguments)] * len(self.seats), self._kind)
        yield
        assert all(share is None for share in self._shares()), "A site has left the common path."

    def _answer(self, answers: Sequence[Array]) -> None:
        self._shares = self.send([("resume", answer) for answer in answers], self._kind)

    def combine(self, how: np.ufunc, numbers: Array) -> Array:
        joined = reduce(how, self._shares(), numbers)
        self._answer([joined] * len(self.seats))
        return joined

    def by_row(self, how: np.ufunc, values: Array, leader: Array | slice = slice(None)) -> Array:
        places = [
            seat.rows if isinstance(leader, slice) else leader[seat.rows] for seat in self.seats
        ]
        for own, share in zip(places, self._shares()):
            how.at(values, own, share)
        self._answer([values[own] for own in places])
        return values

    def from_coordinator(self, values: Array) -> Array:
        self._shares()
        self._answer([values[seat.rows] for seat in self.seats])
        return values

    def drop_costs(self) -> None:
        self.ask("drop_costs")
        self.census = self.census._replace(constant=0.0, curved=0.0, with_data=0.0)

    def follow(self, method: str, state: Callable[[], tuple[Array, Array]]) -> None:
        self.method, self._state = method, state

    def save_if_due(self) -> None:
        assert self.roster.workers is not None
        checkpoint, began = self.roster.workers.checkpoint, time.monotonic()
        if self._state is None or not checkpoint.is_due():
            return
        x, multiplier = self._state()
        if np.isfinite(multiplier).all():
            self.saved = Saved(x, multiplier, self.ask("save"))
            self.roster.note_progress()
        # Of the whole state, only the exposed entries have travelled.
        exposed = np.concatenate([standing.exposed for standing in self.saved.standings])
        checkpoint.save(exposed, exposed[:0], time.monotonic() - began)


class _Joined:
    """A `WorkerPool` of the shards in this process, and then one at each site."""

    def __init__(
        self, hub: Hub, name: str, make: type, arguments: Sequence[tuple[object, ...]]
    ) -> None:
        self._hub, self._name, self._count = hub, name, len(arguments) - len(hub.seats)
        # A site puts its own data in place of the first argument.
        calls = [("open_shard", name, make, *given[1:]) for given in arguments[self._count :]]
        opened = hub.send(calls, "data")
        self._here = Threads(make, arguments[: self._count]) if self._count else None
        if not all(opened()):
            raise TooLarge

    def call(self, method: str, arguments: Sequence[tuple[object, ...]]) -> list[Any]:
        kind = "data" if method in _SET_UP else "states" if method in _OF_STATES else "slots"
        calls = [("on_shard", self._name, method, *given) for given in arguments[self._count :]]
        theirs = self._hub.send(calls, kind)
        return (self._here.call(method, arguments[: self._count]) if self._here else []) + theirs()

    def close(self) -> None:
        """A site keeps a shard until another takes its name, or the solve ends."""
        if self._here:
            self._here.close()


class HubHost:
    """Agents that are no sites run in this process, in one shard."""

    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self.traffic: Traffic | None = hub.roster.traffic

    def shard_count(self, work: float) -> int:
        return 1

    def pool(
        self, make: type, arguments: Sequence[tuple[object, ...]], saved: tuple[Array, Array]
    ) -> WorkerPool:
        return _Joined(self._hub, make.__name__, make, arguments)

    def coordinator(self, whole: Subproblem, schedule: Schedule, rule: StepRule) -> Coordinator:
        division = divide(whole, 1, by_port=rule.is_relayed, seats=self._hub.seats)
        given = [(own, schedule, rule) for own in division.subproblems]
        pool = _Joined(self._hub, "base" if rule.is_proved else "fast", Shard, given)
        return Coordinator(division, pool, schedule, rule)
