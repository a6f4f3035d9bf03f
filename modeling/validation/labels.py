"""The check of a population's labels."""

from collections import Counter
from collections.abc import Iterable, KeysView, Set

import numpy as np

from asynppg.backend.common.errors import ModelError
from asynppg.translators.ir.labels import Labels, label_text
from asynppg.translators.ir.naming import kind_of

# How None and the missing values of NumPy and pandas are written.
_MISSING = ("None", "nan", "NaT", "<NA>")


def checked_labels(given: object, count: int, where: str) -> Labels:
    subject = f"members= of {where}"
    is_unordered = isinstance(given, Set) and not isinstance(given, KeysView)
    is_flat = not isinstance(given, str | bytes) and getattr(given, "ndim", 1) == 1
    if not isinstance(given, Iterable) or is_unordered or not is_flat:
        raise ModelError(
            f"{subject} is {kind_of(given)}. Give a list or a pandas Index, with a label for each "
            "row in turn."
        )
    labels = Labels(v.item() if isinstance(v, np.number | np.str_) else v for v in given)
    if len(labels.values) != count:
        raise ModelError(
            f"{subject} has {len(labels.values):,} labels, but its variables have {count:,} rows. "
            "Give one label a row."
        )
    for text in ("", *_MISSING):
        row = labels.positions.get(text)
        if row is not None and not (text and isinstance(labels.values[row], str)):
            raise ModelError(f"{subject} has no label for row {row}. Give it one.")
    if len(labels.positions) < count:
        text = Counter(map(label_text, labels.values)).most_common(1)[0][0]
        raise ModelError(f"{subject} repeats the label {text!r}. Give each row its own.")
    return labels
