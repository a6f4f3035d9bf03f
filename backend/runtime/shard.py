"""Some agents and their own rows: what one thread or one worker holds.

Whatever passes in or out during a run has one entry for each shared row, or is a few scalars.
"""

from typing import Literal, TypeAlias

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.kernels import slots as kernels
from asynppg.backend.kernels.slots import Frames, Probe
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.runtime.exact import ExactLoop
from asynppg.backend.runtime.factoring import Factored
from asynppg.backend.runtime.slot_loop import Order, SlotLoop
from asynppg.backend.scaling.layout import Subproblem
from asynppg.backend.scaling.metric import Movement
from asynppg.backend.scaling.rules import StepRule
from asynppg.backend.termination.residuals import Reading

Candidate: TypeAlias = Literal["current", "average"]
CANDIDATES: tuple[Candidate, ...] = ("current", "average")
# Repeated updates may add so many nanoseconds to a slot, which is little beside a round trip.
_SPARE_WORK = 200_000


class Shard:
    def __init__(self, subproblem: Subproblem, schedule: Schedule, rule: StepRule) -> None:
        self.subproblem, self.schedule, self.rule = subproblem, schedule, rule
        self.priced = subproblem.row_costs.size
        is_exact = rule.is_paper and (subproblem.row_owner >= 0).any()
        self.loop = self._plain = (ExactLoop if is_exact else SlotLoop)(subproblem, rule)
        self._factored: Factored | None = None
        self._probe_steps = self._plain.steps
        if rule.is_paper:
            zeros, ones = np.zeros(len(subproblem.column_norm)), np.ones(self.priced)
            self._plain.steps = self._probe_steps._replace(inverse_step=zeros, penalty=ones)
        self._units = np.sqrt(subproblem.rate), np.sqrt(subproblem.column_norm)
        self.probes: dict[Candidate, Probe] = {}
        self._marks: dict[Candidate, tuple[Array, Array]] = {}
        self._anchor = self._travelled = self._mark()
        self._weight = 0.0
        self._feedback: Array | None = None

    def _mark(self) -> tuple[Array, Array]:
        return self.loop.state.x.copy(), self.loop.state.multiplier.copy()

    def shared_load(self) -> Array:
        """These agents' part of A x^d in the shared rows."""
        return self.loop.state.load[len(self.loop.state.slack) :].copy()

    def _set_weight(self, weight: float) -> None:
        self._weight, self._feedback = weight, None
        running = self._plain.steps
        self._plain.steps = self._probe_steps
        self._plain.set_steps(weight)
        self._plain.steps = running
        if self._factored:
            self._factored.set_steps(weight)
        elif self.loop is not self._plain:
            self.loop.set_steps(weight)

    def start(self, x: Array, multiplier: Array, weight: float) -> Array:
        """Begin at a point. `multiplier` is for the rows priced here."""
        self._set_weight(weight)
        self.loop.move_to(x, multiplier)
        self.loop.forget_average()
        self._anchor = self._mark()
        return self.shared_load()

    def run(
        self, order: Order, shared_price: Array, updates: tuple[Array, Array] | None = None
    ) -> tuple[Array, Frames]:
        """Run slots, on the schedule's clock unless `updates` gives other counts."""
        state = self.loop.state
        state.price[len(state.slack) :] = shared_price
        updates = updates or self.schedule.updates(order.first, order.slots, self.subproblem.agents)
        frames = self.loop.run(order, *updates)
        return self.shared_load(), self.in_own_terms(frames)

    def shared_reach(self) -> Array:
        """These agents' part of sum_j |A_ij| c_j in the shared rows."""
        return self.loop.metric.reach()[len(self.loop.state.slack) :]

    def affordable_updates(self) -> int:
        """How many updates `step` can make in a slot without slowing it much."""
        if self.subproblem.tightening != 1:  # These steps are too long for the penalty in `step`.
            return 1
        return 1 + int(_SPARE_WORK // (self.subproblem.slot_work() + 1))

    def step(
        self, slot: int, shared_price: Array, updates: int, depth: int
    ) -> tuple[Array, Frames | None]:
        """One slot of whole updates, between which each shared price follows this shard's load.

        With a `depth`, it is recorded.
        """
        if updates > 1 and self._feedback is None:
            reach = self.shared_reach()
            size = self.loop.metric.row_size[len(self.loop.state.slack) :]
            self._feedback = self._weight * size / np.where(reach > 0, reach, np.inf)
        recorded = np.full(updates, depth > 0)
        order = Order(slot, np.ones(updates), np.zeros(updates), recorded, feedback=self._feedback)
        load, frames = self.run(order, shared_price)
        if not depth:
            return load, None
        rounds = np.minimum(np.arange(depth), updates - 1) if depth > 1 else [-1]
        return load, Frames(frames.x[None, rounds, 0], frames.slack[-1:], frames.price[-1:])

    def standing(self, depth: int) -> Frames:
        """The record of a slot in which these agents do not act."""
        state = self.loop.state
        rows = state.slack[None].copy(), state.price[None, : len(state.slack)].copy()
        return self.in_own_terms(Frames(np.tile(state.x, (1, depth, 1)), *rows))

    def in_own_terms(self, frames: Frames) -> Frames:
        """Recorded slots of `loop`, in the coordinates of `subproblem`."""
        return self._factored.lower_frames(frames) if self._factored else frames

    def probe(
        self, candidate: Candidate, hold: bool, shared_multiplier: Array
    ) -> tuple[Array, Array]:
        """Take one update from a candidate. Returns A x and |A| |x| in the shared rows."""
        if candidate not in self.probes:
            (rows, size), priced = self.subproblem.links.shape, self.priced
            self.probes[candidate] = Probe(
                *(np.zeros(n) for n in (size, size, rows, priced, rows, rows))
            )
        probe, state, scale = self.probes[candidate], self.loop.state, 1.0
        x = state.x
        multiplier = state.price[: self.priced] if self.rule.is_paper else state.multiplier
        if candidate == "average" and self.loop.averaged_slots:  # A late shard may have none.
            scale = 1 / self.loop.averaged_slots
            x, multiplier = state.x_total, state.multiplier_total * scale
        self._marks[candidate] = probe.x, probe.multiplier[: self.priced]
        if self.loop is not self._plain:  # The probe is no point to go on from.
            self._marks[candidate] = x * scale, multiplier.copy()
        if self._factored:
            (x, multiplier), scale = self._factored.lower(*self._marks[candidate], hold), 1.0
        probe.multiplier[: self.priced], probe.multiplier[self.priced :] = (
            multiplier,
            shared_multiplier,
        )
        plain = self._plain
        kernels.probe_agents(plain.agents, plain.links, self._probe_steps, x, scale, hold, probe)
        return probe.load[self.priced :], probe.size[self.priced :]

    def assess(
        self, candidate: Candidate, floors: tuple[float, float], shared_multiplier: Array
    ) -> Reading:
        """Measure the residuals at the probe, given the shared rows' multiplier there."""
        probe, plain, steps = self.probes[candidate], self._plain, self._probe_steps
        rows, columns = np.zeros(7), np.zeros(7)
        probe.multiplier[self.priced :] = shared_multiplier
        kernels.probe_rows(plain.rows, steps, self._units[0], floors[0], probe, rows)
        kernels.probe_gradients(
            plain.agents,
            plain.links,
            steps,
            self._units[1],
            (floors[1], self.subproblem.ceiling),
            probe,
            columns,
        )
        costs = self.subproblem.row_costs
        at_slack = costs.term_values(probe.slack)
        values = np.concatenate([self.subproblem.agent_costs.term_values(probe.x), at_slack])
        mismatch = 0.0
        if len(at_slack):  # At a kink, the multiplier understates what a lift's residual costs.
            at_load = costs.term_values(
                np.clip(probe.load[: self.priced], costs.lower, costs.upper)
            )
            with np.errstate(invalid="ignore"):
                mismatch = np.nan_to_num(np.abs(at_load - at_slack), posinf=0.0).sum()
        sums = (
            *rows[:2],
            *columns[:2],
            rows[2] + columns[2],
            max(rows[3], mismatch),
            columns[3],
            rows[4],
            columns[4],
            rows[5] + columns[5] + values.sum(),
            rows[6] + columns[6] + np.abs(values).sum(),
        )
        return Reading(*map(float, sums))

    def movement(self, candidate: Candidate) -> Movement:
        """How far a candidate is from the last restart."""
        (x, multiplier), anchor = self._marks[candidate], self._anchor
        self._travelled = x - anchor[0], multiplier - anchor[1]
        return self.loop.metric.measure(*self._travelled)

    def resize(self, usual: tuple[float, float], span: float, shared_size: Array) -> Array:
        """Let the steps follow the last movement. Returns the reach of the shared rows."""
        return self._share_out(self.loop.metric.follow(self._travelled, usual, span, shared_size))

    def stretch(self) -> tuple[Array, Array]:
        return self.loop.metric.stretch()

    def set_stretch(self, columns: Array, rows: Array) -> Array:
        """Take the sizes that another run had reached. Returns the reach of the shared rows."""
        return self._share_out(self.loop.metric.set_stretch(columns, rows))

    def _share_out(self, reach: Array) -> Array:
        priced = len(self.loop.state.slack)
        self.loop.metric.set_reach(reach[:priced])
        return reach[priced:]

    def restart(self, candidate: Candidate, weight: float) -> Array:
        """Begin a new average. Agents jump to an average; from the current point they go on."""
        x, multiplier = self._marks[candidate]
        if candidate == "average":
            self.loop.move_to(x, multiplier)
        for kept, new in zip(self._anchor, (x, multiplier)):
            kept[:] = new
        self._set_weight(weight)
        self.loop.forget_average()
        return self.shared_load()

    def factor(self, weight: float) -> Array:
        """Turn to exact local proxes, and go on from the current point with the first steps."""
        state, self._factored = self._plain.state, Factored.of(self.subproblem, self.rule)
        # The plain loop now only measures, and does so alike on every shard.
        self.loop = self._factored.loop if self._factored else SlotLoop(self.subproblem, self.rule)
        self._plain.metric.loosen()
        if self._factored:
            self._factored.take_over(state)
        else:
            self.loop.state = state
            self.loop.metric.loosen()
        self._set_weight(weight)
        self.loop.forget_average()
        self._anchor = self._mark()
        return self.shared_load()

    def iterate(self) -> tuple[Array, Array]:
        """x, and the multiplier of the rows priced here."""
        return self._factored.lower(*self._mark(), True) if self._factored else self._mark()

    def measured(self, candidate: Candidate) -> tuple[Array, Array, Array, Array]:
        """The last probe's x, subgradient, slacks and multiplier."""
        probe = self.probes[candidate]
        return probe.x, probe.subgradient, probe.slack, probe.multiplier[: self.priced]
