"""Any model with its agents moved to workers, so that the model itself can be the reference."""

import functools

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
