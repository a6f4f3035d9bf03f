"""The model between steps: tables over all agents, so that no step loops over them."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from asynppg.backend.common.arrays import Array, Sparse, dot, run_extremes
from asynppg.backend.operators import Operator
from asynppg.translators.ir.affine import Affine, stack
from asynppg.translators.ir.declaration import Declaration, Origin
from asynppg.translators.ir.reuse import matrix_of, remembered, rows_of


@remembered
def _owners(affine: Affine, owner: Array, size: int) -> tuple[Array, Array]:
    return run_extremes(owner[affine.columns], affine.starts[::size])


class Block(NamedTuple):
    """Consecutive columns of x.

    `kind` is "variable" (the user's own, in `source`), "epigraph", "lift" or "slack". `origin`
    is an index into `Model.origins`, or one for each column.
    """

    kind: str
    start: int
    size: int
    origin: int | Array
    source: cp.Variable = None


@dataclass(frozen=True)
class Term:
    """Blocks `weight * operator(argument)`; `argument` has `size` consecutive rows for each."""

    operator: Operator
    argument: Affine
    size: int
    weight: Array
    parameters: Array
    origin: Array
    #: The blocks that stay in one agent's h_i although their prox cannot act on x directly.
    composite: Array | None = None

    def take(self, blocks: Array) -> "Term":
        rows = (blocks[:, None] * self.size + np.arange(self.size)).ravel()
        weight, parameters, origin = (
            t[blocks] for t in (self.weight, self.parameters, self.origin)
        )
        return Term(
            self.operator, rows_of(self.argument, rows), self.size, weight, parameters, origin
        )

    def values(self, x: Array) -> Array:
        """The operator's value in each block that has a weight. That of a set is 0."""
        if self.operator.value is None:
            return np.zeros(len(self.weight))
        argument = matrix_of(self.argument, len(x)) @ x + self.argument.offset
        each = self.operator.value(argument.reshape(-1, self.size), self.parameters)
        return np.where(self.weight > 0, each, 0.0)

    def owners(self, owner: Array) -> tuple[Array, Array]:
        """The least and the greatest agent in each block."""
        return _owners(self.argument, owner, self.size)

    def spans_agents(self, owner: Array) -> Array:
        """For each block, whether several agents appear in it."""
        if self.size == 1 and self.argument.is_simple:
            return np.zeros(len(self.weight), dtype=bool)
        return np.not_equal(*self.owners(owner))


class Quadratic(NamedTuple):
    """`argument' matrix argument`, with a symmetric matrix."""

    argument: Affine
    matrix: Sparse
    origin: int


@dataclass(frozen=True)
class Rows:
    """`lower <= body(x) <= upper`, where `body` is tidy and has no offset."""

    body: Affine
    lower: Array
    upper: Array
    origin: Array

    def take(self, index: Array) -> "Rows":
        return Rows(
            rows_of(self.body, index), self.lower[index], self.upper[index], self.origin[index]
        )

    def owners(self, owner: Array) -> tuple[Array, Array]:
        return _owners(self.body, owner, 1)


@dataclass(frozen=True)
class Model:
    """minimize constant + linear'x + quadratics + terms subject to all rows and to the box."""

    declaration: Declaration
    origins: list[Origin]
    blocks: tuple[Block, ...]
    owner: Array
    lower: Array
    upper: Array
    linear: Array
    constant: float
    quadratics: tuple[Quadratic, ...]
    terms: tuple[Term, ...]
    rows: Rows
    #: Rows that have become the indicator of one agent's set.
    local: Rows = field(
        default_factory=lambda: Rows(stack([]), np.zeros(0), np.zeros(0), np.zeros(0, dtype=int))
    )

    @property
    def size(self) -> int:
        return len(self.owner)

    @property
    def is_stand_in(self) -> Array:
        """For each column, whether it stands for something that a remote agent exposes."""
        mask, remote = np.zeros(self.size, dtype=bool), self.declaration.remote
        for kind, start, size, origin, _ in self.blocks if remote else ():
            mask[start : start + size] = kind == "variable" and self.origins[origin].party in remote
        return mask

    def has_stand_in(self, affine: Affine, size: int = 1) -> Array:
        """For each block of so many rows."""
        found = np.zeros(affine.size // size, dtype=bool)
        if self.declaration.remote:
            found[affine.rows[self.is_stand_in[affine.columns]] // size] = True
        return found

    def is_local(self, table: Rows | Term) -> Array:
        """For each row or block, whether one agent can keep it. A remote one is sent none."""
        if isinstance(table, Rows):
            return np.equal(*table.owners(self.owner)) & ~self.has_stand_in(table.body)
        return ~(table.spans_agents(self.owner) | self.has_stand_in(table.argument, table.size))

    def value(self, x: Array) -> float:
        """The objective, without the indicators."""
        total = self.constant + dot(self.linear, x)
        for argument, matrix, _ in self.quadratics:
            total += dot(argument(x), matrix @ argument(x))
        for term in self.terms:
            total += dot(term.weight, term.values(x))
        return total

    def extended(self, kind: str, owner: Array, origin: Array) -> "Model":
        """With more columns, which are free and cost nothing."""
        count = len(owner)
        return replace(
            self,
            blocks=(*self.blocks, Block(kind, self.size, count, origin)),
            owner=np.concatenate([self.owner, owner], dtype=np.int32),
            lower=np.concatenate([self.lower, np.full(count, -np.inf)]),
            upper=np.concatenate([self.upper, np.full(count, np.inf)]),
            linear=np.concatenate([self.linear, np.zeros(count)]),
        )

    def first_agents(self, origin: Array) -> Array:
        """An agent for what has no variable of its own to go by."""
        unique, inverse = np.unique(origin, return_inverse=True)
        parties = np.array([max(self.origins[k].party, 0) for k in unique], dtype=int)
        return self.declaration.first_agents[parties][inverse]


@dataclass(frozen=True)
class Solution:
    """x and the multipliers of a `Model`.

    A multiplier of a row or of the box is positive at the upper end. That of a term is a
    subgradient in its argument, a block to a row; smooth terms have none.
    """

    x: Array
    rows: Array
    box: Array
    terms: tuple[Array, ...]
    local: Array = field(default_factory=lambda: np.zeros(0))

    @staticmethod
    def zero(model: Model) -> "Solution":
        x, box = np.zeros((2, model.size))
        terms = tuple(np.zeros((len(term.weight), term.size)) for term in model.terms)
        return Solution(x, np.zeros(model.rows.body.size), box, terms)


class Contradiction(Exception):
    """A step found no feasible point. `certificate` has Farkas multipliers of its `before`."""

    def __init__(self, certificate: Solution, shortfall: float) -> None:
        super().__init__()
        self.certificate, self.shortfall = certificate, float(shortfall)
