"""From the backend's reason for stopping to CVXPY's status and a message for the user."""

import numpy as np

from asynppg.backend.algorithms.base import Settings
from asynppg.backend.algorithms.solve import Outcome
from asynppg.backend.common.arrays import Array
from asynppg.backend.termination.status import Reason, Termination
from asynppg.modeling.rendering.phrases import counted
from asynppg.modeling.solving.assumptions import name_some
from asynppg.modeling.solving.result import Conflict
from asynppg.translators.ir.declaration import Declaration, Origin
from asynppg.translators.ir.model import Model
from asynppg.translators.reductions.conflicts import Infeasible

_MOST_NAMED = 6


def _entries(indices: Array) -> str:
    """Such as: entries 3, 4 and 9 of."""
    names = [str(at[0] if len(at) == 1 else tuple(at)) for at in indices[:_MOST_NAMED].tolist()]
    if len(indices) == 1:
        return f"entry {names[0]} of"
    last = names.pop() if len(indices) <= _MOST_NAMED else f"{len(indices) - _MOST_NAMED:,} more"
    return f"entries {', '.join(names)} and {last} of"


def _condition(declaration: Declaration, origin: Origin, entries: Array | None) -> str:
    """A cost can take part in a conflict only through the points at which it is finite."""
    is_cost = origin.role not in ("constraint", "coupling", "attribute")
    place = declaration.describe(origin)
    if entries is not None:
        return f"{_entries(entries)} {place}"
    return f"the domain of {place}" if is_cost else place


def describe_conflict(model: Model, found: Infeasible) -> tuple[Conflict, str]:
    numbers = sorted(found.origins.tolist(), key=lambda k: model.origins[k].party >= 0)
    declaration, origins = model.declaration, [model.origins[k] for k in numbers]
    places = [
        _condition(declaration, origin, found.entries.get(k))
        for k, origin in zip(numbers[:_MOST_NAMED], origins)
    ]
    places += found.remote[: _MOST_NAMED - len(places)]
    if (more := len(origins) + len(found.remote) - _MOST_NAMED) > 0:
        places.append(f"{more:,} more")
    subject = "These cannot all" if len(places) > 1 else "This cannot"
    fix = "Loosen one of them" if len(places) > 1 else "Loosen it"
    whom = f" for {name_some(declaration, found.agents)}" if len(found.agents) else ""
    message = (
        f"The model is infeasible{whom}, with a shortfall of at least {found.shortfall:.6g}. "
        f"{subject} hold: {'; '.join(places)}. {fix}."
    )
    names = tuple(map(declaration.agent_name, found.agents))
    items = (*(origin.item for origin in origins), *found.remote)
    return Conflict(names, items, float(found.shortfall)), message


def own_account(declaration: Declaration, termination: Termination) -> str:
    """A baseline's words for its failure, with the names of the agents at fault."""
    assert termination.agents is not None
    return termination.failure.replace("{agents}", name_some(declaration, termination.agents))


def describe_termination(model: Model, outcome: Outcome, settings: Settings) -> str:
    termination, found = outcome.termination, outcome.termination.residuals
    if termination.reason is Reason.OPTIMAL:
        return f"All residuals are within tol={settings.limits.tol:g}."
    if termination.agents is not None and termination.reason is not Reason.INTERRUPTED:
        slots = counted(outcome.run.slot, "slot")
        account = own_account(model.declaration, termination)
        return f"{outcome.method.title} gave up after {slots}. {account}"
    if termination.reason is Reason.DIVERGED:
        fix = (
            "Lower beta, or leave it out"
            if settings.options.get("beta")
            else "Check that every cost is convex, and its data of a sane size"
        )
        return f"The iterates diverged to NaN or infinity by slot {outcome.run.slot:,}. {fix}."
    if termination.ray is not None and not termination.reason.is_limit:
        agents = name_some(model.declaration, np.unique(model.owner[termination.ray != 0]))
        message = (
            f"The objective improves without end as the variables of {agents} grow. "
            "Bound them, or check the signs of their costs."
        )
        if termination.reason is not Reason.UNBOUNDED:
            message += " No feasible point was found, so the model may be infeasible instead."
        return message
    stopped = (
        f"{outcome.method.title} was stopped {termination.reason.phrase} after "
        f"{outcome.run.slot:,} slots, with relative residuals primal {found.primal:.1e}, dual "
        f"{found.dual:.1e} and gap {found.gap:.1e} (tol={settings.limits.tol:g})."
    )
    if termination.reason is Reason.INACCURATE:
        return (
            f"{stopped} Double precision does not settle this model to tol, and the variables "
            "hold the best point. Bring its data to like sizes, or loosen tol."
        )
    if termination.reason is Reason.STALLED:
        return f"{stopped} Bring the model's data to like sizes, or try another method."
    if len(away := outcome.run.schedule.absent(max(outcome.run.slot - 1, 0))):
        return (
            f"{stopped} An outage still kept {name_some(model.declaration, away)} away, "
            "and no run is optimal without every agent's report. The variables hold the last "
            "iterate. End the outage sooner, or raise the limit."
        )
    advice = outcome.method.advice
    if not outcome.parameters and found.primal > 100 * max(found.dual, settings.limits.tol):
        advice += " If the primal residual stays, the model may be infeasible by a small amount."
    return f"{stopped} The variables hold the last iterate. {advice}"
