"""Lost workers, Ctrl-C and errors, on real worker processes that these tests started."""

import os
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager

import numpy as np
import pytest
from cluster_support import (
    PATIENCE,
    assert_nothing_is_left,
    before_each_slot,
    dispatch,
    factored_from_the_start,
    first_worker,
    patient_client,
    point,
    ready_for_faults,
    restore_slots,
    storage,
    wait_until,
)
from hooks import at_slot, expire_time_limit
from support import DELAYED, assert_agrees_with_cvxpy

from asynppg import ClusterError, demos
from asynppg.backend.runtime.clearing import Clearing
from asynppg.backend.runtime.remote import WorkerLost

distributed = pytest.importorskip("distributed")
pytestmark = [
    pytest.mark.xdist_group("cluster_faults"),
    pytest.mark.skipif(os.name != "posix", reason="the tests send POSIX signals"),
]


@pytest.fixture(scope="module")
def started():
    with patient_client() as client:
        yield client


@pytest.fixture
def client(started, monkeypatch):
    return ready_for_faults(started, monkeypatch)


def market():
    return demos.market().problem


@contextmanager
def frozen_at_slot(monkeypatch, client, slot, then=lambda: None):
    process = first_worker(client)[1]

    def freeze():
        os.kill(process, signal.SIGSTOP)
        then()

    at_slot(monkeypatch, slot, freeze)
    try:
        yield
    finally:
        os.kill(process, signal.SIGCONT)


def _drop_connections(dask_worker):
    for comm, operation in list(dask_worker._comms.items()):
        if str(operation).startswith("asynppg"):
            comm.abort()


def drop_connection(client):
    client.run(_drop_connections, workers=[min(client.nthreads())])


def _fail():
    raise MemoryError("no room for the test")


def test_a_worker_is_killed_in_mid_solve(client, monkeypatch):
    problem, (address, process) = dispatch(), first_worker(client)
    killed = at_slot(monkeypatch, 15, lambda: os.kill(process, signal.SIGKILL))
    assert_agrees_with_cvxpy(problem, client=client, history="slots")
    result = problem.result
    assert killed and result.lost_workers == 1 and "after losing 1" in repr(result)
    assert len(result.history.delays(10**6)) == result.slots
    # The agents went on from where they were, and not from the start.
    distance = np.linalg.norm(result.history.states - result.history.states[-1], axis=1)
    assert np.nanmax(distance[killed[0] :]) < 0.5 * distance[0]
    wait_until(lambda: address not in client.nthreads())
    client.wait_for_workers(2, timeout=PATIENCE)
    assert_nothing_is_left(client)


@pytest.mark.parametrize("network", [None, DELAYED])
def test_a_broken_connection_is_mended(client, monkeypatch, network):
    problem = market()
    at_slot(monkeypatch, 15, lambda: drop_connection(client))
    assert_agrees_with_cvxpy(problem, client=client, network=network)
    assert (problem.result.workers, problem.result.lost_workers) == (2, 1)


def test_exact_local_proxes_outlast_a_loss(client, monkeypatch):
    problem = factored_from_the_start(storage())
    at_slot(monkeypatch, 40, lambda: drop_connection(client))
    assert_agrees_with_cvxpy(problem, tol=1e-3, method="restarted", client=client)
    assert (
        problem.result.lost_workers == 1
        and problem.result._outcome.resume.learned["restarted"]["factored"]
    )


@pytest.mark.filterwarnings("ignore:Asyn-PPG was stopped at max_slots")
def test_the_papers_method_goes_on_after_a_loss(client, monkeypatch):
    problem = market()
    at_slot(monkeypatch, 40, lambda: drop_connection(client))
    problem.solve(client=client, method="paper", tol=0, max_slots=60, history="slots")
    assert (problem.result.slots, problem.result.lost_workers) == (60, 1)
    states = problem.result.history.states
    steps = np.linalg.norm(np.diff(states[~np.isnan(states).any(axis=1)][30:], axis=0), axis=1)
    assert steps.max() < 0.1 * np.linalg.norm(states[30])


def test_a_silent_worker_is_given_up(client, monkeypatch):
    problem = market()
    problem.solve(client=client)  # Once its code is loaded, a worker has no long silences.
    monkeypatch.setattr("asynppg.backend.cluster.pool.longest_silence", lambda: 4.0)
    with frozen_at_slot(monkeypatch, client, 15):
        assert_agrees_with_cvxpy(problem, client=client, warm_start=False)
    assert (problem.result.workers, problem.result.lost_workers) == (1, 1)
    assert_nothing_is_left(client)


def test_ctrl_c_keeps_the_iterate_and_leaves_nothing(client, monkeypatch, ctrl_c):
    problem = dispatch()
    pressed = at_slot(monkeypatch, 30, ctrl_c)
    with pytest.raises(KeyboardInterrupt, match="by Ctrl-C"):
        problem.solve(client=client, tol=0)
    assert problem.status == "user_limit" and problem.result.slots == pressed[0]
    assert point(problem).sum() == pytest.approx(problem.coupling[0].args[1].value, rel=0.2)
    assert_nothing_is_left(client)


def test_the_time_limit_does_not_wait_for_a_frozen_worker(client, monkeypatch):
    problem = dispatch()
    with (
        frozen_at_slot(monkeypatch, client, 30, lambda: expire_time_limit(monkeypatch)),
        pytest.warns(UserWarning, match="at time_limit"),
    ):
        problem.solve(client=client, tol=0, time_limit=1000)
    assert problem.result.lost_workers == 0
    assert point(problem).sum() == pytest.approx(problem.coupling[0].args[1].value, rel=0.2)
    assert_nothing_is_left(client)


def test_an_error_on_a_worker_is_raised_and_leaves_nothing(client):
    address = first_worker(client)[0]
    client.run(before_each_slot, _fail, workers=[address])
    try:
        with pytest.raises(ClusterError, match=f"(?s){address} failed.*no room for the test"):
            market().solve(client=client)
    finally:
        client.run(restore_slots)
    assert_nothing_is_left(client)


def test_an_error_in_this_process_leaves_nothing(client, monkeypatch):
    at_slot(monkeypatch, 15, _fail)
    with pytest.raises(MemoryError):
        market().solve(client=client)
    assert_nothing_is_left(client)


@pytest.mark.filterwarnings("ignore:overflow")
def test_divergence_is_reported(client):
    problem = demos.lasso().problem
    with pytest.warns(UserWarning, match="diverged"):
        problem.solve(client=client, method="paper", beta=1e308, alpha0=1)
    assert problem.status == "solver_error"


def test_another_version_on_a_worker_is_refused(client, monkeypatch):
    monkeypatch.setattr("asynppg.backend.cluster.link.fingerprint", lambda: "another")
    with pytest.raises(ClusterError, match="Install the same version"):
        market().solve(client=client)
    assert_nothing_is_left(client)


def test_a_solve_that_keeps_losing_its_workers_gives_up(client, monkeypatch):
    async def refuse(comm, *_):
        comm.abort()

    monkeypatch.setattr("asynppg.backend.cluster.wire.exchange", refuse)
    with pytest.raises(ClusterError, match="times in a row"):
        market().solve(client=client)
    assert_nothing_is_left(client)


def test_closing_the_client_keeps_the_state(client, monkeypatch):
    problem = market()
    second = distributed.Client(client.scheduler.address, set_as_default=False)

    def close():
        second.close()
        drop_connection(client)

    at_slot(monkeypatch, 15, close)
    with pytest.raises(ClusterError, match="the client was closed"):
        problem.solve(client=second, tol=0)
    assert point(problem).any()
    assert_nothing_is_left(client)


def test_with_no_worker_left_the_state_is_kept_for_a_warm_start(client, monkeypatch):
    def remove_workers():
        client.cluster.scale(0)
        wait_until(lambda: not client.nthreads())

    problem, cold = dispatch(), dispatch()
    cold.solve()
    monkeypatch.setattr("asynppg.backend.cluster.assignment.WAIT_SECONDS", 1.0)
    at_slot(monkeypatch, 100, remove_workers)
    with pytest.raises(ClusterError, match="No worker is left.*goes on from there"):
        problem.solve(client=client, tol=0)
    assert problem.status == "solver_error" and problem.result.workers == 0
    np.testing.assert_allclose(point(problem), point(cold), atol=5)
    with pytest.raises(ClusterError, match="No worker is available"):
        problem.solve(client=client)
    problem.solve()
    assert problem.status == "optimal" and problem.result.slots < cold.result.slots


SCRIPT = """
import multiprocessing, signal
from asynppg.backend.cluster import local_client
from asynppg.backend.runtime.history import Recorder
from asynppg.demos import market

if __name__ == "__main__":
    multiprocessing.set_start_method("spawn")
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    Recorder.note = lambda self, slot, found: slot > 30 and print("running", flush=True)
    problem = market().problem
    with local_client(1) as client:
        try:
            problem.solve(client=client, tol=0)
        except KeyboardInterrupt:
            still_works = client.submit(abs, -1).result() == 1
            print(problem.status, problem.result.lost_workers, still_works)
"""


def test_ctrl_c_from_a_terminal_spares_the_spawned_workers(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(SCRIPT)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, script], start_new_session=True, **pipes) as run:
        watchdog = threading.Timer(PATIENCE, run.kill)
        watchdog.start()
        try:
            assert run.stdout.readline() == "running\n"
            os.killpg(run.pid, signal.SIGINT)  # As a terminal does, to the script's own group.
            output, errors = run.communicate()
        finally:
            watchdog.cancel()
            run.kill()
    assert output.splitlines()[-1] == "user_limit 0 True"
    assert (run.returncode, errors) == (0, "")


def test_newton_begins_anew_when_a_worker_is_killed(client, monkeypatch):
    problem, (address, process) = storage(), first_worker(client)
    killed = at_slot(monkeypatch, 8, lambda: os.kill(process, signal.SIGKILL))
    assert_agrees_with_cvxpy(problem, client=client, method="newton")
    assert killed and problem.result.lost_workers == 1
    wait_until(lambda: address not in client.nthreads())
    client.wait_for_workers(2, timeout=PATIENCE)
    assert_nothing_is_left(client)


def test_newton_outlasts_a_loss_while_the_agents_are_set_up(client, monkeypatch):
    plan, losses = Clearing._plan, [WorkerLost(np.zeros(0), np.zeros(0))]

    def lose_once(*given):
        if losses:
            raise losses.pop()
        plan(*given)

    monkeypatch.setattr(Clearing, "_plan", lose_once)
    assert_agrees_with_cvxpy(storage(), client=client, method="newton")
    assert not losses
