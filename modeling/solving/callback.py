"""`solve(callback=f)`: what f hears, and what becomes of its answer or its error."""

from collections.abc import Callable
from dataclasses import dataclass

from asynppg.backend.common.errors import ModelError
from asynppg.backend.runtime.run import Listener
from asynppg.backend.termination.residuals import Residuals
from asynppg.translators.ir.naming import kind_of


@dataclass(frozen=True)
class Progress:
    """One check of a running solve. The residuals are relative, as on a `Result`."""

    slots: int
    objective: float
    primal_residual: float
    dual_residual: float
    gap: float


class Callback:
    """A `Listener`. An error stops the run like a true answer, and waits until it has ended."""

    def __init__(self, function: Callable[[Progress], object], sign: float) -> None:
        if not callable(function):
            raise ModelError(
                f"callback= takes a function of one argument, not {kind_of(function)}."
            )
        self._function, self._sign, self._has_stopped = function, sign, False
        self.error: BaseException | None = None

    def __call__(self, slot: int, found: Residuals) -> bool:
        if not self._has_stopped:
            numbers = self._sign * found.objective, found.primal, found.dual, found.gap
            try:
                self._has_stopped = bool(self._function(Progress(slot, *map(float, numbers))))
            except BaseException as error:
                self._has_stopped, self.error = True, error
        return self._has_stopped


def all_of(*listeners: Listener | None) -> Listener | None:
    """Each hears of every check, and any may stop the run."""
    present = [listener for listener in listeners if listener is not None]
    return (lambda *check: any([hear(*check) for hear in present])) if present else None  # noqa: C419
