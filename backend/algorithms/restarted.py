"""The Asyn-PPG update, restarted around an estimate of the multiplier."""

from dataclasses import replace
from functools import partial

import numpy as np

from asynppg.backend.algorithms.base import Learned, Settings, Start
from asynppg.backend.algorithms.gradient import ProximalGradient
from asynppg.backend.algorithms.iteration import VERDICT_LAG, Iteration
from asynppg.backend.algorithms.safeguard import Safeguard
from asynppg.backend.algorithms.tuning import Progress, Weight
from asynppg.backend.common.arrays import Array
from asynppg.backend.problem.form import StandardForm
from asynppg.backend.runtime.hosts import Host
from asynppg.backend.runtime.localizing import slots_per_factoring
from asynppg.backend.runtime.run import Run
from asynppg.backend.runtime.shard import Candidate
from asynppg.backend.scaling.rules import fast_rule
from asynppg.backend.termination.certificates import certify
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
# After a stall on a network with lag or loss, the coupling rows' steps shrink by this factor.
_MORE_CAUTION = 1.5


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
        self._caution = 1.0
        self._safeguard: Safeguard | None = None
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

    def _iteration_on(self, host: Host) -> Iteration:
        rule = fast_rule(self.run.schedule, self._caution)
        return Iteration(self.run, self.layout, self._scale, host, rule)

    def close(self) -> None:
        super().close()
        if self._safeguard:
            self._safeguard.close()

    def _begin(self, x: Array, multiplier: Array) -> None:
        self._is_stretched = self._stretch is not None
        if self._stretch:
            self._iteration.coordinator.set_stretch(*self._stretch)
        super()._begin(x, multiplier)
        run, suggested = self.run, self.layout.magnitudes.weight
        self._weight = Weight(self.weight, suggested)
        self._epoch_start = self._phase_start = run.slot
        self._reference = self._previous = np.inf
        self._factor_early, self.factored = self._factor_early or self.factored, False
        self._next_phase: float = 0 if self._factor_early else FIRST_FACTORING - self._earlier_slots
        self._snapshot: tuple[Array, Array] | None = None

    def iterate(self, saved: tuple[Array, Array] | None) -> Termination:
        ended = super().iterate(saved)
        self._keep_stretch()
        return ended

    def _keep_stretch(self) -> None:
        # Under exact local proxes, the sizes are those of other coordinates.
        has_sizes = self._is_stretched and not self.factored
        self._stretch = self._iteration.coordinator.stretch() if has_sizes else None

    def _check_start(self) -> Termination | None:
        """End at once if the start is an answer, and loosen the steps if it no longer is one."""
        run, start, fast, self._checks_start = self.run, self.start, self._iteration, False
        self._scale.judge(fast.first_reading)  # It sets the floors.
        residuals = fast.measure("current")
        if run.accepts(residuals):
            if not fast.await_reports():
                return fast.end_here(run.limit_reached() or Reason.MAX_SLOTS)
            run.report(residuals)
            return fast.end(Reason.OPTIMAL, "current", residuals)
        if self.should_yield(np.inf):
            return fast.end(Reason.STALLED, "current", residuals)
        near = _NEW_DATA * max(start.number(self.name, "residual"), run.limits.tol)
        if start.number(self.name, "solved") and residuals.worst > near:
            if self._stretch:
                fast.coordinator.set_stretch(*map(np.ones_like, self._stretch))
            self._expect_new_data()
            self._begin(*self._back_to_start())
        return None

    def _converge(self) -> Termination:
        run, tol = self.run, self.run.limits.tol
        if self._checks_start and (ended := self._check_start()):
            return ended
        self._progress, self._next_certificate = Progress(), run.slot + _FIRST_CERTIFICATE
        make = partial(Iteration, run, self.layout, self._scale, self._host)
        self._safeguard = safeguard = Safeguard(run, make)
        while True:
            fast, epoch = self._iteration, run.slot - self._epoch_start
            interval = max(_LEAST_INTERVAL, int(1.2 * np.sqrt(run.slot)), epoch // 8)
            fast.advance(interval - VERDICT_LAG)
            limit = run.limit_reached()
            candidate, residuals = self._better_candidate()
            run.report(residuals)
            if fast.await_reports() and run.accepts(residuals):
                return fast.end(Reason.OPTIMAL, candidate, residuals)
            if limit:
                return fast.end_here(limit)
            if run.limit_reached():
                continue
            if residuals.is_finite and (proven := self._certificate(candidate, residuals)):
                fast.await_reports()
                return proven
            self._progress.note(run.slot, residuals.worst)
            if tol and self.should_yield(self._progress.remaining(run.slot, tol)):
                return fast.end_here(Reason.STALLED)
            if safeguard.objects_to(residuals):
                if fast.await_verdict() and (ended := self._fall_back(safeguard, residuals)):
                    return ended
                continue
            self._consider_restart(candidate, residuals.scaled_error)
            if run.slot >= self._next_phase:
                self._consider_factoring()

    def _fall_back(self, safeguard: Safeguard, found: Residuals) -> Termination | None:
        """Give the base iteration a turn, and then let the fast one go on from the better point."""
        run, fast, suggested = self.run, self._iteration, self.layout.magnitudes.weight
        has_diverged = safeguard.has_diverged(found)
        if safeguard.wants_point(found):
            if safeguard.has_grown(found):
                safeguard.begin_at(*self._back_to_start(), suggested)
            else:
                safeguard.begin_at(*fast.coordinator.iterate(), self.weight)
        if ended := safeguard.take_turn():
            return ended
        better = safeguard.base if has_diverged or safeguard.base_leads else fast
        assert better is not None
        if limit := run.limit_reached():
            return better.end_here(limit)
        # Late messages can keep up an oscillation that the agents' bounds hold in.
        may_oscillate = not run.schedule.is_reliable or fast.coordinator.has_had_stragglers
        if has_diverged:
            self._caution, self.weight, self._stretch = 2 * self._caution, suggested, None
        elif better is not fast or may_oscillate:
            self._caution *= _MORE_CAUTION if may_oscillate else 1.0
            self._keep_stretch()
        else:
            return None
        point = better.coordinator.iterate()
        fast.coordinator.close()
        self.open(self._host)
        self._begin(*point)
        return None

    def _better_candidate(self) -> tuple[Candidate, Residuals]:
        run, measured = self.run, self._iteration.measure_candidates()
        current = next(measured)
        sufficient = current.scaled_error <= _SUFFICIENT * self._reference
        if run.accepts(current) or sufficient or run.slot == self._epoch_start:
            return "current", current
        average = next(measured)
        if run.accepts(average) or average.scaled_error < current.scaled_error:
            return "average", average
        return "current", current

    def _consider_restart(self, candidate: Candidate, error: float) -> None:
        run = self.run
        stalled = self._previous < error <= _NECESSARY * self._reference
        long = run.slot - self._epoch_start >= _LONGEST_EPOCH * (run.slot - self._phase_start)
        self._previous = error
        if error <= _SUFFICIENT * self._reference or stalled or long or self._weight.is_far_off:
            if not self._iteration.await_verdict():
                return
            movement = self._iteration.coordinator.movement(candidate)
            if self.factored or self.layout.subproblem.tightening == 1:
                self._iteration.coordinator.resize(movement.usual(), self._progress.span)
                self._is_stretched = True
            distances = movement.x**0.5, movement.multiplier**0.5
            self._weight.balance(*distances, run.slot, self._progress.best)
            self.weight = self._weight.value
            self._iteration.coordinator.restart(candidate, self.weight)
            run.restarts += 1
            self._epoch_start, self._reference, self._previous = run.slot, error, np.inf

    def _consider_factoring(self) -> None:
        """Turn to exact local proxes once the plain slots have cost about as much as they will."""
        run = self.run
        if not self._factor_early and self._progress.gain(run.slot) > _BRISK:
            self._next_phase = 1.3 * run.slot
            return
        due, self._next_phase = slots_per_factoring(self.layout, FACTORING_LIMIT), np.inf
        if due == np.inf or (run.slot < due and not self._factor_early):
            self._next_phase = due
            return
        if not self._iteration.await_verdict():
            return
        self.factored = True
        self._iteration.forget_pace()
        self._weight.drop_guesses()
        self.weight = self._weight.value
        self._iteration.coordinator.factor(self.weight)
        self._epoch_start = self._phase_start = run.slot
        self._reference = self._previous = np.inf

    def _certificate(self, candidate: Candidate, residuals: Residuals) -> Termination | None:
        run = self.run
        improving = residuals.worst < 0.01 * self._progress.best
        if run.slot < self._next_certificate or not run.limits.tol or improving:
            return None
        self._next_certificate = int(1.3 * run.slot)
        before, self._snapshot = self._snapshot, self._iteration.coordinator.iterate()
        given = self.weight, run.limits.tol, run.limits.cut_short
        conflict, ray = certify(self.layout, before, self._snapshot, *given)
        if conflict is None and ray is None:
            return None
        reason = Reason.INFEASIBLE if conflict else Reason.DESCENT
        ended = self._iteration.end(reason, candidate, residuals)
        return replace(ended, conflict=conflict, ray=ray)
