"""From agents and coupling to a `Declaration`, with the checks that span agents."""

import itertools

import cvxpy as cp

from asynppg.backend.common.errors import ModelError
from asynppg.modeling.decomposition.agent import Agent
from asynppg.modeling.validation import checks
from asynppg.translators.ir.declaration import Declaration
from asynppg.translators.ir.naming import brief, kind_of


def agent_list(given: object) -> tuple[Agent, ...]:
    agents = tuple(checks.listed(given))
    if not agents:
        raise ModelError("A Problem needs at least one Agent.")
    names = set()
    for agent in agents:
        if not isinstance(agent, Agent):
            raise ModelError(
                f"A Problem takes a list of Agent objects, not {kind_of(agent)}. For an "
                "existing CVXPY problem, use Problem.from_cvxpy."
            )
        if agent.name in names:
            raise ModelError(f"Two agents are named {agent.name!r}. Give each a name of its own.")
        names.add(agent.name)
    roll = Declaration(tuple(agent._party for agent in agents), (), ())
    for first, other in itertools.pairwise(roll.remote.values()):
        if first.resident.client is not other.resident.client:
            raise ModelError(
                f"The {first.label} and the {other.label} were built by different clients. Give "
                "remote() the same one for all agents of a Problem."
            )
    for name in names:
        for number, member in roll.members_named(name):
            if roll.agent_name(roll.first_agents[number] + member) == name:
                raise ModelError(
                    f"{name!r} names both an agent and a member of the "
                    f"{roll.parties[number].label}. Rename the agent."
                )
    return agents


def declare(agents: tuple[Agent, ...], coupling: object, shared_cost: object) -> Declaration:
    owners: dict[int, Agent] = {}
    for agent in agents:
        for variable in agent.variables:
            if owners.setdefault(variable.id, agent) is not agent:
                raise _two_owners(variable, owners[variable.id], agent)
    local = {id(c) for agent in agents for c in agent.constraints}
    links = [
        c
        for c in checks.constraint_list(coupling, "coupling constraint", "the problem")
        if id(c) not in local
    ]
    shared = checks.cost_terms(shared_cost, "shared_cost", "the problem")
    for item in (*links, *shared):
        for variable in checks.variables_in([item], "the problem").values():
            if variable.id not in owners:
                raise ModelError(
                    f"No agent owns the variable {variable.name()}, which appears in "
                    f"`{brief(item)}`. Add it to an agent with variables=[{variable.name()}]."
                )
    if not owners:
        raise ModelError("No agent has a variable, so there is nothing to decide.")
    return Declaration(tuple(agent._party for agent in agents), tuple(links), tuple(shared))


def _two_owners(variable: cp.Variable, first: Agent, second: Agent) -> ModelError:
    def uses(item: cp.Expression | cp.Constraint) -> bool:
        return item is not False and any(v.id == variable.id for v in item.variables())

    def claims(agent: Agent) -> list[cp.Expression]:
        return [
            item for item in (*(t for _, t in agent._party.costs), *agent._listed) if uses(item)
        ]

    for guest, host in ((second, first), (first, second)):
        if not claims(guest):
            constraint = next(c for c in guest.constraints if uses(c))
            return ModelError(
                f"The local constraint `{brief(constraint)}` of {guest._party.label} uses the "
                f"variable {variable.name()}, which belongs to {host._party.label}. Move it to "
                "coupling=: a variable has one owner."
            )
    fix = "Give each a copy and tie them with consensus(), or move the term to shared_cost=."
    if variable.size > 1:
        fix += " If each is to own some entries, use a Variable each, or a Population."
    return ModelError(
        f"The variable {variable.name()} has two owners: {first._party.label}, through "
        f"`{brief(claims(first)[0])}`, and {second._party.label}, through "
        f"`{brief(claims(second)[0])}`. {fix}"
    )
