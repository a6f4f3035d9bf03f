"""The lesson's own sentences, with their short formulas typeset."""

import re
from collections.abc import Iterable, Mapping, Sequence

from asynppg.modeling.rendering import notation as n
from asynppg.modeling.rendering.document import Line
from asynppg.modeling.rendering.notation import Math

_TOKEN = re.compile(
    r" ?([-+=←∈≤≥]) ?|([_^])(\{.*?\}|\w)|‖(.*?)‖|(prox|argmin|[^\W\d_𝕀])|([\d.]+|.)",
)
_MARKS = {" ": n.SPACE, ",": n.COMMA, "∇": n.NABLA, "𝕀": n.INDICATOR}


def formula(text: str, symbols: Mapping[str, Math]) -> Math:
    """From a short formula in plain text, with `symbols` in the place of its letters."""
    parts: list[Math] = []
    for sign, script, scripted, normed, name, other in _TOKEN.findall(text.replace(", ", ",")):
        if script:
            attach = n.subscript if script == "_" else n.superscript
            parts.append(attach(parts.pop(), formula(scripted.strip("{}"), symbols)))
        elif sign:
            parts.append(n.sign(sign.replace("-", "−")))
        elif normed:
            parts.append(n.fenced(formula(normed, symbols), "‖‖"))
        elif name:
            parts.append(n.word(name) if len(name) > 1 else symbols[name])
        elif other == "'":
            parts.append(n.transposed(parts.pop()))
        else:
            parts.append(_MARKS.get(other) or n.literal(other))
    return parts[0] if len(parts) == 1 else n.row(*parts, binding=n.SUM)


def prose(text: str, symbols: Mapping[str, Math]) -> list[str | Math]:
    """Formulas stand between dollar signs, so this is never for text with a user's names in it."""
    parts = enumerate(text.split("$"))
    return [formula(part, symbols) if k % 2 else part for k, part in parts if part]


def enumerated(parts: Iterable[Line], last: str = " and ", comma: str = ", ") -> list[str | Math]:
    lines: Sequence[Line] = list(parts)
    joined: list[str | Math] = []
    for k, line in enumerate(lines):
        joined += [last if k == len(lines) - 1 else comma, *line] if k else line
    return joined
