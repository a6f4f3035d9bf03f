"""A lesson in LaTeX. A fragment needs amsmath and amssymb, and uses colour if it is loaded."""

from collections.abc import Sequence

from asynppg.modeling.rendering import escaping, extents
from asynppg.modeling.rendering.document import (
    Block,
    Cell,
    Display,
    Heading,
    Line,
    Paragraph,
    Section,
    Table,
)
from asynppg.modeling.rendering.notation import MARK

_OPENING = rf"""% Needs \usepackage{{amsmath,amssymb}}. With xcolor, what a step adds is coloured.
\providecommand{{{MARK}}}{{\ifdefined\color\color[rgb]{{0.7,0.22,0.05}}\fi}}"""
_PREAMBLE = r"""\documentclass[10pt]{article}
\usepackage[a4paper,margin=22mm]{geometry}
\usepackage{amsmath,amssymb,xcolor}
\setlength{\parindent}{0pt}
\setlength{\parskip}{0.6em}
\setlength{\emergencystretch}{3em}
\raggedbottom
\widowpenalty=10000
\clubpenalty=10000
\begin{document}"""
#: About how many em of a table's type fill a line.
_LINE = 50
_GAP = 0.02
#: A table with no more lines than this stays on one page.
_UNBROKEN = 14


def line(parts: Line) -> str:
    return "".join(
        escaping.latex(part) if isinstance(part, str) else f"${part.latex}$" for part in parts
    )


def cell_lines(cell: Cell) -> list[str]:
    return list(map(line, cell))


def _boxes(rows: Sequence[Sequence[Cell]], room: float) -> list[str]:
    """Each row as boxes side by side, which break across pages without any package."""
    written = [list(map(cell_lines, cells)) for cells in rows]
    needs = [
        max((1.2 * extents.width(text) + 0.6 for cell in cells for text in cell), default=0) / _LINE
        for cells in zip(*written)
    ]
    shares = extents.shared_out(needs, room - _GAP * (len(needs) - 1))

    def box(share: float, texts: list[str]) -> str:
        lines = r"\par".join(rf"\hangindent=1em\strut {text}\strut" for text in texts or [""])
        return rf"\parbox[t]{{{share:.3f}\linewidth}}{{\raggedright{lines}}}"

    between = f"\\hspace{{{_GAP}\\linewidth}}%\n"
    return [r"\noindent" + between.join(map(box, shares, cells)) + r"\par" for cells in written]


def _rows(boxes: Sequence[str], lines: int) -> str:
    return (r"\nobreak" * (lines <= _UNBROKEN) + "\\vskip3pt\n").join(boxes)


def _table(table: Table) -> str:
    header, *rows = _boxes([[[title] for title in table.header], *table.rows], 0.99)
    rule = r"\nobreak\vskip2pt\hrule height {}pt\nobreak\vskip2pt".format
    lines = [
        r"\par\nobreak\medskip\begingroup\small\parskip=0pt",
        r"\hrule height 0.8pt\nobreak\vskip2pt",
        header,
        rule(0.4),
        _rows(rows, sum(max(map(len, row)) for row in table.rows)),
        rule(0.8),
        # Glue after a penalty is no place for a page break, so one is offered.
        r"\endgroup\penalty-50\medskip",
    ]
    return "\n".join(lines)


def _display(display: Display) -> str:
    opening = r"\par\nobreak\smallskip\begingroup\small\leftskip=0.03\linewidth\parskip=0pt"
    rows = _rows(_boxes(display.cells(), 0.96), len(display.rows))
    return "\n".join([opening, rows, r"\endgroup\medskip"])


def _paragraph(parts: Line) -> str:
    """A long formula has too little stretch for a justified line."""
    is_ragged = any(not isinstance(part, str) and len(part.text) > _LINE for part in parts)
    return rf"{{\raggedright {line(parts)}\par}}" if is_ragged else line(parts)


def _block(block: Block) -> str:
    if isinstance(block, Heading):
        return rf"\subsubsection*{{{escaping.latex(block.title)}}}"
    if isinstance(block, Paragraph):
        return _paragraph(block.line)
    return _display(block) if isinstance(block, Display) else _table(block)


def write(sections: Sequence[Section], title: str | None = None) -> str:
    """A fragment or, with a title, a whole document."""
    parts = [_OPENING]
    for heading, blocks in sections:
        parts += [rf"\subsection*{{{escaping.latex(heading)}}}", *map(_block, blocks)]
    if title is not None:
        parts = [_PREAMBLE, rf"\section*{{{escaping.latex(title)}}}", *parts, r"\end{document}"]
    return "\n\n".join(parts) + "\n"
