"""A lesson in Markdown, with formulas between dollar signs."""

from collections.abc import Iterable, Sequence

from asynppg.modeling.rendering import escaping
from asynppg.modeling.rendering.document import (
    Block,
    Display,
    Heading,
    Line,
    Paragraph,
    Section,
    Table,
)
from asynppg.modeling.rendering.notation import LATEX_BREAK, MARK, Math

# Some renderers read Markdown's escapes first, which would eat a backslash before punctuation.
_SPELLINGS = {
    rf"\begingroup{MARK} ": "",
    r"\endgroup": "",
    LATEX_BREAK: "",
    escaping.LAST_RESORT: "",
    r"\\": r"\cr",
    "\\ ": r"\enspace ",
    r"\,": r"\thinspace",
    r"\mathrel{<}": r"\lt",
    r"\mathrel{>}": r"\gt",
}


def _part(part: str | Math) -> str:
    if isinstance(part, str):
        return escaping.markdown(part)
    if not part.is_portable:
        return escaping.markdown(part.text)
    latex = part.latex
    for spelling, portable in _SPELLINGS.items():
        latex = latex.replace(spelling, portable)
    return f"${latex.strip()}$"


def _line(line: Line) -> str:
    return "".join(map(_part, line))


def _row(cells: Iterable[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _block(block: Block) -> str:
    if isinstance(block, Heading):
        return f"### {escaping.markdown(block.title)}"
    if isinstance(block, Paragraph):
        return _line(block.line)
    if isinstance(block, Display):  # A table with no titles, so that its formulas line up.
        rows = block.cells()
        if len(rows[0]) == 1:
            return "\n>\n".join(f"> {_line([row.formula])}" for row in block.rows)
        block = Table([[]] * len(rows[0]), rows)
    lines = [_row(map(_line, block.header)), _row("---" for _ in block.header)]
    lines += [_row("<br>".join(map(_line, cell)) for cell in row) for row in block.rows]
    return "\n".join(lines)


def write(sections: Sequence[Section]) -> str:
    parts = []
    for title, blocks in sections:
        parts += [f"## {escaping.markdown(title)}", *map(_block, blocks)]
    return "\n\n".join(parts) + "\n"
