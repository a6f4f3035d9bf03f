"""An expression's value at a point, and the share of it that each agent has.

Values and owners go up the expression, and weights come down it until an entry has one owner.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from asynppg.backend.common.arrays import Array, Sparse
from asynppg.translators.atoms import linear_atoms
from asynppg.translators.atoms.linear_atoms import flat, groups, is_constant, repeating
from asynppg.translators.atoms.patterns import by_entry
from asynppg.translators.canon.flattening import Flattening
from asynppg.translators.canon.reader import ModelReader
from asynppg.translators.compat import internals
from asynppg.translators.compat.silence import silenced
from asynppg.translators.ir.affine import Affine
from asynppg.translators.ir.declaration import Origin

_NOBODY = np.iinfo(np.int32).max
# CVXPY evaluates these by a solver, or from the values that the variables hold.
_NOT_BY_ARGUMENTS = (cp.perspective, internals.SuppFuncAtom)


class Joined(Exception):
    """An atom has no value of its own here, or cannot be written as a sum over agents."""


class _Owners(NamedTuple):
    """The least and the greatest agent in each entry. They cross in an entry that has none."""

    least: Array
    greatest: Array

    @staticmethod
    def nobody(size: int) -> "_Owners":
        return _Owners(np.full(size, _NOBODY, np.int32), np.full(size, -1, np.int32))

    @staticmethod
    def gathered(size: int, targets: Array, sources: Array, inner: "_Owners") -> "_Owners":
        """Entry `targets[k]` has the agents of entry `sources[k]` of `inner`."""
        found = _Owners.nobody(size)
        np.minimum.at(found.least, targets, inner.least[sources])
        np.maximum.at(found.greatest, targets, inner.greatest[sources])
        return found


def _dense(value: Sparse) -> Array:
    return flat(value.toarray() if sp.issparse(value) else value)


def _is_fixed(node: cp.Expression) -> bool:
    return 0 in node.shape or is_constant(node)


def _running(total: cp.Expression, entries: Array, how: np.ufunc, step: int = 1) -> Array:
    """Accumulate as `cp.cumsum` does, or with `step` -1 in the way of its transpose."""
    shapes = (total.args[0].shape, total.shape)[::step]
    array, axis = entries.reshape(shapes[0], order="F"), total.axis
    if axis is None or not array.ndim:
        array, axis = array.ravel(), 0
    turn: Callable[[Array], Array] = (lambda a: a) if step > 0 else (lambda a: np.flip(a, axis))
    return flat(turn(how.accumulate(turn(array), axis=axis)).reshape(shapes[1]))


class Shares:
    """For one expression of a flattened model, at the point x. Entries are in column-major order.

    The Parameters must have the values with which the model was read.
    """

    def __init__(self, flattening: Flattening, x: Array, origin: Origin) -> None:
        self._flattening, self._x = flattening, x
        self._reader = ModelReader(flattening.after.declaration)
        self._reader.begin(origin)
        #: By `id()` of the node.
        self._values: dict[int, Sparse] = {}
        self._owners: dict[int, _Owners] = {}
        self._maps: dict[int, Affine] = {}
        #: Each node comes after its arguments.
        self._order: list[cp.Expression] = []

    def entries(self, expression: cp.Expression) -> Array:
        with silenced(), np.errstate(all="ignore"):
            return _dense(self._value(expression))

    def _value(self, node: cp.Expression) -> Sparse:
        if id(node) not in self._values:
            self._values[id(node)] = self._evaluate(node)
        return self._values[id(node)]

    def _evaluate(self, node: cp.Expression) -> Sparse:
        if isinstance(node, cp.Variable):
            return self._flattening.value_of(node, self._x)
        if _is_fixed(node):
            return np.zeros(node.shape) if 0 in node.shape else self._reader.value(node)
        # On the edge of its domain, a ratio turns rounding errors into any number.
        is_ratio = isinstance(node, cp.quad_over_lin | cp.MatrixFrac) and node.args[1].variables()
        if is_ratio or not isinstance(node, internals.Atom) or isinstance(node, _NOT_BY_ARGUMENTS):
            raise Joined
        arguments = [self._value(arg) for arg in node.args]
        try:
            value = node.numeric(arguments)
        except (AssertionError, ValueError):
            raise Joined from None
        return np.reshape(_dense(value), node.shape, order="F")

    def _own(self, node: cp.Expression) -> _Owners:
        if id(node) not in self._owners:
            self._owners[id(node)] = self._find_owners(node)
            self._order.append(node)
        return self._owners[id(node)]

    def _find_owners(self, node: cp.Expression) -> _Owners:
        size = math.prod(node.shape)
        if _is_fixed(node):
            return _Owners.nobody(size)
        if isinstance(node, cp.Variable):
            entries, owner = self._flattening.entries[node.id], self._flattening.after.owner
            return _Owners.gathered(size, entries.rows, entries.columns, _Owners(owner, owner))
        varying = _varying(node)
        inner = _Owners(*map(np.concatenate, zip(*map(self._own, varying))))
        if isinstance(node, cp.cumsum):
            return _Owners(*map(_running, [node] * 2, inner, (np.minimum, np.maximum)))
        if linear_atoms.rule_for(type(node)):
            linear = self._map(node)
            # A weight of zero ties an entry to an agent only if nothing else does.
            is_used = linear.values != 0
            is_used |= np.bincount(linear.rows[is_used], minlength=size)[linear.rows] == 0
            return _Owners.gathered(size, linear.rows[is_used], linear.columns[is_used], inner)
        if isinstance(node, internals.Elementwise):
            firsts = np.cumsum([0, *(arg.size for arg in varying)])
            sources = [
                first + repeating(arg.shape, node.shape) for arg, first in zip(varying, firsts)
            ]
            return _Owners.gathered(
                size, np.tile(np.arange(size), len(varying)), np.hstack(sources), inner
            )
        if (
            getattr(node, "axis", None) is not None
            and len(varying) == 1
            and size < inner.least.size
        ):
            blocks = groups(node)
            return _Owners.gathered(
                size, np.arange(size).repeat(blocks.shape[1]), blocks.ravel(), inner
            )
        return _Owners(np.full(size, inner.least.min()), np.full(size, inner.greatest.max()))

    def _map(self, node: cp.Expression) -> Affine:
        """An affine atom, on the entries of its varying arguments laid end to end."""
        if id(node) not in self._maps:
            columns, first = {}, 0
            for arg in _varying(node):
                columns[id(arg)], first = Affine.of_columns(first, arg.size), first + arg.size

            def read(arg: cp.Expression) -> Affine:
                return columns.get(id(arg)) or Affine.constant(np.zeros(arg.size))

            rule = linear_atoms.rule_for(type(node))
            assert rule is not None
            self._maps[id(node)] = rule(self._reader, node, read)
        return self._maps[id(node)]

    def split(
        self, expression: cp.Expression, weight: Array, *, with_constants: bool
    ) -> tuple[Array, Array]:
        """Agents, with repeats, and their shares of the weighted sum of the entries.

        With constants, an agent also gets those that are added to an entry of its own.
        """
        self.entries(expression)
        self._own(expression)
        with np.errstate(all="ignore"):
            found = [(np.zeros(0, np.int32), np.zeros(0))]
            found += self._hand_down({id(expression): weight}, with_constants)
        agents, shares = map(np.concatenate, zip(*found))
        return agents, shares

    def _hand_down(
        self, weights: dict[int, Array], with_constants: bool
    ) -> Iterator[tuple[Array, Array]]:
        for node in reversed(self._order):
            if (weight := weights.pop(id(node), None)) is None or _is_fixed(node):
                continue
            least, greatest = self._owners[id(node)]
            is_linear = linear_atoms.rule_for(type(node)) is not None
            if with_constants or not is_linear:
                is_own = (least == greatest) & (weight != 0)
                yield least[is_own], weight[is_own] * _dense(self._value(node))[is_own]
                weight = np.where(least < greatest, weight, 0.0)
            if not weight.any():
                continue
            if not is_linear:
                yield self._summands(node, weight)
                continue
            varying = _varying(node)
            ends = np.cumsum([arg.size for arg in varying])
            if isinstance(node, cp.cumsum):
                below = _running(node, weight, np.add, -1)
            else:
                linear = self._map(node)
                below = np.bincount(linear.columns, linear.values * weight[linear.rows], ends[-1])
            for arg, part in zip(varying, np.split(below, ends[:-1])):
                weights[id(arg)] = weights.get(id(arg), 0.0) + part

    def _summands(self, atom: cp.Expression, weight: Array) -> tuple[Array, Array]:
        """The shares of an atom that adds up a function of each entry of its argument."""
        if not isinstance(atom, cp.norm1 | cp.quad_over_lin | internals.QuadForm):
            raise Joined
        entries, (least, greatest) = _dense(self._value(atom.args[0])), self._own(atom.args[0])
        if isinstance(atom, cp.norm1):
            summands = np.abs(entries)
        elif isinstance(atom, cp.quad_over_lin):
            summands = entries**2 / _dense(self._value(atom.args[1]))
        else:
            matrix = sp.csr_array(self._value(atom.args[1]).reshape((len(entries), -1)))
            rows, columns = matrix.nonzero()
            if (least[rows] < greatest[columns]).any():
                raise Joined
            summands = entries * (matrix @ entries)
        weight = by_entry(atom, weight)
        if ((least < greatest) & (weight != 0)).any():
            raise Joined
        return least[least == greatest], (weight * summands)[least == greatest]


def _varying(node: cp.Expression) -> list[cp.Expression]:
    return list({id(arg): arg for arg in node.args if not _is_fixed(arg)}.values())
