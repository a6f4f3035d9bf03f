"""What a solve reports."""

import os
from collections.abc import Callable
from dataclasses import InitVar, astuple, dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from asynppg.backend.algorithms.paper import PaperParameters
from asynppg.backend.algorithms.solve import ALGORITHMS, Outcome
from asynppg.backend.common.arrays import Array
from asynppg.backend.common.errors import ModelError
from asynppg.backend.network.network import Network
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.runtime.remote import Traffic
from asynppg.backend.sites.messages import Visited
from asynppg.modeling.answers import archive, saved, tables
from asynppg.modeling.answers.accounts import Accounts
from asynppg.modeling.answers.answer import Answer, Record
from asynppg.modeling.reference.centralized import solve_standard_form
from asynppg.modeling.rendering.tables import html_table, table
from asynppg.modeling.solving.assumptions import Assumption, check_assumptions
from asynppg.modeling.solving.history import History
from asynppg.translators.ir.naming import brief, kind_of
from asynppg.translators.reductions.chain import Translation

# A hidden attribute is no field, so pandas neither copies it nor gives it a column.
if TYPE_CHECKING:
    import pandas

    _T = TypeVar("_T")
    _Hidden = Annotated[_T, "hidden"]
else:
    _Hidden = InitVar

#: The fields that a file holds as they are, each with how it is read back. One that an older
#: file lacks gets its default.
_SAVED: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(["status", "message", "method", "method_reason"], str),
    **dict.fromkeys(["slots", "restarts", "messages", "workers", "lost_workers"], int),
    **dict.fromkeys(["tol", "primal_residual", "dual_residual", "gap"], float),
    "value": lambda value: None if value is None else float(value),
    "timings": lambda seconds: {name: float(seconds[name]) for name in seconds},
    "traffic": lambda sizes: {name: int(sizes[name]) for name in sizes},
}


@dataclass(frozen=True)
class Conflict:
    """Constraints that cannot all hold, the agents they bear on, and by how much they miss."""

    agents: tuple[str, ...]
    #: In a loaded result, their text. Those of a remote agent go by their places.
    constraints: tuple[cp.Constraint | cp.Expression | str, ...]
    shortfall: float


@dataclass(frozen=True)
class Bound:
    """Theorem 1's bounds (35) and (36) on |F - F*| and ||A x|| after each of `slots`."""

    slots: Array
    objective: Array
    residual: Array
    #: F*, from the centralized solution.
    optimum: float
    #: Whether the model and the parameters are known to meet the theorem's conditions.
    proved: bool


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The three residuals are relative; `optimal` means that all are within `tol`."""

    status: str
    value: float | None
    #: Why the solve ended, and what to do if that is not what was wanted.
    message: str
    method: str
    tol: float
    #: Seconds, under "translate", "setup", "solve" and "total".
    timings: dict[str, float]
    # With a default, `dataclasses.replace` carries it over.
    _schedule: _Hidden[Schedule] = None  # type: ignore[assignment]
    slots: int = 0
    restarts: int = 0
    #: Contributions sent to coupling rows, plus prices received. On a cluster, the messages that
    #: went to and from workers in the slots and their checks.
    messages: int = 0
    #: Bytes to and from workers: the model's "data", the "slots", and whole "states".
    traffic: dict[str, int] = field(default_factory=lambda: Traffic().bytes)
    #: How many workers held agents at the end, and how many were lost on the way.
    workers: int = 0
    lost_workers: int = 0
    primal_residual: float = np.nan
    dual_residual: float = np.nan
    gap: float = np.nan
    #: None if the model was found infeasible before any slot.
    history: History | None = None
    conflict: Conflict | None = None
    #: alpha0, beta, Q, Pi, norm_A, L and mu, for the paper's method.
    parameters: PaperParameters | None = None
    #: Why `method="auto"` chose the method that ran. Empty if the user chose it.
    method_reason: str = ""
    _translation: _Hidden[Translation | None] = None
    _outcome: _Hidden[Outcome | None] = None
    _sign: _Hidden[float] = 1.0
    _answer: _Hidden[Answer] = None  # type: ignore[assignment]
    _start: _Hidden[str] = ""
    _visited: _Hidden[Visited | None] = None

    def __post_init__(self, *hidden: object) -> None:
        names = (name for name in self.__dataclass_fields__ if name.startswith("_"))
        vars(self).update(zip(names, hidden, strict=True))

    @property
    def bytes(self) -> int:
        """The size of the `messages` on a cluster, which is `traffic["slots"]`; otherwise 0."""
        return self.traffic["slots"]

    @property
    def network(self) -> Network:
        """The network of the run. If workers kept their own pace, it replays their first slots."""
        return self._schedule.as_network()

    @property
    def agents(self) -> Accounts:
        """Each agent's `cost`, `payment` and `updates`, by name. A population's are arrays."""
        return Accounts(self._answer)

    def to_frame(self, what: str = "agents") -> "pandas.DataFrame":
        """A tidy pandas table of "agents", "variables", "prices" or "history"."""
        return tables.to_frame(self._answer, what)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write a file for `asynppg.load`, and return its path. It is never left half written."""
        target, conflict = _as_path(path, "save"), self.conflict
        report = {name: getattr(self, name) for name in _SAVED} | {
            "sense": "maximize" if self._sign < 0 else "minimize",
            "start": self._start,
            "assumptions": [astuple(assumption) for assumption in self.assumptions],
            "conflict": None,
        }
        if conflict:
            texts = [c if isinstance(c, str) else brief(c) for c in conflict.constraints]
            report["conflict"] = vars(conflict) | {"constraints": texts}
        parameters = vars(self.parameters) if self.parameters else {}
        arrays = {name: np.asarray(value) for name, value in parameters.items()}
        saved.write(target, saved.Saved(report, self.network, arrays, Record.of(self._answer)))
        return target

    @cached_property
    def assumptions(self) -> tuple[Assumption, ...]:
        """The paper's Assumptions 1 to 7, each with whether it holds for this model, and why."""
        if self._translation is None:
            return ()
        mu = self.parameters.mu if self.parameters else None
        return check_assumptions(self._translation, self.network, self._is_feasible, mu)

    @cached_property
    def _reference(self) -> tuple[Array, Array]:
        assert self._translation is not None
        self._answer.declaration.require_local("The centralized solution")
        return solve_standard_form(self._translation.model)

    def bound(self, slots: ArrayLike | None = None) -> Bound:
        """Theorem 1's bound for a run of the paper's method, by default at the recorded slots.

        It needs x* and the multiplier, which come from CVXPY's centralized solution.
        """
        self._require_run()
        if not (self.parameters and self._translation and self._outcome):
            raise ModelError(
                "Theorem 1 bounds a run of method='paper'. Solve with that method first."
            )
        if slots is None and self.history is not None:
            slots = self.history.slots
        slots = np.asarray(slots)
        form, (optimum, multiplier) = self._translation.form, self._reference
        objective, residual = self.parameters.bounds(
            form, self._outcome.start, optimum, multiplier[: form.A.shape[0]], slots
        )
        proved = self.parameters.meets_theorem and all(each.holds for each in self.assumptions)
        return Bound(slots, objective, residual, self._sign * form.value(optimum), proved)

    @property
    def _is_feasible(self) -> bool | None:
        return {"optimal": True, "optimal_inaccurate": True, "infeasible": False}.get(self.status)

    @property
    def _title(self) -> str:
        """A file may name a method of a later release."""
        return ALGORITHMS[self.method].title if self.method in ALGORITHMS else self.method

    def _rows(self) -> list[tuple[str, str]]:
        rows = {
            "status": self.status,
            "value": "none" if self.value is None else f"{self.value:.9g}",
            "method": f"{self.method}, {self._schedule.in_symbols()}",
            "slots": f"{self.slots:,}",
        }
        if self.method_reason:
            rows["chosen"] = f"since {self.method_reason}"
        if self._start:
            rows["start"] = self._start
        if self.slots:
            rows["residuals"] = (
                f"primal {self.primal_residual:.1e}, dual {self.dual_residual:.1e}, "
                f"gap {self.gap:.1e} (tol {self.tol:g})"
            )
            rows["messages"] = f"{self.messages:,}"
        if self.bytes:
            rows["bytes"] = ", ".join(f"{size:,} {kind}" for kind, size in self.traffic.items())
            rows["workers"] = f"{self.workers:,}"
        if self.lost_workers:
            rows["workers"] = f"{self.workers:,}, after losing {self.lost_workers:,}"
        if given := self.parameters:
            rows["parameters"] = (
                f"alpha0 = {given.alpha0:.3g}, beta = {given.beta:.3g}, Q = {given.Q[-1]:.3g}"
            )
        rows["time"] = f"{self.timings['total']:.3g} s"
        return list(rows.items())

    def _notes(self) -> list[str]:
        notes = [] if self.status == "optimal" else [self.message]
        if self.parameters:
            notes += (str(each) for each in self.assumptions if each.holds is False)
            if not self.parameters.meets_theorem:
                notes.append(
                    "beta is above the limit of the paper's condition (44), so Theorem 2 does not "
                    "apply."
                )
        return notes

    def __getstate__(self) -> dict[str, object]:
        """A pickle or a copy keeps what a file does. The run is tied to the original model."""
        run = {"history": None, "_translation": None, "_outcome": None, "_visited": None}
        kept = {"assumptions": self.assumptions, "_answer": Record.of(self._answer)}
        return {**vars(self), **run, **kept}

    def _require_run(self) -> None:
        if self.slots and self._outcome is None:
            raise ModelError(
                "A loaded, pickled or copied result keeps the report of its run, but not the run "
                "itself. Use the original, or call solve() again."
            )

    def __repr__(self) -> str:
        summary = table(f"{self._title} result", self._rows(), self._notes())
        return f"{summary}\n\n{self.agents!r}" if self._answer.ending else summary

    def _summary_html(self) -> str:
        return html_table(f"{self._title} result", self._rows(), self._notes())

    def _repr_html_(self) -> str:
        return self._summary_html() + (self.agents._repr_html_() if self._answer.ending else "")


def _as_path(path: object, function: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"{function}() takes the path of a file, not {kind_of(path)}.")
    return Path(path)


def load(path: str | os.PathLike[str]) -> Result:
    """Read what `Result.save` wrote, in this release or any earlier one. It needs no model.

    Nothing in the file is run. One that is truncated, foreign, oversized or of a newer version
    raises a `ModelError` that says so.
    """
    source = _as_path(path, "load")
    arrays = archive.read(source)
    try:
        result = _restored(saved.read(arrays))
        repr(result)  # What cannot be shown is refused now.
    except KeyError as error:
        raise archive.damaged(source, f"it lacks {error}") from None
    except archive.DAMAGE as error:
        raise archive.damaged(source, error) from None
    return result


def _restored(found: saved.Saved) -> Result:
    report, conflict, parameters = found.report, None, None
    if blamed := report["conflict"]:
        names, texts = (tuple(map(str, blamed[key])) for key in ("agents", "constraints"))
        conflict = Conflict(names, texts, float(blamed["shortfall"]))
    if found.parameters:
        known = {each.name for each in fields(PaperParameters)} & found.parameters.keys()
        # An empty index takes a number out of its array, and leaves any other array as it is.
        constants: dict[str, Any] = {name: found.parameters[name][()] for name in known}
        parameters = PaperParameters(**constants)
    result = Result(
        **{name: read(report[name]) for name, read in _SAVED.items() if name in report},
        conflict=conflict,
        parameters=parameters,
        _schedule=Schedule(found.network, found.record.declaration.agent_count, np.zeros(0)),
        _sign=-1.0 if report["sense"] == "maximize" else 1.0,
        _answer=found.record,
        _start=str(report["start"]),
    )
    vars(result)["assumptions"] = tuple(Assumption(*each[:4]) for each in report["assumptions"])
    return result
