"""The slides compile, give each step a frame, and keep everything on its frame."""

import re
import subprocess

import cvxpy as cp
import numpy as np
import pytest
from lesson_models import EXAMPLES, HOSTILE, NAMES, every_step, example, population, vehicles
from typesetting import compiled, tool

import asynppg as ap
from asynppg.cli import main

MARKET = next(path for path in EXAMPLES if path.stem == "market")
LONG = ["W" * 120, "a very long name " * 12, "北京" * 30, r"\end{frame}%_" * 9]


def many_unlike_agents():
    rng, agents, outputs = np.random.default_rng(0), [], []
    for k in range(12):
        x = cp.Variable(k + 2, name=f"output_of_unit_{k}")
        cost = cp.sum_squares(rng.normal(size=(6, k + 2)) @ x - 1) + cp.sum(cp.huber(x))
        rules = [x >= -1, cp.sum(x) <= k + 1, cp.norm(x) <= 5]
        agents.append(ap.Agent(f"Regional utility number {k}", cost=cost, constraints=rules))
        outputs.append(1.2345 * x[0])
    return ap.Problem(agents, [sum(outputs) <= 3])


def a_formula_that_cannot_break():
    xs = [cp.Variable(name=f"MAXIMUM_MEGAWATTS{k}") for k in range(9)]
    cost = cp.sum_squares(cp.hstack([sum(k * x for k, x in enumerate(xs, 2)) / 7 - 1, xs[0]]))
    return ap.Problem([ap.Agent("one", cost=cost, constraints=[sum(xs) / 3 <= 1])])


MODELS = {
    "market": lambda: example(MARKET),
    "vehicles": vehicles,
    "population": lambda: population(1000),
    "hostile names": lambda: every_step(HOSTILE),
    "long names": lambda: every_step(LONG),
    "many agents": many_unlike_agents,
    "wide formula": a_formula_that_cannot_break,
}


def pages(folder, *flags):
    command = [tool("pdftotext"), *flags, folder / "lesson.pdf", "-"]
    return subprocess.check_output(command).decode()


@pytest.mark.parametrize("model", MODELS)
def test_nothing_runs_off_a_frame(model, tmp_path):
    lesson = MODELS[model]().explain()
    source = lesson.to_slides()
    assert compiled(source, tmp_path) == 0
    titles = [page.partition("\n")[0] for page in pages(tmp_path, "-raw").split("\f")[:-1]]
    assert len(titles) == source.count(r"\begin{frame}")
    for number in range(1, len(lesson.steps) + 1):
        assert any(title.startswith(f"{number}. ") for title in titles)
    boxes = pages(tmp_path, "-bbox")
    width, height = map(float, re.search(r'width="(.*?)" height="(.*?)"', boxes).groups())
    corners = np.array(re.findall(r'xMax="(.*?)" yMax="(.*?)"', boxes), dtype=float)
    assert (corners < [width - 15, height]).all()


def test_names_stay_text(tmp_path):
    compiled(every_step().explain().to_slides(), tmp_path)
    text = re.sub(r"[\s_]", "", pages(tmp_path))
    assert all(re.sub(r"[\s_]", "", name) + "∈R" in text for name in NAMES[:3])


def test_a_short_step_is_one_frame():
    assert len(re.findall(r"frame}\[t]{[23]\. [^(}]*}", vehicles().explain().to_slides())) == 2


def test_the_command_writes_slides(tmp_path):
    assert main(["explain", str(MARKET), "--format", "slides", "-o", str(tmp_path / "s.tex")]) == 0
    written = (tmp_path / "s.tex").read_text(encoding="utf-8")
    assert "{beamer}" in written and "company 1" in written
