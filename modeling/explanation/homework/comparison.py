"""Whether two problems have the same feasible set, and the same cost on it."""

import functools
import itertools
import math
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.modeling.explanation.homework.elimination import (
    Rewriting,
    projected,
    solve_for,
)
from asynppg.modeling.explanation.homework.evaluation import At
from asynppg.modeling.explanation.homework.forms import (
    MAXIMUM,
    ONE,
    Form,
    Row,
    add_to,
    coordinates,
    is_within,
    plus,
    scaled,
    terms_in,
)
from asynppg.modeling.explanation.homework.implication import Answer, Region
from asynppg.modeling.explanation.homework.normal_form import Terms, fingerprint, multiplied_out
from asynppg.modeling.explanation.homework.sampling import Placed, Search
from asynppg.modeling.explanation.homework.solving import Posed

_MOST_SHOWN, _MOST_KINKS, _FEWEST_POINTS, _FEW_ROWS = 4, 40, 10, 8
# Coefficients that agree to this share differ by the order of the arithmetic alone.
_EXACT = 1e-11
_WIDTHS = (1e-2, 1e-4)
SET, COST = "feasible set", "cost"


class Difference(Exception):
    """Its text says how the reformulation differs from the model."""


class Undecided(Difference):
    """Neither a proof nor enough points."""


def differ(first: float, second: float, tol: float) -> bool:
    """Whether two optimal values do, as far as a solver can tell. Not if one is unknown."""
    gap = abs(first - second)
    return gap == math.inf or gap > tol * max(min(abs(first), abs(second)), 1.0)


def _difference(first: Form, second: Form, share: float) -> Form:
    return multiplied_out(add_to(dict(first), second, -1.0, share), share)


def _kinks(form: Form) -> list[Form]:
    """Forms that are 0 where a term bends most: its arguments, or two pieces' difference."""
    found: list[Form] = []
    terms = terms_in(form)
    seen = set(terms)
    for term in terms:  # It grows by the inner ones, each of which may stand in many places.
        pairs = (plus(*pair, -1.0) for pair in itertools.combinations(term.arguments, 2))
        found += itertools.islice(pairs if term.kind == MAXIMUM else term.arguments, _MOST_KINKS)
        for argument in term.arguments:
            terms += [inner for inner in terms_in(argument) if inner not in seen]
            seen.update(terms_in(argument))
    return list({fingerprint(kink): kink for kink in found if coordinates(kink)}.values())


def _not_among(premises: list[Row], rows: list[Row], rewrite: Callable[[Form], Form]) -> list[Row]:
    known = {fingerprint(rewrite(form)) for row in premises for form in row.inequalities()}
    return [row for row in rows if fingerprint(rewrite(row.form)) not in known]


class _Direction(NamedTuple):
    """The claim that all points of `inner` meet the `rows` of `outer`."""

    inner: Placed
    outer: Placed
    rows: list[Row]
    #: Words for a point that shows the claim to be false.
    fault: Callable[[str, str], str]


def _too_loose(constraints: str, point: str) -> str:
    return f"it allows a point that breaks {constraints or 'a constraint'}, such as {point}."


def _too_tight(constraints: str, point: str) -> str:
    cause = f", by {constraints}" if constraints else ""
    return f"it rules out points that the model allows, such as {point}{cause}."


class Comparison:
    """Under one map, whose `images` give each of the model's coordinates in those of `own`."""

    def __init__(self, model: Posed, own: Posed, images: list[Form], tol: float) -> None:
        self._model, self._own, self._tol = model, own, tol
        self._precision = max(tol / 100, 1e-10)
        self._terms, self._size = Terms(), model.end
        ties = [Row(plus(image, {key: -1.0}), True, ()) for key, image in enumerate(images)]
        theirs = projected(model.rows, model.cost, self._terms, model.end, model.end)
        ours = projected(ties + own.rows, own.cost, self._terms, model.end, own.end)
        identity: list[Form] = [{key: 1.0} for key in range(model.end)]
        self._costs, self._is_rounded = (theirs.cost, ours.cost), False
        self._has_formula = ours.is_whole
        self._placed = (
            Placed(model, identity, theirs.rows, self._precision),
            Placed(own, images, ours.rows, self._precision),
        )
        #: How many points were compared, for each of SET and COST that has no proof.
        self.sampled: Counter[str] = Counter()

    def run(self) -> None:
        """Raises a `Difference`, unless the problems are equivalent."""
        model, own = self._placed
        directions = [
            self._unproved(_Direction(own, model, model.rows, _too_loose)),
            self._unproved(_Direction(model, own, own.rows, _too_tight)),
        ]
        if self._model.value == self._own.value == math.inf:
            return
        theirs, ours = self._costs
        remainder = self._unproved_cost(ours, theirs) if self._has_formula else {}
        for direction in directions:
            if direction.rows:
                guides = [row.form for row in direction.rows]
                judge = functools.partial(self._judge_point, direction)
                self._sample(SET, [direction.inner], guides, judge)
        if not self._has_formula:
            self._sample(COST, self._placed, [], self._judge_least_cost)
            # Going every way at once, a large cost that both have would hide a small one.
            if lifted := _difference(ours, theirs, _EXACT):
                self._sample_around(lifted, self._judge_least_cost)
        elif remainder:
            self._sample_cost(remainder, {})
        if self._is_rounded:
            # A coefficient may agree only because a steep kink has lent it its slope.
            self._sample_cost(_difference(ours, theirs, _EXACT), self._model.cost)
        if self._optima_differ() and not self._solver_is_off():
            raise Difference("its cost or its constraints are not the model's.")

    def _optima_differ(self) -> bool:
        return differ(self._model.value, self._own.value, self._tol)

    def _solver_is_off(self) -> bool:
        """Whether a proof stands against optimal values that differ."""
        theirs, ours = self._costs
        if self.sampled or not self._has_formula:
            return False
        at = At(self._model.optimum, 0.0, 0.0)
        return math.isfinite(at(ours)[0]) and not differ(at(ours)[0], at(theirs)[0], self._tol)

    def _shown(self, x: Array, keys: Iterable[int]) -> str:
        """Of many coordinates, those that are farthest from the optimum."""
        model = self._model
        among = [key for key in keys if key < self._size] or list(range(self._size))
        among.sort(key=lambda key: (-abs(x[key] - model.optimum[key]) / model.sizes[key], key))
        shown = [f"{model.name(key)} = {x[key] + 0.0:.8g}" for key in sorted(among[:_MOST_SHOWN])]
        return ", ".join(shown + ["..."] * (len(among) > _MOST_SHOWN))

    def _broken(self, direction: _Direction, row: Row, x: Array) -> Difference:
        point = self._shown(x, coordinates(row.form))
        return Difference(direction.fault(" with ".join(row.sources), point))

    def _unproved(self, direction: _Direction) -> _Direction:
        """With only the rows that are neither implied nor refuted."""
        premises = direction.inner.rows
        rows = [Row(form, False, r.sources) for r in direction.rows for form in r.inequalities()]
        rows = _not_among(premises, rows, dict)
        if len(rows) > _FEW_ROWS:
            rows = _not_among(premises, rows, self._on_equations(premises))
        left = [row for row in rows if not is_within(row.form, self._size)]
        if goals := [row for row in rows if is_within(row.form, self._size)]:
            region = Region(premises, [row.form for row in goals], self._precision)
            for row in goals:
                answer = region.decide(row.form, self._precision)
                if isinstance(answer, np.ndarray):
                    raise self._broken(direction, row, self._whole(answer))
                left += [row] * (answer is Answer.OPEN)
        return direction._replace(rows=left)

    def _on_equations(self, rows: list[Row]) -> Rewriting:
        """It writes alike the forms that are equal wherever the rows' equations hold."""
        solved = solve_for([row for row in rows if row.is_equality], lambda key: True)[0]
        return Rewriting(self._terms, solved, sys.maxsize, sys.maxsize)

    def _whole(self, point: Array) -> Array:
        return np.append(point, np.zeros(self._size))[: self._size]

    def _less(self, first: Form, second: Form) -> Form:
        """Without coefficients that agree to tol."""
        rough = _difference(first, second, self._tol)
        self._is_rounded |= rough.keys() != _difference(first, second, _EXACT).keys()
        return rough

    def _unproved_cost(self, ours: Form, theirs: Form) -> Form:
        """What the reformulation may charge beyond the model."""
        rows = self._placed[0].rows
        if not (remainder := self._less(ours, theirs)):
            return remainder
        if math.isfinite(self._model.value) and self._placed[0].may_allow(self._model.optimum):
            self._judge_cost(remainder, {}, self._model.optimum)
        on_equations = self._on_equations(rows)
        if not (reduced := self._less(on_equations(ours), on_equations(theirs))):
            return reduced
        kinks = terms_in(reduced)
        if len(kinks) > _MOST_KINKS or any(term.kind != MAXIMUM for term in kinks):
            return remainder
        goals = [reduced, scaled(reduced, -1.0)]
        region = Region(rows, goals, self._precision)
        answers = [region.decide(goal, self._tol) for goal in goals]
        for answer in answers:
            if isinstance(answer, np.ndarray):
                raise self._overcharge(remainder, self._whole(answer))
        return remainder if any(answer is Answer.OPEN for answer in answers) else {}

    def _overcharge(self, remainder: Form, x: Array) -> Difference:
        amount, keys = At(x, 0.0, 0.0)(remainder)[0], coordinates(remainder)
        x = np.where(np.abs(x) < self._precision * self._model.sizes, 0.0, x)
        where = "everywhere" if remainder.keys() == {ONE} else f"at {self._shown(x, keys)}"
        return _charges(amount, where)

    def _sample(
        self,
        part: str,
        sources: Iterable[Placed],
        guides: list[Form],
        judge: Callable[[Array], bool],
        kinks: Sequence[Form] = (),
    ) -> None:
        """`judge` raises at a difference, and is false at a point of which it can say nothing."""
        for source in sources:
            search = Search(source, self._model.optimum, self._model.sizes)
            count = sum(map(judge, search.points(guides, kinks)))
            if count >= _FEWEST_POINTS or self._optima_differ():
                self.sampled[part] += count
                return
        raise Undecided(
            f"its {part} is not written like the model's, and CVXPY's solver found too few points "
            "at which to compare them. Keep the model's terms, or bring the data to like sizes."
        )

    def _judge_point(self, direction: _Direction, x: Array) -> bool:
        at, outer, unknown = At(x, self._model.sizes, self._tol), direction.outer, []
        for row in direction.rows:
            if not is_within(row.form, self._size) or not math.isfinite(at(row.form)[0]):
                unknown.append(row)
            elif at.breaks(row.form):
                raise self._broken(direction, row, x)
        if not unknown:
            return True
        if At(x, 0.0, 0.0)(self._model.cost)[0] == math.inf:
            return False  # No float could hold a lift of this cost.
        reach = self._model.sizes + np.abs(x)
        if (w := outer.posed.feasible_set.nearest(outer.box(x, reach))) is None:
            return False
        if (missed := np.abs(outer.x(w) - x) / reach).max() > 10 * self._tol:
            keys = np.flatnonzero(missed > missed.max() / 2).tolist()
            raise Difference(direction.fault("", self._shown(x, keys)))
        return outer.may_allow(w)

    def _sample_cost(self, remainder: Form, beside: Form) -> None:
        self._sample_around(remainder, functools.partial(self._judge_cost, remainder, beside))

    def _sample_around(self, cost: Form, judge: Callable[[Array], bool]) -> None:
        """Where a cost and its terms' arguments are large, and where those change sign."""
        inner = [form for term in terms_in(cost) for form in term.arguments[-1:]]
        guides = [scaled(form, sign) for form in (cost, *inner) for sign in (1.0, -1.0)]
        self._sample(COST, self._placed, guides, judge, _kinks(cost))

    def _judge_cost(self, remainder: Form, beside: Form, x: Array) -> bool:
        """The remainder must vanish to tol, in its own terms and those `beside` it."""
        at = At(x, self._model.sizes, self._tol)
        value, error = at(remainder)
        error += at(beside)[1]
        if error < abs(value) < math.inf:
            raise self._overcharge(remainder, x)
        return math.isfinite(value + error)

    def _judge_least_cost(self, x: Array) -> bool:
        """A solver is surer in a wide box, but leaves a narrow feature there for the box's edge."""
        judged = [self._judge_cheapest(x, width) for width in _WIDTHS]
        return any(judged)

    def _judge_cheapest(self, x: Array, width: float) -> bool:
        """At its cheapest point near x, the reformulation's extra variables are at their best."""
        model, own = self._placed
        w = own.posed.whole.cheapest(own.box(x, width * (self._model.sizes + np.abs(x))))
        if w is None or not own.may_allow(w):
            return False
        x = own.x(w)
        ours, error = own.at(w, self._tol / 10)(self._own.cost)
        theirs, their_error = model.at(x, self._tol / 10)(self._model.cost)
        if error + their_error < abs(ours - theirs) < math.inf:
            raise _charges(ours - theirs, f"at {self._shown(x, ())}")
        return math.isfinite(ours + theirs + error + their_error)


def _charges(amount: float, where: str) -> Difference:
    word = "more" if amount > 0 else "less"
    return Difference(f"it charges {abs(amount):.6g} {word} than the model {where}.")
