"""The cross-check: Asyn-PPG's point and CVXPY's, both judged by the user's own model."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from asynppg.backend.errors import ModelError, require_number
from asynppg.modeling import reference
from asynppg.modeling.evaluation import Assessment, Values, assess
from asynppg.modeling.reference import Reference
from asynppg.modeling.result import Result
from asynppg.modeling.tables import html_table, table
from asynppg.translators import internals
from asynppg.translators.declaration import Declaration

# An objective that cancels to near zero is judged against this share of its parts.
_SHARE_OF_PARTS = 1e-4


@dataclass(frozen=True, repr=False)
class Verification:
    """The verdict rests on the objective and the constraints. Distances are for information,
    because the optimum and the duals need not be unique."""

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
    #: The reference point, by variable id.
    _values: Values = field(default_factory=dict, compare=False)

    def __bool__(self) -> bool:
        return self.ok

    def _rows(self) -> list[tuple[str, ...]]:
        def number(value: float | None, style: str) -> str:
            return "-" if value is None or np.isnan(value) else format(value, style)

        return [
            ("", "Asyn-PPG", self.reference_solver),
            ("status", self.status, self.reference_status),
            ("objective", number(self.value, ".9g"), number(self.reference_value, ".9g")),
            (
                "largest violation",
                number(self.max_violation, ".1e"),
                number(self.reference_violation, ".1e"),
            ),
            ("objective gap (relative)", number(self.objective_gap, ".1e")),
            ("distance in x", number(self.distance, ".1e")),
            ("distance in the duals", number(self.dual_distance, ".1e")),
        ]

    def _notes(self) -> list[str]:
        return [f"{'OK' if self.ok else 'FAILED'}: {self.verdict}"]

    def __repr__(self) -> str:
        return table("Cross-check", self._rows(), self._notes())

    def _repr_html_(self) -> str:
        return html_table("Cross-check", self._rows(), self._notes())


def verify(
    declaration: Declaration, sign: float, result: Result | None, tol: float, solver: str | None
) -> Verification:
    tol = require_number("tol", tol)
    if result is None:
        raise ModelError("There is nothing to verify yet. Call solve() first.")
    with reference.preserved(declaration):
        if result.status in ("optimal", "user_limit"):
            return _Comparison(declaration, sign, result, tol).run(solver)
        return _compare_statuses(declaration, result, solver)


def _compare_statuses(declaration: Declaration, result: Result, solver: str | None) -> Verification:
    tried = []
    for found in reference.attempts(declaration, solver, None):
        tried.append(found)
        if found.status.removesuffix("_inaccurate") == result.status != "solver_error":
            verdict = f"both find the model {result.status.replace('_', ' ')}."
            return Verification(
                True, verdict, result.status, result.value, found.solver, found.status
            )
    found = next((found for found in tried if found.status != "solver_error"), tried[0])
    verdict = (
        f"Asyn-PPG reports {result.status}, and CVXPY reports {found.status}. {result.message}"
    )
    return Verification(False, verdict, result.status, result.value, found.solver, found.status)


def _largest_difference(ours: dict[int, Any], theirs: dict[int, Any]) -> float:
    def entries(value: Any) -> Any:
        return np.concatenate(
            [np.ravel(part, order="F") for part in (value if isinstance(value, list) else [value])]
        )

    pairs = [
        (entries(ours[k]), entries(theirs[k]))
        for k in ours
        if ours[k] is not None and theirs.get(k) is not None
    ]
    gaps = [
        np.abs(a - b).max(initial=0.0)
        for a, b in pairs
        if a.size == b.size and object not in (a.dtype, b.dtype)
    ]
    return float(max(gaps, default=np.nan))


class _Comparison:
    def __init__(self, declaration: Declaration, sign: float, result: Result, tol: float) -> None:
        self._declaration, self._sign, self._result, self._tol = declaration, sign, result, tol
        assert result._translation and result._outcome
        self._values, self._negligible = {}, {}
        for variable in declaration.variables():
            if internals.stored_value(variable) is None:
                raise ModelError(
                    f"The variable {variable.name()} has no value to verify. Call solve() again."
                )
            self._values[variable.id] = internals.dense_value(variable)
            self._negligible[variable.id] = result._translation.flattening.value_of(
                variable, result._outcome.negligible
            )
        self._duals = {id(c): c.dual_value for c in declaration.constraints() if c is not False}
        self._ours = assess(declaration, self._values, self._negligible)

    def run(self, solver: str | None) -> Verification:
        sizes = {k: np.abs(value) + self._negligible[k] for k, value in self._values.items()}
        failures, solved = [], []
        for found in reference.attempts(self._declaration, solver, (sizes, self._ours)):
            if not found.values:
                failures.append(found)
                continue
            values = self._values | found.values
            for variable in self._declaration.variables():
                internals.save_value(variable, values[variable.id])
            theirs = assess(self._declaration, values, self._negligible)
            solved.append((found, theirs))
            clearly_beaten = theirs.share <= 1e-9 and theirs.cost < self._ours.cost
            agrees = self._gap(theirs) <= self._tol
            if theirs.is_feasible(self._tol) and (
                agrees or clearly_beaten or not self._ours.is_feasible(self._tol)
            ):
                return self._report(found, theirs)
        if not solved:
            return self._report(
                next((f for f in failures if f.status != "solver_error"), failures[0]), None
            )
        return self._report(
            *min(solved, key=lambda pair: (not pair[1].is_feasible(self._tol), pair[1].cost))
        )

    def _gap(self, theirs: Assessment) -> float:
        scale = max(min(abs(theirs.cost), theirs.cost_size), _SHARE_OF_PARTS * theirs.cost_size)
        difference = abs(self._ours.cost - theirs.cost)
        return (
            0.0
            if difference == 0
            else difference / scale
            if scale > 0 and np.isfinite(difference)
            else np.inf
        )

    def _worth_of_violation(self, at: Assessment, duals: dict[int, Any]) -> float:
        """To first order, how much lower the cost is for breaking the constraints."""
        priced = [
            (duals[k], amount)
            for k, amount in at.violations.items()
            if isinstance(duals.get(k), float | np.ndarray)
        ]
        return sum(
            float(
                np.sum(
                    np.abs(np.ravel(dual)) * (np.ravel(v) if np.size(dual) == v.size else v.max())
                )
            )
            for dual, v in priced
        )

    def _verdict(self, found: Reference, theirs: Assessment | None) -> tuple[bool, str]:
        ours, tol = self._ours, self._tol
        where = self._declaration.describe(ours.worst) if ours.worst else "every constraint"
        breach = f"violates {where} by {ours.violation:.3g}"
        if not ours.is_feasible(tol):
            return False, f"Asyn-PPG's point {breach}."
        if theirs is None and found.status.startswith("infeasible"):
            return (
                False,
                f"CVXPY finds the model infeasible, and Asyn-PPG's point {breach}. The model may be infeasible by about that much.",
            )
        if theirs is None:
            return (
                False,
                f"cannot tell: Asyn-PPG's point is feasible, but no reference solver returned one to compare it with ({found.status}).",
            )
        if self._gap(theirs) <= tol:
            size = max(np.abs(value).max(initial=0.0) for value in self._values.values())
            apart = bool(_largest_difference(self._values, found.values) > 1e-2 * size > 0)
            return (
                True,
                "the point is feasible, and the objectives agree."
                + " The points differ, so the optimum is flat or not unique." * apart,
            )
        lead = theirs.cost - ours.cost
        if not np.isfinite(ours.cost):
            return False, "Asyn-PPG's point is outside the domain of the objective."
        if (
            lead < 0
            and theirs.is_feasible(tol)
            and self._worth_of_violation(theirs, found.duals) < -lead / 2
        ):
            return (
                False,
                f"the reference is better: it is feasible, and its objective is ahead by {-lead:.3g}.",
            )
        worth = max(self._worth_of_violation(ours, duals) for duals in (self._duals, found.duals))
        if (
            lead > 0
            and worth < lead / 10
            and ours.share <= 1e-3 * tol
            and self._result.status == "optimal"
        ):
            return (
                True,
                f"Asyn-PPG's point is better: it is feasible, and its objective is ahead by {lead:.3g}. The reference is inaccurate.",
            )
        return (
            False,
            f"cannot tell which point is better: the objectives differ by {abs(lead):.3g}, which their violations could explain. Solve with a smaller tol.",
        )

    def _report(self, found: Reference, theirs: Assessment | None) -> Verification:
        ok, verdict = self._verdict(found, theirs)
        return Verification(
            ok,
            verdict,
            self._result.status,
            self._sign * self._ours.cost,
            found.solver,
            found.status,
            self._sign * theirs.cost if theirs else None,
            self._gap(theirs) if theirs else np.nan,
            self._ours.violation,
            theirs.violation if theirs else np.nan,
            _largest_difference(self._values, found.values),
            _largest_difference(self._duals, found.duals),
            found.values,
        )
