"""What a solve has found, in terms that need no model: names and arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

from asynppg.backend.algorithms.base import Start
from asynppg.backend.common.arrays import Array
from asynppg.backend.runtime.history import Checks
from asynppg.translators.ir.declaration import Declaration, Party


class Value(NamedTuple):
    """A variable's. It is NaN if the solve left none."""

    party: int
    name: str
    #: CVXPY's own names count its objects, and so differ from process to process.
    is_named: bool
    array: Array


class Price(NamedTuple):
    """A coupling constraint's dual. That of a cone has several parts."""

    constraint: int
    text: str
    part: int
    array: Array


class Ending(NamedTuple):
    """Where a run ended, for another to begin."""

    start: Start
    #: The first multipliers are those of so many coupling rows.
    coupling_rows: int
    is_literal: bool


class Answer(Protocol):
    """A `Ledger` works it out when asked, and a `Record` has it all at hand."""

    @property
    def declaration(self) -> Declaration:
        """Only its parties' names and members may be relied on."""

    @property
    def values(self) -> Sequence[Value]: ...

    @property
    def places(self) -> Mapping[int, int]:
        """The place in `values` of each variable, by `id()`, while the model is at hand."""

    @property
    def prices(self) -> Sequence[Price]: ...

    @property
    def payments(self) -> Array: ...

    @property
    def shared_cost(self) -> float: ...

    @property
    def checks(self) -> Checks: ...

    @property
    def ending(self) -> Ending | None:
        """None if the solve left no values."""

    def costs(self, parties: range) -> Array:
        """One for each of their agents."""

    def updates(self, agents: range) -> Array: ...


@dataclass(frozen=True)
class Record:
    declaration: Declaration
    values: Sequence[Value]
    prices: Sequence[Price]
    all_costs: Array
    payments: Array
    all_updates: Array
    shared_cost: float
    checks: Checks
    ending: Ending | None
    places: Mapping[int, int] = field(default_factory=dict)

    @staticmethod
    def of(answer: Answer) -> "Record":
        """It holds nothing of the model, and nothing that is tied to this process."""
        declaration, ending = answer.declaration, answer.ending
        bare = (Party(p.name, p.members, (), (), (), p.axis, p.labels) for p in declaration.parties)
        return Record(
            Declaration(tuple(bare), (), ()),
            answer.values,
            answer.prices,
            answer.costs(range(len(declaration.parties))),
            answer.payments,
            answer.updates(range(declaration.agent_count)),
            answer.shared_cost,
            answer.checks,
            ending and ending._replace(start=replace(ending.start, kept={})),
        )

    def costs(self, parties: range) -> Array:
        firsts = self.declaration.first_agents
        return self.all_costs[firsts[parties.start] : firsts[parties.stop]]

    def updates(self, agents: range) -> Array:
        return self.all_updates[agents.start : agents.stop]
