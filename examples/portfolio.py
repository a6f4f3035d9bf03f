"""Three accounts rebalance at once. Market impact depends on the sum of their trades."""

import cvxpy as cp
import numpy as np

import asynppg as ap

ASSETS, FACTORS = 12, 3
rng = np.random.default_rng(0)
returns = rng.uniform(0.02, 0.10, ASSETS)
exposures = 0.1 * rng.standard_normal((FACTORS, ASSETS))
own_risk = rng.uniform(0.05, 0.2, ASSETS)
# The size of each account, and the most volatility that it accepts.
ACCOUNTS = {"pension": (5.0, 0.06), "endowment": (3.0, 0.09), "growth": (2.0, 0.14)}

agents, holdings, trades = [], [], []
for name, (size, most_volatility) in ACCOUNTS.items():
    holding = cp.Variable(ASSETS, name=name, nonneg=True)
    trade = holding - size / ASSETS
    volatility = cp.norm(cp.hstack([exposures @ holding, cp.multiply(own_risk, holding)]))
    rules = [cp.sum(holding) == size, volatility <= most_volatility * size]
    cost = -returns @ holding + 0.002 * cp.norm1(trade)
    agents.append(ap.Agent(name, cost=cost, constraints=rules))
    holdings.append(holding)
    trades.append(trade)

impact = 0.01 * cp.sum(cp.power(cp.abs(sum(trades)), 1.5))
problem = ap.Problem(agents, coupling=[sum(holdings) <= 2], shared_cost=impact)

if __name__ == "__main__":
    problem.solve()
    for holding in holdings:
        print(f"{holding.name():10}", holding.value.round(2))
    print(problem.verify())
