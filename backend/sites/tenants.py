"""The sites that live on a Dask worker.

A site is no task's result, since Dask may spill those to disk and copy them to other workers. It
lives as long as the small result of the task that built it.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from distributed import Worker, get_worker
from distributed.core import Status

from asynppg.backend.linalg.threads import one_blas_thread
from asynppg.backend.problem.peers import Census
from asynppg.backend.sites.messages import Clash, Invitation, Standing, Welcome
from asynppg.backend.sites.site import Site
from asynppg.backend.sites.visit import Visit

_SITES: dict[str, Site] = {}
_SWEEP_SECONDS = 1.0


class Arrival(NamedTuple):
    address: str
    threads: int
    #: What the site's maker has to say of it.
    outline: Any


def move_in(key: str, make: Callable[..., tuple[Site | None, object]], *given: object) -> Arrival:
    """The task of that key. `make` returns a site, or None if it failed, and an outline."""
    worker, (site, outline) = get_worker(), make(*given)
    if site is not None:
        _SITES[key] = site
        worker.loop.add_callback(_sweep, worker, key, weakref.ref(site), False)
    return Arrival(worker.address, worker.state.nthreads, outline)


def _sweep(worker: Worker, key: str, site: weakref.ref[Site], was_missing: bool) -> None:
    """The result may be missing once, since it is stored only after its task has ended."""
    is_missing = key not in worker.data or worker.status in (Status.closing, Status.closed)
    if not (is_missing and was_missing):
        worker.loop.call_later(_SWEEP_SECONDS, _sweep, worker, key, site, is_missing)
    elif key in _SITES and _SITES[key] is site():
        del _SITES[key]


def _abandon(visits: list[Visit]) -> None:
    for visit in visits:
        visit.guest.abandon()


class Tenants:
    """Some sites of this worker, for as long as one connection lasts."""

    def __init__(self, keys: Sequence[str]) -> None:
        self._sites: list[Any] = [_SITES.get(key) for key in keys]
        self._visits: list[Visit] = []
        weakref.finalize(self, _abandon, self._visits)

    def are_present(self, arguments: Sequence[tuple[()]]) -> list[bool]:
        return [site is not None for site in self._sites]

    def invite(self, arguments: Sequence[tuple[Invitation]]) -> list[Welcome]:
        welcomes = []
        for site, (invitation,) in zip(self._sites, arguments):
            if isinstance(own := site.translated(invitation.is_literal), Clash):
                welcomes.append(Welcome(Census(), Standing(np.zeros(0), np.inf), own))
            else:
                self._visits.append(Visit(site, own, invitation))
                welcomes.append(self._visits[-1].welcome())
        return welcomes

    def on_visits(self, arguments: Sequence[tuple[Any, ...]]) -> list[object]:
        """Each has the name of a method of `Visit`, and then what it takes."""
        return self.on_some_visits(list(enumerate(arguments)))

    def on_some_visits(self, calls: Sequence[tuple[int, tuple[Any, ...]]]) -> list[object]:
        with one_blas_thread():
            return [getattr(self._visits[place], name)(*given) for place, (name, *given) in calls]

    def on_sites(self, arguments: Sequence[tuple[Any, ...]]) -> list[object]:
        return [getattr(s, name)(*given) for s, (name, *given) in zip(self._sites, arguments)]
