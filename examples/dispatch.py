"""A day's dispatch of three plants with ramp limits, and a battery, under a cap on emissions."""

import cvxpy as cp
import numpy as np

import asynppg as ap

HOURS = 24
demand = 260 - 90 * np.cos(2 * np.pi * (np.arange(HOURS) - 4) / HOURS)
# Quadratic and linear cost, capacity, ramp limit, and tonnes emitted per MWh.
PLANTS = {
    "coal": (0.02, 18, 200, 15, 0.9),
    "gas": (0.05, 30, 150, 40, 0.4),
    "peaker": (0.10, 55, 80, 80, 0.6),
}

agents, outputs, emissions = [], [], []
for name, (curvature, unit_cost, capacity, ramp, intensity) in PLANTS.items():
    output = cp.Variable(HOURS, name=name)
    cost = curvature * cp.sum_squares(output) + unit_cost * cp.sum(output)
    limits = [output >= 0, output <= capacity, cp.abs(cp.diff(output)) <= ramp]
    agents.append(ap.Agent(name, cost=cost, constraints=limits))
    outputs.append(output)
    emissions.append(intensity * cp.sum(output))

discharge = cp.Variable(HOURS, name="discharge", bounds=[-40, 40])
stored = cp.Variable(HOURS + 1, name="stored", bounds=[0, 160])
dynamics = [stored[1:] == stored[:-1] - discharge, stored[0] == 80, stored[-1] == 80]
agents.append(ap.Agent("battery", cost=1.5 * cp.norm1(discharge), constraints=dynamics))

balance = sum(outputs) + discharge >= demand
cap = sum(emissions) <= 4500
problem = ap.Problem(agents, coupling=[balance, cap])

if __name__ == "__main__":
    problem.solve()
    print("hourly price", balance.dual_value.round(1))
    print(f"carbon price {cap.dual_value:.2f}")
    print(problem.verify())
