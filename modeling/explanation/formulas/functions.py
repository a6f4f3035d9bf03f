"""An operator's formula and its prox, from the registry or else from its name."""

from asynppg.backend import operators as op
from asynppg.modeling.explanation.formulas.atoms import PEN
from asynppg.modeling.explanation.formulas.expressions import in_cone
from asynppg.modeling.rendering import algebra as a
from asynppg.modeling.rendering import notation as n
from asynppg.modeling.rendering.algebra import Expr
from asynppg.translators.atoms.registry import OPERATORS

#: The proxes that have the box built in. Any other that meets a box is followed by a clip.
WITH_BOX = [rules.prox for operator, rules in OPERATORS.items() if operator.has_box]
#: Cones that are written from their entries, with the subscript of each.
CONES = {op.SECOND_ORDER_CONE: "soc", op.EXPONENTIAL_CONE: "exp", op.POWER_CONE: "pow"}


def write(operator: op.Operator, u: Expr, ndim: int, parameter: Expr) -> Expr:
    """One with no formula of its own goes by its name."""
    if own := OPERATORS[operator].write:
        return own(PEN, u, ndim, parameter)
    if operator.is_set:
        return PEN.indicator(u, "∈", a.piece(n.words(operator.name)))
    return a.call(operator.name, u)


def prox_of(operator: op.Operator) -> str:
    """In words, or "" for a smooth function, which is used by its gradient."""
    if operator.is_smooth:
        return ""
    action = "projection onto" if operator.is_set else "prox of"
    return OPERATORS[operator].prox or f"{action} the {operator.name}"


def cone(operator: op.Operator, entries: list[Expr], exponent: Expr) -> Expr:
    name = n.word(CONES[operator])
    if operator is op.POWER_CONE:
        name = n.listed([name, a.typeset(exponent)])
    return a.indicator(in_cone(entries, name))
