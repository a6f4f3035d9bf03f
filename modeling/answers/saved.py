"""A result as the header and the arrays that docs/file-format.md describes.

A reader skips keys and arrays that it does not know, so adding some needs no new version.
"""

import json
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from asynppg.backend.algorithms.base import Start
from asynppg.backend.common.arrays import Array
from asynppg.backend.network.network import _CHECKS, Network
from asynppg.backend.runtime.history import Checks
from asynppg.modeling.answers import archive
from asynppg.modeling.answers.answer import Ending, Price, Record, Value
from asynppg.modeling.validation.warnings import warn_user
from asynppg.translators.ir.declaration import Declaration, Party
from asynppg.translators.ir.labels import Labels, plain_label

_MEASURED = ("objective", "primal", "dual", "gap")


class Saved(NamedTuple):
    #: What a result says of its solve, in JSON's terms.
    report: Mapping[str, Any]
    network: Network
    #: The constants of the paper's method, if it ran.
    parameters: Mapping[str, Array]
    record: Record


def _plain(item: object) -> object:
    """For JSON, which has no infinity and no NaN. `float` reads their names back."""
    if isinstance(item, np.ndarray | np.generic):
        return _plain(item.tolist())
    if isinstance(item, Mapping):
        return {key: _plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_plain(value) for value in item]
    return str(item) if isinstance(item, float) and not math.isfinite(item) else item


def _under(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def _within(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    inside = f"{prefix}/"
    return {name.removeprefix(inside): a for name, a in arrays.items() if name.startswith(inside)}


def _end_to_end(arrays: Iterable[Array]) -> Array:
    return np.concatenate([np.zeros(0), *(array.ravel() for array in arrays)])


def write(path: Path, saved: Saved) -> None:
    record, ending = saved.record, saved.record.ending
    options = {name: getattr(saved.network, name) for name in _CHECKS}
    tables = {name: value for name, value in options.items() if isinstance(value, np.ndarray)}
    header = {
        "result": _plain(saved.report),
        "network": _plain({name: options[name] for name in options if name not in tables}),
        "agents": [
            {
                "name": party.name,
                "members": party.members,
                "axis": party.axis,
                "labels": party.labels and list(map(plain_label, party.labels.values)),
            }
            for party in record.declaration.parties
        ],
        "variables": [
            {"agent": party, "name": name, "named": is_named, "shape": array.shape}
            for party, name, is_named, array in record.values
        ],
        "prices": [
            {"constraint": constraint, "text": text, "part": part, "shape": array.shape}
            for constraint, text, part, array in record.prices
        ],
        "shared_cost": _plain(record.shared_cost),
        "start": ending and {"coupling_rows": ending.coupling_rows, "literal": ending.is_literal},
    }
    arrays = {
        "header": np.frombuffer(json.dumps(header, allow_nan=False).encode(), np.uint8),
        "values": _end_to_end(value.array for value in record.values),
        "prices": _end_to_end(price.array for price in record.prices),
        "cost": record.all_costs,
        "payment": record.payments,
        "updates": record.all_updates,
        **_under("history", vars(record.checks)),
        **_under("network", tables),
        **_under("parameters", saved.parameters),
    }
    if ending:
        arrays |= _under("start", {"x": ending.start.x, "multiplier": ending.start.multiplier})
        for method, entries in ending.start.learned.items():
            arrays |= _under(f"learned/{method}", entries)
    archive.write(path, arrays)


def read(arrays: Mapping[str, Array]) -> Saved:
    """Raises one of `archive.DAMAGE` if the header and the arrays do not fit together."""
    header = json.loads(arrays["header"].tobytes())
    declaration = Declaration(tuple(map(_party, header["agents"])), (), ())
    count = sum(party.members or 1 for party in declaration.parties)
    if not count or len({party.name for party in declaration.parties}) < len(declaration.parties):
        raise ValueError("its agents have no names of their own")
    length = len(arrays["history/slots"])
    measured = (_vector(arrays, f"history/{name}", length) for name in _MEASURED)
    record = Record(
        declaration,
        [
            _value(declaration, entry, array)
            for entry, array in _shaped(header["variables"], arrays, "values")
        ],
        [
            Price(_count(entry["constraint"]), str(entry["text"]), _count(entry["part"]), array)
            for entry, array in _shaped(header["prices"], arrays, "prices")
        ],
        _vector(arrays, "cost", count),
        _vector(arrays, "payment", count),
        _vector(arrays, "updates", count, np.int64),
        float(header["shared_cost"]),
        Checks(_vector(arrays, "history/slots", length, np.int64), *measured),
        _ending(header["start"], arrays) if header["start"] else None,
    )
    network = _network({**header["network"], **_within("network", arrays)})
    return Saved(dict(header["result"]), network, _within("parameters", arrays), record)


def _count(number: object) -> int:
    if type(number) is not int or not 0 <= number < 2**62:
        raise ValueError(f"{number!r} stands where a count should")
    return number


def _vector(arrays: Mapping[str, Array], name: str, length: int, kind: type = float) -> Array:
    if arrays[name].shape != (length,):
        raise ValueError(f"{name} has the shape {arrays[name].shape}, and not ({length},)")
    return arrays[name].astype(kind, casting="same_kind", copy=False)


def _shaped(
    entries: list[dict[str, Any]], arrays: Mapping[str, Array], name: str
) -> list[tuple[dict[str, Any], Array]]:
    shapes = [tuple(map(_count, entry["shape"][:64])) for entry in entries]
    sizes = [math.prod(shape) for shape in shapes]
    pieces = np.split(_vector(arrays, name, sum(sizes)), np.cumsum(sizes[:-1], dtype=int))
    return [(entry, piece.reshape(shape)) for entry, piece, shape in zip(entries, pieces, shapes)]


def _party(entry: Mapping[str, Any]) -> Party:
    name, members, labels = str(entry["name"]), entry["members"], entry["labels"]
    if members is not None and not _count(members):
        raise ValueError(f"{name!r} has no members")
    if labels is not None and len(labels) != members:
        raise ValueError(f"{name!r} does not have a label for each member")
    axis = -1 if entry["axis"] else 0
    return Party(name, members, (), (), (), axis, labels and Labels(map(plain_label, labels)))


def _value(declaration: Declaration, entry: Mapping[str, Any], array: Array) -> Value:
    party = declaration.parties[_count(entry["agent"])]
    if party.members is not None and array.shape[party.axis] != party.members:
        raise ValueError(f"a variable of {party.name!r} does not have a row for each member")
    return Value(entry["agent"], str(entry["name"]), bool(entry["named"]), array)


def _ending(entry: Mapping[str, Any], arrays: Mapping[str, Array]) -> Ending:
    x, multiplier = (
        _vector(arrays, name, len(arrays[name])) for name in ("start/x", "start/multiplier")
    )
    learned: dict[str, dict[str, Array]] = {}
    for key, array in _within("learned", arrays).items():
        method, _, name = key.partition("/")
        learned.setdefault(method, {})[name] = array
    rows = min(_count(entry["coupling_rows"]), len(multiplier))
    return Ending(Start(x, multiplier, learned), rows, bool(entry["literal"]))


def _network(options: Mapping[str, Any]) -> Network:
    """Each option is checked as it is set. A solve checks how they fit together."""
    network = Network()
    for name in _CHECKS:
        if name in options:
            setattr(network, name, options[name])
    unknown = [
        name
        for name, value in options.items()
        if name not in _CHECKS and (isinstance(value, np.ndarray) or value)
    ]
    if unknown:
        warn_user(
            f"The saved network has options that this release lacks: {', '.join(unknown)}. "
            "result.network leaves them out."
        )
    return network
