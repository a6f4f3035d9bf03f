"""About how wide LaTeX sets a line, in em. It decides layout, so a rough figure will do."""

import re
from collections.abc import Iterator

_TOKEN = re.compile(
    r"\\begin\{bmatrix\}.*?\\end\{bmatrix\}|\\penalty\d+|\\color\[rgb\]\{.*?\}|\\[A-Za-z]+|\\.|.",
    re.DOTALL,
)
_INVISIBLE = re.compile(
    r"[{}$_^]|\\(math(rm|it|bf|bb|cal|rel)|text(it|tt|style)?|left|right|frac|relax|ensuremath"
    r"|begingroup|endgroup|asynppgnew|penalty\d+)"
)
_SIGNS = {
    "+",
    "-",
    "=",
    ":",
    r"\le",
    r"\ge",
    r"\in",
    r"\leftarrow",
    r"\succeq",
    r"\times",
    r"\circ",
}
_WIDTHS = {r"\qquad": 2.0, r"\dots": 1.3, r"\,": 0.2, "\\ ": 0.35, r"\lvert": 0.3, r"\rvert": 0.3}
_WIDTHS |= dict.fromkeys([*",.;'!()[]iljftr ", r"\lbrack", r"\rbrack"], 0.37)
_WIDTHS |= dict.fromkeys(_SIGNS, 1.25)
#: Against the figures above: what a line takes on average, and what no glyph exceeds.
_TYPICAL, _SAFETY = 0.92, 1.35


def _token_width(token: str) -> float:
    if token.startswith(r"\begin{bmatrix}"):
        body = token.removeprefix(r"\begin{bmatrix}").removesuffix(r"\end{bmatrix}")
        rows = [line.split(" & ") for line in body.split(r" \\ ")]
        return 1 + sum(1 + max(width(f"${cell}$") for cell in column) for column in zip(*rows))
    if _INVISIBLE.fullmatch(token):
        return 0.0
    is_narrow = len(token) == 1 and token.isascii() and (token.islower() or token.isdigit())
    return _WIDTHS.get(token, 0.5 if is_narrow and token not in "mw" else 0.8)


def _unbreakable_pieces(latex: str) -> Iterator[float]:
    """The widths between the places where a line may end."""
    piece, depth, in_math, previous = 0.0, 0, False, ""
    scripts: list[bool] = []
    for token in _TOKEN.findall(latex):
        in_math ^= token == "$"
        if token == "{":
            scripts.append(previous in ("_", "^") or any(scripts))
        elif token == "}" and scripts:
            scripts.pop()
        depth += (token in ("{", r"\left")) - (token in ("}", r"\right"))
        if token != " " or not in_math or depth:
            is_hyphen = token in _SIGNS and not in_math
            size = 0.78 if is_hyphen else _token_width(token)
            piece += size * (0.8 if any(scripts) else 1.0)
        is_break = token in _SIGNS and previous not in ("(", "$") if in_math else token == " "
        if not depth and (is_break or token.startswith(r"\penalty")):
            yield piece
            piece = 0.0
        previous = previous if token == " " else token
    yield piece


def width(latex: str) -> float:
    return _TYPICAL * sum(_unbreakable_pieces(latex))


def least_width(latex: str) -> float:
    """A column of this width is sure to hold every line, with its hanging indent."""
    return _SAFETY * max(_unbreakable_pieces(latex)) + 2.5


def shared_out(needs: list[float], room: float) -> list[float]:
    """Narrow columns get what they need, and the wide ones share the rest."""
    widths = [0.0] * len(needs)
    for done, k in enumerate(sorted(range(len(needs)), key=needs.__getitem__)):
        widths[k] = min(needs[k], room / (len(needs) - done))
        room -= widths[k]
    return widths
