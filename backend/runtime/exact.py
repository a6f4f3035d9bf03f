"""Algorithm 1 for agents with rows of their own: the local solver gives the prox of h_i."""

from dataclasses import replace

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.kernels import slots
from asynppg.backend.kernels.packing import pack_side
from asynppg.backend.kernels.slots import Frames
from asynppg.backend.local.lowering import lower
from asynppg.backend.local.program import Program
from asynppg.backend.runtime.clearing import Clearing
from asynppg.backend.runtime.path import Origin, Path
from asynppg.backend.runtime.pools import Threads
from asynppg.backend.runtime.slot_loop import Order, SlotLoop
from asynppg.backend.scaling.layout import Subproblem
from asynppg.backend.scaling.rules import StepRule
from asynppg.backend.scaling.units import balance, choose_units
from asynppg.backend.termination.residuals import ToleranceScale

# An answer is sought to these accuracies.
_SOUGHT, _SOUGHT_IN_CONES = 1e-10, 1e-7
#: It counts as failed if it misses this one.
NEEDED = 1e-4


class Resolver:
    """Solves a program with no coupling rows again and again, as its costs change in place."""

    def __init__(self, program: Program) -> None:
        self._program, self._balance = program, balance(program)
        self.has_cones = any(family.is_cone for family in program.families)
        self._path: Path | None = None

    def solve(self) -> Path:
        """From the last answer if that works, and otherwise anew."""
        last, program = self._path, self._program
        is_warm = last is not None and last.has_arrived
        if last and is_warm and last.polish():
            return last
        self.units = units = choose_units(program, self._balance)
        if last:
            last.clearing.reload(program, units)
        clearing = last.clearing if last else Clearing(program, units, lambda _: 1, Threads)
        tol = _SOUGHT_IN_CONES if self.has_cones else _SOUGHT
        self._path = path = Path(clearing, ToleranceScale.of_program(program, units, 0.0), tol)
        if is_warm:
            path.follow("warm", own_lengths=path.allows_own_lengths)
        if path.has_arrived:
            return path
        attempts: list[tuple[Origin, bool]] = [("cold", path.allows_own_lengths), ("wide", False)]
        for origin, own_lengths in attempts:
            path.follow(origin, own_lengths=own_lengths)
            if not path.has_arrived:  # Steps that stall near the answer have not measured it.
                path.check()
            if path.best is not None and path.best.worst <= NEEDED:
                break
        return path


class LocalProx:
    """The prox of h, for the agents of a subproblem that have local rows."""

    def __init__(self, subproblem: Subproblem) -> None:
        self.rows = rows = np.flatnonzero(subproblem.row_owner >= 0)
        self.columns = np.flatnonzero(np.isin(subproblem.owner, subproblem.row_owner[rows]))
        costs, zeros = subproblem.agent_costs.select(self.columns), np.zeros(len(self.columns))
        costs = replace(costs, linear=zeros, diagonal=zeros, matrix=None, smooth=())
        links = subproblem.links[:, self.columns][rows]
        owners = subproblem.owner[self.columns], subproblem.row_owner[rows]
        self._program = lower(links, costs, subproblem.row_costs.select(rows), *owners)
        self._resolver = Resolver(self._program)

    def __call__(self, point: Array, step: Array) -> tuple[Array, Array]:
        """The prox, and the multipliers of the local rows. NaN if a local set has no point."""
        program, size = self._program, len(self.columns)
        program.diagonal[:size], program.linear[:size] = 1 / step, -point / step
        path = self._resolver.solve()
        if path.best is None or not path.best.worst <= NEEDED:
            return np.full(size, np.nan), np.full(len(self.rows), np.nan)
        answer = path.answer()[0]
        return answer[:size], answer[program.size :][: len(self.rows)]


class ExactLoop(SlotLoop):
    """The compiled loop's slot, with the local rows met inside each prox and never priced."""

    def __init__(self, subproblem: Subproblem, rule: StepRule) -> None:
        super().__init__(subproblem, rule)
        self._prox, self._side = LocalProx(subproblem), pack_side(subproblem.agent_costs)
        self._transposed = subproblem.links.T
        self._multiplier = np.zeros(len(self._prox.rows))

    def _update(self, x: Array, scratch: Array, step: Array) -> Array:
        """`scratch[0]` holds A' price."""
        slots.apply_update(self._side, x, step, scratch)
        columns = self._prox.columns
        scratch[2, columns], self._multiplier = self._prox(scratch[1, columns], step[columns])
        return scratch[2]

    def run(self, order: Order, counts: Array, early: Array) -> Frames:
        state, local, owner = self.state, self._prox.rows, self.steps.owner
        (kept, priced), costs = (
            (int(order.recorded.sum()), len(state.slack)),
            self.subproblem.row_costs,
        )
        frames = Frames(np.zeros((kept, order.depth, len(owner))), *np.zeros((2, kept, priced)))
        scratch, frame, once = np.zeros((3, len(owner))), 0, np.ones(len(owner), dtype=int)
        for slot in range(order.slots):
            state.price[:priced] = order.penalty_factor[slot] * state.load[:priced]
            state.price[local] = 0.0
            scratch[0] = self._transposed @ state.price
            count, heard_of = (
                (counts[slot, owner], early[slot, owner]) if len(counts) else (once, once)
            )
            step, heard = 1 / (np.maximum(count, 1) * order.stiffening[slot]), state.x.copy()
            for done in range(max(count.max(), 1) if np.isfinite(state.x).all() else 0):
                new = self._update(state.x, scratch, step)
                np.copyto(state.x, new, where=done < count)
                np.copyto(heard, new, where=done < heard_of)
                if order.recorded[slot]:
                    frames.x[frame, min(done, order.depth - 1)] = state.x
            state.load[:], state.price[local] = self.subproblem.links @ heard, self._multiplier
            state.slack[:] = np.clip(
                (self.subproblem.links @ state.x)[:priced], costs.lower, costs.upper
            )
            if order.recorded[slot]:
                frames.slack[frame], frames.price[frame] = state.slack, state.price[:priced]
                frame += 1
        return frames
