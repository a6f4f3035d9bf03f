"""What a population's members are called."""

import math
from collections.abc import Iterable
from functools import cached_property


def label_text(label: object) -> str:
    """A tuple, as a pandas MultiIndex has them, is written without its brackets."""
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def plain_label(label: object) -> object:
    """For JSON: a number stays one, and anything else becomes its text."""
    is_number = type(label) is int or (type(label) is float and math.isfinite(label))
    return label if is_number else label_text(label)


class Labels:
    """One for each member. They are told apart by their text."""

    def __init__(self, values: Iterable[object]) -> None:
        self.values = tuple(values)

    @cached_property
    def positions(self) -> dict[str, int]:
        return {label_text(label): position for position, label in enumerate(self.values)}
