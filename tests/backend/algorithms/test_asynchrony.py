"""The default method under hostile clocks, and what an agent may know when."""

import cvxpy as cp
import numpy as np
import pytest
from support import assert_agrees_with_cvxpy

import asynppg as ap
from asynppg import demos
from asynppg.backend.algorithms import restarted

pytestmark = pytest.mark.filterwarnings("ignore:Asyn-PPG was stopped")
H = 6


def linear_dispatch():
    rng = np.random.default_rng(0)
    p = cp.Variable(30, bounds=[0, rng.uniform(1, 5, 30)])
    units = ap.Population("unit", smooth=rng.uniform(5, 40, 30) @ p)
    return ap.Problem([units], [cp.sum(p) == 50])


def ramping_units(kept=1.0):
    """With `kept` below 1 the limits stay rows, since they are no longer on plain changes."""
    rng = np.random.default_rng(1)
    p = cp.Variable((5, 8), bounds=[0, 10])
    cost = cp.sum(rng.uniform(1, 9, 5) @ p) + 0.1 * cp.sum_squares(p)
    limits = [cp.abs(p[:, 1:] - kept * p[:, :-1]) <= 2]
    units = ap.Population("unit", smooth=cost, constraints=limits)
    return ap.Problem([units], [cp.sum(p, axis=0) >= 25 + 10 * np.sin(np.arange(8) / 1.5)])


def on_last_tick(agents):
    return np.arange(H)[:, None] == np.full(agents, H - 1)


def one_fast(agents):
    return on_last_tick(agents) | (np.arange(agents) == 0)


def first_and_last_by_turns(agents):
    return np.vstack([on_last_tick(agents), on_last_tick(agents)[::-1]])


MODELS = [lambda: demos.market().problem, lambda: demos.lasso().problem]
MODELS += [linear_dispatch, ramping_units, lambda: ramping_units(0.95)]


@pytest.mark.parametrize("delay", [1, H])
@pytest.mark.parametrize("clock", [on_last_tick, one_fast, first_and_last_by_turns, None])
@pytest.mark.parametrize("make", MODELS, ids=["market", "lasso", "linear", "ramps", "rows"])
def test_converges_under_a_hostile_clock(make, clock, delay):
    problem = make()
    agents = sum(len(a) if isinstance(a, ap.Population) else 1 for a in problem.agents)
    network = ap.Network(H, delay, clock=clock(agents) if clock else None)
    assert_agrees_with_cvxpy(problem, network=network)


def states_of_the_others(clock, slots):
    """By slot, the states of all units but the first."""
    problem = ramping_units(0.95)
    problem.solve(network=ap.Network(H, 3, clock=clock), tol=0, max_slots=slots, history="slots")
    return problem.result.history.values(problem.variables()[0])[:, 1:], problem.result


def test_nothing_reaches_an_agent_before_the_network_delivers_it(monkeypatch):
    """The first agent makes extra updates in the last D ticks of one slot.

    They are too late for the next slot's prices, so nobody else may react before the slot after
    that. Every slot is tried, across checks, restarts and the turn to exact local proxes.
    """
    monkeypatch.setattr(restarted, "FIRST_FACTORING", 25)
    slots = 55
    usual = np.tile(on_last_tick(5), (slots, 1))
    expected, result = states_of_the_others(usual, slots)
    assert result.restarts >= 2
    assert result._outcome.resume.learned["restarted"]["factored"]
    noticed = 0
    for slot in range(slots - 3):
        hurried = usual.copy()
        hurried[slot * H + H - 3 : slot * H + H, 0] = True
        found = states_of_the_others(hurried, slots)[0]
        # Row k is the state after k slots.
        np.testing.assert_array_equal(found[: slot + 3], expected[: slot + 3], f"slot {slot}")
        noticed += not np.array_equal(found, expected)
    assert noticed > slots // 2


def test_on_a_graph_a_change_travels_one_edge_a_slot():
    def run(first_target):
        copies = [cp.Variable() for _ in range(6)]
        targets = [first_target, 1, 2, 3, 4, 5]
        agents = [ap.Agent(f"a{k}", smooth=(x - targets[k]) ** 2) for k, x in enumerate(copies)]
        problem = ap.Problem(agents, ap.consensus(copies, zip(range(5), range(1, 6))))
        problem.solve(method="paper", alpha0=1, tol=0, max_slots=8, history="slots")
        return problem.result.history.states

    first_difference = (run(-1.0) != run(9.0)).argmax(axis=0)
    assert list(first_difference) == [1, 2, 3, 4, 5, 6]
