"""On a worker: a site's share of the cross-check. Only numbers and places leave it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.modeling.reference.assessment import Judge
from asynppg.modeling.reference.evaluation import Evaluator, Values
from asynppg.modeling.verification import pieces
from asynppg.modeling.verification.pieces import Terms
from asynppg.modeling.verification.points import Answer, Comparison
from asynppg.modeling.verification.unpooled import Appraisal
from asynppg.translators.ir.declaration import Declaration


def appraise(
    declaration: Declaration,
    exposed: Mapping[str, cp.Expression],
    values: Values,
    negligible: Values,
    prices: Sequence[Array],
    terms: Terms,
) -> Appraisal:
    answer = Answer(values, {}, negligible, None, terms.tol, "")
    here = Comparison(Judge(declaration), answer, terms.tol)
    ours, evaluate, fault = here.ours, Evaluator(here.point), None
    if not ours.is_feasible(terms.tol) and (requirement := ours.gravest.requirement):
        fault = f"{declaration.position(requirement.origin)} by {ours.gravest.amount:.3g}"
    entries = [np.ravel(evaluate(each).dense().value, "F") for each in exposed.values()]
    piece = replace(declaration, shared_costs=tuple(map(pieces.priced, exposed.values(), prices)))
    minimum = pieces.minimize(piece, list(exposed.values()), here.point, terms)
    joined = np.concatenate([np.zeros(0), *entries])
    return Appraisal(joined, ours.cost, ours.largest.amount, fault, minimum)
