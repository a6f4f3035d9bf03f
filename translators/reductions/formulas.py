"""The step that gives each formula its constants, once the boxes are known."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from asynppg.backend.common.arrays import Array, dot
from asynppg.backend.common.errors import ModelError
from asynppg.backend.operators import formula as bytecode
from asynppg.translators.ir.affine import Affine
from asynppg.translators.ir.model import Model, Solution, Term
from asynppg.translators.reductions.step import Step
from asynppg.translators.symbolic.atom import TEMPLATES, formulas_in

if TYPE_CHECKING:
    from asynppg.translators.symbolic.breakpoints import Flaw

_MOVE_KINK = (
    "Write the kink with CVXPY's abs, pos or maximum in nonsmooth=, or make the pieces meet"
)
_FAULTS = {
    "concave": "is not convex on its box, {box}: its curvature is {0:.3g} at {point}. Check its "
    "sign, or bound the variable to where it is convex",
    "undefined": "has no finite value or gradient at {point}, which is in its box, {box}. Bound "
    "the variable away from there, or write the term with CVXPY's atoms",
    "doubtful": "may have no finite value or gradient near {point}, which is in its box, {box}. "
    "Bound the variable away from there, or write the term with CVXPY's atoms",
    "jump": "is not convex: it jumps from {0:.12g} to {1:.12g} at {point}. Make the pieces meet",
    "kink": "has a kink at {point}, where its slope goes from {0:.12g} to {1:.12g}. " + _MOVE_KINK,
    "unjoined": "has a kink, or pieces that cannot be shown to join smoothly, in its box, {box}. "
    + _MOVE_KINK,
    "no L": "has no Lipschitz constant for its gradient that can be established on its box, "
    "{box}. Bound the variable to where the curvature is finite, pass L= to symbolic(), or write "
    "the term with CVXPY's atoms",
    "unproved": "cannot be shown to be convex on its box, {box}. Narrow the bounds or, if you "
    "know that it is convex, pass mu=0 to symbolic()",
    "small L": "has a curvature of {0:.6g} on its box, {box}, which is more than the L= it was "
    "given. Raise L, or leave it out",
    "large mu": "has a curvature of {0:.6g} on its box, {box}, which is less than the mu= it was "
    "given. Lower mu, or leave it out",
}


class Formulas(Step):
    reason = (
        "For a SymPy formula, interval arithmetic bounds the curvature over the agent's box, from "
        "above by $L$ and from below by $μ$, unless you gave them. Outside the box, where no "
        "feasible point lies, a parabola continues the formula, so the optimum stays."
    )

    def __init__(self, before: Model, tol: float) -> None:
        #: The agents with a formula whose convexity or smoothness rests on the user's word.
        self.trusted: Array = np.zeros(0, dtype=int)
        super().__init__(before, tol)

    def apply(self, model: Model) -> Model:
        chosen = [k for k, term in enumerate(model.terms) if bytecode.is_formula(term.operator)]
        if not chosen:
            return model
        self.changed = np.concatenate([model.terms[k].origin for k in chosen])
        for k in chosen:
            model, trusted = _with_constants(model, k)
            self.trusted = np.union1d(self.trusted, model.terms[k].owners(model.owner)[0][trusted])
        return model

    def invert(self, solution: Solution) -> Solution:
        return solution


def _reach(argument: Affine, model: Model, size: int) -> tuple[Array, Array]:
    """The least and the greatest value of each argument over the box, a block to a row."""
    ends = [argument.values * bound[argument.columns] for bound in (model.lower, model.upper)]
    lower, upper = (
        (np.bincount(argument.rows, end, argument.size) + argument.offset).reshape(-1, size)
        for end in (np.minimum(*ends), np.maximum(*ends))
    )
    return lower, upper


def _with_constants(model: Model, number: int) -> tuple[Model, Array]:
    """And the blocks whose constants could not be confirmed."""
    from asynppg.translators.symbolic.breakpoints import Blocks, Flaw
    from asynppg.translators.symbolic.constants import establish

    term = model.terms[number]
    template, parameters = TEMPLATES[term.operator], term.parameters.copy()
    program, active = template.program, np.flatnonzero(term.weight > 0)
    lower, upper = _reach(term.argument, model, term.size)
    blocks = Blocks(lower, upper, program.constants(parameters)).take(active)
    sign, *given = parameters[active][:, [bytecode.SCALE, bytecode.LIPSCHITZ, bytecode.MU]].T
    try:
        lipschitz, mu, blocks, is_trusted = establish(template, blocks, sign, *given)
    except Flaw as flaw:
        block = int(active[flaw.block])
        raise _refusal(model, term, block, flaw, lower[block], upper[block]) from None
    # The operator is the formula over L. A linear one has L = 0, and joins the linear cost.
    flat = lipschitz == 0
    weight, linear_weight = np.zeros((2, len(term.weight)))
    weight[active] = term.weight[active] * lipschitz
    linear_weight[active] = np.where(flat, sign * term.weight[active], 0.0)
    parameters[:, bytecode.MU] = 0.0
    parameters[active, bytecode.SCALE] = sign / np.where(flat, 1.0, lipschitz)
    parameters[active, bytecode.LIPSCHITZ], parameters[active, bytecode.MU] = lipschitz, mu
    for ends, inner in zip(program.box(parameters), (blocks.lower, blocks.upper)):
        ends[active] = inner
    # A block that has no weight must still give a finite gradient, wherever it is evaluated.
    idle = term.weight == 0
    parameters[idle, bytecode.INSTRUCTIONS], parameters[idle, bytecode.CONSTANTS] = 0, 0
    parameters[idle, bytecode.HEADER + 2 * term.size : bytecode.HEADER + 3 * term.size] = 0
    terms = list(model.terms)
    terms[number] = replace(term, weight=weight, parameters=parameters)
    model = _add_tangents(replace(model, terms=tuple(terms)), terms[number], linear_weight)
    return model, active[is_trusted]


def _add_tangents(model: Model, term: Term, weight: Array) -> Model:
    if not weight.any():
        return model
    program, argument = TEMPLATES[term.operator].program, term.argument
    point = np.clip(0.0, *program.box(term.parameters))
    value, gradient = program.run(point, program.constants(term.parameters))
    slope = np.where(weight[:, None] != 0, weight[:, None] * gradient, 0.0).ravel()
    linear = np.bincount(argument.columns, argument.values * slope[argument.rows], model.size)
    constant = dot(weight, np.where(weight != 0, value, 0.0))
    constant += dot(slope, argument.offset - point.ravel())
    return replace(model, linear=model.linear + linear, constant=model.constant + constant)


def _refusal(
    model: Model, term: Term, block: int, flaw: "Flaw", lower: Array, upper: Array
) -> ModelError:
    template, origin = TEMPLATES[term.operator], model.origins[term.origin[block]]
    atom = next(atom for atom in formulas_in([origin.item]) if atom.template is template)
    names = dict(zip(template.variables, atom.varying))
    box = ", ".join(
        f"{name} in [{low:.6g}, {high:.6g}]" for name, low, high in zip(atom.varying, lower, upper)
    )
    point = ", ".join(f"{names[symbol]} = {value:.6g}" for symbol, value in flaw.point.items())
    place = model.declaration.describe(origin)
    agent = term.owners(model.owner)[0][block]
    if origin.party >= 0 and model.declaration.parties[origin.party].members and agent >= 0:
        place += f", for {model.declaration.agent_name(agent)}"
    fault = _FAULTS[flaw.kind].format(*flaw.facts, box=box, point=point)
    return ModelError(f"In {place}, the formula `{atom.formula}` {fault}.")
