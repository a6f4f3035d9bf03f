"""Figures of a model and of its runs, drawn with matplotlib.

Each function takes a solved `Problem` or a `Result`, draws on `ax` or on a new figure, and
returns the axes.
"""

from asynppg.modeling.plots import clock, compare, error, graph, prices, states

__all__ = ["clock", "compare", "error", "graph", "prices", "states"]
