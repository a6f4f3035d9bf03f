"""Whether somebody's own reformulation is the same problem as the model, and whether it is P1."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import cvxpy as cp

from asynppg.backend.common.errors import ModelError, require_number
from asynppg.modeling.explanation.homework import matching
from asynppg.modeling.explanation.homework.comparison import (
    COST,
    SET,
    Comparison,
    Difference,
    Undecided,
    differ,
)
from asynppg.modeling.explanation.homework.forms import ONE, Form, coordinates
from asynppg.modeling.explanation.homework.obstacles import obstacles
from asynppg.modeling.explanation.homework.solving import Posed
from asynppg.modeling.reference.centralized import as_written, centralized, preserved, quietly
from asynppg.modeling.rendering.tables import html_table, table
from asynppg.modeling.validation.checks import require_shallow
from asynppg.translators.canon.variables import attribute_fault
from asynppg.translators.compat import internals
from asynppg.translators.ir.declaration import Declaration
from asynppg.translators.ir.naming import brief

_MOST_LISTED = 4


@dataclass(frozen=True, repr=False)
class Check:
    """A verdict on a reformulation.

    Attributes:
        ok: Whether it is equivalent to the model, as every step on the way to P1 is.
        verdict: How that was shown, or where they differ. Also what separates it from P1.
        value: Its optimum, as CVXPY finds it. NaN if CVXPY finds none.
        reference_value: The same for the model.
        in_standard_form: Whether it is equivalent and has reached P1.
    """

    ok: bool
    verdict: str
    value: float
    reference_value: float
    in_standard_form: bool = False

    def __bool__(self) -> bool:
        return self.ok

    def _parts(self) -> tuple[str, list[tuple[str, str]], list[str]]:
        rows = [
            ("your optimum", f"{self.value:.7g}"),
            ("the model's", f"{self.reference_value:.7g}"),
        ]
        return "Reformulation check", rows, [f"{'OK' if self.ok else 'FAILED'}: {self.verdict}"]

    def __repr__(self) -> str:
        return table(*self._parts())

    def _repr_html_(self) -> str:
        return html_table(*self._parts())


def _given_images(declaration: Declaration, given: object) -> dict[int, cp.Expression]:
    """By the variable's place in the model."""
    if not isinstance(given, Mapping):
        raise ModelError("variables= maps each variable of the model to an expression in yours.")
    place = {variable.id: number for number, variable in enumerate(declaration.variables())}
    for variable, image in given.items():
        if not isinstance(variable, cp.Variable) or variable.id not in place:
            raise ModelError(
                f"variables= has the key `{brief(variable)}`, which is not a variable of the model."
            )
        if not (
            isinstance(image, cp.Expression) and image.is_affine() and image.shape == variable.shape
        ):
            raise ModelError(
                f"variables= maps {variable.name()} to `{brief(image)}`. Give an affine CVXPY "
                f"expression of the shape {variable.shape}."
            )
    return {place[variable.id]: image for variable, image in given.items()}


def _require_convex(problem: object) -> None:
    if not isinstance(problem, cp.Problem):
        raise ModelError(
            f"check() takes a cp.Problem, not a {type(problem).__name__}. An asynppg Problem "
            "gives one by to_cvxpy()."
        )
    for item in (problem.objective.expr, *problem.constraints):
        require_shallow(item, "A part of the reformulation")
    for item in (problem.objective, *problem.constraints):
        if not item.is_dcp() or isinstance(item, cp.FiniteSet):
            part = "constraint" if isinstance(item, cp.Constraint) else "objective"
            raise ModelError(
                f"The {part} `{brief(item if part == 'constraint' else item.expr)}` of the "
                "reformulation is not convex by CVXPY's rules. Check its signs, and bound a "
                "nonlinear term by an inequality, not by an equation."
            )
    for variable in problem.variables():
        if fault := attribute_fault(variable):
            raise ModelError(f"The variable {variable.name()} of the reformulation {fault}.")


def _listed(items: list[str], separator: str = ", ") -> str:
    rest = [f"and {len(items) - _MOST_LISTED:,} more"] * (len(items) > _MOST_LISTED)
    return separator.join(items[:_MOST_LISTED] + rest)


def _assumed(model: Posed, own: Posed, found: matching.Map) -> str:
    """The guessed part of a map, in words."""

    def counterpart(number: int) -> str:
        images: list[Form] = found.images[model.starts[number] : model.starts[number + 1]]
        if any(ONE in image or set(image.values()) - {1.0} or len(image) > 1 for image in images):
            return "from the model's equations"
        keys = list(dict.fromkeys(key for image in images for key in coordinates(image)))
        if not keys or own.variable_at(keys[0]).size == len(keys):
            return f"as {own.variable_at(keys[0]).name() if keys else 0}"
        return "as " + " to ".join(dict.fromkeys(map(own.name, (keys[0], keys[-1]))))

    return _listed([f"{model.variables[k].name()} {counterpart(k)}" for k in found.guessed])


def _how_shown(model: Posed, sampled: dict[str, int]) -> str:
    if model.value == math.inf and not sampled:
        return "both are infeasible."
    if not sampled:
        return "it is equivalent: the feasible sets are proved equal, and so are the costs."
    proved = [
        f"The {part}s are proved equal, but the" for part in (SET, COST) if part not in sampled
    ]
    return (
        f"it seems equivalent. {proved[0] if proved else 'The'} "
        f"{' and the '.join(f'{part}s' for part in sampled)} were only compared at "
        f"{sum(sampled.values()):,} points, near and far. That is evidence, not a proof."
    )


def _failure(model: Posed, own: Posed, fault: Difference, tol: float) -> str:
    if math.isnan(model.value) or math.isnan(own.value) or isinstance(fault, Undecided):
        return str(fault)
    if not differ(model.value, own.value, tol):
        return f"the optimum is the same, but elsewhere {fault}"
    state = {math.inf: "it is infeasible, and ", -math.inf: "it is unbounded, and "}
    return f"the optimum differs: {state.get(own.value, '')}{fault}"


def _judge(
    declaration: Declaration, model: Posed, own: Posed, given: matching.Images, tol: float
) -> tuple[bool, bool, str]:
    """Whether it is equivalent, whether it is P1, and the verdict."""
    differs = differ(model.value, own.value, tol)
    failures = []
    for found in itertools.islice(matching.maps(model, own, given), 1 if differs else None):
        comparison, assumed = Comparison(model, own, found.images, tol), _assumed(model, own, found)
        taking = f" This takes {assumed}." if assumed else ""
        try:
            comparison.run()
        except Difference as fault:
            failures.append(_failure(model, own, fault, tol) + taking)
            continue
        left = obstacles(declaration, own, found.images)
        form = f"It is not yet P1: {_listed(left, '; ')}." if left else "It is in the form P1."
        return True, not left, f"{_how_shown(model, comparison.sampled)}{taking} {form}"
    names = _listed([variable.name() for variable in matching.unmatched(model, own, given)])
    if failures:
        ask = " If that is not meant, say with variables= which are which." if names else ""
        return False, False, failures[0] + ask
    ask = f"no counterpart was found for {names}, so say with variables= which are which."
    return False, False, f"the optimum differs, and {ask}" if differs else ask


def check(
    declaration: Declaration, sign: float, problem: cp.Problem, variables: object, tol: float
) -> Check:
    """`sign` is -1 if the model's objective is the negative of the declared cost."""
    tol = require_number("tol", tol)
    _require_convex(problem)
    given = _given_images(declaration, {} if variables is None else variables)
    own_sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
    written, declared = as_written(declaration), list(declaration.variables())
    in_use = {variable.id for variable in written.variables()}
    # A variable that appears nowhere in the model need not appear in a reformulation.
    leaves = [*problem.variables(), *(v for v in declared if v.id not in in_use)]
    leaves += [variable for image in given.values() for variable in image.variables()]
    leaves = sorted({variable.id: variable for variable in leaves}.values(), key=lambda v: v.id)
    owners = {id(c): f" of {p.label}" for p in declaration.parties for c in p.constraints}
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    with preserved(declaration), internals.values_kept(leaves + duals), quietly():
        model = Posed(written, centralized(declaration), declared, 0, owners)
        least = cp.Problem(cp.Minimize(own_sign * problem.objective.expr), problem.constraints)
        own = Posed(least, least, leaves, model.end, {}, list(given.values()))
        images = dict(zip(given, own.images))
        ok, is_standard, verdict = _judge(declaration, model, own, images, tol)
    return Check(ok, verdict, own_sign * own.value, sign * model.value, is_standard)
