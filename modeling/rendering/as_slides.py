"""A lesson as Beamer slides.

Estimates decide where lines and frames end. What they miss cannot run off a frame: no column is
narrower than its widest word, and TeX itself scales down whatever is still too wide or too tall.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from asynppg.modeling.rendering import escaping, extents
from asynppg.modeling.rendering.as_latex import cell_lines, line
from asynppg.modeling.rendering.document import (
    Block,
    Display,
    Heading,
    Paragraph,
    Section,
    Table,
    leads_in,
)

_PREAMBLE = r"""% Beamer cannot load without PGF, which Debian keeps in texlive-pictures.
% Where that is missing, the article class sets the same frames.
\newif\ifwithbeamer
\IfFileExists{pgfcore.sty}{\withbeamertrue}{}
\ifwithbeamer
  \documentclass[10pt,aspectratio=169]{beamer}
  \usefonttheme[onlymath]{serif}
  \setbeamercolor{structure}{fg=heading}
  \setbeamersize{text margin left=8mm,text margin right=8mm}
  \setbeamertemplate{navigation symbols}{}
  \setbeamertemplate{footline}{\hfill\color{gray}\insertframenumber\hspace{8mm}\vspace{2mm}}
\else
  \documentclass[10pt]{article}
  \usepackage[papersize={160mm,90mm},hmargin=8mm,top=3mm,bottom=4mm,footskip=2mm]{geometry}
  \usepackage{amsmath,amssymb,graphicx,xcolor}
  \renewcommand{\familydefault}{\sfdefault}
  \setlength{\parindent}{0pt}
  \renewenvironment{frame}[2][]{{\Large\color{heading}#2\strut}\par\medskip}{\clearpage}
  \makeatletter
  \renewcommand{\@oddfoot}{\hfill\tiny\color{gray}\thepage}
  \newcommand{\subtitle}[1]{\newcommand{\@subtitle}{#1}}
  \renewcommand{\titlepage}{\vspace{18mm}{\centering\color{heading}%
    {\Large\@title\par}\medskip\@subtitle\par}}
  \makeatother
\fi
\usepackage{lmodern,array,booktabs}
\definecolor{heading}{rgb}{0.08,0.33,0.56}
\newcommand{\asynppgnew}{\color[rgb]{0.78,0.25,0.03}}
\newcolumntype{Y}[1]{>{\raggedright\arraybackslash\hangindent=1em}p{#1}}
\newcommand{\aside}[1]{\textcolor{black!55}{\small#1}}
\setlength{\tabcolsep}{0.5em}
% A block is scaled down if it is too wide, and all of a frame if that is too tall.
\newsavebox{\measured}
\newcommand{\fitwidth}[1]{\sbox\measured{#1}\noindent
  \ifdim\wd\measured>\linewidth\resizebox{0.999\linewidth}{!}{\usebox\measured}%
  \else\usebox\measured\fi\par}
\newsavebox{\contents}
\newcommand{\fitheight}[1]{%
  \sbox\contents{\begin{minipage}[b]{\linewidth}\raggedright\parskip=0.7em#1\par
    \kern0pt\end{minipage}}%
  \noindent\ifdim\ht\contents>73mm\resizebox{!}{73mm}{\usebox\contents}%
  \else\usebox\contents\fi}"""
#: In em: the text, and the most that a display's notes get.
_WIDTH, _NOTES = 40.5, 11.0
#: In lines: a frame, the gaps between blocks and between rows, and a table's header and rules.
_HEIGHT, _GAP, _ROW_GAP, _HEAD = 17.0, 0.6, 0.2, 2.2
#: Type may get this much smaller, to spare a formula a line break or a step a second frame.
_SQUEEZE, _TABLE_SQUEEZE = 1.3, 1.1
#: What it costs, in frames, to begin a new one at each kind of place.
_CUTS = {"block": 0.0, "after words": 0.6, "label": 0.7, "row": 1.2, "within": 3.0}


@dataclass(eq=False)
class _Grid:
    """A `tabular`, which each frame that has some of its rows opens anew."""

    kinds: str
    widths: list[float]
    #: At which it fits the frame's width.
    scale: float
    header: str = ""

    def around(self, rows: list[str]) -> str:
        if self.header:
            rows = [r"\toprule", self.header + r" \midrule", *rows, r"\bottomrule"]
        opening = rf"\fitwidth{{\begin{{tabular}}[t]{{@{{}}{self.kinds}@{{}}}}"
        return "\n".join([opening, *rows, r"\end{tabular}}"])


class _Item(NamedTuple):
    """A paragraph or a row, its height in lines, and the kind of place at which it begins."""

    latex: str
    height: float
    cut: str = "block"
    grid: _Grid | None = None


def _height(latex: str, width: float) -> float:
    natural = extents.width(latex)
    lines = 1 if natural <= width else math.ceil(1.1 * natural / width)
    tallest = max(part.count(r" \\ ") for part in latex.split(r"\end{bmatrix}"))
    return lines * (1 + (tallest if lines == 1 else tallest / 2)) + 0.3 * (r"\frac" in latex)


def _paragraph(paragraph: Paragraph) -> _Item:
    latex = line(paragraph.line)
    height, least = _height(latex, 1.1 * _WIDTH), extents.least_width(latex)
    if least > _WIDTH:
        latex = rf"\fitwidth{{\parbox[t]{{{least:.1f}em}}{{\raggedright {latex}}}}}"
    return _Item(latex, height)


def _column(texts: list[str], share: float) -> tuple[str, float]:
    """Its kind for `tabular`, and its width."""
    need = max(map(extents.width, texts))
    width = max(share, *map(extents.least_width, texts))
    return (f"Y{{{width:.1f}em}}", width) if width < need else ("l", need)


def _grid(rows: list[list[list[str]]], squeeze: float, last: float = math.inf) -> _Grid:
    """Where `squeeze` times the room is too little, the last column gets `last`, and lines wrap."""
    columns = [[text for cell in cells for text in cell] or [""] for cells in zip(*rows)]
    shares = [max(map(extents.width, texts)) for texts in columns]
    room = _WIDTH - len(columns) + 1
    if sum(shares) > squeeze * room:
        shares[-1] = min(shares[-1], last)
    if sum(shares) > squeeze * room:
        shares = extents.shared_out(shares, room)
    kinds, widths = zip(*map(_column, columns, shares))
    return _Grid("".join(kinds), list(widths), min(1.0, room / max(sum(widths), 1.0)))


def _row(texts: Sequence[str], grid: _Grid, cut: str) -> _Item:
    height = max(map(_height, texts, grid.widths)) + _ROW_GAP
    return _Item(" & ".join(texts) + r" \\[0.2em]", grid.scale * height, cut, grid)


def _table(table: Table) -> Iterator[_Item]:
    header, rows = list(map(line, table.header)), [list(map(cell_lines, r)) for r in table.rows]
    grid = _grid([[[title] for title in header], *rows], _TABLE_SQUEEZE)
    grid.header = " & ".join(header) + r" \\"
    for cells in rows:
        for k, texts in enumerate(itertools.zip_longest(*cells, fillvalue="")):
            yield _row(texts, grid, "within" if k else "row")


def _display(display: Display) -> Iterator[_Item]:
    """A formula with no note may run on into the notes' column."""
    rows = [[line(each) for (each,) in cells] for cells in display.cells()]
    if not any(row.note for row in display.rows):
        grid = _grid([[[text] for text in texts] for texts in rows], _SQUEEZE)
        yield from (_row(texts, grid, "row") for texts in rows)
        return
    noted = ([*texts[:-2], *(texts[-2:] if texts[-1] else ["", ""])] for texts in rows)
    grid = _grid([[[text] for text in texts] for texts in noted], _SQUEEZE, _NOTES)
    room = _WIDTH / grid.scale - sum(grid.widths[:-2]) - len(grid.widths) + 2
    for (*margin, formula, note), row in zip(rows, display.rows):
        cut = "label" if row.label else "row" if note else "within"
        if note:
            yield _row([*margin, formula, rf"\aside{{{note}}}"], grid, cut)
            continue
        kind, width = _column([formula], room)
        kind = ("" if margin else "@{}") + kind + "@{}"
        wide = _row([*margin, rf"\multicolumn{{2}}{{{kind}}}{{{formula}}}"], grid, cut)
        yield wide._replace(height=grid.scale * (_height(formula, width) + _ROW_GAP))


def _items(blocks: Sequence[Block]) -> Iterator[_Item]:
    for previous, block in zip([None, *blocks], blocks):
        cut = "within" if previous and leads_in(previous) else "block"
        if isinstance(block, Paragraph):
            yield _paragraph(block)._replace(cut=cut)
        elif isinstance(block, Display | Table):
            first, *others = _display(block) if isinstance(block, Display) else _table(block)
            follows_words = cut == "block" and isinstance(previous, Paragraph)
            yield from (first._replace(cut="after words" if follows_words else cut), *others)


def _by_block(items: Sequence[_Item]) -> list[list[_Item]]:
    return [list(own) for _, own in itertools.groupby(items, lambda item: item.grid or id(item))]


def _fill(items: Sequence[_Item]) -> float:
    grids = [own[0].grid for own in _by_block(items)]
    heads = sum(_HEAD * grid.scale for grid in grids if grid and grid.header)
    return (sum(item.height for item in items) + heads + _GAP * (len(grids) - 1)) / _HEIGHT


def _frames(blocks: Sequence[Block]) -> list[str]:
    """Few frames, evenly filled and ended at good places, by dynamic programming."""
    items = list(_items(blocks))
    best: list[tuple[float, list[list[_Item]]]] = [(0.0, [])]
    for stop in range(1, len(items) + 1):
        ways: list[tuple[float, list[list[_Item]]]] = []
        for start in reversed(range(stop)):
            fill = _fill(items[start:stop])
            if ways and fill > _SQUEEZE:
                break
            cost = 1 + _CUTS[items[start].cut] + (1 - fill) ** 2 * (20 if fill > 1 else 1)
            ways.append((best[start][0] + cost, [*best[start][1], items[start:stop]]))
        best.append(min(ways, key=lambda way: way[0]))
    return ["\n\n".join(map(_written, _by_block(frame))) for frame in best[-1][1]]


def _written(items: list[_Item]) -> str:
    latex, grid = [item.latex for item in items], items[0].grid
    return grid.around(latex) if grid else latex[0]


def _subsections(section: Section) -> Iterator[Section]:
    title, blocks = section.title, list[Block]()
    for block in section.blocks:
        if isinstance(block, Heading):
            yield Section(title, blocks)
            title, blocks = block.title, []
        else:
            blocks.append(block)
    yield Section(title, blocks)


def write(sections: Sequence[Section], title: str, subtitle: str) -> str:
    parts = [
        _PREAMBLE,
        rf"\title{{{escaping.latex(title)}}}\subtitle{{{escaping.latex(subtitle)}}}\date{{}}",
        "\\begin{document}\n\\begin{frame}[plain]{}\\titlepage\\end{frame}",
    ]
    for heading, blocks in itertools.chain.from_iterable(map(_subsections, sections)):
        frames = _frames(blocks)
        for number, body in enumerate(frames, 1):
            count = f" ({number}/{len(frames)})" if len(frames) > 1 else ""
            parts.append(
                f"\\begin{{frame}}[t]{{{escaping.latex(heading)}{count}}}\n"
                f"\\fitheight{{%\n{body}}}\n\\end{{frame}}"
            )
    return "\n\n".join([*parts, r"\end{document}"]) + "\n"
