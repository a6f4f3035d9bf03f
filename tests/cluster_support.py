"""Models for the cluster tests, and ways to look at and into the workers."""

import gc
import os
import signal
import threading
import time
from contextlib import contextmanager

import cvxpy as cp
import numpy as np
from hooks import at_slot

import asynppg as ap
from asynppg.backend.algorithms.base import Start
from asynppg.backend.cluster import checkpoint, local_client
from asynppg.backend.cluster.observed import ClockLog
from asynppg.backend.common import compiled
from asynppg.backend.runtime.shard import Shard

#: How long to wait for something that takes a moment on an idle machine.
PATIENCE = 120.0
PAUSE = 30


def dispatch(units=40, linear=False, share=0.6):
    rng = np.random.default_rng(0)
    capacity, output = rng.uniform(50, 400, units), cp.Variable(units, name="output")
    cost = rng.uniform(5, 40, units) @ output
    if not linear:
        cost += rng.uniform(0.01, 0.05, units) @ cp.square(output)
    fleet = ap.Population("unit", cost=cost, constraints=[output >= 0, output <= capacity])
    return ap.Problem([fleet], [cp.sum(output) == share * capacity.sum()])


def consensus(edges, agents=8, size=10):
    targets = np.random.default_rng(0).standard_normal((agents, size))
    copies = cp.Variable((agents, size), name="copies")
    sensors = ap.Population("sensor", cost=cp.sum_squares(copies - targets))
    return ap.Problem([sensors], ap.consensus(copies, edges))


def storage(units=4, periods=12):
    """Chains of local rows, for which the default method has exact local proxes."""
    rng = np.random.default_rng(0)
    agents, flows = [], []
    for number in range(units):
        flow = cp.Variable(periods, name=f"flow{number}", bounds=[-1, 1])
        level = cp.Variable(periods + 1, name=f"level{number}", bounds=[0, 6])
        dynamics = [level[1:] == level[:-1] + flow, level[0] == 3, level[-1] == 3]
        cost = rng.standard_normal(periods) @ flow + 0.01 * cp.sum_squares(cp.diff(flow, 2))
        agents.append(ap.Agent(f"store {number}", cost=cost, constraints=dynamics))
        flows.append(flow)
    early = sum(cp.sum(flow[: periods // 2]) for flow in flows)
    return ap.Problem(agents, [sum(flows) <= 1, early == 1])


def factored_from_the_start(problem):
    """Arrange a start at 0 with exact local proxes, which spares a test the slots before them."""
    problem.solve(method="restarted")
    start = problem._memory.start
    cold = Start(0 * start.x, 0 * start.multiplier, {"restarted": {"factored": np.array(True)}})
    problem._memory = problem._memory._replace(start=cold)
    return problem


def point(problem):
    return np.concatenate([np.ravel(variable.value) for variable in problem.variables()])


def assert_same_states(first, second, tol=1e-9):
    assert first.states.shape == second.states.shape
    np.testing.assert_allclose(first.states, second.states, atol=tol * np.abs(first.states).max())


def updates_by_slot(problem):
    """By slot and agent."""
    result = problem.result
    clock = result.history.clock(result.slots)
    return clock.reshape(result.slots, result.network.slot_width, -1).sum(axis=1)


def longest_absence(updates):
    """The most slots in a row in which an agent made no update."""
    return int(np.diff(np.flatnonzero(np.r_[1, updates, 1])).max()) - 1


@contextmanager
def patient_client():
    """By default, Dask stops waiting after 15 s for a killed worker to be restarted."""
    import dask

    patient = dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})
    with patient, local_client(2) as client:
        yield client


def ready_for_faults(client, monkeypatch):
    """Two workers, whose state is saved at every chance, so that no test depends on the time."""
    monkeypatch.setattr(checkpoint.Checkpoint, "is_due", lambda _: True)
    client.cluster.scale(2)
    client.wait_for_workers(2, timeout=PATIENCE)
    return client


def first_worker(client):
    """Its address and its process id."""
    return min(client.run(os.getpid).items())


@contextmanager
def first_worker_pauses(client, monkeypatch):
    """For as long as the others need for PAUSE slots: from the first check, or else slot 20."""
    process, add = first_worker(client)[1], ClockLog.add
    checked, stopped = at_slot(monkeypatch, 1, lambda: None), []

    def add_and_signal(log, delay, updates):
        add(log, delay, updates)
        if not stopped and (checked or log.slots == 20):
            stopped.append(log.slots)
            os.kill(process, signal.SIGSTOP)
        if stopped and log.slots == stopped[0] + PAUSE + 1:
            os.kill(process, signal.SIGCONT)

    with monkeypatch.context() as patch:
        patch.setattr(ClockLog, "add", add_and_signal)
        try:
            yield
        finally:
            os.kill(process, signal.SIGCONT)


def wait_until(condition):
    give_up = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < give_up, "what the test waited for did not happen"
        time.sleep(0.05)


def remains(server):
    """What a solve has put in a process, and not yet taken away."""
    names = [thread.name for thread in threading.enumerate()] + list(server.handlers)
    return [name for name in names if name.startswith("asynppg")]


def _remains_on_worker(dask_worker):
    return remains(dask_worker) + list(dask_worker.state.tasks)


def _holds_a_shard():
    return any(type(held) is Shard for held in gc.get_objects())


def assert_nothing_is_left(client):
    wait_until(lambda: not any(client.run(_remains_on_worker).values()))
    wait_until(lambda: not remains(client.cluster.scheduler))
    assert not any(client.run(_holds_a_shard).values())


_RUN = Shard.run


def before_each_slot(action, *arguments):
    """For `Client.run`: make a worker call `action(*arguments)` whenever it runs slots."""

    def run(*given, **named):
        action(*arguments)
        return _RUN(*given, **named)

    Shard.run = run


def compile_until(path):
    """Stand in for a compilation that lasts until a file appears."""
    if not path.exists():
        with compiled._compiling():
            wait_until(path.exists)


def restore_slots():
    Shard.run = _RUN
