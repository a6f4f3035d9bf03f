"""The parts of a lesson, before they are written in any format."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

from asynppg.modeling.rendering.notation import POINTER, ZERO, Math, added, continued, marked

_LONGEST_SUM = 44

#: Running text. A string is always plain text, whatever characters it holds.
Line: TypeAlias = Sequence[str | Math]
Cell: TypeAlias = Sequence[Line]


class Heading(NamedTuple):
    """Of a part of a section."""

    title: str


class Paragraph(NamedTuple):
    line: Line


class Row(NamedTuple):
    """A line of a display, with words to its left and a note to its right."""

    formula: Math
    label: str = ""
    note: Line = ()


class Display(NamedTuple):
    """Formulas set apart."""

    rows: Sequence[Row]

    def cells(self) -> list[list[Cell]]:
        """As the rows of a table, without the columns that none of them uses."""
        rows: list[list[Line]] = [
            [[label] * bool(label), [marked(POINTER)] * formula.is_marked, [formula], note]
            for formula, label, note in self.rows
        ]
        used = [k for k, column in enumerate(zip(*rows)) if any(column)]
        return [[[lines[k]] for k in used] for lines in rows]


class Table(NamedTuple):
    header: Sequence[Line]
    rows: Sequence[Sequence[Cell]]


Block: TypeAlias = Heading | Paragraph | Display | Table


class Section(NamedTuple):
    title: str
    blocks: Sequence[Block]


def cell(*lines: str | Math) -> Cell:
    return [[line] for line in lines]


def sum_cell(terms: Sequence[Math]) -> Cell:
    """A sum on one line or, if it is long, with a line for each term."""
    first, *others = terms or [ZERO]
    if sum(len(term.text) + 3 for term in terms) > _LONGEST_SUM:
        return cell(first, *map(continued, others))
    return cell(added(terms))


def labelled(label: str, rows: Iterable[Row]) -> list[Row]:
    return [row._replace(label="" if k else label) for k, row in enumerate(rows)]


def leads_in(block: Block) -> bool:
    """Whether it ends in a colon, and so belongs with the next block."""
    last = block.line[-1] if isinstance(block, Paragraph) else None
    return isinstance(last, str) and last.endswith(":")


def formulas_in(block: Block) -> list[Math]:
    if isinstance(block, Heading):
        return []
    if isinstance(block, Display):
        return [each.formula for each in block.rows]
    if isinstance(block, Paragraph):
        lines = [block.line]
    else:
        lines = [*block.header, *(line for cells in block.rows for each in cells for line in each)]
    return [part for line in lines for part in line if isinstance(part, Math)]
