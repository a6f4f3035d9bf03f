"""ADMM for the sharing problem, as in section 7.3 of Boyd, Parikh, Chu, Peleato and Eckstein.

With n_r agents in row r, whose slack z has the cost g, a round is

    agent i      x_i        <- argmin f_i + h_i + price'A_i x + rho/2 |A_i (x - x_i)|^2
    coordinator  z          <- argmin g(z) - multiplier'z + rho/(2n) |A x - z|^2
                 multiplier <- multiplier + rho/n (A x - z)
                 price      <- multiplier + rho/n (A x - z)

On a consensus graph n = 2, and this is the usual ADMM over its edges.
"""

import numpy as np

from asynppg.backend.algorithms.base import Learned, Settings, Start
from asynppg.backend.algorithms.rounds.base import Failure, InRounds
from asynppg.backend.algorithms.rounds.course import Course
from asynppg.backend.algorithms.tuning import Weight
from asynppg.backend.common.arrays import Array
from asynppg.backend.problem.form import StandardForm
from asynppg.backend.runtime.run import Run
from asynppg.backend.termination.status import Termination

# The default rho is revised after so many rounds, and then whenever the run has grown by a factor.
_FIRST_BALANCE, _BALANCE_SPACING = 5, 1.3


class ADMM(InRounds):
    name, title, options = "admm", "ADMM", ("rho",)
    without_minimum = (
        "The cost of {agents} has no minimum, even with a penalty on the coupling rows, so the "
        "model has none. Bound those variables, or check the signs of their costs."
    )

    def __init__(self, form: StandardForm, run: Run, settings: Settings, start: Start) -> None:
        super().__init__(form, run, settings, start)
        rows, self._rho = self.rows, settings.options.get("rho")
        if self._rho is None:
            self.penalty = rows.agent_counts * rows.natural_step
            self.factor = float(np.clip(start.number(self.name, "factor", 1.0), 1e-6, 1e6))
        else:
            self.penalty = np.full(rows.count, self._rho, dtype=float)
        lead = start.recall(self.name, "lead", (rows.count,))
        if lead is not None and not start.is_moved:
            self.price = self.multiplier + lead
        self._weight, self._marked = Weight(self.factor, self.factor), self.multiplier
        self._next_balance = _FIRST_BALANCE if self._rho is None else np.inf

    def update(self, load: Array) -> None:
        excess = self.rows.excess(load, self.multiplier, self._step())
        self.multiplier = self.multiplier + self._step() * excess
        if self.rounds >= self._next_balance:
            self._balance()
        self.price = self.multiplier + self._step() * excess

    def _step(self) -> Array:
        """rho / n."""
        return self.factor * self.penalty / self.rows.agent_counts

    def _balance(self) -> None:
        """Residual balancing, on both residuals' sums since it was last done.

        The primal ones add up to the multiplier's move, and the dual ones to that of the loads.
        """
        turned, self._marked = self.rows.price_norm(self.multiplier - self._marked), self.multiplier
        self._weight.balance(self.exchange.travelled(), turned, self.rounds, 0.0)
        self.factor = self._weight.value
        self._next_balance = max(self.rounds + _FIRST_BALANCE, _BALANCE_SPACING * self.rounds)

    def diagnose(self, course: Course) -> Failure | None:
        """It converges for every rho, so only a very long standstill counts."""
        if not course.is_hopeless:
            return None
        found = course.residuals
        if found.primal > found.dual:
            cause = f"The coupling rows go on missing by a relative {found.primal:.0e}."
            fix = "Raise rho, or leave it out" if self._rho else "Try method='newton'"
            return Failure(f"{cause} {fix}. If that stays, the model may be slightly infeasible.")
        cause = f"The agents only crawl, with a relative dual residual of {found.dual:.0e}."
        fix = "Lower rho, or leave it out" if self._rho else "Try method='newton'"
        return Failure(f"{cause} {fix}.")

    def learned(self, termination: Termination) -> Learned:
        return {"factor": np.array(self.factor), "lead": self.price - self.multiplier}
