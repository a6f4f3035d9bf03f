"""The translator's affine maps as formulas in the named unknowns."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from asynppg.backend.common.arrays import Array, is_sorted
from asynppg.modeling.explanation.columns import Columns, Unknown, distinct, ranks
from asynppg.modeling.explanation.formulas.coefficient import Coefficient, tabulated
from asynppg.modeling.explanation.formulas.symbol_table import Group
from asynppg.modeling.rendering import algebra as a
from asynppg.modeling.rendering import notation as n
from asynppg.modeling.rendering.algebra import Expr
from asynppg.modeling.rendering.notation import Math
from asynppg.translators.ir.affine import Affine

_MOST_NAMED = 3


class Linear:
    """Some rows of an affine map. `member` rises and says whose each is; it is 0 with no group."""

    def __init__(
        self, columns: Columns, affine: Affine, group: Group | None, member: Array
    ) -> None:
        self.columns, self.affine, self.group = columns, affine, group
        self._coefficients: dict[tuple[Unknown, int | None], Coefficient] = {}
        self._row = ranks(member)
        #: Those who have rows are numbered among themselves.
        self._member = np.cumsum(self._row == 0) - 1
        count = int(self._member[-1]) + 1
        self._members = count if group else None
        self.is_for_some = group is not None and count < len(group.agents)
        self.height = int(self._row.max()) + 1
        self._is_padded = count * self.height > affine.size
        self._unknown_of = columns.unknown_of[affine.columns]
        present = distinct(self._unknown_of)
        self.unknowns = [columns.unknowns[k] for k in present if k >= 0]
        #: Whether it holds columns that the lesson does not show.
        self.is_partial = len(self.unknowns) < len(present)
        #: That of the rows, which is the shape of an unknown if they are its entries.
        self.shape: tuple[int, ...] = (self.height,) if self.height > 1 else ()
        shapes = {unknown.shape for unknown in self.unknowns}
        is_matrix = len(shapes) == 1 and self.unknowns[0].ndim > 1
        if is_matrix and all(self._coefficient(u, None).is_diagonal for u in self.unknowns):
            self.shape = shapes.pop()
        #: Whether the rows are the entries of one symmetric matrix, times a number.
        self._is_symmetric = self._is_whole_matrix()
        if self._is_symmetric:
            self.shape = (math.isqrt(self.height),) * 2

    def _is_whole_matrix(self) -> bool:
        whole = self.unknowns[0].whole if len(self.unknowns) == 1 and not self.group else None
        affine = self.affine
        if whole is None or not affine.is_simple or np.ptp(affine.values):
            return False
        return np.array_equal(self.columns.position[affine.columns], whole[1])

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def qualified(self, shown: Math) -> Math:
        index = self.columns.glossary.index
        return n.row(shown, n.words(" for some "), index) if self.is_for_some else shown

    def data(self, values: Array) -> tuple[Expr, int]:
        """One number for each row."""
        if (values == values[0]).all():
            return a.number(values[0]), 0
        table = np.zeros((self._members or 1, self.height))
        table[self._member, self._row] = values
        return tabulated(self.columns.glossary, table, self.shape, self._members, self._is_padded)

    def coefficient(self, unknown: Unknown, only: int | None = None) -> Coefficient:
        """For all the members that have the unknown, or for one of them."""
        if (unknown, only) not in self._coefficients:
            self._coefficients[unknown, only] = self._coefficient(unknown, only)
        return self._coefficients[unknown, only]

    def _coefficient(self, unknown: Unknown, only: int | None) -> Coefficient:
        names, affine = self.columns, self.affine
        chosen = self._unknown_of == names.unknowns.index(unknown)
        if only is not None:
            chosen &= names.member[affine.columns] == only
        rows, columns, values = affine.rows[chosen], affine.columns[chosen], affine.values[chosen]
        members, member = self._members, self._member[rows]
        if unknown.group and not self.group and only is None:
            members, member = len(unknown.group.agents), names.member[columns]
        triplets = member, self._row[rows], names.position[columns], values
        order = slice(None) if is_sorted(member) else np.argsort(member, kind="stable")
        ordered = (each[order] for each in triplets)
        return Coefficient(
            names.glossary, members, self.shape, unknown.shape, self._is_padded, *ordered
        )

    def _parts(self, unknown: Unknown) -> Iterator[Expr]:
        found, symbol = self.coefficient(unknown), a.piece(unknown.symbol)
        if unknown.whole and self._is_symmetric:
            yield a.number(found.values[0]) * a.piece(unknown.whole[0])
            return
        is_in_every_row = self.group and len(found.row) == self.affine.size
        if self._is_padded and is_in_every_row and found.is_diagonal and not np.ptp(found.values):
            yield a.number(found.values[0]) * symbol
            return
        if self.group or not unknown.group:
            yield found.times(symbol)
            return
        involved = distinct(found.member)
        if len(involved) <= _MOST_NAMED and len(involved) < len(unknown.group.agents):
            for member in involved.tolist():
                name = self.columns.symbol_of_member(unknown, member)
                yield self.coefficient(unknown, member).times(a.piece(name))
        elif unknown.size == 1 and self.height > 1:
            order = np.lexsort((found.member, found.row))
            row, member, values = found.row[order], found.member[order], found.values[order]
            shape = (len(unknown.group.agents),)
            whole = Coefficient(
                found.glossary, None, self.shape, shape, False, 0 * row, row, member, values
            )
            yield whole.times(a.piece(unknown.stem))
        else:
            yield a.summed(found.times(symbol), unknown.group.index)

    def formula(self) -> Expr:
        shown = self.unknowns[:-1][: 2 * a.MOST_SUMMANDS] + self.unknowns[-1:]
        terms = [part for unknown in shown for part in self._parts(unknown)]
        added = sum(unknown.kind != "variable" for unknown in shown[-1:])  # It stays at the end.
        terms[: len(terms) - added] = sorted(terms[: len(terms) - added], key=a.is_negative)
        linear = a.chained(terms, is_partial=self.is_partial)
        return linear + a.chained([self.data(self.affine.offset)[0]])


#: A smooth term's gradient in one of its arguments, which is computed only if it is shown.
GradientTerm = tuple[Linear, Callable[[], Expr]]
