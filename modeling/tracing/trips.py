"""The round trips of a Newton run, as titled tables."""

from collections.abc import Iterator, Sequence

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.network.network import in_symbols
from asynppg.backend.network.schedule import Schedule
from asynppg.modeling.rendering.phrases import counted, shorten
from asynppg.modeling.solving.lookup import entry_name, row_source
from asynppg.modeling.tracing.printing import Selection, Table, left_out, numbers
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
    name_of, owner = translation.model.declaration.agent_name, translation.form.owner
    before = np.zeros(translation.form.costs.size)
    for trip in trips:
        told = [] if trip.mu is None else [("mu", *numbers([trip.mu]))]
        if trip.lengths:
            primal, dual = (f"{length:.3g}" for length in trip.lengths)
            told.append(("length", f" at most {primal} for x, and {dual} for the prices"))
        first, last = trip.number + 1, trip.number + trip.waited
        spent = f"slot {first} is" if first == last else f"slots {first:,} to {last:,} are"
        cause = "An answer is late" if schedule.is_reliable else "Messages are late or lost"
        late = [f"{cause}, so {spent} spent waiting."] if trip.waited else []
        request = [("agents", f" {REQUESTS[trip.request]}")]
        yield Table(f"Slot {trip.number}", request + told, late)
        known = {"clears": trip.clearing_price, "price": trip.price}
        known |= {"load": trip.load, "slope": trip.slope}
        columns = {f" {name}": values for name, values in known.items() if values is not None}
        rows = [("row", *columns, "from")]
        for row in shown.rows.tolist():
            cells = numbers(values[row] for values in columns.values())
            rows.append((str(row + 1), *cells, shorten(row_source(translation, row), 44)))
        if len(shown.rows):
            yield Table("Prices", rows, left_out(len(trip.price) - len(shown.rows), "more row"))
        if (trip.state != before[: len(trip.state)]).any():
            moves = [
                (
                    name_of(owner[k]),
                    entry_name(translation, k),
                    *numbers([before[k], trip.state[k]]),
                )
                for k in shown.columns.tolist()
            ]
            yield Table("Moves", [("agent", "entry", " x", " new x"), *moves])
        before = trip.state
