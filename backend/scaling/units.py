"""Typical sizes of a program's nodes. They set its start and its floors; no data is rescaled."""

from typing import NamedTuple

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.common.compiled import inner, kernel
from asynppg.backend.common.tolerances import LOWEST_FLOOR
from asynppg.backend.linalg import graphs
from asynppg.backend.local.barrier import Units
from asynppg.backend.local.program import Program
from asynppg.backend.problem.peers import ALONE, Peers
from asynppg.backend.scaling.equilibration import Equilibration

# Entries within this factor of each other are taken to be in the same units.
_EVEN = 100.0
# Real data has 1e-16 where 0 is meant, and 1e16 for no limit.
_NOISE, _FAR = 1e-12, 1e14


class Balance(NamedTuple):
    """What units need of a program's matrix: each node's factor, and its connected component."""

    factors: Array
    components: int
    label: Array


def balance(program: Program, peers: Peers = ALONE) -> Balance:
    """With `peers`, all that is tied to a coupling row counts as one component, the last."""
    count, label = graphs.components(*program.edges(), np.ones(len(program.linear), dtype=bool))
    if not peers.is_alone:
        label, count = np.where(np.isin(label, label[program.coupling]), count, label), count + 1
    return Balance(_factors(program, peers), count, label)


def _factors(program: Program, peers: Peers) -> Array:
    """For each node, a factor that brings its entries in E near 1."""
    size, entries = program.size, slice(program.quadratic_count, None)
    values = np.abs(program.values[entries])
    used = values > 0
    if peers.is_alone and values.max(initial=1.0) <= _EVEN * values.min(initial=1.0, where=used):
        return np.ones(len(program.linear))
    leader = np.arange(size, dtype=np.int32)
    for family in program.families:
        leader[family.variables] = family.variables[:, :1]
    index = program.a[entries][used] - size, leader[program.b[entries][used]]
    passes = Equilibration(
        index, (slice(None), leader), values[used], (len(program.linear) - size, size), peers
    )
    rows, columns = passes.ruiz(passes.geometric())
    return np.concatenate([columns, rows])


@inner
def _note(
    size: float, factor: float, component: int, agent: int, tally: Array, least: Array
) -> None:
    """Noise is tallied apart from plain sizes, and counts only where there is nothing else."""
    if 0 < size < np.inf:
        kind, scaled = int(_NOISE < size < _FAR), size * factor
        own = tally[component, kind]
        own[0], own[1], own[2] = own[0] + 1, own[1] + np.log(scaled), max(own[2], 1 / scaled)
        least[agent] = min(least[agent], scaled) if kind else least[agent]


@kernel
def _settle(tally: Array, found: Array) -> None:
    """Each component's geometric mean, and its least size."""
    for component in range(len(tally)):
        own = tally[component, int(tally[component, 1, 0] > 0)]
        found[0, component], found[1, component] = np.exp(own[1] / max(own[0], 1.0)), 1 / own[2]


@kernel
def _tally_lengths(
    costs: tuple[Array, ...], owner: Array, given: Balance, tally: Array, least: Array
) -> None:
    (linear, diagonal, lower, upper), (factors, _, label) = costs, given
    for j in range(len(diagonal)):
        length = upper[j] - lower[j]
        # A parabola's own minimum is a length too, unless a bound is nearer.
        for other in (abs(lower[j]), abs(upper[j]), abs(linear[j]) / diagonal[j]):
            length = other if 0 < other < length else length
        _note(length, 1 / factors[j], label[j], owner[j] + 1, tally, least)
    for j in range(len(diagonal), len(linear)):
        _note(abs(linear[j]), factors[j], label[j], owner[j] + 1, tally, least)


@kernel
def _tally_slopes(
    costs: tuple[Array, ...], owner: Array, given: Balance, tally: Array, least: Array
) -> None:
    (linear, diagonal, log_weight, weight, lengths), (factors, _, label) = costs, given
    for j in range(len(diagonal)):
        unit = lengths[label[j]] * factors[j]
        slope = abs(linear[j]) + diagonal[j] * unit + log_weight[j] / unit + weight[j]
        _note(slope, factors[j], label[j], owner[j] + 1, tally, least)


@kernel
def _fill(
    size: int, owner: Array, given: Balance, found: Array, least: Array, units: Units
) -> None:
    factors, _, label = given
    for j in range(len(owner)):
        side = int(j < size)
        typical, own = found[side, 0, label[j]], least[side, owner[j] + 1]
        cap = own if owner[j] >= 0 and own < np.inf else found[side, 1, label[j]]
        units.value[j] = found[1 - side, 0, label[j]] * factors[j]
        units.residual[j] = typical / factors[j]
        units.cap[j] = max(cap, LOWEST_FLOOR * typical) / factors[j]


def choose_units(program: Program, given: Balance, peers: Peers = ALONE) -> Units:
    """Independent parts of a program have units of their own, whatever their sizes.

    A node's cap is the least size in its agent's data or, failing that, in its component's.
    """
    log_weight, weight, owner = program.log_weight.copy(), np.zeros(program.size), program.owner
    for family in program.families:
        (log_weight if family.is_cone else weight)[family.variables] += family.weight
    # The first of each pair is for lengths, and the second for gradients.
    least, found = (
        np.full((2, owner.max(initial=0) + 2), np.inf),
        np.empty((2, 2, given.components)),
    )
    stages = (
        (_tally_lengths, (program.lower, program.upper)),
        (_tally_slopes, (log_weight, weight, found[0, 0])),
    )
    for side, (count, more) in enumerate(stages):
        tally = np.zeros((given.components, 2, 3))
        count((program.linear, program.diagonal, *more), owner, given, tally, least[side])
        if not peers.is_alone:
            tally[-1, :, :2] = peers.combine(np.add, tally[-1, :, :2])
            tally[-1, :, 2] = peers.combine(np.maximum, tally[-1, :, 2])
        _settle(tally, found[side])
    units = Units(*np.empty((3, len(program.linear))))
    _fill(program.size, owner, given, found, least, units)
    return units
