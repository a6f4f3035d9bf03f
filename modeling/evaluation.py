"""The user's own objective and constraints at a point, with the sizes that errors are judged by.

This reads CVXPY's expression trees directly, so a fault of the translator cannot hide here.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from asynppg.backend.arrays import Array
from asynppg.translators import internals
from asynppg.translators.declaration import Declaration, Origin

Values = dict[int, Array]
#: Atoms that grow with the magnitude of their argument.
_GROWING = (
    cp.abs,
    cp.huber,
    cp.max,
    cp.maximum,
    cp.minimum,
    cp.min,
    cp.norm1,
    cp.norm_inf,
    cp.sum_largest,
    cp.normNuc,
    cp.sigma_max,
    internals.Pnorm,
    internals.QuadForm,
    internals.AffAtom,
)
# An argument may be outside its atom's domain by this share of its size.
_DOMAIN_SLACK = 1e-5


@dataclass(frozen=True)
class Assessment:
    cost: float
    #: The size of the objective's parts, before they cancel.
    cost_size: float
    violation: float
    #: The largest violation as a share of its constraint's size: of linear ones, and of all.
    linear_share: float
    share: float
    worst: Origin | None
    #: The violation of each constraint and its size, by id.
    violations: dict[int, Array]
    sizes: dict[int, Array]

    def is_feasible(self, tol: float) -> bool:
        return self.linear_share <= tol / 10 and self.share <= tol


class _Evaluator:
    def __init__(self, values: Values, negligible: Values) -> None:
        self._values, self._negligible = values, negligible
        self._seen: dict[int, tuple[Any, Any, Any]] = {}

    def __call__(self, node: Any) -> tuple[Any, Any]:
        """A node's value, and the size of what was added up to get it."""
        if id(node) not in self._seen:
            self._seen[id(node)] = (*self._evaluate(node), node)
        return self._seen[id(node)][:2]

    def _evaluate(self, node: Any) -> tuple[Any, Any]:
        if isinstance(node, cp.Variable):
            return self._values[node.id], np.abs(self._values[node.id]) + self._negligible[node.id]
        if isinstance(node, cp.transforms.indicator):
            return 0.0, 0.0
        if node.is_constant() or not isinstance(node, cp.atoms.atom.Atom):
            value = node.value if sp.issparse(node.value) else np.asarray(node.value, dtype=float)
            return value, abs(value)
        values, sizes = (list(part) for part in zip(*map(self, node.args)))
        value = _numeric(node, values)
        if not np.isfinite(value).all():
            edged = [
                v if sp.issparse(v) else np.where((v <= 0) & (v >= -_DOMAIN_SLACK * s), 1e-300, v)
                for v, s in zip(values, sizes)
            ]
            value = _numeric(node, edged)
        exponent = node.p.value if isinstance(node, internals.Power) else 0
        if isinstance(node, cp.quad_over_lin | internals.DivExpression):
            return value, np.abs(_numeric(node, [sizes[0], values[1]]))
        if isinstance(node, cp.minimum | cp.min):
            return value, np.abs(_numeric(node, [-size for size in sizes]))
        if isinstance(node, _GROWING) or exponent > 0:
            return value, np.abs(_numeric(node, sizes))
        # Elsewhere, the size is what a relative change of the arguments does to the value.
        nudged = _numeric(
            node,
            [v if a.is_constant() else v + 1e-6 * s for a, v, s in zip(node.args, values, sizes)],
        )
        return value, np.abs(value) + np.nan_to_num(np.abs(nudged - value), posinf=0.0) * 1e6


def _numeric(atom: Any, arguments: list[Any]) -> Array:
    result = atom.numeric(arguments)
    result = np.asarray(result.toarray() if sp.issparse(result) else result, dtype=float)
    return (
        result.reshape(atom.shape)
        if result.size == atom.size
        else np.broadcast_to(result, atom.shape)
    )


def _dense(value: Any) -> Array:
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def _violation(constraint: Any, evaluate: _Evaluator) -> tuple[Array, Array]:
    if isinstance(
        constraint, internals.Equality | internals.Inequality | cp.Zero | cp.NonNeg | cp.NonPos
    ):
        value, size = map(_dense, evaluate(constraint.expr))
        if isinstance(constraint, internals.Equality | cp.Zero):
            return np.abs(value), size
        return np.maximum(-value if isinstance(constraint, cp.NonNeg) else value, 0), size
    values, sizes = zip(*(map(_dense, evaluate(arg)) for arg in constraint.args))
    size = np.array(max(np.max(s) for s in sizes))
    if isinstance(constraint, cp.ExpCone):
        r, s, t = values
        moves = [
            np.maximum(r, 0) + np.abs(s) + np.maximum(-t, 0),
            np.where(s > 0, s * np.exp(r / s) - t, np.inf),
        ]
        return np.maximum(
            np.fmin.reduce([*moves, np.where((s > 0) & (t > 0), r - s * np.log(t / s), np.inf)]), 0
        ), size
    if isinstance(constraint, cp.PowCone3D | cp.PowConeND):
        alpha = constraint.alpha.value
        if isinstance(constraint, cp.PowCone3D):
            alpha = np.broadcast_to(np.ravel(alpha), values[0].size)
            bases, alpha = (
                np.array([values[0].ravel(), values[1].ravel()]),
                np.array([alpha, 1 - alpha]),
            )
        else:
            bases, alpha = (
                np.reshape(a.T if constraint.axis else a, (-1, values[1].size))
                for a in (values[0], alpha)
            )
        top, inside = np.abs(values[-1]).ravel(), np.maximum(bases, 0)
        mean = np.prod(inside**alpha, axis=0)
        eased = np.prod((inside + 1e-7 * size) ** alpha, axis=0)
        return np.where(eased >= top, np.clip(top - mean, 0, 1e-7 * size), top - mean) - np.minimum(
            bases, 0
        ).sum(axis=0), size
    return np.asarray(constraint.copy([cp.Constant(value) for value in values]).residual), size


def _requirements(declaration: Declaration) -> Iterator[tuple[Origin, Any]]:
    """Every constraint, those behind attributes and `cp.transforms.indicator` included."""
    costs = [Origin(-1, "shared_cost", term) for term in declaration.shared_costs]
    for number, party in enumerate(declaration.parties):
        for variable in party.variables:
            yield from ((Origin(number, "attribute", variable), c) for c in variable.domain)
        yield from ((Origin(number, "constraint", c), c) for c in party.constraints)
        costs += [Origin(number, role, term) for role, term in party.costs]
    yield from ((Origin(-1, "coupling", c), c) for c in declaration.coupling)
    for origin in costs:
        stack = [origin.item]
        while stack:
            node = stack.pop()
            if isinstance(node, cp.transforms.indicator):
                yield from ((origin, c) for c in node.args)
            elif isinstance(node, internals.AffAtom) and not node.is_affine():
                stack += node.args


def assess(declaration: Declaration, values: Values, negligible: Values) -> Assessment:
    """The variables must hold `values` too, for the few atoms that only CVXPY can evaluate."""
    evaluate = _Evaluator(values, negligible)
    largest, shares, worst = 0.0, [0.0, 0.0], None
    violations, sizes = {}, {}
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        terms = declaration.costs()
        cost = sum(float(np.sum(evaluate(term)[0])) for term in terms)
        parts = [
            p for t in terms for p in (t.args if isinstance(t, internals.AddExpression) else [t])
        ]
        cost_size = sum(float(np.sum(evaluate(p)[1])) for p in parts if not p.is_constant())
        for origin, constraint in _requirements(declaration):
            amount, size = (
                (np.ones(()), np.ones(()))
                if constraint is False
                else _violation(constraint, evaluate)
            )
            amount = np.where(np.isnan(amount), np.inf, amount)
            share = float(
                np.nan_to_num(np.where(amount > 0, amount / size, 0.0), nan=np.inf).max(initial=0.0)
            )
            violations[id(constraint)], sizes[id(constraint)] = amount, size
            if amount.max(initial=0.0) > largest:
                largest, worst = float(amount.max()), origin
            linear = (
                isinstance(constraint, internals.Equality | internals.Inequality)
                and constraint.expr.is_affine()
            )
            shares = [max(shares[0], share * linear if linear else 0.0), max(shares[1], share)]
    return Assessment(cost, cost_size, largest, shares[0], shares[1], worst, violations, sizes)
