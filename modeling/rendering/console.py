"""Text for a standard output that is not Unicode, as a redirected one on Windows is not."""

import itertools
import sys
import unicodedata

_PLAIN = {
    **dict(zip("−–—─═∗·×‘’′“”", "----=**x'''\"\"")),
    **{"≤": "<=", "≥": ">=", "≠": "!=", "≈": "~=", "⪰": ">>", "⪯": "<<", "±": "+-"},
    **{"←": "<-", "→": "->", "∈": "in", "∞": "inf", "‖": "||", "…": "...", "⟨": "<", "⟩": ">"},
    **{"∑": "sum", "√": "sqrt", "∇": "grad ", "∂": "subgrad ", "∘": ".*", "⊗": "kron", "⊤": "T"},
    **{"λ": "lambda", "Λ": "Lambda"},  # Unicode spells it without the b.
    "▸": ">",
    **{"\u0302": "_hat", "\u0303": "_tilde", "\u0304": "_bar"},
}
_SCRIPTS = {"<super>": "^", "<sub>": "_"}


def legible(text: str) -> str:
    """Spell out what `print` could not encode: "λ ≤ xᵀ" becomes "lambda <= x^T"."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if _fits(text, encoding):
        return text
    pieces = []
    for mark, group in itertools.groupby(text, _script_mark):
        run = "".join(group)
        if mark and not _fits(run, encoding):
            run = mark + unicodedata.normalize("NFKC", run)
        pieces += [_spelled(character, encoding) for character in run]
    return "".join(pieces)


def _fits(text: str, encoding: str) -> bool:
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return False
    return True


def _script_mark(character: str) -> str:
    return _SCRIPTS.get(unicodedata.decomposition(character).partition(" ")[0], "")


def _spelled(character: str, encoding: str) -> str:
    if _fits(character, encoding):
        return character
    if character in _PLAIN:
        return _PLAIN[character]
    base = unicodedata.normalize("NFKD", character)
    if base != character:  # Without its accent, or its typeface.
        return "".join(_spelled(each, encoding) for each in base if not unicodedata.combining(each))
    name = unicodedata.name(character, "").split()
    if name[:1] == ["GREEK"]:
        return name[-1].title() if character.isupper() else name[-1].lower()
    return character.encode("ascii", "backslashreplace").decode()
