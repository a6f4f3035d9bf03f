"""A hundred vehicles charge overnight, and fill the valley in the town's load."""

import cvxpy as cp
import numpy as np

import asynppg as ap

VEHICLES, HOURS, CHARGER_KW = 100, 14, 7.0
rng = np.random.default_rng(0)
hours = np.arange(HOURS)  # From 18:00.
base_load = 700 + 200 * np.cos(2 * np.pi * hours / 16)
arrival, departure = rng.integers(0, 4, (VEHICLES, 1)), rng.integers(11, 15, (VEHICLES, 1))
plugged_in = (arrival <= hours) & (hours < departure)
need = rng.uniform(8, 30, VEHICLES)

charge = cp.Variable((VEHICLES, HOURS), name="charge")
fleet = ap.Population(
    "vehicle",
    smooth=0.01 * cp.sum_squares(charge),  # Battery wear.
    constraints=[charge >= 0, charge <= CHARGER_KW * plugged_in, cp.sum(charge, axis=1) == need],
)
load = base_load + cp.sum(charge, axis=0)
problem = ap.Problem([fleet], coupling=[load <= 950], shared_cost=1e-3 * cp.sum_squares(load))
network = ap.Network(slot_width=5, max_delay=2)

if __name__ == "__main__":
    problem.solve(network=network)
    print("base load ", base_load.round())
    print("total load", load.value.round())
    print(problem.verify())
