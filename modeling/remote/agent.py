"""`remote`, and what stands for its agent in a `Problem`."""

import reprlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import cvxpy as cp

from asynppg.backend.cluster.clients import require_client
from asynppg.backend.common.errors import ModelError, suggestion
from asynppg.backend.runtime.remote import ClusterError
from asynppg.modeling.decomposition.agent import Agent
from asynppg.modeling.remote.site import Built, Failure, build_site
from asynppg.modeling.rendering.console import legible
from asynppg.modeling.validation.warnings import warn_user
from asynppg.translators.ir.declaration import Outline, Party
from asynppg.translators.ir.naming import kind_of

if TYPE_CHECKING:
    from distributed import Client


class RemoteAgent(Agent):
    """An agent on a worker. `site["name"]` is a variable that stands for what it exposes."""

    __iter__ = None  # Otherwise Python would try to iterate by index.

    def __init__(self, outline: Outline, resident: object) -> None:
        self._exposed = {
            name: cp.Variable(shape, name=f"{outline.name}.{name}")
            for name, shape in outline.exposed.items()
        }
        self._listed = list(self._exposed.values())
        stand_ins = tuple(self._listed)
        self._party = Party(outline.name, None, (), (), stand_ins, 0, None, outline, resident)

    def __getitem__(self, name: str) -> cp.Variable:
        if not isinstance(name, str) or name not in self._exposed:
            hint = suggestion(name, self._exposed) if self._exposed else "It exposes nothing."
            raise ModelError(f"The {self._party.label} does not expose {name!r}. {hint}")
        return self._exposed[name]

    def __repr__(self) -> str:
        exposed = ", ".join(f"{name!r}: {each.shape}" for name, each in self._exposed.items())
        return legible(f"RemoteAgent({self.name!r}, exposes={{{exposed}}})")


class _Inspector:
    """Judges each build of one site. All later ones must give the outline of the first."""

    def __init__(self, call: str) -> None:
        self._call = call
        self.outline: Outline | None = None

    def __call__(self, built: Built | Failure, address: str) -> str:
        known, place = self.outline, f"by {self._call} on the worker at {address}"
        if isinstance(built, Failure):
            name = known.name if known else built.name
            subject = "A remote agent" if name is None else f"The remote agent {name!r}"
            if known:
                raise ClusterError(
                    f"{subject} lost its worker, and could not be built again {place}. If its data "
                    f"is on one machine only, pin it there with worker=.\n{built.account}"
                )
            raise ModelError(f"{subject} could not be built {place}.\n{built.account}")
        if known and built.outline != known:
            raise ClusterError(
                f"The remote agent {known.name!r} lost its worker, and came out differently when "
                f"it was built again {place}. Let the same arguments always give the same agent."
            )
        for text in () if known else built.warnings:
            warn_user(text)
        self.outline = built.outline
        return f"the remote agent {built.outline.name!r}"


def remote(
    client: "Client",
    build: Callable[..., tuple[Agent, dict[str, cp.Expression]]],
    *args: Any,
    worker: str | int | None = None,
) -> RemoteAgent:
    """Build an agent on a Dask worker, where its data then stays. It returns once that is done.

    Args:
        client: A `dask.distributed.Client`.
        build: Returns an `Agent` or a `Population`, and a mapping from names to the affine
            expressions that the coupling may use. It runs again if its worker is lost.
        args: Those of `build`. They pass through the scheduler, so give paths or Futures.
        worker: The name or the address of the only worker that may hold the agent.
    """
    require_client(client)
    import cloudpickle

    from asynppg.backend.sites.residents import Resident  # It imports Dask.

    if not callable(build):
        raise ModelError(
            f"remote() takes a function that builds the agent, not {kind_of(build)}. An agent that "
            "exists here goes into the Problem as it is."
        )
    name = getattr(build, "__name__", type(build).__name__)
    try:
        pickled = cloudpickle.dumps(build)
    except Exception as error:
        raise ModelError(
            f"{name} cannot be sent to a worker: {error}. Open files and connections inside it."
        ) from error
    inspect = _Inspector(f"{name}({', '.join(map(_BRIEFLY.repr, args))})")
    resident = Resident(client, build_site, (pickled, *args), worker, inspect)
    assert inspect.outline is not None
    return RemoteAgent(inspect.outline, resident)


_BRIEFLY = reprlib.Repr()
_BRIEFLY.maxstring = _BRIEFLY.maxother = 120
