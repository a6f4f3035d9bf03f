"""Bytes and lost workers, on real worker processes that these tests started."""

import os
import runpy
import signal
from pathlib import Path

import numpy as np
import pytest
from cluster_support import (
    PAUSE,
    first_worker,
    first_worker_pauses,
    longest_absence,
    patient_client,
    point,
    ready_for_faults,
    updates_by_slot,
    wait_until,
)
from hooks import expire_time_limit
from remote_support import home_of, hospital, hospitals, optimum, store, stores

import asynppg as ap

pytest.importorskip("distributed")
from asynppg.backend.cluster import assignment, pool  # noqa: E402

pytestmark = [
    pytest.mark.xdist_group("remote_processes"),
    pytest.mark.skipif(os.name != "posix", reason="the tests send POSIX signals"),
]
EXAMPLES = Path(__file__).resolve().parents[3] / "examples" / "remote"


@pytest.fixture(scope="module")
def started():
    with patient_client() as client:
        yield client


@pytest.fixture
def client(started, monkeypatch):
    return ready_for_faults(started, monkeypatch)


@pytest.fixture
def wire(monkeypatch):
    """The sizes of all messages that the client and the scheduler, which are here, send or get."""
    from distributed.comm import tcp

    sizes, to_frames, from_frames = [], tcp.to_frames, tcp.from_frames

    async def sent(*given, **named):
        frames = await to_frames(*given, **named)
        sizes.append(sum(memoryview(frame).nbytes for frame in frames))
        return frames

    async def received(frames, *given, **named):
        sizes.append(sum(memoryview(frame).nbytes for frame in frames))
        return await from_frames(frames, *given, **named)

    monkeypatch.setattr(tcp, "to_frames", sent)
    monkeypatch.setattr(tcp, "from_frames", received)
    return sizes


@pytest.mark.filterwarnings("ignore:.*stopped at max_slots")
@pytest.mark.parametrize("method", ["newton", "restarted", "admm"])
def test_traffic_does_not_grow_with_the_rows_of_data(client, wire, method):
    traffic, largest = [], []
    for rows in (50, 5000):
        wire.clear()
        problem = hospitals(client, rows)[1]
        problem.solve(method=method, network=ap.Network(), tol=0, max_slots=4)
        problem.verify()
        traffic.append(problem.result.traffic)
        largest.append(max(wire))
    assert traffic[1] == pytest.approx(traffic[0], rel=0.02)
    # One column of a site's data would be 40,000 bytes. Dask's own messages are the largest.
    assert largest[1] < 20_000


def test_a_stalled_site_holds_no_one_up_and_the_run_replays(client, monkeypatch):
    first, second = sorted(client.nthreads())
    calls = [(store, f"s{k}", 6, k) for k in range(4)]
    built = [build(*given) for build, *given in calls]
    local = ap.Problem([a for a, _ in built], [sum(own["drawn"] for _, own in built) <= 4.4])
    sites = [ap.remote(client, *calls[k], worker=first if k == 0 else second) for k in (0, 2, 3)]
    here, shown = store("s1", 6, 1)
    limit = sum(site["drawn"] for site in sites) + shown["drawn"] <= 4.4
    problem = ap.Problem([sites[0], here, *sites[1:]], [limit])
    with first_worker_pauses(client, monkeypatch):
        value = problem.solve(method="restarted")
    assert problem.status == "optimal" and value == pytest.approx(optimum(local), rel=1e-5)
    updates, reached = updates_by_slot(problem), point(problem)
    assert longest_absence(updates[:, 0]) >= PAUSE and updates[:, 1].all()
    assert np.count_nonzero(updates[updates[:, 0] == 0, 2:]) >= 2 * PAUSE
    problem.solve(method="restarted", network=problem.result.network, warm_start=False)
    assert np.array_equal(updates_by_slot(problem), updates)
    assert point(problem) == pytest.approx(reached, abs=1e-12)


def kill_at(slot, process):
    """A callback that does so once, and a list that gets the progress at each check."""
    seen, is_due = [], [True]

    def watch(progress):
        seen.append(progress)
        if progress.slots >= slot and is_due:
            is_due.clear()
            os.kill(process, signal.SIGKILL)

    return watch, seen


@pytest.mark.parametrize(("method", "slot"), [("newton", 4), ("restarted", 30)])
def test_a_lost_workers_agents_are_built_again_and_go_on(client, method, slot):
    local, problem = hospitals(client)
    watch, seen = kill_at(slot, client.run(os.getpid)[home_of(problem.agents[0])])
    value = problem.solve(method=method, network=ap.Network(), tol=1e-9, callback=watch)
    assert value == pytest.approx(optimum(local), rel=1e-6) and problem.status == "optimal"
    assert problem.result.lost_workers == 1 and problem.verify().ok
    later = [abs(progress.objective - value) for progress in seen if progress.slots > slot]
    assert max(later) < 0.5 * abs(seen[0].objective - value)


@pytest.mark.filterwarnings("ignore:.*stopped at time_limit")
@pytest.mark.parametrize("has_time", [True, False])
def test_a_frozen_worker_is_given_up_or_outlasts_the_time_limit(client, monkeypatch, has_time):
    local, problem = hospitals(client)
    process, is_due = client.run(os.getpid)[home_of(problem.agents[0])], [True]

    def freeze(progress):
        if progress.slots >= 30 and is_due:
            is_due.clear()
            os.kill(process, signal.SIGSTOP)
            if not has_time:
                expire_time_limit(monkeypatch)

    monkeypatch.setattr(pool, "longest_silence", lambda: 3 if has_time else 3600)
    try:
        value = problem.solve(method="restarted", callback=freeze, time_limit=1000)
    finally:
        os.kill(process, signal.SIGCONT)
    assert problem.status == ("optimal" if has_time else "user_limit")
    assert value == pytest.approx(optimum(local), rel=1e-5 if has_time else 0.01)


def test_a_pinned_agent_waits_for_its_worker_to_come_back(client):
    address, process = first_worker(client)
    name = client.scheduler_info()["workers"][address]["name"]
    local, problem = stores(client, worker=name)
    value = problem.solve(callback=kill_at(8, process)[0])
    assert value == pytest.approx(optimum(local), rel=1e-5) and problem.result.lost_workers == 1


def test_without_its_worker_a_pinned_agent_fails_clearly_and_nothing_is_lost(client, monkeypatch):
    monkeypatch.setattr(assignment, "WAIT_SECONDS", 0.5)
    address, process = first_worker(client)
    local, problem = hospitals(client, worker=address)
    with pytest.raises(ap.ClusterError, match="to which the remote agent 'h0' is pinned, was lost"):
        problem.solve(method="restarted", callback=kill_at(30, process)[0])
    optimum(local)
    assert problem.status == "solver_error"
    assert problem.agents[0]["w"].value == pytest.approx(local.variables()[0].value, abs=0.1)
    again = hospitals(client)[1]
    again.solve(method="restarted", start=problem.result)
    warm = again.result.slots
    again.solve(method="restarted", warm_start=False)
    assert warm < again.result.slots


def from_file(path):
    return hospital("reader", int(np.loadtxt(path)))


def test_a_build_that_fails_the_second_time_may_be_mended(client, tmp_path):
    (path := tmp_path / "rows.txt").write_text("30")
    problem = ap.Problem(site := ap.remote(client, from_file, path))
    value, address = problem.solve(), home_of(site)
    path.unlink()
    os.kill(client.run(os.getpid)[address], signal.SIGKILL)
    wait_until(lambda: address not in client.nthreads())
    with pytest.raises(ap.ClusterError, match="'reader' lost its worker, and could not be built"):
        problem.solve()
    path.write_text("30")
    assert problem.solve() == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize(("script", "size"), [("hospitals", 200), ("stochastic_program", 5)])
def test_the_examples_run_and_pass_the_cross_check(script, size, capsys):
    runpy.run_path(str(EXAMPLES / f"{script}.py"))["main"](size)
    printed = capsys.readouterr().out
    assert "optimal" in printed and "meets the lower bound" in printed and "FAILED" not in printed
