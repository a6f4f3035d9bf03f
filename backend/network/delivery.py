"""The fate of each message: how late it is, whether it is lost, and who is away.

In every slot the coordinator sends each agent a message, and each agent sends it one. All that
simulates lag, loss or outages asks `lateness`. Slots count from 0 here.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from asynppg.backend.common.arrays import Array, offsets
from asynppg.backend.common.compiled import inner, kernel
from asynppg.backend.network.draws import mix, uniform

#: From the coordinator to an agent, and back.
DOWN, UP = 1, 2
#: In place of a lateness: the network dropped the message, or its agent was away.
LOST, MISSED = -1, -2


class Outages(NamedTuple):
    """Agents from `first_agent[g]` on are away in the stretches `start[g]` to `start[g + 1]`.

    Those are sorted, and none touches the next. Each runs from `leaves` up to `returns`.
    """

    first_agent: Array
    start: Array
    leaves: Array
    returns: Array

    @staticmethod
    def of(given: Sequence[tuple[range, Array]] = ()) -> "Outages":
        """From some agents' first and last slots away, which count from 1 as the user's do."""
        edges = np.unique(
            [0, *(edge for agents, _ in given for edge in (agents.start, agents.stop))]
        )
        listed: list[list[list[int]]] = [[] for _ in edges]
        for agents, stretches in given:
            for group in range(*np.searchsorted(edges, [agents.start, agents.stop])):
                listed[group] += stretches.tolist()
        merged = list(map(_merged, listed))
        flat = np.array([each for group in merged for each in group], np.int64).reshape(-1, 2)
        start = offsets(np.array(list(map(len, merged)))).astype(np.int64)
        return Outages(edges.astype(np.int64), start, flat[:, 0].copy(), flat[:, 1].copy())


def _merged(stretches: list[list[int]]) -> list[list[int]]:
    merged: list[list[int]] = []
    for first, last in sorted(stretches):
        if merged and first - 1 <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], last)
        elif last:
            merged.append([max(first - 1, 0), last])
    return merged


class Faults(NamedTuple):
    """What a network does to messages, for the kernels."""

    seed: int
    lag: int
    loss: float
    outages: Outages


@inner
def _count_up_to(values: Array, low: int, high: int, most: int) -> int:
    """The place in the sorted `values[low:high]` of the first one over `most`."""
    while low < high:
        middle = (low + high) // 2
        if values[middle] <= most:
            low = middle + 1
        else:
            high = middle
    return low


@inner
def next_present(outages: Outages, agent: int, slot: int) -> int:
    """The first slot, from this one on, in which the agent is not away."""
    if not len(outages.leaves):
        return slot
    group = _count_up_to(outages.first_agent, np.int64(0), len(outages.first_agent), agent) - 1
    low = outages.start[group]
    last = _count_up_to(outages.leaves, low, outages.start[group + 1], slot) - 1
    return max(slot, outages.returns[last]) if last >= low else slot


@inner
def lateness(faults: Faults, direction: int, slot: int, agent: int) -> int:
    """By how many slots the message that leaves at the start of `slot` is late."""
    key = mix(mix(mix(~faults.seed, direction), slot), agent)
    late = int(uniform(key, np.int64(0)) * (faults.lag + 1))
    needed = slot + late if direction == DOWN else slot
    if next_present(faults.outages, agent, needed) > needed:
        return MISSED
    return LOST if uniform(key, np.int64(1)) < faults.loss else late


@kernel
def fill_lateness(faults: Faults, direction: int, first: int, first_agent: int, out: Array) -> None:
    """By slot and agent."""
    for slot in range(out.shape[0]):
        for k in range(out.shape[1]):
            out[slot, k] = lateness(faults, direction, first + slot, first_agent + k)


@kernel
def fill_presence(outages: Outages, first: int, first_agent: int, out: Array) -> None:
    """By slot and agent."""
    for slot in range(out.shape[0]):
        for k in range(out.shape[1]):
            out[slot, k] = next_present(outages, first_agent + k, first + slot) == first + slot


@kernel
def first_arrivals(faults: Faults, direction: int, slots: Array, sent: Array) -> None:
    """Each agent's message is sent again and again, from its entry of `slots` until one arrives.

    That entry becomes the slot of arrival. `sent` gains the number of copies, but for those that
    are skipped because the agent is sure to be away.
    """
    for agent in range(len(slots)):
        slot, arrival = slots[agent], np.iinfo(np.int64).max
        while slot < arrival:
            back = next_present(faults.outages, agent, slot)
            slot = max(slot, back - faults.lag if direction == DOWN else back)
            if slot >= arrival:
                break
            late = lateness(faults, direction, slot, agent)
            if late >= 0:
                arrival = min(arrival, slot + late)
            slot += 1
            sent[agent] += 1
        slots[agent] = arrival
