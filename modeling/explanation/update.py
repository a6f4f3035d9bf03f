"""The update that each agent runs, with this model's numbers."""

import numpy as np

from asynppg.backend.algorithms.base import Settings
from asynppg.backend.algorithms.choice import AUTO, likely_method
from asynppg.backend.algorithms.gradient import default_max_slots
from asynppg.backend.algorithms.paper import PaperParameters, choose_parameters
from asynppg.backend.algorithms.solve import ALGORITHMS
from asynppg.backend.common.errors import ModelError
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.runtime.run import Limits
from asynppg.backend.scaling.layout import Layout, arrange
from asynppg.backend.scaling.rules import fast_rule
from asynppg.modeling.explanation.columns import Unknown, distinct
from asynppg.modeling.explanation.rewriting import extent
from asynppg.modeling.explanation.standard_form import P1
from asynppg.modeling.explanation.statements import CLIP, FIXED
from asynppg.modeling.explanation.terms import Summand
from asynppg.modeling.rendering import algebra as a
from asynppg.modeling.rendering import notation as n
from asynppg.modeling.rendering.algebra import Expr
from asynppg.modeling.rendering.document import Block, Display, Line, Paragraph, Table
from asynppg.modeling.rendering.notation import Math
from asynppg.modeling.rendering.prose import enumerated, formula, prose
from asynppg.modeling.solving.options import DEFAULT_TOL
from asynppg.modeling.solving.result import Result

#: Beyond this many rows and columns, ||A|| may take longer to find than a lesson should.
_LARGEST_NORM = 1500
_MOST_PRICES = 4
_STEP = n.letter("η")


class _Updates:
    """Each unknown's step, from the summands and the rows in which it appears."""

    def __init__(self, p1: P1) -> None:
        self._p1, statements = p1, p1.statements
        self._summands = statements.summands(p1.symbol_table.sources)
        self._unshown = [statements.unshown_holders(smooth=smooth) for smooth in (True, False)]
        unshown_rows = statements.model.rows.body.take(statements.unshown_rows())
        self._in_unshown_rows = set(distinct(p1.columns.unknown_of[unshown_rows.columns]).tolist())

    def _touching(self, unknown: Unknown, *, smooth: bool) -> list[Summand] | None:
        """None if there may be more than the lesson shows."""
        if np.isin(self._p1.form.owner[unknown.columns], self._unshown[not smooth]).any():
            return None
        own = (s for s in self._summands if any(unknown in part.unknowns for part in s.arguments))
        return [summand for summand in own if bool(summand.prox) != smooth]

    def _gradient(self, unknown: Unknown) -> Expr:
        summands = self._touching(unknown, smooth=True)
        if summands is None or any(
            s.gradient is None or s.arguments[0].group is not unknown.group for s in summands
        ):
            return a.piece(n.row(n.subscript(n.NABLA, unknown.symbol), formula("f_i")))
        terms = [term for summand in summands for term in summand.gradient or ()]
        return a.chained(
            [
                linear.coefficient(unknown).transposed_times(slope())
                for linear, slope in terms
                if unknown in linear.unknowns
            ]
        )

    def _charge(self, unknown: Unknown) -> Expr:
        rules = [(rule, price) for rule, price in self._p1.rules if unknown in rule.body.unknowns]
        blocks = [rule.body.coefficient(unknown) for rule, _ in rules]
        is_uneven = any(b.members and len(distinct(b.member)) < b.members for b in blocks)
        is_unshown = self._p1.columns.unknowns.index(unknown) in self._in_unshown_rows
        is_unshown |= any(rule.body.is_for_some for rule, _ in rules)
        if is_unshown or (is_uneven and len(rules) > 1) or len(rules) > _MOST_PRICES:
            owner = self._p1.form.owner
            if np.isin(owner, owner[unknown.columns]).sum() == len(unknown.columns):
                return a.piece(formula("A_i' λ"))
            return a.piece(n.subscript(n.fenced(formula("A' λ")), unknown.symbol))
        prices = (a.piece(price) for _, price in rules)
        return a.chained([block.transposed_times(price) for block, price in zip(blocks, prices)])

    def _prox(self, unknown: Unknown, moved: Expr) -> Expr:
        summands, model = self._touching(unknown, smooth=False), self._p1.statements.model
        others = [s for s in summands or () if s.prox not in (CLIP, FIXED)]
        if summands is None or len(others) > 1 or any(s.threshold is None for s in others):
            return a.call(n.subscript(n.word("prox"), formula("η h_i")), moved)
        if others:
            argument = others[0].arguments[0]
            shift, step = argument.data(argument.affine.offset)[0], a.piece(_STEP)
            shrunk = a.call("soft", a.chained([moved, shift]), others[0].threshold * step)
            moved = a.chained([shrunk, -shift])
        lower, upper = model.lower[unknown.columns], model.upper[unknown.columns]
        entries = self._p1.statements.entries(unknown, unknown.columns)
        if (lower == upper).all():
            return entries.data(lower)[0]
        if np.isinf(lower).all():
            return moved if np.isinf(upper).all() else a.call("min", moved, entries.data(upper)[0])
        if np.isinf(upper).all():
            return a.call("max", moved, entries.data(lower)[0])
        return a.call("clip", moved, entries.data(lower)[0], entries.data(upper)[0])

    def direction(self, unknown: Unknown) -> Expr:
        return a.chained([self._gradient(unknown), self._charge(unknown)])

    def _step(self, unknown: Unknown) -> Math:
        moved, direction = a.piece(unknown.symbol), self.direction(unknown)
        if direction != 0:
            factor, rest = a.factored(direction)
            moved -= factor * a.piece(a.beside(_STEP, rest))
        return n.related(unknown.symbol, "←", a.typeset(self._prox(unknown, moved)))

    def table(self) -> Table:
        p1 = self._p1
        alone = {
            int(group.agents[0]): group for group in p1.symbol_table.groups if not group.is_indexed
        }
        rows: dict[object, list[list[Line]]] = {g: [[g.label], []] for g in p1.symbol_table.groups}
        for unknown in p1.columns.unknowns:
            agents = distinct(p1.form.owner[unknown.columns])
            group = unknown.source.group or (alone.get(agents[0]) if len(agents) == 1 else None)
            row = rows.setdefault(group or unknown, [[[p1.holder(agents)]], []])
            row[1].append([self._step(unknown)])
        return Table([["agent"], ["on each of its ticks"]], [r for r in rows.values() if r[1]])


def _value(symbol: str, value: float) -> Math:
    return n.related(formula(symbol), "=", n.number(value, 4))


def _paper(
    p1: P1, layout: Layout, schedule: Schedule, given: PaperParameters | None
) -> list[Block]:
    opening = "With method='paper', which is Algorithm 1, the penalty grows and the steps shrink"
    rules = [formula("λ = β (1/α_0 + m) A x^d"), formula("1/η = P_{i,m} (Q + κ (1/α_0 + m + 1))")]
    blocks: list[Block] = [Paragraph([opening + ":"]), Display([("", rule) for rule in rules])]
    if given is None and min(p1.form.rows.shape) > _LARGEST_NORM:
        return [*blocks, Paragraph(["A solve with that method finds the constants."])]
    try:
        slots = default_max_slots(layout.subproblem, schedule, True)
        found = given or choose_parameters(p1.form, schedule.network, slots)
    except ModelError as refusal:
        return [*blocks, Paragraph([str(refusal)])]
    norm = n.fenced(n.bold("A"), "‖‖")
    spread = 2 * (found.slot_width + found.max_delay) * found.beta * found.Pi * found.norm_A**2
    kappa = n.row(formula("2 (H + D) β Π"), n.SPACE, n.superscript(norm, n.literal("2")))
    values = [
        _value("α_0", found.alpha0),
        _value("β", found.beta),
        _value("Q", found.Q[-1]),
        _value("Π", found.Pi),
        n.related(norm, "=", n.number(found.norm_A, 4)),
        n.related(formula("κ"), "=", kappa, "=", n.number(spread, 4)),
    ]
    whose = "The last solve used " if given else "For this model and network, it takes "
    return [*blocks, Paragraph([whose, *enumerated([value] for value in values), "."])]


def _restarted(layout: Layout, schedule: Schedule) -> list[Block]:
    damping, step_fraction = fast_rule(schedule)[:2]
    subproblem, weight = layout.subproblem, layout.magnitudes.weight
    opening = (
        "With method='restarted', the penalty need not grow, because it is added to "
        "an estimate $ν$ of the multiplier:"
    )
    rules = ["ν ← ν + γ ρ A x^d", "λ = ν + ρ A x^d", "1/η = P_{i,m} (L + 1/τ)"]
    values: list[str | Math] = [_value("γ", damping)]
    if len(subproblem.rate) and subproblem.column_norm.any():
        steps = step_fraction / (weight * subproblem.column_norm[subproblem.column_norm > 0])
        values += [*prose(", and a run starts with $ρ$ = "), *extent(weight * subproblem.rate, 3)]
        values += [*prose(" and $τ$ = "), *extent(steps, 3)]
    closing = (
        ". Each row has its own $ρ$, and each coordinate its own $τ$ and its own bound $L$ on the "
        "curvature. Restarts rebalance $ρ$ against $τ$."
    )
    if len(layout.slack_rows):
        closing += " Slacks and lifted variables with a prox are stepped exactly, with their price."
    if layout.form.local.costs.size:
        closing += (
            " An agent does not solve its own small problem on every tick: it keeps prices for its "
            "own rows, which no one else hears, so its prox is inexact until they settle."
        )
    return [
        Paragraph(prose(opening)),
        Display([("", formula(rule)) for rule in rules]),
        Paragraph(["Here ", *values, *prose(closing)]),
    ]


def _choice(p1: P1, result: Result | None, has_network: bool) -> list[Block]:
    """Which method ran or would, and what an agent does if that is Newton's."""
    if result and result.slots:
        method, verb = result.method, "The last solve ran"
        why = f", since {result.method_reason}" if result.method_reason else ""
    else:
        settings = Settings(AUTO, Limits(DEFAULT_TOL, None), has_network=has_network)
        method, why = likely_method(p1.form, settings), ""
        verb = f"{'On this' if has_network else 'With no'} network, solve() first tries"
    choice = Paragraph([f"{verb} {ALGORITHMS[method].title} (method='{method}'){why}."])
    if method != "newton":
        return [choice]
    newton = (
        "That method is not the paper's, and does not run the update above. Each agent replaces "
        "its own constraints and kinks by a barrier, and factors the Newton system of its own "
        "problem. It then bids: it reports its load $A_i x_i$, and how a Newton step would change "
        "that load at other prices. The coordinator adds the bids, and finds the prices $λ$ at "
        "which $A x = 0$. The agents step at those prices, and the barrier's weight falls. Every "
        "exchange waits for all agents."
    )
    return [choice, Paragraph(prose(newton))]


def blocks(p1: P1, schedule: Schedule, result: Result | None, has_network: bool) -> list[Block]:
    network, parameters = schedule.network, result.parameters if result else None
    opening = (
        f"In Asyn-PPG, time is cut into slots, each of $H = {network.slot_width}$ "
        f"{'tick' if network.slot_width == 1 else 'ticks'}. When slot $m$ starts, everyone hears a "
        f"copy $x^d$ of the state, whose age in ticks is at most $D = {network.max_delay}$. That "
        "sets the prices $λ$. Agent $i$ then acts on $P_{i,m}$ of the slot's ticks, and each time "
        "takes one proximal gradient step at those prices:"
    )
    moved = formula("x_i - η (∇f_i(x_i) + A_i' λ)")
    rule = n.related(
        formula("x_i"), "←", n.call(n.subscript(n.word("prox"), formula("η h_i")), moved)
    )
    bounds = network.slot_width, network.max_delay
    if parameters and (parameters.slot_width, parameters.max_delay) != bounds:
        parameters = None
    layout = arrange(p1.form, exact_slacks=True)
    joint = (
        "Where $h_i$ ties several unknowns together, its prox takes all of their points at once."
    )
    return [
        Paragraph(prose(opening)),
        Display([("", rule)]),
        _Updates(p1).table(),
        *([Paragraph(prose(joint))] if p1.form.local.costs.size else []),
        *_paper(p1, layout, schedule, parameters),
        *_restarted(layout, schedule),
        *_choice(p1, result, has_network),
    ]
