"""Matrix steps: an interior-point method whose Newton system is solved by bidding.

Each agent factors its own barrier problem, and bids how its load answers a change of the prices.
The coordinator clears the bids. It waits for every agent, so a late answer costs a slot.
"""

import contextlib
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from asynppg.backend.algorithms.base import Algorithm, Learned, Settings, Start
from asynppg.backend.common.arrays import Array
from asynppg.backend.linalg.threads import one_blas_thread
from asynppg.backend.local.barrier import Units
from asynppg.backend.local.lowering import lower
from asynppg.backend.local.messages import Interior
from asynppg.backend.local.program import Program
from asynppg.backend.problem.arrangement import Arrangement
from asynppg.backend.problem.form import StandardForm
from asynppg.backend.runtime.clearing import Clearing
from asynppg.backend.runtime.hosts import Host, InProcess
from asynppg.backend.runtime.path import Origin, Path
from asynppg.backend.runtime.remote import WorkerLost
from asynppg.backend.runtime.run import Run
from asynppg.backend.scaling.layout import Layout, arrange
from asynppg.backend.scaling.units import Balance, balance, choose_units
from asynppg.backend.termination.certificates import certify_step, ray_along
from asynppg.backend.termination.residuals import (
    UNMEASURED,
    Residuals,
    ToleranceScale,
    is_lost_in_rounding,
)
from asynppg.backend.termination.status import Reason, Termination

#: An answer that rounding keeps from tol counts as inaccurate if it is within this.
INACCURATE = 1e-4
_RAY_TOL = 1e-10
TYPICAL_STEPS, _TRIPS_IN_A_STEP, _MOST_TRIPS = 20, 2, 5_000
# The nanoseconds that Python adds to a step.
_OVERHEAD = 200_000


class _LimitReached(Exception):
    pass


class Kept(NamedTuple):
    """The agents with their orderings, if they are in this process, and the equilibration."""

    clearing: Clearing
    balance: Balance
    arranged: Arrangement


def size_up(
    form: StandardForm, program: Program, known: Balance | None = None
) -> tuple[Balance, Units, ToleranceScale]:
    peers, constant = form.peers, form.costs.constant + form.local.costs.constant
    with peers.along("size_up"):
        found = known or balance(program, peers)
        units = choose_units(program, found, peers)
        return found, units, ToleranceScale.of_program(program, units, constant, peers)


class Newton(Algorithm):
    name, title = "newton", "Newton decomposition"

    def __init__(self, form: StandardForm, run: Run, settings: Settings, start: Start) -> None:
        super().__init__(form, run, settings, start)
        #: The points that the agents stood at, each with the slot in which they reached it.
        self._visited: list[tuple[int, Array, Array]] = []
        kept: Kept | None = start.kept.get(self.name)
        self._arranged = own = Arrangement.of(form, earlier=kept.arranged if kept else None)
        self._program = lower(own.links, own.agent_costs, own.row_costs, own.owner, own.row_owner)
        is_alike = kept is not None and kept.clearing.program.has_shape_of(self._program)
        self._reused = last = kept if is_alike else None
        is_same = last and np.array_equal(last.clearing.program.values, self._program.values)
        known = last.balance if last and is_same else None
        self._balance, self._units, self._scale = size_up(form, self._program, known)
        self._checksum = self._program.checksum()
        #: Where the agents stood at the end, if a later run can begin there.
        self._interior: Interior | None = None

    def open(self, host: Host, most_work: float = np.inf) -> None:
        """Raises `TooLarge` rather than spend over `most_work` nanoseconds on a factorisation."""
        self._is_local = type(host) is InProcess
        self._loss: WorkerLost | None = None
        if (last := self._reused) and self._is_local:
            self._clearing = last.clearing
            self._clearing.reload(self._program, self._units)
        else:
            make_pool = partial(host.pool, saved=(self.start.x, self.start.multiplier))
            given = self._program, self._units, host.shard_count, make_pool, most_work
            try:
                self._clearing = Clearing(*given, self.form.peers.seats)
            except WorkerLost as loss:  # `iterate` reports it, like any later one.
                self._loss = loss
                return
        program, elsewhere = self._program, self.form.peers.census
        nodes = len(program.linear) + elsewhere.columns + elsewhere.local_rows
        entries = len(program.a) + elsewhere.entries
        step = self._clearing.work + 40 * nodes + 10 * entries + _OVERHEAD
        step += _TRIPS_IN_A_STEP * self.form.peers.trip_work
        #: Roughly the nanoseconds of a whole solve.
        self.work = step * (TYPICAL_STEPS if self._clearing.degree else TYPICAL_STEPS / 2)

    def close(self) -> None:
        if not self._loss:
            self._clearing.pool.close()

    def learned(self, termination: Termination) -> Learned:
        if self._interior is None:
            return {}
        numbers = {
            "checksum": self._checksum,
            "solved": termination.reason is Reason.OPTIMAL,
            "leaves_open": self._path.leaves_open,
            "row_floor": self.floor,
            "column_floor": self._scale.floors[1],
        }
        return {name: np.array(n) for name, n in numbers.items()} | self._interior._asdict()

    def kept(self) -> Kept | None:
        return Kept(self._clearing, self._balance, self._arranged) if self._is_local else None

    def _recalled_interior(self) -> Interior | None:
        sizes = zip(Interior._fields, self._program.interior_sizes())
        parts = (self.start.recall(self.name, name, (size,)) for name, size in sizes)
        found = [part for part in parts if part is not None]
        return Interior(*found) if len(found) == len(Interior._fields) else None

    def _take_up_start(self, path: Path) -> Origin:
        """Put the agents where an earlier run ended, or at the user's values, if that helps."""
        start, last = self.start, self._recalled_interior()
        number = partial(start.number, self.name)
        origin: Origin
        if last and not start.is_moved and number("checksum", -1) == self._checksum:
            origin, interior = "here", last
        elif last and not start.is_moved and number("solved"):
            origin, interior = "warm", last
        elif start.is_given and (start.x.any() or not self.form.peers.is_alone):
            path.displacement, x = self._displacement(last), start.x[self._arranged.columns]
            origin, interior = "warm", self._program.around(x, start.multiplier, last)
        else:
            return "cold"
        if not self._clearing.set_interior(interior, self._scale.floors, origin == "here"):
            return "cold"
        if origin == "here":
            path.leaves_open |= bool(number("leaves_open"))
            # A floor that is too high makes no test easier: `judge` corrects for it.
            rows, columns = self._scale.floors
            self._scale.floors = (
                max(rows, number("row_floor")),
                max(columns, number("column_floor")),
            )
        return origin

    def _displacement(self, last: Interior | None) -> float:
        if last is None or not self.start.number(self.name, "solved") or self.form.peers.seats:
            return np.inf
        move = self.start.x[self._arranged.columns] - self._split(last.point)[0]
        with np.errstate(over="ignore"):
            return float(np.mean((move / self._split(self._units.value)[0]) ** 2))

    def negligible(self) -> Array:
        own, floor = self._arranged, self.floor
        x, rows = self._units.value[: len(own.owner)], self._units.residual[self._program.size :]
        return np.abs(own.to_form(floor * x, floor * rows[: len(own.row_owner)]))

    def _gather(self, what: str, prices: Array) -> tuple[Array, Array]:
        """x and the rows' multipliers in the agents' point, or in their last step."""
        point = self._clearing.gather(self._clearing.call(what))
        point[self._program.coupling] = prices
        return self._split(point)

    def _split(self, point: Array) -> tuple[Array, Array]:
        rows, size = self._arranged.links.shape
        return point[:size], point[self._program.size :][:rows]

    def state(self) -> tuple[Array, Array]:
        x, multiplier = self._gather("iterate", self._clearing.price)
        return self._arranged.with_slacks(x), multiplier

    def _note(self, residuals: Residuals) -> None:
        if self.run.recorder.keeps_states:
            self._visited.append((self.run.slot, *self._gather("iterate", self._clearing.price)))
        self.run.report(residuals)

    def _record_up_to(self, x: Array, multiplier: Array) -> None:
        """Put the slots so far in the history, ending at this point."""
        visited = [*self._visited, (self.run.slot, x, multiplier)]
        self.run.recorder.hold(visited)
        self._visited = visited[-1:]

    def _count_trip(self) -> None:
        if not self.run.wait_for_answers():
            raise _LimitReached

    def iterate(self, saved: tuple[Array, Array] | None) -> Termination:
        """A lost worker takes its multipliers with it, so new workers begin anew."""
        run = self.run
        run.allow(run.schedule.slots_for(_MOST_TRIPS))
        run.first_slot = run.slot
        self._visited = [(run.slot, self.start.x[self._arranged.columns], self.start.multiplier)]
        run.recorder.begin(self._arranged, self.start.x)
        if self._loss:
            raise self._loss
        self._path = path = Path(
            self._clearing, self._scale, run.limits.tol, self._count_trip, self._note
        )
        try:
            with one_blas_thread():
                return self._converge(path)
        except _LimitReached:
            return self._end(path, run.limit_reached() or Reason.MAX_SLOTS)
        except KeyboardInterrupt as error:
            run.limits.note_interrupt(error)
            return self._end(path, Reason.INTERRUPTED)

    def _converge(self, path: Path) -> Termination:
        # Own lengths are quicker, and a common one is what the theory of these methods covers.
        own, first = path.allows_own_lengths, self._take_up_start(path)
        self.is_warm = first != "cold"
        attempts: list[tuple[Origin, bool]] = [(first, own), ("cold", own), ("wide", False)]
        for origin, own_lengths in dict.fromkeys(attempts):
            path.follow(origin, own_lengths=own_lengths)
            if not path.has_arrived:
                path.check()
            if path.has_arrived and not self._cancels(path):
                return self._end(path, Reason.OPTIMAL)
            if proven := self._certificate(path):
                return proven
            if self._is_near(path) and self._cancels(path):
                break
        if self._is_near(path):
            return self._end(path, Reason.INACCURATE)
        ended = self._end(path, Reason.STALLED)
        ray = self._ray_of_recession() if self.form.peers.is_alone else None
        self._record_up_to(*self._visited[-1][1:])
        return ended if ray is None else replace(ended, reason=Reason.DESCENT, ray=ray)

    def _ray(self, direction: Array) -> Array | None:
        return ray_along(self._layout, direction[self._layout.columns], self.run.limits.cut_short)

    def _ray_of_recession(self) -> Array | None:
        """Along a curved face of a cone the iterates crawl, so agents solve for the ray itself."""
        units, size = self._units, self._program.size
        program = self._program.recession(units.residual[:size] / units.value[:size])
        self._clearing.reload(program, units)
        scale = ToleranceScale.of_program(program, units, 0.0)
        path = Path(self._clearing, scale, _RAY_TOL, self._count_trip)
        with contextlib.suppress(_LimitReached):
            path.follow("cold", own_lengths=False)
        points = [self._gather("iterate", self._clearing.price)[0]]
        points += [self._split(path.answer()[0])[0]] if path.best else []
        return next((ray for ray in map(self._ray, points) if ray is not None), None)

    def _is_near(self, path: Path) -> bool:
        """Whether it is rounding that keeps the best answer from the tolerance."""
        near = max(INACCURATE, 10 * self.run.limits.tol)
        if path.best is None or not max(path.best.primal, path.best.dual) <= near:
            return False
        return path.best.gap <= near or self._cancels(path)

    def _cancels(self, path: Path) -> bool:
        costs = self._arranged.agent_costs
        if costs.matrix is None or path.best is None:
            return False
        x = self._split(path.answer()[0])[0]
        return is_lost_in_rounding(costs, x, path.best.objective_scale, self.run.limits.tol)

    @cached_property
    def _layout(self) -> Layout:
        return arrange(self.form, exact_slacks=True)

    def _certificate(self, path: Path) -> Termination | None:
        """Iterates that cannot converge run off along a certificate, which must pass its test."""
        layout, limits = self._layout, self.run.limits
        point = self._gather("iterate", self._clearing.price)
        step = self._gather("last_step", path.change)
        conflict, ray = certify_step(layout, point, step, limits.tol, limits.cut_short)
        if conflict is None and ray is None:
            return None
        ended = self._end(path, Reason.INFEASIBLE if conflict else Reason.DESCENT)
        return replace(ended, conflict=conflict, ray=ray)

    def _end(self, path: Path, reason: Reason) -> Termination:
        own = self._arranged
        if reason.is_limit and not path.has_arrived:
            path.check_unfinished()
        if path.best is None or not path.best.is_finite:
            self._record_up_to(*self._visited[-1][1:])
            return self._unmeasured(reason)
        if not path.has_arrived:
            self.run.report(path.best)
        answer, subgradient = path.answer()
        if reason is Reason.OPTIMAL or (reason.is_limit and path.is_under_way):
            self._interior = path.interior()
        x, multiplier = self._split(answer)
        self._record_up_to(x, multiplier)
        return Termination(
            reason, own.point(x, subgradient, own.row_values(x), multiplier), path.best
        )

    def end_at(self, saved: tuple[Array, Array], reason: Reason) -> Termination:
        self._is_local = False
        return self._unmeasured(reason)

    def _unmeasured(self, reason: Reason) -> Termination:
        """End at the start, for want of any later point."""
        x = np.clip(self.start.x, self.form.costs.lower, self.form.costs.upper)
        return Termination(reason, self.form.point(x, self.start.multiplier), UNMEASURED)
