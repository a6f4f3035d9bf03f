"""What several test files share."""

import functools
import runpy
from pathlib import Path

import numpy as np
import pytest

import asynppg as ap

DELAYED = ap.Network(slot_width=4, max_delay=2, seed=1)
_OUTSIDE = Path(__file__).resolve().parents[2] / "shared" / "cases.py"


@functools.cache
def _outside_cases():
    return runpy.run_path(str(_OUTSIDE))


def outside_cases(group):
    """A group of outside models. They are not part of the repository, so tests of them may skip."""
    if not _OUTSIDE.exists():
        pytest.skip("the outside models are not beside this checkout")
    return _outside_cases()[group]


def assert_agrees_with_cvxpy(problem, tol=1e-5, **options):
    """Solve both ways and compare the values. The variables end up holding Asyn-PPG's point."""
    expected = problem.to_cvxpy().solve(solver="CLARABEL")
    value = problem.solve(**options)
    assert problem.status == "optimal", problem.result
    assert np.isclose(value, expected, rtol=tol, atol=tol), (value, expected)
    return value
