"""Dual decomposition: gradient ascent on the dual function, whose gradient is the agents' load.

With the cost g of the rows' slack z, a round is

    agent i      x_i   <- argmin f_i + h_i + price'A_i x
    coordinator  z     <- argmin g(z) - price'z + step/2 |A x - z|^2
                 price <- price + step (A x - z)

For A x == b that is price + step (A x - b), and for A x <= b the positive part of the same.
"""

import numpy as np

from asynppg.backend.algorithms.base import Learned, Settings, Start
from asynppg.backend.algorithms.rounds.base import Failure, InRounds
from asynppg.backend.algorithms.rounds.course import Course
from asynppg.backend.common.arrays import Array, dot
from asynppg.backend.problem.form import StandardForm
from asynppg.backend.runtime.run import Run
from asynppg.backend.termination.status import Termination

# The default step is a multiple of each row's natural one. It starts here, and keeps this range.
_FIRST_LENGTH, _LENGTHS = 0.5, (1e-100, 1e9)
# A default step that has fallen to this share of its peak is closing in on a kink.
_COLLAPSED = 1e-6
# An oscillation is given so many rounds to die down, and so many prices may have no answer.
_PATIENCE, _MOST_RETREATS = 60, 10
_JUMPS = (
    "It oscillates: the load of {agents} jumps back and forth as the price moves. Where a cost is "
    "linear, an agent answers with all or nothing, and no price makes it choose the amount in "
    "between. Add a strictly convex term, or use method='admm', which also tells whether the "
    "model is feasible."
)


class DualDecomposition(InRounds):
    name, title, options = "dual_decomposition", "Dual decomposition", ("step",)
    without_minimum = (
        "It does not apply to this model: at the last price, the problem of {agents} is "
        "unbounded. Bound their variables, or use method='admm', whose penalty holds them, and "
        "also those that a shared cost or a nonlinear coupling constraint adds."
    )

    def __init__(self, form: StandardForm, run: Run, settings: Settings, start: Start) -> None:
        super().__init__(form, run, settings, start)
        #: The user's step, or 0.
        self._step = float(settings.options.get("step") or 0.0)
        length = np.clip(start.number(self.name, "length", _FIRST_LENGTH), 1e-6, 1e6)
        self._length = self._peak = float(length)
        self._growth, self._retreats = 1.0, 0
        #: The last price that all agents answered, and their load.
        self._last: tuple[Array, Array] | None = None
        #: The most that the load has changed for a unit change of the price.
        self._steepest = 0.0

    def update(self, load: Array) -> None:
        if self._last:
            self._learn(self.price - self._last[0], load - self._last[1])
        self._last, rows = (self.price, load), self.rows
        step = np.full(rows.count, self._step) if self._step else self._length * rows.natural_step
        self.price = self.multiplier = self.price + step * rows.excess(load, self.price, step)

    def _learn(self, turn: Array, move: Array) -> None:
        """The default step grows, unless the dual function was too curved for the last one.

        This is the rule of Malitsky and Mishchenko's adaptive proximal gradient method.
        """
        if not (turned := self.rows.price_norm(turn)):
            return
        self._steepest = max(self._steepest, np.sqrt(np.divide(dot(move, move), dot(turn, turn))))
        overshoot = 2 * np.square(self._length * self.rows.load_norm(move) / turned) - 1
        self._growth = min((2 / 3 + self._growth) ** 0.5, max(overshoot, 1e-9) ** -0.5)
        self._length = float(np.clip(self._length * self._growth, *_LENGTHS))
        self._peak = max(self._peak, self._length)

    def retreat(self) -> bool:
        """Look for a first price that holds the load, or take back half of a default step."""
        self._retreats += 1
        if self._retreats > _MOST_RETREATS:
            return False
        if self._last is None:
            rise = self.rows.price_against(self.exchange.runaway())
            self.price = self.multiplier = self.price + 4.0 ** (self._retreats - 1) * rise
            return bool(rise.any())
        if not self._step:
            self.price = self.multiplier = (self.price + self._last[0]) / 2
            self._length /= 2
        return not self._step

    def diagnose(self, course: Course) -> Failure | None:
        if course.has_blown_up and self._step:
            return Failure(f"The price swings ever wider. {self._too_long()}")
        if (
            self.rounds >= _PATIENCE
            and course.is_circling
            and len(swinging := course.swings.agents())
        ):
            linear = course.swings.agents(at_linear_cost=True)
            if len(linear) or (not self._step and self._length < _COLLAPSED * self._peak):
                cause = _JUMPS + (" If that cost is curved, lower step." if self._step else "")
                return Failure(cause, linear if len(linear) else swinging)
            if self._step:
                return Failure(f"The price oscillates, and does not settle. {self._too_long()}")
        if course.is_hopeless:
            fix = "Raise step, or leave it out" if self._step else "Try method='admm'"
            return Failure(
                f"The price moves too slowly to change the loads. {fix}. If that stays, the "
                "model may be slightly infeasible."
            )
        return None

    def _too_long(self) -> str:
        return (
            f"step={self._step:g} is too long: the load changed by up to L = {self._steepest:.3g} "
            "times the change of the price, and a step must stay below 2/L. Lower step, or leave "
            "it out."
        )

    def learned(self, termination: Termination) -> Learned:
        return {} if self._step else {"length": np.array(self._length)}
