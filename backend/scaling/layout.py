"""P1 arranged for running: sorted by agent, with step constants, and divisible into shards."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from asynppg.backend.common.arrays import Array, Sparse, entry_rows, offsets
from asynppg.backend.common.tolerances import OVER_SMALL_COSTS
from asynppg.backend.network.channel import Ports
from asynppg.backend.problem.arrangement import Arrangement
from asynppg.backend.problem.costs import Costs
from asynppg.backend.problem.curvature import coordinate_curvature
from asynppg.backend.problem.form import StandardForm
from asynppg.backend.problem.peers import Seat
from asynppg.backend.scaling.equilibration import choose_scaling
from asynppg.backend.scaling.magnitudes import Magnitudes, estimate


@dataclass(frozen=True)
class Subproblem:
    """minimize agent_costs(x) + row_costs(z) subject to links @ x = z, for a run of agents.

    `links` is in CSC form. Its first `row_costs.size` rows are priced here; the others are shared
    with other subproblems. `row_owner` is the one agent in a local row, and -1 for a coupling row.
    """

    links: Sparse
    agent_costs: Costs
    row_costs: Costs
    owner: Array
    row_owner: Array
    agents: range
    curvature: Array
    column_norm: Array
    rate: Array
    #: The factors that equilibrate `links`.
    row_factor: Array
    column_factor: Array
    tightening: float
    #: The most against which a scaled gradient is judged.
    ceiling: float

    def work(self) -> Array:
        """Roughly the nanoseconds of a slot, by coordinate."""
        return self.agent_costs.work() + 2 * np.diff(self.links.indptr)

    def slot_work(self) -> float:
        """The same for all coordinates, and with the rows."""
        return float(self.work().sum() + 5 * self.links.shape[0])


@dataclass(frozen=True)
class Layout(Arrangement):
    """A whole standard form, sorted by agent, with its step constants."""

    subproblem: Subproblem
    magnitudes: Magnitudes


def arrange(form: StandardForm, *, exact_slacks: bool) -> Layout:
    """With `exact_slacks`, the slacks of A go to their rows; otherwise their agents step them."""
    arranged = Arrangement.of(form, exact_slacks=exact_slacks).by_agent()
    links, costs = arranged.links, (arranged.agent_costs, arranged.row_costs)
    curvature = coordinate_curvature(costs[0], arranged.owner)
    with form.peers.along("arrange", exact_slacks):
        scaling = choose_scaling(links, *costs, curvature, form.peers)
        magnitudes = estimate(*costs, curvature, scaling.column_norm, scaling.rate, form.peers)
    owners, agents = (arranged.owner, arranged.row_owner), range(form.agent_count)
    subproblem = Subproblem(
        links,
        *costs,
        *owners,
        agents,
        curvature,
        **scaling._asdict(),
        ceiling=OVER_SMALL_COSTS * magnitudes.small_gradient,
    )
    return Layout(**vars(arranged), subproblem=subproblem, magnitudes=magnitudes)


def _agreed_labels(row_costs: Costs, least: Array, greatest: Array) -> Array:
    """The one label that a row, and all rows in a block with it, carry; -1 if there are several."""
    label = np.where(least == greatest, least, -1)
    for terms in row_costs.nonsmooth:
        labels = label[terms.index]
        label[terms.index[labels.min(axis=1) != labels.max(axis=1)]] = -1
    return label


@dataclass(frozen=True)
class Division:
    """Subproblems, and a hub that prices the rows between them, with their places in the whole."""

    subproblems: list[Subproblem]
    columns: list[slice]
    #: For each subproblem, the rows of the whole that it prices.
    rows: list[Array]
    #: For each subproblem, the rows of the hub that it appears in. Ports repeat them.
    shared: list[Array]
    hub: Subproblem | None
    hub_rows: Array
    #: If each agent has shared rows of its own, those of all subproblems in turn.
    ports: Ports | None = None


def divide(
    whole: Subproblem, count: int, *, by_port: bool = False, seats: Sequence[Seat] = ()
) -> Division:
    """Cut the agents into at most `count` consecutive runs of about equal work.

    With `by_port`, the hub prices all coupling rows, and each agent has its own copy of them.
    With the `seats` of sites it prices them all too, and the agents here stay together.
    """
    if seats:
        return _divide_by_site(whole, seats, by_port)
    row_count, size = whole.links.shape
    cuts = np.array([0, size])
    if count > 1 and size:
        work = np.cumsum(whole.work())
        middles = whole.owner[np.searchsorted(work, work[-1] * np.arange(1, count) / count)]
        before, after = (np.searchsorted(whole.owner, middles + k) for k in (0, 1))
        shares = work[-1] * np.arange(1, count) / count
        nearer = shares - work[before - 1] * (before > 0) < work[after - 1] - shares
        cuts = np.unique(np.concatenate([cuts, np.where(nearer, before, after)]))
    if by_port and size and (whole.row_owner < 0).any():
        return _divide_by_port(whole, cuts)
    if len(cuts) <= 2:
        none = np.zeros(0, dtype=int)
        return Division([whole], [slice(0, size)], [np.arange(row_count)], [none], None, none)
    columns = [slice(a, b) for a, b in zip(cuts, cuts[1:])]
    starts = whole.links.indptr
    present = np.zeros((len(columns), row_count), dtype=bool)
    for number, own in enumerate(columns):
        present[number, whole.links.indices[starts[own.start] : starts[own.stop]]] = True
    firsts = whole.owner[cuts[:-1]]
    home = _agreed_labels(
        whole.row_costs, present.argmax(0), len(columns) - 1 - present[::-1].argmax(0)
    )
    home = np.where(
        whole.row_owner >= 0, np.searchsorted(firsts[1:], whole.row_owner, "right"), home
    )
    hub_rows = np.flatnonzero(home < 0)
    rows = [np.flatnonzero(home == number) for number in range(len(columns))]
    shared = [np.flatnonzero(mask[hub_rows]) for mask in present]
    bounds = [0, *firsts[1:], whole.agents.stop]
    subproblems = [
        _restrict(whole, columns[k], rows[k], hub_rows[shared[k]], range(bounds[k], bounds[k + 1]))
        for k in range(len(columns))
    ]
    hub = _restrict(whole, slice(0, 0), hub_rows, hub_rows[:0], range(0)) if len(hub_rows) else None
    return Division(subproblems, columns, rows, shared, hub, hub_rows)


def _divide_by_port(whole: Subproblem, cuts: Array) -> Division:
    links, hub_rows = whole.links, np.flatnonzero(whole.row_owner < 0)
    coupled = np.flatnonzero(whole.row_owner[links.indices] < 0)
    owners = whole.owner[entry_rows(links)[coupled]].astype(np.int64)
    keys = owners * links.shape[0] + links.indices[coupled]
    keys, port = np.unique(keys, return_inverse=True)
    owner, row = np.divmod(keys, links.shape[0])
    # The ports follow the whole's rows, as rows of their own.
    indices, source = links.indices.copy(), np.concatenate([np.arange(links.shape[0]), row])
    indices[coupled] = links.shape[0] + port
    ported = replace(
        whole,
        links=sp.csc_array(
            (links.data, indices, links.indptr), shape=(len(source), links.shape[1])
        ),
        row_owner=whole.row_owner[source],
        rate=whole.rate[source],
        row_factor=whole.row_factor[source],
    )
    bounds = [0, *whole.owner[cuts[1:-1]].tolist(), whole.agents.stop]
    agents = [range(a, b) for a, b in zip(bounds, bounds[1:])]
    columns = [slice(a, b) for a, b in zip(cuts, cuts[1:])]
    rows = [
        np.flatnonzero((whole.row_owner >= a.start) & (whole.row_owner < a.stop)) for a in agents
    ]
    ports = [np.arange(*np.searchsorted(owner, [a.start, a.stop])) for a in agents]
    subproblems = [
        _restrict(ported, own, priced, links.shape[0] + shared, run)
        for own, priced, shared, run in zip(columns, rows, ports, agents)
    ]
    at_hub = np.searchsorted(hub_rows, row)
    hub = _restrict(whole, slice(0, 0), hub_rows, hub_rows[:0], range(0))
    shared = [at_hub[own] for own in ports]
    return Division(subproblems, columns, rows, shared, hub, hub_rows, Ports.of(owner, at_hub))


def without_coupling_rows(whole: Subproblem) -> Subproblem:
    """All its agents, as one subproblem that leaves the coupling rows to a hub."""
    is_local, every = whole.row_owner >= 0, slice(0, whole.links.shape[1])
    rows = np.flatnonzero(is_local), np.flatnonzero(~is_local)
    return _restrict(whole, every, *rows, whole.agents)


def _divide_by_site(whole: Subproblem, seats: Sequence[Seat], by_port: bool) -> Division:
    """A site's subproblem has no coordinates: it only marks the site's place among the shards."""
    size, hub_rows = whole.links.shape[1], np.flatnonzero(whole.row_owner < 0)
    none, by_port = hub_rows[:0], by_port and bool(len(hub_rows))
    here = Division([], [], [], [], None, hub_rows, Ports.of(none, none) if by_port else None)
    if size and by_port:
        here = _divide_by_port(whole, np.array([0, size]))
    elif size:
        own, local = without_coupling_rows(whole), np.flatnonzero(whole.row_owner >= 0)
        here = Division([own], [slice(0, size)], [local], [hub_rows], None, hub_rows)
    empty, theirs = slice(size, size), [seat.rows for seat in seats]
    hub = _restrict(whole, empty, hub_rows, none, range(0))
    if ports := here.ports:
        talking = [seat for seat in seats if len(seat.rows)]
        ends = ports.start[-1] + offsets(np.array([len(seat.rows) for seat in talking], int))[1:]
        more = np.array([seat.agent for seat in talking]), ends, np.concatenate(theirs)
        ports = Ports(*(np.append(*pair).astype(np.int64) for pair in zip(ports, more)))
    return Division(
        here.subproblems + [replace(hub, agents=range(s.agent, s.agent + 1)) for s in seats],
        here.columns + [empty] * len(seats),
        here.rows + [none] * len(seats),
        here.shared + theirs,
        hub if len(hub_rows) else None,
        hub_rows,
        ports,
    )


def _restrict(
    whole: Subproblem, columns: slice, priced: Array, shared: Array, agents: range
) -> Subproblem:
    rows = np.concatenate([priced, shared])
    position = np.zeros(whole.links.shape[0], dtype=np.int32)
    position[rows] = np.arange(len(rows))
    starts = whole.links.indptr[columns.start : columns.stop + 1]
    entries = slice(starts[0], starts[-1])
    links = sp.csc_array(
        (whole.links.data[entries], position[whole.links.indices[entries]], starts - starts[0]),
        shape=(len(rows), len(starts) - 1),
    )
    return replace(
        whole,
        links=links,
        agent_costs=whole.agent_costs.select(columns),
        row_costs=whole.row_costs.select(priced),
        owner=whole.owner[columns],
        row_owner=whole.row_owner[rows],
        agents=agents,
        curvature=whole.curvature[columns],
        column_norm=whole.column_norm[columns],
        rate=whole.rate[rows],
        row_factor=whole.row_factor[rows],
        column_factor=whole.column_factor[columns],
    )
