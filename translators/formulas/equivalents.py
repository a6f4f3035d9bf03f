"""A formula in CVXPY's own atoms, where they say exactly the same."""

from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
import sympy

from asynppg.backend.arrays import Array
from asynppg.translators.formulas.intervals import Intervals
from asynppg.translators.formulas.parts import Part, summands
from asynppg.translators.formulas.seams import Blocks, Flaw, check_seams, cuts

if TYPE_CHECKING:
    from asynppg.translators.formulas.atom import Formula

_ATOMS = {sympy.exp: cp.exp, sympy.Abs: cp.abs, sympy.Max: cp.maximum, sympy.Min: cp.minimum}


class _NoEquivalent(Exception):
    pass


def equivalent(atom: "Formula", box: tuple[Array, Array] | None) -> cp.Expression | None:
    """Parameters enter with their present values."""
    if any(parameter.value is None for parameter in atom.parameters()):
        return None
    endless = np.full((atom.size, len(atom.varying)), np.inf)
    blocks = Blocks(*(box or (-endless, endless)), atom.constant_table())
    try:
        with np.errstate(all="ignore"):
            written = _Writer(atom, blocks).write(atom.template.written)
    except (_NoEquivalent, Flaw):
        return None
    if not (written.is_concave() if atom.bend < 0 else written.is_convex()):
        return None
    return cp.reshape(written, atom.shape, order="F")


class _Writer:
    """Every expression here is a vector with an entry for each of the atom's."""

    def __init__(self, atom: "Formula", blocks: Blocks) -> None:
        self._template, self._blocks, self._size = atom.template, blocks, atom.size
        self._variables = self._template.variables
        self._arguments = dict(zip(self._variables, atom.columns()))
        self._ranges = Intervals(blocks.ranges(self._template))

    def _number(self, node: Any) -> Array:
        value = np.broadcast_to(self._ranges(node)[0], self._size)
        if not np.isfinite(value).all():
            raise _NoEquivalent
        return value

    def _times(self, factor: Array, expression: cp.Expression) -> cp.Expression:
        return cp.multiply(factor, expression) if factor.any() else cp.Constant(factor)

    def _used(self, node: Any) -> list[Any]:
        return [symbol for symbol in self._variables if node.has(symbol)]

    def write(self, node: Any) -> cp.Expression:
        if not self._used(node):
            return cp.Constant(self._number(node))
        if node.is_Symbol:
            return self._arguments[node]
        if node.is_Add or node.is_Mul or node.is_Piecewise:
            return self._sum(summands(node, self._variables))
        if node.is_Pow:
            return self._power(*node.args)
        if node.func is sympy.log:
            return self._log(node.args[0])
        if node.func is sympy.cosh:
            return self.write(node.rewrite(sympy.exp))
        if node.func in _ATOMS:
            return _ATOMS[node.func](*map(self.write, node.args))
        raise _NoEquivalent

    def _sum(self, terms: list[Any]) -> cp.Expression:
        quadratic = [term for term in terms if self._is_quadratic(term)]
        written = [self._product(term) for term in terms if term not in quadratic]
        return sum(written, self._quadratic(quadratic))

    def _is_quadratic(self, term: Any) -> bool:
        polynomial = None if term.has(sympy.Piecewise) else term.as_poly(*self._variables)
        return polynomial is not None and polynomial.total_degree() <= 2

    def _quadratic(self, terms: list[Any]) -> cp.Expression:
        # Squares as they were written keep their accuracy far from the origin.
        try:
            written = sum(map(self._product, terms), cp.Constant(np.zeros(self._size)))
            if written.is_dcp():
                return written
        except _NoEquivalent:
            pass
        formula, origin = sympy.Add(*terms), dict.fromkeys(self._variables, 0)
        arguments = list(self._arguments.values())
        hessian = np.array([self._number(e) for e in sympy.hessian(formula, self._variables)])
        eigenvalues, vectors = np.linalg.eigh(hessian.T.reshape(self._size, len(arguments), -1))
        eigenvalues[np.abs(eigenvalues) < 1e-13 * np.abs(eigenvalues).max(axis=1)[:, None]] = 0.0
        written = cp.Constant(self._number(formula.xreplace(origin)))
        for k, symbol in enumerate(self._variables):
            along = sum(cp.multiply(vectors[:, j, k], u) for j, u in enumerate(arguments))
            slope = self._number(formula.diff(symbol).subs(origin))
            written += self._times(slope, arguments[k])
            written += self._times(eigenvalues[:, k] / 2, cp.square(along))
        return written

    def _product(self, term: Any) -> cp.Expression:
        factor, rest = term.as_independent(*self._variables, as_Add=False)
        if rest.is_Piecewise:
            return self._pieces(term)
        written = self._entropy(rest) if rest.is_Mul else self.write(rest)
        return self._times(self._number(factor), written)

    def _entropy(self, product: Any) -> cp.Expression:
        """v log(u), where v is a constant multiple of u."""
        for factor in product.args:
            if factor.func is sympy.log:
                ratio = sympy.cancel(product / factor / factor.args[0])
                if not self._used(ratio):
                    return self._times(-self._number(ratio), cp.entr(self.write(factor.args[0])))
        raise _NoEquivalent

    def _power(self, base: Any, exponent: Any) -> cp.Expression:
        if not self._used(base):
            return cp.exp(cp.multiply(self._number(sympy.log(base)), self.write(exponent)))
        if self._used(exponent) or np.ptp(self._number(exponent)) > 0:
            raise _NoEquivalent
        power, inner = float(self._number(exponent)[0]), self.write(base)
        if power == 1:
            return inner
        if power == 2:
            return cp.square(inner)
        if power > 0 and power % 2 == 0:
            inner = cp.abs(inner)
        elif power.is_integer() and not inner.is_nonneg():
            # CVXPY's other whole powers forbid a negative base, so the box must keep to one side.
            low, high = self._ranges(base)
            if np.all(high <= 0):
                return (-1) ** power * cp.power(-inner, power, approx=False)
            if not np.all(low >= 0):
                raise _NoEquivalent
        return cp.power(inner, power, approx=False)

    def _log(self, inner: Any) -> cp.Expression:
        terms = sympy.Add.make_args(inner)
        if len(terms) > 1 and all(t.func is sympy.exp or not self._used(t) for t in terms):
            logs = [t.args[0] if t.func is sympy.exp else sympy.log(t) for t in terms]
            return cp.log_sum_exp(cp.vstack([self.write(log) for log in logs]), axis=0)
        return cp.log(self.write(inner))

    def _pieces(self, term: Any) -> cp.Expression:
        """Parabolas in one variable that join smoothly: a tangent, plus each one's bend."""
        symbol, *others = self._used(term)
        factor, pieces = term.as_independent(symbol, as_Add=False)
        if others or not all(self._is_quadratic(piece) for piece, _ in pieces.args):
            raise _NoEquivalent
        part, endless = (
            Part([term], [symbol], self._template.constants),
            np.full((self._size, 1), np.inf),
        )
        blocks = Blocks(-endless, endless, self._blocks.constants)
        check_seams(part, blocks)
        knots = np.sort(
            [place for _, place in cuts(part, blocks)] or [np.zeros(self._size)], axis=0
        )

        def at(quantity: Any, point: Array) -> Array:
            value = Intervals(blocks.at(point[:, None]).ranges(part))(quantity)[0]
            if not np.isfinite(value).all():
                raise _NoEquivalent
            return np.broadcast_to(value, self._size)

        u, half_bend = self._arguments[symbol], part.gradient[0].diff(symbol) / 2
        first, last = knots[0], knots[-1]
        written = at(part.formula, first) + self._times(at(part.gradient[0], first), u - first)
        written += self._times(at(half_bend, first - 1 - abs(first)), cp.square(cp.pos(first - u)))
        written += self._times(at(half_bend, last + 1 + abs(last)), cp.square(cp.pos(u - last)))
        for left, right in zip(knots, knots[1:]):
            width = right - left
            ramp = cp.huber(cp.pos(u - left) / np.where(width > 0, width, 1.0))
            written += self._times(at(half_bend, left + width / 2) * width**2, ramp)
        return written
