"""L and mu for the blocks of one formula: established over their boxes, or taken from the user."""

from typing import NamedTuple

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.translators.symbolic.breakpoints import Blocks, Flaw, off_the_breakpoints
from asynppg.translators.symbolic.parts import Part
from asynppg.translators.symbolic.proving import Curvature, bound_curvature
from asynppg.translators.symbolic.template import Template, exact

# A second try, with a block's numbers written into the formula, is slow, so few blocks get one.
_SECOND_TRIES = 50


class Constants(NamedTuple):
    lipschitz: Array
    mu: Array
    #: The boxes on which the backend is to evaluate the formula.
    blocks: Blocks
    #: Where only the user's word says that L is finite, or that the curvature has a floor.
    is_trusted: Array


def establish(
    template: Template, blocks: Blocks, sign: Array, given_lipschitz: Array, given_mu: Array
) -> Constants:
    """The constants of `sign * formula`. What the user did not give is NaN. Raises a `Flaw`."""
    count = len(sign)
    total = Curvature(*(np.full(count, start) for start in (np.inf, 0.0, np.inf, 0.0)))
    inner = blocks.take(np.arange(count))
    for part in template.parts:
        columns = [template.variables.index(symbol) for symbol in part.variables]
        own = Blocks(blocks.lower[:, columns], blocks.upper[:, columns], blocks.constants)
        with np.errstate(all="ignore"):
            found = _curvature(part, own, sign, np.isnan(given_mu))
            inner.lower[:, columns], inner.upper[:, columns], _ = off_the_breakpoints(part, own)
        for whole, piece, join in zip(total, found, (np.minimum, np.maximum) * 2):
            join(whole, piece, out=whole)
    lipschitz = np.where(np.isnan(given_lipschitz), total.most, given_lipschitz)
    mu = np.where(np.isnan(given_mu), total.least, given_mu)
    # Where no L holds on the whole box, the user's is about the region that the iterates visit.
    too_small = np.isfinite(total.most) & (given_lipschitz < total.most_seen * (1 - 1e-9))
    flaws = {
        "no L": (np.isinf(lipschitz), lipschitz),
        "unproved": (mu < 0, mu),
        "small L": (too_small, total.most_seen),
        "large mu": (
            given_mu > total.least_seen + 1e-9 * given_mu + 1e-9 * lipschitz,
            total.least_seen,
        ),
    }
    for kind, (flawed, fact) in flaws.items():
        for block in np.flatnonzero(flawed)[:1]:
            raise Flaw(kind, block, {}, fact[block])
    is_trusted = np.isinf(total.most) | (total.least < 0) | ((mu > 0) & (total.least <= 0))
    return Constants(lipschitz, np.minimum(mu, lipschitz), inner, is_trusted)


def _curvature(part: Part, blocks: Blocks, sign: Array, needs_proof: Array) -> Curvature:
    found = bound_curvature(part, blocks, sign)
    unproved = np.flatnonzero(needs_proof & (found.least < 0))
    if not part.constants or len(unproved) > _SECOND_TRIES:
        return found
    for block in unproved.tolist():
        numbers = dict(zip(part.constants, map(exact, blocks.constants[block])))
        concrete = Part([term.xreplace(numbers) for term in part.terms], part.variables, ())
        try:
            found.least[block] = bound_curvature(
                concrete, blocks.take([block]), sign[[block]]
            ).least[0]
        except Flaw as flaw:
            flaw.block = int(block)
            raise
        if found.least[block] < 0:
            break
    return found
