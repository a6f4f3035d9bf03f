"""The first step: from the user's expressions to flat terms and linear rows."""

from typing import Any

import cvxpy as cp
import numpy as np

from asynppg.backend.arrays import Array
from asynppg.backend.errors import ModelError
from asynppg.translators import ownership, variables
from asynppg.translators.affine import Affine
from asynppg.translators.constraints import read_constraint
from asynppg.translators.cost_atoms import read_cost
from asynppg.translators.declaration import Declaration
from asynppg.translators.export import to_cvxpy
from asynppg.translators.model import Block, Model, Solution
from asynppg.translators.reader import DualRecipe, Reader


class Flattening:
    """Like a `Step`, but it starts from a declaration."""

    title = "Nested terms are taken apart"
    reason = (
        "A prox can handle one simple function of an affine argument. Anything deeper gets a new "
        "variable that bounds it, with cones to enforce the bound. The model is convex, so making "
        "the bound tight never costs more, and the optimum is the same."
    )

    def __init__(self, declaration: Declaration) -> None:
        reader = Reader(declaration)
        self._recipes: list[tuple[cp.Constraint, DualRecipe | None]] = []
        with np.errstate(all="ignore"):
            self._read(reader)
            rows, terms = reader.rows(), reader.terms()
        #: The entries of each variable, by its id, in terms of columns.
        self.entries = reader.entries
        columns = np.concatenate([np.zeros(0, dtype=np.int32), *(a.columns for a in reader.linear)])
        values = np.concatenate([np.zeros(0), *(a.values for a in reader.linear)])
        self.after = Model(
            declaration,
            reader.origins,
            tuple(reader.blocks),
            ownership.declared_owners(reader),
            np.full(reader.size, -np.inf),
            np.full(reader.size, np.inf),
            np.bincount(columns, values, reader.size).astype(float, copy=False),
            float(np.concatenate([np.zeros(0), *(a.offset for a in reader.linear)]).sum()),
            tuple(reader.quadratics),
            terms,
            rows,
        )
        _check_numbers(self.after)
        ownership.adopt_new_columns(self.after, reader.defining_rows)

    def _read(self, reader: Reader) -> None:
        declaration = reader.declaration
        for number, party in enumerate(declaration.parties):
            for variable in party.variables:
                reader.begin(number, "attribute", variable)
                variables.declare(reader, variable, "variable")
                variables.constrain(reader, variable)
        for number, party in enumerate(declaration.parties):
            for role, term in party.costs:
                reader.begin(number, role, term)
                read_cost(reader, term)
            for constraint in party.constraints:
                self._read_constraint(reader, number, "constraint", constraint)
        for term in declaration.shared_costs:
            reader.begin(-1, "shared_cost", term)
            read_cost(reader, term)
        for constraint in declaration.coupling:
            self._read_constraint(reader, -1, "coupling", constraint)

    def _read_constraint(self, reader: Reader, party: int, role: str, constraint: Any) -> None:
        reader.begin(party, role, constraint)
        if constraint is False:
            reader.add_rows(Affine.constant(np.ones(1)), -np.inf, 0.0)
        else:
            self._recipes.append((constraint, read_constraint(reader, constraint)))

    @property
    def new_blocks(self) -> tuple[Block, ...]:
        return tuple(block for block in self.after.blocks if block.kind != "variable")

    @property
    def changed(self) -> Array:
        return np.unique([block.origin for block in self.new_blocks]).astype(int)

    @property
    def did_something(self) -> bool:
        return bool(self.new_blocks)

    def to_cvxpy(self) -> cp.Problem:
        return to_cvxpy(self.after)

    def value_of(self, variable: cp.Variable, x: Array) -> Array:
        return self.entries[variable.id](x).reshape(variable.shape, order="F")

    def duals_of(self, constraint: cp.Constraint, solution: Solution) -> list[Array] | None:
        recipe = next(recipe for known, recipe in self._recipes if known is constraint)
        return recipe(solution) if recipe else None

    def duals(self, solution: Solution) -> list[tuple[cp.Constraint, list[Array] | None]]:
        return [(c, recipe(solution) if recipe else None) for c, recipe in self._recipes]


def _check_numbers(model: Model) -> None:
    rows = model.rows
    bad = [rows.origin[np.isnan(rows.lower) | np.isnan(rows.upper)]]
    tables = [(rows.body, rows.origin, 1)] + [(t.argument, t.origin, t.size) for t in model.terms]
    tables += [(q.argument, np.array([q.origin]), q.argument.size) for q in model.quadratics]
    for affine, origin, size in tables:
        if not np.isfinite(affine.values.sum() + affine.offset.sum()):
            bad.append(origin[affine.rows[~np.isfinite(affine.values)] // size])
            bad.append(origin[np.flatnonzero(~np.isfinite(affine.offset)) // size])
    for number in np.concatenate(bad)[:1]:
        place = model.declaration.describe(model.origins[number])
        raise ModelError(f"There is a NaN or a misplaced infinity in {place}. Check its data.")
