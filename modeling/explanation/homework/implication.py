"""Whether rows imply an inequality, by linear programs whose answers are then verified.

A proof is a combination of the rows, and a refutation is a point. Both are checked in the
problem's own numbers, so a solver that struggles can only leave a question open.
"""

import enum
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeResult, linprog

from asynppg.backend.common.arrays import Array, Sparse
from asynppg.modeling.explanation.homework.evaluation import At
from asynppg.modeling.explanation.homework.forms import (
    CANCELLED,
    MAXIMUM,
    ONE,
    Form,
    Key,
    Row,
    Term,
    coordinates,
    plus,
    terms_in,
    with_piece,
)

#: How many programs may be spent on cases, and how many of their entries in all.
_MOST_PROGRAMS, _MOST_ENTRIES = 1100, 300_000
_SWEEPS = 10
#: A point must meet the rows to this share of their terms.
_MET = 1e-10
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Answer(enum.Enum):
    IMPLIED = enum.auto()
    OPEN = enum.auto()


def _column_units(matrix: Sparse) -> Array:
    """Factors that bring the entries near 1, with that of the constants' column at 1."""
    entries = matrix.tocoo()
    logs, columns = np.log2(np.abs(entries.data)), np.zeros(matrix.shape[1])

    def means(index: Array, values: Array, count: int) -> Array:
        return np.bincount(index, values, count) / np.bincount(index, minlength=count).clip(1)

    for _ in range(_SWEEPS):
        rows = means(entries.row, logs + columns[entries.col], matrix.shape[0])
        columns = means(entries.col, rows[entries.row] - logs, matrix.shape[1])
    return 2.0 ** np.round(columns - columns[0])


class Region:
    """Where some rows hold. A maximum counts as at least its pieces, any other term as any number.

    Args:
        goals: The forms that will be asked about.
        precision: By this share of its terms, an implied inequality may still be missed.
    """

    def __init__(self, rows: list[Row], goals: list[Form], precision: float) -> None:
        self._rows, self._precision = rows, precision
        # A program needs a column, even if all its rows are constants.
        self._place: dict[Key, int] = {ONE: 0, 0: 1}
        # The equations come first, then the inequalities, and then the bounds on the maxima.
        forms = [row.form for row in sorted(rows, key=lambda row: not row.is_equality)]
        self._equations = sum(row.is_equality for row in rows)
        for form in [*forms, *goals]:
            forms += self._admit(form)
        self._units = np.ones(len(self._place))
        self._units = _column_units(self._matrix(forms + goals))
        self._table = self._matrix(forms)
        self._size = 1 + max(max(coordinates(form), default=0) for form in forms + goals)
        self._spare = min(_MOST_PROGRAMS, _MOST_ENTRIES // (self._table.nnz + 1))
        self._is_empty = False
        self._contenders: dict[Term, Sequence[Form]] = {}

    def _admit(self, form: Form) -> list[Form]:
        """Give its keys their columns. Returns the rows that bound its new maxima."""
        bounds = []
        for key in form:
            if key not in self._place:
                self._place[key] = len(self._place)
                if isinstance(key, Term) and key.kind == MAXIMUM:
                    for piece in key.arguments:
                        bounds += [plus(piece, {key: -1.0}), *self._admit(piece)]
        return bounds

    def _matrix(self, forms: list[Form]) -> Sparse:
        """In the columns' units, and with each row's largest coefficient at 1."""
        rows = np.repeat(np.arange(len(forms)), [len(form) for form in forms])
        columns = np.array([self._place[key] for form in forms for key in form], dtype=int)
        values = np.array([value for form in forms for value in form.values()])
        values = np.clip(values, -1e300, 1e300) * self._units[columns]
        largest = np.zeros(len(forms))
        np.maximum.at(largest, rows, np.abs(values) * (columns > 0))
        values /= np.where(largest > 0, largest, 1.0)[rows]
        return sp.csr_array((values, (rows, columns)), shape=(len(forms), len(self._place)))

    def _least(self, cost: Array, more: Sparse) -> OptimizeResult:
        """Over the region, with `more` inequalities. These may have further columns."""
        table = self._table.copy()
        table.resize(table.shape[0], more.shape[1])
        whole, count = sp.vstack([table, more], format="csr"), self._equations
        A, b = whole[:, 1:], -(whole @ np.eye(1, whole.shape[1])[0])
        sides = A[count:], b[count:], A[:count], b[:count]
        return linprog(cost, *sides, bounds=(None, None), method="highs-ds", options=_TIGHT)

    def _excess(self, goal: Form) -> tuple[bool, float]:
        """Whether a combination of the rows proves goal <= 0, and else a value that it reaches."""
        row = self._matrix([goal]).toarray()[0]
        cap = np.zeros(len(row) + 1)
        cap[[0, -1]] = -(abs(row[0]) or 1.0), 1.0
        found = self._least(-np.abs(cap[1:]), sp.csr_array([np.append(-row, 1.0), cap]))
        self._is_empty = found.status == 2
        if not found.success:
            return False, 0.0
        weights = -np.append(found.eqlin.marginals, np.minimum(found.ineqlin.marginals[:-2], 0.0))
        rest = row - self._table.T @ weights
        sizes = np.abs(row) + abs(self._table).T @ np.abs(weights)
        allowed = self._precision * np.abs(row) + CANCELLED * sizes
        # A multiplier that should vanish may come back as a speck.
        allowed[row == 0] += CANCELLED * 1e-2 * np.abs(weights).max(initial=0.0)
        return bool(rest[0] <= allowed[0] and (np.abs(rest) <= allowed)[1:].all()), -found.fun

    def _point(self, goal: Form, excess: float) -> Array | None:
        """The smallest point at which the goal has half its excess, since it is the surest."""
        row, count = self._matrix([goal]).toarray()[0], len(self._place) - 1
        row[0] -= excess / 2
        each, none = sp.eye_array(count), sp.csr_array((count, 1))
        more = sp.vstack(
            [
                sp.csr_array([np.append(-row, np.zeros(count))]),
                *(sp.hstack([none, sign * each, -each]) for sign in (1, -1)),
            ]
        )
        found = self._least(np.repeat([0.0, 1.0], count), more)
        if not found.success:
            return None
        point, values = np.zeros(self._size), found.x[:count] * self._units[1:]
        values[np.abs(found.x[:count]) <= 1e-2 * CANCELLED * np.abs(found.x).max()] = 0.0
        for key, value in zip(list(self._place)[1:], values):
            if isinstance(key, int):
                point[key] = value
        at = At(point, 0.0, _MET)
        return point if all(at.meets(f) for row in self._rows for f in row.inequalities()) else None

    def _pieces_in_reach(self, maximum: Term) -> Sequence[Form]:
        """Of two pieces, one may be the larger all over the region."""
        if maximum not in self._contenders:
            pieces = self._contenders[maximum] = maximum.arguments
            self._spare -= 2
            for low, high in (pieces, pieces[::-1]) if len(pieces) == 2 else ():
                if self._excess(plus(low, high, -1.0))[0]:
                    self._contenders[maximum] = [high]
        return self._contenders[maximum]

    def decide(self, goal: Form, share: float) -> Answer | Array:
        """Whether goal <= 0 throughout, or else a point at which it is above `share` of its terms.

        A maximum with a positive coefficient is taken apart into a case for each piece.
        """
        cases = [goal]
        while cases and not self._is_empty:
            case = cases.pop()
            is_proved, excess = self._excess(case)
            if is_proved:
                continue
            rising = [term for term in terms_in(case) if term.kind == MAXIMUM and case[term] > 0]
            if excess > 0 and (case is goal or not rising):
                point = self._point(case, excess)
                if point is not None and At(point, 0.0, share).breaks(goal):
                    return point
            if not rising or self._spare <= 0:
                return Answer.OPEN
            # A term ranks after those inside it, which cancel only once it is taken apart.
            outermost = max(rising, key=lambda term: term.rank)
            pieces = self._pieces_in_reach(outermost)
            self._spare -= len(pieces)
            cases += [with_piece(case, outermost, piece) for piece in pieces]
        return Answer.OPEN if self._is_empty else Answer.IMPLIED
