"""The slot-based asynchronous network, as a user describes it."""

import numbers
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from asynppg.backend.common.arrays import Array
from asynppg.backend.common.errors import ModelError, require_choice, require_whole, suggestion

_SYNONYMS = {"H": "slot_width", "D": "max_delay", "latency": "lag", "drop": "loss"}
WIDEST_SLOT = 100_000
LONGEST_LAG = 10_000
#: An outage that ends later than this, or never, is cut to it. No run gets so far.
_LAST_SLOT = 2**53


class Network:
    """When agents act, and how late they hear of each other. The default is synchronous.

    Args:
        slot_width: Ticks in a slot (H). Agents hear of each other only when a slot starts.
        max_delay: The most ticks by which the state they hear is out of date (D), at most H.
        rates: Each agent's chance to act on a tick: one number for all, a sequence in the
            agents' order, or a mapping from names. An agent always acts at least once a slot.
        clock: A boolean array, ticks by agents, that says who acts when. It is repeated. With
            neither `rates` nor `clock`, an agent's number of updates is uniform in 1..H.
        delay: "worst" (always D), "random" (uniform in 0..D), or a sequence with the delay of
            each slot, which is repeated.
        seed: Fixes the random clock, the delays, and which messages are late or lost.
        lag: Each message, to or from an agent, is late by 0 to `lag` whole slots, at random.
        loss: The chance that a message is dropped, below 1.
        outages: A mapping from names to lists of (first slot, last slot), in which that agent
            neither acts nor hears. Slots count from 1, and both ends are included.
        stragglers: A boolean array with a column a worker, and a row for each time that the
            coordinator waits: who it goes on without. `result.network` has it after "restarted"
            has run at the workers' own pace, and replays that run.

    Each argument is also an attribute, which may be assigned to between solves.
    """

    slot_width: int
    max_delay: int
    rates: Array | dict[str, Array] | None
    clock: Array | None
    delay: str | Array
    seed: int
    lag: int
    loss: float
    outages: dict[str, Array] | None
    stragglers: Array | None

    def __init__(
        self,
        slot_width: int = 1,
        max_delay: int = 0,
        *,
        rates: ArrayLike | Mapping[str, ArrayLike] | None = None,
        clock: ArrayLike | None = None,
        delay: str | Iterable[int] = "worst",
        seed: int = 0,
        lag: int = 0,
        loss: float = 0,
        outages: Mapping[str, Iterable[tuple[int, int]]] | None = None,
        stragglers: ArrayLike | None = None,
        **unknown: object,
    ) -> None:
        for name in unknown:
            raise ModelError(_no_such_option(name))
        given = slot_width, max_delay, rates, clock, delay, seed, lag, loss, outages, stragglers
        for name, value in zip(_CHECKS, given, strict=True):
            setattr(self, name, value)
        _require_consistent(self)

    def __setattr__(self, name: str, value: object) -> None:
        # How the options fit together is checked at the solve, so they may be set in any order.
        if name in _CHECKS:
            value = _CHECKS[name](value)
        elif type(self) is Network and not name.startswith("_"):
            warnings.warn(f"This assignment has no effect. {_no_such_option(name)}", stacklevel=2)
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, object]) -> None:
        """A pickle from a release with fewer options gets the defaults of the others."""
        vars(self).update(vars(Network()) | state)

    def __repr__(self) -> str:
        parts = [f"slot_width={self.slot_width}", f"max_delay={self.max_delay}"]
        with np.printoptions(threshold=8):
            if isinstance(self.rates, dict):
                parts.append(f"rates=<{len(self.rates)} by name>")
            elif self.rates is not None:
                parts.append(f"rates={np.array2string(self.rates, separator=', ')}")
            if self.clock is not None:
                parts.append("clock=<{} ticks by {} agents>".format(*self.clock.shape))
            if not isinstance(self.delay, str):
                parts.append(f"delay={np.array2string(self.delay, separator=', ')}")
            elif self.delay != "worst":
                parts.append(f"delay={self.delay!r}")
        parts += [f"{name}={value}" for name in ("lag", "loss") if (value := getattr(self, name))]
        if self.outages and sum(map(len, self.outages.values())) <= 3:
            away = {name: list(map(tuple, each.tolist())) for name, each in self.outages.items()}
            parts.append(f"outages={away}")
        elif self.outages:
            parts.append(f"outages=<{len(self.outages)} by name>")
        if self.stragglers is not None:
            parts.append("stragglers=<{} waits by {} workers>".format(*self.stragglers.shape))
        if self.seed:
            parts.append(f"seed={self.seed}")
        return f"Network({', '.join(parts)})"


def checked_copy(network: Network, **changes: object) -> Network:
    """A copy that later changes to `network` leave alone, checked as a new one is."""
    options: dict[str, Any] = {name: getattr(network, name) for name in _CHECKS}
    options.update(changes)
    return Network(**options)


def in_symbols(network: Network, last: str = " and ") -> str:
    """Such as: H = 4, D = 2 and lag = 5."""
    parts = [f"H = {network.slot_width}", f"D = {network.max_delay}"]
    parts += [f"{name} = {size:g}" for name in ("lag", "loss") if (size := getattr(network, name))]
    if count := sum(map(len, (network.outages or {}).values())):
        parts.append("1 outage" if count == 1 else f"{count:,} outages")
    if has_stragglers(network):
        parts.append("stragglers")
    return ", ".join(parts[:-1]) + last + parts[-1]


def has_stragglers(network: Network) -> bool:
    return network.stragglers is not None and bool(network.stragglers.any())


def is_random(network: Network) -> bool:
    """Whether its seed matters."""
    is_clock_random = _may_skip_ticks(network) and network.slot_width > 1
    has_random_delays = _is_delay_random(network) and network.max_delay
    return bool(is_clock_random or has_random_delays or network.lag or network.loss)


def _may_skip_ticks(network: Network) -> bool:
    rates = network.rates.values() if isinstance(network.rates, dict) else [network.rates]
    is_drawn = network.clock is None and network.stragglers is None
    return is_drawn and any(r is None or (r < 1).any() for r in rates)


def _is_delay_random(network: Network) -> bool:
    return isinstance(network.delay, str) and network.delay == "random"


def have_same_options(first: Network, second: Network) -> bool:
    return all(_are_equal(getattr(first, name), getattr(second, name)) for name in _CHECKS)


def _are_equal(first: ArrayLike | dict[str, Array], second: ArrayLike | dict[str, Array]) -> bool:
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_are_equal(first[k], second[k]) for k in first)
    return np.array_equal(np.asarray(first), np.asarray(second))


def options_without_effect(network: Network) -> Iterator[str]:
    """A sentence for each option that the others make idle."""
    if network.slot_width == 1 and network.rates is not None and _may_skip_ticks(network):
        yield (
            "rates has no effect with slot_width=1: every agent acts at least once a slot, so all "
            "act on every tick. Raise slot_width."
        )
    if _is_delay_random(network) and not network.max_delay:
        yield "delay='random' has no effect with max_delay=0. Raise max_delay."
    if network.seed and not is_random(network):
        yield (
            "seed has no effect, because neither this network's clock nor its delays are random. "
            "A random clock needs slot_width > 1, and random delays need delay='random' or lag."
        )


def _no_such_option(name: str) -> str:
    return f"Network has no option {name!r}. {suggestion(_SYNONYMS.get(name, name), _CHECKS)}"


def _require_consistent(network: Network) -> None:
    width, most, clock = network.slot_width, network.max_delay, network.clock
    if most > width:
        raise ModelError(
            f"max_delay={most} exceeds slot_width={width}. Asyn-PPG needs D <= H, so that the "
            "delayed state is at most one slot old: widen the slot or lower the delay. For "
            "messages that are whole slots late, use lag."
        )
    if not isinstance(network.delay, str) and network.delay.max() > most:
        raise ModelError(
            f"delay must hold whole numbers from 0 to max_delay={most}, not "
            f"{network.delay.max()}. Raise max_delay."
        )
    if network.stragglers is not None and (
        most
        or network.lag
        or network.loss
        or network.outages
        or network.rates is not None
        or clock is not None
    ):
        raise ModelError(
            "stragglers says who acts and what is late, so it goes with no option but slot_width."
        )
    if clock is None:
        return
    if network.rates is not None:
        raise ModelError("Give a Network either rates or a clock, not both.")
    ticks = len(clock)
    for slot in range(ticks // np.gcd(ticks, width)):
        idle = np.flatnonzero(~clock[(slot * width + np.arange(width)) % ticks].any(axis=0))
        if len(idle):
            raise ModelError(
                f"The clock leaves the agent in column {idle[0]} idle for the whole of slot "
                f"{slot + 1} (ticks {slot * width} to {slot * width + width - 1}). Every agent "
                "must act at least once a slot: add a tick for it, or widen the slot."
            )


def _checked_width(given: object) -> int:
    width = require_whole("slot_width", given, 1)
    if width > WIDEST_SLOT:
        raise ModelError(
            f"slot_width={width} is over the limit of {WIDEST_SLOT:,}: every tick is simulated. "
            "Count time in coarser ticks."
        )
    return width


def _numbers(name: str, given: object) -> Array:
    try:
        if isinstance(given, Iterable) and not hasattr(given, "shape"):
            return np.array(list(given), dtype=float)
        return np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{name} must hold numbers in a regular array, not {given!r}.") from None


def _checked_rates(rates: object) -> Array | dict[str, Array] | None:
    if rates is None:
        return None
    if isinstance(rates, Set):
        raise ModelError(
            "rates is a set, which has no order. Give a list, or a mapping from names."
        )
    if hasattr(rates, "items") and (  # A pandas Series is a mapping only if its index holds names.
        isinstance(rates, Mapping) or all(isinstance(key, str) for key, _ in rates.items())
    ):
        return {name: _chances(f"The rate of {name!r}", rate) for name, rate in rates.items()}
    return _chances("rates", rates)


def _chances(name: str, given: object) -> Array:
    chances = _numbers(name, given)
    if chances.ndim > 1 or not ((chances > 0) & (chances <= 1)).all():
        raise ModelError(
            f"{name} must give each agent's chance to act on a tick, above 0 and at most 1, "
            f"not {chances}."
        )
    return chances


def _checked_clock(given: object) -> Array | None:
    if given is None:
        return None
    numbers = _numbers("clock", given)
    if numbers.ndim != 2 or numbers.size == 0 or not np.isin(numbers, (0, 1)).all():
        raise ModelError("clock must be a boolean array with a row a tick and a column an agent.")
    return numbers.astype(bool)


def _checked_stragglers(given: object) -> Array | None:
    if given is None:
        return None
    numbers = _numbers("stragglers", given)
    if numbers.ndim != 2 or not numbers.shape[1] or not np.isin(numbers, (0, 1)).all():
        raise ModelError(
            "stragglers must be a boolean array with a row a wait and a column a worker."
        )
    return numbers.astype(bool)


def _checked_delay(delay: object) -> str | Array:
    if isinstance(delay, str):
        require_choice("delay", delay, ("worst", "random"))
        return delay
    delays = _numbers("delay", delay)
    whole = (delays >= 0) & (delays <= WIDEST_SLOT) & (delays == np.round(delays))
    if delays.ndim != 1 or not delays.size or not whole.all():
        raise ModelError(
            "delay must be 'worst', 'random' or a sequence of whole numbers from 0 to "
            f"max_delay, not {delay!r:.60}. For one fixed delay, set max_delay."
        )
    return delays.astype(np.int64)


def _checked_lag(given: object) -> int:
    lag = require_whole("lag", given, 0)
    if lag > LONGEST_LAG:
        raise ModelError(
            f"lag={lag} is over the limit of {LONGEST_LAG:,}: every message on its way is kept. "
            "Count time in longer slots."
        )
    return lag


def _checked_loss(given: object) -> float:
    if isinstance(given, numbers.Real) and not isinstance(given, bool) and 0 <= float(given) < 1:
        return float(given)
    raise ModelError(
        f"loss must be the chance that a message is dropped, at least 0 and below 1, not "
        f"{given!r}. For 30%, write 0.3. To cut an agent off, use outages."
    )


def _checked_outages(given: object) -> dict[str, Array] | None:
    if given is None:
        return None
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise ModelError(
            "outages must map agents' names to lists of (first slot, last slot), as in "
            f"{{'plant': [(10, 50)]}}, not {given!r:.60}."
        )
    return {name: _stretches(name, stretches) for name, stretches in given.items()}


def _stretches(name: str, given: object) -> Array:
    what = f"The outages of {name!r}"
    pairs = np.minimum(_numbers(what, given), _LAST_SLOT)
    if pairs.size and (pairs.ndim != 2 or pairs.shape[1] != 2):
        raise ModelError(
            f"{what} must be a list of (first slot, last slot), as in [(10, 50)], not "
            f"{given!r:.60}."
        )
    pairs = pairs.reshape(-1, 2)
    for first, last in pairs.tolist():
        if not (0 <= first <= last and first.is_integer() and last.is_integer()):
            raise ModelError(
                f"{what} include ({first:g}, {last:g}). Give whole slots, counted from 1, with "
                "the first no later than the last."
            )
    return pairs.astype(np.int64)


_CHECKS: dict[str, Callable[[object], object]] = {
    "slot_width": _checked_width,
    "max_delay": lambda given: require_whole("max_delay", given, 0),
    "rates": _checked_rates,
    "clock": _checked_clock,
    "delay": _checked_delay,
    "seed": lambda given: require_whole("seed", given, 0),
    "lag": _checked_lag,
    "loss": _checked_loss,
    "outages": _checked_outages,
    "stragglers": _checked_stragglers,
}
