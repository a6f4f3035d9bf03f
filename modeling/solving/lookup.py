"""Between the numbers of P1's agents, columns and rows, and the user's names for them."""

import bisect
from collections.abc import Iterable

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.common.errors import ModelError, suggestion
from asynppg.modeling.solving import termination
from asynppg.translators.canon.flattening import Flattening
from asynppg.translators.ir.declaration import Declaration
from asynppg.translators.ir.naming import brief, is_named
from asynppg.translators.reductions.chain import Translation
from asynppg.translators.reductions.conflicts import Infeasible


def translate_or_refuse(declaration: Declaration) -> Translation:
    """For a view of P1, which a model that is plainly infeasible does not reach."""
    flattening = Flattening(declaration)
    try:
        return Translation(flattening)
    except Infeasible as found:
        raise ModelError(termination.describe_conflict(flattening.after, found)[1]) from None


def agents_by_name(declaration: Declaration, names: Iterable[str], option: str) -> list[range]:
    """The numbers that each name stands for: an agent, a population, or a member's `name[i]`."""
    found = []
    for name in names:
        agents = declaration.agents_named(name) if isinstance(name, str) else range(0)
        if not agents:
            hint = suggestion(name, (party.name for party in declaration.parties))
            raise ModelError(f"{option} names {name!r}, which is not an agent. {hint}")
        found.append(agents)
    return found


def find_agents(declaration: Declaration, wanted: object) -> Array:
    """The numbers of some agents, each given as an `Agent` or by name."""
    items = wanted if isinstance(wanted, list | tuple | set) else [wanted]
    if not items:
        raise ModelError("agents= is empty. Name at least one agent, or leave it out.")
    names = [item._party.name if hasattr(item, "_party") else str(item) for item in items]
    return np.unique(np.concatenate(agents_by_name(declaration, names, "agents=")))


def entry_name(translation: Translation, column: int) -> str:
    """Such as `p`, `charge[3, 5]` or `slack 2`."""
    blocks = translation.model.blocks
    number = bisect.bisect_right(blocks, column, key=lambda block: block.start) - 1
    block = blocks[number]
    if block.kind != "variable":
        before = sum(other.size for other in blocks[:number] if other.kind == block.kind)
        return f"{block.kind} {before + column - block.start + 1}"
    variable = block.source
    name = variable.name() if is_named(variable) else "x"
    if not variable.shape:
        return name
    entries = translation.flattening.entries[variable.id]
    position = entries.rows[np.argmax(entries.columns == column)]
    index = np.unravel_index(position, variable.shape, order="F")
    return f"{name}[{', '.join(map(str, index))}]"


def entry_of(declaration: Declaration, position: int) -> str:
    """Such as: `charge[3, 5]` of agent 'home[3]'. Entries are counted through all variables."""
    for number, party in enumerate(declaration.parties):
        for variable in party.variables:
            if position < variable.size:
                index = np.unravel_index(position, variable.shape, order="F")
                entry = f"[{', '.join(map(str, index))}]" if index else ""
                agent = declaration.first_agents[number] + party.member_of(
                    variable, np.array(position)
                )
                return f"`{variable.name()}{entry}` of agent {declaration.agent_name(agent)!r}"
            position -= variable.size
    raise IndexError(position)


def row_source(translation: Translation, row: int) -> str:
    """The constraint or the term that a row of A comes from, as the user wrote it."""
    model = translation.model
    return brief(model.origins[model.rows.origin[row]].item)
