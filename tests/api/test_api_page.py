"""docs/api.md has every public name and argument, and docs/teaching.md quotes real output."""

import inspect
import re
from pathlib import Path

import pytest
from lesson_models import every_step, town, vehicles

import asynppg as ap
from asynppg.modeling.solving.callback import Progress
from asynppg.modeling.solving.result import Conflict

DOCS = Path(__file__).resolve().parents[2] / "docs"
_PARTS = re.split(r"^#{2,3} (\w+)$", (DOCS / "api.md").read_text(encoding="utf-8"), flags=re.M)
SECTIONS = dict(zip(_PARTS[1::2], _PARTS[2::2]))


def assert_has_signature(text, name, function):
    written = re.search(rf"`{name}\((.*?)\)`", text)
    assert written, f"{name}() is missing"
    listed = re.findall(r"(?:^|, )\*?([A-Za-z]\w*)", written[1])
    parameters = inspect.signature(function).parameters.values()
    assert listed == [each.name for each in parameters if each.kind is not each.VAR_KEYWORD], name


@pytest.mark.parametrize("name", ap.__all__)
def test_every_exported_name_has_a_section(name):
    assert name in SECTIONS
    if name not in ("Result", "Verification", "ModelError", "ClusterError"):  # Users make the rest.
        assert_has_signature(SECTIONS[name], name, getattr(ap, name))


def test_every_plot_is_listed():
    for name in ap.plots.__all__:
        assert_has_signature(SECTIONS["plots"], name, getattr(ap.plots, name))


def test_every_member_of_what_a_user_holds_is_listed():
    problem = town()
    problem.solve(method="paper", tol=0.5)
    result, lesson = problem.result, problem.explain()
    held = [problem, problem.agents[0], problem.verify(), problem.trace(), ap.Network()]
    held += [result, result.history, result.parameters, result.bound(), result.assumptions[0]]
    held += [Conflict((), (), 0.0), lesson, lesson.steps[0], lesson.check(problem.to_cvxpy())]
    held += [result.agents[problem.agents[0].name], Progress(0, 0.0, 0.0, 0.0, 0.0)]
    held += [form := problem.standard_form(), form.agents[0]]
    for item in held:
        text = SECTIONS[type(item).__name__]
        for name in (name for name in dir(item) if not name.startswith("_")):
            if inspect.ismethod(getattr(item, name)):
                assert_has_signature(text, name, getattr(item, name))
            else:
                assert f"`{name}`" in text, f"{type(item).__name__}.{name} is missing"


def test_the_teaching_page_quotes_real_output():
    page = (DOCS / "teaching.md").read_text(encoding="utf-8")
    for quoted, problem in zip(re.findall(r"```text\n(.*?)\n```", page, re.S), (town, vehicles)):
        for table in quoted.split("\n\n"):
            assert table in str(problem().explain())
    for step in every_step().explain().steps:
        assert f"| {step.title} |" in page
