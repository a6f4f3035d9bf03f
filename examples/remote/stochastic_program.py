"""Plants are sized before demand is known. Each scenario of that demand is built on a worker.

It is solved twice, the second time with ten times the towns, and reports the peak memory of this
process, which holds the client and the scheduler. That needs Linux or macOS.

Usage: python examples/remote/stochastic_program.py [towns]
"""

import resource
import sys

import cvxpy as cp
import numpy as np
from distributed import Client, LocalCluster

import asynppg as ap

SCENARIOS, PLANTS = 12, 10


def scenario(number, towns):
    """It runs on a worker. All scenarios share the map, and each draws its own demand."""
    country, weather = np.random.default_rng(0), np.random.default_rng(1 + number)
    building, plants = country.uniform(2, 5, PLANTS), country.random((PLANTS, 1, 2))
    distance = np.linalg.norm(plants - country.random((1, towns, 2)), axis=2)
    demand = weather.lognormal(0, 0.2) * weather.lognormal(0, 0.3, towns) * 600 / towns
    size = cp.Variable(PLANTS, nonneg=True)
    ship, short = cp.Variable((PLANTS, towns), nonneg=True), cp.Variable(towns, nonneg=True)
    cost = building @ size + 6 * cp.sum(cp.multiply(distance, ship)) + 30 * cp.sum(short)
    rules = [
        cp.sum(ship, axis=1) <= cp.multiply(weather.uniform(0.7, 1, PLANTS), size),
        cp.sum(ship, axis=0) + short == demand,
    ]
    return ap.Agent(f"scenario {number}", cost=cost / SCENARIOS, constraints=rules), {"size": size}


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def plan(client, towns):
    sites = [ap.remote(client, scenario, number, towns) for number in range(SCENARIOS)]
    sizes = [site["size"] for site in sites]
    problem = ap.Problem(sites, ap.consensus(sizes, [(0, k) for k in range(1, SCENARIOS)]))
    problem.solve()
    result, workers = problem.result, sum(client.run(peak_megabytes).values())
    print(f"{towns:,} towns, {SCENARIOS * (PLANTS + (PLANTS + 1) * towns):,} variables")
    print(f"  {result.status} at {result.value:.2f}, in {result.timings['total']:.1f} s")
    print(f"  sizes {sizes[0].value.round(1)}")
    print(f"  peak memory: {peak_megabytes():.0f} MB here, {workers:.0f} MB on the workers")
    print(f"  cross-check: {problem.verify().verdict}")


def main(towns=500):
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        plan(client, towns)
        plan(client, 10 * towns)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
