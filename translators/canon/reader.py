"""Reads CVXPY expressions into the tables of a `Model`, by the rules for atoms and constraints."""

import math

import cvxpy as cp
import numpy as np

from asynppg.backend.common.arrays import Array, Sparse
from asynppg.translators.atoms import epigraphs, linear_atoms
from asynppg.translators.atoms.costs import read_cost
from asynppg.translators.atoms.linear_atoms import is_constant
from asynppg.translators.atoms.reader import DualRecipe, Reader
from asynppg.translators.canon import constraints, variables
from asynppg.translators.canon.batches import read_alike
from asynppg.translators.compat.internals import AddExpression, Atom, Equality, Inequality
from asynppg.translators.ir.affine import Affine
from asynppg.translators.ir.declaration import Declaration, Origin
from asynppg.translators.ir.reading import Reading

_CONSTRAINTS, _COMPARISONS = ("constraint", "coupling"), (Equality, Inequality)


class ModelReader(Reader):
    def __init__(self, declaration: Declaration) -> None:
        super().__init__(declaration)
        #: What has been read ahead in batches, by `id()`.
        self._ahead: dict[int, Reading] = {}
        self._evaluated: dict[int, cp.Parameter] = {}

    def _evaluate(self, constant: cp.Expression) -> Sparse:
        self._evaluated.update((parameter.id, parameter) for parameter in constant.parameters())
        return super()._evaluate(constant)

    def parameters(self) -> list[cp.Parameter]:
        """All on which the reading rests."""
        hidden = (p for origin in self.opaque for p in self.origins[origin].item.parameters())
        return list((self._evaluated | {parameter.id: parameter for parameter in hidden}).values())

    def read(self, expression: cp.Expression) -> Reading:
        if id(expression) in self._ahead:
            return self._ahead[id(expression)]
        if type(expression) is cp.Variable and expression.id in self.entries:
            return Reading(self.entries[expression.id], [])
        seen: dict[int, Affine] = {}
        atoms: list[Atom] = []
        count = 0

        def visit(node: cp.Expression) -> Affine:
            nonlocal count
            kind = type(node)
            if kind is cp.Variable or isinstance(node, cp.Variable):
                known = self.entries.get(node.id)
                return variables.declare(self, node, "epigraph") if known is None else known
            if (affine := seen.get(id(node))) is not None:
                # A recursion such as x = x + 0.1 * x would double its triplets at every level.
                if len(affine.columns) > 2 * affine.size and affine.columns.min() >= 0:
                    affine = affine.tidied()
            elif 0 in node.shape:
                affine = Affine.constant(np.zeros(0))
            elif kind is not AddExpression and is_constant(node):  # Sums of constants add up too.
                affine = self._constant(node, visit)  # noqa: F821 (deleted only once it returns)
            elif rule := self._rule_for(kind):
                affine = rule(self, node, visit)  # noqa: F821
            else:
                atoms.append(node)
                affine = Affine.of_columns(-1 - count, math.prod(node.shape), -1)
                count += len(affine.offset)
            seen[id(node)] = affine
            return affine

        affine = visit(expression)
        del visit  # It refers to itself, and would leave all that it holds to the collector.
        return Reading(affine, atoms)

    _rule_for = staticmethod(linear_atoms.rule_for)

    def _constant(self, node: cp.Expression, read: linear_atoms.Read) -> Affine:
        return Affine.constant(self.dense(node).ravel("F"))

    def read_origin(self) -> DualRecipe | None:
        """Read the present origin. For a constraint, returns how its duals are read back."""
        _, role, item = self.origins[self.origin]
        if role == "attribute":
            variables.declare(self, item, "variable")
            variables.constrain(self, item)
        elif role not in _CONSTRAINTS:
            read_cost(self, item)
        elif item is False:
            self.add_rows(Affine.constant(np.ones(1)), -np.inf, 0.0)
        else:
            return constraints.read_constraint(self, item)
        return None

    def read_all(self) -> list[DualRecipe | None]:
        """Returns a recipe or None for each origin."""
        origins = list(self.declaration.origins())
        declared = sum(len(party.variables) for party in self.declaration.parties)
        recipes = list(map(self._read_next, origins[:declared]))
        costs = [item for _, role, item in origins[declared:] if role not in _CONSTRAINTS]
        sides = [item.expr for _, _, item in origins[declared:] if type(item) in _COMPARISONS]
        self._ahead = read_alike([*costs, *sides], self.entries)
        recipes += map(self._read_next, origins[declared:])
        self._ahead = {}
        return recipes

    def _read_next(self, origin: Origin) -> DualRecipe | None:
        self.begin(origin)
        return self.read_origin()

    def bound_on(self, atom: cp.Expression, is_used: Array, expected: Array) -> Affine:
        self.opaque.add(self.origin)
        return epigraphs.bound_on(self, atom, is_used, expected)

    def require(self, constraint: cp.Constraint) -> None:
        constraints.read_constraint(self, constraint)
