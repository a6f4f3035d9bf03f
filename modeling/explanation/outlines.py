"""Remote agents in a lesson: each is known by its outline, and stands in formulas as one cost."""

from asynppg.modeling.explanation.formulas.alphabet import Alphabet
from asynppg.modeling.rendering import notation as n
from asynppg.modeling.rendering.document import Block, Cell, Paragraph, Table
from asynppg.modeling.rendering.phrases import counted
from asynppg.translators.ir.declaration import Declaration, Outline

ELSEWHERE = "on its worker"
_MOST_LISTED = 6


def _cells(outline: Outline) -> list[Cell]:
    shown = list(outline.exposed.items())[:_MOST_LISTED]
    exposed: Cell = [[f"{name} in ", n.reals(shape)] for name, shape in shown]
    exposed = [*exposed, *[[n.DOTS]] * (len(shown) < len(outline.exposed))]
    members = [counted(outline.members, "member")] if outline.members else []
    variables = f"{counted(outline.variables, 'variable')} of {outline.entries:,} entries"
    kept = [counted(outline.terms, "cost term"), counted(outline.constraints, "constraint")]
    return [[[outline.name]], exposed, [[", ".join([*members, variables, *kept])]]]


def blocks(declaration: Declaration, alphabet: Alphabet) -> list[Block]:
    outlines = [party.outline for party in declaration.remote.values() if party.outline]
    if not outlines:
        return []
    rows = list(map(_cells, outlines[:_MOST_LISTED]))
    if unshown := len(outlines) - len(rows):
        rows.append([[[n.DOTS]], [], [[f"Not shown: {counted(unshown, 'more remote agent')}"]]])
    words = alphabet.prose(
        "A remote agent's costs and constraints stay on its worker, where they are rewritten in "
        "the same way. Here it decides only what it exposes, and $R$ is the least cost at which it "
        "can give those values. That is convex, and infinite where it cannot:"
    )
    return [Paragraph(words), Table([["remote agent"], ["exposes"], ["keeps"]], rows)]
