"""`asynppg sweep`, and the flags for lag, loss and outages."""

import csv
import json
from pathlib import Path

import pytest
from test_cli import command  # noqa: F401

import asynppg as ap
from asynppg.commands import files
from asynppg.modeling import sweeping

# ruff: noqa: F811


def rows_of(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def slots_in_python(network, **options):
    problem = files.load(Path("model.py"))[0]
    problem.solve(network=network, **options)
    return problem.result.slots


def test_the_network_flags_reach_the_solve(command):
    flags = "--lag 2 --loss 0.2 --outage Süd=3-40 --outage Süd=50-60 --method admm --rho 0.05"
    code, output, _ = command("solve", "model.py", *flags.split(), "--format", "json")
    network = ap.Network(4, 2, lag=2, loss=0.2, outages={"Süd": [(3, 40), (50, 60)]})
    assert code == 0
    assert json.loads(output)["slots"] == slots_in_python(network, method="admm", rho=0.05)


def test_a_flag_keeps_the_other_options_of_the_files_network(command):
    with open("model.py", "a", encoding="utf-8") as file:
        file.write("network = ap.Network(lag=3, outages={'Süd': [(1, 9)]})\n")
    output = command("solve", "model.py", "--loss", "0.1", "--method", "newton")[1]
    assert "lag=3, loss=0.1, outages={'Süd': [(1, 9)]}" in output


def test_a_sweep_writes_its_table_csv_and_plot(command):
    flags = "--methods auto,admm,paper --vary loss=0,0.3 --vary lag=1 --seeds 2 --max-slots 900"
    code, output, _ = command("sweep", "model.py", *flags.split(), "--csv=a.csv", "--plot=a.png")
    rows = rows_of("a.csv")
    assert code == 0 and len(rows) == 12 and Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert [rows[7][name] for name in ("method", "network", "seed")] == [
        "admm",
        "loss=0.3, lag=1",
        "1",
    ]
    network = ap.Network(4, 2, lag=1, loss=0.3, seed=1)
    assert int(rows[7]["slots"]) == slots_in_python(network, method="admm")
    assert "auto (restarted)" in output and "0 of 2" in output and "paper on loss=0" in output


def test_ctrl_c_keeps_the_finished_runs(command, monkeypatch):
    def newton_alone(declaration, sign, schedule, settings, memory):
        if settings.method != "newton":
            raise KeyboardInterrupt
        return solve(declaration, sign, schedule, settings, memory)

    solve = sweeping.solve_declaration
    monkeypatch.setattr(sweeping, "solve_declaration", newton_alone)
    code, output, _ = command("sweep", "model.py", "--methods", "newton,admm", "--csv", "a.csv")
    assert (code, len(rows_of("a.csv"))) == (130, 1) and "only 1 of 2 runs" in output


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("solve model.py --outage Süd", "plant=10-50"),
        ("solve model.py --outage Nord=1-2", "Nord"),
        ("solve model.py --outage Süd=9-2", "no later than"),
        ("solve model.py --loss 30", "write 0.3"),
        ("sweep model.py --methods admm,newtn", "Did you mean 'newton'"),
        ("sweep model.py --vary speed=1,2", "loss=0,0.1,0.3"),
        ("sweep model.py --vary lag=1 --lag 2", "given twice"),
        ("sweep model.py --seed 1 --seeds 2", "Leave out --seed"),
        ("sweep model.py --plot a.txt", ".png"),
    ],
)
def test_mistakes(command, words, message):
    code, output, errors = command(*words.split())
    assert code == 2 and message in errors
