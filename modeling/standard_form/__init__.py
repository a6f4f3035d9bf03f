"""P1 as a public object, on which a student can write an algorithm."""

from asynppg.modeling.standard_form.problem import StandardProblem, standard_problem

__all__ = ["StandardProblem", "standard_problem"]
