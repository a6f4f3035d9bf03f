"""Finds the sums over all the members of a family, among the arguments of an atom."""

from collections import defaultdict
from collections.abc import Hashable

from asynppg.modeling.explanation.formulas.forms import Nodes, signature
from asynppg.modeling.explanation.formulas.symbol_table import Place


def fold(parts: list[Nodes], places: dict[int, Place], turns: int) -> list[tuple[Nodes, bool]]:
    """The arguments, with those that run over a whole family taken as one and marked True."""
    if len(parts[0]) > turns:
        return [(part, False) for part in parts]
    alike: dict[tuple[Hashable, int], list[tuple[int, Nodes]]] = defaultdict(list)
    for place, part in enumerate(parts):
        known = (v.id for node in part for v in node.variables() if v.id in places)
        found = {key: places[key] for key in known if places[key].source.members > 1}
        members = {(p.source.group, p.source.members, p.member) for p in found.values()}
        if len(members) == 1:
            _, count, member = members.pop()
            sources: dict[int, Hashable] = {key: (p.source, p.turn) for key, p in found.items()}
            alike[tuple(signature(node, sources) for node in part), count].append((member, part))
        else:
            alike[place, 1].append((0, part))
    folded: list[tuple[Nodes, bool]] = []
    for (_, count), pairs in alike.items():
        pairs.sort(key=lambda pair: pair[0])
        if count > 1 and [member for member, _ in pairs] == list(range(count)):
            folded.append(([node for _, part in pairs for node in part], True))
        else:
            folded += [(part, False) for _, part in pairs]
    return folded
