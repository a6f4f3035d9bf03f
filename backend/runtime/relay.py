"""The slots of one shard behind a channel, compiled. Python would be most of a small one's time."""

import numpy as np

from asynppg.backend.common.compiled import inner, kernel
from asynppg.backend.kernels.slots import Frames, Plan, run_slots
from asynppg.backend.network.channel import Path, Ports, add_up, carry
from asynppg.backend.network.delivery import Faults
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.runtime.coordinator import Coordinator
from asynppg.backend.runtime.pools import Threads
from asynppg.backend.runtime.shard import Shard
from asynppg.backend.runtime.slot_loop import Batch, Order
from asynppg.backend.scaling.layout import Division
from asynppg.backend.scaling.rules import StepRule


@inner
def _run_one(batch: Batch, slot: int) -> None:
    plan, one = batch.plan, slice(slot, slot + 1)
    arrays = plan.counts[one], plan.early[one], plan.penalty_factor[one], plan.stiffening[one]
    single = Plan(*arrays, plan.frame[one], plan.damping, plan.reports_mean, plan.feedback)
    run_slots(batch.agents, batch.rows, batch.links, batch.steps, batch.state, single, batch.frames)


@kernel
def _run_relayed(
    hub: Batch, shard: Batch, up: Path, down: Path, ports: Ports, faults: Faults, first: int
) -> None:
    own = len(shard.state.slack)
    loads, prices = shard.state.load[own:], shard.state.price[own:]
    for slot in range(len(hub.plan.frame)):
        carry(up, ports, faults, first + slot, loads)
        add_up(ports, up.used, hub.state.load)
        _run_one(hub, slot)
        carry(down, ports, faults, first + slot, hub.state.price)
        for port in range(len(prices)):
            prices[port] = down.used[port]
        _run_one(shard, slot)


class CompiledRelay(Coordinator):
    """It gives the iterates of `Coordinator`."""

    def __init__(
        self, division: Division, shard: Shard, schedule: Schedule, rule: StepRule
    ) -> None:
        super().__init__(division, Threads(lambda: shard, [()]), schedule, rule)
        self._shard = shard

    def run(self, order: Order) -> list[Frames]:
        shard, channel = self._shard, self.channel
        assert self.hub and channel
        counts = shard.schedule.updates(order.first, order.slots, shard.subproblem.agents)
        at_hub = self.hub.loop.begin(order, *np.zeros((2, 0, 0), np.int32))
        batch, paths = shard.loop.begin(order, *counts), (channel.up, channel.down)
        _run_relayed(at_hub, batch, *paths, channel.ports, channel.faults, order.first)
        channel.loads = shard.shared_load()
        frames = [shard.in_own_terms(batch.frames), at_hub.frames]
        return [self._join(frames)] if order.recorded.any() else []
