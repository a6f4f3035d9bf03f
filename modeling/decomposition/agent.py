"""Agents and populations."""

from collections.abc import Iterable
from typing import TypeAlias

import cvxpy as cp

from asynppg.backend.common.errors import ModelError, suggestion
from asynppg.modeling.rendering.console import legible
from asynppg.modeling.validation import checks
from asynppg.modeling.validation.labels import checked_labels
from asynppg.modeling.validation.warnings import warn_of_assignment
from asynppg.translators.compat.nesting import with_room
from asynppg.translators.ir.declaration import Declaration, Party
from asynppg.translators.ir.naming import brief

#: Each is one item, or any nesting of lists and generators of them.
Costs: TypeAlias = "cp.Expression | float | Iterable[Costs] | None"
Constraints: TypeAlias = "cp.Constraint | bool | Iterable[Constraints] | None"
Variables: TypeAlias = "cp.Variable | Iterable[Variables] | None"

_KEYWORDS = ("smooth", "nonsmooth", "cost", "constraints", "variables")
_SYNONYMS = {
    **dict.fromkeys(["objective", "costs"], "cost"),
    **dict.fromkeys(["subject_to", "constraint"], "constraints"),
    **dict.fromkeys(["h", "non_smooth"], "nonsmooth"),
    **dict.fromkeys(["labels", "names", "index"], "members"),
    "f": "smooth",
}
_MOST_SHOWN = 4


class Agent:
    """One decision maker. It owns every variable in its terms and constraints.

    Args:
        name: Unique within a problem.
        smooth: Differentiable convex terms (f_i): an expression or a list of them.
        nonsmooth: Convex terms that may have kinks (h_i).
        cost: Convex terms of either kind, which are sorted for you.
        constraints: Convex constraints on this agent's variables alone.
        variables: Further variables to own, such as those that appear only in the coupling.
    """

    _axis = 0

    @with_room
    def __init__(
        self,
        name: str,
        *,
        smooth: Costs = 0,
        nonsmooth: Costs = 0,
        cost: Costs = 0,
        constraints: Constraints = (),
        variables: Variables = (),
        **unknown: object,
    ) -> None:
        many = isinstance(self, Population)
        if not isinstance(name, str) or not name:
            raise ModelError(
                f"An agent's name must be a string that is not empty, not {brief(name)}."
            )
        where = f"{'population' if many else 'agent'} {name!r}"
        for keyword in unknown:
            keywords = (*_KEYWORDS, "members") if many else _KEYWORDS
            hint = suggestion(_SYNONYMS.get(keyword, keyword), keywords)
            raise ModelError(f"The {where} has no option {keyword!r}. {hint}")
        costs = tuple(
            (keyword, term)
            for keyword, given in (("smooth", smooth), ("nonsmooth", nonsmooth), ("cost", cost))
            for term in checks.cost_terms(given, keyword, where, vectors=many)
        )
        local = tuple(checks.constraint_list(constraints, "constraint", where))
        extra = [] if variables is None else list(checks.listed(variables))
        for item in extra:
            if not isinstance(item, cp.Variable):
                raise ModelError(
                    f"variables= of {where} holds `{brief(item)}`. List whole cp.Variable objects."
                )
        owned = tuple(
            checks.variables_in([*(term for _, term in costs), *local, *extra], where).values()
        )
        for variable in owned:
            checks.check_attributes(variable, where)
        members = _members(owned, costs, where, self._axis) if many else None
        self._party = Party(name, members, costs, local, owned, self._axis)
        self._listed = extra

    @property
    def name(self) -> str:
        return self._party.name

    @property
    def variables(self) -> tuple[cp.Variable, ...]:
        return self._party.variables

    @property
    def constraints(self) -> tuple[cp.Constraint, ...]:
        return self._party.constraints

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, value)
        keyword = _SYNONYMS.get(name, name)
        if keyword in _KEYWORDS and hasattr(self, "_party") and not self._holds(value):
            fix = f"Make a new agent with {keyword}=, or put a cp.Parameter in what is to change"
            warn_of_assignment(self._party.label, name, fix)

    def _holds(self, value: object) -> bool:
        """Whether it is only what the agent was made of, as a subclass may keep for itself."""
        party = self._party
        own = {id(item) for item in (*(term for _, term in party.costs), *party.constraints)}
        items = value if isinstance(value, list | tuple) else [value]
        return bool(items) and all(id(item) in own for item in items)

    def __repr__(self) -> str:
        party = self._party
        parts = [repr(party.name)]
        if party.members:
            parts.append(f"members={party.members}")
        terms = [f"{keyword}={brief(term)}" for keyword, term in party.costs[:_MOST_SHOWN]]
        parts += _cut_short(terms, len(party.costs))
        if party.constraints:
            shown = [brief(constraint) for constraint in party.constraints[:_MOST_SHOWN]]
            parts.append(f"constraints=[{', '.join(_cut_short(shown, len(party.constraints)))}]")
        return legible(f"{type(self).__name__}({', '.join(parts)})")

    @with_room
    def _repr_html_(self) -> str:
        from asynppg.modeling.explanation import lesson  # Loads SymPy.

        return lesson.view(type(self).__name__, Declaration((self._party,), (), ()))


class Population(Agent):
    """Many agents at once: row i of each variable belongs to member i, called `name[i]`.

    It takes the keywords of `Agent`. A cost is the total over the members, or a vector with an
    entry for each. No term or constraint may mix rows; that is checked when the model is
    translated.

    Args:
        members: A label for each row, as a list or a pandas Index. A member is then called
            `name[label]` wherever it is named.
    """

    def __init__(
        self,
        name: str,
        *,
        smooth: Costs = 0,
        nonsmooth: Costs = 0,
        cost: Costs = 0,
        constraints: Constraints = (),
        variables: Variables = (),
        members: Iterable[object] | None = None,
        **unknown: object,
    ) -> None:
        super().__init__(
            name,
            smooth=smooth,
            nonsmooth=nonsmooth,
            cost=cost,
            constraints=constraints,
            variables=variables,
            **unknown,
        )
        if members is not None:
            labels = checked_labels(members, len(self), self._party.label)
            self._party = self._party._replace(labels=labels)

    def __len__(self) -> int:
        return self._party.members or 0


class ColumnPopulation(Population):
    """What `from_cvxpy` makes of variables that have a column for each member."""

    _axis = -1


def _cut_short(shown: list[str], count: int) -> list[str]:
    return [*shown, "..."] if count > len(shown) else shown


def _members(
    variables: tuple[cp.Variable, ...],
    costs: tuple[tuple[str, cp.Expression], ...],
    where: str,
    axis: int,
) -> int:
    counts = {variable.shape[axis:][:1] for variable in variables}
    if len(counts) != 1 or counts == {()}:
        shapes = (
            ", ".join(f"{v.name()} has the shape {v.shape}" for v in variables) or "it has none"
        )
        raise ModelError(
            f"Every variable of {where} needs one row for each member, but {shapes}. Put the "
            "members on the first axis, and give a shared variable an Agent of its own."
        )
    members = variables[0].shape[axis]
    for keyword, term in costs:
        if term.size not in (1, members):
            raise ModelError(
                f"The {keyword} term `{brief(term)}` of {where} has {term.size} entries for "
                f"{members} members. Give one entry a member, or add it up with cp.sum."
            )
    return members
