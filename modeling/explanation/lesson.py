"""Runs the translation, and tells each of its steps."""

import functools
from typing import Any

import cvxpy as cp

from asynppg.backend.network import Network
from asynppg.modeling import reference
from asynppg.modeling.assumptions import check_assumptions
from asynppg.modeling.explanation.document import Paragraph, Section
from asynppg.modeling.explanation.explanation import Explanation, Stage
from asynppg.translators.chain import translate
from asynppg.translators.declaration import Declaration


def _signed(step: Any, sign: float) -> cp.Problem:
    problem = step.to_cvxpy()
    return (
        problem
        if sign > 0
        else cp.Problem(cp.Maximize(-problem.objective.expr), problem.constraints)
    )


def explain(declaration: Declaration, sign: float, network: Network) -> Explanation:
    translation = translate(declaration)
    stages = [
        Stage(
            1,
            Section("The problem as declared", []),
            lambda: reference.centralized(declaration, sign),
        )
    ]
    for step in (translation.flattening, *translation.steps):
        if step.did_something:
            section = Section(step.title, [Paragraph([step.reason])])
            stages.append(Stage(len(stages) + 1, section, functools.partial(_signed, step, sign)))
    export = functools.partial(_signed, translation.steps[-1], sign)
    stages.append(Stage(len(stages) + 1, Section("The standard form P1", []), export))
    notes = [Paragraph([str(a)]) for a in check_assumptions(translation, network)]
    return Explanation(stages, [Section("The paper's assumptions", notes)])
