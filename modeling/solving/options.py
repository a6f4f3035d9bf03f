"""The options of `solve`, checked and put in the backend's terms."""

import inspect
import math
from dataclasses import replace

import numpy as np

from asynppg.backend.algorithms.base import Settings
from asynppg.backend.algorithms.choice import AUTO
from asynppg.backend.algorithms.solve import ALGORITHMS, METHODS
from asynppg.backend.cluster.clients import require_client
from asynppg.backend.cluster.observed import ObservedSchedule
from asynppg.backend.cluster.pace.replay import Replay
from asynppg.backend.common.arrays import Array
from asynppg.backend.common.errors import (
    ModelError,
    require_choice,
    require_number,
    require_whole,
    suggestion,
)
from asynppg.backend.common.stopwatch import STOPWATCH
from asynppg.backend.network.delivery import Outages
from asynppg.backend.network.network import Network, checked_copy, options_without_effect
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.runtime import history
from asynppg.backend.runtime.run import Limits
from asynppg.modeling.solving.lookup import agents_by_name
from asynppg.modeling.validation.warnings import warn_user
from asynppg.translators.ir.declaration import Declaration

DEFAULT_TOL = 1e-6
#: The method to which each further option belongs.
_OWNERS = {name: kind.name for kind in ALGORITHMS.values() for name in kind.options}
_OPTIONS = (
    "method",
    "network",
    "tol",
    "max_slots",
    "time_limit",
    "warm_start",
    "verbose",
    "history",
    "client",
    "start",
    "callback",
)
_SYNONYMS = {
    **dict.fromkeys(["max_iter", "max_iters", "maxiter", "iterations"], "max_slots"),
    **dict.fromkeys(["tolerance", "atol", "rtol", "abstol", "reltol"], "tol"),
    **dict.fromkeys(["eps", "eps_abs", "eps_rel"], "tol"),
    **dict.fromkeys(["workers", "n_workers", "cluster"], "client"),
    **dict.fromkeys(["x0", "initial", "init", "initvals"], "start"),
    "timeout": "time_limit",
    "solver": "method",
}


def make_settings(
    method: str,
    tol: float,
    max_slots: int | None,
    time_limit: float | None,
    mode: str,
    extra: dict[str, object],
    caller: str = "solve",
) -> Settings:
    require_choice("method", method, METHODS)
    require_choice("history", mode, history.MODES)
    for name, value in extra.items():
        if name not in _OWNERS:
            hint = suggestion(_SYNONYMS.get(name, name), (*_OPTIONS, *_OWNERS))
            if name in inspect.signature(Network).parameters:
                hint = f"It belongs to the network: pass network=Network({name}=...)."
            raise ModelError(f"{caller}() has no option {name!r}. {hint}")
        if method != _OWNERS[name] and value is not None:
            raise ModelError(
                f"{name} is a parameter of method={_OWNERS[name]!r}. Choose that method, or leave "
                "it out."
            )
    seconds = math.inf
    is_endless = isinstance(time_limit, float) and time_limit == math.inf
    if time_limit is not None and not is_endless:
        seconds = require_number("time_limit", time_limit)
    limits = Limits(
        require_number("tol", tol, zero=True),
        None if max_slots is None else require_whole("max_slots", max_slots, 1),
        STOPWATCH.read() + seconds,
    )
    own = {name: extra[name] for name in extra if _OWNERS[name] == method}
    if own:
        ALGORITHMS[method].check_options(own)
    return Settings(method, limits, mode, own)


def where_it_belongs(name: str) -> str | None:
    """How a call of `solve` passes an option of that name, if there is one."""
    if name in inspect.signature(Network).parameters:
        return f"network=Network({name}=...)"
    option = _SYNONYMS.get(name, name)
    return f"{option}=..." if option in (*_OPTIONS, *_OWNERS) else None


def place(
    settings: Settings, network: Network | None, client: object, declaration: Declaration
) -> tuple[Settings, Schedule]:
    """Decide where the agents run, and on which clock."""
    schedule = make_schedule(network, declaration)
    if network is not None:
        settings = replace(settings, has_network=True)
    may_leave_behind = settings.method in (AUTO, "restarted")
    if schedule.network.stragglers is not None and not may_leave_behind:
        warn_user(f"stragglers has no effect with method={settings.method!r}, which waits for all.")
    elif schedule.network.stragglers is not None:
        settings, schedule = replace(settings, host=Replay()), ObservedSchedule.replaying(schedule)
    if declaration.remote:
        _require_fit_for_sites(settings, client, declaration)
        if network is None and may_leave_behind:
            schedule = ObservedSchedule.of(declaration.agent_count, settings.method)
        return replace(settings, history="none"), schedule
    if client is None:
        return settings, schedule
    require_client(client)
    from asynppg.backend.cluster.assignment import Assignment  # It imports Dask.

    # Recorded states would cross the network, so they are kept only on request.
    mode = "none" if settings.history == "auto" else settings.history
    settings = replace(settings, history=mode, host=Assignment(client, settings.limits))
    if network is None:
        schedule = ObservedSchedule.of(declaration.agent_count, settings.method)
    return settings, schedule


def _require_fit_for_sites(settings: Settings, client: object, declaration: Declaration) -> None:
    if settings.history not in ("auto", "none"):
        subject = f"history={settings.history!r} records whole states. It"
        declaration.require_local(subject, "Leave it out; result.history.checks has the residuals")
    first = next(iter(declaration.remote.values()))
    if client is not None and client is not first.resident.client:
        raise ModelError(f"client= is not the one that built the {first.label}. Leave it out.")


def make_schedule(network: Network | None, declaration: Declaration) -> Schedule:
    if network is None:
        return Schedule(Network(), declaration.agent_count, np.zeros(0))
    if not isinstance(network, Network):
        raise ModelError(f"network= takes an asynppg.Network, not a {type(network).__name__}.")
    network, given = checked_copy(network), network
    for remark in options_without_effect(network):
        warn_user(remark)
    count = declaration.agent_count
    if network.clock is not None and network.clock.shape[1] != count:
        raise ModelError(
            f"The clock has {network.clock.shape[1]} columns, but the model has {count} agents. "
            "Give it a row for each tick and a column for each agent or population member."
        )
    away = network.outages or {}
    outages = Outages.of(list(zip(agents_by_name(declaration, away, "outages"), away.values())))
    rates = _rates(network.rates, declaration)
    return Schedule(network, count, rates, given=given, outages=outages)


def _rates(given: Array | dict[str, Array] | None, declaration: Declaration) -> Array:
    count, firsts = declaration.agent_count, declaration.first_agents
    if given is None:
        return np.zeros(0)
    if isinstance(given, dict):
        return _named_rates(given, declaration)
    if given.ndim == 0 or len(given) == count:
        return np.array(np.broadcast_to(given, count))
    if len(given) == len(declaration.parties):
        return np.repeat(given, np.diff(firsts))
    raise ModelError(
        f"The network has {len(given)} rates, but the model has {count} agents. Give one for each."
    )


def _named_rates(given: dict[str, Array], declaration: Declaration) -> Array:
    """A population's name sets all its members, and `name[i]` one of them."""
    rates, parties = np.full(declaration.agent_count, np.nan), {p.name for p in declaration.parties}
    names = sorted(given, key=lambda name: name not in parties)
    for name, agents in zip(names, agents_by_name(declaration, names, "rates")):
        if given[name].size not in (1, len(agents)):
            raise ModelError(
                f"rates has {given[name].size} numbers for {name!r}. Give 1 or {len(agents)}."
            )
        rates[agents.start : agents.stop] = given[name]
    missing = np.flatnonzero(np.isnan(rates))
    if len(missing):
        name = declaration.agent_name(missing[0])
        raise ModelError(f"rates has no entry for {name!r}. Name every agent.")
    return rates
