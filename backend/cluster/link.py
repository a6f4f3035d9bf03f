"""The solving process's end of the connection to one shard."""

import asyncio
import time
from collections.abc import Callable

from distributed import Client, Scheduler
from distributed.comm import Comm, connect

from asynppg.backend.cluster import wire
from asynppg.backend.cluster.worker import invite_solve
from asynppg.backend.common.cache import fingerprint
from asynppg.backend.common.stopwatch import STOPWATCH
from asynppg.backend.runtime.remote import ClusterError

# A worker that accepts no connection in this time is taken to be behind a firewall.
_DIRECT_SECONDS = 3.0
_ROLL_CALL_SECONDS = 0.5


class Link:
    """It runs on the client's event loop, so the caller's thread may have a loop of its own.

    `deliver` gets each reply, and `fail` the error that ends the link.
    """

    def __init__(
        self,
        client: Client,
        address: str,
        deliver: Callable[[bytes], None],
        fail: Callable[[Exception], None],
    ) -> None:
        self.address, self._client, self._deliver, self._fail = address, client, deliver, fail
        self.last_heard = time.monotonic()
        self.was_opened = False
        self.door: wire.Door = (address, "")
        self.outbox = wire.Outbox()
        self.closing = asyncio.Event()
        self.done = asyncio.run_coroutine_threadsafe(self._live(), client.loop.asyncio_loop)

    async def _live(self) -> None:
        try:
            # Even a link that is no longer wanted opens, since that withdraws the invitation.
            comm = await wire.first_of(self._open(), self._until_unlisted())
            self.was_opened = True
            await wire.first_of(wire.exchange(comm, self.outbox, self._hear), self.closing.wait())
            self._fail(ConnectionError("its connection closed"))
        except Exception as error:
            self._fail(error)
        finally:
            STOPWATCH.release(self)

    def _hear(self, payload: bytes) -> None:
        self.last_heard = time.monotonic()
        if payload == wire.COMPILING:
            STOPWATCH.hold(self)
        elif payload == wire.HEARTBEAT:
            STOPWATCH.release(self)
        else:
            self._deliver(payload)

    async def _open(self) -> Comm:
        client, address = self._client, self.address
        invitation = await self._invitation()
        self.door = address, wire.door_name(invitation)
        if client.direct_to_workers is not False:
            try:
                comm = await connect(address, _DIRECT_SECONDS, **client.connection_args)
                return await wire.take_up(comm, invitation)
            except OSError:
                pass
        invitation = await client.run_on_scheduler(_invite_relay, address, invitation)
        comm = await connect(client.scheduler.address, **client.connection_args)
        return await wire.take_up(comm, invitation)

    async def _invitation(self) -> str:
        try:
            answers = await self._client.run(invite_solve, fingerprint(), workers=[self.address])
        except (ImportError, AttributeError, ClusterError) as error:
            raise ClusterError(
                f"The worker at {self.address} cannot run the agents: {error} "
                "Install the same version of asynppg on every worker, and restart them."
            ) from error
        return answers[self.address]

    async def _until_unlisted(self) -> None:
        """Dask would go on trying to reach a dead worker for half a minute."""
        while True:
            await asyncio.sleep(_ROLL_CALL_SECONDS)
            if not await self._client.nthreads([self.address]):
                raise ConnectionError("it left the cluster")


def _invite_relay(address: str, invitation: str, dask_scheduler: Scheduler) -> str:
    """On the scheduler: pass messages on between a client and a worker that it cannot reach."""

    async def relay(near: Comm, _: str) -> None:
        near.deserialize = True  # A scheduler leaves large payloads wrapped by default.
        to_worker = wire.Outbox()
        to_client = wire.Outbox()
        try:
            far = await connect(address, **dask_scheduler.connection_args)
            await wire.take_up(far, invitation)
        except OSError:
            near.abort()
            return
        await wire.first_of(
            wire.exchange(near, to_client, to_worker.put),
            wire.exchange(far, to_worker, to_client.put),
        )

    return wire.invite(dask_scheduler, relay)
