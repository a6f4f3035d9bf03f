"""An answer as tidy tables, with a row for each number, for pandas and as CSV."""

import csv
import io
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.common.errors import ModelError, require_choice
from asynppg.modeling.answers.answer import Answer
from asynppg.modeling.answers.writing import replacing
from asynppg.translators.ir.declaration import Party
from asynppg.translators.ir.labels import label_text

Columns: TypeAlias = dict[str, Array]
#: In these columns, -1 stands for an axis that an array does not have.
_POSITIONS = ("row", "column")
# A spreadsheet takes a cell that begins with one of these for a formula.
_FORMULA_MARKS = tuple("=+-@＝＋－＠")


def _objects(items: Iterable[object]) -> Array:
    return np.fromiter(items, dtype=object)


def _members(party: Party) -> Array:
    return _objects([None] if party.members is None else party.member_labels())


def _joined(pieces: Iterable[Array], kind: type) -> Array:
    return np.concatenate([np.zeros(0, kind), *pieces])


def _entries(arrays: list[Array], name: str) -> Columns:
    """Each array is a stack along its first axis. `column` counts through any axes past two."""
    rows, columns = [], []
    for array in arrays:
        each, width = array[0].size, math.prod(array.shape[2:])
        row, column = np.divmod(np.tile(np.arange(each), len(array)), max(width, 1))
        rows.append(row if array.ndim > 1 else row - 1)
        columns.append(column if array.ndim > 2 else column - 1)
    numbers = _joined((array.ravel() for array in arrays), float)
    return {"row": _joined(rows, int), "column": _joined(columns, int), name: numbers}


def _agents(answer: Answer) -> Columns:
    declaration, parties = answer.declaration, answer.declaration.parties
    return {
        "agent": _objects(party.name for party in parties).repeat(
            np.diff(declaration.first_agents)
        ),
        "member": _joined(map(_members, parties), object),
        "cost": answer.costs(range(len(parties))),
        "payment": answer.payments,
        "updates": answer.updates(range(declaration.agent_count)),
    }


def _variables(answer: Answer) -> Columns:
    values = answer.values if answer.ending else []
    parties = [answer.declaration.parties[value.party] for value in values]
    arrays = [
        value.array[None] if party.members is None else np.moveaxis(value.array, party.axis, 0)
        for party, value in zip(parties, values)
    ]
    sizes = [array.size for array in arrays]
    members = (_members(party).repeat(array[0].size) for party, array in zip(parties, arrays))
    return {
        "agent": _objects(party.name for party in parties).repeat(sizes),
        "member": _joined(members, object),
        "variable": _objects(value.name for value in values).repeat(sizes),
    } | _entries(arrays, "value")


def _prices(answer: Answer) -> Columns:
    prices = answer.prices
    sizes = [price.array.size for price in prices]
    return {
        "constraint": np.array([price.constraint for price in prices], int).repeat(sizes),
        "text": _objects(price.text for price in prices).repeat(sizes),
        "part": np.array([price.part for price in prices], int).repeat(sizes),
    } | _entries([price.array[None] for price in prices], "price")


def _history(answer: Answer) -> Columns:
    checks = answer.checks
    return {
        "slots": checks.slots,
        "objective": checks.objective,
        "primal_residual": checks.primal,
        "dual_residual": checks.dual,
        "gap": checks.gap,
    }


TABLES: dict[str, Callable[[Answer], Columns]] = {
    "agents": _agents,
    "variables": _variables,
    "prices": _prices,
    "history": _history,
}


def require_pandas(caller: str) -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ModelError(
            f"{caller} needs pandas, which is the extra asynppg[pandas]. Install it with "
            "`pip install '.[pandas]'` in a checkout of asynppg, or `pip install pandas`."
        ) from error
    return pandas


def to_frame(answer: Answer, what: str) -> Any:
    require_choice("what", what, TABLES)
    pandas = require_pandas("to_frame()")
    columns: dict[str, Any] = TABLES[what](answer)
    for name in _POSITIONS:
        if name in columns:
            columns[name] = pandas.arrays.IntegerArray(columns[name], columns[name] < 0)
    return pandas.DataFrame(columns, copy=True)


def _cell(item: object) -> object:
    """A number, None for an empty cell, or text that no spreadsheet runs."""
    if item is None or isinstance(item, int | float):
        return None if item != item else item
    text = label_text(item)
    is_formula = text.lstrip().startswith(_FORMULA_MARKS) or text.startswith(("\t", "\r", "\n"))
    return f"'{text}" if is_formula else text


def _position(index: int) -> int | None:
    return None if index < 0 else index


def write_csv(answer: Answer, what: str, path: Path) -> None:
    write_columns(TABLES[what](answer), path)


def write_columns(columns: Columns, path: Path) -> None:
    """Text is quoted, and the byte order mark tells Excel that it is UTF-8."""
    cells = [
        map(_position if name in _POSITIONS else _cell, columns[name].tolist()) for name in columns
    ]
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8-sig", "backslashreplace", newline="")
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(columns)
        writer.writerows(zip(*cells))
        text.detach()
