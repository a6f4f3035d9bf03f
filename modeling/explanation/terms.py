"""One table of terms, as summands of f or of h."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from asynppg.backend import operators as op
from asynppg.backend.common.arrays import Array
from asynppg.backend.operators import formula as bytecode
from asynppg.backend.operators.elementwise import piecewise_lines
from asynppg.modeling.explanation.columns import Columns, ranks
from asynppg.modeling.explanation.formulas import atoms, functions
from asynppg.modeling.explanation.formulas.indexing import indexed
from asynppg.modeling.explanation.formulas.symbol_table import Group
from asynppg.modeling.explanation.linear import GradientTerm, Linear
from asynppg.modeling.rendering import algebra as a
from asynppg.modeling.rendering import notation as n
from asynppg.modeling.rendering.algebra import Expr
from asynppg.modeling.rendering.notation import Math
from asynppg.translators.atoms.registry import OPERATORS
from asynppg.translators.ir.affine import Affine
from asynppg.translators.ir.model import Term
from asynppg.translators.symbolic.atom import TEMPLATES

_MOST_APART, _MOST_LINES = 3, 6
#: The prox of a local constraint or a composite term.
LOCAL_SOLVE = "the agent's own small problem"


class Summand(NamedTuple):
    #: None for a part of an agent's set, which counts for its prox alone.
    formula: Expr | None
    #: How its prox is found, or "" if it is smooth.
    prox: str
    arguments: Sequence[Linear]
    #: None if the lesson has no formula for the gradient.
    gradient: Sequence[GradientTerm] | None = None
    #: If it is a multiple of the l1 norm of a whole unknown plus a constant: that multiple.
    threshold: Expr | None = None
    spans_agents: bool = False

    @property
    def condition(self) -> Math | None:
        """What it asks for, if it is an indicator."""
        return getattr(self.formula, "condition", None)

    def qualified(self) -> "Summand":
        """With a note, and no gradient, if only some members of its group have it."""
        if self.formula is None or not self.arguments[0].is_for_some:
            return self
        shown = self.arguments[0].qualified(self.condition or a.typeset(self.formula))
        formula = a.indicator(shown) if self.condition else a.piece(shown)
        return self._replace(formula=formula, gradient=None)


def between(body: Linear, lower: Array, upper: Array, key: str = "") -> Math:
    """With a `key`, it is said of that slice of the rows."""

    def sliced(whole: Expr) -> Expr:
        factor, rest = whole.as_coeff_Mul()
        return factor * indexed(rest, key) if key and not whole.is_Number else whole

    def end(values: Array) -> Expr:
        return sliced(body.data(values)[0])

    middle = sliced(body.formula())
    if (lower == upper).all():
        return a.relation(middle, "=", end(lower))
    if np.isinf(lower).all():
        return a.relation(middle, "≤", end(upper))
    if np.isinf(upper).all():
        return a.relation(middle, "≥", end(lower))
    return a.relation(end(lower), "≤", middle, "≤", end(upper))


class Blocks(NamedTuple):
    """Some blocks of a term, in the order of their members."""

    columns: Columns
    term: Term
    group: Group | None
    chosen: Array
    member: Array

    def arguments(self, places: range) -> Affine:
        rows = self.chosen[:, None] * self.term.size + np.array(places)
        return self.term.argument.take(rows.ravel())

    def linear(self, rows: Affine) -> Linear:
        """Of rows that come block by block."""
        member = np.repeat(self.member, rows.size // len(self.chosen))
        return Linear(self.columns, rows, self.group, member)

    def entries(self, start: int, stop: int | None = None) -> Linear:
        """The given entries of every block's argument, by default one."""
        return self.linear(self.arguments(range(start, start + 1 if stop is None else stop)))

    @property
    def weight(self) -> Array:
        return self.term.weight[self.chosen]

    @property
    def parameters(self) -> Array:
        return self.term.parameters[self.chosen]

    def first_parameter(self, heads: Linear) -> Expr:
        return heads.data(self.parameters[:, 0])[0] if self.parameters.shape[1] else a.number(0)

    def summand(self, formula: Expr | None, *arguments: Linear) -> Summand:
        composite = self.term.composite
        if composite is not None and composite[self.chosen].any():
            return Summand(formula, LOCAL_SOLVE, arguments)
        return Summand(formula, functions.prox_of(self.term.operator), arguments)


def write_term(blocks: Blocks) -> list[Summand]:
    operator, size, turn = blocks.term.operator, blocks.term.size, ranks(blocks.member)
    is_one_norm = operator is op.SECOND_ORDER_CONE and not turn.any()
    if bytecode.is_formula(operator):
        return [_formula(blocks)]
    if operator in _SPECIAL:
        return [_SPECIAL[operator](blocks)]
    if operator in functions.CONES and size <= 3 and not is_one_norm:
        return [_cones(blocks)]
    if size == 1:
        return [_by_entry(blocks)]
    if turn.max() >= _MOST_APART:
        return [_many_blocks(blocks)]
    turns = (turn == k for k in range(turn.max() + 1))
    apart = (blocks._replace(chosen=blocks.chosen[t], member=blocks.member[t]) for t in turns)
    return list(map(_one_block, apart))


def _rounded(values: Array) -> Array:
    """Without what is left of dividing and multiplying by the same number."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa, 12), exponent)


def _weighted(heads: Linear, weight: Array, each: Expr) -> Expr:
    factor, axes = heads.data(weight)
    return a.inner(factor, each, heads.ndim) if axes else factor * a.added_up(each, heads.ndim)


def _times(heads: Linear, weight: Array, slope: Expr) -> Expr:
    factor, axes = heads.data(weight)
    return atoms.times(factor, slope, axes)


def _entrywise(operator: op.Operator, linear: Linear, weight: Array, parameter: Expr) -> Expr:
    added_up, (factor, axes) = OPERATORS[operator].added_up, linear.data(weight)
    if added_up and not axes:
        return factor * added_up(atoms.PEN, linear.formula(), linear.ndim)
    each = functions.write(operator, linear.formula(), linear.ndim, parameter)
    return _weighted(linear, weight, each)


def _with_slope(blocks: Blocks, shown: Expr, heads: Linear, linear: Linear) -> Summand:
    summand, slope = blocks.summand(shown, linear), OPERATORS[blocks.term.operator].slope
    if slope is None:
        return summand
    each = slope(atoms.PEN, a.whole(linear.formula()), linear.ndim, blocks.first_parameter(heads))
    return summand._replace(
        gradient=[(linear, functools.partial(_times, heads, blocks.weight, each))]
    )


def _by_entry(blocks: Blocks) -> Summand:
    operator, linear = blocks.term.operator, blocks.entries(0)
    shown = _entrywise(operator, linear, blocks.weight, blocks.first_parameter(linear))
    if operator is op.POWER and (blocks.parameters[:, 0] > 1).any():
        shown += a.indicator(a.relation(linear.formula(), "≥", 0))
    if operator is op.ABS and _is_whole(linear):
        return blocks.summand(shown, linear)._replace(threshold=linear.data(blocks.weight)[0])
    return _with_slope(blocks, shown, linear, linear)


def _is_whole(linear: Linear) -> bool:
    """Whether the rows are the entries of one unknown, plus a constant."""
    affine, unknowns = linear.affine, linear.unknowns
    is_same = len(unknowns) == 1 and np.array_equal(affine.columns, unknowns[0].columns)
    return is_same and affine.is_simple and bool((affine.values == 1).all())


def _lines(blocks: Blocks) -> Summand:
    (slopes, offsets), linear, lines = piecewise_lines(blocks.parameters), blocks.entries(0), []
    for slope, offset in zip(slopes.T[:_MOST_LINES], offsets.T):
        lines.append(_times(linear, slope, linear.formula()) + linear.data(offset)[0])
    if slopes.shape[1] > len(lines):
        lines.append(a.piece(n.DOTS))
    return blocks.summand(_weighted(linear, blocks.weight, a.call("max", *lines)), linear)


def _variation(blocks: Blocks) -> Summand:
    later, earlier = (blocks.arguments(range(k, blocks.term.size - 1 + k)) for k in (1, 0))
    linear = blocks.linear((later - earlier).tidied())
    weight = (blocks.weight[:, None] * blocks.parameters).ravel()
    return blocks.summand(_entrywise(op.ABS, linear, weight, a.number(0)), linear)


def _formula(blocks: Blocks) -> Summand:
    template, parameters = TEMPLATES[blocks.term.operator], blocks.parameters
    arguments = [blocks.entries(k) for k in range(blocks.term.size)]
    heads = arguments[0]
    given = {s: a.whole(linear.formula()) for s, linear in zip(template.variables, arguments)}
    for symbol, values in zip(template.constants, template.program.constants(parameters).T):
        given[symbol] = heads.data(values)[0]
    weight = _rounded(blocks.weight * parameters[:, bytecode.SCALE])
    gradient = [
        (linear, functools.partial(_times, heads, weight, slope.xreplace(given)))
        for linear, slope in zip(arguments, template.gradient)
    ]
    return Summand(
        _weighted(heads, weight, template.written.xreplace(given)), "", arguments, gradient
    )


def _projection(blocks: Blocks) -> Summand:
    """A set that the translator made of local constraints, which a lesson shows as written."""
    return blocks.summand(None, blocks.entries(0, blocks.term.size))


def _cones(blocks: Blocks) -> Summand:
    parts = [blocks.entries(k) for k in range(blocks.term.size)]
    entries, exponent = [part.formula() for part in parts], blocks.first_parameter(parts[0])
    return blocks.summand(functions.cone(blocks.term.operator, entries, exponent), *parts)


def _one_block(blocks: Blocks) -> Summand:
    operator, size, heads = blocks.term.operator, blocks.term.size, blocks.entries(0)
    if operator is op.SECOND_ORDER_CONE:
        rest = blocks.entries(1, size)
        condition = a.relation(atoms.euclidean(rest.formula(), rest.ndim), "≤", heads.formula())
        return blocks.summand(a.indicator(condition), heads, rest)
    if operator in (op.L1_BALL, op.L2_BALL):
        return _ball(blocks, heads)
    linear = blocks.entries(0, size)
    each = functions.write(operator, linear.formula(), linear.ndim, blocks.first_parameter(heads))
    if operator.is_set:
        return blocks.summand(each, linear)
    return _with_slope(blocks, _weighted(heads, blocks.weight, each), heads, linear)


def _ball(blocks: Blocks, heads: Linear) -> Summand:
    """The translator's balls have the radius 1. One around a plain variable gets its own back."""
    affine, radius = blocks.arguments(range(blocks.term.size)), np.ones(len(blocks.chosen))
    if affine.is_simple:
        scales = np.abs(affine.values).reshape(len(radius), -1)
        radius = radius if np.ptp(scales, axis=1).any() else 1 / scales[:, 0]
        affine = affine.scaled(np.repeat(radius, blocks.term.size))
        affine = Affine(None, affine.columns, _rounded(affine.values), _rounded(affine.offset))
    linear, shown = blocks.linear(affine), heads.data(_rounded(radius))[0]
    ball = functions.write(blocks.term.operator, linear.formula(), linear.ndim, shown)
    return blocks.summand(ball, linear)


def _many_blocks(blocks: Blocks) -> Summand:
    size, write = blocks.term.size, functools.partial(functions.write, blocks.term.operator)
    heads, linear = blocks.entries(0), blocks.entries(0, size)
    whole = linear.formula() if linear.ndim == 1 else a.call("vec", linear.formula())
    letter = blocks.columns.glossary.alphabet["r"]
    block = indexed(whole, f"{size}{letter.text}:{size}{letter.text}+{size}")
    each = write(block, 1, blocks.first_parameter(heads))
    if blocks.term.operator.is_set:
        every = n.row(n.words("every "), letter)
        return blocks.summand(a.indicator(n.quantified(each.condition, every)), linear)
    factor, axes = heads.data(blocks.weight)
    weighted = a.product(indexed(factor, letter.text), each) if axes else factor * each
    return blocks.summand(a.summed(weighted, letter), linear)


_SPECIAL = {
    op.PIECEWISE_LINEAR: _lines,
    op.TOTAL_VARIATION: _variation,
    op.BOX_WITH_SUM: _projection,
    op.RAMPS: _projection,
}
