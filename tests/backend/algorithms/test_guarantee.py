"""The inequalities of docs/convergence.md on the solver's own iterates, and the safeguard."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from support import assert_agrees_with_cvxpy

import asynppg as ap
from asynppg import demos
from asynppg.backend.algorithms import restarted, safeguard
from asynppg.backend.network.delivery import DOWN, UP
from asynppg.backend.runtime.coordinator import Coordinator
from asynppg.backend.runtime.hosts import InProcess
from asynppg.backend.runtime.slot_loop import Order
from asynppg.backend.scaling.layout import arrange
from asynppg.backend.scaling.rules import error_weight, fast_rule, safe_rule
from asynppg.modeling.solving.options import make_schedule

H, AGENTS, SLOTS = 4, 4, 150


def random_model(seed):
    """Linear, kinked and smooth costs in mixed units, with local rows, and no strong convexity."""
    rng, agents, loads = np.random.default_rng(seed), [], []
    for i in range(AGENTS):
        x = cp.Variable(3, bounds=[-2, 3])
        cost = (
            rng.normal(size=3) @ x
            + [0, cp.norm1(x), cp.square(cp.sum(x)), cp.sum(cp.logistic(x))][rng.integers(4)]
        )
        agents.append(ap.Agent(f"a{i}", cost=cost, constraints=[rng.normal(size=(2, 3)) @ x <= 1]))
        loads.append(rng.normal(size=(3, 3)) * 10.0 ** np.arange(-1, 2)[:, None] @ x)
    total = sum(loads)
    return ap.Problem(agents, [total[0] == 0.01, total[1:] <= 0.5])


def frictionless_model(seed):
    """With no curvature, bound or kink to take energy out, the first inequality is sharp."""
    rng, x = np.random.default_rng(seed), cp.Variable((AGENTS, 2))
    load = sum(rng.normal(size=(3, 2)) @ x[i] for i in range(AGENTS))
    return ap.Problem([ap.Population("unit", cost=rng.normal(size=3) @ load)], [load == 1])


def hostile_clock(seed):
    """Each agent switches, slot by slot, among all ticks, the first alone and the last alone."""
    patterns = np.array([np.ones(H), np.arange(H) == 0, np.arange(H) == H - 1])
    choice = np.random.default_rng(seed).integers(3, size=(37, AGENTS))
    return patterns[choice].transpose(0, 2, 1).reshape(-1, AGENTS)


NETWORKS = {
    "synchronous": lambda seed: ap.Network(),
    "clock": lambda seed: ap.Network(H, clock=hostile_clock(seed)),
    "delay": lambda seed: ap.Network(H, H, clock=hostile_clock(seed), delay="random", seed=seed),
    "lag": lambda seed: ap.Network(lag=3, seed=seed),
    "all": lambda seed: ap.Network(H, 2, clock=hostile_clock(seed), lag=2, loss=0.3, seed=seed),
}


def debts(values, newest):
    """By slot: the sum of the values so far, less the receiver's estimate. Row 0 is the start."""
    return np.array(
        [(values[j + 2 : k + 2] - values[j + 1]).sum(axis=0) for k, j in enumerate(newest)]
    )


def run_base(seed, network, make=random_model, **changes):
    """The proof's quantities, computed from recorded states and the network's deliveries alone."""
    problem = make(seed)
    problem.solve(method="newton", tol=1e-10)
    answer, form = problem.result._outcome.termination.point, problem.result._translation.form
    layout, schedule = (
        arrange(form, exact_slacks=True),
        make_schedule(network, problem._declaration),
    )
    sub, width = layout.subproblem, network.slot_width
    rule = safe_rule(schedule)._replace(**changes)
    weight, rng = np.sqrt(rule.fraction), np.random.default_rng(seed)
    start, first_price = rng.uniform(-2, 3, len(sub.owner)), rng.normal(size=len(sub.rate))
    coordinator = InProcess().coordinator(sub, schedule, rule)
    coordinator.start(start, first_price, weight)
    x, means, paths, multiplier = [start], [start], [], [first_price]
    N, rho = weight * sub.column_norm / sub.tightening, weight * sub.rate
    own = sub.owner == np.arange(AGENTS)[:, None]
    for slot, counts in enumerate(schedule.clock(0, SLOTS).sum(axis=2)):
        order = Order(slot, np.ones(1), np.zeros(1), np.ones(1, dtype=bool), width)
        taken = np.arange(width)[:, None] < counts[sub.owner]
        rounds = coordinator.run(order)[0].x[0]
        steps = np.diff(rounds, axis=0, prepend=x[-1][None]) * taken
        paths.append(np.linalg.norm(np.sqrt(steps**2 * N @ own.T).sum(axis=0)))
        means.append((rounds * taken).sum(axis=0) / counts[sub.owner])
        x.append(coordinator.iterate()[0])
        multiplier.append(coordinator.iterate()[1])
    x, means, multiplier = map(np.array, (x, means, multiplier))
    K, is_coupling, r = sub.links.toarray(), sub.row_owner < 0, np.diff(multiplier, axis=0)
    prices = np.vstack([first_price, multiplier[1:] + r]) * is_coupling
    W, d, wait = r @ K, np.zeros_like(r), int(network.max_delay > 0)
    for i in range(AGENTS):
        e = debts(prices, schedule.newest_heard(DOWN, SLOTS, range(i, i + 1))[:, 0])
        W[1:] += e[:-1] @ K * own[i]
        loads = np.vstack([start, means[:-1]]) * own[i] @ K.T * is_coupling
        late = schedule.lateness(UP, wait, SLOTS, range(i, i + 1))[:, 0]
        arrival = np.where(late < 0, np.inf, np.arange(SLOTS) + wait + late)
        d += debts(loads, [max(np.flatnonzero(arrival <= k), default=-1) for k in range(SLOTS)])
    off, wrong = x[:-1] - answer.x[layout.columns], multiplier[1:] - answer.multipliers
    M = sub.agent_costs.tie(sub.curvature + N / rule.fraction, np.maximum)
    distance = (off**2 @ M + wrong**2 @ (1 / rho)) / 2
    errors = (means[1:-1] - x[1:-1]) * W[1:] + (x[:-2] - means[1:-1]) * W[:-1]
    return SimpleNamespace(
        distance=distance,
        energy=distance - (off * W).sum(axis=1) + (wrong * d).sum(axis=1),
        error=errors.sum(axis=1) + (r[1:] * d[:-1]).sum(axis=1),
        path=np.array(paths[:-1]),
        residual=np.sqrt(r**2 @ (1 / rho)),
        path_weight=1 / (2 * rule.fraction * width),
        C=error_weight(schedule.staleness + wait),
    )


def excess(run):
    """By how much each slot misses (1), as a share of the first energy."""
    gain = run.path_weight * run.path**2 + run.residual[1:] ** 2 / 2
    return (np.diff(run.energy) + gain - run.error) / run.energy[0]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", NETWORKS)
def test_the_inequalities_of_the_proof_hold(kind, seed):
    run = run_base(seed, NETWORKS[kind](seed))
    assert excess(run).max() <= 1e-10
    paths, residuals = np.cumsum(run.path**2), np.cumsum(run.residual**2)
    assert (np.cumsum(np.abs(run.error)) <= run.C**2 * paths + residuals[1:] / 4).all()
    left = run.distance[1:] / 2 + run.C**2 * paths / 2 + residuals[1:] / 8
    assert (left <= run.energy[0] + run.residual[0] ** 2 / 2).all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["clock", "delay", "lag", "all"])
def test_the_first_inequality_holds_where_it_is_sharp(kind, seed):
    run = run_base(seed, NETWORKS[kind](seed), frictionless_model, fraction=1e-3)
    assert -1e-4 < excess(run).max() <= 1e-10


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["lag", "all"])
def test_it_fails_without_running_sums(kind, seed):
    run = run_base(seed, NETWORKS[kind](seed), frictionless_model, fraction=1e-3, longest_gap=0)
    assert excess(run).max() > 1e-7


@pytest.fixture
def turns(monkeypatch):
    """The slots in which the base iteration began a turn."""
    found, take_turn = [], safeguard.Safeguard.take_turn
    monkeypatch.setattr(
        safeguard.Safeguard,
        "take_turn",
        lambda self: found.append(self._run.slot) or take_turn(self),
    )
    return found


@pytest.mark.parametrize("kind", ["synchronous", "delay", "lag"])
def test_the_base_iteration_alone_gives_the_answer_if_the_heuristics_are_ruined(
    kind, monkeypatch, turns
):
    def ruin(self, candidate, weight):
        x, multiplier = self.iterate()
        self.start(x * np.nan, multiplier, weight)

    monkeypatch.setattr(Coordinator, "restart", ruin)
    x = cp.Variable(AGENTS, bounds=[0, 2.5])
    units = ap.Population("unit", cost=cp.sum_squares(x - np.arange(AGENTS)))
    problem = ap.Problem([units], [cp.sum(x) == 7])
    assert_agrees_with_cvxpy(problem, method="restarted", network=NETWORKS[kind](0))
    assert turns


@pytest.mark.parametrize("make", [lambda: demos.lasso().problem, lambda: random_model(0)])
def test_steps_that_ignore_the_lag_are_shortened_until_they_work(make, monkeypatch, turns):
    def reckless(schedule, caution):
        return fast_rule(schedule)._replace(stiffness=caution, relayed_damping=1 / caution)

    monkeypatch.setattr(restarted, "fast_rule", reckless)
    monkeypatch.setattr(safeguard, "LEAST_PATIENCE", 100)
    assert_agrees_with_cvxpy(make(), method="restarted", network=ap.Network(lag=2))
    assert turns


def test_a_turn_in_vain_costs_the_fast_iteration_nothing_but_time(monkeypatch, turns):
    plain, interrupted = random_model(1), random_model(1)
    plain.solve(method="restarted")
    assert not turns
    monkeypatch.setattr(safeguard, "PATIENCE", 0.05)
    monkeypatch.setattr(safeguard, "LEAST_PATIENCE", 15)
    assert_agrees_with_cvxpy(interrupted, method="restarted")
    assert turns
    assert interrupted.result.slots < 2 * plain.result.slots + 250 * len(turns)
