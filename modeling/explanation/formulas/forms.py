"""What expressions have in common if only their data differs."""

from collections.abc import Hashable, Sequence

import cvxpy as cp
import numpy as np

from asynppg.translators.compat.internals import Node

#: One node, or its counterparts: member after member of a family, and turn after turn of a loop.
Nodes = Sequence[cp.Expression]
#: The attributes of atoms that change what they mean, other than the key of an index.
_SETTINGS = ("axis", "axes", "order", "k", "p", "M", "alpha", "f", "template")


def is_data(node: cp.Expression) -> bool:
    return isinstance(node, cp.Constant) or (node.is_constant() and not node.parameters())


def arguments(nodes: Nodes) -> list[Nodes]:
    return list(zip(*(node.args for node in nodes)))


def settings(node: Node, *, keys: bool) -> list[Hashable]:
    known = vars(node)
    return [_setting(known[name]) for name in _SETTINGS + ("key",) * keys if name in known]


def signature(node: Node, roles: dict[int, Hashable], *, keys: bool = True) -> Hashable:
    """Equal for expressions that differ only in their data, and in variables of the same role."""
    if isinstance(node, cp.Variable):
        return roles.get(node.id, node.shape if not keys else node.id)
    if isinstance(node, cp.Constant | cp.Parameter):
        return type(node).__name__, node.ndim
    if isinstance(node, cp.Problem) or not hasattr(node, "args"):
        return id(node)
    parts = (signature(arg, roles, keys=keys) for arg in node.args)
    return type(node).__name__, *settings(node, keys=keys), *parts


def _setting(value: object) -> Hashable:
    if isinstance(value, cp.Expression):
        value = value.value if value.is_constant() else id(value)
    if isinstance(value, tuple | list):
        return tuple(map(_setting, value))
    if isinstance(value, slice):
        return value.start, value.stop, value.step
    return value.tobytes() if isinstance(value, np.ndarray) else value
