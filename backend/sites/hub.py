"""The coordinator's `Peers`: the sites' share in set-up, certificates and saved states."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.problem.peers import Census, Peers, Seat
from asynppg.backend.runtime.remote import STATE_CALLS
from asynppg.backend.sites.messages import Standing, Welcome
from asynppg.backend.sites.roster import Roster

_SET_UP = {"arrange", "size_up", "size_up_rows", "constants", "open_shard", "outline"}


def kind_of_traffic(call: str, otherwise: str) -> str:
    return "data" if call in _SET_UP else "states" if call in STATE_CALLS else otherwise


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
        #: Whether slots go on without late sites. A saved state must then not wait for them.
        self.is_at_own_pace = False
        self._saving: tuple[Array, Array, Callable[[], list[Standing]]] | None = None
        self._kind = "data"
        #: Waits for each site's next share in a task.
        self._shares: Callable[[], list[Any]] = list

    def send(self, calls: Sequence[tuple[object, ...]], kind: str) -> Callable[[], list[Any]]:
        return self.roster.send("on_visits", calls, kind)

    def ask(self, task: str, *arguments: object) -> list[Any]:
        return self.send([(task, *arguments)] * len(self.seats), kind_of_traffic(task, "states"))()

    @contextlib.contextmanager
    def along(self, task: str, *arguments: object) -> Iterator[None]:
        self._kind = kind_of_traffic(task, "states")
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
        """At a check. Each site has just answered, so it has answered any earlier request too."""
        assert self.roster.workers is not None
        checkpoint, began = self.roster.workers.checkpoint, time.monotonic()
        self._take_standings()
        if self._state is None or not checkpoint.is_due():
            return
        x, multiplier = self._state()
        if np.isfinite(multiplier).all():
            self._saving = x, multiplier, self.send([("save",)] * len(self.seats), "states")
        if not self.is_at_own_pace:
            self._take_standings()
        # Of the whole state, only the exposed entries travel.
        exposed = np.concatenate([standing.exposed for standing in self.saved.standings])
        checkpoint.save(exposed, exposed[:0], time.monotonic() - began)

    def _take_standings(self) -> None:
        if self._saving:
            (x, multiplier, standings), self._saving = self._saving, None
            self.saved = Saved(x, multiplier, standings())
            self.roster.note_progress()
