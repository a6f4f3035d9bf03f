"""Errors against time: the paper's Figures 4(c) and 5(c), and several runs side by side."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from asynppg.backend.common.arrays import Array
from asynppg.backend.common.errors import ModelError, require_choice
from asynppg.modeling.plots import style
from asynppg.modeling.plots.runs import Problem, Run, linear_time, time_label
from asynppg.modeling.plots.style import PALETTE, Key
from asynppg.modeling.rendering.phrases import counted
from asynppg.modeling.solving.result import Result

QUANTITIES = {
    "objective": "$|F(x) - F^*|$",
    "violation": r"$\Vert Ax \Vert$",
    "distance": r"$\Vert x - x^* \Vert$",
    "residual": "largest relative residual",
}
_DASHES = ("solid", "dashed", "dotted", "dashdot")
_BOUND: dict[str, Any] = {"linestyle": "dashed", "linewidth": 1.1}
# The axis ends this far below the largest error, where rounding takes over.
_DEPTH = 1e-16


class Curve(NamedTuple):
    ticks: Array
    values: Array


def error(
    run: Problem | Result,
    *,
    ax: Axes | None = None,
    quantities: str | Iterable[str] | None = None,
    unit: str = "slots",
    scale: str = "log",
) -> Axes:
    """Errors against time, by default on logarithmic axes with a line that falls as 1/K.

    Theorem 1's bounds are drawn for a run of the paper's method that meets its conditions.

    Args:
        run: A solved `Problem`, or a `Result`.
        quantities: Some of "objective" (|F - F*|), "violation" (||A x||), "distance"
            (||x - x*||) and "residual" (what `tol` is tested on). By default the first two, or
            "residual" if the run recorded no states or the model has no solution.
        unit: Of time: "slots" or "ticks".
        scale: Of both axes: "log", or "linear", which also writes out each error's last value.
    """
    require_choice("scale", scale, ("log", "linear"))
    found = Run.of(run)
    curves = {name: _curve(found, name) for name in _quantities(found, quantities)}
    times = {name: found.times(curve.ticks, unit) for name, curve in curves.items()}
    bounds, remark = _bounds(found, list(curves))
    if {"objective", "distance"} & set(curves) and found.reference is None:
        remark += "; measured against the run's end"

    ax = style.axes_or_new(ax)
    keys, drawn = [], []
    for name, curve in curves.items():
        colour = PALETTE[list(QUANTITIES).index(name)]
        values = _visible(curve.values, keeps_zero=scale == "linear")
        line = _draw(ax, times[name], values, colour, name)
        ending = (
            f", ends at {curve.values[-1]:.2g}" if scale == "linear" and len(curve.values) else ""
        )
        keys.append(Key(line, QUANTITIES[name] + ending, is_math=True))
        drawn.append((times[name], curve.values))
        if name in bounds:
            drawn.append((found.times(bounds[name].ticks, unit), bounds[name].values))
            ax.plot(*drawn[-1], color=colour, gid=f"{name} bound", **_BOUND)
    if bounds:
        keys.append(Key(style.swatch(style.INK, **_BOUND), "Theorem 1's bound"))
    label = QUANTITIES[next(iter(curves))] if len(curves) == 1 else "error"
    style.dress(ax, time_label(unit), label)
    (_finish_log if scale == "log" else _finish_linear)(ax, drawn, keys)
    style.entitle(ax, "Error", found.caption + remark)
    return ax


def compare(
    runs: Iterable[Problem | Result] | Mapping[str, Problem | Result],
    *,
    ax: Axes | None = None,
    quantity: str = "residual",
    unit: str = "ticks",
) -> Axes:
    """One error of several runs against time, such as under different methods or networks.

    Args:
        runs: A mapping from labels to results or solved problems, or a list of them. A problem
            stands for its last solve, so keep `problem.result` after each.
        quantity: One of those of `error`.
        unit: Of time: "ticks", which is fair to slots of different widths, or "slots".
    """
    labelled = _labelled(runs)
    curves = [(label, run, _curve(run, quantity)) for label, run in labelled]
    drawn = [(run.times(curve.ticks, unit), curve.values) for _, run, curve in curves]

    ax = style.axes_or_new(ax)
    keys = []
    for number, ((label, _), (times, values)) in enumerate(zip(labelled, drawn)):
        lap, place = divmod(number, len(PALETTE))
        line = _draw(
            ax,
            times,
            _visible(values),
            PALETTE[place],
            "run",
            linestyle=_DASHES[lap % len(_DASHES)],
        )
        keys.append(Key(line, label))
    style.dress(ax, time_label(unit), QUANTITIES[quantity])
    _finish_log(ax, drawn, keys)
    style.entitle(ax, "Runs compared", counted(len(labelled), "run"))
    return ax


def _quantities(run: Run, given: Any) -> list[str]:
    if given is None:
        if not (
            run.has_states and run.result.status in ("optimal", "optimal_inaccurate", "user_limit")
        ):
            return ["residual"]
        usual = {"objective": run.optimum() is not None, "violation": run.translation.form.A.nnz}
        return [name for name, is_known in usual.items() if is_known] or ["residual"]
    names = list(given) if isinstance(given, list | tuple) else [given]
    if not names:
        raise ModelError(f"quantities= is empty. Choose from {', '.join(map(repr, QUANTITIES))}.")
    for name in names:
        require_choice("quantities", name, QUANTITIES)
    return names


def _curve(run: Run, quantity: str) -> Curve:
    """Without the starting point, for which a logarithmic axis has no place."""
    require_choice("quantity", quantity, QUANTITIES)
    history = run.history
    if quantity == "residual":
        checks = history.checks
        worst = np.max([checks.primal, checks.dual, checks.gap], axis=0)
        return Curve(checks.slots[checks.slots > 0] * run.slot_width, worst[checks.slots > 0])
    run.require_states()
    frames = run.frames()[1:]
    form, points = run.translation.form, history.states[frames]
    with np.errstate(all="ignore"):
        if quantity == "violation":
            return Curve(history.ticks[frames], np.linalg.norm(form.A @ points.T, axis=0))
        optimum = run.optimum(nearest=quantity == "distance")
        if optimum is None:
            raise ModelError(
                f"No optimum is known to measure the {quantity} against. Plot 'residual'."
            )
        if quantity == "objective":
            values = np.array(
                list(map(form.value, points, history._trajectory.local_values[frames]))
            )
            return Curve(history.ticks[frames], np.abs(values - form.value(optimum)))
        return Curve(history.ticks[frames], np.linalg.norm(points - optimum, axis=1))


def _bounds(run: Run, quantities: list[str]) -> tuple[dict[str, Curve], str]:
    """Theorem 1's bounds where it applies, or else a remark on why it does not."""
    result = run.result
    if not (result.parameters and {"objective", "violation"} & set(quantities)):
        return {}, ""
    if not result.parameters.meets_theorem:
        return {}, "; no bound, as beta breaks (44)"
    if failed := [each.number for each in result.assumptions if each.holds is False]:
        return {}, f"; no bound, as Assumption {failed[0]} fails"
    if unknown := [each.number for each in result.assumptions if each.holds is None]:
        return {}, f"; no bound, as Assumption {unknown[0]} is not known to hold"
    if run.reference is None:
        return {}, ""
    bound = result.bound(np.unique(np.geomspace(1, result.slots, 200).round()))
    if not np.isfinite(bound.objective).all():
        return {}, "; no bound, as x = 0 is outside a local set"
    ticks = bound.slots * run.slot_width
    return {
        "objective": Curve(ticks, bound.objective),
        "violation": Curve(ticks, bound.residual),
    }, ""


def _labelled(runs: object) -> list[tuple[str, Run]]:
    if isinstance(runs, Problem | Result | str) or not isinstance(runs, Iterable):
        raise ModelError("compare takes several runs: a list of results, or a dict with labels.")
    if isinstance(runs, Mapping):
        labelled = [(str(label), Run.of(run)) for label, run in runs.items()]
    else:
        found = [Run.of(run) for run in runs]
        captions = Counter(run.caption for run in found)
        labelled = [
            (run.caption if captions[run.caption] == 1 else f"{number}. {run.caption}", run)
            for number, run in enumerate(found, 1)
        ]
    if not labelled:
        raise ModelError("compare was given no runs.")
    if len({id(run.result) for _, run in labelled}) < len(labelled):
        raise ModelError(
            "compare was given one run twice. A problem keeps only its last solve, so collect "
            "problem.result after each solve, not the problem itself."
        )
    return labelled


def _visible(values: Array, *, keeps_zero: bool = False) -> Array:
    """An exact zero has no place on a logarithmic axis, nor has a diverged run's overflow."""
    return np.where(((values > 0) | keeps_zero) & (values < 1e100), values, np.nan)


def _draw(ax: Axes, times: Array, values: Array, colour: str, gid: str, **look: Any) -> Line2D:
    usual: dict[str, Any] = {
        "linewidth": 1.6,
        "marker": "o" if len(times) <= 15 else "",
        "markersize": 3,
    }
    return ax.plot(times, values, color=colour, gid=gid, **(usual | look))[0]


def _finish_linear(ax: Axes, drawn: list[tuple[Array, Array]], keys: list[Key]) -> None:
    linear_time(ax, max(times.max(initial=0) for times, _ in drawn))
    ax.set_ylim(bottom=-0.03 * ax.get_ylim()[1])
    style.write_in_full(ax.yaxis)
    style.legend(ax, keys)


def _finish_log(ax: Axes, drawn: list[tuple[Array, Array]], keys: list[Key]) -> None:
    """With the 1/K line."""
    seen = [(times, values, np.isfinite(_visible(values))) for times, values in drawn]
    shown = [(times[visible], values[visible]) for times, values, visible in seen if visible.any()]
    if not shown:
        note = "zero or not finite throughout"
        ax.text(0.5, 0.5, note, ha="center", color=style.INK, transform=ax.transAxes)
        return
    ax.set(xscale="log", yscale="log")
    bottom, top = ax.get_ylim()
    ax.set_ylim(max(bottom, top * _DEPTH), top)
    style.legend(ax, [*keys, Key(_draw_guide(ax, shown), "slope $1/K$", is_math=True)])


def _draw_guide(ax: Axes, curves: list[tuple[Array, Array]]) -> Line2D:
    """A line c/K: from the first error or, if a curve ends above that, a little above its end."""
    first, last = min(times[0] for times, _ in curves), max(times[-1] for times, _ in curves)
    at_start = first * max(values[0] for _, values in curves)
    at_end = max((times * values)[times >= times[-1] / 2].max() for times, values in curves)
    height, top = max(at_start, 2.5 * at_end), ax.get_ylim()[1]
    span = np.array([max(first, min(height / top, last / 10)), last])
    ax.set_ylim(top=max(top, 1.2 * height / span[0]))
    return ax.plot(span, height / span, color=style.INK, linestyle=":", linewidth=1.2, gid="1/K")[0]
