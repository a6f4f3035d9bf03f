"""Figures of a model and of its runs. Importing this package imports matplotlib."""

from asynppg.modeling.plots.clocks import clock
from asynppg.modeling.plots.coupling import graph
from asynppg.modeling.plots.errors import compare, error
from asynppg.modeling.plots.pricing import prices
from asynppg.modeling.plots.sweeps import sweep
from asynppg.modeling.plots.trajectories import states

__all__ = ["clock", "compare", "error", "graph", "prices", "states", "sweep"]
