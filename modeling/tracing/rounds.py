"""The first rounds of ADMM or of dual decomposition, read from a real run and laid out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from asynppg.backend.algorithms.admm import ADMM
from asynppg.backend.algorithms.base import Settings, Start
from asynppg.backend.algorithms.driver import drive
from asynppg.backend.algorithms.rounds.base import InRounds
from asynppg.backend.algorithms.rounds.rows import CouplingRows
from asynppg.backend.algorithms.solve import new_run
from asynppg.backend.common.arrays import Array
from asynppg.backend.network.network import in_symbols
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.problem.form import StandardForm
from asynppg.backend.termination.status import Reason, Termination
from asynppg.modeling.rendering.phrases import counted
from asynppg.modeling.solving.termination import own_account
from asynppg.modeling.tracing.printing import Selection, Table, waiting
from asynppg.translators.reductions.chain import Translation

_LOAD = ("load", "= the sum of the agents' A_i x")
_TARGET = "= the allowed load nearest to load + {} / step, or a shared cost's prox there"
_ADMM = (
    ("new x", "= argmin of the agent's cost + price' A_i x + rho/2 |A_i (x - old x)|^2"),
    _LOAD,
    ("step", "= rho / n, where n agents share the row"),
    ("target", _TARGET.format("multiplier")),
    ("multiplier", "grows by step * (load - target)"),
    ("next price", "= multiplier + step * (load - target)"),
)
_DUAL = (
    ("new x", "= argmin of the agent's cost + price' A_i x"),
    _LOAD,
    ("target", _TARGET.format("price")),
    ("next price", "= price + step * (load - target)"),
)


@dataclass(frozen=True, eq=False)
class Round:
    """A price, the agents' answers, and what the coordinator makes of them.

    `state` is the x of P1 afterwards, and the other arrays go by row of A. If some agent has no
    answer to the price, all that would follow from it is None.
    """

    #: The slot in which the price leaves, from 1, and the slots then spent waiting.
    number: int
    waited: int
    price: Array
    #: ADMM's penalty. It is 0 under dual decomposition.
    rho: Array
    state: Array | None = None
    #: A x without the slacks, and the value that the coordinator then picks for it.
    load: Array | None = None
    target: Array | None = None
    step: Array | None = None
    multiplier: Array | None = None
    next_price: Array | None = None


class _WatchedRows(CouplingRows):
    def excess(self, load: Array, multiplier: Array, step: Array) -> Array:
        found = super().excess(load, multiplier, step)
        self.target, self.step = load - found, step
        return found


def watch_rounds(
    kind: type[InRounds], form: StandardForm, schedule: Schedule, settings: Settings, slots: int
) -> tuple[list[Round], Termination]:
    """The rounds that begin within so many slots, and how the run ended."""
    run = new_run(form, schedule, settings)
    method = kind(form, run, settings, Start.cold(form))
    method.rows = rows = _WatchedRows(method.layout)
    rounds: list[Round] = []
    update, retreat = method.update, method.retreat

    def opening() -> tuple[int, int, Array, Array]:
        trip, run.is_stopped = run.trips[-1], run.slot >= slots
        return trip.start + 1, len(trip) - 1, method.price, method.factor * method.penalty

    def watched_update(load: Array) -> None:
        sent = opening()
        update(load)
        state = method.layout.to_form(method.exchange.iterate()[0], rows.target)
        moved = rows.target, rows.step, method.multiplier, method.price
        rounds.append(Round(*sent, state, load, *moved))

    def watched_retreat() -> bool:
        rounds.append(Round(*opening()))
        return retreat()

    vars(method).update(update=watched_update, retreat=watched_retreat)
    method.open(settings.host)
    ended = drive(method)
    if ended.reason is Reason.INTERRUPTED:
        raise KeyboardInterrupt
    return rounds, ended


def round_tables(
    kind: type[InRounds],
    rounds: Sequence[Round],
    ended: Termination,
    translation: Translation,
    schedule: Schedule,
    agents: Array,
) -> Iterator[Table]:
    shown, is_admm = Selection(translation, agents, with_slacks=False), kind is ADMM
    title = f"{counted(len(rounds), 'round')} of {kind.title if is_admm else kind.title.lower()}"
    notes = [
        "The coordinator sends the price, and waits for every agent's answer.",
        "Unless rho= fixes it, rho changes now and then, and the next price takes the new step."
        if is_admm
        else "Unless step= fixes it, the step adapts in each round.",
    ]
    yield Table(
        f"{title} from x = 0, with {in_symbols(schedule.network)}",
        _ADMM if is_admm else _DUAL,
        notes + shown.notes(""),
    )
    before = np.zeros(translation.form.costs.size)
    for count, each in enumerate(rounds, 1):
        title = f"Round {count}, in slot {each.number:,}"
        late = waiting(schedule, each.number, each.waited)
        columns = {"price": each.price, "rho": each.rho if is_admm else None}
        if each.state is None:
            yield Table(title, [("Some agent finds no minimum at this price.",)], late)
        else:
            faced = {"A_i' price": translation.form.A.T @ each.price}
            table = shown.by_entry(title, {"x": before, **faced, "new x": each.state})
            yield table._replace(notes=late)
            before = each.state
        columns |= {"load": each.load, "target": each.target, "step": each.step}
        columns |= {"multiplier": each.multiplier if is_admm else None}
        yield from shown.by_row(columns | {"next price": each.next_price})
    if ended.agents is not None:
        account = own_account(translation.model.declaration, ended)
        yield Table("The end", [(f"{kind.title} gives up here.",)], [account])
    elif ended.reason is Reason.DESCENT:
        yield Table("The end", [("The cost falls without end along a ray.",)])
