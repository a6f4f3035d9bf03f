"""`result.agents`: what each agent bears, pays and has done."""

from collections.abc import Iterator, Mapping

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.common.errors import suggestion
from asynppg.modeling.answers.answer import Answer
from asynppg.modeling.rendering.phrases import counted, shorten
from asynppg.modeling.rendering.tables import html_table, table

_MOST_ROWS, _FIRST_MEMBERS, _LONGEST_NAME = 12, 3, 40
_HEAD = ("agent", "cost", "payment", "updates")


class Account:
    """Numbers for an agent or a member, and arrays with an entry a member for a population."""

    def __init__(self, answer: Answer, name: str, agents: range) -> None:
        self._answer, self._name, self._agents = answer, name, agents
        self._number = answer.declaration.party_of(agents.start)
        self._party = answer.declaration.parties[self._number]
        self._is_population = self._party.members is not None and name == self._party.name

    def _shaped(self, entries: Array) -> Array | float:
        return entries.copy() if self._is_population else entries.item()

    @property
    def members(self) -> list[object] | None:
        """A population's labels, or the numbers of its rows if it has none."""
        return list(self._party.member_labels()) if self._is_population else None

    @property
    def cost(self) -> Array | float:
        """The value of its own cost terms. A shared cost is no agent's."""
        costs = self._answer.costs(range(self._number, self._number + 1))
        first = self._agents.start - self._answer.declaration.first_agents[self._number]
        return self._shaped(costs[first : first + len(self._agents)])

    @property
    def payment(self) -> Array | float:
        """The prices times its own terms in the coupling constraints. Negative if it is paid."""
        return self._shaped(self._answer.payments[self._agents.start : self._agents.stop])

    @property
    def updates(self) -> Array | float:
        """How often it acted in this solve."""
        return self._shaped(self._answer.updates(self._agents))

    def __repr__(self) -> str:
        return table(self._name, [_HEAD, *_member_rows(self._answer, self._agents, _MOST_ROWS)])


class Accounts(Mapping[str, Account]):
    """It lists agents and populations, and also finds a member by `name[label]`."""

    def __init__(self, answer: Answer) -> None:
        self._answer, self._declaration = answer, answer.declaration

    def __getitem__(self, name: str) -> Account:
        if name not in self:
            raise KeyError(f"No agent is named {name!r}. {suggestion(name, self)}")
        return Account(self._answer, name, self._declaration.agents_named(name))

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and bool(self._declaration.agents_named(name))

    def __iter__(self) -> Iterator[str]:
        return (party.name for party in self._declaration.parties)

    def __len__(self) -> int:
        return len(self._declaration.parties)

    def _table(self, most: int = _MOST_ROWS) -> tuple[str, list[tuple[str, ...]]]:
        """About `most` rows: the first agents, and the first members of each population."""
        declaration, rows = self._declaration, list[tuple[str, ...]]()
        firsts, shown = declaration.first_agents.tolist(), 0
        each = most if firsts[-1] <= most else max(most // len(self) - 1, _FIRST_MEMBERS)
        while shown < len(self) and len(rows) < most:
            rows += _member_rows(self._answer, range(firsts[shown], firsts[shown + 1]), each)
            shown += 1
        if shown < len(self):
            rows.append((f"… and {counted(firsts[-1] - firsts[shown], 'more agent')}",))
        if self._answer.shared_cost:
            rows.append(("(shared cost)", _amount(self._answer.shared_cost)))
        return "Agents", [_HEAD, *rows]

    def __repr__(self) -> str:
        return table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())


def _amount(number: float) -> str:
    return "none" if np.isnan(number) else f"{number + 0.0:.6g}"


def _member_rows(answer: Answer, agents: range, most: int) -> list[tuple[str, ...]]:
    """For some agents of one party. Those beyond the first few share a row, with their totals."""
    declaration = answer.declaration
    party, shown = declaration.party_of(agents.start), agents[: most + (len(agents) == most + 1)]
    costs = answer.costs(range(party, party + 1))[agents.start - declaration.first_agents[party] :]
    payments = answer.payments[agents.start : agents.stop]
    rows: list[tuple[str, ...]] = [
        (shorten(declaration.agent_name(k), _LONGEST_NAME), _amount(cost), _amount(paid), f"{n:,}")
        for k, cost, paid, n in zip(shown, costs, payments, answer.updates(shown))
    ]
    if rest := len(agents) - len(shown):
        totals = (_amount(entries[len(shown) :].sum()) for entries in (costs, payments))
        rows.append((f"… {rest:,} more, in all", *totals))
    return rows
