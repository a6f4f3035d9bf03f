"""Entries and slices of arrays."""

import re
from dataclasses import replace

import numpy as np

from asynppg.modeling.rendering import notation as n
from asynppg.modeling.rendering.algebra import Expr, piece, typeset

_MOST_LISTED = 8
#: Opens an index in LaTeX, and nothing else.
INDEX_BRACKET = r"\lbrack "


def subscripts(key: str) -> n.Math:
    """An index as Python writes it, with its letters in italics."""
    parts = enumerate(re.split(r"([^\W\d]+)", key))
    return n.row(*(n.identifier(part) if k % 2 else n.literal(part) for k, part in parts if part))


def indexed(base: Expr, key: str) -> Expr:
    """Entries are written as in Python, so that they count as in the user's code."""
    index = n.fenced(subscripts(key), "[]")
    index = replace(index, latex=INDEX_BRACKET + index.latex[1:-1] + r"\rbrack ")
    return piece(n.row(n.tight(typeset(base), n.ATOM), index, binding=n.ATOM))


def span(chosen: range, length: int) -> str:
    """A range of positions as a Python slice."""
    if len(chosen) == 1:
        return str(chosen[0])
    if not chosen:
        return "0:0"
    stop = chosen[-1] + (1 if chosen.step > 0 else -1)
    start = "" if chosen.start == 0 and chosen.step > 0 else str(chosen.start)
    end = str(stop) if 0 <= chosen[-1] + chosen.step < length else ""
    if chosen.step == 1 and stop == length - 1 > 3:
        end = "-1"
    return f"{start}:{end}" if chosen.step == 1 else f"{start}:{end}:{chosen.step}"


def key_text(key: object) -> str:
    """One axis of an index as Python writes it, or "" if that would be long."""
    if key is None or key is Ellipsis:
        return "None" if key is None else "..."
    if isinstance(key, slice):
        ends = (key.start, key.stop) if key.step is None else (key.start, key.stop, key.step)
        return ":".join("" if end is None else str(end) for end in ends)
    chosen = np.asarray(key)
    chosen = np.flatnonzero(chosen) if chosen.dtype == bool and chosen.ndim == 1 else chosen
    return str(chosen.tolist()) if chosen.ndim < 2 and chosen.size <= _MOST_LISTED else ""


def along(array: Expr, axis: int | tuple[int, ...], ndim: int, letter: str) -> Expr:
    """One of the slices that an atom with an axis works on."""
    reduced = {k % ndim for k in np.atleast_1d(axis)}
    return indexed(array, ", ".join(":" if k in reduced else letter for k in range(ndim)))
