"""The default method: the Asyn-PPG update, restarted around an estimate of the multiplier."""

from dataclasses import replace

import numpy as np

from asynppg.backend import certificates
from asynppg.backend.arrays import Array
from asynppg.backend.localizing import factoring_work
from asynppg.backend.residuals import Residuals
from asynppg.backend.run import VERDICT_LAG, Ending, Run
from asynppg.backend.schedule import Schedule
from asynppg.backend.shard import Candidate

# PDLP's restart rules: enough progress, some progress that has stalled, or a long epoch.
_SUFFICIENT, _NECESSARY, _LONGEST_EPOCH = 0.2, 0.8, 0.36
_LEAST_INTERVAL = 10
_FIRST_CERTIFICATE = 100
FIRST_FACTORING = 1000
#: The most multiplications that a factorisation may take, by the envelope's bound.
FACTORING_LIMIT = 2e10
_WEIGHT_RANGE, _GUESSED_RANGE = 1e20, 1e7
# A weight that changes by this factor is still far off, and is revised again at the next check.
_FAR_OFF, _MOST_REVISIONS = 5.0, 30


def damping_and_caution(schedule: Schedule) -> tuple[float, float]:
    """gamma and c. The values under delay come from experiment: undamped, the method diverges."""
    return (1.0, 0.99) if schedule.network.max_delay == 0 else (1 / 3, 0.6)


class Restarted:
    def __init__(self, run: Run, weight: float, factor_early: bool) -> None:
        self._run, self.weight = run, weight
        self._damping = damping_and_caution(run.schedule)[0]
        self._epoch_start = self._phase_start = 0
        self._reference = self._previous = np.inf
        self._next_certificate = _FIRST_CERTIFICATE
        self._next_phase: float = 0 if factor_early else FIRST_FACTORING
        self._factor_early = factor_early
        self._snapshot: tuple[Array, Array] | None = None
        self._best = np.inf
        self._revise, self._revisions = False, 0
        #: The last weight that came from movement on both sides.
        self._balanced = weight

    def solve(self) -> Ending:
        run = self._run
        while True:
            interval = max(
                _LEAST_INTERVAL, int(1.2 * np.sqrt(run.slot)), (run.slot - self._epoch_start) // 8
            )
            run.advance(interval - VERDICT_LAG, self._damping)
            limit = run.limit_reached()
            candidate, residuals = self._better_candidate()
            run.report(residuals)
            run.advance(VERDICT_LAG, self._damping)
            if run.accepts(residuals):
                return run.end("optimal", candidate, residuals, self.weight)
            if limit or not residuals.is_finite:
                return run.end_here(limit or "diverged", self.weight)
            if run.limit_reached():
                continue
            proven = self._certificate(residuals)
            if proven:
                return replace(run.end(proven[0], candidate, residuals, self.weight), **proven[1])
            self._best = min(self._best, residuals.worst)
            self._consider_restart(candidate, residuals)
            if run.slot >= self._next_phase:
                self._consider_factoring()

    def _better_candidate(self) -> tuple[Candidate, Residuals]:
        run = self._run
        current = run.measure("current")
        sufficient = current.scaled_error <= _SUFFICIENT * self._reference
        if run.accepts(current) or sufficient or run.slot == self._epoch_start:
            return "current", current
        average = run.measure("average")
        if run.accepts(average) or average.scaled_error < current.scaled_error:
            return "average", average
        return "current", current

    def _consider_restart(self, candidate: Candidate, residuals: Residuals) -> None:
        run, error = self._run, residuals.scaled_error
        stalled = self._previous < error <= _NECESSARY * self._reference
        long = run.slot - self._epoch_start >= _LONGEST_EPOCH * (run.slot - self._phase_start)
        self._previous = error
        if error <= _SUFFICIENT * self._reference or stalled or long or self._revise:
            old, self.weight = self.weight, self._balanced_weight(*run.team.movement(candidate))
            far_off = not 1 / _FAR_OFF < self.weight / old < _FAR_OFF
            self._revise = far_off and self._revisions < _MOST_REVISIONS
            self._revisions += self._revise
            run.team.restart(candidate, self.weight)
            run.restarts += 1
            self._epoch_start, self._reference, self._previous = run.slot, error, np.inf

    def _balanced_weight(self, moved: float, turned: float) -> float:
        """Move the weight halfway, in logs, to the ratio of the distances that were travelled."""
        if moved == turned == 0:
            return self.weight
        if not (moved and turned):
            # Only one side moved, which tells the direction but not how far to go.
            weight = self.weight * (10.0 if turned else 0.1)
            return float(
                np.clip(weight, self._balanced / _GUESSED_RANGE, self._balanced * _GUESSED_RANGE)
            )
        ratio = turned / (moved * self.weight)
        first = self._run.layout.magnitudes.weight
        weight = self.weight * np.sqrt(np.clip(ratio, 1e-4, 1e4))
        self._balanced = float(np.clip(weight, first / _WEIGHT_RANGE, first * _WEIGHT_RANGE))
        return self._balanced

    def _consider_factoring(self) -> None:
        """Turn to exact local proxes once the plain slots have cost about as much as they will."""
        run = self._run
        work, self._next_phase = factoring_work(run.layout.part), np.inf
        if work is None or work > FACTORING_LIMIT:
            return
        due = work / run.layout.part.work().sum()
        if run.slot < due and not self._factor_early:
            self._next_phase = due
            return
        run.factored = True
        self.weight, self._revisions = self._balanced, 0
        run.team.factor(self.weight)
        self._epoch_start = self._phase_start = run.slot
        self._reference = self._previous = np.inf

    def _certificate(self, residuals: Residuals) -> tuple[str, dict] | None:
        run = self._run
        if (
            run.slot < self._next_certificate
            or not run.limits.tol
            or residuals.worst < 0.01 * self._best
        ):
            return None
        self._next_certificate = int(1.3 * run.slot)
        before, (x, multiplier) = self._snapshot, run.team.iterate()
        self._snapshot = x, multiplier
        if before is None:
            return None
        with np.errstate(all="ignore"):
            conflict = certificates.find_conflict(run.layout, x, multiplier - before[1])
            if conflict:
                return "infeasible", {"conflict": conflict}
            ray = certificates.find_ray(run.layout, x, x - before[0], self.weight)
        return None if ray is None else ("descent", {"ray": ray})
