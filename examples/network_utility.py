"""Thirty flows share twelve links in proportional fairness. The duals are congestion prices."""

import cvxpy as cp
import numpy as np

import asynppg as ap

FLOWS, LINKS = 30, 12
rng = np.random.default_rng(0)
routes = np.zeros((LINKS, FLOWS))
for flow in range(FLOWS):
    routes[rng.choice(LINKS, size=3, replace=False), flow] = 1
capacity = rng.uniform(5, 15, LINKS)
priority = rng.uniform(1, 3, FLOWS)

rate = cp.Variable(FLOWS, name="rate")
flows = ap.Population("flow", cost=-cp.multiply(priority, cp.log(rate)), constraints=[rate <= 3])
congestion = routes @ rate <= capacity
problem = ap.Problem([flows], coupling=[congestion])
network = ap.Network(slot_width=8, max_delay=3, delay="random")

if __name__ == "__main__":
    problem.solve(network=network)
    print("rates      ", rate.value.round(2))
    print("link prices", congestion.dual_value.round(2))
    print(problem.verify())
