"""A lesson in HTML, with its formulas in MathML, which browsers typeset without scripts."""

import html
from collections.abc import Sequence

from asynppg.modeling.rendering.document import Block, Display, Heading, Line, Paragraph, Section
from asynppg.modeling.rendering.escaping import one_line
from asynppg.modeling.rendering.notation import BREAK, POINTER, Math, marked

#: A formula of no more characters than this stays on one line.
_UNBROKEN = 24
STYLE = """<style>
.asynppg { max-width: 62em; line-height: 1.5; overflow-wrap: break-word }
.asynppg math { font-size: 1.1em; font-family: "Latin Modern Math", "STIX Two Math",
  "Cambria Math", math }
.asynppg h4 { font: 600 1em system-ui, sans-serif; margin: 1.6em 0 0.4em }
.asynppg .entry { text-align: right; text-align: -webkit-right; padding: 0.1em 0.35em }
.asynppg .new { color: #c8500f }
.asynppg .wide { overflow: auto hidden; margin: 0.9em 0 }
.asynppg table { border-collapse: collapse; table-layout: auto; margin: 0; font-size: 0.95em;
  border-top: 2px solid #8889; border-bottom: 2px solid #8889 }
.asynppg th, .asynppg td { text-align: left; vertical-align: baseline; padding: 0.3em 0.9em }
.asynppg th { font-weight: 600; border-bottom: 1px solid #8889 }
.asynppg tr + tr > td { border-top: 1px solid #8883 }
.asynppg td > div { padding-left: 1em; text-indent: -1em }
.asynppg td math { text-indent: 0 }
.asynppg table.display { border: 0; margin-left: 1em; font-size: 1em }
.asynppg .display tr { background: none }
.asynppg .display tr > td { border: 0; padding: 0.22em 0.4em }
.asynppg .display .label { white-space: nowrap }
.asynppg .display .note { padding-left: 2em; font-size: 0.85em; opacity: 0.7 }
</style>"""


def _math(formula: Math) -> str:
    is_short = len(formula.text) <= _UNBROKEN
    chunks = [formula.mathml.replace(BREAK, "")] if is_short else formula.mathml.split(BREAK)
    return "<wbr>".join(f"<math>{chunk}</math>" for chunk in chunks if chunk)


def _line(line: Line) -> str:
    return "".join(
        html.escape(one_line(part)) if isinstance(part, str) else _math(part) for part in line
    )


def _block(block: Block) -> str:
    if isinstance(block, Heading):
        return f"<h4>{_line([block.title])}</h4>"
    if isinstance(block, Paragraph):
        return f"<p>{_line(block.line)}</p>"
    if isinstance(block, Display):
        rows = "".join(
            f'<tr><td class="label">{html.escape(label)}</td>'
            f"<td>{_math(marked(POINTER)) * formula.is_marked}</td>"
            f'<td><div>{_math(formula)}</div></td><td class="note">{_line(note)}</td></tr>'
            for formula, label, note in block.rows
        )
        return f'<div class="wide"><table class="display">{rows}</table></div>'
    header = "".join(f"<th>{_line(title)}</th>" for title in block.header)
    body = ""
    for row in block.rows:
        cells = ("".join(f"<div>{_line(line)}</div>" for line in cell) for cell in row)
        body += "<tr>" + "".join(f"<td>{cell}</td>" for cell in cells) + "</tr>"
    table = f"<table><thead><tr>{header}</tr></thead><tbody>{body}</tbody></table>"
    return f'<div class="wide">{table}</div>'


def blocks(parts: Sequence[Block]) -> str:
    """The classes tell a notebook's typesetter to leave dollar signs in names alone."""
    opening = '<div class="asynppg tex2jax_ignore mathjax_ignore">'
    return "\n".join([opening, *map(_block, parts), "</div>"])


def write(sections: Sequence[Section]) -> str:
    parts = (f"<h3>{_line([title])}</h3>\n{blocks(content)}" for title, content in sections)
    return "\n".join([STYLE, *parts])
