"""An affine bound on a nonlinear atom: above a convex one, below a concave one.

Atoms are taken one at a time, from the outside in. Most get CVXPY's conic form, applied to
stand-ins for their arguments, so CVXPY never sees a Parameter or a nested atom.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from asynppg.backend import operators as op
from asynppg.backend.arrays import Array
from asynppg.translators import internals
from asynppg.translators.affine import Affine, add, interleave
from asynppg.translators.cost_atoms import is_euclidean, semidefinite_matrix
from asynppg.translators.linear_atoms import groups, spread
from asynppg.translators.naming import brief
from asynppg.translators.reader import Reader

#: A rule gets the atom and the expected size of each of its entries.
Rule = Callable[[Reader, Any, Array], Affine]
# Keeps exp() of an expected logarithm, and products with it, far from overflow.
_LARGEST_LOG = 30.0


def bound_on(reader: Reader, atom: Any, expected: Array | None = None) -> Affine:
    """`expected` guesses the atom's entries at the optimum, with NaN where nothing is known.

    It affects only the scaling of the cones.
    """
    rule = next((_RULES[base] for base in type(atom).__mro__ if base in _RULES), _conic)
    with reader.defining():
        return rule(reader, atom, np.full(atom.size, np.nan) if expected is None else expected)


def _stand_in(reader: Reader, entries: Affine, shape: tuple[int, ...], **facts: bool) -> Any:
    variable = cp.Variable(shape, **facts)
    reader.entries[variable.id] = entries
    return variable


def _argument(reader: Reader, atom: Any, argument: cp.Expression) -> cp.Expression:
    shape = atom.shape if isinstance(atom, internals.Elementwise) else argument.shape
    if argument.is_constant():
        return cp.Constant(np.broadcast_to(reader.dense(argument), shape))
    entries = spread(reader.affine(argument), argument.shape, shape)
    is_symmetric = argument.ndim > 1 and argument.shape == shape and argument.is_symmetric()
    return _stand_in(reader, entries, shape, symmetric=is_symmetric)


def _conic_form(reader: Reader, atom: Any, arguments: list[cp.Expression]) -> Affine:
    try:
        stand_in, constraints = internals.conic_form_of_one(atom, arguments)
    except (ValueError, NotImplementedError) as fault:
        reason = f" ({str(fault).rstrip('.')})" if str(fault) else ""
        raise reader.error(
            f"uses `{brief(atom)}`, whose conic form CVXPY cannot make{reason}. Check the shapes "
            "of its arguments"
        ) from fault
    if type(stand_in) is type(atom) and not stand_in.is_affine():
        raise reader.error(f"uses `{brief(atom)}`, for which CVXPY has no conic form")
    for constraint in constraints:
        reader.require(constraint)
    return spread(reader.affine(stand_in), (), (atom.size,))


def _conic(reader: Reader, atom: Any, expected: Array) -> Affine:
    return _conic_form(reader, atom, [_argument(reader, atom, arg) for arg in atom.args])


def _on_entries(reader: Reader, atom: Any, argument: Affine) -> Affine:
    """The bound on an elementwise atom, with another argument in the place of its own."""
    return _conic_form(reader, atom, [_stand_in(reader, argument, atom.shape)])


def _unit(expected: Array) -> Array:
    return np.where(expected > 0, expected, 1.0)


def _exp(reader: Reader, atom: Any, expected: Array) -> Affine:
    unit, argument = _unit(expected), reader.affine(atom.args[0])
    shifted = argument.with_offset(argument.offset - np.log(unit))
    return _on_entries(reader, atom, shifted).scaled(unit)


def _log(reader: Reader, atom: Any, expected: Array) -> Affine:
    shift = np.clip(np.nan_to_num(expected), -_LARGEST_LOG, _LARGEST_LOG)
    argument, bound = reader.affine(atom.args[0]), reader.new_columns(atom.size)
    argument = argument.with_offset(argument.offset + isinstance(atom, cp.log1p))
    parts = [bound, Affine.constant(np.ones(atom.size)), argument.scaled(np.exp(-shift))]
    reader.add_term(op.EXPONENTIAL_CONE, interleave(parts, atom.size), 3)
    return bound.with_offset(shift)


def _power(reader: Reader, atom: Any, expected: Array) -> Affine:
    """One cone an entry, with the exact exponent. CVXPY would stack cones for a fraction."""
    exponent, argument = reader.dense(atom.p).item(), reader.affine(atom.args[0])
    if exponent == 1:
        return argument
    stretch = np.exp(np.clip(np.log(_unit(expected)) / exponent, -_LARGEST_LOG, _LARGEST_LOG))
    argument, unit = argument.scaled(1 / stretch), stretch**exponent
    if exponent in (2, 0.5, -1):
        return _on_entries(reader, atom, argument).scaled(unit)
    bound, ones = reader.new_columns(atom.size), Affine.constant(np.ones(atom.size))
    if exponent > 1:
        parts, share = [bound, ones, argument], 1 / exponent
        if not internals.is_two_sided(atom) and not atom.args[0].is_nonneg():
            reader.add_rows(argument, 0.0, np.inf)
    elif exponent > 0:
        parts, share = [argument, ones, bound], exponent
    else:
        parts, share = [argument, bound, ones], exponent / (exponent - 1)
    reader.add_term(op.POWER_CONE, interleave(parts, atom.size), 3, None, share)
    return bound.scaled(unit)


def _norm(reader: Reader, atom: Any, expected: Array) -> Affine:
    if not is_euclidean(atom):
        return _conic(reader, atom, expected)
    blocks = groups(atom)
    body, bound = reader.affine(atom.args[0]).take(blocks.ravel()), reader.new_columns(atom.size)
    reader.add_term(op.SECOND_ORDER_CONE, interleave([bound, body], atom.size), blocks.shape[1] + 1)
    return bound


def _sum_largest(reader: Reader, atom: Any, expected: Array) -> Affine:
    """CVXPY's form bounds nothing when there are fewer than k entries."""
    if atom.k * atom.size < atom.args[0].size:
        return _conic(reader, atom, expected)
    return reader.affine(cp.sum(atom.args[0], axis=atom.axis))


def _quad_form(reader: Reader, atom: Any, expected: Array) -> Affine:
    sign = 1.0 if atom.is_convex() else -1.0
    matrix = cp.Constant(sign * semidefinite_matrix(reader, atom, sign))
    return _conic_form(reader, atom, [_argument(reader, atom, atom.args[0]), matrix])


def _indicator(reader: Reader, atom: Any, expected: Array) -> Affine:
    for constraint in atom.args:
        reader.require(constraint)
    return Affine.constant(np.zeros(1))


def _partial_problem(reader: Reader, atom: Any, expected: Array) -> Affine:
    inner = atom.args[0]
    for constraint in inner.constraints:
        reader.require(constraint)
    return reader.affine(inner.objective.expr)


def _perspective(reader: Reader, atom: Any, expected: Array) -> Affine:
    """The conic form of s f(x / s) is that of f, with each constant multiplied by s."""
    scale = reader.affine(atom.args[0])

    def homogeneous(expression: cp.Expression) -> Affine:
        entries = reader.affine(expression)
        constants = spread(scale, (), (entries.size,)).scaled(entries.offset)
        return add([entries.with_offset(np.zeros(entries.size)), constants])

    values = {id(p): cp.Constant(reader.value(p)) for p in atom.f.parameters()}
    stand_in, constraints = internals.conic_form(internals.substituted(atom.f, values))
    # CVXPY holds x / s within the bounds of x, too.
    domains = [v.domain for v in atom.f.variables() if v.attributes["bounds"] is not None]
    for constraint in sum(domains, constraints):
        arguments = [_stand_in(reader, homogeneous(arg), arg.shape) for arg in constraint.args]
        reader.require(constraint.copy(arguments))
    return homogeneous(stand_in)


_RULES: dict[type, Rule] = {
    cp.exp: _exp,
    cp.log: _log,
    internals.Power: _power,
    internals.Pnorm: _norm,
    cp.sum_largest: _sum_largest,
    internals.QuadForm: _quad_form,
    internals.indicator: _indicator,
    internals.PartialProblem: _partial_problem,
    cp.perspective: _perspective,
}
