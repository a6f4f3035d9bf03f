"""The whole translation: the steps in order, and the way back through them."""

import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.kernels.prox import prox
from asynppg.backend.problem.form import Point
from asynppg.backend.termination.certificates import Conflict
from asynppg.translators.canon import ownership
from asynppg.translators.canon.flattening import Flattening
from asynppg.translators.ir.declaration import Declaration
from asynppg.translators.ir.model import Contradiction, Model, Solution
from asynppg.translators.reductions.assembly import Assembly
from asynppg.translators.reductions.bounds import Bounds
from asynppg.translators.reductions.conflicts import Infeasible
from asynppg.translators.reductions.formulas import Formulas
from asynppg.translators.reductions.lifting import Lifting
from asynppg.translators.reductions.limits import Limits
from asynppg.translators.reductions.local_sets import LocalSets
from asynppg.translators.reductions.ramps import Ramps
from asynppg.translators.reductions.screening import Screening
from asynppg.translators.reductions.slacks import Slacks
from asynppg.translators.reductions.step import Step
from asynppg.translators.reductions.sums import Sums
from asynppg.translators.reductions.tidying import Tidying

_Step = TypeVar("_Step", bound=Step)
_USUAL_TOL, _FAR = 1e-6, 1e4


class Translation:
    """Raises `Infeasible` where a conflict beyond `tol` shows without solving.

    Args:
        earlier: That of the last solve, which was feasible. Conflicts are then looked for less.
        tol: With 0, which asks a run for no accuracy, the usual one holds here.
        is_literal: Whether huge bounds stay and squares are not multiplied out, since one of
            those short cuts has spoilt an answer.
    """

    def __init__(
        self,
        flattening: Flattening,
        earlier: "Translation | None" = None,
        tol: float = 0.0,
        *,
        is_literal: bool = False,
    ) -> None:
        self.flattening, self.model = flattening, flattening.after
        self.is_literal: bool = is_literal or (earlier is not None and earlier.is_literal)
        self.steps: list[Step] = []
        self._tol = tol or _USUAL_TOL
        ownership.check_members_apart(self.model)
        try:
            with np.errstate(all="ignore"):
                self._limits = None if self.is_literal else self._take(Limits)
                screening = functools.partial(Screening, propagates=earlier is None)
                for make in (Bounds, Formulas, Tidying, screening, Ramps, Sums, LocalSets):
                    self._take(make)
        except Contradiction as found:
            raise Infeasible(flattening, self._back(found.certificate), found.shortfall) from None
        lifting, slacks = self._take(Lifting), self._take(Slacks)
        slack = np.full(self.model.rows.body.size, -1)
        slack[len(slack) - lifting.exact :] = np.arange(-lifting.exact, 0) + lifting.after.size
        slack[slacks.rows] = lifting.after.size + np.arange(len(slacks.rows))
        self._assembly = Assembly(self.model, slack, keeps_squares=self.is_literal)
        self.form = self._assembly.form

    def _take(self, make: Callable[[Model, float], _Step]) -> _Step:
        step = make(self.model, self._tol)
        self.steps.append(step)
        self.model = step.after
        return step

    def _back(self, solution: Solution) -> Solution:
        for step in reversed(self.steps):
            if step.did_something:
                solution = step.invert(solution)
        return solution

    def invert(self, point: Point, *, is_certificate: bool = False) -> Solution:
        """A point of P1 as a solution of the flattened model."""
        return self._back(self._assembly.invert(point, is_certificate=is_certificate))

    def misses_its_limits(self, x: Array, *, is_unbounded: bool) -> bool:
        """Whether a run that ended at x shows that the huge bounds which were left out matter."""
        limits = self._limits
        return (
            limits is not None and limits.did_something and (is_unbounded or not limits.are_met(x))
        )

    def blame(self, conflict: Conflict, x: Array) -> Infeasible:
        """The user's constraints behind a certificate of infeasibility."""
        largest = np.abs(conflict.rows).max(initial=0.0) or np.abs(conflict.columns).max()
        rows, columns = conflict.rows / largest, conflict.columns / largest
        # A normal is shared out among a set's constraints by those that hold where it points.
        far = _FAR * (1 + np.abs(x).max(initial=0.0)) / (np.abs(columns).max(initial=0.0) or 1.0)
        pressed = prox(self.form.costs.domain(), x + far * columns, 1.0)
        certificate = self.invert(self.form.point(pressed, rows, columns), is_certificate=True)
        return Infeasible(self.flattening, certificate, conflict.shortfall / largest)


def translate(declaration: Declaration) -> Translation:
    return Translation(Flattening(declaration))
