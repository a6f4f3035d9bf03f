"""Cold solves of one model by every method, on every network and with every seed, as a table."""

import itertools
import numbers
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from asynppg.backend.algorithms.base import Settings
from asynppg.backend.algorithms.solve import ALGORITHMS, METHODS
from asynppg.backend.cluster.clients import require_client
from asynppg.backend.common.errors import ModelError, require_choice, require_whole
from asynppg.backend.common.stopwatch import STOPWATCH
from asynppg.backend.network.network import Network, checked_copy, is_random
from asynppg.backend.runtime.remote import ClusterError
from asynppg.backend.termination.status import Reason
from asynppg.modeling.answers.tables import require_pandas
from asynppg.modeling.reference.centralized import preserved
from asynppg.modeling.rendering.phrases import counted
from asynppg.modeling.solving import options
from asynppg.modeling.solving.progress import notice_of_long_compilation
from asynppg.modeling.solving.solve import solve_declaration
from asynppg.modeling.validation.warnings import warn_user
from asynppg.translators.canon.flattening import Flattening
from asynppg.translators.ir.declaration import Declaration
from asynppg.translators.ir.naming import kind_of
from asynppg.translators.reductions.chain import Translation
from asynppg.translators.reductions.conflicts import Infeasible

#: The columns that say what a run has cost.
UNITS = ("slots", "ticks", "messages", "seconds")
# The status of a method that refuses the model before its first slot.
_NOT_APPLICABLE = "not_applicable"
_COLD = "Every run of a sweep begins at 0, so that all are comparable. Leave it out."
_NOT_OPTIONS = {
    **{name: f"Write {name}s=." for name in ("method", "network", "seed")},
    **dict.fromkeys(["start", "warm_start"], _COLD),
    **dict.fromkeys(["history", "callback"], "To follow a single run, use solve()."),
}


class Row(NamedTuple):
    method: str
    network: str
    seed: int
    status: str
    slots: float
    ticks: float
    messages: float
    #: Without the time of compiling, which only the first run would pay.
    seconds: float
    #: The method that ran, which is never "auto".
    solved_by: str
    value: float
    message: str


class _Case(NamedTuple):
    label: str
    network: Network | None
    seed: int


class Sweep:
    """A sweep whose arguments have all been checked. `rows` grows as it runs."""

    def __init__(
        self,
        declaration: Declaration,
        sign: float,
        methods: object,
        networks: object,
        seeds: object,
        given: Mapping[str, Any],
    ) -> None:
        self._declaration, self._sign, self._options = declaration, sign, dict(given)
        self._is_verbose = bool(self._options.pop("verbose", True))
        self._client = self._options.pop("client", None)
        if self._client is not None:
            require_client(self._client)
        self._methods, labelled = _methods(methods), _labelled(networks, self._client is not None)
        self._check_options()
        chosen = None if seeds is None else _seeds(seeds)
        self._cases = [case for item in labelled.items() for case in _cases(*item, chosen)]
        self.count = len(self._methods) * len(self._cases)
        self.rows: list[Row] = []
        with warnings.catch_warnings(action="ignore"):  # The runs will warn.
            for network in labelled.values():
                options.make_schedule(network, declaration)

    def _check_options(self) -> None:
        if not self._options.get("warm_start"):  # False is what a sweep does anyway.
            self._options.pop("warm_start", None)
        for name in self._options.keys() & _NOT_OPTIONS.keys():
            raise ModelError(f"sweep() has no option {name!r}. {_NOT_OPTIONS[name]}")
        for kind in ALGORITHMS.values():
            for name in kind.options:
                if self._options.get(name) is not None and kind.name not in self._methods:
                    raise ModelError(
                        f"{name} is a parameter of the method {kind.name!r}. Add that to the "
                        "methods, or leave it out."
                    )
        for method in self._methods:
            self._settings(method)

    def _settings(self, method: str) -> Settings:
        """Made anew for each run, since its time limit counts from now."""
        others = [kind.options for kind in ALGORITHMS.values() if kind.name != method]
        own = {k: v for k, v in self._options.items() if k not in itertools.chain(*others)}
        tol = own.pop("tol", options.DEFAULT_TOL)
        limits = tol, own.pop("max_slots", None), own.pop("time_limit", None)
        return options.make_settings(method, *limits, "none", own, "sweep")

    def run(self) -> None:
        """After Ctrl-C or an error, `rows` has the runs that were finished."""
        from tqdm import tqdm

        is_hidden = not self._is_verbose
        with (
            preserved(self._declaration),
            _each_warning_once(),
            notice_of_long_compilation(),
            tqdm(total=self.count, unit=" runs", file=sys.stderr, disable=is_hidden) as bar,
        ):
            self._check_model()
            for method, case in itertools.product(self._methods, self._cases):
                bar.set_description(f"Sweeping {method}")
                self.rows.append(self._row(method, case))
                bar.update()
            bar.set_description("Sweep")

    def _check_model(self) -> None:
        """A mistake in the model is an error, and must not pass for a method's refusal."""
        tol = self._settings(self._methods[0]).limits.tol
        with suppress(Infeasible):
            Translation(Flattening(self._declaration, None), None, tol)

    def _row(self, method: str, case: _Case) -> Row:
        declaration, began, key = self._declaration, STOPWATCH.read(), (case.label, case.seed)
        placed = options.place(self._settings(method), case.network, self._client, declaration)
        settings, schedule = placed
        try:
            result, _ = solve_declaration(declaration, self._sign, schedule, settings, None)
        except ModelError as refusal:
            nan = np.nan
            return Row(method, *key, _NOT_APPLICABLE, nan, nan, nan, nan, "", nan, str(refusal))
        ended = result._outcome.termination if result._outcome else None
        if ended and ended.reason is Reason.INTERRUPTED:
            raise KeyboardInterrupt
        if ended and ended.reason is Reason.NO_WORKERS:
            raise ClusterError(ended.failure)
        return Row(
            method,
            *key,
            result.status,
            result.slots,
            result.slots * schedule.network.slot_width,
            result.messages,
            STOPWATCH.read() - began,
            result.method,
            np.nan if result.value is None else result.value,
            result.message,
        )


def sweep(
    declaration: Declaration,
    sign: float,
    methods: object,
    networks: object,
    seeds: object,
    given: Mapping[str, Any],
) -> Any:
    """The table. If Ctrl-C or the loss of all workers ends it early, it has the finished rows."""
    pandas = require_pandas("sweep()")
    plan = Sweep(declaration, sign, methods, networks, seeds, given)
    try:
        plan.run()
    except (KeyboardInterrupt, ClusterError) as error:
        if not plan.rows:
            raise
        cause = f". {error}" if isinstance(error, ClusterError) else " by Ctrl-C."
        warn_user(
            f"The sweep was stopped{cause} The table has only {len(plan.rows):,} of its "
            f"{counted(plan.count, 'run')}."
        )
    return pandas.DataFrame(plan.rows, columns=Row._fields)


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """Every run would repeat those about the model and its network."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
    finally:
        for note in {str(note.message): note for note in caught}.values():
            warnings.warn_explicit(note.message, note.category, note.filename, note.lineno)


def _listed(name: str, given: object, kinds: str) -> list[Any]:
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise ModelError(f"{name}= takes {kinds}, not {kind_of(given)}.")
    if not (items := list(given)):
        raise ModelError(f"{name}= is empty, so there is nothing to run. Give {kinds}.")
    return items


def _methods(given: object) -> list[str]:
    names = [given] if isinstance(given, str) else _listed("methods", given, "a list of names")
    for name in names:
        require_choice("method", name, METHODS)
    return list(dict.fromkeys(map(str, names)))


def _seeds(given: object) -> list[int]:
    if isinstance(given, numbers.Real):
        return list(range(require_whole("seeds", given, 1)))
    listed = _listed("seeds", given, "a list of whole numbers, or how many to take")
    return list(dict.fromkeys(require_whole("Each seed", seed, 0) for seed in listed))


def _labelled(given: object, has_client: bool) -> dict[str, Network | None]:
    """None stands for no network, as in `solve`."""
    is_single = given is None or isinstance(given, Network)
    kinds = "Networks, in a list or by label"
    items = [given] if is_single else _listed("networks", given, kinds)
    networks = list(given.values()) if isinstance(given, Mapping) else items
    labelled: dict[str, Network | None] = {}
    for item, network in zip(items, networks):
        if network is not None and not isinstance(network, Network):
            raise ModelError(f"networks= takes {kinds}, but holds {kind_of(network)}.")
        if isinstance(given, Mapping):
            label = str(item)
        else:
            label = "own pace" if network is None and has_client else _describe(network)
        twins = (f"{label} ({number})" for number in itertools.count(2))
        labelled[next(t for t in itertools.chain([label], twins) if t not in labelled)] = network
    return labelled


def _describe(network: Network | None) -> str:
    """The options that differ from the synchronous network's, but for the seed."""
    text = repr(checked_copy(network or Network(), seed=0))[len("Network(") : -1]
    for default in ("slot_width=1, ", "max_delay=0, "):
        text = f"{text}, ".replace(default, "", 1).removesuffix(", ")
    return text or "synchronous"


def _cases(label: str, network: Network | None, seeds: list[int] | None) -> Iterator[_Case]:
    for seed in seeds or [network.seed if network else 0]:
        # A network that is not random would warn that its seed has no effect.
        seeded = network and checked_copy(network, seed=seed if is_random(network) else 0)
        yield _Case(label, seeded, seed)
