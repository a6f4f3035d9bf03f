"""How a textbook writes each of the backend's operators, its derivative and its prox."""

from collections.abc import Callable
from typing import NamedTuple

from asynppg.backend import operators as op
from asynppg.modeling.explanation import algebra as a
from asynppg.modeling.explanation import atoms
from asynppg.modeling.explanation import notation as n
from asynppg.modeling.explanation.algebra import Expr
from asynppg.modeling.explanation.expressions import in_cone


class Notation(NamedTuple):
    """The functions take the argument, its axes, and the first parameter."""

    write: Callable[[Expr, int, Expr], Expr]
    #: In words, for a term that is used by its prox.
    prox: str = ""
    slope: Callable[[Expr, int, Expr], Expr] | None = None
    #: The sum over all entries, where that has a notation of its own.
    added_up: Callable[[Expr, int], Expr] | None = None


def _set(*condition: Expr | str) -> Expr:
    return a.piece(n.indicator(a.relation(*condition)))


def _power(u: Expr, ndim: int, p: Expr) -> Expr:
    return -a.power(u, p) if p.is_Number and 0 < p < 1 else a.power(u, p)


def _matrix(u: Expr, ndim: int) -> Expr:
    return u if ndim > 1 else a.call("mat", u)


def _variation(u: Expr, ndim: int, p: Expr) -> Expr:
    return a.norm(a.indexed(u, "1:") - a.indexed(u, ":-1"), "1")


_NEWTON = "Newton's method, by entry"
NOTATIONS: dict[op.Operator, Notation] = {
    op.SQUARE: Notation(
        lambda u, d, p: a.power(u, 2), slope=lambda u, d, p: 2 * u, added_up=atoms.squares
    ),
    op.SQUARED_HINGE: Notation(
        lambda u, d, p: a.positive_part(u) ** 2,
        slope=lambda u, d, p: 2 * a.positive_part(u),
        added_up=lambda u, d: atoms.squares(a.positive_part(u), d),
    ),
    op.HUBER: Notation(
        lambda u, d, p: atoms.huber(u, p), slope=lambda u, d, p: 2 * a.call("clip", u, -p, p)
    ),
    op.LOGISTIC: Notation(
        lambda u, d, p: atoms.logistic(u), slope=lambda u, d, p: a.call("sigmoid", u)
    ),
    op.LOG_SUM_EXP: Notation(
        lambda u, d, p: atoms.log_sum_exp(u, d), slope=lambda u, d, p: a.call("softmax", u)
    ),
    op.ABS: Notation(lambda u, d, p: a.absolute(u), "soft threshold", added_up=atoms.magnitudes),
    op.HINGE: Notation(lambda u, d, p: a.positive_part(u), "one-sided threshold"),
    op.PIECEWISE_LINEAR: Notation(lambda u, d, p: a.call("envelope", u), "search over the kinks"),
    op.NEGATIVE_LOG: Notation(lambda u, d, p: -a.call("log", u), "root of a quadratic"),
    op.NEGATIVE_ENTROPY: Notation(lambda u, d, p: atoms.entropy(u, d), _NEWTON),
    op.EXP: Notation(lambda u, d, p: a.call("exp", u), _NEWTON),
    op.ABS_POWER: Notation(lambda u, d, p: a.absolute(u) ** p, _NEWTON),
    op.POWER: Notation(_power, _NEWTON),
    op.NORM2: Notation(lambda u, d, p: atoms.euclidean(u, d), "block soft threshold"),
    op.NORM_INF: Notation(lambda u, d, p: atoms.magnitudes(u, d, "∞"), "clip at a threshold"),
    op.SUM_LARGEST: Notation(lambda u, d, p: atoms.largest(u, p), "lower the largest entries"),
    op.TOTAL_VARIATION: Notation(_variation, "total-variation denoising"),
    op.NUCLEAR_NORM: Notation(
        lambda u, d, p: a.norm(_matrix(u, d), "∗"), "shrink the singular values"
    ),
    op.NEGATIVE_LOG_DET: Notation(
        lambda u, d, p: -a.call("log det", _matrix(u, d)), "shift the eigenvalues"
    ),
    op.BOX_WITH_SUM: Notation(lambda u, d, p: u, "projection onto a box cut by a sum"),
    op.L1_BALL: Notation(
        lambda u, d, p: _set(atoms.magnitudes(u, d), "≤", 1), "projection onto an l1 ball"
    ),
    op.L2_BALL: Notation(
        lambda u, d, p: _set(atoms.euclidean(u, d), "≤", 1), "projection onto a ball"
    ),
    op.SEMIDEFINITE_CONE: Notation(
        lambda u, d, p: _set(_matrix(u, d), "⪰", 0), "clip the eigenvalues"
    ),
}
#: The norm of each ball.
BALLS: dict[op.Operator, Callable[[Expr, int], Expr]] = {
    op.L1_BALL: atoms.magnitudes,
    op.L2_BALL: atoms.euclidean,
}
#: Cones that are written from their entries, with the subscript of each.
CONES = {op.SECOND_ORDER_CONE: "soc", op.EXPONENTIAL_CONE: "exp", op.POWER_CONE: "pow"}


def notation_of(operator: op.Operator) -> Notation:
    if operator in NOTATIONS:
        return NOTATIONS[operator]
    if operator.is_set:
        return Notation(
            lambda u, d, p: _set(u, "∈", a.piece(n.words(operator.name))),
            f"projection onto the {operator.name}",
        )
    return Notation(lambda u, d, p: a.call(operator.name, u), f"prox of the {operator.name}")


def cone(operator: op.Operator, entries: list[Expr], exponent: Expr) -> Expr:
    name = n.word(CONES[operator])
    if operator is op.POWER_CONE:
        name = n.listed([name, a.typeset(exponent)])
    return a.piece(n.indicator(in_cone(entries, name)))
