"""One table of terms, as summands of f or of h."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from asynppg.backend import operators as op
from asynppg.backend.arrays import Array
from asynppg.backend.operators import formula as machine
from asynppg.backend.operators.elementwise import piecewise_lines
from asynppg.modeling.explanation import algebra as a
from asynppg.modeling.explanation import atoms, functions
from asynppg.modeling.explanation import notation as n
from asynppg.modeling.explanation.algebra import Expr
from asynppg.modeling.explanation.cast import Group
from asynppg.modeling.explanation.columns import Columns, ranks
from asynppg.modeling.explanation.linear import Linear, Pull
from asynppg.modeling.explanation.notation import Math
from asynppg.translators.affine import Affine
from asynppg.translators.formulas.atom import TEMPLATES
from asynppg.translators.model import Term

_MOST_APART, _MOST_LINES = 3, 6


class Summand(NamedTuple):
    formula: Expr
    #: How its prox is found, or "" if it is smooth.
    prox: str
    arguments: Sequence[Linear]
    #: None if the lesson has no formula for the gradient.
    pulls: Sequence[Pull] | None = None
    #: If it is a multiple of the l1 norm of a whole unknown plus a constant: that multiple.
    threshold: Expr | None = None

    def qualified(self) -> "Summand":
        """With a note, and no gradient, if only some members of its group have it."""
        if not self.arguments[0].is_for_some:
            return self
        shown = self.arguments[0].qualified(a.typeset(self.formula))
        return self._replace(formula=a.piece(shown), pulls=None)


def between(body: Linear, lower: Array, upper: Array) -> Math:
    middle = body.formula()
    if (lower == upper).all():
        return a.relation(middle, "=", body.data(lower)[0])
    if np.isinf(upper).all():
        return a.relation(middle, "≥", body.data(lower)[0])
    if np.isinf(lower).all():
        return a.relation(middle, "≤", body.data(upper)[0])
    return a.relation(body.data(lower)[0], "≤", middle, "≤", body.data(upper)[0])


class _Blocks(NamedTuple):
    """Some blocks of a term, in the order of their members."""

    columns: Columns
    term: Term
    group: Group | None
    chosen: Array
    member: Array

    def entries(self, places: range) -> Linear:
        rows = (self.chosen[:, None] * self.term.size + np.array(places)).ravel()
        member = np.repeat(self.member, len(places))
        return Linear(self.columns, self.term.argument.take(rows), self.group, member)

    @property
    def weight(self) -> Array:
        return self.term.weight[self.chosen]

    @property
    def parameters(self) -> Array:
        return self.term.parameters[self.chosen]

    def first_parameter(self, heads: Linear) -> Expr:
        return heads.data(self.parameters[:, 0])[0] if self.parameters.shape[1] else a.number(0)


def write_term(
    columns: Columns, term: Term, group: Group | None, chosen: Array, member: Array
) -> Iterator[Summand]:
    blocks, turn = _Blocks(columns, term, group, chosen, member), ranks(member)
    if machine.is_formula(term.operator):
        yield _formula(blocks)
    elif term.operator is op.BOX_WITH_SUM:
        yield _sums(blocks)
    elif (
        term.operator in functions.CONES
        and term.size <= 3
        and (turn.any() or term.operator is not op.SECOND_ORDER_CONE)
    ):
        yield _cones(blocks)
    elif term.size == 1:
        yield _by_entry(blocks)
    elif turn.max() < _MOST_APART:
        for k in range(turn.max() + 1):
            yield _one_block(blocks._replace(chosen=chosen[turn == k], member=member[turn == k]))
    else:
        yield _many_blocks(blocks)


def _rounded(values: Array) -> Array:
    """Without what is left of dividing and multiplying by the same number."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa, 12), exponent)


def _weighted(heads: Linear, weight: Array, each: Expr) -> Expr:
    factor, axes = heads.data(weight)
    return a.inner(factor, each, heads.ndim) if axes else factor * a.added_up(each, heads.ndim)


def _pull(heads: Linear, weight: Array, slope: Expr) -> Expr:
    factor, axes = heads.data(weight)
    return atoms.times(factor, slope, axes)


def _by_entry(blocks: _Blocks) -> Summand:
    operator, linear = blocks.term.operator, blocks.entries(range(1))
    notation, ndim = functions.notation_of(operator), linear.ndim
    inside, (factor, axes) = linear.formula(), linear.data(blocks.weight)
    if operator is op.PIECEWISE_LINEAR:
        return Summand(
            _weighted(linear, blocks.weight, _lines(blocks, linear)), notation.prox, [linear]
        )
    parameter = blocks.first_parameter(linear)
    if notation.added_up and not axes:
        shown = factor * notation.added_up(inside, ndim)
    else:
        shown = _weighted(linear, blocks.weight, notation.write(inside, ndim, parameter))
    if operator is op.POWER and (blocks.parameters[:, 0] > 1).any():
        shown += a.piece(n.indicator(a.relation(inside, "≥", 0)))
    if not operator.is_smooth:
        is_plain = operator is op.ABS and _is_whole(linear)
        return Summand(shown, notation.prox, [linear], threshold=factor if is_plain else None)
    if notation.slope is None:
        return Summand(shown, "", [linear])
    slope = notation.slope(a.piece(a.typeset(inside)), ndim, parameter)
    return Summand(shown, "", [linear], [(linear, lambda: _pull(linear, blocks.weight, slope))])


def _is_whole(linear: Linear) -> bool:
    """Whether the rows are the entries of one unknown, plus a constant."""
    affine, unknowns = linear.affine, linear.unknowns
    is_same = len(unknowns) == 1 and np.array_equal(affine.columns, unknowns[0].columns)
    return is_same and affine.is_simple and (affine.values == 1).all()


def _lines(blocks: _Blocks, linear: Linear) -> Expr:
    slopes, offsets = piecewise_lines(blocks.parameters)
    lines = []
    for slope, offset in zip(slopes.T[:_MOST_LINES], offsets.T):
        factor, axes = linear.data(slope)
        lines.append(atoms.times(factor, linear.formula(), axes) + linear.data(offset)[0])
    return a.call("max", *lines, *([a.piece(n.DOTS)] if slopes.shape[1] > len(lines) else []))


def _formula(blocks: _Blocks) -> Summand:
    template, parameters = TEMPLATES[blocks.term.operator], blocks.parameters
    arguments = [blocks.entries(range(k, k + 1)) for k in range(blocks.term.size)]
    heads = arguments[0]
    given = {
        symbol: a.piece(a.typeset(linear.formula()))
        for symbol, linear in zip(template.variables, arguments)
    }
    for symbol, values in zip(template.constants, template.program.constants(parameters).T):
        given[symbol] = heads.data(values)[0]
    weight = _rounded(blocks.weight * parameters[:, machine.SCALE])
    pulls = [
        (linear, functools.partial(_pull, heads, weight, slope.xreplace(given)))
        for linear, slope in zip(arguments, template.gradient)
    ]
    return Summand(_weighted(heads, weight, template.written.xreplace(given)), "", arguments, pulls)


def _sums(blocks: _Blocks) -> Summand:
    entries, size = blocks.entries(range(blocks.term.size)).affine, blocks.term.size
    sums = entries.summed(np.arange(entries.size) // size, len(blocks.chosen))
    linear = Linear(blocks.columns, sums, blocks.group, blocks.member)
    shown = n.indicator(between(linear, blocks.parameters[:, 1], blocks.parameters[:, 2]))
    return Summand(a.piece(shown), functions.notation_of(op.BOX_WITH_SUM).prox, [linear])


def _cones(blocks: _Blocks) -> Summand:
    operator = blocks.term.operator
    parts = [blocks.entries(range(k, k + 1)) for k in range(blocks.term.size)]
    entries = [part.formula() for part in parts]
    shown = functions.cone(operator, entries, blocks.first_parameter(parts[0]))
    return Summand(shown, functions.notation_of(operator).prox, parts)


def _one_block(blocks: _Blocks) -> Summand:
    operator, size = blocks.term.operator, blocks.term.size
    notation, heads = functions.notation_of(operator), blocks.entries(range(1))
    if operator is op.SECOND_ORDER_CONE:
        rest = blocks.entries(range(1, size))
        condition = a.relation(atoms.euclidean(rest.formula(), rest.ndim), "≤", heads.formula())
        return Summand(a.piece(n.indicator(condition)), notation.prox, [heads, rest])
    linear = blocks.entries(range(size))
    if operator in functions.BALLS:
        return _ball(blocks, heads, linear)
    given = linear.formula(), linear.ndim, blocks.first_parameter(heads)
    shown = _weighted(heads, blocks.weight, notation.write(*given))
    if not operator.is_smooth:
        return Summand(shown, notation.prox, [linear])
    if notation.slope is None:
        return Summand(shown, "", [linear])
    slope = notation.slope(*given)
    return Summand(shown, "", [linear], [(linear, lambda: _pull(heads, blocks.weight, slope))])


def _ball(blocks: _Blocks, heads: Linear, linear: Linear) -> Summand:
    """The translator's balls have the radius 1. One around a plain variable gets its own back."""
    operator, affine, radius = blocks.term.operator, linear.affine, np.ones(len(blocks.chosen))
    if affine.is_simple:
        scales = np.abs(affine.values).reshape(len(radius), -1)
        radius = radius if np.ptp(scales, axis=1).any() else 1 / scales[:, 0]
        affine = affine.scaled(np.repeat(radius, blocks.term.size))
        affine = Affine(None, affine.columns, _rounded(affine.values), _rounded(affine.offset))
        member = np.repeat(blocks.member, blocks.term.size)
        linear = Linear(blocks.columns, affine, blocks.group, member)
    length = functions.BALLS[operator](linear.formula(), linear.ndim)
    shown = n.indicator(a.relation(length, "≤", heads.data(_rounded(radius))[0]))
    return Summand(a.piece(shown), functions.notation_of(operator).prox, [linear])


def _many_blocks(blocks: _Blocks) -> Summand:
    operator, size, k = blocks.term.operator, blocks.term.size, n.letter("k")
    notation = functions.notation_of(operator)
    heads, linear = blocks.entries(range(1)), blocks.entries(range(size))
    whole = linear.formula() if linear.ndim == 1 else a.call("vec", linear.formula())
    each = notation.write(
        a.indexed(whole, f"{size}k:{size}k+{size}"), 1, blocks.first_parameter(heads)
    )
    factor, axes = heads.data(blocks.weight)
    shown = a.summed(a.product(a.indexed(factor, "k"), each) if axes else factor * each, k)
    return Summand(shown, "" if operator.is_smooth else notation.prox, [linear])
