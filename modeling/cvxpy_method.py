"""`cp_problem.solve(method="asynppg")`."""

from typing import Any

import cvxpy as cp

from asynppg.modeling.problem import Problem
from asynppg.translators import internals


def solve_with_asynppg(
    source: cp.Problem, agents: Any = None, algorithm: str = "restarted", **options: Any
) -> float | None:
    """Takes the options of `Problem.solve`, whose `method` is called `algorithm` here."""
    cache = internals.solver_cache(source)
    split, problem = cache.get("ASYNPPG", (None, None))
    if problem is None or split is not agents:
        problem = Problem.from_cvxpy(source, agents)
        cache["ASYNPPG"] = agents, problem
    previous = problem.result
    try:
        return problem.solve(method=algorithm, **options)
    finally:
        if (result := problem.result) is not None and result is not previous:
            seconds = (
                result.timings["translate"],
                result.timings["total"] - result.timings["translate"],
            )
            internals.save_outcome(
                source, result.status, result.value, seconds, result.slots, result
            )


def register() -> None:
    cp.Problem.register_solve("asynppg", solve_with_asynppg)
