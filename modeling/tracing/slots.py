"""Watched slots in the terms of P1."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.kernels.prox import gradient
from asynppg.backend.network.delivery import DOWN, UP
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.scaling.layout import Layout
from asynppg.modeling.tracing.watching import Snapshot
from asynppg.translators.ir.declaration import Declaration


@dataclass(frozen=True, eq=False)
class Update:
    """after = prox(point), where point = before - step * (gradient + price_term + local_term).

    Each array has an entry for each of `columns`, the agent's places in P1's x.
    """

    tick: int
    agent: str
    columns: Array
    before: Array
    gradient: Array
    #: A_i' price.
    price_term: Array
    #: The same for the prices that the agent keeps for its own rows.
    local_term: Array
    #: eta.
    step: Array
    point: Array
    after: Array

    @property
    def pull(self) -> Array:
        """All that prices add to the gradient."""
        return self.price_term + self.local_term


@dataclass(frozen=True)
class Messages:
    """What passes between one agent and the coordinator when a slot starts."""

    agent: str
    is_away: bool
    #: By how many slots the price and the load that leave now are late. None if they never arrive.
    price_lag: int | None
    load_lag: int | None
    #: The slots in which the newest price and load to have arrived were sent. 0 is the start.
    price_from: int
    load_from: int


@dataclass(frozen=True, eq=False)
class Slot:
    """`state` and `heard` are vectors x of P1. The other arrays have an entry for each row of A."""

    #: m, from 1.
    number: int
    ticks: range
    #: How many ticks old the delayed state is.
    delay: int
    #: "current" or "average", if the method restarted from that point just before this slot.
    restart: str | None
    state: Array
    #: x^d.
    heard: Array
    #: A x^d.
    residual: Array
    penalty: Array
    multiplier: Array
    price: Array
    updates: tuple[Update, ...]
    messages: tuple[Messages, ...]


def read_slots(
    snapshots: Sequence[Snapshot],
    layout: Layout,
    schedule: Schedule,
    declaration: Declaration,
    agents: Array,
) -> Iterator[Slot]:
    """With the updates of `agents` alone."""
    width, owner = schedule.network.slot_width, layout.subproblem.owner
    clocks, delays = schedule.clock(0, len(snapshots)), schedule.delays(0, len(snapshots))
    coupling = slice(layout.form.A.shape[0])
    count, everyone = len(snapshots), range(schedule.agent_count)
    present = schedule.presence(0, count, everyone)
    lags = [schedule.lateness(way, 0, count, everyone) for way in (DOWN, UP)]
    newest = [schedule.newest_heard(way, count, everyone) for way in (DOWN, UP)]
    sent, known = np.empty((count, len(owner))), 0
    for index, snapshot in enumerate(snapshots):
        if index and snapshot.restart != "average":
            early = clocks[index - 1, :, : width - delays[index]].sum(axis=1)
            sent[index] = _after(snapshots[index - 1], early[owner])
        else:  # The start, and a jump to the average, are known to all.
            sent[index], known = snapshot.start, index
        heard = sent[np.maximum(newest[1][index], known)[owner], np.arange(len(owner))]
        messages = [
            Messages(
                declaration.agent_name(agent),
                is_away=not present[index, agent],
                price_lag=_if_it_arrives(lags[0][index, agent]),
                load_lag=_if_it_arrives(lags[1][index, agent]),
                price_from=max(int(newest[0][index, agent]) + 1, known),
                load_from=max(int(newest[1][index, agent]) + 1, known),
            )
            for agent in agents
        ]
        ticks = range(index * width, (index + 1) * width)
        updates = [
            update
            for agent in agents
            for update in _updates(
                snapshot, layout, agent, declaration.agent_name(agent), ticks, clocks[index, agent]
            )
        ]
        yield Slot(
            number=index + 1,
            ticks=ticks,
            delay=int(delays[index]),
            restart=snapshot.restart,
            state=layout.to_form(snapshot.start, snapshot.slack),
            heard=layout.to_form(heard, snapshot.slack),
            residual=(snapshot.load - snapshot.slack)[coupling],
            penalty=snapshot.penalty[coupling],
            multiplier=snapshot.multiplier[coupling],
            price=snapshot.price[coupling],
            updates=tuple(sorted(updates, key=lambda update: update.tick)),
            messages=tuple(messages),
        )


def _if_it_arrives(lateness: int) -> int | None:
    return int(lateness) if lateness >= 0 else None


def _after(snapshot: Snapshot, counts: Array) -> Array:
    """The state once each coordinate has had its count of updates."""
    return np.where(counts > 0, snapshot.rounds[counts - 1, np.arange(len(counts))], snapshot.start)


def _updates(
    snapshot: Snapshot, layout: Layout, agent: int, name: str, ticks: range, acts: Array
) -> Iterator[Update]:
    subproblem = layout.subproblem
    own = slice(*np.searchsorted(subproblem.owner, [agent, agent + 1]))
    if own.start == own.stop:
        return
    costs, columns = (
        subproblem.agent_costs.select(own),
        np.arange(layout.form.costs.size)[layout.columns],
    )
    shared, local = snapshot.price_term[own], snapshot.local_term[own]
    step = 1 / (acts.sum() * snapshot.inverse_step[own])
    before = snapshot.start[own]
    for done, offset in enumerate(np.flatnonzero(acts)):
        slope, after = gradient(costs, before), snapshot.rounds[done, own].copy()
        point = before - step * (slope + shared + local)
        yield Update(
            ticks[offset], name, columns[own], before, slope, shared, local, step, point, after
        )
        before = after
