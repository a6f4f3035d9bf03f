"""The action clock: the paper's Figures 4(a) and 5(a)."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from asynppg.backend.common.arrays import Array
from asynppg.backend.common.errors import ModelError, require_whole
from asynppg.backend.network.delivery import DOWN, UP
from asynppg.backend.network.schedule import Schedule
from asynppg.modeling.plots import style
from asynppg.modeling.plots.runs import Problem, Run, spread
from asynppg.modeling.plots.style import Key
from asynppg.modeling.rendering.phrases import shorten
from asynppg.modeling.solving.lookup import find_agents
from asynppg.modeling.solving.result import Result

_USUAL_TICKS, _MOST_TICKS = 60, 5_000
_MOST_AGENTS, _MOST_NAMES = 40, 14
_WINDOW, _AWAY, _LATE, _LOST = "#F4E9D2", "#DDDDDD", "#777777", "#C0392B"
_LATE_ALPHA = 0.35


def clock(
    run: Problem | Result,
    *,
    ax: Axes | None = None,
    slots: int | None = None,
    agents: object = None,
) -> Axes:
    """Who acts on which tick, with the slots and the delays marked.

    The shaded ticks at a slot's end are the delay: the next slot starts without word of the
    updates made in them. On a network with lag or loss, a line runs from the slot in which a
    message leaves to the one in which it arrives, and a cross marks one that is lost. Prices are
    above an agent's updates, and its loads below. Under a method that waits, an agent acts once
    in a round trip, and only the messages that are waited for are drawn.

    Args:
        run: A solved `Problem`, or a `Result`.
        slots: How many of the first slots to show. By default about 60 ticks' worth.
        agents: Names or `Agent` objects. By default all; an even sample if there are over 40.
    """
    found = Run.of(run)
    schedule, declaration = found.result._schedule, found.translation.model.declaration
    count = _slot_count(found, slots)
    asked = np.arange(schedule.agent_count) if agents is None else find_agents(declaration, agents)
    shown = spread(asked, _MOST_AGENTS)
    acts, matters = _activity(found, count, shown)
    delays = np.zeros(count, dtype=int)
    known = schedule.delays(1, count)  # A cluster saw no delay after its last slot.
    delays[: len(known)] = known

    row_height = 0.26 if schedule.is_reliable else 0.5
    ax = style.axes_or_new(ax, (7.0, min(2.0 + row_height * len(shown), 5.0)))
    _draw_slots(ax, found.slot_width, delays, len(shown))
    late = (np.arange(found.slot_width) >= found.slot_width - delays[:, None]).ravel()
    colours = style.agent_colours(declaration, shown)[0]
    _draw_updates(ax, acts, late, colours, 0.33 if schedule.is_reliable else 0.13)
    named = spread(np.arange(len(shown)), _MOST_NAMES)
    names = [shorten(declaration.agent_name(agent), 22) for agent in shown[named]]
    style.dress(ax, "tick $t$", "", grid=False)
    ax.set_yticks(named, names, **style.VERBATIM)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    detail = schedule.in_symbols()
    if len(shown) < schedule.agent_count:
        detail += f"; {len(shown):,} of {schedule.agent_count:,} agents"
    style.entitle(ax, "Action clock", detail)
    keys = [Key(Patch(color=style.INK), "update")]
    if delays.any():
        keys.append(Key(Patch(color=_WINDOW), "delay"))
        keys.append(
            Key(Patch(color=style.INK, alpha=_LATE_ALPHA, linewidth=0), "heard a slot late")
        )
    if not schedule.is_reliable:
        keys += _draw_messages(ax, schedule, matters, shown)
    style.legend(ax, keys)
    return ax


def _slot_count(run: Run, asked: int | None) -> int:
    width = run.slot_width
    wanted = max(min(_USUAL_TICKS // width, 12), 2) if asked is None else asked
    count = min(require_whole("slots", wanted, 1), max(run.result.slots, 1))
    if asked is not None and count > 1 and count * width > _MOST_TICKS:
        raise ModelError(
            f"{count:,} slots are {count * width:,} ticks, too many to tell apart. "
            f"Ask for slots={max(_MOST_TICKS // width, 1):,} or fewer."
        )
    known = run.result._schedule.known_slots(count)
    if not known:
        raise ModelError("The run ended before its first slot, so it has no clock.")
    return known


def _activity(run: Run, slots: int, agents: Array) -> tuple[Array, dict[int, Array]]:
    """Who acts, by agent and tick. For each direction, whose message counts, by agent and slot."""
    schedule, outcome = run.result._schedule, run.result._outcome
    each = [range(k, k + 1) for k in agents.tolist()]
    acts = np.array([schedule.clock(0, slots, one)[:, 0] for one in each], dtype=bool)
    matters = {way: np.ones((len(agents), slots), dtype=bool) for way in (DOWN, UP)}
    if trips := [trip for trip in (outcome.run.trips if outcome else ()) if trip.start < slots]:
        newest = np.array([schedule.newest_heard(DOWN, slots, one)[:, 0] for one in each])
    for trip in trips:
        within, answered = slice(trip.start, trip.stop), schedule.answers(trip.start)[0][agents]
        heard_for = (newest[:, within] >= trip.start).cumsum(axis=1)
        acts[:, within] &= (heard_for == 1)[:, :, None] & (acts[:, within].cumsum(axis=2) == 1)
        matters[DOWN][:, within] = heard_for == 0
        matters[UP][:, within] = (heard_for > 1) & (np.arange(slots)[within] < answered[:, None])
    return acts.reshape(len(agents), -1), matters


def _draw_slots(ax: Axes, width: int, delays: Array, rows: int) -> None:
    """Tick t fills [t, t + 1), so that a slot's edge is the tick at which it starts."""
    count, header = len(delays), max(0.7, 0.1 * rows)
    edges, top, bottom = width * np.arange(count + 1), -0.5 - header, rows - 0.4
    windows = [(end - delay, delay) for end, delay in zip(edges[1:], delays) if delay]
    ax.broken_barh(windows, (-0.5, bottom + 0.5), color=_WINDOW, linewidth=0, gid="delays")
    ax.vlines(edges, top, bottom, color=style.FAINT, linewidth=0.8, clip_on=False, gid="slots")
    text: dict[str, Any] = {"va": "center", "fontsize": style.SMALL, "color": "#666666"}
    level = -0.5 - header / 2
    ax.text(-0.01, level, "slot", ha="right", transform=ax.get_yaxis_transform(), **text)
    for slot in range(0, count, 1 + (count - 1) // 20):
        ax.text((slot + 0.5) * width, level, str(slot + 1), ha="center", **text)
    ax.set(xlim=(0, edges[-1]), ylim=(bottom, top))
    if count <= 12:
        ax.set_xticks(edges)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    style.write_in_full(ax.xaxis)


def _draw_updates(ax: Axes, acts: Array, late: Array, colours: list[str], half: float) -> None:
    rows, ticks = np.nonzero(acts)
    corners = np.array([(0.14, -half), (0.86, -half), (0.86, half), (0.14, half)])
    boxes = np.column_stack([ticks, rows])[:, None] + corners
    fills = to_rgba_array(colours)[rows]
    fills[late[ticks], 3] = _LATE_ALPHA
    marks = PolyCollection(list(boxes), facecolors=fills, linewidths=0, gid="updates", snap=False)
    marks.set_rasterized(len(boxes) > _MOST_TICKS)  # As shapes, they would swell an SVG or a PDF.
    ax.add_collection(marks, autolim=False)


def _draw_messages(
    ax: Axes, schedule: Schedule, matters: dict[int, Array], agents: Array
) -> list[Key]:
    """A price falls towards its agent's row as it travels, and a load falls away from it."""
    width, lines, crosses, outages = schedule.network.slot_width, [], [], []
    slots = matters[DOWN].shape[1]
    for row, agent in enumerate(agents.tolist()):
        one = range(agent, agent + 1)
        present = schedule.presence(0, slots, one)[:, 0]
        outages += [(slot * width, row) for slot in np.flatnonzero(~present)]
        for way, top, bottom in ((DOWN, row - 0.44, row - 0.15), (UP, row + 0.15, row + 0.44)):
            fates = schedule.lateness(way, 0, slots, one)[:, 0] * matters[way][row]
            for slot, late in enumerate(fates.tolist()):
                if late > 0:
                    lines.append([(slot * width, top), ((slot + late) * width, bottom)])
                elif late < 0 and (way == DOWN or present[slot]):
                    crosses.append((slot * width, (top + bottom) / 2))
    keys = []
    if outages:
        corners = np.array([(0, -0.5), (width, -0.5), (width, 0.5), (0, 0.5)])
        boxes = list(np.array(outages)[:, None] + corners)
        bands = PolyCollection(boxes, facecolors=_AWAY, linewidths=0, gid="outages")
        ax.add_collection(bands, autolim=False)
        keys.append(Key(Patch(color=_AWAY), "away"))
    if lines:
        paths = LineCollection(lines, colors=_LATE, linewidths=0.7, gid="late")
        paths.set_rasterized(len(lines) > _MOST_TICKS)
        ax.add_collection(paths, autolim=False)
        keys.append(Key(Line2D([], [], color=_LATE, linewidth=0.7), "late price (above) or load"))
    if crosses:
        cross: dict[str, Any] = {"color": _LOST, "marker": "x", "markersize": 4, "linestyle": ""}
        ax.add_line(Line2D(*zip(*crosses), clip_on=False, gid="lost", **cross))
        keys.append(Key(Line2D([], [], **cross), "lost"))
    return keys
