"""The cost that a solve reports."""

import math

import cvxpy as cp
import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.termination.residuals import Residuals
from asynppg.translators.canon.flattening import Flattening
from asynppg.translators.compat import internals

# Residuals above this say nothing of P1's objective, and below it they bound its error.
_CONVERGED, _ERROR_PER_RESIDUAL = 1e-3, 10
_RATIOS = (cp.quad_over_lin, cp.MatrixFrac, cp.kl_div, cp.rel_entr, cp.perspective)


def cost_at(
    flattening: Flattening, x: Array, residuals: Residuals, elsewhere: float = 0.0
) -> float:
    """The user's own cost at x, which the variables must already hold, plus that of remote agents.

    On the edge of its domain an atom turns a rounding error into any number, as in 1e-8 ** 2 /
    1e-17. P1 bounds the atom by a variable of its own, so there its objective is the right one.
    """
    costs = flattening.after.declaration.costs()
    with np.errstate(all="ignore"):
        value = elsewhere + (
            internals.total_value(costs) if flattening.did_something else flattening.after.value(x)
        )
    if not math.isfinite(value):
        return float(residuals.objective)
    error = _ERROR_PER_RESIDUAL * residuals.worst * residuals.objective_scale
    is_off = residuals.worst <= _CONVERGED and abs(value - residuals.objective) > error
    return float(residuals.objective if is_off and _has_a_ratio(costs) else value)


def _has_a_ratio(terms: list[cp.Expression]) -> bool:
    """Only such an atom jumps on the edge of its domain. P1's objective has errors of its own."""
    waiting, seen = list(terms), set()
    while waiting:
        if id(node := waiting.pop()) not in seen and isinstance(node, internals.Atom):
            divisor = node.args[0 if isinstance(node, cp.perspective) else -1]
            if isinstance(node, _RATIOS) and not divisor.is_constant():
                return True
            seen.add(id(node))
            waiting += node.args
    return False
