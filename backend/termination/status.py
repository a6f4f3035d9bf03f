"""Why a run ended, and where."""

from dataclasses import dataclass
from enum import Enum

from asynppg.backend.common.arrays import Array
from asynppg.backend.problem.form import Point
from asynppg.backend.termination.certificates import Conflict
from asynppg.backend.termination.residuals import Residuals


class Reason(Enum):
    """Each has CVXPY's status for it, and a phrase for messages."""

    OPTIMAL = "optimal", "within tol"
    #: Rounding ended the progress, near the tolerance but not within it.
    INACCURATE = "optimal_inaccurate", "by rounding"
    INFEASIBLE = "infeasible", "by a conflict"
    #: The cost falls without end along a ray. That proves nothing until a feasible point is found.
    DESCENT = "infeasible_or_unbounded", "by a ray"
    UNBOUNDED = "unbounded", "by a ray from a feasible point"
    DIVERGED = "solver_error", "by NaN or infinity"
    STALLED = "solver_error", "for lack of progress"
    NO_WORKERS = "solver_error", "for lack of workers"
    MAX_SLOTS = "user_limit", "at max_slots"
    TIME_LIMIT = "user_limit", "at time_limit"
    INTERRUPTED = "user_limit", "by Ctrl-C"
    CALLBACK = "user_limit", "by the callback"

    def __init__(self, status: str, phrase: str) -> None:
        self.status, self.phrase = status, phrase

    @property
    def is_limit(self) -> bool:
        return self.status == "user_limit"

    @property
    def leaves_values(self) -> bool:
        return self.is_limit or self in (Reason.OPTIMAL, Reason.INACCURATE, Reason.NO_WORKERS)

    @property
    def was_cut_short(self) -> bool:
        """Whether something other than the run's own course ended it."""
        return self in (Reason.TIME_LIMIT, Reason.INTERRUPTED, Reason.CALLBACK, Reason.NO_WORKERS)


@dataclass(frozen=True)
class Termination:
    reason: Reason
    point: Point
    residuals: Residuals
    conflict: Conflict | None = None
    ray: Array | None = None
    #: What the cluster said, if it had no workers, or the method's own account of its failure.
    failure: str = ""
    #: Those whose names belong in place of "{agents}" in that account.
    agents: Array | None = None
