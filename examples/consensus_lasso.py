"""A LASSO whose data is spread over five agents. Each talks to its neighbours only."""

import cvxpy as cp
import numpy as np

import asynppg as ap

rng = np.random.default_rng(0)
truth = np.array([5, 0, -3.5, 0, 2.5])
edges = [(0, 1), (1, 2), (2, 3), (0, 3), (3, 4)]

agents, estimates = [], []
for number in range(1, 6):
    features = rng.standard_normal((5, 5))
    features /= np.linalg.norm(features, axis=0)
    targets = features @ truth + np.sqrt(1e-3) * rng.standard_normal(5)
    estimate = cp.Variable(5, name=f"estimate{number}")
    fit = 0.5 * cp.sum_squares(features @ estimate - targets)
    agents.append(ap.Agent(f"sensor {number}", smooth=fit, nonsmooth=2 * cp.norm1(estimate)))
    estimates.append(estimate)

problem = ap.Problem(agents, coupling=ap.consensus(estimates, edges))
network = ap.Network(slot_width=10, max_delay=2)

if __name__ == "__main__":
    problem.solve(network=network)
    print("truth   ", truth)
    print("estimate", estimates[0].value.round(2))
    print(problem.verify())
