"""Step rules: how far prices and agents may move in a slot, on a given network."""

from typing import NamedTuple

from asynppg.backend.network.schedule import Schedule


class StepRule(NamedTuple):
    """1/eta = P (L + weight column_norm / fraction), and the multiplier's step is damping * rho."""

    #: gamma, and c.
    damping: float
    fraction: float
    #: rho, as a multiple of weight * rate.
    boost: float = 1.0
    #: Coupling rows count this many times in the column norms, and their rates are so much lower.
    stiffness: float = 1.0
    #: Whether all coupling rows are priced behind a `Channel`, and their gamma there.
    is_relayed: bool = False
    relayed_damping: float | None = None
    #: The longest gap that running sums make up for. With 0 there are none.
    longest_gap: int = 0
    #: Whether it is the base iteration's. Then an agent reports the mean of its states in a slot.
    is_proved: bool = False
    #: Whether the orders alone set the steps, and the price stands in for the multiplier.
    is_paper: bool = False

    def at_hub(self) -> "StepRule":
        """The rule for the rows that the coordinator prices."""
        if self.relayed_damping is None:
            return self
        return self._replace(damping=self.relayed_damping, boost=1 / self.relayed_damping)


def paper_rule(schedule: Schedule) -> StepRule:
    """Its fraction serves the measurement of residuals alone."""
    fraction = fast_rule(schedule).fraction
    return StepRule(0.0, fraction, is_relayed=not schedule.is_reliable, is_paper=True)


def fast_rule(schedule: Schedule, caution: float = 1.0) -> StepRule:
    """The values come from experiment. `caution` shortens the steps, after they have failed."""
    is_delayed = schedule.network.max_delay > 0
    damping, fraction = (1 / 3, 0.6) if is_delayed else (1.0, 0.99)
    if schedule.is_reliable:
        return StepRule(damping / caution, fraction / caution)
    # An agent's own rows are not held up, so only the coupling rows slow down, by the round trip.
    age = 2 * schedule.mean_age + is_delayed / 2
    stiffness, relayed = caution * (1 + 1.5 * age), min(damping, 1 / (1 + 2.2 * age)) / caution
    return StepRule(
        damping, fraction, stiffness=stiffness, is_relayed=True, relayed_damping=relayed
    )


def error_weight(staleness: int) -> int:
    """C of the proof in docs/convergence.md, for messages that are at most so many slots old."""
    return (2 * staleness + 1) ** 2 + 1


def safe_rule(schedule: Schedule) -> StepRule:
    """The rule under which the base iteration is proved to converge."""
    network = schedule.network
    # A slot's mean is known when the slot ends, which with D > 0 is too late for the next one.
    staleness = schedule.staleness + (network.max_delay > 0)
    fraction = 1 / (4 * network.slot_width * error_weight(staleness) ** 2)
    is_relayed = staleness > 0 or not schedule.is_reliable
    return StepRule(1.0, fraction, is_relayed=is_relayed, longest_gap=staleness + 1, is_proved=True)
