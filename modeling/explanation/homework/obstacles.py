"""What keeps a reformulation from being P1.

In P1 each coordinate has one agent, and nothing but rows a'x = 0 has the coordinates of two. An
agent's own constraints may stand as they are, since they are the indicator in its h_i.
"""

from typing import NamedTuple

import numpy as np

from asynppg.modeling.explanation.homework.forms import ONE, Form, Row, coordinates, terms_in
from asynppg.modeling.explanation.homework.reading import Reading
from asynppg.translators.ir.declaration import Declaration
from asynppg.translators.ir.naming import brief

_LIFT = "give its argument a variable of its own, and tie that to the others by an equation"


class _Bond(NamedTuple):
    """Something whose coordinates must all have one agent."""

    keys: set[int]
    subject: str
    fix: str


def _bond(row: Row, own: Reading) -> _Bond | None:
    (source,), is_linear = row.sources, not terms_in(row.form)
    if not is_linear:
        kind, fix = "constraint", "give each agent's part a variable, and tie them by an equation"
    elif not row.is_equality:
        kind, fix = "inequality", "make it an equation with a slack"
    elif ONE in row.form:
        kind, fix = "equation", "move its constant into a slack that is held at that value"
    elif source in own.in_indicators:
        kind, fix = "equation", "take it out of the indicator, to be a row of A"
    else:
        return None
    subject = f"the {kind} {source}" if source.startswith("`") else source
    return _Bond(coordinates(row.form), subject, fix)


def _agents(declaration: Declaration) -> list[int]:
    """The agent of each of the model's coordinates."""
    found: list[int] = []
    for party, first in zip(declaration.parties, declaration.first_agents):
        for variable in party.variables:
            found += (first + party.member_of(variable, np.arange(variable.size))).tolist()
    return found


def obstacles(declaration: Declaration, own: Reading, images: list[Form]) -> list[str]:
    """A clause for each, with the fix."""
    found: dict[str, str] = {}

    def note(subject: str, agents: list[int], fix: str) -> None:
        if subject not in found:
            first, second = (repr(declaration.agent_name(agent)) for agent in agents[:2])
            found[subject] = f"{subject} joins {first} and {second}, so {fix}"

    holder: dict[int, int] = {}
    for image, agent in zip(images, _agents(declaration)):
        for key in coordinates(image):
            if holder.setdefault(key, agent) != agent:
                subject = f"the variable `{own.variable_at(key).name()}`"
                note(subject, [holder[key], agent], "give each agent a variable of its own")
    bonds = [
        _Bond(term.coordinates, f"the cost `{brief(own.atoms[term])}`", _LIFT)
        for term in terms_in(own.cost)
    ]
    bonds += [bond for row in own.rows if (bond := _bond(row, own))]
    # Slacks and lifts that are bound together form a group, which goes to the first agent it meets.
    group: dict[int, int] = {}

    def leader(key: int) -> int:
        while key in group:
            key = group[key]
        return key

    for keys, subject, fix in sorted(bonds, key=lambda bond: len(bond.keys)):
        leaders = sorted({leader(key) for key in keys}, key=lambda key: (key not in holder, key))
        agents = sorted({holder[key] for key in leaders if key in holder})
        if len(agents) > 1:
            note(subject, agents, fix)
        else:
            group |= {key: leaders[0] for key in leaders if key not in holder and key != leaders[0]}
    return list(found.values())
