"""`solve(start=)`: from results, from files and from values."""

import copy
import os
import runpy
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from cluster_support import dispatch, point, storage
from random_models import RandomModel
from support import DELAYED, assert_agrees_with_cvxpy

import asynppg as ap
from asynppg.backend.runtime.hosts import InProcess

BENCHMARKS = Path(__file__).resolve().parents[3] / "benchmarks"
WORKLOADS = runpy.run_path(str(BENCHMARKS / "workloads.py"))
SCALES = {"batteries": 0.004, "fisher_market": 0.01, "platoon": 0.1, "sensors": 0.06}
METHODS = pytest.mark.parametrize("method", ["restarted", "newton"])
pytestmark = pytest.mark.filterwarnings("ignore:.*was stopped")


def model(name):
    if name == "cones":  # Newton's last steps, toward the central path, lead away from its answer.
        return RandomModel(4).problem
    return WORKLOADS[name](seed=0, scale=SCALES[name])


@METHODS
@pytest.mark.parametrize("name", [*SCALES, "cones"])
def test_a_saved_optimum_needs_under_half_the_slots(name, method, tmp_path, monkeypatch):
    first, second = model(name), model(name)
    first.solve(method=method)
    saved = ap.load(first.result.save(tmp_path / "saved.npz"))
    monkeypatch.setattr(InProcess, "shard_count", lambda *_: 3)  # However the agents are divided.
    for asked in (method, "auto"):
        value = second.solve(method=asked, start=saved, warm_start=False)
        assert second.status == "optimal" and value == pytest.approx(first.value, rel=1e-5)
        assert second.result.slots < saved.slots / 2 and "given start" in repr(second.result)


RESUME = """
import runpy, sys
import cvxpy as cp, asynppg as ap
shifting_the_names = [cp.Variable() for _ in range(995)]
source = runpy.run_path(sys.argv[1])["platoon"](0, 0.1).to_cvxpy()
source.solve(method="asynppg", start=ap.load(sys.argv[2]))
print(source.status, source.solver_stats.num_iters)
"""


def test_another_process_resumes_a_cvxpy_model_with_unnamed_variables(tmp_path):
    source = model("platoon").to_cvxpy()
    source.solve(method="asynppg")
    path = source.solver_stats.extra_stats.save(tmp_path / "saved.npz")
    words = [sys.executable, "-c", RESUME, BENCHMARKS / "workloads.py", path]
    done = subprocess.run(words, capture_output=True, text=True, env=os.environ, check=True)
    assert done.stdout.split() == ["optimal", "1"]


@METHODS
def test_an_unfinished_run_is_taken_up_where_it_stood(method, tmp_path):
    whole, first, second = storage(), storage(), storage()
    whole.solve(method=method)
    first.solve(method=method, max_slots=2 * whole.result.slots // 3)
    assert first.status == "user_limit"
    assert_agrees_with_cvxpy(
        second, method=method, start=ap.load(first.result.save(tmp_path / "a"))
    )
    assert second.result.slots < 0.7 * whole.result.slots


def test_step_sizes_are_restored(tmp_path):
    """A run that is cut in two follows the whole one more closely with them than without."""
    first, slots = dispatch(linear=True), []
    first.solve(method="restarted", tol=0, max_slots=40)
    for keeps_steps in (True, False):
        start, second = copy.deepcopy(first.result), dispatch(linear=True)
        learned = start._answer.ending.start.learned["restarted"]
        assert np.ptp(learned["column_stretch"]) > 1
        if not keeps_steps:
            learned.clear()
        second.solve(method="restarted", start=start)
        slots.append(second.result.slots)
    assert slots[0] < slots[1]


def shops(price=1.0, names=("a", "b"), size=3, labels="xyz", name="stock", capped=False):
    stock, spare = cp.Variable(size, name=name), cp.Variable()
    cost = cp.sum_squares(stock - price * np.arange(size)) + cp.norm1(cp.multiply(2, stock) - 1)
    rules = [cp.abs(spare) + spare / 2 <= 9] if capped else []
    agents = {
        "a": ap.Population("a", cost=cost, members=labels and list(labels)),
        "b": ap.Agent("b", cost=cp.square(spare - 4), constraints=rules),
        "c": ap.Agent("c", cost=cp.square(cp.Variable())),
    }
    total = cp.sum(stock) + (spare if "b" in names else 0)
    return ap.Problem([agents[name] for name in names], [total <= 1])


@pytest.mark.parametrize("method", ["restarted", "newton", "auto"])
@pytest.mark.parametrize(
    "change", [{"price": 3.0}, {"names": "ba"}, {"capped": True}, {"labels": None, "name": None}]
)
def test_a_start_for_a_changed_model_is_only_a_start(change, method):
    first, second = shops(), shops(**change)
    first.solve(method="newton" if method == "newton" else "restarted")
    assert_agrees_with_cvxpy(second, method=method, start=first.result, history="slots")
    stock = second.agents[second.agents[0].name == "b"].variables[0]
    assert (second.result.history.values(stock)[0] == first.variables()[0].value).all()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"names": "abc"}, "it has no agent 'c'"),
        ({"names": "a"}, "the model has no agent 'b'"),
        ({"size": 4, "labels": None}, "population 'a' has 4 members, and 3 there"),
        ({"labels": "xzy"}, "row 1 of population 'a' is 'z', and 'y' there"),
        ({"name": "store"}, "no value for the variable store of population 'a'"),
    ],
)
def test_a_result_of_another_model_is_refused_by_name(change, words):
    first, second = shops(), shops(**change)
    first.solve()
    second.solve()
    before, result = point(second), second.result
    with pytest.raises(ap.ModelError, match=words):
        second.solve(start=first.result)
    assert second.result is result and (point(second) == before).all()


def test_variables_are_matched_by_name_and_then_by_order():
    def pair(order, size=2):
        x, y, z = cp.Variable(size, name="x"), cp.Variable(2, name="y"), cp.Variable(2)
        fits = {"x": cp.sum_squares(x - 1), "y": cp.sum_squares(y - 2), "z": cp.sum_squares(z - 3)}
        return ap.Problem([ap.Agent("one", cost=[fits[name] for name in order])])

    first, second = pair("xyz"), pair("zyx")
    first.solve()
    second.solve(start=first.result, method="restarted")
    assert second.result.history.states[0] == pytest.approx([3, 3, 2, 2, 1, 1], rel=1e-5)
    with pytest.raises(ap.ModelError, match=r"x of agent 'one' has the shape \(5,\), and \(2,\)"):
        pair("xyz", size=5).solve(start=first.result)
    with pytest.raises(ap.ModelError, match="a variable y that agent 'one' lacks"):
        pair("xz").solve(start=first.result)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda x: {x: np.ones(4)}, r"stock of population 'a' has the shape \(4,\)"),
        (lambda x: {x: [1, np.nan, 1]}, "stock of population 'a' has None, NaN"),
        (lambda x: {x: None}, "has None, NaN"),
        (lambda x: {x: "much"}, "Give real numbers"),
        (lambda x: {x: 1j}, "Give real numbers"),
        (lambda x: {x[0]: 1}, "whole cp.Variable"),
        (lambda x: {"stock": 1}, "whole cp.Variable"),
        (lambda x: {cp.Variable(name="alien"): 1}, "alien, which is not a variable of this"),
        (lambda x: "saved.npz", r"asynppg.load\(path\)"),
    ],
)
def test_bad_values_are_refused_by_name(make, words):
    problem = shops()
    with pytest.raises(ap.ModelError, match=words):
        problem.solve(start=make(problem.variables()[0]))
    assert problem.result is None


def test_a_result_without_values_is_no_start():
    problem = shops()
    spare = problem.variables()[1]
    short = ap.Problem(problem.agents, [spare >= 1, spare <= 0])
    short.solve()
    with pytest.raises(ap.ModelError, match="'infeasible', which has no values"):
        problem.solve(start=short.result)


@pytest.mark.parametrize("method", ["restarted", "newton", "paper"])
def test_a_run_begins_at_the_given_values(method):
    S, y = cp.Variable((2, 2), symmetric=True), cp.Variable((2, 3))
    agents = [ap.Agent("s", cost=cp.sum_squares(S - 1)), ap.Agent("y", cost=cp.sum_squares(y))]
    problem, given = ap.Problem(agents, [cp.sum(S) == cp.sum(y)]), np.array([[1.0, 2], [2, 3]])
    problem.solve(method=method, start={S: given, y: np.arange(6).reshape(2, 3)}, tol=1e-2)
    assert (problem.result.history.values(S)[0] == given).all()
    assert problem.result.history.values(y)[0].tolist() == [[0, 1, 2], [3, 4, 5]]
    last = np.zeros((2, 2)) if method == "paper" else S.value
    problem.solve(method=method, start={y: 7}, tol=1e-2, network=DELAYED)
    assert (problem.result.history.values(S)[0] == last).all()
    assert (problem.result.history.values(y)[0] == 7).all()


@METHODS
def test_a_shifted_plan_is_a_better_start_than_none(method):
    tanks = runpy.run_path(str(BENCHMARKS / "horizon.py"))["tanks"]
    (problem, state, price, levels), slots, start = tanks(True, 6, 12), [], None
    state.value = np.linspace(2, 7, 6)
    for step in range(5):
        price.value = 2 + np.sin((step + np.arange(12)) * np.pi / 12)
        twin = copy.deepcopy(problem)
        cold = twin.solve(method=method), twin.result.slots
        warm = problem.solve(method=method, start=start), problem.result.slots
        assert warm[0] == pytest.approx(cold[0], rel=1e-5)
        slots.append((cold[1], warm[1]))
        start = {v: np.c_[v.value[:, 1:], v.value[:, -1]] for v in problem.variables()}
        state.value = levels[0].value[:, 1]
    cold_total, warm_total = np.sum(slots, axis=0)
    assert warm_total < cold_total


def test_an_old_result_is_still_the_start_that_it_was():
    price = cp.Parameter(value=1.0)
    problem = shops(price)
    problem.solve(method="newton")
    old, price.value = problem.result, 5.0
    problem.solve(method="newton")
    price.value = 1.0
    assert problem.solve(method="newton", start=old) == pytest.approx(old.value)
    assert problem.result.slots == 1
