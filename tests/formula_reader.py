"""Evaluates a lesson's plain-text formulas, as a reader with a calculator would."""

import itertools
import re

import numpy as np
from scipy import special


class Unreadable(Exception):
    """The formula uses notation that this reader does not know."""


def _largest(*parts):
    return np.max(parts[0]) if len(parts) == 1 else np.max(np.broadcast_arrays(*parts), axis=0)


def _sum_of_largest(u, count):
    falling = np.sort(np.ravel(u))[::-1]
    return falling @ np.clip(count - np.arange(len(falling)), 0, 1)


FUNCTIONS = {
    **{name: getattr(np, name) for name in ("exp", "log", "sum", "clip", "cosh", "sinh")},
    "√": np.sqrt,
    "max": _largest,
    "min": lambda *parts: -_largest(*(-part for part in parts)),
    "vec": lambda u: np.ravel(u, order="F"),
    "sigmoid": special.expit,
    "softmax": special.softmax,
    "sum of largest": _sum_of_largest,
    "tr": np.trace,
}
_NORMS = {"₁": 1, "₂": 2, "_∞": np.inf, "_F": "fro", "_∗": "nuc"}
_POWERS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_ONES = object()


def _tuples(text):
    """The members of a set that is listed, or that is a product of ranges."""
    if " × " not in text:
        return np.array(eval(f"[{text[1:-1]}]")).reshape(text.count("(") or text.count(",") + 1, -1)
    ends = (list(map(int, re.findall(r"\d+", part))) for part in text.split(" × "))
    return list(itertools.product(*(range(first, last + 1) for first, last in ends)))


class Reader:
    """`values` maps symbols to arrays.

    One whose index is i maps to a list, a member at a time, and one whose index has a loop's
    counter to a list by turns, member after member.
    """

    def __init__(self, values, members=0):
        self.values, self.members, self.member = dict(values), members, None
        self.counters, self.turn, self.turns = {}, 0, 1

    def define(self, definition):
        name, _, text = definition.partition(" = ")
        if text.startswith("{"):
            self.values[name] = _tuples(text)
        elif text:
            if text.startswith("["):
                listed = [self._matrix(body) for body in re.findall(r"\[(.*?)\]", text)]
            else:
                self._text, self._at = text, 0
                listed = self._list()
            self.values[name] = listed if re.search(r"[_,][ijkl]}?$", name) else listed[0]

    def each_turn(self, quantifier):
        """Sets the counters as "k = 0, …, 7" or "(j, k) ∈ E" says, and yields for each turn."""
        if counted := re.fullmatch(r"(\w) = (\d+), …, (\d+)", quantifier):
            letters, turns = counted[1], [[k] for k in range(int(counted[2]), int(counted[3]) + 1)]
        else:
            letters, name = quantifier.split(" ∈ ")
            letters, turns = re.findall(r"\w", letters), self.values[name]
        for turn, counters in enumerate(turns):
            self.counters, self.turn, self.turns = dict(zip(letters, counters)), turn, len(turns)
            yield

    def excess(self, condition, member=None):
        """By how much a condition is broken in each turn: its greater side less its lesser."""
        relation, _, quantifier = condition.partition(" for ")
        left, sign, right = re.fullmatch("(.*) ([=≤≥]) (.*)", relation).groups()
        return [
            (self(left, member) - self(right, member)) * (-1 if sign == "≥" else 1)
            for _ in (self.each_turn(quantifier) if quantifier else [None])
        ]

    def _index(self, key):
        return eval(f"np.s_[{re.sub(r'(?<=[0-9])(?=[jkl])', '*', key)}]", {"np": np}, self.counters)

    def _over_turns(self, quantifier):
        start, total = self._at, 0
        for _ in self.each_turn(quantifier):
            self._at = start
            total = total + self._product()
        return total

    @staticmethod
    def _matrix(body):
        lines = body.replace("−", "-").replace("∞", "inf").split("; ")
        return np.array([line.split(", ") for line in lines], dtype=float)

    def __call__(self, text, member=None):
        self._text, self._at, self.member = text, 0, member
        value = self._sum()
        if self._at < len(text):
            raise Unreadable(text)
        return value

    def _take(self, pattern):
        found = re.compile(pattern).match(self._text, self._at)
        self._at = found.end() if found else self._at
        return found

    def _need(self, pattern):
        found = self._take(pattern)
        if not found:
            raise Unreadable(self._text)
        return found

    def _list(self):
        parts = [self._sum()]
        while self._take(", "):
            parts.append(self._sum())
        return parts

    def _sum(self):
        value = -self._product() if self._take("−") else self._product()
        while sign := self._take(" ([+−]) "):
            value = value + self._product() * (1 if sign[1] == "+" else -1)
        return value

    def _product(self):
        value = self._factor()
        while between := self._take(" [∘·] |/| (?![-+−=≤≥])"):
            other = self._factor()
            if other is _ONES:
                value = value.sum(axis=1) if np.ndim(value) == 2 else value
            elif between[0] == "/":
                value = value / other
            elif between[0] == " " and np.size(value) > 1 and np.size(other) > 1:
                value = value @ other
            else:
                value = value * other
        return np.float64(1) if value is _ONES else value

    def _over_members(self):
        start, outer, total = self._at, self.member, 0
        for member in range(self.members):
            self._at, self.member = start, member
            total = total + self._product()
        self.member = outer
        return total

    def _factor(self):
        if self._take("Σ_i "):
            return self._over_members()
        if counted := self._take(r"Σ_\{(\w)=(\d+)\}\^(\d+) "):
            return self._over_turns("{} = {}, …, {}".format(*counted.groups()))
        if listed := self._take(r"Σ_\{(.*?) ∈ (\w+)\} "):
            return self._over_turns("{} ∈ {}".format(*listed.groups()))
        value = self._atom()
        while after := self._take(
            rf"ᵀ|[{_POWERS}]|\^([\d.]+)|\[((?:[-+\djkl:,. ]|\[[\d, ]+\])+)\]"
        ):
            if after[0] == "ᵀ":
                value = np.transpose(value)
            elif after[2]:
                value = np.asarray(value)[self._index(after[2])]
            else:
                value = value ** (float(after[1]) if after[1] else _POWERS.index(after[0]))
        return value

    def _atom(self):
        if number := self._take(r"[0-9][0-9.]*(e-?\d+)?|∞"):
            return np.float64(number[0].replace("∞", "inf"))
        if self._take("𝟏"):
            return _ONES
        if self._take(r"\|"):
            return np.abs([self._sum(), self._need(r"\|")][0])
        if self._take("‖"):
            inner, kind = self._sum(), self._need(r"‖(₁|₂|_[∞F∗]|_[\d.]+)")[1]
            return np.linalg.norm(np.atleast_1d(inner), _NORMS.get(kind) or float(kind[1:]))
        if call := self._take(r"(sum of largest|huber_[\d.]+|√|[a-z]+|)\("):
            parts = self._list()
            self._need(r"\)")
            return self._call(call[1], parts)
        name = self._need(r"[^\W\d_²³⁴⁶ᵀ][A-Za-z0-9_]*(\{[^}]*\})?")[0]
        stem, _, index = name.partition("_")
        if name not in self.values and re.search("[jkl]", index):  # A member, by its number.
            name = f"{stem}{self._index(index.strip('{}'))}"
        if name not in self.values:
            stacked = self.values.get(f"{name}_i")
            if stacked is None:
                raise Unreadable(self._text)
            return np.array(stacked)
        value = self.values[name]
        if not isinstance(value, list):
            return value
        if not re.search("[jkl]", index):
            return value[self.member]
        return value[self.turn + (self.member * self.turns if "i" in index else 0)]

    def _call(self, name, parts):
        if not name:
            return parts[0] if len(parts) == 1 else np.hstack(parts)
        if name.startswith("huber"):
            return 2 * special.huber(float(name.removeprefix("huber_")), parts[0])
        if name not in FUNCTIONS:
            raise Unreadable(self._text)
        return FUNCTIONS[name](*parts)
