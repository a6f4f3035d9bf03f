"""What passes between the coordinator and a site at the two ends of a solve."""

from dataclasses import dataclass
from typing import NamedTuple

from asynppg.backend.common.arrays import Array, Sparse
from asynppg.backend.problem.peers import Census
from asynppg.backend.runtime.remote import Traffic
from asynppg.backend.termination.residuals import Residuals
from asynppg.backend.termination.status import Reason


class Invitation(NamedTuple):
    #: The site's number among the agents of the problem.
    agent: int
    #: Its coupling rows, by the entries that it exposes.
    coupling: Sparse
    #: What the shared costs charge for each of those entries.
    charge: Array
    #: Where those entries begin, or None for a cold start.
    start: Array | None
    #: Names for what the site keeps: of this solve, of the one to go on from, and of any other
    #: whose result someone still holds.
    ticket: int
    earlier_ticket: int
    live_tickets: frozenset[int]
    is_literal: bool


class Standing(NamedTuple):
    """A site's point, as far as others may know it."""

    exposed: Array
    cost: float


class Clash(NamedTuple):
    """A site's part in a conflict. It names places in the agent, and quotes no data."""

    places: tuple[str, ...]
    shortfall: float


class Welcome(NamedTuple):
    census: Census
    standing: Standing
    #: Set if the site's own constraints plainly cannot all hold.
    clash: Clash | None = None


class Ending(NamedTuple):
    method: str
    reason: Reason
    residuals: Residuals
    tol: float
    #: The floor of the rows' tolerance scale.
    floor: float


class Findings(NamedTuple):
    standing: Standing
    clash: Clash | None = None
    #: Whether the clash is one of its own constraints alone.
    is_empty: bool = False
    is_in_ray: bool = False
    #: Whether a short cut of its translation has spoilt the run.
    is_spoilt: bool = False
    #: For each exposed entry, the size below which it counted as zero.
    negligible: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class Visited:
    """While it is held, the sites keep the rest of a solve's point under its `ticket`."""

    ticket: int
    findings: list[Findings]
    traffic: Traffic
