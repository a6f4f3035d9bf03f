"""A solve of a model with remote agents, and what their sites add to its verdict."""

import numpy as np

from asynppg.backend.algorithms.base import Settings, Start
from asynppg.backend.algorithms.solve import Outcome
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.sites.messages import Visited
from asynppg.backend.sites.splitting import StandIns
from asynppg.translators.ir.declaration import Declaration
from asynppg.translators.ir.model import Solution
from asynppg.translators.reductions.chain import Translation
from asynppg.translators.reductions.conflicts import Infeasible


def solve_with_sites(
    translation: Translation, schedule: Schedule, settings: Settings, start: Start | None
) -> tuple[Outcome, Visited]:
    """Raises `Infeasible` if a remote agent's own constraints cannot all hold."""
    from asynppg.backend.sites.solving import SiteSolve  # It imports Dask.

    flattening, declaration = translation.flattening, translation.model.declaration
    stand_ins, residents = [], []
    for number, party in declaration.remote.items():
        columns = [flattening.entries[variable.id].columns for variable in party.variables]
        agent = int(declaration.first_agents[number])
        stand_ins.append(StandIns(agent, np.concatenate([np.zeros(0, int), *columns])))
        residents.append(party.resident)
    given = translation.form, stand_ins, residents, schedule, settings, translation.is_literal
    solve = SiteSolve(*given)
    outcome = solve.run(start)
    for number, found in zip(declaration.remote, solve.visited.findings):
        if found.clash and found.is_empty:
            nothing_here = Solution.zero(flattening.after)
            blamed = Infeasible(flattening, nothing_here, found.clash.shortfall)
            blamed.add_remote(declaration, number, found.clash.places)
            raise blamed
    assert outcome is not None
    return outcome, solve.visited


def add_clashes(proof: Infeasible, declaration: Declaration, visited: Visited) -> None:
    for number, found in zip(declaration.remote, visited.findings):
        if found.clash and found.clash.places:
            proof.add_remote(declaration, number, found.clash.places)


def remote_costs(declaration: Declaration, visited: Visited | None) -> dict[int, float]:
    """By the number of the party."""
    findings = visited.findings if visited else ()
    return {number: found.standing.cost for number, found in zip(declaration.remote, findings)}
