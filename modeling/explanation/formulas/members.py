"""A population's expressions, as they read for one member."""

import cvxpy as cp
import numpy as np

from asynppg.modeling.explanation.formulas import atoms
from asynppg.modeling.explanation.formulas.data import Data
from asynppg.modeling.explanation.formulas.expressions import SPREADING, Speaker, are_equal
from asynppg.modeling.explanation.formulas.forms import Nodes, arguments
from asynppg.modeling.explanation.formulas.glossary import Glossary
from asynppg.modeling.explanation.formulas.loops import Loop
from asynppg.modeling.rendering import algebra as a
from asynppg.modeling.rendering import notation as n
from asynppg.modeling.rendering.algebra import Expr
from asynppg.translators.compat import internals
from asynppg.translators.compat.versions import class_name

_ROWWISE = ("AddExpression", "multiply", "DivExpression", "MulExpression")


class Mixed(Exception):
    """The expression's form does not show what belongs to each member."""


class MemberSpeaker(Speaker):
    """Every array that holds a variable has a row for each member, and reads as row i."""

    def __init__(self, glossary: Glossary, count: int, loop: Loop | None) -> None:
        super().__init__(glossary, loop)
        self._count = count

    def ndim(self, nodes: Nodes) -> int:
        return nodes[0].ndim - 1 if nodes[0].size > self._count else 0

    def axis(self, atom: cp.Expression) -> None:
        if getattr(atom, "axis", None) is None:
            return None
        if atom.args[0].ndim != 2 or atom.axis not in (1, -1):
            raise Mixed
        return None

    def key(self, atom: cp.Expression) -> list[tuple[range, int]]:
        first, *rest = super().key(atom)
        if first[0] != range(self._count):
            raise Mixed
        return rest

    def operand(self, nodes: Nodes, parent: cp.Expression | None) -> tuple[Expr, int]:
        node = nodes[0]
        if class_name(node) == "NegExpression":
            return super().operand(nodes, parent)
        if node.is_constant():
            return self._constant(nodes, parent)
        is_rowwise = isinstance(node, cp.Variable | internals.Elementwise | internals.index)
        is_rowwise |= class_name(node) in _ROWWISE or getattr(node, "axis", None) is not None
        is_rowwise |= class_name(node) in SPREADING and node.ndim == node.args[0].ndim
        if not is_rowwise or node.shape[:1] != (self._count,):
            raise Mixed
        return super().operand(nodes, parent)

    def _constant(self, nodes: Nodes, parent: cp.Expression | None) -> tuple[Expr, int]:
        while class_name(nodes[0]) in SPREADING:
            nodes = arguments(nodes)[0]
        node = nodes[0]
        if parent is None or node.shape[:1] != (self._count,) or node.ndim != len(parent.shape):
            return Speaker(self.glossary, self.loop).operand(nodes, parent)
        if isinstance(node, cp.Parameter):
            return self.glossary.parameter([node], self._count), self.ndim([node])
        if node.parameters() and node.value is None:
            raise Mixed
        values = [each.value for each in nodes]
        if are_equal(values):
            return self.glossary.data(Data.of(values[0], self._count))
        if len({each.shape for each in nodes}) > 1:
            raise Mixed
        table = np.stack([Data.of(value).dense() for value in values], axis=1)
        data = Data.of(table.reshape(-1, *node.shape[1:]), self._count * self.turns)
        return self.glossary.data(data, loop=self.loop)

    def leaf(self, nodes: Nodes) -> Expr:
        symbol = n.subscript(self.glossary.variable(nodes[0]), self.glossary.index)
        return self.in_series(symbol, nodes, nodes[0].ndim - 1)

    def matmul(self, nodes: Nodes, parts: list[Nodes]) -> Expr:
        if not nodes[0].args[1].is_constant() or nodes[0].args[0].ndim != 2:
            raise Mixed
        return super().matmul(nodes, parts)

    def share(self, nodes: Nodes) -> Expr:
        """What member i adds to a cost."""
        if nodes[0].size > 1:
            return self.read(nodes)
        kind, parts = class_name(nodes[0]), arguments(nodes)
        if kind == "AddExpression":
            return a.total([self.share(part) for part in parts])
        if kind == "NegExpression":
            return -self.share(parts[0])
        if not isinstance(nodes[0], internals.Atom):
            raise Mixed
        fixed = [k for k, part in enumerate(parts) if part[0].is_constant()]
        if len(fixed) != len(parts) - 1:
            raise Mixed
        moving = next(part for part in parts if not part[0].is_constant())
        if kind == "Sum":
            return self.added_up(moving) if moving[0].size > 1 else self.share(moving)
        if kind == "norm1":
            return atoms.magnitudes(self.read(moving), self.ndim(moving))
        if kind == "MulExpression" and moving[0].ndim == 1:
            return self._constant(parts[fixed[0]], moving[0])[0] * self.read(moving)
        if kind == "quad_over_lin" and fixed == [1]:
            squares = atoms.squares(self.read(moving), self.ndim(moving))
            return squares / self._constant(parts[1], None)[0]
        if kind in ("multiply", "DivExpression"):
            factor = self._constant(parts[fixed[0]], None)[0]
            return self.share(moving) * (factor if kind == "multiply" else 1 / factor)
        raise Mixed


class WholeSpeaker(Speaker):
    """Reads a population's variable as one array, and a sum over its rows as a sum over i."""

    def over_members(self, nodes: Nodes) -> Expr | None:
        node = nodes[0]
        places = [self.glossary.places.get(variable.id) for variable in node.variables()]
        groups = {place.source.group if place else None for place in places}
        group = groups.pop() if len(groups) == 1 else None
        if group is None or not group.is_population or group.parties[0].axis:
            return None
        member = MemberSpeaker(self.glossary, len(group.agents), self.loop)
        try:
            if node.size == 1:
                return a.summed(member.share(nodes), group.index)
            if class_name(node) == "Sum" and node.axis == 0:
                return a.summed(member.read(arguments(nodes)[0]), group.index)
        except Mixed:
            pass
        return None
