"""How each method sets the prices and the steps, with this model's numbers.

A new method needs one function here, and its place in `_METHODS`.
"""

from collections.abc import Callable
from typing import NamedTuple

from asynppg.backend.algorithms.base import Settings
from asynppg.backend.algorithms.choice import AUTO, likely_method
from asynppg.backend.algorithms.gradient import default_max_slots
from asynppg.backend.algorithms.paper import choose_parameters
from asynppg.backend.algorithms.solve import ALGORITHMS
from asynppg.backend.common.errors import ModelError
from asynppg.backend.network.network import have_same_options
from asynppg.backend.network.schedule import Schedule
from asynppg.backend.problem.form import StandardForm
from asynppg.backend.runtime.run import Limits
from asynppg.backend.scaling.layout import Layout, arrange
from asynppg.backend.scaling.rules import fast_rule
from asynppg.modeling.explanation.formulas.alphabet import Alphabet
from asynppg.modeling.explanation.standard_form import extent
from asynppg.modeling.rendering import notation as n
from asynppg.modeling.rendering.document import Block, Display, Heading, Line, Paragraph, Row
from asynppg.modeling.rendering.notation import Math
from asynppg.modeling.rendering.prose import enumerated
from asynppg.modeling.solving.options import DEFAULT_TOL
from asynppg.modeling.solving.result import Result

#: Beyond this many rows and columns, ||A|| may take longer to find than a lesson should.
_LARGEST_NORM = 1500


class Setting(NamedTuple):
    """What a method's description may draw on."""

    alphabet: Alphabet
    form: StandardForm
    layout: Layout
    schedule: Schedule
    #: That of the last solve, if it ran on this network.
    result: Result | None
    #: Whether some agents are on workers, so that `form` lacks their costs.
    has_remote: bool

    def value(self, symbol: str, value: float) -> Math:
        return n.related(self.alphabet.formula(symbol), "=", n.number(value, 4))

    def display(self, *rules: tuple[str, str]) -> Display:
        """Of formulas, each with a note."""
        return Display([Row(self.alphabet.formula(rule), note=[note]) for rule, note in rules])


def _paper(setting: Setting) -> list[Block]:
    alphabet, form, network = setting.alphabet, setting.form, setting.schedule.network
    blocks: list[Block] = [
        alphabet.paragraph(
            "The paper's Algorithm 1, method='paper', prices the imbalance $A x^d$ with a penalty "
            "that grows from slot to slot, and shrinks the steps to match. The constants $β$ and "
            "$α_0$ set the penalty, $Q$ is at least every $L_i$, $Π$ is a factor from the proof, "
            "and $‖A‖$ is the largest singular value of $A$:"
        ),
        setting.display(
            ("λ = β (1/α_0 + m) A x^d", "its equation (27)"),
            ("Π = (2 α_0 + 1)/(α_0/H + 1)", "(29)"),
            ("1/η = P_{i,m} (Q + 2 (H + D) β Π ‖A‖^2 (1/α_0 + m + 1))", "(39)"),
        ),
    ]
    given = setting.result.parameters if setting.result else None
    if given is None and (setting.has_remote or min(form.rows.shape) > _LARGEST_NORM):
        return [*blocks, Paragraph(["A solve with that method finds the constants."])]
    try:
        slots = default_max_slots(setting.layout, setting.schedule, True)
        found = given or choose_parameters(form, network, slots)
    except ModelError:
        unset = (
            "No $f_i$ is known to be strongly convex, so the paper's condition (44) gives no $β$ "
            "for this model. That method then needs beta= from you."
        )
        return [*blocks, alphabet.paragraph(unset)]
    values = {"α_0": found.alpha0, "β": found.beta, "Q": found.Q[-1], "Π": found.Pi}
    shown = ([setting.value(*pair)] for pair in (values | {"‖A‖": found.norm_A}).items())
    whose = "The last solve used " if given else "For this model and network, it takes "
    return [*blocks, Paragraph([whose, *enumerated(shown), "."])]


def _restarted(setting: Setting) -> list[Block]:
    alphabet, layout = setting.alphabet, setting.layout
    rule = fast_rule(setting.schedule)
    subproblem, weight = layout.subproblem, layout.magnitudes.weight
    opening = (
        "That method runs the same update, but its penalty $ρ$ need not grow, because it is added "
        "to an estimate $ν$ of the optimal prices. The damping $γ$ allows for delay. Each entry of "
        "$x$ has a bound $L$ on its curvature, and a limit $τ$ on its step:"
    )
    rules = setting.display(
        ("ν ← ν + γ ρ A x^d", "once a slot"),
        ("λ = ν + ρ A x^d", ""),
        ("1/η = P_{i,m} (L + 1/τ)", ""),
    )
    values: list[str | Math] = [setting.value("γ", rule.at_hub().damping)]
    if (
        not (rule.is_relayed or setting.has_remote)
        and len(subproblem.rate)
        and subproblem.column_norm.any()
    ):
        steps = rule.fraction / (weight * subproblem.column_norm[subproblem.column_norm > 0])
        rates = extent(weight * subproblem.rate, 3)
        values += [*alphabet.prose(", and a run starts with $ρ$ = "), *rates]
        values += [*alphabet.prose(" and $τ$ = "), *extent(steps, 3)]
    closing = ". Each row has its own $ρ$, and restarts rebalance $ρ$ against $τ$."
    if len(layout.slack_rows):
        closing += " Slacks and lifted variables with a prox are stepped exactly, with their price."
    if layout.form.local.costs.size or setting.has_remote:
        closing += (
            " An agent does not solve its own small problem on every tick: it keeps prices for its "
            "own rows, which no one else hears, so its prox is inexact until they settle."
        )
    if rule.is_relayed:
        closing += (
            " On this network the coordinator and the agents each go on with the newest message "
            "that has arrived, so the coupling rows take shorter steps."
        )
    closing += (
        " The paper's theorems do not cover this method. If it stops making progress, a safeguard "
        "falls back on shorter steps that are proved to converge under any bounded delay."
    )
    return [
        alphabet.paragraph(opening),
        rules,
        Paragraph(["Here ", *values, *alphabet.prose(closing)]),
    ]


def _newton(setting: Setting) -> list[Block]:
    words = (
        "That method is not the paper's, and does not run the update above. Each agent replaces "
        "its own constraints and kinks by a barrier, and factors the Newton system of its own "
        "problem. It then bids: it reports its load $A_i x_i$, and how a Newton step would change "
        "that load at other prices. The coordinator adds the bids, and finds the prices $λ$ at "
        "which $A x = 0$. The agents step at those prices, and the barrier's weight falls. Every "
        "exchange waits for all agents."
    )
    return [setting.alphabet.paragraph(words)]


def _admm(setting: Setting) -> list[Block]:
    words = (
        "That method is a baseline, and does not run the update above. In each round, agent $i$ "
        "minimizes $f_i + h_i$, plus the price of its load $A_i x_i$, plus a penalty $ρ/2$ times "
        "the squared change of that load. The coordinator waits for all loads. It adds $ρ$ times "
        "the imbalance of each row, divided by the number of agents in it, to an estimate $ν$ of "
        "the optimal prices. The next prices $λ$ are $ν$ plus that amount once more."
    )
    return [setting.alphabet.paragraph(words)]


def _dual_decomposition(setting: Setting) -> list[Block]:
    words = (
        "That method is a baseline, and does not run the update above. In each round, agent $i$ "
        "minimizes $f_i + h_i$ plus the price of its load $A_i x_i$. The coordinator waits for all "
        "loads, and then moves the prices $λ$ a step along the imbalance $A x$. Each agent must "
        "have exactly one best answer to the optimal prices."
    )
    return [setting.alphabet.paragraph(words)]


#: By `method=`. All but the paper's follow a sentence that names them as the one that runs.
_METHODS: dict[str, Callable[[Setting], list[Block]]] = {
    "paper": _paper,
    "restarted": _restarted,
    "newton": _newton,
    "admm": _admm,
    "dual_decomposition": _dual_decomposition,
}


def _choice(setting: Setting, has_network: bool) -> tuple[str, Line]:
    """The method that ran or would, and a sentence that says so."""
    if result := setting.result:
        method, verb = result.method, "The last solve ran"
        rest = f", since {result.method_reason}." if result.method_reason else "."
    else:
        settings = Settings(AUTO, Limits(DEFAULT_TOL, None), has_network=has_network)
        method = likely_method(setting.form, settings, has_sites=setting.has_remote)
        verb = f"{'On this' if has_network else 'With no'} network, solve() first tries"
        rest = ", unless its matrices would be too costly." if method == "newton" else "."
    return method, [f"{verb} {ALGORITHMS[method].title} (method='{method}'){rest}"]


def blocks(
    alphabet: Alphabet,
    form: StandardForm,
    schedule: Schedule,
    result: Result | None,
    has_network: bool,
    has_remote: bool,
) -> list[Block]:
    """The paper's method, and then the one that a solve would use."""
    ran_here = result and result.slots and have_same_options(result.network, schedule.network)
    layout = arrange(form, exact_slacks=True)
    setting = Setting(alphabet, form, layout, schedule, result if ran_here else None, has_remote)
    method, choice = _choice(setting, has_network)
    own = [] if method == "paper" else _METHODS[method](setting)
    paper = [Heading("The paper's prices and steps"), *_METHODS["paper"](setting)]
    return [*paper, Heading("What solve() runs"), Paragraph(choice), *own]
