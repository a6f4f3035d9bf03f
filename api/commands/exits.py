"""The exit codes."""

from enum import IntEnum


class Exit(IntEnum):
    OK = 0
    FAILED = 1
    BAD_INPUT = 2
    NO_SOLUTION = 3
    # As a shell reports the two signals.
    INTERRUPTED = 130
    BROKEN_PIPE = 141


HELP = """\
exit code:
  0  the answer passed the cross-check against CVXPY (with --no-verify: it is optimal)
  1  it did not
  2  the flags, the file or the model are wrong
  3  the model is infeasible or unbounded"""
