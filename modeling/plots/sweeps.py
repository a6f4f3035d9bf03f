"""The table of a sweep: how much each method needs on each network."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from asynppg.backend.algorithms.solve import ALGORITHMS
from asynppg.backend.common.arrays import Array
from asynppg.backend.common.errors import ModelError, require_choice
from asynppg.modeling.plots import style
from asynppg.modeling.rendering.phrases import counted, shorten
from asynppg.modeling.sweeping import UNITS
from asynppg.translators.ir.naming import kind_of

# The share of the distance between two networks that their methods take up.
_GROUP_WIDTH = 0.72
_MARKERS = "osD^vP"


def sweep(table: Any, *, ax: Axes | None = None, unit: str = "slots") -> Axes:
    """For each network and method, the median and the range of the runs that were `optimal`.

    A cross marks where any other run ended. Where such runs are half or more of all, there is no
    median, since it would flatter the method.

    Args:
        table: What `Problem.sweep` returned, or some of its rows.
        unit: "slots", "ticks", "messages" or "seconds".
    """
    require_choice("unit", unit, UNITS)
    method, network, status, cost = _columns(table, unit)
    methods, networks = (list(dict.fromkeys(column)) for column in (method, network))
    ax = style.axes_or_new(ax, (max(7.0, 0.25 * len(networks) * (len(methods) + 1)), 4.2))
    is_optimal, keys, most = status == "optimal", [], 0
    looks = list(dict.fromkeys([*ALGORITHMS, *methods]))  # A method looks the same in every plot.
    for number, name in enumerate(methods):
        look = looks.index(name)
        colour, marker = style.PALETTE[look % len(style.PALETTE)], _MARKERS[look % len(_MARKERS)]
        offset = _GROUP_WIDTH * ((number + 0.5) / len(methods) - 0.5)
        for place, label in enumerate(networks):
            if (own := (method == name) & (network == label)).any():
                _draw_runs(ax, place + offset, cost[own], status[own], colour, marker)
                most = max(most, int(own.sum()))
        swatch = style.swatch(colour, marker=marker, linestyle="none")
        keys.append(style.Key(swatch, _method_label(table, name, method == name)))
    if (~is_optimal & (cost > 0)).any():
        cross = style.swatch(style.INK, marker="x", linestyle="none")
        keys.append(style.Key(cross, "stopped, not optimal"))
    _dress(ax, networks, unit, cost[cost > 0])
    detail = f"median and range of {counted(most, 'run')}" if most > 1 else "one run each"
    if missed := int((~is_optimal).sum()):
        detail += f"; {missed:,} of all {len(status):,} did not reach optimal"
    style.entitle(ax, f"{unit.capitalize()} to reach the tolerance", detail)
    style.legend(ax, keys)
    return ax


def _columns(table: Any, unit: str) -> tuple[Array, Array, Array, Array]:
    if not hasattr(table, "columns") and not isinstance(table, Mapping):
        raise ModelError(f"This plot takes the table of Problem.sweep(), not {kind_of(table)}.")
    for name in ("method", "network", "status", unit):
        if name not in table:
            raise ModelError(f"The table has no column {name!r}. Pass that of Problem.sweep().")
    if not len(table["status"]):
        raise ModelError("The table has no rows, so there is nothing to plot.")
    method, network, status = (_texts(table[name]) for name in ("method", "network", "status"))
    return method, network, status, np.asarray(table[unit], dtype=float)


def _texts(column: Any) -> Array:
    return np.array([str(item) for item in column], dtype=object)


def _method_label(table: Any, name: str, own: Array) -> str:
    """For "auto", with the methods that really ran."""
    if name != "auto" or "solved_by" not in table:
        return name
    return f"auto ({', '.join(dict.fromkeys(_texts(table['solved_by'])[own]))})"


def _draw_runs(ax: Axes, x: float, cost: Array, status: Array, colour: str, marker: str) -> None:
    is_optimal = status == "optimal"
    solved, stopped = cost[is_optimal], cost[~is_optimal & (cost > 0)]
    if len(solved):
        ends = [solved.min(), solved.max()]
        ax.plot([x, x], ends, color=colour, linewidth=1.4, marker="_", markersize=9, gid="range")
    # A run that did not arrive counts as longer than any that did.
    if np.isfinite(median := np.median(np.where(is_optimal, cost, np.inf))):
        ax.plot([x], [median], marker, color=colour, markersize=5, gid="median")
    if len(stopped):
        ax.plot(np.full(len(stopped), x), stopped, "x", color=colour, markersize=6, gid="stopped")
    # A run that ended before its first slot has no place on the axis.
    if note := ", ".join(dict.fromkeys(status[~is_optimal & ~(cost > 0)])).replace("_", " "):
        words = {"rotation": 90, "color": colour, "fontsize": style.SMALL, **style.VERBATIM}
        ax.text(x, 0.02, note, transform=ax.get_xaxis_transform(), ha="center", **words)


def _dress(ax: Axes, networks: list[str], unit: str, costs: Array) -> None:
    ax.set_yscale("log")
    least, most = (costs.min(), costs.max()) if len(costs) else (1.0, 10.0)
    ax.set_ylim(least / 1.5, most * 1.5)
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if most < 300 * least else (1,)))
    ax.yaxis.set_minor_formatter(NullFormatter())
    style.write_in_full(ax.yaxis)
    room = ax.get_window_extent().width * 72 / ax.figure.dpi / len(networks)
    letters = max(int(room / (0.62 * style.SMALL)), 8)
    labels = [textwrap.fill(shorten(label, 4 * letters), letters) for label in networks]
    ax.set_xticks(range(len(networks)), labels, **style.VERBATIM)
    ax.set_xlim(-0.5, len(networks) - 0.5)
    style.dress(ax, "network", unit)
    ax.xaxis.grid(False)
    for place in range(1, len(networks), 2):
        ax.axvspan(place - 0.5, place + 0.5, color="#F5F5F5", linewidth=0, zorder=0)
