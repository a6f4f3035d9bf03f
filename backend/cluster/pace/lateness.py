"""Whom to go on without: by the clock in a run, and by its record in a replay."""

import time
from collections import deque
from collections.abc import Hashable, Set
from statistics import median_low
from typing import Protocol

import numpy as np

from asynppg.backend.cluster.mailboxes import Mailboxes
from asynppg.backend.cluster.observed import StragglerLog
from asynppg.backend.common.arrays import Array

# A shard is late after this many times the usual time for half of them to answer. That is beyond
# the jitter of a busy machine. Once one has really stalled, the next waits are shorter.
_PATIENCE, _SHORT_PATIENCE = 2.5, 1.4
_STALLED, _SHORT_WAITS = 4.0, 30
# A median over a few waits ignores a pause, and the first call's compilation.
_TIMINGS_KEPT = 7
# The usual seconds for a task that has not been timed yet.
_FIRST_GUESS = 0.05


class Lateness(Protocol):
    def judge(self, punctual: Set[int], late: Set[int], due: Set[int], task: Hashable) -> set[int]:
        """Wait for some of these shards, and for all that are `due`. Returns the others.

        The `punctual` ones have just been given a `task`. The `late` ones owe earlier replies.
        """


class Timed:
    """Waits for the punctual shards for a while, and for a late one only if it has to."""

    def __init__(self, pool: Mailboxes, log: StragglerLog) -> None:
        self._pool, self._log = pool, log
        self._timings: dict[Hashable, deque[float]] = {}
        #: For each shard, the time after which it has stalled if it still owes its reply.
        self._stalls_at: dict[int, float] = {}
        self._short_waits = 0

    def judge(self, punctual: Set[int], late: Set[int], due: Set[int], task: Hashable) -> set[int]:
        pool, busy, began = self._pool, punctual | late, time.monotonic()
        timings = self._timings.setdefault(task, deque(maxlen=_TIMINGS_KEPT))
        patience = _SHORT_PATIENCE if self._short_waits else _PATIENCE
        half, usual = max((len(punctual) + 1) // 2, 1), median_low(timings or [_FIRST_GUESS])
        if len(pool.wait(punctual, half, patience * usual)) < half:
            pool.bypass()
        pool.wait(busy, half)
        timings.append(time.monotonic() - began)
        usual = median_low(timings)
        pool.wait(punctual, len(punctual), (patience - 1) * usual)
        if pool.bypass():  # One member of a group may be all that holds the others' replies up.
            pool.wait(punctual, len(punctual), usual / 2)
        pool.wait(due, len(due))
        left = set(busy) - pool.wait(busy, 0)
        self._stalls_at |= dict.fromkeys(left & punctual, began + _STALLED * usual)
        has_stalled = any(time.monotonic() > self._stalls_at[shard] for shard in left)
        self._short_waits = _SHORT_WAITS if has_stalled else max(self._short_waits - 1, 0)
        self._log.add(left)
        return left


class Recorded:
    """After the last row of `table`, no one is late."""

    def __init__(self, pool: Mailboxes, table: Array, log: StragglerLog) -> None:
        self._pool, self._table, self._log = pool, table, log

    def judge(self, punctual: Set[int], late: Set[int], due: Set[int], task: Hashable) -> set[int]:
        busy, row = punctual | late, self._table[self._log.waits : self._log.waits + 1]
        left = set(np.flatnonzero(row).tolist()) & (busy - due)
        left = set() if left == busy else left
        self._pool.wait(busy - left, len(busy - left))
        self._log.add(left)
        return left
