"""The `asynppg` command."""

import argparse
from collections.abc import Sequence

import numpy as np

from asynppg.backend.compiled import on_first_compilation
from asynppg.demos import DEMOS
from asynppg.modeling.progress import say_compiling
from asynppg.modeling.tables import table
from asynppg.translators.naming import brief


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    parser = argparse.ArgumentParser(prog="asynppg")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="list the built-in models, or solve and verify one")
    demo.add_argument("name", nargs="?", choices=list(DEMOS))
    name = parser.parse_args(argv).name
    if name is None:
        print(table("Demos", [(name, make.__doc__ or "") for name, make in DEMOS.items()]))
        return 0
    problem, network = DEMOS[name]()
    print(DEMOS[name].__doc__, network, sep="\n", flush=True)
    with on_first_compilation(say_compiling):
        problem.solve(network=network)
    rows = [
        (agent.name, variable.name(), _numbers(variable.value))
        for agent in problem.agents
        for variable in agent.variables
    ]
    duals = [(brief(c), _numbers(c.dual_value)) for c in problem.coupling]
    verification = problem.verify()
    blocks = (problem.result, table("Solution", rows), table("Duals", duals), verification)
    print("", *blocks, sep="\n\n")
    return 0 if verification.ok else 1


def _numbers(value: np.ndarray) -> str:
    return ", ".join(f"{number:.4g}" for number in np.ravel(value))
