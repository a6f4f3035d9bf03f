"""One of the two problems, as read and as a solver sees it."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import cvxpy as cp
import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.modeling.explanation.homework.boxed import Boxed
from asynppg.modeling.explanation.homework.reading import Reading
from asynppg.translators.atoms.linear_atoms import flat
from asynppg.translators.compat import internals
from asynppg.translators.compat.conic_data import ConicData, conic_data

# A coordinate's size is at least these shares of the largest values at the optimum.
_OF_ITS_VARIABLE, _OF_ALL = 0.1, 1e-2
# What a solver leaves of an optimum at 0 says nothing of sizes.
_ZERO = 1e-7


class Posed(Reading):
    """It changes the values of its variables.

    Attributes:
        value: The optimum, or NaN if CVXPY finds none.
        optimum: Its own coordinates there. Zeros if there is none.
        sizes: A typical size for each of those.
    """

    def __init__(
        self,
        problem: cp.Problem,
        solvable: cp.Problem,
        variables: list[cp.Variable],
        first: int,
        owners: Mapping[int, str],
        images: Sequence[cp.Expression] = (),
    ) -> None:
        super().__init__(problem, variables, first, owners, images)
        self._solvable, self.value = solvable, _least(solvable)
        parts = list(map(self._entries, variables))
        self.optimum: Array = np.concatenate([[], *parts])
        largest = np.abs(self.optimum).max(initial=0.0)
        nearby = np.repeat([np.abs(part).max(initial=0.0) for part in parts], np.diff(self.starts))
        least = np.maximum(_OF_ITS_VARIABLE * nearby, _OF_ALL * largest) if largest > _ZERO else 1.0
        self.sizes: Array = np.maximum(np.abs(self.optimum), least)

    def _entries(self, variable: cp.Variable) -> Array:
        is_known = math.isfinite(self.value) and internals.stored_value(variable) is not None
        return flat(internals.dense_value(variable)) if is_known else np.zeros(variable.size)

    def _conic(self, cost: cp.Expression, constraints: list[cp.Constraint]) -> ConicData | None:
        plain = cp.Variable(len(self.optimum))
        tie = plain == cp.hstack([cp.vec(variable, order="F") for variable in self.variables])
        try:
            problem = cp.Problem(cp.Minimize(cost), [*constraints, tie])
            return conic_data(problem, [plain], ignore_dpp=False)
        except Exception:  # CVXPY fails with errors of every kind.
            return None

    @cached_property
    def feasible_set(self) -> Boxed:
        return Boxed(self._conic(0, self.constraints), len(self.optimum))

    @cached_property
    def whole(self) -> Boxed:
        cost, constraints = self._solvable.objective.expr, self._solvable.constraints
        return Boxed(self._conic(cost, constraints), len(self.optimum))


def _least(problem: cp.Problem) -> float:
    top = cp.Variable()
    # CVXPY 1.9 fails on `partial_optimize` in an objective, but takes it in a constraint.
    bounded = cp.Problem(cp.Minimize(top), [problem.objective.expr <= top, *problem.constraints])
    for attempt, solver in ((problem, "CLARABEL"), (bounded, "CLARABEL"), (problem, "SCS")):
        try:
            value = attempt.solve(solver)
        except Exception:  # CVXPY and its solvers fail with errors of every kind.
            continue
        if attempt.status != "user_limit":
            return float(value)
    return math.nan
