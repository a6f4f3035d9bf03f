"""The `asynppg` command, as a user at a shell meets it."""

import csv
import json
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from hooks import at_slot

import asynppg as ap
from asynppg import demos
from asynppg.cli import main

MODEL = """\
import cvxpy as cp
import asynppg as ap

p, d = cp.Variable(name="p"), cp.Variable(name="d")
plant = ap.Agent("Süd", smooth=0.01 * cp.square(p) + 3 * p, constraints=[p >= 0, p <= 180])
town = ap.Agent("R&D_1 <b>", smooth=0.1 * cp.square(d - 90), constraints=[d >= {least}])
problem = ap.Problem([plant, town], coupling=[p >= d])
network = ap.Network(slot_width=4, max_delay=2)
print("chatter")

if __name__ == "__main__":
    raise RuntimeError("the main block must not run")
"""
#: Where the marginal cost 0.02 p + 3 meets the marginal utility 0.2 (90 - p).
QUANTITY = 15 / 0.22


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run a command line in a folder with model.py, and return its code, output and errors."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL.format(least=0), encoding="utf-8")

    def run(*words):
        try:
            code = main(" ".join(words).split())
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


def test_demos_are_listed_and_run(command):
    code, listing, _ = command("demo")
    assert code == 0 and "market" in listing and "lasso" in listing
    code, out, _ = command("demo market")
    assert code == 0 and "179.1" in out and "OK:" in out
    assert json.loads(command("demo lasso --format json")[1])["verification"]["ok"]


def test_a_demo_says_why_it_waits_when_it_compiles(command, monkeypatch):
    def compiling_market():
        numba.njit(lambda: 1)()
        return demos.market()

    monkeypatch.setitem(demos.DEMOS, "market", compiling_market)
    assert command("demo market")[2].count("Compiling the solver's kernels") == 1


def test_json_holds_the_answer_and_nothing_else(command):
    code, out, _ = command("solve model.py --format json --verbose")
    answer = json.loads(out)
    assert code == 0 and answer["status"] == "optimal" and answer["verification"]["ok"]
    assert [entry["agent"] for entry in answer["variables"]] == ["Süd", "R&D_1 <b>"]
    assert np.allclose([entry["value"] for entry in answer["variables"]], QUANTITY, rtol=1e-4)
    assert np.isclose(answer["duals"][0]["value"], 0.02 * QUANTITY + 3, rtol=1e-4)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", "Network(slot_width=4, max_delay=2)"),
        ("--slot-width 9 --seed 3", "Network(slot_width=9, max_delay=2, seed=3)"),
        ("--max-delay 0 --rates 0.8,0.2", "Network(slot_width=4, max_delay=0, rates=[0.8, 0.2])"),
        ("--delay 0,2,1", "delay=[0, 2, 1]"),
        ("--no-network", "H = 1, D = 0"),
        ("--tol 1e-9", "(tol 1e-09)"),
        ("--trace 1", "Slot 1, ticks 0 to 3"),
        ("--explain", "Assumption"),
    ],
)
def test_flags_reach_the_solve(command, flags, expected):
    code, out, _ = command("solve model.py", flags)
    assert code == 0 and expected in out


def test_rates_are_given_by_name(command, tmp_path):
    (tmp_path / "model.py").write_text(MODEL.format(least=0).replace("R&D_1 <b>", "town"), "utf-8")
    assert command("solve model.py --rates town=0.2,Süd=1")[0] == 0


def test_the_exit_code_follows_the_verification(command, tmp_path):
    code, out, err = command("solve model.py --method paper --alpha0 0.5 --max-slots 7")
    assert code == 1 and "FAILED" in out and "alpha0 = 0.5" in out and "warning" not in err
    assert command("solve model.py --max-slots 2 --no-verify")[0] == 1
    code, out, _ = command("solve model.py --no-verify")
    assert code == 0 and "Cross-check" not in out
    (tmp_path / "short.py").write_text(MODEL.format(least=200), encoding="utf-8")
    code, out, _ = command("solve short.py --format json")
    assert code == 3 and json.loads(out)["status"] == "infeasible"
    assert command("solve short.py")[0] == 3


def test_a_cvxpy_problem_is_solved_under_any_name(command, tmp_path):
    (tmp_path / "plain.py").write_text(
        "import cvxpy as cp\n"
        "x = cp.Variable(30)\n"
        "prob = cp.Problem(cp.Maximize(7 - cp.sum_squares(x)), [cp.sum(x) == 30])\n"
    )
    code, out, _ = command("solve plain.py --format json")
    assert code == 0 and np.isclose(json.loads(out)["value"], -23, rtol=1e-5)


def test_explain_writes_each_format(command, tmp_path):
    code, out, _ = command("explain model.py")
    assert code == 0 and "R&D_1 <b>" in out and "H = 4" in out and "chatter" not in out
    assert r"\documentclass" not in command("explain model.py --format latex-fragment")[1]
    assert command("explain model.py -o lesson.tex")[:2] == (0, "")
    assert r"\begin{document}" in (tmp_path / "lesson.tex").read_text(encoding="utf-8")
    command("explain model.py -o lesson.md")
    markdown = command("explain model.py --format markdown")[1]
    assert (tmp_path / "lesson.md").read_text(encoding="utf-8").strip() == markdown.strip() != out


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16-le", "utf-16-be", "cp1252"])
def test_a_model_file_is_read_in_the_encoding_that_it_declares(command, tmp_path, encoding):
    start = {"utf-8-sig": "", "cp1252": "# coding: cp1252\n"}.get(encoding, "\ufeff")
    source = (start + MODEL.format(least=0)).replace("\n", "\r\n")
    (tmp_path / "model.py").write_bytes(source.encode(encoding))
    code, out, _ = command("explain model.py")
    assert code == 0 and "Süd" in out
    (tmp_path / "model.py").write_bytes((source + "süd + 1\r\n").encode(encoding))
    assert command("explain model.py")[2].endswith("is not defined\n    süd + 1\n")


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-32", "cp1252"])
def test_any_other_encoding_is_blamed(command, tmp_path, encoding):
    (tmp_path / "model.py").write_text(MODEL.format(least=0), encoding=encoding)
    code, _, err = command("solve model.py")
    assert code == 2 and "Save it as UTF-8" in err


@pytest.mark.parametrize("verb", ["explain", "solve --explain --trace 1"])
def test_a_flag_without_effect_gets_one_warning(command, verb):
    code, _, err = command(verb, "model.py --no-network --rates 0.5")
    assert code == 0 and err.count("no effect") == err.count("asynppg: warning: rates has") == 1


def test_solve_writes_a_report(command, tmp_path):
    assert command("solve model.py --report lesson.html")[0] == 0
    assert "R&amp;D_1 &lt;b&gt;" in (tmp_path / "lesson.html").read_text(encoding="utf-8")


def test_figures_redraws_both_experiments(command, tmp_path):
    code, out, _ = command("figures -o slides --format svg")
    assert code == 0
    for number, line in zip((4, 5), out.splitlines()):
        picture = (tmp_path / "slides" / f"figure{number}.svg").read_text(encoding="utf-8")
        assert all(title in picture for title in ("(a) Action clock", "(b) States", "(c) Error"))
        assert float(line.split()[-1]) < 0.02


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x = 1\ny = (", "bad.py, line 2: SyntaxError"),
        ("x = 1\ny = z + 1", "bad.py, line 2: NameError: name 'z' is not defined\n    y = z + 1"),
        ("import asynppg\nasynppg.Network(1, 5)", "line 2: max_delay=5 exceeds"),
        ("x = 1", "defines no `problem`"),
        ("problem = 3", "is of type int"),
        ("import sys\nsys.exit(0)", "exits while it is read"),
        ("\0\1\2", "bad.py"),
        (
            "import cvxpy as cp\na = cp.Problem(cp.Minimize(0))\nb = a + a",
            "several problems (a, b)",
        ),
        ("import cvxpy as cp\nproblem = cp.Problem(cp.Maximize(cp.Variable() ** 2))", "convex"),
    ],
)
@pytest.mark.parametrize("verb", ["solve", "explain"])
def test_a_bad_file_gets_one_clear_error(command, tmp_path, verb, source, message):
    (tmp_path / "bad.py").write_text(source)
    code, out, err = command(verb, "bad.py")
    assert (code, out) == (2, "") and message in err and "Traceback" not in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "usage: asynppg"),
        ("demo markt", "market"),
        ("solve missing.py", "missing.py does not exist"),
        ("solve .", "is a folder"),
        ("solve model.py --max-delay 9", "exceeds slot_width=4"),
        ("solve model.py --rates fast", "is not like 0.5"),
        ("solve model.py --rates 1,1,1", "3 rates, but the model has 2 agents"),
        ("solve model.py --delay late", "is not worst, random"),
        ("solve model.py --tol -1", "tol must be"),
        ("solve model.py --beta 1", "method='paper'"),
        ("solve model.py --workers 0", "workers must be"),
        ("solve model.py --trace 1 --format json", "Leave out --format json"),
        ("solve model.py --report nowhere/a.html", "the folder nowhere does not exist"),
        ("explain model.py -o model.py", "would overwrite"),
        ("explain model.py -o lesson.pdf", "pdflatex"),
        ("figures -o model.py", "model.py"),
    ],
)
def test_a_bad_flag_gets_one_clear_error(command, line, message):
    code, _, err = command(line)
    assert code == 2 and message in err and "Traceback" not in err


@pytest.mark.parametrize("verb", ["demo", "solve"])
def test_help_names_the_flags_and_the_exit_codes(command, verb):
    code, out, _ = command(verb, "--help")
    assert code == 0 and all(word in out for word in ("--slot-width", "--workers", "exit code"))


def test_workers_solve_on_a_local_cluster(command):
    pytest.importorskip("distributed")
    code, out, _ = command("solve model.py --workers 2 --no-network --format json")
    assert code == 0 and json.loads(out)["workers"] == 2


def test_a_fresh_process_is_light_and_leaves_the_users_modules_alone(tmp_path):
    (tmp_path / "modeling.py").write_text("LEAST = 0\n")
    (tmp_path / "backend.py").write_text("raise RuntimeError('the wrong backend')\n")
    model = "import modeling\n" + MODEL.format(least="modeling.LEAST")
    (tmp_path / "model.py").write_text(model, encoding="utf-8")
    script = (
        "import sys\n"
        "from asynppg.cli import main\n"
        "assert main(['demo', 'market']) == main(['solve', 'model.py']) == 0\n"
        "assert not {'matplotlib', 'sympy', 'dask'} & set(sys.modules)\n"
    )
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "Sud" in done.stdout


def test_a_solve_is_saved_at_ctrl_c_and_resumed(command, monkeypatch, ctrl_c):
    whole = json.loads(command("solve model.py --format json")[1])
    with monkeypatch.context() as patch:
        at_slot(patch, whole["slots"] // 2, ctrl_c)
        code, _, errors = command("solve model.py --save run.npz")
    assert code == 130 and "add --start run.npz" in errors
    assert ap.load("run.npz").status == "user_limit"
    code, out, _ = command("solve model.py --start run.npz --save run.npz --format json")
    assert code == 0 and json.loads(out)["slots"] < whole["slots"]
    assert ap.load("run.npz").status == "optimal"


def test_accounts_are_printed_and_written(command, tmp_path):
    paid = QUANTITY * (0.02 * QUANTITY + 3)
    code, out, _ = command("solve model.py --csv tables --report page.html")
    assert code == 0 and f"{-paid:.4g}" in out
    assert f">{-paid:.4g}" in (tmp_path / "page.html").read_text(encoding="utf-8")
    assert len(os.listdir("tables")) == 4
    with open("tables/agents.csv", encoding="utf-8-sig", newline="") as file:
        payments = {row["agent"]: float(row["payment"]) for row in csv.DictReader(file)}
    assert payments == pytest.approx({"Süd": -paid, "R&D_1 <b>": paid}, rel=1e-4)
    agents = json.loads(command("solve model.py --format json")[1])["agents"]
    assert {agent["name"]: agent["payment"] for agent in agents} == payments


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--start model.py", "not an asynppg result"),
        ("--start missing.npz", "missing.npz"),
        ("--start market.npz", "it has no agent 'Süd'"),
        ("--save model.py", "which this would overwrite"),
        ("--csv agents.csv", "name a folder"),
    ],
)
def test_a_bad_start_or_target_is_refused_before_the_solve(command, flags, words):
    command("demo market --no-verify --save market.npz")
    code, out, errors = command("solve model.py", flags)
    assert (code, out) == (2, "") and words in errors
