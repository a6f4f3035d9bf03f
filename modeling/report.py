"""One offline page with a model's lesson, figures, solution and cross-check."""

import base64
import html
import io
from collections.abc import Callable, Iterator

import numpy as np
from matplotlib.figure import Figure

from asynppg.backend.common.arrays import Array
from asynppg.backend.common.errors import ModelError
from asynppg.modeling import plots
from asynppg.modeling.explanation.explanation import Explanation
from asynppg.modeling.reference.centralized import duals
from asynppg.modeling.rendering import as_html
from asynppg.modeling.rendering.escaping import one_line
from asynppg.modeling.rendering.tables import html_table
from asynppg.modeling.solving.result import Result
from asynppg.modeling.verification.verify import Verification
from asynppg.translators.compat import internals
from asynppg.translators.ir.declaration import Declaration
from asynppg.translators.ir.naming import brief

_FIGURES: list[tuple[Callable[..., object], str]] = [
    (plots.graph, "Who shares a row of A with whom."),
    (plots.clock, "Who acts on which tick."),
    (plots.states, "The variables, on their way to the optimum."),
    (plots.prices, "The prices of the coupling constraints."),
    (plots.error, "The errors, against a line that falls as 1/K."),
]
_STYLE = """
body { font: 17px/1.5 Georgia, "Times New Roman", serif; color: #1c1c1c; background: #fff;
  max-width: 62em; margin: 2.5em auto; padding: 0 1.2em }
h1, h2 { font-family: system-ui, sans-serif; line-height: 1.2 }
h2 { font-size: 1.25em; margin-top: 2em; break-after: avoid }
nav { columns: 2 18em; font: 0.9em/1.7 system-ui, sans-serif }
nav a { display: block; color: #14558f; text-decoration: none }
figure { margin: 1.5em 0; text-align: center; break-inside: avoid }
figure img { width: 44em; max-width: 100% }
figcaption { font-size: 0.9em; color: #555 }
.summary { display: flex; flex-wrap: wrap; gap: 1em 3em }
.summary > div { flex: 1 1 22em }
.summary.wide > div { flex-basis: 100% }
.summary.wide td:not(:last-child) { white-space: nowrap }
.summary table { border-collapse: collapse; margin-top: 0.4em; font-size: 0.9em }
.summary td { padding: 0.2em 1.2em 0.2em 0; border-top: 1px solid #8883; vertical-align: top }
@media print { nav { display: none } body { font-size: 11pt; margin: 0 } }
"""
_MOST_ROWS, _MOST_AGENTS, _MOST_ENTRIES = 60, 20, 24
# An entry below this share of both 1 and its array's largest is what the solver left of a 0.
_SPECK = 1e-10
_RUN, _SOLUTION, _VERDICT = "The run", "The solution", "The result and its cross-check"


def _figures(result: Result) -> Iterator[str]:
    for draw, caption in _FIGURES:
        figure, image = Figure(figsize=(7, 4), layout="constrained"), io.BytesIO()
        try:
            draw(result, ax=figure.subplots())
        except ModelError:  # This run has nothing for that figure to show.
            continue
        figure.savefig(image, format="svg", metadata={"Date": None})
        source = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
        picture = f'<img alt="{caption}" src="{source}">'
        yield f"<figure>{picture}<figcaption>{caption}</figcaption></figure>"


def _numbers(value: Array) -> str:
    """All entries of a small array, row by row. Of a large one, the first few and the range."""
    speck = _SPECK * min(np.abs(value).max(initial=0.0), 1.0)
    value = np.where(np.abs(value) < speck, 0.0, value)
    if value.ndim == 2 and value.size <= _MOST_ENTRIES:
        return "; ".join(map(_numbers, value))
    if value.size <= _MOST_ENTRIES:
        return ", ".join(f"{entry + 0.0:.6g}" for entry in value.flat)
    first = _numbers(value.flat[: _MOST_ENTRIES // 4])
    return f"{first}, … ({value.size:,} entries, from {value.min():.6g} to {value.max():.6g})"


def _solution(declaration: Declaration) -> Iterator[str]:
    """The present values and prices, which are also the ones that the cross-check judges."""
    values = [
        (
            party.name,
            variable.name(),
            str(variable.shape or "scalar"),
            internals.dense_value(variable),
        )
        for party in declaration.parties
        for variable in party.variables
        if internals.stored_value(variable) is not None
    ]
    found = duals(declaration)
    prices = [
        (brief(constraint), part)
        for constraint in declaration.coupling
        for part in found.get(id(constraint), ())
    ]
    for title, head, rows in (
        ("Variables", ("agent", "variable", "shape", "value"), values),
        ("Prices", ("coupling constraint", "dual value"), prices),
    ):
        shown = [(*map(str, row[:-1]), _numbers(np.asarray(row[-1]))) for row in rows[:_MOST_ROWS]]
        rest = [f"… and {len(rows) - len(shown):,} more"] if len(rows) > len(shown) else []
        if shown:
            yield html_table(title, [head, *shown], rest)


def page(
    title: str,
    declaration: Declaration,
    explanation: Explanation,
    result: Result,
    verify: Callable[[], Verification],
) -> str:
    try:
        verdict = verify()._beside(result)._repr_html_()
    except ModelError as refusal:
        verdict = f"<p>No cross-check was made. {html.escape(str(refusal))}</p>"
    parts = {section.title: as_html.blocks(section.blocks) for section in explanation._sections}
    if figures := list(_figures(result)):
        parts[_RUN] = "\n".join(figures)
    if result.value is not None and np.isfinite(result.value):
        tables = [html_table(*result.agents._table(_MOST_AGENTS)), *_solution(declaration)]
        parts[_SOLUTION] = f'<div class="summary wide">{"".join(tables)}</div>'
    parts[_VERDICT] = f'<div class="summary">{result._summary_html()}{verdict}</div>'
    heading = html.escape(one_line(title))
    links = "".join(f'<a href="#part{k}">{name}</a>' for k, name in enumerate(parts))
    body = "\n".join(
        f'<h2 id="part{k}">{name}</h2>\n{content}'
        for k, (name, content) in enumerate(parts.items())
    )
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{heading}</title>\n<style>{_STYLE}</style>\n{as_html.STYLE}\n</head>\n<body>\n"
        f"<h1>{heading}</h1>\n<nav>{links}</nav>\n{body}\n</body>\n</html>\n"
    )
