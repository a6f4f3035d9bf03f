"""A part rewritten so that everything an agent could solve for at once is in its local rows."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from asynppg.backend.common.arrays import Array, Sparse, entry_rows, run_extremes
from asynppg.backend.problem.costs import Costs, ProxTerms, SmoothTerms, stack
from asynppg.backend.scaling.layout import Layout, Subproblem


@dataclass(frozen=True)
class Localized:
    """Costs over x and the new coordinates `definitions @ x`, and the coupling rows over both.

    The new coordinates are the local rows' slacks, the arguments of smooth terms, and the
    contributions of agents to coupling rows, in that order.
    """

    costs: Costs
    definitions: Sparse
    coupling: Sparse
    owner: Array
    #: A mass that suits each coordinate's units, and the one that the coupling rows require.
    column_norm: Array
    coupling_norm: Array
    #: The sizes that `coupling_mass` rests on; see `metric`.
    size: Array
    #: The smooth terms whose arguments became coordinates.
    lifted: tuple[SmoothTerms, ...]


def _is_lifted(terms: SmoothTerms) -> bool:
    return terms.operator.prox is not None or bool(np.diff(terms.matrix.indptr).max() > 1)


def _on_own_coordinates(terms: SmoothTerms) -> Costs:
    count = terms.matrix.shape[0]
    if terms.operator.prox is None:
        direct = replace(terms, matrix=sp.eye_array(count, format="csr"))
        return replace(Costs.zero(count), smooth=(direct,))
    index, ones = np.arange(count)[:, None], np.ones((count, 1))
    by_prox = ProxTerms(
        terms.operator.by_prox(), index, ones, terms.shift, terms.weight, terms.parameters
    )
    return replace(Costs.zero(count), nonsmooth=(by_prox,))


def agents_to_factor(subproblem: Subproblem) -> Array:
    """Which agents have a local row, or a smooth term that a gradient step may be slow on."""
    costs, chosen = subproblem.agent_costs, np.zeros(subproblem.agents.stop, dtype=bool)
    chosen[subproblem.row_owner[subproblem.row_owner >= 0]] = True
    if costs.matrix is not None:
        chosen[subproblem.owner[costs.matrix.indices]] = True
    for terms in filter(_is_lifted, costs.smooth):
        chosen[subproblem.owner[terms.leaders()]] = True
    return chosen


def localize(subproblem: Subproblem) -> Localized:
    own, by_row = subproblem.agent_costs, subproblem.links.tocsr()
    local, coupling = (
        np.flatnonzero(subproblem.row_owner >= 0),
        np.flatnonzero(subproblem.row_owner < 0),
    )
    separable = tuple(terms for terms in own.smooth if not _is_lifted(terms))
    costs = [replace(own, smooth=separable), subproblem.row_costs.select(local)]
    definitions = [by_row[local]]
    owners, column_norms = (
        [subproblem.owner, subproblem.row_owner[local]],
        [subproblem.column_norm, subproblem.rate[local]],
    )
    lifted = tuple(filter(_is_lifted, own.smooth))
    for terms in lifted:
        costs.append(_on_own_coordinates(terms))
        definitions.append(terms.matrix)
        owners.append(np.repeat(subproblem.owner[terms.leaders()], terms.shift.shape[1]))
        reach = terms.matrix.power(2) @ (1 / subproblem.column_norm)
        column_norms.append(1 / np.where(reach > 0, reach, 1.0))

    direct_rows, sums, rows, agents = _contributions(subproblem, by_row[coupling])
    row_factor, movable = subproblem.row_factor[coupling], own.lower < own.upper
    reach = abs(sums) @ (subproblem.column_factor * movable)
    sum_norm = np.divide(
        row_factor[rows], reach, out=subproblem.rate[coupling][rows], where=reach > 0
    )
    joined = stack([*costs, Costs.zero(len(rows))])
    first = joined.size - len(rows)
    direct_norm = (abs(direct_rows).T @ row_factor) / subproblem.column_factor
    direct_rows.resize((len(coupling), first))
    summed = sp.csr_array(
        (np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(len(coupling), len(rows))
    )
    column_norm = np.concatenate([*column_norms, sum_norm])
    between = np.zeros(first - own.size)
    coupling_norm = np.concatenate([direct_norm, between, sum_norm])
    size = np.concatenate([subproblem.column_factor, between, row_factor[rows] / sum_norm])
    return Localized(
        joined,
        sp.vstack([*definitions, sums], format="csr"),
        sp.hstack([direct_rows, summed], format="csr"),
        np.concatenate([*owners, agents]),
        column_norm,
        coupling_norm,
        np.where(coupling_norm > 0, size, column_norm**-0.5),
        lifted,
    )


def _contributions(subproblem: Subproblem, coupling: Sparse) -> tuple[Sparse, Sparse, Array, Array]:
    """Take out of each coupling row the sums over one factored agent's several coordinates.

    Returns what is left of the rows, the sums, and the row and the agent of each.
    """
    row, agent = entry_rows(coupling), subproblem.owner[coupling.indices]
    key = row.astype(np.int64) * subproblem.agents.stop + agent
    _, group, sizes = np.unique(key, return_inverse=True, return_counts=True)
    taken = agents_to_factor(subproblem)[agent] & (sizes[group] > 1)
    _, first, number = np.unique(key[taken], return_index=True, return_inverse=True)
    left = (coupling.data[~taken], (row[~taken], coupling.indices[~taken]))
    sums = (coupling.data[taken], (number, coupling.indices[taken]))
    return (
        sp.csr_array(left, shape=coupling.shape),
        sp.csr_array(sums, shape=(len(first), coupling.shape[1])),
        row[taken][first],
        agent[taken][first],
    )


def factoring_work(subproblem: Subproblem) -> float | None:
    """A bound on the multiplications of one factorisation, or None if there is nothing to factor.

    It is the envelope's, in Cuthill and McKee's order with dense rows last.
    """
    if not agents_to_factor(subproblem).any():
        return None
    form = localize(subproblem)
    size, rows = subproblem.agent_costs.size, form.definitions
    quadratic = subproblem.agent_costs.matrix
    quadratic = sp.csr_array((size, size)) if quadratic is None else quadratic
    system = sp.block_array([[quadratic, rows.T], [rows, None]], format="csr")
    degree = np.diff(system.indptr)
    dense = degree > max(40.0, 3 * degree.mean())
    sparse = system[~dense][:, ~dense]
    order = reverse_cuthill_mckee(sp.csr_matrix(sparse), symmetric_mode=True)
    ordered = sparse[order][:, order]
    first = run_extremes(ordered.indices, ordered.indptr)[0]
    width = np.where(first >= 0, np.maximum(np.arange(len(first)) - first, 0), 0.0)
    border = np.bincount(form.owner, dense)[form.owner]
    envelope = ((width + border[~dense][order]) ** 2).sum() + (border[dense] ** 2).sum() / 3
    # Eliminating every row first is the better order for a tall matrix of data.
    columns = np.bincount(subproblem.owner).astype(float)
    gram = (np.diff(rows.indptr).astype(float) ** 2).sum() + (columns**3).sum() / 3
    return float(min(envelope, gram))


def slots_per_factoring(layout: Layout, most_work: float) -> float:
    """How many slots a factorisation costs. Infinite if there is none, or it takes too much."""
    peers = layout.form.peers
    found = [factoring_work(layout.subproblem), *peers.ask("factoring_work")]
    works = [work for work in found if work is not None]
    if not works or max(works) > most_work:
        return np.inf
    return sum(works) / (layout.subproblem.work().sum() + peers.census.work)
