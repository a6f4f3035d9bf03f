"""Solve the model in a Python file by several methods, on several networks and with several seeds,
and compare how many slots and messages they need."""

import argparse
import itertools
import sys
from pathlib import Path

import numpy as np

from asynppg.backend.algorithms.solve import METHODS
from asynppg.backend.common.errors import ModelError
from asynppg.backend.network.network import Network
from asynppg.commands import files, networks, solve
from asynppg.commands.exits import Exit
from asynppg.commands.notices import plain_warnings
from asynppg.modeling.answers.tables import Columns, write_columns
from asynppg.modeling.rendering.tables import table
from asynppg.modeling.sweeping import UNITS, Row, Sweep

SUMMARY = "compare methods and networks on the model in a Python file"
_VARIED = {"slot-width": int, "max-delay": int, "lag": int, "loss": float}
_EXITS = """\
exit code:
  0  every run was made, whatever its status
  2  the flags, the file or the model are wrong"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage, parser.epilog = "%(prog)s FILE.py [flags]", _EXITS
    parser.add_argument("file", type=Path, metavar="FILE.py", help=files.HELP)
    flag = parser.add_argument_group("sweep").add_argument
    flag(
        "--methods",
        type=lambda text: [name.strip() for name in text.split(",")],
        default=["restarted", "newton", "admm", "dual_decomposition"],
        metavar="NAME,...",
        help=f"of {', '.join(METHODS)} (default: all but auto and paper)",
    )
    flag(
        "--vary",
        type=_variation,
        action="append",
        default=[],
        metavar="OPTION=VALUE,...",
        help=f"a network for each value of {', '.join(_VARIED)}, as in loss=0,0.1,0.3; if it is "
        "repeated, for each combination",
    )
    flag("--seeds", type=int, metavar="N", help="run each with the seeds 0 to N-1")
    networks.add_arguments(parser)
    solve.add_solver_options(parser.add_argument_group("each run").add_argument)
    flag = parser.add_argument_group("output").add_argument
    flag("--csv", type=files.output_file, metavar="FILE.csv", help="write a row for each run")
    flag("--plot", type=_picture, metavar="FILE.png", help="draw the runs, as PNG, PDF or SVG")
    flag("--unit", choices=UNITS, default="slots", help="of the plot (default: slots)")
    flag("--quiet", action="store_true", help="show no progress bar")


def run(arguments: argparse.Namespace) -> Exit:
    if arguments.seeds is not None and arguments.seed is not None:
        raise ModelError("--seeds replaces the network's seed. Leave out --seed or --seeds.")
    problem, own = files.load(arguments.file)
    options = solve.given(arguments, *solve.SOLVER_OPTIONS) | {"verbose": not arguments.quiet}
    problem._result = None  # The file may have solved it, and that message would hide a warning.
    with plain_warnings(problem):
        chosen = arguments.methods, _networks(arguments, own), arguments.seeds
        plan = Sweep(problem._declaration, problem._sign, *chosen, options)
        try:
            plan.run()
        finally:  # After Ctrl-C too.
            if plan.rows:
                _write(plan, arguments)
    return Exit.OK


def _variation(text: str) -> tuple[str, list[float]]:
    name, _, values = text.partition("=")
    try:
        kind = _VARIED[name.strip().replace("_", "-")]
        return name.strip().replace("-", "_"), list(dict.fromkeys(map(kind, values.split(","))))
    except (KeyError, ValueError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not like loss=0,0.1,0.3 or lag=0,2, for one of {', '.join(_VARIED)}"
        ) from None


def _picture(text: str) -> Path:
    path = files.output_file(text)
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise argparse.ArgumentTypeError(f"{path} must end in .png, .pdf or .svg")
    return path


def _networks(
    arguments: argparse.Namespace, own: Network | None
) -> dict[str, Network | None] | Network | None:
    varied = dict(arguments.vary)
    if len(varied) < len(arguments.vary) or solve.given(arguments, *varied):
        raise ModelError("An option of --vary is given twice. List all its values in one --vary.")
    found = {}
    for values in itertools.product(*varied.values()):
        changes = dict(zip(varied, values))
        label = ", ".join(f"{name}={value:g}" for name, value in changes.items())
        found[label] = networks.chosen(argparse.Namespace(**vars(arguments) | changes), own)
    return found if varied else found[""]


def _write(plan: Sweep, arguments: argparse.Namespace) -> None:
    columns: Columns = {
        name: np.array(column, dtype=object) for name, column in zip(Row._fields, zip(*plan.rows))
    }
    if arguments.csv:
        write_columns(columns, arguments.csv)
        print(f"Wrote {arguments.csv}", file=sys.stderr)
    if arguments.plot:
        _draw(columns, arguments.unit, arguments.plot)
        print(f"Wrote {arguments.plot}", file=sys.stderr)
    print(_summary(plan))


def _draw(columns: Columns, unit: str, path: Path) -> None:
    from matplotlib.figure import Figure  # The other commands start without matplotlib.

    from asynppg.modeling import plots

    figure = Figure(figsize=(8.0, 4.5), layout="constrained")
    plots.sweep(columns, ax=figure.subplots(), unit=unit)
    figure.savefig(path, dpi=130)


def _summary(plan: Sweep) -> str:
    """A line for each method and network, and each method's first word on why a run failed."""
    lines = [["method", "network", "optimal", *UNITS]]
    notes: dict[str, str] = {}
    for (method, network), group in itertools.groupby(
        plan.rows, lambda row: (row.method, row.network)
    ):
        rows = list(group)
        solved = [row for row in rows if row.status == "optimal"]
        if method == "auto":
            method = f"auto ({', '.join(dict.fromkeys(row.solved_by for row in rows))})"
        medians = [_median([getattr(row, unit) for row in solved]) for unit in UNITS]
        lines.append([method, network, f"{len(solved)} of {len(rows)}", *medians])
        for row in rows:
            if row.status != "optimal":
                notes.setdefault(row.method, f"{row.method} on {network}: {row.message}")
    title = "Medians of the optimal runs"
    if len(plan.rows) < plan.count:
        title += f", after only {len(plan.rows):,} of {plan.count:,} runs"
    return table(title, lines, list(notes.values()))


def _median(values: list[float]) -> str:
    if not values:
        return "-"
    return f"{median:,.0f}" if (median := np.median(values)) >= 100 else f"{median:.3g}"
