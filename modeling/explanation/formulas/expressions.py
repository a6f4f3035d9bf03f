"""The user's CVXPY expressions as formulas.

Every method takes a list of nodes: one, or its counterparts in a family and in a loop.
"""

from collections.abc import Callable, Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from asynppg.backend.common.arrays import Sparse
from asynppg.modeling.explanation.formulas import atoms
from asynppg.modeling.explanation.formulas.data import Data
from asynppg.modeling.explanation.formulas.folding import fold
from asynppg.modeling.explanation.formulas.forms import Nodes, arguments, is_data
from asynppg.modeling.explanation.formulas.glossary import Glossary
from asynppg.modeling.explanation.formulas.indexing import (
    along,
    indexed,
    key_text,
    span,
    subscripts,
)
from asynppg.modeling.explanation.formulas.loops import Loop
from asynppg.modeling.rendering import algebra as a
from asynppg.modeling.rendering import notation as n
from asynppg.modeling.rendering.algebra import Expr
from asynppg.modeling.rendering.notation import Math
from asynppg.translators.atoms.registry import rules_for
from asynppg.translators.compat import internals
from asynppg.translators.compat.versions import class_name
from asynppg.translators.symbolic.atom import Formula

SPREADING = ("Promote", "broadcast_to")
STACKS = ("Hstack", "Vstack", "Concatenate")
_MOST_ARGUMENTS = 8
_AGAINST_ZERO = {"Zero": "=", "NonNeg": "≥", "NonPos": "≤", "PSD": "⪰"}
_CONES = {"ExpCone": "exp", "PowCone3D": "pow", "PowConeND": "pow"}


def are_equal(values: Sequence[Sparse]) -> bool:
    first = values[0]
    return all(
        value is first
        or (not sp.issparse(value) and not sp.issparse(first) and np.array_equal(value, first))
        or (sp.issparse(value) and sp.issparse(first) and not (value != first).nnz)
        for value in values[1:]
    )


def in_cone(parts: Sequence[Expr], name: Math) -> Math:
    cone = n.subscript(n.CONE, name)
    return n.related(n.fenced(n.listed(map(a.typeset, parts))), "∈", cone)


class Speaker:
    """Reads expressions out."""

    def __init__(self, glossary: Glossary, loop: Loop | None = None) -> None:
        self.glossary, self.loop = glossary, loop
        self.turns = loop.turns if loop else 1

    def _counted(self, values: Sequence[int]) -> str:
        """An index that may change from turn to turn."""
        if self.loop is None:
            return str(values[0])
        return self.loop.written(values, [c.text for c in self.glossary.counters(self.loop)])

    def ndim(self, nodes: Nodes) -> int:
        """The axes of the formula for a node. An array of one entry reads as a number."""
        return nodes[0].ndim if nodes[0].size > 1 else 0

    def axis(self, atom: cp.Expression) -> int | tuple[int, ...] | None:
        return getattr(atom, "axis", None) if atom.args[0].ndim > 1 and atom.size > 1 else None

    def key(self, atom: cp.Expression) -> list[tuple[range, int]]:
        """The positions that an index takes along each axis, with the length of that axis."""
        taken = (
            range(key.start, -1 if key.stop is None else key.stop, key.step) for key in atom.key
        )
        return list(zip(taken, atom.args[0].shape))

    def read(self, nodes: Nodes) -> Expr:
        return self.operand(nodes, None)[0]

    def operand(self, nodes: Nodes, parent: cp.Expression | None) -> tuple[Expr, int]:
        """A formula and its axes. Under an elementwise `parent`, one number may stand for many."""
        node = nodes[0]
        if class_name(node) == "NegExpression":
            negated, ndim = self.operand(arguments(nodes)[0], parent)
            return -negated, ndim
        if is_data(node):
            return self.data(nodes, parent)
        if parent is not None and class_name(node) in SPREADING:
            return self.operand(arguments(nodes)[0], parent)
        return self._formula(nodes), self.ndim(nodes)

    def data(self, nodes: Nodes, parent: cp.Expression | None) -> tuple[Expr, int]:
        values, loop = [node.value for node in nodes], None
        if self.loop:
            by_member = [values[k : k + self.turns] for k in range(0, len(values), self.turns)]
            if all(map(are_equal, by_member)):
                values = values[:: self.turns]
            else:
                is_common = all(map(are_equal, zip(*by_member)))
                values, loop = by_member[0] if is_common else values, self.loop
        data = Data.of(values[0]) if len(values) == 1 else Data.of_family(values)
        return self.glossary.data(data, spreads=parent is not None, loop=loop)

    def leaf(self, nodes: Nodes) -> Expr:
        node, glossary = nodes[0], self.glossary
        if isinstance(node, cp.Parameter):
            is_one = all(other is node for other in nodes)
            return glossary.parameter([node] if is_one else nodes[:: self.turns])
        if node.id not in glossary.places:
            return a.piece(glossary.variable(node))
        places = [glossary.places[each.id] for each in nodes]
        symbol, source = glossary.variable(node), places[0].source
        if any(place.member != places[0].member for place in places):
            index = glossary.index
            if len(nodes) == self.turns:
                index = subscripts(self._counted([place.number for place in places]))
            symbol = n.subscript(glossary.stem_of(source), index)
        return self.in_series(symbol, nodes, node.ndim)

    def in_series(self, symbol: Math, nodes: Nodes, ndim: int) -> Expr:
        """A variable with `ndim` axes, or its entry in the array that its series is shown as."""
        places = [self.glossary.places[node.id] for node in nodes[: self.turns]]
        if not places[0].source.loop:
            return a.piece(symbol)
        turn = self._counted([place.turn for place in places])
        return indexed(a.piece(symbol), ", ".join([*":" * ndim, turn]))

    def _formula(self, nodes: Nodes) -> Expr:
        node, kind = nodes[0], class_name(nodes[0])
        if isinstance(node, cp.Variable | cp.Parameter):
            return self.leaf(nodes)
        if kind == "PartialProblem":
            return self._partial(node)
        parts = arguments(nodes)
        if kind == "indicator":
            return a.piece(n.indicator(n.listed(map(self.constraint, parts))))
        if isinstance(node, internals.Wrap) or kind in ("real", "conj"):
            return self.read(parts[0])
        if isinstance(node, Formula):
            return self._symbolic(nodes, parts)
        if kind in _AFFINE:
            return _AFFINE[kind](self, nodes, parts)
        return self._atom(node, parts)

    def _symbolic(self, nodes: Nodes, parts: list[Nodes]) -> Expr:
        """The numbers inside a family's formulas are data, if they differ."""
        node, template = nodes[0], nodes[0].template
        formula, symbols = node.formula, node.symbols
        if any(other.formula != formula for other in nodes):
            formula, symbols = template.written, [*template.variables, *template.constants]
            parts = list(zip(*(other.template_args for other in nodes)))
        given = (a.whole(self.operand(part, node)[0]) for part in parts)
        return formula.xreplace(dict(zip(symbols, given)))

    def _atom(self, node: cp.Expression, parts: list[Nodes]) -> Expr:
        kind = class_name(node)
        parent = node if kind in ("maximum", "minimum", "kl_div", "rel_entr") else None
        given = [self.operand(part, parent)[0] for part in parts[:_MOST_ARGUMENTS]]
        given += [a.piece(n.DOTS)] if len(parts) > _MOST_ARGUMENTS else []
        ndim, axis = self.ndim(parts[0]), self.axis(node)
        letter = self.glossary.alphabet["r"]
        if axis is not None:
            given[0], ndim = along(given[0], axis, ndim, letter.text), 1
        rules = rules_for(node)
        if rules.write:
            settings = (self._setting(getattr(node, name)) for name in rules.settings)
            shown = rules.write(atoms.PEN, node, ndim, *given, *settings)
        elif kind in atoms.ATOMS:
            shown = atoms.ATOMS[kind](node, ndim, *given)
        else:
            shown = a.call(atoms.NAMES.get(kind, kind.lower().replace("_", " ")), *given)
        if axis is None:
            return shown
        return a.piece(n.subscript(n.fenced(a.typeset(shown)), letter))

    def _setting(self, given: cp.Expression | float) -> Expr:
        if isinstance(given, cp.Expression) and not is_data(given):
            return self.read([given])
        return a.number(float(getattr(given, "value", given)))

    def _partial(self, node: cp.Expression) -> Expr:
        problem = node.args[0]
        sense = "min" if isinstance(problem.objective, cp.Minimize) else "max"
        over = n.listed(self.glossary.variable(variable) for variable in node.opt_vars)
        body = a.typeset(self.read([problem.objective.expr]))
        if problem.constraints:
            conditions = (self.constraint([c]) for c in problem.constraints[:_MOST_ARGUMENTS])
            body = n.related(body, ":", n.listed(conditions))
        return a.piece(n.row(n.subscript(n.word(sense), over), n.fenced(body, "{}")))

    def _add(self, nodes: Nodes, parts: list[Nodes]) -> Expr:
        folded = fold(parts, self.glossary.places, self.turns)
        terms = []
        for part, is_family in folded[: 2 * _MOST_ARGUMENTS]:
            term = self.operand(part, nodes[0])[0]
            terms.append(a.summed(term, self.glossary.index) if is_family else term)
        total = a.total(terms, is_partial=len(terms) < len(folded))
        # In a long recursion, SymPy would multiply all the earlier terms out at every level.
        return (
            a.whole(total) if total.is_Add and len(total.args) > 2 * _MOST_ARGUMENTS + 1 else total
        )

    def _stack(self, nodes: Nodes, parts: list[Nodes]) -> Expr:
        node, folded = nodes[0], fold(parts, self.glossary.places, self.turns)
        shown = []
        for part, is_family in folded[:_MOST_ARGUMENTS]:
            entry = a.typeset(self.read(part))
            shown.append(n.subscript(n.fenced(entry), self.glossary.index) if is_family else entry)
        shown += [n.DOTS] if len(shown) < len(folded) else []
        if node.ndim <= 1 and any(arg.ndim > 1 for arg in node.args):
            return a.piece(n.call("entries", *shown))
        if node.ndim <= 1:
            return a.piece(shown[0] if len(shown) == 1 else n.fenced(n.listed(shown)))
        is_beside = class_name(node) == "Hstack" or getattr(node, "axis", 0) == 1
        return a.piece(n.call("columns" if is_beside else "rows", *shown))

    def _sum(self, nodes: Nodes, parts: list[Nodes]) -> Expr:
        node, inner, axis = nodes[0], parts[0], self.axis(nodes[0])
        if (by_member := self.over_members(nodes)) is not None:
            return by_member
        if axis is None and class_name(inner[0]) in STACKS and inner[0].size == len(inner[0].args):
            return self._add(nodes, arguments(inner))
        if axis is None:
            return self.added_up(inner)
        if self.ndim(inner) == 2 and axis in (0, 1, -1, -2):
            matrix = self.read(inner)
            return a.product(matrix if axis % 2 else a.transposed(matrix), a.piece(n.ONES))
        return self._atom(node, parts)

    def added_up(self, nodes: Nodes) -> Expr:
        node, ndim = nodes[0], self.ndim(nodes)
        if class_name(node) == "abs":
            return atoms.magnitudes(self.read(arguments(nodes)[0]), ndim)
        if class_name(node) == "Power" and node.p.value == 2:
            return atoms.squares(self.read(arguments(nodes)[0]), ndim)
        return a.added_up(self.read(nodes), ndim)

    def over_members(self, nodes: Nodes) -> Expr | None:
        """A sum over the members of a population, if that is what the node is."""
        return None

    def _multiply(self, nodes: Nodes, parts: list[Nodes]) -> Expr:
        node = nodes[0]
        (left, first), (right, second) = (self.operand(part, node) for part in parts)
        if first and second:
            return a.entrywise(left, right)
        if not left.is_Number and not right.is_Number and parts[0][0].size != parts[1][0].size:
            return a.product(left, right)
        if node.size > 1 and self.ndim([node]) and not first and not second:
            return left * right * a.piece(n.ONES)
        return left * right

    def _divide(self, nodes: Nodes, parts: list[Nodes]) -> Expr:
        top, bottom = (self.operand(part, nodes[0])[0] for part in parts)
        return a.piece(n.fraction(a.typeset(top), a.typeset(bottom)))

    def matmul(self, nodes: Nodes, parts: list[Nodes]) -> Expr:
        if (by_member := self.over_members(nodes)) is not None:
            return by_member
        (left, first), (right, second) = (self.operand(part, None) for part in parts)
        if not first or not second:
            return left * right
        if first == 1 and second == 2:
            return a.product(a.transposed(right), left)
        return a.inner(left, right, 1) if first == second == 1 else a.product(left, right)

    def _span(self, taken: Sequence[range], length: int, keeps_axis: bool) -> str:
        """What an index takes along one axis, given for each turn."""
        first = taken[0]
        if len(first) == 1 and keeps_axis:
            taken = [range(each.start, each.start + 1) for each in taken]
        elif len(first) == 1:
            return self._counted([each.start for each in taken])
        elif len(set(taken)) == 1:
            return span(first, length)
        ends = [self._counted(end) for end in zip(*((each.start, each.stop) for each in taken))]
        return ":".join(ends if taken[0].step == 1 else [*ends, str(first.step)])

    def _index(self, nodes: Nodes, parts: list[Nodes]) -> Expr:
        node, spans = nodes[0], []
        keeps_axes = node.ndim == node.args[0].ndim > 1 and node.size > 1
        for axis in zip(*map(self.key, nodes[: self.turns])):
            spans.append(self._span([taken for taken, _ in axis], axis[0][1], keeps_axes))
        base = self.read(parts[0])
        return base if set(spans) <= {":"} else indexed(base, ", ".join(spans))

    def _pick(self, nodes: Nodes, parts: list[Nodes]) -> Expr:
        node = nodes[0]
        keys = [key_text(key) for key in (node.key if isinstance(node.key, tuple) else [node.key])]
        base = self.read(parts[0])
        return indexed(base, ", ".join(keys)) if all(keys) else a.call("some entries", base)

    def _reshape(self, nodes: Nodes, parts: list[Nodes]) -> Expr:
        node = nodes[0]
        old, new = ([size for size in item.shape if size != 1] for item in (node.args[0], node))
        inner = self.read(parts[0])
        if old == new:
            return a.transposed(inner) if len(new) == 1 and node.shape[0] == 1 else inner
        if node.order == "C" and len(old) == 2 and len(new) == 1:
            inner = a.transposed(inner)
        return a.call("vec" if len(new) == 1 else "reshape", inner)

    def constraint(self, nodes: Nodes) -> Math:
        node, kind = nodes[0], class_name(nodes[0])
        if node is False:
            return a.relation(1, "≤", 0)
        parts = arguments(nodes)
        sides = [self.operand(part, node)[0] for part in parts]
        if kind == "Equality":
            return a.relation(sides[0], "=", sides[1])
        if kind == "Inequality":
            if node.args[0].is_constant():
                return a.relation(sides[1], "≥", sides[0])
            return a.relation(sides[0], "≤", sides[1])
        if kind in _AGAINST_ZERO:
            return a.relation(sides[0], _AGAINST_ZERO[kind], 0)
        if kind == "SOC" and node.args[0].size == 1:
            return a.relation(a.norm(sides[1], "2"), "≤", sides[0])
        return in_cone(sides, n.word(_CONES.get(kind, "soc" if kind == "SOC" else "rel")))


_AFFINE: dict[str, Callable[[Speaker, Nodes, list[Nodes]], Expr]] = {
    "AddExpression": Speaker._add,
    "multiply": Speaker._multiply,
    "DivExpression": Speaker._divide,
    "MulExpression": lambda speaker, nodes, parts: speaker.matmul(nodes, parts),
    "Sum": Speaker._sum,
    "index": Speaker._index,
    "special_index": Speaker._pick,
    "reshape": Speaker._reshape,
    **dict.fromkeys(STACKS, Speaker._stack),
    **dict.fromkeys(
        SPREADING, lambda speaker, nodes, parts: speaker.read(parts[0]) * a.piece(n.ONES)
    ),
}
