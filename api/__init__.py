"""Model, solve, check and teach multi-agent convex optimization with CVXPY and Asyn-PPG."""

import importlib as _importlib
import typing as _typing

import cvxpy as _cvxpy

if _typing.TYPE_CHECKING:
    from asynppg.backend.common.errors import ModelError
    from asynppg.backend.network.network import Network
    from asynppg.backend.runtime.remote import ClusterError
    from asynppg.modeling.decomposition.agent import Agent, Population
    from asynppg.modeling.decomposition.consensus import consensus
    from asynppg.modeling.decomposition.symbolic import symbolic
    from asynppg.modeling.problem import Problem
    from asynppg.modeling.remote.agent import remote
    from asynppg.modeling.solving.result import Result, load
    from asynppg.modeling.verification.verify import Verification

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
    "load",
    "remote",
    "symbolic",
]
# Names load at their first use, so a program that only registers the method does not load numba.
_HOMES = {
    "Agent": "modeling.decomposition.agent",
    "ClusterError": "backend.runtime.remote",
    "ModelError": "backend.common.errors",
    "Network": "backend.network.network",
    "Population": "modeling.decomposition.agent",
    "Problem": "modeling.problem",
    "Result": "modeling.solving.result",
    "Verification": "modeling.verification.verify",
    "consensus": "modeling.decomposition.consensus",
    "load": "modeling.solving.result",
    "remote": "modeling.remote.agent",
    "symbolic": "modeling.decomposition.symbolic",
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
