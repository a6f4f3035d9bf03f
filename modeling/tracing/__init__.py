"""The first slots of a run, tick by tick.

`watching` reads the solver's own state after each slot, `slots` puts it in P1's terms, and
`printing` lays it out. `trips` lays out the round trips of Newton's method, and `rounds`
watches and lays out those of the baselines.
"""

from asynppg.modeling.tracing.tracer import Trace, trace

__all__ = ["Trace", "trace"]
