"""What `remote` accepts and refuses, and the cross-check that does not pool."""

import copy
import gc
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from cluster_support import wait_until
from remote_support import home_of, hospital, hospitals, optimum, store, stores, threaded_client

import asynppg as ap
from asynppg.backend.sites import tenants

pytestmark = pytest.mark.xdist_group("remote")


def missing_file(name, path):
    x = cp.Variable()
    agent = ap.Agent(name, cost=cp.square(x))
    return agent, {"x": x + np.loadtxt(path)}


def test_an_error_in_build_comes_back_with_the_name_and_the_traceback(client):
    with pytest.raises(ap.ModelError) as caught:
        ap.remote(client, missing_file, "north", "nowhere.csv")
    text = str(caught.value)
    assert text.startswith("The remote agent 'north' could not be built by missing_file('north', ")
    assert "np.loadtxt(path)" in text and "FileNotFoundError" in text and "build_site" not in text


def returning(make):
    x = cp.Variable(2, name="x")
    return make(ap.Agent("one", cost=cp.sum_squares(x)), x)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda agent, x: agent, "'one' could not.*\n.*It must return"),
        (lambda agent, x: (agent, x), "It must return"),
        (lambda agent, x: (agent, {0: x}), "as 0"),
        (lambda agent, x: (agent, {"x": np.ones(2)}), "as 'x'"),
        (lambda agent, x: (agent, {"x": cp.abs(x)}), "agent 'one' exposes `abs.x.` as 'x', which"),
        (lambda agent, x: (agent, {"x": x + cp.Variable(name="y")}), r"variables=\[y\]"),
        (lambda agent, x: (agent, {"x": x + cp.Parameter(name="p")}), "p.* no value"),
        (lambda agent, x: (agent, {"x": x + np.inf}), "infinite"),
        (lambda agent, x: (ap.Agent("two", cost=-cp.norm(x)), {}), "'two' could not"),
        (lambda agent, x: (ap.Population("p", cost=cp.norm(x)), {}), "mixes rows"),
        (lambda agent, x: exit(3), "SystemExit"),
    ],
)
def test_a_bad_build_is_refused_with_the_fix(client, make, words):
    with pytest.raises(ap.ModelError, match=words):
        ap.remote(client, returning, make)


def test_bad_arguments_are_refused(client):
    lock = threading.Lock()
    with pytest.raises(ap.ModelError, match="takes a dask.distributed.Client"):
        ap.remote("tcp://127.0.0.1:1", store, "a")
    with pytest.raises(ap.ModelError, match="takes a function"):
        ap.remote(client, store("a")[0])
    with pytest.raises(ap.ModelError, match="cannot be sent"):
        ap.remote(client, lambda: lock)
    with pytest.raises(ap.ModelError, match="worker='north' is neither.*0 at tcp"):
        ap.remote(client, store, "a", worker="north")


def test_a_site_shows_only_what_it_exposes(client):
    site = ap.remote(client, store, "a")
    assert repr(site) == "RemoteAgent('a', exposes={'drawn': (6,), 'end': ()})"
    assert site["drawn"] is site.variables[0] and site["end"].name() == "a.end"
    with pytest.raises(ap.ModelError, match="does not expose 'drawm'. Did you mean 'drawn'"):
        site["drawm"]
    with pytest.raises(ap.ModelError, match="two owners"):
        ap.Problem([site, ap.Agent("b", cost=cp.square(site["end"]))])
    with pytest.raises(ap.ModelError, match="cannot be pickled or copied"):
        copy.deepcopy(ap.Problem(site))


def test_a_site_goes_to_its_worker_or_to_its_future(client):
    for address in client.nthreads():
        rows = client.submit(int, 30, workers=[address], pure=False)
        pinned = ap.remote(client, store, "a", worker=address)
        drawn = ap.remote(client, hospital, "b", rows)
        assert {home_of(site) for site in (pinned, drawn)} == {address}


def test_new_sites_are_spread_evenly_wherever_the_old_ones_are(client):
    old = [ap.remote(client, store, "old", worker=min(client.nthreads())) for _ in range(4)]
    homes = [home_of(ap.remote(client, store, "new")) for _ in range(4)]
    assert homes.count(home_of(old[0])) == 2


def test_threads_build_sites_and_solve_with_the_same_ones_at_once(client):
    def solved(cap):
        problem = ap.Problem(sites, [sum(site["drawn"] for site in sites) <= cap])
        return problem.solve(), problem.result

    with ThreadPoolExecutor(3) as threads:
        sites = list(threads.map(lambda k: ap.remote(client, store, f"s{k}", 6, k), range(3)))
        found = list(threads.map(solved, [3.2, 3.5, 9]))
    for cap, (value, result) in zip([3.2, 3.5, 9], found):
        assert value == pytest.approx(optimum(stores(client, cap)[0]), rel=1e-5)
        assert pickle.loads(pickle.dumps(result)).agents["s1"].cost == result.agents["s1"].cost


def test_ctrl_c_leaves_the_last_iterate_and_the_next_solve_goes_on(client, ctrl_c):
    local, problem = hospitals(client)
    with pytest.raises(KeyboardInterrupt):
        problem.solve(method="restarted", callback=lambda seen: seen.slots >= 30 and ctrl_c())
    assert problem.status == "user_limit"
    assert problem.value == pytest.approx(optimum(local), rel=0.01)
    assert problem.solve(method="restarted") == pytest.approx(optimum(local), rel=1e-5)


def test_sites_of_two_clients_do_not_mix(client):
    cluster, other = threaded_client(1)
    with cluster, other:
        sites = ap.remote(client, store, "a"), ap.remote(other, store, "b")
        with pytest.raises(ap.ModelError, match="different clients"):
            ap.Problem(sites)
        with pytest.raises(ap.ModelError, match="not the one that built"):
            ap.Problem(sites[0]).solve(client=other)
        problem = ap.Problem(sites[1])
        value = problem.solve(client=other)
    end = sites[1]["end"].value
    with pytest.raises(ap.ClusterError, match="client was closed"):
        problem.solve()
    assert sites[1]["end"].value == end and value > 0


@pytest.mark.parametrize(
    "call",
    [
        lambda problem, folder: problem.to_cvxpy(),
        lambda problem, folder: problem.standard_form(),
        lambda problem, folder: problem.trace(),
        lambda problem, folder: problem.playground(folder / "page.html"),
        lambda problem, folder: problem.solve(history="slots"),
    ],
)
def test_what_needs_the_pooled_model_says_why_it_cannot_work(client, call, tmp_path):
    with pytest.raises(ap.ModelError, match="remote agent 'a' stay on its worker"):
        call(ap.Problem(ap.remote(client, store, "a")), tmp_path)


def test_a_worker_forgets_what_nobody_holds(client):
    problem = stores(client)[1]
    keys = [site._party.resident.key for site in problem.agents]
    for _ in range(5):
        problem.solve()
        gc.collect()
    assert all(len(tenants._SITES[key].held) <= 2 for key in keys)
    del problem
    gc.collect()
    wait_until(lambda: not tenants._SITES.keys() & keys)
    wait_until(lambda: not [t for t in threading.enumerate() if t.name.startswith("asynppg")])


@pytest.mark.parametrize("model", [hospitals, stores])
def test_the_bound_of_the_cross_check_is_the_pooled_optimum(client, model):
    local, remote = model(client)
    remote.solve()
    check = remote.verify()
    assert check.ok and check.reference_value == pytest.approx(optimum(local), rel=1e-6)
    assert "agent by agent" in repr(check) and check.max_violation < 1e-6


@pytest.mark.parametrize("model", [hospitals, stores])
@pytest.mark.parametrize("method", ["newton", "restarted"])
def test_an_early_point_fails_and_its_bound_still_holds(client, model, method):
    local, remote = model(client)
    with pytest.warns(UserWarning, match="max_slots"):
        remote.solve(method=method, max_slots=3)
    check = remote.verify()
    assert not check.ok and check.reference_value < optimum(local) - 1e-6


def test_changed_values_duals_and_parameters_fail(client):
    cap = cp.Parameter(value=3.2)
    problem = stores(client, cap)[1]
    problem.solve()
    drawn, (dual,) = problem.agents[1]["drawn"], problem.coupling[0].dual_variables
    for leaf, factor, words in [
        (drawn, 0.999, "s1.drawn no longer has the value"),
        (dual, 1.1, "the coupling and the agents in this process could do better"),
        (cap, 0.9, "violates the coupling constraint"),
        (cap, 1.1, "from the bound"),
    ]:
        before = leaf.value
        leaf.value = factor * before
        assert words in problem.verify().verdict and not problem.verify().ok
        leaf.value = before
    assert problem.verify().ok


def test_a_fault_in_a_sites_own_solver_is_caught(client, monkeypatch):
    """Its agent solves for another cost than the one that it was given."""
    problem = hospitals(client)[1]
    site = tenants._SITES[problem.agents[2]._party.resident.key]
    site.translated(False).form.costs.linear[0] += 0.02
    problem.solve()
    assert "the remote agent 'h2' could do better" in problem.verify().verdict


def test_the_lesson_shows_the_coupling_and_each_site_by_its_outline(client, tmp_path):
    site, bought = ap.remote(client, store, "<i>depot"), cp.Variable(name="d")
    town = ap.Agent("town", cost=cp.square(bought - 1))
    problem = ap.Problem([site, town], [site["drawn"][0] == bought, site["end"] >= 2.5])
    lesson = problem.explain()
    text = " ".join(str(lesson).split())
    assert "drawn in ℝ^6 2 variables of 13 entries, 1 cost term, 4 constraints" in text
    assert "R_1(<i>depot.drawn, <i>depot.end)" in text and "y − <i>depot.end = 0" in text
    assert "𝕀(<i>depot.end" not in text and "(method='newton')" in text
    assert text.count("not known") == 2 and "a step on its worker" in text
    for call in (lesson.steps[-1].to_cvxpy, lambda: lesson.check(cp.Problem(cp.Minimize(0)))):
        with pytest.raises(ap.ModelError, match="stay on its worker"):
            call()
    page = problem.report(tmp_path / "page.html").read_text()
    assert "meets the lower bound" in page and "<i>depot" not in page


def test_like_sites_fold_into_one_line(client):
    assert "Σ_i R_i(w_i)" in str(hospitals(client)[1].explain())


def test_no_plot_or_bound_takes_the_coupling_for_the_whole_model(client):
    problem = hospitals(client)[1]
    problem.solve(method="paper", beta=0.01, tol=0.9)
    for call in (problem.result.bound, lambda: ap.plots.states(problem)):
        with pytest.raises(ap.ModelError, match="stay on its worker"):
            call()
