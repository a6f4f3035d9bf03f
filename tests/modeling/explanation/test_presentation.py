"""What a class sees: ramp limits in a lesson, pages, tables and hints."""

import re
import shutil
import subprocess
import warnings

import cvxpy as cp
import numpy as np
import pytest
from lesson_models import town

import asynppg as ap
from asynppg.cli import main
from asynppg.modeling.rendering import as_latex
from asynppg.modeling.rendering.document import Paragraph, Section, Table
from asynppg.modeling.rendering.tables import html_table, table


def plants(limits):
    p, q = cp.Variable(12, name="p"), cp.Variable(12, name="q")
    first = ap.Agent("first", cost=cp.sum_squares(p), constraints=[p >= 0, limits(p)])
    second = ap.Agent("second", cost=cp.norm1(q), constraints=[q <= 9])
    return ap.Problem([first, second], [p + q >= np.arange(12.0)])


def test_the_two_sides_of_an_absolute_value_are_two_short_lines():
    lesson = str(plants(lambda p: cp.norm1(p) + cp.norm(p) <= 200).explain().steps[1])
    assert re.search(r"p − t_1 ≤ 0.*p \+ t_1 ≥ 0", lesson, re.S) and "data" not in lesson


def test_a_box_and_a_term_on_one_variable_have_one_prox():
    form = str(plants(lambda p: cp.diff(p) <= 2).explain().steps[-1])
    assert re.findall(r"\b[pqy](?:, \w)*: [a-z ,]*?(?=  |\n)", form) == [
        "p: projection onto a box with ramp limits",
        "y: clip",
        "q: soft threshold, then clip",
        "y: clip",
    ]


def test_a_share_of_a_slack_has_the_same_share_of_its_data():
    form = str(plants(lambda p: cp.diff(p) <= 2).explain().steps[-1])
    assert "𝕀(y[::2] ≥ a[::2])" in form and "𝕀(y[1::2] ≥ a[1::2])" in form


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_a_page_can_end_after_a_table(tmp_path):
    """Ten short tables with words between them are too much for one page."""

    blocks = [Paragraph(["Words."]), Table([["name"]], [[[["東京"]]]] * 8)] * 10
    (tmp_path / "t.tex").write_text(as_latex.write([Section("Part", blocks)], "Title"), "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "t.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert "Overfull" not in log


def test_a_negative_entry_is_no_subtraction_in_latex():
    """TeX takes a minus for a subtraction, and may break the line there, after any group."""
    x = cp.Variable(6)
    lesson = ap.Problem([ap.Agent("a", cost=cp.sum_squares(x + np.arange(-3, 3)))]).explain()
    assert (
        re.search(r",[^,{}]*- *2 *,", lesson.to_latex()) and "penalty9" not in lesson.to_markdown()
    )


def test_tables_align_wide_characters_and_set_expressions_as_code():
    assert table("T", [["東京", "1"], ["Kyoto", "2"]]).splitlines()[1] == "  東京    1"
    page = html_table("T", [["a", "b"], ["c"]], ["the constraint `x <= 1` fails"])
    assert "<code>x &lt;= 1</code>" in page and page.count("<td") == 4
    assert "`a `b` <= 1`".replace("<", "&lt;") in html_table("T", [["a"]], ["term `a `b` <= 1`"])


@pytest.mark.parametrize(
    "mistake, fix",
    [
        (lambda p: p.solve(slot_width=3), r"network=Network\(slot_width="),
        (lambda p: p.report("lesson.pdf"), "'lesson.html'"),
        (lambda p: ap.Problem(*p.agents), "all the agents in one list"),
        (
            lambda p: ap.Agent("a", cost=cp.quad_form(cp.Variable(2), np.diag([1.0, -1.0]))),
            "must be positive semidefinite",
        ),
    ],
)
def test_a_mistake_gets_its_fix(mistake, fix):
    with pytest.raises(ap.ModelError, match=fix):
        mistake(town())


def test_a_misspelt_flag_gets_a_suggestion(capsys):
    with pytest.raises(SystemExit):
        main(["demo", "market", "--slotwidth=3"])
    assert "Did you mean --slot-width?" in capsys.readouterr().err


def test_warnings_point_at_the_user_s_line():
    x = cp.Variable(3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ap.Problem([ap.Agent("a", variables=x)], [x >= np.ones((3, 1))])
        town().to_cvxpy().solve(method="asynppg", max_slots=1)
    assert [warning.filename for warning in caught] == [__file__] * 2
