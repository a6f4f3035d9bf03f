"""The pen with which atoms write themselves, and formulas for those that have no rules."""

import functools
from collections.abc import Callable

import sympy

from asynppg.modeling.rendering import algebra as a
from asynppg.modeling.rendering import notation as n
from asynppg.modeling.rendering.algebra import Expr
from asynppg.translators.atoms.families import powers
from asynppg.translators.atoms.families.maxima import write_largest
from asynppg.translators.atoms.registry import Pen
from asynppg.translators.compat.internals import Atom


def times(left: Expr, right: Expr, ndim: int) -> Expr:
    return a.entrywise(left, right) if ndim else left * right


def euclidean(u: Expr, ndim: int) -> Expr:
    return a.norm(u, "2" if ndim == 1 else "F") if ndim else a.absolute(u)


def magnitudes(u: Expr, ndim: int, kind: str = "1") -> Expr:
    """A norm of the entries, which for a matrix is not the matrix norm of that name."""
    return a.norm(u if ndim == 1 else a.call("vec", u), kind) if ndim else a.absolute(u)


def quadratic(u: Expr, matrix: Expr) -> Expr:
    return a.product(a.product(a.transposed(u), matrix), u)


def _call(name: str, *arguments: Expr, index: Expr | None = None) -> Expr:
    return a.call(
        name if index is None else n.subscript(n.word(name), a.typeset(index)), *arguments
    )


PEN = Pen(
    call=_call,
    whole=a.whole,
    plus=lambda u, v: a.piece(a.relation(u, "+", v)),
    times=times,
    fraction=lambda u, v: a.piece(n.fraction(a.typeset(u), a.typeset(v))),
    power=a.power,
    added_up=a.added_up,
    absolute=a.absolute,
    norm=a.norm,
    magnitudes=magnitudes,
    euclidean=euclidean,
    quadratic=quadratic,
    matrix=lambda u, ndim: u if ndim > 1 else a.call("mat", u),
    indicator=lambda u, sign, v: a.indicator(a.relation(u, sign, v)),
)
squares = functools.partial(powers.squares, PEN)


def _mean(atom: Atom, u: Expr) -> Expr:
    if len(set(atom.p)) == 1:
        return a.call("geomean", u)
    weights = [a.number(float(weight)) for weight in atom.p]
    return a.call(
        "geomean", u, a.call(n.NOTHING, *weights) if len(weights) < 9 else a.piece(n.DOTS)
    )


#: By class name. Each takes the atom, the axes of its first argument, and its arguments.
ATOMS: dict[str, Callable[..., Expr]] = {
    "MatrixFrac": lambda atom, ndim, u, v: quadratic(
        u, a.piece(n.superscript(a.typeset(v), n.number(-1)))
    ),
    "xexp": lambda atom, ndim, u: times(a.whole(u), a.call("exp", u), ndim),
    "GeoMean": lambda atom, ndim, u: _mean(atom, u),
    "lambda_max": lambda atom, ndim, u: a.call("max", a.call("eig", u)),
    "sigma_max": lambda atom, ndim, u: a.call("max", a.call("svd", u)),
    "lambda_sum_largest": lambda atom, ndim, u: write_largest(
        PEN, a.call("eig", u), a.number(float(atom.k))
    ),
    "tr_inv": lambda atom, ndim, u: a.call(
        "tr", a.piece(n.superscript(a.typeset(u), n.number(-1)))
    ),
    "von_neumann_entr": lambda atom, ndim, u: -a.call("tr", a.product(u, a.call("log", u))),
    "quantum_rel_entr": lambda atom, ndim, u, v: a.call(
        "tr", a.product(u, sympy.Add(a.call("log", u), -a.call("log", v)))
    ),
    "kron": lambda atom, ndim, u, v: a.product(u, v, n.sign("⊗")),
    "conv": lambda atom, ndim, u, v: a.product(u, v, n.sign("∗")),
    "convolve": lambda atom, ndim, u, v: a.product(u, v, n.sign("∗")),
    "transpose": lambda atom, ndim, u: a.transposed(u) if ndim == 2 else a.call("permute", u),
    "diag_vec": lambda atom, ndim, u: a.call("diag", u, *([atom.k] if atom.k else [])),
    "diag_mat": lambda atom, ndim, u: a.call("diag", u, *([atom.k] if atom.k else [])),
}
#: Atoms that are written as a plain function, but not under the name of their class.
NAMES = {"Trace": "tr", "upper_tri": "triu", "SuppFuncAtom": "support", "imag": "Im", "Sum": "sum"}
