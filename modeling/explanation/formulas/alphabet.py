"""The letters of one lesson. The user's names come first, and the paper's symbols give way."""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator

import cvxpy as cp

from asynppg.modeling.rendering import notation as n
from asynppg.modeling.rendering import prose
from asynppg.modeling.rendering.document import Paragraph
from asynppg.modeling.rendering.notation import Math
from asynppg.translators.ir.declaration import Declaration

#: The paper's symbols, each with those that stand in for it where the user has taken it.
_PAPERS = {
    "x": "z w ξ",
    "A": "M G T",
    "f": "φ ψ g",
    "h": "ψ g χ",
    "i": "n ι o",
    "Ω": "Γ Θ Φ",
    "y": "s σ ζ",
    "b": "c e g",
    "λ": "π ω χ",
    "η": "δ ε ι",
    "L": "Λ U V",
    "μ": "σ ε δ",
    "H": "T W N",
    "D": "Δ V Z",
    "m": "n o s",
    "P": "N U V",
    "α": "ε δ ω",
    "β": "ω δ ε",
    "Q": "U V Y",
    "Π": "Ψ Φ Ξ",
}
#: The same for those that only the lesson has: indices, dummies and other methods' constants.
_LESSONS = {
    "d": "old past",
    "I": "Id Eye",
    "j": "a e o",
    "k": "t n s",
    "l": "e o q",
    "r": "s q e",
    "R": "V G W",
    "v": "w q e",
    "ν": "ω χ ζ",
    "γ": "δ ε ω",
    "ρ": "ζ χ ω",
    "τ": "ζ ι χ",
}
_SPARE = "uwzstnpqgθξφψ"
_VECTORS = ("x", "A", "I", "v")


def _letters(name: str) -> str:
    """What a name begins with, since x1, x_max and x[0] all read as an x with a subscript."""
    head = re.match(r"[^\W\d_]*", unicodedata.normalize("NFKC", name))
    return n.GREEK_LETTERS.get(head[0], head[0]) if head else ""


def _names(declaration: Declaration) -> Iterator[str]:
    variables = list(declaration.variables())
    ends = (end for variable in variables for end in variable.bounds or ())
    items = [*declaration.costs(), *declaration.constraints(), *ends]
    yield from (party.name for party in declaration.parties)
    yield from (variable.name() for variable in variables)
    for item in items:
        if isinstance(item, cp.Expression | cp.Constraint):
            yield from (parameter.name() for parameter in item.parameters())


class Alphabet:
    """Formulas are given in the paper's letters, and come out in those that this model leaves."""

    def __init__(self, declaration: Declaration) -> None:
        given = set(_names(declaration))
        self._taken = set(map(_letters, given))
        choices = _PAPERS | _LESSONS
        displaced = [symbol for symbol in choices if symbol in self._taken]
        self._taken.update(choices)
        names = {symbol: symbol for symbol in choices}
        names |= {symbol: self.take(choices[symbol].split()) for symbol in displaced}
        self._symbols = {symbol: _typeset(symbol, name) for symbol, name in names.items()}
        #: The paper's symbols that had to give way, each with its stand-in.
        self.renamed = [(_typeset(s, s), self[s]) for s in displaced if s in _PAPERS]
        #: What the standard form is called. A plant's power may well be named P1.
        self.form = "P1"
        if any(unicodedata.normalize("NFKC", name) in ("P1", "P_1") for name in given):
            self.form = self.take(["SF", "Std"])

    def __getitem__(self, symbol: str) -> Math:
        return self._symbols[symbol]

    def take(self, wishes: Iterable[str]) -> str:
        """The first of the wishes that is free, or any letter, or the very first wish repeated."""
        first, *others = wishes
        letters = _SPARE.upper() if first.isupper() else _SPARE
        repeated = (first * count for count in itertools.count(2))
        spare = itertools.chain([first], others, letters, repeated)
        chosen = next(name for name in spare if name not in self._taken)
        self._taken.add(chosen)
        return chosen

    def take_all(self, wishes: str) -> list[str]:
        """All that are free, and at least one."""
        free = [name for name in wishes if name not in self._taken] or [self.take(wishes)]
        self._taken.update(free)
        return free

    def formula(self, text: str) -> Math:
        return prose.formula(text, self._symbols)

    def prose(self, text: str) -> list[str | Math]:
        return prose.prose(text.replace("P1", self.form), self._symbols)

    def paragraph(self, text: str) -> Paragraph:
        return Paragraph(self.prose(text))


def _typeset(symbol: str, name: str) -> Math:
    is_bold = symbol in _VECTORS and len(name) == 1 and name.isascii()
    return n.bold(name) if is_bold else n.identifier(name)
