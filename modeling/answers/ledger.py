"""The answer of a solve in this process. Nothing is worked out until someone asks."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from asynppg.backend.algorithms.solve import Outcome
from asynppg.backend.common.arrays import Array
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.runtime.history import Checks
from asynppg.backend.runtime.run import Run
from asynppg.modeling.answers.answer import Ending, Price, Value
from asynppg.modeling.answers.settlement import Settlement
from asynppg.translators.compat.nesting import with_room
from asynppg.translators.compat.snapshots import Snapshot
from asynppg.translators.ir.declaration import Declaration
from asynppg.translators.ir.naming import brief, is_named
from asynppg.translators.reductions.chain import Translation

_MOST_TICKS_AT_ONCE = 4_000_000


class Ran(NamedTuple):
    translation: Translation
    outcome: Outcome
    parameters: Snapshot
    checks: Callable[[], Checks]
    #: What remote agents have reported, by party.
    remote_costs: Mapping[int, float]


class Ledger:
    """An `Answer`. Later changes to Parameters, values and duals leave it as it is.

    `ran` is None if the model was found infeasible before any slot.
    """

    def __init__(self, declaration: Declaration, ran: Ran | None) -> None:
        self.declaration, self._ran = declaration, ran
        self._solved = ran if ran and ran.outcome.termination.reason.leaves_values else None
        self._costs = {k: np.array([cost]) for k, cost in (ran.remote_costs if ran else {}).items()}
        self._updates: dict[range, Array] = {}

    @cached_property
    def _settlement(self) -> Settlement:
        assert self._solved is not None
        translation, outcome = self._solved[:2]
        return Settlement(translation.flattening, translation.invert(outcome.termination.point))

    @cached_property
    def values(self) -> list[Value]:
        found = {}
        if solved := self._solved:
            pairs = solved.translation.flattening.values(solved.outcome.termination.point.x)
            found = {id(variable): value for variable, value in pairs}
        return [
            Value(
                number, v.name(), is_named(v), found[id(v)] if found else np.full(v.shape, np.nan)
            )
            for number, party in enumerate(self.declaration.parties)
            for v in party.variables
        ]

    @cached_property
    def places(self) -> dict[int, int]:
        return {id(variable): k for k, variable in enumerate(self.declaration.variables())}

    @cached_property
    def prices(self) -> list[Price]:
        duals = self._settlement.duals if self._solved else {}
        return [
            Price(number, brief(constraint), part, np.asarray(dual))
            for number, constraint in enumerate(self.declaration.coupling)
            for part, dual in enumerate(duals.get(id(constraint)) or ())
        ]

    @cached_property
    @with_room
    def payments(self) -> Array:
        if not self._solved:
            return np.full(self.declaration.agent_count, np.nan)
        with self._solved.parameters.restored():
            return self._settlement.payments()

    @with_room
    def costs(self, parties: range) -> Array:
        if not self._solved:
            firsts = self.declaration.first_agents
            return np.full(firsts[parties.stop] - firsts[parties.start], np.nan)
        if missing := [party for party in parties if party not in self._costs]:
            with self._solved.parameters.restored():
                self._costs.update((party, self._settlement.costs(party)) for party in missing)
        return np.concatenate([self._costs[party] for party in parties])

    @property
    def shared_cost(self) -> float:
        has_one = self._solved and self.declaration.shared_costs
        return float(self.costs(range(-1, 0))[0]) if has_one else 0.0

    def updates(self, agents: range) -> Array:
        if agents not in self._updates:
            none = np.zeros(len(agents), dtype=np.int64)
            run = self._ran.outcome.run if self._ran else None
            self._updates[agents] = none + (_count_updates(run, agents) if run else 0)
        return self._updates[agents]

    @property
    def checks(self) -> Checks:
        return self._ran.checks() if self._ran else Checks(np.zeros(0, int), *np.zeros((4, 0)))

    @property
    def ending(self) -> Ending | None:
        if not self._solved:
            return None
        translation, outcome = self._solved[:2]
        return Ending(outcome.resume, translation.form.A.shape[0], translation.is_literal)


def _count_updates(run: Run, agents: range) -> Array | int:
    """One for each round trip, and in the other slots one for each tick of the agent's clock."""
    clocked = (_ticks(run.schedule, slots, agents) for slots in _between_trips(run))
    return sum(trip.stop <= run.slot for trip in run.trips) + sum(clocked)


def _between_trips(run: Run) -> Iterator[range]:
    first = 0
    for trip in [*run.trips, range(run.slot, run.slot)]:
        if trip.start > first:
            yield range(first, trip.start)
        first = trip.stop


def _ticks(schedule: Schedule, slots: range, agents: range) -> Array | int:
    if schedule.is_synchronous:
        return len(slots)
    known = max(schedule.known_slots(slots.stop), slots.start)
    batch = max(_MOST_TICKS_AT_ONCE // (len(agents) * schedule.network.slot_width), 1)
    total = np.full(len(agents), slots.stop - known)  # Past a cluster's log, the least possible.
    for first in range(slots.start, known, batch):
        total += schedule.clock(first, min(batch, known - first), agents).sum(axis=(0, 2))
    return total
