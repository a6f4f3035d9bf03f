"""The few agents, entries and prices that fit on a screen."""

from typing import NamedTuple

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.problem.form import Point
from asynppg.modeling.plots.runs import spread
from asynppg.modeling.rendering.phrases import shorten
from asynppg.modeling.solving.lookup import entry_name, row_source
from asynppg.translators.ir.declaration import Declaration
from asynppg.translators.reductions.chain import Translation

_MOST_AGENTS, _MOST_ENTRIES, _MOST_PRICES = 6, 24, 8


class ShownAgent(NamedTuple):
    number: int
    name: str
    #: Its columns of P1 in one variable, of which it has `size`.
    columns: Array
    size: int
    #: The place in `columns` of the entry that is written out, and that entry's name.
    focus: int
    entry: str
    #: A row of A that it is in, if there is one.
    row: int | None
    #: How large that entry becomes.
    load: float


class ShownPrice(NamedTuple):
    row: int
    #: The constraint or the term that the row comes from, and which of its rows it is.
    source: str
    place: str
    #: The row's multiplier times this has the sign of CVXPY's dual.
    sign: float


class Selection(NamedTuple):
    agents: list[ShownAgent]
    prices: list[ShownPrice]

    @staticmethod
    def of(translation: Translation, end: Point) -> "Selection":
        """It favours the entries and prices that are largest where a solve has ended."""
        numbers = _agent_numbers(translation.model.declaration).tolist()
        agents = [_agent(translation, number, end) for number in numbers]
        rows = {agent.row for agent in agents if agent.row is not None}
        others = np.setdiff1d(np.arange(len(end.multiplier)), list(rows))
        rows.update(spread(others, _MOST_PRICES - len(rows)).tolist())
        return Selection(agents, [_price(translation, row, end.x) for row in sorted(rows)])

    @property
    def columns(self) -> Array:
        return np.concatenate([agent.columns for agent in self.agents])

    def place_of(self, row: int | None) -> int | None:
        """Among the prices."""
        return next((k for k, price in enumerate(self.prices) if price.row == row), None)

    def prices_at(self, multipliers: Array) -> Array:
        return np.array([price.sign * multipliers[price.row] for price in self.prices])


def _agent_numbers(declaration: Declaration) -> Array:
    """The first of each agent or population, and then an even sample of the rest."""
    has_variables = np.array([bool(party.variables) for party in declaration.parties])
    firsts = spread(declaration.first_agents[:-1][has_variables], _MOST_AGENTS)
    deciding = np.flatnonzero(has_variables.repeat(np.diff(declaration.first_agents)))
    rest, room = np.setdiff1d(deciding, firsts), _MOST_AGENTS - len(firsts)
    return np.union1d(firsts, spread(rest, room + 1)[1:] if len(rest) > room else rest)


def _agent(translation: Translation, number: int, end: Point) -> ShownAgent:
    model = translation.model
    blocks = [block for block in model.blocks if block.kind == "variable"]
    own = np.flatnonzero(model.owner[: sum(block.size for block in blocks)] == number)
    column, row = own[np.argmax(np.abs(end.x[own]))], None
    if (links := translation.form.A[:, own].tocoo()).nnz:
        price, size = np.abs(end.multiplier[links.row]), np.abs(end.x[own[links.col]])
        best = np.lexsort((-size, -price, -price * size))[0]
        column, row = own[links.col[best]], int(links.row[best])
    block = next(block for block in blocks if column < block.start + block.size)
    entries = own[(own >= block.start) & (own < block.start + block.size)]
    columns = spread(entries, _MOST_ENTRIES).copy()
    focus = int(np.argmin(np.abs(columns - column)))
    columns[focus] = column
    name, entry = model.declaration.agent_name(number), entry_name(translation, column)
    load = abs(float(end.x[column]))
    return ShownAgent(
        number, shorten(name, 30), columns, len(entries), focus, shorten(entry, 20), row, load
    )


def _price(translation: Translation, row: int, x: Array) -> ShownPrice:
    """A linear constraint's entry and sign are found by translating this row's price back."""
    model, form = translation.model, translation.form
    origin = model.origins[model.rows.origin[row]]
    source = shorten(row_source(translation, row), 40)
    if origin.role == "coupling" and all(side.is_affine() for side in origin.item.args):
        for trial in (1.0, -1.0):
            multipliers = np.zeros(form.row_count)
            multipliers[row] = trial
            solution = translation.invert(form.point(x, multipliers))
            duals = translation.flattening.duals_of(origin.item, solution)
            dual = np.asarray(duals[0] if duals else 0.0)
            if np.count_nonzero(dual) == 1:
                entry = np.unravel_index(np.abs(dual).argmax(), dual.shape)
                place = f"[{', '.join(map(str, entry))}]" if dual.size > 1 else ""
                return ShownPrice(row, source, place, trial * float(dual[entry]))
    source = "shared cost" if origin.role == "shared_cost" else source
    return ShownPrice(row, source, f"(row {row + 1})", 1.0)
