"""The clock and the delays that occurred on a cluster whose workers kept their own pace."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.network.network import Network
from asynppg.backend.network.schedule import RoundTrip, Schedule

#: H. A worker that is four times as fast as the slowest is kept busy.
SLOT_WIDTH = 4
#: The most bytes in the log, which takes one a worker and one more in each slot.
LOG_LIMIT = 16_000_000
# `as_network` spells the clock out for every agent, so it covers fewer slots than the log.
_MOST_CLOCK_ENTRIES = 4_000_000
_MOST_NETWORK_SLOTS = 10_000


@dataclass
class _Stretch:
    """Consecutive slots with one division of the agents."""

    first_agents: Array
    #: For each slot, its delay and then each shard's number of updates.
    entries: bytearray = field(default_factory=bytearray)

    def table(self) -> Array:
        return np.frombuffer(bytes(self.entries), np.uint8).reshape(-1, 1 + len(self.first_agents))


class ClockLog:
    """The first slots of a solve, as many as fit in `LOG_LIMIT`."""

    def __init__(self) -> None:
        self.stretches: list[_Stretch] = []
        self.slots = 0
        self._room = LOG_LIMIT

    def divide(self, shards: Sequence[range]) -> None:
        """From now on, each shard holds the given agents."""
        self.stretches.append(_Stretch(np.array([agents.start for agents in shards])))

    def add(self, delay: int, updates: Sequence[int]) -> None:
        self._room -= 1 + len(updates)
        if self._room >= 0:
            self.stretches[-1].entries.extend([delay, *updates])
            self.slots += 1


@dataclass(frozen=True)
class ObservedSchedule(Schedule):
    """Its network gives the bounds H and D alone. It knows only the slots that are in its log."""

    log: ClockLog = field(default_factory=ClockLog)

    @classmethod
    def of(cls, agent_count: int) -> "ObservedSchedule":
        return cls(Network(SLOT_WIDTH, SLOT_WIDTH), agent_count, np.zeros(0))

    def bounds(self) -> Schedule:
        """The schedule without the log, for the shards."""
        return Schedule(self.network, self.agent_count, self.rates)

    def known_slots(self, wanted: int) -> int:
        return min(wanted, self.log.slots)

    def longest_batch(self) -> int:
        # Slots overlap anyway, so the time that a batch takes would say nothing of their pace.
        return 1

    def round_trip(self, first: int) -> RoundTrip:
        """A method that waits for every worker hears them all at once."""
        self.log.divide([range(self.agent_count)])
        self.log.add(0, [1])
        return RoundTrip(1, 2 * self.agent_count)

    def delays(self, first: int, slots: int) -> Array:
        logged = [stretch.table()[:, 0] for stretch in self.log.stretches]
        return np.concatenate([np.zeros(0, np.int64), *logged])[first : first + slots]

    def clock(self, first: int, slots: int, agents: range | None = None) -> Array:
        """An agent's updates are spread evenly over its slot."""
        numbers = np.array(range(self.agent_count) if agents is None else agents)
        pieces, passed = [np.zeros((0, len(numbers)), np.uint8)], 0
        for stretch in self.log.stretches:
            table = stretch.table()
            wanted = table[max(first - passed, 0) : max(first + slots - passed, 0)]
            pieces.append(wanted[:, np.searchsorted(stretch.first_agents, numbers, side="right")])
            passed += len(table)
        width = self.network.slot_width
        done_by_tick = np.outer(np.arange(width + 1), np.arange(width + 1)) // width
        return (np.diff(done_by_tick) > 0)[np.concatenate(pieces)]

    def as_network(self) -> Network:
        return self._replay

    @cached_property
    def _replay(self) -> Network:
        width = self.network.slot_width
        fitting = max(_MOST_CLOCK_ENTRIES // (width * self.agent_count), 1)
        slots = self.known_slots(min(fitting, _MOST_NETWORK_SLOTS))
        if not slots:
            return self.network
        clock, delays = self.clock_by_tick(slots), self.delays(0, slots)
        return Network(width, self.network.max_delay, clock=clock, delay=delays)
