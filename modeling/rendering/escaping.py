"""Users' text, made safe for LaTeX and Markdown."""

import re
import unicodedata

GREEK = dict(
    zip(
        "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ",
        re.findall(
            r"\w+",
            "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma "
            "tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi "
            "Omega",
        ),
        strict=True,
    )
)
# Only commands that work in LaTeX's default font encoding, so that a fragment needs no set-up.
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*"},
    **{letter: rf"\ensuremath{{\{name}}}" for letter, name in GREEK.items()},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
    **{character: character for character in "ßæÆøØœŒłŁı°±×÷§£¥€µ²³¹½¼¾©®·–—‘’“”…"},
    "ς": r"\ensuremath{\varsigma}",
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\texttt{\char18}",
    '"': r"\texttt{\char34}",
    "≤": r"\ensuremath{\le}",
    "≥": r"\ensuremath{\ge}",
    "→": r"\ensuremath{\to}",
    "−": r"\ensuremath{-}",
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327\u0323",
        "`'^~=u.\"rHvcd",
        strict=True,
    )
)
#: Where a line of LaTeX may end inside a long name, if nothing else helps.
LAST_RESORT = r"\penalty5000\relax "
_LONGEST_WORD, _PIECE = 24, 8


def in_pieces(name: str) -> list[str]:
    """Whole, unless it is too long for a narrow column. A code point is several letters wide."""
    name = unicodedata.normalize("NFC", name)
    width = 4 if any("[U+" in _latex_character(character) for character in name) else 1
    step = _PIECE // width if len(name) * width > _LONGEST_WORD else max(len(name), 1)
    return [name[start : start + step] for start in range(0, len(name), step)]


def one_line(text: str) -> str:
    """With control characters, such as a line break in a name, written as their escapes."""
    return "".join(
        repr(character)[1:-1] if unicodedata.category(character) in ("Cc", "Cs") else character
        for character in text
    )


def _latex_character(character: str) -> str:
    if character in _LATEX:
        return _LATEX[character]
    base, *marks = list(unicodedata.normalize("NFD", character))
    if character.isascii() or (marks and character <= "ÿ"):
        return character
    if base.isalpha() and (base.isascii() or base in _LATEX) and set(marks) <= set(_ACCENTS):
        written = _LATEX.get(base, base)
        for mark in marks:
            written = f"\\{_ACCENTS[mark]}{{{written}}}"
        return written
    return f"{{[U+{ord(character):04X}]}}"


def latex(text: str) -> str:
    """A character for which pdflatex has no glyph is written as its code point."""
    words = unicodedata.normalize("NFC", one_line(text)).split(" ")
    written = " ".join(
        LAST_RESORT.join("".join(map(_latex_character, piece)) for piece in in_pieces(word))
        for word in words
    )
    return re.sub(r"(^|[ =])'(?=\S)", r"\1`", re.sub(r"([-'])(?=\1)", r"\1{}", written))


def markdown(text: str) -> str:
    written = re.sub(r"([\\`*_\[\]#|~])", r"\\\1", one_line(text))
    written = written.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    # A notebook looks for formulas after it has read the Markdown, but not across elements.
    return written.replace("$", r"<span>\$</span>")
