"""As `check` reads an atom, and in normal form, it is the function that CVXPY evaluates."""

import cvxpy as cp
import numpy as np
import pytest
from atom_table import AFFINE, NONLINEAR, Case, formulas

from asynppg.modeling.explanation.homework.elimination import Rewriting
from asynppg.modeling.explanation.homework.evaluation import At
from asynppg.modeling.explanation.homework.normal_form import Terms
from asynppg.modeling.explanation.homework.reading import Reading
from asynppg.modeling.reference.centralized import quietly

EXPLICIT = [text for heading, text in NONLINEAR.items() if heading != "Transforms"]


@pytest.mark.filterwarnings("ignore:conv is deprecated")
@pytest.mark.parametrize("formula", formulas("\n".join([*EXPLICIT, AFFINE])))
def test_an_atom_keeps_its_value(formula):
    case, rng = Case(formula), np.random.default_rng(0)
    for variable in case.variables:
        value = rng.uniform(0.1, 0.4, variable.shape)
        is_symmetric = variable.attributes["symmetric"]
        variable.value = value @ value.T + np.eye(len(value)) if is_symmetric else value
    with quietly():
        cost = case.cost()
        read = Reading(cp.Problem(cp.Minimize(cost)), case.variables, 0, {})
        normal = Rewriting(Terms(), {}, read.end, read.end)(read.cost)
        at = At(np.concatenate([np.ravel(v.value, "F") for v in case.variables]), 0.0, 0.0)
        expected = pytest.approx(cost.value, nan_ok=True)
        assert at(read.cost)[0] == expected and at(normal)[0] == expected
