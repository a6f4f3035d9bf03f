"""Numbers in few characters, since the page holds dozens of runs."""

import json
import math
import string
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from asynppg.backend.common.arrays import Array

#: The heights of a bar, lowest first.
LEVELS = string.digits + string.ascii_letters


def number(value: float, digits: int = 5) -> float | None:
    """JSON has no NaN and no infinity."""
    rounded = float(f"{value:.{digits}g}") + 0.0
    return rounded if math.isfinite(rounded) else None


def numbers(values: Iterable[float], digits: int = 5) -> list[float | None]:
    return [number(value, digits) for value in values]


class Bars(NamedTuple):
    """The range in which an agent's entries are drawn."""

    low: float
    high: float

    @staticmethod
    def around(values: Array) -> "Bars":
        sane = values[np.abs(values) < 1e150]
        low, high = sane.min(initial=0.0), sane.max(initial=0.0)
        return Bars(low, high if high > low else 1.0)

    def letters(self, values: Array) -> str:
        shares = np.nan_to_num((np.ravel(values) - self.low) / (self.high - self.low))
        levels = (shares.clip(0, 1) * (len(LEVELS) - 1)).round().astype(int)
        return "".join(LEVELS[level] for level in levels.tolist())


def as_script_data(data: object) -> str:
    """JSON in ASCII, in which no name can end the element that holds it."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
