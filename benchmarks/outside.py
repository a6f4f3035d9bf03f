"""Solve outside models with default settings, and compare with their published optima.

    python benchmarks/outside.py CASES.py [GRIDS|QUADRATIC|TRAPS ...] [--only TEXT]

CASES.py defines each group as a dict from a name to a function that returns a CVXPY problem and
its optimum (or None, for CVXPY's).
"""

import argparse
import runpy
import time
import warnings

import numpy as np

import asynppg as ap
from asynppg.demos import market

SECONDS = {"GRIDS": 60.0, "QUADRATIC": 10.0, "TRAPS": 10.0}
ACCURACY = 1e-4


def run_case(name, build, seconds):
    """Print one line. Returns whether the case was solved, and whether it was wrongly claimed."""
    source, optimum = build()
    if optimum is None:
        optimum = source.solve(solver="CLARABEL")
    began = time.perf_counter()
    problem = ap.Problem.from_cvxpy(source)
    value = problem.solve(time_limit=seconds)
    elapsed = time.perf_counter() - began
    error = 0.0 if value == optimum else np.inf
    if value is not None and np.isfinite([value, optimum]).all():
        error = abs(value - optimum) / max(1.0, abs(optimum))
    finished = problem.status in ("optimal", "infeasible", "unbounded")
    wrong = finished and bool(error > ACCURACY)
    print(
        f"{name:38} {problem.status:12} {error:9.1e} {problem.result.slots:9,} {elapsed:8.2f}"
        + "  WRONG" * wrong,
        flush=True,
    )
    return finished and not wrong, wrong


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", help="the Python file that defines the groups")
    parser.add_argument("groups", nargs="*", default=["GRIDS", "QUADRATIC"])
    parser.add_argument("--only", default="", help="comma-separated parts of case names")
    parser.add_argument("--seconds", type=float, help="the time limit for each case")
    options = parser.parse_args()
    cases = runpy.run_path(options.cases)
    warnings.simplefilter("ignore")
    market().problem.solve()  # Loads the compiled code, so that no case is charged for it.
    any_wrong = False
    for group in options.groups:
        print(f"{group:38} {'status':12} {'error':>9} {'slots':>9} {'seconds':>8}")
        outcomes = [
            run_case(name, build, options.seconds or SECONDS.get(group, 10.0))
            for name, build in cases[group].items()
            if any(part in name for part in options.only.split(","))
        ]
        solved, wrong = np.sum(outcomes, axis=0) if outcomes else (0, 0)
        print(f"{solved} of {len(outcomes)} solved to {ACCURACY:g}, {wrong} wrongly claimed\n")
        any_wrong |= bool(wrong)
    return int(any_wrong)


if __name__ == "__main__":
    raise SystemExit(main())
