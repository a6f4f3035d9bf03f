"""A trace as titled tables, which a terminal and a notebook each lay out in their own way."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from asynppg.backend.algorithms.paper import PaperParameters
from asynppg.backend.common.arrays import Array
from asynppg.backend.network.network import in_symbols
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.scaling.rules import fast_rule
from asynppg.modeling.rendering.phrases import abridged, counted, shorten
from asynppg.modeling.solving.lookup import entry_name, row_source
from asynppg.modeling.tracing.slots import Slot
from asynppg.translators.reductions.chain import Translation

_MOST_ENTRIES, _MOST_ROWS, _MOST_HEARD, _MOST_HEARERS = 3, 6, 12, 4
_RESTARTS = {
    "current": "The method has just restarted where it stood, with new penalties and steps.",
    "average": "The method has just restarted: x and the multipliers jumped to their averages.",
}


class Table(NamedTuple):
    title: str
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()


def numbers(values: Iterable[float]) -> list[str]:
    return [f"{value + 0.0: .5g}" for value in values]


def waiting(schedule: Schedule, slot: int, waited: int) -> list[str]:
    """A note on the slots that a round trip takes beyond the one in which it begins."""
    first, last = slot + 1, slot + waited
    spent = f"slot {first:,} is" if first == last else f"slots {first:,} to {last:,} are"
    cause = "An answer is late" if schedule.is_reliable else "Messages are late or lost"
    return [f"{cause}, so {spent} spent waiting."] if waited else []


def left_out(count: int, noun: str, plural: str | None = None) -> list[str]:
    return [f"Not shown: {counted(count, noun, plural)}."] if count > 0 else []


def _messages(slot: Slot) -> Table:
    def fate(lag: int | None) -> str:
        return "lost" if lag is None else f"{counted(lag, 'slot')} late" if lag else "on time"

    def origin(number: int) -> str:
        return f"slot {number}" if number else "the start"

    rows = [("agent", "its load", "its price", "load heard is of", "price heard is of")]
    for each in slot.messages:
        load = "none: away" if each.is_away else fate(each.load_lag)
        heard = origin(each.load_from), origin(each.price_from)
        rows.append((each.agent, load, fate(each.price_lag), *heard))
    return Table("Messages", rows)


class Selection:
    """The first entries of the followed agents, and the rows that bear on them."""

    def __init__(self, translation: Translation, agents: Array, *, with_slacks: bool) -> None:
        self._translation, form = translation, translation.form
        self._followed, self._agent_count = len(agents), form.agent_count
        self.stepped = np.ones(form.costs.size, dtype=bool)
        self.stepped[form.slack[form.slack >= 0]] = with_slacks
        self._is_coupled = np.bincount(form.A.indices, minlength=form.costs.size) > 0
        own = [np.flatnonzero((form.owner == agent) & self.stepped) for agent in agents]
        self.columns = np.concatenate([columns[self.places(columns)] for columns in own])
        self.rows = np.unique(form.A[:, self.columns].nonzero()[0])[:_MOST_ROWS]

    def places(self, columns: Array) -> Array:
        """The places of an agent's first entries, with those in A preferred."""
        return np.sort(np.argsort(~self._is_coupled[columns], kind="stable")[:_MOST_ENTRIES])

    def by_row(self, columns: Mapping[str, Array | None]) -> Iterator[Table]:
        """The table of prices, without the columns that are None. No row gives no table."""
        known = {f" {name}": values for name, values in columns.items() if values is not None}
        rows = [("row", *known, "from")]
        for row in self.rows.tolist():
            cells = numbers(values[row] for values in known.values())
            rows.append((str(row + 1), *cells, shorten(row_source(self._translation, row), 44)))
        if len(self.rows):
            hidden = self._translation.form.A.shape[0] - len(self.rows)
            yield Table("Prices", rows, left_out(hidden, "more row"))

    def by_entry(self, title: str, columns: Mapping[str, Array]) -> Table:
        """Each array has the entries of P1's x."""
        translation, rows = self._translation, [("agent", "entry", *(f" {c}" for c in columns))]
        for k in self.columns.tolist():
            agent = translation.model.declaration.agent_name(translation.form.owner[k])
            cells = numbers(values[k] for values in columns.values())
            rows.append((agent, entry_name(translation, k), *cells))
        return Table(title, rows)

    def notes(self, why: str) -> list[str]:
        notes = [f"This method was chosen since {why}."] if why else []
        if self._followed < self._agent_count:
            followed = f"{self._followed:,} of {self._agent_count:,} agents"
            notes.append(f"The trace follows {followed}; agents= chooses which.")
        return notes


class Printer:
    """Lays out the slots of Asyn-PPG."""

    def __init__(
        self,
        translation: Translation,
        schedule: Schedule,
        agents: Array,
        parameters: PaperParameters | None,
    ) -> None:
        self._translation, self._parameters = translation, parameters
        self._network, self._damping = schedule.network, fast_rule(schedule).at_hub().damping
        self._is_reliable = schedule.is_reliable
        self._form = form = translation.form
        self._declaration = translation.model.declaration
        self._shown = Selection(translation, agents, with_slacks=parameters is not None)
        self._rows = self._shown.rows
        in_rows = np.unique(form.A[self._rows].indices)
        self._heard = in_rows[self._shown.stepped[in_rows]]
        followed_first = np.argsort(~np.isin(self._heard, self._shown.columns), kind="stable")
        #: The columns that add up to an update's direction, with the attribute behind each.
        self._added = {"gradient": "gradient", "A_i' price": "price_term"}
        self._has_own_rows = np.isin(form.local.owner, agents).any()
        if self._has_own_rows and parameters is None:
            self._added["own rows"] = "local_term"
        self._listed = np.sort(self._heard[followed_first[:_MOST_HEARD]])

    def tables(self, slots: Sequence[Slot], why: str) -> Iterator[Table]:
        yield self._rules(len(slots), why)
        for slot in slots:
            yield self._opening(slot)
            if not self._is_reliable:
                yield _messages(slot)
            yield from self._prices(slot)
            yield self._updates(slot)

    def _name(self, column: int) -> str:
        return entry_name(self._translation, column)

    def _rules(self, count: int, why: str) -> Table:
        given, network = self._parameters, self._network
        if given:
            constants = f"alpha0 = {given.alpha0:.4g} and beta = {given.beta:.4g}"
            rules = [
                ("penalty", f"= beta (1/alpha0 + m) in slot m, with {constants}"),
                ("price", "= penalty * A x^d, where x^d is what was heard"),
            ]
        else:
            rules = [
                (
                    "multiplier",
                    f"grows by {self._damping:.3g} * penalty * A x^d, where x^d is what was heard",
                ),
                ("price", "= multiplier + penalty * A x^d"),
            ]
        added = " + ".join(self._added)
        rules += [("point", f"= x - step * ({added})"), ("new x", "= prox(point)")]
        notes = []
        if "own rows" in self._added:
            notes.append(
                "An agent meets its own constraints and composite terms through prices that it "
                "keeps to itself. What they add to its gradient is under 'own rows'."
            )
        elif self._has_own_rows:
            notes.append("An agent's prox meets its own constraints and composite terms exactly.")
        if not given and (self._form.slack[self._rows] >= 0).any():
            notes.append("A slack or a lift is set with its row's price, and counts in A x^d.")
        if not self._is_reliable:
            notes.append(
                "The coordinator sets prices by the newest loads that have reached it, and each "
                "agent acts on the newest price that has reached it."
            )
        notes += self._shown.notes(why)
        method = "paper's" if given else "restarted"
        title = f"{counted(count, 'slot')} of the {method} method from x = 0"
        return Table(f"{title}, with {in_symbols(network)}", rules, notes)

    def _opening(self, slot: Slot) -> Table:
        first, last = slot.ticks[0], slot.ticks[-1]
        title = f"Slot {slot.number}, " + (
            f"tick {first}" if first == last else f"ticks {first} to {last}"
        )
        if slot.number == 1:
            title += ": the delayed state is the starting point"
        elif slot.restart == "average":
            title += ": the delayed state is the point of the restart"
        elif not self._is_reliable:
            title += ": the coordinator goes by the newest state that it has heard of"
        else:
            title += (
                f": the delayed state is x({first - slot.delay}), {counted(slot.delay, 'tick')} old"
            )
        rows = [("entry", "owner", " heard", " is now", "heard by")]
        for column in self._listed.tolist():
            owner = self._declaration.agent_name(self._form.owner[column])
            heard, now = numbers([slot.heard[column], slot.state[column]])
            rows.append((self._name(column), owner, heard, now, self._hearers(column)))
        notes = left_out(len(self._heard) - len(self._listed), "more entry", "more entries")
        if slot.restart:
            notes.append(_RESTARTS[slot.restart])
        return Table(title, rows if len(self._listed) else [("No row joins these agents.",)], notes)

    def _hearers(self, column: int) -> str:
        """The agents that share a row with an entry."""
        if not self._is_reliable:
            return "the coordinator"
        A = self._form.A
        agents = np.unique(self._form.owner[A[A[:, [column]].nonzero()[0]].indices])
        if len(agents) == self._form.agent_count > 1:
            return "all"
        names = list(map(self._declaration.agent_name, agents[:_MOST_HEARERS]))
        return abridged(names, len(agents))

    def _prices(self, slot: Slot) -> Iterator[Table]:
        columns = {"A x^d": slot.residual, "penalty": slot.penalty}
        if self._parameters is None:
            slack = self._form.slack
            if (slack[self._rows] >= 0).any():
                columns = {"slack": np.where(slack >= 0, slot.heard[slack], 0.0)} | columns
            columns["multiplier"] = slot.multiplier
        return self._shown.by_row(columns | {"price": slot.price})

    def _updates(self, slot: Slot) -> Table:
        numbered = ("x", "step", *self._added, "point", "new x")
        rows = [("tick", "agent", "update", "entry", *(f" {name}" for name in numbered))]
        totals, done = Counter(update.agent for update in slot.updates), Counter[str]()
        for tick in slot.ticks:
            updates = [update for update in slot.updates if update.tick == tick]
            if not updates:
                rows.append((str(tick), "-"))
            for place, update in enumerate(updates):
                done[update.agent] += 1
                turn = f"{done[update.agent]} of {totals[update.agent]}"
                lead = ("" if place else str(tick), update.agent, turn)
                added = (getattr(update, name) for name in self._added.values())
                arrays = (update.before, update.step, *added, update.point)
                for line, k in enumerate(self._shown.places(update.columns)):
                    cells = numbers(array[k] for array in (*arrays, update.after))
                    name = self._name(update.columns[k])
                    rows.append((*(("", "", "") if line else lead), name, *cells))
        widest = max((len(update.columns) for update in slot.updates), default=0)
        cut = [f"Only {_MOST_ENTRIES} entries of an agent are shown."]
        return Table("Updates", rows, cut if widest > _MOST_ENTRIES else [])
