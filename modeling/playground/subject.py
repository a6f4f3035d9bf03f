"""What all runs on a page share: the model as P1, and the optimum that they are measured by."""

from typing import NamedTuple

from asynppg.backend.algorithms.choice import AUTO
from asynppg.backend.problem.form import Point, StandardForm
from asynppg.backend.termination.status import Reason
from asynppg.modeling.playground.selection import Selection
from asynppg.modeling.reference.centralized import preserved
from asynppg.modeling.solving import options
from asynppg.modeling.solving.solve import solve_declaration
from asynppg.translators.ir.declaration import Declaration

_TOL, _SECONDS = 1e-8, 60.0


class Optimum(NamedTuple):
    point: Point
    value: float
    #: An error in the objective that is below this cannot be told from none.
    resolution: float


class Subject(NamedTuple):
    declaration: Declaration
    form: StandardForm
    selection: Selection
    optimum: Optimum | None


def study(declaration: Declaration, sign: float) -> tuple[Subject | None, str]:
    """None if the model is refuted before any slot. The text says why no optimum is known."""
    settings = options.make_settings(AUTO, _TOL, None, _SECONDS, "none", {})
    with preserved(declaration):
        schedule = options.make_schedule(None, declaration)
        result, _ = solve_declaration(declaration, sign, schedule, settings, None)
    if not (result._translation and result._outcome):
        return None, result.message
    form, ended = result._translation.form, result._outcome.termination
    if ended.reason is Reason.INTERRUPTED:
        raise KeyboardInterrupt
    point, found = ended.point, ended.residuals
    subject = Subject(declaration, form, Selection.of(result._translation, point), None)
    if not ended.reason.leaves_values:
        return subject, result.message
    if not found.worst <= options.DEFAULT_TOL:
        return subject, "No optimum is marked, since a solve of this model did not reach one."
    resolution = max(found.worst, _TOL) * found.objective_scale
    optimum = Optimum(point, form.value(point.x, point.local_values), resolution)
    return subject._replace(optimum=optimum), ""
