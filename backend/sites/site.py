"""One agent on a worker, with the ends of the solves whose results are still held."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from asynppg.backend.common.arrays import Array, Sparse
from asynppg.backend.local.messages import Interior
from asynppg.backend.problem.costs import Costs, stack
from asynppg.backend.problem.form import StandardForm
from asynppg.backend.sites.messages import Clash
from asynppg.backend.termination.certificates import Conflict
from asynppg.backend.termination.residuals import Residuals


class Translated(Protocol):
    """An agent's own P1, which has no coupling rows, and the way back to what the user wrote."""

    form: StandardForm
    #: The exposed entries are `exposure @ x + offset`.
    exposure: Sparse
    offset: Array

    def cost(self, x: Array, residuals: Residuals) -> float: ...

    def blame(self, conflict: Conflict, x: Array) -> Clash: ...

    def misses_its_limits(self, x: Array, *, is_unbounded: bool) -> bool: ...


@dataclass(frozen=True)
class Held:
    """Where a run stood, and what it had learned, in the coordinates of `Exposed.form`."""

    x: Array
    #: That of the local rows.
    multiplier: Array
    is_literal: bool
    stretch: tuple[Array, Array] | None = None
    interior: Interior | None = None
    #: That of the program whose `interior` it is.
    checksum: int = -1
    #: For an answer: the size below which each coordinate counted as zero.
    negligible: Array | None = None


class Site(Protocol):
    #: By ticket.
    held: dict[int, Held]

    def translated(self, is_literal: bool) -> Translated | Clash: ...


class Exposed(NamedTuple):
    """An agent's P1 whose exposed entries are `exposure @ x`. An offset has a fixed coordinate."""

    form: StandardForm
    exposure: Sparse

    @staticmethod
    def of(own: Translated) -> "Exposed":
        form = own.form
        if not own.offset.any():
            return Exposed(form, own.exposure)
        one, no_entry = np.ones(1), sp.csr_array((form.local.costs.size, 1))
        costs = stack([form.costs, Costs(0 * one, 0 * one, one, one)])
        form = replace(
            form,
            costs=replace(costs, constant=form.costs.constant),
            local=replace(
                form.local, matrix=sp.hstack([form.local.matrix, no_entry], format="csr")
            ),
            owner=np.append(form.owner, form.owner.max(initial=0)),
        )
        return Exposed(form, sp.hstack([own.exposure, own.offset[:, None]], format="csr"))

    def moved_to(self, x: Array, exposed: Array) -> Array:
        """A point near x with those exposed entries. It has them exactly if they share nothing."""
        costs = self.form.costs
        movable = self.exposure @ sp.diags_array((costs.lower < costs.upper) * 1.0)
        x = np.where(costs.lower < costs.upper, x, costs.lower)
        weight = movable.power(2) @ ((movable != 0).sum(axis=0) * 1.0)
        return x + movable.T @ ((exposed - self.exposure @ x) / np.where(weight > 0, weight, 1.0))
