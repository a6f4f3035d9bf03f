"""Who acts in a slot and what they have heard, for each way in which a method uses the network.

Slots count from 0 here.
"""

from abc import ABC, abstractmethod
from functools import lru_cache
from typing import ClassVar, NamedTuple

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.network.delivery import DOWN, UP
from asynppg.backend.network.schedule import Schedule


class Activity(NamedTuple):
    """One slot. Each array has an entry, or a row of ticks, for each agent."""

    acts: Array
    #: The slot at whose end the agent stood where it begins this one. -1 is the start.
    state_slot: Array
    #: The slot whose price the agent holds, likewise.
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
        self._lateness = lru_cache(64)(self._draw_lateness)

    @abstractmethod
    def activity(self, slot: int) -> Activity: ...

    def recorded_in(self, slot: int) -> int:
        """The slot under which the solver files what the agents did in this one."""
        return slot

    def delay_after(self, slot: int) -> int:
        """How many of a slot's last ticks the next slot hears nothing of."""
        return int(self.schedule.delays(slot + 1, 1)[0])

    def _draw_lateness(self, direction: int, slot: int) -> Array:
        return self.schedule.lateness(direction, slot, 1, range(self.agent_count))[0]

    def _newest(self, direction: int, slot: int) -> Array:
        """When each agent's newest message to have arrived was sent, or -1."""
        if self.schedule.is_reliable:
            return np.full(self.agent_count, slot)
        newest = np.full(self.agent_count, -1)
        for sent in range(slot, -1, -1):
            late = self._lateness(direction, sent)
            newest[(newest < 0) & (late >= 0) & (sent + late <= slot)] = sent
            if (newest >= 0).all():
                break
        return newest


def _fate(what: str, late: int) -> str:
    return f"{what} lost" if late < 0 else f"{what} {late} late" if late else ""


class EveryTick(Protocol):
    """Agents hear a price when a slot starts, and use it on each of their ticks."""

    moves_by_tick = True

    def activity(self, slot: int) -> Activity:
        sent, count = np.maximum(self._newest(UP, slot), 0), self.agent_count
        delays = self.schedule.delays(sent.min(), slot + 1 - sent.min())[sent - sent.min()]
        heard, notice = np.maximum(sent * self.width - delays, 0), np.full(count, "")
        if not self.schedule.is_reliable:
            fates = zip(self._lateness(DOWN, slot).tolist(), self._lateness(UP, slot).tolist())
            words = ((_fate("price", down), _fate("load", up)) for down, up in fates)
            notice = np.array(["\n".join(filter(None, pair)) for pair in words])
        acts, before = self.schedule.clock(slot, 1)[0], np.full(count, slot - 1)
        return Activity(acts, before, self._newest(DOWN, slot), heard, notice)


class RoundTrips(Protocol):
    """Agents answer a request on their first tick, and the next request waits for all answers."""

    moves_by_tick = False

    def __init__(self, schedule: Schedule) -> None:
        super().__init__(schedule)
        self._trips: list[range] = []
        self._answers: dict[int, Array] = {}

    def _trip(self, slot: int) -> range:
        while (first := len(self._trips)) <= slot:
            trip = range(first, first + self.schedule.round_trip(first).slots)
            self._trips += [trip] * len(trip)
        return self._trips[slot]

    def recorded_in(self, slot: int) -> int:
        return self._trip(slot)[-1]

    def _is_answer_due(self, asked: int, slot: int) -> Array:
        """Whose answer the coordinator still lacks when a slot has started."""
        if asked not in self._answers:
            self._answers[asked] = self.schedule.answers(asked)[0]
        return self._answers[asked] > slot

    def activity(self, slot: int) -> Activity:
        asked, count = self._trip(slot).start, self.agent_count
        has_heard, had_heard = (self._newest(DOWN, k) >= asked for k in (slot, slot - 1))
        first_tick = self.schedule.clock(slot, 1)[0].argmax(axis=1)
        answers = has_heard & ~had_heard
        acts = (np.arange(self.width) == first_tick[:, None]) & answers[:, None]
        is_late = answers & (first_tick >= self.width - self.delay_after(slot))
        notice = np.where(is_late, "answer late", "").astype("U20")
        for what, direction, is_due in (
            ("request", DOWN, ~has_heard),
            ("answer", UP, self._is_answer_due(asked, slot) & had_heard),
        ):
            late = self._lateness(direction, slot)[is_due].tolist()
            notice[is_due] = [_fate(what, each) or f"{what} late" for each in late]
        earlier = self._trip(asked - 1).start if asked else -1
        before, price_slot = (
            np.where(had_heard, slot, asked) - 1,
            np.where(has_heard, asked, earlier),
        )
        return Activity(acts, before, price_slot, np.full(count, asked * self.width), notice)
