"""The multi-agent problem."""

import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import cvxpy as cp
from numpy.typing import ArrayLike

from asynppg.backend.common.errors import ModelError, suggestion
from asynppg.backend.network.network import Network
from asynppg.modeling import sweeping, tracing
from asynppg.modeling.decomposition import declaring, splitting
from asynppg.modeling.decomposition.agent import Agent, Constraints, Costs, Variables
from asynppg.modeling.explanation.explanation import TITLE, Explanation
from asynppg.modeling.reference.centralized import centralized
from asynppg.modeling.rendering.phrases import counted
from asynppg.modeling.solving import options
from asynppg.modeling.solving.callback import Callback, Progress, all_of
from asynppg.modeling.solving.cvxpy_keywords import without_cvxpy_keywords
from asynppg.modeling.solving.progress import ProgressBar, notice_of_long_compilation
from asynppg.modeling.solving.result import Result
from asynppg.modeling.solving.solve import announce, solve_declaration
from asynppg.modeling.solving.starts import Memory, checked_start
from asynppg.modeling.standard_form import StandardProblem, standard_problem
from asynppg.modeling.validation.warnings import warn_of_assignment
from asynppg.modeling.verification.verify import Verification, verify
from asynppg.translators.compat import internals
from asynppg.translators.compat.nesting import with_room

if TYPE_CHECKING:
    import pandas as pd

_SYNONYMS = {
    **dict.fromkeys(["constraints", "couplings"], "coupling"),
    **dict.fromkeys(["cost", "objective", "shared_costs"], "shared_cost"),
}


class Problem:
    """Minimize the sum of the agents' costs, subject to their own and the coupling constraints.

    Args:
        agents: `Agent` and `Population` objects, or remote ones. Each variable has one owner.
        coupling: Convex constraints that may span agents.
        shared_cost: Convex terms that may span agents.
    """

    @with_room
    def __init__(
        self,
        agents: Agent | Iterable[Agent],
        coupling: Constraints = (),
        *,
        shared_cost: Costs = 0,
        **unknown: object,
    ) -> None:
        for keyword in unknown:
            hint = suggestion(_SYNONYMS.get(keyword, keyword), ("coupling", "shared_cost"))
            raise ModelError(f"Problem has no option {keyword!r}. {hint}")
        self._agents = declaring.agent_list(agents)
        self._declaration = declaring.declare(self._agents, coupling, shared_cost)
        self._sign = 1.0
        self._result: Result | None = None
        self._had_network = False
        self._memory: Memory | None = None
        self._reserve_ids()

    def _reserve_ids(self) -> None:
        internals.reserve_ids(origin.item for origin in self._declaration.origins())

    @classmethod
    @with_room
    def from_cvxpy(
        cls, problem: cp.Problem, agents: Mapping[str, Variables] | None = None
    ) -> "Problem":
        """Divide a convex CVXPY problem among agents. It shares the problem's variables.

        Args:
            problem: With `Minimize` or `Maximize`.
            agents: A mapping from names to a variable or a list of them. Without it the split is
                found from the model's structure; `describe_split()` reports it.
        """
        split = splitting.split(problem, agents)
        made = cls(split.agents, split.coupling, shared_cost=split.shared_costs)
        made._sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        return made

    @property
    def agents(self) -> tuple[Agent, ...]:
        return self._agents

    @property
    def coupling(self) -> tuple[cp.Constraint, ...]:
        return self._declaration.coupling

    @property
    def result(self) -> Result | None:
        """The report of the last solve."""
        return self._result

    @property
    def status(self) -> str | None:
        """CVXPY's status string for the last solve."""
        return self._result.status if self._result else None

    @property
    def value(self) -> float | None:
        """The objective at the last solve's point; infinite if infeasible or unbounded."""
        return self._result.value if self._result else None

    def variables(self) -> list[cp.Variable]:
        return list(self._declaration.variables())

    def describe_split(self) -> str:
        """A table of who owns which variables, and of what couples them."""
        return splitting.describe(self._declaration)

    @with_room
    def solve(
        self,
        *,
        method: str = "auto",
        network: Network | None = None,
        tol: float = options.DEFAULT_TOL,
        max_slots: int | None = None,
        time_limit: float | None = None,
        warm_start: bool = True,
        verbose: bool = False,
        client: object = None,
        history: str = "auto",
        start: Result | Mapping[cp.Variable, ArrayLike] | None = None,
        callback: Callable[[Progress], object] | None = None,
        **paper_options: object,
    ) -> float | None:
        """Solve, set the variables' values and the constraints' duals, and return the value.

        Args:
            method: "restarted" is Asyn-PPG with restarts, and "newton" takes matrix steps for
                agents with dynamics, polytopes or data. "auto" chooses between the two. "paper"
                is Algorithm 1 exactly, and also takes `alpha0`, `beta` and `Q` (a number, a
                sequence, or a function of the slot).
            network: Who acts when, and the delays. The default is synchronous.
            tol: The bound on the relative primal residual, dual residual and gap. With 0,
                Asyn-PPG takes exactly `max_slots`.
            max_slots: By default a million, or fewer for a large model.
            time_limit: In seconds, translation included.
            warm_start: Begin where the last solve ended. The paper's method begins at 0, unless
                it takes up a run of its own that Ctrl-C or `time_limit` cut short.
            verbose: Show progress, and print the result.
            client: A `dask.distributed.Client` whose workers run the agents. Without a
                `network`, they then act at their own pace.
            history: "auto", "slots", "ticks" or "none"; see `History`.
            start: A `Result` of this model, loaded or not, with its prices and step sizes. Or
                values for some variables, which replace those of the warm start.
            callback: Called with a `Progress` at each check. A true return stops the solve. So
                does an exception, which is raised once the variables hold the last iterate.
        """
        paper_options = without_cvxpy_keywords(paper_options, self.to_cvxpy)
        settings = options.make_settings(method, tol, max_slots, time_limit, history, paper_options)
        settings, schedule = options.place(settings, network, client, self._declaration)
        given = checked_start(start, self._declaration)
        listener = None if callback is None else Callback(callback, self._sign)
        with ExitStack() as stack:
            bar = stack.enter_context(ProgressBar(settings.limits)) if verbose else None
            stack.enter_context(notice_of_long_compilation())
            memory = self._memory if warm_start else None
            settings = replace(settings, progress=all_of(bar, listener))
            result, self._memory = solve_declaration(
                self._declaration, self._sign, schedule, settings, memory, given=given
            )
            if bar:
                bar.name(result._title)
        self._result, self._had_network = result, settings.has_network
        if verbose:
            print(result)
        if listener and listener.error is not None:
            raise listener.error
        announce(result)
        return result.value

    @with_room
    def to_cvxpy(self) -> cp.Problem:
        """The centralized problem, made of the user's own expressions and constraints."""
        self._declaration.require_local("to_cvxpy()", "verify() checks an answer without pooling")
        return centralized(self._declaration, self._sign)

    @with_room
    def standard_form(self) -> StandardProblem:
        """P1 in the user's units, with each agent's gradient and prox. It needs no solve."""
        self._declaration.require_local("standard_form()")
        return standard_problem(self._declaration, self._sign)

    @with_room
    def verify(self, *, tol: float = 1e-4, solver: str | None = None) -> Verification:
        """Check the variables' present values against CVXPY's solution, and leave them as they are.

        Args:
            tol: The bound on the relative objective gap and on relative violations. Linear
                constraints are held to a tenth of it.
            solver: The CVXPY solver to try first. The default is Clarabel.
        """
        return verify(self._declaration, self._sign, self._result, tol, solver)

    @with_room
    def explain(self, network: Network | None = None) -> Explanation:
        """How this model becomes P1, and what each agent then runs. It needs no solve.

        Args:
            network: By default that of the last solve, or else the synchronous one.
        """
        from asynppg.modeling.explanation import lesson  # Loads SymPy.

        network, is_given = self._network_or_last(network)
        schedule = options.make_schedule(network, self._declaration)
        return lesson.explain(
            self._declaration, self._sign, schedule, self._result, has_network=is_given
        )

    @with_room
    def trace(
        self,
        slots: int = 2,
        *,
        network: Network | None = None,
        method: str = "restarted",
        agents: str | Agent | Iterable[str | Agent] | None = None,
        **paper_options: object,
    ) -> tracing.Trace:
        """The first slots of a run from x = 0, tick by tick. It changes no value and no result.

        Args:
            network: By default that of the last solve, or else the synchronous one.
            method: As in `solve`. A trace of "newton" shows its round trips.
            agents: The names of those to follow. By default the first few.
        """
        self._declaration.require_local("trace()")
        network, is_given = self._network_or_last(network)
        with notice_of_long_compilation():
            return tracing.trace(
                self._declaration,
                slots,
                network,
                method,
                agents,
                paper_options,
                has_network=is_given,
            )

    @with_room
    def sweep(
        self,
        *,
        methods: str | Iterable[str] = "auto",
        networks: Network | Iterable[Network] | Mapping[str, Network] | None = None,
        seeds: int | Iterable[int] | None = None,
        **options: object,
    ) -> "pd.DataFrame":
        """Solve cold with every method, network and seed, into a table with a row for each run.

        It changes no value and no result.

        Args:
            networks: A mapping gives each a label. The default is the synchronous network.
            seeds: The seeds that replace each network's own, or how many to take from 0 on.
            options: Those of `solve`, such as `tol`. `verbose=False` hides the progress bar.
        """
        return sweeping.sweep(self._declaration, self._sign, methods, networks, seeds, options)

    def _network_or_last(self, network: Network | None) -> tuple[Network, bool]:
        """And whether the user chose it, on which `method="auto"` depends."""
        if network is not None:
            return network, True
        return (self._result.network, self._had_network) if self._result else (Network(), False)

    @with_room
    def report(self, path: str | os.PathLike[str], *, title: str = TITLE) -> Path:
        """Write one HTML page that works offline: the lesson, figures, solution and cross-check.

        It shows the last solve. A problem that has none is solved first, with the defaults.
        """
        from asynppg.modeling import report  # Loads matplotlib.

        target = _writable(path, "report")
        if self._result is None:
            self.solve()
        assert self._result is not None
        if title is TITLE:
            title = title.replace("Asyn-PPG", self._result._title)
        page = report.page(str(title), self._declaration, self.explain(), self._result, self.verify)
        target.write_text(page, encoding="utf-8", errors="xmlcharrefreplace")
        return target

    @with_room
    def playground(self, path: str | os.PathLike[str]) -> Path:
        """Write one HTML page that works offline, and plays recorded runs of this model.

        Its controls choose the network and the method. It changes no value and no result.
        """
        from asynppg.modeling.playground.page import playground_page

        self._declaration.require_local("playground()")
        target = _writable(path, "playground")
        page = playground_page(self._declaration, self._sign)
        target.write_text(page, encoding="utf-8", errors="xmlcharrefreplace")
        return target

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, value)
        if name.startswith("_"):
            return
        if (keyword := _SYNONYMS.get(name, name)) in ("coupling", "shared_cost"):
            fix = f"Make a new Problem with {keyword}=, or put a cp.Parameter in what is to change"
            warn_of_assignment("a Problem", name, fix)
        elif place := options.where_it_belongs(name):
            warn_of_assignment("a Problem", name, f"Call solve({place})")

    def __getstate__(self) -> dict[str, object]:
        """A pickle or a copy has no warm start, which is tied to the original's variables."""
        return {**vars(self), "_memory": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._reserve_ids()

    def __repr__(self) -> str:
        parts = [
            counted(self._declaration.agent_count, "agent"),
            counted(len(self.coupling), "coupling constraint"),
        ]
        return f"Problem({', '.join([*parts, self.status] if self.status else parts)})"

    @with_room
    def _repr_html_(self) -> str:
        from asynppg.modeling.explanation import lesson  # Loads SymPy.

        return lesson.view(repr(self), self._declaration, self._sign)


def _writable(path: object, caller: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"{caller}() takes the path of a file, not a {type(path).__name__}.")
    target = Path(path)
    if target.is_dir() or not target.parent.is_dir():
        raise ModelError(
            f"{caller}() cannot write to {str(target)!r}. Name a file, such as 'lesson.html', in a "
            "folder that exists."
        )
    if target.suffix.lower() in (".pdf", ".tex", ".md"):
        raise ModelError(
            f"{caller}() writes HTML, so name the file {target.with_suffix('.html').name!r}. For "
            "other formats, use explain().to_latex(document=True) or explain().to_markdown()."
        )
    return target
