"""One way of writing each term, so that what two problems have in common cancels."""

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator

import numpy as np
import scipy.sparse as sp

from asynppg.backend.common.arrays import Array
from asynppg.backend.common.tolerances import AS_GOOD_AS_INFINITE
from asynppg.modeling.explanation.homework.forms import (
    MAXIMUM,
    NORM,
    ONE,
    SQUARE,
    Form,
    Key,
    Row,
    Term,
    add_to,
    combination,
    plus,
    scaled,
    terms_in,
    with_piece,
)

_FIRST_TERM, _LAST = 2**40, 2**60
_Digits = tuple[tuple[int, str], ...]


def _rank(key: Key) -> int:
    """Coordinates come first, then terms, and then the constant."""
    return key.rank if isinstance(key, Term) else _LAST if key == ONE else key


def _leading(form: Form) -> float:
    return form[min(form, key=_rank)] if form else 0.0


def _order(first: Form, second: Form) -> int:
    return int(np.sign(_leading(plus(first, second, -1.0))))


def _digits(form: Form, factor: float = 1.0) -> _Digits:
    """Without the last digits, which differ by the order of the arithmetic."""
    return tuple(sorted((_rank(key), f"{factor * value:.10e}") for key, value in form.items()))


def fingerprint(inequality: Form) -> _Digits:
    """The same for all positive multiples."""
    return _digits(inequality, 1 / abs(_leading(inequality) or 1.0))


def _is_constant(form: Form) -> bool:
    return form.keys() <= {ONE}


def _pieces(form: Form) -> Iterator[Form]:
    """A form with one term, which is a maximum, is itself the largest of several forms."""
    terms = terms_in(form)
    if len(terms) == 1 and terms[0].kind == MAXIMUM and form[terms[0]] > 0:
        for piece in terms[0].arguments:
            yield from _pieces(with_piece(form, terms[0], piece))
    else:
        yield form


def _kinks(rises: list[Form]) -> list[Form] | None:
    """For ever steeper pieces along one direction: the u with max(0, rises) = sum max(0, u)."""
    slopes = [{key: value for key, value in rise.items() if key != ONE} for rise in rises]
    if not all(slopes) or len(set(map(fingerprint, slopes))) > 1:
        return None
    kinks: list[Form] = []
    for kink in (plus(rise, before, -1.0) for before, rise in zip([{}, *rises], rises)):
        # A piece that is overtaken before it takes over is never the largest.
        while kinks and kink.get(ONE, 0) * _leading(kinks[-1]) >= kinks[-1].get(ONE, 0) * _leading(
            kink
        ):
            kink = plus(kink, kinks.pop())
        kinks.append(kink)
    return kinks


class Terms:
    """Equal terms are one object here. Arguments must be in normal form already."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Term] = {}

    def _only(
        self,
        kind: Hashable,
        arguments: list[Form],
        function: Callable[[Array], float] | None = None,
    ) -> Term:
        key = kind, *map(_digits, arguments)
        if key not in self._known:
            self._known[key] = term = Term(kind, arguments, function)
            term.rank = _FIRST_TERM + len(self._known)
        return self._known[key]

    def like(self, term: Term, arguments: list[Form]) -> Form:
        """The same function of other arguments."""
        if term.kind == MAXIMUM:
            return self.maximum(arguments)
        if term.kind == SQUARE:
            return self._square(arguments[0])
        if term.kind == NORM:
            return self._norm(arguments)
        if all(map(_is_constant, arguments)):
            value = term.function(np.array([form.get(ONE, 0.0) for form in arguments]))
            if math.isfinite(value):
                return scaled({ONE: 1.0}, value)
        return {self._only(term.kind, arguments, term.function): 1.0}

    def maximum(self, forms: Iterable[Form]) -> Form:
        """The first piece, in an order that no shift changes, plus a multiple of max(0, ...)."""
        highest: dict[Hashable, Form] = {}
        for piece in (piece for form in forms for piece in _pieces(form)):
            slope = _digits({key: value for key, value in piece.items() if key != ONE})
            if slope not in highest or piece.get(ONE, 0.0) > highest[slope].get(ONE, 0.0):
                highest[slope] = piece
        finite = [piece for piece in highest.values() if piece.get(ONE) != -math.inf]
        base, *others = sorted(finite or highest.values(), key=functools.cmp_to_key(_order))
        rises = [rise for piece in others if (rise := plus(piece, base, -1.0))]
        if not rises:
            return base
        if len(rises) > 1 and (kinks := _kinks(rises)):
            return combination([(base, 1.0), *((self.maximum([{}, kink]), 1.0) for kink in kinks)])
        unit = abs(_leading(rises[0]))
        return plus(base, {self._only(MAXIMUM, [{}, *(scaled(r, 1 / unit) for r in rises)]): unit})

    def _square(self, form: Form) -> Form:
        unit, terms = _leading(form), terms_in(form)
        if _is_constant(form):
            return scaled({ONE: 1.0}, unit**2)
        if len(form) == 1 and terms and terms[0].kind == NORM:
            return combination((self._square(part), unit**2) for part in terms[0].arguments)
        return {self._only(SQUARE, [scaled(form, 1 / unit)]): unit**2}

    def _norm(self, forms: list[Form]) -> Form:
        parts = [scaled(form, math.copysign(1.0, _leading(form))) for form in forms if form]
        if all(map(_is_constant, parts)):
            return scaled({ONE: 1.0}, math.hypot(*map(_leading, parts)))
        if len(parts) == 1:
            return self.maximum([parts[0], scaled(parts[0], -1.0)])
        parts.sort(key=fingerprint)
        unit = _leading(parts[0])
        return {self._only(NORM, [scaled(part, 1 / unit) for part in parts]): unit}

    def rows(self, row: Row) -> Iterator[Row]:
        """Without what always holds, with a row for each piece, and with balls as squares."""
        for form in _pieces(row.form):
            limit = -form.get(ONE, 0.0)
            rest = {key: value for key, value in form.items() if key != ONE}
            steepest = max(map(abs, rest.values()), default=0.0)
            terms = terms_in(rest)
            # Any other term may be as steep as exp, which reaches 1e19 at 44.
            is_mild = all(term.kind in (MAXIMUM, NORM, SQUARE) for term in terms)
            endless = AS_GOOD_AS_INFINITE * steepest if is_mild else math.inf
            if not form or (not row.is_equality and limit >= endless):
                continue
            if len(rest) == 1 and terms and terms[0].kind == NORM and limit > 0:
                form = plus(self._square(rest), {ONE: -(limit**2)})
            yield row._replace(form=form)


def multiplied_out(form: Form, precision: float) -> Form:
    """The same function without its squares, if their quadratic parts cancel."""
    squares = [term for term in terms_in(form) if term.kind == SQUARE]
    if not squares:
        return form
    place: dict[Key, int] = {ONE: 0}
    entries = [
        (value, row, place.setdefault(key, len(place)))
        for row, term in enumerate(squares)
        for key, value in term.arguments[0].items()
    ]
    values, rows, columns = zip(*entries)
    inner = sp.csr_array((values, (rows, columns)), shape=(len(squares), len(place)))
    weighted = sp.diags_array([form[term] for term in squares]) @ inner
    product, sizes = sp.csr_array(inner.T @ weighted), sp.csr_array(abs(inner).T @ abs(weighted))
    if (abs(product) - precision * sizes)[1:, 1:].max() > 0:
        return form
    linear, linear_sizes = (matrix[[0]].toarray()[0] for matrix in (product, sizes))
    linear[np.abs(linear) <= precision * linear_sizes] = 0.0
    linear[1:] *= 2
    rest = {key: v for key, v in form.items() if not (isinstance(key, Term) and key.kind == SQUARE)}
    return add_to(rest, dict(zip(place, linear.tolist())), cancelled=precision)
