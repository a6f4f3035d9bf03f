"""Solve the model in a Python file, and check the answer against CVXPY's."""

import argparse
import contextlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from asynppg.backend.algorithms.solve import METHODS
from asynppg.backend.cluster import local_client
from asynppg.backend.common.errors import ModelError
from asynppg.backend.network.network import Network
from asynppg.commands import answers, exits, files, networks
from asynppg.commands.exits import Exit
from asynppg.commands.notices import plain_warnings
from asynppg.modeling.answers.tables import TABLES, write_csv
from asynppg.modeling.problem import Problem
from asynppg.modeling.solving.result import Result, load
from asynppg.modeling.solving.starts import checked_start
from asynppg.modeling.verification.verify import Verification

SUMMARY = "solve and verify the model in a Python file"
_METHODS_OWN = ("alpha0", "beta", "Q", "rho", "step")
SOLVER_OPTIONS = ("tol", "max_slots", "time_limit", *_METHODS_OWN)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE.py [flags]"
    parser.add_argument("file", type=Path, metavar="FILE.py", help=files.HELP)
    add_flags(parser)


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Those that `demo` shares."""
    parser.epilog = exits.HELP
    networks.add_arguments(parser)
    flag = parser.add_argument_group("solver").add_argument
    flag(
        "--method",
        choices=METHODS,
        default="auto",
        help="auto, the default, chooses restarted or newton; paper is Algorithm 1 exactly; "
        "admm and dual_decomposition are baselines",
    )
    add_solver_options(flag)
    flag("--start", type=Path, metavar="FILE.npz", help="go on from a result that --save wrote")
    flag(
        "--workers",
        type=int,
        metavar="N",
        help="run the agents on a Dask cluster of N processes on 127.0.0.1; with no network, "
        "they keep their own pace",
    )
    flag = parser.add_argument_group("output").add_argument
    flag("--format", choices=("text", "json"), default="text", help="(default: text)")
    flag("--explain", action="store_true", help="first print how the model becomes P1")
    flag("--trace", type=int, metavar="SLOTS", help="first print this many slots, tick by tick")
    flag(
        "--report",
        type=files.output_file,
        metavar="FILE.html",
        help="write one page with the model, its steps, figures and the cross-check",
    )
    flag(
        "--save",
        type=files.output_file,
        metavar="FILE.npz",
        help="write the result when the solve ends, at Ctrl-C too",
    )
    flag(
        "--csv",
        type=files.output_folder,
        metavar="FOLDER",
        help=f"write {', '.join(f'{name}.csv' for name in TABLES)}",
    )
    flag("--no-verify", action="store_true", help="skip the cross-check")
    flag("--verbose", action="store_true", help="show progress")


def add_solver_options(flag: Callable[..., object]) -> None:
    """Those that `sweep` shares."""
    flag("--tol", type=float, help="bound on the relative residuals (default: 1e-6)")
    flag("--max-slots", type=int, metavar="K", help="stop after this many slots")
    flag("--time-limit", type=float, metavar="SECONDS", help="stop after this long")
    flag("--alpha0", type=float, help="the paper's alpha(t_1 - 1), for its method alone")
    flag("--beta", type=float, help="the paper's beta, likewise")
    flag("--Q", type=float, help="the paper's Q, likewise")
    flag("--rho", type=float, help="a fixed penalty, for admm alone")
    flag("--step", type=float, help="a fixed step of the price, for dual_decomposition alone")


def run(arguments: argparse.Namespace) -> Exit:
    return run_on(*files.load(arguments.file), arguments)


def run_on(problem: Problem, own: Network | None, arguments: argparse.Namespace) -> Exit:
    network = networks.chosen(arguments, own)
    if arguments.format != "text" and (arguments.explain or arguments.trace is not None):
        raise ModelError("--explain and --trace print text. Leave out --format json.")
    if arguments.report and arguments.no_verify:
        raise ModelError("A report includes the cross-check. Leave out --no-verify or --report.")
    with plain_warnings(problem):
        return _run_checked(problem, network, arguments)


def _run_checked(problem: Problem, network: Network | None, arguments: argparse.Namespace) -> Exit:
    # The file may have solved its problem already, and the flags describe a fresh run.
    problem._result = None
    as_text = arguments.format == "text"
    start = load(arguments.start) if arguments.start else None
    checked_start(start, problem._declaration)  # Before any output, and before workers start.
    if as_text:
        _introduce(problem, network, arguments)
    try:
        with contextlib.redirect_stdout(sys.stdout if as_text else sys.stderr):
            _solve(problem, network, start, arguments)
    finally:  # Ctrl-C and the loss of all workers leave a result too.
        _write_files(problem.result, arguments)
    if as_text:
        summary = [] if arguments.verbose else [problem.result]  # A verbose solve has printed it.
        _show(*summary, *answers.solution_tables(problem))
    verification = None if arguments.no_verify else problem.verify()
    if not as_text:
        print(answers.as_json(problem, verification))
    elif verification is not None:
        _show(verification._beside(problem.result))
    if arguments.report:
        problem.report(arguments.report)
        print(f"Wrote {arguments.report}", file=sys.stderr)
    return _exit_code(problem, verification)


def _show(*blocks: object) -> None:
    for block in blocks:
        print(f"\n{block}", flush=True)


def given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The flags that were set, so that the others keep the library's defaults."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _introduce(problem: Problem, network: Network | None, arguments: argparse.Namespace) -> None:
    unplanned = "Workers keep their own pace" if arguments.workers else "Synchronous network"
    print(problem, network or unplanned, sep="\n", flush=True)
    if arguments.explain:
        _show(problem.explain(network))
    if arguments.trace is not None:
        options = given(arguments, "method", "max_slots", *_METHODS_OWN)
        _show(problem.trace(arguments.trace, network=network, **options))


def _solve(
    problem: Problem, network: Network | None, start: Result | None, arguments: argparse.Namespace
) -> None:
    options = given(arguments, "method", "verbose", *SOLVER_OPTIONS)
    with contextlib.ExitStack() as stack:
        if arguments.workers is not None:
            options["client"] = stack.enter_context(local_client(arguments.workers))
        problem.solve(network=network, warm_start=False, start=start, **options)


def _write_files(result: Result | None, arguments: argparse.Namespace) -> None:
    if result is None:
        return
    if arguments.save:
        result.save(arguments.save)
        is_unfinished = result._answer.ending and not result.status.startswith("optimal")
        hint = f". To go on from it, add --start {arguments.save}" if is_unfinished else ""
        print(f"Wrote {arguments.save}{hint}", file=sys.stderr)
    if arguments.csv:
        arguments.csv.mkdir(exist_ok=True)
        for name in TABLES:
            write_csv(result._answer, name, arguments.csv / f"{name}.csv")
        print(f"Wrote {len(TABLES)} CSV files to {arguments.csv}", file=sys.stderr)


def _exit_code(problem: Problem, verification: Verification | None) -> Exit:
    if verification is not None and not verification.ok:
        return Exit.FAILED
    if problem.status in ("infeasible", "unbounded", "infeasible_or_unbounded"):
        return Exit.NO_SOLUTION
    return Exit.OK if verification is not None or problem.status == "optimal" else Exit.FAILED
