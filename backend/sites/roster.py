"""The connections to some sites. Those on one thread of a worker share one, and each message."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from asynppg.backend.cluster.assignment import MOST_FAILED_POOLS
from asynppg.backend.cluster.pool import Loss, Workers
from asynppg.backend.runtime.remote import ClusterError, Traffic, WorkerLost
from asynppg.backend.runtime.run import Limits
from asynppg.backend.sites.residents import GaveUp, Resident, listed_workers
from asynppg.backend.sites.tenants import Tenants

# A worker's connection closes a moment before the scheduler hears of its death.
_PAUSE_SECONDS = 0.1


class SitesLost(Exception):
    """A worker is gone, or was not waited for. Its sites' shards have to be made again."""


class Roster:
    def __init__(self, residents: Sequence[Resident], limits: Limits) -> None:
        self.residents, self._limits, self._client = residents, limits, residents[0].client
        self.traffic = Traffic()
        self.workers: Workers | None = None
        #: The sites behind each link.
        self.groups: list[list[int]] = []
        self._unreachable: set[str] = set()
        self._failures, self._last_loss = 0, ""

    def note_progress(self) -> None:
        self._failures = 0

    def _note_losses(self, losses: list[Loss]) -> None:
        self.traffic.lost_workers.update(loss.address for loss in losses)
        self._unreachable.update(loss.address for loss in losses if loss.is_final)
        self._last_loss = f"The worker at {losses[-1].address} was lost: {losses[-1].cause}. "

    def connect(self) -> None:
        """Reach every site, and have those built again that are gone.

        Raises `ClusterError` if that cannot be done, and `GaveUp` at a limit of the solve.
        """
        while True:
            if self.workers:
                self.close()
                time.sleep(_PAUSE_SECONDS)
            if self._failures > MOST_FAILED_POOLS:
                raise ClusterError(
                    f"Workers were lost {MOST_FAILED_POOLS} times in a row before they made "
                    f"progress. {self._last_loss}Their logs may say why."
                )
            self._failures += 1
            self._rehouse()
            try:
                self._open()
                present = self.call("are_present", [()] * len(self.residents), "data")
            except SitesLost:
                if self._limits.cut_short():
                    raise GaveUp from None
                continue
            if all(present):
                return
            self.close()
            self._rebuild([each for each, is_there in zip(self.residents, present) if not is_there])

    def _rehouse(self) -> None:
        listed = listed_workers(self._client)
        gone = [each for each in self.residents if each.arrival.address not in listed]
        self.traffic.lost_workers.update(each.arrival.address for each in gone if self.groups)
        for each in gone:
            each.await_arrival(self._unreachable, self._limits.cut_short)
        # A worker that hangs is still listed, and one that retires hands the stale result on.
        usable = listed_workers(self._client).keys() - self._unreachable
        self._rebuild([each for each in self.residents if each.arrival.address not in usable])

    def _rebuild(self, residents: list[Resident]) -> None:
        for each in residents:
            each.submit(self._unreachable)
        for each in residents:
            each.await_arrival(self._unreachable, self._limits.cut_short)

    def _open(self) -> None:
        groups, taken = defaultdict(list), Counter[str]()
        for number, resident in enumerate(self.residents):
            address, threads, _ = resident.arrival
            groups[address, taken[address] % threads].append(number)
            taken[address] += 1
        self.groups, self.traffic.workers = list(groups.values()), len(taken)
        addresses = [address for address, _ in groups]
        self.workers = Workers(
            self._client,
            addresses,
            self._limits,
            self.traffic,
            self._note_losses,
            confidential=True,
        )
        keys = ([self.residents[number].key for number in group] for group in self.groups)
        self.workers.send("build", [(Tenants, own) for own in keys])

    def send(
        self, method: str, arguments: Sequence[tuple[object, ...]], kind: str
    ) -> Callable[[], list[Any]]:
        """Call a method of `Tenants`, with arguments for each site. Returns how to wait for it."""
        workers, results = self.workers, [None] * len(self.residents)
        assert workers is not None

        def keep(replies: list[Any]) -> None:
            for group, reply in zip(self.groups, replies):
                for number, result in zip(group, reply):
                    results[number] = result

        def wait() -> list[Any]:
            try:
                workers.settle()
            except WorkerLost:
                raise SitesLost from None
            return results

        workers.send(method, [([arguments[k] for k in own],) for own in self.groups], keep, kind)
        return wait

    def call(self, method: str, arguments: Sequence[tuple[object, ...]], kind: str) -> list[Any]:
        return self.send(method, arguments, kind)()

    def close(self) -> None:
        if self.workers:
            self.workers.close()
        self.workers = None


def ask_sites(residents: Sequence[Resident], calls: Sequence[tuple[object, ...]]) -> list[Any]:
    """Outside a solve: call a method of each site. A call is its name, and then what it takes."""
    roster = Roster(residents, Limits(0.0, None))
    try:
        while True:
            roster.connect()
            try:
                return roster.call("on_sites", calls, "states")
            except SitesLost:
                continue
    finally:
        roster.close()
