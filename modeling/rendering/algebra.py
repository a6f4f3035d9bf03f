"""Formulas as SymPy expressions, and the printer that typesets them.

SymPy does the arithmetic on numbers, signs and powers. What it has no notion of, such as a slice
or a product with a matrix, is a `Piece`: a symbol that is already typeset.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import sympy

from asynppg.modeling.rendering import notation as n
from asynppg.modeling.rendering.notation import Math

Expr: TypeAlias = Any
_RELATIONS = {"<": "<", "<=": "≤", ">": ">", ">=": "≥", "==": "=", "!=": "≠"}
MOST_SUMMANDS = 12


class Piece(sympy.Dummy):
    """No two pieces are equal, so a sum keeps the terms that were written, in their order."""

    shown: Math
    is_data: bool
    #: If it is an indicator, what that asks for.
    condition: Math | None = None


def piece(shown: Math, *, is_data: bool = False) -> Expr:
    made = Piece()
    made.shown, made.is_data = shown, is_data
    return made


def indicator(condition: Math) -> Expr:
    made = piece(n.indicator(condition))
    made.condition = condition
    return made


def number(value: float) -> Expr:
    if not math.isfinite(value):
        shown = n.word("NaN") if math.isnan(value) else n.number(abs(value))
        return (-1 if value < 0 else 1) * piece(shown, is_data=True)
    rounded = float(f"{value:.12g}")
    return sympy.Integer(rounded) if rounded.is_integer() else sympy.Float(rounded)


def total(terms: Sequence[Expr], *, is_partial: bool = False) -> Expr:
    """A sum, cut short with dots if it is long."""
    terms = [term for term in terms if term != 0]
    if len(terms) > MOST_SUMMANDS:
        terms, is_partial = terms[: MOST_SUMMANDS // 2], True
    return sympy.Add(*terms, piece(n.DOTS) if is_partial else 0)


def chained(terms: Sequence[Expr], *, is_partial: bool = False) -> Expr:
    """A sum in the given order, whenever its terms were made."""
    ordered = []
    parts = [part for each in terms for part in sorted(sympy.Add.make_args(each), key=_place)]
    if len(parts) > MOST_SUMMANDS:  # The last may be a slack, which a step is about.
        parts, is_partial = [*parts[: MOST_SUMMANDS // 2], piece(n.DOTS), parts[-1]], False
    for term in parts:
        factor, rest = term.as_coeff_Mul()
        if rest == 1:  # A number would move to the end.
            factor, rest = sympy.sign(factor), abs(factor)
        ordered.append(factor * piece(typeset(rest)))
    return total(ordered, is_partial=is_partial)


def factored(expression: Expr) -> tuple[Expr, Math]:
    """The number in front, and the rest."""
    factor, rest = sympy.sympify(expression).as_coeff_Mul()
    return (sympy.S.One, typeset(expression)) if rest == 1 else (factor, typeset(rest))


def typeset(expression: Expr) -> Math:
    expression = sympy.sympify(expression)
    if isinstance(expression, Piece):
        return expression.shown
    if expression.is_Number:
        return n.number(float(expression))
    if expression.is_Add:
        return _sum(expression)
    if expression.is_Mul or (expression.is_Pow and expression.exp.is_negative):
        return _product(expression)
    if expression.is_Pow:
        base, exponent = typeset(expression.base), expression.exp
        is_root = exponent.is_Number and float(exponent) == 0.5
        return n.root(base) if is_root else n.superscript(base, typeset(exponent))
    return _function(expression)


def _place(term: Expr) -> tuple[bool, int, float, str]:
    """Terms stand as they were written, and then by falling degree. A number comes last."""
    pieces = [atom for atom in term.atoms(Piece) if not atom.is_data] or term.atoms(Piece)
    degrees = [float(power.exp) for power in term.atoms(sympy.Pow) if power.exp.is_Number]
    first = min((atom.dummy_index for atom in pieces), default=0)
    return not pieces, first, -max(degrees, default=1.0), str(term.func)


def is_negative(term: Expr) -> bool:
    return bool(term.as_coeff_Mul()[0] < 0)


def _sum(expression: Expr) -> Math:
    first, *others = sorted(expression.args, key=_place)
    if len(others) == 1 and is_negative(first) and not is_negative(others[0]):
        first, others = others[0], [first]
    parts: list[Math | str] = [typeset(first)]
    for term in others:
        parts += ["−", typeset(-term)] if is_negative(term) else ["+", typeset(term)]
    return n.related(*parts)


def _product(expression: Expr) -> Math:
    coefficient, factors = expression.as_coeff_mul(rational=False)
    above: list[Math] = []
    below: list[Math] = []
    for factor in sorted(factors, key=lambda f: (not getattr(f, "is_data", False), _place(f))):
        if factor.is_Pow and factor.exp.is_negative:
            below.append(typeset(1 / factor))
        else:
            above.append(typeset(factor))
    if float(abs(coefficient)) != 1 or not above:
        above.insert(0, n.number(float(abs(coefficient))))
    shown = n.fraction(beside(*above), beside(*below)) if below else beside(*above)
    if coefficient < 0:
        return n.row(n.MINUS, n.tight(shown, n.PRODUCT), binding=n.SUM)
    return shown


def beside(*factors: Math) -> Math:
    if len(factors) == 1:
        return factors[0]
    parts: list[Math] = []
    for factor in (n.tight(factor, n.PRODUCT) for factor in factors):
        parts += [n.sign("·") if factor.text[:1] in "0123456789" else n.SPACE, factor]
    return n.row(*parts[1:])


def _function(expression: Expr) -> Math:
    if isinstance(expression, sympy.Piecewise):
        cases = (
            n.row(typeset(value), n.words(" otherwise"))
            if condition is sympy.true
            else n.row(typeset(value), n.words(" if "), typeset(condition))
            for value, condition in expression.args
        )
        return n.fenced(n.listed(cases), "{}")
    if not expression.args:
        name = {sympy.E: "e"}.get(expression, str(expression))
        return n.identifier(name)
    parts = [typeset(arg) for arg in expression.args]
    if expression.is_Relational:
        return n.related(parts[0], _RELATIONS[expression.rel_op], parts[1])
    if isinstance(expression, sympy.And | sympy.Or):
        return n.joined(n.words(f" {type(expression).__name__.lower()} "), parts)
    if isinstance(expression, sympy.Abs):
        return n.fenced(parts[0], "||")
    return n.call(type(expression).__name__.lower(), *parts)


def call(name: str | Math, *arguments: Expr) -> Expr:
    return piece(n.call(name, *map(typeset, arguments)))


def norm(argument: Expr, kind: str) -> Expr:
    return piece(n.norm(typeset(argument), kind))


def absolute(argument: Expr) -> Expr:
    return piece(n.fenced(typeset(argument), "||"))


def whole(expression: Expr) -> Expr:
    """As one symbol, which SymPy does not multiply out."""
    return expression if expression.is_Atom else piece(typeset(expression))


def power(base: Expr, exponent: Expr) -> Expr:
    return whole(base) ** exponent


def transposed(argument: Expr) -> Expr:
    factor, rest = factored(argument)
    return factor * piece(n.transposed(rest))


def product(left: Expr, right: Expr, between: Math = n.SPACE) -> Expr:
    """A product of arrays, whose order matters."""
    (first, head), (second, tail) = factored(left), factored(right)
    parts = n.tight(head, n.PRODUCT), between, n.tight(tail, n.POWER)
    return first * second * piece(n.row(*parts))


def entrywise(left: Expr, right: Expr) -> Expr:
    return product(left, right, n.sign("∘"))


def inner(left: Expr, right: Expr, ndim: int) -> Expr:
    """The sum of the products of two arrays' entries."""
    if ndim > 1:
        return added_up(entrywise(left, right), ndim)
    return product(transposed(left), right) if ndim else left * right


def added_up(argument: Expr, ndim: int) -> Expr:
    """The sum of an array's entries."""
    if not ndim:
        return argument
    factor, rest = factored(argument)
    shown = n.call("sum", rest)
    if ndim == 1:
        ones = n.row(n.transposed(n.ONES), n.tight(rest, n.POWER))
        shown = replace(ones, text=shown.text)
    return factor * piece(shown)


def summed(argument: Expr, index: Math, last: Math | None = None) -> Expr:
    factor, rest = factored(argument)
    return factor * piece(n.summed(index, rest, last))


def relation(*parts: Expr | str) -> Math:
    return n.related(*(part if isinstance(part, str) else typeset(part) for part in parts))
