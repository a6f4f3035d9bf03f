"""Dividing an ordinary CVXPY problem among agents."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import cvxpy as cp

from asynppg.backend.common.errors import ModelError
from asynppg.modeling.decomposition.agent import Agent, ColumnPopulation, Population
from asynppg.modeling.decomposition.grouping import Groups, Outline
from asynppg.modeling.decomposition.populations import MANY, Division, find_populations
from asynppg.modeling.rendering.tables import table
from asynppg.modeling.validation import checks
from asynppg.modeling.validation.summands import summands
from asynppg.translators.compat import internals
from asynppg.translators.ir.declaration import Declaration
from asynppg.translators.ir.naming import brief, is_named, kind_of

_MOST_LISTED, _MOST_VARIABLES = 20, 6


class Split(NamedTuple):
    agents: list[Agent]
    coupling: list[cp.Constraint]
    shared_costs: list[cp.Expression]


def split(problem: cp.Problem, given: object) -> Split:
    if not isinstance(problem, cp.Problem):
        raise ModelError(f"from_cvxpy takes a cp.Problem, not {kind_of(problem)}.")
    objective, is_gain = problem.objective.expr, isinstance(problem.objective, cp.Maximize)
    checks.require_shallow(objective, "The objective")
    for constraint in problem.constraints:
        checks.require_shallow(constraint, "A constraint")
    # Taking a term apart makes new expressions, so that waits until it is known to be needed.
    written = objective.args if isinstance(objective, internals.AddExpression) else [objective]
    terms = [Outline.of(-term if is_gain else term) for term in written]
    constraints = list(map(Outline.of, problem.constraints))
    variables = {k: v for outline in (*terms, *constraints) for k, v in outline.variables.items()}
    if not variables:
        # CVXPY evaluates such a problem. With a variable that is fixed, so does every method.
        fixed = Agent("nobody", variables=cp.Variable(name="nothing", bounds=[0, 0]))
        return Split([fixed], problem.constraints, [term.item for term in terms])
    divisions: dict[str, Division] = {}
    if given is None:
        found = Groups(terms, constraints).with_copies()
        terms = _apart(terms, [group for group, copies in found if copies >= MANY])
        groups, divisions = _named(found, find_populations(found, [*terms, *constraints]))
    else:
        groups = _given_groups(given, variables)
        terms = _apart(terms, groups.values())
    home = {variable.id: name for name, group in groups.items() for variable in group}
    mixing = {number for division in divisions.values() for number in division.mixing}
    costs: dict[str | None, list[cp.Expression]] = defaultdict(list)
    rules: dict[str | None, list[cp.Constraint]] = defaultdict(list)
    for outlines, lists in ((terms, costs), (constraints, rules)):
        for item, used, _ in outlines:
            homes = {home[number] for number in used}
            lists[homes.pop() if len(homes) == 1 and id(item) not in mixing else None].append(item)
    agents = []
    for name, group in groups.items():
        kind = (
            (ColumnPopulation if divisions[name].axis else Population)
            if name in divisions
            else Agent
        )
        agents.append(kind(name, cost=costs[name], constraints=rules[name], variables=group))
    return Split(agents, rules[None], costs[None])


def _apart(terms: list[Outline], agents: Iterable[list[cp.Variable]]) -> list[Outline]:
    """The terms' summands, except that a term which lies within one of the agents stays whole."""
    home = {variable.id: k for k, group in enumerate(agents) for variable in group}
    found: list[Outline] = []
    for term in terms:
        homes = {home.get(number) for number in term.variables}
        is_whole = len(homes) == 1 and None not in homes
        found += [term] if is_whole else map(Outline.of, summands(term.item))
    return found


def _named(
    found: list[tuple[list[cp.Variable], int]], divisions: list[Division]
) -> tuple[dict[str, list[cp.Variable]], dict[str, Division]]:
    """Each agent and population, named after its first variables."""
    division_of = {number: division for division in divisions for number in division.groups}
    groups: dict[str, list[cp.Variable]] = {}
    named: dict[str, Division] = {}
    for position in range(len(found)):
        numbers = division_of[position].groups if position in division_of else [position]
        if position != numbers[0]:
            continue
        group = [variable for number in numbers for variable in found[number][0]]
        names = [v.name() for v in group if is_named(v)]
        name = ", ".join(names[:3]) or f"agent {len(groups) + 1}"
        while name in groups:
            name = f"{name} ({len(groups) + 1})"
        groups[name] = group
        if position in division_of:
            named[name] = division_of[position]
    return groups, named


def _given_groups(given: object, variables: dict[int, cp.Variable]) -> dict[str, list[cp.Variable]]:
    if not isinstance(given, Mapping):
        raise ModelError("agents= must map each agent's name to its variable or a list of them.")
    groups = {name: list(checks.listed(group)) for name, group in given.items()}
    home: dict[int, str] = {}
    for name, group in groups.items():
        for variable in group:
            if not isinstance(variable, cp.Variable):
                raise ModelError(
                    f"agents= gives `{brief(variable)}` to {name!r}. List whole cp.Variable "
                    "objects; for an agent a row, use a Population."
                )
            if home.setdefault(variable.id, name) != name:
                raise ModelError(
                    f"agents= gives the variable {variable.name()} two owners, "
                    f"{home[variable.id]!r} and {name!r}. Keep one."
                )
    for number, variable in variables.items():
        if number not in home:
            raise ModelError(
                f"No agent owns the variable {variable.name()}. Add it to an entry of agents=."
            )
    return groups


def describe(declaration: Declaration) -> str:
    rows = [["agent", "members", "cost terms", "constraints", "variables"]]
    for party in declaration.parties[:_MOST_LISTED]:
        owned = [f"{v.name()} {v.shape or ''}".strip() for v in party.variables]
        counts = (party.members or 1, len(party.costs), len(party.constraints))
        if outline := party.outline:
            counts = (outline.members or 1, outline.terms, outline.constraints)
        shown = ", ".join(_abridged(owned, _MOST_VARIABLES))
        rows.append([party.name, *(f"{count:,}" for count in counts), shown])
    notes = []
    if len(declaration.parties) > _MOST_LISTED:
        notes.append(f"... and {len(declaration.parties) - _MOST_LISTED:,} more")
    shared = [term for term in declaration.shared_costs if not term.is_constant()]
    for label, items in (("Coupling", declaration.coupling), ("Shared cost", shared)):
        notes += _abridged([f"{label}: {brief(item)}" for item in items], _MOST_LISTED)
    count = declaration.agent_count
    return table("1 agent" if count == 1 else f"{count:,} agents", rows, notes)


def _abridged(items: list[str], most: int) -> list[str]:
    return items if len(items) <= most else [*items[:most], f"... and {len(items) - most:,} more"]
