"""The first step: from the user's expressions to flat terms and linear rows."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import cvxpy as cp
import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.common.errors import ModelError
from asynppg.translators.atoms.export import to_cvxpy
from asynppg.translators.atoms.reader import DualRecipe, Reader
from asynppg.translators.canon import ownership
from asynppg.translators.canon.parameters import NotAffine, ParameterMap
from asynppg.translators.canon.reader import ModelReader
from asynppg.translators.ir.affine import Affine
from asynppg.translators.ir.declaration import Declaration
from asynppg.translators.ir.model import Block, Model, Solution
from asynppg.translators.ir.reuse import as_before
from asynppg.translators.ir.tables import Reshaped


class Flattening:
    """Like a `Step`, but it starts from a declaration."""

    title = "Nested terms are taken apart"
    reason = (
        "A prox can handle one simple function of an affine argument. Anything deeper gets a new "
        "variable that bounds it, with cones to enforce the bound. The model is convex, so making "
        "the bound tight never costs more, and the optimum is the same."
    )

    def __init__(self, declaration: Declaration, earlier: "Flattening | None" = None) -> None:
        """After an `earlier` flattening of the model, only what rests on Parameters is redone."""
        #: The entries of each variable, by its id, in terms of columns.
        self.entries: dict[int, Affine] = {}
        self.parameters: list[cp.Parameter] = earlier.parameters if earlier else []
        #: For each origin that is a constraint, how its duals are read back.
        self._recipes: list[DualRecipe | None] = []
        self._reader: ModelReader | None = None
        self._volatile: list[int] | None = None
        #: False once it is known that the Parameters change more than vectors.
        self._map: ParameterMap | Literal[False] | None = None
        with np.errstate(all="ignore"):
            model = self._by_map(earlier) if earlier else None
            model = model or self._by_reading(declaration, earlier)
        self.after: Model = _with_matrices_of(earlier.after, model) if earlier else model

    def _by_map(self, earlier: "Flattening") -> Model | None:
        self._map, reader = earlier._map, earlier._reader
        if self._map is None and reader:
            try:
                self._map = ParameterMap(reader, earlier.after)
            except NotAffine:
                self._map = False
        if not self._map or not (model := self._map.model()):
            return None
        self.entries, self._recipes = earlier.entries, self._map.recipes
        return model

    def _by_reading(self, declaration: Declaration, earlier: "Flattening | None") -> Model:
        reader = self._read_again(earlier) if earlier else None
        if reader is None:
            reader, self._volatile = ModelReader(declaration), None
            self._recipes = reader.read_all()
        rows = reader.rows()
        reader.add_postponed()
        self._reader = reader if reader.parametric and not reader.is_entangled else None
        self.entries, self.parameters = reader.entries, reader.parameters()
        linear, constant = reader.linear_cost(reader.size)
        model = Model(
            declaration,
            reader.origins,
            tuple(reader.blocks),
            ownership.declared_owners(reader),
            np.full(reader.size, -np.inf),
            np.full(reader.size, np.inf),
            linear,
            constant,
            tuple(reader.quadratics),
            reader.terms(),
            rows,
        )
        _check_numbers(model)
        ownership.adopt_new_columns(model, reader.defining_rows)
        return model

    def _read_again(self, earlier: "Flattening") -> ModelReader | None:
        """The earlier reader, brought up to date; None if new values change the model's shape."""
        reader, earlier._reader = earlier._reader, None
        if reader is None:
            return None
        self._recipes = list(earlier._recipes)
        self._volatile = earlier._volatile or _volatile_origins(reader)
        reader.forget_inner_results()
        try:
            for origin in self._volatile:
                with reader.replacing(origin):
                    self._recipes[origin] = reader.read_origin()
        except Reshaped:
            return None
        return None if reader.is_entangled else reader

    @property
    def own_size(self) -> int:
        """How many columns are the user's own variables, which come first."""
        return sum(block.size for block in self.after.blocks if block.kind == "variable")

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

    def values(self, x: Array) -> Iterator[tuple[cp.Variable, Array]]:
        """Each of the user's variables with its value."""
        x = x.copy()
        for kind, start, size, _, variable in self.after.blocks:
            if kind == "variable":
                shape = variable.shape
                if size == math.prod(shape) and self.entries[variable.id].is_simple:
                    yield variable, x[start : start + size].reshape(shape, order="F")
                else:
                    yield variable, self.value_of(variable, x)

    def _signed(self, solution: Solution) -> Solution:
        """With rows of its own, in which rounding has left no inequality a negative multiplier."""
        rows = np.where(
            (solution.rows < 0) & (self.after.rows.lower == -np.inf), 0.0, solution.rows
        )
        return Solution(solution.x, rows, solution.box, solution.terms)

    def duals_of(self, constraint: cp.Constraint, solution: Solution) -> list[Array] | None:
        pairs = zip(self.after.origins, self._recipes)
        recipe = next(recipe for origin, recipe in pairs if origin.item is constraint)
        return recipe(self._signed(solution)) if recipe else None

    def duals(
        self, solution: Solution, roles: tuple[str, ...] = ("constraint", "coupling")
    ) -> list[tuple[cp.Constraint, list[Array] | None]]:
        solution = self._signed(solution)
        return [
            (item, recipe(solution) if recipe else None)
            for (_, role, item), recipe in zip(self.after.origins, self._recipes)
            if role in roles and item is not False
        ]

    def entries_with_multipliers(self, origin: int, solution: Solution) -> Array:
        """A mask in the shape of a constraint or a variable. One True where that cannot be told."""
        _, role, item = self.after.origins[origin]
        if recipe := self._recipes[origin]:
            first, *others = (duals != 0 for duals in recipe(solution))
            return np.any([first, *(mask for mask in others if mask.shape == first.shape)], axis=0)
        rows = solution.rows[self.after.rows.origin == origin]
        if role == "attribute" and rows.any() and not len(rows) % item.size:
            return rows.reshape(-1, item.size).any(axis=0).reshape(item.shape, order="F")
        return np.array(True)


def _with_matrices_of(old: Model, new: Model) -> Model:
    """Where a matrix has not changed, the old object stays, with all that is kept with it."""
    if (len(old.terms), len(old.quadratics)) != (len(new.terms), len(new.quadratics)):
        return new
    terms = (
        replace(t, argument=as_before(t.argument, o.argument)) for t, o in zip(new.terms, old.terms)
    )
    quadratics = (
        q._replace(argument=as_before(q.argument, o.argument))
        for q, o in zip(new.quadratics, old.quadratics)
    )
    rows = replace(new.rows, body=as_before(new.rows.body, old.rows.body))
    return replace(new, quadratics=tuple(quadratics), terms=tuple(terms), rows=rows)


def _volatile_origins(reader: Reader) -> list[int]:
    """Those whose reading may depend on a Parameter."""
    known = reader.parametric | reader.opaque
    return [
        number
        for number, origin in enumerate(reader.origins)
        if number in known or (origin.item is not False and origin.item.parameters())
    ]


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
