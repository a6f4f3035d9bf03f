"""What a method is. One file defines each, and `solve.ALGORITHMS` lists them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeAlias

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.common.errors import require_number
from asynppg.backend.problem.form import StandardForm
from asynppg.backend.runtime.hosts import Host, InProcess
from asynppg.backend.runtime.run import Limits, Listener, Run
from asynppg.backend.termination.residuals import ToleranceScale
from asynppg.backend.termination.status import Reason, Termination

#: What a method has learned, as named plain arrays that mean the same on any host and in a file.
Learned: TypeAlias = Mapping[str, Array]


@dataclass(frozen=True)
class Settings:
    method: str
    limits: Limits
    history: str = "auto"
    #: The values of the method's own `options`.
    options: Mapping[str, Any] = field(default_factory=dict)
    progress: Listener | None = None
    host: Host = field(default_factory=InProcess)
    #: Whether the user chose a network.
    has_network: bool = False


@dataclass(frozen=True)
class Start:
    """Where a run begins: P1's x, and a multiplier for each of the form's `rows`."""

    x: Array
    multiplier: Array
    #: What the last run learned, by the name of its method, for which alone it has a meaning.
    learned: Mapping[str, Learned] = field(default_factory=dict)
    #: What it had set up, by the same name. That saves time in this process, and changes no number.
    kept: Mapping[str, Any] = field(default_factory=dict)
    #: Whether the user named this start, which otherwise is where the last solve ended.
    is_given: bool = False
    #: Whether x has been put elsewhere than the run that `learned` is from left it.
    is_moved: bool = False

    @staticmethod
    def cold(form: StandardForm) -> "Start":
        return Start(np.zeros(form.costs.size), np.zeros(form.row_count))

    def recall(self, method: str, name: str, shape: tuple[int, ...] = ()) -> Array | None:
        """A learned entry as floats, if it fits. It may be from another model or release."""
        entry = self.learned.get(method, {}).get(name)
        if entry is None or entry.shape != shape or entry.dtype.kind not in "biuf":
            return None
        return entry.astype(float) if np.isfinite(entry).all() else None

    def number(self, method: str, name: str, default: float = 0.0) -> float:
        entry = self.recall(method, name)
        return default if entry is None else float(entry)


class Algorithm(ABC):
    """A method, set up for one standard form."""

    name: ClassVar[str]
    #: What outputs call it.
    title: ClassVar[str]
    #: The keywords of `solve` that belong to it alone.
    options: ClassVar[tuple[str, ...]] = ()
    #: Whether it is slow to notice an empty local set, so that those are looked for first.
    is_screened: ClassVar[bool] = False
    #: What to do about a run that a limit has stopped.
    advice: ClassVar[str] = "Solve again to go on from here, raise the limit, or loosen tol."

    #: What its residuals are judged against.
    _scale: ToleranceScale

    def __init__(self, form: StandardForm, run: Run, settings: Settings, start: Start) -> None:
        self.form, self.run, self.settings, self.start = form, run, settings, start
        #: Constants that the user may want to see.
        self.parameters: Any = None
        #: Whether it begins from what an earlier run left.
        self.is_warm = bool(start.learned) or start.is_given
        #: A reason to hand over to another method, given the slots that seem to remain.
        self.should_yield: Callable[[float], bool] = lambda remaining: False

    @property
    def floor(self) -> float:
        """The share of its unit below which a coordinate counts as zero."""
        return self._scale.floors[0]

    @classmethod
    def check_options(cls, options: Mapping[str, Any]) -> None:
        """Refuse values that suit no model. By default each is a positive number, or None."""
        for name, value in options.items():
            if value is not None:
                require_number(name, value)

    @abstractmethod
    def open(self, host: Host) -> None:
        """Put the agents on a host. After a loss of workers, this is done again."""

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def iterate(self, saved: tuple[Array, Array] | None) -> Termination:
        """Run to an end, from the start or from the state that lost workers had saved."""

    @abstractmethod
    def end_at(self, saved: tuple[Array, Array], reason: Reason) -> Termination:
        """End at a saved state, measured like any other."""

    @abstractmethod
    def state(self) -> tuple[Array, Array]:
        """In a run: P1's x, and a multiplier for each of the form's `rows`."""

    def learned(self, termination: Termination) -> Learned:
        """What a later run on a like model should know. It reads that with `Start.recall`."""
        return {}

    def kept(self) -> object:
        """What a later run in this process need not set up again."""
        return None

    @abstractmethod
    def negligible(self) -> Array:
        """For each coordinate of P1, the size below which it counted as zero in the residuals."""
