"""Who acts in a slot and what they have heard, for each way in which a method uses the network.

Slots count from 0 here.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.network.schedule import Schedule


class Activity(NamedTuple):
    """One slot. Each array has an entry, or a row of ticks, for each agent."""

    acts: Array
    #: The slot whose price the agent holds.
    price_slot: Array
    #: The tick t of the agent's state x(t) from which this slot's price was set.
    heard_tick: Array
    #: What went wrong with the agent's messages, in a word or two. Mostly empty.
    notice: Array


class Protocol(ABC):
    #: Whether an agent may move several times in a slot.
    moves_by_tick: ClassVar[bool]

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self.width = schedule, schedule.network.slot_width
        self.agent_count = schedule.agent_count

    @abstractmethod
    def activity(self, slot: int) -> Activity: ...

    def recorded_in(self, slot: int) -> int:
        """The slot under which the solver files what the agents did in this one."""
        return slot

    def delay_after(self, slot: int) -> int:
        """How many of a slot's last ticks the next slot hears nothing of."""
        return int(self.schedule.delays(slot + 1, 1)[0])


class EveryTick(Protocol):
    """Agents hear a price when a slot starts, and use it on each of their ticks."""

    moves_by_tick = True

    def activity(self, slot: int) -> Activity:
        heard, count = max(slot * self.width - self.delay_after(slot - 1), 0), self.agent_count
        acts = self.schedule.clock(slot, 1)[0]
        return Activity(acts, np.full(count, slot), np.full(count, heard), np.full(count, ""))


class RoundTrips(Protocol):
    """Agents answer a request on their first tick, and the next request waits for all answers."""

    moves_by_tick = False

    def __init__(self, schedule: Schedule) -> None:
        super().__init__(schedule)
        self._trips: list[range] = []

    def _trip(self, slot: int) -> range:
        while (first := len(self._trips)) <= slot:
            trip = range(first, first + self.schedule.round_trip(first))
            self._trips += [trip] * len(trip)
        return self._trips[slot]

    def recorded_in(self, slot: int) -> int:
        return self._trip(slot)[-1]

    def activity(self, slot: int) -> Activity:
        asked, count = self._trip(slot).start, self.agent_count
        answered = self.schedule.clock(asked, 1)[0].argmax(axis=1)
        acts = (np.arange(self.width) == answered[:, None]) & (slot == asked)
        notice = np.where(answered >= self.width - self.delay_after(asked), "answer late", "")
        return Activity(acts, np.full(count, asked), np.full(count, asked * self.width), notice)
