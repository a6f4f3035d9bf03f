"""Who and what a lesson shows: like agents and loops are folded, and long lists are sampled."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.modeling.explanation.formulas.alphabet import Alphabet
from asynppg.modeling.explanation.formulas.forms import signature
from asynppg.modeling.explanation.formulas.loops import FEWEST_TURNS, Loop, Numbered, find_loops
from asynppg.modeling.rendering.document import Line
from asynppg.modeling.rendering.notation import Math
from asynppg.translators.compat.internals import Node
from asynppg.translators.ir.declaration import Declaration, Origin, Party

COST_ROLES = ("smooth", "nonsmooth", "cost", "shared_cost")
_STRUCTURES = ("symmetric", "diag", "sparsity", "PSD", "NSD")
_MOST_GROUPS, _MOST_ITEMS, _MOST_ALIKE, _MOST_NAMED = 12, 10, 3, 2
_FEW_AGENTS, _FEW_CONSTRAINTS, _SMALLEST_FAMILY = 6, 5, 3


@dataclass(eq=False)
class Group:
    """One agent, a population, or a family of agents that differ in their data alone."""

    parties: list[Party]
    agents: Array
    index: Math
    #: What is shown of its variables, terms and constraints.
    sources: list["Source"] = field(default_factory=list)
    #: How many of each role are left out.
    unshown: Counter[str] = field(default_factory=Counter)

    @property
    def is_population(self) -> bool:
        return self.parties[0].members is not None

    @property
    def is_remote(self) -> bool:
        return self.parties[0].outline is not None

    @property
    def is_indexed(self) -> bool:
        return self.is_population or len(self.parties) > 1

    @property
    def label(self) -> Line:
        name = self.parties[0].name
        if self.is_population:
            return [f"{name}[", self.index, "]"]
        if len(self.parties) == 1:
            return [name]
        return [f"{stem([party.name for party in self.parties]) or 'agent'} ", self.index]


@dataclass(eq=False)
class Source:
    """One thing that the user wrote, with its counterparts in a family and in a loop."""

    number: int
    group: Group | None
    role: str
    #: Member after member, and for each of them turn after turn.
    items: list[Node]
    #: For a variable, it runs over a series of like ones, which are shown as one array.
    loop: Loop | None = None

    @property
    def turns(self) -> int:
        return self.loop.turns if self.loop else 1

    @property
    def members(self) -> int:
        return len(self.items) // self.turns

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one agent's variable. A series has one more axis, the last."""
        assert self.group
        shape = self.group.parties[0].own_shape(self.items[0])
        return (*shape, self.turns) if self.loop else shape


class Place(NamedTuple):
    """Where a variable stands among those of its source."""

    source: Source
    member: int
    #: The number that its member goes by in formulas.
    number: int
    turn: int


def stem(names: Sequence[str]) -> str:
    """What numbered names have in common, or "" if that is not a whole word."""
    start = os.path.commonprefix(list(names))
    if not all(name[len(start) :][:1] in "0123456789" for name in names) and start[-1:].isalpha():
        return ""
    return start.rstrip("0123456789").rstrip(" _-[(#.")


def is_named(leaf: cp.Variable | cp.Parameter) -> bool:
    return leaf.name() not in (f"var{leaf.id}", f"param{leaf.id}")


def _unnumbered(variable: cp.Variable) -> str:
    return re.sub(r"[0-9]+\W?$", "", variable.name())


def _own_numbers(source: Source) -> Sequence[int]:
    """Those in the names of a family's variables or agents, or else 1, 2 and so on."""
    assert source.group
    firsts = filter(is_named, source.items[:: source.turns])
    own = [_unnumbered(variable) if source.loop else variable.name() for variable in firsts]
    for names in (own, [party.name for party in source.group.parties]):
        numbers = [int(last) for name in names for last in re.findall("[0-9]{1,9}", name)[-1:]]
        if len(set(numbers)) == source.members:
            return numbers
    return range(1, source.members + 1)


def _items(party: Party) -> list[tuple[str, Node]]:
    attributes = [("attribute", variable) for variable in party.variables]
    return [*attributes, *party.costs, *(("constraint", c) for c in party.constraints)]


def is_bound(end: cp.Expression | Array | None) -> bool:
    """Whether an end of a variable's `bounds` limits any entry."""
    if isinstance(end, np.ndarray | float):
        return not np.isinf(end).all()
    return end is not None


def _nature(variable: cp.Variable) -> Hashable:
    given = variable.attributes.items()
    flags = [key for key, setting in given if setting is not None and setting is not False]
    ends = [
        signature(end, {}) if isinstance(end, cp.Expression) else is_bound(end)
        for end in variable.bounds or ()
    ]
    return variable.shape, *flags, *ends


def _kind(party: Party) -> Hashable:
    roles: dict[int, Hashable] = {v.id: (k, _nature(v)) for k, v in enumerate(party.variables)}
    items = ((role, signature(item, roles)) for role, item in _items(party))
    return party.outline is None, *items


def _series(variables: Sequence[cp.Variable]) -> list[tuple[list[int], Loop | None]]:
    """Of too many variables to show, those with one name and a number are taken as one array."""
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for place, variable in enumerate(variables):
        is_plain = not any(variable.attributes[key] is not False for key in _STRUCTURES)
        key = _unnumbered(variable), _nature(variable)
        alike[key if is_plain and len(variables) > _MOST_ITEMS else place].append(place)
    found: list[tuple[list[int], Loop | None]] = []
    for places in alike.values():
        if len(places) < FEWEST_TURNS:
            found += [([place], None) for place in places]
        else:
            in_order = sorted(places, key=lambda place: variables[place].id)
            found.append((in_order, Loop(np.arange(len(places))[:, None])))
    return found


def _reads_better_folded(alike: Sequence[Party]) -> bool:
    """Many agents do. Two do if they are long, and three unless an index would lose their names."""
    if len(alike) < _SMALLEST_FAMILY:
        return len(alike[0].constraints) > _FEW_CONSTRAINTS
    variables = [variable for party in alike for variable in party.variables]
    is_one_each = len(variables) == _SMALLEST_FAMILY and all(map(is_named, variables))
    return not is_one_each or bool(stem([variable.name() for variable in variables]))


def _families(parties: Sequence[Party]) -> list[list[int]]:
    """A few agents with a number or two each read best one by one."""
    alike = defaultdict(list)
    for number, party in enumerate(parties):
        is_plain = len(parties) <= _FEW_AGENTS and all(v.size == 1 for v in party.variables)
        alike[number if party.members or is_plain else _kind(party)].append(number)
    families = []
    for numbers in alike.values():
        is_family = _reads_better_folded([parties[number] for number in numbers])
        families += [numbers] if is_family else [[number] for number in numbers]
    return sorted(families)


def _sample(items: Sequence[tuple[str, Node]]) -> list[int]:
    """The places of all items of a role or, if they are many, of the first few of each form."""
    totals = Counter(role for role, _ in items)
    taken: Counter[Hashable] = Counter()
    chosen = []
    for place, (role, item) in enumerate(items):
        if taken[role] == _MOST_ITEMS:
            continue
        if totals[role] > _MOST_ITEMS and role != "attribute":
            form = role, signature(item, {}, keys=False)
            taken[form] += 1
            if taken[form] > _MOST_ALIKE:
                continue
        taken[role] += 1
        chosen.append(place)
    return chosen


class SymbolTable:
    def __init__(self, declaration: Declaration) -> None:
        self.declaration, self.alphabet = declaration, Alphabet(declaration)
        #: For each agent, its place within its group.
        self.member = np.zeros(declaration.agent_count, dtype=int)
        #: Those that are shown.
        self.groups: list[Group] = []
        self.sources: list[Source] = []
        self._numbers: dict[tuple[int, str, int], int] = {}
        #: For the id of each variable of a group that is shown.
        self.places: dict[int, Place] = {}
        families = _families(declaration.parties)
        if len(families) > _MOST_GROUPS:
            sizes = np.diff(declaration.first_agents)
            largest = sorted(families, key=lambda family: -sizes[family].sum())
            families = sorted(largest[: _MOST_GROUPS // 2])
        for family in families:
            self._add_group(family)
        self.unshown_agents = declaration.agent_count - sum(len(g.agents) for g in self.groups)
        shared = [("shared_cost", term) for term in declaration.shared_costs]
        shared += [("coupling", constraint) for constraint in declaration.coupling]
        loops = find_loops(shared, self.numbered(across_members=True))
        self.shared, self.unshown_shared = self._add_sources(None, [-1], [shared], loops)

    def numbered(self, *, across_members: bool) -> Numbered:
        """The variables that a loop may run through: those of series, and perhaps of families."""
        return {
            key: (source, [number] * across_members + [turn])
            for key, (source, _, number, turn) in self.places.items()
            if source.loop or (across_members and source.members > 1)
        }

    def _add_group(self, numbers: list[int]) -> None:
        parties = [self.declaration.parties[number] for number in numbers]
        agents = self.declaration.first_agents[numbers]
        if parties[0].members:
            agents = agents[0] + np.arange(parties[0].members)
        group, items = Group(parties, agents, self.alphabet["i"]), list(map(_items, parties))
        count, series = len(parties[0].variables), _series(parties[0].variables)
        variables, others = [own[:count] for own in items], [own[count:] for own in items]
        group.sources, group.unshown = self._add_sources(group, numbers, variables, series)
        loops = find_loops(others[0], self.numbered(across_members=False))
        sources, unshown = self._add_sources(group, numbers, others, loops)
        group.sources += sources
        group.unshown += unshown
        self.member[agents] = np.arange(len(agents))
        self.groups.append(group)

    def _add_sources(
        self,
        group: Group | None,
        parties: list[int],
        items: list[list[tuple[str, Node]]],
        loops: list[tuple[list[int], Loop | None]],
    ) -> tuple[list[Source], Counter[str]]:
        """`items` has a list for each party. Returns what is shown, and how many are not."""
        shown, sources = set(_sample([items[0][places[0]] for places, _ in loops])), []
        unshown: Counter[str] = Counter()
        for k, (places, loop) in enumerate(loops):
            role, nodes = items[0][places[0]][0], [own[p][1] for own in items for p in places]
            source = Source(len(self.sources) if k in shown else -1, group, role, nodes, loop)
            if role == "attribute":  # One that is not listed may still stand in a formula.
                self._place(source)
            if k not in shown:
                unshown[role] += len(places)
                continue
            for party, node in zip(np.repeat(parties, len(places)).tolist(), nodes):
                self._numbers[party, role, id(node)] = source.number
            self.sources.append(source)
            sources.append(source)
        return sources, unshown

    def _place(self, source: Source) -> None:
        numbers = _own_numbers(source)
        for k, variable in enumerate(source.items):
            member, turn = divmod(k, source.turns)
            self.places[variable.id] = Place(source, member, numbers[member], turn)

    def name_some(self, agents: Array) -> str:
        if len(agents) > _MOST_NAMED:
            return f"{len(agents):,} agents"
        return " and ".join(map(self.declaration.agent_name, agents))

    def numbers_of(self, origins: Sequence[Origin]) -> Array:
        """The number of each origin's source, or -1 if it is not shown."""
        found = [self._numbers.get((party, role, id(item)), -1) for party, role, item in origins]
        return np.array(found, dtype=int)
