"""Checks of the arrays that a student's algorithm hands in."""

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.common.errors import ModelError
from asynppg.modeling.rendering.phrases import counted
from asynppg.translators.ir.naming import kind_of


def vector(given: object, size: int, subject: str, each: str) -> Array:
    """A copy as floats. A plain number counts as a vector of one entry."""
    try:
        array = np.asarray(given)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        found = f"an array of {given.dtype}" if isinstance(given, np.ndarray) else kind_of(given)
    elif array.ndim > 1 or array.size != size:
        found = f"one of the shape {array.shape}" if array.ndim else "a single number"
    elif not np.isfinite(array).all():
        raise ModelError(
            f"{subject} has a NaN or an infinity. If the iterates diverged, take shorter steps."
        )
    else:
        return array.astype(float).reshape(size)
    raise ModelError(
        f"{subject} must be a vector of {counted(size, 'real number')}, one for each {each}, "
        f"not {found}."
    )
