"""Where no proof is found, a search for a point at which the two problems differ."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq

from asynppg.backend.common.arrays import Array
from asynppg.modeling.explanation.homework.boxed import Box
from asynppg.modeling.explanation.homework.evaluation import At
from asynppg.modeling.explanation.homework.forms import ONE, Form, Row, coordinates, is_within
from asynppg.modeling.explanation.homework.solving import Posed

#: How far out points are sought, in multiples of the coordinates' sizes.
_REACHES = (0.3, 3.0, 30.0, 1e3, 1e5, 1e7, 1e9, 1e12, 1e15)
_MOST_GUIDES, _RANDOM_DIRECTIONS, _CLIMBS, _MOST_SLOPES, _HALVINGS = 8, 4, 3, 100, 24
_MOST_KINKS, _CROSSINGS = 16, 2


class Placed:
    """A problem whose own coordinates w give the model's, as x = M w + m.

    `rows` are its constraints with as few coordinates as possible beside x.
    """

    def __init__(self, posed: Posed, images: list[Form], rows: list[Row], precision: float) -> None:
        self.rows = rows
        self.posed, self._precision, self._first = posed, precision, int(posed.starts[0])
        entries = [
            (value, row, key - self._first)
            for row, image in enumerate(images)
            for key, value in image.items()
            if isinstance(key, int) and key != ONE
        ]
        values, *places = np.reshape(entries, (-1, 3)).T
        shape = len(images), len(posed.optimum)
        self.matrix = sp.csr_array((values, np.array(places, dtype=int)), shape)
        self._offset = np.array([image.get(ONE, 0.0) for image in images])

    def x(self, w: Array) -> Array:
        return self.matrix @ w + self._offset

    def box(self, centre: Array, reach: Array) -> Box:
        return Box(self.matrix, self._offset - centre, reach)

    def at(self, w: Array, share: float) -> At:
        before = np.zeros(self._first)
        return At(np.append(before, w), np.append(before, self.posed.sizes), share)

    def may_allow(self, w: Array) -> bool:
        """False if a solver's point misses a row, as it may far out."""
        at = self.at(w, self._precision)
        return not any(at.breaks(form) for row in self.posed.rows for form in row.inequalities())

    def surely_allows(self, x: Array) -> bool:
        at, forms = At(x, 0.0, self._precision), (f for r in self.rows for f in r.inequalities())
        return all(is_within(form, len(x)) and at.meets(form) for form in forms)


def _slope(form: Form, x: Array, sizes: Array) -> Array:
    """By differences, in units of the sizes. Zero where that would take long, or fails."""
    slope, moving = np.zeros(len(x)), sorted(coordinates(form))
    if len(moving) <= _MOST_SLOPES and max(moving, default=0) < len(x):
        here = At(x, 0.0, 0.0)(form)[0]
        for key in moving:
            moved, step = x.copy(), 1e-5 * (sizes[key] + abs(x[key]))
            moved[key] += step
            slope[key] = (At(moved, 0.0, 0.0)(form)[0] - here) / step * sizes[key]
    return np.nan_to_num(slope, posinf=0.0, neginf=0.0)


class Search:
    """Feasible points of one problem, near a centre and then ever farther out."""

    def __init__(self, placed: Placed, centre: Array, sizes: Array) -> None:
        self._placed, self._sizes, self._rng = placed, sizes, np.random.default_rng(0)
        nearest = placed.posed.feasible_set.nearest(placed.box(centre, sizes))
        self._centre = centre if nearest is None else placed.x(nearest)

    def points(self, guides: list[Form], kinks: Sequence[Form]) -> Iterator[Array]:
        """Also some at which one of the `kinks` is 0, since a smoothed term differs only there."""
        chosen = self._rng.permutation(len(kinks))[:_MOST_KINKS].tolist()
        wanted = dict.fromkeys(chosen, _CROSSINGS)
        for x in self._explore(guides):
            yield x
            for number in (number for number, count in wanted.items() if count):
                if (root := self._crossing(kinks[number], x)) is not None:
                    wanted[number] -= 1
                    yield root
        if kinks:
            yield from self._meeting(kinks[:_MOST_SLOPES])

    def _meeting(self, forms: Sequence[Form]) -> Iterator[Array]:
        """The feasible point nearest to where all forms are 0, as at the tip of a norm."""
        placed, centre, sizes = self._placed, self._centre, self._sizes
        slopes = np.array([_slope(form, centre, sizes) for form in forms])
        values = np.nan_to_num(
            [At(centre, 0.0, 0.0)(form)[0] for form in forms], posinf=0, neginf=0
        )
        tip = centre - sizes * np.linalg.lstsq(slopes, values, rcond=None)[0]
        if placed.surely_allows(tip):
            yield tip
        elif (w := placed.posed.feasible_set.nearest(placed.box(tip, sizes))) is not None:
            yield from [placed.x(w)] * placed.may_allow(w)

    def _crossing(self, form: Form, x: Array) -> Array | None:
        """Where a form changes sign on the way to x. All of that way is feasible."""
        ray = x - self._centre

        def value(share: float) -> float:
            return At(self._centre + share * ray, 0.0, 0.0)(form)[0]

        if not -np.inf < value(0.0) * value(1.0) < 0:
            return None
        return self._centre + brentq(value, 0.0, 1.0, xtol=1e-30, disp=False) * ray

    def _explore(self, guides: list[Form]) -> Iterator[Array]:
        """Some go in random directions, and some make one of the guides large."""
        count, rng = len(self._centre), self._rng
        moving = np.zeros(count)
        moving[[key for form in guides for key in coordinates(form) if key < count]] = 1.0
        moving = moving if moving.any() else np.ones(count)
        for direction in (np.ones(count), *rng.standard_normal((_RANDOM_DIRECTIONS, count))):
            for sign in (1, -1):
                yield from self._outward(sign * moving * direction)
        for number in rng.permutation(np.arange(2 * len(guides)) // 2)[: 2 * _MOST_GUIDES]:
            yield from self._climb(guides[number])

    def _climb(self, guide: Form) -> Iterator[Array]:
        x = self._centre + self._sizes * self._rng.standard_normal(len(self._centre))
        last = np.zeros(len(x))
        for _ in range(_CLIMBS):
            slope = _slope(guide, x, self._sizes)
            slope /= np.linalg.norm(slope) or 1.0
            if not slope.any() or slope @ last > 0.999:
                return
            found, last = list(self._outward(slope)), slope
            yield from found
            x = found[-1] if found else x

    def _outward(self, direction: Array) -> Iterator[Array]:
        placed, centre, x = self._placed, self._centre, self._centre
        for reach in _REACHES:
            box = placed.box(centre, reach * self._sizes)
            slope = direction / box.reach
            attempts = placed.posed.feasible_set.farthest(placed.matrix.T @ slope, box)
            allowed = (placed.x(w) for w in attempts if placed.may_allow(w))
            before = slope @ x - 1e-6 * np.abs(direction).sum()
            x = next((new for new in allowed if slope @ new >= before), x)
            if x is centre:
                continue
            if not self._is_beyond(x, reach):
                # The solver may have failed this far out. The rows themselves can still be asked.
                x = self._along(x, reach)
            yield centre + self._rng.uniform(0.1, 0.9) * (x - centre)
            yield x
            if not self._is_beyond(x, reach):
                return

    def _is_beyond(self, x: Array, reach: float) -> bool:
        return bool((np.abs(x - self._centre) > 0.9 * reach * self._sizes).any())

    def _along(self, x: Array, reach: float) -> Array:
        """The last point within reach that is surely allowed, on the ray from the centre to x."""
        ray, allows = x - self._centre, self._placed.surely_allows
        if not (ray.any() and allows(self._centre + 1.001 * ray)):
            return x
        low, high = 1.001, reach / np.abs(ray / self._sizes).max()
        for _ in range(_HALVINGS):
            middle = np.sqrt(low * high)
            low, high = (middle, high) if allows(self._centre + middle * ray) else (low, middle)
        return self._centre + low * ray
