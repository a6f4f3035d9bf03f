"""Model, solve, check and teach multi-agent convex optimization with CVXPY and Asyn-PPG."""

from asynppg.backend.errors import ModelError
from asynppg.backend.network import Network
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
