"""On a worker: running the user's `build`, and translating the agent that it returns."""

import pickle
import threading
import traceback
import warnings
from collections.abc import Mapping, Sequence
from types import TracebackType
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.common.errors import ModelError
from asynppg.backend.sites.messages import Clash
from asynppg.backend.sites.site import Held
from asynppg.backend.termination.certificates import Conflict
from asynppg.backend.termination.residuals import Residuals
from asynppg.modeling.decomposition import declaring
from asynppg.modeling.decomposition.agent import Agent
from asynppg.modeling.reference import centralized
from asynppg.modeling.remote.checking import appraise
from asynppg.modeling.solving.cost import cost_at
from asynppg.modeling.verification import pieces
from asynppg.modeling.verification.pieces import Minimum, Terms
from asynppg.modeling.verification.unpooled import Appraisal
from asynppg.translators.canon.flattening import Flattening
from asynppg.translators.canon.reader import ModelReader
from asynppg.translators.compat import internals
from asynppg.translators.compat.nesting import with_room
from asynppg.translators.ir.affine import Affine, stack
from asynppg.translators.ir.declaration import Declaration, Origin, Outline
from asynppg.translators.ir.naming import brief, kind_of
from asynppg.translators.reductions.chain import Translation
from asynppg.translators.reductions.conflicts import Infeasible

_RETURNS = 'It must return (agent, {"name": affine expression}).'
# Python's warnings can be caught by only one thread at a time.
_CATCHING = threading.RLock()


class Built(NamedTuple):
    outline: Outline
    #: The texts of the warnings that building drew.
    warnings: tuple[str, ...]


class Failure(NamedTuple):
    #: The agent's, if `build` had come so far as to name one.
    name: str | None
    account: str


class _Translated:
    """A `Translated` of the backend."""

    def __init__(self, site: "Site", translation: Translation) -> None:
        self._site, self.translation, self.form = site, translation, translation.form
        self.exposure = site.entries.matrix(self.form.costs.size)
        self.offset = site.entries.offset
        self.misses_its_limits = translation.misses_its_limits

    @with_room
    def cost(self, x: Array, residuals: Residuals) -> float:
        flattening = self.translation.flattening
        with self._site.lock:
            for variable, value in flattening.values(x):
                internals.save_value(variable, value)
            return cost_at(flattening, x[: flattening.after.size], residuals)

    def blame(self, conflict: Conflict, x: Array) -> Clash:
        if not (conflict.rows.any() or conflict.columns.any()):
            return Clash((), conflict.shortfall)
        return self._site.clash(self.translation.blame(conflict, x))


class Site:
    """One agent, and the affine expressions in it that the coupling may use."""

    def __init__(self, agent: Agent, exposed: Mapping[str, cp.Expression]) -> None:
        self.declaration, self.exposed = declaring.declare((agent,), (), ()), exposed
        self.held: dict[int, Held] = {}
        #: Solves that share the site take turns with the values of its variables.
        self.lock = threading.RLock()
        self._flattening = Flattening(self.declaration)
        self.entries = _entries(self._flattening, exposed)
        self._translated: dict[bool, _Translated | Clash] = {}

    @with_room
    def translated(self, is_literal: bool) -> _Translated | Clash:
        with self.lock:
            if is_literal not in self._translated:
                try:
                    translation = Translation(self._flattening, is_literal=is_literal)
                    self._translated[is_literal] = _Translated(self, translation)
                except Infeasible as found:
                    self._translated[is_literal] = self.clash(found)
            return self._translated[is_literal]

    def clash(self, found: Infeasible) -> Clash:
        origins = (self._flattening.after.origins[number] for number in found.origins)
        return Clash(tuple(map(self.declaration.position, origins)), found.shortfall)

    @with_room
    def appraise(self, ticket: int, prices: Sequence[Array], terms: Terms) -> Appraisal | None:
        """The point of a solve, as CVXPY finds it. None if that is no longer here."""
        if (held := self.held.get(ticket)) is None:
            return None
        variables, value_of = list(self.declaration.variables()), self._flattening.value_of
        tiny = 0 * held.x if held.negligible is None else held.negligible
        values, negligible = ({v.id: value_of(v, x) for v in variables} for x in (held.x, tiny))
        with self.lock, centralized.quietly():
            return appraise(self.declaration, self.exposed, values, negligible, prices, terms)

    @with_room
    def is_empty(self, terms: Terms) -> tuple[bool, str]:
        with self.lock, centralized.quietly():
            return pieces.is_empty(self.declaration, terms)

    @with_room
    def least_payment(self, prices: Sequence[Array], terms: Terms) -> Minimum:
        with self.lock, centralized.quietly():
            pairs = list(zip(self.exposed.values(), prices))
            return pieces.least_payment(self.declaration, pairs, terms)

    def outline(self) -> Outline:
        (party,) = self.declaration.parties
        shapes = {name: expression.shape for name, expression in self.exposed.items()}
        size = sum(variable.size for variable in party.variables)
        counts = len(party.variables), size, len(party.costs), len(party.constraints)
        return Outline(party.name, party.members, shapes, *counts)


def _entries(flattening: Flattening, exposed: Mapping[str, cp.Expression]) -> Affine:
    """All exposed entries in turn, in terms of the agent's columns."""
    declaration: Declaration = flattening.after.declaration
    reader, found = ModelReader(declaration), []
    reader.entries.update(flattening.entries)
    for name, expression in exposed.items():
        subject = f"{declaration.parties[0].label} exposes `{brief(expression)}` as {name!r}"
        for variable in expression.variables():
            if variable.id not in flattening.entries:
                raise ModelError(
                    f"The {subject}, but does not own {variable.name()}. Add it to the agent with "
                    f"variables=[{variable.name()}]."
                )
        reader.begin(Origin(0, "exposed", expression))
        reading = reader.read(expression) if expression.is_affine() else None
        if reading is None or reading.atoms:
            raise ModelError(
                f"The {subject}, which is not affine. Expose a new variable t, and give the agent "
                "a constraint that bounds the expression by t."
            )
        found.append(reading.affine.tidied())
        if not np.isfinite(found[-1].values.sum() + found[-1].offset.sum()):
            raise reader.number_error()
    return stack(found)


def _checked(returned: object) -> tuple[Agent, dict[str, cp.Expression]]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise ModelError(f"It returned {kind_of(returned)}. {_RETURNS}")
    agent, exposed = returned
    if not isinstance(agent, Agent) or not isinstance(exposed, Mapping):
        raise ModelError(f"It returned {kind_of(agent)} and {kind_of(exposed)}. {_RETURNS}")
    for name, expression in exposed.items():
        if not isinstance(name, str) or not isinstance(expression, cp.Expression):
            raise ModelError(f"It exposes {kind_of(expression)} as {name!r}. {_RETURNS}")
        if expression.is_complex() or not expression.size:
            raise ModelError(f"It exposes {name!r}, which is complex or empty. Leave it out.")
    return agent, dict(exposed)


@with_room
def build_site(pickled_build: bytes, *arguments: object) -> tuple[Site | None, Built | Failure]:
    """No exception leaves the worker, since one may hold the agent's data. Its text does."""
    try:
        with _CATCHING, warnings.catch_warnings(record=True) as caught:
            returned = pickle.loads(pickled_build)(*arguments)
    except (Exception, SystemExit) as error:
        theirs = error.__traceback__.tb_next if error.__traceback__ else None
        lines = traceback.format_exception(type(error), error, theirs)
        return None, Failure(_name_in(theirs), "".join(lines))
    first = returned[0] if isinstance(returned, tuple | list) and returned else returned
    try:
        site = Site(*_checked(returned))
        site.translated(False)
    except ModelError as error:
        return None, Failure(first.name if isinstance(first, Agent) else None, str(error))
    ours = (each for each in caught if each.category is UserWarning)
    return site, Built(site.outline(), tuple(dict.fromkeys(str(each.message) for each in ours)))


def _name_in(trace: TracebackType | None) -> str | None:
    """That of an agent which the failed calls had made, or were making."""
    for frame, _ in reversed(list(traceback.walk_tb(trace))):
        for value in frame.f_locals.values():
            if isinstance(value, Agent):
                name = value.name if hasattr(value, "_party") else frame.f_locals.get("name")
                return name if isinstance(name, str) else None
    return None
