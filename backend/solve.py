"""The backend's one entry: a standard form and a schedule in, an outcome out."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from asynppg.backend.arrays import Array
from asynppg.backend.form import StandardForm
from asynppg.backend.history import Recorder
from asynppg.backend.paper import PaperParameters, choose_parameters, solve_paper
from asynppg.backend.part import Layout, Part, arrange
from asynppg.backend.residuals import Residuals
from asynppg.backend.restarted import Restarted, damping_and_caution
from asynppg.backend.run import Ending, Limits, Run
from asynppg.backend.schedule import Schedule
from asynppg.backend.team import Team, local_team

METHODS = ("restarted", "paper")


@dataclass(frozen=True)
class Start:
    """Where a run begins, in the coordinates of P1."""

    x: Array
    multiplier: Array
    #: The weight, as a multiple of the one that the data suggests.
    weight: float = 1.0
    factored: bool = False


@dataclass(frozen=True)
class Settings:
    method: str
    limits: Limits
    history: str = "auto"
    #: alpha0, beta and Q, for the paper's method.
    paper: dict[str, Any] = field(default_factory=dict)
    progress: Callable[[int, Residuals], None] | None = None
    #: Makes the team from the whole part, the schedule, c, and whether the method is the paper's.
    make_team: Callable[[Part, Schedule, float, bool], Team] = local_team


@dataclass(frozen=True)
class Outcome:
    """A descent ray ends as "unbounded", "infeasible" or "infeasible_or_unbounded"."""

    ending: Ending
    slots: int
    restarts: int
    factored: bool
    messages: int
    recorder: Recorder
    parameters: PaperParameters | None
    start: Array
    setup_seconds: float
    #: The start for a later run.
    resume: Start
    #: For each coordinate, the size below which it counted as zero when residuals were judged.
    negligible: Array


def default_max_slots(part: Part, schedule: Schedule) -> int:
    """A limit that keeps a hopeless run to a minute or two, unless the model is very large."""
    work = (part.work().sum() + 5 * part.links.shape[0]) * (schedule.network.slot_width + 1) / 2
    return int(np.clip(6e10 / max(work, 1.0), 20_000, 1_000_000))


def _messages_per_slot(part: Part) -> int:
    """Each agent in a coupling row sends its contribution, and receives the price."""
    coupled = np.flatnonzero((part.row_owner < 0)[part.links.indices])
    talks = np.zeros(part.agents.stop, dtype=bool)
    talks[np.repeat(part.owner, np.diff(part.links.indptr))[coupled]] = True
    return 2 * int(talks.sum())


def solve(
    form: StandardForm, schedule: Schedule, settings: Settings, start: Start | None
) -> Outcome:
    began, paper = time.perf_counter(), settings.method == "paper"
    layout = arrange(form, exact_slacks=not paper)
    recorder = Recorder(layout, schedule, settings.history)
    slots = settings.limits.max_slots
    slots = recorder.allowed_slots(slots, slots or default_max_slots(layout.part, schedule))
    parameters = (
        choose_parameters(form, schedule.network, slots, **settings.paper) if paper else None
    )
    start = start or Start(np.zeros(form.costs.size), np.zeros(form.A.shape[0]))
    team = settings.make_team(layout.part, schedule, damping_and_caution(schedule)[1], paper)
    try:
        limits = replace(settings.limits, max_slots=slots)
        run = Run(layout, schedule, team, limits, recorder, settings.progress)
        setup_seconds = time.perf_counter() - began
        ending = _drive(run, layout, start, parameters)
    finally:
        team.close()
    if ending.reason == "descent":
        ending, run.slot = _settle_descent(form, schedule, settings, ending, run.slot)
    resume = Start(
        ending.point.x,
        ending.point.multiplier,
        ending.weight / layout.magnitudes.weight,
        run.factored,
    )
    messages = run.slot * _messages_per_slot(layout.part)
    counts = (run.slot, run.restarts, run.factored, messages)
    return Outcome(
        ending, *counts, recorder, parameters, start.x, setup_seconds, resume, run.negligible()
    )


def _drive(run: Run, layout: Layout, start: Start, parameters: PaperParameters | None) -> Ending:
    # The last weight is a guide, but the end of a run tunes it to errors that are now gone.
    weight = layout.magnitudes.weight * float(np.clip(start.weight, 1e-3, 1e3))
    x = start.x[layout.columns]
    run.team.start(x, start.multiplier * (parameters is None), weight)
    run.recorder.begin(x)
    method = Restarted(run, weight, start.factored)
    try:
        return solve_paper(run, parameters, weight) if parameters else method.solve()
    except KeyboardInterrupt:
        return run.end_here("interrupted", method.weight)


def _settle_descent(
    form: StandardForm, schedule: Schedule, settings: Settings, ending: Ending, slots: int
) -> tuple[Ending, int]:
    """A ray proves nothing until a feasible point is found, so look for one."""
    most = settings.limits.max_slots
    limits = replace(settings.limits, max_slots=most and max(most - slots, 1))
    feasibility = replace(form, costs=form.costs.domain())
    found = solve(feasibility, schedule, replace(settings, limits=limits, history="none"), None)
    verdicts = {"optimal": "unbounded", "infeasible": "infeasible", "interrupted": "interrupted"}
    reason = verdicts.get(found.ending.reason, "infeasible_or_unbounded")
    return replace(ending, reason=reason, conflict=found.ending.conflict), slots + found.slots
