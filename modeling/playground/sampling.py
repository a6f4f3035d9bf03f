"""A recorder that keeps only what the page shows, so that a model's size does not matter."""

from collections.abc import Callable, Set
from typing import NamedTuple

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.kernels.slots import Frames
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.problem.arrangement import Arrangement
from asynppg.backend.problem.form import StandardForm
from asynppg.backend.runtime.history import Recorder
from asynppg.modeling.playground.selection import Selection


class Sample(NamedTuple):
    """One slot of a run."""

    #: The selection's columns after their agent's first update, its second, and so on.
    rounds: Array
    prices: Array
    #: F and ||A x|| at the slot's end, if the slot is one of those measured.
    measures: tuple[float, float] | None


def measures(form: StandardForm, x: Array, local_values: Array) -> tuple[float, float]:
    return form.value(x, local_values), float(np.linalg.norm(form.A @ x))


class Sampler(Recorder):
    """Samples the slots `kept`, which count from 0, and also measures those `measured`."""

    def __init__(
        self,
        form: StandardForm,
        schedule: Schedule,
        selection: Selection,
        kept: Set[int],
        measured: Set[int],
        *,
        by_tick: bool,
    ) -> None:
        super().__init__(form, schedule, "ticks" if by_tick else "slots")
        self._selection, self._kept, self._measured = selection, np.array(list(kept)), measured
        self.samples: dict[int, Sample] = {}
        #: Tells how often the run has restarted so far.
        self.count_restarts: Callable[[], int] = lambda: 0
        #: The slots that began with a restart.
        self.restarts: list[int] = []

    def allowed_slots(self, asked: int | None, default: int) -> int:
        return asked or default

    def begin(self, arranged: Arrangement, start: Array) -> None:
        self._arranged = arranged
        places = np.zeros(self._form.costs.size, dtype=int)
        places[arranged.columns] = np.arange(len(arranged.owner))
        self._places = places[self._selection.columns]

    def wanted(self, first: int, slots: int) -> Array:
        self.restarts += [first] * (self.count_restarts() - len(self.restarts))
        return np.isin(np.arange(first, first + slots), self._kept)

    def add(self, slots: Array, frames: list[Frames]) -> None:
        numbers = iter(slots.tolist())
        for piece in frames:
            for k, (rounds, price) in enumerate(zip(piece.x, piece.price)):
                slot, slack = next(numbers), piece.slack[k] if len(piece.slack) else None
                found = self._measure(slot, rounds, slack) if slot in self._measured else None
                prices = self._selection.prices_at(price)
                self.samples[slot] = Sample(rounds[:, self._places], prices, found)

    def _measure(self, slot: int, rounds: Array, slack: Array | None) -> tuple[float, float]:
        arranged, x = self._arranged, rounds[0]
        if self.depth > 1:
            updates = self._schedule.clock(slot, 1)[0].sum(axis=1)
            x = rounds[updates[arranged.owner] - 1, np.arange(len(x))]
        z = arranged.row_values(x) if slack is None else slack
        return measures(self._form, arranged.to_form(x, z), z[self._form.A.shape[0] :])
