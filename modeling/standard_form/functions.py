"""The gradient of f and the prox of h, by the code that `method="paper"` runs."""

from dataclasses import replace

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.kernels.packing import Side, pack_side
from asynppg.backend.kernels.slots import apply_update
from asynppg.backend.problem.costs import Costs
from asynppg.backend.problem.form import LocalRows, uncoupled
from asynppg.backend.runtime.exact import LocalProx
from asynppg.backend.scaling.layout import arrange

# The kernel gives x - step * gradient. At this step, x takes none of the gradient's digits.
_LONG_STEP = 2.0**200


def _update(side: Side, x: Array, step: float) -> Array:
    """The point after the gradient step, and after the prox."""
    scratch = np.zeros((3, len(x)))
    apply_update(side, x, np.full(len(x), step), scratch)
    return scratch[1:]


class Gradient:
    def __init__(self, costs: Costs) -> None:
        self._costs = costs
        is_separable = costs.matrix is None and not costs.smooth
        self._side = None if is_separable else pack_side(replace(costs, nonsmooth=()))

    def __call__(self, x: Array) -> Array:
        if self._side is None:
            return self._costs.linear + self._costs.diagonal * x
        return (x - _update(self._side, x, _LONG_STEP)[0]) / _LONG_STEP


class Prox:
    """Of one agent's h_i or, with `owner`, of all agents' at once."""

    def __init__(self, costs: Costs, local: LocalRows | None, owner: Array | None = None) -> None:
        zeros = np.zeros(costs.size)
        self._costs = costs = Costs(
            zeros, zeros, costs.lower, costs.upper, nonsmooth=costs.nonsmooth
        )
        self._side = pack_side(costs) if costs.nonsmooth else None
        self._solver: LocalProx | None = None
        if local is not None and local.costs.size:
            owner = np.zeros(costs.size, dtype=np.int32) if owner is None else owner
            layout = arrange(uncoupled(costs, local, owner), exact_slacks=False)
            self._solver = LocalProx(layout.subproblem)
            self._solved = np.arange(costs.size)[layout.columns][self._solver.columns]

    def __call__(self, v: Array, step: float) -> tuple[Array, Array]:
        """The prox, and the multipliers of the local rows. NaN where the local solver fails."""
        if self._side is None:
            x = np.minimum(np.maximum(v, self._costs.lower), self._costs.upper)
        else:
            x = _update(self._side, v, step)[1]
        if self._solver is None:
            return x, x[:0]
        solved = self._solved
        x[solved], multipliers = self._solver(v[solved], np.full(len(solved), step))
        return x, multipliers
