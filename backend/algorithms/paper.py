"""Algorithm 1 with the parameters of Theorem 2, and the bound of Theorem 1.

Numbers in parentheses are the paper's equations. Slots count from 1 here, as they do there.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from asynppg.backend.algorithms.base import Settings, Start
from asynppg.backend.algorithms.gradient import ProximalGradient
from asynppg.backend.algorithms.iteration import Iteration
from asynppg.backend.common.arrays import Array, Sparse
from asynppg.backend.common.errors import ModelError, require_number
from asynppg.backend.network.network import Network
from asynppg.backend.problem.curvature import agent_constants, spectral_norm
from asynppg.backend.problem.form import StandardForm
from asynppg.backend.runtime.hosts import Host
from asynppg.backend.runtime.run import Run
from asynppg.backend.scaling.rules import paper_rule
from asynppg.backend.termination.status import Reason, Termination

GivenQ: TypeAlias = float | Sequence[float] | Callable[[int], float] | None
_ROUNDING = 1 + 1e-9


@dataclass(frozen=True)
class PaperParameters:
    """The constants of a run. `Q` has an entry a slot, and its last entry holds from then on."""

    alpha0: float
    beta: float
    Q: Array
    norm_A: float
    slot_width: int
    max_delay: int
    #: L_i and mu_i of each agent.
    L: Array
    mu: Array
    #: The largest beta that (44) allows, with mu taken over the blocks that have curvature.
    beta_limit: float

    @property
    def Pi(self) -> float:
        """(29)."""
        return _pi(self.alpha0, self.slot_width)

    @property
    def meets_theorem(self) -> bool:
        return self.beta <= self.beta_limit * _ROUNDING

    def penalty(self, slot: Array) -> Array:
        """The factor of A x^d in a slot's price, from (27)."""
        return self.beta * (1 / self.alpha0 + slot)

    def inverse_step(self, slot: Array) -> Array:
        """1 / (eta P) in a slot, from (39)."""
        spread = 2 * (self.slot_width + self.max_delay) * self.Pi * self.norm_A**2
        return self.Q[np.clip(slot - 1, 0, len(self.Q) - 1)] + spread * self.penalty(slot + 1)

    def bounds(
        self, form: StandardForm, start: Array, optimum: Array, multiplier: Array, slots: Array
    ) -> tuple[Array, Array]:
        """The right sides of (35) and (36): bounds on |F - F*| and ||A x|| after `slots`."""
        load, price = form.A @ start, float(np.linalg.norm(multiplier))
        excess = form.value(start) - form.value(optimum) + multiplier @ load
        breaks_local = (form.local.values(start) != form.local.matrix @ start).any()
        if breaks_local or (start < form.costs.lower).any() or (start > form.costs.upper).any():
            excess = np.inf
        delta1 = (
            excess / self.alpha0
            + np.sum((self.beta * load / self.alpha0 - multiplier) ** 2) / (2 * self.beta)
            + self.inverse_step(np.array(0)) * np.sum((optimum - start) ** 2) / 2
        )
        delta2 = (np.sqrt(2 * self.beta * max(delta1, 0.0)) + price) / self.beta
        alpha = 1 / (1 / self.alpha0 + slots)
        return (delta1 + (delta2 * price if price else 0.0)) * alpha, delta2 * alpha


def _pi(alpha0: float, slot_width: int) -> float:
    return (2 * alpha0 + 1) / (alpha0 / slot_width + 1)


def _checked_Q(given: GivenQ, least: float, slots: int) -> Array:
    if given is None:
        return np.array([least])
    try:
        listed = [given(slot) for slot in range(1, slots + 1)] if callable(given) else given
        Q = np.array(listed, dtype=float).ravel()
    except (TypeError, ValueError):
        Q = np.zeros(0)
    if not len(Q) or not np.isfinite(Q).all():
        raise ModelError("Q must be a number, a sequence of numbers, or a function of the slot.")
    if Q.min() * _ROUNDING < least:
        raise ModelError(
            f"Q={Q.min():g} is below the largest Lipschitz constant, {least:g}, against the "
            "paper's condition (42). Raise Q, or leave it out."
        )
    return Q


def _curved_moduli(form: StandardForm, mu: Array) -> Array:
    """Each agent's mu or, where that is 0, the one of its coordinates that have curvature."""
    costs = form.costs
    curved = costs.diagonal > 0
    for matrix in ([] if costs.matrix is None else [costs.matrix]) + [
        t.matrix for t in costs.smooth
    ]:
        curved[matrix.indices] = True
    if not (mu == 0).any() or curved.all():
        return mu[(mu > 0) & np.isfinite(mu)]
    index = np.flatnonzero(curved)
    moduli = agent_constants(costs.select(index), form.owner[index], form.agent_count)[1]
    return moduli[(moduli > 0) & np.isfinite(moduli)]


def site_constants(form: StandardForm) -> tuple[float, float, Array, Sparse]:
    """A site's L, its mu, the least of its `_curved_moduli` if it has any, and its A A'."""
    L, mu = agent_constants(form.costs, form.owner, form.agent_count)
    return L.max(), mu.min(), np.sort(_curved_moduli(form, mu))[:1], form.A @ form.A.T


def _constants(form: StandardForm) -> tuple[Array, Array, Array, float]:
    """Each agent's L and mu, the moduli that (44) rests on, and ||A||."""
    L, mu = agent_constants(form.costs, form.owner, form.agent_count)
    moduli, peers = _curved_moduli(form, mu), form.peers
    if peers.is_alone:
        return L, mu, moduli, spectral_norm(form.A)
    gram, identity = form.A @ form.A.T, sp.eye_array(form.A.shape[0], format="csr")
    for (agent, rows), (most, least, curved, own) in zip(peers.seats, peers.ask("constants")):
        L[agent], mu[agent] = max(L[agent], most), min(mu[agent], least)
        moduli, gram = np.append(moduli, curved), gram + identity[rows].T @ own @ identity[rows]
    return L, mu, moduli, spectral_norm(gram) ** 0.5


def _best_alpha0(moduli: Array, Q: float, growth: float, coupling: float, slots: int) -> float:
    """The alpha0 that a simple model of the error favours after `slots` slots.

    A small alpha0 starts with a strong penalty, which leaves little violation but takes short
    steps. The model adds the violation to what the steps leave of the starting error.
    """
    if not len(moduli) or not coupling or not growth < 1e200:
        return 1.0
    moduli = moduli[:: 1 + len(moduli) // 200]
    head = np.logspace(0, 12, 49)
    travelled = np.log1p(growth * slots / (Q + growth * head)) / growth
    unfinished = np.exp(-np.outer(travelled, moduli)).mean(axis=1)
    error = unfinished + moduli.mean() / (coupling * (head + slots))
    return float(1 / head[np.flatnonzero(error <= 1.05 * error.min())[0]])


def choose_parameters(
    form: StandardForm,
    network: Network,
    slots: int,
    alpha0: float | None = None,
    beta: float | None = None,
    Q: GivenQ = None,
) -> PaperParameters:
    """Check what the user gave, and derive the rest for a run of at most `slots` slots."""
    alpha0 = None if alpha0 is None else require_number("alpha0", alpha0)
    beta = None if beta is None else require_number("beta", beta)
    H, D = network.slot_width, network.max_delay
    L, mu, moduli, norm = _constants(form)
    Qs = _checked_Q(Q, float(L.max(initial=0.0)), slots)
    if Q is None and not norm and not Qs[0]:
        Qs = np.ones(1)  # With no curvature and no rows, any step will do.
    if norm and not len(moduli) and beta is None:
        raise ModelError(
            "No agent's smooth cost is strongly convex, so the paper's condition (44) leaves no "
            "beta. Pass beta= yourself, or use the default method, which needs no curvature."
        )
    rise = float(np.diff(Qs).max(initial=0.0))
    room = moduli.min() / H - rise if len(moduli) else 0.0
    if len(moduli) and room <= 0:
        raise ModelError(
            f"Q rises by {rise:g} in one slot; the paper's condition (43) needs less than "
            f"mu/H = {moduli.min() / H:g}. Let Q grow more slowly."
        )
    spread = 2 * (H + D) * norm**2
    if alpha0 is None:
        guess = beta or (room / spread if norm else 1.0)
        # The rows block some of an agent's flattest directions, so mu alone is too gloomy.
        speeds = np.sqrt(moduli * np.median(L[L > 0])) if len(moduli) else moduli
        alpha0 = _best_alpha0(speeds, float(Qs[-1]), spread * guess, guess * norm**2, slots)
    limit = room / (spread * _pi(alpha0, H)) if norm else np.inf
    return PaperParameters(alpha0, beta or (limit if norm else 1.0), Qs, norm, H, D, L, mu, limit)


class Paper(ProximalGradient):
    """The residuals are measured on the side: they end the run, and never change an iterate."""

    name, options, is_paper = "paper", ("alpha0", "beta", "Q"), True
    advice = "The paper's method converges like 1/K: raise max_slots, or use the default method."

    def __init__(self, form: StandardForm, run: Run, settings: Settings, start: Start) -> None:
        super().__init__(form, run, settings, replace(start, multiplier=0 * start.multiplier))
        network = run.schedule.network
        self.parameters = choose_parameters(form, network, run.max_slots, **settings.options)

    @classmethod
    def check_options(cls, options: Mapping[str, Any]) -> None:
        super().check_options({**options, "Q": None})
        _checked_Q(options.get("Q"), -np.inf, 1)

    def _growth(self, slots: Array) -> tuple[Array, Array]:
        return self.parameters.penalty(slots + 1), self.parameters.inverse_step(slots + 1)

    def _iteration_on(self, host: Host) -> Iteration:
        rule = paper_rule(self.run.schedule)
        return Iteration(self.run, self.layout, self._scale, host, rule, self._growth)

    def _converge(self) -> Termination:
        run, iteration = self.run, self._iteration
        while True:
            iteration.advance(max(20, run.slot // 20))
            limit = run.limit_reached()
            residuals = iteration.measure("current", hold=True)
            run.report(residuals)
            if run.accepts(residuals) and iteration.await_reports():
                return iteration.end(Reason.OPTIMAL, "current", residuals)
            if limit or not residuals.is_finite:
                reason = limit if limit and residuals.is_finite else Reason.DIVERGED
                return iteration.end(reason, "current", residuals)
