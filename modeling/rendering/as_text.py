"""A lesson for a terminal."""

import itertools
import re
import textwrap
from collections.abc import Callable, Sequence

from asynppg.modeling.rendering.console import legible
from asynppg.modeling.rendering.document import (
    Block,
    Display,
    Heading,
    Line,
    Paragraph,
    Section,
    Table,
)
from asynppg.modeling.rendering.escaping import one_line
from asynppg.modeling.rendering.notation import POINTER
from asynppg.modeling.rendering.tables import padded, text_width

WIDTH = 100
_GAP = "   "
_SHORT, _NARROWEST = 36, 26
# A control character, which `one_line` leaves in no name.
_TIE = "\0"
#: An index, a short list in parentheses, or a quantifier.
_TOGETHER = r"\[[^][]{,20}\]|\([^()]{,20}\)|(?<= )for .{,24}$"


def plain(line: Line) -> str:
    return "".join(one_line(part) if isinstance(part, str) else part.text for part in line)


def _tied(formula: str) -> str:
    """A short formula stays on one line. A long one breaks before a sign or after a comma."""
    if len(formula) <= _SHORT:
        return formula.replace(" ", _TIE)
    formula = re.sub(_TOGETHER, lambda found: found[0].replace(" ", _TIE), formula)
    return re.sub("(?<!,) (?![+−=≤≥] |for)", _TIE, formula)


def _unbroken(line: Line) -> str:
    return "".join(one_line(part) if isinstance(part, str) else _tied(part.text) for part in line)


def _wrapped(text: str, first: str, rest: str, width: int = WIDTH) -> list[str]:
    text = legible(text)
    if matrix := re.fullmatch(r"(\S+ = )\[([^][]*; [^][]*)\]", text.replace(_TIE, " ")):
        return _matrix(first + matrix[1], matrix[2])
    lines = textwrap.wrap(
        text,
        width,
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return [line.replace(_TIE, " ") for line in lines]


def _matrix(head: str, body: str) -> list[str]:
    rows = [line.split(", ") for line in body.split("; ")]
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = ["[ " + "  ".join(map(str.rjust, row, widths)) + " ]" for row in rows]
    return [head + lines[0], *(" " * text_width(head) + line for line in lines[1:])]


def _line_width(line: Line) -> int:
    return text_width(plain(line))


def column_widths(table: Table, measure: Callable[[Line], int] = _line_width) -> list[int]:
    """What each column needs if no line of it wraps."""
    columns = zip([[title] for title in table.header], *table.rows)
    return [max(measure(line) for cell in cells for line in cell) for cells in columns]


def _narrowed(widths: list[int]) -> list[int]:
    """The widest columns give way, down to a width that still reads well."""
    room = WIDTH - len(_GAP) * len(widths)
    most = max(widths)
    while most > _NARROWEST and sum(min(width, most) for width in widths) > room:
        most -= 1
    return [min(width, most) for width in widths]


def _table(table: Table) -> list[str]:
    header = [legible(plain(line)) for line in table.header]
    rows = [[[_unbroken(line) for line in cell] for cell in row] for row in table.rows]
    widths = _narrowed(column_widths(table, lambda line: text_width(legible(plain(line)))))
    wrapped = [
        [
            [part for text in cell for part in _wrapped(text, "", "  ", width)]
            for cell, width in zip(row, widths)
        ]
        for row in rows
    ]
    # What cannot be broken widens its column.
    columns = zip([[title] for title in header], *wrapped)
    widths = [max(text_width(part) for cell in cells for part in cell) for cells in columns]
    if sum(widths) + len(_GAP) * len(widths) > WIDTH + 1:
        return _records(header, rows)
    lines = [header, [legible("─") * width for width in widths]]
    for cells in wrapped:
        lines += map(list, itertools.zip_longest(*cells, fillvalue=""))
    return [("  " + _GAP.join(map(padded, line, widths))).rstrip() for line in lines]


def _records(header: list[str], rows: list[list[list[str]]]) -> list[str]:
    """A table that is too wide, with each row as a short list."""
    lines, width = [], max(map(text_width, header[1:])) + 2
    for name, *cells in rows:
        lines += _wrapped(", ".join(name), "  ", "  ")
        for title, texts in zip(header[1:], cells):
            for label, text in zip([title, *[""] * len(texts)], texts):
                lines += _wrapped(text, "    " + padded(label, width), " " * (width + 8))
    return lines


def _display(display: Display) -> list[str]:
    """Notes stand in a column beside the formulas, or below them if they are too long for it."""
    labels = max(len(row.label) + 1 if row.label else 0 for row in display.rows)
    margin = 4 + labels + bool(labels)
    notes = [legible(plain(row.note)) for row in display.rows]
    beside = max((text_width(note) for note in notes if text_width(note) <= _SHORT), default=0)
    room = WIDTH - (beside + len(_GAP) if beside else 0)
    wrapped = []
    for formula, label, note in display.rows:
        head = f"   {label}".ljust(margin - 2) + (f"{POINTER.text} " if formula.is_marked else "  ")
        width = room if note else WIDTH
        wrapped.append(_wrapped(_tied(formula.text), head, " " * (margin + 6), width))
    column = max((text_width(own[0]) for own, note in zip(wrapped, notes) if note), default=0)
    lines = []
    for own, note in zip(wrapped, notes):
        first = padded(own[0], column) + _GAP + note
        if text_width(first) <= WIDTH:
            lines += [first.rstrip(), *own[1:]]
        else:
            lines += own + _wrapped(note, " " * (margin + 6), " " * (margin + 6))
    return lines


def _block(block: Block) -> list[str]:
    if isinstance(block, Heading):
        return [f"── {block.title}"]
    if isinstance(block, Paragraph):
        return _wrapped(_unbroken(block.line), "", "")
    return _display(block) if isinstance(block, Display) else _table(block)


def write(sections: Sequence[Section]) -> str:
    parts = []
    for title, blocks in sections:
        title = legible(title)
        parts.append(f"{title}\n{'═' * len(title)}")
        parts += ["\n".join(_block(block)) for block in blocks]
    return legible("\n\n".join(parts))
