"""From a certificate of infeasibility to the user's constraints, entries and agents behind it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.translators.canon.flattening import Flattening
from asynppg.translators.ir.declaration import Declaration
from asynppg.translators.ir.model import Solution

# Rounding leaves specks, below this share of the largest multiplier, on what plays no role.
_SPECK = 1e-6


class Infeasible(Exception):
    """The constraints `origins`, which bear on `agents`, miss each other by `shortfall`.

    `duals` pairs every constraint with its Farkas multipliers, in the shapes and with the signs of
    CVXPY's duals. `entries` has the entries at fault, a row of indices each, for the origins of
    which only some are. `remote` names what takes part within remote agents.
    """

    def __init__(self, flattening: Flattening, certificate: Solution, shortfall: float) -> None:
        super().__init__()
        model, self.shortfall = flattening.after, shortfall
        body, strong = model.rows.body, _without_specks(flattening, certificate)
        involved = strong.rows != 0
        origins, columns = [model.rows.origin[involved]], [body.columns[involved[body.rows]]]
        for term, normal in zip(model.terms, strong.terms):
            active = np.count_nonzero(normal, axis=1) > 0
            origins.append(term.origin[active])
            columns.append(term.argument.columns[active[term.argument.rows // term.size]])
        self.origins: Array = np.unique(np.concatenate(origins))
        self.agents: Array = np.unique(model.owner[np.concatenate(columns)])
        if not len(self.agents):
            parties = (model.origins[k].party for k in self.origins)
            self.agents = model.declaration.first_agents[sorted({k for k in parties if k >= 0})]
        with np.errstate(all="ignore"):
            self.duals = flattening.duals(certificate)
            at_fault = {k: flattening.entries_with_multipliers(k, strong) for k in self.origins}
        self.entries = {
            int(k): np.argwhere(at) for k, at in at_fault.items() if 0 < at.sum() < at.size
        }
        self.remote: list[str] = []

    def add_remote(self, declaration: Declaration, party: int, places: Sequence[str]) -> None:
        self.remote += [f"{place} of the {declaration.parties[party].label}" for place in places]
        self.agents = np.union1d(self.agents, declaration.first_agents[party : party + 1])


def _without_specks(flattening: Flattening, certificate: Solution) -> Solution:
    """Each multiplier is weighed by the length of what it multiplies."""
    model = flattening.after
    tables = [(model.rows.body, certificate.rows[:, None])]
    for term, normal in zip(model.terms, certificate.terms):
        has_domain = term.operator.confined or term.operator.least > -np.inf
        tables.append(
            (term.argument, normal if has_domain else np.zeros((len(term.weight), term.size)))
        )
    strengths = []
    for affine, multiplier in tables:
        length = np.bincount(affine.rows, np.abs(affine.values), affine.size)
        strengths.append(
            np.abs(multiplier) * np.where(length > 0, length, 1).reshape(multiplier.shape)
        )
    floor = _SPECK * max(strength.max(initial=0.0) for strength in strengths)
    rows, *terms = (np.where(s > floor, table[1], 0.0) for s, table in zip(strengths, tables))
    return replace(certificate, rows=rows[:, 0], terms=tuple(terms))
