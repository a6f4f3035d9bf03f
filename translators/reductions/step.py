"""What every step of the translation offers."""

from abc import ABC, abstractmethod

import cvxpy as cp
import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.translators.atoms.export import to_cvxpy
from asynppg.translators.ir.model import Block, Model, Solution


class Step(ABC):
    """A rewriting of the model that keeps its optimum. Making a step applies it."""

    #: That of its stage in a lesson. A step that only changes how an agent computes has none.
    title = ""
    #: Why the step is needed, and why the optimum does not change. Formulas stand between dollar
    #: signs, in the paper's letters, which a lesson replaces where the user has taken them.
    reason = ""

    def __init__(self, before: Model, tol: float) -> None:
        """Raises a `Contradiction` where constraints miss each other by more than `tol` allows."""
        self.before, self.tol = before, tol
        #: The origins of what the step rewrote.
        self.changed: Array = np.zeros(0, dtype=int)
        self.after = self.apply(before)

    @abstractmethod
    def apply(self, model: Model) -> Model:
        """The rewritten model; `model` itself if there is nothing to do."""

    @abstractmethod
    def invert(self, solution: Solution) -> Solution:
        """A solution of `before`, from one of `after`."""

    @property
    def did_something(self) -> bool:
        return self.after is not self.before

    @property
    def new_blocks(self) -> tuple[Block, ...]:
        return self.after.blocks[len(self.before.blocks) :]

    def to_cvxpy(self) -> cp.Problem:
        return to_cvxpy(self.after)
