"""The value of a form at a point, and how far a small error in the data could move it."""

import functools
import math

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.modeling.explanation.homework.forms import MAXIMUM, ONE, Form, Key, Opaque, Term

_MOST_NUDGED = 6


@functools.cache
def _nudges(count: int) -> Array:
    """Each argument by itself or, if there are many, some mixtures of signs."""
    if count <= _MOST_NUDGED:
        return np.eye(count)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (2, count))
    return np.vstack([np.ones(count), signs * math.sqrt(count)])


class At:
    """A point at which every number may be off by `share` of its size, plus that of its floor.

    Floating-point warnings must be off. Outside a term's domain, the value is NaN or infinite.
    """

    def __init__(self, point: Array, floors: Array | float, share: float) -> None:
        self._point, self._share = point, share
        # Errors are dear, and most inequalities hold without them.
        self._exact = At(point, 0.0, 0.0) if share else self
        self._errors = share * (np.abs(point) + floors)
        self._known: dict[Key, tuple[float, float]] = {ONE: (1.0, share)}

    def __call__(self, form: Form) -> tuple[float, float]:
        """The value, and its possible error."""
        value = error = 0.0
        for key, coefficient in form.items():
            if key not in self._known:
                self._known[key] = (
                    self._term(key)
                    if isinstance(key, Term)
                    else (self._point[key], self._errors[key])
                )
            own, own_error = self._known[key]
            value, error = value + coefficient * own, error + abs(coefficient) * own_error
        return value, error

    def meets(self, form: Form) -> bool:
        """Whether form <= 0, up to the error."""
        value = self._exact(form)[0]
        return value <= 0 or value <= self(form)[1] < math.inf

    def breaks(self, form: Form) -> bool:
        """Whether form > 0, beyond the error."""
        value = self._exact(form)[0]
        return 0 < value < math.inf and value > self(form)[1]

    def _term(self, term: Term) -> tuple[float, float]:
        values, errors = np.array([self(argument) for argument in term.arguments]).T
        value = np.float64(term.function(values))
        if not self._share or not np.isfinite(value):
            return value, 0.0
        if term.kind == MAXIMUM:
            return value, np.max(values + errors) - value
        error = self._share * abs(value)
        if isinstance(term.kind, Opaque):
            return value, error + errors.sum()
        for nudge in _nudges(len(values)) * errors:
            moved = term.function(values + nudge), term.function(values - nudge)
            error += np.fmax.reduce(np.abs(np.subtract(moved, value)), initial=0.0)
        return value, error
