"""The paper's electricity market: two companies supply three users, over a slow network."""

import cvxpy as cp

import asynppg as ap

COMPANIES = [(0.0031, 8.71, 113.23), (0.0074, 3.53, 179.1)]
USERS = [(0.0935, 17.17, 91.79), (0.0417, 12.28, 147.29), (0.1007, 18.42, 91.41)]

agents, supplies, demands = [], [], []
for number, (curvature, unit_cost, most) in enumerate(COMPANIES, 1):
    supply = cp.Variable(name=f"supply{number}")
    cost = curvature * cp.square(supply) + unit_cost * supply
    limits = [supply >= 0, supply <= most]
    agents.append(ap.Agent(f"company {number}", smooth=cost, constraints=limits))
    supplies.append(supply)

for number, (curvature, first_value, most) in enumerate(USERS, 1):
    demand = cp.Variable(name=f"demand{number}")
    # The utility is a parabola up to its peak, and flat beyond it.
    peak = first_value / (2 * curvature)
    utility = curvature * (peak**2 - cp.square(cp.pos(peak - demand)))
    limits = [demand >= 0, demand <= most]
    agents.append(ap.Agent(f"user {number}", smooth=-utility, constraints=limits))
    demands.append(demand)

balance = sum(demands) == sum(supplies)
problem = ap.Problem(agents, coupling=[balance])
network = ap.Network(slot_width=15, max_delay=5, rates=[0.8, 0.2, 1.0, 0.5, 0.7])

if __name__ == "__main__":
    problem.solve(network=network)
    for variable in problem.variables():
        print(f"{variable.name():8} {variable.value:7.2f}")
    print(f"price    {balance.dual_value:7.2f}")
    print(problem.verify())
