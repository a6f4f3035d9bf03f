"""A solved problem as text for a person, and as JSON for a program."""

import json

import cvxpy as cp
import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.modeling.problem import Problem
from asynppg.modeling.rendering.phrases import counted, shorten
from asynppg.modeling.rendering.tables import table
from asynppg.modeling.solving.result import Result
from asynppg.modeling.verification.verify import Verification
from asynppg.translators.compat import internals
from asynppg.translators.ir.labels import plain_label
from asynppg.translators.ir.naming import brief

_MOST_ROWS, _MOST_NUMBERS = 20, 6
_OF_RESULT = (
    *("status", "value", "message", "method", "method_reason", "tol", "slots", "restarts"),
    *("messages", "workers", "primal_residual", "dual_residual", "gap", "timings"),
)
_OF_VERIFICATION = (
    *("ok", "verdict", "reference_solver", "reference_status", "reference_value"),
    *("objective_gap", "max_violation"),
)


def _values(problem: Problem) -> list[tuple[str, str, Array]]:
    return [
        (agent.name, variable.name(), internals.dense_value(variable))
        for agent in problem.agents
        for variable in agent.variables
        if internals.stored_value(variable) is not None
    ]


def _duals(problem: Problem) -> list[tuple[cp.Constraint, Array | list[Array]]]:
    found = [(item, getattr(item, "dual_value", None)) for item in problem.coupling]
    return [(item, dual) for item, dual in found if dual is not None]


def solution_tables(problem: Problem) -> list[str]:
    values, duals = _values(problem), _duals(problem)
    value_rows = [(agent, name, _numbers(value)) for agent, name, value in values[:_MOST_ROWS]]
    dual_rows = [(shorten(brief(item), 56), _numbers(dual)) for item, dual in duals[:_MOST_ROWS]]
    tables = []
    for title, rows, count in (
        ("Solution", value_rows, len(values)),
        ("Duals", dual_rows, len(duals)),
    ):
        notes = [f"And {count - len(rows):,} more; --format json gives all."]
        if rows:
            tables.append(table(title, rows, notes if count > len(rows) else []))
    return tables


def _numbers(value: Array | list[Array]) -> str:
    """A cone's dual is a list of arrays."""
    parts = value if isinstance(value, list) else [value]
    flat = np.concatenate([np.ravel(part) for part in parts])
    text = ", ".join(f"{number + 0.0:.4g}" for number in flat[:_MOST_NUMBERS])
    if len(flat) <= _MOST_NUMBERS:
        return text
    return f"{text}, ... ({counted(len(flat), 'entry', 'entries')})"


def _accounts(result: Result | None) -> list[dict[str, object]]:
    assert result is not None
    return [
        {
            "name": name,
            "members": account.members and list(map(plain_label, account.members)),
            **{key: getattr(account, key) for key in ("cost", "payment", "updates")},
        }
        for name, account in result.agents.items()
    ]


def as_json(problem: Problem, verification: Verification | None) -> str:
    answer = {name: getattr(problem.result, name) for name in _OF_RESULT}
    answer["variables"] = [
        {"agent": agent, "name": name, "value": value} for agent, name, value in _values(problem)
    ]
    answer["duals"] = [{"constraint": brief(item), "value": dual} for item, dual in _duals(problem)]
    answer["agents"] = _accounts(problem.result)
    answer["verification"] = None
    if verification is not None:
        answer["verification"] = {name: getattr(verification, name) for name in _OF_VERIFICATION}
    return json.dumps(_plain(answer), indent=2, allow_nan=False)


def _plain(item: object) -> object:
    """JSON has no infinity and no NaN, so both become null."""
    if isinstance(item, np.ndarray | np.generic):
        return _plain(item.tolist())
    if isinstance(item, dict):
        return {key: _plain(value) for key, value in item.items()}
    if isinstance(item, list):
        return [_plain(value) for value in item]
    return None if isinstance(item, float) and not np.isfinite(item) else item
