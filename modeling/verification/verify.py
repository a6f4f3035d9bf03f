"""The cross-check: our answer and a centralized one, both judged by the user's own model."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.common.errors import ModelError, require_number, suggestion
from asynppg.modeling.reference import centralized
from asynppg.modeling.reference.assessment import Judge
from asynppg.modeling.reference.attempts import Attempts
from asynppg.modeling.reference.evaluation import Values, largest_entry
from asynppg.modeling.rendering.tables import html_table, table
from asynppg.modeling.solving.result import Result
from asynppg.modeling.verification import unpooled
from asynppg.modeling.verification.points import Answer, Comparison, Finding, largest_difference
from asynppg.modeling.verification.prices import fault_of_duals
from asynppg.modeling.verification.regret import Regrets
from asynppg.modeling.verification.scales import Neighbourhood
from asynppg.modeling.verification.statuses import StatusCheck
from asynppg.translators.compat import internals
from asynppg.translators.ir.declaration import Declaration

# A violation below this share is the rounding of a sum, and not worth a remark.
_LAST_DIGITS = 1e-13
# On curved cones, the reference's prices do not split a smaller gap into its regrets reliably.
_FINEST_REGRET = 1e-5
# Duals further apart than this, absolutely and relatively, look like a fault unless explained.
_DUALS_APART = 0.01


@dataclass(frozen=True, repr=False)
class Verification:
    """The verdict rests on the objective, the constraints, the regrets and the prices.

    Distances are for information, because the optimum and the duals need not be unique. A figure
    that does not apply is NaN.
    """

    ok: bool
    verdict: str
    status: str
    value: float | None
    reference_solver: str
    reference_status: str
    reference_value: float | None = None
    #: |value - reference_value|, relative to the size of the objective.
    objective_gap: float = np.nan
    #: The largest violation of any constraint, in that constraint's own units.
    max_violation: float = np.nan
    reference_violation: float = np.nan
    #: The largest difference in any entry of a variable, and of a dual.
    distance: float = np.nan
    dual_distance: float = np.nan
    _remarks: tuple[str, ...] = ()
    _method: str = "Asyn-PPG"

    def __bool__(self) -> bool:
        return self.ok

    def _beside(self, result: Result | None) -> "Verification":
        """For printing next to the result, whose message need not be said twice."""
        said = result.message if result else None
        return replace(self, _remarks=tuple(text for text in self._remarks if text != said))

    def _rows(self) -> list[tuple[str, ...]]:
        figures: list[tuple[str, str, list[float | None]]] = [
            ("objective", ".9g", [self.value, self.reference_value]),
            ("largest violation", ".1e", [self.max_violation, self.reference_violation]),
            ("objective gap (relative)", ".1e", [self.objective_gap]),
            ("distance in x", ".1e", [self.distance]),
            ("distance in the duals", ".1e", [self.dual_distance]),
        ]
        rows: list[tuple[str, ...]] = [
            ("", self._method, self.reference_solver),
            ("status", self.status, self.reference_status),
        ]
        for label, style, numbers in figures:
            cells = ["-" if n is None or np.isnan(n) else format(n, style) for n in numbers]
            if set(cells) != {"-"}:
                rows.append((label, *cells))
        return rows

    def _notes(self) -> list[str]:
        return [*self._remarks, f"{'OK' if self.ok else 'FAILED'}: {self.verdict}"]

    def __repr__(self) -> str:
        return table("Cross-check", self._rows(), self._notes())

    def _repr_html_(self) -> str:
        return html_table("Cross-check", self._rows(), self._notes())


def verify(
    declaration: Declaration, sign: float, result: Result | None, tol: float, solver: str | None
) -> Verification:
    """`sign` is -1 if the user's objective is the negative of the declared cost."""
    tol, solver = require_number("tol", tol), _installed(solver)
    if result is None:
        raise ModelError("There is nothing to verify yet. Call solve() first.")
    written = centralized.as_written(declaration)
    # No agent owns the variables that `partial_optimize` hides, but solving sets them too.
    with centralized.quietly(), internals.values_kept(written.variables()):
        for parameter in written.parameters():
            if parameter.value is None:
                raise ModelError(f"The Parameter {parameter.name()} has no value. Give it one.")
        has_point = result.status in ("optimal", "optimal_inaccurate", "user_limit")
        if declaration.remote:
            return _check_unpooled(declaration, result, has_point, tol, solver)
        if has_point:
            return _check_point(declaration, sign, result, tol, solver)
        with centralized.preserved(declaration):
            finding = StatusCheck(declaration, Judge(declaration), result._title, solver, tol).run(
                result.status
            )
    return _report(finding, sign, result, result.value, [result.message])


def _installed(solver: str | None) -> str:
    if solver is None:
        return "CLARABEL"
    name = str(solver).upper()
    if name not in cp.installed_solvers():
        hint = suggestion(name, cp.installed_solvers())
        raise ModelError(f"solver={solver!r} is not one of CVXPY's installed solvers. {hint}")
    return name


def _answer(declaration: Declaration, result: Result) -> Answer:
    result._require_run()
    assert result._translation is not None and result._outcome is not None
    translation, outcome = result._translation, result._outcome

    def by_variable(x: Array) -> Values:
        return {v.id: translation.flattening.value_of(v, x) for v in declaration.variables()}

    for variable in declaration.variables():
        if internals.stored_value(variable) is None:
            raise ModelError(
                f"The variable {variable.name()} has no value to verify. Call solve() again."
            )
    values = {variable.id: internals.dense_value(variable) for variable in declaration.variables()}
    returned = None
    if result.status == "optimal":
        returned = by_variable(translation.invert(outcome.termination.point).x)
    negligible = by_variable(outcome.negligible)
    return Answer(
        values, centralized.duals(declaration), negligible, returned, result.tol, result._title
    )


def _check_point(
    declaration: Declaration, sign: float, result: Result, tol: float, solver: str
) -> Verification:
    answer = _answer(declaration, result)
    with centralized.preserved(declaration):
        judge = Judge(declaration)
        comparison = Comparison(judge, answer, tol)
        attempts = Attempts(declaration, solver, comparison.point, comparison.ours.cost_scale)
        finding = comparison.run(attempts)
        if finding.ok and (fault := _hidden_fault(declaration, judge, attempts, answer, tol)):
            finding = finding._replace(ok=False, verdict=fault)
    ours, remarks = comparison.ours, []
    if finding.ok and ours.largest.share > _LAST_DIGITS:
        remarks.append(f"Within the tolerance, the point misses {judge.describe(ours.largest)}.")
    dual_distance = largest_difference(answer.duals, finding.reference.duals)
    if finding.ok and dual_distance > _DUALS_APART * max(1.0, largest_entry(answer.duals)):
        remarks.append("The duals differ. They need not be unique, and ours support the point too.")
    return _report(
        finding,
        sign,
        result,
        sign * ours.cost,
        remarks,
        max_violation=ours.largest.amount,
        distance=largest_difference(answer.values, finding.reference.values),
        dual_distance=dual_distance,
    )


def _check_unpooled(
    declaration: Declaration, result: Result, has_point: bool, tol: float, solver: str
) -> Verification:
    if not has_point:
        found = unpooled.check_status(declaration, result, tol, solver)
        return _report(found.finding, 1.0, result, result.value, [result.message, *found.remarks])
    found = unpooled.check_point(declaration, result, _answer(declaration, result), tol, solver)
    remarks, violation = list(found.remarks), found.violation
    report = _report(found.finding, 1.0, result, found.cost, remarks, max_violation=violation)
    return replace(report, reference_value=found.bound)


def _hidden_fault(
    declaration: Declaration, judge: Judge, attempts: Attempts, answer: Answer, tol: float
) -> str | None:
    """What is wrong with an answer whose objective agrees with the reference's."""
    tol = max(tol, _FINEST_REGRET)
    near = Neighbourhood(declaration, attempts, answer.values, answer.negligible)
    found = judge.assess(near.point)
    if not found.is_feasible(10 * tol):
        return f"the point violates {judge.describe(found.gravest)}, which is much for its size."
    if not near.own_costs.any():
        return None
    regrets = Regrets(near, found.cost, tol)
    return regrets.fault() or fault_of_duals(near, answer.duals, regrets.multiplier, tol)


def _report(
    finding: Finding,
    sign: float,
    result: Result,
    value: float | None,
    remarks: list[str],
    **figures: float,
) -> Verification:
    found, theirs = finding.reference, finding.theirs
    endless = {"infeasible": sign * np.inf, "unbounded": -sign * np.inf}
    return Verification(
        finding.ok,
        finding.verdict,
        result.status,
        value,
        found.solver,
        found.status,
        reference_value=sign * theirs.cost if theirs else endless.get(found.status),
        objective_gap=finding.gap,
        reference_violation=theirs.largest.amount if theirs else np.nan,
        _remarks=tuple(filter(None, [found.note, *remarks])),
        _method=result._title,
        **figures,
    )
