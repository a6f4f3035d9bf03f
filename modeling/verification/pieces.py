"""One piece of the Lagrangian, which CVXPY minimizes by itself: a site, or all that is not one.

At any prices, the pieces' minima add up to a lower bound on the optimum. A piece's regret is how
far the point is above its minimum.
"""

from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.modeling.reference import centralized
from asynppg.modeling.reference.assessment import Assessment, Judge, implied
from asynppg.modeling.reference.attempts import Attempts, Reference
from asynppg.modeling.reference.evaluation import Evaluator, Point
from asynppg.modeling.verification.statuses import StatusCheck
from asynppg.translators.ir.declaration import Declaration

#: A price that is off by rounding makes a linear piece unbounded. The search is then kept within
#: so many times the size of the priced expressions.
REACHES = (np.inf, 1e3, 1.0)
# A regret is judged against this share of the piece's terms, before they cancel.
_SHARE_OF_TERMS = 0.1


class Terms(NamedTuple):
    """What all pieces are checked by."""

    solver: str
    tol: float
    #: No regret is judged against less, and no expression is taken to be smaller.
    least_cost: float
    least_size: float


class Minimum(NamedTuple):
    solver: str
    status: str
    #: NaN if CVXPY found none.
    value: float = np.nan
    regret: float = np.nan
    is_close: bool = False
    reach: float = np.inf


def priced(expression: cp.Expression, price: Array) -> cp.Expression:
    return cp.sum(cp.multiply(np.reshape(price, expression.shape, order="F"), expression))


def _within_reach(
    piece: Declaration, held: Sequence[cp.Expression], point: Point, terms: Terms, reach: float
) -> Declaration:
    evaluate, boxes = Evaluator(point), []
    for expression in held if reach < np.inf else ():
        centre = evaluate(expression).dense().value
        radius = reach * max(np.abs(centre).max(), terms.least_size)
        boxes += [expression >= centre - radius, expression <= centre + radius]
    return replace(piece, coupling=(*piece.coupling, *boxes))


def _minima(
    piece: Declaration, point: Point, terms: Terms, cost_unit: float
) -> Generator[tuple[Reference, Assessment | None], None, None]:
    """Ever more careful solves, up to one that finds no minimum to exist."""
    judge, floors = Judge(piece), point.sizes
    with centralized.preserved(piece):
        for found in Attempts(piece, terms.solver, point, cost_unit):
            if found.status.startswith("optimal") and found.is_final:
                theirs = judge.assess(Point.of(point.values | found.values, floors))
                yield found, theirs if theirs.is_feasible(terms.tol) else None
            elif found.status in ("unbounded", "infeasible"):
                yield found, None
                return


def minimize(
    piece: Declaration, held: Sequence[cp.Expression], point: Point, terms: Terms
) -> Minimum:
    """The minimum that is closest to the point's value, with `held` within each reach in turn."""
    ours, best = Judge(piece).assess(point), Minimum(terms.solver, "solver_error")
    unit = max(_SHARE_OF_TERMS * ours.cost_size, terms.least_cost)
    for reach in REACHES:
        minima = _minima(_within_reach(piece, held, point, terms, reach), point, terms, unit)
        for found, theirs in minima:
            if theirs is None:
                best = best if np.isfinite(best.value) else Minimum(found.solver, found.status)
                continue
            regret = ours.varying_cost - theirs.varying_cost
            allowed = terms.tol * max(unit, _SHARE_OF_TERMS * theirs.cost_size)
            if not abs(regret) >= abs(best.regret):
                is_close = bool(abs(regret) <= allowed)
                best = Minimum(found.solver, found.status, theirs.cost, regret, is_close, reach)
            # A better point is proof enough. A worse one only shows a reference that fell short.
            if regret >= -allowed:
                break
        minima.close()
        # A far minimum has large terms. They excuse its regret, which would still spoil the bound.
        if abs(best.regret) <= terms.tol * unit:
            break
    return best


def is_empty(declaration: Declaration, terms: Terms) -> tuple[bool, str]:
    """Whether CVXPY finds that no point meets the constraints, and by which solver."""
    with centralized.preserved(declaration):
        check = StatusCheck(declaration, Judge(declaration), "", terms.solver, terms.tol)
        found = check.run("infeasible")
    return found.ok, found.reference.solver


def least_payment(
    declaration: Declaration, prices: Sequence[tuple[cp.Expression, Array]], terms: Terms
) -> Minimum:
    """Over the feasible set, whatever the costs. `terms` has the reach that may be needed."""
    domains = [c for term in declaration.costs() for c in implied(term) if c.is_dcp()]
    piece = Declaration(
        tuple(party._replace(costs=()) for party in declaration.parties),
        (*declaration.coupling, *domains),
        tuple(priced(*pair) for pair in prices),
    )
    zeros = {variable.id: np.zeros(variable.shape) for variable in declaration.variables()}
    origin = Point(zeros, {key: each + terms.least_size for key, each in zeros.items()})
    held, last = [expression for expression, _ in prices], Minimum(terms.solver, "solver_error")
    for reach in REACHES[:2]:
        minima = _minima(_within_reach(piece, held, origin, terms, reach), origin, terms, 1.0)
        found, theirs = next(minima, (None, None))
        minima.close()
        if found and theirs:
            return Minimum(found.solver, found.status, theirs.cost, reach=reach)
        last = Minimum(found.solver, found.status) if found else last
    return last
