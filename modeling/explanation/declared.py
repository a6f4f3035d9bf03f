"""The model as the user wrote it."""

import functools
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from asynppg.modeling.explanation.formulas.forms import Nodes
from asynppg.modeling.explanation.formulas.glossary import Glossary
from asynppg.modeling.explanation.formulas.loops import Loop, find_loops
from asynppg.modeling.explanation.formulas.members import MemberSpeaker, Mixed, WholeSpeaker
from asynppg.modeling.explanation.formulas.symbol_table import (
    Group,
    Source,
    SymbolTable,
    is_bound,
    is_named,
)
from asynppg.modeling.rendering import algebra as a
from asynppg.modeling.rendering import notation as n
from asynppg.modeling.rendering.document import Cell, Line, Table
from asynppg.modeling.rendering.notation import Math
from asynppg.modeling.rendering.phrases import counted
from asynppg.modeling.rendering.prose import enumerated
from asynppg.modeling.validation.summands import summands

_MOST_NAMED = 5
_STRUCTURES = {"symmetric": "symmetric", "diag": "diagonal", "sparsity": "sparse"}


class Piece(NamedTuple):
    """A cost, or one of its summands with its counterparts."""

    nodes: Nodes
    loop: Loop | None


class Declared:
    """Formulas for what the user wrote. They need no translation, nor values for Parameters."""

    def __init__(self, symbol_table: SymbolTable) -> None:
        self.symbol_table, self.glossary = symbol_table, Glossary(symbol_table)
        self.summands = functools.cache(self._summands)

    def symbol(self, source: Source) -> Math:
        """That of a variable."""
        name, group = self.glossary.stem_of(source), source.group
        return n.subscript(name, group.index) if group and group.is_indexed else name

    def _read(
        self,
        group: Group | None,
        loop: Loop | None,
        by_member: Callable[[MemberSpeaker], Math],
        whole: Callable[[WholeSpeaker], Math],
    ) -> tuple[Math, bool]:
        """And whether the formula is that of one member of an indexed group."""
        # Members that are columns do not read as rows.
        if group and group.is_population and not group.parties[0].axis:
            with suppress(Mixed):
                return by_member(MemberSpeaker(self.glossary, len(group.agents), loop)), True
        is_family = group is not None and len(group.parties) > 1
        return whole(WholeSpeaker(self.glossary, loop)), is_family

    def _summands(self, source: Source) -> list[Piece]:
        """Those of a cost, with its loops folded. The cost whole, if they are too many to show."""
        whole = [Piece(source.items, source.loop)]
        terms = [] if source.loop else [list(summands(item)) for item in source.items]
        if len(set(map(len, terms))) != 1:
            return whole
        numbered = self.symbol_table.numbered(across_members=source.group is None)
        loops = find_loops([(source.role, term) for term in terms[0]], numbered)
        if len(loops) > a.MOST_SUMMANDS:
            return whole
        return [Piece([own[k] for own in terms for k in places], loop) for places, loop in loops]

    def pieces(self, source: Source) -> list[Piece]:
        """A cost as it was written, unless taking it apart lets a loop fold."""
        has_loop = any(piece.loop for piece in self.summands(source))
        return self.summands(source) if has_loop else [Piece(source.items, None)]

    def cost(self, group: Group | None, piece: Piece) -> tuple[Math, bool]:
        """A term, and whether each member of an indexed group pays it."""
        nodes, loop = piece

        def over_turns(term: a.Expr) -> Math:
            if loop is None:
                return a.typeset(term)
            if not loop.is_range:
                return a.typeset(a.summed(term, self.glossary.turns(loop)))
            first, last = map(n.number, loop.counters[[0, -1], 0])
            start = n.related(*self.glossary.counters(loop), "=", first)
            return a.typeset(a.summed(term, start, last))

        return self._read(
            group,
            loop,
            lambda speaker: over_turns(speaker.share(nodes)),
            lambda speaker: over_turns(speaker.added_up(nodes)),
        )

    def conditions(self, source: Source) -> list[Math]:
        """A constraint, or those in a variable's attributes."""
        if source.role != "attribute":
            return [self._condition(source, source.items)]
        return [self._condition(source, items) for items in zip(*map(_conditions, source.items))]

    def _condition(self, source: Source, items: Nodes) -> Math:
        def read(speaker: MemberSpeaker | WholeSpeaker) -> Math:
            return speaker.constraint(items)

        (shown, is_each), loop = self._read(source.group, source.loop, read, read), source.loop
        if loop and loop.is_range:
            turns = n.counting(*loop.counters[[0, -1], 0])
            shown = n.quantified(shown, n.related(*self.glossary.counters(loop), "=", turns))
        elif loop:
            shown = n.quantified(shown, self.glossary.turns(loop))
        if source.group and source.group.is_population and not is_each:
            shown = n.row(shown, n.words(" (each member's share)"), binding=n.SUM)
        return shown

    def _variable(self, source: Source) -> Line:
        given = source.items[0].attributes
        notes = [f", {word}" for key, word in _STRUCTURES.items() if given[key] is not False]
        if source.loop:
            others = " and the like" if source.members > 1 else ""
            notes.append(f", for {_names(source.items[: source.turns])}{others}")
        return [n.related(self.symbol(source), "∈", n.reals(source.shape)), *notes]

    def agents(self) -> Table:
        groups, rows = self.symbol_table.groups, []
        has_members = any(group.is_indexed for group in groups)
        for group in groups:
            variables = [self._variable(s) for s in group.sources if s.role == "attribute"]
            if unshown := group.unshown["attribute"]:
                variables.append([f"and {unshown:,} more"])
            cells: list[Cell] = [[group.label], variables]
            if all(len(line) == 1 for line in variables):
                cells[1] = [enumerated(variables, ", ")]
            rows.append(cells + [self._members(group)] * has_members)
        if unshown := self.symbol_table.unshown_agents:
            rows.append([[[n.DOTS]], [[f"Not shown: {counted(unshown, 'more agent')}"]]])
            rows[-1] += [[]] * has_members
        return Table([["agent"], ["decides"], *[["stands for"]] * has_members], rows)

    def _members(self, group: Group) -> Cell:
        if not group.is_indexed:
            return []
        count, name = len(group.agents), self.symbol_table.declaration.agent_name
        names: Line = [f"{name(group.agents[0])} to {name(group.agents[-1])}"]
        if count <= _MOST_NAMED:
            names = enumerated([name(agent)] for agent in group.agents)
        lines: list[Line] = [[f"{counted(count, 'agent')}: ", *names]]
        source = group.sources[0] if group.sources else None
        if source and source.role == "attribute" and source.members > 1 and not source.loop:
            first, last = (self.glossary.variable(source.items[k]) for k in (0, -1))
            lines.append([self.symbol(source), " is ", n.listed([first, n.DOTS, last]), " in turn"])
        return lines


def _names(variables: Nodes) -> str:
    first, last = variables[0], variables[-1]
    return f"{first.name()} to {last.name()}" if is_named(first) else f"{len(variables)} variables"


def _conditions(variable: cp.Variable) -> list[cp.Constraint]:
    given, zero = variable.attributes, np.zeros(variable.shape)
    conditions = []
    if given["nonneg"] or given["pos"]:
        conditions.append(cp.NonNeg(variable))
    if given["nonpos"] or given["neg"]:
        conditions.append(variable <= zero)
    if given["PSD"] or given["NSD"]:
        conditions.append(cp.PSD(variable if given["PSD"] else -variable))
    if given["bounds"] is not None:
        lower, upper = variable.bounds
        if is_bound(lower):
            conditions.append(variable >= lower)
        if is_bound(upper):
            conditions.append(variable <= upper)
    return conditions
