"""The Asyn-PPG update, restarted around an estimate of the multiplier."""

from dataclasses import replace

import numpy as np

from asynppg.backend.algorithms.base import Learned, Settings, Start
from asynppg.backend.algorithms.gradient import VERDICT_LAG, ProximalGradient
from asynppg.backend.algorithms.tuning import Progress, Weight
from asynppg.backend.common.arrays import Array
from asynppg.backend.problem.form import StandardForm
from asynppg.backend.runtime.localizing import factoring_work
from asynppg.backend.runtime.run import Run
from asynppg.backend.runtime.shard import Candidate
from asynppg.backend.termination.certificates import find_conflict, find_ray
from asynppg.backend.termination.residuals import Residuals
from asynppg.backend.termination.status import Reason, Termination

# PDLP's restart rules: enough progress, some progress that has stalled, or a long epoch.
_SUFFICIENT, _NECESSARY, _LONGEST_EPOCH = 0.2, 0.8, 0.2
_LEAST_INTERVAL = 10
_FIRST_CERTIFICATE = 100
#: Exact local proxes wait for this slot, and for a run whose second half gained less than _BRISK.
FIRST_FACTORING, _BRISK = 1000, 30.0
#: The most multiplications that a factorisation may take, by the envelope's bound.
FACTORING_LIMIT = 2e10
# A start whose residual has grown by this factor since its run ended is for new data.
_NEW_DATA = 10.0
# Learned factors are kept within this range, whatever a file says.
_SANE = 1e-12, 1e12


class Restarted(ProximalGradient):
    name = "restarted"

    def __init__(self, form: StandardForm, run: Run, settings: Settings, start: Start) -> None:
        super().__init__(form, run, settings, start)
        self.weight *= float(np.clip(start.number(self.name, "weight", 1.0), *_SANE))
        self.factored, self._factor_early = False, bool(start.number(self.name, "factored"))
        #: The slots of the unfinished runs that this one takes up.
        self._earlier_slots = start.number(self.name, "slots")
        #: Whether the start is still to be checked, and whether the sizes have left the first ones.
        self._checks_start, self._is_stretched = start.is_given, False
        self._stretch = self._recalled_stretch()
        if start.number(self.name, "solved") and not start.is_given:
            self._expect_new_data()

    def _recalled_stretch(self) -> tuple[Array, Array] | None:
        row_count, size = self.layout.links.shape
        columns = self.start.recall(self.name, "column_stretch", (size,))
        rows = self.start.recall(self.name, "row_stretch", (row_count,))
        if columns is None or rows is None:
            return None
        return np.clip(columns, *_SANE), np.clip(rows, *_SANE)

    def _expect_new_data(self) -> None:
        """The steps were tuned to the last small errors. Half the weight's tuning does better."""
        suggested, self._stretch = self.layout.magnitudes.weight, None
        self.weight = suggested * float(np.clip((self.weight / suggested) ** 0.5, 1e-3, 1e3))

    def learned(self, termination: Termination) -> Learned:
        """The weight and the sizes are multiples of those that the data suggests."""
        is_solved = termination.reason is Reason.OPTIMAL
        entries = {
            "weight": self.weight / self.layout.magnitudes.weight,
            "factored": self.factored or self._factor_early,
            "residual": termination.residuals.worst,
            "solved": is_solved,
            "slots": 0.0 if is_solved else self._earlier_slots + self.run.slot,
        }
        stretch = dict(zip(("column_stretch", "row_stretch"), self._stretch or ()))
        return {name: np.array(entry) for name, entry in entries.items()} | stretch

    def _begin(self, x: Array, multiplier: Array) -> None:
        self._is_stretched = self._stretch is not None
        if self._stretch:
            self._coordinator.set_stretch(*self._stretch)
        super()._begin(x, multiplier)

    def _end(self, reason: Reason, candidate: Candidate, residuals: Residuals) -> Termination:
        # Under exact local proxes, the sizes are those of other coordinates.
        has_sizes = self._is_stretched and not self.factored
        self._stretch = self._coordinator.stretch() if has_sizes else None
        return super()._end(reason, candidate, residuals)

    def _check_start(self) -> Termination | None:
        """End at once if the start is an answer, and loosen the steps if it no longer is one."""
        run, start, self._checks_start = self.run, self.start, False
        self._scale.judge(self._first_reading)  # It sets the floors.
        residuals = self._measure("current")
        if run.accepts(residuals):
            self._advance(VERDICT_LAG, self._damping)
            run.report(residuals)
            return self._end(Reason.OPTIMAL, "current", residuals)
        if self.should_yield(np.inf):
            return self._end(Reason.STALLED, "current", residuals)
        near = _NEW_DATA * max(start.number(self.name, "residual"), run.limits.tol)
        if start.number(self.name, "solved") and residuals.worst > near:
            if self._stretch:
                self._coordinator.set_stretch(*map(np.ones_like, self._stretch))
            self._expect_new_data()
            self._begin(start.x[self.layout.columns], start.multiplier)
        return None

    def _converge(self) -> Termination:
        run = self.run
        if self._checks_start and (ended := self._check_start()):
            return ended
        self._weight, self._progress = (
            Weight(self.weight, self.layout.magnitudes.weight),
            Progress(),
        )
        self._epoch_start = self._phase_start = run.slot
        self._reference = self._previous = np.inf
        self._next_certificate = run.slot + _FIRST_CERTIFICATE
        self._factor_early |= self.factored
        self._next_phase: float = 0 if self._factor_early else FIRST_FACTORING - self._earlier_slots
        self._snapshot: tuple[Array, Array] | None = None
        while True:
            epoch = run.slot - self._epoch_start
            interval = max(_LEAST_INTERVAL, int(1.2 * np.sqrt(run.slot)), epoch // 8)
            self._advance(interval - VERDICT_LAG, self._damping)
            limit = run.limit_reached()
            candidate, residuals = self._better_candidate()
            run.report(residuals)
            self._advance(VERDICT_LAG, self._damping)
            if run.accepts(residuals):
                return self._end(Reason.OPTIMAL, candidate, residuals)
            if limit or not residuals.is_finite:
                return self._end_here(limit or Reason.DIVERGED)
            if run.limit_reached():
                continue
            if proven := self._certificate(candidate, residuals):
                self._advance(VERDICT_LAG, self._damping)
                return proven
            self._progress.note(run.slot, residuals.worst)
            if run.limits.tol and self.should_yield(
                self._progress.remaining(run.slot, run.limits.tol)
            ):
                return self._end_here(Reason.STALLED)
            self._consider_restart(candidate, residuals.scaled_error)
            if run.slot >= self._next_phase:
                self._consider_factoring()

    def _better_candidate(self) -> tuple[Candidate, Residuals]:
        run = self.run
        current = self._measure("current")
        sufficient = current.scaled_error <= _SUFFICIENT * self._reference
        if run.accepts(current) or sufficient or run.slot == self._epoch_start:
            return "current", current
        average = self._measure("average")
        if run.accepts(average) or average.scaled_error < current.scaled_error:
            return "average", average
        return "current", current

    def _consider_restart(self, candidate: Candidate, error: float) -> None:
        run = self.run
        stalled = self._previous < error <= _NECESSARY * self._reference
        long = run.slot - self._epoch_start >= _LONGEST_EPOCH * (run.slot - self._phase_start)
        self._previous = error
        if error <= _SUFFICIENT * self._reference or stalled or long or self._weight.is_far_off:
            movement = self._coordinator.movement(candidate)
            if self.factored or self.layout.subproblem.tightening == 1:
                self._coordinator.resize(movement.usual(), self._progress.span)
                self._is_stretched = True
            distances = movement.x**0.5, movement.multiplier**0.5
            self._weight.balance(*distances, run.slot, self._progress.best)
            self.weight = self._weight.value
            self._coordinator.restart(candidate, self.weight)
            run.restarts += 1
            self._epoch_start, self._reference, self._previous = run.slot, error, np.inf

    def _consider_factoring(self) -> None:
        """Turn to exact local proxes once the plain slots have cost about as much as they will."""
        run = self.run
        if not self._factor_early and self._progress.gain(run.slot) > _BRISK:
            self._next_phase = 1.3 * run.slot
            return
        work, self._next_phase = factoring_work(self.layout.subproblem), np.inf
        if work is None or work > FACTORING_LIMIT:
            return
        due = work / self.layout.subproblem.work().sum()
        if run.slot < due and not self._factor_early:
            self._next_phase = due
            return
        self.factored, self._batch = True, 1  # The pace so far says nothing of the new slots.
        self._weight.drop_guesses()
        self.weight = self._weight.value
        self._coordinator.factor(self.weight)
        self._epoch_start = self._phase_start = run.slot
        self._reference = self._previous = np.inf

    def _certificate(self, candidate: Candidate, residuals: Residuals) -> Termination | None:
        run = self.run
        improving = residuals.worst < 0.01 * self._progress.best
        if run.slot < self._next_certificate or not run.limits.tol or improving:
            return None
        self._next_certificate = int(1.3 * run.slot)
        before, (x, multiplier) = self._snapshot, self._coordinator.iterate()
        self._snapshot = x, multiplier
        if before is None:
            return None
        layout, limits, ray = self.layout, run.limits, None
        drifts = [multiplier - before[1], multiplier]
        if not (conflict := find_conflict(layout, x, drifts, limits.tol, limits.cut_short)):
            ray = find_ray(layout, x, x - before[0], self.weight, limits.cut_short)
        if conflict is None and ray is None:
            return None
        reason = Reason.INFEASIBLE if conflict else Reason.DESCENT
        return replace(self._end(reason, candidate, residuals), conflict=conflict, ray=ray)
