"""Write one offline page that plays recorded runs of a model, for a projector. Its controls choose
the slot width, the delay, a slow agent and the method."""

import argparse
import sys
from pathlib import Path

from asynppg.backend.common.errors import ModelError
from asynppg.commands import files
from asynppg.commands.exits import Exit
from asynppg.commands.notices import plain_warnings
from asynppg.demos import DEMOS
from asynppg.modeling.problem import Problem

SUMMARY = "write a page that plays runs of a model, tick by tick"
_DEMOS = " or ".join(DEMOS)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=f"a demo ({_DEMOS}), or {files.HELP}")
    parser.add_argument(
        "-o",
        "--output",
        type=files.output_file,
        default="playground.html",
        metavar="FILE.html",
        help="(default: playground.html)",
    )


def run(arguments: argparse.Namespace) -> Exit:
    problem = _problem(arguments.model)
    with plain_warnings(problem):
        problem.playground(arguments.output)
    print(f"Wrote {arguments.output}", file=sys.stderr)
    return Exit.OK


def _problem(model: str) -> Problem:
    path = Path(model)
    if model in DEMOS and not path.is_file():
        return DEMOS[model]().problem
    if not path.suffix and not path.exists():
        raise ModelError(f"{model} is neither a demo nor a file. Give {_DEMOS}, or {files.HELP}.")
    return files.load(path)[0]
