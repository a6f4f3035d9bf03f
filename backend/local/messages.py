"""All that passes between the agents' solvers and the coordinator in a solve."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from asynppg.backend.common.arrays import Array

#: A primal and a dual number: floors, softenings or step lengths.
Pair: TypeAlias = tuple[float, float]
_NONE = np.zeros(0)


class Outline(NamedTuple):
    """What the coordinator learns once. The border is the coupling rows, and then `signs` more."""

    signs: Array
    #: The places in the border of each number in a slope.
    pattern: tuple[Array, Array]
    degree: int
    #: Roughly the nanoseconds of a factorisation.
    work: float
    #: The kinds of the agents' cones and smooth functions, and whether some cost is a log.
    kinds: frozenset[str]
    has_logs: bool


class Report(NamedTuple):
    """Residuals in the order of `Reading`, and A x and its size in the coupling rows."""

    sums: tuple[float, ...]
    load: Array
    size: Array


class Bid(NamedTuple):
    """After a Newton step at a price that is higher by p, the load is slope p - sides[0].

    The slope is negative semidefinite, and `products` is the weighted sum of s z.
    """

    report: Report
    slope: Array
    sides: Array
    products: float


class Reach(NamedTuple):
    """One over the longest primal and dual steps that all agents can take."""

    primal: float
    dual: float
    #: For a predictor: the sums of `barrier.follow`, and the right sides of the correction and
    #: of a unit of mu.
    sums: Sequence[float] = ()
    sides: Array = _NONE
    #: For smooth functions: the step's curvature, and a row of lengths over one of their excess.
    curvature: float = 0.0
    excess: Array = _NONE


class Survey(NamedTuple):
    """In units: how far a first move is outside its bounds, and the size of their multipliers."""

    #: Those two, and the slope of a log.
    largest: tuple[float, float, float]
    #: The sums of their squares, and their number.
    sums: tuple[float, float, int]


class Interior(NamedTuple):
    """Where agents stand: the point, and what belongs to the bounds and the cones.

    The lower bounds come first, and then the upper ones, each in the order of their variables.
    """

    point: Array
    #: For each bound: s, z, and whether s has been falling faster than z.
    room: Array
    bound_multiplier: Array
    falls: Array
    #: z, for each variable that is in a cone.
    cone_multiplier: Array


class Move(NamedTuple):
    """Each block goes `fraction` of the way to its boundary, or as far as `lengths` allow."""

    #: Negative if the step has been corrected already.
    mu: float
    fraction: float
    lengths: Pair
