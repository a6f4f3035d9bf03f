"""Small tables for a terminal and for a notebook."""

import html
import textwrap
from collections.abc import Sequence


def table(title: str, rows: Sequence[Sequence[str]], notes: Sequence[str] = ()) -> str:
    """Aligned columns. A row's last cell may run on, and does not widen its column."""
    count = max(map(len, rows))
    widths = [
        max((len(row[k]) for row in rows if k < len(row) - 1), default=0) for k in range(count)
    ]
    lines = [
        "  " + "   ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip()
        for row in rows
    ]
    return "\n".join([title, *lines, *(textwrap.fill(note, 96) for note in notes)])


def html_table(title: str, rows: Sequence[Sequence[str]], notes: Sequence[str] = ()) -> str:
    """The same for a notebook, whose typesetter is told to leave dollar signs in names alone."""
    cell = '<td style="text-align:left">{}</td>'.format
    body = "".join(f"<tr>{''.join(cell(html.escape(text)) for text in row)}</tr>" for row in rows)
    after = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><strong>{html.escape(title)}</strong>'
        f"<table>{body}</table>{after}</div>"
    )
