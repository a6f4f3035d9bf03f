"""Any model with its agents moved to workers, so that the model itself can be the reference."""

import functools

import cvxpy as cp
import numpy as np
from distributed import Client, LocalCluster

import asynppg as ap
from asynppg.translators.compat.internals import substituted


def threaded_client(workers=2):
    """Workers in this process share its compiled kernels, so they start at once."""
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit=0,
    )
    return cluster, Client(cluster, set_as_default=False)


def _one_agent(make, number):
    agent = make().agents[number]
    return agent, {str(k): variable for k, variable in enumerate(agent.variables)}


def moved(client, make, *arguments, stay=()):
    """The model, and the same with remote agents that expose all their variables.

    Their variables and their coupling constraints are in the same order.
    """
    make = functools.partial(make, *arguments)
    local, agents, stand_ins = make(), [], {}
    twin = make()
    for number, agent in enumerate(twin.agents):
        if number in stay:
            agents.append(agent)
            continue
        agents.append(site := ap.remote(client, _one_agent, make, number))
        stand_ins.update(zip(map(id, agent.variables), site.variables))
    coupling = [substituted(constraint, stand_ins) for constraint in twin.coupling]
    shared = [substituted(term, stand_ins) for term in twin._declaration.shared_costs]
    return local, ap.Problem(agents, coupling, shared_cost=shared)


def take_values(local, remote):
    for ours, theirs in zip(local.variables(), remote.variables(), strict=True):
        ours.save_value(np.array(theirs.value))


def hospital(name, rows, seed=0):
    """A logistic loss whose data is made where this runs."""
    rng, weights = np.random.default_rng(seed), cp.Variable(4)
    features = rng.normal(size=(rows, 4))
    signs = np.sign(features @ [1.0, -2.0, 0.0, 0.5] + rng.logistic(size=rows))
    loss = cp.sum(cp.logistic(-cp.multiply(signs, features @ weights))) / rows
    return ap.Agent(name, cost=loss + 0.01 * cp.sum_squares(weights)), {"w": weights}


def store(name, periods=6, seed=0):
    """A battery behind a meter. What it exposes has an offset, and is no variable."""
    rng = np.random.default_rng(seed)
    flow, level = cp.Variable(periods, bounds=[-1, 1]), cp.Variable(periods + 1, nonneg=True)
    drawn = rng.uniform(0, 2, periods) + flow
    rules = [level[1:] == level[:-1] + flow, level[0] == 2, level[-1] >= 2, level <= 4]
    cost = rng.uniform(1, 3, periods) @ drawn + 0.1 * cp.sum_squares(flow)
    return ap.Agent(name, cost=cost, constraints=rules), {"drawn": drawn, "end": level[-1]}


def units(name, count=30):
    """A population that exposes only its total."""
    rng, output = np.random.default_rng(0), cp.Variable(count, nonneg=True)
    cost = rng.uniform(5, 40, count) @ output + 0.02 * cp.sum_squares(output)
    limits = [output <= rng.uniform(50, 400, count)]
    return ap.Population(name, cost=cost, constraints=limits), {"total": cp.sum(output)}


def both_ways(client, calls, couple, **where):
    """A problem with the agents built here, and the same with them on workers.

    `couple` gets what each agent exposes, and returns the further arguments of the problem.
    """
    built = [build(*arguments) for build, *arguments in calls]
    sites = [ap.remote(client, *call, **where) for call in calls]
    local = ap.Problem([agent for agent, _ in built], **couple(*(shown for _, shown in built)))
    return local, ap.Problem(sites, **couple(*sites))


def hospitals(client, rows=40, **where):
    def agree(*sites):
        return {"coupling": ap.consensus([site["w"] for site in sites], [(0, 1), (1, 2)])}

    return both_ways(client, [(hospital, f"h{k}", rows, k) for k in range(3)], agree, **where)


def stores(client, cap=3.2, **where):
    def share(*sites):
        return {"coupling": [sum(site["drawn"] for site in sites) <= cap]}

    return both_ways(client, [(store, f"s{k}", 6, k) for k in range(3)], share, **where)


def optimum(local):
    return local.to_cvxpy().solve(solver="CLARABEL")


def home_of(site):
    return site._party.resident.arrival.address
