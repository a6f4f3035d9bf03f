"""The coupling graph: who must hear of whom."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from asynppg.backend.arrays import Array, entry_rows
from asynppg.backend.errors import ModelError
from asynppg.modeling import endings
from asynppg.modeling.directory import counted, row_source
from asynppg.modeling.plots import layout, style
from asynppg.modeling.plots.runs import Run
from asynppg.modeling.plots.style import Key
from asynppg.modeling.problem import Problem
from asynppg.translators.chain import Translation
from asynppg.translators.declaration import Declaration
from asynppg.translators.flattening import Flattening
from asynppg.translators.model import Infeasible

_MOST_AGENTS, _MOST_HUBS = 200, 40
_MOST_NAMED_AGENTS, _MOST_NAMED_HUBS = 24, 4


class Hub(NamedTuple):
    """Rows that join three or more agents. `members` are places among the agents that are shown."""

    row: int
    members: tuple[int, ...]


def graph(model: Any, *, ax: Axes | None = None) -> Axes:
    """The agents, joined where they share a row of A.

    A row of two agents is a line between them, and a row of more is a square that they all
    touch. Of more than 200 agents, the first members of each population are shown.

    Args:
        model: A `Problem`, which need not be solved, or a `Result`.
    """
    translation = _translation(model)
    declaration = translation.model.declaration
    agents = _first_agents(declaration)
    pairs, hubs = _links(translation, agents)
    spokes = [(member, len(agents) + k) for k, hub in enumerate(hubs) for member in hub.members]
    edges = np.array(pairs + spokes, dtype=int).reshape(-1, 2)
    points = layout.place(len(agents) + len(hubs), edges)
    named = len(agents) <= _MOST_NAMED_AGENTS

    ax = style.axes_or_new(ax, (6.0, 4.5))
    thin = style.line_style(len(edges) // 2)
    ax.add_collection(LineCollection(list(points[edges]), colors="#B5B5B5", gid="edges", **thin))
    colours, groups = style.agent_colours(declaration, agents)
    size = float(np.clip(3500 / len(agents), 22, 260))
    nodes: dict[str, Any] = {"edgecolors": "white", "linewidths": 0.8, "zorder": 3}
    ax.scatter(*points[: len(agents)].T, size, colours, gid="agents", **nodes)
    ax.scatter(*points[len(agents) :].T, max(size / 2, 45), style.INK, "s", gid="hubs", **nodes)
    if named:
        for node, agent in enumerate(agents):
            name = style.shorten(declaration.agent_name(agent), 24)
            _label(ax, name, points, edges, node, np.sqrt(size) / 2 + 3)
    keys = [] if named else [_dot(key) for key in groups]
    keys += _name_hubs(ax, translation, hubs, points[len(agents) :])
    ax.set(xlim=(-1.35, 1.35), ylim=np.array([-1, 1]) * (np.abs(points[:, 1]).max() + 0.25))
    ax.set_axis_off()
    style.entitle(ax, "Coupling graph", _detail(declaration, len(agents), len(edges)))
    if keys:
        style.legend(ax, keys)
    return ax


def _translation(model: Any) -> Translation:
    if not isinstance(model, Problem):
        return Run.of(model).translation
    flattening = Flattening(model._declaration)
    try:
        return Translation(flattening)
    except Infeasible as found:
        raise ModelError(endings.describe_conflict(flattening.after, found)[1]) from None


def _first_agents(declaration: Declaration) -> Array:
    """The same share of each population. Neighbours in order often are so in the graph, too."""
    firsts = declaration.first_agents
    rank = np.arange(declaration.agent_count) - np.repeat(firsts[:-1], np.diff(firsts))
    return np.sort(np.argsort(rank, kind="stable")[:_MOST_AGENTS])


def _links(translation: Translation, agents: Array) -> tuple[list[tuple[int, ...]], list[Hub]]:
    form, origins = translation.form, translation.model.rows.origin
    places = (entry_rows(form.A), form.owner[form.A.indices])
    members = sp.csr_array((np.ones(form.A.nnz), places), (form.A.shape[0], form.agent_count))
    sizes, shown = np.diff(members.indptr), members[:, agents].sorted_indices()
    pairs, hubs = set(), {}
    for row in np.flatnonzero((sizes > 1) & (np.diff(shown.indptr) > 0)):
        present = tuple(shown.indices[shown.indptr[row] : shown.indptr[row + 1]].tolist())
        if sizes[row] > 2:
            hubs.setdefault((origins[row], present), Hub(row, present))
        elif len(present) == 2:
            pairs.add(present)
    if len(hubs) > _MOST_HUBS:
        return sorted(pairs), _merged(list(hubs.values()), origins)
    return sorted(pairs), list(hubs.values())


def _merged(hubs: list[Hub], origins: Array) -> list[Hub]:
    """One hub for each constraint, and the busiest of those if they are still too many."""
    merged: dict[int, Hub] = {}
    for hub in hubs:
        known = merged.get(origins[hub.row], hub)
        merged[origins[hub.row]] = Hub(known.row, tuple({*known.members, *hub.members}))
    return sorted(merged.values(), key=lambda hub: -len(hub.members))[:_MOST_AGENTS]


def _label(ax: Axes, name: str, points: Array, edges: Array, node: int, gap: float) -> None:
    """Write a name in the widest angle between the node's edges."""
    others = edges[(edges == node).any(axis=1)].sum(axis=1) - node
    offsets = points[others] - points[node]
    angles = np.sort(np.arctan2(offsets[:, 1], offsets[:, 0])) if len(others) else np.array([1.57])
    widths = np.diff(angles, append=angles[0] + 2 * np.pi)
    angle = angles[widths.argmax()] + widths.max() / 2
    across, up = np.cos(angle), np.sin(angle)
    ax.annotate(
        name,
        tuple(points[node]),
        (gap * across, gap * up),
        textcoords="offset points",
        ha="left" if across > 0.5 else "right" if across < -0.5 else "center",
        va="bottom" if up > 0.5 else "top" if up < -0.5 else "center",
        fontsize=9,
        color=style.INK,
        **style.VERBATIM,
    )


def _name_hubs(ax: Axes, translation: Translation, hubs: list[Hub], points: Array) -> list[Key]:
    """A few hubs are numbered, and the legend gives the constraint of each."""
    square = style.swatch(style.INK, marker="s", linestyle="none")
    names = [row_source(translation, hub.row) for hub in hubs]
    if len(set(names)) > _MOST_NAMED_HUBS:
        return [Key(square, "a row that three or more agents share")]
    distinct = list(dict.fromkeys(names))
    if len(distinct) <= 1:
        return [Key(square, name) for name in distinct]
    ax.scatter(*points.T, 150, style.INK, "s", zorder=3)
    for name, (across, up) in zip(names, points):
        number = str(distinct.index(name) + 1)
        ax.text(across, up, number, color="white", fontsize=8, ha="center", va="center_baseline")
    return [Key(square, f"{number}: {name}") for number, name in enumerate(distinct, 1)]


def _dot(key: Key) -> Key:
    key.handle.set(marker="o", linestyle="none")
    return key


def _detail(declaration: Declaration, shown: int, edges: int) -> str:
    agents = counted(declaration.agent_count, "agent")
    if shown < declaration.agent_count:
        return f"{shown:,} of {agents}"
    return agents if edges else f"{agents}, and no shared row"
