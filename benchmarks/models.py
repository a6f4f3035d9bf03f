"""The benchmark models. Each function returns a fresh `asynppg.Problem`, from seeded data."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import asynppg as ap
from asynppg import demos


def dispatch(units=1_000_000, demand=0.6):
    """Quadratic costs, a box for each unit, and one balance. `demand` may be a Parameter."""
    rng = np.random.default_rng(0)
    curvature, price = rng.uniform(0.002, 0.05, units), rng.uniform(5, 40, units)
    capacity = rng.uniform(50, 400, units)
    p = cp.Variable(units, name="p")
    cost = curvature @ cp.square(p) + price @ p
    fleet = ap.Population("unit", smooth=cost, constraints=[p >= 0, p <= capacity])
    return ap.Problem([fleet], [cp.sum(p) == demand * capacity.sum()])


def vehicles(count=5_000, periods=48, headroom=1.3):
    """Charging at a tariff, with battery wear, an energy need each, and a feeder limit."""
    rng = np.random.default_rng(0)
    hours = np.arange(periods)
    tariff = 0.2 + 0.1 * np.cos(2 * np.pi * hours / periods)
    arrival = rng.integers(0, periods // 4, count)[:, None]
    departure = rng.integers(3 * periods // 4, periods + 1, count)[:, None]
    limit = rng.choice([3.7, 7.4, 11.0], count)[:, None] * (arrival <= hours) * (hours < departure)
    need = rng.uniform(0.2, 0.6, count) * limit.sum(axis=1)
    x = cp.Variable((count, periods), name="charge")
    fleet = ap.Population(
        "vehicle",
        smooth=cp.sum(x @ tariff) + 0.005 * cp.sum_squares(x),
        constraints=[x >= 0, x <= limit, cp.sum(x, axis=1) == need],
    )
    feeder = headroom * need.sum() / periods
    return ap.Problem([fleet], [cp.sum(x, axis=0) <= feeder])


def flows(count=20_000, links=5_000, logarithmic=False):
    """Network utility: each flow crosses five random links of limited capacity."""
    rng = np.random.default_rng(0)
    crossed = np.array([rng.choice(links, 5, replace=False) for _ in range(count)])
    places = (crossed.ravel(), np.repeat(np.arange(count), 5))
    routes = sp.csr_array((np.ones(5 * count), places), shape=(links, count))
    worth, rate = rng.uniform(0.5, 2, count), cp.Variable(count, name="rate")
    if logarithmic:
        cost = -worth @ cp.log(rate)
    else:
        cost = worth @ cp.square(rate - rng.uniform(1, 3, count))
    users = ap.Population("flow", cost=cost, constraints=[rate >= 0])
    return ap.Problem([users], [routes @ rate <= rng.uniform(10, 30, links)])


def ramps(units=2_000, periods=24, share=0.55):
    """Dispatch over a day, with limits on each unit's change from one period to the next."""
    rng = np.random.default_rng(0)
    curvature, price = rng.uniform(0.002, 0.05, units), rng.uniform(5, 40, units)
    capacity = rng.uniform(50, 400, (units, 1))
    ramp = rng.uniform(0.05, 0.3, (units, 1)) * capacity
    p = cp.Variable((units, periods), name="p")
    change = cp.diff(p, axis=1)
    fleet = ap.Population(
        "unit",
        smooth=cp.sum(curvature @ cp.square(p)) + cp.sum(price @ p),
        constraints=[p >= 0, p <= capacity, change <= ramp, change >= -ramp],
    )
    swing = 0.25 * np.sin(2 * np.pi * np.arange(periods) / periods)
    return ap.Problem([fleet], [cp.sum(p, axis=0) == (share + swing) * capacity.sum()])


def _learning(loss, agents, rows, features, penalty=10):
    rng = np.random.default_rng(0)
    truth = rng.standard_normal(features) * (rng.random(features) < 0.2)
    members, copies = [], []
    for number in range(agents):
        data = rng.standard_normal((rows, features))
        x = cp.Variable(features, name=f"x{number}")
        fit = loss(data, x, data @ truth + rng.standard_normal(rows))
        members.append(ap.Agent(f"site {number}", smooth=fit, nonsmooth=penalty * cp.norm1(x)))
        copies.append(x)
    ring = [(number, (number + 1) % agents) for number in range(agents)]
    return ap.Problem(members, ap.consensus(copies, ring))


def lasso(agents=20, rows=2_000, features=200, penalty=10):
    """Consensus LASSO on a ring."""

    def loss(data, x, target):
        return 0.5 * cp.sum_squares(data @ x - target)

    return _learning(loss, agents, rows, features, penalty)


def logistic(agents=20, rows=2_000, features=200):
    """Consensus logistic regression with an l1 penalty, on a ring."""

    def loss(data, x, target):
        return cp.sum(cp.logistic((-np.sign(target)[:, None] * data) @ x))

    return _learning(loss, agents, rows, features)


def loop(count=5_000, demand=0.6):
    """Dispatch again, with one scalar `Agent` for each unit."""
    rng = np.random.default_rng(0)
    agents, outputs, total = [], [], 0.0
    for number in range(count):
        p, capacity = cp.Variable(name=f"p{number}"), rng.uniform(50, 400)
        cost = rng.uniform(0.002, 0.05) * cp.square(p) + rng.uniform(5, 40) * p
        agents.append(ap.Agent(f"unit {number}", smooth=cost, constraints=[p >= 0, p <= capacity]))
        outputs.append(p)
        total += capacity
    return ap.Problem(agents, [cp.sum(cp.hstack(outputs)) == demand * total])


def market():
    """The paper's five agents."""
    return demos.market().problem
