"""One real run, and its slots as the page reads them."""

import itertools
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from asynppg.backend.algorithms.base import Algorithm, Start
from asynppg.backend.algorithms.driver import drive
from asynppg.backend.algorithms.solve import ALGORITHMS
from asynppg.backend.common.arrays import Array
from asynppg.backend.common.errors import ModelError
from asynppg.backend.linalg.graphs import TooLarge
from asynppg.backend.network.network import Network
from asynppg.backend.problem.form import Point
from asynppg.backend.runtime.run import Run
from asynppg.backend.termination.status import Reason, Termination
from asynppg.modeling.playground.activity import Activity
from asynppg.modeling.playground.encoding import Bars, number, numbers
from asynppg.modeling.playground.methods import Method
from asynppg.modeling.playground.sampling import Sample, Sampler, measures
from asynppg.modeling.playground.selection import Selection
from asynppg.modeling.playground.subject import Subject
from asynppg.modeling.rendering.phrases import counted
from asynppg.modeling.solving import options

# So many slots are shown in a row. Of the next so many every second is, then every third, ...
_IN_A_ROW = 30
# A last resort, where the estimate of a slot's work is far too low.
_MOST_SECONDS = 20.0
_ENDINGS = {
    Reason.OPTIMAL: f"met the tolerance {options.DEFAULT_TOL:g}",
    Reason.INFEASIBLE: "proved the model infeasible",
    Reason.DESCENT: "found a ray of endless descent",
    Reason.MAX_SLOTS: "was stopped, short of the tolerance,",
}


class Turn(NamedTuple):
    """One agent in one slot, which counts from 1."""

    #: "1" for each tick on which it acts, and "0" for the others.
    acts: str
    #: Its focus entry before the slot and after each action, and all its entries likewise.
    values: list[float | None]
    bars: str
    #: The focus entry as it went into this slot's price.
    heard: float | None
    #: The price that it holds, and the slot in which that price was set.
    price: float | None
    price_slot: int
    notice: str


def record(subject: Subject, method: Method, network: dict[str, Any]) -> dict[str, Any]:
    """`network` has keywords of `Network`. A method that does not apply gives its `refusal`."""
    recording = _Recording(subject, method, Network(**network))
    try:
        algorithm, ended = recording.run()
    except ModelError as refusal:
        return {"refusal": str(refusal)}
    except TooLarge:
        return {"refusal": "The agents' matrices would be too large."}
    given = f'method="{method.name}", network={_written(network)}, max_slots={recording.limit}'
    return {
        "call": f"problem.solve({given}, warm_start=False)",
        **recording.course(algorithm, ended),
    }


def shown_point(selection: Selection, point: Point) -> dict[str, Any]:
    return {
        "x": [numbers(point.x[agent.columns]) for agent in selection.agents],
        "prices": numbers(selection.prices_at(point.multiplier)),
    }


def _written(network: dict[str, Any]) -> str:
    def short(value: object) -> str:
        if not isinstance(value, list):
            return repr(value)
        runs = ((item, len(list(same))) for item, same in itertools.groupby(value))
        return " + ".join(f"[{item!r}]" + f" * {count}" * (count > 1) for item, count in runs)

    return f"ap.Network({', '.join(f'{name}={short(value)}' for name, value in network.items())})"


def _shown_slots(limit: int) -> list[int]:
    slots = [0]
    while slots[-1] < limit - 1:
        slots.append(min(slots[-1] + 1 + slots[-1] // _IN_A_ROW, limit - 1))
    return slots


class _Recording:
    """Slots count from 0 here, and from 1 on the page."""

    def __init__(self, subject: Subject, method: Method, network: Network) -> None:
        self._subject, self._method, self._agents = subject, method, subject.selection.agents
        self._schedule = options.make_schedule(network, subject.declaration)
        self._protocol = protocol = method.protocol(self._schedule)
        sizes = np.array([len(agent.columns) for agent in self._agents])
        #: For each column of the selection, which of the shown agents has it.
        self._owners = np.repeat(np.arange(len(sizes)), sizes)
        self._watch, self._states = cache(self._watch_slot), cache(self._states_by_tick)
        self.limit = method.slot_limit(subject.form)
        self._needs = {slot: self._needed_for(slot) for slot in _shown_slots(self.limit)}
        self._sampler = Sampler(
            subject.form,
            self._schedule,
            subject.selection,
            set().union(*self._needs.values()),
            set(map(protocol.recorded_in, self._needs)),
            by_tick=protocol.moves_by_tick,
        )

    def _watch_slot(self, slot: int) -> tuple[Activity, Array]:
        """What the shown agents do, and how many of all agents act on each tick."""
        activity, shown = self._protocol.activity(slot), [agent.number for agent in self._agents]
        return Activity(*(part[shown] for part in activity)), activity.acts.sum(axis=0)

    def _needed_for(self, slot: int) -> set[int]:
        """The samples that tell all about a slot."""
        activity = self._watch(slot)[0]
        played = {slot, *(activity.heard_tick // self._protocol.width).tolist()}
        slots = played | {k - 1 for k in played if k} | set(activity.price_slot.tolist())
        return set(map(self._protocol.recorded_in, slots))

    def run(self) -> tuple[Algorithm, Termination]:
        form, name = self._subject.form, self._method.name
        settings = options.make_settings(
            name, options.DEFAULT_TOL, self.limit, _MOST_SECONDS, "none", {}
        )
        run = Run(self._schedule, settings.limits, self._sampler, None)
        self._sampler.count_restarts = lambda: run.restarts
        algorithm = ALGORITHMS[name](form, run, settings, Start.cold(form))
        algorithm.open(settings.host)
        ended = drive(algorithm)
        if ended.reason is Reason.INTERRUPTED:
            raise KeyboardInterrupt
        return algorithm, ended

    def course(self, algorithm: Algorithm, ended: Termination) -> dict[str, Any]:
        subject, point, sampled = self._subject, ended.point, self._sampler.samples.keys()
        slots = [slot for slot, needed in self._needs.items() if needed <= sampled]
        ends = [point, subject.optimum.point] if subject.optimum else [point]
        visited = np.vstack(
            [*map(self._states, slots), *(end.x[subject.selection.columns] for end in ends)]
        )
        bars = [Bars.around(visited[:, self._owners == k]) for k in range(len(self._agents))]
        shown = [self._slot(slot, bars) for slot in slots]
        end = shown_point(subject.selection, point)
        if shown and ended.reason is not Reason.OPTIMAL:
            end["prices"] = shown[-1]["prices"]  # Its duals are estimates that no agent has heard.
        ending = _ENDINGS.get(ended.reason, f"was stopped {ended.reason.phrase}")
        return {
            "width": self._protocol.width,
            "parameters": _parameters(algorithm),
            "ranges": [numbers(each) for each in bars],
            "slots": shown,
            "end": {
                "number": algorithm.run.slot,
                "text": f"{ending} after {counted(algorithm.run.slot, 'slot')}",
                "isOptimal": ended.reason is Reason.OPTIMAL,
                "errors": self._errors(*measures(subject.form, point.x, point.local_values)),
                **end,
            },
        }

    def _errors(self, objective: float, violation: float) -> list[float | None]:
        optimum = self._subject.optimum
        return numbers([abs(objective - optimum.value) if optimum else np.nan, violation], 3)

    def _sample(self, slot: int) -> Sample:
        return self._sampler.samples[self._protocol.recorded_in(slot)]

    def _after(self, slot: int, updates: Array) -> Array:
        """The selection's columns, each after so many of its updates in a slot."""
        rounds = self._sample(slot).rounds
        return rounds[np.maximum(updates - 1, 0), np.arange(rounds.shape[1])]

    def _updates_by_tick(self, slot: int) -> Array:
        return self._watch(slot)[0].acts.cumsum(axis=1)[self._owners].T

    def _states_by_tick(self, slot: int) -> Array:
        """The selection's columns before a slot, and after each of its ticks."""
        before = np.zeros(len(self._owners))
        if slot:
            before = self._after(slot - 1, self._updates_by_tick(slot - 1)[-1])
        updates = self._updates_by_tick(slot)
        return np.vstack([before, np.where(updates > 0, self._after(slot, updates), before)])

    def _slot(self, slot: int, bars: list[Bars]) -> dict[str, Any]:
        sample = self._sample(slot)
        assert sample.measures is not None
        return {
            "number": slot + 1,
            "restart": int(slot in self._sampler.restarts),
            "delay": self._protocol.delay_after(slot),
            "acting": self._watch(slot)[1].tolist(),
            "prices": numbers(sample.prices),
            "errors": self._errors(*sample.measures),
            "turns": [self._turn(slot, k, scale) for k, scale in enumerate(bars)],
        }

    def _turn(self, slot: int, k: int, bars: Bars) -> Turn:
        agent, own = self._agents[k], self._owners == k
        acts, price_slot, heard_tick, notice = (part[k].tolist() for part in self._watch(slot)[0])
        states = self._states(slot)[[True, *acts]][:, own]
        place = self._subject.selection.place_of(agent.row)
        return Turn(
            "".join("01"[act] for act in acts),
            numbers(states[:, agent.focus].tolist()),
            bars.letters(states) if len(agent.columns) > 1 else "",
            self._heard(slot, k, heard_tick),
            None if place is None else number(self._sample(price_slot).prices[place]),
            price_slot + 1,
            notice,
        )

    def _heard(self, slot: int, k: int, heard_tick: int) -> float | None:
        """None if a restart may have moved the agent to an average, which no sample holds."""
        heard_slot, tick = divmod(heard_tick, self._protocol.width)
        has_acted = self._watch(heard_slot)[0].acts[k, :tick].any()
        if any(heard_slot + has_acted <= restart <= slot for restart in self._sampler.restarts):
            return None
        return number(self._states(heard_slot)[tick, self._owners == k][self._agents[k].focus])


def _parameters(algorithm: Algorithm) -> str:
    """The values that the method chose for its own options."""
    chosen = {name: getattr(algorithm.parameters, name, None) for name in algorithm.options}
    return ", ".join(
        f"{name} = {np.max(value):.2g}" for name, value in chosen.items() if value is not None
    )
