"""The compiled slot loop, and the measurement of residuals, around one proximal-gradient update."""

from typing import NamedTuple

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.common.compiled import call_operator, inner, kernel
from asynppg.backend.common.tolerances import ROUNDING, TIGHTEST
from asynppg.backend.kernels.packing import Blocks, Links, Side

SCRATCH_ROWS = 7
# NumPy's booleans, because numba would compile a function anew for each literal one.
_PLAIN, _ABSOLUTE = np.False_, np.True_


class Steps(NamedTuple):
    """`inverse_step` is 1/eta for an agent that acts once; `penalty` is rho, one value a row.

    `row_owner` is empty unless each row is one agent's own, and rests while that agent is away.
    """

    inverse_step: Array
    penalty: Array
    owner: Array
    row_owner: Array
    scratch: Array
    row_scratch: Array


class State(NamedTuple):
    """`load` is A x^d, without the slacks that are stepped exactly. The totals feed averages."""

    x: Array
    x_total: Array
    multiplier: Array
    multiplier_total: Array
    price: Array
    load: Array
    slack: Array


class Plan(NamedTuple):
    """What happens in some consecutive slots. Each array has a row a slot.

    `counts` and `early` are those of `Schedule.updates`. The penalty is multiplied by
    `penalty_factor`, and `stiffening` is added to 1/eta. `frame` is where to record, or -1.

    `feedback` may have a column for each shared row: the penalty by which its price follows these
    agents' own load from slot to slot, and room for that load.
    """

    counts: Array
    early: Array
    penalty_factor: Array
    stiffening: Array
    frame: Array
    damping: float
    reports_mean: bool
    feedback: Array


class Frames(NamedTuple):
    """Recorded slots. `x[frame]` has the state after each round of updates, or after the last."""

    x: Array
    slack: Array
    price: Array


class Probe(NamedTuple):
    """A point at which residuals are measured. `size` is |A| |x|."""

    x: Array
    subgradient: Array
    multiplier: Array
    slack: Array
    load: Array
    size: Array


@inner
def _add_matrix(side: Side, first: int, x: Array, step: Array, out: Array) -> None:
    for j in range(len(x)):
        if step[j] > 0:
            start, stop = side.matrix_start[first + j], side.matrix_start[first + j + 1]
            out[j] += _sparse_dot(side.matrix_column[start:stop], side.matrix_value[start:stop], x)


@inner
def _is_run(index: Array) -> bool:
    """Whether sorted indices are consecutive, and enough of them to gain from vector code."""
    return len(index) >= 8 and index[len(index) - 1] - index[0] + 1 == len(index)


@inner
def _sparse_dot(index: Array, value: Array, x: Array) -> float:
    total = 0.0
    if _is_run(index):
        run = x[index[0] :]
        for k in range(len(value)):
            total += value[k] * run[k]
    else:
        for k in range(len(index)):
            total += value[k] * x[index[k]]
    return total


@inner
def _sparse_add(index: Array, value: Array, factor: float, out: Array) -> None:
    if _is_run(index):
        run = out[index[0] :]
        for k in range(len(value)):
            run[k] += factor * value[k]
    else:
        for k in range(len(index)):
            out[index[k]] += factor * value[k]


@inner
def _add_smooth(terms: Blocks, tile: int, x: Array, step: Array, out: Array, work: Array) -> None:
    values, rows = work[0], terms.row_start
    for block in range(terms.tile_start[tile], terms.tile_start[tile + 1]):
        if step[terms.leader[block]] > 0:
            first = terms.entry_start[block]
            size = terms.entry_start[block + 1] - first
            for k in range(size):
                row = slice(rows[first + k], rows[first + k + 1])
                values[k] = terms.shift[first + k] + _sparse_dot(
                    terms.indices[row], terms.scale[row], x
                )
            parameters = terms.parameters[terms.parameter_start[block] :]
            call_operator(terms.address[block], values, work[1], size, parameters, work[2])
            for k in range(size):
                row = slice(rows[first + k], rows[first + k + 1])
                _sparse_add(
                    terms.indices[row], terms.scale[row], terms.weight[block] * values[k], out
                )


@inner
def _prox_blocks(terms: Blocks, tile: int, step: Array, x: Array, work: Array) -> None:
    values, steps = work[0], work[1]
    for block in range(terms.tile_start[tile], terms.tile_start[tile + 1]):
        weight = terms.weight[block]
        if step[terms.leader[block]] > 0 and weight > 0:
            entries = slice(terms.entry_start[block], terms.entry_start[block + 1])
            index, scale, shift = terms.indices[entries], terms.scale[entries], terms.shift[entries]
            for k in range(len(index)):
                values[k] = scale[k] * x[index[k]] + shift[k]
                steps[k] = step[index[k]] * weight * scale[k] * scale[k]
            parameters = terms.parameters[terms.parameter_start[block] :]
            call_operator(terms.address[block], values, steps, len(index), parameters, work[2])
            for k in range(len(index)):
                x[index[k]] = (values[k] - shift[k]) / scale[k]


@inner
def _gradient(side: Side, tile: int, x: Array, priced: Array, step: Array, out: Array) -> None:
    """out = grad f(x) + priced, for the agents whose step is not zero."""
    first = side.tile_start[tile]
    linear, diagonal = side.linear[first:], side.diagonal[first:]
    for j in range(len(x)):
        out[j] = linear[j] + diagonal[j] * x[j] + priced[j]
    if len(side.matrix_start):
        _add_matrix(side, first, x, step, out)
    if len(side.smooth.address):
        _add_smooth(side.smooth, tile, x, step, out, side.block_work)


@inner
def _update(
    side: Side, tile: int, x: Array, priced: Array, step: Array, point: Array, out: Array
) -> None:
    """The Asyn-PPG update: out = prox_{step h}(point), point = x - step (grad f(x) + priced)."""
    _gradient(side, tile, x, priced, step, point)
    for j in range(len(x)):
        point[j] = out[j] = x[j] - step[j] * point[j]
    if len(side.nonsmooth.address):
        _prox_blocks(side.nonsmooth, tile, step, out, side.block_work)
    lower, upper = side.lower[side.tile_start[tile] :], side.upper[side.tile_start[tile] :]
    for j in range(len(x)):
        low, value, high = lower[j], out[j], upper[j]
        raised = low if value < low else value
        out[j] = high if raised > high else raised


@inner
def _signed(value: float, absolute: bool) -> float:
    return abs(value) if absolute else value


@inner
def _price_term(links: Links, tile: int, price: Array, absolute: bool, out: Array) -> None:
    """out = A_tile' price. With `absolute`, each product counts by its absolute value."""
    entries = slice(links.tile_start[tile], links.tile_start[tile + 1])
    row, column, value = links.row[entries], links.column[entries], links.value[entries]
    if links.is_one_row[tile]:
        only = price[row[0]]
        for j in range(len(out)):
            out[j] = _signed(value[j] * only, absolute)
        return
    for j in range(len(out)):
        out[j] = 0.0
    for k in range(len(row)):
        out[column[k]] += _signed(value[k] * price[row[k]], absolute)


@inner
def _add_load(links: Links, tile: int, x: Array, absolute: bool, load: Array) -> None:
    """load += A_tile x."""
    entries = slice(links.tile_start[tile], links.tile_start[tile + 1])
    row, column, value = links.row[entries], links.column[entries], links.value[entries]
    if links.is_one_row[tile]:
        total = 0.0
        for j in range(len(value)):
            total += _signed(value[j] * x[j], absolute)
        load[row[0]] += total
        return
    for k in range(len(row)):
        load[row[k]] += _signed(value[k] * x[column[k]], absolute)


@inner
def _copy(source: Array, target: Array) -> None:
    for j in range(len(source)):
        target[j] = source[j]


@inner
def _copy_where(done: int, count: Array, source: Array, target: Array) -> None:
    """Copy where `done` < `count`. Both values are read first, so that the loop has no branch."""
    for j in range(len(target)):
        new, old = source[j], target[j]
        target[j] = new if done < count[j] else old


@inner
def _step_slacks(
    rows: Side, steps: Steps, factor: float, load: Array, multiplier: Array, slack: Array
) -> None:
    """Minimize each row's augmented Lagrangian over its slack: the update, started at the load."""
    priced, step, point = steps.row_scratch[0], steps.row_scratch[1], steps.row_scratch[2]
    penalty, diagonal = steps.penalty, rows.diagonal
    for r in range(len(slack)):
        priced[r] = -multiplier[r]
        step[r] = 1.0 / (factor * penalty[r] + diagonal[r])
    _update(rows, np.int64(0), load[: len(slack)], priced, step, point, slack)


@inner
def _set_prices(rows: Side, steps: Steps, state: State, plan: Plan, slot: int) -> None:
    factor, damping = plan.penalty_factor[slot], plan.damping
    load, slack, multiplier, total = (
        state.load,
        state.slack,
        state.multiplier,
        state.multiplier_total,
    )
    penalty, price = steps.penalty, state.price
    _step_slacks(rows, steps, factor, load, multiplier, slack)
    for r in range(len(steps.row_owner) if len(plan.counts) else 0):
        if not plan.counts[slot, steps.row_owner[r]]:
            load[r] = slack[r]
    for r in range(len(slack)):
        change = factor * penalty[r] * (load[r] - slack[r])
        multiplier[r] += damping * change
        total[r] += multiplier[r]
        price[r] = multiplier[r] + change
    for k in range(plan.feedback.shape[1]):
        r = len(slack) + k
        if slot:
            price[r] += plan.feedback[0, k] * (load[r] - plan.feedback[1, k])
        plan.feedback[1, k] = load[r]
    for r in range(len(load)):
        load[r] = 0.0


@kernel
def run_slots(
    agents: Side, rows: Side, links: Links, steps: Steps, state: State, plan: Plan, frames: Frames
) -> None:
    """Run the slots of `plan`. Rows past those of `rows` are priced elsewhere."""
    scratch = steps.scratch
    priced, step, point, out = scratch[0], scratch[1], scratch[2], scratch[3]
    heard, count, early = scratch[4], scratch[5], scratch[6]
    for j in range(len(count)):
        count[j] = early[j] = 1.0
    for slot in range(len(plan.frame)):
        _set_prices(rows, steps, state, plan, slot)
        frame, stiffening = plan.frame[slot], plan.stiffening[slot]
        if frame >= 0:
            _copy(state.slack, frames.slack[frame])
            _copy(state.price[: len(state.slack)], frames.price[frame])
        for tile in range(len(agents.tile_start) - 1):
            here = slice(agents.tile_start[tile], agents.tile_start[tile + 1])
            x, total, inverse_step = state.x[here], state.x_total[here], steps.inverse_step[here]
            _price_term(links, tile, state.price, _PLAIN, priced[: len(x)])
            rounds = 1
            if len(plan.counts):
                owner = steps.owner[here]
                for j in range(len(x)):
                    count[j], early[j] = plan.counts[slot, owner[j]], plan.early[slot, owner[j]]
                    rounds = max(rounds, plan.counts[slot, owner[j]])
            for j in range(len(x)):
                step[j] = 1.0 / (count[j] * (inverse_step[j] + stiffening)) if count[j] else 0.0
                heard[j] = x[j]
            # Within a slot agents hear nothing, so their k-th updates can all be made together.
            for done in range(rounds):
                _update(agents, tile, x, priced, step, point, out)
                _copy_where(done, count, out, x)
                if plan.reports_mean:
                    for j in range(len(x)):
                        heard[j] += (x[j] - heard[j]) / (done + 1) if done < count[j] else 0.0
                else:
                    _copy_where(done, early, out, heard[: len(x)])
                for j in range(len(x)):
                    step[j] *= done + 1 < count[j]
                if frame >= 0:
                    _copy(x, frames.x[frame, min(done, frames.x.shape[1] - 1), here])
            for j in range(len(x)):
                total[j] += x[j]
            _add_load(links, tile, heard, _PLAIN, state.load)


@kernel
def probe_agents(
    agents: Side, links: Links, steps: Steps, x: Array, scale: float, hold: bool, probe: Probe
) -> None:
    """One update from `scale * x` under `probe.multiplier`, which yields a subgradient of h.

    With `hold`, the probe stays at the given point.
    """
    scratch, load, size = steps.scratch, probe.load, probe.size
    priced, step, point = scratch[0], scratch[1], scratch[2]
    for r in range(len(load)):
        load[r] = size[r] = 0.0
    for tile in range(len(agents.tile_start) - 1):
        here = slice(agents.tile_start[tile], agents.tile_start[tile + 1])
        given, inverse_step = x[here], steps.inverse_step[here]
        start, out, subgradient = scratch[3, : len(given)], probe.x[here], probe.subgradient[here]
        for j in range(len(given)):
            start[j], step[j] = scale * given[j], 1.0 / inverse_step[j]
        _price_term(links, tile, probe.multiplier, _PLAIN, priced[: len(given)])
        _update(agents, tile, start, priced, step, point, out)
        for j in range(len(given)):
            subgradient[j] = (point[j] - out[j]) * inverse_step[j]
            out[j] = start[j] if hold else out[j]
        _add_load(links, tile, out, _PLAIN, load)
        _add_load(links, tile, out, _ABSOLUTE, size)


@inner
def _separable_cost(linear: float, diagonal: float, x: float) -> tuple[float, float]:
    """A coordinate's cost, and the size of its parts, which near its own minimum is the excess."""
    sloped, curved, slope = linear * x, 0.5 * diagonal * x * x, linear + diagonal * x
    parts, excess = abs(sloped) + curved, 0.5 * slope * slope / diagonal
    return sloped + curved, excess if excess < parts else parts


@kernel
def probe_rows(
    rows: Side, steps: Steps, unit: Array, floor: float, probe: Probe, sums: Array
) -> None:
    """Step the slacks and the multiplier at the probe, and sum up the primal residual."""
    load, slack, multiplier, penalty = probe.load, probe.slack, probe.multiplier, steps.penalty
    _step_slacks(rows, steps, 1.0, load, multiplier, slack)
    relative = absolute = squares = gap = sizes = value = parts = 0.0
    for r in range(len(slack)):
        residual, size = load[r] - slack[r], max(probe.size[r], abs(slack[r]))
        multiplier[r] += penalty[r] * residual
        relative = max(relative, abs(residual) / (size + floor / unit[r]))
        absolute = max(absolute, abs(residual))
        squares += penalty[r] * residual * residual
        gap += abs(multiplier[r]) * max(abs(residual) - ROUNDING * size, 0.0)
        sizes += probe.size[r] * unit[r]
        own, parted = _separable_cost(rows.linear[r], rows.diagonal[r], slack[r])
        value += own
        parts += parted
    sums[0], sums[1], sums[2], sums[3] = relative, absolute, squares, gap
    sums[4], sums[5], sums[6] = sizes, value, parts


@kernel
def probe_gradients(
    agents: Side,
    links: Links,
    steps: Steps,
    unit: Array,
    limits: tuple[float, float],
    probe: Probe,
    sums: Array,
) -> None:
    """Sum up the dual residual, grad f + subgradient + A' multiplier, at the probe."""
    scratch, (floor, ceiling) = steps.scratch, limits
    priced, gradient, weight = scratch[0], scratch[1], scratch[2]
    relative = absolute = squares = gap = sizes = value = parts = 0.0
    for tile in range(len(agents.tile_start) - 1):
        here = slice(agents.tile_start[tile], agents.tile_start[tile + 1])
        x, subgradient, units = probe.x[here], probe.subgradient[here], unit[here]
        linear, diagonal = agents.linear[here], agents.diagonal[here]
        inverse_step = steps.inverse_step[here]
        _price_term(links, tile, probe.multiplier, _PLAIN, priced[: len(x)])
        _price_term(links, tile, probe.multiplier, _ABSOLUTE, weight[: len(x)])
        _gradient(agents, tile, x, priced, inverse_step, gradient)
        for j in range(len(x)):
            residual = gradient[j] + subgradient[j]
            size = weight[j] + abs(gradient[j] - priced[j] - linear[j])
            terms = size + abs(linear[j]) + abs(subgradient[j]) + floor * units[j]
            weight[j] = max(min(terms, ceiling * units[j]), TIGHTEST * terms)
            gradient[j] = abs(residual)
            squares += residual * residual / inverse_step[j]
            sizes += size / units[j]
        for j in range(len(x)):
            # With curvature, a residual costs at most this much, however far x is from zero.
            most = 0.5 * gradient[j] * gradient[j] / diagonal[j]
            cost = max(gradient[j] - ROUNDING * weight[j], 0.0) * abs(x[j])
            gap += most if most < cost else cost
            own, parted = _separable_cost(linear[j], diagonal[j], x[j])
            value += own
            parts += parted
        for j in range(len(x)):
            if gradient[j] > absolute or gradient[j] > relative * weight[j]:
                relative, absolute = (
                    max(relative, gradient[j] / weight[j]),
                    max(absolute, gradient[j]),
                )
    sums[0], sums[1], sums[2], sums[3] = relative, absolute, squares, gap
    sums[4], sums[5], sums[6] = sizes, value, parts


@kernel
def apply_update(side: Side, x: Array, step: Array, scratch: Array) -> None:
    """One update with no prices, on a single tile. `scratch[1:3]` get its point and its result."""
    _update(side, np.int64(0), x, scratch[0], step, scratch[1], scratch[2])
