"""Slacks and lifts, projected out: by their equations first, and then by Fourier and Motzkin."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

from asynppg.modeling.explanation.homework.forms import (
    MAXIMUM,
    ONE,
    Form,
    Key,
    Row,
    Term,
    add_to,
    combination,
    is_within,
    plus,
    scaled,
    terms_in,
)
from asynppg.modeling.explanation.homework.normal_form import Terms, fingerprint

#: The key of a bound on the cost, which makes the cost one more row.
_TOP = -2
# In an equation, a coefficient below this share of the largest is left by rounding.
_SPECK = 1e-15
_LEAST_PIVOT, _MOST_NEW_ROWS, _MOST_SOURCES = 1e-2, 600, 3


class Side(NamedTuple):
    """A problem in normal form. Its rows may keep coordinates that could not be projected out.

    `cost` is the least over those of its own. If that has no formula, `is_whole` is false, and
    `cost` has only the terms that are free of them.
    """

    rows: list[Row]
    cost: Form
    is_whole: bool = True


def _joined(first: Row, second: Row) -> tuple[str, ...]:
    return tuple(dict.fromkeys(first.sources + second.sources))[:_MOST_SOURCES]


class _Table:
    """Rows that are changed in place, and which of them have each coordinate that is to go."""

    def __init__(self, rows: Iterable[Row], is_extra: Callable[[int], bool]) -> None:
        self.rows: dict[int, Row] = {}
        self.having: defaultdict[int, set[int]] = defaultdict(set)
        self._is_extra, self._numbers = is_extra, itertools.count()
        for row in rows:
            self.add(row)

    def extras(self, form: Form) -> Iterable[int]:
        return (key for key in form if isinstance(key, int) and key >= 0 and self._is_extra(key))

    def add(self, row: Row) -> None:
        self.rows[number := next(self._numbers)] = row._replace(form=dict(row.form))
        for key in self.extras(row.form):
            self.having[key].add(number)

    def remove(self, number: int) -> Row:
        for key in self.extras(self.rows[number].form):
            self.having[key].discard(number)
        return self.rows.pop(number)

    def substitute(self, key: int, value: Row) -> None:
        extras = list(self.extras(value.form))
        for number in self.having.pop(key, ()):
            row = self.rows[number]
            add_to(row.form, value.form, row.form.pop(key))
            self.rows[number] = row._replace(sources=_joined(row, value))
            for other in extras:
                (self.having[other].add if other in row.form else self.having[other].discard)(
                    number
                )


def solve_for(
    equalities: list[Row], is_extra: Callable[[int], bool]
) -> tuple[dict[int, Form], list[Row]]:
    """As many extra coordinates as the equations determine, and the equations that are left."""
    table = _Table(sorted(equalities, key=lambda row: len(row.form)), is_extra)
    pivots: list[tuple[int, Form]] = []
    left = []
    for number in list(table.rows):
        row = table.remove(number)
        speck = _SPECK * max((abs(v) for key, v in row.form.items() if key != ONE), default=0.0)
        row = row._replace(form={k: v for k, v in row.form.items() if k == ONE or abs(v) > speck})
        sizes = {key: abs(row.form[key]) for key in table.extras(row.form)}
        if not sizes:
            left.append(row)
            continue
        least = _LEAST_PIVOT * max(sizes.values())
        key = min((k for k in sizes if sizes[k] >= least), key=lambda k: len(table.having[k]))
        value = scaled(row.form, -1 / row.form.pop(key))
        table.substitute(key, row._replace(form=value))
        pivots.append((key, value))
    solved: dict[int, Form] = {}
    for key, value in reversed(pivots):
        solved[key] = substituted(value, solved)
    return solved, left


def substituted(affine: Form, values: dict[int, Form]) -> Form:
    return combination(
        (values[key] if isinstance(key, int) and key in values else {key: 1.0}, factor)
        for key, factor in affine.items()
    )


class Rewriting:
    """Forms in normal form, with some coordinates replaced.

    Coordinates from `shared` on are extra. A maximum of such ones gets a coordinate of its own,
    from `unused` on, and `bounds` gets rows that keep it above its pieces.
    """

    def __init__(self, terms: Terms, solved: dict[int, Form], shared: int, unused: int) -> None:
        self._terms, self._shared, self._unused = terms, shared, itertools.count(unused)
        self._known: dict[Key, Form] = dict(solved.items())
        self.bounds: list[Row] = []

    def __call__(self, form: Form) -> Form:
        return combination((self._key(key), factor) for key, factor in form.items())

    def _key(self, key: Key) -> Form:
        if isinstance(key, Term) and key not in self._known:
            self._known[key] = self._term(key, list(map(self, key.arguments)))
        return self._known.get(key, {key: 1.0})

    def _term(self, term: Term, arguments: list[Form]) -> Form:
        if term.kind != MAXIMUM or all(is_within(each, self._shared) for each in arguments):
            return self._terms.like(term, arguments)
        top: Form = {next(self._unused): 1.0}
        self.bounds += [Row(plus(piece, top, -1.0), False, ()) for piece in arguments]
        return top


class _Projection:
    """Inequalities without the extra coordinates, but for those inside a nonlinear term."""

    def __init__(self, rows: list[Row], terms: Terms, shared: int) -> None:
        held = {key for row in rows for term in terms_in(row.form) for key in term.coordinates}
        self._table = table = _Table(rows, lambda key: key >= shared and key not in held)
        self._terms, self._shared, self._room = terms, shared, _MOST_NEW_ROWS
        while table.having:
            settled = [self._settle(key) for key in list(table.having)]
            if not any(settled) and not self._pair(min(table.having, key=self._growth)):
                break
        self.rows = list(table.rows.values())

    def _sides(self, key: int) -> tuple[list[int], list[int]]:
        """The rows that bound a coordinate from below, and from above."""
        numbers, rows = sorted(self._table.having[key]), self._table.rows
        below = [number for number in numbers if rows[number].form[key] < 0]
        return below, [number for number in numbers if rows[number].form[key] > 0]

    def _bounds_alone(self, key: int, number: int) -> bool:
        return all(
            max(other.coordinates, default=-1) < self._shared
            if isinstance(other, Term)
            else other == key or ONE <= other < self._shared
            for other in self._table.rows[number].form
        )

    def _settle(self, key: int) -> bool:
        """Put a coordinate at the tightest bound of one side, if these are in shared ones alone."""
        table, sides = self._table, self._sides(key)
        if not all(sides):
            for number in sides[0] + sides[1]:
                table.remove(number)
            del table.having[key]
            return True
        for side, sign in sorted(zip(sides, (1.0, -1.0)), key=lambda pair: len(pair[0])):
            if all(self._bounds_alone(key, number) for number in side):
                rows = list(map(table.remove, side))
                bounds = [scaled(row.form, 1 / abs(row.form.pop(key))) for row in rows]
                value = scaled(self._terms.maximum(bounds), sign)
                sources = tuple(source for row in rows for source in row.sources)
                table.substitute(key, Row(value, False, sources))
                return True
        return False

    def _growth(self, key: int) -> int:
        below, above = map(len, self._sides(key))
        return below * above - below - above

    def _pair(self, key: int) -> bool:
        """Require each lower bound to be below each upper one, if there is room for the rows."""
        self._room -= max(self._growth(key), 0)
        if self._room < 0:
            return False
        below, above = (list(map(self._table.remove, side)) for side in self._sides(key))
        del self._table.having[key]
        paired = {}
        for low, high in itertools.product(below, above):
            form = combination([(low.form, -1 / low.form[key]), (high.form, 1 / high.form[key])])
            paired[fingerprint(form)] = Row(form, False, _joined(low, high))
        for row in paired.values():
            self._table.add(row)
        return True


def projected(rows: list[Row], cost: Form, terms: Terms, shared: int, unused: int) -> Side:
    """A problem in its first `shared` coordinates. It has none from `unused` on."""
    solved, left = solve_for([row for row in rows if row.is_equality], lambda key: key >= shared)
    rewrite = Rewriting(terms, solved, shared, unused)
    limits = [row._replace(form=rewrite(row.form)) for row in rows if not row.is_equality]
    limits = [each for row in limits + rewrite.bounds for each in terms.rows(row)]
    kept = left + _Projection(limits, terms, shared).rows
    count, cost = len(rewrite.bounds), rewrite(cost)
    normal = [each for row in kept for each in terms.rows(row)]
    if is_within(cost, shared):
        return Side(normal, cost)
    limits += [*rewrite.bounds[count:], Row(plus(cost, {_TOP: -1.0}), False, ())]
    tops = [row.form for row in _Projection(limits, terms, shared).rows if _TOP in row.form]
    if not tops or not all(is_within(form, shared) for form in tops):
        free = {key: value for key, value in cost.items() if is_within({key: value}, shared)}
        return Side(normal, free, is_whole=False)
    return Side(normal, terms.maximum(scaled(form, -1 / form.pop(_TOP)) for form in tops))
