"""A solve in which some agents are sites, seen through in spite of lost workers."""

import secrets
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from asynppg.backend.algorithms.base import Settings, Start
from asynppg.backend.algorithms.choice import likely_method
from asynppg.backend.algorithms.solve import ALGORITHMS, Outcome, carry_out, new_run
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.problem.form import StandardForm
from asynppg.backend.runtime.remote import ClusterError
from asynppg.backend.sites.host import SiteHost
from asynppg.backend.sites.hub import Hub, Saved
from asynppg.backend.sites.messages import Ending, Findings, Invitation, Standing, Visited, Welcome
from asynppg.backend.sites.residents import GaveUp, Resident
from asynppg.backend.sites.roster import Roster, SitesLost
from asynppg.backend.sites.splitting import Split, StandIns
from asynppg.backend.termination.residuals import UNMEASURED, Residuals
from asynppg.backend.termination.status import Reason, Termination

#: The name under which a start keeps the ticket of the solve that it comes from.
_LEARNED = "sites"


class SiteSolve:
    def __init__(
        self,
        form: StandardForm,
        stand_ins: Sequence[StandIns],
        residents: Sequence[Resident],
        schedule: Schedule,
        settings: Settings,
        is_literal: bool,
    ) -> None:
        self._split, self._settings, self._is_literal = Split(form, stand_ins), settings, is_literal
        self._roster, self._run = (
            Roster(residents, settings.limits),
            new_run(form, schedule, settings),
        )
        # A file keeps it as a float, which has 53 bits.
        self.visited = Visited(secrets.randbits(52), [], self._roster.traffic)
        for resident in residents:
            resident.results[self.visited.ticket] = self.visited
        self._hub: Hub | None = None

    def run(self, start: Start | None) -> Outcome | None:
        """None if some site's own constraints plainly cannot hold. `visited` then says which."""
        try:
            while True:
                try:
                    self._roster.connect()
                    return self._attempt(start)
                except SitesLost:
                    start = self._saved_start() or start
                    if self._settings.limits.cut_short():
                        raise GaveUp from None
        except GaveUp:
            return self._end_at_saved(start, self._settings.limits.cut_short(), "")
        except KeyboardInterrupt:
            if not self._run.slot:
                raise
            return self._end_at_saved(start, Reason.INTERRUPTED, "")
        except ClusterError as error:
            if self._roster.workers:  # It came from a site, and not from the search for one.
                raise
            return self._end_at_saved(start, Reason.NO_WORKERS, str(error))
        finally:
            self._roster.close()

    def _invite(self, start: Start | None) -> list[Welcome]:
        split, earlier = self._split, int(start.number(_LEARNED, "ticket", -1)) if start else -1
        invitations = [
            Invitation(
                agent,
                coupling,
                split.whole.costs.linear[columns],
                start.x[columns] if start else None,
                self.visited.ticket,
                earlier,
                frozenset(resident.results.keys()),
                self._is_literal,
            )
            for (agent, columns), coupling, resident in zip(
                split.stand_ins, split.couplings, self._roster.residents
            )
        ]
        return self._roster.call("invite", [(each,) for each in invitations], "data")

    def _attempt(self, start: Start | None) -> Outcome | None:
        welcomes, own, listen = (
            self._invite(start),
            self._split.narrowed(start),
            self._settings.progress,
        )
        if any(welcome.clash for welcome in welcomes):
            self.visited.findings[:] = (Findings(w.standing, w.clash, True) for w in welcomes)
            return None
        saved = Saved(own.x, own.multiplier, [welcome.standing for welcome in welcomes])
        self._hub = hub = Hub(self._roster, self._split.seats, welcomes, saved)
        self._first_saved = saved

        def progress(slot: int, residuals: Residuals) -> bool | None:
            hub.save_if_due()
            return listen(slot, residuals) if listen else None

        form, self._run.progress = replace(self._split.form, peers=hub), progress
        settings = replace(self._settings, host=SiteHost(hub))
        outcome = carry_out(form, self._run, settings, own)
        ended, tol = outcome.termination, settings.limits.tol
        findings = hub.ask(
            "finish", Ending(outcome.method.name, ended.reason, ended.residuals, tol, outcome.floor)
        )
        return self._widened(outcome, findings)

    def _widened(self, outcome: Outcome, findings: list[Findings]) -> Outcome:
        split, ended, self.visited.findings[:] = self._split, outcome.termination, findings
        x = split.widened(ended.point.x, [found.standing.exposed for found in findings])
        point = replace(ended.point, x=x, subgradient=split.widened(ended.point.subgradient))
        if ended.conflict:
            ended = replace(
                ended,
                conflict=replace(ended.conflict, columns=split.widened(ended.conflict.columns)),
            )
        if ended.ray is not None:
            ended = replace(ended, ray=split.widened(ended.ray, [f.is_in_ray for f in findings]))
        learned = {_LEARNED: {"ticket": np.array(float(self.visited.ticket))}}
        self._run.progress = None  # It holds the hub, and through it this solve's shards.
        return replace(
            outcome,
            termination=replace(ended, point=point),
            start=split.widened(outcome.start),
            resume=Start(point.x, point.multipliers, {**outcome.resume.learned, **learned}),
            negligible=split.widened(outcome.negligible, [found.negligible for found in findings]),
        )

    def _at(self, saved: Saved, reason: Reason, failure: str) -> Outcome:
        form = self._split.form
        point = form.point(np.clip(saved.x, form.costs.lower, form.costs.upper), saved.multiplier)
        ended, start = Termination(reason, point, UNMEASURED, failure=failure), Start.cold(form)
        ran = self._hub.method if self._hub else None
        method = ALGORITHMS[ran or likely_method(None, self._settings)]
        outcome = Outcome(
            ended, method, "", self._run, None, start.x, False, 0.0, start, start.x, 0.0
        )
        return self._widened(outcome, [Findings(standing) for standing in saved.standings])

    def _saved_start(self) -> Start | None:
        """Where to go on after a loss. None if nothing has been saved since the last start."""
        if self._hub is None or self._hub.saved is self._first_saved:
            return None
        return replace(self._at(self._hub.saved, Reason.NO_WORKERS, "").resume, is_given=True)

    def _end_at_saved(self, start: Start | None, reason: Reason | None, failure: str) -> Outcome:
        assert reason is not None
        if self._hub:
            return self._at(self._hub.saved, reason, failure)
        whole, own = start or Start.cold(self._split.whole), self._split.narrowed(start)
        unheard = [Standing(whole.x[each.columns], np.nan) for each in self._split.stand_ins]
        return self._at(Saved(own.x, own.multiplier, unheard), reason, failure)
