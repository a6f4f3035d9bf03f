"""Each agent's own problem with a linear and a diagonal term added, solved again and again."""

from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from asynppg.backend.algorithms.base import Learned, Settings, Start
from asynppg.backend.algorithms.restarted import Restarted
from asynppg.backend.common.arrays import Array
from asynppg.backend.common.tolerances import AS_GOOD_AS_INFINITE
from asynppg.backend.kernels import slots
from asynppg.backend.kernels.packing import pack_side
from asynppg.backend.linalg.graphs import TooLarge
from asynppg.backend.local.lowering import lower
from asynppg.backend.network.network import Network
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.problem.costs import Costs
from asynppg.backend.problem.form import StandardForm, uncoupled
from asynppg.backend.runtime.exact import NEEDED, Resolver
from asynppg.backend.runtime.history import Recorder
from asynppg.backend.runtime.hosts import InProcess
from asynppg.backend.runtime.run import Limits, Run
from asynppg.backend.termination.status import Reason

# A coordinate this many units out may be running off.
_FAR = 100.0
_MOST_GRADIENT_STEPS = 3_000


def synchronous(agent_count: int) -> Schedule:
    return Schedule(Network(), agent_count, np.zeros(0))


class Minimum(NamedTuple):
    """x is NaN if none was found. Where there is none, the cost falls along `runaway`."""

    x: Array
    multiplier: Array
    runaway: Array


class Minimizer:
    """By a formula for the agents that have one, and by iteration for the others."""

    def __init__(self, form: StandardForm, stiffness: Array) -> None:
        """Every later `diagonal` is a multiple of `stiffness`."""
        iterates = np.isin(form.owner, _without_formula(form, stiffness))
        self._direct, self._iterated = np.flatnonzero(~iterates), np.flatnonzero(iterates)
        self._formula = _Formula(form.costs.select(self._direct))
        if len(own := self._iterated):
            local = replace(form.local, matrix=form.local.matrix[:, own])
            self._iteration = _Iteration(uncoupled(form.costs.select(own), local, form.owner[own]))

    def __call__(self, linear: Array, diagonal: Array, last: Array, accuracy: float) -> Minimum:
        """Add linear'x + x'diag(diagonal)x / 2, and begin at the `last` answer."""
        x, runaway, multiplier = np.empty(len(last)), np.zeros(len(last)), last[:0]
        if len(own := self._direct):
            x[own] = found = self._formula(linear[own], diagonal[own], last[own])
            runaway[own] = np.sign(found) * (np.abs(found) >= AS_GOOD_AS_INFINITE)
        if len(own := self._iterated):
            given = linear[own], diagonal[own], last[own], accuracy
            x[own], multiplier, runaway[own] = self._iteration(*given)
        return Minimum(x, multiplier, runaway)


def _without_formula(form: StandardForm, stiffness: Array) -> Array:
    """The agents whose minimizer is neither a prox nor the end of an interval."""
    costs, owner = form.costs, form.owner
    agents = [form.local.owner, *(owner[terms.leaders()] for terms in costs.smooth)]
    if costs.matrix is not None:
        agents.append(owner[costs.matrix.indices])
    for terms in costs.nonsmooth:
        agents.append(owner[terms.index[(costs.diagonal + stiffness)[terms.index] == 0]])
    for index in costs.tied_blocks():
        for part in (costs.diagonal[index], stiffness[index]):
            agents.append(owner[index[~np.isclose(part, part[:, :1], rtol=1e-12, atol=0)]])
    return np.concatenate(agents)


class _Formula:
    def __init__(self, costs: Costs) -> None:
        self._costs, self._side = costs, pack_side(costs)
        self._origin, self._scratch = np.zeros(costs.size), np.zeros((3, costs.size))

    def __call__(self, linear: Array, diagonal: Array, last: Array) -> Array:
        costs, curvature = self._costs, self._costs.diagonal + diagonal
        is_flat = curvature == 0
        # On a parabola, one proximal gradient step of the right length lands on the minimum.
        self._scratch[0] = linear
        slots.apply_update(self._side, self._origin, 1 / (curvature + is_flat), self._scratch)
        x = self._scratch[2]
        if is_flat.any():
            slope = costs.linear + linear
            wanted = np.where(slope == 0, last, np.copysign(np.inf, -slope))
            np.copyto(x, np.clip(wanted, costs.lower, costs.upper), where=is_flat)
        return x


class _Iteration:
    """The local solver, or the agents' own proximal gradient steps: whichever arrived last.

    In curved cones the local solver stops near 1e-7, and gradient steps go further in less time.
    """

    def __init__(self, form: StandardForm) -> None:
        self._form, self._multiplier = form, np.zeros(form.row_count)
        rows, costs, owner = form.local.matrix.tocsc(), form.local.costs, form.local.owner
        self._program = program = lower(rows, form.costs, costs, form.owner, owner)
        self._resolver = Resolver(program)
        # The program's diagonal includes that of a quadratic form.
        self._diagonal = program.diagonal[: form.costs.size].copy()
        self._learned: Learned = {}
        self._ways = [self._by_newton, self._by_gradients][:: -1 if self._resolver.has_cones else 1]

    def __call__(self, linear: Array, diagonal: Array, last: Array, accuracy: float) -> Minimum:
        own, size = self._form.costs, len(last)
        costs = replace(own, linear=own.linear + linear, diagonal=own.diagonal + diagonal)
        self._program.linear[:size] = costs.linear
        self._program.diagonal[:size] = self._diagonal + diagonal
        form, best = replace(self._form, costs=costs), Minimum(last, self._multiplier, 0 * last)
        least, runaway = np.inf, best.runaway
        for way in self._ways:
            found, error = way(form, best, accuracy)
            runaway = found.runaway if found.runaway.any() else runaway
            if error <= min(least, NEEDED):
                best, least = found, error
            if error <= accuracy:
                self._ways.sort(key=lambda other: other != way)
                break
        self._multiplier = best.multiplier
        return best if least <= NEEDED else Minimum(np.nan * last, best.multiplier, runaway)

    def _by_newton(self, form: StandardForm, near: Minimum, _: float) -> tuple[Minimum, float]:
        try:
            path, size = self._resolver.solve(), form.costs.size
        except TooLarge:
            return near, np.inf
        if path.best is not None and path.best.worst <= NEEDED:
            answer = path.answer()[0]
            multiplier = answer[self._program.size :][: form.row_count]
            return Minimum(answer[:size], multiplier, near.runaway), path.best.worst
        points = [path.answer()[0]] if path.best else []
        for point in (*points, *path.clearing.call("iterate")):
            if (runaway := _run_off(form, point[:size], self._resolver.units.value[:size])).any():
                break
        return near._replace(runaway=runaway), np.inf

    def _by_gradients(
        self, form: StandardForm, near: Minimum, accuracy: float
    ) -> tuple[Minimum, float]:
        schedule, limits = synchronous(form.agent_count), Limits(accuracy, _MOST_GRADIENT_STEPS)
        run = Run(schedule, limits, Recorder(form, schedule, "none"), None)
        start = Start(near.x, near.multiplier, {Restarted.name: self._learned})
        method = Restarted(form, run, Settings(Restarted.name, limits), start)
        method.open(InProcess())
        with closing(method):
            ended = method.iterate(None)
        if ended.reason is Reason.INTERRUPTED:
            raise KeyboardInterrupt
        if ended.ray is not None:
            return near._replace(runaway=ended.ray), np.inf
        self._learned = method.learned(ended)
        return Minimum(ended.point.x, ended.point.multipliers, near.runaway), ended.residuals.worst


def _run_off(form: StandardForm, x: Array, unit: Array) -> Array:
    """The coordinates that are far out, if the cost goes on falling beyond. The others are 0.

    Under a logarithm the cost has no ray, but the local solver's point runs off all the same.
    """
    costs = form.costs
    is_free = np.abs(np.where(x > 0, costs.upper, costs.lower)) >= AS_GOOD_AS_INFINITE
    far = np.where(is_free & (costs.diagonal == 0) & (np.abs(x) > _FAR * unit), x, 0.0)
    return far * (form.value(x + _FAR * far) < form.value(x))
