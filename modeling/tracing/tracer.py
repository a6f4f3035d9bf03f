"""What `Problem.trace` does, and what it returns."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from asynppg.backend.algorithms.choice import AUTO
from asynppg.backend.algorithms.newton import Newton
from asynppg.backend.algorithms.restarted import Restarted
from asynppg.backend.algorithms.rounds.base import InRounds
from asynppg.backend.algorithms.solve import ALGORITHMS
from asynppg.backend.common.errors import ModelError, require_whole, suggestion
from asynppg.backend.network.network import Network
from asynppg.backend.runtime.history import REQUESTED_LIMIT
from asynppg.backend.scaling.layout import arrange
from asynppg.modeling.rendering.tables import html_table, table
from asynppg.modeling.solving import options
from asynppg.modeling.solving.lookup import find_agents, translate_or_refuse
from asynppg.modeling.tracing.printing import Printer, Table
from asynppg.modeling.tracing.rounds import Round, round_tables, watch_rounds
from asynppg.modeling.tracing.slots import Slot, read_slots
from asynppg.modeling.tracing.trips import Trip, trip_tables
from asynppg.modeling.tracing.watching import watch
from asynppg.modeling.validation.warnings import warn_user
from asynppg.translators.ir.declaration import Declaration

_USUAL_AGENTS, _MOST_AGENTS = 6, 100
_MOST_SLOTS = 100
_OWN_OPTIONS = tuple(name for kind in ALGORITHMS.values() for name in kind.options)
_OPTIONS = ("slots", "network", "method", "agents", "max_slots", *_OWN_OPTIONS)


class Trace:
    """The first slots of a run. It prints as tables.

    Attributes:
        slots: The numbers behind them, for all entries and rows. Each slot has its `updates`.
            Under Newton's method, they are its round trips, and under a baseline its rounds.
        method: The name of the method that ran.
    """

    def __init__(
        self, method: str, slots: Sequence[Slot | Trip | Round], tables: Iterable[Table]
    ) -> None:
        self.method, self._tables = method, tuple(tables)
        self.slots: tuple[Any, ...] = tuple(slots)

    def __repr__(self) -> str:
        return "\n\n".join(table(*each) for each in self._tables)

    def _repr_html_(self) -> str:
        return "\n".join(html_table(*each) for each in self._tables)


def trace(
    declaration: Declaration,
    slots: int,
    network: Network | None,
    method: str,
    agents: object,
    method_options: dict[str, Any],
    *,
    has_network: bool,
) -> Trace:
    count = require_whole("slots", slots, 1)
    if count > _MOST_SLOTS:
        raise ModelError(
            f"A trace follows at most {_MOST_SLOTS} slots. For more, solve with history='ticks', "
            "and read result.history."
        )
    for name in method_options.keys() - set(_OPTIONS):
        raise ModelError(f"trace() has no option {name!r}. {suggestion(name, _OPTIONS)}")
    given = dict(method_options)
    # The automatic choice and Newton's steps depend on the tolerance.
    tol = options.DEFAULT_TOL if method in (AUTO, Newton.name) else 0.0
    # The paper's default alpha0 depends on the slot limit of the solve that is to be traced.
    settings = options.make_settings(method, tol, given.pop("max_slots", None), None, "none", given)
    schedule = options.make_schedule(network, declaration)
    if schedule.network.stragglers is not None:
        warn_user("A trace cannot follow stragglers, so this one is on the synchronous network.")
        schedule = options.make_schedule(None, declaration)
    followed = np.arange(min(declaration.agent_count, _USUAL_AGENTS))
    if agents is not None:
        followed = find_agents(declaration, agents)[:_MOST_AGENTS]
    translation = translate_or_refuse(declaration)
    form = translation.form
    numbers = count * (schedule.network.slot_width + 5) * sum(form.rows.shape)
    if numbers > REQUESTED_LIMIT:
        raise ModelError(
            f"This trace would hold {numbers:,} numbers, over the limit of {REQUESTED_LIMIT:,}. "
            "Trace fewer slots, narrower ones, or a smaller model."
        )
    settings = replace(settings, has_network=has_network)
    if (kind := ALGORITHMS.get(method)) and issubclass(kind, InRounds):
        rounds, ended = watch_rounds(kind, form, schedule, settings, count)
        tables = round_tables(kind, rounds, ended, translation, schedule, followed)
        return Trace(kind.name, rounds, tables)
    snapshots, trips, outcome = watch(form, schedule, settings, count)
    is_first = issubclass(outcome.method, Newton) == bool(trips)
    why, parameters = outcome.why if is_first else "", outcome.parameters
    if trips:
        return Trace(Newton.name, trips, trip_tables(trips, translation, schedule, followed, why))
    layout = arrange(form, exact_slacks=parameters is None)
    with np.errstate(all="ignore"):  # Too large a beta diverges, which is worth a trace too.
        found = list(read_slots(snapshots, layout, schedule, declaration, followed))
    tables = Printer(translation, schedule, followed, parameters).tables(found, why)
    return Trace(outcome.method.name if is_first else Restarted.name, found, tables)
