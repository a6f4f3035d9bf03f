"""The symbols of one lesson: the user's own names, and letters for what has none."""

import itertools
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.modeling.explanation.formulas.data import Data
from asynppg.modeling.explanation.formulas.loops import Loop
from asynppg.modeling.explanation.formulas.symbol_table import Source, SymbolTable, is_named, stem
from asynppg.modeling.rendering import algebra
from asynppg.modeling.rendering import notation as n
from asynppg.modeling.rendering.algebra import Expr
from asynppg.modeling.rendering.notation import Math

_LETTERS = {
    "variable": "uwpq",
    "epigraph": "tsθ",
    "lift": "zwζ",
    "vector": "acegqpo",
    "matrix": "BCFGKMRSW",
    "parameter": "θφ",
    "turns": "EJTN",
}
LONGEST_INLINE, _LONGEST_WRITTEN, _LARGEST_WRITTEN = 4, 8, 6
#: The most numbers that are written out for all the members of a group together.
_MOST_WRITTEN = 16


def _entry(value: float) -> Math:
    """Exact if six digits allow that, and otherwise short."""
    return n.number(value, 6 if float(f"{value:.6g}") == value or abs(value) >= 1e4 else 4)


def written(value: Array) -> Math:
    """A small array in full."""
    if value.ndim == 0:
        return n.number(float(value))
    if value.ndim == 1:
        return n.fenced(n.listed(map(_entry, value)))
    return n.matrix([list(map(_entry, line)) for line in value])


def is_small(shape: tuple[int, ...]) -> bool:
    return len(shape) <= 2 and max(shape, default=1) <= (
        _LARGEST_WRITTEN if len(shape) == 2 else _LONGEST_WRITTEN
    )


class Glossary:
    def __init__(self, symbol_table: SymbolTable) -> None:
        variables = list(symbol_table.declaration.variables())
        self._uses = Counter(v.name() if is_named(v) else "" for v in variables)
        self._ids = {variable.id for variable in variables}
        self._counts: Counter[str] = Counter()
        self.alphabet, self.index = symbol_table.alphabet, symbol_table.alphabet["i"]
        self.places = symbol_table.places
        self._stems = {"slack": self.alphabet["y"].text}
        self._leaves: dict[int, Math] = {}
        self._data: dict[Hashable, Math] = {}
        self._turns: dict[Hashable, Math] = {}
        self._data_letters: dict[str, Iterator[str]] = {}
        self._stems_of_sources: dict[Source, Math] = {}

    def fresh(self, kind: str, *, is_alone: bool = False) -> Math:
        """The next symbol of a kind, which has a number unless it is the only one."""
        if kind not in self._stems:
            self._stems[kind] = self.alphabet.take(_LETTERS.get(kind, _LETTERS["variable"]))
        return self._numbered(self._stems[kind], is_alone)

    def _numbered(self, name: str, is_alone: bool) -> Math:
        if is_alone:
            return n.identifier(name)
        self._counts[name] += 1
        return n.subscript(n.identifier(name), n.literal(str(self._counts[name])))

    def variable(self, variable: cp.Variable) -> Math:
        """For one of a series, the symbol of that whole series."""
        if variable.id not in self._leaves:
            self._leaves[variable.id] = self._new_variable(variable)
        return self._leaves[variable.id]

    def _new_variable(self, variable: cp.Variable) -> Math:
        name, place = variable.name() if is_named(variable) else "", self.places.get(variable.id)
        source = place.source if place else None
        if place and len(place.source.items) > 1:
            if place.source.members == 1:
                return self.stem_of(place.source)
            if place.source.loop or not name or self._uses[name] > 1:
                return n.subscript(self.stem_of(place.source), n.literal(str(place.number)))
        if name:
            return self._numbered(name, self._uses[name] <= 1)
        if source and source.group and source.group.is_indexed:
            return n.identifier(self.alphabet.take(_LETTERS["variable"]))
        return self.fresh("variable", is_alone=self._uses[""] == 1 and variable.id in self._ids)

    def stem_of(self, source: Source) -> Math:
        """The symbol of a group's variable, without its index."""
        if len(source.items) == 1:
            return self.variable(source.items[0])
        if source not in self._stems_of_sources:
            names = [v.name() if is_named(v) else "" for v in source.items]
            if source.group and source.group.is_remote:  # What each exposes, without its own name.
                owners = np.repeat([party.name for party in source.group.parties], source.turns)
                names = [name.removeprefix(f"{owner}.") for name, owner in zip(names, owners)]
            name = stem(names)
            used = {shown.text for shown in self._stems_of_sources.values()}
            if not name or name in used or 0 < self._uses[name] < len(source.items):
                name = self.alphabet.take(_LETTERS["variable"])
            self._stems_of_sources[source] = n.identifier(name)
        return self._stems_of_sources[source]

    def parameter(self, parameters: Sequence[cp.Parameter], members: int | None = None) -> Expr:
        """One Parameter, or a family's. `members` counts the rows of a population's."""
        first = parameters[0]
        if first.id not in self._leaves:
            names = [p.name() if is_named(p) else "" for p in parameters]
            name = names[0] if len(set(names)) == 1 else stem(names)
            is_twin = self._uses[name] or any(s.text == name for s in self._leaves.values())
            self._leaves[first.id] = (
                self._numbered(name, not is_twin) if name else self.fresh("parameter")
            )
        symbol = self._leaves[first.id]
        if any(p.value is None or p.shape != first.shape for p in parameters):
            shown = n.subscript(symbol, self.index) if members or len(parameters) > 1 else symbol
            return algebra.piece(shown, is_data=True)
        data = Data.of(first.value, members)
        if len(parameters) > 1:
            data = Data.of(np.array([p.value for p in parameters]), len(parameters))
        shown = _defined(symbol, data, self.index)
        self._data.setdefault(_key(data, None), shown)
        return algebra.piece(shown, is_data=True)

    def counters(self, loop: Loop) -> list[Math]:
        count = loop.counters.shape[1]
        return [self.alphabet[letter] for letter in ("k" if count == 1 else "jkl"[:count])]

    def turns(self, loop: Loop) -> Math:
        """What the counters of a loop that is no range run through, as in "(j, k) ∈ E"."""
        key = loop.counters.shape, loop.counters.tobytes()
        if key not in self._turns:
            name = self._letter("turns")
            self._turns[key] = replace(name, needs=(n.related(name, "=", _members(loop.counters)),))
        return n.related(n.together(self.counters(loop)), "∈", self._turns[key])

    def data(
        self, data: Data, *, spreads: bool = True, loop: Loop | None = None
    ) -> tuple[Expr, int]:
        """Data as a formula, and how many axes that has. If it `spreads`, it may be one number.

        With a `loop`, its members are the turns of that loop, for one agent or for each of many.
        """
        data = (data.collapsed() if spreads else data).shared()
        ndim, loop = len(data.shape) if data.size > 1 else 0, loop if data.members else None
        if not data.members and data.size == 1:
            return algebra.number(data.values.sum()), 0
        negated = data._replace(values=-data.values)
        for sign, signed in ((1, data), (-1, negated)):
            if known := self._data.get(_key(signed, loop)):
                return sign * algebra.piece(known, is_data=True), ndim
        if len(data.values) and (data.values < 0).all():
            return -self._new_data(negated, loop), ndim
        return self._new_data(data, loop), ndim

    def _new_data(self, data: Data, loop: Loop | None) -> Expr:
        if not data.members and len(data.shape) == 1 and data.size <= LONGEST_INLINE:
            shown = n.unbroken(written(data.dense()))
        else:
            indices = [] if loop and data.members == loop.turns else [self.index]
            indices += self.counters(loop) if loop else []
            name = self._letter("matrix" if len(data.shape) > 1 else "vector")
            shown = _defined(name, data, n.listed(indices))
        self._data[_key(data, loop)] = shown
        return algebra.piece(shown, is_data=True)

    def _letter(self, kind: str) -> Math:
        if kind not in self._data_letters:
            free = self.alphabet.take_all(_LETTERS[kind])
            numbered = (f"{c}{count}" for count in itertools.count(2) for c in free)
            self._data_letters[kind] = itertools.chain(free, numbered)
        return n.identifier(next(self._data_letters[kind]))


def _members(counters: Array) -> Math:
    """The set of the rows: as a product of ranges if it is one, and else by a list."""
    least, most = counters.min(axis=0), counters.max(axis=0)
    if np.prod(most - least + 1) == len(counters) and counters.shape[1] > 1:
        ranges = (n.fenced(n.counting(*ends), "{}") for ends in zip(least, most))
        return n.joined(n.sign("×"), ranges)
    shown = [n.together(list(map(n.number, row))) for row in counters[:_LONGEST_WRITTEN]]
    if len(shown) == len(counters):
        return n.fenced(n.listed(shown), "{}")
    listed = n.fenced(n.listed([*shown[:LONGEST_INLINE], n.DOTS]), "{}")
    return n.row(listed, n.words(f" ({len(counters):,} in all)"))


def _key(data: Data, loop: Loop | None) -> Hashable:
    shape = data.shape if data.size > 1 else ()
    return (
        shape,
        data.members,
        loop and loop.counters.tobytes(),
        hash(data.places.astype(np.int64).tobytes()),
        hash(data.values.tobytes()),
    )


def _defined(name: Math, data: Data, index: Math) -> Math:
    """The symbol, which carries its definition along."""
    if not data.members:
        is_written = is_small(data.shape) and data.size > 0
        definition = ("=", written(data.dense())) if is_written else ("∈", n.reals(data.shape))
        return replace(name, needs=(n.related(name, *definition),))
    symbol = n.subscript(name, index)
    if data.is_padded:
        shown = n.row(n.related(symbol, "∈", n.reals(data.shape)), n.words(" or smaller"))
    elif data.size > 1 and is_small(data.shape) and data.members * data.size <= _MOST_WRITTEN:
        shown = n.related(symbol, "=", n.listed(map(written, data.dense())))
    elif data.size > 1:
        shown = n.related(symbol, "∈", n.reals(data.shape))
    elif data.members <= _LONGEST_WRITTEN:
        shown = n.related(symbol, "=", n.listed(map(n.number, data.dense().ravel())))
    else:
        ends = (_entry(end(data.dense())) for end in (np.min, np.max))
        shown = n.related(symbol, "∈", n.fenced(n.listed(ends), "[]"))
    return replace(symbol, needs=(shown,))
