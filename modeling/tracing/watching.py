"""A real run, stopped after its first slots, with the solver's state copied out after each."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from asynppg.backend.algorithms.base import Settings
from asynppg.backend.algorithms.solve import Outcome, solve
from asynppg.backend.common.arrays import Array
from asynppg.backend.kernels.slots import Frames
from asynppg.backend.local.solver import Bid, LocalSolver, Reach, Report
from asynppg.backend.network.channel import add_up
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.problem.form import StandardForm
from asynppg.backend.runtime.coordinator import Coordinator
from asynppg.backend.runtime.hosts import InProcess
from asynppg.backend.runtime.pools import Threads, WorkerPool
from asynppg.backend.runtime.shard import Candidate, Shard
from asynppg.backend.runtime.slot_loop import Order
from asynppg.backend.scaling.layout import Subproblem, divide
from asynppg.backend.scaling.rules import StepRule
from asynppg.backend.termination.status import Reason

#: The calls that cross the network, each with what the agents then do.
REQUESTS = {
    "begin": "bid for the least move that meets the equations",
    "begin_at_origin": "bid at x = 0, since there is no barrier",
    "survey": "make that move, and report how far it breaks their bounds",
    "centre": "go inside their bounds, and bid",
    "predict": "try the step for mu = 0, and report how far it can go",
    "correct": "try the step for mu, and report how far it can go",
    "move": "take the step, and report",
    "bid": "bid again",
}


@dataclass(frozen=True)
class Snapshot:
    """One slot, in the coordinates of the solver's `Subproblem`."""

    #: The point from which the method restarted just before this slot, if it did.
    restart: Candidate | None
    start: Array
    #: The state after each agent's first update, its second, and so on.
    rounds: Array
    #: 1/eta for an agent that acts once.
    inverse_step: Array
    #: A_i' price, at the prices that each agent has heard, and the same for its own rows.
    price_term: Array
    local_term: Array
    #: By row. `load` is A x^d without the slacks that are stepped with the price.
    load: Array
    slack: Array
    penalty: Array
    multiplier: Array
    price: Array


@dataclass(frozen=True, eq=False)
class Trip:
    """A request to all agents, and their answers. What it does not carry is None.

    `state` has the agents' coordinates of P1 afterwards. The other arrays go by row of A.
    """

    #: The slot in which the request leaves, from 1, and the slots then spent waiting.
    number: int
    waited: int
    request: str
    state: Array
    price: Array
    clearing_price: Array | None
    load: Array | None
    #: How each row's load answers its own price.
    slope: Array | None
    mu: float | None
    #: Primal and dual: the longest that all agents can go or, in a move, the most that they may.
    lengths: tuple[float, float] | None


class _WatchedPool(Threads):
    """One shard. `note` hears of each round trip."""

    def __init__(
        self,
        arguments: Sequence[tuple[Any, ...]],
        form: StandardForm,
        schedule: Schedule,
        note: Callable[[Trip], None],
    ) -> None:
        super().__init__(LocalSolver, arguments)
        self._schedule, self._note, self._slot = schedule, note, 0
        self._rows, self._first_row = form.A.shape[0], arguments[0][0].size
        self._size = form.costs.size - np.count_nonzero(form.slack >= 0)

    def _point(self) -> tuple[Array, Array]:
        point = super().call("iterate", [()])[0]
        return point[: self._size], point[self._first_row :][: self._rows]

    def _own_slopes(self, bid: Bid) -> Array:
        a, b = super().call("outline", [()])[0].pattern
        return np.bincount(a[a == b], bid.slope[a == b], minlength=self._rows)[: self._rows]

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        if method not in REQUESTS:
            return super().call(method, arguments)
        given, before = arguments[0], self._point()[1]
        answer = super().call(method, arguments)[0]
        clears = mu = lengths = None
        if method in ("predict", "correct", "move"):
            clears = before + given[0][: self._rows]
        elif method == "survey":
            clears = given[0].sum(axis=0)[: self._rows]
        if method in ("centre", "correct"):
            mu = given[1]
        elif method == "move":
            mu, lengths = given[1].mu if given[1].mu >= 0 else None, given[1].lengths
        if isinstance(answer, Reach):
            lengths = 1 / max(answer.primal, 1.0), 1 / max(answer.dual, 1.0)
        report = answer.report if isinstance(answer, Bid) else answer
        load = report.load[: self._rows].copy() if isinstance(report, Report) else None
        slope = self._own_slopes(answer) if isinstance(answer, Bid) else None
        first, taken = self._slot + 1, self._schedule.round_trip(self._slot).slots
        self._slot += taken
        self._note(Trip(first, taken - 1, method, *self._point(), clears, load, slope, mu, lengths))
        return [answer]


@dataclass
class _Log:
    wanted: int
    #: Ends the run, as Ctrl-C would.
    stop: threading.Event
    snapshots: list[Snapshot] = field(default_factory=list)
    trips: list[Trip] = field(default_factory=list)
    restart: Candidate | None = None
    is_complete: bool = False

    def close(self) -> None:
        self.is_complete = True
        self.stop.set()

    def begin(self) -> None:
        """A trace follows one method, and ends where another takes over."""
        if self.snapshots or self.trips:
            self.close()

    def note(self, trip: Trip) -> None:
        if not self.is_complete:
            self.trips.append(trip)
        if trip.number + trip.waited >= self.wanted:
            self.close()


class _WatchedCoordinator(Coordinator):
    """One shard. It runs its orders one slot at a time, which changes no number."""

    def __init__(self, whole: Subproblem, schedule: Schedule, rule: StepRule, log: _Log) -> None:
        division = divide(whole, 1, by_port=rule.is_relayed)
        self._shard = shard = Shard(division.subproblems[0], schedule, rule)
        super().__init__(division, Threads(lambda: shard, [()]), schedule, rule)
        self._log = log

    def run(self, order: Order) -> list[Frames]:
        log, shard, width = self._log, self._shard, self._shard.schedule.network.slot_width
        for slot in range(order.slots):
            single = replace(order.single(slot), recorded=np.ones(1, dtype=bool), depth=width)
            state = shard.loop.state
            start, loads = state.x.copy(), [state.load[: shard.priced].copy()]
            frames = super().run(single)[0]
            if log.is_complete:
                break
            loops = [each.loop for each in (shard, self.hub) if each]
            if self.channel:
                loads.append(np.empty(len(self.division.hub_rows)))
                add_up(self.channel.ports, self.channel.up.used, loads[1])
            # The paper's local rows are met inside the prox, and have no price.
            is_local, links = shard.subproblem.row_owner >= 0, shard.subproblem.links
            own_prices = np.where(is_local & (not shard.rule.is_paper), state.price, 0.0)
            penalties = [loop.steps.penalty * loop.rule.boost for loop in loops]
            snapshot = Snapshot(
                restart=log.restart,
                start=start,
                rounds=frames.x[0],
                inverse_step=shard.loop.steps.inverse_step + single.stiffening[0],
                price_term=links.T @ np.where(is_local, 0.0, state.price),
                local_term=links.T @ own_prices,
                load=self._by_row(loads),
                slack=frames.slack[0],
                penalty=self._by_row(penalties) * single.penalty_factor[0],
                multiplier=self._by_row([loop.state.multiplier for loop in loops]),
                price=frames.price[0],
            )
            log.snapshots.append(snapshot)
            log.restart = None
            if len(log.snapshots) == log.wanted:
                log.close()
        return []

    def restart(self, candidate: Candidate, weight: float) -> None:
        self._log.restart = candidate
        super().restart(candidate, weight)

    def factor(self, weight: float) -> None:
        self._log.close()  # Exact local proxes work in other coordinates than those of P1.
        super().factor(weight)


def watch(
    form: StandardForm, schedule: Schedule, settings: Settings, slots: int
) -> tuple[list[Snapshot], list[Trip], Outcome]:
    """The run keeps its usual slot limit, since the paper's default alpha0 depends on that."""
    log = _Log(slots, settings.limits.interrupted)

    class Watched(InProcess):
        def shard_count(self, work: float) -> int:
            return 1

        def pool(
            self, make: type, arguments: Sequence[tuple[object, ...]], saved: tuple[Array, Array]
        ) -> WorkerPool:
            log.begin()
            return _WatchedPool(arguments, form, schedule, log.note)

        def coordinator(self, whole: Subproblem, schedule: Schedule, rule: StepRule) -> Coordinator:
            log.begin()
            return _WatchedCoordinator(whole, schedule, rule, log)

    outcome = solve(form, schedule, replace(settings, host=Watched()), None)
    if outcome.termination.reason is Reason.INTERRUPTED and not log.is_complete:
        raise KeyboardInterrupt
    return log.snapshots, log.trips, outcome
