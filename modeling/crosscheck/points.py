"""The verdict on a point: Asyn-PPG's against those of the reference solves."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from asynppg.modeling.crosscheck.assessment import Assessment, Duals, Judge
from asynppg.modeling.crosscheck.attempts import Reference
from asynppg.modeling.crosscheck.evaluation import Point, Values

#: A point whose violations are below this share refutes a claim of infeasibility.
ROUNDING = 1e-10
# A point that has drifted far along a flat direction must not widen its own tolerances.
_FARTHEST_DRIFT = 100
# A point below this share of what is negligible is zero. At any other, at most the second share
# of its largest entry is negligible.
_NOISE, _MOST_NEGLIGIBLE = 1e-3, 0.1
# Points that differ by this share of the largest entry are worth a remark.
_APART = 1e-2


class Finding(NamedTuple):
    ok: bool
    verdict: str
    reference: Reference
    theirs: Assessment | None = None
    gap: float = np.nan


class _Rival(NamedTuple):
    """A reference point. `lead` is by how much our cost is lower, and `gap` its relative size."""

    reference: Reference
    assessment: Assessment
    lead: float
    gap: float

    def finding(self, ok: bool, verdict: str) -> Finding:
        return Finding(ok, verdict, self.reference, self.assessment, self.gap)


class Comparison:
    """`certified_cost` is the cost that Asyn-PPG reached, if its residuals are well within `tol`."""

    def __init__(
        self,
        judge: Judge,
        values: Values,
        duals: Duals,
        negligible: Values,
        tol: float,
        certified_cost: float | None,
    ) -> None:
        self._judge, self._duals, self._negligible = judge, duals, negligible
        self._tol, self._certified_cost = tol, certified_cost
        self.point = Point.of(values, self._floors(values))
        self.ours = judge.assess(self.point)
        self._rivals: list[_Rival] = []
        self._failures: list[Reference] = []

    def run(self, attempts: Iterable[Reference]) -> Finding:
        for found in attempts:
            if found.status.startswith("optimal"):
                self._rivals.append(self._meet(found))
            else:
                self._failures.append(found)
            if self._is_settled(found):
                break
        return self._finding()

    def _floors(self, *points: Values) -> Values:
        """What is negligible: the solver's estimate, unless the points themselves belie it."""
        estimate = self._negligible
        is_noise = all(np.all(np.abs(p[k]) <= _NOISE * estimate[k]) for p in points for k in p)
        if is_noise and self._is_zero_feasible:
            return estimate
        most = _MOST_NEGLIGIBLE * max(map(_largest, points))
        if not 0 < most < _largest(estimate):
            return estimate
        return {key: np.minimum(size, most) for key, size in estimate.items()}

    @functools.cached_property
    def _is_zero_feasible(self) -> bool:
        zeros = {key: np.zeros_like(size) for key, size in self._negligible.items()}
        return self._judge.assess(Point(zeros, self._negligible)).is_feasible(ROUNDING)

    def _meet(self, found: Reference) -> _Rival:
        values = self.point.values | found.values
        floors = self._floors(self.point.values, values)
        point, own = Point.of(values, floors), Point.of(self.point.values, floors)
        theirs = self._judge.assess(point)
        reach = _FARTHEST_DRIFT * _largest(point.sizes) if theirs.is_feasible(self._tol) else np.inf
        if floors is not self._negligible or _largest(own.sizes) > reach:
            sizes = {key: np.minimum(size, reach) for key, size in own.sizes.items()}
            self.ours = self._judge.assess(Point(own.values, sizes))
        lead = theirs.varying_cost - self.ours.varying_cost
        scale = np.fmax(theirs.cost_scale, self.ours.cost_floor)
        gap = 0.0 if lead == 0 else np.abs(lead) / scale
        return _Rival(found, theirs, lead, float(gap) if np.isfinite(gap) else np.inf)

    def _is_settled(self, last: Reference) -> bool:
        if not (self.ours.is_feasible(self._tol) and np.isfinite(self.ours.cost)):
            return last.status in ("optimal", "infeasible", "unbounded")
        if any(map(self._beats_ours, self._rivals)):
            return True
        confirmed = any(rival.reference.is_final for rival in self._rivals)
        return confirmed and any(map(self._agrees, self._rivals))

    def _agrees(self, rival: _Rival) -> bool:
        return rival.gap <= self._tol and rival.assessment.is_feasible(self._tol)

    def _beats_ours(self, rival: _Rival) -> bool:
        theirs = rival.assessment
        is_earned = theirs.saving(rival.reference.duals) < -rival.lead / 2
        return rival.gap > self._tol and theirs.is_feasible(self._tol) and is_earned

    def _finding(self) -> Finding:
        def merit(rival: _Rival) -> tuple[bool, bool, bool, float]:
            feasible = rival.assessment.is_feasible(self._tol)
            agrees = self._agrees(rival)
            return not self._beats_ours(rival), not agrees, not feasible, 0 if agrees else rival.gap

        best = min(self._rivals, key=merit, default=None)
        if objection := self._objection():
            return Finding(False, self._without_optimum(objection.status), objection)
        if best is None:
            failure = min(self._failures, key=lambda found: found.status == "solver_error")
            return Finding(False, self._without_optimum(failure.status), failure)
        if fault := self._fault():
            return best.finding(False, f"{fault}.")
        return best.finding(*self._against(best))

    def _objection(self) -> Reference | None:
        """An attempt in sound units that found no optimum to exist, unless a point refutes it."""
        points = (self.ours, *(rival.assessment for rival in self._rivals))
        doubts = ["unbounded"]
        if not any(point.is_feasible(ROUNDING) for point in points):
            doubts.append("infeasible")
        return next((f for f in self._failures if f.is_final and f.status in doubts), None)

    def _fault(self) -> str | None:
        if not self.ours.is_feasible(self._tol):
            return f"Asyn-PPG's point violates {self._judge.describe(self.ours.gravest)}"
        if not np.isfinite(self.ours.cost):
            return "the objective has no finite value at Asyn-PPG's point"
        return None

    def _without_optimum(self, status: str) -> str:
        if status.startswith("infeasible") and not self.ours.is_feasible(ROUNDING):
            breach = self._judge.describe(self.ours.gravest)
            return (
                f"the reference finds the model infeasible, and Asyn-PPG's point violates {breach}."
            )
        if fault := self._fault():
            return f"{fault}."
        if status.startswith("unbounded") and not self._rivals:
            return "the reference finds the model unbounded, so no point is optimal."
        return (
            f"cannot tell: Asyn-PPG's point is feasible, but the reference ends as {status}. "
            "Try another solver=."
        )

    def _is_certified(self) -> bool:
        """Whether Asyn-PPG's own residuals speak for the point, which may since have been moved."""
        if self._certified_cost is None:
            return False
        return abs(self.ours.cost - self._certified_cost) <= self._tol / 10 * self.ours.cost_scale

    def _against(self, rival: _Rival) -> tuple[bool, str]:
        if self._beats_ours(rival):
            return False, (
                "the reference is better: it is feasible, and its objective is ahead by "
                f"{-rival.lead:.3g}."
            )
        if self._agrees(rival):
            verdict = "the point is feasible, and the objectives agree."
            distance = largest_difference(self.point.values, rival.reference.values)
            if distance > _APART * _largest(self.point.sizes):
                verdict += " The points differ, so the optimum is nearly flat or not unique."
            return True, verdict
        saving = max(self.ours.saving(duals) for duals in (self._duals, rival.reference.duals))
        if saving < rival.lead / 10:
            ahead = f"it is feasible, and its objective is ahead by {rival.lead:.3g}"
            if self._is_certified():
                return True, f"Asyn-PPG's point is better: {ahead}. The reference is inaccurate."
            return (
                False,
                f"cannot tell whether Asyn-PPG's point is optimal, though it is better: {ahead}.",
            )
        return False, (
            f"cannot tell which point is better: the objectives differ by {abs(rival.lead):.3g}, "
            "and violations could explain the lower one. Solve with a smaller tol, or try "
            "another solver=."
        )


def _largest(values: Values) -> float:
    return max(float(np.abs(value).max(initial=0.0)) for value in values.values())


def largest_difference(ours: Values | Duals, theirs: Values | Duals) -> float:
    """Over the entries that both have. NaN if there are none."""

    def entries(value: object) -> np.ndarray:
        parts = value if isinstance(value, list) else [value]
        return np.concatenate([np.ravel(part, order="F") for part in parts])

    pairs = [(entries(ours[key]), entries(theirs[key])) for key in ours.keys() & theirs.keys()]
    gaps = [np.abs(a - b).max(initial=0.0) for a, b in pairs if a.size == b.size]
    return float(np.max(gaps)) if gaps else np.nan
