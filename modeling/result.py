"""What a solve reports."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from asynppg.backend.arrays import Array
from asynppg.backend.errors import ModelError
from asynppg.backend.network import Network
from asynppg.backend.paper import PaperParameters
from asynppg.backend.solve import Outcome
from asynppg.modeling.assumptions import Assumption, check_assumptions
from asynppg.modeling.history import History
from asynppg.modeling.reference import solve_standard_form
from asynppg.modeling.tables import html_table, table
from asynppg.translators.chain import Translation


@dataclass(frozen=True)
class Conflict:
    """Constraints that cannot all hold, the agents they bear on, and by how much they miss."""

    agents: tuple[str, ...]
    constraints: tuple[Any, ...]
    shortfall: float


@dataclass(frozen=True)
class Bound:
    """Theorem 1's bounds (35) and (36) on |F - F*| and ||A x|| after each of `slots`."""

    slots: Array
    objective: Array
    residual: Array
    #: F*, from the centralized solution.
    optimum: float
    #: Whether the model and the parameters meet the theorem's conditions.
    proved: bool


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The three residuals are relative; `optimal` means that all are within `tol`."""

    status: str
    value: float | None
    #: Why the solve ended, and what to do if that is not what was wanted.
    message: str
    method: str
    network: Network
    tol: float
    #: Seconds, under "translate", "setup", "solve" and "total".
    timings: dict[str, float]
    slots: int = 0
    restarts: int = 0
    #: Contributions sent to coupling rows, plus prices received.
    messages: int = 0
    primal_residual: float = np.nan
    dual_residual: float = np.nan
    gap: float = np.nan
    #: None if the model was found infeasible before any slot.
    history: History | None = None
    conflict: Conflict | None = None
    #: alpha0, beta, Q, Pi, norm_A, L and mu, for the paper's method.
    parameters: PaperParameters | None = None
    _translation: Translation | None = field(default=None)
    _outcome: Outcome | None = field(default=None)
    _sign: float = 1.0

    @cached_property
    def assumptions(self) -> tuple[Assumption, ...]:
        """The paper's Assumptions 1 to 7, each with whether it holds for this model, and why."""
        if self._translation is None:
            return ()
        feasible = {"optimal": True, "infeasible": False}.get(self.status)
        mu = self.parameters.mu if self.parameters else None
        return check_assumptions(self._translation, self.network, feasible, mu)

    @cached_property
    def _reference(self) -> tuple[Array, Array]:
        assert self._translation is not None
        return solve_standard_form(self._translation.model)

    def bound(self, slots: Any = None) -> Bound:
        """Theorem 1's bound for a run of the paper's method, by default at the recorded slots.

        It needs x* and the multiplier, which come from CVXPY's centralized solution.
        """
        if not (
            self.parameters and self._translation and self._outcome and self.history is not None
        ):
            raise ModelError(
                "Theorem 1 bounds a run of method='paper'. Solve with that method first."
            )
        slots = self.history.slots if slots is None else np.asarray(slots)
        form, (optimum, multiplier) = self._translation.form, self._reference
        objective, residual = self.parameters.bounds(
            form, self._outcome.start, optimum, multiplier, slots
        )
        proved = (
            all(a.holds is not False for a in self.assumptions) and self.parameters.meets_theorem
        )
        return Bound(slots, objective, residual, self._sign * form.costs.value(optimum), proved)

    def _rows(self) -> list[tuple[str, str]]:
        rows = [
            ("status", self.status),
            ("value", "none" if self.value is None else f"{self.value:.9g}"),
        ]
        H, D = self.network.slot_width, self.network.max_delay
        rows += [("method", f"{self.method}, H = {H}, D = {D}"), ("slots", f"{self.slots:,}")]
        if self.slots:
            residuals = f"primal {self.primal_residual:.1e}, dual {self.dual_residual:.1e}, gap {self.gap:.1e}"
            rows += [
                ("residuals", f"{residuals} (tol {self.tol:g})"),
                ("messages", f"{self.messages:,}"),
            ]
        if given := self.parameters:
            rows.append(
                (
                    "parameters",
                    f"alpha0 = {given.alpha0:.3g}, beta = {given.beta:.3g}, Q = {given.Q[-1]:.3g}",
                )
            )
        return [*rows, ("time", f"{self.timings['total']:.3g} s")]

    def _notes(self) -> list[str]:
        notes = [self.message] * (self.status != "optimal")
        if self.parameters:
            notes += [str(a) for a in self.assumptions if a.holds is False]
            if not self.parameters.meets_theorem:
                notes.append(
                    "beta is above the limit of the paper's condition (44), so Theorem 2 does not apply."
                )
        return notes

    def __repr__(self) -> str:
        return table("Asyn-PPG result", self._rows(), self._notes())

    def _repr_html_(self) -> str:
        return html_table("Asyn-PPG result", self._rows(), self._notes())
