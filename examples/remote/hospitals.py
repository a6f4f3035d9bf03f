"""Hospitals fit one logistic model to their patients. Only a hospital's worker reads its file.

Usage: python examples/remote/hospitals.py [patients at each hospital]
"""

import sys
import tempfile
from pathlib import Path

import cvxpy as cp
import numpy as np
from distributed import Client, LocalCluster

import asynppg as ap

HOSPITALS = ("north", "south", "east", "west")
#: The weights of four measurements and of a constant, from which the records are made up.
TRUTH = np.array([1.5, -2.0, 0.0, 0.8, -0.5])


def write_records(path, patients, seed):
    """A real hospital has its file already. Each row has the measurements, and then 0 or 1."""
    rng = np.random.default_rng(seed)
    measured = rng.normal(rng.uniform(-1, 1, 4), 1, (patients, 4))
    is_ill = rng.logistic(size=patients) < measured @ TRUTH[:-1] + TRUTH[-1]
    np.savetxt(path, np.column_stack([measured, is_ill]), delimiter=",")


def hospital(name, path):
    """It runs on a worker."""
    records = np.loadtxt(path, delimiter=",")
    features = np.column_stack([records[:, :-1], np.ones(len(records))])
    signs, weights = 2 * records[:, -1] - 1, cp.Variable(len(TRUTH))
    loss = cp.sum(cp.logistic(-cp.multiply(signs, features @ weights)))
    return ap.Agent(name, cost=loss + 0.1 * cp.sum_squares(weights)), {"weights": weights}


def main(patients=5_000):
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client, tempfile.TemporaryDirectory() as folder:
        sites = []
        for number, name in enumerate(HOSPITALS):
            path, worker = Path(folder, f"{name}.csv"), number % 2
            client.submit(write_records, path, patients, number, workers=[worker]).result()
            sites.append(ap.remote(client, hospital, name, path, worker=worker))
        copies = [site["weights"] for site in sites]
        problem = ap.Problem(sites, ap.consensus(copies, [(0, 1), (1, 2), (2, 3)]))
        problem.solve()
        print(problem.result, problem.verify(), sep="\n\n")
        print("\nfitted weights", copies[0].value.round(2))
        print("true weights  ", TRUTH)
        on_disk = sum(path.stat().st_size for path in Path(folder).iterdir())
        print(
            f"{sum(problem.result.traffic.values()):,} bytes travelled; the files hold {on_disk:,}."
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
