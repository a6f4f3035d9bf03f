"""A part rewritten so that everything an agent could solve for at once is in its local rows."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from asynppg.backend.arrays import Array, Sparse, entry_rows, run_extremes
from asynppg.backend.costs import Costs, ProxTerms, SmoothTerms, stack
from asynppg.backend.operators.smooth_proxes import AS_PROX
from asynppg.backend.part import Part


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
    mass: Array
    coupling_mass: Array
    #: The sizes that `coupling_mass` rests on; see `metric`.
    size: Array
    #: The smooth terms whose arguments became coordinates.
    lifted: tuple[SmoothTerms, ...]


def _is_lifted(terms: SmoothTerms) -> bool:
    return terms.operator in AS_PROX or bool(np.diff(terms.matrix.indptr).max() > 1)


def _on_own_coordinates(terms: SmoothTerms) -> Costs:
    count = terms.matrix.shape[0]
    if terms.operator not in AS_PROX:
        direct = replace(terms, matrix=sp.eye_array(count, format="csr"))
        return replace(Costs.zero(count), smooth=(direct,))
    index, ones = np.arange(count)[:, None], np.ones((count, 1))
    by_prox = ProxTerms(
        AS_PROX[terms.operator], index, ones, terms.shift, terms.weight, terms.parameters
    )
    return replace(Costs.zero(count), nonsmooth=(by_prox,))


def agents_to_factor(part: Part) -> Array:
    """Which agents have a local row, or a smooth term that a gradient step may be slow on."""
    costs, chosen = part.agent_costs, np.zeros(part.agents.stop, dtype=bool)
    chosen[part.row_owner[part.row_owner >= 0]] = True
    if costs.matrix is not None:
        chosen[part.owner[costs.matrix.indices]] = True
    for terms in filter(_is_lifted, costs.smooth):
        chosen[part.owner[terms.leaders()]] = True
    return chosen


def localize(part: Part) -> Localized:
    own, by_row = part.agent_costs, part.links.tocsr()
    local, coupling = np.flatnonzero(part.row_owner >= 0), np.flatnonzero(part.row_owner < 0)
    separable = tuple(terms for terms in own.smooth if not _is_lifted(terms))
    costs = [replace(own, smooth=separable), part.row_costs.select(local)]
    definitions = [by_row[local]]
    owners, masses = [part.owner, part.row_owner[local]], [part.mass, part.rate[local]]
    lifted = tuple(filter(_is_lifted, own.smooth))
    for terms in lifted:
        costs.append(_on_own_coordinates(terms))
        definitions.append(terms.matrix)
        owners.append(np.repeat(part.owner[terms.leaders()], terms.shift.shape[1]))
        reach = terms.matrix.power(2) @ (1 / part.mass)
        masses.append(1 / np.where(reach > 0, reach, 1.0))

    direct_rows, sums, rows, agents = _contributions(part, by_row[coupling])
    row_factor, movable = part.row_factor[coupling], own.lower < own.upper
    reach = abs(sums) @ (part.column_factor * movable)
    sum_mass = np.divide(row_factor[rows], reach, out=part.rate[coupling][rows], where=reach > 0)
    joined = stack([*costs, Costs.zero(len(rows))])
    first = joined.size - len(rows)
    direct_mass = (abs(direct_rows).T @ row_factor) / part.column_factor
    direct_rows.resize((len(coupling), first))
    summed = sp.csr_array(
        (np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(len(coupling), len(rows))
    )
    mass = np.concatenate([*masses, sum_mass])
    between = np.zeros(first - own.size)
    coupling_mass = np.concatenate([direct_mass, between, sum_mass])
    size = np.concatenate([part.column_factor, between, row_factor[rows] / sum_mass])
    return Localized(
        joined,
        sp.vstack([*definitions, sums], format="csr"),
        sp.hstack([direct_rows, summed], format="csr"),
        np.concatenate([*owners, agents]),
        mass,
        coupling_mass,
        np.where(coupling_mass > 0, size, mass**-0.5),
        lifted,
    )


def _contributions(part: Part, coupling: Sparse) -> tuple[Sparse, Sparse, Array, Array]:
    """Take out of each coupling row the sums over one factored agent's several coordinates.

    Returns what is left of the rows, the sums, and the row and the agent of each.
    """
    row, agent = entry_rows(coupling), part.owner[coupling.indices]
    key = row.astype(np.int64) * part.agents.stop + agent
    _, group, sizes = np.unique(key, return_inverse=True, return_counts=True)
    taken = agents_to_factor(part)[agent] & (sizes[group] > 1)
    _, first, number = np.unique(key[taken], return_index=True, return_inverse=True)
    left = (coupling.data[~taken], (row[~taken], coupling.indices[~taken]))
    sums = (coupling.data[taken], (number, coupling.indices[taken]))
    return (
        sp.csr_array(left, shape=coupling.shape),
        sp.csr_array(sums, shape=(len(first), coupling.shape[1])),
        row[taken][first],
        agent[taken][first],
    )


def factoring_work(part: Part) -> float | None:
    """A bound on the multiplications of one factorisation, or None if there is nothing to factor.

    It is the envelope's, in Cuthill and McKee's order with dense rows last.
    """
    if not agents_to_factor(part).any():
        return None
    form = localize(part)
    size, rows = part.agent_costs.size, form.definitions
    quadratic = part.agent_costs.matrix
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
    columns = np.bincount(part.owner).astype(float)
    gram = (np.diff(rows.indptr).astype(float) ** 2).sum() + (columns**3).sum() / 3
    return float(min(envelope, gram))
