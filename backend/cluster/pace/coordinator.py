"""Prices from whichever reports have come in.

Each shard keeps, in effect, its own copy of a shared row's multiplier: the one under which it made
its last report. The hub steps from the mean of the copies, weighted by the shards' reaches, and
only those that act take up the result. That is a block-coordinate step of ADMM for sharing. A
shard that is late therefore pulls the multiplier back toward its own copy, which cannot wind up.
If no one is late, the copies are equal, and the step is the synchronous one.
"""

import statistics
import time
from collections import Counter
from collections.abc import Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from asynppg.backend.cluster.coordinators import LoggedCoordinator
from asynppg.backend.cluster.mailboxes import Mailboxes
from asynppg.backend.cluster.observed import ObservedSchedule
from asynppg.backend.cluster.pace.barrier import PartialBarrier, Receiver
from asynppg.backend.cluster.pace.lateness import Recorded, Timed
from asynppg.backend.common.arrays import Array, offsets
from asynppg.backend.kernels.slots import Frames
from asynppg.backend.runtime.coordinator import Coordinator
from asynppg.backend.runtime.shard import CANDIDATES, Candidate
from asynppg.backend.runtime.slot_loop import Order
from asynppg.backend.scaling.layout import Division
from asynppg.backend.scaling.metric import Movement
from asynppg.backend.scaling.rules import StepRule
from asynppg.backend.termination.residuals import Reading

_NOTHING = np.zeros(0)
# The other shards go on while one owes a reply to these.
_DURING_SLOTS = ("probe", "assess", "movement")
# For so many slots after a shard was late, a check is made in as few waits as can be.
_WARY_SLOTS = 30


def at_own_pace(
    division: Division, pool: Mailboxes, schedule: ObservedSchedule, rule: StepRule, workers: int
) -> Coordinator:
    """The restarted method, on shards that were built on `schedule.bounds()`.

    `workers` is the count that `divide` was given, from which a replay makes the same shards.
    """
    # The base iteration's proof needs every message counted once, so its workers keep in step.
    if rule.is_proved or division.hub is None:
        return LoggedCoordinator(division, pool, schedule, rule)
    schedule.stragglers.divide(workers)
    return AsyncCoordinator(division, pool, schedule, rule)


class AsyncCoordinator(LoggedCoordinator):
    """A slot goes to the shards that owe no reply. `run` returns before it has ended.

    Its arrays have an entry for each port, which here is one shard's place in one shared row.
    """

    def __init__(
        self, division: Division, pool: Mailboxes, schedule: ObservedSchedule, rule: StepRule
    ) -> None:
        super().__init__(division, pool, schedule, rule)
        assert self.hub is not None
        self._hub, self._shards = self.hub, range(len(division.subproblems))
        table, log = schedule.network.stragglers, schedule.stragglers
        lateness = Timed(pool, log) if table is None else Recorded(pool, table, log)
        self.pool = self._barrier = PartialBarrier(pool, len(self._shards), lateness)
        self.longest_batch, self._most_updates = 1, schedule.network.slot_width
        self._row = np.concatenate(division.shared)
        ends = offsets(np.array(list(map(len, division.shared))))
        self._ports = [slice(*pair) for pair in pairwise(ends.tolist())]
        self._load, self._copy, self._reach, self._share = np.zeros((4, len(self._row)))
        self._has_new_reach, self._wary, self._saves_under_way = False, 0, 0
        #: Since the last check: the slots, and how many of them each shard has missed.
        self._slots, self._missed = 0, Counter[int]()
        self._movements: dict[Candidate, list[Movement]] = {}

    def _by_hub_row(self, values: Array) -> Array:
        return np.bincount(self._row, values, len(self.division.hub_rows))

    def _call(self, method: str, *arguments: Any, shared: Array | None = None) -> list[Any]:
        if method not in _DURING_SLOTS:
            return super()._call(method, *arguments, shared=shared)
        return self._finish(self._ask(method, *arguments, shared=shared))

    def _ask(self, method: str, *arguments: Any, shared: Array | None = None) -> dict[int, Any]:
        """The results appear, by shard, as they come in."""
        results: dict[int, Any] = {}
        self._tell(results.__setitem__, method, *arguments, shared=shared)
        return results

    def _tell(
        self, receiver: Receiver | None, method: str, *arguments: Any, shared: Array | None = None
    ) -> None:
        """Each shard makes the call before its next slot."""
        each = self._for_each(*arguments, shared=shared)
        self._barrier.ask(method, dict(enumerate(each)), receiver)

    def _finish(self, results: dict[int, Any]) -> list[Any]:
        return self._barrier.finish(results, self.meanwhile)

    def _take_load(self, multiplier: Array | None, shard: int, load: Array) -> None:
        ports = self._ports[shard]
        self._load[ports] = load
        if multiplier is not None:
            self._copy[ports] = multiplier[ports]

    def _take_reach(self, shard: int, reach: Array) -> None:
        self._reach[self._ports[shard]], self._has_new_reach = reach, True

    def _follow_reaches(self) -> None:
        """The rows' penalties suit the steps that each shard has, as far as it has said."""
        total = self._by_hub_row(self._reach)
        self._hub.loop.metric.set_reach(total)
        self._hub.loop.set_steps(self._weight)
        weights = np.where(total[self._row] > 0, self._reach, 1.0)
        self._share, self._has_new_reach = weights / self._by_hub_row(weights)[self._row], False

    def _deliver(self, loads: Sequence[Array]) -> None:
        self._load[:] = np.concatenate(loads)

    def start(self, x: Array, multiplier: Array, weight: float) -> None:
        self._tell(self._take_reach, "shared_reach")
        affordable = self._ask("affordable_updates")
        super().start(x, multiplier, weight)
        self._weight, self._copy[:] = weight, multiplier[self.division.hub_rows][self._row]
        self._updates = [min(affordable[shard], self._most_updates) for shard in self._shards]

    def run(self, order: Order) -> list[Frames]:
        begun = [self._begin_slot(order.single(slot)) for slot in range(order.slots)]
        return [frames for frames in begun if frames is not None]

    def _begin_slot(self, order: Order) -> Frames | None:
        self._barrier.gather()
        late = self._barrier.late
        self._wary = _WARY_SLOTS if late else max(self._wary - 1, 0)
        self.has_had_stragglers |= bool(late)
        self._slots += 1
        self._missed.update(late)
        if self._has_run and not self._saves_under_way and self._checkpoint.is_due():
            self._save()
        self._has_run = True
        return self._send_slot(order, *self._set_prices(order))

    def _set_prices(self, order: Order) -> tuple[Array, Array, Frames]:
        """By port: the price, and the multiplier that becomes the copy of a shard that acts."""
        state = self._hub.loop.state
        if self._has_new_reach:
            self._follow_reaches()
        # Taken as a change, the mean of equal copies has no rounding.
        apart = self._copy - state.multiplier[self._row]
        pull = self._by_hub_row(self._share * apart)
        state.multiplier[:] += pull
        state.load[:] = self._by_hub_row(self._load)
        at_hub = self._hub.run(order, _NOTHING)[1]
        return (state.price + pull)[self._row] - apart, state.multiplier[self._row], at_hub

    def _send_slot(
        self, order: Order, price: Array, multiplier: Array, at_hub: Frames
    ) -> Frames | None:
        barrier, late = self._barrier, self._barrier.late
        depth = order.depth if order.recorded[0] else 0
        blanks = self._blank_frames(depth) if depth else None
        pieces: dict[int, Frames] = {}

        def record(shard: int, frames: Frames) -> None:
            pieces[shard] = frames
            if blanks and len(pieces) == len(self._shards):
                self._fill(blanks, [*map(pieces.__getitem__, self._shards), at_hub])

        def take(shard: int, report: tuple[Array, Frames | None]) -> None:
            self._take_load(multiplier, shard, report[0])
            if report[1]:
                record(shard, report[1])

        updates = [0 if shard in late else self._updates[shard] for shard in self._shards]
        arguments = {
            shard: (order.first, price[self._ports[shard]], count, depth)
            for shard, count in enumerate(updates)
            if count
        }
        barrier.ask("step", arguments, take)
        if depth:
            barrier.ask("standing", dict.fromkeys(late, (depth,)), record)
        self._log.add(0, updates)
        return blanks

    def _save(self) -> dict[int, Any]:
        """Ask for the iterate, and keep it once it is whole. Any mix of moments is a start."""
        at_hub, began = self._hub.iterate(), time.monotonic()
        pieces: dict[int, tuple[Array, Array]] = {}
        waits: list[float] = []

        def take(shard: int, piece: tuple[Array, Array]) -> None:
            pieces[shard] = piece
            waits.append(time.monotonic() - began)
            if len(pieces) == len(self._shards):
                point = self._join_iterates([*map(pieces.__getitem__, self._shards), at_hub])
                self._checkpoint.save(*point, statistics.median_low(waits))
                self._saves_under_way -= 1

        self._saves_under_way += 1
        self._barrier.flush()
        self._tell(take, "iterate")
        self._barrier.flush("states")
        return pieces

    def iterate(self) -> tuple[Array, Array]:
        self._finish(self._save())
        return self._checkpoint.state

    def recent_iterate(self) -> tuple[Array, Array]:
        return self._checkpoint.state

    def measure_together(self, floors: tuple[float, float]) -> dict[Candidate, Reading]:
        self._movements = {}
        self._let_all_catch_up()
        readings = self._measure_both(floors) if self._wary else {}
        self._slots, self._missed = 0, Counter()
        return readings

    def _let_all_catch_up(self) -> None:
        """A check would find little new in a shard that has missed most slots since the last."""
        enough = self._slots / 2
        while self._slots - max(self._missed.values(), default=0) < enough:
            if not (self.meanwhile and self.meanwhile()):
                return

    def _measure_both(self, floors: tuple[float, float]) -> dict[Candidate, Reading]:
        """Each wait for all may meet a stall. This takes two, and the movements come along."""
        multipliers = {each: self._probe_hub(each, False) for each in CANDIDATES}
        probed = {c: self._ask("probe", c, False, shared=multipliers[c]) for c in CANDIDATES}
        at_hub = {c: self._assess_hub(c, floors, self._finish(probed[c])) for c in CANDIDATES}
        assessed = {c: self._ask("assess", c, floors, shared=multipliers[c]) for c in CANDIDATES}
        moved = {each: self._ask("movement", each) for each in CANDIDATES}
        self._movements = {each: self._finish(moved[each]) for each in CANDIDATES}
        return {
            each: reduce(Reading.joined, at_hub[each] + self._finish(assessed[each]))
            for each in CANDIDATES
        }

    def movement(self, candidate: Candidate) -> Movement:
        if candidate not in self._movements:
            return super().movement(candidate)
        self._tell(None, "movement", candidate)  # `resize` goes by the last one measured.
        return Movement.total([*self._movements[candidate], self._hub.movement(candidate)])

    def resize(self, usual: tuple[float, float], span: float) -> None:
        self._hub.resize(usual, span, _NOTHING)
        self._set_reach([self._reach])
        self._tell(self._take_reach, "resize", usual, span, shared=self._hub.loop.metric.row_size)

    def restart(self, candidate: Candidate, weight: float) -> None:
        self._weight = weight
        self._hub.restart(candidate, weight)
        jump = self._hub.loop.state.multiplier[self._row] if candidate == "average" else None
        self._tell(partial(self._take_load, jump), "restart", candidate, weight)

    def factor(self, weight: float) -> None:
        self._weight = weight
        self._hub.factor(weight)
        self._tell(partial(self._take_load, None), "factor", weight)
        self._tell(self._take_reach, "shared_reach")
