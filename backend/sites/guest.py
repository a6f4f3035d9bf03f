"""A site's `Peers`. A task runs in a thread, which waits whenever it needs the others' numbers."""

import contextlib
import queue
import threading
from collections.abc import Callable

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.problem.peers import Peers


class _Abandoned(Exception):
    pass


class Guest(Peers):
    is_alone = False

    def __init__(self, coupling_rows: int) -> None:
        self.borrowed = coupling_rows
        self._said: queue.SimpleQueue[Array | BaseException | None] = queue.SimpleQueue()
        self._heard: queue.SimpleQueue[Array | None] = queue.SimpleQueue()

    def begin(self, task: Callable[[], object]) -> Array | None:
        """Run a task until it has a share for the coordinator. None if it has ended."""

        def work() -> None:
            try:
                with contextlib.suppress(_Abandoned):
                    task()
            except BaseException as error:
                self._said.put(error)
            else:
                self._said.put(None)

        threading.Thread(target=work, name="asynppg-site", daemon=True).start()
        return self._next_share()

    def resume(self, joined: Array) -> Array | None:
        self._heard.put(joined)
        return self._next_share()

    def abandon(self) -> None:
        self._heard.put(None)

    def _next_share(self) -> Array | None:
        if isinstance(said := self._said.get(), BaseException):
            raise said
        return said

    def _exchange(self, share: Array) -> Array:
        self._said.put(share)
        if (joined := self._heard.get()) is None:
            raise _Abandoned
        return joined

    def combine(self, how: np.ufunc, numbers: Array) -> Array:
        return self._exchange(numbers)

    def by_row(self, how: np.ufunc, values: Array, leader: Array | slice = slice(None)) -> Array:
        values[: self.borrowed] = self._exchange(values[: self.borrowed])
        return values

    def from_coordinator(self, values: Array) -> Array:
        return np.concatenate([self._exchange(values[:0]), values[self.borrowed :]])
