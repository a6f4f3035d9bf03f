"""Shards and a hub working as one: the server arrangement of the paper's section V-C."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.kernels.slots import Frames
from asynppg.backend.runtime.pools import WorkerPool
from asynppg.backend.runtime.shard import Candidate, Shard
from asynppg.backend.runtime.slot_loop import Order
from asynppg.backend.scaling.layout import Division
from asynppg.backend.scaling.metric import Movement
from asynppg.backend.termination.residuals import Reading

_NOTHING = np.zeros(0)


class Coordinator:
    """The methods of `Shard`, for a whole model. The hub prices the rows that span shards."""

    def __init__(self, division: Division, pool: WorkerPool, hub: Shard | None) -> None:
        self.division, self.pool, self.hub = division, pool, hub
        self._row_count = len(division.hub_rows) + sum(map(len, division.rows))

    def close(self) -> None:
        self.pool.close()

    def _call(self, method: str, *arguments: Any, shared: Array | None = None) -> list[Any]:
        """Call every shard, with its own entries of `shared` as the last argument."""
        if shared is None:
            return self.pool.call(method, [arguments] * len(self.division.subproblems))
        return self.pool.call(method, [(*arguments, shared[own]) for own in self.division.shared])

    def _add_up(self, contributions: Sequence[Array], total: Array) -> None:
        total[:] = 0.0
        for own, contribution in zip(self.division.shared, contributions):
            total[own] += contribution

    def _deliver(self, loads: Sequence[Array]) -> None:
        if self.hub:
            self._add_up(loads, self.hub.loop.state.load)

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

    def run(self, order: Order) -> list[Frames]:
        """Run slots, and return those that were recorded."""
        if self.hub is None:
            recorded = [frames for _, frames in self._call("run", order, shared=_NOTHING)]
            return [self._join(recorded)] if order.recorded.any() else []
        joined = []
        for slot in range(order.slots):
            single = order.single(slot)
            _, at_hub = self.hub.run(single, _NOTHING)
            loads, frames = zip(*self._call("run", single, shared=self.hub.loop.state.price))
            self._deliver(loads)
            if single.recorded[0]:
                joined.append(self._join([*frames, at_hub]))
        return joined

    def _join(self, frames: Sequence[Frames]) -> Frames:
        if len(frames) == 1:
            return frames[0]
        x, slack, price = zip(*frames)
        return Frames(np.concatenate(x, axis=-1), self._by_row(slack), self._by_row(price))

    def measure(self, candidate: Candidate, hold: bool, floors: tuple[float, float]) -> Reading:
        multiplier, readings = _NOTHING, []
        if self.hub:
            self.hub.probe(candidate, hold, _NOTHING)
            multiplier = self.hub.probes[candidate].multiplier
        loads, sizes = zip(*self._call("probe", candidate, hold, shared=multiplier))
        if self.hub:
            self._add_up(loads, self.hub.probes[candidate].load)
            self._add_up(sizes, self.hub.probes[candidate].size)
            readings.append(self.hub.assess(candidate, floors, _NOTHING))
        readings += self._call("assess", candidate, floors, shared=multiplier)
        return reduce(Reading.joined, readings)

    def movement(self, candidate: Candidate) -> Movement:
        return Movement(*map(sum, zip(*self._everyone("movement", candidate))))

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

    def factor(self, weight: float) -> None:
        self._deliver(self._everyone("factor", weight))

    def iterate(self) -> tuple[Array, Array]:
        x, multiplier = zip(*self._everyone("iterate"))
        return np.concatenate(x), self._by_row(multiplier)

    def measured(self, candidate: Candidate) -> tuple[Array, Array, Array, Array]:
        x, subgradient, slack, multiplier = zip(*self._everyone("measured", candidate))
        by_row = self._by_row(slack), self._by_row(multiplier)
        return np.concatenate(x), np.concatenate(subgradient), *by_row
