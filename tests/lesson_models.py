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


def example(path):
    if "sklearn" in path.read_text():
        pytest.importorskip("sklearn")
    return runpy.run_path(str(path))["problem"]


def town():
    p, d = cp.Variable(name="p"), cp.Variable(name="d")
    plant = ap.Agent("plant", smooth=0.01 * cp.square(p) + 3 * p, constraints=[p >= 0, p <= 180])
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
    rules[3].append(cp.sum(z[2:]) <= 1)
    agents = [ap.Agent(n, cost=c, constraints=r) for n, c, r in zip(names, costs, rules)]
    return ap.Problem(agents, [sum(map(cp.sum, (w, x, y, z))) == 3])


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
