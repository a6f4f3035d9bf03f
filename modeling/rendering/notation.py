"""Typeset mathematics, kept as plain text, LaTeX and MathML at once so that the three agree."""

import html
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from asynppg.modeling.rendering import escaping

#: How tightly a formula holds together, which decides where it needs parentheses.
SUM, PRODUCT, POWER, ATOM = range(4)
#: Marks the places in MathML where a line may break. Browsers do not find them on their own.
BREAK = "\n"
#: The same in LaTeX. A pair of braces after it would make the next minus sign a subtraction.
LATEX_BREAK = r"\penalty900\relax "
MARK = r"\asynppgnew"

_SIGNS = {
    "+": "+",
    "−": "-",
    "=": "=",
    "≠": r"\ne",
    "<": r"\mathrel{<}",
    ">": r"\mathrel{>}",
    "≤": r"\le",
    "≥": r"\ge",
    "⪰": r"\succeq",
    "∈": r"\in",
    "←": r"\leftarrow",
    "∘": r"\circ",
    "⊗": r"\otimes",
    "∗": r"\ast",
    "·": r"\cdot",
    "×": r"\times",
    ":": ":",
}
_FENCES = {
    "()": ("(", ")"),
    "[]": ("[", "]"),
    "{}": (r"\lbrace ", r"\rbrace "),
    "||": (r"\lvert ", r"\rvert "),
    "‖‖": (r"\lVert ", r"\rVert "),
}
GREEK_LETTERS = {name: letter for letter, name in escaping.GREEK.items()}
_RAISED = dict(zip("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹", strict=True)) | {"ᵀ": "ᵀ"}


@dataclass(frozen=True)
class Math:
    text: str
    latex: str
    mathml: str
    binding: int = ATOM
    is_tall: bool = False
    #: False if it holds a name that Markdown's formula renderers cannot be trusted with.
    is_portable: bool = True
    #: The definitions of the named data that it mentions.
    needs: tuple["Math", ...] = ()
    #: Its base and its subscript, if it is such a pair.
    lowered: tuple["Math", "Math"] | None = None

    @property
    def is_marked(self) -> bool:
        return MARK in self.latex

    @property
    def element(self) -> str:
        return f"<mrow>{self.mathml.replace(BREAK, '')}</mrow>"


def _built(parts: Sequence[Math], text: str, latex: str, mathml: str, binding: int = ATOM) -> Math:
    is_tall = any(part.is_tall for part in parts)
    is_portable = all(part.is_portable for part in parts)
    needs = tuple(need for part in parts for need in part.needs)
    return Math(text, latex, mathml, binding, is_tall, is_portable, needs)


def row(*parts: Math, binding: int = PRODUCT) -> Math:
    text = "".join(part.text for part in parts)
    latex = " ".join(part.latex for part in parts)
    return _built(parts, text, latex, "".join(part.mathml for part in parts), binding)


def joined(separator: Math, parts: Iterable[Math], binding: int = SUM) -> Math:
    pieces = [piece for part in parts for piece in (separator, part)][1:]
    return pieces[0] if len(pieces) == 1 else row(*pieces, binding=binding)


def sign(symbol: str) -> Math:
    """A binary operator or a relation."""
    spaced = ' lspace="0.28em" rspace="0.28em"' * (symbol == ":")  # Browsers take it for a comma.
    mathml = f'<mo form="infix"{spaced}>{html.escape(symbol)}</mo>{BREAK}'
    return Math(f" {symbol} ", _SIGNS[symbol], mathml)


def glyph(symbol: str) -> Math:
    """A sign by itself, as when it is explained."""
    return Math(symbol, f"{{{_SIGNS[symbol]}}}", f"<mi>{symbol}</mi>")


def related(*parts: Math | str) -> Math:
    """Formulas with signs between them, such as `related(x, "≤", y)`."""
    return row(*(sign(part) if isinstance(part, str) else part for part in parts), binding=SUM)


def letter(name: str) -> Math:
    """A Latin letter, or a Greek one by its name."""
    name = GREEK_LETTERS.get(name, name)
    latex = "\\" + escaping.GREEK[name] if name in escaping.GREEK else name
    upright = ' mathvariant="normal"' * (name in escaping.GREEK and name.isupper())
    return Math(name, latex, f"<mi{upright}>{name}</mi>")


def bold(name: str) -> Math:
    """A Latin letter that stands for a vector or a matrix of P1."""
    first = ord("𝐀") - ord("A") if name.isupper() else ord("𝐚") - ord("a")
    return Math(name, rf"\mathbf{{{name}}}", f"<mi>{chr(first + ord(name))}</mi>")


def word(name: str) -> Math:
    """The upright name of a function."""
    mathml = f'<mi mathvariant="normal">{html.escape(name)}</mi>'
    spaced = escaping.latex(name).replace(" ", r"\,")
    return Math(name, rf"\mathrm{{{spaced}}}", mathml)


def words(text: str) -> Math:
    mathml = f"<mtext>{html.escape(text).replace(' ', '&#160;')}</mtext>"
    return Math(text, rf"\text{{{escaping.latex(text)}}}", mathml)


def identifier(name: str) -> Math:
    """A user's name for a variable. It stays text, and is typeset as one italic symbol."""
    if name in GREEK_LETTERS or name in escaping.GREEK or re.fullmatch("[A-Za-z]", name):
        return replace(letter(name), text=name)
    if numbered := re.fullmatch("([A-Za-z]+)_?([0-9]+|(?<=_)[A-Za-z])", name):
        script = literal(numbered[2]) if numbered[2].isdecimal() else letter(numbered[2])
        return replace(subscript(identifier(numbered[1]), script), text=name)
    name = escaping.one_line(name)
    mathml = f'<mi style="font-style:italic;white-space:pre">{html.escape(name)}</mi>'
    font = "mathit" if re.fullmatch("[A-Za-z0-9]+", name) else "textit"
    pieces = (rf"\{font}{{{escaping.latex(piece)}}}" for piece in escaping.in_pieces(name))
    is_portable = bool(re.fullmatch("[A-Za-z0-9 ]+", name))
    return Math(name, escaping.LAST_RESORT.join(pieces), mathml, is_portable=is_portable)


def literal(text: str) -> Math:
    """Digits and punctuation."""
    latex = re.sub("[-+:,]", r"{\g<0>}", text)
    return Math(text, latex, f"<mn>{text.replace('-', '−').replace(' ', '&#8201;')}</mn>")


def number(value: float, digits: int = 6) -> Math:
    if value < 0:
        return row(MINUS, number(-value, digits), binding=SUM)
    if math.isinf(value):
        return Math("∞", r"\infty", "<mi>∞</mi>")
    text = f"{abs(value):.{digits}g}"
    if "e" not in text:
        return literal(text)
    mantissa, exponent = text.split("e")
    shown = superscript(literal("10"), number(int(exponent)))
    if mantissa != "1":
        shown = row(literal(mantissa), Math("", r"{\times}", "<mo>×</mo>"), shown)
    return replace(shown, text=f"{mantissa}e{int(exponent)}")


def fenced(inner: Math, pair: str = "()") -> Math:
    left, right = _FENCES[pair]
    if inner.is_tall:
        left, right = r"\left" + left, r"\right" + right
    stretchy = str(inner.is_tall).lower()
    opening, closing = (
        f'<mo stretchy="{stretchy}" lspace="0" rspace="0">{fence}</mo>' for fence in pair
    )
    mathml = f"{opening}{inner.mathml}{closing}"
    if inner.is_tall:
        mathml = f"<mrow>{opening}{inner.element}{closing}</mrow>"
    return _built([inner], pair[0] + inner.text + pair[1], left + inner.latex + right, mathml)


def lone_fence(fence: str) -> Math:
    """One of a pair of braces that stand on different lines."""
    mathml = f'<mo stretchy="false" lspace="0" rspace="0">{fence}</mo>'
    return Math(fence, _FENCES["{}"][fence == "}"], mathml)


def unbroken(part: Math) -> Math:
    """On one line in a browser, which takes the first break it finds. TeX weighs them itself."""
    return replace(part, mathml=part.mathml.replace(BREAK, ""))


def tight(part: Math, binding: int) -> Math:
    return part if part.binding >= binding else fenced(part)


def listed(parts: Iterable[Math]) -> Math:
    return joined(COMMA, parts)


def together(parts: Sequence[Math]) -> Math:
    """One symbol by itself, or several in parentheses."""
    return parts[0] if len(parts) == 1 else unbroken(fenced(listed(parts)))


def counting(first: int, last: int) -> Math:
    numbers = [literal(str(first)), DOTS, literal(str(last))]
    return unbroken(listed(numbers if last > first + 1 else numbers[::2]))


def quantified(condition: Math, over: Math) -> Math:
    gap = Math("", rf"\ {LATEX_BREAK}", f'<mspace width="0.3em"></mspace>{BREAK}')
    return row(condition, gap, words(" for "), unbroken(over), binding=SUM)


def call(name: Math | str, *arguments: Math) -> Math:
    head = word(name) if isinstance(name, str) else name
    return row(head, fenced(listed(arguments)), binding=ATOM)


def _script_text(script: Math) -> str:
    is_short = re.fullmatch(r"(?:[^\W_]|[∞∗.])+|\(.*\)", script.text)
    return script.text if is_short else "{" + script.text.replace(", ", ",") + "}"


def subscript(base: Math, script: Math) -> Math:
    text, parts = f"{base.text}_{_script_text(script)}", [base, script]
    if base.lowered:
        is_plain = "_" not in base.text
        base, first = base.lowered
        script = listed([first, script])
        text = text if is_plain else f"{base.text}_{_script_text(script)}"
    latex = f"{base.latex}_{{{script.latex}}}"
    mathml = f"<msub>{base.element}{script.element}</msub>"
    return replace(_built(parts, text, latex, mathml), is_tall=base.is_tall, lowered=(base, script))


def superscript(base: Math, script: Math) -> Math:
    base = tight(base, ATOM)
    raised = _RAISED.get(script.text) or "^" + _script_text(script)
    # A bare base lets LaTeX stack the two scripts, and break a line inside parentheses.
    latex = f"{base.latex}^{{{script.latex}}}"
    mathml = f"<msup>{base.element}{script.element}</msup>"
    if base.lowered:
        mathml = f"<msubsup>{''.join(p.element for p in (*base.lowered, script))}</msubsup>"
    shown = _built([base, script], base.text + raised, latex, mathml, POWER)
    return replace(shown, is_tall=base.is_tall)


def transposed(base: Math) -> Math:
    return superscript(base, Math("ᵀ", r"\top", '<mi mathvariant="normal">⊤</mi>'))


def fraction(top: Math, bottom: Math) -> Math:
    text = f"{tight(top, PRODUCT).text}/{tight(bottom, POWER).text}"
    latex = rf"\frac{{{top.latex}}}{{{bottom.latex}}}"
    mathml = f"<mfrac>{top.element}{bottom.element}</mfrac>"
    return replace(_built([top, bottom], text, latex, mathml, PRODUCT), is_tall=True)


def root(inner: Math) -> Math:
    text, latex = f"√({inner.text})", rf"\sqrt{{{inner.latex}}}"
    return _built([inner], text, latex, f"<msqrt>{inner.element}</msqrt>", POWER)


def norm(inner: Math, kind: str) -> Math:
    scripts = {"∞": number(math.inf), "∗": Math("∗", r"\ast", "<mo>∗</mo>"), "F": word("F")}
    shown = subscript(fenced(inner, "‖‖"), scripts.get(kind, literal(kind)))
    lowered = {"1": "₁", "2": "₂"}.get(kind)
    return replace(shown, text=f"‖{inner.text}‖{lowered}") if lowered else shown


def summed(index: Math, body: Math, last: Math | None = None) -> Math:
    sigma = Math("Σ", r"{\textstyle\sum}", '<mo largeop="false" lspace="0" rspace="0">∑</mo>')
    sigma = subscript(sigma, replace(index, text=index.text.replace(" = ", "=")))
    if last:
        sigma = replace(superscript(sigma, last), text=f"{sigma.text}^{last.text}")
    return row(sigma, SPACE, tight(body, PRODUCT))


def reals(shape: Sequence[int]) -> Math:
    """The space of arrays of a shape."""
    if not shape:
        return REALS
    sizes = joined(Math("×", r"\times", "<mi>×</mi>"), (literal(str(size)) for size in shape))
    return replace(superscript(REALS, sizes), text=f"ℝ^{sizes.text}")


def indicator(condition: Math) -> Math:
    return call(INDICATOR, condition)


def matrix(cells: Sequence[Sequence[Math]]) -> Math:
    text = "; ".join(", ".join(cell.text for cell in line) for line in cells)
    latex = r" \\ ".join(" & ".join(cell.latex for cell in line) for line in cells)
    cell_element = '<mtd class="entry">{}</mtd>'.format
    lines = ("".join(cell_element(cell.element) for cell in line) for line in cells)
    table = "".join(f"<mtr>{line}</mtr>" for line in lines)
    shown = _built(
        [cell for line in cells for cell in line],
        f"[{text}]",
        rf"\begin{{bmatrix}} {latex} \end{{bmatrix}}",
        f"<mrow><mo>[</mo><mtable>{table}</mtable><mo>]</mo></mrow>",
    )
    return replace(shown, is_tall=True)


def signed(term: Math) -> Math:
    """A term of a sum, with its sign in front. That of a marked term stands inside the mark."""
    if not term.text.startswith(MINUS.text):
        return row(sign("+"), term, binding=SUM)
    mathml = term.mathml.replace(MINUS.mathml, sign("−").mathml.replace(BREAK, ""), 1)
    return replace(term, text=f" − {term.text[1:]}", mathml=mathml)


def added(terms: Sequence[Math]) -> Math:
    first, *others = terms or [ZERO]
    return row(first, *map(signed, others), binding=SUM) if others else first


def continued(term: Math) -> Math:
    """A term that is added to the one on the line before."""
    shown = row(EMPTY, signed(term), binding=SUM)
    return replace(shown, text=shown.text.lstrip())


def marked(part: Math) -> Math:
    """In the colour of what is new, where the output has colours. Its row gets a pointer."""
    chunks = (f'<mrow class="new">{chunk}</mrow>' for chunk in part.mathml.split(BREAK))
    latex = rf"\begingroup{MARK} {part.latex}\endgroup"
    return replace(part, latex=latex, mathml=BREAK.join(chunks), lowered=None)


SPACE = Math(" ", r"\,", '<mspace width="0.17em"></mspace>')
NOTHING = Math("", "", "")
COMMA = Math(", ", f",{LATEX_BREAK}", f'<mo form="infix">,</mo>{BREAK}')
WIDE_COMMA = Math(", ", rf",\ {LATEX_BREAK}", f'<mo form="infix" rspace="0.6em">,</mo>{BREAK}')
MINUS = Math("−", "-", '<mo form="prefix" lspace="0" rspace="0">−</mo>')
DOTS = Math("…", r"\dots", "<mi>…</mi>")
ONES = Math("𝟏", r"\mathbf{1}", "<mn>𝟏</mn>")
REALS = Math("ℝ", r"\mathbb{R}", '<mi mathvariant="normal">ℝ</mi>')
INDICATOR = Math("𝕀", r"\mathbb{I}", '<mi mathvariant="normal">𝕀</mi>')
ZERO = literal("0")
CONE = Math("𝒦", r"\mathcal{K}", "<mi>𝒦</mi>")
NABLA = Math("∇", r"\nabla", '<mi mathvariant="normal">∇</mi>')
INDENT = Math("    ", r"\qquad", '<mspace width="2em"></mspace>')
POINTER = Math("▸", r"\blacktriangleright", '<mi mathvariant="normal">▸</mi>')
EMPTY = Math("", "{}", "<mrow></mrow>")
