"""The backend's one entry: a standard form and a schedule in, an outcome out."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from asynppg.backend.arrays import Array
from asynppg.backend.driver import Driver, MakeTeam, Start
from asynppg.backend.form import StandardForm
from asynppg.backend.history import Recorder
from asynppg.backend.paper import PaperParameters, choose_parameters
from asynppg.backend.part import Part, arrange
from asynppg.backend.remote import Traffic
from asynppg.backend.residuals import Residuals
from asynppg.backend.restarted import damping_and_caution
from asynppg.backend.run import Ending, Limits, Run
from asynppg.backend.schedule import Schedule
from asynppg.backend.team import local_team

METHODS = ("restarted", "paper")
# What a descent ray means, by how the search for a feasible point ended.
_AFTER_DESCENT = {
    "optimal": "unbounded",
    "infeasible": "infeasible",
    "interrupted": "interrupted",
    "no_workers": "no_workers",
}


@dataclass(frozen=True)
class Settings:
    method: str
    limits: Limits
    history: str = "auto"
    #: alpha0, beta and Q, for the paper's method.
    paper: dict[str, Any] = field(default_factory=dict)
    progress: Callable[[int, Residuals], None] | None = None
    make_team: MakeTeam = local_team
    #: Where a team on a cluster counts what it sends.
    traffic: Traffic | None = None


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
    #: What the cluster said, if the reason is "no_workers".
    failure: str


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
    asked = settings.limits.max_slots
    slots = recorder.allowed_slots(asked, asked or default_max_slots(layout.part, schedule))
    parameters = None
    if paper:
        parameters = choose_parameters(form, schedule.network, slots, **settings.paper)
    start = start or Start(np.zeros(form.costs.size), np.zeros(form.A.shape[0]))
    limits = replace(settings.limits, max_slots=slots)
    team = settings.make_team(layout.part, schedule, damping_and_caution(schedule)[1], paper)
    run = Run(layout, schedule, team, limits, recorder, settings.progress)
    driver = Driver(run, parameters, settings.make_team)
    setup_seconds = time.perf_counter() - began
    ending, failure = driver.drive(start), driver.failure
    if ending.reason == "descent":
        found = _look_for_feasible_point(form, schedule, settings, run.slot)
        reason = _AFTER_DESCENT.get(found.ending.reason, "infeasible_or_unbounded")
        ending = replace(ending, reason=reason, conflict=found.ending.conflict)
        run.slot, failure = run.slot + found.slots, found.failure
    relative_weight = ending.weight / layout.magnitudes.weight
    if ending.reason == "optimal":
        # It was tuned to the last small errors. For new data, half of that tuning does better.
        relative_weight **= 0.5
    traffic = settings.traffic
    return Outcome(
        ending=ending,
        slots=run.slot,
        restarts=run.restarts,
        factored=run.factored,
        messages=traffic.messages if traffic else run.slot * _messages_per_slot(layout.part),
        recorder=recorder,
        parameters=parameters,
        start=start.x,
        setup_seconds=setup_seconds,
        resume=Start(ending.point.x, ending.point.multiplier, relative_weight, run.factored),
        negligible=run.negligible(),
        failure=failure,
    )


def _look_for_feasible_point(
    form: StandardForm, schedule: Schedule, settings: Settings, slots_used: int
) -> Outcome:
    """A ray proves nothing until a feasible point is found."""
    most = settings.limits.max_slots
    limits = replace(settings.limits, max_slots=most and max(most - slots_used, 1))
    feasibility = replace(form, costs=form.costs.domain())
    return solve(feasibility, schedule, replace(settings, limits=limits, history="none"), None)
