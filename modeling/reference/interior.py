"""Whether the coupling can be met in the relative interior of the agents' sets.

An inequality that an agent's own constraints force to be an equation costs no interior. So the
answer is yes exactly if the coupling forces no further one, and leaves room inside every cone.
"""

import math
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from asynppg.backend import operators as op
from asynppg.backend.common.arrays import Array, Sparse
from asynppg.modeling.reference.centralized import run
from asynppg.translators.atoms.export import term_to_cvxpy
from asynppg.translators.ir.model import Model, Term

#: In nonzeros, for the search for a point and for the slower exact test. Each takes up to a second.
_LARGEST, _LARGEST_EXACT = 60_000, 8_000
#: A margin within a cone counts from this share of the point's size.
_THINNEST = 1e-6
#: Their radius is 1.
_BALLS = (op.L1_BALL, op.L2_BALL)
#: A point inside each cone, by its size.
_CENTRES = {
    op.SECOND_ORDER_CONE: lambda size: np.eye(1, size)[0],
    op.EXPONENTIAL_CONE: lambda size: np.array([-1.0, 1.0, 1.0]),
    op.POWER_CONE: lambda size: np.array([1.0, 1.0, 0.0]),
    op.SEMIDEFINITE_CONE: lambda size: np.eye(math.isqrt(size)).ravel(),
}


class Interior(Enum):
    FOUND = auto()
    BOUNDARY_ONLY = auto()
    INFEASIBLE = auto()
    TOO_LARGE = auto()
    UNDECIDED = auto()


class _Polyhedron(NamedTuple):
    """`matrix @ x <= limit`, or `==` in some rows. `owner` is -1 for a row that couples."""

    matrix: Sparse
    limit: Array
    is_equation: Array
    owner: Array

    def take(self, rows: Array) -> "_Polyhedron":
        return _Polyhedron(*(each[np.flatnonzero(rows)] for each in self))


def _polyhedron(model: Model) -> _Polyhedron:
    rows, (first, last) = model.rows, model.rows.owners(model.owner)
    pieces = [
        (sp.eye_array(model.size, format="csr"), model.lower, model.upper, model.owner),
        (rows.body.matrix(model.size), rows.lower, rows.upper, np.where(first == last, first, -1)),
    ]
    for term in model.terms:
        if term.operator.least > -np.inf:
            least = term.operator.least - term.argument.offset
            owner = np.where(term.spans_agents(model.owner), -1, term.owners(model.owner)[0])
            pieces.append((term.argument.matrix(model.size), least, least + np.inf, owner))
    matrices, *columns = zip(*pieces)
    matrix, (lower, upper, owner) = sp.vstack(matrices, "csr"), map(np.concatenate, columns)
    length = np.sqrt(matrix.power(2).sum(axis=1))
    is_row, length = length > 0, np.where(length > 0, length, 1.0)
    matrix = sp.diags_array(1 / length) @ matrix
    both = _Polyhedron(
        sp.vstack([matrix, -matrix], "csr"),
        np.concatenate([upper / length, -lower / length]),
        *(np.tile(each, 2) for each in (lower == upper, owner)),
    )
    return both.take(np.tile(is_row, 2) & np.append(upper < np.inf, _is_bound(lower, upper)))


def _is_bound(lower: Array, upper: Array) -> Array:
    """Whether a lower end needs a row of its own."""
    return (lower > -np.inf) & (lower != upper)


def _always_tight(given: _Polyhedron) -> Array | Interior:
    """The inequalities that no feasible point meets strictly, by one linear program.

    It is that of Freund, Roundy and Todd. With the limits times a free factor, every margin
    that can be positive can reach 1 along with all the others.
    """
    strict, (height, width) = np.flatnonzero(~given.is_equation), given.matrix.shape
    sizes = np.abs(given.limit[given.limit != 0])
    limit = given.limit / (np.median(sizes) if len(sizes) else 1.0)
    margins = sp.eye_array(height, format="csc")[:, strict]
    matrix = sp.hstack([given.matrix, sp.csr_array(-limit[:, None]), margins], "csr")
    found = linprog(
        np.append(np.zeros(width + 1), -np.ones(len(strict))),
        matrix[strict],
        np.zeros(len(strict)),
        matrix[np.flatnonzero(given.is_equation)],
        np.zeros(height - len(strict)),
        [(None, None)] * width + [(1, None)] + [(0, 1)] * len(strict),
    )
    if not found.success:
        return Interior.INFEASIBLE if found.status == 2 else Interior.UNDECIDED
    tight = np.zeros(height, dtype=bool)
    tight[strict] = found.x[width + 1 :] < 0.5
    return tight


def _inside(term: Term, argument: cp.Expression, margin: cp.Variable) -> list[cp.Constraint]:
    if term.operator in _BALLS:
        blocks = cp.reshape(argument, (len(term.weight), term.size), order="C")
        if term.operator is op.L1_BALL:
            return [cp.sum(cp.abs(blocks), axis=1) + margin <= 1]
        return [cp.norm(blocks, 2, axis=1) + margin <= 1]
    centre = np.tile(_CENTRES[term.operator](term.size), len(term.weight))
    return list(term_to_cvxpy(term, argument - margin * centre))


def _has_room(given: _Polyhedron, flat: Array, cones: list[Term]) -> bool:
    """Whether a point lies strictly within the cones, and within all inequalities but `flat`."""
    x, margin = cp.Variable(given.matrix.shape[1]), cp.Variable()
    constraints = [margin <= 1]
    equations, others = given.take(given.is_equation | flat), given.take(~given.is_equation & ~flat)
    if len(equations.limit):
        constraints.append(equations.matrix @ x == equations.limit)
    if len(others.limit):
        constraints.append(others.matrix @ x + margin <= others.limit)
    for term in cones:
        argument = term.argument.matrix(x.size) @ x + term.argument.offset
        constraints += _inside(term, argument, margin)
    if run(cp.Problem(cp.Minimize(-margin), constraints), "CLARABEL", tight=False) != "optimal":
        return False
    return bool(margin.value > _THINNEST * max(1.0, np.abs(x.value).max()))


def find_interior(model: Model) -> tuple[Interior, Array]:
    """For a model whose rows have not yet been divided into local and coupling ones.

    Returns the verdict, and the agents that are held on the boundary of their sets. A coupling
    inequality that is held at its limit counts as the agent -1.
    """
    nobody = np.zeros(0, dtype=int)
    limited = (t for t in model.terms if t.operator.confined or t.operator.least > -np.inf)
    entries = sum(len(part.values) for part in (model.rows.body, *(t.argument for t in limited)))
    size = model.size + entries
    if size > _LARGEST:
        return Interior.TOO_LARGE, nobody
    cones = [
        replace(t, operator=op.SEMIDEFINITE_CONE) if t.operator is op.NEGATIVE_LOG_DET else t
        for t in model.terms
        if t.operator.confined
    ]
    if any(t.operator not in _BALLS and t.operator not in _CENTRES for t in cones):
        return Interior.UNDECIDED, nobody
    whole = _polyhedron(model)
    flat, is_local = np.zeros(len(whole.limit), dtype=bool), whole.owner >= 0
    if _has_room(whole, flat, cones):
        return Interior.FOUND, nobody
    tight = _always_tight(whole) if size <= _LARGEST_EXACT else Interior.UNDECIDED
    if isinstance(tight, Interior):
        return tight, nobody
    if (tight & is_local).any():
        if isinstance(own := _always_tight(whole.take(is_local)), Interior):
            return Interior.UNDECIDED, nobody
        flat[is_local] = own
    if not (tight & ~flat).any():
        is_found = not cones or _has_room(whole, flat, cones)
        return Interior.FOUND if is_found else Interior.UNDECIDED, nobody
    # A cone may force equations too, which the linear program does not see.
    if cones and not _has_room(whole.take(is_local), flat[is_local], cones):
        return Interior.UNDECIDED, nobody
    return Interior.BOUNDARY_ONLY, np.unique(whole.owner[tight & ~flat])
