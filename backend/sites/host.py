"""The `Host` of a solve with sites: a shard at each, after one here for the other agents."""

import math
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence, Set
from typing import Any

from asynppg.backend.cluster.checkpoint import Checkpoint
from asynppg.backend.cluster.mailboxes import Call
from asynppg.backend.cluster.observed import ObservedSchedule
from asynppg.backend.cluster.pace.coordinator import at_own_pace
from asynppg.backend.common.arrays import Array
from asynppg.backend.linalg.graphs import TooLarge
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.runtime.coordinator import Coordinator
from asynppg.backend.runtime.pools import Threads, WorkerPool
from asynppg.backend.runtime.remote import Traffic, WorkerLost
from asynppg.backend.runtime.shard import Shard
from asynppg.backend.scaling.layout import Subproblem, divide
from asynppg.backend.scaling.rules import StepRule
from asynppg.backend.sites.hub import Hub, kind_of_traffic
from asynppg.backend.sites.roster import SitesLost


class _Joined:
    """A `WorkerPool` of the shards in this process, and then one at each site."""

    def __init__(
        self, hub: Hub, name: str, make: type, arguments: Sequence[tuple[object, ...]]
    ) -> None:
        self._hub, self._name, self._count = hub, name, len(arguments) - len(hub.seats)
        # A site puts its own data in place of the first argument.
        calls = [("open_shard", name, make, *given[1:]) for given in arguments[self._count :]]
        opened = hub.send(calls, "data")
        self._here = Threads(make, arguments[: self._count]) if self._count else None
        if not all(opened()):
            raise TooLarge

    def call(self, method: str, arguments: Sequence[tuple[object, ...]]) -> list[Any]:
        calls = [("on_shard", self._name, method, *given) for given in arguments[self._count :]]
        theirs = self._hub.send(calls, kind_of_traffic(method, "slots"))
        return (self._here.call(method, arguments[: self._count]) if self._here else []) + theirs()

    def close(self) -> None:
        """A site keeps a shard until another takes its name, or the solve ends."""
        if self._here:
            self._here.close()


class _JoinedMailboxes(_Joined):
    """`Mailboxes`. Sites that share a link answer together, and so are late together."""

    def __init__(self, hub: Hub, name: str, arguments: Sequence[tuple[object, ...]]) -> None:
        super().__init__(hub, name, Shard, arguments)
        assert hub.roster.workers is not None
        self._workers, self.checkpoint = hub.roster.workers, Checkpoint(hub.roster.traffic)
        #: For each site's shard: its link, and its place among that link's sites.
        self._seats = {
            self._count + site: (link, place)
            for link, group in enumerate(hub.roster.groups)
            for place, site in enumerate(group)
        }
        #: For each link, the shard of each call whose result has not been taken.
        self._callers: dict[int, list[int]] = defaultdict(list)
        self._results: dict[int, list[Any]] = defaultdict(list)

    def post(self, calls: Mapping[int, Sequence[Call]], kind: str) -> None:
        by_link = defaultdict(list)
        for shard in calls.keys() & self._seats.keys():
            link, place = self._seats[shard]
            for method, given in calls[shard]:
                by_link[link].append((place, ("on_shard", self._name, method, *given)))
                self._callers[link].append(shard)
        self._workers.post({k: [("on_some_visits", (own,))] for k, own in by_link.items()}, kind)
        for shard, here in enumerate(self._here.shards if self._here else ()):
            self._results[shard] += [getattr(here, m)(*given) for m, given in calls.get(shard, ())]

    def wait(self, shards: Set[int], count: int, seconds: float = math.inf) -> set[int]:
        sites = shards & self._seats.keys()
        here, end = set(shards - sites), time.monotonic() + seconds
        # The shard here answers at once, and would leave every site behind if it set the pace.
        count = max(count - len(here), min(count, len(sites), 1))
        links, wanted = {self._seats[shard][0] for shard in sites}, 0
        while True:
            try:
                answered = self._workers.wait(links, wanted, end - time.monotonic())
            except WorkerLost:
                raise SitesLost from None
            ready = {shard for shard in sites if self._seats[shard][0] in answered}
            if len(ready) >= count or len(answered) < wanted:
                return ready | here
            wanted = len(answered) + 1

    def take(self, shard: int) -> list[Any]:
        if shard in self._seats and (link := self._seats[shard][0]) in self._callers:
            results = [result for message in self._workers.take(link) for result in message]
            for caller, result in zip(self._callers.pop(link), results, strict=True):
                self._results[caller].append(result)
        return self._results.pop(shard)

    def bypass(self) -> bool:
        return False

    def close(self) -> None:
        if self._callers:
            self._workers.forget_posted()
        super().close()


class SiteHost:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self.traffic: Traffic | None = hub.roster.traffic

    def shard_count(self, work: float) -> int:
        return 1

    def pool(
        self, make: type, arguments: Sequence[tuple[object, ...]], saved: tuple[Array, Array]
    ) -> WorkerPool:
        self._hub.is_at_own_pace = False
        return _Joined(self._hub, make.__name__, make, arguments)

    def coordinator(self, whole: Subproblem, schedule: Schedule, rule: StepRule) -> Coordinator:
        hub, name = self._hub, "base" if rule.is_proved else "fast"
        division = divide(whole, 1, by_port=rule.is_relayed, seats=hub.seats)
        if not isinstance(schedule, ObservedSchedule):
            given = [(own, schedule, rule) for own in division.subproblems]
            return Coordinator(division, _Joined(hub, name, Shard, given), schedule, rule)
        hub.is_at_own_pace, bounds = True, schedule.bounds()
        pool = _JoinedMailboxes(hub, name, [(own, bounds, rule) for own in division.subproblems])
        return at_own_pace(division, pool, schedule, rule, len(division.subproblems))
