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


def pruned(table: Table) -> Table:
    """Without the columns that are empty in every row."""
    kept = [k for k in range(len(table.header)) if any(row[k] for row in table.rows)]
    return Table([table.header[k] for k in kept], [[row[k] for k in kept] for row in table.rows])


def formulas_in(block: Block) -> list[Math]:
    if isinstance(block, Display):
        return [formula for _, formula in block.rows]
    if isinstance(block, Paragraph):
        lines = [block.line]
    else:
        lines = [*block.header, *(line for row in block.rows for each in row for line in each)]
    return [part for line in lines for part in line if isinstance(part, Math)]
