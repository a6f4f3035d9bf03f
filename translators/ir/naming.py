"""Short, readable text for a CVXPY expression or constraint, for messages."""

import cvxpy as cp
import numpy as np

from asynppg.backend.common.arrays import Sparse
from asynppg.translators.compat.versions import class_name

_LONGEST = 160
_SIGNS = {
    "Equality": "==",
    "Inequality": "<=",
    "multiply": "*",
    "DivExpression": "/",
    "MulExpression": "@",
}
_AGAINST_ZERO = {"Zero": "==", "NonNeg": ">=", "NonPos": "<=", "PSD": ">>"}
_NAMES = {
    "Pnorm": "norm",
    "GeoMean": "geo_mean",
    "QuadForm": "quad_form",
    "MatrixFrac": "matrix_frac",
}
_POWERS = {2: "square", 0.5: "sqrt", -1: "inv_pos"}
_INVISIBLE = ("Promote", "broadcast_to", "psd_wrap")
_CVXPY_NODES = (cp.Expression, cp.Constraint, cp.Problem, cp.Minimize, cp.Maximize)


def kind_of(item: object) -> str:
    """Such as: a constraint."""
    nouns = {cp.Constraint: "constraint", cp.Variable: "variable", cp.Expression: "expression"}
    noun = next((n for kind, n in nouns.items() if isinstance(item, kind)), type(item).__name__)
    return f"{'an' if noun[0].lower() in 'aeiou' else 'a'} {noun}"


def is_named(variable: cp.Variable) -> bool:
    """Whether the user gave it a name."""
    return variable.name() != f"var{variable.id}"


def brief(item: object) -> str:
    text = _text(item, 0)
    return text if len(text) <= _LONGEST else text[: _LONGEST - 3] + "..."


def _constant(value: Sparse) -> str:
    if np.size(value) == 1 and not hasattr(value, "nnz"):
        number = np.asarray(value).item()
        if not isinstance(number, int | float):
            return str(number)
        # A number that only looks round is written out: the difference may be the fault.
        return f"{number:.15g}" if f"{number:g}" == f"{number:.3g}" else f"{number:g}"
    if isinstance(value, np.ndarray) and value.ndim == 1 and value.size <= 4:
        return f"[{', '.join(map(_constant, value))}]"
    return f"<{'x'.join(map(str, value.shape))} array>"


def _text(item: object, depth: int) -> str:
    if isinstance(item, cp.Variable | cp.Parameter):
        return item.name()
    if isinstance(item, cp.Constant):
        return _constant(item.value)
    if isinstance(item, np.ndarray):
        return _constant(item)
    if not isinstance(item, _CVXPY_NODES):
        return repr(item)
    kind = class_name(item)
    if depth > 8:
        return "..."
    if hasattr(item, "brief"):
        return item.brief()
    if kind == "PartialProblem":
        return _partial(item, depth)
    parts = [_text(arg, depth + 1) for arg in item.args[:8]]
    if len(item.args) > 8:
        parts.append("...")
    sums = [type(arg).__name__ == "AddExpression" for arg in item.args[:2]]
    tight = [f"({part})" if is_sum else part for part, is_sum in zip(parts, sums)]
    if kind in _INVISIBLE:
        return tight[0]
    if kind == "AddExpression":
        return parts[0] + "".join(f" - {p[1:]}" if p[0] == "-" else f" + {p}" for p in parts[1:])
    if kind == "NegExpression":
        return f"-{tight[0]}"
    if kind == "Inequality" and item.args[0].is_constant():
        return f"{parts[1]} >= {parts[0]}"
    if kind in _SIGNS:
        return f" {_SIGNS[kind]} ".join(parts if isinstance(item, cp.Constraint) else tight)
    if kind in _AGAINST_ZERO:
        return f"{parts[0]} {_AGAINST_ZERO[kind]} 0"
    if kind == "index":
        return f"{tight[0]}[{', '.join(map(_slice, item.key, item.args[0].shape))}]"
    if kind == "special_index":
        return f"{tight[0]}[...]"
    return _call(item, kind, parts)


def _partial(item: cp.Expression, depth: int) -> str:
    """CVXPY renames the inner variables, so the term is told by those that remain."""
    sense, kept = item.args[0].objective.NAME, [_text(v, depth) for v in item.dont_opt_vars]
    return f"partial_optimize({', '.join([f'{sense} ...', *kept])})"


def _call(item: cp.Expression, kind: str, parts: list[str]) -> str:
    if kind == "Power":
        exponent = item.p.value
        named = None if exponent is None else _POWERS.get(float(exponent))
        return f"{named}({parts[0]})" if named else f"power({parts[0]}, {brief(item.p)})"
    if kind == "quad_over_lin" and parts[1] == "1":
        kind, parts = "sum_squares", parts[:1]
    elif kind == "maximum" and parts[1:] == ["0"]:
        kind, parts = "pos", parts[:1]
    elif kind == "Pnorm":
        parts.append(f"{float(item.p):g}")
    elif kind == "sum_largest":
        parts.append(f"{item.k:g}")
    if getattr(item, "axis", None) is not None and item.args[0].ndim > 1:
        parts.append(f"axis={item.axis}")
    return f"{_NAMES.get(kind, kind.lower() if kind.istitle() else kind)}({', '.join(parts)})"


def _slice(key: slice, length: int) -> str:
    chosen = range(length)[key]
    if len(chosen) == 1:
        return str(chosen[0])
    step = "" if chosen.step == 1 else f":{chosen.step}"
    return f"{chosen.start or ''}:{chosen.stop if 0 <= chosen.stop < length else ''}{step}"
