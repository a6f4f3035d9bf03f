"""`method="auto"`: a first method from the agents' structure, and the other if that one stalls.

Work is estimated from counts and never timed, so that a solve can be repeated exactly.
"""

import numpy as np

from asynppg.backend.algorithms.base import Algorithm, Settings, Start
from asynppg.backend.algorithms.driver import drive
from asynppg.backend.algorithms.newton import TYPICAL_STEPS, Newton
from asynppg.backend.algorithms.restarted import Restarted
from asynppg.backend.linalg.graphs import TooLarge
from asynppg.backend.problem.form import StandardForm
from asynppg.backend.runtime.hosts import InProcess
from asynppg.backend.runtime.run import Run
from asynppg.backend.termination.status import Reason, Termination

AUTO = "auto"
# The slots that Asyn-PPG is expected to take, where agents have rows of their own or have data.
_HARD_SLOTS = 5_000
# It gets at least this many slots, and these nanoseconds without and with a network of the user's.
_FEWEST_SLOTS, _LEAST_WORK, _LEAST_NETWORK_WORK = 300, 5e6, 2e9
# The nanoseconds that Python adds to one of its slots.
_OVERHEAD = 20_000
_GAVE_UP = (Reason.STALLED, Reason.DIVERGED, Reason.INACCURATE)


def _first_thought(
    form: StandardForm, settings: Settings, has_sites: bool, newton_ran_last: bool = False
) -> tuple[int, str]:
    """How many of Asyn-PPG's slots Newton's method may cost if it is to come first, and why."""
    limits = settings.limits
    if settings.has_network:
        return 0, "a network was given"
    if not limits.tol or (limits.max_slots or np.inf) < 2 * TYPICAL_STEPS:
        return 0, "the run is for a set number of slots"
    if form.has_local_rows:
        return _HARD_SLOTS, "the agents have constraints or composite terms with no direct prox"
    if form.has_data_terms:
        return _HARD_SLOTS, "the agents' costs are sums over data"
    if has_sites:
        return _HARD_SLOTS, "it needs the fewest round trips to remote agents"
    if newton_ran_last:
        return _HARD_SLOTS, "it gave the last answer to this model"
    return 0, "each agent's prox has a direct formula"


def likely_method(form: StandardForm | None, settings: Settings, *, has_sites: bool = False) -> str:
    """The name of the method that a solve tries first, unless its work is out of reach."""
    if settings.method != AUTO:
        return settings.method
    return Newton.name if form and _first_thought(form, settings, has_sites)[0] else Restarted.name


class Chooser:
    def __init__(self, form: StandardForm, run: Run, settings: Settings, start: Start) -> None:
        self._form, self._run, self._settings, self._start = form, run, settings, start
        self._newton: Newton | None = None
        #: Newton's method is known to take over this many nanoseconds.
        self._too_costly = 0.0
        #: Why the method that gave the answer ran.
        self.why = ""
        self._is_checking_start = False
        # Sites cannot be tried out in this process.
        is_here = type(settings.host) is InProcess or not form.peers.is_alone
        self._trial_host = settings.host if is_here else InProcess()

    def _affords_newton(self, budget: float) -> bool:
        """Set Newton's method up, on trial, unless it is plainly over the budget."""
        if self._newton is None and budget > 2 * self._too_costly:
            newton = Newton(self._form, self._run, self._settings, self._start)
            try:
                newton.open(self._trial_host, 4 * budget / TYPICAL_STEPS)
            except TooLarge:
                self._too_costly = 2 * budget
                return False
            newton.close()
            self._newton = newton
        return self._newton is not None and self._newton.work <= budget

    def _open_newton(self) -> Algorithm:
        assert self._newton is not None
        if self._settings.host is not self._trial_host:
            self._newton.open(self._settings.host)
        return self._newton

    def _open_restarted(self, start: Start, budget: float | None = None) -> Algorithm:
        """It stops after `budget` nanoseconds or, without one, once Newton looks quicker."""
        run, method = self._run, Restarted(self._form, self._run, self._settings, start)
        pace, first = method.slot_work + _OVERHEAD, run.slot
        least = _LEAST_NETWORK_WORK if self._settings.has_network else _LEAST_WORK

        def should_yield(remaining: float) -> bool:
            slots = run.slot - first
            if budget is not None:
                return slots * pace > budget
            if run.limits.max_slots is None and slots > run.max_slots / 2:
                return self._affords_newton(10 * slots * pace)
            if slots < _FEWEST_SLOTS or slots * pace < least or remaining < slots / 2:
                return False
            has_room = run.max_slots - run.slot > 10 * TYPICAL_STEPS
            return has_room and self._affords_newton(min(2 * slots, remaining) * pace)

        method.should_yield = should_yield
        method.open(self._settings.host)
        return method

    def first(self) -> Algorithm:
        form, newton_ran_last = self._form, Newton.name in self._start.learned
        slots, self.why = _first_thought(
            form, self._settings, bool(form.peers.seats), newton_ran_last
        )
        if slots:
            pace = (
                form.costs.work().sum()
                + 2 * (form.A.nnz + form.local.matrix.nnz)
                + 5 * form.row_count
                + form.peers.slot_work
                + _OVERHEAD
            )
            if not self._affords_newton(slots * pace):
                self.why = "Newton's matrices would cost more than gradient steps"
            elif self._start.is_given and self._start.number(Restarted.name, "solved"):
                # Only the method that found an answer can tell at once that it still is one.
                self._is_checking_start = True
                return self._open_restarted(self._start, -np.inf)
            else:
                return self._open_newton()
        return self._open_restarted(self._start)

    def finish(self, method: Algorithm, ended: Termination) -> tuple[Algorithm, Termination]:
        """Turn to the other method if need be. Returns the one whose answer stands, with it."""
        run = self._run
        if self._is_checking_start and ended.reason is Reason.STALLED:
            method = self._open_newton()
            ended = drive(method)
        elif self._is_checking_start:
            self.why = "it had found the start"
        elif isinstance(method, Restarted) and self._has_given_up(ended):
            if not self._affords_newton(np.inf):
                return method, ended
            self.why = f"{method.title} was still far from tol after {run.slot:,} slots"
            method = self._open_newton()
            ended = drive(method)
        if not isinstance(method, Newton) or not self._has_given_up(ended):
            return method, ended
        why, is_near = (
            f"{method.title} stalled after {run.slot:,} slots",
            ended.reason is Reason.INACCURATE,
        )
        start = self._start
        if is_near:
            start = Start(ended.point.x, ended.point.multipliers)
            self._form.peers.ask("start_at_answer")
        other = self._open_restarted(start, 5 * method.work if is_near else np.inf)
        second = drive(other)
        if is_near and second.reason not in (Reason.OPTIMAL, Reason.INTERRUPTED):
            return method, ended
        self.why = why
        return other, second

    def _has_given_up(self, ended: Termination) -> bool:
        return ended.reason in _GAVE_UP and not self._run.limit_reached()
