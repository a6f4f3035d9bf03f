"""The flags that describe a network."""

import argparse
import re

from asynppg.backend.network.network import Network, checked_copy

_FIELDS = ("slot_width", "max_delay", "rates", "delay", "seed", "lag", "loss")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags = parser.add_argument_group(
        "network",
        "Each flag replaces that option of the model's network, or of the synchronous one.",
    )
    flags.add_argument("--slot-width", type=int, metavar="H", help="ticks in a slot")
    flags.add_argument(
        "--max-delay", type=int, metavar="D", help="the longest delay, at most H ticks"
    )
    flags.add_argument(
        "--rates",
        type=_rates,
        help="each agent's chance to act on a tick: 0.5, or 0.8,0.2, or plant=0.8,town=0.2",
    )
    flags.add_argument(
        "--delay", type=_delay, help="worst, random, or the delay of each slot, as in 0,2,1"
    )
    flags.add_argument(
        "--lag", type=int, metavar="SLOTS", help="each message is late by up to so many slots"
    )
    flags.add_argument(
        "--loss", type=float, metavar="CHANCE", help="that a message is dropped, as in 0.3"
    )
    flags.add_argument(
        "--outage",
        type=_outage,
        action="append",
        metavar="NAME=FIRST-LAST",
        help="slots in which an agent is away, as in plant=10-50; may be repeated",
    )
    flags.add_argument(
        "--seed", type=int, metavar="N", help="of the random clock, delays, lag and loss"
    )
    flags.add_argument("--no-network", action="store_true", help="ignore the model's own network")


def chosen(arguments: argparse.Namespace, own: Network | None) -> Network | None:
    """None if nothing describes a network, so that workers may keep their own pace."""
    given = {name: value for name in _FIELDS if (value := getattr(arguments, name)) is not None}
    for name, first, last in arguments.outage or ():
        given.setdefault("outages", {}).setdefault(name, []).append((first, last))
    own = None if arguments.no_network else own
    if not given:
        return own
    if "rates" in given:
        given["clock"] = None
    return checked_copy(own or Network(), **given)


def _outage(text: str) -> tuple[str, int, int]:
    if not (found := re.fullmatch(r"(.+)=\s*([0-9]+)\s*-\s*([0-9]+)\s*", text)):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not an agent's name with its first and last slot away, as in plant=10-50"
        )
    return found[1].strip(), int(found[2]), int(found[3])


def _rates(text: str) -> float | list[float] | dict[str, float]:
    try:
        if "=" in text:
            pairs = (item.rsplit("=", 1) for item in text.split(","))
            return {name.strip(): float(rate) for name, rate in pairs}
        rates = [float(item) for item in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not like 0.5, or 0.8,0.2, or plant=0.8,town=0.2"
        ) from None
    return rates[0] if len(rates) == 1 else rates


def _delay(text: str) -> str | list[int]:
    if text in ("worst", "random"):
        return text
    try:
        return [int(item) for item in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not worst, random, or whole numbers as in 0,2,1"
        ) from None
