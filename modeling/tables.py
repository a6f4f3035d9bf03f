"""Small tables for a terminal."""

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
