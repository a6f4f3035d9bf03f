"""A site's shards as the coordinator may know them: with no coordinates, and no rows of their own.

Whatever has an entry for each of those stays here. Only the methods in `PUBLIC` answer as they are.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.local.messages import Bid, Interior, Outline, Pair
from asynppg.backend.local.program import Program
from asynppg.backend.local.solver import LocalSolver
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.problem.arrangement import Arrangement
from asynppg.backend.runtime.shard import Candidate, Shard
from asynppg.backend.runtime.slot_loop import Order
from asynppg.backend.sites.site import Held
from asynppg.backend.termination.certificates import State

_NONE = np.zeros(0)


@dataclass(frozen=True)
class SiteSchedule(Schedule):
    """The members of a site keep the clock of its one agent."""

    agent: int = 0

    def updates(self, first: int, slots: int, agents: range) -> tuple[Array, Array]:
        counts, early = super().updates(first, slots, range(self.agent, self.agent + 1))
        return np.repeat(counts, len(agents), axis=1), np.repeat(early, len(agents), axis=1)


@dataclass
class Points:
    """A site's states in one solve."""

    start: Held
    #: The last one that the coordinator has asked for, where new shards begin.
    latest: Held
    #: Where each kind of shard was last measured.
    answers: dict[type, Held]


class Veiled:
    PUBLIC: ClassVar[frozenset[str]]
    inner: Any

    def __getattr__(self, name: str) -> Any:
        if name not in self.PUBLIC:
            raise AttributeError(f"A site does not answer {name!r}.")
        return getattr(self.inner, name)


class GradientShard(Veiled):
    """A `Shard`, or the `ExactAgents` of the baselines."""

    PUBLIC = frozenset(
        ["probe", "assess", "movement", "resize", "restart", "factor"]
        + ["shared_reach", "affordable_updates", "respond", "stand", "travelled"]
    )

    def __init__(self, inner: Shard, arranged: Arrangement, points: Points) -> None:
        self.inner, self._arranged, self._points = inner, arranged, points

    def _held(self, x: Array, multiplier: Array) -> Held:
        x = self._arranged.to_form(x, _NONE)
        return replace(self._points.latest, x=x, multiplier=multiplier.copy(), interior=None)

    def start(self, x: Array, multiplier: Array, weight: float) -> Array:
        own = self._points.latest
        return self.inner.start(own.x[self._arranged.columns], own.multiplier, weight)

    def run(self, order: Order, shared_price: Array) -> tuple[Array, None]:
        return self.inner.run(order, shared_price)[0], None

    def step(self, slot: int, shared_price: Array, updates: int, depth: int) -> tuple[Array, None]:
        return self.inner.step(slot, shared_price, updates, 0)[0], None

    def iterate(self) -> tuple[Array, ...]:
        self._points.latest = self._held(*self.inner.iterate())
        return _NONE, _NONE

    def measured(self, candidate: Candidate) -> tuple[Array, ...]:
        x, _, _, multiplier = self.inner.measured(candidate)
        self._points.answers[GradientShard] = self._held(x, multiplier)
        return (_NONE,) * 4

    def stretch(self) -> tuple[Array, ...]:
        points, stretch = self._points, self.inner.stretch()
        points.latest = replace(points.latest, stretch=stretch)
        if answer := points.answers.get(GradientShard):
            points.answers[GradientShard] = replace(answer, stretch=stretch)
        return _NONE, _NONE

    def set_stretch(self, columns: Array, shared: Array) -> Array:
        own = self._points.latest
        columns, rows = own.stretch or (np.ones(len(own.x)), np.ones(len(own.multiplier)))
        return self.inner.set_stretch(columns, np.concatenate([rows, shared]))

    def path(self) -> Array:
        return _NONE

    def runaway(self) -> Array:
        return _NONE


class NewtonShard(Veiled):
    """A `LocalSolver`. Its slope is one sum, whose length tells nothing of its members."""

    PUBLIC = frozenset(["survey", "predict", "correct", "check"])
    _BIDDING = frozenset(["begin", "centre", "begin_at_origin", "recentre", "bid"])

    def __init__(
        self, inner: LocalSolver, program: Program, arranged: Arrangement, points: Points
    ) -> None:
        self.inner, self._program, self._arranged, self._points = inner, program, arranged, points
        outline = inner.outline()
        ends = np.sort(outline.pattern, axis=0).astype(np.int64)
        size = ends.max(initial=0) + 1
        pairs, self._place = np.unique(ends[1] * size + ends[0], return_inverse=True)
        rows, columns = (end.astype(np.int32) for end in np.divmod(pairs, size))
        self._outline = outline._replace(pattern=(rows, columns))

    def __getattr__(self, name: str) -> Any:
        if name in self._BIDDING:
            return lambda *given: self._summed(getattr(self.inner, name)(*given))
        return super().__getattr__(name)

    def _summed(self, answer: object) -> object:
        if not isinstance(answer, Bid):
            return answer
        return answer._replace(slope=np.bincount(self._place, answer.slope))

    def outline(self) -> Outline:
        return self._outline

    def split(self, point: Array) -> State:
        rows, size = self._arranged.links.shape
        return point[:size], point[self._program.size :][:rows]

    def _held(self, point: Array) -> Held:
        x, multiplier = self.split(point)
        own = multiplier[self._program.coupling_count :]
        return Held(x.copy(), own.copy(), self._points.start.is_literal)

    def move(self, price: Array, move: object, then: str, *arguments: object) -> object:
        assert then in self.PUBLIC | self._BIDDING
        return self._summed(self.inner.move(price, move, then, *arguments))

    def iterate(self) -> Array:
        self._points.latest = self._held(self.inner.iterate())
        return _NONE

    def last_step(self) -> Array:
        return _NONE

    def answer(self, name: int) -> tuple[Array, ...]:
        self._points.answers[NewtonShard] = self._held(self.inner.answer(name)[0])
        return _NONE, _NONE

    def interior(self, name: int) -> Interior:
        answers, learned = self._points.answers, self.inner.interior(name)
        checksum = self._program.checksum()
        answers[NewtonShard] = replace(answers[NewtonShard], interior=learned, checksum=checksum)
        return Interior(np.zeros(self._program.coupling_count), _NONE, _NONE, _NONE < 0, _NONE)

    def set_interior(self, given: Interior, floors: Pair, is_in_place: bool) -> bool | None:
        """Of what is given, only the prices are this site's."""
        start, program = self._points.start, self._program
        last = start.interior
        if last and tuple(map(len, last)) != program.interior_sizes():
            last = None
        if is_in_place and (not last or start.checksum != program.checksum()):
            return False
        own = last and last._replace(point=last.point.copy())
        if own is None or not is_in_place:
            own = program.around(start.x, np.concatenate([given.point, start.multiplier]), own)
        own.point[program.coupling] = given.point
        return self.inner.set_interior(own, floors, is_in_place)
