"""Loads and prices on their way between the agents and the coordinator.

A port is one agent's place in one coupling row. Each slot's message has the sender's present
values. A receiver goes by the newest one that has arrived, and ignores any that it overtook.

A message may also carry the sum of all values so far. The receiver then makes up for what it has
missed or used twice, so that in the end each slot's value has counted exactly once.
"""

from typing import NamedTuple

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.common.compiled import inner, kernel
from asynppg.backend.common.errors import ModelError
from asynppg.backend.network.delivery import DOWN, UP, Faults, lateness
from asynppg.backend.network.schedule import Schedule

#: The most numbers that may be on their way at once (800 MB).
MOST_IN_TRANSIT = 100_000_000


class Ports(NamedTuple):
    """`agents[k]` has the ports from `start[k]` to `start[k + 1]`, and each is in one `row`."""

    agents: Array
    start: Array
    row: Array

    @staticmethod
    def of(owner: Array, row: Array) -> "Ports":
        """From each port's agent, in order, and its row."""
        agents, start = np.unique(owner, return_index=True)
        arrays = agents, np.append(start, len(owner)), row
        return Ports(*(array.astype(np.int64) for array in arrays))


class Path(NamedTuple):
    """One direction. Its slots count those in which it was used, since a run may rest it.

    `sent` and `due` are rings, with a row for each slot whose messages may be on their way.
    """

    direction: int
    #: Slots that every message waits before it leaves.
    wait: int
    #: Sums make up for gaps of up to so many slots. With 0, messages carry no sums.
    longest_gap: int
    #: The number of the next slot, as its one entry.
    clock: Array
    #: For each port, its place among the values that are sent.
    source: Array
    sent: Array
    #: For each agent, the slot of the newest message that arrives in that row's slot.
    due: Array
    #: For each agent, the slot of the newest message so far.
    newest: Array
    #: By port: that message's value, how far older unheard ones differed from it, and the result.
    held: Array
    missed: Array
    used: Array


@inner
def _receive(path: Path, ports: range, slot: int, before: int, newest: int) -> None:
    """Take the message of slot `newest`, after one of the slot `before`."""
    depth, held, used = len(path.sent), path.held, path.used
    values = path.sent[newest % depth]
    if slot - before > path.longest_gap:
        for port in ports:
            used[port] = held[port] = values[path.source[port]]
            path.missed[port] = 0.0
        return
    # The change in (sum so far) + (age) * (newest value), without the rounding of a long sum.
    for sent_in in range(max(before, slot - depth) + 1, newest + 1):
        earlier = path.sent[sent_in % depth]
        for port in ports:
            path.missed[port] += earlier[path.source[port]] - held[port]
    for port in ports:
        value = values[path.source[port]]
        used[port] = held[port] + path.missed[port] + (slot - newest) * (value - held[port])
        held[port], path.missed[port] = value, 0.0


@kernel
def carry(path: Path, ports: Ports, faults: Faults, now: int, values: Array) -> None:
    """Send values in the run's slot `now`. `path.used` gets what each port's receiver goes by."""
    depth, slot = len(path.sent), path.clock[0]
    path.clock[0] += 1
    ring, arriving = path.sent[slot % depth], path.due[slot % depth]
    for k in range(len(ports.agents) if path.longest_gap else 0):
        if path.newest[k] < slot - depth:  # The value that leaves the ring has not been heard of.
            for port in range(ports.start[k], ports.start[k + 1]):
                path.missed[port] += ring[path.source[port]] - path.held[port]
    for j in range(len(values)):
        ring[j] = values[j]
    for k in range(len(ports.agents)):
        late = lateness(faults, path.direction, now + path.wait, ports.agents[k])
        if late >= 0:
            path.due[(slot + path.wait + late) % depth, k] = slot
        own = range(ports.start[k], ports.start[k + 1])
        if arriving[k] > path.newest[k]:
            _receive(path, own, slot, path.newest[k], arriving[k])
            path.newest[k] = arriving[k]
        else:
            for port in own:
                path.used[port] = path.held[port]


@kernel
def add_up(ports: Ports, loads: Array, totals: Array) -> None:
    """From loads by port to loads by row."""
    for row in range(len(totals)):
        totals[row] = 0.0
    for port in range(len(loads)):
        totals[ports.row[port]] += loads[port]


class Channel:
    """`wait` and `longest_gap` are those of `Path`. Only loads wait."""

    def __init__(
        self, ports: Ports, row_count: int, schedule: Schedule, wait: int, longest_gap: int
    ) -> None:
        self.ports, self.faults = ports, schedule.faults
        depth, count = self.faults.lag + wait + 1, len(ports.row)
        if (numbers := depth * (count + row_count + 2 * len(ports.agents))) > MOST_IN_TRANSIT:
            raise ModelError(
                f"With lag={self.faults.lag}, {numbers:,} numbers would be on their way at once, "
                f"over the limit of {MOST_IN_TRANSIT:,}. Lower lag, or use method='newton'."
            )

        def path(direction: int, wait: int, source: Array, values: int) -> Path:
            rings = np.zeros((depth, values)), np.zeros((depth, len(ports.agents)), np.int64)
            newest = np.zeros(len(ports.agents), np.int64)
            fixed = direction, wait, longest_gap, np.zeros(1, np.int64), source
            return Path(*fixed, *rings, newest, *np.zeros((3, count)))

        self.down = path(DOWN, 0, ports.row, row_count)
        self.up = path(UP, wait, np.arange(count, dtype=np.int64), count)
        #: By port, what the agents send when the next slot starts.
        self.loads = np.zeros(count)

    def settle(self, prices: Array, loads: Array) -> None:
        """Everyone has heard these, and nothing older is on its way."""
        for path, values in ((self.down, prices), (self.up, loads)):
            path.held[:], path.missed[:] = values[path.source], 0.0
            path.due[:] = path.newest[:] = path.clock[0] - 1

    def to_coordinator(self, slot: int, totals: Array) -> None:
        """Send `loads`, and add up by row those that the coordinator goes by."""
        carry(self.up, self.ports, self.faults, slot, self.loads)
        add_up(self.ports, self.up.used, totals)

    def to_agents(self, slot: int, prices: Array) -> Array:
        """Send the rows' prices, and return, by port, those that the agents go by."""
        carry(self.down, self.ports, self.faults, slot, prices)
        return self.down.used
