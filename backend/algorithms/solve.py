"""The backend's one entry: a standard form and a schedule in, an outcome out."""

import time
from dataclasses import dataclass, replace

from asynppg.backend.algorithms import choice
from asynppg.backend.algorithms.admm import ADMM
from asynppg.backend.algorithms.base import Algorithm, Settings, Start
from asynppg.backend.algorithms.driver import drive
from asynppg.backend.algorithms.dual_decomposition import DualDecomposition
from asynppg.backend.algorithms.newton import Newton
from asynppg.backend.algorithms.paper import Paper, PaperParameters
from asynppg.backend.algorithms.restarted import Restarted
from asynppg.backend.common.arrays import Array
from asynppg.backend.common.errors import ModelError
from asynppg.backend.linalg.graphs import MOST_ENTRIES, TooLarge
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.problem.form import StandardForm
from asynppg.backend.runtime.history import Recorder
from asynppg.backend.runtime.run import Run
from asynppg.backend.termination.residuals import is_lost_in_rounding
from asynppg.backend.termination.status import Reason, Termination

ALGORITHMS: dict[str, type[Algorithm]] = {
    kind.name: kind for kind in (Restarted, Newton, Paper, ADMM, DualDecomposition)
}
METHODS = (choice.AUTO, *ALGORITHMS)
# What a ray of descent means, by how the search for a feasible point ended.
_AFTER_DESCENT = {Reason.OPTIMAL: Reason.UNBOUNDED, Reason.INACCURATE: Reason.UNBOUNDED} | {
    reason: reason for reason in (Reason.INFEASIBLE, Reason.INTERRUPTED, Reason.NO_WORKERS)
}


@dataclass(frozen=True)
class Outcome:
    termination: Termination
    #: The method that gave the answer and, unless the user chose it, why it ran.
    method: type[Algorithm]
    why: str
    run: Run
    parameters: PaperParameters | None
    start: Array
    is_warm: bool
    setup_seconds: float
    #: The start for a later run.
    resume: Start
    #: For each coordinate, the size below which it counted as zero when residuals were judged.
    negligible: Array
    #: The same as a share of a coordinate's unit, which is how sites find theirs.
    floor: float


def _opened(form: StandardForm, run: Run, settings: Settings, start: Start) -> Algorithm:
    method = ALGORITHMS[settings.method](form, run, settings, start)
    try:
        method.open(settings.host)
    except TooLarge:
        raise ModelError(
            f"Under method={method.name!r}, the agents' factors or their slopes would have over "
            f"{MOST_ENTRIES:,} entries. Use the default method, which then takes gradient steps."
        ) from None
    return method


def solve(
    form: StandardForm, schedule: Schedule, settings: Settings, start: Start | None
) -> Outcome:
    return carry_out(form, new_run(form, schedule, settings), settings, start or Start.cold(form))


def new_run(form: StandardForm, schedule: Schedule, settings: Settings) -> Run:
    recorder = Recorder(form, schedule, settings.history)
    return Run(schedule, settings.limits, recorder, settings.progress)


def carry_out(form: StandardForm, run: Run, settings: Settings, start: Start) -> Outcome:
    """Set a method up, and run it from the run's present slot on."""
    began = time.perf_counter()
    chooser = choice.Chooser(form, run, settings, start) if settings.method == choice.AUTO else None
    method = chooser.first() if chooser else _opened(form, run, settings, start)
    setup_seconds = time.perf_counter() - began
    termination = drive(method)
    if chooser:
        method, termination = chooser.finish(method, termination)
    learned, kept = {method.name: method.learned(termination)}, {method.name: method.kept()}
    if termination.reason is Reason.OPTIMAL and is_lost_in_rounding(
        form.costs, termination.point.x, termination.residuals.objective_scale, settings.limits.tol
    ):
        termination = replace(termination, reason=Reason.INACCURATE)
    if termination.reason is Reason.DESCENT:
        found = _look_for_feasible_point(form, run.schedule, settings, run.slot)
        reason = _AFTER_DESCENT.get(found.termination.reason, Reason.DESCENT)
        conflict, failure = found.termination.conflict, found.termination.failure
        termination = replace(termination, reason=reason, conflict=conflict, failure=failure)
        run.slot += found.run.slot
    resume = Start(termination.point.x, termination.point.multipliers, learned, kept)
    why, negligible = chooser.why if chooser else "", method.negligible()
    return Outcome(
        termination,
        type(method),
        why,
        run,
        method.parameters,
        start.x,
        method.is_warm,
        setup_seconds,
        resume,
        negligible,
        method.floor,
    )


def _look_for_feasible_point(
    form: StandardForm, schedule: Schedule, settings: Settings, slots_used: int
) -> Outcome:
    """A ray proves nothing until a feasible point is found."""
    most = settings.limits.max_slots
    limits = replace(settings.limits, max_slots=most and max(most - slots_used, 1))
    settings = replace(settings, limits=limits, history="none")
    if listen := settings.progress:
        settings = replace(settings, progress=lambda slot, found: listen(slots_used + slot, found))
    form.peers.drop_costs()
    return solve(form.domain(), schedule, settings, None)
