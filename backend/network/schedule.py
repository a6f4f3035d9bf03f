"""The clock, the delays and the deliveries that a network gives one model."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.common.compiled import kernel
from asynppg.backend.network import delivery
from asynppg.backend.network.delivery import DOWN, UP, Faults, Outages
from asynppg.backend.network.draws import mix, uniform
from asynppg.backend.network.network import Network, checked_copy, have_same_options, in_symbols

#: No default limit on a run's slots is higher.
MOST_SLOTS = 1_000_000
#: The chance of a run of losses that `staleness` does not cover.
_RARE = 1e-6
_MOST_TICKS_IN_A_BATCH = 4_000_000
# So many agents are drawn side by side, in vector code, and their keys stay in the cache.
_AGENTS_ABREAST = 1024


@kernel
def _draw_delays(seed: int, first: int, most: int, delays: Array) -> None:
    for slot in range(len(delays)):
        delays[slot] = int(uniform(mix(~seed, 0), first + slot) * (most + 1))


@kernel
def _draw_clock(
    seed: int, first: int, first_agent: int, rates: Array, acts: Array, scratch: Array
) -> None:
    """Fill `acts`, by slot, tick and agent. Without rates, `left` updates remain to be placed."""
    slots, width, agents = acts.shape
    keys, drawn, left = scratch[0], scratch[1], scratch[2]
    for slot in range(slots):
        slot_key = mix(mix(seed, 0), first + slot)
        for start in range(0, agents, len(keys)):
            abreast, chances = min(len(keys), agents - start), rates[start:]
            for k in range(abreast):
                keys[k] = mix(slot_key, first_agent + start + k)
                drawn[k] = int(uniform(keys[k], width) * width)
                left[k] = drawn[k] + 1
            for tick in range(width):
                acting = acts[slot, tick, start:]
                for k in range(abreast):
                    luck = uniform(keys[k], tick)
                    act = luck < chances[k] if len(rates) else luck * (width - tick) < left[k]
                    acting[k] = act
                    left[k] -= act
            for k in range(abreast):
                if left[k] > drawn[k]:  # Its rate gave it no tick.
                    acts[slot, drawn[k], start + k] = True


@kernel
def _count(acts: Array, delays: Array, counts: Array, early: Array) -> None:
    slots, width, agents = acts.shape
    for slot in range(slots):
        for tick in range(width):
            total = early[slot] if tick < width - delays[slot] else counts[slot]
            acting = acts[slot, tick]
            for agent in range(agents):
                total[agent] += acting[agent]
        for agent in range(agents):
            counts[slot, agent] += early[slot, agent]


class RoundTrip(NamedTuple):
    """A request to all agents, and their answers."""

    slots: int
    messages: int


@dataclass(frozen=True)
class Schedule:
    """A network with `rates` (empty, or one an agent) in the order of the model's agents.

    Slots count from 0 here.
    """

    network: Network
    agent_count: int
    rates: Array
    #: The user's object, of which `network` is a copy.
    given: Network | None = field(default=None, kw_only=True)
    outages: Outages = field(default_factory=Outages.of, kw_only=True)

    @property
    def has_outages(self) -> bool:
        return bool(len(self.outages.leaves))

    @property
    def is_reliable(self) -> bool:
        """Whether every message arrives in the slot in which it leaves, as in the paper."""
        return not (self.network.lag or self.network.loss or self.has_outages)

    @property
    def is_synchronous(self) -> bool:
        return self.network.slot_width == 1 and self.network.max_delay == 0 and self.is_reliable

    @property
    def faults(self) -> Faults:
        network = self.network
        return Faults(network.seed % 2**63, network.lag, network.loss, self.outages)

    def in_symbols(self) -> str:
        return in_symbols(self.network, ", ")

    def known_slots(self, wanted: int) -> int:
        """For how many of the first `wanted` slots the clock and the delays can be told."""
        return wanted

    def longest_batch(self) -> int:
        """The most slots whose clock may be drawn at once."""
        ticks_per_slot = max(self.agent_count * self.network.slot_width, 40)
        return max(1, _MOST_TICKS_IN_A_BATCH // ticks_per_slot)

    def as_network(self) -> Network:
        """A network that repeats this schedule."""
        if self.given is not None and have_same_options(self.given, self.network):
            return self.given
        return checked_copy(self.network)

    def delays(self, first: int, slots: int) -> Array:
        """The age, in ticks, of what is heard when each slot starts."""
        network = self.network
        if not isinstance(network.delay, str):
            return network.delay[(first + np.arange(slots)) % len(network.delay)]
        delays = np.full(slots, network.max_delay)
        if network.delay == "random":
            _draw_delays(network.seed % 2**63, first, network.max_delay, delays)
        return delays

    def clock(self, first: int, slots: int, agents: range | None = None) -> Array:
        """Who acts when, as booleans indexed by slot, agent and tick."""
        agents = range(self.agent_count) if agents is None else agents
        acts = self._clock_if_present(first, slots, agents)
        if self.has_outages:
            acts &= self.presence(first, slots, agents)[:, :, None]
        return acts

    def _clock_if_present(self, first: int, slots: int, agents: range) -> Array:
        width, given = self.network.slot_width, self.network.clock
        if given is not None:
            ticks = (first * width + np.arange(slots * width)) % len(given)
            listed = given[ticks, agents.start : agents.stop].reshape(slots, width, len(agents))
            return listed.transpose(0, 2, 1)
        acts = np.empty((slots, width, len(agents)), dtype=bool)
        rates = self.rates[agents.start : agents.stop]
        scratch = np.empty((3, _AGENTS_ABREAST), np.int64)
        _draw_clock(self.network.seed % 2**63, first, agents.start, rates, acts, scratch)
        return acts.transpose(0, 2, 1)

    def clock_by_tick(self, slots: int) -> Array:
        """The clock of the first slots as `Network` takes it, ticks by agents."""
        return self.clock(0, slots).transpose(0, 2, 1).reshape(-1, self.agent_count)

    def presence(self, first: int, slots: int, agents: range) -> Array:
        """By slot and agent, whether it is there."""
        present = np.empty((slots, len(agents)), dtype=bool)
        delivery.fill_presence(self.outages, first, agents.start, present)
        return present

    def absent(self, slot: int) -> Array:
        """The agents that are away in a slot."""
        if not self.has_outages:
            return np.zeros(0, dtype=int)
        return np.flatnonzero(~self.presence(slot, 1, range(self.agent_count)))

    def lateness(self, direction: int, first: int, slots: int, agents: range) -> Array:
        """By slot of sending and agent: how late the message is, or `LOST`, or `MISSED`."""
        late = np.zeros((slots, len(agents)), np.int64)
        if not self.is_reliable:
            delivery.fill_lateness(self.faults, direction, first, agents.start, late)
        return late

    def newest_heard(self, direction: int, slots: int, agents: range) -> Array:
        """By slot from 0 and agent: when the newest message to have arrived was sent, or -1."""
        late = self.lateness(direction, 0, slots, agents)
        sent, agent = np.nonzero((late >= 0) & (late + np.arange(slots)[:, None] < slots))
        newest = np.full(late.shape, -1)
        np.maximum.at(newest, (sent + late[sent, agent], agent), sent)
        return np.maximum.accumulate(newest, axis=0)

    @property
    def staleness(self) -> int:
        """How many slots old the newest message may be, but for outages and rare runs of losses."""
        loss = self.network.loss
        return self.network.lag + (math.ceil(math.log(_RARE) / math.log(loss)) if loss else 0)

    @property
    def mean_age(self) -> float:
        """How many slots old the newest message is on average, outages apart."""
        lag, loss = self.network.lag, self.network.loss
        none_yet = np.cumprod(1 - (1 - loss) * np.arange(1, lag + 2) / (lag + 1))
        return float(none_yet.sum() + none_yet[-1] * loss / (1 - loss))

    def slots_for(self, round_trips: int) -> int:
        """A limit that leaves room for so many round trips, and for the outages."""
        waiting = round_trips * 2 * self.staleness + int(self.outages.returns.max(initial=0))
        return min(round_trips + waiting, max(round_trips, MOST_SLOTS))

    def round_trip(self, first: int) -> RoundTrip:
        """From the start of the slot `first`, until every agent's answer is heard.

        An agent answers on its first tick. That is a slot late if it is among the last d ticks.
        Both sides send again in every slot, until one copy has arrived.
        """
        if self.is_reliable and not self.network.max_delay:
            return RoundTrip(1, 2 * self.agent_count)
        heard, messages = self.answers(first)
        return RoundTrip(int(heard.max()) - first, messages)

    def answers(self, first: int) -> tuple[Array, int]:
        """In such a round trip: the slot in which each answer is heard, and the messages sent."""
        everyone = range(self.agent_count)
        slots, sent = np.full(len(everyone), first, np.int64), np.zeros(len(everyone), np.int64)

        def send(direction: int, slots: Array) -> None:
            if self.is_reliable:
                sent[:] += 1
            else:
                delivery.first_arrivals(self.faults, direction, slots, sent)

        send(DOWN, slots)
        ready = slots + 1
        for slot in np.unique(slots).tolist() if self.network.max_delay else ():
            ready += (slots == slot) & (self.updates(slot, 1, everyone)[1][0] == 0)
        send(UP, ready)
        return ready, int(sent.sum())

    def updates(self, first: int, slots: int, agents: range) -> tuple[Array, Array]:
        """By slot and agent: its number of updates (P), and how many the next slot hears of.

        Both are empty if they would be all ones.
        """
        network = self.network
        is_plain = network.slot_width == 1 and not (network.max_delay or self.has_outages)
        shape = (0, 0) if is_plain else (slots, len(agents))
        counts, early = np.zeros(shape, np.int32), np.zeros(shape, np.int32)
        if counts.size:
            acts = np.ascontiguousarray(self.clock(first, slots, agents).transpose(0, 2, 1))
            _count(acts, self.delays(first + 1, slots), counts, early)
        return counts, early
