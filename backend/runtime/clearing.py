"""The coordinator of Newton's method: it adds up the agents' bids, and finds the price that clears.

It holds the prices and the right sides of the coupling rows. Of an agent it knows what is reported.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.linalg import graphs
from asynppg.backend.linalg.supernodal import Supernodal
from asynppg.backend.local import barrier
from asynppg.backend.local.barrier import Nodes, Units
from asynppg.backend.local.messages import Interior, Outline, Pair, Report
from asynppg.backend.local.program import Program
from asynppg.backend.local.solver import LocalSolver
from asynppg.backend.problem.peers import Seat
from asynppg.backend.runtime.pools import WorkerPool
from asynppg.backend.termination.residuals import Reading


class Breakdown(Exception):
    """An agent had nothing to report, since rounding has spoilt its point."""


def _divide(program: Program, work: Array, count: int) -> list[Array]:
    """The nodes of at most `count` runs of agents. The first also has those of shared terms."""
    total = np.cumsum(work)
    home = np.unique(((total - work / 2) * count / total[-1]).astype(int), return_inverse=True)[1]
    home = home[np.maximum(program.owner, np.flatnonzero(work)[0] - 1) + 1]
    is_coupling = (program.a >= program.size) & (program.a < program.coupling.stop)
    rows, theirs = program.a[is_coupling], home[program.b[is_coupling]]
    shards = []
    for number in range(home.max() + 1):
        is_held = home == number
        is_held[program.coupling] = False
        is_held[rows[theirs == number]] = True
        if is_held.any():
            shards.append(np.flatnonzero(is_held))
    return shards


class Clearing:
    """The border is the coupling rows, and then each shard's shared terms and low-rank factors."""

    def __init__(
        self,
        program: Program,
        units: Units,
        shard_count: Callable[[float], int],
        make_pool: Callable[[type, list[tuple[object, ...]]], WorkerPool],
        most_work: float = np.inf,
        seats: Sequence[Seat] = (),
    ) -> None:
        """The pool has a shard for each of `seats` too, after those of the program's agents."""
        self.price, every = np.zeros(program.coupling_count), np.arange(len(program.linear))
        work = 30.0 * np.bincount(
            program.owner[program.b] + 1, minlength=program.owner.max(initial=0) + 2
        )
        work += 60.0 * np.bincount(program.owner[: program.size] + 1, minlength=len(work))
        count = shard_count(work.sum())
        self._nodes = _divide(program, work, count) if count > 1 else [every]
        #: Whether one shard holds every node.
        self._is_whole = len(self._nodes) == 1 and not seats
        if seats and not program.size:
            self._nodes = []
        is_low_rank = np.zeros(len(every), dtype=bool)
        is_low_rank[program.low_rank_variables()] = True
        low_rank = [np.flatnonzero(is_low_rank[nodes]) for nodes in self._nodes]
        pieces = self._pieces(program, units)
        given = [(*piece, own, most_work) for piece, own in zip(pieces, low_rank)]
        self.pool = make_pool(LocalSolver, [*given, *[(None, most_work)] * len(seats)])
        self._nodes += [program.size + seat.rows for seat in seats]
        try:
            self._plan(self.call("outline"), most_work)
        except BaseException:
            self.pool.close()
            raise

    def _pieces(self, program: Program, units: Units) -> list[tuple[Program, Units]]:
        """Keep what belongs to the coupling rows, and return each shard's data."""
        rows = program.coupling
        self.program = program
        self._constant, self._units = program.linear[rows], Units(*(unit[rows] for unit in units))
        program = program.without_constants()
        if len(self._nodes) == 1:
            return [(program, units)]
        return [(program.select(own), Units(*(unit[own] for unit in units))) for own in self._nodes]

    def _plan(self, outlines: list[Outline], most_work: float) -> None:
        rows, size = self.program.coupling, self.program.coupling_count
        self._rows = [
            own[slice(*np.searchsorted(own, [rows.start, rows.stop]))] - rows.start
            for own in self._nodes
        ]
        self._borders, ends = [], [(np.arange(size), np.arange(size))]
        for own, outline in zip(self._rows, outlines):
            border = np.concatenate([own, size + np.arange(len(outline.signs))], dtype=np.intp)
            self._borders.append(border)
            ends.append((border[outline.pattern[0]], border[outline.pattern[1]]))
            size += len(outline.signs)
        sign = np.concatenate([-np.ones(len(self.price)), *(outline.signs for outline in outlines)])
        a, b = (np.concatenate(side, dtype=np.int32) for side in zip(*ends))
        order, no_ports = (
            graphs.elimination_order(a[len(self.price) :], b[len(self.price) :], size),
            np.zeros(1, dtype=np.int64),
        )
        self._system, self._size = (
            Supernodal(a, b, sign, order, no_ports, np.arange(size), most_work),
            size,
        )
        self.degree = sum(outline.degree for outline in outlines)
        self.kinds = frozenset[str]().union(*(outline.kinds for outline in outlines))
        self.has_logs = any(outline.has_logs for outline in outlines)
        #: Roughly the nanoseconds that the factorisations of a step take.
        self.work = self._system.work + sum(outline.work for outline in outlines)
        self._softening = np.zeros(len(self.price))

    def reload(self, program: Program, units: Units) -> None:
        """Take a program of the same shape, and keep the orderings."""
        self.degree = sum(self.pool.call("load", self._pieces(program, units)))
        self.has_logs = bool(program.log_weight.any())

    def call(self, method: str, *arguments: object, price: Array | None = None) -> list[Any]:
        """Call every shard, with its own entries of `price` as the first argument."""
        if price is None:
            answers = self.pool.call(method, [arguments] * len(self._nodes))
        else:
            answers = self.pool.call(
                method, [(price.take(own, axis=-1), *arguments) for own in self._borders]
            )
        if any(answer is None for answer in answers):
            raise Breakdown
        return answers

    def read(self, reports: Sequence[Report], floor: float, softening: float) -> Reading:
        """The residuals of all agents, with those of the coupling rows."""
        rows = Nodes(self._constant.copy(), np.abs(self._constant), np.zeros(len(self.price)))
        for own, report in zip(self._rows, reports):
            rows.gradient[own] += report.load
            rows.size[own] += report.size
        relative, absolute, gap, sizes = barrier.assess(
            0,
            len(self.price),
            self.price,
            rows,
            self._units,
            floor,
            False,
            softening,
            self._softening,
        )
        own = Reading(relative, absolute, 0.0, 0.0, 0.0 * gap, gap, 0.0, sizes, 0.0, 0.0, 0.0)
        return reduce(Reading.joined, (Reading(*report.sums) for report in reports), own)

    def factor(self, slopes: Sequence[Array]) -> None:
        self._system.factor(np.concatenate([self._softening, *slopes]))

    def add_up(self, sides: Sequence[Array], *, with_constant: bool) -> Array:
        """The shards' right sides as the border's. The first may get the rows' constants."""
        total = sides[0]
        if not self._is_whole:
            total = np.zeros((len(total), self._size))
            for own, side in zip(self._borders, sides):
                total[:, own] += side
        if with_constant:
            total[0, : len(self.price)] -= self._constant
        return total

    def clear(self, side: Array) -> Array:
        """The change of the prices, and of the rest of the border, that meets a right side."""
        change = side.copy()
        self._system.forward(change)
        self._system.backward(change)
        return change

    def _shares(self) -> list[Interior]:
        """For each shard, the places of its entries in the whole's `Interior`."""
        holders, shares = self.program.holders(), []
        for nodes in self._nodes:
            is_held = np.zeros(len(self.program.linear), dtype=bool)
            is_held[nodes] = True
            bounds, cones = (np.flatnonzero(is_held[variables]) for variables in holders)
            shares.append(Interior(nodes, bounds, bounds, bounds, cones))
        return shares

    def interior(self, name: int, price: Array) -> Interior:
        """Where all agents stand, whichever way they are divided."""
        whole = (pieces := self.call("interior", name))[0]
        if not self._is_whole:
            sizes = self.program.interior_sizes()
            whole = Interior(*(np.zeros(size, part.dtype) for size, part in zip(sizes, whole)))
            for share, piece in zip(self._shares(), pieces):
                for field, places, values in zip(whole, share, piece):
                    field[places] = values
        whole.point[self.program.coupling] = price
        return whole

    def set_interior(self, whole: Interior, floors: Pair, is_in_place: bool) -> bool:
        """Put the agents there, and tell whether they all can stand there."""
        self.price, pieces = whole.point[self.program.coupling], [whole]
        if not self._is_whole:
            pieces = [Interior(*map(np.take, whole, share)) for share in self._shares()]
        return all(self.pool.call("set_interior", [(own, floors, is_in_place) for own in pieces]))

    def gather(self, pieces: Sequence[Array], size: int | None = None) -> Array:
        """Join the shards' numbers for their nodes, or for their first ones."""
        if self._is_whole:
            return pieces[0]
        whole = np.zeros(len(self.program.linear) if size is None else size)
        for nodes, piece in zip(self._nodes, pieces):
            whole[nodes[: len(piece)]] = piece
        return whole
