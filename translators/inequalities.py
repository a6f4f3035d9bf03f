"""`convex expression <= 0`: as rows, balls or cones where its shape allows, else in conic form."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from asynppg.backend import operators as op
from asynppg.backend.arrays import Array, offsets, spans
from asynppg.translators import internals
from asynppg.translators.affine import Affine, add, interleave, stack
from asynppg.translators.cost_atoms import by_entry, constant_divisor, is_euclidean
from asynppg.translators.linear_atoms import groups, spread
from asynppg.translators.model import Solution
from asynppg.translators.reader import Reader, Reading

Multiplier = Callable[[Solution], Array]
_LARGEST_DENSE_ROOT = 2000


def require_nonpositive(reader: Reader, reading: Reading) -> Multiplier:
    if reading.atoms:
        weights = reading.atom_part().tidied()
        found = None
        if np.isfinite(weights.values).all():
            found = _one_atom_a_row(reader, reading, weights) or _squares(reader, reading, weights)
        if found:
            return found
    rows = reader.add_rows(reader.resolve(reading), -np.inf, 0.0)
    return lambda solution: solution.rows[rows]


def _one_atom_a_row(reader: Reader, reading: Reading, weights: Affine) -> Multiplier | None:
    if len(reading.atoms) > 1 or not weights.is_simple:
        return None
    atom, chosen, factor = reading.atoms[0], weights.columns, np.abs(weights.values)
    room = reading.linear_part().scaled(-1 / factor).tidied()
    if pieces := _pieces(reader, atom):
        # The largest of some pieces is small enough when each of them is.
        entries, blocks = pieces[0], pieces[1][chosen]
        repeated = room.take(np.repeat(np.arange(len(blocks)), blocks.shape[1]))
        rows = reader.add_rows(entries.take(blocks.ravel()) - repeated, -np.inf, 0.0)
        return lambda found: found.rows[rows].reshape(blocks.shape).sum(axis=1) / factor
    is_ball = room.is_constant and bool(((room.offset > 0) & (room.offset < np.inf)).all())
    euclidean = is_euclidean(atom)
    has_operator = euclidean or (isinstance(atom, cp.norm1) and is_ball)
    if not has_operator or not np.isfinite(room.offset).all():
        return None
    blocks = groups(atom)[chosen]
    argument, size = reader.affine(atom.args[0]).take(blocks.ravel()), blocks.shape[1]
    if not is_ball:
        argument = interleave([room, argument], len(blocks))
        cone = reader.add_term(op.SECOND_ORDER_CONE, argument, size + 1)
        return lambda found: -cone(found)[:, 0] / factor
    ball = op.L2_BALL if euclidean else op.L1_BALL
    normal = reader.add_term(ball, argument.scaled(np.repeat(1 / room.offset, size)), size)
    order = 2 if euclidean else np.inf
    return lambda found: np.linalg.norm(normal(found), order, axis=1) / (room.offset * factor)


def _pieces(reader: Reader, atom: Any) -> tuple[Affine, Array] | None:
    """If each entry of ±atom is the largest of some affine pieces: all pieces, and which."""
    if isinstance(atom, cp.maximum | cp.minimum):
        entries = stack([spread(reader.affine(arg), arg.shape, atom.shape) for arg in atom.args])
        blocks = np.arange(entries.size).reshape(-1, atom.size).T
    elif isinstance(atom, cp.max | cp.min | cp.norm_inf | cp.abs):
        entries = reader.affine(atom.args[0])
        blocks = np.arange(atom.size)[:, None] if isinstance(atom, cp.abs) else groups(atom)
    else:
        return None
    if isinstance(atom, cp.norm_inf | cp.abs):
        return stack([entries, -entries]), np.hstack([blocks, blocks + entries.size])
    return -entries if isinstance(atom, cp.minimum | cp.min) else entries, blocks


def _is_squares(reader: Reader, atom: Any) -> bool:
    if isinstance(atom, internals.Power):
        return reader.dense(atom.p).item() == 2
    if isinstance(atom, internals.QuadForm):
        is_small = atom.args[0].size <= _LARGEST_DENSE_ROOT
        return is_small and not sp.issparse(reader.value(atom.args[1]))
    return isinstance(atom, cp.quad_over_lin) and constant_divisor(reader, atom) is not None


def _roots(reader: Reader, atom: Any) -> tuple[Affine, Array]:
    """Entries whose squares add up to ±atom, and the entry of the atom that each belongs to."""
    entries = reader.affine(atom.args[0])
    if isinstance(atom, internals.Power):
        return entries, np.arange(atom.size)
    if isinstance(atom, cp.quad_over_lin):
        divisor = reader.dense(atom.args[1]).item()
        return entries.scaled(divisor**-0.5), by_entry(atom, np.arange(atom.size))
    eigenvalues, vectors = np.linalg.eigh(reader.dense(atom.args[1]).reshape(entries.size, -1))
    kept = np.abs(eigenvalues) >= 1e-14 * np.abs(eigenvalues).max()
    root = (vectors[:, kept] * np.sqrt(np.abs(eigenvalues[kept]))).T
    return entries.mapped(root), np.zeros(len(root), dtype=int)


def _squares(reader: Reader, reading: Reading, weights: Affine) -> Multiplier | None:
    """A weighted sum of squares under a bound, as one cone that is scaled by the bound.

    CVXPY's form compares each square with 1, which suits only quantities of about that size.
    """
    room = (-reading.linear_part()).tidied()
    if not np.isfinite(room.offset).all() or not all(_is_squares(reader, a) for a in reading.atoms):
        return None
    roots, entry = zip(*(_roots(reader, atom) for atom in reading.atoms))
    firsts = offsets(np.array([atom.size for atom in reading.atoms]))
    belongs = np.concatenate([own + first for own, first in zip(entry, firsts)])
    counts = np.bincount(belongs, minlength=firsts[-1])
    lengths = counts[weights.columns]
    chosen = np.argsort(belongs, kind="stable")[spans(offsets(counts)[weights.columns], lengths)]
    entries = stack(roots).take(chosen).scaled(np.repeat(np.sqrt(np.abs(weights.values)), lengths))
    sizes = np.bincount(weights.rows, lengths, room.size).astype(int)
    found = []
    for size in np.unique(sizes):
        rows = np.flatnonzero(sizes == size)
        body = entries.take(spans(offsets(sizes)[rows], sizes[rows]))
        found.append((rows, _bound_squares(reader, body, int(size), room.take(rows))))

    def multiplier(solution: Solution) -> Array:
        values = np.empty(room.size)
        for rows, read in found:
            values[rows] = read(solution)
        return values

    return multiplier


def _bound_squares(reader: Reader, body: Affine, size: int, room: Affine) -> Multiplier:
    if not size:
        rows = reader.add_rows(-room, -np.inf, 0.0)
        return lambda found: found.rows[rows]
    scale = np.sqrt(np.where(room.offset != 0, np.abs(room.offset), 1.0))
    is_ball = room.is_constant and (room.offset > 0).all()
    if is_ball and size == 1:
        interval = reader.add_rows(body.scaled(1 / scale), -1.0, 1.0)
        return lambda found: np.abs(found.rows[interval]) / (2 * room.offset)
    if is_ball:
        ball = reader.add_term(op.L2_BALL, body.scaled(np.repeat(1 / scale, size)), size)
        return lambda found: np.linalg.norm(ball(found), axis=1) / (2 * room.offset)
    half, unit = room.scaled(0.5 / scale), Affine.constant(scale / 2)
    argument = interleave([add([half, unit]), half - unit, body], room.size)
    cone = reader.add_term(op.SECOND_ORDER_CONE, argument, size + 2)
    return lambda found: -cone(found)[:, :2].sum(axis=1) / (2 * scale)
