"""The LaTeX compiles, the page renders offline, and users' names stay text in every output."""

import html
import os
import re
import subprocess
import unicodedata
from xml.etree import ElementTree

import cvxpy as cp
import pytest
from lesson_models import EXAMPLES, HOSTILE, NAMES, every_step, example, population, town
from typesetting import compiled, tool

import asynppg as ap

# Writes the page's measurements into its title, once the browser has laid it out.
MEASURE = """<script>onload = () => {
  const all = (query) => [...document.querySelectorAll(query)];
  const top = (element) => element.getBoundingClientRect().top;
  const powers = all("msup");
  document.title = [
    powers.length > 0 && powers.every((power) => top(power.children[1]) <= top(power) + 4),
    all("math").every((formula) => formula.getBoundingClientRect().width > 0),
    all("img").filter((image) => image.naturalWidth > 0).length,
    document.documentElement.scrollWidth <= innerWidth,
    all("b").length,
  ].join(" ");
}</script>"""


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    return every_step().report(tmp_path_factory.mktemp("report") / "lesson.html", title=NAMES[0])


def test_fragments_compile_with_amsmath_and_amssymb_alone(tmp_path):
    problems = [*map(example, EXAMPLES), population(50)]
    body = "\n".join(problem.explain().to_latex() for problem in problems)
    opening = r"\documentclass{article}\usepackage{amsmath,amssymb}\textwidth=16cm\begin{document}"
    assert compiled(f"{opening}\n{body}\\end{{document}}", tmp_path) < 5


def test_the_document_compiles_and_shows_names_as_text(tmp_path):
    compiled(every_step(HOSTILE).explain().to_latex(document=True), tmp_path)
    assert compiled(every_step().explain().to_latex(document=True), tmp_path) < 5
    pdf = tmp_path / "lesson.pdf"
    text = subprocess.check_output([tool("pdftotext"), pdf, "-"]).decode()
    # LaTeX draws an underscore as a rule, which is not text in a PDF.
    text = unicodedata.normalize("NFC", text).replace(" ", "").replace("_", "")
    for name in NAMES:
        assert name.replace(" ", "").replace("_", "") + "∈R" in text


def test_names_stay_text_in_a_terminal_and_in_markdown():
    explanation = every_step().explain()
    markdown = explanation.to_markdown()
    for name in NAMES:
        assert f"{name} ∈ ℝ" in str(explanation)
    for escaped in (r"R&amp;D\_1 &lt;b&gt;", r"50% \#2", r"<span>\$</span>x<span>\$</span>", "Süd"):
        assert f"| {escaped} | {escaped} ∈ ℝ" in markdown
    assert "<b>" not in markdown
    assert not any(
        re.search("[&%#]", f)
        for f in re.findall(r"(?<!\\)\$(.*?)\$", markdown)
        if "matrix" not in f
    )


@pytest.mark.parametrize("names", [NAMES, HOSTILE])
def test_names_stay_text_in_a_notebook(names):
    problem = every_step(names)
    for view in (problem, problem.explain()):
        tree = ElementTree.fromstring(f"<div>{view._repr_html_().replace('<wbr>', '')}</div>")
        shown = {element.text for element in tree.iter("mi")}
        assert shown >= {name.replace("\n", "\\n") for name in names}
        assert tree.find(".//b") is None


def test_the_page_has_every_part_and_asks_for_nothing(page):
    text = page.read_text(encoding="utf-8")
    for part in ("The problem as declared", "The standard form P1", "Cross-check", "OK:", "<math"):
        assert part in text
    assert all(html.escape(name) in text for name in NAMES)
    assert all(
        link.startswith(("#", "data:")) for link in re.findall(r'(?:src|href)="(.*?)"', text)
    )
    assert not re.search(r"<script|<link|@import|url\(", text)


def test_the_page_renders_in_chromium(page, tmp_path):
    measured = tmp_path / "measured.html"
    measured.write_text(page.read_text(encoding="utf-8") + MEASURE, encoding="utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync window-size=1000,800 dump-dom"
    command = [tool("chromium"), *(f"--{flag}" for flag in flags.split())]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")
    run = subprocess.run([*command, measured.as_uri()], capture_output=True, timeout=120)
    assert re.search("<title>(.*)</title>", run.stdout.decode())[1] == "true true 5 true 0"


def test_an_infeasible_model_gets_a_report(tmp_path):
    x = cp.Variable(name="x")
    problem = ap.Problem([ap.Agent("one", cost=x, constraints=[x >= 1, x <= 0])])
    text = problem.report(str(tmp_path / "lesson.html")).read_text(encoding="utf-8")
    assert "The model is infeasible" in text
    assert "<img" not in text


def test_a_bad_path_is_refused_before_the_solve(tmp_path):
    problem = town()
    for path in (tmp_path, tmp_path / "missing" / "lesson.html", 3):
        with pytest.raises(ap.ModelError, match="report"):
            problem.report(path)
    assert problem.status is None
