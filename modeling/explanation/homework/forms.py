"""Both problems in one algebra: linear forms in coordinates and in nonlinear terms."""

import math
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

from asynppg.backend.common.arrays import Array

#: The key of a form's constant. Coordinates count from 0, and the model's come first.
ONE = -1
MAXIMUM, SQUARE, NORM = "maximum", "square", "norm"
#: A sum below this share of its summands is what rounding leaves of a zero.
CANCELLED = 1e-12
_FUNCTIONS: dict[Hashable, Callable[[Array], float]] = {
    MAXIMUM: np.max,
    SQUARE: lambda values: values[0] ** 2,
    NORM: lambda values: math.hypot(*values),
}


class Opaque(NamedTuple):
    """The kind of a term that holds a model of its own, so that each value takes a solve."""

    identity: int
    is_domain: bool


class Term:
    """One number, as a function of forms. Terms of one `kind` have the same function."""

    __slots__ = ("kind", "arguments", "function", "coordinates", "rank")

    def __init__(
        self,
        kind: Hashable,
        arguments: Iterable["Form"],
        function: Callable[[Array], float] | None = None,
    ) -> None:
        self.kind, self.arguments = kind, tuple(arguments)
        self.function = function or _FUNCTIONS[kind]
        self.coordinates: set[int] = set().union(*map(coordinates, self.arguments))
        #: Its place in the order of all keys, once it is in normal form.
        self.rank = 0


Key: TypeAlias = int | Term
#: A coefficient for each key, none of which is zero.
Form: TypeAlias = dict[Key, float]


class Row(NamedTuple):
    """`form == 0` or `form <= 0`, with words for the constraints that it comes from."""

    form: Form
    is_equality: bool
    sources: tuple[str, ...]

    def inequalities(self) -> list[Form]:
        return [self.form, scaled(self.form, -1.0)] if self.is_equality else [self.form]


def add_to(form: Form, other: Form, factor: float = 1.0, cancelled: float = CANCELLED) -> Form:
    """In place."""
    for key, value in other.items():
        change = factor * value
        total = form.get(key, 0.0) + change
        if abs(total) > cancelled * abs(change) or math.isinf(total):
            form[key] = total
        else:
            form.pop(key, None)
    return form


def plus(form: Form, other: Form, factor: float = 1.0) -> Form:
    return add_to(dict(form), other, factor)


def scaled(form: Form, factor: float) -> Form:
    return {key: factor * value for key, value in form.items()} if factor else {}


def combination(parts: Iterable[tuple[Form, float]]) -> Form:
    total: Form = {}
    for form, factor in parts:
        add_to(total, form, factor)
    return total


def terms_in(form: Form) -> list[Term]:
    return [key for key in form if isinstance(key, Term)]


def coordinates(form: Form) -> set[int]:
    """Those inside its terms too."""
    found = {key for key in form if isinstance(key, int) and key != ONE}
    return found.union(*(term.coordinates for term in terms_in(form)))


def is_within(form: Form, count: int) -> bool:
    """Whether it has none but the first `count` coordinates."""
    return max(coordinates(form), default=-1) < count


def with_piece(form: Form, maximum: Term, piece: Form) -> Form:
    """The form where one of a maximum's arguments is the largest."""
    rest = dict(form)
    return add_to(rest, piece, rest.pop(maximum))
