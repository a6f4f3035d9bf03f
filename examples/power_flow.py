"""DC optimal power flow on three areas, which keep their own grids and agree on the tie lines."""

import cvxpy as cp
import numpy as np

import asynppg as ap

SUSCEPTANCE, LINE_LIMIT, TIE_LIMIT = 10.0, 1.0, 0.4
# Each area is a triangle of buses with a generator at bus 0. Power is in units of 100 MW.
INCIDENCE = np.array([[1, -1, 0], [0, 1, -1], [1, 0, -1]])
AREAS = {"north": (10, [0, 0.4, 0.3]), "east": (25, [0, 0.6, 0.5]), "west": (40, [0, 0.5, 0.7])}
# A tie line runs from bus 2 of one area to bus 1 of the next.
TIES = [("north", "east"), ("east", "west"), ("west", "north")]

agents, angles, imports, exports, balances = [], {}, {}, {}, {}
for name, (unit_cost, load) in AREAS.items():
    generation = cp.Variable(name=f"generation_{name}", bounds=[0, 2])
    angles[name] = cp.Variable(3, name=f"angle_{name}")
    imports[name] = cp.Variable(name=f"import_{name}")
    exports[name] = cp.Variable(name=f"export_{name}", bounds=[-TIE_LIMIT, TIE_LIMIT])
    flows = SUSCEPTANCE * INCIDENCE @ angles[name]
    injections = cp.hstack([generation, imports[name], -exports[name]])
    balances[name] = load + INCIDENCE.T @ flows == injections
    rules = [balances[name], cp.abs(flows) <= LINE_LIMIT]
    if name == "north":
        rules.append(angles[name][0] == 0)
    cost = 4 * cp.square(generation) + unit_cost * generation
    agents.append(ap.Agent(name, smooth=cost, constraints=rules))

ties = []
for start, end in TIES:
    ties.append(exports[start] == imports[end])
    ties.append(exports[start] == SUSCEPTANCE * (angles[start][2] - angles[end][1]))
problem = ap.Problem(agents, coupling=ties)
network = ap.Network(slot_width=4, max_delay=1)

if __name__ == "__main__":
    problem.solve(network=network)
    for name, balance in balances.items():
        print(f"{name:6} export {exports[name].value:5.2f}, prices {balance.dual_value.round(2)}")
    print(problem.verify())
