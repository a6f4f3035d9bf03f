"""The client's end of a site: having it built on a worker, and again if that worker is lost."""

import threading
import time
import uuid
import weakref
from collections import Counter
from collections.abc import Callable, Collection
from typing import Any

from distributed import Client, Future, KilledWorker
from distributed.client import futures_of

from asynppg.backend.cluster import assignment
from asynppg.backend.common.errors import ModelError
from asynppg.backend.runtime.remote import ClusterError
from asynppg.backend.sites.tenants import Arrival, move_in

_POLL_SECONDS = 0.2
#: When each worker was last given a site. Counting sites would count those about to be dropped.
_LAST_TURN: Counter[str] = Counter()
_PLACING = threading.Lock()


class GaveUp(Exception):
    """A wait was ended by Ctrl-C or by the time limit."""


def listed_workers(client: Client) -> dict[str, object]:
    """The name of each worker, by its address."""
    if client.status != "running":
        raise ClusterError(
            "The remote agents are gone, because their client was closed or lost its scheduler. "
            "Connect a new client, and call remote() again."
        )
    workers = client.scheduler_info(n_workers=-1).get("workers", {})
    return {address: worker["name"] for address, worker in workers.items()}


class Resident:
    """`make(*arguments)` builds the site, and `accept` raises if it does not like the outline.

    With a `worker`, which is a name or an address, the site may live nowhere else.
    """

    arrival: Arrival

    def __init__(
        self,
        client: Client,
        make: Callable[..., Any],
        arguments: tuple[object, ...],
        worker: object,
        accept: Callable[[Any, str], str],
    ) -> None:
        self.client, self._make, self._arguments = client, make, arguments
        self._worker, self._accept = worker, accept
        #: What messages call it. `accept` returns that.
        self.label = "the remote agent"
        #: The solves whose results are still held, by their tickets.
        self.results: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
        listed = listed_workers(client)
        if worker is not None and not self._candidates(listed, ()):
            known = ", ".join(
                f"{name!r} at {address}" for address, name in list(listed.items())[:6]
            )
            raise ModelError(
                f"worker={worker!r} is neither the name nor the address of a worker. The cluster "
                f"has {known or 'none'}."
            )
        self.submit()
        self.await_arrival()

    def __reduce__(self) -> str:
        raise ModelError(
            f"The data of {self.label} stays on its worker, so it cannot be pickled or copied. "
            "To keep an answer, use result.save(path)."
        )

    def _candidates(self, listed: dict[str, object], shunned: Collection[str]) -> list[str]:
        return [
            address
            for address, name in listed.items()
            if address not in shunned and (self._worker is None or self._worker in (address, name))
        ]

    def submit(self, shunned: Collection[str] = ()) -> None:
        """Have it built. Dask builds it again by itself if its worker leaves the cluster."""
        self.key, self._has_failed = f"asynppg-site-{uuid.uuid4().hex}", False
        usable = self._candidates(listed_workers(self.client), shunned)
        # Dask knows best where an argument that is a Future lives.
        count = len(usable) if futures_of(self._arguments) else 1
        with _PLACING:
            self._places = sorted(sorted(usable), key=_LAST_TURN.__getitem__)[:count]
            if len(self._places) == 1:
                _LAST_TURN[self._places[0]] = 1 + max(_LAST_TURN.values(), default=0)
        self._future: Future | None = None
        if self._worker is not None and not usable:
            return
        self._future = self.client.submit(
            move_in,
            self.key,
            self._make,
            *self._arguments,
            key=self.key,
            workers=self._places or None,
            allow_other_workers=bool(self._places) and self._worker is None,
        )

    def await_arrival(
        self, shunned: Collection[str] = (), must_stop: Callable[[], object] = lambda: False
    ) -> None:
        """Wait for as long as building takes, but only a while for a worker to build it on."""
        if self._has_failed:  # The cause may have been mended since.
            self.submit(shunned)
        last_seen = time.monotonic()
        while True:
            usable = self._candidates(listed_workers(self.client), shunned)
            if usable and self._worker is not None and usable != self._places:
                self.submit(shunned)  # A worker that comes back has its name, but a new address.
            if usable:
                last_seen = time.monotonic()
            if arrival := self._arrival():
                break
            if must_stop():
                raise GaveUp
            if time.monotonic() - last_seen > assignment.WAIT_SECONDS and not usable:
                raise ClusterError(self._homeless())
        self._has_failed = True
        self.label = self._accept(arrival.outline, arrival.address)
        self.arrival, self._has_failed = arrival, False

    def _arrival(self) -> Arrival | None:
        if self._future is None:
            time.sleep(_POLL_SECONDS)
            return None
        try:
            return self._future.result(timeout=_POLL_SECONDS)
        except TimeoutError:
            return None
        except Exception as error:
            self._has_failed = True
            listed_workers(self.client)
            advice = (
                "Workers died of it. Their logs may say why; a common cause is too little memory."
                if isinstance(error, KilledWorker)
                else "Each worker needs the same asynppg, and any Future among the arguments."
            )
            raise ClusterError(
                f"The cluster could not build {self.label}: {error}. {advice}"
            ) from error

    def _homeless(self) -> str:
        waited = f"within {assignment.WAIT_SECONDS:g} s"
        if self._worker is None:
            return f"No worker is left for {self.label}, and none joined {waited}. Start one."
        return (
            f"The worker {self._worker!r}, to which {self.label} is pinned, was lost and did not "
            f"come back {waited}. Start it again, under the same name or address."
        )
