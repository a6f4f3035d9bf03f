"""A model as the user declared it, which is where translation starts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from asynppg.backend.common.arrays import Array, offsets
from asynppg.backend.common.errors import ModelError
from asynppg.translators.ir.labels import Labels, label_text
from asynppg.translators.ir.naming import brief

_BUILD_HERE = "For an ordinary agent, call its build function here, on data that you may see"


class Outline(NamedTuple):
    """All that is told of a remote agent."""

    name: str
    members: int | None
    #: The shape of each expression that it exposes, by name.
    exposed: dict[str, tuple[int, ...]]
    variables: int
    entries: int
    terms: int
    constraints: int


class Party(NamedTuple):
    """An agent or, if it has `members`, a population. `costs` pairs each term with its keyword.

    A remote one counts as one agent, whose only variables stand for what it exposes.
    """

    name: str
    members: int | None
    costs: tuple[tuple[str, cp.Expression], ...]
    constraints: tuple[cp.Constraint, ...]
    variables: tuple[cp.Variable, ...]
    #: The axis of each variable along which the members lie: the first or the last.
    axis: int = 0
    labels: Labels | None = None
    #: For a remote one: its outline, and the backend's `Resident` that reaches it.
    outline: Outline | None = None
    resident: Any = None

    def member_labels(self) -> Sequence[object]:
        """Without labels, the members go by the numbers of their rows."""
        return self.labels.values if self.labels else range(self.members or 0)

    def member_called(self, text: str) -> int | None:
        if self.labels:
            return self.labels.positions.get(text)
        return int(text) if text.isdecimal() and int(text) < (self.members or 1) else None

    def own_shape(self, variable: cp.Variable) -> tuple[int, ...]:
        """The shape of what one agent has of a variable."""
        if self.members is None:
            return variable.shape
        return variable.shape[:-1] if self.axis else variable.shape[1:]

    def member_of(self, variable: cp.Variable, positions: Array) -> Array:
        """For entries that are counted in column-major order."""
        count = self.members or 1
        return positions // (variable.size // count) if self.axis else positions % count

    @property
    def label(self) -> str:
        kind = "remote agent" if self.outline else "population" if self.members else "agent"
        return f"{kind} {self.name!r}"


class Origin(NamedTuple):
    """One thing that the user wrote. `party` is -1 for what is shared.

    `role` is "smooth", "nonsmooth", "cost", "shared_cost", "constraint", "coupling" or
    "attribute"; the item of the last is a variable.
    """

    party: int
    role: str
    item: cp.Expression | cp.Constraint


@dataclass(frozen=True)
class Declaration:
    """The sum of all costs is minimized. Each member of a population counts as one agent."""

    parties: tuple[Party, ...]
    coupling: tuple[cp.Constraint, ...]
    shared_costs: tuple[cp.Expression, ...]

    @cached_property
    def first_agents(self) -> Array:
        """The number of each party's first agent, followed by the count of all."""
        return offsets(np.array([party.members or 1 for party in self.parties], dtype=int))

    @property
    def agent_count(self) -> int:
        return int(self.first_agents[-1])

    @cached_property
    def remote(self) -> dict[int, Party]:
        """The remote parties, by number."""
        return {number: party for number, party in enumerate(self.parties) if party.outline}

    def require_local(self, subject: str, instead: str = _BUILD_HERE) -> None:
        """Refuse what needs the whole model in this process."""
        for party in self.remote.values():
            raise ModelError(
                f"{subject} needs every agent's costs and constraints, but those of the "
                f"{party.label} stay on its worker. {instead}."
            )

    def party_of(self, agent: int) -> int:
        return int(np.searchsorted(self.first_agents, agent, side="right")) - 1

    def agent_name(self, agent: int) -> str:
        number = self.party_of(agent)
        party = self.parties[number]
        index = agent - self.first_agents[number]
        if party.members is None:
            return party.name
        return f"{party.name}[{label_text(party.member_labels()[index])}]"

    @cached_property
    def _party_numbers(self) -> dict[str, int]:
        return {party.name: number for number, party in enumerate(self.parties)}

    def agents_named(self, name: str) -> range:
        """An agent, a population's members, or the member `name[label]`. Otherwise empty."""
        if (number := self._party_numbers.get(name)) is not None:
            return range(*self.first_agents[number : number + 2].tolist())
        for number, member in self.members_named(name):
            first = int(self.first_agents[number]) + member
            return range(first, first + 1)
        return range(0)

    def members_named(self, name: str) -> Iterator[tuple[int, int]]:
        """The party and the row. Both a party's name and a label may have brackets in them."""
        for cut in range(len(name)) if name.endswith("]") else ():
            number = self._party_numbers.get(name[:cut]) if name[cut] == "[" else None
            if number is not None:
                member = self.parties[number].member_called(name[cut + 1 : -1])
                if member is not None:
                    yield number, member

    def variables(self) -> Iterator[cp.Variable]:
        return (variable for party in self.parties for variable in party.variables)

    def costs(self) -> list[cp.Expression]:
        return [term for party in self.parties for _, term in party.costs] + list(self.shared_costs)

    def constraints(self) -> list[cp.Constraint]:
        return [c for party in self.parties for c in party.constraints] + list(self.coupling)

    def origins(self) -> Iterator[Origin]:
        """All that the user wrote, with the variables first."""
        for number, party in enumerate(self.parties):
            yield from (Origin(number, "attribute", variable) for variable in party.variables)
        for number, party in enumerate(self.parties):
            yield from (Origin(number, role, term) for role, term in party.costs)
            yield from (Origin(number, "constraint", item) for item in party.constraints)
        yield from (Origin(-1, "shared_cost", term) for term in self.shared_costs)
        yield from (Origin(-1, "coupling", item) for item in self.coupling)

    def position(self, origin: Origin) -> str:
        """Where a party's item stands, without its data. Such as: constraints[2]."""
        party = self.parties[origin.party]
        if origin.role == "attribute":
            return f"the declaration of {origin.item.name()}"
        if origin.role == "constraint":
            return f"constraints[{list(map(id, party.constraints)).index(id(origin.item))}]"
        return f"the domain of a {origin.role} term"

    def describe(self, origin: Origin) -> str:
        """Such as: the constraint `p <= 180` of agent 'plant'."""
        nouns = {
            "cost": "cost term",
            "shared_cost": "shared cost",
            "constraint": "constraint",
            "coupling": "coupling constraint",
            "attribute": "declaration of the variable",
            "exposed": "exposed expression",
        }
        whose = f" of {self.parties[origin.party].label}" if origin.party >= 0 else ""
        return f"the {nouns.get(origin.role, origin.role + ' term')} `{brief(origin.item)}`{whose}"
