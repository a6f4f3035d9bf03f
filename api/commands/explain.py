"""Show, step by step, how the model in a Python file becomes the standard form P1, and what
each agent then runs. Nothing is solved."""

import argparse
import io
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path

from asynppg.backend.common.errors import ModelError
from asynppg.commands import files, networks
from asynppg.commands.exits import Exit
from asynppg.commands.notices import plain_warnings
from asynppg.modeling.explanation.explanation import Explanation

SUMMARY = "derive the standard form P1 of the model in a Python file"
_WRITERS: dict[str, Callable[[Explanation], str]] = {
    "text": str,
    "markdown": lambda explanation: explanation.to_markdown(),
    "latex": lambda explanation: explanation.to_latex(document=True),
    "latex-fragment": lambda explanation: explanation.to_latex(),
    "slides": lambda explanation: explanation.to_slides(),
}
_BY_SUFFIX = {".md": "markdown", ".tex": "latex"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE.py [flags]"
    parser.epilog = "For a web page with figures, use `asynppg solve FILE.py --report FILE.html`."
    parser.add_argument("file", type=Path, metavar="FILE.py", help=files.HELP)
    networks.add_arguments(parser)
    flag = parser.add_argument_group("output").add_argument
    flag(
        "--format",
        choices=list(_WRITERS),
        help="latex is a whole document, and slides one for Beamer (default: by the suffix of "
        "--output, or else text)",
    )
    flag(
        "-o",
        "--output",
        type=files.output_file,
        metavar="FILE",
        help="write here, not to the terminal",
    )


def run(arguments: argparse.Namespace) -> Exit:
    output = arguments.output
    suffix = output.suffix.lower() if output else ""
    if suffix in (".html", ".pdf"):
        raise ModelError(
            f"explain writes no {suffix} file. Write a .tex file and run pdflatex on it, or use "
            "`asynppg solve FILE.py --report FILE.html`."
        )
    problem, own = files.load(arguments.file)
    problem._result = None  # The lesson is for the flags, whatever the file has solved.
    with plain_warnings(problem):
        explanation = problem.explain(networks.chosen(arguments, own))
    kind = arguments.format or _BY_SUFFIX.get(suffix, "text")
    if output:
        # Text is written for the encoding of standard output, and a file's is UTF-8.
        with redirect_stdout(io.StringIO()):
            text = _WRITERS[kind](explanation)
        output.write_text(text.rstrip("\n") + "\n", encoding="utf-8")
        print(f"Wrote {output}", file=sys.stderr)
        return Exit.OK
    if kind != "text" and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # A document is on its way to a file.
    print(_WRITERS[kind](explanation))
    return Exit.OK
