"""Whether some agent's own constraints admit no point. Each agent can tell without the network."""

from dataclasses import replace

import numpy as np

from asynppg.backend.arrays import Array, run_extremes
from asynppg.backend.certificates import Conflict
from asynppg.backend.driver import Start
from asynppg.backend.form import StandardForm
from asynppg.backend.network import Network
from asynppg.backend.part import agreed_labels
from asynppg.backend.run import Limits
from asynppg.backend.schedule import Schedule
from asynppg.backend.solve import Settings, solve

#: Larger or harder local sets are left to the run itself, which looks for the same certificate.
LARGEST_SCREENED = 20_000
_MOST_UPDATES = 250


def find_empty_set(
    form: StandardForm, start: Start | None, deadline: float
) -> tuple[Conflict, Array] | None:
    """A conflict among local rows alone, and the point at which it showed."""
    lengths = np.diff(form.A.indptr)
    if not len(lengths) or lengths.min() > LARGEST_SCREENED:
        return None
    rows = _local_rows(form)
    if not 0 < lengths[rows].sum() <= LARGEST_SCREENED:
        return None
    kept = np.isin(form.owner, form.owner[form.A[rows].indices])
    kept[np.setdiff1d(form.slack[form.slack >= 0], form.slack[rows])] = False
    columns, position = np.flatnonzero(kept), np.cumsum(kept) - 1
    local = replace(
        form,
        costs=form.costs.domain().select(columns),
        A=form.A[rows][:, columns],
        owner=form.owner[columns],
        slack=np.where(form.slack[rows] >= 0, position[form.slack[rows]], -1),
    )
    settings = Settings("restarted", Limits(1e-6, _MOST_UPDATES, deadline), "none")
    start = Start(start.x[columns], np.zeros(len(rows))) if start else None
    ending = solve(
        local, Schedule(Network(), form.agent_count, np.zeros(0)), settings, start
    ).ending
    if ending.reason == "interrupted":
        raise KeyboardInterrupt
    if ending.conflict is None:
        return None
    of_rows, (of_columns, x) = np.zeros(len(lengths)), np.zeros((2, form.costs.size))
    of_rows[rows], of_columns[columns] = ending.conflict.rows, ending.conflict.columns
    x[columns] = ending.point.x
    return Conflict(of_rows, of_columns, ending.conflict.shortfall), x


def _local_rows(form: StandardForm) -> Array:
    least, greatest = run_extremes(form.owner[form.A.indices], form.A.indptr)
    if not (least == greatest).any():
        return np.zeros(0, dtype=int)
    with_slack = np.flatnonzero(form.slack >= 0)
    by_row = form.costs.select(form.slack[with_slack]).spread(with_slack, len(least), 0.0)
    return np.flatnonzero(agreed_labels(by_row, least, greatest) >= 0)
