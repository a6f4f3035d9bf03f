"""What both forms of Asyn-PPG share: running slots, measuring, and reporting the end."""

import time
from abc import abstractmethod
from typing import ClassVar

import numpy as np

from asynppg.backend.algorithms.base import Algorithm, Settings, Start
from asynppg.backend.common.arrays import Array
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.problem.form import StandardForm
from asynppg.backend.runtime.hosts import Host, InProcess
from asynppg.backend.runtime.run import Run
from asynppg.backend.runtime.shard import Candidate
from asynppg.backend.runtime.slot_loop import Order
from asynppg.backend.scaling.layout import Subproblem, arrange
from asynppg.backend.termination.residuals import Residuals, ToleranceScale
from asynppg.backend.termination.status import Reason, Termination

#: Slots between a measurement and its verdict: loads travel in one, and residuals in the next.
VERDICT_LAG = 2
# Python regains control about this often, which is when Ctrl-C and the time limit are noticed.
_BATCH_SECONDS = 0.1
# The nanoseconds of a prox by the local solver, before those of its own arithmetic.
_LOCAL_PROX_WORK = 500_000


def damping_and_step_fraction(schedule: Schedule) -> tuple[float, float]:
    """gamma and c. The values under delay come from experiment: undamped, the method diverges."""
    return (1.0, 0.99) if schedule.network.max_delay == 0 else (1 / 3, 0.6)


def _slot_work(subproblem: Subproblem, schedule: Schedule) -> float:
    work = subproblem.work().sum() + 5 * subproblem.links.shape[0]
    return float(max(work * (schedule.network.slot_width + 1) / 2, 1.0))


def default_max_slots(subproblem: Subproblem, schedule: Schedule, is_paper: bool) -> int:
    """A limit that keeps a hopeless run to a minute or two, unless the model is very large."""
    work, fewest = _slot_work(subproblem, schedule), 20_000
    if is_paper and (subproblem.row_owner >= 0).any():
        work, fewest = 50 * work + _LOCAL_PROX_WORK * schedule.network.slot_width, 1_000
    return int(np.clip(6e10 / work, fewest, 1_000_000))


def _messages_per_slot(subproblem: Subproblem) -> int:
    """Each agent in a coupling row sends its contribution, and receives the price."""
    coupled = np.flatnonzero((subproblem.row_owner < 0)[subproblem.links.indices])
    talks = np.zeros(subproblem.agents.stop, dtype=bool)
    talks[np.repeat(subproblem.owner, np.diff(subproblem.links.indptr))[coupled]] = True
    return 2 * int(talks.sum())


class ProximalGradient(Algorithm):
    title, is_screened = "Asyn-PPG", True
    #: Whether agents step their slacks themselves, at the steps that `_growth` orders.
    is_paper: ClassVar[bool] = False

    def __init__(self, form: StandardForm, run: Run, settings: Settings, start: Start) -> None:
        super().__init__(form, run, settings, start)
        self.layout = layout = arrange(form, exact_slacks=not self.is_paper)
        subproblem, schedule = layout.subproblem, run.schedule
        self.weight = layout.magnitudes.weight
        self._damping, self._step_fraction = damping_and_step_fraction(schedule)
        self._scale = ToleranceScale.of_layout(layout)
        self._batch, self._longest = 1, schedule.longest_batch()
        self._messages = _messages_per_slot(subproblem)
        #: Roughly the nanoseconds of a slot.
        self.slot_work = _slot_work(subproblem, schedule)
        run.allow(default_max_slots(subproblem, schedule, self.is_paper))
        run.recorder.begin(layout, start.x)

    @abstractmethod
    def _converge(self) -> Termination:
        """Run slots from the point at which the agents stand."""

    def _growth(self, slots: Array) -> tuple[Array, Array]:
        """The factor of the penalty in each slot, and what is added to 1/eta."""
        return np.ones(len(slots)), np.zeros(len(slots))

    def open(self, host: Host) -> None:
        given = self.layout.subproblem, self.run.schedule, self._step_fraction, self.is_paper
        self._coordinator = host.coordinator(*given)

    def close(self) -> None:
        self._coordinator.close()

    def _begin(self, x: Array, multiplier: Array) -> None:
        self.run.first_slot, self._batch = self.run.slot, 1
        self._coordinator.start(x, multiplier, self.weight)
        # This compiles what `_end_here` needs, which would otherwise hold up an early stop.
        self._first_reading = self._coordinator.measure("current", False, self._scale.floors)

    def iterate(self, saved: tuple[Array, Array] | None) -> Termination:
        self._begin(*(saved or (self.start.x[self.layout.columns], self.start.multiplier)))
        try:
            return self._converge()
        except KeyboardInterrupt:
            if self.run.limits.interrupted.is_set():
                raise
            # It came from a handler of the program's own, or from the progress display.
            self.run.limits.interrupted.set()
            return self._end_here(Reason.INTERRUPTED)

    def end_at(self, saved: tuple[Array, Array], reason: Reason) -> Termination:
        self.open(InProcess())
        self._begin(*saved)
        return self._end_here(reason)

    def negligible(self) -> Array:
        return self._scale.negligible(self.layout)

    def _advance(self, slots: int, damping: float) -> None:
        """Run some slots, or up to a limit."""
        run, recorder = self.run, self.run.recorder
        stop = min(run.slot + slots, run.max_slots)
        while run.slot < stop and not run.limit_reached():
            count = min(stop - run.slot, self._batch, self._longest)
            numbers, recorded = (
                np.arange(run.slot, run.slot + count),
                recorder.wanted(run.slot, count),
            )
            order = Order(run.slot, *self._growth(numbers), recorded, damping, recorder.depth)
            began = time.perf_counter()
            frames = self._coordinator.run(order)
            run.slot += count
            run.messages += count * self._messages
            recorder.add(numbers[recorded], frames)
            pace = (time.perf_counter() - began) / count
            self._batch = max(1, int(_BATCH_SECONDS / max(pace, 1e-9)))

    def _measure(self, candidate: Candidate, *, hold: bool = False) -> Residuals:
        return self._scale.judge(self._coordinator.measure(candidate, hold, self._scale.floors))

    def _end(self, reason: Reason, candidate: Candidate, residuals: Residuals) -> Termination:
        """End at a candidate that has just been measured."""
        point = self.layout.point(*self._coordinator.measured(candidate))
        return Termination(reason, point, residuals)

    def _end_here(self, reason: Reason) -> Termination:
        """End at the last iterate itself."""
        residuals = self._measure("current", hold=self.run.slot > self.run.first_slot)
        self.run.report(residuals)
        return self._end(reason if residuals.is_finite else Reason.DIVERGED, "current", residuals)
