"""What `Problem.explain` returns."""

from collections.abc import Callable, Mapping, Sequence

import cvxpy as cp

from asynppg.modeling.explanation.checking import Check, check
from asynppg.modeling.rendering import as_html, as_latex, as_markdown, as_slides, as_text
from asynppg.modeling.rendering.document import Section
from asynppg.translators.compat.nesting import with_room
from asynppg.translators.ir.declaration import Declaration

TITLE = "From the model to Asyn-PPG"
PAPER = (
    "Composite Optimization with Coupling Constraints via Penalized Proximal Gradient Method in "
    "Partially Asynchronous Networks"
)


class _Printable:
    def __init__(self, sections: Sequence[Section]) -> None:
        self._sections = tuple(sections)

    def to_markdown(self) -> str:
        """Markdown, with formulas between dollar signs."""
        return as_markdown.write(self._sections)

    def to_latex(self, *, document: bool = False) -> str:
        """A fragment that needs amsmath and amssymb, or a whole document for pdflatex."""
        return as_latex.write(self._sections, TITLE if document else None)

    def __repr__(self) -> str:
        return as_text.write(self._sections)

    def _repr_html_(self) -> str:
        return as_html.write(self._sections)

    def _repr_markdown_(self) -> str:
        return self.to_markdown()


class Stage(_Printable):
    """One step of an explanation. It prints by itself, as for a slide."""

    def __init__(self, number: int, section: Section, export: Callable[[], cp.Problem]) -> None:
        super().__init__([section._replace(title=f"{number}. {section.title}")])
        self.title = section.title
        self._export = export

    def to_cvxpy(self) -> cp.Problem:
        """The model after this step, which has the optimal value of the model as declared.

        The first step's problem is made of the user's own variables, so solving it sets their
        values. Every later one has a variable of its own.
        """
        return self._export()


class Explanation(_Printable):
    """How a model becomes the standard form P1, and what its agents then run.

    Attributes:
        steps: The stages that change something, from the problem as declared to P1.
    """

    def __init__(
        self,
        declaration: Declaration,
        sign: float,
        opening: Section,
        steps: Sequence[Stage],
        closing: Sequence[Section],
    ) -> None:
        told = (section for step in steps for section in step._sections)
        super().__init__([opening, *told, *closing])
        self.steps = tuple(steps)
        self._declaration, self._sign = declaration, sign

    def to_slides(self) -> str:
        """A Beamer document for pdflatex, with at least one frame for each step."""
        subtitle = f"Remark 1 of J. Wang and G. Hu, “{PAPER}”"
        return as_slides.write(self._sections, TITLE, subtitle)

    @with_room
    def check(
        self,
        problem: cp.Problem,
        variables: Mapping[cp.Variable, cp.Expression] | None = None,
        *,
        tol: float = 1e-5,
    ) -> Check:
        """Test a reformulation of your own against the model. No variable's value changes.

        CVXPY solves both, first as they are and then with test objectives added: squared distances
        to random targets, which expose a difference that does not show at the optimum.

        Args:
            problem: The reformulation. It may have more variables than the model.
            variables: Maps variables of the model to affine expressions in yours. It is needed
                for those that you neither reuse nor match in name and shape.
            tol: The bound on the relative difference between two optimal values.
        """
        self._declaration.require_local("check()")
        return check(self._declaration, self._sign, problem, variables, tol)
