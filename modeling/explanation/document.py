"""The parts of a lesson, before they are written in any format."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from asynppg.modeling.explanation.notation import Math

#: Running text. A string is always plain text, whatever characters it holds.
Line: TypeAlias = Sequence[str | Math]
Cell: TypeAlias = Sequence[Line]


class Paragraph(NamedTuple):
    line: Line


class Display(NamedTuple):
    """Formulas set apart, each after a label that may be empty."""

    rows: Sequence[tuple[str, Math]]


class Table(NamedTuple):
    header: Sequence[Line]
    rows: Sequence[Sequence[Cell]]


Block: TypeAlias = Paragraph | Display | Table


class Section(NamedTuple):
    title: str
    blocks: Sequence[Block]


def cell(*lines: str | Math) -> Cell:
    return [[line] for line in lines]


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {plural or noun + 's'}"
