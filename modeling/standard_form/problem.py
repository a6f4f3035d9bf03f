"""What `Problem.standard_form` returns."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from asynppg.backend.common.arrays import Array
from asynppg.backend.common.errors import ModelError
from asynppg.backend.problem.form import Point
from asynppg.modeling.rendering.phrases import counted
from asynppg.modeling.solving.lookup import translate_or_refuse
from asynppg.modeling.standard_form.agents import StandardAgent, StandardAgents
from asynppg.modeling.standard_form.arguments import vector
from asynppg.modeling.standard_form.functions import Gradient, Prox
from asynppg.translators.compat import internals
from asynppg.translators.compat.nesting import with_room
from asynppg.translators.ir.declaration import Declaration
from asynppg.translators.reductions.chain import Translation


class StandardProblem:
    """P1: minimize F(x) = sum_i f_i(x_i) + h_i(x_i) subject to A x = 0, in the model's units.

    The Lagrangian is F(x) + price' A x. x holds the variables in the agents' order, a matrix by
    columns, and then what the translation adds, such as slacks. Parameters count with the values
    that they had when this was made.

    Attributes:
        A: A sparse array, with a row for each price and a column for each entry of x.
        agents: A sequence, in which each member of a population is an agent.
    """

    def __init__(self, translation: Translation, sign: float) -> None:
        self._translation, self._form, self._sign = translation, translation.form, sign
        self.A: sp.csr_array = sp.csr_array(self._form.A, copy=True)
        self.agents: Sequence[StandardAgent] = StandardAgents(
            translation.model.declaration, self._form
        )

    def _checked(self, x: Array, method: str) -> Array:
        return vector(x, self._form.costs.size, f"x in {method}()", "column of A")

    def objective(self, x: Array) -> float:
        """F(x) without the indicators or, for a model that maximizes, -F(x)."""
        value = self._form.value(self._checked(x, "objective"))
        return self._sign * (np.inf if np.isnan(value) else value)

    @with_room
    def assign(self, x: Array, price: Array) -> None:
        """Give the model's variables their values at x, and its constraints their duals.

        The duals of the agents' own constraints are those that balance the gradient and the price
        at x. They are as accurate as x and the price are.
        """
        x = self._checked(x, "assign")
        price = vector(price, self._form.A.shape[0], "price in assign()", "row of A")
        if self._translation.misses_its_limits(x, is_unbounded=False):
            raise ModelError(
                "x in assign() breaks a bound so large that P1 takes it for no limit. If the bound "
                "is meant, state the model in larger units."
            )
        flattening = self._translation.flattening
        solution = self._translation.invert(self._point(x, price))
        duals = flattening.duals(solution)
        for variable, value in flattening.values(solution.x):
            internals.save_value(variable, value)
        for constraint, dual in duals:
            internals.save_duals(constraint, dual)

    def _point(self, x: Array, price: Array) -> Point:
        """One proximal gradient step yields a subgradient of h, and the local rows' multipliers."""
        form = self._form
        gradient, pressure = Gradient(form.costs)(x), form.A.T @ price
        slope = max(np.abs(gradient).max(), np.abs(pressure).max())
        step = (np.abs(x).max() or 1.0) / (slope or 1.0)
        v = x - step * (gradient + pressure)
        with np.errstate(all="ignore"):
            moved, multipliers = Prox(form.costs, form.local, form.owner)(v, step)
        if not np.isfinite(moved).all():
            raise ModelError(
                "assign() found no duals at this x. Check that it lies within the agents' own "
                "constraints, as a result of their prox does."
            )
        subgradient = (v - moved) / step - form.local.matrix.T @ multipliers
        return form.point(x, np.concatenate([price, multipliers]), subgradient)

    def __repr__(self) -> str:
        rows, columns = self._form.A.shape
        sizes = counted(len(self.agents), "agent"), counted(rows, "row"), counted(columns, "column")
        return f"StandardProblem({', '.join(sizes)})"


def standard_problem(declaration: Declaration, sign: float) -> StandardProblem:
    """`sign` is -1 if the user's objective is the negative of the declared cost."""
    return StandardProblem(translate_or_refuse(declaration), sign)
