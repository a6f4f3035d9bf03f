"""A site's share of one solve: its shards, and its side of the set-up and the certificates."""

from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from asynppg.backend.algorithms.emptiness import find_empty_set
from asynppg.backend.algorithms.newton import Newton, size_up
from asynppg.backend.algorithms.paper import site_constants
from asynppg.backend.algorithms.rounds.agents import ExactAgents
from asynppg.backend.algorithms.rounds.course import Swings
from asynppg.backend.algorithms.rounds.rows import CouplingRows
from asynppg.backend.common.arrays import Array
from asynppg.backend.linalg.graphs import TooLarge
from asynppg.backend.local.lowering import lower
from asynppg.backend.local.solver import LocalSolver
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.problem.arrangement import Arrangement
from asynppg.backend.problem.peers import Census
from asynppg.backend.runtime.localizing import factoring_work
from asynppg.backend.runtime.shard import Shard
from asynppg.backend.scaling.layout import arrange, without_coupling_rows
from asynppg.backend.scaling.rules import StepRule
from asynppg.backend.sites.guest import Guest
from asynppg.backend.sites.messages import Ending, Findings, Invitation, Standing, Welcome
from asynppg.backend.sites.shards import GradientShard, NewtonShard, Points, SiteSchedule
from asynppg.backend.sites.site import Exposed, Held, Site, Translated
from asynppg.backend.termination import certificates
from asynppg.backend.termination.certificates import Conflict, State
from asynppg.backend.termination.residuals import is_lost_in_rounding
from asynppg.backend.termination.status import Reason


def _never() -> bool:
    """Only the coordinator watches the time."""
    return False


class Visit:
    def __init__(self, site: Site, own: Translated, invitation: Invitation) -> None:
        self._site, self._own, self._invitation = site, own, invitation
        self._exposed = exposed = Exposed.of(own)
        A = (invitation.coupling @ exposed.exposure).tocsr()
        self.guest = Guest(A.shape[0])
        costs = exposed.form.costs
        costs = replace(costs, linear=costs.linear + exposed.exposure.T @ invitation.charge)
        no_slacks = np.full(A.shape[0], -1)
        self._form = replace(exposed.form, costs=costs, A=A, slack=no_slacks, peers=self.guest)
        self._costs, start = self._form.costs, self._starting_point()
        self._points, self._snapshot = Points(start, start, {}), start
        self._shards: dict[str, Any] = {}
        self._conflict: tuple[Conflict, Array] | None = None
        self._is_in_ray = False

    def _cold_point(self) -> Held:
        zeros = np.zeros(self._form.costs.size), np.zeros(self._form.local.costs.size)
        return Held(*zeros, self._invitation.is_literal)

    def _starting_point(self) -> Held:
        invitation, held, cold = self._invitation, self._site.held, self._cold_point()
        last = held.get(invitation.earlier_ticket)
        for ticket in held.keys() - invitation.live_tickets:
            held.pop(ticket, None)
        if invitation.start is None:
            return cold
        last = last if last and last.is_literal == invitation.is_literal else cold
        return replace(last, x=self._exposed.moved_to(last.x, invitation.start))

    def welcome(self) -> Welcome:
        form = self._form
        census = Census(
            float(form.costs.size),
            float(form.local.costs.size),
            float(form.A.nnz + form.local.matrix.nnz),
            float(form.costs.work().sum()),
            float(form.costs.constant + form.local.costs.constant),
            float(form.has_curved_costs),
            float(form.has_data_terms),
        )
        return Welcome(census, self.save())

    def save(self) -> Standing:
        """Keep the latest state for a later solve, in case this one never ends."""
        self._site.held[self._invitation.ticket] = latest = self._points.latest
        x = np.clip(latest.x, self._costs.lower, self._costs.upper)
        return Standing(self._exposed.exposure @ x, self._exposed.form.value(x))

    def finish(self, ending: Ending) -> Findings:
        points, own, reason = self._points, self._own, ending.reason
        kind = NewtonShard if ending.method == Newton.name else GradientShard
        negligible = ending.floor * self._unit(kind)
        points.latest = replace(points.answers.get(kind, points.start), negligible=negligible)
        standing, x = self.save(), points.latest.x[: own.form.costs.size]
        if reason.leaves_values:
            x = np.clip(x, own.form.costs.lower, own.form.costs.upper)
            residuals = replace(ending.residuals, objective=standing.cost)
            is_lost = is_lost_in_rounding(own.form.costs, x, residuals.objective_scale, ending.tol)
            is_lost |= reason is Reason.INACCURATE and own.form.costs.matrix is not None
            is_spoilt = is_lost or own.misses_its_limits(x, is_unbounded=False)
            standing = standing._replace(cost=own.cost(x, residuals))
            exposed = abs(self._exposed.exposure) @ negligible
            return Findings(standing, is_spoilt=is_spoilt, negligible=exposed)
        # A conflict within one agent is told best without the others.
        if not self._is_in_ray and (empty := find_empty_set(own.form, np.inf, thoroughly=True)):
            return Findings(standing, own.blame(*empty), is_empty=True)
        clash = own.blame(*self._conflict) if self._conflict else None
        is_spoilt = self._is_in_ray and not clash and own.misses_its_limits(x, is_unbounded=True)
        return Findings(standing, clash, is_in_ray=self._is_in_ray, is_spoilt=is_spoilt)

    def _unit(self, kind: type) -> Array:
        """Of each coordinate, as a method's tolerance scale has it."""
        if kind is NewtonShard:
            return self._units.value[: self._costs.size]
        return self._layout.to_form(self._layout.subproblem.column_norm**-0.5, np.zeros(0))

    # The shards.

    def open_shard(self, name: str, make: type, *arguments: Any) -> bool:
        """False if Newton's matrices would be too large."""
        self._shards.pop(name, None)
        try:
            self._shards[name] = self._shard(make, *arguments)
        except TooLarge:
            return False
        return True

    def _shard(self, make: type, *arguments: Any) -> GradientShard | NewtonShard:
        if make is LocalSolver:
            program = self._program
            solver = LocalSolver(program, self._units, program.low_rank_variables(), *arguments)
            self._newton = NewtonShard(solver, program, self._arranged, self._points)
            return self._newton
        if make is ExactAgents:
            self._exact = ExactAgents(self._subproblem, *arguments)
            return GradientShard(self._exact, self._layout, self._points)
        return GradientShard(self._stepping(*arguments), self._layout, self._points)

    def _stepping(self, schedule: Schedule, rule: StepRule) -> Shard:
        given = {each.name: getattr(schedule, each.name) for each in fields(Schedule)}
        return Shard(self._subproblem, SiteSchedule(**given, agent=self._invitation.agent), rule)

    def on_shard(self, name: str, method: str, *arguments: object) -> object:
        with np.errstate(all="ignore"):
            return getattr(self._shards[name], method)(*arguments)

    # What `Peers.ask` asks.

    def back_to_start(self) -> None:
        start = self._points.start
        self._points.latest = replace(start, stretch=self._points.latest.stretch)

    def start_at_answer(self) -> None:
        self._points.start = self._points.answers[NewtonShard]

    def drop_costs(self) -> None:
        self._form = self._form.domain()
        self._snapshot = cold = self._cold_point()
        self._points = Points(cold, cold, {})

    def factoring_work(self) -> float | None:
        return factoring_work(self._layout.subproblem)

    def constants(self) -> tuple[object, ...]:
        return site_constants(self._form)

    def runs_away(self) -> bool:
        return bool(self._exact.runaway().any())

    def swings(self, at_linear_cost: bool) -> bool:
        return bool(len(self._swings.agents(at_linear_cost)))

    # What `Peers.along` begins. Each runs what the coordinator runs at the same time.

    def begin(self, task: str, *arguments: object) -> Array | None:
        return self.guest.begin(partial(getattr(self, task), *arguments))

    def resume(self, joined: Array) -> Array | None:
        return self.guest.resume(joined)

    def arrange(self, exact_slacks: bool) -> None:
        self._layout = arrange(self._form, exact_slacks=exact_slacks)
        self._subproblem = without_coupling_rows(self._layout.subproblem)

    def size_up(self) -> None:
        self._arranged = own = Arrangement.of(self._form)
        self._program = lower(own.links, own.agent_costs, own.row_costs, own.owner, own.row_owner)
        self._units = size_up(self._form, self._program)[1]

    def size_up_rows(self) -> None:
        self._rows = CouplingRows(self._layout)
        self._swings = Swings(self._layout, self._rows, self._state(self._points.start)[0])

    def review_swings(self) -> None:
        self._swings.review(self._state(self._points.latest)[0], self._exact.path())

    def price_against_runaway(self) -> None:
        self._rows.price_against(self._exact.runaway())

    def ray_along_runaway(self) -> None:
        self._note(None, certificates.ray_along(self._layout, self._exact.runaway(), _never))

    def certify(self, has_before: bool, weight: float, tol: float) -> None:
        before, self._snapshot = self._snapshot, self._points.latest
        states = self._state(before) if has_before else None, self._state(self._snapshot)
        self._note(*certificates.certify(self._layout, *states, weight, tol, _never))

    def certify_step(self, tol: float) -> None:
        shard = self._newton
        point, step = shard.split(shard.inner.iterate()), shard.split(shard.inner.last_step())
        self._note(*certificates.certify_step(self._layout, point, step, tol, _never))

    def _state(self, held: Held) -> State:
        """In the layout's order. The coupling rows' multipliers are the coordinator's to give."""
        borrowed = np.zeros(self.guest.borrowed)
        return held.x[self._layout.columns], np.concatenate([borrowed, held.multiplier])

    def _note(self, conflict: Conflict | None, ray: Array | None) -> None:
        self._is_in_ray |= ray is not None and bool(ray.any())
        if conflict:
            size = self._own.form.costs.size
            own = conflict.rows[self.guest.borrowed :], conflict.columns[:size], conflict.shortfall
            self._conflict = Conflict(*own), self._points.latest.x[:size]
