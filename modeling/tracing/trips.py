"""The round trips of a Newton run, as titled tables."""

from collections.abc import Iterator, Sequence

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.network.network import in_symbols
from asynppg.backend.network.schedule import Schedule
from asynppg.modeling.rendering.phrases import counted
from asynppg.modeling.tracing.printing import Selection, Table, numbers, waiting
from asynppg.modeling.tracing.watching import REQUESTS, Trip
from asynppg.translators.reductions.chain import Translation

_RULES = (
    ("bid", "= the load on each row, and its slope: how a Newton step answers a higher price"),
    ("clears", "= the price at which the bids add up to A x = 0"),
    ("mu", "= the weight of the barrier that keeps each agent inside its own set"),
    ("length", "= the share of a step that is taken, for x and for the prices"),
)


def trip_tables(
    trips: Sequence[Trip], translation: Translation, schedule: Schedule, agents: Array, why: str
) -> Iterator[Table]:
    shown, network = Selection(translation, agents, with_slacks=False), schedule.network
    title = f"{counted(len(trips), 'round trip')} of Newton decomposition"
    notes = ["Loads and slopes are totals over all agents, and include the row's slack."]
    yield Table(
        f"{title}, with {in_symbols(network)}",
        _RULES,
        notes + shown.notes(why),
    )
    before = np.zeros(translation.form.costs.size)
    for trip in trips:
        told = [] if trip.mu is None else [("mu", *numbers([trip.mu]))]
        if trip.lengths:
            primal, dual = (f"{length:.3g}" for length in trip.lengths)
            told.append(("length", f" at most {primal} for x, and {dual} for the prices"))
        request = [("agents", f" {REQUESTS[trip.request]}")]
        late = waiting(schedule, trip.number, trip.waited)
        yield Table(f"Slot {trip.number}", request + told, late)
        known = {"clears": trip.clearing_price, "price": trip.price}
        yield from shown.by_row(known | {"load": trip.load, "slope": trip.slope})
        if (trip.state != before[: len(trip.state)]).any():
            yield shown.by_entry("Moves", {"x": before, "new x": trip.state})
        before = trip.state
