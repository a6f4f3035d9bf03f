"""Each symbol of a lesson is defined before it is used, and none is also a name of the user's."""

import re

import cvxpy as cp
import pytest
from lesson_models import every_step, town, vehicles

import asynppg as ap
from asynppg.modeling.rendering import notation as n

LETTERS = "x A f h i j k l r v y b m α β γ η λ μ ν ρ τ Ω Π L H D P Q I"


def letters_in(text):
    """Those that stand alone or carry a script. The article "a" is none of the lesson's."""
    return re.findall(r"(?<![^\W_])(?<!')[^\W\d_²ᵀ₁₂](?![^\W_²ᵀ])", text)


@pytest.mark.parametrize("letter", LETTERS.split())
def test_a_variable_s_letter_has_no_second_meaning(letter):
    """With any name, the letter occurs exactly where an unclaimed one would."""
    taken, free = (str(town(name).explain()) for name in (letter, "Ξ"))
    taken = re.sub(r"To\s+keep\s+clear[^.]*\.", "", taken).replace("A slack", "a slack")
    assert letters_in(taken).count(letter) == letters_in(free).count("Ξ")


@pytest.mark.parametrize(("name", "own"), [("lambda", "λ"), ("eta_2", "η"), ("x_max", "x_i")])
def test_a_name_that_is_typeset_as_a_letter_takes_that_letter(name, own):
    assert own not in str(town(name).explain()).partition("1. The problem")[2]


def test_parameters_and_agents_keep_their_letters_too():
    text = str(town(slope=cp.Parameter(name="A", value=3.0)).explain())
    assert "A = 3" in text and "M x = 0" in text and "A x" not in text
    x = cp.Variable(name="u")
    assert "A x" not in str(ap.Problem([ap.Agent("A", cost=x**2)]).explain())


def test_two_parameters_of_one_name_are_told_apart():
    u, (first, second) = cp.Variable(name="u"), (cp.Parameter(name="cap", value=v) for v in (1, 2))
    agent = ap.Agent("one", cost=u**2, constraints=[u <= second, u >= first])
    assert "cap = 2; cap_1 = 1" in str(ap.Problem([agent]).explain())


def test_a_loop_does_not_count_with_a_name_of_the_user_s():
    k = cp.Variable(6, name="k")
    agent = ap.Agent("one", cost=cp.sum(k), constraints=[k[t + 1] >= k[t] for t in range(5)])
    assert "k[t] ≤ k[t+1] for t = 0, …, 4" in str(ap.Problem([agent]).explain())


def test_a_model_may_take_every_letter():
    names = [*"abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ", *n.GREEK_LETTERS.values()]
    variables = [cp.Variable(name=name) for name in names]
    agents = [ap.Agent(f"no. {k}", cost=cp.square(v - k)) for k, v in enumerate(variables)]
    assert "MM zz = " in str(ap.Problem(agents, [sum(variables) <= 1]).explain())


@pytest.mark.parametrize(
    ("build", "symbol", "definition"),
    [
        (town, "P1", "called P1"),
        (town, "𝕀", "indicator functions 𝕀"),
        (town, "Ω", "a local set"),
        (town, "λ", "multiplier, in λ"),
        (town, "prox", "Gradients and proximal"),
        (town, "prox_", "or prox"),
        (town, "η", "step length η"),
        (town, "μ_i", "at least μ_i"),
        (town, "Π", "Π is a factor"),
        (town, "clip(", "clip keeps"),
        (town, "soft(", "soft moves"),
        (town, "ρ", "penalty ρ"),
        (vehicles, "B ", "B = "),
        (vehicles, "‖_F", "‖·‖_F is"),
        (every_step, "huber", "huber squares"),
    ],
)
def test_a_symbol_is_defined_before_it_is_used(build, symbol, definition):
    text = " ".join(str(build().explain()).replace("Proximal", "").split())
    assert symbol not in text[: text.index(definition)]


def test_the_standard_form_gives_its_name_up_to_a_variable():
    taken, free = (" ".join(str(town(name).explain()).split()) for name in ("P1", "P2"))
    assert "called P1 there and SF here" in taken and "SF has no local constraints" in taken
    assert taken.count("P1") == free.count("P2") + 1
    assert "SF" not in free
