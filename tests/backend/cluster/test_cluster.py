"""Solves on two real worker processes."""

import asyncio
import os
import runpy
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import sympy
from cluster_support import (
    PATIENCE,
    assert_nothing_is_left,
    assert_same_states,
    before_each_slot,
    compile_until,
    consensus,
    dispatch,
    factored_from_the_start,
    point,
    restore_slots,
    storage,
    updates_by_slot,
    wait_until,
)
from hooks import expire_time_limit
from matplotlib.figure import Figure
from support import DELAYED, assert_agrees_with_cvxpy

import asynppg as ap
from asynppg import demos
from asynppg.backend.algorithms import safeguard
from asynppg.backend.cluster import local_client
from asynppg.backend.common.compiled import is_compiling
from asynppg.backend.common.stopwatch import STOPWATCH

distributed = pytest.importorskip("distributed")
pytestmark = [
    pytest.mark.xdist_group("cluster"),
    pytest.mark.filterwarnings("ignore:Asyn-PPG was stopped at max_slots"),
]
EXAMPLES = Path(__file__).resolve().parents[3] / "examples"


@pytest.fixture(scope="module")
def client():
    with local_client(2) as started:
        yield started


@pytest.fixture
def straggling_client(client):
    """The worker that gets the first agents needs 10 ms longer for each slot."""
    client.run(before_each_slot, time.sleep, 0.01, workers=[min(client.nthreads())])
    yield client
    client.run(restore_slots)


def market():
    return demos.market().problem


def lasso():
    return demos.lasso().problem


def vehicles():
    return runpy.run_path(str(EXAMPLES / "vehicle_charging.py"))["problem"]


def formula():
    t, (x, y) = sympy.Symbol("t"), (cp.Variable(name="x"), cp.Variable(name="y"))
    costs = [
        ap.symbolic(sympy.log(1 + sympy.exp(t)) + t**2 / k, {t: v}) for k, v in ((2, x), (5, y))
    ]
    return ap.Problem([ap.Agent("a", cost=costs[0]), ap.Agent("b", cost=costs[1])], [x + y == 3])


def uncoupled():
    x = cp.Variable((6, 3), name="x")
    cost = cp.sum_squares(x - np.arange(18).reshape(6, 3))
    return ap.Problem([ap.Population("a", cost=cost, constraints=[x[:, 0] + 2 * x[:, 1] <= 1])])


@pytest.mark.parametrize("make", [market, lasso, vehicles, formula, uncoupled])
def test_real_asynchrony_agrees_with_cvxpy(client, make):
    problem = make()
    assert_agrees_with_cvxpy(problem, client=client)
    assert problem.verify().ok
    assert (problem.result.workers, problem.result.lost_workers) == (2, 0)


def test_the_markets_price_is_cvxpys(client):
    problem = market()
    problem.solve(client=client)
    assert problem.coupling[0].dual_value == pytest.approx(-6.78915, abs=1e-4)


def test_a_single_agent_takes_one_worker(client):
    x = cp.Variable(3)
    problem = ap.Problem([ap.Agent("alone", cost=cp.sum_squares(x - 2), constraints=[x <= 1])])
    assert problem.solve(client=client) == pytest.approx(3)
    assert problem.result.workers == 1


def test_infeasible_and_unbounded_models_are_recognized(client):
    x, y = cp.Variable(name="x"), cp.Variable(name="y")
    agents = [ap.Agent("a", cost=-x), ap.Agent("b", cost=0.5 * y)]
    unbounded = ap.Problem(agents, [x == y])
    assert unbounded.solve(client=client) == -np.inf
    assert len(unbounded.result.history.delays(10**6)) == unbounded.result.slots
    assert dispatch(share=1.2).solve(client=client) == np.inf


@pytest.mark.parametrize(
    ("make", "method", "network"),
    [
        (market, "paper", demos.market().network),
        (market, "restarted", demos.market().network),
        (lasso, "paper", ap.Network(10, 10, delay="random", seed=3)),
        (lasso, "restarted", ap.Network()),
        (vehicles, "restarted", DELAYED),
        (uncoupled, "restarted", DELAYED),
    ],
)
def test_a_network_is_replayed_tick_by_tick(client, make, method, network):
    options = {"method": method, "network": network, "tol": 0, "max_slots": 45, "history": "ticks"}
    here, there = make(), make()
    here.solve(**options)
    there.solve(client=client, **options)
    assert_same_states(here.result.history, there.result.history)
    for mine, theirs in zip(here.coupling, there.coupling):
        np.testing.assert_allclose(theirs.dual_value, mine.dual_value, atol=1e-8)


def test_a_network_is_replayed_through_exact_local_proxes(client):
    options = {"network": DELAYED, "tol": 0, "max_slots": 80, "history": "slots"}
    here, there = factored_from_the_start(storage()), factored_from_the_start(storage())
    here.solve(**options)
    there.solve(client=client, **options)
    assert there.result._outcome.resume.learned["restarted"]["factored"]
    assert_same_states(here.result.history, there.result.history, tol=1e-6)


@pytest.mark.parametrize(("make", "method"), [(market, "paper"), (vehicles, "restarted")])
def test_the_recorded_clock_and_delays_reproduce_the_run(straggling_client, make, method):
    options = {"method": method, "tol": 0, "max_slots": 45, "history": "ticks"}
    here, there = make(), make()
    there.solve(client=straggling_client, **options)
    here.solve(network=there.result.network, **options)
    assert_same_states(here.result.history, there.result.history)


def test_the_fast_worker_goes_on_without_the_slow_one(straggling_client):
    problem = market()
    assert_agrees_with_cvxpy(problem, client=straggling_client)
    acts = updates_by_slot(problem) > 0
    assert acts[:, 0].sum() < acts[:, -1].sum()


def test_under_the_papers_method_the_fast_worker_fills_the_slow_ones_slot(straggling_client):
    problem = market()
    problem.solve(client=straggling_client, method="paper", tol=0, max_slots=60)
    result, updates = problem.result, updates_by_slot(problem)
    width = result.network.slot_width
    assert updates.min() == 1 and updates.max() <= width
    assert np.median(updates[:, 0]) == 1 < np.median(updates[:, -1])
    assert set(result.history.delays(result.slots)) == {0, width}
    axes = ap.plots.clock(problem, ax=Figure().add_subplot(), slots=3)
    assert [label.get_text() for label in axes.get_yticklabels()][0] == "UC 1"


def test_slots_overlap_however_long_they_take(client):
    client.run(before_each_slot, time.sleep, 0.12)
    problem = market()
    try:
        problem.solve(client=client, method="paper", tol=0, max_slots=6)
    finally:
        client.run(restore_slots)
    assert problem.result.history.delays(6).max() == problem.result.network.slot_width


def test_linear_costs_converge_beside_a_straggler(straggling_client):
    assert_agrees_with_cvxpy(dispatch(12, linear=True), client=straggling_client)


def test_the_papers_method_meets_its_bound_beside_a_straggler(straggling_client):
    x = cp.Variable(4, name="x")
    agents = ap.Population("a", smooth=cp.sum_squares(x - np.array([1, 2, 3, 6])))
    problem = ap.Problem([agents], [x[0] + x[1] == x[2] + x[3]])
    problem.solve(client=straggling_client, method="paper", tol=0, max_slots=300, history="slots")
    history, bound = problem.result.history, problem.result.bound()
    assert bound.proved
    assert (history.residual <= bound.residual).all()
    assert (np.abs(history.objective - bound.optimum) <= bound.objective).all()
    np.testing.assert_allclose(x.value, [2.5, 3.5, 1.5, 4.5], atol=0.5)


def test_exact_local_proxes_converge_beside_a_straggler(straggling_client):
    problem = factored_from_the_start(storage())
    assert_agrees_with_cvxpy(problem, tol=1e-4, method="restarted", client=straggling_client)
    assert problem.result._outcome.resume.learned["restarted"]["factored"]


def bytes_in_slots(problem, client, slots=20):
    problem.solve(client=client, method="paper", network=ap.Network(), tol=0, max_slots=slots)
    return problem.result.bytes


def test_a_slots_traffic_does_not_grow_with_the_agents(client):
    few, many = dispatch(1_000), dispatch(50_000)
    assert bytes_in_slots(many, client) == pytest.approx(bytes_in_slots(few, client), rel=0.01)
    assert many.result.traffic["data"] > 40 * few.result.traffic["data"]
    # Each slot has a message to each of the two workers, and one back.
    assert 4 * 20 <= many.result.messages == few.result.messages < 6 * 20
    assert f"{many.result.bytes:,} slots" in repr(many.result)


def test_the_data_is_sent_once(client):
    short, long = dispatch(), dispatch()
    assert bytes_in_slots(long, client, 60) > 2 * bytes_in_slots(short, client, 20)
    assert long.result.traffic["data"] == short.result.traffic["data"]


def test_consensus_traffic_grows_with_the_edges_between_workers(client):
    path = [(k, k + 1) for k in range(7)]
    one = bytes_in_slots(consensus(path), client)
    inside = bytes_in_slots(consensus([*path, (0, 2), (5, 7)]), client)
    across = bytes_in_slots(consensus([*path, (0, 7), (2, 5)]), client)
    assert inside == one
    # Two more edges of ten rows, each with a price and a contribution for both workers.
    assert 1 <= (across - one) / (20 * 2 * 10 * 4 * 8) < 1.3


def test_agents_are_divided_by_work_and_not_by_number(straggling_client):
    small = [cp.Variable(10) for _ in range(10)]
    variables = [cp.Variable(100), *small]
    agents = [ap.Agent(f"a{k}", cost=cp.sum_squares(x)) for k, x in enumerate(variables)]
    problem = ap.Problem(agents, [sum(cp.sum(x) for x in variables) == 1])
    problem.solve(client=straggling_client, tol=0, max_slots=40)
    updates = problem.result.history.clock(40).sum(axis=0)
    assert updates[0] < updates[1] and (updates[1:] == updates[1]).all()


def test_two_solves_share_a_client_at_once(client):
    problems = [market(), lasso()]
    expected = [problem.to_cvxpy().solve(solver="CLARABEL") for problem in problems]
    with ThreadPoolExecutor(2) as pool:
        values = list(pool.map(lambda problem: problem.solve(client=client), problems))
    assert values == pytest.approx(expected, rel=1e-5)
    assert client.submit(abs, -1).result() == 1
    assert_nothing_is_left(client)


def test_a_cluster_takes_up_a_local_warm_start(client):
    problem = dispatch()
    problem.solve(client=client)
    cold, found = problem.result.slots, point(problem)
    problem.solve(warm_start=False)
    problem.solve(client=client)
    assert problem.result.slots < cold / 2
    np.testing.assert_allclose(point(problem), found, atol=1e-2)


def test_the_scheduler_relays_when_workers_are_not_to_be_reached_directly(client):
    address = client.scheduler.address
    with distributed.Client(address, direct_to_workers=False, set_as_default=False) as far:
        assert_agrees_with_cvxpy(market(), client=far, network=ap.Network())
    assert_nothing_is_left(client)


@pytest.mark.parametrize("direct", [True, False], ids=["direct", "relayed"])
def test_megabytes_of_data_and_state_arrive_whole(client, direct):
    here, there = dispatch(300_000), dispatch(300_000)
    here.solve(tol=0, max_slots=5)
    address = client.scheduler.address
    with distributed.Client(address, direct_to_workers=direct, set_as_default=False) as other:
        there.solve(tol=0, max_slots=5, client=other, network=ap.Network())
    np.testing.assert_allclose(point(there), point(here), atol=1e-6)


def test_a_worker_that_compiles_gives_its_time_back(client, monkeypatch, tmp_path):
    def let_an_hour_pass_meanwhile():
        try:
            wait_until(lambda: STOPWATCH.read() == STOPWATCH.read() and not is_compiling())
            expire_time_limit(monkeypatch)
        finally:
            (tmp_path / "done").touch()

    problem = market()
    problem.solve(client=client)  # Whatever really needs compiling is compiled now.
    assert_nothing_is_left(client)
    client.run(before_each_slot, compile_until, tmp_path / "done")
    try:
        with ThreadPoolExecutor(1) as pool:
            passing = pool.submit(let_an_hour_pass_meanwhile)
            problem.solve(client=client, time_limit=1800, warm_start=False)
        passing.result()
    finally:
        client.run(restore_slots)
    assert problem.status == "optimal"


def test_it_runs_in_a_notebook(client):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    cell = nbformat.v4.new_code_cell(
        "from distributed import Client\n"
        "from asynppg.demos import market\n"
        f"with Client({client.scheduler.address!r}) as client:\n"
        "    print(round(market().problem.solve(client=client), 1))"
    )
    notebook = nbformat.v4.new_notebook(cells=[cell])
    nbclient.NotebookClient(notebook, startup_timeout=int(PATIENCE)).execute()
    assert [output.text for output in notebook.cells[0].outputs] == ["-1151.1\n"]


def test_the_local_cluster_listens_on_loopback_only(client):
    psutil = pytest.importorskip("psutil")
    processes = [psutil.Process(number) for number in [None, *client.run(os.getpid).values()]]
    sockets = [socket for process in processes for socket in process.net_connections("tcp")]
    assert {socket.laddr.ip for socket in sockets if socket.status == "LISTEN"} == {"127.0.0.1"}


def test_unusable_clients_are_refused(client):
    with pytest.raises(ap.ModelError, match=r"not a LocalCluster.*Client\(it\)"):
        market().solve(client=client.cluster)
    with distributed.Client(client.scheduler.address, set_as_default=False) as closed:
        pass
    with pytest.raises(ap.ModelError, match="not running"):
        market().solve(client=closed)
    with pytest.raises(ap.ModelError, match="workers must be a whole number"), local_client(0):
        pass


def test_an_asynchronous_client_works_from_a_thread(client):
    async def solve_both_ways():
        address = client.scheduler.address
        async with distributed.Client(address, asynchronous=True, set_as_default=False) as looped:
            with pytest.raises(ap.ModelError, match="asyncio.to_thread"):
                market().solve(client=looped)
            return await asyncio.to_thread(market().solve, client=looped, network=ap.Network())

    assert asyncio.run(solve_both_ways()) == pytest.approx(-1151.07198)


def test_without_the_extra_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ap.ModelError, match=r"pip install '\.\[cluster\]'"):
        market().solve(client=object())


def test_newton_agrees_with_a_local_solve_and_counts_its_traffic(client):
    local, problem = storage(), storage()
    local.solve(method="newton")
    assert_agrees_with_cvxpy(problem, client=client)
    result = problem.result
    assert result.method == "newton" and np.allclose(point(problem), point(local), atol=1e-3)
    assert result.workers == 2 and result.messages >= 4 * result.slots
    assert all(result.traffic.values())
    assert_nothing_is_left(client)


@pytest.mark.filterwarnings("ignore:Newton decomposition was stopped")
@pytest.mark.parametrize("method", ["restarted", "newton"])
def test_late_and_lost_messages_replay_on_workers(client, method):
    here, there = storage(), storage()
    away = {here._declaration.agent_name(1): [(10, 30)]}
    given = {"method": method, "network": ap.Network(3, 1, lag=2, loss=0.3, outages=away)}
    here.solve(max_slots=150, **given)
    there.solve(max_slots=150, client=client, **given)
    assert there.result.workers == 2
    assert point(there) == pytest.approx(point(here), abs=1e-8)


@pytest.mark.parametrize("network", [None, ap.Network(2, 1, lag=1)], ids=["own pace", "lag"])
def test_the_base_iteration_takes_its_turn_on_workers(client, network, monkeypatch):
    verdicts = iter([False, True])
    monkeypatch.setattr(safeguard.Safeguard, "objects_to", lambda *_: next(verdicts, False))
    problem = market()
    assert_agrees_with_cvxpy(problem, method="restarted", network=network, client=client)
    assert next(verdicts, None) is None
    slots = problem.result.slots
    assert len(problem.result.history.delays(slots)) == slots
    assert_nothing_is_left(client)
