"""The clock and the delays that occurred on a cluster whose workers kept their own pace."""

from collections.abc import Sequence, Set
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.network.network import Network, in_symbols
from asynppg.backend.network.schedule import RoundTrip, Schedule

#: H, the most updates that a worker makes in a slot.
SLOT_WIDTH = 4
#: The most bytes of the clock, which takes one a worker and one more in each slot, and the most
#: of the stragglers, which take one a worker in each wait.
LOG_LIMIT = 16_000_000
# `as_network` spells the clock out for every agent, so it covers fewer slots than the log.
_MOST_CLOCK_ENTRIES = 4_000_000
_MOST_NETWORK_SLOTS = 10_000


@dataclass
class _Stretch:
    """Consecutive slots with one division of the agents."""

    shard_count: int
    #: Where each run of agents begins, and the shard that holds it.
    first_agents: Array
    holders: Array
    #: For each slot, its delay and then each shard's number of updates.
    entries: bytearray = field(default_factory=bytearray)

    def table(self) -> Array:
        return np.frombuffer(bytes(self.entries), np.uint8).reshape(-1, 1 + self.shard_count)

    def shard_of(self, agents: Array) -> Array:
        return self.holders[np.searchsorted(self.first_agents, agents, side="right") - 1]


class ClockLog:
    """The first slots of a solve, as many as fit in `LOG_LIMIT`."""

    def __init__(self) -> None:
        self.stretches: list[_Stretch] = []
        self.slots = 0
        self._room = LOG_LIMIT

    def divide(self, shards: Sequence[range]) -> None:
        """From now on, each shard holds the given agents, except those that a later one holds."""
        firsts = np.unique([end for agents in shards for end in (0, agents.start, agents.stop)])
        holders = np.zeros(len(firsts), int)
        for shard, agents in enumerate(shards):
            holders[slice(*np.searchsorted(firsts, [agents.start, agents.stop]))] = shard
        self.stretches.append(_Stretch(len(shards), firsts, holders))

    def add(self, delay: int, updates: Sequence[int]) -> None:
        self._room -= 1 + len(updates)
        if self._room >= 0:
            self.stretches[-1].entries.extend([delay, *updates])
            self.slots += 1


class StragglerLog:
    """Who was late at each wait, for as long as the number of workers stays and there is room."""

    def __init__(self) -> None:
        self.workers = self.waits = 0
        self._entries, self._is_open = bytearray(), True

    def divide(self, workers: int) -> None:
        self.workers = self.workers or workers
        self._is_open &= workers == self.workers

    def add(self, late: Set[int]) -> None:
        self.waits += 1
        if self._is_open and len(self._entries) + self.workers <= LOG_LIMIT:
            self._entries.extend([worker in late for worker in range(self.workers)])

    def table(self) -> Array:
        return np.frombuffer(bytes(self._entries), bool).reshape(-1, self.workers)


@dataclass(frozen=True)
class ObservedSchedule(Schedule):
    """Its network gives the bounds H and D. It knows only the slots that are in its log."""

    log: ClockLog = field(default_factory=ClockLog)
    stragglers: StragglerLog = field(default_factory=StragglerLog)

    @classmethod
    def of(cls, agent_count: int, method: str) -> "ObservedSchedule":
        """Only the paper's slots overlap, and so have a delay."""
        return cls(Network(SLOT_WIDTH, SLOT_WIDTH * (method == "paper")), agent_count, np.zeros(0))

    @classmethod
    def replaying(cls, schedule: Schedule) -> "ObservedSchedule":
        """For a network with stragglers, whose clock also shows only as the run goes."""
        return cls(schedule.network, schedule.agent_count, schedule.rates, given=schedule.given)

    @property
    def is_synchronous(self) -> bool:
        return False

    def bounds(self) -> Schedule:
        """For the shards: the paper's H and D without the log, or else one update a slot."""
        network = self.network if self.network.max_delay else Network()
        return Schedule(network, self.agent_count, self.rates)

    def in_symbols(self) -> str:
        return in_symbols(self.as_network() if self.stragglers.workers else self.network, ", ")

    def known_slots(self, wanted: int) -> int:
        return min(wanted, self.log.slots)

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
            pieces.append(wanted[:, 1 + stretch.shard_of(numbers)])
            passed += len(table)
        width = self.network.slot_width
        done_by_tick = np.outer(np.arange(width + 1), np.arange(width + 1)) // width
        return (np.diff(done_by_tick) > 0)[np.concatenate(pieces)]

    def as_network(self) -> Network:
        return self._replay if self.network.stragglers is None else super().as_network()

    @cached_property
    def _replay(self) -> Network:
        width = self.network.slot_width
        if self.stragglers.workers:
            return Network(width, stragglers=self.stragglers.table())
        fitting = max(_MOST_CLOCK_ENTRIES // (width * self.agent_count), 1)
        slots = self.known_slots(min(fitting, _MOST_NETWORK_SLOTS))
        if not slots:
            return self.network
        clock, delays = self.clock_by_tick(slots), self.delays(0, slots)
        return Network(width, self.network.max_delay, clock=clock, delay=delays)
