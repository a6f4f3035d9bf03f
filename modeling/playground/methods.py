"""The methods that the page offers. A row of `METHODS` adds one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from asynppg.backend.problem.form import StandardForm
from asynppg.modeling.playground.activity import EveryTick, Protocol, RoundTrips

# Roughly the nanoseconds that the slots of one run may take.
_RUN_WORK = 3e8
# Those of drawing one agent's ticks in a slot, and those that Python adds to a round.
_CLOCK_WORK, _ROUND_OVERHEAD = 60, 1e6


def _gradient_work(form: StandardForm) -> float:
    """Roughly the nanoseconds of a slot, in which each agent makes a few gradient updates."""
    update = form.costs.work().sum() + form.local.costs.work().sum() + 2 * form.rows.nnz
    return 4 * float(update) + _CLOCK_WORK * form.agent_count


def _exact_prox_work(form: StandardForm) -> float:
    """An agent with rows of its own solves a small problem in each update."""
    return 300 * _gradient_work(form) + 2e6 if form.local.costs.size else _gradient_work(form)


def _round_work(form: StandardForm) -> float:
    """An agent minimizes its cost by a formula, or else by the local solver."""
    iterates = form.has_local_rows or form.has_curved_costs
    return (100 if iterates else 2) * _gradient_work(form) + _ROUND_OVERHEAD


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

    @property
    def label(self) -> str:
        """Its name's first word, so that all controls fit in one row."""
        return self.name.partition("_")[0]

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
    Method(
        "admm",
        "ADMM",
        "Each agent answers a price with its best x, under a penalty for changing its load. The "
        "coordinator waits for all, and then moves the price by the imbalance.",
        RoundTrips,
        ("answers", "answer"),
        (20, 200),
        _round_work,
    ),
    Method(
        "dual_decomposition",
        "Dual decomposition",
        "Each agent answers a price with its best x, whatever its last answer was. The "
        "coordinator waits for all, and then moves the price by the imbalance.",
        RoundTrips,
        ("answers", "answer"),
        (20, 200),
        _round_work,
    ),
)


def network_work(form: StandardForm) -> float:
    """Roughly the most nanoseconds that the runs of all methods on one network take."""
    return sum(method.slot_limit(form) * method.slot_work(form) for method in METHODS)
