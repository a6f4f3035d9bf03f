"""A model whose agents are on workers has the answer that it has in one process, and CVXPY's."""

import cvxpy as cp
import numpy as np
import pytest
from random_models import RandomModel, duals_of
from remote_support import (
    both_ways,
    hospitals,
    moved,
    optimum,
    store,
    stores,
    take_values,
    units,
)

import asynppg as ap
from asynppg import demos

pytestmark = pytest.mark.xdist_group("remote")
LOSSY = ap.Network(3, 1, lag=2, loss=0.2, outages={"UC 2": [(5, 30)]})


def market():
    return demos.market().problem


def random_problem(seed):
    return RandomModel(seed).problem


@pytest.mark.filterwarnings("ignore:.*stopped at max_slots")
@pytest.mark.parametrize("stay", [(), (1, 3)], ids=["remote", "mixed"])
@pytest.mark.parametrize(
    "options",
    [
        {"method": "newton"},
        {"method": "restarted", "network": ap.Network()},
        {"method": "restarted", "network": LOSSY},
        {"method": "paper", "tol": 0, "max_slots": 30, "network": ap.Network(15, 5)},
        {"method": "admm"},
        {"method": "dual_decomposition"},
    ],
    ids=lambda options: options["method"],
)
def test_every_method_takes_the_steps_that_it_takes_in_one_process(client, options, stay):
    local, remote = moved(client, market, stay=stay)
    assert remote.solve(**options) == pytest.approx(local.solve(**options), rel=1e-9)
    assert (remote.status, remote.result.slots) == (local.status, local.result.slots)
    for ours, theirs in zip(remote.variables(), local.variables()):
        assert ours.value == pytest.approx(theirs.value, abs=1e-6)
    for name, account in local.result.agents.items():
        found = remote.result.agents[name]
        assert (found.cost, found.payment) == pytest.approx(
            (account.cost, account.payment), abs=1e-5
        )
        assert found.updates == account.updates


@pytest.mark.parametrize("seed", range(8))
def test_random_models_agree_with_cvxpy(client, seed):
    local, remote = moved(client, random_problem, seed, stay=[(), (0,)][seed % 2])
    expected = optimum(local)
    assert remote.solve() == pytest.approx(expected, rel=1e-5)
    assert remote.status == "optimal" and remote.verify().ok
    local.solve()
    take_values(local, remote)
    for ours, theirs in zip(local.coupling, remote.coupling):
        for dual, value in zip(ours.dual_variables, duals_of(theirs)):
            dual.save_value(value)
    assert local.verify().ok


@pytest.mark.parametrize("method", ["auto", "restarted", "admm"])
@pytest.mark.parametrize("model", [hospitals, stores])
def test_data_and_dynamics_stay_private_under_each_method(client, model, method):
    local, remote = model(client)
    assert remote.solve(method=method) == pytest.approx(optimum(local), rel=1e-5)
    assert remote.status == "optimal" and remote.result.workers == 2
    assert remote.coupling[0].dual_value == pytest.approx(local.coupling[0].dual_value, abs=1e-3)
    assert sum(account.cost for account in remote.result.agents.values()) == pytest.approx(
        remote.value
    )


COUPLINGS = {
    "a bound": lambda a, b: {"coupling": [a["drawn"] <= 1.5, b["end"] == 3]},
    "a sum of one": lambda a, b: {"coupling": [cp.sum(a["drawn"]) >= 6.5]},
    "a cone": lambda a, b: {"coupling": [cp.norm(a["drawn"] + b["drawn"]) <= 6]},
    "a linear cost": lambda a, b: {"shared_cost": 3 * a["drawn"][0] - 4 * b["end"]},
    "a square": lambda a, b: {"shared_cost": cp.sum_squares(a["drawn"])},
    "a form": lambda a, b: {"shared_cost": cp.quad_form(a["drawn"], np.eye(6) + 0.5)},
    "a kink": lambda a, b: {"shared_cost": cp.norm1(a["drawn"] - 1) + 5 * cp.max(b["drawn"])},
    "a smooth cost": lambda a, b: {"shared_cost": cp.log_sum_exp(a["drawn"] + b["drawn"])},
    "nothing": lambda a, b: {},
}


@pytest.mark.parametrize("method", ["newton", "restarted"])
@pytest.mark.parametrize("name", COUPLINGS)
def test_what_is_exposed_may_be_used_in_any_convex_way(client, name, method):
    local, remote = both_ways(client, [(store, "a", 6, 0), (store, "b", 6, 1)], COUPLINGS[name])
    assert remote.solve(method=method) == pytest.approx(optimum(local), rel=1e-5)
    assert remote.status == "optimal" and remote.verify().ok


@pytest.mark.parametrize("network", [None, ap.Network(4, 2, lag=1)])
def test_a_population_is_one_agent_that_exposes_its_total(client, network):
    def meet(fleet):
        return {"coupling": [fleet["total"] == 3000]}

    local, remote = both_ways(client, [(units, "fleet")], meet)
    assert remote.solve(network=network) == pytest.approx(optimum(local), rel=1e-5)
    price, account = local.coupling[0].dual_value, remote.result.agents["fleet"]
    assert (account.cost, account.payment) == pytest.approx((remote.value, 3000 * price), rel=1e-4)


def test_a_parameter_of_the_coupling_may_change_and_the_next_solve_is_warm(client):
    cap = cp.Parameter(value=3.2)
    local, remote = stores(client, cap)
    for method in ("newton", "restarted"):
        cap.value = 3.2
        remote.solve(method=method, warm_start=False)
        cold = remote.result.slots
        remote.solve(method=method)
        assert remote.status == "optimal" and remote.result.slots < cold / 2
        cap.value = 3.3
        assert remote.solve(method=method) == pytest.approx(optimum(local), rel=1e-5)


def test_a_saved_result_opens_and_starts_other_sites(client, tmp_path):
    local, first = hospitals(client)
    first.solve(method="restarted")
    loaded = ap.load(first.result.save(tmp_path / "fit.npz"))
    assert loaded.agents["h1"].cost == first.result.agents["h1"].cost
    second = hospitals(client)[1]
    assert second.solve(method="restarted", start=loaded) == pytest.approx(optimum(local))
    assert second.result.slots < first.result.slots / 2
    assert second.solve(start={second.agents[0]["w"]: 1.0}) == pytest.approx(first.value, rel=1e-5)


def test_a_callback_stops_the_solve_and_a_sweep_changes_nothing(client):
    pytest.importorskip("pandas")
    local, remote = stores(client)
    with pytest.warns(UserWarning, match="callback"):
        remote.solve(callback=lambda progress: progress.slots > 5)
    assert remote.status == "user_limit" and not remote.verify().ok
    remote.solve()
    table = remote.sweep(methods=["newton", "admm"], tol=1e-3, verbose=False)
    assert list(table.value) == pytest.approx([optimum(local)] * 2, rel=1e-2)
    assert remote.verify().ok


@pytest.mark.parametrize("method", ["auto", "restarted", "admm"])
def test_a_conflict_names_the_coupling_and_places_in_the_sites(client, method):
    local, remote = stores(client, cap=2.0)
    assert optimum(local) == remote.solve(method=method) == np.inf
    conflict = remote.result.conflict
    assert conflict.agents == ("s0", "s1", "s2") and conflict.constraints[0] is remote.coupling[0]
    assert "constraints[2] of the remote agent 's0'" in remote.result.message
    assert remote.agents[0]["drawn"].value is None and remote.verify().ok


def impossible(is_plain):
    x = cp.Variable(2)
    rules = [x[0] - x[1] <= 1, x[1] <= 1.2345, x[0] + x[1] >= 5, x[0] + 2 * x[1] >= -99]
    rules += [x[1] >= 2] * is_plain
    return ap.Agent("odd", cost=cp.sum_squares(x), constraints=rules), {"x": x}


@pytest.mark.parametrize("is_plain", [False, True])
def test_a_site_with_no_point_says_so_without_its_data(client, is_plain):
    site, other = ap.remote(client, impossible, is_plain), ap.remote(client, store, "fine")
    problem = ap.Problem([other, site], [site["x"][0] + other["end"] <= 100])
    assert problem.solve() == np.inf and problem.result.conflict.agents == ("odd",)
    message = problem.result.message
    assert "constraints[1] of the remote agent 'odd'" in message and "constraints[3]" not in message
    assert "1.2345" not in message and problem.verify().ok


def trader(name, price, most=None):
    amount = cp.Variable(nonneg=True)
    limits = [] if most is None else [amount <= most]
    return ap.Agent(name, cost=price * amount, constraints=limits), {"amount": amount}


def trade(client, most=None):
    buyer, seller = ap.remote(client, trader, "a", -2, most), ap.remote(client, trader, "b", 1)
    return ap.Problem([buyer, seller], [buyer["amount"] == seller["amount"]])


@pytest.mark.parametrize("method", ["auto", "restarted"])
def test_an_unbounded_trade_is_found(client, method):
    problem = trade(client)
    assert problem.solve(method=method) == -np.inf and "'a', 'b'" in problem.result.message
    assert "cannot tell" in problem.verify().verdict


def test_a_huge_bound_at_a_site_still_counts(client):
    assert trade(client, 1e15).solve() == pytest.approx(-1e15, rel=1e-5)


def test_dual_decomposition_names_the_site_whose_load_jumps(client):
    site, bought = ap.remote(client, trader, "plant", 3, 10), cp.Variable()
    problem = ap.Problem(
        [site, ap.Agent("town", cost=cp.square(bought - 6))], [site["amount"] == bought]
    )
    with pytest.warns(UserWarning, match="the load of 'plant' jumps"):
        problem.solve(method="dual_decomposition")


def test_a_price_that_is_off_by_the_tolerance_does_not_fail_a_cost_with_a_flat_direction(client):
    calls = [(store, "a", 6, 0), (store, "b", 6, 1)]
    remote = both_ways(client, calls, COUPLINGS["a smooth cost"])[1]
    for seed in range(6):
        remote.solve(method="restarted", network=ap.Network(3, 1, seed=seed), warm_start=False)
        assert remote.verify().ok


def test_a_small_site_beside_a_large_one_is_solved_as_well(client):
    def weighted(name, weight, target):
        x = cp.Variable()
        return ap.Agent(name, cost=weight * cp.square(x - target)), {"x": x}

    large, small = (ap.remote(client, weighted, *given) for given in [("l", 1e6, 1e3), ("s", 1, 2)])
    problem = ap.Problem([large, small], [large["x"] <= 900, large["x"] + small["x"] <= 5000])
    for method in ("newton", "restarted"):
        problem.solve(method=method, warm_start=False)
        assert problem.status == "optimal" and small["x"].value == pytest.approx(2, abs=1e-3)


@pytest.mark.filterwarnings("ignore:.*stopped at max_slots")
@pytest.mark.parametrize("method", ["newton", "restarted"])
def test_traffic_does_not_grow_with_a_populations_members(client, method):
    def homes(count):
        use = cp.Variable((count, 6), nonneg=True)
        need = np.random.default_rng(0).lognormal(0, 1, count)
        rules = [cp.sum(use, axis=1) >= need, cp.diff(use, axis=1) <= 1]
        return ap.Population("home", cost=cp.sum_squares(use), constraints=rules), {
            "load": need @ use
        }

    traffic = []
    for count in (4, 400):
        site = ap.remote(client, homes, count)
        problem = ap.Problem(site, [site["load"][0] == 0.5 * site["load"][1:]])
        problem.solve(method=method, network=ap.Network(), tol=0, max_slots=5)
        traffic.append(problem.result.traffic)
    for kind in ("data", "slots"):  # How many states are saved depends on the time.
        assert traffic[1][kind] <= 1.02 * traffic[0][kind]
    assert traffic[1]["states"] < 8 * 400
