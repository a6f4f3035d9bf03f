"""Centralized solutions from CVXPY. Only the cross-check uses them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from asynppg.backend.arrays import Array
from asynppg.backend.errors import ModelError
from asynppg.modeling.evaluation import Assessment, Values
from asynppg.translators import internals
from asynppg.translators.declaration import Declaration
from asynppg.translators.export import to_cvxpy
from asynppg.translators.model import Model
from asynppg.translators.variables import free_entries

_TIGHT: dict[str, dict[str, Any]] = {
    "CLARABEL": {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-11, "tol_feas": 1e-11, "max_iter": 400},
    "SCS": {"eps": 1e-9, "time_limit_secs": 20},
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 200_000, "time_limit": 20},
}


@dataclass(frozen=True)
class Reference:
    """One attempt at the centralized problem. Values and duals are by id, and empty if it failed."""

    solver: str
    status: str
    values: Values
    duals: dict[int, Any]


def centralized(declaration: Declaration, sign: float = 1.0) -> cp.Problem:
    cost = internals.total(
        [term if term.shape == () else cp.sum(term) for term in declaration.costs()]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # CVXPY advises vectorising, which is not the user's aim.
        return cp.Problem(
            cp.Minimize(cost) if sign > 0 else cp.Maximize(-cost), declaration.constraints()
        )


@contextmanager
def preserved(declaration: Declaration) -> Iterator[None]:
    """Put values and duals back afterwards, whatever happens."""
    constraints = [c for c in declaration.constraints() if c is not False]
    leaves = [*declaration.variables(), *(dual for c in constraints for dual in c.dual_variables)]
    stored = [internals.stored_value(leaf) for leaf in leaves]
    try:
        yield
    finally:
        for leaf, value in zip(leaves, stored):
            internals.restore_value(leaf, value)


def _run(problem: cp.Problem, solver: str, tight: bool) -> str:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(
                solver=solver, ignore_dpp=True, **(_TIGHT.get(solver, {}) if tight else {})
            )
    except (cp.SolverError, ValueError, ArithmeticError):
        return "solver_error"
    return problem.status


def _plain(declaration: Declaration, solver: str, tight: bool) -> Reference:
    problem = centralized(declaration)
    status, label = _run(problem, solver, tight), solver + " (tight)" * tight
    if not status.startswith("optimal"):
        return Reference(label, status, {}, {})
    values = {v.id: internals.dense_value(v) for v in problem.variables()}
    return Reference(label, status, values, {id(c): c.dual_value for c in problem.constraints})


def _rescaled(declaration: Declaration, solver: str, sizes: Values, at: Assessment) -> Reference:
    """Solve in units in which the variables, the rows and the objective are all about 1."""
    problem, stand_ins, domains = centralized(declaration), {}, []
    for variable in problem.variables():
        if variable.id in sizes and free_entries(variable) is None:
            signs = {name: variable.attributes[name] for name in ("nonneg", "nonpos", "pos", "neg")}
            stand_ins[id(variable)] = float(np.mean(sizes[variable.id]) or 1.0) * cp.Variable(
                variable.shape, **signs
            )
            domains += variable.domain
    constraints, factors = [], []
    for constraint in problem.constraints + domains:
        copy, factor = internals.substituted(constraint, stand_ins), np.ones(())
        if (
            isinstance(constraint, internals.Equality | internals.Inequality)
            and id(constraint) in at.sizes
        ):
            size = at.sizes[id(constraint)]
            factor = 1 / np.where(np.isfinite(size) & (size > 0), size, 1.0)
            copy = type(constraint)(cp.multiply(factor, copy.expr), cp.Constant(0))
        constraints.append(copy)
        factors.append(factor)
    unit = at.cost_size if 0 < at.cost_size < np.inf else 1.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        scaled = cp.Problem(
            cp.Minimize(internals.substituted(problem.objective.expr, stand_ins) / unit),
            constraints,
        )
    status, label = _run(scaled, solver, True), f"{solver} (tight, rescaled)"
    if not status.startswith("optimal"):
        return Reference(label, status, {}, {})
    values = {v.id: internals.dense_value(stand_ins.get(id(v), v)) for v in problem.variables()}
    duals = {
        id(original): copy.dual_value * factor * unit
        for original, copy, factor in zip(problem.constraints, constraints, factors)
        if len(copy.dual_variables) == 1 and copy.dual_value is not None
    }
    return Reference(label, status, values, duals)


def attempts(
    declaration: Declaration, solver: str | None, guide: tuple[Values, Assessment] | None
) -> Iterator[Reference]:
    """Ever more careful solves. `guide` has the variables' sizes and those of their expressions."""
    first = (solver or "CLARABEL").upper()
    if first not in cp.installed_solvers():
        raise ModelError(
            f"The solver {solver!r} is not installed. Choose from {', '.join(cp.installed_solvers())}."
        )
    yield _plain(declaration, first, False)
    if first in _TIGHT:
        yield _plain(declaration, first, True)
    if guide:
        yield _rescaled(declaration, first, *guide)
    for other in ("CLARABEL", "HIGHS" if centralized(declaration).is_lp() else "SCS"):
        if other != first:
            yield (
                _rescaled(declaration, other, *guide) if guide else _plain(declaration, other, True)
            )


def solve_standard_form(model: Model) -> tuple[Array, Array]:
    """x* of P1, and the multiplier of A x = 0."""
    problem = to_cvxpy(model)
    if not any(_run(problem, "CLARABEL", tight).startswith("optimal") for tight in (True, False)):
        raise ModelError(f"Theorem 1's bound needs a solution, but CVXPY reports {problem.status}.")
    multiplier = problem.constraints[0].dual_value if model.rows.body.size else np.zeros(0)
    return problem.variables()[0].value, multiplier
