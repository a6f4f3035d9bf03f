"""The agents' problems as the local solver takes them: equations, bounds, cones, smooth terms."""

import zlib
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.linalg import graphs
from asynppg.backend.local.messages import Interior
from asynppg.backend.operators import Operator
from asynppg.backend.problem.costs import Costs

# A variable in this many rows that few others share is a direction of low rank in a slope.
_MANY_ROWS = 2.5
# This many times the curvature holds a direction as good as still.
_RIGID = 1e10
#: The kinds of `Family` that are no cones.
FUNCTIONS = frozenset(["smooth", "shift invariant"])


class Family(NamedTuple):
    """Blocks of variables, one to a row, in a cone or under a smooth function.

    `kind` is a cone's name, "smooth" or "shift invariant". A cone's `weight` is that of its log.
    """

    kind: str
    operator: Operator
    variables: Array
    weight: Array
    parameters: Array

    @property
    def is_cone(self) -> bool:
        return self.kind not in FUNCTIONS


@dataclass(frozen=True)
class Program:
    """minimize q'v + v'Pv/2 - log_weight'log(v) + the families, subject to E v = b and bounds.

    Its nodes are the variables, then the coupling rows, then the other rows. A point has v and the
    rows' multipliers in that order. The entries (a, b, values) are P's below its diagonal, and
    then E's, with the row in `a`. `linear` holds q and -b.
    """

    a: Array
    b: Array
    values: Array
    quadratic_count: int
    coupling_count: int
    linear: Array
    diagonal: Array
    lower: Array
    upper: Array
    log_weight: Array
    families: tuple[Family, ...]
    #: Each node's agent, or -1 for a coupling row and for the nodes of a term that agents share.
    owner: Array
    #: h on the first variables, which are x, and the rows whose multipliers are its slopes.
    own: Costs
    is_own_row: Array

    @property
    def size(self) -> int:
        return len(self.diagonal)

    @property
    def coupling(self) -> slice:
        return slice(self.size, self.size + self.coupling_count)

    def edges(self) -> tuple[Array, Array]:
        """Pairs of nodes that act on each other, enough of them to connect all that do."""
        blocks = [family.variables for family in self.families if family.variables.shape[1] > 1]
        if not blocks:
            return self.a, self.b
        a = np.concatenate([self.a, *(index[:, 1:].ravel() for index in blocks)], dtype=np.int32)
        b = np.concatenate([self.b, *(index[:, :-1].ravel() for index in blocks)], dtype=np.int32)
        return a, b

    def select(self, nodes: Array) -> "Program":
        """Some sorted nodes, which must hold the rows of their variables, and whole blocks."""
        position = np.full(len(self.linear), -1, dtype=np.int32)
        position[nodes] = np.arange(len(nodes))
        own, size, coupled = np.searchsorted(nodes, [self.own.size, self.size, self.coupling.stop])
        b, variables = position[self.b], nodes[:size]
        kept = np.flatnonzero(b >= 0)
        families = []
        for kind, operator, index, weight, parameters in self.families:
            if (held := position[index[:, 0]] >= 0).any():
                fields = position[index[held]], weight[held], parameters[held]
                families.append(Family(kind, operator, *fields))
        return Program(
            position[self.a[kept]],
            b[kept],
            self.values[kept],
            int(np.searchsorted(kept, self.quadratic_count)),
            int(coupled - size),
            self.linear[nodes],
            self.diagonal[variables],
            self.lower[variables],
            self.upper[variables],
            self.log_weight[variables],
            tuple(families),
            self.owner[nodes],
            self.own.select(nodes[:own]),
            self.is_own_row[nodes],
        )

    def has_shape_of(self, other: "Program") -> bool:
        """Whether the two differ only in numbers on which no ordering depends."""

        def shape(p: Program) -> list[Array]:
            return [p.a, p.b, p.owner, *(family.variables for family in p.families)]

        return (
            self.size == other.size
            and self.coupling_count == other.coupling_count
            and [f.kind for f in self.families] == [f.kind for f in other.families]
            and all(map(np.array_equal, shape(self), shape(other)))
        )

    def checksum(self) -> int:
        """It tells whether a program of the same shape has the same numbers."""
        total = 0
        costs = self.linear, self.lower, self.upper, self.diagonal, self.log_weight, self.values
        for numbers in (*costs, *(part for family in self.families for part in family[3:])):
            total = zlib.crc32(np.ascontiguousarray(numbers).ravel().data, total)
        return total

    def holders(self) -> tuple[Array, Array]:
        """The variable of each bound, lower ones first, and the sorted variables in cones."""
        ends = [np.flatnonzero(np.isfinite(end)) for end in (self.lower, self.upper)]
        cones = [family.variables.ravel() for family in self.families if family.is_cone]
        return np.concatenate(ends), np.sort(np.concatenate([ends[0][:0], *cones]))

    def interior_sizes(self) -> tuple[int, ...]:
        """The length of each array of an `Interior`."""
        bounds, in_cones = map(len, self.holders())
        return len(self.linear), bounds, bounds, bounds, in_cones

    def around(self, x: Array, multiplier: Array, last: Interior | None) -> Interior:
        """At the first variables and rows' multipliers, with the rest of an earlier run's end."""
        nodes, bounds, *_, in_cones = self.interior_sizes()
        point = last.point if last else np.zeros(nodes)
        point[: len(x)], point[self.size :][: len(multiplier)] = x, multiplier
        self._complete(point)
        unheld = np.full(bounds, 1e-300)
        return last or Interior(point, unheld, unheld, unheld < 0, np.zeros(in_cones))

    def _complete(self, point: Array) -> None:
        """Meet each row, given x, by the least move of the further variables that are its alone."""
        rows, columns, values = (v[self.quadratic_count :] for v in (self.a, self.b, self.values))
        count = len(self.linear)
        miss = self.linear + np.bincount(rows, values * point[columns], count)
        is_free = (columns >= self.own.size) & (np.bincount(columns)[columns] == 1) & (values != 0)
        rows, columns, values = rows[is_free], columns[is_free], values[is_free]
        point[columns] -= values * miss[rows] / np.bincount(rows, values**2, count)[rows]

    def recession(self, curvature: Array) -> "Program":
        """One of the same shape, whose solution is a direction of endless descent, or else 0.

        It projects the steepest descent on the directions that no constraint ever stops, in the
        metric of `curvature`. It leaves out those that a curved cost might allow.
        """
        diagonal, values, linear = (
            _RIGID * self.diagonal + curvature,
            self.values.copy(),
            self.linear.copy(),
        )
        values[: self.quadratic_count] *= _RIGID
        linear[self.size :] = 0.0
        lower, upper = (np.where(np.isfinite(end), 0.0, end) for end in (self.lower, self.upper))
        is_held = lower == upper
        for family in self.families:
            is_held[family.variables] |= not family.is_cone
        diagonal[is_held] *= _RIGID
        lower, upper = (
            np.where(lower == upper, -np.inf, lower),
            np.where(lower == upper, np.inf, upper),
        )
        families = tuple(family._replace(weight=0 * family.weight) for family in self.families)
        own = Costs.zero(self.own.size)
        return replace(
            self,
            values=values,
            linear=linear,
            diagonal=diagonal,
            lower=lower,
            upper=upper,
            log_weight=0 * self.log_weight,
            families=families,
            own=own,
        )

    def without_constants(self) -> "Program":
        """Without the right sides of the coupling rows, which are the coordinator's."""
        if not self.coupling_count:
            return self
        linear = self.linear.copy()
        linear[self.coupling] = 0.0
        return replace(self, linear=linear)

    def low_rank_variables(self) -> Array:
        """Those of an agent's variables that are each in many more rows than it has of them.

        Its slope would be a large dense matrix of low rank, so it reports the factors instead.
        """
        entries = np.flatnonzero((self.a >= self.size) & (self.a < self.coupling.stop))
        entries = entries[self.owner[self.b[entries]] >= 0]
        rows, variables = self.a[entries].astype(np.int64) - self.size, self.b[entries]
        if np.bincount(variables).max(initial=0) < _MANY_ROWS:
            return variables[:0]
        label = graphs.components(*self.edges(), self.owner >= 0)[1].astype(np.int64)
        pairs = np.sort(label[variables] * self.coupling_count + rows)
        blocks, among = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], self.coupling_count)
        rarity = 2 / np.maximum(np.bincount(among, minlength=self.coupling_count), 2)
        chosen = np.flatnonzero(np.bincount(variables, rarity[rows]) >= _MANY_ROWS)
        rank = np.bincount(label[chosen])
        return chosen[np.bincount(blocks)[label[chosen]] >= _MANY_ROWS * rank[label[chosen]]]
