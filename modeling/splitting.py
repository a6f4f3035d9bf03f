"""Dividing an ordinary CVXPY problem among agents."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import cvxpy as cp
from scipy.cluster.hierarchy import DisjointSet

from asynppg.backend.errors import ModelError
from asynppg.modeling import checks
from asynppg.modeling.agent import Agent, Population
from asynppg.modeling.tables import table
from asynppg.translators import internals, ownership
from asynppg.translators.declaration import Declaration, Party
from asynppg.translators.flattening import Flattening
from asynppg.translators.naming import brief

# An equality with this many rows, and this share of the entries that it links, is read as one
# agent's own dynamics or physics.
_THICK, _THICK_SHARE = 8, 0.2
_MOST_LISTED = 20


class Split(NamedTuple):
    agents: list[Agent]
    coupling: list[Any]
    shared_costs: list[cp.Expression]


def split(problem: cp.Problem, given: Any) -> Split:
    if not isinstance(problem, cp.Problem):
        raise ModelError(f"from_cvxpy takes a cp.Problem, not a {type(problem).__name__}.")
    objective = problem.objective.expr
    terms = list(_terms(-objective if isinstance(problem.objective, cp.Maximize) else objective))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The agents repeat these warnings, with their names.
        uses = {
            id(item): checks.variables_in([item], "") for item in (*terms, *problem.constraints)
        }
    variables = {number: v for used in uses.values() for number, v in used.items()}
    if given is None:
        groups = _named(_find_groups(variables, terms, problem.constraints, uses))
    else:
        groups = _given_groups(given, variables)
    home = {variable.id: name for name, group in groups.items() for variable in group}
    costs, constraints = defaultdict(list), defaultdict(list)
    for items, lists in ((terms, costs), (problem.constraints, constraints)):
        for item in items:
            homes = {home[number] for number in uses[id(item)]}
            lists[homes.pop() if len(homes) == 1 else None].append(item)
    agents, coupling = [], constraints[None]
    for name, group in groups.items():
        agent = Agent(name, cost=costs[name], constraints=constraints[name], variables=group)
        linking = _rows_linking_members(agent, len(groups) == 1) if given is None else None
        if linking is not None:
            own = [c for c in constraints[name] if id(c) not in linking]
            coupling += linking.values()
            agent = Population(name, cost=costs[name], constraints=own, variables=group)
        agents.append(agent)
    return Split(agents, coupling, costs[None])


def _terms(expression: cp.Expression) -> Iterator[cp.Expression]:
    """The summands of a scalar, found under signs, constant factors and sums of entries too."""
    args = expression.args
    if isinstance(expression, internals.AddExpression):
        for arg in args:
            yield from _terms(arg)
    elif isinstance(expression, internals.NegExpression):
        yield from (-term for term in _terms(args[0]))
    elif isinstance(expression, cp.multiply | internals.DivExpression) and args[1].is_constant():
        yield from (type(expression)(term, args[1]) for term in _terms(args[0]))
    elif isinstance(expression, cp.multiply) and args[0].is_constant():
        yield from (cp.multiply(args[0], term) for term in _terms(args[1]))
    elif isinstance(expression, internals.Sum) and isinstance(
        args[0], internals.Hstack | internals.AddExpression
    ):
        whole = isinstance(args[0], internals.Hstack) or all(
            a.shape == args[0].shape for a in args[0].args
        )
        yield from (
            (t for arg in args[0].args for t in _terms(cp.sum(arg))) if whole else [expression]
        )
    else:
        yield expression


def _given_groups(given: Any, variables: dict[int, cp.Variable]) -> dict[str, list[cp.Variable]]:
    if not isinstance(given, Mapping):
        raise ModelError("agents= must map each agent's name to its variable or a list of them.")
    groups = {name: list(checks.listed(group)) for name, group in given.items()}
    home: dict[int, str] = {}
    for name, group in groups.items():
        for variable in group:
            if not isinstance(variable, cp.Variable):
                raise ModelError(
                    f"agents= gives `{brief(variable)}` to {name!r}. List whole cp.Variable objects."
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


def _find_groups(
    variables: dict[int, cp.Variable],
    terms: list[Any],
    constraints: list[Any],
    uses: dict[int, Any],
) -> list[list[cp.Variable]]:
    """Variables stay apart unless a cost of the two of them, or a thick equality, ties them."""
    groups = DisjointSet(variables)
    priced = {number for term in terms for number in uses[id(term)]}
    for term in terms:
        if len(uses[id(term)]) == 2 and not term.is_affine():
            groups.merge(*uses[id(term)])
    for constraint in sorted(constraints, key=lambda c: -c.size):
        roots = {groups[number] for number in uses[id(constraint)]}
        if len(roots) != 2 or all(isinstance(arg, cp.Variable) for arg in constraint.args):
            continue
        auxiliary = any(priced.isdisjoint(groups.subset(root)) for root in roots)
        sizes = [sum(variables[number].size for number in groups.subset(root)) for root in roots]
        interface = min(constraint.size, *sizes)
        thick = interface >= max(_THICK, _THICK_SHARE * sum(sizes))
        if (thick and isinstance(constraint, internals.Equality)) or (
            auxiliary and groups.n_subsets > 2
        ):
            groups.merge(*roots)
    found = defaultdict(list)
    for number, variable in variables.items():
        found[groups[number]].append(variable)
    return list(found.values())


def _named(groups: list[list[cp.Variable]]) -> dict[str, list[cp.Variable]]:
    named: dict[str, list[cp.Variable]] = {}
    for number, group in enumerate(groups, 1):
        names = [v.name() for v in group if v.name() != f"var{v.id}"]
        name = ", ".join(names[:3]) or f"agent {number}"
        while name in named:
            name = f"{name} ({number})"
        named[name] = group
    return named


def _rows_linking_members(agent: Agent, is_alone: bool) -> dict[int, Any] | None:
    """If an agent falls apart by rows, but for a few constraints: those constraints, by id."""
    party = agent._party
    counts = {variable.shape[:1] for variable in party.variables}
    members = party.variables[0].shape[0] if len(counts) == 1 and counts != {()} else 1
    entries = sum(variable.size for variable in party.variables)
    if members < 2 or (not is_alone and members < _THICK):
        return None
    trial = Party(party.name, members, party.costs, party.constraints, party.variables)
    try:
        model = Flattening(Declaration((trial,), (), ())).after
    except ModelError:  # A Parameter may have no value yet; any other fault is reported later.
        return None
    mixing = [model.origins[number] for number in ownership.mixing_origins(model)]
    if any(origin.role != "constraint" for origin in mixing):
        return None
    rows = sum(origin.item.size for origin in mixing)
    few = rows <= max(2 * entries // members, entries // 50)
    return {id(origin.item): origin.item for origin in mixing} if few else None


def describe(declaration: Declaration) -> str:
    rows = [("agent", "members", "cost terms", "constraints", "variables")]
    for party in declaration.parties[:_MOST_LISTED]:
        owned = ", ".join(f"{v.name()} {v.shape or ''}".strip() for v in party.variables[:6])
        counts = (party.members or 1, len(party.costs), len(party.constraints))
        rows.append((party.name, *(f"{count:,}" for count in counts), owned))  # type: ignore[arg-type]
    notes = [f"... and {len(declaration.parties) - _MOST_LISTED:,} more."] * (
        len(declaration.parties) > _MOST_LISTED
    )
    notes += [f"Coupling: {brief(c)}" for c in declaration.coupling[:_MOST_LISTED]]
    notes += [
        f"Shared cost: {brief(t)}"
        for t in declaration.shared_costs[:_MOST_LISTED]
        if not t.is_constant()
    ]
    return table(
        f"{declaration.agent_count:,} agent{'s' * (declaration.agent_count != 1)}", rows, notes
    )
