"""The base iteration, which is proved to converge, and when the restarted method turns to it.

A success halves the least residual so far, so finitely many reach any tolerance. Without one,
the base iteration gets turn after turn, and brings the next. docs/convergence.md has the proof.
"""

import math
from collections.abc import Callable

from asynppg.backend.algorithms.iteration import Iteration
from asynppg.backend.common.arrays import Array
from asynppg.backend.runtime.run import Run
from asynppg.backend.scaling.rules import StepRule, fast_rule, safe_rule
from asynppg.backend.termination.residuals import Residuals
from asynppg.backend.termination.status import Reason, Termination

#: The fast iteration has this many times the run so far for its next success, and at least so
#: many slots, times the factor by which the network slows it.
PATIENCE, LEAST_PATIENCE = 3, 3_000
# The base iteration's turn as a share of the run so far, its fewest slots, and its checks.
_SHARE, _SHORTEST_TURN, _CHECKS = 1 / 8, 200, 5
# An error that has grown by this factor since the start will not come back.
_ASTRAY = 1e12


class Safeguard:
    def __init__(self, run: Run, make: Callable[[StepRule], Iteration]) -> None:
        self._run, self._make, self._first_slot = run, make, run.slot
        self._least_patience = LEAST_PATIENCE * fast_rule(run.schedule).stiffness
        self._record, self._first_error = math.inf, 0.0
        self.base: Iteration | None = None
        #: Whether the last success was the base iteration's.
        self.base_leads = False
        self._is_overtaken = False
        self._wait_anew()

    def close(self) -> None:
        if self.base:
            self.base.coordinator.close()

    def _wait_anew(self) -> None:
        slot = self._run.slot
        self._deadline = slot + max(self._least_patience, PATIENCE * (slot - self._first_slot))

    def _is_success(self, found: Residuals) -> bool:
        if not found.is_finite or not found.worst <= self._record / 2:
            return False
        self._first_error = self._first_error or max(found.scaled_error, found.objective_scale**0.5)
        self._record = found.worst
        self._wait_anew()
        return True

    def has_grown(self, found: Residuals, factor: float = 1.0) -> bool:
        return not found.is_finite or 0 < factor * self._first_error < found.scaled_error

    def has_diverged(self, found: Residuals) -> bool:
        return self.has_grown(found, _ASTRAY)

    def objects_to(self, found: Residuals) -> bool:
        """Take note of the fast iteration's residuals. True if the base iteration's turn is due."""
        self._is_overtaken |= self._is_success(found)
        is_overdue = self._run.limits.tol > 0 and self._run.slot > self._deadline
        return is_overdue or self.has_diverged(found)

    def wants_point(self, found: Residuals) -> bool:
        """Between two successes, the proof needs the base iteration to go on where it was."""
        return self.base is None or (self._is_overtaken and not self.has_grown(found))

    def begin_at(self, x: Array, multiplier: Array, weight: float) -> None:
        self.close()
        rule = safe_rule(self._run.schedule)
        self.base, self._is_overtaken = self._make(rule), False
        # The agents and the prices share the shortening of the steps.
        self.base.begin(x, multiplier, weight * math.sqrt(rule.fraction))

    def take_turn(self) -> Termination | None:
        """Run the base iteration for a while, or up to a success, a limit or the run's end."""
        run, base, self.base_leads = self._run, self.base, False
        assert base is not None
        slots = max(_SHORTEST_TURN, int(_SHARE * (run.slot - self._first_slot)))
        for _ in range(_CHECKS):
            base.advance(slots // _CHECKS)
            found = base.measure("current")
            run.report(found)
            if base.await_reports() and run.accepts(found):
                return base.end(Reason.OPTIMAL, "current", found)
            if not found.is_finite:
                return base.end(Reason.DIVERGED, "current", found)
            self.base_leads = self._is_success(found)
            if self.base_leads or run.limit_reached():
                break
        base.await_verdict()
        self._wait_anew()
        return None
