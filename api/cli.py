"""The `asynppg` command."""

import argparse
import difflib
import io
import os
import re
import sys
from collections.abc import Sequence
from typing import NoReturn

import asynppg
from asynppg.backend.common.compiled import on_first_compilation
from asynppg.backend.common.errors import ModelError
from asynppg.backend.runtime.remote import ClusterError
from asynppg.commands import demo, explain, figures, playground, solve, sweep
from asynppg.commands.exits import Exit
from asynppg.modeling.solving.progress import say_compiling

_EXAMPLES = """\
examples:
  asynppg demo market
  asynppg explain model.py --output lesson.tex
  asynppg solve model.py --slot-width 10 --max-delay 2 --report lesson.html
  asynppg sweep model.py --methods restarted,admm --vary loss=0,0.3 --seeds 5
  asynppg playground market
  asynppg figures

`asynppg COMMAND --help` lists a command's flags."""


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="asynppg",
        description=asynppg.__doc__,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"asynppg {asynppg.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, module in (
        ("demo", demo),
        ("explain", explain),
        ("solve", solve),
        ("sweep", sweep),
        ("playground", playground),
        ("figures", figures),
    ):
        command = commands.add_parser(
            name,
            help=module.SUMMARY,
            description=module.__doc__,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            # An abbreviation that works today would break when a flag is added.
            allow_abbrev=False,
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run, command=command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    parser = make_parser()
    arguments, unknown = parser.parse_known_args(argv)
    if unknown:
        _refuse(getattr(arguments, "command", parser), unknown)
    if "run" not in arguments:
        parser.print_help(sys.stderr)
        return Exit.BAD_INPUT
    if isinstance(sys.stdout, io.TextIOWrapper):  # Not every terminal can show every name.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with on_first_compilation(say_compiling):
            code = arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again at its last flush.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.BROKEN_PIPE
    except ClusterError as error:
        return _fail(f"error: {error}", Exit.FAILED)
    except (ModelError, OSError) as error:
        return _fail(f"error: {error}", Exit.BAD_INPUT)
    except KeyboardInterrupt as interrupt:
        return _fail(f"interrupted. {interrupt}".strip(), Exit.INTERRUPTED)
    return code


def _refuse(command: argparse.ArgumentParser, unknown: list[str]) -> NoReturn:
    flags = re.findall(r"--[\w-]+", command.format_help())
    close = difflib.get_close_matches(unknown[0].partition("=")[0], flags, n=1)
    hint = f". Did you mean {close[0]}?" if close else ""
    command.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")


def _fail(message: str, code: Exit) -> int:
    print(f"asynppg: {message}", file=sys.stderr)
    return code
