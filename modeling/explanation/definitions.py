"""Says what each piece of notation and of data means, before the block that first has it."""

from collections.abc import Iterator, Sequence

from asynppg.modeling.explanation.formulas.indexing import INDEX_BRACKET
from asynppg.modeling.rendering import notation as n
from asynppg.modeling.rendering.document import (
    Block,
    Display,
    Line,
    Paragraph,
    Row,
    formulas_in,
    labelled,
    leads_in,
)
from asynppg.modeling.rendering.notation import Math
from asynppg.modeling.rendering.prose import enumerated

_LONGEST_INLINE = 40
_CONES = {
    "exp": "exponential",
    "pow": "power",
    "soc": "second-order",
    "rel": "relative-entropy",
}
_FUNCTIONS = {
    "clip": "keeps each entry of its first argument between the other two",
    "soft": "moves each entry of its first argument toward 0, by at most its second",
    "sigmoid": "is the derivative of log(1 + exp(·))",
    "softmax": "divides each entry's exponential by the sum of them all",
    "huber": "squares an entry up to the size in its subscript, and grows linearly beyond",
    "geomean": "is the geometric mean",
    "eig": "lists a matrix's eigenvalues",
    "svd": "lists a matrix's singular values",
    "vec": "stacks a matrix's columns",
    "mat": "turns stacked columns back into their matrix",
    "vech": "lists the free entries of a symmetric matrix",
    "free": "lists the free entries of a matrix with a pattern",
    "triu": "lists the entries above the diagonal",
}
#: Each is recognised by its LaTeX, which no name of the user's can imitate.
_NOTATION: dict[str, Line] = {
    INDEX_BRACKET: ["entries in brackets count as in Python"],
    n.sign("∘").latex: [n.glyph("∘"), " multiplies entry by entry"],
    n.sign("⊗").latex: [n.glyph("⊗"), " is the Kronecker product"],
    n.ONES.latex: [n.ONES, " is a vector of ones"],
    r"\rVert _{\mathrm{F}}": [n.norm(n.glyph("·"), "F"), " is the Frobenius norm"],
    r"\rVert _{\ast}": [n.norm(n.glyph("·"), "∗"), " is the nuclear norm"],
    n.sign("⪰").latex: [n.row(n.glyph("⪰"), n.SPACE, n.ZERO), " means positive semidefinite"],
    **{
        f"{n.CONE.latex}_{{{n.word(short).latex}": [
            n.subscript(n.CONE, n.word(short)),
            f" is the {name} cone",
        ]
        for short, name in _CONES.items()
    },
    **{n.word(name).latex: [n.word(name), f" {does}"] for name, does in _FUNCTIONS.items()},
}


def _listed(label: str, items: Sequence[Line]) -> Paragraph:
    return Paragraph([f"{label}: ", *enumerated(items, "; ", "; "), "."])


class Definitions:
    def __init__(self) -> None:
        self._known: set[Math | str] = set()

    def _before(self, block: Block, label: str) -> Iterator[Block]:
        formulas = formulas_in(block)
        latex = " ".join(formula.latex for formula in formulas)
        used = [key for key in _NOTATION if key in latex and key not in self._known]
        needs = dict.fromkeys(need for formula in formulas for need in formula.needs)
        data = [need for need in needs if need not in self._known]
        self._known.update(used, data)
        if used:
            yield _listed("Notation", [_NOTATION[key] for key in used])
        large = [need for need in data if need.is_tall and len(need.text) > _LONGEST_INLINE]
        if small := [[need] for need in data if need not in large]:
            yield _listed(label, small)
        if large:
            yield Display(labelled("" if small else f"{label}:", map(Row, large)))

    def inserted(self, blocks: Sequence[Block], label: str = "Data") -> list[Block]:
        told: list[Block] = []
        for block in blocks:
            place = len(told) - bool(told and leads_in(told[-1]))
            told[place:place] = self._before(block, label)
            told.append(block)
        return told
