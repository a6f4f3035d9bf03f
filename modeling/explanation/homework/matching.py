"""Guesses at which of a student's coordinates stand for the model's. Each must then be proved."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from asynppg.backend.common.arrays import Array
from asynppg.modeling.explanation.homework.elimination import solve_for, substituted
from asynppg.modeling.explanation.homework.evaluation import At
from asynppg.modeling.explanation.homework.forms import ONE, Form, coordinates, plus
from asynppg.modeling.explanation.homework.solving import Posed
from asynppg.translators.atoms.linear_atoms import flat, places
from asynppg.translators.canon.variables import free_entries

#: The forms of a variable's entries, by the variable's place in the model.
Images = dict[int, list[Form]]
_MOST_GUESSES, _OPTIONS, _MOST_ENTRIES = 24, 6, 20_000
# Values this close count as equal. Leaving a variable out counts as the second distance.
_EQUAL, _LEFT_OUT = 1e-3, 0.1


class Map(NamedTuple):
    #: For each of the model's coordinates.
    images: list[Form]
    #: The places of the variables that were guessed, or found from the model's equations.
    guessed: list[int]


class _Partial(NamedTuple):
    distance: float
    #: A bit for each coordinate that is taken.
    taken: int
    chosen: tuple[Array | None, ...]


def _entries(own: Posed, number: int) -> list[Form]:
    return [{key: 1.0} for key in range(*own.starts[number : number + 2])]


def _reused(model: Posed, own: Posed) -> Images:
    place = {variable.id: number for number, variable in enumerate(own.variables)}
    return {k: _entries(own, place[v.id]) for k, v in enumerate(model.variables) if v.id in place}


def _namesakes(model: Posed, own: Posed) -> Images:
    uses = Counter(v.name() for v in own.variables) | Counter(v.name() for v in model.variables)
    ours = {variable.id for variable in model.variables}
    place = {(v.name(), v.shape): k for k, v in enumerate(own.variables) if v.id not in ours}
    return {
        number: _entries(own, place[key])
        for number, variable in enumerate(model.variables)
        if (key := (variable.name(), variable.shape)) in place and uses[key[0]] == 1
    }


def _holders(variable: cp.Variable) -> tuple[Array, Array]:
    """The entries that are free, and for each entry its place among those, or -1."""
    source = free_entries(variable)
    source = np.arange(variable.size) if source is None else source
    free = np.unique(source[source >= 0])
    return free, np.where(source >= 0, np.searchsorted(free, source), -1)


def _windows(own: Posed, variable: cp.Variable, length: int, likely: Array) -> Array:
    """Where a variable may lie, a place to a row: in a run of entries, or along a matrix's rows.

    Where there are too many runs, only those count that begin at a `likely` coordinate.
    """
    count, found = len(own.optimum), [np.zeros((0, length), dtype=int)]
    if length <= count:
        runs = sliding_window_view(np.arange(count), length)
        is_few = runs.size < 100 * _MOST_ENTRIES
        found.append(runs if is_few else runs[likely[likely < len(runs)]])
    for theirs, start in zip(own.variables, own.starts - own.starts[0]):
        if length > 1 and theirs.ndim == 2 and theirs.size % length == 0:
            found.append(start + places(theirs.shape).reshape(-1, length))
        if theirs.ndim == 1 < variable.ndim and theirs.size == variable.size == length:
            found.append(start + flat(np.arange(length).reshape(variable.shape))[None])
    return np.vstack(found)


def _bits(keys: Array) -> int:
    mask = np.zeros(np.max(keys, initial=0) + 1, dtype=bool)
    mask[keys] = True
    return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")


def _guesses(model: Posed, own: Posed, known: Images) -> Iterator[Images]:
    """A beam search for places at which the two optima agree. Ties go to the order of writing."""
    first = int(own.starts[0])
    open_ones = [number for number in range(len(model.variables)) if number not in known]
    used = [key - first for forms in known.values() for form in forms for key in coordinates(form)]
    beam = [_Partial(0.0, _bits(np.array(used, dtype=int)), ())]
    width = int(np.clip(_MOST_ENTRIES // max(model.end, 1), 2, _MOST_GUESSES))
    in_equations = {key for row in model.rows if row.is_equality for key in row.form}
    likely = np.union1d(own.starts - first, model.starts)
    holders = [_holders(model.variables[number]) for number in open_ones]
    for number, (free, _) in zip(open_ones, holders):
        entries = model.starts[number] + free
        windows = _windows(own, model.variables[number], len(free), likely)
        apart = np.abs(own.optimum[windows] - model.optimum[entries]) / model.sizes[entries]
        distances = np.where(apart > _EQUAL, apart, 0.0).mean(axis=1)
        distances += _EQUAL * ((windows[:, 0] - entries[0]) / own.end) ** 2
        distances += _EQUAL / 10 * ~np.isin(first + windows[:, 0], own.starts)
        order, grown = np.argsort(distances, kind="stable"), []
        for distance, taken, chosen in beam:
            options = ((k, _bits(windows[k])) for k in order)
            nearest = list(itertools.islice((o for o in options if not o[1] & taken), _OPTIONS))
            for k, bits in nearest:
                grown.append(_Partial(distance + distances[k], taken | bits, (*chosen, windows[k])))
            is_found = bool(nearest) and distances[nearest[0][0]] < _EQUAL
            if not is_found and in_equations.issuperset(entries.tolist()):
                grown.append(_Partial(distance + _LEFT_OUT, taken, (*chosen, None)))
        beam = sorted(grown, key=lambda partial: partial.distance)[:width]
    for partial in beam:
        yield known | {
            number: [{first + int(window[k]): 1.0} if k >= 0 else {} for k in held]
            for number, window, (_, held) in zip(open_ones, partial.chosen, holders)
            if window is not None
        }


def _completed(model: Posed, images: Images) -> list[Form] | None:
    """With the variables that were left out, if the model's equations determine them."""
    found = {int(model.starts[k]) + j: form for k in images for j, form in enumerate(images[k])}
    if len(found) < model.end:
        equalities = [row for row in model.rows if row.is_equality]
        solved = solve_for(equalities, lambda key: key not in found)[0]
        if len(found) + len(solved) < model.end:
            return None
        found |= {key: substituted(form, found) for key, form in solved.items()}
    return [found[key] for key in range(model.end)]


def _carries_the_optimum(model: Posed, own: Posed, images: list[Form]) -> bool:
    """Whether the image of the student's optimum may be one of the model."""
    if not math.isfinite(model.value + own.value):
        return True
    at = At(np.append(model.optimum, own.optimum), 0.0, 0.0)
    at = At(np.array([at(image)[0] for image in images]), model.sizes, _EQUAL)
    excess = plus(model.cost, {ONE: -model.value})
    rows = (form for row in model.rows for form in row.inequalities())
    return not any(map(at.breaks, [excess, *rows]))


def maps(model: Posed, own: Posed, given: Images) -> Iterator[Map]:
    """The likeliest first. There is one only, if each variable is given, reused or has its name."""
    certain = _reused(model, own) | given
    named = _namesakes(model, own) | certain
    is_whole, is_first = len(named) == len(model.variables), True
    # A slack may have taken the name of a variable that was renamed.
    for known in [named] if is_whole or len(named) == len(certain) else [named, certain]:
        guessed = [number for number in range(len(model.variables)) if number not in known]
        for images in _guesses(model, own, known):
            complete = _completed(model, images)
            if complete and (is_first or _carries_the_optimum(model, own, complete)):
                yield Map(complete, guessed)
                is_first = False


def unmatched(model: Posed, own: Posed, given: Images) -> list[cp.Variable]:
    known = _namesakes(model, own) | _reused(model, own) | given
    return [variable for number, variable in enumerate(model.variables) if number not in known]
