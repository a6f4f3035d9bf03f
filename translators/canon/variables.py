"""Variables and their attributes."""

import math
from collections.abc import Callable, Sized

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from asynppg.backend import operators
from asynppg.backend.common.arrays import Array, Sparse
from asynppg.translators.atoms.linear_atoms import flat, places, spread
from asynppg.translators.atoms.reader import Reader
from asynppg.translators.compat import internals
from asynppg.translators.ir.affine import Affine
from asynppg.translators.ir.model import Solution

#: Attributes that take a model out of real, continuous, convex optimization, and the fixes.
_REFUSED = dict.fromkeys(("integer", "boolean"), "Relax it to a continuous one")
_REFUSED |= dict.fromkeys(("complex", "imag", "hermitian"), "Use two real ones")


def attribute_fault(variable: cp.Variable) -> str | None:
    for name, fix in _REFUSED.items():
        given = variable.attributes[name]  # A flag, or the indices that it applies to.
        if given is not False and (len(given) if isinstance(given, Sized) else given):
            return f"is declared {name}, but asynppg solves real, continuous models. {fix}"
    return None


def free_entries(variable: cp.Variable) -> Array | None:
    """For each entry, the position of the entry that holds its value, or -1 if it is always zero.

    None means that every entry is its own.
    """
    given, pattern = variable.attributes, internals.sparsity_pattern(variable)
    if pattern is None and not (
        given["symmetric"] or given["PSD"] or given["NSD"] or given["diag"]
    ):
        return None
    positions = places(variable.shape)
    if pattern is not None:
        allowed = np.zeros(variable.shape, dtype=bool)
        allowed[pattern] = True
        return flat(np.where(allowed, positions, -1))
    mirrored = np.swapaxes(positions, -1, -2)
    if given["diag"]:
        return flat(np.where(positions == mirrored, positions, -1))
    return flat(np.minimum(positions, mirrored))


def declare(reader: Reader, variable: cp.Variable, kind: str) -> Affine:
    """Give a variable its columns, and turn its attributes into constraints."""
    source = free_entries(variable)
    if source is None:
        entries = reader.new_columns(math.prod(variable.shape), kind, variable)
    else:
        present = np.flatnonzero(source >= 0)
        held, position = np.unique(source[present], return_inverse=True)
        columns = reader.new_columns(len(held), kind, variable)
        entries = columns.take(position).summed(present, variable.size)
    reader.entries[variable.id] = entries
    if kind == "epigraph":
        if fault := attribute_fault(variable):
            raise reader.error(f"has an inner variable that {fault}")
        constrain(reader, variable)
    return entries


def constrain(reader: Reader, variable: cp.Variable) -> None:
    given, entries = variable.attributes, reader.entries[variable.id]
    if given["nonneg"] or given["pos"]:
        reader.add_rows(entries, 0.0, np.inf)
    if given["nonpos"] or given["neg"]:
        reader.add_rows(entries, -np.inf, 0.0)
    if given["PSD"] or given["NSD"]:
        add_semidefinite(reader, entries if given["PSD"] else -entries, variable.shape)
    if given["bounds"] is not None:
        for bound, ends in zip(variable.bounds, ((0.0, np.inf), (-np.inf, 0.0))):
            if bound is not None:
                edge = spread(
                    _bound_value(reader, bound), getattr(bound, "shape", ()), variable.shape
                )
                reader.add_rows(entries - edge, *ends)


def _bound_value(reader: Reader, bound: cp.Expression | Sparse) -> Affine:
    if isinstance(bound, cp.Expression):
        return reader.affine(bound)
    return Affine.constant(flat(bound.toarray() if sp.issparse(bound) else bound).astype(float))


def matrix_blocks(shape: tuple[int, ...]) -> Array:
    """The positions of the entries of each matrix in a batch, column by column."""
    return np.swapaxes(places(shape), -1, -2).reshape(-1, math.prod(shape[-2:]))


def add_semidefinite(
    reader: Reader, entries: Affine, shape: tuple[int, ...]
) -> Callable[[Solution], Array]:
    blocks = matrix_blocks(shape)
    argument = entries.take(blocks.ravel())
    return reader.add_term(operators.SEMIDEFINITE_CONE, argument, blocks.shape[1])
