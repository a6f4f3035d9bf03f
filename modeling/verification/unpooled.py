"""The cross-check without pooling: each worker checks its own agents, at the final prices."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.common.errors import ModelError
from asynppg.modeling.reference.assessment import Assessment, Duals, Judge
from asynppg.modeling.reference.attempts import Reference
from asynppg.modeling.reference.evaluation import Evaluator, Point, largest_entry
from asynppg.modeling.reference.violations import ENTRYWISE, EQUALITIES
from asynppg.modeling.solving.result import Result
from asynppg.modeling.verification import pieces
from asynppg.modeling.verification.pieces import Minimum, Terms, priced
from asynppg.modeling.verification.points import Answer, Comparison, Finding
from asynppg.translators.ir.declaration import Declaration

# A piece's regret is never judged against less than this share of the average piece's cost.
_SHARE_OF_AVERAGE = 1e-3
# What counts as zero is about this share of the sizes in the data.
_NEGLIGIBLE = 1e-3
_REST = "the coupling and the agents in this process"


class Appraisal(NamedTuple):
    """What a site finds of its own point."""

    exposed: Array
    cost: float
    violation: float
    #: The place of a constraint that it misses by more than tol, with the amount.
    fault: str | None
    minimum: Minimum


class Unpooled(NamedTuple):
    finding: Finding
    remarks: Sequence[str] = ()
    cost: float = np.nan
    bound: float = np.nan
    violation: float = np.nan


def _ask(declaration: Declaration, calls: Sequence[tuple[object, ...]]) -> list[Any]:
    from asynppg.backend.sites.roster import ask_sites  # It imports Dask.

    return ask_sites([party.resident for party in declaration.remote.values()], calls)


def _prices(declaration: Declaration, result: Result, slopes: Array) -> list[list[Array]]:
    """For each remote agent, the slopes of P1 at the entries of each of its stand-ins."""
    assert result._translation is not None
    entries = result._translation.flattening.entries
    return [
        [slopes[entries[v.id].columns] for v in p.variables] for p in declaration.remote.values()
    ]


def _credits(
    declaration: Declaration, prices: list[list[Array]]
) -> list[tuple[cp.Variable, Array]]:
    """What the sites are charged comes back here, so that the pieces add up."""
    parties = zip(declaration.remote.values(), prices)
    return [(v, -price) for party, own in parties for v, price in zip(party.variables, own)]


def _relaxed(declaration: Declaration, point: Point, duals: Duals) -> Declaration:
    """With each linear coupling constraint priced at its dual, which is thereby checked too."""
    kept, charges, evaluate = [], [], Evaluator(point)
    for constraint in declaration.coupling:
        is_linear = isinstance(constraint, ENTRYWISE) and constraint.expr.is_affine()
        # An infinite bound has no price, not even 0.
        is_linear = is_linear and np.isfinite(evaluate(constraint.expr).dense().value).all()
        if not is_linear or id(constraint) not in duals:
            kept.append(constraint)
            continue
        dual = duals[id(constraint)][0]
        dual = dual if isinstance(constraint, EQUALITIES) else np.maximum(dual, 0.0)
        charges.append(
            priced(constraint.expr, -dual if isinstance(constraint, cp.NonNeg) else dual)
        )
    return Declaration(declaration.parties, tuple(kept), (*declaration.shared_costs, *charges))


def _as_reference(minima: Sequence[Minimum]) -> Reference:
    solvers = dict.fromkeys(minimum.solver.split(" (")[0] for minimum in minima)
    failed = [minimum.status for minimum in minima if np.isnan(minimum.value)]
    return Reference(f"{', '.join(solvers)}, agent by agent", (failed or ["lower bound"])[0], True)


def _reach_remark(minima: Sequence[Minimum], least: float) -> list[str]:
    if (reach := min(minimum.reach for minimum in minima)) > least:
        return []
    how_far = "their own size" if reach == 1 else f"{reach:,.0f} times the size of the data"
    return [f"Some agent's cost is linear, so the bound holds for exposed values within {how_far}."]


def check_point(
    declaration: Declaration, result: Result, answer: Answer, tol: float, solver: str
) -> Unpooled:
    assert result._translation and result._outcome and result._visited
    form, ended = result._translation.form, result._outcome.termination
    prices = _prices(declaration, result, form.A.T @ ended.point.multiplier + form.costs.linear)
    judge = Judge(declaration)
    here = Comparison(judge, answer, tol)
    reported = sum(abs(found.standing.cost) for found in result._visited.findings)
    size = here.ours.cost_size + reported
    scale = min(ended.residuals.objective_scale, max(size, 1.0))
    least_cost = _SHARE_OF_AVERAGE * max(size, scale) / declaration.agent_count
    least_size = largest_entry(answer.negligible) / _NEGLIGIBLE or 1.0
    terms = Terms(solver, tol, least_cost, least_size)
    ticket = result._visited.ticket
    appraisals = _ask(declaration, [("appraise", ticket, own, terms) for own in prices])
    for party, appraisal in zip(declaration.remote.values(), appraisals):
        if appraisal is None:
            raise ModelError(
                f"The {party.label} has been built again since the solve, and has no point to "
                "verify. Call solve() again."
            )
    piece = _relaxed(declaration, here.point, answer.duals)
    credits = (priced(*pair) for pair in _credits(declaration, prices))
    piece = replace(piece, shared_costs=(*piece.shared_costs, *credits))
    rest = pieces.minimize(piece, list(declaration.variables()), here.point, terms)
    minima = [*(appraisal.minimum for appraisal in appraisals), rest]
    cost = here.ours.cost + sum(appraisal.cost for appraisal in appraisals)
    bound = sum(minimum.value for minimum in minima)
    gap = abs(cost - bound) / max(scale, 0.01 * size)
    fault = _infeasibility(declaration, judge, here.point, here.ours, appraisals, tol)
    fault = fault or _regret(declaration, minima)
    if not fault and not gap <= tol:
        fault = f"the objective is {abs(cost - bound):.3g} from the bound that its prices give."
    verdict = fault or "the point is feasible, and meets the lower bound that its prices give."
    violation = max(here.ours.largest.amount, *(appraisal.violation for appraisal in appraisals))
    finding = Finding(not fault, verdict, _as_reference(minima), gap=gap)
    return Unpooled(finding, () if fault else _reach_remark(minima, 1.0), cost, bound, violation)


def _infeasibility(
    declaration: Declaration,
    judge: Judge,
    point: Point,
    ours: Assessment,
    appraisals: Sequence[Appraisal],
    tol: float,
) -> str | None:
    for party, appraisal in zip(declaration.remote.values(), appraisals):
        theirs = np.split(appraisal.exposed, np.cumsum([v.size for v in party.variables])[:-1])
        for variable, exposed in zip(party.variables, theirs):
            value, size = (each[variable.id].ravel("F") for each in point)
            if not (np.abs(value - exposed) <= 1e-3 * tol * size).all():
                return f"{variable.name()} no longer has the value that the {party.label} gives it."
        if appraisal.fault:
            return f"the {party.label} violates {appraisal.fault}."
    return None if ours.is_feasible(tol) else f"the point violates {judge.describe(ours.gravest)}."


def _regret(declaration: Declaration, minima: Sequence[Minimum]) -> str | None:
    subjects = [*(f"the {party.label}" for party in declaration.remote.values()), _REST]
    doubtful = [pair for pair in zip(subjects, minima) if not pair[1].is_close]
    for subject, minimum in doubtful:
        if minimum.regret > 0:
            return f"at the final prices, {subject} could do better by {minimum.regret:.3g}."
    for subject, minimum in doubtful:
        ending = minimum.status if np.isnan(minimum.value) else "worse than the point"
        return f"cannot tell: for {subject}, the reference ends as {ending}. Try another solver=."
    return None


def check_status(declaration: Declaration, result: Result, tol: float, solver: str) -> Unpooled:
    """Infeasibility shows in one piece, or in prices that no feasible loads could balance."""
    if result.status != "infeasible":
        verdict = f"cannot tell: without pooling, the status {result.status} cannot be checked."
        return Unpooled(Finding(False, verdict, Reference(solver, "not run", False)))
    terms = Terms(solver, tol, 0.0, 1.0)
    subjects = [_REST, *(f"the {party.label}" for party in declaration.remote.values())]
    alone = _ask(declaration, [("is_empty", terms)] * len(declaration.remote))
    for subject, (is_empty, name) in zip(subjects, [pieces.is_empty(declaration, terms), *alone]):
        if is_empty:
            verdict = f"the reference too finds that no point suits {subject}."
            return Unpooled(Finding(True, verdict, Reference(name, "infeasible", True)))
    conflict = result._outcome.termination.conflict if result._outcome else None
    if conflict is None or result._translation is None:
        verdict = "the reference finds a point for each agent that was said to have none."
        return Unpooled(Finding(False, verdict, Reference(solver, "optimal", True)))
    A, largest = result._translation.form.A, np.abs(conflict.rows).max()
    prices = _prices(declaration, result, A.T @ conflict.rows[: A.shape[0]] / largest)
    terms = terms._replace(least_size=max(conflict.shortfall / largest, 1.0))
    minima = _ask(declaration, [("least_payment", own, terms) for own in prices])
    minima.append(pieces.least_payment(declaration, _credits(declaration, prices), terms))
    shortfall, reference = sum(each.value for each in minima), _as_reference(minima)
    if shortfall > 1e-3 * tol * sum(abs(each.value) for each in minima):
        verdict = f"at the conflict's prices, the agents' loads miss by at least {shortfall:.6g}."
        finding = Finding(True, verdict, replace(reference, status="infeasible"))
        return Unpooled(finding, _reach_remark(minima, pieces.REACHES[1]))
    verdict = "cannot tell: the reference does not confirm the conflict's prices."
    return Unpooled(Finding(False, verdict, reference))
