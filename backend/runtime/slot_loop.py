"""One subproblem's packed data and state, and the calls into the compiled loop."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.kernels import packing
from asynppg.backend.kernels import slots as kernels
from asynppg.backend.kernels.slots import Frames, Plan, State, Steps
from asynppg.backend.scaling.layout import Subproblem
from asynppg.backend.scaling.metric import Metric
from asynppg.backend.scaling.rules import StepRule


@dataclass(frozen=True)
class Order:
    """Slots to run, from `first`. The arrays have an entry a slot; see `kernels.Plan`."""

    first: int
    penalty_factor: Array
    stiffening: Array
    recorded: Array
    #: How many states a recorded slot keeps: 1, or the slot width to follow each tick.
    depth: int = 1
    #: For each shared row, how its price follows the shard's own load between these slots.
    feedback: Array | None = None

    @property
    def slots(self) -> int:
        return len(self.recorded)

    def single(self, slot: int) -> "Order":
        one = slice(slot, slot + 1)
        arrays = (self.penalty_factor[one], self.stiffening[one], self.recorded[one])
        return Order(self.first + slot, *arrays, self.depth)


class Batch(NamedTuple):
    """The arguments of `kernels.run_slots`."""

    agents: packing.Side
    rows: packing.Side
    links: packing.Links
    steps: Steps
    state: State
    plan: Plan
    frames: Frames


class SlotLoop:
    def __init__(self, subproblem: Subproblem, rule: StepRule) -> None:
        self.subproblem, self.rule = subproblem, rule
        self.metric = Metric(subproblem, rule.stiffness)
        if rule.is_proved:  # A norm that was only estimated will not do.
            self.metric.loosen()
        (row_count, size), priced = subproblem.links.shape, subproblem.row_costs.size
        tiles = packing.tile_starts(subproblem.owner)
        self.agents = packing.pack_side(subproblem.agent_costs, tiles)
        self.rows = packing.pack_side(subproblem.row_costs)
        self.links = packing.pack_links(subproblem.links, tiles)
        # An odd stride keeps the scratch rows from competing for the same cache sets.
        width = (int(np.diff(tiles).max(initial=0)) // 8 + 1 | 1) * 8
        own_rows = subproblem.row_owner[: priced if rule.is_relayed and size else 0]
        self.steps = Steps(
            np.ones(size),
            np.ones(priced),
            (subproblem.owner - subproblem.agents.start).astype(np.uint32),
            (own_rows - subproblem.agents.start).astype(np.uint32),
            np.zeros((kernels.SCRATCH_ROWS, width)),
            np.zeros((3, priced)),
        )
        lengths = (size, size, priced, priced, row_count, row_count, priced)
        self.state = State(*(np.zeros(length) for length in lengths))
        self.averaged_slots = 0

    def set_steps(self, weight: float) -> None:
        """1/eta = L + weight column_norm / fraction, and rho = weight rate."""
        inverse_step, penalty = self.steps.inverse_step, self.steps.penalty
        np.multiply(self.metric.column_norm, weight / self.rule.fraction, out=inverse_step)
        inverse_step += self.subproblem.curvature
        self.subproblem.agent_costs.tie(inverse_step, np.maximum)
        np.multiply(self.metric.rate, weight, out=penalty)

    def move_to(self, x: Array, multiplier: Array) -> None:
        """Stand at a point of which everyone has heard."""
        self.state.x[:] = x
        self.state.multiplier[:] = multiplier[: len(self.state.multiplier)]
        self.state.load[:] = self.subproblem.links @ x

    def forget_average(self) -> None:
        self.state.x_total[:] = self.state.multiplier_total[:] = 0.0
        self.averaged_slots = 0

    def run(self, order: Order, counts: Array, early: Array) -> Frames:
        batch = self.begin(order, counts, early)
        kernels.run_slots(*batch)
        return batch.frames

    def begin(self, order: Order, counts: Array, early: Array) -> Batch:
        """Count the slots of an order as run, and return what runs them."""
        frame = np.where(order.recorded, np.cumsum(order.recorded) - 1, -1)
        kept, priced = int(order.recorded.sum()), len(self.state.slack)
        x = np.zeros((kept, order.depth, len(self.state.x)))
        frames = Frames(x, np.empty((kept, priced)), np.empty((kept, priced)))
        rule, growth = self.rule, (order.penalty_factor * self.rule.boost, order.stiffening)
        feedback = np.zeros((2, 0)) if order.feedback is None else np.array([order.feedback] * 2)
        plan = Plan(counts, early, *growth, frame, rule.damping, rule.is_proved, feedback)
        self.averaged_slots += order.slots
        return Batch(self.agents, self.rows, self.links, self.steps, self.state, plan, frames)
