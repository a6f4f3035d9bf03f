"""Which of the paper's Assumptions 1 to 7 hold for a model and a network."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from asynppg.backend import operators as op
from asynppg.backend.common.arrays import Array
from asynppg.backend.network.network import Network, has_stragglers
from asynppg.backend.operators.formula import is_formula
from asynppg.backend.problem.costs import Costs, SmoothTerms
from asynppg.backend.problem.curvature import agent_constants
from asynppg.modeling.reference.interior import Interior, find_interior
from asynppg.modeling.rendering.console import legible
from asynppg.modeling.rendering.phrases import abridged, counted
from asynppg.translators.ir.declaration import Declaration
from asynppg.translators.reductions.chain import Translation
from asynppg.translators.reductions.formulas import Formulas
from asynppg.translators.reductions.screening import Screening

STATES = {True: "holds", False: "fails", None: "not known"}
_PLAIN = str.maketrans({"$": "", "μ": "mu"})
#: For an agent with more entries, a least eigenvalue of 0 may be a mere bound.
_LARGEST_EXACT = 1500


@dataclass(frozen=True)
class Assumption:
    """`holds` is None where that cannot be told."""

    number: int
    name: str
    holds: bool | None
    detail: str

    def __str__(self) -> str:
        state = "is not known to hold" if self.holds is None else STATES[self.holds]
        return legible(f"Assumption {self.number} ({self.name}) {state}: {self.detail}")


class Names(str):
    """Agents' names, which stay text whatever they hold."""


class Finding(NamedTuple):
    """An `Assumption` whose formulas stand between dollar signs, for a lesson to typeset."""

    number: int
    name: str
    holds: bool | None
    reason: Sequence[str]


def name_some(declaration: Declaration, agents: Array, most: int = 6) -> str:
    return abridged([repr(declaration.agent_name(agent)) for agent in agents[:most]], len(agents))


def check_assumptions(
    translation: Translation,
    network: Network,
    feasible: bool | None = None,
    mu: Array | None = None,
) -> tuple[Assumption, ...]:
    """`feasible` is what a solve has shown, and `mu` the agents' moduli if they are at hand."""

    def plain(*parts: str) -> str:
        return "".join(p if isinstance(p, Names) else p.translate(_PLAIN) for p in parts)

    found = findings(translation, network, feasible, mu)
    return tuple(Assumption(k, plain(name), holds, plain(*why)) for k, name, holds, why in found)


def findings(
    translation: Translation, network: Network, feasible: bool | None, mu: Array | None
) -> list[Finding]:
    form = translation.form
    mu = agent_constants(form.costs, form.owner, form.agent_count)[1] if mu is None else mu
    width = counted(network.slot_width, "tick")
    return [
        Finding(1, "connectivity", True, ["agents that share a row hear of each other."]),
        Finding(2, "smooth, strongly convex $f$", *_convexity(translation, mu)),
        Finding(3, "constraint qualification", *_qualification(translation, feasible)),
        Finding(4, "uniform slots", True, [f"every slot has {width}."]),
        Finding(5, "an update in every slot", *_updates(network)),
        Finding(6, "messages at slot starts", True, ["prices change only when a slot starts."]),
        Finding(7, "bounded delay", *_delays(network)),
    ]


def _absentees(network: Network) -> Names:
    names = [repr(name) for name, away in (network.outages or {}).items() if len(away)]
    return Names(abridged(names[:3], len(names)))


def _updates(network: Network) -> tuple[bool, list[str]]:
    if away := _absentees(network):
        return False, ["an outage keeps ", away, " from acting for whole slots."]
    if has_stragglers(network):
        return False, ["the agents of a worker that is late miss whole slots."]
    return True, ["each agent acts at least once in a slot."]


def _delays(network: Network) -> tuple[bool, list[str]]:
    causes = []
    if network.lag:
        causes.append(f"a message may be {counted(network.lag, 'slot')} late")
    if network.loss:
        causes.append("any number of messages in a row may be lost")
    if _absentees(network):
        causes.append("nothing is heard from an agent that is away")
    if has_stragglers(network):
        causes.append("a late worker's loads are several slots old")
    if causes:
        return False, [f"it needs one delay for all, within a slot, but {' and '.join(causes)}."]
    return True, [f"states are at most {counted(network.max_delay, 'tick')} old, within one slot."]


def _columns(costs: Costs, terms: Sequence[SmoothTerms], *, alone: bool = False) -> Array:
    """How many rows of the terms each entry of x is in, or how many it is `alone` in."""
    count = np.zeros(costs.size, dtype=int)
    for each in terms:
        lengths = np.diff(each.matrix.indptr)
        rows = np.repeat(each.weight > 0, each.shift.shape[1]) & ((lengths == 1) | (not alone))
        count += np.bincount(each.matrix.indices[np.repeat(rows, lengths)], minlength=costs.size)
    return count


def _at_their_steepest(costs: Costs) -> Costs:
    """With each smooth term replaced by a square that is at least as curved everywhere."""
    squares = []
    for terms in costs.smooth:
        weight = np.repeat(terms.weight, terms.shift.shape[1]) * (terms.operator.lipschitz or 0) / 2
        column = np.zeros((len(weight), 1))
        squares.append(SmoothTerms(op.SQUARE, terms.matrix, column, weight, column))
    return replace(costs, smooth=tuple(squares))


def _causes(translation: Translation) -> Iterator[tuple[str, Array]]:
    """Each sure reason for which an f_i is not strongly convex, with the agents that it is true of.

    Like the moduli, they speak of f_i on the agent's box.
    """
    form, costs = translation.form, translation.form.costs

    def anyone(columns: Array) -> Array:
        return np.bincount(form.owner[columns], minlength=form.agent_count) > 0

    is_quadratic = costs.diagonal > 0
    if costs.matrix is not None:
        is_quadratic |= costs.matrix.diagonal() > 0
    uses = _columns(costs, costs.smooth)
    is_straight = ~is_quadratic & (uses == 0)
    is_slack, is_added = np.zeros((2, costs.size), dtype=bool)
    for kind, start, size, *_ in translation.model.blocks:
        is_slack[start : start + size] = kind == "slack"
        is_added[start : start + size] = kind != "variable"
    in_h = np.zeros(costs.size, dtype=bool)
    for term in translation.model.terms:
        in_h[term.argument.columns] |= not (term.operator.is_smooth or term.operator.is_set)
    yield "a slack costs nothing", anyone(is_slack)
    yield "a variable that a step added has no smooth cost", anyone(is_straight & is_added)
    yield "some variable is curved only in $h_i$, which does not count", anyone(is_straight & in_h)
    yield "the cost of some variable is linear or zero", anyone(is_straight)
    varying = [terms for terms in costs.smooth if terms.operator is not op.SQUARE]
    piecewise = [terms for terms in varying if terms.operator.quadratic_on]
    # For an entry that has one such term to itself, a modulus of 0 is exact.
    lone = np.flatnonzero(
        (uses == 1) & ~is_quadratic & (_columns(costs, piecewise, alone=True) > 0)
    )
    moduli = agent_constants(costs.select(lone), np.arange(len(lone)), len(lone))[1]
    yield "the cost is flat or linear on a part of the box", anyone(lone[moduli == 0])
    steepest = agent_constants(_at_their_steepest(costs), form.owner, form.agent_count)[1]
    is_exact = np.bincount(form.owner, minlength=form.agent_count) <= _LARGEST_EXACT
    yield "the cost has no curvature along some direction", (steepest == 0) & is_exact
    lasting = [t for t in varying if is_formula(t.operator) or t.operator is op.SQUARED_HINGE]
    is_boxed = np.isfinite(costs.lower) & np.isfinite(costs.upper)
    stays = (_columns(costs, lasting) > 0) | (is_boxed & (_columns(costs, varying) > 0))
    yield "the curvature fades far from the origin", ~anyone(stays) & is_exact


def _convexity(translation: Translation, mu: Array) -> tuple[bool | None, list[str]]:
    declaration, unexplained = translation.model.declaration, mu == 0

    remote = declaration.first_agents[list(declaration.remote)]
    unexplained[remote] = False

    def whom(agents: Array) -> Names:
        return Names(name_some(declaration, agents, 3))

    failures: list[str] = []
    causes = _causes(translation)  # The later ones are costly, and are found only if needed.
    while unexplained.any() and (found := next(causes, None)):
        cause, agents = found[0], np.flatnonzero(found[1] & unexplained)
        if len(agents):
            failures += [" and for " if failures else "$μ_i = 0$ for ", whom(agents), f" ({cause})"]
        unexplained[agents] = False
    if failures:
        return False, [*failures, ". Theorem 1's bound is not proved here."]
    if unexplained.any():
        rest = ", whose cost is curved, but by no least amount that could be established."
        return None, ["no $μ_i$ above 0 is known for ", whom(np.flatnonzero(unexplained)), rest]
    if len(remote):
        return None, ["the costs of ", whom(remote), " stay on workers."]
    for step in translation.steps:
        if isinstance(step, Formulas) and len(step.trusted):
            given = ". They could not be confirmed on the box, and are taken on trust."
            return None, ["it rests on the L= or mu= that you gave for ", whom(step.trusted), given]
    least = mu.min(initial=np.inf)
    return True, [f"every $f_i$ is smooth, with a curvature of at least {least:.4g} on its box."]


def _has_zero_inside(costs: Costs) -> bool:
    is_inside = ((costs.lower < 0) & (costs.upper > 0)) | ((costs.lower == 0) & (costs.upper == 0))
    return bool(is_inside.all()) and not any(terms.operator.confined for terms in costs.nonsmooth)


def _qualification(
    translation: Translation, feasible: bool | None
) -> tuple[bool | None, list[str]]:
    form, no_point = translation.form, "no point meets all the constraints."
    if feasible is False:
        return False, [no_point]
    if translation.model.declaration.remote:
        return None, ["it rests on the sets of remote agents, which stay on their workers."]
    if _has_zero_inside(form.costs) and _has_zero_inside(form.local.costs):
        return True, ["$x = 0$ meets $A x = 0$ and lies inside every agent's set."]
    if feasible and not form.A.shape[0]:
        return True, ["nothing couples the agents, and none of their sets is empty."]
    model = next(step.after for step in translation.steps if isinstance(step, Screening))
    verdict, agents = find_interior(model)
    needed = "it needs a point with $A x = 0$ in the relative interior of every agent's set"
    if verdict is Interior.FOUND:
        return True, ["some point with $A x = 0$ lies in the relative interior of every set."]
    if verdict is Interior.INFEASIBLE and not feasible:
        return False, [no_point]
    if verdict is Interior.TOO_LARGE:
        return None, [f"{needed}, and the model is too large to search for one."]
    if verdict is not Interior.BOUNDARY_ONLY:
        return None, [f"{needed}. None was found, and there may be none."]
    if agents.max() < 0:
        return False, ["a coupling inequality holds with equality at every feasible point."]
    names = Names(name_some(model.declaration, agents[agents >= 0], 3))
    return False, ["every feasible point is on the boundary of the set of ", names, "."]
