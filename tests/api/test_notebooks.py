"""The labs run, and so their own assertions hold. So do the students' versions."""

import ast
import json
import re
import runpy
from pathlib import Path

import matplotlib
import pytest

FOLDER = Path(__file__).resolve().parents[2] / "docs" / "notebooks"
LABS, COPIES = (sorted(each.glob("*.ipynb")) for each in (FOLDER, FOLDER / "students"))
SCRIPT = runpy.run_path(str(FOLDER / "for_students.py"))
each_lab = pytest.mark.parametrize("path", LABS, ids=lambda path: path.stem)


def cells(path, kind):
    stored = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in stored if cell["cell_type"] == kind]


def run_cell(source, label, names):
    """As a kernel would: a last expression is displayed, which must not fail either."""
    tree = ast.parse(source)
    last = tree.body.pop() if tree.body and isinstance(tree.body[-1], ast.Expr) else None
    exec(compile(tree, label, "exec"), names)
    shown = last and eval(compile(ast.Expression(last.value), label, "eval"), names)
    return getattr(shown, "_repr_html_", shown.__repr__)()


def test_each_lab_has_a_version_for_students_and_both_are_listed():
    assert LABS and [path.name for path in LABS] == [path.name for path in COPIES]
    page = (FOLDER.parent / "labs.md").read_text(encoding="utf-8")
    for path in LABS + COPIES:
        assert f"({path.relative_to(FOLDER.parent).as_posix()})" in page


@each_lab
def test_the_students_version_runs_and_draws_and_so_do_the_solutions(path):
    handed_out, whole = cells(FOLDER / "students" / path.name, "code"), cells(path, "code")
    assert whole[: len(handed_out)] == handed_out != whole
    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    names = {"__name__": "__main__"}
    try:
        for part in (handed_out, whole[len(handed_out) :]):
            for cell in part:
                run_cell("".join(cell["source"]), f"{path.name}, {cell['id']}", names)
            assert plt.get_fignums()
    finally:
        plt.close("all")


def text_of(path):
    return "\n".join("".join(cell["source"]) for cell in cells(path, "markdown"))


@each_lab
def test_every_exercise_has_a_solution_that_students_do_not_get(path):
    exercises, solutions = text_of(path).split("## Exercises")[1].split("## Solutions")
    numbers = re.findall(r"^\*\*(\d+)\. ", exercises, re.M)
    assert numbers and numbers == re.findall(r"^\*\*(\d+)\.\*\*", solutions, re.M)
    handed_out = text_of(FOLDER / "students" / path.name)
    assert re.findall(r"^\*\*(\d+)\.", handed_out.split("## Exercises")[1], re.M) == numbers
    assert "solutions" not in handed_out.lower()


@each_lab
def test_the_students_version_is_current(path):
    stored = (FOLDER / "students" / path.name).read_text(encoding="utf-8")
    assert stored == SCRIPT["without_solutions"](path), "Run docs/notebooks/for_students.py"


def test_a_new_lab_loses_its_outputs_and_all_that_follows_its_heading(tmp_path):
    def write(*sources):
        made = [
            {"cell_type": "code", "source": [source], "outputs": ["42"], "execution_count": 1}
            if "=" in source
            else {"cell_type": "markdown", "source": [source]}
            for source in sources
        ]
        (tmp_path / "new.ipynb").write_text(json.dumps({"cells": made}))

    write("x = 6 * 7", "[Find it](../api.md).\n\n## Solutions\n\n42", "x = 42", "## Later: 42")
    SCRIPT["write_all"](tmp_path)
    copy = tmp_path / "students" / "new.ipynb"
    assert "42" not in copy.read_text() and text_of(copy) == "[Find it](../../api.md)."
    write("## Answers", "x = 42")
    with pytest.raises(ValueError, match="new.ipynb has no heading"):
        SCRIPT["write_all"](tmp_path)


@pytest.mark.parametrize("path", LABS + COPIES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_notebook_is_valid_and_has_no_outputs(path):
    nbformat = pytest.importorskip("nbformat")
    nbformat.validate(nbformat.read(path, as_version=4))
    assert not any(cell["outputs"] for cell in cells(path, "code"))
