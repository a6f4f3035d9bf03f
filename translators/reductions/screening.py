"""Conflicts that the bounds alone reveal, found before any slot is run."""

from dataclasses import replace

import numpy as np

from asynppg.backend import operators
from asynppg.backend.common.arrays import Array
from asynppg.translators.ir.margins import ROUNDING, margins, sizes
from asynppg.translators.ir.model import Contradiction, Model, Rows, Solution, Term
from asynppg.translators.reductions.step import Step

Box = tuple[Array, Array]
_PASSES = 4
# Beyond this many entries in local rows, only the first pass is worth its time.
_LARGEST_PROPAGATED = 20_000


class Screening(Step):
    title = "Misses within the tolerance are closed"
    reason = (
        "These constraints miss the bounds by less than the tolerance, as rounded data often does. "
        "Each is moved by just that much, so that a feasible point exists. The optimum is that of "
        "the model to within the tolerance."
    )

    def __init__(self, before: Model, tol: float, *, propagates: bool) -> None:
        """With `propagates`, the box is also narrowed along the agents' own rows."""
        self._propagates = propagates
        super().__init__(before, tol)

    def apply(self, model: Model) -> Model:
        for number, term in enumerate(model.terms):
            if term.operator.least > -np.inf:
                model = self._check_domain(model, number)
            elif (
                term.operator in (operators.L1_BALL, operators.L2_BALL) and term.argument.is_simple
            ):
                model = self._check_ball(model, number)
        if not model.rows.body.size:
            return model
        model = self._check_rows(model, [(model.lower, model.upper)], np.zeros(0, dtype=int))
        if self._propagates:
            local = np.flatnonzero(np.equal(*model.rows.owners(model.owner)))
            if 0 < np.diff(model.rows.body.starts)[local].sum() <= _LARGEST_PROPAGATED:
                boxes = _narrowings(model.rows.take(local), (model.lower, model.upper))
                model = self._check_rows(model, boxes, local) if len(boxes) > 1 else model
        return model

    def invert(self, solution: Solution) -> Solution:
        return solution

    def _note(self, origins: Array) -> None:
        self.changed = np.concatenate([self.changed, origins])

    def _check_rows(self, model: Model, boxes: list[Box], local: Array) -> Model:
        """Compare the rows with the last box. The `local` rows narrow each box to the next."""
        rows, (low, high) = model.rows, _contributions(model.rows, boxes[-1])
        starts = rows.body.starts[:-1]
        over, under = (
            np.add.reduceat(low, starts) - rows.upper,
            rows.lower - np.add.reduceat(high, starts),
        )
        missed = np.flatnonzero(np.fmax(over, under) > 0)
        if not len(missed):
            return model
        is_over, miss = over > 0, np.fmax(over, under)
        pressed = np.where(is_over[rows.body.rows], low, high)
        right = np.maximum(sizes(rows.lower), sizes(rows.upper))
        allowed = margins(model, self.tol, rows.body, miss, pressed / rows.body.values, right)
        for row in missed[miss[missed] > allowed[missed]][:1]:
            certificate = _certificate(model, row, 1.0 if is_over[row] else -1.0, boxes, local)
            # Local rows may have magnified a slight miss of their own, which is the run's to judge.
            if miss[row] > np.abs(certificate.rows) @ allowed:
                raise Contradiction(certificate, miss[row])
        rounding = ROUNDING * np.add.reduceat(sizes(pressed), starts)
        moved = np.flatnonzero((rounding < miss) & (miss <= allowed))
        if not len(moved):
            return model
        self._note(rows.origin[moved])
        lower, upper, is_equality = rows.lower.copy(), rows.upper.copy(), rows.lower == rows.upper
        shift = np.where(is_over, miss, -miss)[moved]
        lower[moved] += shift * (is_equality | ~is_over)[moved]
        upper[moved] += shift * (is_equality | is_over)[moved]
        return replace(model, rows=replace(rows, lower=lower, upper=upper))

    def _check_ball(self, model: Model, number: int) -> Model:
        """Whether each ball meets the box of its coordinates."""
        term = model.terms[number]
        argument, is_l1 = term.argument, term.operator is operators.L1_BALL
        ends = model.lower[argument.columns], model.upper[argument.columns]
        centre = -argument.offset / argument.values
        reach = (argument.values * (np.clip(centre, *ends) - centre)).reshape(-1, term.size)
        distance = np.linalg.norm(reach, 1 if is_l1 else 2, axis=1)
        for block in np.flatnonzero(distance > 1 + self.tol + ROUNDING)[:1]:
            normal = np.sign(reach[block]) if is_l1 else reach[block] / distance[block]
            factor = np.abs(argument.values.reshape(reach.shape)[block]).max()
            certificate = _pressing(model, number, block, normal / factor)
            raise Contradiction(certificate, (distance[block] - 1) / factor)
        if not (distance > 1 + ROUNDING).any():
            return model
        self._note(term.origin[distance > 1 + ROUNDING])
        # A ball that only touches the box would have no multiplier.
        radius = np.where(distance > 1 + ROUNDING, distance + self.tol / 4, 1.0)
        wider = argument.scaled(np.repeat(1 / radius, term.size))
        return replace(model, terms=_with(model.terms, number, replace(term, argument=wider)))

    def _check_domain(self, model: Model, number: int) -> Model:
        """Whether the bounds of a term's one coordinate leave a point in its domain."""
        term = model.terms[number]
        blocks = np.flatnonzero(np.diff(term.argument.starts) == 1)
        own = term.argument if term.argument.is_simple else term.argument.take(blocks)
        edge, rises = (term.operator.least - own.offset) / own.values, own.values > 0
        miss = np.where(rises, edge - model.upper[own.columns], model.lower[own.columns] - edge)
        if not len(missed := np.flatnonzero(miss > 0)):
            return model
        factor = np.abs(own.values)
        allowed = margins(model, self.tol, own, factor * miss, edge) / factor
        for k in np.flatnonzero(miss > allowed)[:1]:
            normal = -1 / factor[[k]]
            raise Contradiction(_pressing(model, number, blocks[k], normal), miss[k])
        self._note(term.origin[blocks[missed]])
        lower, upper = model.lower.copy(), model.upper.copy()
        lower[own.columns[missed]] = upper[own.columns[missed]] = edge[missed]
        return replace(model, lower=lower, upper=upper)


def _with(terms: tuple[Term, ...], number: int, term: Term) -> tuple[Term, ...]:
    return (*terms[:number], term, *terms[number + 1 :])


def _pressing(model: Model, number: int, block: int, normal: Array) -> Solution:
    """The certificate in which one block of a term, with this normal, stands against the box."""
    certificate = Solution.zero(model)
    own = model.terms[number].take(np.array([block])).argument
    certificate.terms[number][block] = normal
    np.subtract.at(certificate.box, own.columns, own.values * normal[own.rows])
    return certificate


def _contributions(rows: Rows, box: Box) -> tuple[Array, Array]:
    """The least and the most that each entry adds to its row."""
    ends = [rows.body.values * end[rows.body.columns] for end in box]
    return np.minimum(*ends), np.maximum(*ends)


def _edges(rows: Rows, box: Box) -> tuple[Array, Array]:
    """For each entry, the bounds that its row leaves to it when the others do their utmost."""
    body, found = rows.body, []
    row, starts = body.rows, body.starts[:-1]
    for ends, limit, sign in zip(_contributions(rows, box), (rows.upper, rows.lower), (1, -1)):
        endless = np.isinf(ends)
        finite = np.where(endless, 0.0, ends)
        is_known = np.add.reduceat(endless, starts, dtype=int)[row] == endless
        room = limit - np.add.reduceat(finite - sign * 1e-12 * np.abs(finite), starts)
        found.append(np.where(is_known, room[row] + finite, sign * np.inf) / body.values)
    rises = body.values > 0
    return np.where(rises, found[1], found[0]), np.where(rises, found[0], found[1])


def _narrowings(rows: Rows, box: Box) -> list[Box]:
    """The box, and then as the rows narrow it pass by pass, until one of them cannot be met."""
    boxes = [box]
    while len(boxes) < _PASSES:
        before, (floors, caps) = boxes[-1], _edges(rows, boxes[-1])
        lower, upper = before[0].copy(), before[1].copy()
        np.maximum.at(lower, rows.body.columns, floors)
        np.minimum.at(upper, rows.body.columns, caps)
        if np.array_equal(lower, before[0]) and np.array_equal(upper, before[1]):
            break
        # Where the ends cross, either one exposes the conflict.
        is_crossed, lower = (lower > upper).any(), np.minimum(lower, before[1])
        boxes.append((lower, np.maximum(upper, lower)))
        if is_crossed:
            break
    return boxes


def _certificate(model: Model, row: int, sign: float, boxes: list[Box], local: Array) -> Solution:
    """One row against the last box, with each narrowed bound traced back to the row behind it."""
    certificate, matrix = Solution.zero(model), model.rows.body.matrix(model.size)
    multiplier, rows = certificate.rows, model.rows.take(local)
    multiplier[row], columns = sign, rows.body.columns
    box = -(matrix.T @ multiplier)
    for before, after in zip(boxes[-2::-1], boxes[:0:-1]):
        floors, caps = _edges(rows, before)
        is_narrowed = np.where(box > 0, after[1] < before[1], (box < 0) & (after[0] > before[0]))
        entries = np.flatnonzero(is_narrowed[columns])
        order = np.argsort(np.where(box[columns] > 0, caps, -floors)[entries])
        tightest = entries[order[np.unique(columns[entries[order]], return_index=True)[1]]]
        shares = box[columns[tightest]] / rows.body.values[tightest]
        np.add.at(multiplier, local[rows.body.rows[tightest]], shares)
        box = -(matrix.T @ multiplier)
        box[np.abs(box) <= ROUNDING * (abs(matrix).T @ np.abs(multiplier))] = 0.0
    return replace(certificate, box=box)
