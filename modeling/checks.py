"""Checks of what the user wrote. Each message names the agent, the term and the mend."""

import numbers
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from asynppg.backend.errors import ModelError
from asynppg.modeling.kinks import find_kink
from asynppg.translators import internals
from asynppg.translators.formulas.atom import oriented
from asynppg.translators.naming import brief
from asynppg.translators.variables import attribute_fault

_COMPLEX = "is complex. Only real models are supported: state real and imaginary parts separately"


def listed(given: Any) -> Iterator[Any]:
    """The items of a list, a generator or a nesting of them; anything else is one item."""
    single = cp.Expression | cp.Constraint | str | Mapping
    if (
        isinstance(given, single)
        or not isinstance(given, Iterable)
        or getattr(given, "ndim", 1) == 0
    ):
        yield given
    else:
        for item in given:
            yield from listed(item)


def cost_terms(
    given: Any, keyword: str, where: str, *, vectors: bool = False
) -> list[cp.Expression]:
    """The terms given for a keyword, as convex expressions. A population's may be vectors."""
    terms = []
    if isinstance(given, np.ndarray) and given.dtype != object and given.size > 1:
        given = cp.Constant(given)
    for item in listed(given):
        if isinstance(item, numbers.Real | np.ndarray) and np.isrealobj(item):
            if not np.isfinite(item):
                raise ModelError(
                    f"The {keyword} term `{item}` of {where} is not a finite number. "
                    "Check its data."
                )
            if item != 0:
                terms.append(cp.Constant(item))
            continue
        if not isinstance(item, cp.Expression):
            mend = "Pass a CVXPY expression"
            if isinstance(item, cp.Constraint):
                mend = "Pass it with the constraints"
            elif isinstance(item, cp.Minimize | cp.Maximize):
                mend = "Pass the expression to minimize, without Minimize or Maximize"
            raise ModelError(
                f"The {keyword} term `{brief(item)}` of {where} is a {type(item).__name__}. {mend}."
            )
        terms.append(item if item.is_convex() else oriented(item))
        if fault := _cost_fault(terms[-1], keyword, vectors):
            raise ModelError(f"The {keyword} term `{brief(item)}` of {where} {fault}.")
    return terms


def _cost_fault(term: cp.Expression, keyword: str, vectors: bool) -> str | None:
    if term.size != 1 and not (vectors and term.ndim == 1):
        return f"has the shape {term.shape}, and a cost must be a scalar. Add it up with cp.sum"
    if term.is_complex():
        return _COMPLEX
    if not term.is_convex():
        return f"is not convex by CVXPY's DCP rules: {_curvature_fault(term)}"
    if keyword == "smooth" and (kink := find_kink(term)) is not None:
        return (
            f"is not differentiable: `{brief(kink)}` has a kink. Move it to nonsmooth=, or use "
            "cost="
        )
    return None


def _curvature_fault(term: Any, wanted: str = "convex") -> str:
    """Point at the smallest subexpression that has the wrong curvature."""
    for arg in term.args if isinstance(term, internals.Atom) else ():
        is_summand = isinstance(term, internals.AddExpression)
        if not arg.is_dcp() or (is_summand and not getattr(arg, f"is_{wanted}")()):
            return _curvature_fault(arg, wanted)
    name = f"`{brief(term)}`"
    if term.is_dcp():
        mend = "Relax it to an inequality" if wanted == "affine" else "Check its sign"
        return f"{name} is {term.curvature.lower()}, where it must be {wanted}. {mend}"
    mend = "Rewrite it with CVXPY's atoms"
    if isinstance(term, internals.Power) and isinstance(term.p, cp.Parameter):
        mend = "The rules depend on the exponent, so give it as a number, not a Parameter"
    elif term.parameters():
        mend = "Give its Parameters a sign, as with nonneg=True, or rewrite it with CVXPY's atoms"
    return f"the curvature of {name} is unknown. {mend}"


def constraint_list(given: Any, noun: str, where: str) -> list[Any]:
    """Convex constraints, each once. `True` is dropped, and `False` is kept as it is."""
    found: dict[int, Any] = {}
    for item in listed(() if given is None else given):
        if isinstance(item, bool | np.bool_):
            if not item:
                found[id(False)] = False
            continue
        found[id(item)] = item
        if fault := _constraint_fault(item):
            raise ModelError(f"The {noun} `{brief(item)}` of {where} {fault}.")
    return list(found.values())


def _constraint_fault(item: Any) -> str | None:
    if not isinstance(item, cp.Constraint):
        return (
            f"is a {type(item).__name__}, not a constraint. Compare expressions with ==, <= or >="
        )
    if isinstance(item, cp.FiniteSet):
        return "is a discrete choice, which is not convex. Relax it to bounds"
    if any(arg.is_complex() for arg in item.args):
        return _COMPLEX
    if item.is_dcp():
        return None
    wanted = (
        ["convex", "concave"]
        if isinstance(item, internals.Inequality)
        else ["affine"] * len(item.args)
    )
    faults = [
        _curvature_fault(a, w) for a, w in zip(item.args, wanted) if not getattr(a, f"is_{w}")()
    ]
    return f"is not convex by CVXPY's DCP rules: {faults[0] if faults else 'check its sign'}"


def variables_in(items: Iterable[Any], where: str) -> dict[int, cp.Variable]:
    """The variables of some expressions by id, in order. Warns of an accidental broadcast."""
    found: dict[int, cp.Variable] = {}
    seen: set[int] = set()
    stack = [item for item in items if item is not False][::-1]
    while stack:
        node = stack.pop()
        if isinstance(node, cp.Variable):
            found[node.id] = node
        elif node.args and id(node) not in seen:
            seen.add(id(node))
            if isinstance(node, internals.Equality | internals.Inequality):
                _warn_of_broadcast(node.expr, where)
            elif isinstance(node, internals.AddExpression | cp.multiply):
                _warn_of_broadcast(node, where)
            stack.extend(internals.visible_parts(node)[::-1])
    return found


def _warn_of_broadcast(node: Any, where: str) -> None:
    if len(node.shape) == 2 and node.shape[0] == node.shape[1] > 1:
        n = node.shape[0]
        shapes = {arg.args[0].shape for arg in node.args if isinstance(arg, cp.broadcast_to)}
        if {(n,), (n, 1)} <= shapes:
            warnings.warn(
                f"In `{brief(node)}` of {where}, the shapes ({n},) and ({n}, 1) broadcast into a "
                f"{n} by {n} matrix. If a vector was meant, flatten the column.",
                stacklevel=4,
            )


def check_attributes(variable: cp.Variable, where: str) -> None:
    if fault := attribute_fault(variable):
        raise ModelError(f"The variable {variable.name()} of {where} {fault}.")
