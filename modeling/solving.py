"""One solve, from the declaration to values on the user's own objects."""

import time
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from asynppg.backend.form import StandardForm
from asynppg.backend.schedule import Schedule
from asynppg.backend.solve import Outcome, Settings, Start, solve
from asynppg.modeling import endings
from asynppg.modeling.history import History
from asynppg.modeling.result import Result
from asynppg.translators import internals
from asynppg.translators.chain import Translation
from asynppg.translators.declaration import Declaration
from asynppg.translators.flattening import Flattening
from asynppg.translators.model import Infeasible


class Memory(NamedTuple):
    """The end of a run, kept for a warm start."""

    start: Start
    method: str
    was_cut_short: bool


def solve_declaration(
    declaration: Declaration,
    sign: float,
    schedule: Schedule,
    settings: Settings,
    memory: Memory | None,
) -> tuple[Result, Memory | None]:
    """`sign` is -1 if the user's objective is the negative of the declared cost."""
    began = time.perf_counter()
    facts: dict[str, Any] = {
        "method": settings.method,
        "network": schedule.network,
        "tol": settings.limits.tol,
        "_sign": sign,
    }
    flattening = Flattening(declaration)
    try:
        translation = Translation(flattening)
    except Infeasible as found:
        _clear(declaration)
        conflict, message = endings.describe_conflict(flattening.after, found)
        seconds = time.perf_counter() - began
        timings = {"translate": seconds, "setup": 0.0, "solve": 0.0, "total": seconds}
        return Result(
            "infeasible", sign * np.inf, message, timings=timings, conflict=conflict, **facts
        ), None
    translated = time.perf_counter()
    outcome = solve(
        translation.form, schedule, settings, _start(memory, translation, settings.method)
    )
    solved, ending = time.perf_counter(), outcome.ending
    status, memory = endings.status_of(ending.reason), None
    if ending.conflict:
        blamed = translation.blame(ending.conflict, ending.point.x)
        facts["conflict"], message = endings.describe_conflict(flattening.after, blamed)
    else:
        message = endings.describe_ending(translation.model, outcome, settings)
    if status in ("optimal", "user_limit"):
        value: float | None = sign * _publish(translation, outcome)
        memory = Memory(
            outcome.resume, settings.method, ending.reason in ("time_limit", "interrupted")
        )
    else:
        _clear(declaration)
        value = {"infeasible": sign * np.inf, "unbounded": -sign * np.inf}.get(status)
    timings = {
        "translate": translated - began,
        "setup": outcome.setup_seconds,
        "solve": solved - translated - outcome.setup_seconds,
        "total": time.perf_counter() - began,
    }
    result = Result(
        status,
        value,
        message,
        timings=timings,
        slots=outcome.slots,
        restarts=outcome.restarts,
        messages=outcome.messages,
        primal_residual=ending.residuals.primal,
        dual_residual=ending.residuals.dual,
        gap=ending.residuals.gap,
        history=History(outcome.recorder, translation, schedule, sign),
        parameters=outcome.parameters,
        _translation=translation,
        _outcome=outcome,
        **facts,
    )
    return result, memory


def announce(result: Result) -> None:
    """Raise or warn, on behalf of `Problem.solve`, once the result and the memory are stored."""
    if result._outcome and result._outcome.ending.reason == "interrupted":
        raise KeyboardInterrupt(result.message)
    if result.status not in ("optimal", "infeasible", "unbounded"):
        warnings.warn(result.message, stacklevel=3)


def _start(memory: Memory | None, translation: Translation, method: str) -> Start | None:
    # The paper's runs are experiments from x = 0, so only an unfinished one is taken up again.
    if memory is None or (
        method == "paper" and not (memory.method == "paper" and memory.was_cut_short)
    ):
        return None
    form: StandardForm = translation.form
    if (len(memory.start.multiplier), len(memory.start.x)) == form.A.shape:
        return memory.start
    # New data changed the rows or the lifts. The user's own variables still come first.
    own = sum(block.size for block in translation.model.blocks if block.kind == "variable")
    x = np.concatenate([memory.start.x[:own], np.zeros(form.costs.size - own)])
    return replace(memory.start, x=x, multiplier=np.zeros(form.A.shape[0]))


def _publish(translation: Translation, outcome: Outcome) -> float:
    """Write values and duals on the user's objects, and return the cost there."""
    flattening, solution = translation.flattening, translation.invert(outcome.ending.point)
    declaration = flattening.after.declaration
    for variable in declaration.variables():
        internals.save_value(variable, flattening.value_of(variable, solution.x))
    for constraint, duals in flattening.duals(solution):
        internals.save_duals(constraint, duals)
    with np.errstate(all="ignore"):
        if flattening.did_something:
            value = internals.total_value(declaration.costs())
        else:
            value = flattening.after.value(solution.x)
    # A lifted argument may lie outside its atom's domain by a rounding error.
    return float(value if np.isfinite(value) else outcome.ending.residuals.objective)


def _clear(declaration: Declaration) -> None:
    for variable in declaration.variables():
        internals.save_value(variable, None)
    for constraint in declaration.constraints():
        if constraint is not False:
            internals.save_duals(constraint, None)
