"""What both forms of Asyn-PPG share: their set-up, their limits, and their end."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from asynppg.backend.algorithms.base import Algorithm, Settings, Start
from asynppg.backend.algorithms.iteration import Iteration
from asynppg.backend.common.arrays import Array
from asynppg.backend.network.schedule import MOST_SLOTS, Schedule
from asynppg.backend.problem.form import StandardForm
from asynppg.backend.runtime.hosts import Host, InProcess
from asynppg.backend.runtime.run import Run
from asynppg.backend.scaling.layout import Layout, arrange
from asynppg.backend.termination.residuals import ToleranceScale
from asynppg.backend.termination.status import Reason, Termination

# The nanoseconds of a prox by the local solver, before those of its own arithmetic.
_LOCAL_PROX_WORK = 500_000
# Those of an agent's two messages through a channel, and of each entry of A.
_MESSAGE_WORK, _PORT_WORK = 60, 6


def _slot_work(layout: Layout, schedule: Schedule) -> float:
    subproblem = layout.subproblem
    work = subproblem.slot_work() + layout.form.peers.slot_work
    work *= (schedule.network.slot_width + 1) / 2
    if not schedule.is_reliable:
        entries = np.count_nonzero(subproblem.row_owner[subproblem.links.indices] < 0)
        work += _MESSAGE_WORK * schedule.agent_count + _PORT_WORK * entries
    return float(max(work, 1.0))


def default_max_slots(layout: Layout, schedule: Schedule, is_paper: bool) -> int:
    """A limit that keeps a hopeless run to a minute or two, unless the model is very large."""
    work, fewest = _slot_work(layout, schedule), 20_000
    if is_paper and layout.form.has_local_rows:
        work, fewest = 50 * work + _LOCAL_PROX_WORK * schedule.network.slot_width, 1_000
    return int(np.clip(6e10 / work, fewest, MOST_SLOTS))


class ProximalGradient(Algorithm):
    title, is_screened = "Asyn-PPG", True
    #: Whether agents step their slacks themselves.
    is_paper: ClassVar[bool] = False

    def __init__(self, form: StandardForm, run: Run, settings: Settings, start: Start) -> None:
        super().__init__(form, run, settings, start)
        self.layout = layout = arrange(form, exact_slacks=not self.is_paper)
        self.weight = layout.magnitudes.weight
        self._scale = ToleranceScale.of_layout(layout)
        #: Roughly the nanoseconds of a slot.
        self.slot_work = _slot_work(layout, run.schedule)
        run.allow(default_max_slots(layout, run.schedule, self.is_paper))
        run.recorder.begin(layout, start.x)

    @abstractmethod
    def _iteration_on(self, host: Host) -> Iteration: ...

    @abstractmethod
    def _converge(self) -> Termination:
        """Run slots from the point at which the agents stand."""

    def open(self, host: Host) -> None:
        self._host, self._iteration = host, self._iteration_on(host)

    def close(self) -> None:
        self._iteration.coordinator.close()

    def state(self) -> tuple[Array, Array]:
        x, multiplier = self._iteration.coordinator.recent_iterate()
        return self.layout.with_slacks(x), multiplier

    def _back_to_start(self) -> tuple[Array, Array]:
        """Sites go there too. Otherwise they begin at the last state that was read."""
        self.form.peers.ask("back_to_start")
        return self.start.x[self.layout.columns], self.start.multiplier

    def _begin(self, x: Array, multiplier: Array) -> None:
        self.run.first_slot = self.run.slot
        self._iteration.begin(x, multiplier, self.weight)

    def iterate(self, saved: tuple[Array, Array] | None) -> Termination:
        self._begin(*(saved or self._back_to_start()))
        try:
            return self._converge()
        except KeyboardInterrupt as error:
            self.run.limits.note_interrupt(error)
            return self._iteration.end_here(Reason.INTERRUPTED)

    def end_at(self, saved: tuple[Array, Array], reason: Reason) -> Termination:
        self.open(InProcess())
        self._begin(*saved)
        return self._iteration.end_here(reason)

    def negligible(self) -> Array:
        return self._scale.negligible(self.layout)
