"""The other holders of a model, where some agents live in other processes.

The coordinator and each site hold a standard form of their own, and run the same set-up and the
same certificates side by side. Wherever those need a sum or an extreme of the whole model, they ask
their `Peers`. So every branch there must rest on numbers that all holders have agreed on.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from asynppg.backend.common.arrays import Array, dot

# Roughly the nanoseconds of a round trip to the workers, and those that each site adds.
_TRIP_WORK, _SITE_WORK = 2e6, 1e5


class Census(NamedTuple):
    """The size of some sites, added up."""

    columns: float = 0.0
    local_rows: float = 0.0
    #: Those of A and of the local rows.
    entries: float = 0.0
    #: Roughly the nanoseconds of one update of every agent.
    work: float = 0.0
    constant: float = 0.0
    #: How many sites have a smooth cost that is no separable quadratic, and one that sums data.
    curved: float = 0.0
    with_data: float = 0.0


class Seat(NamedTuple):
    """A site as the coordinator knows it: its agent, and the sorted coupling rows that it is in."""

    agent: int
    rows: Array


class Peers:
    """Those of a holder who has the whole model. Subclasses have others to ask."""

    is_alone = True
    #: So many of the first rows are the coordinator's, and must not be counted here again.
    borrowed = 0
    #: At the coordinator, the sites.
    seats: Sequence[Seat] = ()
    census = Census()

    @property
    def trip_work(self) -> float:
        """Roughly the nanoseconds that it takes to hear from every site."""
        return _TRIP_WORK + _SITE_WORK * len(self.seats) if self.seats else 0.0

    @property
    def slot_work(self) -> float:
        """Those that the sites add to a slot of gradient steps."""
        census = self.census
        return census.work + 2 * census.entries + 5 * census.local_rows + self.trip_work

    def combine(self, how: np.ufunc, numbers: Array) -> Array:
        """Every holder's numbers, joined entry by entry."""
        return numbers

    def by_row(self, how: np.ufunc, values: Array, leader: Array | slice = slice(None)) -> Array:
        """Join every holder's entries for the coupling rows, in place.

        The coordinator's `leader` names, for each row, the one that stands for it.
        """
        return values

    def from_coordinator(self, values: Array) -> Array:
        """With the coordinator's entries for the coupling rows."""
        return values

    def along(self, task: str, *arguments: object) -> contextlib.AbstractContextManager[object]:
        """At the coordinator, have the sites run a task beside the block."""
        return contextlib.nullcontext()

    def ask(self, task: str, *arguments: object) -> list[Any]:
        """At the coordinator, each site's answer to a task that it does by itself."""
        return []

    def who(self, question: str, *arguments: object) -> Array:
        """At the coordinator, the agents of the sites that answer yes."""
        answers = zip(self.seats, self.ask(question, *arguments))
        return np.array([seat.agent for seat, yes in answers if yes], dtype=int)

    def follow(self, method: str, state: Callable[[], tuple[Array, Array]]) -> None:
        """Learn how to read a method's x and multiplier, in order to save them now and then."""

    def drop_costs(self) -> None:
        """From now on, the sites only look for a feasible point."""

    def total(self, *numbers: float) -> list[float]:
        return self.combine(np.add, np.array(numbers, dtype=float)).tolist()

    def most(self, *numbers: float) -> list[float]:
        return self.combine(np.maximum, np.array(numbers, dtype=float)).tolist()

    def least(self, *numbers: float) -> list[float]:
        return self.combine(np.minimum, np.array(numbers, dtype=float)).tolist()

    def any(self, condition: object) -> bool:
        return self.most(bool(condition))[0] > 0

    def norm(self, by_column: Array) -> float:
        return float(np.sqrt(self.total(dot(by_column, by_column))[0]))

    def row_norm(self, by_row: Array) -> float:
        return self.norm(by_row[self.borrowed :])


ALONE = Peers()
