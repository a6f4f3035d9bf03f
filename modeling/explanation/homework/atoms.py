"""CVXPY's nonlinear atoms and cones as terms, one for each entry."""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Hashable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import rel_entr

from asynppg.backend.common.arrays import Array
from asynppg.modeling.explanation.homework.forms import (
    MAXIMUM,
    NORM,
    ONE,
    SQUARE,
    Form,
    Opaque,
    Term,
    combination,
    plus,
    scaled,
)
from asynppg.modeling.reference.evaluation import Evaluator, Point, is_opaque
from asynppg.translators.atoms.linear_atoms import flat, places
from asynppg.translators.compat import internals
from asynppg.translators.compat.versions import class_name

#: For each argument, the forms of its entries in column-major order.
Arguments = list[list[Form]]
Shapes = list[tuple[int, ...]]
_MOST_PIECES = 500


def _maximum(pieces: list[Form]) -> Form:
    return {Term(MAXIMUM, pieces): 1.0}


def _negated(forms: list[Form]) -> list[Form]:
    return [scaled(form, -1.0) for form in forms]


def _largest_magnitude(forms: list[Form]) -> Form:
    return _maximum(forms + _negated(forms))


def _squares(forms: list[Form], weights: Array | float) -> Form:
    each = np.broadcast_to(weights, len(forms)).tolist()
    return {Term(SQUARE, [form]): weight for form, weight in zip(forms, each) if weight}


def _quadratic(forms: list[Form], given: cp.Expression) -> Form:
    """By 2 a b = (a + b)^2 - a^2 - b^2, which keeps a sparse matrix sparse."""
    matrix = sp.csr_array(internals.quiet_value(given))
    mixed = sp.triu((matrix + matrix.T) / 2, 1, format="coo")
    diagonal = matrix.diagonal() - (mixed + mixed.T) @ np.ones(len(forms))
    pairs = [plus(forms[i], forms[j]) for i, j in zip(mixed.row, mixed.col)]
    return _squares(forms + pairs, np.append(diagonal, mixed.data))


def _in_basic_terms(atom: cp.Expression, arguments: Arguments) -> Form | None:
    """One entry of an atom that is made of maxima, squares or a Euclidean norm."""
    first, joined = arguments[0], list(itertools.chain(*arguments))
    match class_name(atom):
        case "maximum" | "max":
            return _maximum(joined)
        case "minimum" | "min":
            return scaled(_maximum(_negated(joined)), -1.0)
        case "abs" | "norm_inf":
            return _largest_magnitude(first)
        case "norm1":
            return combination((_largest_magnitude([form]), 1.0) for form in first)
        case "sum_largest" if (
            not atom.k % 1 and 0 < math.comb(len(first), int(atom.k)) < _MOST_PIECES
        ):
            choices = itertools.combinations(first, int(atom.k))
            return _maximum([combination((form, 1.0) for form in some) for some in choices])
        case "Power" if atom.p.value in (1, 2):
            return first[0] if atom.p.value == 1 else _squares(first, 1.0)
        case "quad_over_lin" if atom.args[1].is_constant() and arguments[1][0]:
            return _squares(first, 1 / arguments[1][0][ONE])
        case "QuadForm" if atom.args[1].is_constant():
            return _quadratic(first, atom.args[1])
        case "Pnorm" if atom.p == 2:
            return {Term(NORM, first): 1.0}
    return None


def _signature(data: object) -> Hashable:
    """Equal for equal settings of an atom, such as its exponent."""
    if isinstance(data, list | tuple):
        return tuple(map(_signature, data))
    if isinstance(data, cp.Expression):
        return _signature(internals.dense_value(data)) if data.is_constant() else id(data)
    return (data.shape, data.tobytes()) if isinstance(data, np.ndarray) else repr(data)


def _taken_apart(values: Array, shapes: Shapes) -> list[Array]:
    parts = np.split(values, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return [part.reshape(shape, order="F") for part, shape in zip(parts, shapes)]


def _numeric(atom: cp.Expression, shapes: Shapes, entry: int, values: Array) -> float:
    try:
        return flat(np.asarray(atom.numeric(_taken_apart(values, shapes)), dtype=float))[entry]
    except (ValueError, ArithmeticError):  # Linear algebra on NaN, or outside a domain.
        return math.nan


def _unknown(values: Array) -> float:
    return math.nan


def _opaque_value(node: cp.Expression, values: Array) -> float:
    parts = internals.visible_parts(node)
    if not all(isinstance(part, cp.Variable) for part in parts):
        return math.nan
    point = dict(zip((p.id for p in parts), _taken_apart(values, [p.shape for p in parts])))
    return np.asarray(
        Evaluator(Point.of(point, dict.fromkeys(point, np.ones(()))))(node).value
    ).item()


def _by_entry(
    shape: tuple[int, ...], parts: list[cp.Expression], forms: Arguments
) -> list[Arguments]:
    spread = [flat(np.broadcast_to(places(part.shape), shape)) for part in parts]
    return [[[own[k]] for own, k in zip(forms, at)] for at in zip(*spread)]


def _slices(shape: tuple[int, ...], axis: int | tuple[int, ...], forms: list[Form]) -> Arguments:
    axes = np.atleast_1d(axis).tolist()
    moved = np.moveaxis(places(shape), axes, range(-len(axes), 0))
    width = math.prod(shape[each] for each in axes)
    return [[forms[k] for k in row] for row in moved.reshape(-1, width, order="F")]


def entries_of_atom(atom: cp.Expression, forms: Arguments) -> list[Form]:
    """In column-major order. Each entry's term has only the arguments that it depends on."""
    if is_opaque(atom):
        function = functools.partial(_opaque_value, atom)
        return [{Term(Opaque(id(atom), False), itertools.chain(*forms), function): 1.0}]
    single, shapes, groups = atom, [arg.shape for arg in atom.args], [forms]
    axis = getattr(atom, "axis", None)
    if isinstance(atom, internals.Elementwise):
        groups, shapes = _by_entry(atom.shape, atom.args, forms), [()] * len(forms)
        single = atom.copy(
            [cp.Constant(1.0) if a.is_constant() else cp.Variable() for a in atom.args]
        )
    elif axis is not None and atom.args[0].ndim and not isinstance(atom, cp.cummax):
        groups = [[own, *forms[1:]] for own in _slices(shapes[0], axis, forms[0])]
        single, shapes[0] = copy.copy(atom), (len(groups[0][0]),)
        single.axis, single.keepdims = None, False
    kind = class_name(atom), _signature(single.get_data()), tuple(shapes)
    found = []
    for group, entry in itertools.product(groups, range(atom.size // len(groups))):
        form = _in_basic_terms(atom, group)
        if form is None:
            function = functools.partial(_numeric, single, shapes, entry)
            form = {Term((*kind, entry), itertools.chain(*group), function): 1.0}
        found.append(form)
    return found


def hidden_domain(node: cp.Expression, forms: Arguments) -> Form:
    """An inequality that stands for the constraints inside a term that holds a model of its own."""

    def function(values: Array) -> float:
        return 0.0 if math.isfinite(_opaque_value(node, values)) else math.nan

    return {Term(Opaque(id(node), True), itertools.chain(*forms), function): 1.0}


def _least_eigenvalue(shape: tuple[int, ...], values: Array) -> float:
    matrix = values.reshape(shape, order="F")
    if not np.isfinite(values).all():
        return math.nan
    return np.linalg.eigvalsh(matrix + np.swapaxes(matrix, -1, -2)).min() / 2


def _exponential_excess(values: Array) -> float:
    return values[0] + rel_entr(*np.maximum(values[1:], 1e-300))


def _power_excess(values: Array) -> float:
    x, y, z, alpha = values
    return abs(z) - max(x, 0.0) ** alpha * max(y, 0.0) ** (1 - alpha)


def inequalities_of_cone(cone: cp.Constraint, forms: Arguments) -> list[Form]:
    """Forms that are at most 0 exactly where a cone constraint holds."""
    kind, parts = class_name(cone), cone.args
    if isinstance(cone, cp.SOC):
        bodies = _slices(parts[1].shape, cone.axis, forms[1]) if parts[1].ndim > 1 else forms[1:]
        return [plus({Term(NORM, body): 1.0}, top, -1.0) for top, body in zip(forms[0], bodies)]
    if isinstance(cone, cp.PSD):
        least = functools.partial(_least_eigenvalue, parts[0].shape)
        return [{Term((kind, parts[0].shape), forms[0], least): -1.0}]
    excess: Callable[[Array], float] = _exponential_excess
    signed = forms[1:]
    if isinstance(cone, cp.PowCone3D):
        alpha = np.broadcast_to(flat(internals.dense_value(cone.alpha)), len(forms[0]))
        excess, signed, forms = _power_excess, forms[:2], [*forms, [{ONE: a} for a in alpha]]
    elif not isinstance(cone, cp.ExpCone):
        settings = kind, _signature(cone.get_data()[:-1]), tuple(part.shape for part in parts)
        return [{Term(settings, itertools.chain(*forms), _unknown): 1.0}]
    cones: list[Form] = [{Term(kind, entry, excess): 1.0} for entry in zip(*forms)]
    return cones + _negated(list(itertools.chain(*signed)))
