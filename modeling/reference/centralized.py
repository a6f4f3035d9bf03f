"""The centralized problem, and CVXPY's solvers on it. Only the cross-check uses them."""

from collections.abc import Iterator
from contextlib import contextmanager

import cvxpy as cp
import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.common.errors import ModelError
from asynppg.modeling.reference.boxes import equivalent_within, read_boxes, with_terms
from asynppg.modeling.reference.evaluation import opaque_variables
from asynppg.translators.atoms.export import with_multipliers
from asynppg.translators.compat import internals
from asynppg.translators.compat.silence import silenced
from asynppg.translators.ir.declaration import Declaration
from asynppg.translators.ir.model import Model
from asynppg.translators.symbolic.atom import formulas_in

_TIGHT: dict[str, dict[str, float]] = {
    "CLARABEL": {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-11, "tol_feas": 1e-12, "max_iter": 400},
    "SCS": {"eps": 1e-9, "time_limit_secs": 20},
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 200_000, "time_limit": 20},
    "HIGHS": {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
}


@contextmanager
def quietly() -> Iterator[None]:
    """Without CVXPY's advice to vectorise or to try another solver, or NumPy's word on NaN."""
    with silenced(), np.errstate(all="ignore"):
        yield


def as_written(declaration: Declaration, sign: float = 1.0) -> cp.Problem:
    terms = [term if term.shape == () else cp.sum(term) for term in declaration.costs()]
    cost = internals.total(terms)
    with quietly():
        objective = cp.Minimize(cost) if sign > 0 else cp.Maximize(internals.NegExpression(cost))
        return cp.Problem(objective, declaration.constraints())


def centralized(declaration: Declaration, sign: float = 1.0) -> cp.Problem:
    """As written, but for formulas that CVXPY's atoms can state only between their bounds."""
    problem = as_written(declaration, sign)
    with quietly():
        formulas = formulas_in([problem.objective])
        boxes = read_boxes(problem, parameters=False) if formulas else {}
        written = {id(f): equivalent_within(f, boxes) for f in formulas if not f.parameters()}
        return with_terms(problem, {key: term for key, term in written.items() if term is not None})


def _leaves(declaration: Declaration) -> list[cp.Variable]:
    constraints = [c for c in declaration.constraints() if c is not False]
    return [*declaration.variables(), *(dual for c in constraints for dual in c.dual_variables)]


@contextmanager
def preserved(declaration: Declaration) -> Iterator[None]:
    """Clear the values and duals, and put them back afterwards, whatever happens."""
    with internals.values_kept(_leaves(declaration)):
        clear(declaration)
        yield


def clear(declaration: Declaration) -> None:
    for leaf in _leaves(declaration):
        internals.restore_value(leaf, None)


def duals(declaration: Declaration) -> dict[int, list[Array]]:
    """The present duals of the constraints that have them, by `id()`. A cone's has parts."""
    found = {}
    for constraint in declaration.constraints():
        parts = [] if constraint is False else [dual.value for dual in constraint.dual_variables]
        if parts and all(part is not None for part in parts):
            found[id(constraint)] = [np.asarray(part, dtype=float) for part in parts]
    return found


def run(problem: cp.Problem, solver: str, *, tight: bool) -> str:
    """Solve, and return the status. A solver that fails or refuses gives "solver_error"."""
    options = _TIGHT.get(solver, {}) if tight else {}
    try:
        with quietly():
            problem = _with_plain_objective(problem)
            # CVXPY cannot put a Parameter's value in its place inside an opaque term.
            ignore_dpp = not (problem.parameters() and opaque_variables(problem.constraints))
            # A warm start would bring the last attempt's settings with it.
            problem.solve(solver=solver, ignore_dpp=ignore_dpp, warm_start=False, **options)
    except Exception:  # CVXPY and its solvers fail with errors of every kind.
        return "solver_error"
    return problem.status


def _with_plain_objective(problem: cp.Problem) -> cp.Problem:
    """CVXPY 1.9 fails on `partial_optimize` in an objective, but takes it in a constraint."""
    if not opaque_variables([problem.objective]):
        return problem
    bound, goal = cp.Variable(), problem.objective
    holds = goal.expr >= bound if isinstance(goal, cp.Maximize) else goal.expr <= bound
    return cp.Problem(type(goal)(bound), [holds, *problem.constraints])


def solve_standard_form(model: Model) -> tuple[Array, Array]:
    """x* of P1, and the multipliers of A x = 0 and then of the local rows."""
    problem, solution = with_multipliers(model)
    for tight in (True, False):
        status = run(problem, "CLARABEL", tight=tight)
        if status.startswith("optimal"):
            return solution()
    raise ModelError(f"Theorem 1's bound needs a solution, but CVXPY reports {status}.")
