"""Finds the loops in which terms and constraints were written, as over periods or over edges."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.modeling.explanation.formulas.forms import is_data, settings
from asynppg.translators.compat.internals import Node
from asynppg.translators.compat.versions import class_name

FEWEST_TURNS, _MOST_INTERLEAVED, _MOST_COUNTERS = 4, 4, 3
#: For the id of a variable: what it shares with its counterparts, and the numbers that it goes by.
Numbered = Mapping[int, tuple[Hashable, Sequence[int]]]


class Loop(NamedTuple):
    """`counters` has a row for each turn. Every index in the loop's body follows from them."""

    counters: Array

    @property
    def turns(self) -> int:
        return len(self.counters)

    @property
    def is_range(self) -> bool:
        return self.counters.shape[1] == 1 and bool((np.diff(self.counters[:, 0]) == 1).all())

    def written(self, values: Sequence[int], letters: Sequence[str]) -> str:
        """An index, given by its value in each turn, as in "k+1"."""
        given = np.array(values)
        if not np.ptp(given):
            return str(given[0])
        factor = int(given[1] - given[0]) if self.is_range else 1
        for letter, counter in zip(letters, self.counters.T):
            if not np.ptp(shift := given - factor * counter):
                multiple = letter if abs(factor) == 1 else f"{abs(factor)}{letter}"
                if factor < 0:
                    return f"{shift[0]}-{multiple}"
                return f"{multiple}{shift[0]:+d}" if shift[0] else multiple
        raise AssertionError("Every index of a loop follows one of its counters.")


def _outline(node: Node, numbered: Numbered, indices: list[int]) -> Hashable:
    """All but the data and the indices, which are appended to `indices`."""
    if isinstance(node, cp.Variable | cp.Parameter):
        if node.id not in numbered:
            return node.id
        indices += numbered[node.id][1]
        return numbered[node.id][0]
    if isinstance(node, cp.Problem) or not hasattr(node, "args"):
        return id(node)
    if isinstance(node, cp.Expression) and is_data(node):
        return "data", node.shape
    is_sliced = class_name(node) == "index" and all(key.step > 0 for key in node.key)
    details = settings(node, keys=not is_sliced)
    for key in node.key if is_sliced else ():
        is_single = len(range(key.start, key.stop, key.step)) == 1
        details += [is_single, key.step, node.ndim, node.size > 0]
        indices += [key.start] if is_single else [key.start, key.stop]
    return type(node).__name__, *details, *(_outline(arg, numbered, indices) for arg in node.args)


def _even_stretches(indices: Array, places: Array) -> Iterator[Array]:
    """The places, cut where the indices stop advancing evenly. Short stretches fall apart."""
    steps, start = np.diff(indices[places], axis=0), 0
    cuts = np.append(np.flatnonzero(np.diff(steps, axis=0).any(axis=1)) + 2, len(places))
    while start < len(places):
        stop = int(cuts[min(int(np.searchsorted(cuts, start + 2)), len(cuts) - 1)])
        stop = stop if stop - start >= FEWEST_TURNS else start + 1
        yield places[start:stop]
        start = stop


def _range_loop(indices: Array) -> Loop:
    """It counts as the lowest index that advances by one, so that x[k+1] follows x[k]."""
    first = min(indices[0, indices[1] - indices[0] == 1], default=0)
    return Loop(first + np.arange(len(indices))[:, None])


def _listed_loop(indices: Array) -> Loop | None:
    """One whose turns are listed, if few counters tell them apart."""
    counters: dict[bytes, Array] = {}
    for column in indices.T[np.ptp(indices, axis=0) > 0]:
        key = (column - column[0]).tobytes()
        counters[key] = np.minimum(counters.get(key, column), column)
    if not 0 < len(counters) <= _MOST_COUNTERS:
        return None
    table = np.column_stack(list(counters.values()))
    return Loop(table) if len(np.unique(table, axis=0)) == len(table) else None


def _loops(indices: Array) -> list[tuple[Array, Loop | None]]:
    """For items of one outline. One loop's body may have written several of them in each turn."""
    everything = np.arange(len(indices))
    ways = (
        [part for k in range(stride) for part in _even_stretches(indices, everything[k::stride])]
        for stride in range(1, _MOST_INTERLEAVED + 1)
    )
    parts = min(ways, key=len)
    is_few = len(parts) <= _MOST_INTERLEAVED and len(parts) < len(indices)
    if not is_few and (listed := _listed_loop(indices)):
        return [(everything, listed)]
    return [(part, _range_loop(indices[part]) if len(part) > 1 else None) for part in parts]


def find_loops(
    items: Sequence[tuple[str, Node]], numbered: Numbered
) -> list[tuple[list[int], Loop | None]]:
    """The places of the items, loop by loop. An item that is in no loop stands alone."""
    if len(items) < FEWEST_TURNS:
        return [([place], None) for place in range(len(items))]
    alike: dict[Hashable, list[tuple[int, list[int]]]] = defaultdict(list)
    for place, (role, item) in enumerate(items):
        indices: list[int] = []
        alike[role, _outline(item, numbered, indices)].append((place, indices))
    found: list[tuple[list[int], Loop | None]] = []
    for pairs in alike.values():
        places, table = (np.array(column, dtype=int) for column in zip(*pairs))
        if len(places) < FEWEST_TURNS:
            found += [([place], None) for place in places.tolist()]
        else:
            found += [(places[part].tolist(), loop) for part, loop in _loops(table)]
    return sorted(found, key=lambda pair: pair[0][0])
