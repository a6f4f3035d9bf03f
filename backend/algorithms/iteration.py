"""One iterate of Asyn-PPG under one step rule: running its slots, measuring it, and waiting."""

import time
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.runtime.hosts import Host
from asynppg.backend.runtime.run import Run
from asynppg.backend.runtime.shard import CANDIDATES, Candidate
from asynppg.backend.runtime.slot_loop import Order
from asynppg.backend.scaling.layout import Layout, Subproblem
from asynppg.backend.scaling.rules import StepRule
from asynppg.backend.termination.residuals import Residuals, ToleranceScale
from asynppg.backend.termination.status import Reason, Termination

#: Slots between a measurement and its verdict on the paper's network: loads travel in one, and
#: residuals in the next.
VERDICT_LAG = 2
# Python regains control about this often, which is when Ctrl-C and the time limit are noticed.
_BATCH_SECONDS = 0.1

#: For some slots: the factor of the penalty in each, and what is added to 1/eta.
Growth: TypeAlias = Callable[[Array], tuple[Array, Array]]


def no_growth(slots: Array) -> tuple[Array, Array]:
    return np.ones(len(slots)), np.zeros(len(slots))


def _is_coupled(subproblem: Subproblem) -> Array:
    """Which agents are in a coupling row. Those send a load, and get a price, in each slot."""
    coupled = np.flatnonzero((subproblem.row_owner < 0)[subproblem.links.indices])
    talks = np.zeros(subproblem.agents.stop, dtype=bool)
    talks[np.repeat(subproblem.owner, np.diff(subproblem.links.indptr))[coupled]] = True
    return talks


class Iteration:
    def __init__(
        self,
        run: Run,
        layout: Layout,
        scale: ToleranceScale,
        host: Host,
        rule: StepRule,
        growth: Growth = no_growth,
    ) -> None:
        self._run, self._layout, self._scale, self._growth = run, layout, scale, growth
        self.coordinator = host.coordinator(layout.subproblem, run.schedule, rule)
        self._is_coupled = _is_coupled(layout.subproblem)
        self._messages = 2 * int(self._is_coupled.sum())
        self.forget_pace()

    def forget_pace(self) -> None:
        self._batch = 1

    def begin(self, x: Array, multiplier: Array, weight: float) -> None:
        """Stand at a point of which everyone has heard."""
        self._first_slot, self.coordinator.meanwhile = self._run.slot, None
        self.coordinator.start(x, multiplier, weight)
        # This compiles what `end_here` needs, which would otherwise hold up an early stop.
        self.first_reading = self.coordinator.measure("current", False, self._scale.floors)

    def advance(self, slots: int) -> None:
        """Run some slots, or up to a limit."""
        run, recorder = self._run, self._run.recorder
        stop = min(run.slot + slots, run.max_slots)
        self.coordinator.meanwhile = self._run_on
        while run.slot < stop and not run.limit_reached():
            count = min(stop - run.slot, self._batch, self.coordinator.longest_batch)
            numbers, recorded = run.slot + np.arange(count), recorder.wanted(run.slot, count)
            order = Order(run.slot, *self._growth(numbers), recorded, recorder.depth)
            began = time.perf_counter()
            frames = self.coordinator.run(order)
            run.messages += count * self._messages - self._unsent(count)
            run.slot += count
            recorder.add(numbers[recorded], frames)
            pace = (time.perf_counter() - began) / count
            self._batch = max(1, int(_BATCH_SECONDS / max(pace, 1e-9)))

    def _run_on(self) -> bool:
        slot = self._run.slot
        self.advance(1)
        return self._run.slot > slot

    def _unsent(self, slots: int) -> int:
        """The loads of agents that are away in the next slots."""
        schedule = self._run.schedule
        if not schedule.has_outages:
            return 0
        present = schedule.presence(self._run.slot, slots, range(schedule.agent_count))
        return int(np.count_nonzero(self._is_coupled & ~present))

    def _await(self, round_trips: int) -> bool:
        """Run on while messages make so many round trips. False if a limit comes first."""
        run, end = self._run, self._run.slot
        for _ in range(round_trips):
            end += run.schedule.round_trip(end).slots
        self.advance(end - run.slot)
        return run.slot == end

    def await_reports(self) -> bool:
        """Run on until the coordinator has every agent's report on the last measurement."""
        if not self._run.schedule.is_reliable:
            return self._await(2)
        self.advance(VERDICT_LAG)
        return True

    def await_verdict(self) -> bool:
        """Run on until all have confirmed a verdict. On the paper's network it is heard at once."""
        return self._run.schedule.is_reliable or self._await(1)

    def measure(self, candidate: Candidate, *, hold: bool = False) -> Residuals:
        return self._scale.judge(self.coordinator.measure(candidate, hold, self._scale.floors))

    def measure_candidates(self) -> Iterator[Residuals]:
        """The current point, and then the average."""
        floors = self._scale.floors
        readings = self.coordinator.measure_together(floors)
        for candidate in CANDIDATES:
            if readings:
                self._scale.floors = floors  # A reading is judged by the floors that it had.
            yield self._scale.judge(readings[candidate]) if readings else self.measure(candidate)

    def end(self, reason: Reason, candidate: Candidate, residuals: Residuals) -> Termination:
        """End at a candidate that has just been measured."""
        self.coordinator.meanwhile = None
        point = self._layout.point(*self.coordinator.measured(candidate))
        return Termination(reason, point, residuals)

    def end_here(self, reason: Reason) -> Termination:
        """End at the last iterate itself."""
        self.coordinator.meanwhile = None
        residuals = self.measure("current", hold=self._run.slot > self._first_slot)
        self._run.report(residuals)
        return self.end(reason if residuals.is_finite else Reason.DIVERGED, "current", residuals)
