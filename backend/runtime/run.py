"""What all methods share in a solve: its slots, its limits and its record."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from asynppg.backend.common.stopwatch import STOPWATCH
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.runtime.history import Recorder
from asynppg.backend.termination.residuals import Residuals
from asynppg.backend.termination.status import Reason

#: It hears of each check, with its slot. A true answer stops the run.
Listener: TypeAlias = Callable[[int, Residuals], bool | None]


@dataclass(frozen=True)
class Limits:
    tol: float
    max_slots: int | None
    #: A reading of `STOPWATCH`.
    deadline: float = np.inf
    #: Set by Ctrl-C.
    interrupted: threading.Event = field(default_factory=threading.Event)

    def cut_short(self) -> Reason | None:
        """The reason to stop now, whatever the slot."""
        if self.interrupted.is_set():
            return Reason.INTERRUPTED
        return Reason.TIME_LIMIT if STOPWATCH.read() >= self.deadline else None

    def note_interrupt(self, error: KeyboardInterrupt) -> None:
        """One from the program's own handler, or from the progress display. A second is raised."""
        if self.interrupted.is_set():
            raise error
        self.interrupted.set()


@dataclass
class Run:
    schedule: Schedule
    limits: Limits
    recorder: Recorder
    progress: Listener | None
    #: The limit in force: the user's, or a default.
    max_slots: int = 0
    slot: int = 0
    #: Where the agents last began, at the start or after a change of method or of workers.
    first_slot: int = 0
    restarts: int = 0
    #: Contributions sent to coupling rows, plus prices received.
    messages: int = 0
    #: The slots of each round trip, in which an agent acts once whatever its clock.
    trips: list[range] = field(default_factory=list)
    #: Whether `progress` has asked for the end.
    is_stopped: bool = False

    def allow(self, default: int) -> None:
        """Set the limit for a method that begins now, and by default runs so many slots."""
        asked = self.limits.max_slots
        self.max_slots = self.recorder.allowed_slots(asked, self.slot + default)

    def limit_reached(self) -> Reason | None:
        if self.slot >= self.max_slots:
            return Reason.MAX_SLOTS
        # One slot always runs, so that the iterate lies in every agent's own set.
        if self.slot <= self.first_slot:
            return None
        return self.limits.cut_short() or (Reason.CALLBACK if self.is_stopped else None)

    def wait_for_answers(self) -> bool:
        """Spend the slots of a round trip to all agents. False if a limit comes first."""
        if self.limit_reached():
            return False
        trip = self.schedule.round_trip(self.slot)
        slots = min(trip.slots, self.max_slots - self.slot)
        self.trips.append(range(self.slot, self.slot + trip.slots))
        self.slot += slots
        self.messages += trip.messages * slots // trip.slots
        return slots == trip.slots

    def report(self, residuals: Residuals) -> None:
        self.recorder.note(self.slot, residuals)
        if self.progress and self.progress(self.slot, residuals):
            self.is_stopped = True

    def accepts(self, residuals: Residuals) -> bool:
        return self.limits.tol > 0 and residuals.worst <= self.limits.tol
