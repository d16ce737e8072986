"""The `spingraph` command. Heavy imports wait until a subcommand runs, so that `--help` is quick."""

import argparse
import os
import sys
from collections.abc import Sequence

from spingraph_ext import __version__
from spingraph_ext.cli import batch, families, fit, generate, identify, irreps, next_runs, solve, terminal
from spingraph_ext.cli.options import with_flags, with_numbers_joined
from spingraph_ext.errors import SpinGraphError

__all__ = ["main"]

_BAD_INPUT, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141  # the last two as a shell reports the signals


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or else the process's own, and return its exit code."""
    terminal.accept_any_text()
    try:
        try:
            return _run(sys.argv[1:] if argv is None else argv)
        finally:
            sys.stdout.flush()
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        _discard_output()
        return _PIPE_CLOSED
    except SpinGraphError as error:
        message = with_flags(str(error))
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        try:
            sys.stdout.flush()
        except OSError:
            _discard_output()
    except MemoryError:
        message = "Out of memory. Ask for a smaller cell or a lower --limit."
    terminal.say(f"spingraph: error: {message}")
    return _BAD_INPUT


def _run(argv: Sequence[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="spingraph",
        description="Symmetry-distinct magnetic structures of a crystal, and spin Hamiltonians.",
        epilog="Start with: spingraph suggest FILE. For a command's options: spingraph COMMAND --help.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"spingraph {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (generate, families, identify, irreps, solve, fit, next_runs, batch):
        command.add_parser(subparsers)
    try:
        args = parser.parse_args(with_numbers_joined(argv or ["--help"]))
    except SystemExit as stop:
        return int(stop.code or 0)
    with terminal.plain_messages():
        return args.run(args) or 0


def _discard_output() -> None:
    """Python flushes standard output as it exits, and would report the same failure again."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
