"""The loop over rounds. In each, the coordinator sends a price and waits for every agent's load."""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np

from asynppg.backend.algorithms.base import Algorithm, Settings, Start
from asynppg.backend.algorithms.rounds.course import Course
from asynppg.backend.algorithms.rounds.exchange import Exchange
from asynppg.backend.algorithms.rounds.rows import CouplingRows
from asynppg.backend.common.arrays import Array
from asynppg.backend.linalg.threads import one_blas_thread
from asynppg.backend.problem.form import StandardForm
from asynppg.backend.runtime.hosts import Host, InProcess
from asynppg.backend.runtime.run import Run
from asynppg.backend.scaling.layout import arrange
from asynppg.backend.termination.certificates import certify, ray_along
from asynppg.backend.termination.residuals import Residuals, ToleranceScale
from asynppg.backend.termination.status import Reason, Termination

# Residuals are measured after each of the first rounds, and then this often as a run doubles.
_CHECKS = 25
# A run's course is reviewed after so many rounds, and then whenever it has grown by a factor.
_FIRST_REVIEW, _REVIEW_SPACING = 20, 1.3
# The nanoseconds that Python adds to a step, and those after which a run reaches its default limit.
_OVERHEAD, _MOST_WORK, _FEWEST_ROUNDS = 3e5, 6e10, 2_000
# A step of the local solver costs about so many gradient steps, and a round takes about so many.
_NEWTON_EFFORT, _NEWTON_STEPS = 15, 7
# An idle run with residuals below this is held up by the accuracy of the agents' answers.
_NOISE = 1e-8
_UNSOLVED = (
    "At the last price, some agent's own problem could not be solved accurately. Bring the "
    "model's data to like sizes, or try another method."
)


class Failure(NamedTuple):
    """Why a run leads nowhere, and the fix. The names of `agents` replace "{agents}"."""

    account: str
    agents: Array = np.zeros(0, dtype=int)


class InRounds(Algorithm):
    """A subclass says how loads move the price, and what it means if they lead nowhere."""

    is_screened = True
    #: The account of a run in which some agents' problems are unbounded.
    without_minimum: ClassVar[str]

    def __init__(self, form: StandardForm, run: Run, settings: Settings, start: Start) -> None:
        super().__init__(form, run, settings, start)
        self.layout = layout = arrange(form, exact_slacks=True)
        self.rows, self._scale = CouplingRows(layout), ToleranceScale.of_layout(layout)
        #: What the coordinator holds for the coupling rows, and what it sends next.
        self.multiplier = self.price = start.multiplier[: self.rows.count]
        #: An agent pays `factor * penalty / 2` times the squared change of its load in each row.
        self.penalty, self.factor = np.zeros(self.rows.count), 1.0
        self.rounds = 0
        #: x and all rows' multipliers at the last review, from which new workers go on.
        self._reviewed = start.x[layout.columns], start.multiplier
        #: The last state in the history, with its slot.
        self._recorded = run.slot, *self._reviewed
        #: Those of the agents' last answers, once they have been measured.
        self._residuals: Residuals | None = None
        self._work, steps = float(layout.subproblem.work().sum()), 1
        if form.has_local_rows or form.has_curved_costs:
            self._work, steps = _NEWTON_EFFORT * self._work, _NEWTON_STEPS
        rounds = max(
            int(_MOST_WORK / (steps * (self._work + _OVERHEAD) + form.peers.slot_work)),
            _FEWEST_ROUNDS,
        )
        run.allow(run.schedule.slots_for(rounds))
        run.recorder.begin(layout, start.x)

    @abstractmethod
    def update(self, load: Array) -> None:
        """Set `multiplier` and `price`, given the agents' total load at the last price."""

    @abstractmethod
    def diagnose(self, course: Course) -> Failure | None:
        """Why a run with this course should be given up, if it should."""

    def retreat(self) -> bool:
        """Some agent has no answer to `price`. Set another, if there is one to try."""
        return False

    def open(self, host: Host) -> None:
        given = self.layout, self.penalty, host, self._work, self._reviewed
        self.exchange = Exchange(*given)

    def close(self) -> None:
        self.exchange.close()

    def state(self) -> tuple[Array, Array]:
        x, multiplier = self._gather(self.multiplier)
        return self.layout.with_slacks(x), multiplier

    def negligible(self) -> Array:
        return self._scale.negligible(self.layout)

    def iterate(self, saved: tuple[Array, Array] | None) -> Termination:
        """The prices outlive lost workers, since the coordinator holds them."""
        self._begin()
        try:
            with one_blas_thread(), np.errstate(all="ignore"):
                return self._converge()
        except KeyboardInterrupt as error:
            self.run.limits.note_interrupt(error)
            return self._end(Reason.INTERRUPTED)

    def end_at(self, saved: tuple[Array, Array], reason: Reason) -> Termination:
        self.open(InProcess())
        self._begin()
        return self._end(reason)

    def _begin(self) -> None:
        self.run.first_slot, self._residuals = self.run.slot, None
        self.exchange.start(*self._reviewed, self.layout.magnitudes.weight)

    def _converge(self) -> Termination:
        run, tol = self.run, self.run.limits.tol
        course = Course(self.layout, self.rows, self._reviewed[0], self.multiplier)
        next_check, next_review, accuracy = 0, self.rounds + _FIRST_REVIEW, _accuracy(tol, 0.0)
        while run.wait_for_answers():
            price = self.price
            if (load := self.exchange.respond(price, self.factor, accuracy)) is None:
                if self.retreat():
                    continue
                return self._end_unanswered()
            self.rounds, self._residuals = self.rounds + 1, None
            self.update(load)
            self._record(price)
            course.follow(self.multiplier, load)
            if not course.is_finite or (tol and course.has_blown_up and self.diagnose(course)):
                return self._end(Reason.DIVERGED, self.diagnose(course))
            if self.rounds >= next_check:
                next_check, residuals = self.rounds + self.rounds // _CHECKS, self._measure()
                if run.accepts(residuals):
                    # Agents can tell their residuals only once they have heard the multiplier.
                    is_heard = run.wait_for_answers()
                    return self._end(Reason.OPTIMAL if is_heard else self._limit())
                course.note(self.rounds, residuals)
                accuracy = _accuracy(tol, residuals.worst)
            if self.rounds >= next_review:
                next_review = int(_REVIEW_SPACING * self.rounds)
                if ended := self._review(course):
                    return ended
        return self._end(self._limit())

    def _limit(self) -> Reason:
        return self.run.limit_reached() or Reason.MAX_SLOTS

    def _gather(self, prices: Array) -> tuple[Array, Array]:
        x, multiplier = self.exchange.iterate()
        multiplier[: self.rows.count] = prices
        return x, multiplier

    def _record(self, price: Array) -> None:
        if self.run.recorder.keeps_states:
            before, self._recorded = self._recorded, (self.run.slot, *self._gather(price))
            self.run.recorder.hold([before, self._recorded])

    def _measure(self) -> Residuals:
        reading = self.exchange.measure_at(self.multiplier, self._scale.floors)
        self._residuals = self._scale.judge(reading)
        self.run.report(self._residuals)
        return self._residuals

    def _review(self, course: Course) -> Termination | None:
        """End a run whose drift proves the model infeasible or unbounded, or which has stalled."""
        layout, limits, before = self.layout, self.run.limits, self._reviewed
        self._reviewed = now = self._gather(self.multiplier)
        course.review(self.rounds, now[0], self.exchange.path())
        is_due, weight = limits.tol and not course.is_brisk, layout.magnitudes.weight
        conflict, ray = certify(
            layout, before if is_due else None, now, weight, limits.tol, limits.cut_short
        )
        if not is_due:
            return None
        if conflict or ray is not None:
            reason = Reason.INFEASIBLE if conflict else Reason.DESCENT
            return replace(self._end(reason), conflict=conflict, ray=ray)
        if course.is_idle and course.residuals.worst <= _NOISE:
            return self._end(Reason.INACCURATE)
        failure = self.diagnose(course)
        return self._end(Reason.STALLED, failure) if failure else None

    def _end_unanswered(self) -> Termination:
        runaway, peers = self.exchange.runaway(), self.form.peers
        with peers.along("ray_along_runaway"):
            ray = ray_along(self.layout, runaway, self.run.limits.cut_short)
        if ray is not None:
            return replace(self._end(Reason.DESCENT), ray=ray)
        agents = np.union1d(self.layout.owner[runaway != 0], peers.who("runs_away"))
        failure = Failure(self.without_minimum, agents) if len(agents) else Failure(_UNSOLVED)
        return self._end(Reason.STALLED, failure)

    def _end(self, reason: Reason, failure: Failure | None = None) -> Termination:
        """End at the agents' last answers."""
        residuals = self._residuals or self._measure()
        x, subgradient, slack, multiplier = self.exchange.measured("current")
        if reason is not Reason.OPTIMAL:  # A measurement moves the multiplier a little.
            multiplier[: self.rows.count] = self.multiplier
        if self.run.recorder.keeps_states:
            self.run.recorder.hold([self._recorded, (self.run.slot, *self._recorded[1:])])
        point = self.layout.point(x, subgradient, slack, multiplier)
        ended = Termination(reason, point, residuals)
        return replace(ended, failure=failure.account, agents=failure.agents) if failure else ended


def _accuracy(tol: float, residual: float) -> float:
    """What agents must reach by iteration: far below the residuals of the run itself."""
    return min(max(1e-3 * max(tol, residual), 1e-12), 1e-6) if tol else 1e-10
