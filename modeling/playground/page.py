"""The page: a run for each setting of the controls, and the player that shows them."""

from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

from asynppg.modeling.playground.controls import combinations, network_controls
from asynppg.modeling.playground.encoding import LEVELS, as_script_data, number
from asynppg.modeling.playground.methods import METHODS, network_work
from asynppg.modeling.playground.recording import Turn, record, shown_point
from asynppg.modeling.playground.subject import Subject, study
from asynppg.modeling.plots.runs import spread
from asynppg.modeling.plots.style import PALETTE
from asynppg.modeling.rendering.phrases import shorten
from asynppg.modeling.solving.progress import notice_of_long_compilation
from asynppg.translators.ir.declaration import Declaration

#: The runs' share of a page, which stays under 5 MB.
MOST_BYTES = 4_500_000
_SCRIPTS = ("drawing.js", "charts.js", "agents.js", "player.js")


def playground_page(declaration: Declaration, sign: float) -> str:
    """`sign` is -1 if the user's objective is the negative of the declared cost."""
    with notice_of_long_compilation(), np.errstate(all="ignore"):
        subject, notice = study(declaration, sign)
        data: dict[str, Any] = {"notice": shorten(notice, 500), "runs": []}
        if subject:
            data |= _model(subject) | _runs(subject)
    folder = files(__package__)
    return Template(folder.joinpath("page.html").read_text("utf-8")).substitute(
        style=folder.joinpath("page.css").read_text("utf-8"),
        script="\n".join(folder.joinpath(name).read_text("utf-8") for name in _SCRIPTS),
        data=_within_size(data),
    )


def _model(subject: Subject) -> dict[str, Any]:
    selection, optimum = subject.selection, subject.optimum
    agents = [
        {
            "name": agent.name,
            "entry": agent.entry,
            "focus": agent.focus,
            "shown": len(agent.columns),
            "size": agent.size,
            "price": selection.place_of(agent.row),
        }
        for agent in selection.agents
    ]
    return {
        "agents": agents,
        "agentCount": subject.declaration.agent_count,
        "prices": [{"source": price.source, "place": price.place} for price in selection.prices],
        "priceCount": subject.form.A.shape[0],
        "optimum": optimum and shown_point(selection, optimum.point),
        "resolution": optimum and number(optimum.resolution, 1),
        "palette": PALETTE,
        "levels": LEVELS,
        "turnFields": Turn._fields,
    }


def _runs(subject: Subject) -> dict[str, Any]:
    """A run's `setting` has the number of its choice in each control. The method comes last."""
    work = network_work(subject.form)
    controls = tuple(control.for_work(work) for control in network_controls(subject))
    runs = [
        {"setting": [*setting, k], **record(subject, method, network)}
        for setting, network in combinations(controls)
        for k, method in enumerate(METHODS)
    ]
    shown = [(c.title, c.key, [choice.label for choice in c.choices], c.first) for c in controls]
    applies = next((run["setting"][-1] for run in runs if "refusal" not in run), 0)
    shown.append(("Method", "m", [method.label for method in METHODS], METHODS[applies].label))
    return {
        "controls": [
            {"title": title, "key": key, "choices": labels, "first": labels.index(first)}
            for title, key, labels, first in shown
        ],
        "methods": [{"title": m.title, "summary": m.summary, "action": m.action} for m in METHODS],
        "runs": runs,
    }


def _within_size(data: dict[str, Any]) -> str:
    """The longest runs lose slots first. Each keeps its opening slots in a row."""
    played = [(run, run["slots"]) for run in data["runs"] if "slots" in run]
    most = max((len(slots) for _, slots in played), default=0)
    while len(text := as_script_data(data)) > MOST_BYTES and most:
        most = int(0.85 * most)
        for run, slots in played:
            opening, rest = slots[: most // 3], np.arange(most // 3, len(slots))
            run["slots"] = opening + [slots[k] for k in spread(rest, most - len(opening))]
    return text
