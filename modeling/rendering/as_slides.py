"""A lesson as Beamer slides.

Estimates decide where lines and frames end. What they miss cannot run off a frame: no column is
narrower than its widest word, and TeX itself scales down whatever is still too wide or too tall.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from asynppg.modeling.rendering import escaping, extents
from asynppg.modeling.rendering.as_latex import cell_lines, line
from asynppg.modeling.rendering.document import Block, Cell, Display, Paragraph, Section, leads_in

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
  \setbeamertemplate{footline}[frame number]
\else
  \documentclass[10pt]{article}
  \usepackage[papersize={160mm,90mm},hmargin=8mm,top=3mm,bottom=4mm,footskip=2mm]{geometry}
  \usepackage{amsmath,amssymb,graphicx,xcolor}
  \renewcommand{\familydefault}{\sfdefault}
  \setlength{\parindent}{0pt}
  \renewenvironment{frame}[2][]{{\Large\color{heading}#2\strut}\par\medskip}{\clearpage}
  \makeatletter
  \renewcommand{\@oddfoot}{\hfill\tiny\thepage}
  \newcommand{\subtitle}[1]{\newcommand{\@subtitle}{#1}}
  \renewcommand{\titlepage}{\vspace{18mm}{\centering\color{heading}%
    {\Large\@title\par}\medskip\@subtitle\par}}
  \makeatother
\fi
\usepackage{lmodern,array,booktabs}
\definecolor{heading}{rgb}{0.08,0.33,0.56}
\newcommand{\asynppgnew}{\color[rgb]{0.78,0.25,0.03}}
\newcolumntype{Y}[1]{>{\raggedright\arraybackslash\hangindent=1em}p{#1}}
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
#: The text's width in em, and a frame's height in lines.
_WIDTH, _HEIGHT = 40.5, 17.5
#: A frame may be scaled down by this much to keep together what belongs together.
_SQUEEZE = 1.25
_GAP, _ROW_GAP, _RULES = 0.6, 0.2, 1.2


class _Set(NamedTuple):
    """Some LaTeX, and its height in lines."""

    latex: str
    height: float


def _height(latex: str, width: float) -> float:
    natural = extents.width(latex)
    lines = 1 if natural <= width else math.ceil(1.05 * natural / width)
    tallest = max(part.count(r" \\ ") for part in latex.split(r"\end{bmatrix}"))
    return lines * (1 + (tallest if natural <= width else tallest / 2)) + 0.3 * (r"\frac" in latex)


def _paragraph(paragraph: Paragraph) -> _Set:
    latex = line(paragraph.line)
    height, least = _height(latex, 1.08 * _WIDTH), extents.least_width(latex)
    if least > _WIDTH:
        latex = rf"\fitwidth{{\parbox[t]{{{least:.1f}em}}{{\raggedright {latex}}}}}"
    return _Set(latex, height)


def _columns(rows: list[list[list[str]]], room: float) -> tuple[str, list[float], float]:
    """The columns for `tabular`, their widths, and the scale at which they will fit."""
    columns = [[text for cell in cells for text in cell] or [""] for cells in zip(*rows)]
    needs = [max(map(extents.width, texts)) for texts in columns]
    room -= len(columns) - 1
    # Slightly smaller type reads better than a wrapped formula.
    shares = needs if sum(needs) <= 1.15 * room else extents.shared_out(needs, room)
    kinds, widths = "", []
    for texts, need, share in zip(columns, needs, shares):
        widths.append(min(need, max(share, *map(extents.least_width, texts))))
        kinds += f"Y{{{widths[-1]:.1f}em}}" if widths[-1] < need else "l"
    return kinds, widths, min(1.0, room / max(sum(widths), 1.0))


def _row(cells: list[list[str]], widths: list[float]) -> list[_Set]:
    """A row of `tabular` for each line of its tallest cell."""
    rows = []
    for k in range(max(1, *map(len, cells))):
        texts = [cell[k] if k < len(cell) else "" for cell in cells]
        rows.append(_Set(" & ".join(texts) + r" \\", max(map(_height, texts, widths))))
    return rows


def _in_parts(rows: list[_Set], room: float) -> Iterator[list[_Set]]:
    """All together if a frame can hold them, and else in parts of about the same height."""
    total = sum(row.height for row in rows)
    count = 1 if total <= _SQUEEZE * room else math.ceil(total / room)
    part: list[_Set] = []
    for row in rows:
        part.append(row)
        if sum(each.height for each in part) >= total / count:
            yield part
            part = []
    if part:
        yield part


def _tabular(header: list[Cell], rows: Sequence[Sequence[Cell]], room: float) -> Iterator[_Set]:
    """A display has no header, and no rules."""
    written = [list(map(cell_lines, cells)) for cells in ([header] if header else []) + list(rows)]
    kinds, widths, scale = _columns(written, _WIDTH)
    head = [r"\toprule", _row(written.pop(0), widths)[0].latex + r" \midrule"] if header else []
    body: list[_Set] = []
    for cells in written:
        first, *others = _row(cells, widths)
        gap = r"\addlinespace[0.25em] " if body else ""
        body += [_Set(gap + first.latex, first.height + _ROW_GAP), *others]
    frame = 1 + _RULES if header else 0
    for part in _in_parts(body, room / scale - frame):
        lines = [*head, *(row.latex for row in part), *[r"\bottomrule"] * bool(header)]
        latex = "\n".join([rf"\fitwidth{{\begin{{tabular}}[t]{{@{{}}{kinds}@{{}}}}", *lines])
        yield _Set(latex + "\n\\end{tabular}}", scale * (frame + sum(row.height for row in part)))


def _set(block: Block, room: float) -> list[_Set]:
    """In as many parts as it needs frames."""
    if isinstance(block, Paragraph):
        return [_paragraph(block)]
    if isinstance(block, Display):
        return list(_tabular([], block.cells(), room))
    return list(_tabular([[title] for title in block.header], block.rows, room))


def _units(blocks: Sequence[Block]) -> Iterator[list[_Set]]:
    """What no frame should end within: a block, with the words that lead into it."""
    lead: list[_Set] = []
    for block in blocks:
        first, *others = _set(block, _HEIGHT - min(_total(lead), _HEIGHT / 3))
        lead.append(first)
        if not leads_in(block):
            yield lead
            yield from ([part] for part in others)
            lead = []
    if lead:
        yield lead


def _total(parts: Sequence[_Set]) -> float:
    return sum(part.height + _GAP for part in parts) - _GAP * bool(parts)


def _frames(blocks: Sequence[Block]) -> list[list[_Set]]:
    """The fewest frames, filled as evenly as they can be, by dynamic programming."""
    units = list(_units(blocks))
    best: list[tuple[float, list[list[_Set]]]] = [(0.0, [])]
    for stop in range(1, len(units) + 1):
        ways = []
        for start in range(stop):
            frame = [part for unit in units[start:stop] for part in unit]
            fill = _total(frame) / _HEIGHT
            if fill <= _SQUEEZE or start == stop - 1:
                cost = 1 + (1 - min(fill, 1.0)) ** 2 + 20 * max(fill - 1, 0.0) ** 2
                ways.append((best[start][0] + cost, [*best[start][1], frame]))
        best.append(min(ways, key=lambda way: way[0]))
    return best[-1][1]


def write(sections: Sequence[Section], title: str, subtitle: str) -> str:
    parts = [
        _PREAMBLE,
        rf"\title{{{escaping.latex(title)}}}\subtitle{{{escaping.latex(subtitle)}}}\date{{}}",
        "\\begin{document}\n\\begin{frame}[plain]{}\\titlepage\\end{frame}",
    ]
    for heading, blocks in sections:
        frames = _frames(blocks)
        for number, frame in enumerate(frames, 1):
            count = f" ({number}/{len(frames)})" if len(frames) > 1 else ""
            body = "\n\n".join(part.latex for part in frame)
            parts.append(
                f"\\begin{{frame}}[t]{{{escaping.latex(heading)}{count}}}\n"
                f"\\fitheight{{%\n{body}}}\n\\end{{frame}}"
            )
    return "\n\n".join([*parts, r"\end{document}"]) + "\n"
