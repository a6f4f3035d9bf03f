"""Reading a user's model file, and checking where output is to go."""

import argparse
import codecs
import contextlib
import importlib.util
import os
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import cvxpy as cp

from asynppg.backend.common.errors import ModelError
from asynppg.backend.network.network import Network
from asynppg.modeling.problem import Problem

HELP = "a Python file that defines `problem` (of asynppg or CVXPY), and perhaps `network`"
_MODULE = "asynppg_model"


def load(path: Path) -> tuple[Problem, Network | None]:
    """Run a model file as an import would, so that its `__main__` block is skipped."""
    if not path.exists() or path.is_dir():
        found = "is a folder" if path.is_dir() else "does not exist"
        raise ModelError(f"{path} {found}. Give {HELP}.")
    if path.suffix == ".ipynb":
        raise ModelError(f"{path} is a notebook. Export it as a script first.")
    source = _read(path)
    try:
        # What the file prints must not end up in a document or in JSON.
        with _as_script(path) as names, contextlib.redirect_stdout(sys.stderr):
            exec(compile(source, str(path), "exec"), names)
    except SystemExit:
        raise ModelError(
            f'{path} exits while it is read. Put that under `if __name__ == "__main__":`.'
        ) from None
    except Exception as error:
        raise ModelError(_describe(error, path, source)) from error
    problem, network = _problem_in(names, path), names.get("network")
    # `network` is also a natural name for a model's own data, such as a graph.
    return problem, network if isinstance(network, Network) else None


def _read(path: Path) -> str:
    """In UTF-8, the encoding that it declares, or UTF-16, which Windows PowerShell's > writes."""
    content = path.read_bytes()
    with contextlib.suppress(SyntaxError, UnicodeError, LookupError):
        if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            source = content.decode("utf-16")
        else:
            source = importlib.util.decode_source(content)
        if "\0" not in source:
            return source
    raise ModelError(f"{path} is not text in an encoding that Python reads. Save it as UTF-8.")


@contextlib.contextmanager
def _as_script(path: Path) -> Iterator[dict[str, object]]:
    """The file's globals. It can import its neighbours, and does not see our flags."""
    module = sys.modules[_MODULE] = ModuleType(_MODULE)
    module.__file__ = str(path)
    arguments, folders = sys.argv, list(sys.path)
    sys.argv = [str(path)]
    sys.path.insert(0, str(path.resolve().parent))
    try:
        yield vars(module)
    finally:
        sys.modules.pop(_MODULE, None)
        sys.argv, sys.path[:] = arguments, folders


def _describe(error: Exception, path: Path, source: str) -> str:
    """The error, with the last line of the model file that led to it."""
    text = str(error) if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
    if frames:
        number = frames[-1].lineno or 1
    elif isinstance(error, SyntaxError) and error.lineno:
        number, text = error.lineno, f"SyntaxError: {error.msg}"
    else:
        return f"{path} cannot be run. {text}"
    line = "".join(source.split("\n")[number - 1 : number]).strip()
    return f"{path}, line {number}: {text}\n    {line}".rstrip()


def _problem_in(names: dict[str, object], path: Path) -> Problem:
    """The one called `problem`, or else the only one."""
    problems = {
        name: item for name, item in names.items() if isinstance(item, Problem | cp.Problem)
    }
    if "problem" in names and "problem" not in problems:
        raise ModelError(
            f"`problem` in {path} is of type {type(names['problem']).__name__}. It must be an "
            "asynppg.Problem or a cvxpy.Problem."
        )
    if not problems:
        raise ModelError(
            f"{path} defines no `problem`. Assign an asynppg.Problem or a cvxpy.Problem to that "
            'name, outside any function and any `if __name__ == "__main__":`.'
        )
    if "problem" not in problems and len(problems) > 1:
        raise ModelError(
            f"{path} defines several problems ({', '.join(problems)}). Call one of them `problem`."
        )
    found = problems.get("problem", next(iter(problems.values())))
    return found if isinstance(found, Problem) else Problem.from_cvxpy(found)


def output_file(text: str) -> Path:
    """An argparse type, so that a bad path is refused before a long solve rather than after."""
    path = Path(text)
    if path.is_dir():
        raise argparse.ArgumentTypeError(f"{path} is a folder; name a file")
    if path.suffix == ".py":
        raise argparse.ArgumentTypeError(f"{path} is a Python file, which this would overwrite")
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"the folder {path.parent} does not exist")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise argparse.ArgumentTypeError(f"{path} cannot be written")
    return path


def output_folder(text: str) -> Path:
    """Likewise, for a folder that is made if need be."""
    path = Path(text)
    if path.suffix.lower() == ".csv" or (path.exists() and not path.is_dir()):
        raise argparse.ArgumentTypeError(f"{path} names a file; name a folder for the tables")
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"the folder {path.parent} does not exist")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise argparse.ArgumentTypeError(f"{path} cannot be written")
    return path
