"""Where a solve begins: where the last one ended, or at what `start=` gives."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from asynppg.backend.algorithms.base import Start
from asynppg.backend.common.arrays import Array
from asynppg.backend.common.errors import ModelError
from asynppg.modeling.answers.answer import Answer, Ending, Value
from asynppg.modeling.solving.result import Result
from asynppg.translators.ir.declaration import Declaration, Party
from asynppg.translators.ir.labels import label_text
from asynppg.translators.ir.naming import brief, is_named, kind_of
from asynppg.translators.reductions.chain import Translation

_BY_VALUES = "Start from a result of this model, or give start={variable: value}"


class Memory(NamedTuple):
    """The end of a run, kept for a warm start."""

    start: Start
    was_cut_short: bool
    translation: Translation


class Given(NamedTuple):
    """Values for variables of the model and, if they are a result's, how its run ended."""

    values: list[tuple[cp.Variable, Array]]
    ending: Ending | None


def checked_start(start: object, declaration: Declaration) -> Given | None:
    if start is None:
        return None
    if isinstance(start, Mapping):
        owners = {id(v): party for party in declaration.parties for v in party.variables}
        return Given([_checked_value(*pair, owners) for pair in start.items()], None)
    if not isinstance(start, Result):
        fix = "For a file, pass asynppg.load(path); for a solved problem, its .result"
        raise ModelError(
            f"start= takes a Result or a mapping from variables to values, not {kind_of(start)}. "
            f"{fix}."
        )
    answer = start._answer
    if answer.ending is None:
        raise ModelError(
            f"start= is a result with the status {start.status!r}, which has no values."
        )
    variables = list(declaration.variables())
    if len(variables) == len(answer.places) and all(id(v) in answer.places for v in variables):
        values = [answer.values[answer.places[id(variable)]] for variable in variables]
    else:
        values = _by_name(answer, declaration)
    for variable, value in zip(variables, values):
        if not np.isfinite(value.array).all():
            raise _misfit(f"its value for {variable.name()} is not finite")
    return Given([(v, value.array) for v, value in zip(variables, values)], answer.ending)


def _checked_value(
    variable: object, value: object, owners: Mapping[int, Party]
) -> tuple[cp.Variable, Array]:
    if not isinstance(variable, cp.Variable):
        raise ModelError(
            f"start= has the key `{brief(variable)}`, which is {kind_of(variable)}. Its keys must "
            "be whole cp.Variable objects."
        )
    if id(variable) not in owners:
        raise ModelError(
            f"start= gives a value for {variable.name()}, which is not a variable of this problem. "
            "Leave it out."
        )
    subject = f"The start for the variable {variable.name()} of {owners[id(variable)].label}"
    try:
        array = np.asarray(value.toarray() if sp.issparse(value) else value)  # type: ignore[attr-defined]
        array = array.astype(float, casting="unsafe" if array.dtype == object else "same_kind")
    except (TypeError, ValueError):
        raise ModelError(f"{subject} is {kind_of(value)}. Give real numbers.") from None
    if not np.isfinite(array).all():
        raise ModelError(f"{subject} has None, NaN or infinity in it. Give finite numbers.")
    if array.ndim and array.shape != variable.shape:
        raise ModelError(
            f"{subject} has the shape {array.shape}. Give a number, or the shape {variable.shape}."
        )
    return variable, np.broadcast_to(array, variable.shape)


def _misfit(fault: str) -> ModelError:
    return ModelError(f"The start does not fit this model: {fault}. {_BY_VALUES}.")


def _by_name(answer: Answer, declaration: Declaration) -> list[Value]:
    """The value for each variable of a model that was built again."""
    theirs = {party.name: number for number, party in enumerate(answer.declaration.parties)}
    held = defaultdict(list)
    for value in answer.values:
        held[value.party].append(value)
    found = []
    for party in declaration.parties:
        if party.name not in theirs:
            raise _misfit(f"it has no {party.label}")
        number = theirs.pop(party.name)
        _require_same_members(party, answer.declaration.parties[number])
        found += _values_of(party, held[number])
    for number in theirs.values():
        raise _misfit(f"the model has no {answer.declaration.parties[number].label}")
    return found


def _require_same_members(party: Party, other: Party) -> None:
    if party.members and other.members and party.members != other.members:
        raise _misfit(f"{party.label} has {party.members:,} members, and {other.members:,} there")
    if party.labels and other.labels:
        for row, pair in enumerate(zip(party.labels.values, other.labels.values)):
            ours, theirs = map(label_text, pair)
            if ours != theirs:
                raise _misfit(f"row {row} of {party.label} is {ours!r}, and {theirs!r} there")


def _values_of(party: Party, values: Sequence[Value]) -> list[Value]:
    """A variable goes by its name if both sides have it. The others go by their order."""
    left, chosen = dict(enumerate(values)), {}
    named = defaultdict(list)
    for place, value in reversed(left.items()):
        if value.is_named:
            named[value.name].append(place)
    for variable in party.variables:
        if is_named(variable) and named[variable.name()]:
            chosen[id(variable)] = left.pop(named[variable.name()].pop())
    if len(values) > len(party.variables):
        extra = max(left.values(), key=lambda value: value.is_named)
        raise _misfit(f"it has a variable {extra.name} that {party.label} lacks")
    others = iter(left.values())
    for variable in party.variables:
        subject = f"the variable {variable.name()} of {party.label}"
        if id(variable) not in chosen:
            match = next(others, None)
            if match is None or (match.is_named and is_named(variable)):
                raise _misfit(f"it has no value for {subject}")
            chosen[id(variable)] = match
        if (shape := chosen[id(variable)].array.shape) != variable.shape:
            raise _misfit(f"{subject} has the shape {variable.shape}, and {shape} there")
    return [chosen[id(variable)] for variable in party.variables]


def choose_start(
    given: Given | None, memory: Memory | None, translation: Translation, method: str
) -> Start | None:
    """Given values take the place of the last solve's, whose prices and steps stay."""
    last = _remembered(memory, translation, method)
    if given is None:
        return last
    form, entries = translation.form, translation.flattening.entries
    base = last or Start.cold(form)
    if given.ending:
        base = _carried_over(given.ending, translation)
    x = base.x.copy()
    for variable, value in given.values:
        own = entries[variable.id]
        x[own.columns] = value.ravel("F")[own.rows]
    is_moved = not np.array_equal(x, base.x)
    if given.ending and is_moved:  # The model has other columns, or has them in another order.
        multiplier = np.where(np.arange(form.row_count) < form.A.shape[0], base.multiplier, 0.0)
        own_only = np.where(np.arange(len(x)) < translation.flattening.own_size, x, 0.0)
        x, base = own_only, Start(own_only, multiplier)
    kept = memory.start.kept if memory else {}
    return replace(base, x=x, kept=kept, is_given=True, is_moved=is_moved)


def _carried_over(ending: Ending, translation: Translation) -> Start:
    """All of it if P1 has the same size, and otherwise the coupling rows' prices if those have."""
    form, start = translation.form, ending.start
    cold, rows = Start.cold(form), form.A.shape[0]
    if not (np.isfinite(start.x).all() and np.isfinite(start.multiplier).all()):
        return cold
    if _fits(start, translation) and ending.coupling_rows == rows:
        return start
    if ending.coupling_rows == rows:
        cold.multiplier[:rows] = start.multiplier[:rows]
    return cold


def _fits(start: Start, translation: Translation) -> bool:
    form = translation.form
    return (len(start.multiplier), len(start.x)) == (form.row_count, form.costs.size)


def _remembered(memory: Memory | None, translation: Translation, method: str) -> Start | None:
    if memory is None:
        return None
    # The paper's runs are experiments from x = 0, so only an unfinished one is taken up again.
    if method == "paper" and not (method in memory.start.learned and memory.was_cut_short):
        return None
    if _fits(memory.start, translation):
        return memory.start
    # New data changed the rows or the lifts. The user's own variables still come first.
    form, own = translation.form, translation.flattening.own_size
    x = np.concatenate([memory.start.x[:own], np.zeros(form.costs.size - own)])
    return replace(memory.start, x=x, multiplier=np.zeros(form.row_count))
