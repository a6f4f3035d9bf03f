"""The page's controls over the network. A row of `network_controls` adds one."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from asynppg.modeling.playground.subject import Subject
from asynppg.modeling.rendering.phrases import shorten

_USUAL_RATE, _SLOW_RATE = 0.7, 0.1
# The most `network_work` of a model that gets every choice, and of one that gets the main ones.
MODERATE_WORK, LARGE_WORK = 1.6e9, 1.6e10


class Choice(NamedTuple):
    label: str
    #: Keywords of `Network`.
    options: dict[str, Any]
    #: It is offered only with slots of at least so many ticks.
    least_width: int = 1
    #: And only if these keywords of `Network` are no larger, which keeps the runs few.
    most: Mapping[str, int] = {}
    #: It is left out for a model of more work, for which each run takes long.
    most_work: float = float("inf")


class Control(NamedTuple):
    title: str
    #: The key that moves to the next choice.
    key: str
    choices: tuple[Choice, ...]
    #: The label of the choice with which the page opens.
    first: str

    def for_work(self, work: float) -> "Control":
        return self._replace(choices=tuple(c for c in self.choices if work <= c.most_work))


def network_controls(subject: Subject) -> tuple[Control, ...]:
    """On the page, a control limits the choices of those after it."""
    widths = (
        Choice("1", {"slot_width": 1}, most_work=LARGE_WORK),
        Choice("5", {"slot_width": 5}),
        Choice("10", {"slot_width": 10}, most_work=MODERATE_WORK),
    )
    delays = (
        Choice("0", {"max_delay": 0}, most_work=LARGE_WORK),
        Choice("2", {"max_delay": 2}, least_width=2),
        Choice("5", {"max_delay": 5}, least_width=5, most_work=MODERATE_WORK),
    )
    slow = max(subject.selection.agents, key=lambda agent: agent.load)
    one_slow = [_USUAL_RATE] * subject.declaration.agent_count
    one_slow[slow.number] = _SLOW_RATE
    paces = (
        Choice("none", {"rates": _USUAL_RATE}),
        Choice(shorten(slow.name, 20), {"rates": one_slow}, least_width=2, most_work=LARGE_WORK),
    )
    faulty: dict[str, Any] = {"most": {"slot_width": 5, "max_delay": 2}, "most_work": MODERATE_WORK}
    messages = (
        Choice("on time", {}),
        Choice("late", {"lag": 2}, **faulty),
        Choice("late or lost", {"lag": 2, "loss": 0.3}, **faulty),
    )
    return (
        Control("Slot width", "h", widths, "5"),
        Control("Delay", "d", delays, "2"),
        Control("Slow agent", "s", paces, "none"),
        Control("Messages", "l", messages, "on time"),
    )


def combinations(controls: tuple[Control, ...]) -> Iterator[tuple[list[int], dict[str, Any]]]:
    """Each setting of the controls that makes sense, with its keywords of `Network`."""
    for setting in itertools.product(*(range(len(control.choices)) for control in controls)):
        chosen = [control.choices[k] for control, k in zip(controls, setting)]
        options = {name: value for choice in chosen for name, value in choice.options.items()}
        if options["slot_width"] == 1:
            del options["rates"]  # Everyone acts on a slot's only tick.
        fits = all(options[name] <= most for c in chosen for name, most in c.most.items())
        if fits and all(options["slot_width"] >= choice.least_width for choice in chosen):
            yield list(setting), options
