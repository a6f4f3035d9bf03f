"""Redraw the paper's two experiments: Figure 4 (the consensus LASSO) and Figure 5 (the market).
Each has the action clock, the states against x*, and the error of the objective."""

import argparse
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from asynppg.backend.algorithms.paper import PaperParameters
from asynppg.backend.algorithms.solve import METHODS
from asynppg.commands.exits import Exit
from asynppg.demos import DEMOS
from asynppg.modeling.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUMMARY = "redraw the paper's Figures 4 and 5"


class Experiment(NamedTuple):
    """The paper gives no alpha0 and no horizon.

    With the largest beta that (44) allows, the error falls to a bias that is proportional to
    alpha0, within a number of slots that is proportional to 1/alpha0. These take a few seconds.
    """

    number: int
    demo: str
    title: str
    alpha0: float
    slots: int


EXPERIMENTS = (
    Experiment(4, "lasso", "consensus LASSO", 5e-9, 150_000),
    Experiment(5, "market", "electricity market", 1e-7, 400_000),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument
    flag(
        "-o",
        "--output",
        type=Path,
        default=Path(),
        metavar="FOLDER",
        help="where figure4 and figure5 go (default: here)",
    )
    flag("--format", choices=("png", "pdf", "svg"), default="png", help="(default: png)")
    flag("--method", choices=METHODS, default="paper", help="(default: paper)")


def run(arguments: argparse.Namespace) -> Exit:
    arguments.output.mkdir(parents=True, exist_ok=True)
    for experiment in EXPERIMENTS:
        problem = _solved(experiment, arguments.method)
        path = arguments.output / f"figure{experiment.number}.{arguments.format}"
        _draw(experiment, problem).savefig(path, dpi=130)
        gap = problem.verify().objective_gap
        assert problem.result is not None
        run = f"{experiment.title}, {problem.result.method} method"
        print(f"Wrote {path}: {run}, relative objective gap {gap:.1e}", flush=True)
    return Exit.OK


def _solved(experiment: Experiment, method: str) -> Problem:
    problem, network = DEMOS[experiment.demo]()
    if method == "paper":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The run is meant to end at its slot limit.
            slots, alpha0 = experiment.slots, experiment.alpha0
            problem.solve(method=method, network=network, tol=0, max_slots=slots, alpha0=alpha0)
    else:
        problem.solve(method=method, network=network)
    return problem


def _draw(experiment: Experiment, problem: Problem) -> "Figure":
    from matplotlib.figure import Figure  # The other commands start without matplotlib.

    from asynppg.modeling import plots

    figure = Figure(figsize=(10.5, 6.8), layout="constrained")
    figure.suptitle(f"Figure {experiment.number}: {experiment.title}", fontsize=13)
    panels = figure.subplot_mosaic("aa;bc", height_ratios=(2, 3))
    plots.clock(problem, ax=panels["a"], slots=6)
    plots.states(problem, ax=panels["b"], unit="ticks")
    assert problem.result is not None
    given = problem.result.parameters
    # The paper's method gains three digits, and the others many more.
    scale = "linear" if given else "log"
    plots.error(problem, ax=panels["c"], quantities="objective", unit="ticks", scale=scale)
    for letter, ax in panels.items():
        title = next(text for text in ax.get_children() if text.get_gid() == "title")
        title.set(text=f"({letter}) {ax.get_title('left')}")
    if given:
        figure.supxlabel(_note(given), fontsize=9, color="#666666")
    return figure


def _note(given: PaperParameters) -> str:
    lines = [
        f"Algorithm 1 with Theorem 2's steps. The paper gives no parameters: here alpha0 = "
        f"{given.alpha0:g}, and beta = {given.beta:.2g} is the limit of its condition (44).",
        "The error that is left is the bias of a finite penalty. It falls as 1/K once K exceeds "
        "1/alpha0.",
    ]
    if not given.mu.all():
        lines.insert(1, "A cost is flat in part, so mu in (44) is the least of the other agents'.")
    return "\n".join(lines)
