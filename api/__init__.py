"""Model, solve, check and teach multi-agent convex optimization with CVXPY and Asyn-PPG."""

import importlib as _importlib
import typing as _typing

import cvxpy as _cvxpy

if _typing.TYPE_CHECKING:
    from asynppg.backend.errors import ModelError
    from asynppg.backend.network import Network
    from asynppg.backend.remote import ClusterError
    from asynppg.modeling.agent import Agent, Population
    from asynppg.modeling.consensus import consensus
    from asynppg.modeling.problem import Problem
    from asynppg.modeling.result import Result
    from asynppg.modeling.symbolic import symbolic
    from asynppg.modeling.verification import Verification

__version__ = "0.1.0"
__all__ = [
    "Agent",
    "ClusterError",
    "ModelError",
    "Network",
    "Population",
    "Problem",
    "Result",
    "Verification",
    "consensus",
    "symbolic",
]
# Names load at their first use, so a program that only registers the method does not load numba.
_HOMES = {
    "Agent": "modeling.agent",
    "ClusterError": "backend.remote",
    "ModelError": "backend.errors",
    "Network": "backend.network",
    "Population": "modeling.agent",
    "Problem": "modeling.problem",
    "Result": "modeling.result",
    "Verification": "modeling.verification",
    "consensus": "modeling.consensus",
    "symbolic": "modeling.symbolic",
}


def __getattr__(name: str) -> object:
    if name == "plots":
        return _importlib.import_module("asynppg.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'asynppg' has no attribute {name!r}")
    globals()[name] = getattr(_importlib.import_module(f"asynppg.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__", "plots"]


def _solve(source: _cvxpy.Problem, *arguments: _typing.Any, **options: _typing.Any) -> float | None:
    from asynppg.modeling.cvxpy_method import solve_with_asynppg

    return solve_with_asynppg(source, *arguments, **options)


_cvxpy.Problem.register_solve("asynppg", _solve)
