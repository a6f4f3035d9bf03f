"""The restarted method beside stragglers, whose pauses come from a table and not from a clock."""

import cvxpy as cp
import numpy as np
import pytest
from cluster_support import (
    assert_same_states,
    consensus,
    dispatch,
    factored_from_the_start,
    longest_absence,
    point,
    storage,
    updates_by_slot,
)
from support import assert_agrees_with_cvxpy

import asynppg as ap
from asynppg import demos
from asynppg.backend.algorithms import safeguard
from asynppg.backend.cluster.pace.barrier import FORGIVEN, MOST_MISSED

pytestmark = pytest.mark.filterwarnings("ignore:Asyn-PPG was stopped at max_slots")
RING = [(k, (k + 1) % 8) for k in range(8)]
MODELS = {
    "quadratic": dispatch,
    "linear": lambda: dispatch(linear=True),
    "ring": lambda: consensus(RING),
    "lasso": lambda: demos.lasso().problem,
    "local rows": storage,
    "exact local proxes": lambda: factored_from_the_start(storage()),
}


def pauses(length, width=4, workers=4):
    """Each worker is late a quarter of the time, for `length` waits on end."""
    rng = np.random.default_rng(length)
    late = np.repeat(rng.random((20_000 // length, workers)) < 0.25, length, axis=0)
    shifted = [np.roll(column, rng.integers(length)) for column in late.T]
    return ap.Network(width, stragglers=np.transpose(shifted))


@pytest.mark.parametrize(("length", "width"), [(2, 1), (25, 4)])
@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_the_answer_is_cvxpys(make, length, width):
    problem = make()
    assert_agrees_with_cvxpy(problem, tol=1e-4, method="restarted", network=pauses(length, width))
    assert problem.verify().ok and updates_by_slot(problem).min() == 0


@pytest.mark.parametrize("make", [MODELS["linear"], MODELS["ring"], storage])
def test_with_no_one_late_the_steps_are_the_synchronous_ones(make):
    options = {"method": "restarted", "tol": 0, "max_slots": 70, "history": "slots"}
    plain, paced = make(), make()
    plain.solve(**options)
    paced.solve(network=ap.Network(stragglers=np.zeros((0, 4))), **options)
    assert_same_states(plain.result.history, paced.result.history)


def test_light_workers_make_several_updates_and_need_fewer_slots():
    plain, paced, heavy = storage(), storage(), dispatch(200_000)
    network = ap.Network(4, stragglers=np.zeros((0, 2)))
    plain.solve(method="restarted")
    paced.solve(method="restarted", network=network)
    heavy.solve(network=network, tol=0, max_slots=2)
    assert paced.result.slots < plain.result.slots / 2
    assert (updates_by_slot(paced) == 4).all() and (updates_by_slot(heavy) == 1).all()


def test_a_worker_that_is_always_late_is_waited_for_in_the_end():
    problem, table = dispatch(linear=True), np.tile([True, False, False], (1_000, 1))
    problem.solve(network=ap.Network(stragglers=table), tol=0, max_slots=350, history="slots")
    updates, history = updates_by_slot(problem), problem.result.history
    assert 0.9 * MOST_MISSED < longest_absence(updates[:, 0]) <= MOST_MISSED
    assert FORGIVEN <= longest_absence(updates[MOST_MISSED + 1 :, 0]) <= 3 * FORGIVEN
    assert (updates[:, -1] == 1).all() and problem.result.restarts
    output = history.values(problem.variables()[0])
    assert not np.diff(output[:, 0])[updates[:, 0] == 0].any()
    # Its load is stuck meanwhile, and yet the price stays near the units' costs of 5 to 40.
    assert np.nanmax(np.abs(history.prices(problem.coupling[0]))) < 200


def test_the_residuals_are_those_of_the_point_that_is_returned():
    problem = dispatch()
    problem.solve(network=pauses(25), tol=1e-3)
    result, output = problem.result, problem.variables()[0]
    missing = abs(output.value.sum() - problem.coupling[0].args[1].value)
    assert result.status == "optimal" and missing <= 1e-3 * output.value.sum()
    found = result._outcome.termination.residuals
    assert found.primal_absolute == pytest.approx(missing, rel=1e-6)
    assert found.objective == pytest.approx(problem.to_cvxpy().objective.value, rel=1e-12)


def test_infeasible_and_unbounded_models_are_recognized():
    x, y = cp.Variable(name="x"), cp.Variable(name="y")
    unbounded = ap.Problem([ap.Agent("a", cost=-x), ap.Agent("b", cost=0.5 * y)], [x == y])
    assert unbounded.solve(method="restarted", network=pauses(5, workers=2)) == -np.inf
    ends = [ap.Agent("a", cost=x**2, constraints=[x <= 1]), ap.Agent("b", cost=y**2)]
    apart = ap.Problem(ends, [x + y >= 3, x - y >= 0])
    assert apart.solve(method="restarted", network=pauses(5, workers=2)) == np.inf


def test_the_base_iteration_waits_for_everyone(monkeypatch):
    turn, turns, verdicts = safeguard.Safeguard.take_turn, [], iter([False, True])

    def note_turn(guard):
        first, ended = guard._run.slot, turn(guard)
        turns.append(slice(first, guard._run.slot))
        return ended

    monkeypatch.setattr(safeguard.Safeguard, "objects_to", lambda *_: next(verdicts, False))
    monkeypatch.setattr(safeguard.Safeguard, "take_turn", note_turn)
    problem = dispatch()
    assert_agrees_with_cvxpy(problem, method="restarted", network=pauses(5))
    during = updates_by_slot(problem)[turns[0]]
    assert during.size and (during == 1).all()


def test_a_saved_result_replays_and_owns_up_to_its_stragglers(tmp_path):
    first, again = dispatch(), dispatch()
    first.solve(network=pauses(5))
    again.solve(network=ap.load(first.result.save(tmp_path / "run.npz")).network)
    assert again.result.slots == first.result.slots and (point(again) == point(first)).all()
    assert [each.number for each in first.result.assumptions[3:] if not each.holds] == [5, 7]
    assert "D = 0, stragglers" in str(first.result)
    assert (first.result.agents["unit"].updates == updates_by_slot(first).sum(axis=0)).all()


@pytest.mark.filterwarnings("ignore:.*stopped at max_slots")
def test_what_cannot_follow_stragglers_says_so():
    problem = demos.market().problem
    for method in ("paper", "newton", "admm"):
        with pytest.warns(UserWarning, match=f"stragglers has no effect with method='{method}'"):
            problem.solve(method=method, network=pauses(5), tol=0, max_slots=3)
    with pytest.warns(UserWarning, match="cannot follow stragglers"):
        problem.trace(network=pauses(5))


@pytest.mark.parametrize(
    "options",
    [{"stragglers": [1, 0]}, {"stragglers": [[2]]}, {"stragglers": [[0]], "lag": 1}],
)
def test_a_wrong_table_is_refused(options):
    with pytest.raises(ap.ModelError, match="stragglers"):
        ap.Network(**options)
