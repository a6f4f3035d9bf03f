"""Seeing a run through to an ending, in spite of Ctrl-C and of lost workers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from asynppg.backend.arrays import Array
from asynppg.backend.interrupts import deferred_interrupts
from asynppg.backend.paper import PaperParameters, solve_paper
from asynppg.backend.part import Part
from asynppg.backend.remote import ClusterError, TeamLost
from asynppg.backend.restarted import Restarted, damping_and_caution
from asynppg.backend.run import Ending, Run
from asynppg.backend.schedule import Schedule
from asynppg.backend.team import Team, local_team

#: Makes a team from the whole part, the schedule, c, and whether the method is the paper's.
MakeTeam: TypeAlias = Callable[[Part, Schedule, float, bool], Team]


@dataclass(frozen=True)
class Start:
    """Where a run begins, in the coordinates of P1."""

    x: Array
    multiplier: Array
    #: The weight, as a multiple of the one that the data suggests.
    weight: float = 1.0
    factored: bool = False


class Driver:
    """Runs the paper's method if it is given `parameters`, and otherwise the restarted one."""

    def __init__(self, run: Run, parameters: PaperParameters | None, make_team: MakeTeam) -> None:
        self._run, self._parameters, self._make_team = run, parameters, make_team
        self._weight = run.layout.magnitudes.weight
        #: Why no team could take over from a lost one.
        self.failure = ""

    def drive(self, start: Start) -> Ending:
        """Run to an ending, and close the run's team."""
        run = self._run
        try:
            # Before the first slot there is nothing to keep, and compiling may take long.
            with deferred_interrupts(run.limits.interrupted, lambda: run.slot > 0):
                ending = self._outlast_losses(start)
        finally:
            run.team.close()
        if run.limits.interrupted.is_set():  # Ctrl-C counts even in a run's last moment.
            return replace(ending, reason="interrupted", conflict=None, ray=None)
        return ending

    def _outlast_losses(self, start: Start) -> Ending:
        run = self._run
        # The last weight is a guide, but the end of a run tunes it to errors that are now gone.
        self._weight *= float(np.clip(start.weight, 1e-3, 1e3))
        x = start.x[run.layout.columns]
        multiplier = np.zeros_like(start.multiplier) if self._parameters else start.multiplier
        run.recorder.begin(x)
        while True:
            try:
                return self._attempt(x, multiplier, start.factored or run.factored)
            except TeamLost as lost:
                x, multiplier = lost.x, lost.multiplier
            run.team.close()
            if reason := self._replace_team():
                # Only to measure the saved state, so that it can be reported like any other.
                run.team = self._team_from(local_team)
                run.begin(x, multiplier, self._weight)
                return run.end_here(reason, self._weight)

    def _attempt(self, x: Array, multiplier: Array, factor_early: bool) -> Ending:
        run = self._run
        run.begin(x, multiplier, self._weight)
        method = Restarted(run, self._weight, factor_early)
        try:
            if self._parameters:
                return solve_paper(run, self._parameters, self._weight)
            return method.solve()
        except KeyboardInterrupt:
            if run.limits.interrupted.is_set():
                raise
            # It came from a handler of the program's own, or from the progress display.
            run.limits.interrupted.set()
            return run.end_here("interrupted", method.weight)
        finally:
            self._weight = method.weight

    def _replace_team(self) -> str | None:
        """Give the run a new team, or return the reason why it must end instead."""
        run = self._run
        if reason := run.limit_reached() or run.limits.cut_short():
            return reason
        try:
            run.team = self._team_from(self._make_team)
        except ClusterError as error:
            self.failure = str(error)
            return "no_workers"
        return None

    def _team_from(self, make_team: MakeTeam) -> Team:
        run, is_paper = self._run, self._parameters is not None
        caution = damping_and_caution(run.schedule)[1]
        return make_team(run.layout.part, run.schedule, caution, is_paper)
