"""Model, solve, check and teach multi-agent convex optimization with CVXPY and Asyn-PPG."""

import importlib as _importlib

from asynppg.backend.errors import ModelError
from asynppg.backend.network import Network
from asynppg.backend.remote import ClusterError
from asynppg.modeling import cvxpy_method as _cvxpy_method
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

_cvxpy_method.register()


def __getattr__(name: str) -> object:
    if name == "plots":  # It imports matplotlib.
        return _importlib.import_module("asynppg.plots")
    raise AttributeError(f"module 'asynppg' has no attribute {name!r}")
