"""Models that the tests of explanations and reports share."""

import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import sympy

import asynppg as ap

EXAMPLES = sorted((Path(__file__).resolve().parents[1] / "examples").glob("*.py"))
NAMES = ["R&D_1 <b>", "50% #2", "$x$", "Süd"]
HOSTILE = ["a\\b{c}^~", "x|y`z\n*w*", "北京 [1]", "</math>\"'--"]


def example(path):
    if "sklearn" in path.read_text():
        pytest.importorskip("sklearn")
    return runpy.run_path(str(path))["problem"]


def town(name="p", slope=3):
    p, d = cp.Variable(name=name), cp.Variable(name="d")
    cost = 0.01 * cp.square(p) + slope * p
    plant = ap.Agent("plant", smooth=cost, constraints=[p >= 0, p <= 180])
    buyer = ap.Agent("town", smooth=0.1 * cp.square(d - 90), nonsmooth=cp.abs(d - 60))
    return ap.Problem([plant, buyer], coupling=[p >= d])


def every_step(names=NAMES):
    """It needs every step of the translation. Agents and their variables have the given names."""
    w, x, y, z = (cp.Variable(size, name=name) for size, name in enumerate(names, 1))
    s, matrix = sympy.Symbol("s"), np.array([[1, 2], [2, 1], [3, -1]])
    formula = cp.sum(ap.symbolic(sympy.exp(s) + s**2, {s: w}))
    costs = [
        formula,
        cp.Parameter(name="price", value=2, nonneg=True) * cp.norm1(matrix @ x - 1),
        cp.exp(cp.norm(y)),
        cp.sum(cp.huber(z - 2)),
    ]
    rules = [[w >= -1, w <= 2], [cp.abs(x[0] - x[1]) <= 1], [], [cp.norm(z[:2]) <= 3]]
    rules[2].append(y <= 1e20)
    rules[3].append(cp.sum(z[2:]) <= 1)
    agents = [ap.Agent(n, cost=c, constraints=r) for n, c, r in zip(names, costs, rules)]
    coupling = [sum(map(cp.sum, (w, x, y, z))) == 3, cp.abs(x[0] - y[0]) <= 5]
    return ap.Problem(agents, coupling, shared_cost=cp.square(x[1] - z[0]))


def vehicles(count=3, periods=8):
    drift, push = np.array([[1, 0.5], [0, 1]]), np.array([0.125, 0.5])
    agents, inputs = [], []
    for i in range(1, count + 1):
        x, u = cp.Variable((2, periods + 1), name=f"x{i}"), cp.Variable(periods, name=f"u{i}")
        dynamics = [x[:, k + 1] == drift @ x[:, k] + push * u[k] for k in range(periods)]
        rules = [x[:, 0] == np.array([i, 0]), *dynamics, cp.abs(u) <= 1]
        cost = cp.sum_squares(x) + 0.1 * cp.sum_squares(u)
        agents.append(ap.Agent(f"vehicle {i}", smooth=cost, constraints=rules))
        inputs.append(u)
    return ap.Problem(agents, coupling=[sum(inputs) >= -2])


def population(count):
    rng, p = np.random.default_rng(0), cp.Variable(count, name="p")
    cost = cp.multiply(rng.uniform(1, 2, count), cp.square(p)) + 3 * p
    units = ap.Population("unit", smooth=cost, constraints=[p >= 0, p <= rng.uniform(2, 3, count)])
    return ap.Problem([units], [cp.sum(p) == count])


def like_agents(count):
    rng, outputs = np.random.default_rng(0), [cp.Variable(name=f"p{k}") for k in range(count)]
    agents = [
        ap.Agent(f"unit {k}", smooth=rng.uniform(1, 2) * cp.square(p) + 3 * p, constraints=[p >= 0])
        for k, p in enumerate(outputs)
    ]
    return ap.Problem(agents, [cp.sum(cp.hstack(outputs)) == count])
