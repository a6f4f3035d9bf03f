"""One solve, from the declaration to values on the user's own objects."""

import time

import numpy as np

from asynppg.backend.algorithms.base import Settings
from asynppg.backend.algorithms.choice import likely_method
from asynppg.backend.algorithms.emptiness import find_empty_set
from asynppg.backend.algorithms.solve import ALGORITHMS, Outcome, solve
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.runtime.remote import ClusterError, Traffic
from asynppg.backend.sites.messages import Visited
from asynppg.backend.termination.status import Reason, Termination
from asynppg.modeling.answers.ledger import Ledger, Ran
from asynppg.modeling.solving.cost import cost_at
from asynppg.modeling.solving.history import History
from asynppg.modeling.solving.remote import add_clashes, remote_costs, solve_with_sites
from asynppg.modeling.solving.result import Conflict, Result
from asynppg.modeling.solving.starts import Given, Memory, choose_start
from asynppg.modeling.solving.termination import describe_conflict, describe_termination
from asynppg.modeling.validation.warnings import warn_user
from asynppg.translators.canon.flattening import Flattening
from asynppg.translators.compat import internals
from asynppg.translators.compat.snapshots import Snapshot
from asynppg.translators.ir.declaration import Declaration
from asynppg.translators.reductions.chain import Translation
from asynppg.translators.reductions.conflicts import Infeasible

_WITHOUT_ANSWER = (Reason.INFEASIBLE, Reason.DIVERGED, Reason.STALLED)


def solve_declaration(
    declaration: Declaration,
    sign: float,
    schedule: Schedule,
    settings: Settings,
    memory: Memory | None,
    *,
    given: Given | None = None,
    is_literal: bool = False,
) -> tuple[Result, Memory | None]:
    """`sign` is -1 if the user's objective is the negative of the declared cost."""
    began = time.perf_counter()
    method, tol = likely_method(None, settings), settings.limits.tol
    earlier = memory.translation if memory else None
    flattening = Flattening(declaration, earlier.flattening if earlier else None)
    parameters = Snapshot(flattening.parameters)
    is_literal |= bool(given and given.ending and given.ending.is_literal)
    try:
        translation = Translation(flattening, earlier, tol, is_literal=is_literal)
        start = choose_start(given, memory, translation, settings.method)
        form, deadline = translation.form, settings.limits.deadline
        method = likely_method(form, settings, has_sites=bool(declaration.remote))
        # After a feasible solve, the run itself finds the rare conflict at less cost.
        is_screened = ALGORITHMS[method].is_screened and not earlier
        if is_screened and (empty := find_empty_set(form, deadline)):
            raise translation.blame(*empty)
        translated = time.perf_counter()
        if declaration.remote:
            outcome, visited = solve_with_sites(translation, schedule, settings, start)
        else:
            outcome, visited = solve(form, schedule, settings, start), None
        # A conflict within one agent is told best without the others.
        has_failed = outcome.termination.reason in _WITHOUT_ANSWER
        if has_failed and (empty := find_empty_set(form, deadline, thoroughly=True)):
            raise translation.blame(*empty)
    except Infeasible as found:
        _clear(declaration, found)
        blamed, message = describe_conflict(flattening.after, found)
        seconds = time.perf_counter() - began
        timings = {"translate": seconds, "setup": 0.0, "solve": 0.0, "total": seconds}
        result = Result(
            "infeasible",
            sign * np.inf,
            message,
            method,
            tol,
            timings,
            schedule,
            conflict=blamed,
            _sign=sign,
            _answer=Ledger(declaration, None),
        )
        return result, None
    solved, termination = time.perf_counter(), outcome.termination
    if _short_cuts_mattered(translation, termination, visited):
        result, memory = solve_declaration(
            declaration, sign, schedule, settings, None, given=given, is_literal=True
        )
        result.timings["solve"] += solved - began
        result.timings["total"] += solved - began
        return result, memory
    found_by_run = termination.conflict
    proof = translation.blame(found_by_run, termination.point.x) if found_by_run else None
    if proof and visited:
        add_clashes(proof, declaration, visited)
    costs = remote_costs(declaration, visited)
    status, conflict, message = _verdict(translation, outcome, settings, proof)
    value: float | None
    if termination.reason.leaves_values:
        value = sign * _publish(translation, outcome, sum(costs.values()))
        memory = Memory(outcome.resume, termination.reason.was_cut_short, translation)
    else:
        _clear(declaration, proof)
        value = {"infeasible": sign * np.inf, "unbounded": -sign * np.inf}.get(status)
        memory = None
    timings = {
        "translate": translated - began,
        "setup": outcome.setup_seconds,
        "solve": solved - translated - outcome.setup_seconds,
        "total": time.perf_counter() - began,
    }
    counted = visited.traffic if visited else settings.host.traffic
    traffic = counted or Traffic()
    history = History(outcome.run.recorder, translation, schedule, sign)
    origin = "from the given start" if given else "from where the last solve ended"
    result = Result(
        status,
        value,
        message,
        outcome.method.name,
        tol,
        timings,
        schedule,
        method_reason=outcome.why,
        conflict=conflict,
        slots=outcome.run.slot,
        restarts=outcome.run.restarts,
        messages=traffic.messages if counted else outcome.run.messages,
        traffic=traffic.bytes,
        workers=traffic.workers,
        lost_workers=len(traffic.lost_workers),
        primal_residual=termination.residuals.primal,
        dual_residual=termination.residuals.dual,
        gap=termination.residuals.gap,
        history=history,
        parameters=outcome.parameters,
        _translation=translation,
        _outcome=outcome,
        _sign=sign,
        _answer=Ledger(
            declaration, Ran(translation, outcome, parameters, lambda: history.checks, costs)
        ),
        _start=f"warm, {origin}" if outcome.is_warm else "",
        _visited=visited,
    )
    return result, memory


def _short_cuts_mattered(
    translation: Translation, termination: Termination, visited: Visited | None
) -> bool:
    """Whether huge bounds that were left out, or squares that were multiplied out, spoilt a run."""
    if translation.is_literal or termination.reason.was_cut_short or termination.conflict:
        return False
    if visited and any(found.is_spoilt for found in visited.findings):
        return True
    if termination.reason is Reason.INACCURATE and translation.form.costs.matrix is not None:
        return True
    is_unbounded = termination.ray is not None
    return translation.misses_its_limits(termination.point.x, is_unbounded=is_unbounded)


def announce(result: Result) -> None:
    """Raise or warn, on behalf of `Problem.solve`, once the result and the memory are stored."""
    reason = result._outcome.termination.reason if result._outcome else None
    if reason is Reason.INTERRUPTED:
        raise KeyboardInterrupt(result.message)
    if reason is Reason.NO_WORKERS:
        raise ClusterError(result.message)
    if result.status not in ("optimal", "infeasible", "unbounded"):
        warn_user(result.message)


def _verdict(
    translation: Translation, outcome: Outcome, settings: Settings, proof: Infeasible | None
) -> tuple[str, Conflict | None, str]:
    """The status, the conflict if there is one, and the message."""
    termination = outcome.termination
    if termination.reason is Reason.NO_WORKERS:
        kept = "The variables hold the state that was saved last, and solve() goes on from there."
        return "solver_error", None, f"{termination.failure} {kept}"
    status = termination.reason.status
    if proof:
        return status, *describe_conflict(translation.flattening.after, proof)
    message = describe_termination(translation.model, outcome, settings)
    if termination.reason is Reason.MAX_SLOTS and outcome.run.recorder.limits_slots:
        message += f" No more slots fit in history={settings.history!r}; history='auto' has no end."
    return status, None, message


def _publish(translation: Translation, outcome: Outcome, remote_cost: float) -> float:
    """Write values and duals on the user's objects, and return the cost there."""
    flattening, solution = translation.flattening, translation.invert(outcome.termination.point)
    for variable, value in flattening.values(solution.x):
        internals.save_value(variable, value)
    for constraint, duals in flattening.duals(solution):
        internals.save_duals(constraint, duals)
    return cost_at(flattening, solution.x, outcome.termination.residuals, remote_cost)


def _clear(declaration: Declaration, proof: Infeasible | None) -> None:
    """Leave no values and, as CVXPY does, the Farkas multipliers of any proof in the duals."""
    for variable in declaration.variables():
        internals.save_value(variable, None)
    cleared = [
        (constraint, None) for constraint in declaration.constraints() if constraint is not False
    ]
    for constraint, duals in proof.duals if proof else cleared:
        internals.save_duals(constraint, duals)
