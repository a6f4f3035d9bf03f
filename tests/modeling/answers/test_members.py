"""A population's labels, and the tables that show them."""

import csv
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import asynppg as ap
from asynppg.modeling.answers.tables import write_csv

RIVERS = ["=Ems", "Süd [2]", "-Main"]


def plants(members=RIVERS, least=0):
    output = cp.Variable((3, 2), name="output")
    cost = np.array([1, 2, 4]) @ cp.sum(cp.square(output), axis=1)
    rules = [output >= np.array([[0], [least], [0]]), output <= 9]
    use = cp.Variable(name="use")
    agents = [
        ap.Population("plant", cost=cost, constraints=rules, members=members),
        ap.Agent("town", constraints=[use == 7]),
    ]
    return ap.Problem(agents, [cp.sum(output, axis=0) == cp.hstack([use, 2 * use])])


@pytest.mark.parametrize(
    ("members", "second"),
    [
        (RIVERS, "Süd [2]"),
        (pd.Index(RIVERS), "Süd [2]"),
        (np.array([30, 0, 1]), "0"),
        (pd.date_range("2030-01-01", periods=3), "2030-01-02 00:00:00"),
        (pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]), "a, 2"),
    ],
)
def test_a_member_goes_by_its_label(members, second, tmp_path):
    problem, name = plants(members), f"plant[{second}]"
    problem.solve(network=ap.Network(4, rates={"plant": 1, name: 0.1, "town": 1}))
    assert problem.result.agents["plant"].members == list(members)
    for result in (problem.result, ap.load(problem.result.save(tmp_path / "plants.npz"))):
        assert result.agents[name].cost == pytest.approx(2 * (2**2 + 4**2), rel=1e-4)
        assert result.agents[name].updates < result.agents["town"].updates / 2
        assert name in repr(result) and "plant[2]" not in result.agents
    assert name in str(problem.trace(1, agents=name))
    short = plants(members, least=10)
    short.solve()
    assert short.result.conflict.agents == (name,)


@pytest.mark.parametrize(
    ("members", "words"),
    [
        (["a", "b"], "has 2 labels, but its variables have 3 rows"),
        (["a", 1, "1"], "repeats the label '1'"),
        (pd.Index(["a", None, "c"]), "no label for row 1"),
        (["a", "b", ""], "no label for row 2"),
        ({"a", "b", "c"}, "is a set"),
        ("abc", "is a str"),
        (3, "is an int"),
        (pd.DataFrame(np.eye(3)), "is a DataFrame"),
    ],
)
def test_bad_labels_are_refused(members, words):
    with pytest.raises(ap.ModelError, match=f"members= of population 'plant'.*{words}"):
        plants(members)


def test_an_agent_cannot_take_a_members_name():
    population = plants().agents[0]
    ap.Problem([population, ap.Agent("plant[0]", variables=cp.Variable())])
    with pytest.raises(ap.ModelError, match="names both an agent and a member"):
        ap.Problem([population, ap.Agent("plant[=Ems]", variables=cp.Variable())])


def test_tables_have_a_row_for_each_number():
    problem = plants()
    problem.solve(tol=1e-9)
    result = problem.result
    agents = result.to_frame("agents")
    assert list(agents["agent"]) == ["plant"] * 3 + ["town"]
    assert list(agents["member"][:3]) == RIVERS and pd.isna(agents["member"][3])
    assert list(agents["cost"]) == pytest.approx([80, 40, 20, 0])
    assert list(agents["payment"]) == pytest.approx([-160, -80, -40, 280])
    agents.loc[0, "payment"] = 0.0
    assert result.agents["plant"].payment[0] == pytest.approx(-160)
    values = result.to_frame("variables")
    output = values[values["variable"] == "output"].set_index(["member", "row"])["value"]
    assert output["-Main", 1] == pytest.approx(2) and len(values) == 7
    assert values["column"].isna().all() and pd.isna(values["row"][6])
    prices = result.to_frame("prices")
    assert list(prices["price"]) == list(problem.coupling[0].dual_value)
    history = result.to_frame("history")
    assert list(history["slots"]) == list(result.history.checks.slots)
    assert history["gap"].iloc[-1] == result.gap
    with pytest.raises(ap.ModelError, match="Did you mean 'prices'"):
        result.to_frame("price")


def test_matrices_and_cones_keep_their_positions():
    X, Y = cp.Variable((2, 3), name="X"), cp.Variable((2, 3))
    target = np.arange(6).reshape(2, 3)
    agents = [ap.Agent("a", cost=cp.sum_squares(X - target)), ap.Agent("b", cost=cp.sum_squares(Y))]
    problem = ap.Problem(agents, [X == Y, cp.SOC(Y[0, 0], X[1])])
    problem.solve()
    values, prices = (problem.result.to_frame(what) for what in ("variables", "prices"))
    for frame, name, expected in (
        (values[values["variable"] == "X"], "value", X.value),
        (prices[prices["constraint"] == 0], "price", problem.coupling[0].dual_value),
    ):
        assert (frame.pivot(index="row", columns="column", values=name) == expected).all(axis=None)
    assert list(prices[prices["constraint"] == 1]["part"]) == [0, 1, 1, 1]


def test_csv_needs_no_pandas_and_holds_no_formula(tmp_path, monkeypatch):
    problem = plants(["=Ems", ' @a;"b",\n=c', -3])
    problem.solve()
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ap.ModelError, match="pip install pandas"):
        problem.result.to_frame("agents")
    write_csv(problem.result._answer, "agents", tmp_path / "agents.csv")
    with open(tmp_path / "agents.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["member"] for row in rows] == ["'=Ems", '\' @a;"b",\n=c', "-3", ""]
    assert float(rows[0]["payment"]) == problem.result.agents["plant[=Ems]"].payment < 0
