"""Following the central path by bids and prices, with Mehrotra's predictor and corrector."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.local.messages import Bid, Interior, Move, Pair, Reach, Report, Survey
from asynppg.backend.local.program import FUNCTIONS
from asynppg.backend.runtime.clearing import Breakdown, Clearing
from asynppg.backend.runtime.watch import SOFTENING, Watch
from asynppg.backend.termination.residuals import Residuals, ToleranceScale

# After a failure, the start is this many times further inside.
_WIDER = 100.0
# A step goes at least this share of the way to the boundary, and more as mu falls faster.
_LEAST_FRACTION, _MOST_FRACTION, _JAMMED = 0.85, 0.9999, 0.1
# The start keeps at least this many units from the bounds, with multipliers of that size.
_LEAST_MARGIN = 0.3
# From this gap on, every point is checked, in case rounding spoils the next.
_SURE_GAP = 1e-8
_MOST_STEPS, _CENTRING_STEPS = 300, 2
# A warm start is this far from the boundary, in units: near the last answer, and far from it.
_NEAR_MU, _FAR_MU = 1e-3, 0.1
#: Where a path begins: anew, anew and further inside, near the last answer, or where agents stand.
Origin: TypeAlias = Literal["cold", "wide", "warm", "here"]


class Path:
    """Listeners hear of each round trip before it starts, and of each measurement."""

    def __init__(
        self,
        clearing: Clearing,
        scale: ToleranceScale,
        tol: float,
        on_trip: Callable[[], object] = lambda: None,
        on_residuals: Callable[[Residuals], object] = lambda _: None,
    ) -> None:
        self.clearing, self._scale, self._tol = clearing, scale, tol
        self._on_trip, self._on_residuals = on_trip, on_residuals
        #: The best answer that was measured, its prices, and the name that the shards know it by.
        self.best: Residuals | None = None
        self._best_price, self._kept, self._checks = clearing.price, -1, 0
        #: Whether the agents stand at a point that was centred.
        self.is_under_way = self._has_begun = False
        #: The mean square distance, in units, of a warm start from its multipliers' own point.
        self.displacement = 0.0
        #: The last change of the prices.
        self.change = np.zeros(len(clearing.price))
        kinds = clearing.kinds
        self._is_polyhedral, self._has_cones = not kinds, bool(kinds - FUNCTIONS)
        #: Whether an answer may leave it open which bounds hold, since mu can fall no further.
        self.leaves_open = self._has_cones
        self._can_jam = bool(kinds & {"exponential", "power"})
        self._has_functions = bool(kinds & FUNCTIONS)
        self._has_barrier = bool(clearing.degree or self._has_cones or clearing.has_logs)

    @property
    def has_arrived(self) -> bool:
        return self.best is not None and self.best.worst <= self._tol

    @property
    def allows_own_lengths(self) -> bool:
        """A smooth function's line search, and a cone's neighbourhood, need a common one."""
        return self._is_polyhedral

    def _ask(self, method: str, *arguments: object, price: Array | None = None) -> list[Any]:
        self._on_trip()
        self._has_begun = True
        return self.clearing.call(method, *arguments, price=price)

    def _read(self, reports: list[Report], softening: Pair) -> Residuals:
        self._reading = self.clearing.read(reports, self._scale.floors[0], softening[0])
        return self._scale.judge(self._reading)

    def _begin(self, width: float) -> list[Bid]:
        """Mehrotra's start: meet the equations, and then keep as far inside as that was outside."""
        clearing = self.clearing
        clearing.price, self.is_under_way = np.zeros(len(clearing.price)), False
        if not self._has_barrier:
            return self._ask("begin_at_origin", self._scale.floors, SOFTENING)
        bids: list[Bid] = self._ask("begin", SOFTENING)
        clearing.read([bid.report for bid in bids], 1.0, SOFTENING[0])
        clearing.factor([bid.slope for bid in bids])
        sides = clearing.add_up([bid.sides for bid in bids], with_constant=True)
        prices = np.array([clearing.clear(side) for side in sides])
        surveys: list[Survey] = self._ask("survey", price=prices)
        clearing.price = prices.sum(axis=0)[: len(clearing.price)]
        largest = np.max([survey.largest for survey in surveys], axis=0)
        sums = np.sum([survey.sums for survey in surveys], axis=0)
        outside, pulled = np.sqrt(largest[:2] * np.sqrt(sums[:2] / max(sums[2], 1)))
        margin = width * max(1.5 * outside, _LEAST_MARGIN)
        mu = max(margin * width * max(pulled, _LEAST_MARGIN), largest[2])
        return self._ask("centre", margin, mu, self._scale.floors, SOFTENING)

    def _lengths(self, reaches: list[Reach], fraction: float) -> Pair:
        primal = fraction / max(fraction, *(reach.primal for reach in reaches))
        dual = fraction / max(fraction, *(reach.dual for reach in reaches))
        return (primal, dual) if self._is_polyhedral else (min(primal, dual),) * 2

    def _plan(
        self,
        bids: list[Bid],
        own_lengths: bool,
        is_centring: bool = False,
        least_products: float = 0.0,
    ) -> tuple[Array, Move, float]:
        """The change of the border, the move, and roughly the share of the gap that it leaves."""
        clearing = self.clearing
        clearing.factor([bid.slope for bid in bids])
        more = clearing.add_up([bid.sides for bid in bids], with_constant=True)
        side, change = more[0], clearing.clear(more[0])
        products, sigma, mu, reach = sum(bid.products for bid in bids), 0.0, 0.0, 1.0
        if is_centring:
            sigma, mu = 1.0, products / max(clearing.degree, 1)
            change = clearing.clear(side + mu * more[1])
        elif self._has_barrier:
            reaches: list[Reach] = self._ask("predict", price=change)
            primal, dual = self._lengths(reaches, 1.0)
            first, second, both = map(sum, zip(*(found.sums for found in reaches)))
            predicted = products + primal * first + dual * second + primal * dual * both
            sigma, reach = (
                min(1.0, max(predicted, 0.0) / max(products, 1e-300)) ** 3,
                min(primal, dual),
            )
            sigma = max(sigma, min(least_products / max(products, 1e-300), 0.5))
            more = clearing.add_up([found.sides for found in reaches], with_constant=False)
            mu = sigma * products / max(clearing.degree, 1)
            change = clearing.clear(side + more[0] + mu * more[1])
        fraction = min(
            max(1.0 if is_centring else 1 - sigma, _LEAST_FRACTION),
            _MOST_FRACTION if self._is_polyhedral else 0.99,
        )
        if own_lengths:
            # The prices go about as far as most agents will, which saves asking them.
            most = min(1.0, 2 * reach + 0.3) if len(clearing.price) else 1.0
            return change, Move(float(mu), fraction, (most, most)), 1 - reach * (1 - sigma)
        reaches = self._ask("correct", mu, fraction, price=change)
        primal, dual = self._lengths(reaches, fraction)
        ladders = [found.excess for found in reaches if len(found.excess)]
        # Armijo's test on the Lagrangian at the new prices, whose slope is minus the curvature.
        curvature = sum(found.curvature for found in reaches)
        while primal > 1e-12 and sum(
            np.interp(primal, *rungs) for rungs in ladders
        ) > 0.9 * primal * max(curvature, 0):
            primal = dual = primal / 2
        return change, Move(-1.0, 1.0, (primal, dual)), 1 - min(primal, dual) * (1 - sigma)

    def _move(self, change: Array, move: Move, then: str, *arguments: object) -> list[Any]:
        answers = self._ask("move", move, then, *arguments, price=change)
        self.change = change[: len(self.change)]
        self.clearing.price = self.clearing.price + move.lengths[1] * self.change
        return answers

    def _check_arguments(self) -> tuple[object, ...]:
        self._checks += 1
        doubt = 1e-3 * self._tol if self.leaves_open else math.inf
        return self._scale.floors, self._tol, doubt, self._checks, self._kept

    def _note(self, reports: list[Report]) -> Residuals:
        found = self._read(reports, (0.0, 0.0))
        if self.best is None or found.worst < max(self.best.worst, self._tol):
            self.best, self._best_price, self._kept = found, self.clearing.price, self._checks
        return found

    def check(self) -> None:
        """Measure the answer at the present point, which takes no step."""
        with contextlib.suppress(Breakdown), np.errstate(all="ignore"):
            if self._has_begun:
                self._note(self.clearing.call("check", *self._check_arguments()))

    def check_unfinished(self) -> None:
        """Far from the end, bounds do not show yet whether they hold. So try leaving that open."""
        self.check()
        if not self.has_arrived and not self.leaves_open:
            self.leaves_open = True
            self.check()
            self.leaves_open = self.has_arrived

    def follow(self, origin: Origin, *, own_lengths: bool) -> None:
        """Until the answer is within tol, or the steps lead nowhere."""
        with contextlib.suppress(Breakdown), np.errstate(all="ignore"):
            if origin == "here":
                self.is_under_way = True
                self._on_residuals(self._note(self._ask("check", *self._check_arguments())))
                if not self.has_arrived:
                    self._follow(self._ask("bid", self._scale.floors, SOFTENING), own_lengths)
            elif origin == "warm":
                mu = min(max(self.displacement, _NEAR_MU), _FAR_MU)
                bids = self._ask("recentre", mu, self._scale.floors, SOFTENING)
                self._follow(bids, own_lengths)
            else:
                self._follow(self._begin(_WIDER if origin == "wide" else 1.0), own_lengths)

    def _is_worth_checking(self, gap: float, left: float) -> bool:
        """Whether the next point may pass, if a step leaves the share `left` of the gap."""
        if not self._has_barrier and not self._is_polyhedral:
            left = max(left, min(gap, 1.0))  # At best, a step squares the error.
        # Bounds show whether they hold only some way below the gap that is asked for.
        return gap * left <= max(self._tol * (0.03 if self.clearing.degree else 1.0), _SURE_GAP)

    def _follow(self, bids: list[Bid], own_lengths: bool) -> None:
        watch, is_jammed, self.is_under_way = Watch(self._tol, own_lengths), False, True
        checked: Residuals | None = None
        for _ in range(_MOST_STEPS):
            found = self._read([bid.report for bid in bids], watch.softening)
            self._on_residuals(found)
            if not watch.sees_progress(found, checked):
                return
            self.leaves_open |= checked is not None and watch.idle > 0
            least = (
                watch.least_products(found, sum(bid.products for bid in bids))
                if self._has_functions
                else 0.0
            )
            change, move, left = self._plan(bids, own_lengths, is_jammed, least)
            # Against the wall of a cone, no step but one toward the centre goes anywhere.
            is_jammed = self._can_jam and not is_jammed and move.lengths[0] < _JAMMED
            watch.stiffen(found, self._reading, move.lengths[0], left)
            if is_jammed or not self._is_worth_checking(found.gap, left):
                bids = self._move(
                    change, move, "bid", self._scale.floors, watch.softening, is_jammed
                )
                continue
            checked = self._note(self._move(change, move, "check", *self._check_arguments()))
            if self.has_arrived:
                self._on_residuals(checked)
                # Off the central path, a point in a curved cone is only good to sqrt(mu).
                for _ in range(_CENTRING_STEPS if self._has_cones else 0):
                    self._centre(own_lengths, watch.softening)
                return
            bids = self._ask("bid", self._scale.floors, watch.softening)

    def _centre(self, own_lengths: bool, softening: Pair = SOFTENING) -> None:
        """A step toward the central path at the present mu."""
        bids: list[Bid] = self._ask("bid", self._scale.floors, softening, True)
        self._read([bid.report for bid in bids], softening)
        change, move, _ = self._plan(bids, own_lengths, is_centring=True)
        self._note(self._move(change, move, "check", *self._check_arguments()))

    def polish(self) -> bool:
        """After a small change of the data, whether steps that keep the bounds that hold arrive."""
        self.best = None
        with contextlib.suppress(Breakdown), np.errstate(all="ignore"):
            for _ in range(2):
                self._centre(self.allows_own_lengths)
                if self.has_arrived:
                    break
        return self.has_arrived

    def interior(self) -> Interior:
        """The point behind the answer or, short of one, the point from which to go on."""
        if self.has_arrived:
            return self.clearing.interior(self._kept, self._best_price)
        return self.clearing.interior(-1, self.clearing.price)

    def answer(self) -> tuple[Array, Array]:
        """The best point that was measured, and the subgradient of h at its x."""
        clearing = self.clearing
        points, subgradients = zip(*clearing.call("answer", self._kept))
        point = clearing.gather(points).copy()
        point[clearing.program.coupling] = self._best_price
        return point, clearing.gather(subgradients, clearing.program.own.size)
