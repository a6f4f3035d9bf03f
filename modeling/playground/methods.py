"""The methods that the page offers. A row of `METHODS` adds one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from asynppg.backend.problem.form import StandardForm
from asynppg.modeling.playground.activity import EveryTick, Protocol, RoundTrips

# Roughly the nanoseconds that the slots of one run may take.
_RUN_WORK = 3e8


def _gradient_work(form: StandardForm) -> float:
    """Roughly the nanoseconds of a slot, in which each agent makes a few gradient updates."""
    return 4 * float(form.costs.work().sum() + form.local.costs.work().sum() + 2 * form.rows.nnz)


def _exact_prox_work(form: StandardForm) -> float:
    """An agent with rows of its own solves a small problem in each update."""
    return 300 * _gradient_work(form) + 2e6 if form.local.costs.size else _gradient_work(form)


class Method(NamedTuple):
    #: Its `method=`.
    name: str
    title: str
    summary: str
    protocol: type[Protocol]
    #: What one agent does on a tick, and what several do.
    action: tuple[str, str]
    #: The fewest and the most slots that a run is allowed, and the nanoseconds of each.
    slots: tuple[int, int]
    slot_work: Callable[[StandardForm], float] = _gradient_work

    def slot_limit(self, form: StandardForm) -> int:
        """A round number, which is the same on every network."""
        affordable = np.clip(_RUN_WORK / max(self.slot_work(form), 1.0), *self.slots)
        return int(float(f"{affordable:.1g}"))


METHODS = (
    Method(
        "restarted",
        "Asyn-PPG with restarts",
        "Agents take proximal gradient steps at their own pace. A slot's price is a running "
        "estimate, plus a penalty times the imbalance that was heard.",
        EveryTick,
        ("takes a step", "take a step"),
        (200, 3_000),
    ),
    Method(
        "paper",
        "Asyn-PPG as in the paper",
        "Agents take proximal gradient steps at their own pace. A slot's price is a slowly "
        "growing penalty times the imbalance that was heard.",
        EveryTick,
        ("takes a step", "take a step"),
        (20, 20_000),
        _exact_prox_work,
    ),
    Method(
        "newton",
        "Newton decomposition",
        "Each agent answers the coordinator once a round trip, on its first tick, and the "
        "coordinator waits for all. x is the point of an agent's last bid.",
        RoundTrips,
        ("answers", "answer"),
        (200, 200),
    ),
)


def network_work(form: StandardForm) -> float:
    """Roughly the most nanoseconds that the runs of all methods on one network take."""
    return sum(method.slot_limit(form) * method.slot_work(form) for method in METHODS)
