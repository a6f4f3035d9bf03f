"""P1 with each slack taken as the value of its row."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from asynppg.backend.common.arrays import Array, is_sorted
from asynppg.backend.problem.costs import Costs, stack
from asynppg.backend.problem.form import Point, StandardForm


@dataclass(frozen=True)
class Arrangement:
    """minimize agent_costs(x) + row_costs(z) subject to links @ x = z.

    The rows are the form's `rows`: those of A, whose `row_owner` is -1, and then the local ones.
    """

    form: StandardForm
    links: sp.csc_array
    agent_costs: Costs
    row_costs: Costs
    owner: Array
    row_owner: Array
    #: The coordinates of the form that x holds.
    columns: Array | slice
    slack_rows: Array
    #: A slack of the form is this multiple of its row's z.
    slack_signs: Array

    @staticmethod
    def of(
        form: StandardForm, *, exact_slacks: bool = True, earlier: "Arrangement | None" = None
    ) -> "Arrangement":
        """Without `exact_slacks`, the slacks of A stay in x, for their agents to step.

        The links of an `earlier` one, made in the same way, are kept if the matrices are the same.
        """
        coupling_count = form.A.shape[0]
        slack_rows = np.flatnonzero(form.slack >= 0) if exact_slacks else np.zeros(0, dtype=int)
        size = form.costs.size - len(slack_rows)
        own = slice(0, size)
        if (
            earlier
            and earlier.form.A is form.A
            and earlier.form.local.matrix is form.local.matrix
            and earlier.links.shape[1] == size
        ):
            links, signs = earlier.links, earlier.slack_signs
        else:
            whole = form.rows.tocsc()
            stop, signs = whole.indptr[size], -whole.data[whole.indptr[form.slack[slack_rows]]]
            links = sp.csc_array(
                (whole.data[:stop], whole.indices[:stop], whole.indptr[: size + 1]),
                shape=(whole.shape[0], size),
            )
        coupling = form.costs.select(form.slack[slack_rows]).spread(slack_rows, coupling_count, 0.0)
        mirrored, lower, upper = slack_rows[signs < 0], coupling.lower, coupling.upper
        lower[mirrored], upper[mirrored] = -upper[mirrored], -lower[mirrored]
        row_costs = stack([coupling, form.local.costs]) if form.local.costs.size else coupling
        row_owner = np.concatenate([np.full(coupling_count, -1), form.local.owner], dtype=np.int32)
        costs = form.costs.select(own), row_costs
        return Arrangement(form, links, *costs, form.owner[own], row_owner, own, slack_rows, signs)

    def by_agent(self) -> "Arrangement":
        """The same, with x sorted by agent."""
        if is_sorted(self.owner):
            return self
        order = np.argsort(self.owner, kind="stable")
        links, costs = self.links[:, order], self.agent_costs.select(order)
        return replace(self, links=links, agent_costs=costs, owner=self.owner[order], columns=order)

    def row_values(self, x: Array) -> Array:
        """z = links @ x, moved within its bounds."""
        return np.clip(self.links @ x, self.row_costs.lower, self.row_costs.upper)

    def to_form(self, x: Array, slack: Array) -> Array:
        """Join the agents' coordinates and the rows' slacks, along the last axis."""
        joined = np.empty((*x.shape[:-1], self.form.costs.size))
        joined[..., self.columns] = x
        joined[..., self.form.slack[self.slack_rows]] = (
            slack[..., self.slack_rows] * self.slack_signs
        )
        return joined

    def with_slacks(self, x: Array) -> Array:
        """The form's x, with the slacks that suit the agents' coordinates."""
        return self.to_form(x, self.row_values(x))

    def point(self, x: Array, subgradient: Array, slack: Array, multiplier: Array) -> Point:
        rows, count = self.row_costs, self.form.A.shape[0]
        slack_subgradient = multiplier - rows.linear - rows.diagonal * slack
        return Point(
            self.to_form(x, slack),
            multiplier[:count],
            self.to_form(subgradient, slack_subgradient),
            slack[count:],
            multiplier[count:],
        )
