"""Shards and a hub working as one: the server arrangement of the paper's section V-C."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.kernels.slots import Frames
from asynppg.backend.network.channel import Channel
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.runtime.pools import WorkerPool
from asynppg.backend.runtime.shard import Candidate, Shard
from asynppg.backend.runtime.slot_loop import Order
from asynppg.backend.scaling.layout import Division
from asynppg.backend.scaling.metric import Movement
from asynppg.backend.scaling.rules import StepRule
from asynppg.backend.termination.residuals import Reading

_NOTHING = np.zeros(0)


class Coordinator:
    """The methods of `Shard`, for a whole model. The hub prices the rows that span shards."""

    #: Whether some slot has gone on without a shard. Here each one waits for all.
    has_had_stragglers = False

    def __init__(
        self, division: Division, pool: WorkerPool, schedule: Schedule, rule: StepRule
    ) -> None:
        self.division, self.pool = division, pool
        self.hub = Shard(division.hub, schedule, rule.at_hub()) if division.hub else None
        self.channel: Channel | None = None
        if division.ports:
            wait = int(rule.is_proved and schedule.network.max_delay > 0)
            rows = len(division.hub_rows)
            self.channel = Channel(division.ports, rows, schedule, wait, rule.longest_gap)
            self._first_ports = np.cumsum([len(own) for own in division.shared])[:-1]
        self._row_count = len(division.hub_rows) + sum(map(len, division.rows))
        #: The most slots in one order.
        self.longest_batch = schedule.longest_batch()
        #: Runs one more slot while a call is unanswered, or returns False if none may run.
        self.meanwhile: Callable[[], bool] | None = None

    def close(self) -> None:
        self.meanwhile = None
        self.pool.close()

    def _for_each(self, *arguments: Any, shared: Array | None = None) -> list[tuple[Any, ...]]:
        """Each shard's arguments, with its own entries of `shared` as the last one."""
        if shared is None:
            return [arguments] * len(self.division.subproblems)
        return [(*arguments, shared[own]) for own in self.division.shared]

    def _call(self, method: str, *arguments: Any, shared: Array | None = None) -> list[Any]:
        return self.pool.call(method, self._for_each(*arguments, shared=shared))

    def _add_up(self, contributions: Sequence[Array], total: Array) -> None:
        rows, values = np.concatenate(self.division.shared), np.concatenate(contributions)
        total[:] = np.bincount(rows, values, len(total))

    def _deliver(self, loads: Sequence[Array]) -> None:
        """Take the loads that the agents send when the next slot starts."""
        if self.channel:
            self.channel.loads = np.concatenate(loads[: len(self.division.shared)])
        elif self.hub:
            self._add_up(loads[: len(self.division.shared)], self.hub.loop.state.load)

    def _settle(self) -> None:
        """Everyone knows the point at which the run now stands."""
        if self.channel and self.hub:
            self.channel.settle(self.hub.loop.state.multiplier, self.channel.loads)

    def _price(self, order: Order) -> tuple[list[Array], Frames]:
        """The hub's part of one slot. Returns the prices that each shard goes by."""
        assert self.hub is not None
        state, channel = self.hub.loop.state, self.channel
        if channel:
            channel.to_coordinator(order.first, state.load)
        frames = self.hub.run(order, _NOTHING)[1]
        if channel:
            return np.split(channel.to_agents(order.first, state.price), self._first_ports), frames
        return [state.price[own] for own in self.division.shared], frames

    def _by_row(self, pieces: Sequence[Array]) -> Array:
        """Join the shards' rows, and then the hub's, along the last axis."""
        joined = np.empty((*pieces[0].shape[:-1], self._row_count))
        for rows, piece in zip([*self.division.rows, self.division.hub_rows], pieces):
            joined[..., rows] = piece
        return joined

    def _everyone(self, method: str, *arguments: Any) -> list[Any]:
        at_hub = [getattr(self.hub, method)(*arguments)] if self.hub else []
        return self._call(method, *arguments) + at_hub

    def start(self, x: Array, multiplier: Array, weight: float) -> None:
        division = self.division
        if self.hub:
            self.hub.start(_NOTHING, multiplier[division.hub_rows], weight)
        own = [(x[c], multiplier[r], weight) for c, r in zip(division.columns, division.rows)]
        self._deliver(self.pool.call("start", own))
        self._settle()

    def run(self, order: Order) -> list[Frames]:
        """Run slots, and return those that were recorded."""
        if self.hub is None:
            recorded = [frames for _, frames in self._call("run", order, shared=_NOTHING)]
            return [self._join(recorded)] if order.recorded.any() else []
        joined = []
        for slot in range(order.slots):
            single = order.single(slot)
            prices, at_hub = self._price(single)
            loads, frames = zip(*self.pool.call("run", [(single, own) for own in prices]))
            self._deliver(loads)
            if single.recorded[0]:
                joined.append(self._join([*frames, at_hub]))
        return joined

    def _join(self, frames: Sequence[Frames]) -> Frames:
        if len(frames) == 1:
            return frames[0]
        x, slack, price = zip(*frames)
        return Frames(np.concatenate(x, axis=-1), self._by_row(slack), self._by_row(price))

    def _probe_hub(self, candidate: Candidate, hold: bool) -> Array:
        """Returns the shared rows' multiplier at the probe, which `_assess_hub` then steps."""
        if self.hub is None:
            return _NOTHING
        self.hub.probe(candidate, hold, _NOTHING)
        return self.hub.probes[candidate].multiplier

    def _assess_hub(
        self, candidate: Candidate, floors: tuple[float, float], probed: Sequence[Any]
    ) -> list[Reading]:
        if self.hub is None:
            return []
        loads, sizes = zip(*probed)
        self._add_up(loads, self.hub.probes[candidate].load)
        self._add_up(sizes, self.hub.probes[candidate].size)
        return [self.hub.assess(candidate, floors, _NOTHING)]

    def measure(self, candidate: Candidate, hold: bool, floors: tuple[float, float]) -> Reading:
        multiplier = self._probe_hub(candidate, hold)
        probed = self._call("probe", candidate, hold, shared=multiplier)
        readings = self._assess_hub(candidate, floors, probed)
        readings += self._call("assess", candidate, floors, shared=multiplier)
        return reduce(Reading.joined, readings)

    def measure_together(self, floors: tuple[float, float]) -> dict[Candidate, Reading]:
        """Both candidates, if that is quicker than one and then perhaps the other. Else none."""
        return {}

    def movement(self, candidate: Candidate) -> Movement:
        return Movement.total(self._everyone("movement", candidate))

    def resize(self, usual: tuple[float, float], span: float) -> None:
        if self.hub is None:
            self._call("resize", usual, span, shared=_NOTHING)
            return
        self.hub.resize(usual, span, _NOTHING)
        self._set_reach(self._call("resize", usual, span, shared=self.hub.loop.metric.row_size))

    def _set_reach(self, reaches: Sequence[Array]) -> None:
        if self.hub:
            reach = np.zeros(len(self.division.hub_rows))
            self._add_up(reaches, reach)
            self.hub.loop.metric.set_reach(reach)

    def stretch(self) -> tuple[Array, Array]:
        """How far the sizes of coordinates and of rows have moved from the first, as factors."""
        columns, rows = zip(*self._everyone("stretch"))
        return np.concatenate(columns), self._by_row(rows)

    def set_stretch(self, columns: Array, rows: Array) -> None:
        """It takes effect at the next `start`."""
        division, at_hub = self.division, rows[self.division.hub_rows]
        if self.hub:
            self.hub.set_stretch(_NOTHING, at_hub)
        places = zip(division.columns, division.rows, division.shared)
        own = [(columns[c], np.concatenate([rows[r], at_hub[s]])) for c, r, s in places]
        self._set_reach(self.pool.call("set_stretch", own))

    def restart(self, candidate: Candidate, weight: float) -> None:
        self._deliver(self._everyone("restart", candidate, weight))
        # An average's loads came with the reports, and its prices with the verdict.
        if candidate == "average":
            self._settle()

    def factor(self, weight: float) -> None:
        self._deliver(self._everyone("factor", weight))

    def iterate(self) -> tuple[Array, Array]:
        return self._join_iterates(self._everyone("iterate"))

    def recent_iterate(self) -> tuple[Array, Array]:
        """A state to save. It may be a little old, if that spares a wait for late shards."""
        return self.iterate()

    def _join_iterates(self, pieces: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
        x, multiplier = zip(*pieces)
        return np.concatenate(x), self._by_row(multiplier)

    def measured(self, candidate: Candidate) -> tuple[Array, Array, Array, Array]:
        x, subgradient, slack, multiplier = zip(*self._everyone("measured", candidate))
        by_row = self._by_row(slack), self._by_row(multiplier)
        return np.concatenate(x), np.concatenate(subgradient), *by_row
