"""The values that Parameters had in a solve, for expressions that are evaluated after it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import cvxpy as cp

from asynppg.backend.common.arrays import Sparse


def _stored(parameter: cp.Parameter) -> Sparse | None:
    value = parameter.value if isinstance(parameter, cp.CallbackParam) else parameter._value
    return value.copy() if hasattr(value, "copy") else value


class Snapshot:
    """It holds copies, since CVXPY shares a value with the array that the user assigned."""

    def __init__(self, parameters: Iterable[cp.Parameter]) -> None:
        self._values = [(parameter, _stored(parameter)) for parameter in parameters]

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Give the Parameters those values for a while."""
        present = []
        try:
            for parameter, value in self._values:
                is_computed = isinstance(parameter, cp.CallbackParam)
                name = "_callback" if is_computed else "_value"
                present.append((parameter, name, getattr(parameter, name)))
                setattr(parameter, name, (lambda value=value: value) if is_computed else value)
            yield
        finally:
            for parameter, name, held in present:
                setattr(parameter, name, held)
