"""The whole problem as one display, which each step of a lesson rewrites a part of."""

from collections.abc import Callable, Iterable, Iterator, Sequence

from asynppg.backend.common.arrays import Array
from asynppg.modeling.explanation.columns import Unknown, distinct
from asynppg.modeling.explanation.declared import Declared
from asynppg.modeling.explanation.formulas.symbol_table import COST_ROLES, Group, Source
from asynppg.modeling.explanation.statements import Statements
from asynppg.modeling.explanation.wording import Cost, as_declared, as_translated, translated_costs
from asynppg.modeling.rendering import notation as n
from asynppg.modeling.rendering.document import Display, Line, Row, labelled
from asynppg.modeling.rendering.notation import Math
from asynppg.modeling.rendering.phrases import counted

_LONGEST_LINE, _MOST_ARGUMENTS = 56, 5


class WholeProblem:
    """Whatever no step has touched stays in the user's own words."""

    def __init__(self, declared: Declared) -> None:
        self._declared, self._symbol_table = declared, declared.symbol_table
        self.wording = {s: as_declared(declared, s) for s in self._symbol_table.sources}
        #: Whether local constraints have become sets and indicators.
        self.has_indicators = False
        self._constant = 0.0
        self._added: list[Unknown] = []
        self._holders: dict[Source | Unknown, Line] = {}
        #: The formulas that have changed since the last display.
        self._changed: set[Math] = set()
        self._dropped: list[Math] = []

    @property
    def has_changed(self) -> bool:
        return bool(self._changed or self._dropped)

    def mark(self, sources: Iterable[Source]) -> None:
        for source in sources:
            costs, local, coupling = self.wording[source]
            self._changed.update((cost.shown for cost in costs), local, coupling)

    def restate(self, statements: Statements, sources: Sequence[Source]) -> None:
        """Say what a step has made of some sources, and mark what is new in that."""
        if any(source.role in COST_ROLES for source in sources):
            self.restate_costs(statements, unless=sources)
        for source in sources:
            old, new = self.wording[source], as_translated(statements, source)
            if source.role not in COST_ROLES:
                new = new._replace(costs=old.costs)
            self.wording[source] = new
            self._changed |= {c.shown for c in new.costs} - {c.shown for c in old.costs}
            self._changed |= {*new.local, *new.coupling} - {*old.local, *old.coupling}
            if not new.local and not new.coupling:
                self._dropped += [*old.local, *old.coupling]
            self._holders[source] = self._held_by(statements.holders(source), source)
            for unknown in statements.unknowns(source):
                if unknown.kind != "variable" and unknown not in self._added:
                    owners = distinct(statements.model.owner[unknown.columns])
                    self._holders[unknown] = self._held_by(owners, source)
                    self._added.append(unknown)
                    self._changed.add(_space(unknown))

    def restate_costs(self, statements: Statements, unless: Sequence[Source] = ()) -> None:
        """All at once, since the translator adds up their linear parts and their constants."""
        self._constant = statements.model.constant
        for source, wording in self.wording.items():
            if source.role in (*COST_ROLES, "attribute") and source not in unless:
                self.wording[source] = wording._replace(costs=translated_costs(statements, source))

    def name_sets(self, statements: Statements) -> None:
        """Remark 1's first step. Shared constraints that concern single agents take part in it."""
        for source in self._symbol_table.sources:
            is_cost = source.role in COST_ROLES  # Its domain may have become a constraint.
            if (is_cost or not source.group) and statements.has_local_part(source):
                self.restate(statements, [source])
        self.has_indicators = True
        self._changed.update(part for each in self.wording.values() for part in each.local)
        self._changed.update(filter(None, map(self.indicator, self._symbol_table.groups)))

    def _held_by(self, agents: Array, source: Source) -> Line:
        if source.group and len(agents) == len(source.group.agents):
            return source.group.label
        return [self._symbol_table.name_some(agents)] if len(agents) else []

    def costs(self, group: Group) -> list[Cost]:
        """The linear ones come last, once the translator has gathered them by variable."""
        sources = sorted(group.sources, key=lambda source: source.role == "attribute")
        costs = [cost for source in sources for cost in self.wording[source].costs]
        return [self._private_cost(group), *costs] if group.is_remote else costs

    def _private_cost(self, group: Group) -> Cost:
        name = self._numbered("R", group, lambda other: other.is_remote)
        arguments = self._arguments(group)
        return Cost(n.call(name, *arguments) if arguments else name, group.is_indexed, False)

    def _conditions(self, group: Group) -> list[Math]:
        found = [part for source in group.sources for part in self.wording[source].local]
        return found + [n.DOTS] * any(role not in COST_ROLES for role in group.unshown)

    def _arguments(self, group: Group) -> list[Math]:
        symbols = [self._declared.symbol(s) for s in group.sources if s.role == "attribute"]
        symbols += [unknown.symbol for unknown in self._added if unknown.source.group is group]
        if len(symbols) > _MOST_ARGUMENTS or "attribute" in group.unshown:
            return [*symbols[: _MOST_ARGUMENTS - 2], n.DOTS]
        return symbols

    def _numbered(self, letter: str, group: Group, has_one: Callable[[Group], object]) -> Math:
        groups = self._symbol_table.groups
        indices = [n.number(groups.index(group) + 1)]
        if group.is_indexed:
            is_alone = not any(has_one(other) for other in groups if other is not group)
            indices = [group.index] if is_alone else [*indices, group.index]
        return n.subscript(self._symbol_table.alphabet[letter], n.listed(indices))

    def _set_name(self, group: Group) -> Math:
        return self._numbered("Ω", group, self._conditions)

    def indicator(self, group: Group) -> Math | None:
        """That of the group's set, if it has one."""
        if not self.has_indicators or not self._conditions(group):
            return None
        return n.call(n.subscript(n.INDICATOR, self._set_name(group)), *self._arguments(group))

    def _shown(self, formula: Math, standing_for: Math | None = None) -> Math:
        return n.marked(formula) if (standing_for or formula) in self._changed else formula

    def _terms(self, costs: Sequence[Cost], index: Math) -> list[Math]:
        """Those that each member pays stand under one sum."""
        shown = [self._shown(cost.shown) for cost in costs if cost.is_each]
        summed = [n.summed(index, n.added(shown))] if shown else []
        return summed + [self._shown(cost.shown) for cost in costs if not cost.is_each]

    def _objective(self) -> Iterator[Row]:
        symbol_table, index = self._symbol_table, self._symbol_table.alphabet["i"]
        for group in symbol_table.groups:
            costs = self.costs(group)
            if any(role in COST_ROLES for role in group.unshown):
                costs.append(Cost(n.DOTS, group.is_indexed))
            if indicator := self.indicator(group):
                costs.append(Cost(indicator, group.is_indexed))
            if costs:
                yield Row(n.added(self._terms(costs, index)), note=group.label)
        if symbol_table.unshown_agents:
            yield Row(n.DOTS, note=[counted(symbol_table.unshown_agents, "more agent")])
        for source in symbol_table.shared:
            wording, holders = self.wording[source], self._holders.get(source, ())
            terms = self._terms(wording.costs, index)
            terms += [self._shown(n.indicator(c), c) for c in wording.local if self.has_indicators]
            if terms:
                is_held = holders and self.has_indicators
                yield Row(n.added(terms), note=["held by ", *holders] if is_held else ["shared"])
        if unshown := symbol_table.unshown_shared["shared_cost"]:
            yield Row(n.DOTS, note=[counted(unshown, "more shared cost")])
        elif symbol_table.unshown_shared and self.has_indicators:
            yield Row(n.DOTS, note=["any for the coupling not shown"])
        if self._constant:
            yield Row(n.number(self._constant), note=["the costs' constant parts"])

    def _constraints(self) -> Iterator[Row]:
        symbol_table = self._symbol_table
        for group in symbol_table.groups if not self.has_indicators else ():
            note = ["each ", *group.label] if group.is_indexed else group.label
            for k, line in enumerate(_lines(list(map(self._shown, self._conditions(group))))):
                yield Row(line, note=() if k else note)
        for source, (_, local, coupling) in self.wording.items():
            for condition in coupling if self.has_indicators or source.group else local + coupling:
                yield Row(self._shown(condition), note=["coupling"])
        yield from (Row(n.marked(condition), note=["left out"]) for condition in self._dropped)
        if unshown := symbol_table.unshown_shared["coupling"]:
            yield Row(n.DOTS, note=[f"{unshown:,} more that couple"])

    def sets(self) -> Iterator[Row]:
        for group in filter(self.indicator, self._symbol_table.groups):
            conditions = list(map(self._shown, self._conditions(group)))
            name = self._shown(self._set_name(group), self.indicator(group))
            members = n.together(self._arguments(group))
            head = n.related(name, "=", n.row(n.lone_fence("{"), members), ":", n.EMPTY)
            *lines, last = _lines(conditions)
            last = n.row(last, n.lone_fence("}"))
            if not lines and len(head.text + last.text) <= _LONGEST_LINE + 10:
                yield Row(n.row(head, last), note=group.label)
                continue
            yield Row(head, note=group.label)
            yield from (Row(n.row(n.INDENT, line, n.literal(","))) for line in lines)
            yield Row(n.row(n.INDENT, last))

    def _new_unknowns(self) -> Iterator[Row]:
        for unknown in self._added:
            if (space := _space(unknown)) in self._changed:
                yield Row(n.marked(space), note=["new, held by ", *self._holders[unknown]])

    def display(self) -> Display:
        """With the changes marked, which then count as seen."""
        first, *others = list(self._objective()) or [Row(n.ZERO)]
        parts = {
            "minimize": [
                first,
                *(row._replace(formula=n.continued(row.formula)) for row in others),
            ],
            "subject to": list(self._constraints()),
            "where": [*self._new_unknowns(), *self.sets()],
        }
        self._changed.clear()
        self._dropped.clear()
        return Display([row for label, rows in parts.items() for row in labelled(label, rows)])


def _space(unknown: Unknown) -> Math:
    return n.related(unknown.symbol, "∈", n.reals(unknown.shape))


def _lines(conditions: Sequence[Math]) -> list[Math]:
    """As many to a line as fit. One with a quantifier has a line to itself."""
    lines: list[list[Math]] = []
    for condition in conditions:
        text = ", ".join(part.text for part in [*(lines[-1] if lines else ()), condition])
        if lines and len(text) <= _LONGEST_LINE and " for " not in text:
            lines[-1].append(condition)
        else:
            lines.append([condition])
    return [n.joined(n.WIDE_COMMA, line) for line in lines]
