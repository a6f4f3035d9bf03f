"""What the figures read from a run."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from asynppg.backend.common.arrays import Array
from asynppg.backend.common.errors import ModelError, require_choice
from asynppg.backend.problem.form import Point
from asynppg.modeling.plots import style
from asynppg.modeling.solving.history import History
from asynppg.modeling.solving.result import Result
from asynppg.translators.ir.declaration import Declaration
from asynppg.translators.reductions.chain import Translation

_MOST_FRAMES = 1200
# A run that met this tolerance is exact to the eye.
_TIGHT = 1e-4


@runtime_checkable
class Problem(Protocol):
    """What the figures need of `asynppg.Problem`, which itself draws them for its report."""

    _declaration: Declaration

    @property
    def result(self) -> Result | None: ...


class Target(NamedTuple):
    values: Array | None
    source: str
    remark: str = ""


@dataclass(frozen=True)
class Run:
    """A result that has slots to draw."""

    result: Result
    history: History
    translation: Translation
    start: Array
    end: Point

    @staticmethod
    def of(source: object) -> "Run":
        result = source.result if isinstance(source, Problem) else source
        if result is None and source is not None:
            raise ModelError("There is no run to plot yet. Call solve() first.")
        if not isinstance(result, Result):
            raise ModelError(
                "A plot takes a solved asynppg.Problem or its .result, not a "
                f"{type(source).__name__}. For a CVXPY problem, use Problem.from_cvxpy."
            )
        result._require_run()
        if result.history is None or not (result._translation and result._outcome):
            raise ModelError(f"No slot ran, so there is nothing to plot. {result.message}")
        start, end = result._outcome.start, result._outcome.termination.point
        return Run(result, result.history, result._translation, start, end)

    @property
    def slot_width(self) -> int:
        return self.result._schedule.network.slot_width

    @property
    def caption(self) -> str:
        network = self.result._schedule.in_symbols()
        caption = f"{self.result.method} method, {network}"
        return f"{caption}, warm start" if self.start.any() else caption

    @property
    def has_states(self) -> bool:
        return len(self.history) > 1

    def require_states(self) -> None:
        self.translation.model.declaration.require_local("This plot", "error() needs no states")
        if not self.has_states:
            raise ModelError(
                "This run recorded no states, as with history='none', a very large model or a "
                "cluster. Solve with history='slots', or plot error(), which needs none."
            )

    def frames(self) -> Array:
        """The recorded states to draw: an even sample, and one that is dense at the start."""
        count = len(self.history)
        early = np.geomspace(1, count, _MOST_FRAMES // 2).astype(int) - 1
        return np.union1d(spread(np.arange(count), _MOST_FRAMES), early)

    def times(self, ticks: Array, unit: str) -> Array:
        require_choice("unit", unit, ("slots", "ticks"))
        return ticks if unit == "ticks" else ticks / self.slot_width

    @cached_property
    def reference(self) -> tuple[Array, Array] | None:
        """x* of P1 and the multipliers of its `rows`, from CVXPY; None if it finds no solution."""
        try:
            return self.result._reference
        except ModelError:
            return None

    def optimum(self, *, nearest: bool = False) -> Array | None:
        """x* of P1. With `nearest`, it is the one that `target` would draw."""
        reference = self.reference
        if reference and not nearest:
            return reference[0]
        return self.target(self.end.x, reference[0] if reference else None).values

    def target(self, own: Array, reference: Array | None) -> Target:
        """What to draw as the optimum, given the same entries of the run's end and of CVXPY's.

        It is CVXPY's, unless the run was certified at another: an optimum need not be unique.
        """
        certified = self.result.status == "optimal" and self.result.tol <= _TIGHT
        if reference is None:
            return Target(own if certified else None, "this run")
        # An interior-point solver leaves specks where the answer is exactly 0.
        reference = np.where((own == 0) & (np.abs(reference) < 1e-8), 0.0, reference)
        apart = np.abs(own - reference).max(initial=0) > 0.01 * np.abs(reference).max(initial=0)
        if certified and apart and not np.allclose(own, reference, atol=_TIGHT):
            return Target(own, "this run", "; CVXPY's optimum differs")
        return Target(reference, "CVXPY")


def spread(items: Array, most: int) -> Array:
    """At most `most` of the items, evenly spaced, with the first and the last."""
    if len(items) <= most:
        return items
    return items[np.linspace(0, len(items) - 1, most).round().astype(int)]


def time_label(unit: str) -> str:
    return "tick $t$" if unit == "ticks" else "slots completed, $K$"


def scale_time(ax: Axes, times: Array, values: Array) -> None:
    """Linear time, or logarithmic if most of the motion would be squeezed against the left edge."""
    with np.errstate(all="ignore"):
        travelled = np.nancumsum(np.abs(np.diff(values, axis=0)).sum(axis=1))
    settled = (
        times[np.argmax(travelled >= 0.75 * travelled.max(initial=0))] if len(travelled) else 0
    )
    if len(times) > 100 and travelled.any() and settled < times[-1] / 25:
        ax.set_xscale("log")
        ax.set_xlim(times[times > 0][0], times[-1])
    else:
        linear_time(ax, times[-1])


def linear_time(ax: Axes, last: float) -> None:
    ax.set_xlim(0, max(last, 1))
    most_labels = 8 if last < 10_000 else 5
    ax.xaxis.set_major_locator(MaxNLocator(most_labels, integer=True, steps=[1, 2, 5, 10]))
    style.write_in_full(ax.xaxis)
