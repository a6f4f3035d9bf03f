"""The Newton steps of some agents, each on its own barrier problem at the prices that it hears.

The agents are factored side by side. A number of one meets a number of another only in the sums
that they report: loads, slopes and residuals.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numpy as np

from asynppg.backend.common.arrays import Array, dot
from asynppg.backend.kernels.prox import prox
from asynppg.backend.linalg import graphs
from asynppg.backend.local import barrier
from asynppg.backend.local.barrier import Bounds, Equations, Nodes, Units
from asynppg.backend.local.cones import Cone, SecondOrder, Semidefinite
from asynppg.backend.local.functions import Function
from asynppg.backend.local.messages import Bid, Interior, Move, Outline, Pair, Reach, Report, Survey
from asynppg.backend.local.nonsymmetric import Exponential, Power
from asynppg.backend.local.program import Program
from asynppg.backend.local.system import NewtonSystem

CONES: dict[str, type[Cone]] = {
    "second order": SecondOrder,
    "semidefinite": Semidefinite,
    "exponential": Exponential,
    "power": Power,
}
# A block's predictor is corrected for in full if it can go one over this of the way.
_TRUST = 2.5
_NONE, _ALL = np.zeros(0), np.zeros(0, dtype=np.int8)
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _or_none(method: Callable[Arguments, Result]) -> Callable[Arguments, Result | None]:
    """Once rounding has put a point outside its cone, there is nothing to report."""

    @functools.wraps(method)
    def guarded(*given: Arguments.args, **named: Arguments.kwargs) -> Result | None:
        try:
            with np.errstate(all="ignore"):
                return method(*given, **named)
        except np.linalg.LinAlgError:
            return None

    return guarded


class LocalSolver:
    """`low_rank` has the variables that stay in the slope as its factors."""

    def __init__(self, program: Program, units: Units, low_rank: Array, most_work: float) -> None:
        count = len(program.linear)
        is_local = np.ones(count, dtype=bool)
        is_local[program.coupling] = False
        blocks, label = graphs.components(*program.edges(), is_local)
        #: The coupling rows are block 0.
        self._block, self._found = graphs.as_index(label + 1), np.zeros((blocks + 1, 5))
        self._correction = np.zeros(blocks + 1)
        self._point, self._nodes = np.zeros(count), Nodes(*np.zeros((3, count)))
        self.load(program, units)
        self._system = system = NewtonSystem(
            program, [*self._functions, *self._cones], low_rank, most_work
        )
        self._border, self._diagonal = system.border, system.diagonal
        #: The right sides: for mu = 0, for the correction, and for a unit of mu.
        self._sides = np.zeros((3, len(system.diagonal) + 1))
        self._step = np.zeros(len(system.diagonal) + 1)

    def outline(self) -> Outline:
        system, program = self._system, self._program
        kinds = frozenset(family.kind for family in program.families)
        shape = system.border_signs, system.pattern, self._degree
        return Outline(*shape, system.work, kinds, bool(program.log_weight.any()))

    def load(self, program: Program, units: Units) -> int:
        """Take new numbers for a program of the same shape, and return its barrier's degree.

        The point stays.
        """
        self._program, self._units = program, units
        a, b = graphs.as_index(program.a), graphs.as_index(program.b)
        fields = program.values, program.quadratic_count, program.linear, program.diagonal
        self._equations = Equations(a, b, *fields)
        self._functions = [Function(f, program.lower) for f in program.families if not f.is_cone]
        self._cones = [CONES[f.kind](f, units) for f in program.families if f.is_cone]
        is_strict = program.log_weight > 0
        for function in self._functions:
            is_strict[function.index] = True
        below, above = (np.flatnonzero(np.isfinite(v)) for v in (program.lower, program.upper))
        index = np.concatenate([below, above])
        self._bounds = Bounds(
            graphs.as_index(index),
            self._block[index],
            np.repeat([1.0, -1.0], [len(below), len(above)]),
            np.concatenate([program.lower[below], program.upper[above]]),
            units.value[index] * units.residual[index],
            program.log_weight[index],
            is_strict[index],
            *np.zeros((4, len(index))),
        )
        self._is_new, self._is_centring = True, False
        # One entry more, since an empty array would stand for all.
        self._state = np.zeros(len(index) + 1, dtype=np.int8)
        self._answers: dict[int, tuple[Array, Array]] = {}
        self._interiors: dict[int, Interior] = {}
        self._degree = int((self._bounds.log_weight == 0).sum()) + sum(
            c.degree for c in self._cones
        )
        return self._degree

    def _place(self, margin: Array | float, mu: float, depth: float) -> None:
        """Keep `margin` units from bounds and `depth` in cones, with centred multipliers."""
        bounds, point = self._bounds, self._point
        for function in self._functions:
            function.place(point)
        room = bounds.sign * (point[bounds.variable] - bounds.end)
        np.maximum(room, margin * self._units.value[bounds.variable], out=bounds.s)
        np.divide(mu * bounds.weight + bounds.log_weight, bounds.s, out=bounds.z)
        point[bounds.variable[bounds.is_strict]] = bounds.s[bounds.is_strict]
        for cone in self._cones:
            cone.place(point, depth, mu)

    @_or_none
    def begin(self, softening: Pair) -> Bid:
        """Bid for the least move, from the point nearest the origin, that meets the equations.

        The second side is that of the least multipliers that balance the linear costs.
        """
        program, bounds, size = self._program, self._bounds, self._program.size
        self._point[:], bounds.ds[:], bounds.dz[:] = 0.0, 0.0, 0.0
        np.clip(0.0, program.lower, program.upper, out=self._point[:size])
        self._place(1.0, 1.0, 1.0)
        report = self._measure(self._point, _ALL, (1.0, 1.0), softening)
        bounds.s[:], bounds.z[:] = (unit[bounds.variable] for unit in self._units[:2])
        slope, products = self._factor()
        sides, is_flat = self._sides[:2], np.flatnonzero(program.diagonal == 0)
        sides[0, : len(self._point)] = -self._nodes.gradient
        sides[1, is_flat], sides[0, is_flat] = sides[0, is_flat], 0.0
        # A log's argument is drawn to 0 too, so that the move shows how steep the log will be.
        logs = bounds.variable[bounds.log_weight > 0]
        sides[0, logs] -= self._units.residual[logs]
        for side in sides:
            self._system.forward(side)
        return Bid(report, slope, sides.take(self._border, axis=1), products)

    @_or_none
    def survey(self, prices: Array) -> Survey:
        """Take the first move."""
        bounds, units, sides = self._bounds, self._units, self._sides
        for side, price in zip(sides, prices):
            side[self._border] = price
            self._system.backward(side)
        count, size = len(self._point), self._program.size
        self._point += sides[0, :count]
        self._point[size:] += sides[1, size:count]
        room = (
            bounds.sign * (self._point[bounds.variable] - bounds.end) / units.value[bounds.variable]
        )
        outside = np.concatenate([-room, *(cone.shortfall(self._point) for cone in self._cones)])
        held = np.concatenate([bounds.variable, *(cone.index.ravel() for cone in self._cones)])
        pulled = np.abs(sides[0, held] + sides[1, held]) / units.value[held]
        np.maximum(outside, 0.0, out=outside)
        logs = [bounds.log_weight / bounds.weight, *(cone.relative_log for cone in self._cones)]
        if (is_log := bounds.log_weight > 0).any():
            logs[0] /= np.clip(np.abs(room[is_log]).mean(), 1e-6, 1.0)
        far, strong, heavy = (v.max(initial=0.0) for v in (outside, pulled, np.concatenate(logs)))
        return Survey((far, strong, heavy), (dot(outside, outside), dot(pulled, pulled), len(held)))

    @_or_none
    def centre(self, margin: float, mu: float, floors: Pair, softening: Pair) -> Bid | None:
        self._place(margin, mu, margin)
        return self.bid(floors, softening)

    def begin_at_origin(self, floors: Pair, softening: Pair) -> Bid | None:
        """Without a barrier, any point will do."""
        self._point[:] = 0.0
        return self.bid(floors, softening)

    @_or_none
    def recentre(self, mu: float, floors: Pair, softening: Pair) -> Bid | None:
        """Start near the last answer: a bound keeps the larger of its room and multiplier."""
        bounds, unit = self._bounds, self._units.value[self._bounds.variable]
        margin = np.minimum(np.sqrt(mu), mu * bounds.weight / (bounds.z * unit))
        self._place(margin, mu, np.sqrt(mu))
        return self.bid(floors, softening)

    def _measure(
        self, point: Array, state: Array, floors: Pair, softening: Pair, tol: float = 0.0
    ) -> Report:
        program, nodes, units, diagonal = self._program, self._nodes, self._units, self._diagonal
        value, parts = barrier.evaluate(self._equations, point, nodes)
        values = [function.evaluate(point, nodes) for function in self._functions]
        sets = [barrier.add_normals(self._bounds, state, units, floors[1], nodes)]
        sets += [cone.add_normal(point, floors[1], nodes) for cone in self._cones]
        gaps, worst, logs = zip(*sets)
        values += logs
        for function in self._functions if tol else ():
            function.excuse(tol * min(20 * floors[0], 0.2) * units.value, nodes)
        coupling, given = program.coupling, (point, nodes, units)
        rows = barrier.assess(
            coupling.stop, len(point), *given, floors[0], False, softening[0], diagonal
        )
        columns = barrier.assess(0, program.size, *given, floors[1], True, softening[1], diagonal)
        sums = (
            *rows[:2],
            max(columns[0], *worst),
            columns[1],
            0.0 * (rows[2] + columns[2] + sum(gaps)),  # It carries NaN, which maxima would drop.
            rows[2],
            columns[2] + sum(gaps),
            rows[3],
            columns[3],
            value + sum(values),
            parts + sum(map(abs, values)),
        )
        return Report(sums, nodes.gradient[coupling].copy(), nodes.size[coupling].copy())

    def _factor(self) -> tuple[Array, float]:
        """The slope, and the weighted sum of s z."""
        point, diagonal, sides, program = self._point, self._diagonal, self._sides, self._program
        self._softening = diagonal[: len(point)].copy() if self._cones else _NONE
        diagonal[: program.size] += program.diagonal
        sides[:, len(point) :] = 0.0
        products = barrier.linearize(self._bounds, point, self._nodes.gradient, diagonal, sides)
        if self._is_new:
            self._system.constant[:], self._is_new = program.values, False
        extras = iter(self._system.extras)
        entries = [function.linearize(diagonal, next(extras)) for function in self._functions]
        entries += [cone.linearize(point, diagonal, next(extras), sides) for cone in self._cones]
        products += sum(cone.products(cone.s, cone.z) for cone in self._cones)
        return self._system.factor(entries), products

    @_or_none
    def bid(self, floors: Pair, softening: Pair, with_centring: bool = False) -> Bid:
        """Measure, and factor. The second side, if it is asked for, is that of a unit of mu."""
        self._correction[:], self._is_centring = 0.0, with_centring
        report = self._measure(self._point, _ALL, floors, softening)
        slope, products = self._factor()
        sides = self._sides[:: 2 if with_centring else 3]
        for side in sides:
            self._system.forward(side)
        return Bid(report, slope, sides.take(self._border, axis=1), products)

    def _follow(self, price: Array, mu: float, corrector: Array) -> tuple[float, ...]:
        """Finish the step. Returns one over its longest lengths, and its sums."""
        step, found, correction = self._step, self._found, self._correction
        step[self._border] = price
        self._system.backward(step)
        barrier.follow(self._bounds, self._point, step, mu, correction, corrector, found)
        if self._cones:
            # Taken from the Lagrangian, the multipliers' steps keep it stationary despite rounding.
            after = Nodes(*np.zeros((3, len(self._point))))
            barrier.evaluate(self._equations._replace(linear=self._nodes.gradient), step, after)
            balance = after.gradient + self._softening * step[: len(self._point)]
        for cone in self._cones:
            blocks = self._block[cone.index[:, :1]]
            *rates, first, second, both = cone.follow(step, balance, corrector)
            found[blocks, :2] = np.maximum(found[blocks, :2], rates)
            found[0, 2:] += first, second, both
        return barrier.overall(found)

    @_or_none
    def predict(self, price: Array) -> Reach:
        """The step for mu = 0, given the change of the prices that clears it."""
        sides = self._sides
        self._step[:] = sides[0]
        primal, dual, *sums = self._follow(price, 0.0, sides[1])
        barrier.weigh(self._found, self._block, _TRUST, self._correction, sides[1])
        self._system.forward(sides[1])
        self._system.forward(sides[2])
        return Reach(primal, dual, sums, sides[1:].take(self._border, axis=1))

    @_or_none
    def correct(self, price: Array, mu: float, fraction: float) -> Reach:
        """The step for mu, with the predictor's second-order terms if there was one."""
        barrier.combine(self._sides, mu, self._step)
        primal, dual = self._follow(price, mu, _NONE)[:2]
        if not self._functions:
            return Reach(primal, dual)
        curvature, length, ladder = self._curvature(), fraction / max(primal, fraction), []
        for _ in range(30):
            ladder.append((length, sum(f.excess(self._step, length) for f in self._functions)))
            if ladder[-1][1] <= 0.6 * length * curvature:
                break
            length /= 2
        rungs = np.nan_to_num([(0.0, 0.0), *ladder[::-1]], nan=1e300, posinf=1e300).T
        return Reach(primal, dual, curvature=curvature, excess=rungs)

    def move(self, price: Array, move: Move, then: str, *arguments: object) -> object:
        """Take the step for a price, or else the one just corrected, and then call a method."""
        if move.mu >= 0 and self.correct(price, move.mu, move.fraction) is None:
            return None
        given = self._bounds, self._point, self._step, self._program.size, self._block
        if not barrier.advance(*given, (move.fraction, *move.lengths), self._found):
            return None
        for cone in self._cones:
            cone.advance(self._found[self._block[cone.index[:, :1]], 1])
        return getattr(self, then)(*arguments)

    def _curvature(self) -> float:
        """step' H step, over the variables."""
        program, step = self._program, self._step[: self._program.size]
        a, b, values = (v[: program.quadratic_count] for v in self._equations[:3])
        total = dot(self._diagonal[: len(step)] * step, step) + 2 * dot(values * step[a], step[b])
        return total + sum(function.further_curvature(step) for function in self._functions)

    @_or_none
    def check(self, floors: Pair, tol: float, doubt: float, name: int, kept: int) -> Report:
        """Measure the answer that the point stands for. That of the name `kept` stays too."""
        program, units, nodes, own = self._program, self._units, self._nodes, self._program.own
        point, state = self._point.copy(), self._state
        if self._cones:  # Steps toward the central path follow, and may spoil the point.
            self._interiors = {key: held for key, held in self._interiors.items() if key == kept}
            self._interiors[name] = self.interior()
        barrier.snap(self._bounds, units, nodes.size, point, state, not self._is_centring, doubt)
        x, slopes = point[: own.size], np.zeros(own.size)
        if program.is_own_row.any():
            unpriced = self._equations._replace(linear=np.zeros(len(point)))
            barrier.evaluate(unpriced, point * program.is_own_row, nodes)
            slopes = nodes.gradient[: own.size].copy()
        if own.nonsmooth:
            # Agents end exactly on their kinks and within their sets, as after any prox.
            nodes.normal[:] = 0.0
            barrier.add_normals(self._bounds, state, units, floors[1], nodes)
            subgradient = slopes + nodes.normal[: own.size]
            length, slope = units.value[: own.size], units.residual[: own.size]
            step = own.tie((np.abs(x) + length) / (np.abs(subgradient) + slope), np.minimum)
            step *= 1e-6 if self._cones else 1e-2
            x[:] = prox(own, x + step * subgradient, step)
        np.clip(x, own.lower, own.upper, out=x)
        report = self._measure(point, state, floors, (0.0, 0.0), tol)
        self._answers = {key: answer for key, answer in self._answers.items() if key == kept}
        self._answers[name] = point, slopes + nodes.normal[: own.size]
        return report

    def answer(self, name: int) -> tuple[Array, Array]:
        """A point that `check` has measured, and the subgradient of h at its x."""
        return self._answers[name]

    def interior(self, name: int = -1) -> Interior:
        """Where the agents stood at a check, if that was kept, or else where they stand."""
        if name in self._interiors:
            return self._interiors[name]
        bounds, of_cones = self._bounds, np.zeros(self._program.size if self._cones else 0)
        falls = bounds.ds * bounds.z < bounds.dz * bounds.s
        if self._is_centring:
            falls = self._state[:-1] != barrier.SLACK
        for cone in self._cones:
            of_cones[cone.index] = cone.z
        in_cones = self._program.holders()[1] if self._cones else slice(0)
        return Interior(self.iterate(), bounds.s.copy(), bounds.z.copy(), falls, of_cones[in_cones])

    @_or_none
    def set_interior(self, given: Interior, floors: Pair, is_in_place: bool) -> bool:
        """Stand there, and tell whether that is inside. The numbers may come from a file.

        Unless it `is_in_place`, the data has changed, and the point is yet to be moved inside.
        """
        bounds, point = self._bounds, self._point
        point[:], bounds.s[:], bounds.z[:] = given[:3]
        bounds.ds[:], bounds.dz[:], self._is_centring = 0.0, 0.0, True
        self._state[:-1] = np.where(given.falls, barrier.HELD, barrier.SLACK)
        is_inside = bool((bounds.s > 0).all() and (bounds.z > 0).all())
        if not is_in_place:
            return is_inside
        # The gap is measured by s, which must therefore not understate the room.
        np.maximum(bounds.s, bounds.sign * (point[bounds.variable] - bounds.end), out=bounds.s)
        point[bounds.variable[bounds.is_strict]] = bounds.s[bounds.is_strict]
        in_cones = self._program.holders()[1]
        for cone in self._cones:
            cone.z = given.cone_multiplier[np.searchsorted(in_cones, cone.index)]
            is_inside &= cone.holds(point[cone.index], cone.z)
        self._measure(point, _ALL, floors, (0.0, 0.0))  # A check needs the terms' sizes.
        return is_inside

    def iterate(self) -> Array:
        return self._point.copy()

    def last_step(self) -> Array:
        return self._step[: len(self._point)].copy()
