"""The agents of P1, each made when it is first asked for."""

import numbers
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import overload

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.common.errors import ModelError, require_number
from asynppg.backend.problem.curvature import agent_constants
from asynppg.backend.problem.form import StandardForm
from asynppg.modeling.rendering.phrases import counted
from asynppg.modeling.standard_form.arguments import vector
from asynppg.modeling.standard_form.functions import Gradient, Prox
from asynppg.modeling.standard_form.parts import Parts
from asynppg.translators.ir.declaration import Declaration

_EACH = "of the agent's columns, as in x[agent.columns]"


class StandardAgent:
    """One agent of P1, or one member of a population, with its cost f_i + h_i.

    Attributes:
        name: As in the model.
        columns: Its entries of x, so that x_i is `x[columns]` and A_i is `A[:, columns]`.
    """

    def __init__(self, agents: "StandardAgents", number: int) -> None:
        self._agents, self._number = agents, number
        self.name: str = agents._declaration.agent_name(number)
        self.columns: Array = agents._parts.columns(number)

    @property
    def L(self) -> float:
        """A Lipschitz constant of the gradient of f_i."""
        return float(self._agents._constants[0][self._number])

    @property
    def mu(self) -> float:
        """A modulus of strong convexity of f_i. It is 0 if the agent holds a slack."""
        return float(self._agents._constants[1][self._number])

    @cached_property
    def _gradient(self) -> Gradient:
        return Gradient(self._agents._parts.costs(self._number))

    @cached_property
    def _prox(self) -> Prox:
        parts = self._agents._parts
        return Prox(parts.costs(self._number), parts.local_rows(self._number))

    def gradient(self, x_i: Array) -> Array:
        """The gradient of f_i."""
        subject = f"x_i in the gradient of agent {self.name!r}"
        found = self._gradient(vector(x_i, len(self.columns), subject, _EACH))
        if not np.isfinite(found).all():
            raise ModelError(
                f"The smooth cost of agent {self.name!r} has no finite gradient at this x_i. "
                "Keep x_i within the agent's bounds, as its prox does."
            )
        return found

    def prox(self, v: Array, step: float) -> Array:
        """The x_i that minimizes h_i(x_i) + ||x_i - v||^2 / (2 step)."""
        whose = f"in the prox of agent {self.name!r}"
        v = vector(v, len(self.columns), f"v {whose}", _EACH)
        if isinstance(step, np.ndarray) and step.size == 1:
            step = step.item()
        found = self._prox(v, require_number(f"step {whose}", step))[0]
        if not np.isfinite(found).all():
            raise ModelError(
                f"The prox of agent {self.name!r} was not found. Its own constraints may admit no "
                "point, which solve() would explain. Otherwise, bring v and step to a sane size."
            )
        return found

    def __repr__(self) -> str:
        return f"StandardAgent({self.name!r}, {counted(len(self.columns), 'column')})"


class StandardAgents(Sequence[StandardAgent]):
    def __init__(self, declaration: Declaration, form: StandardForm) -> None:
        self._declaration, self._form = declaration, form
        self._made: dict[int, StandardAgent] = {}

    @cached_property
    def _parts(self) -> Parts:
        return Parts(self._form)

    @cached_property
    def _constants(self) -> tuple[Array, Array]:
        return agent_constants(self._form.costs, self._form.owner, len(self))

    def _agent(self, number: int) -> StandardAgent:
        if number not in self._made:
            self._made[number] = StandardAgent(self, number)
        return self._made[number]

    def __len__(self) -> int:
        return self._form.agent_count

    def __iter__(self) -> Iterator[StandardAgent]:
        return map(self._agent, range(len(self)))

    @overload
    def __getitem__(self, index: int) -> StandardAgent: ...

    @overload
    def __getitem__(self, index: slice) -> list[StandardAgent]: ...

    def __getitem__(self, index: int | slice) -> StandardAgent | list[StandardAgent]:
        if isinstance(index, slice):
            return list(map(self._agent, range(len(self))[index]))
        if not isinstance(index, numbers.Integral):
            raise ModelError(
                f"agents is indexed by position, not by {index!r}. To go by name, make "
                "{agent.name: agent for agent in form.agents}."
            )
        if not -len(self) <= index < len(self):
            raise IndexError(f"There is no agent {index} among {counted(len(self), 'agent')}.")
        return self._agent(int(index) % len(self))

    def __repr__(self) -> str:
        rest = [f"and {len(self) - 6:,} more"] if len(self) > 6 else []
        return f"[{', '.join([*map(repr, self[:6]), *rest])}]"
