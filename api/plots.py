"""Figures of a model and of its runs, drawn with matplotlib.

Each function takes a solved `Problem`, a `Result` or the table of a sweep, draws on `ax` or on a
new figure, and returns the axes.
"""

from asynppg.modeling.plots import clock, compare, error, graph, prices, states, sweep

__all__ = ["clock", "compare", "error", "graph", "prices", "states", "sweep"]
