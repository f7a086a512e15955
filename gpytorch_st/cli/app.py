"""Dispatch to the subcommands, and turn failures into one message and an exit code."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import NoReturn

from . import backtest, check, demo, fetch, forecast, warm


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gpytorch-st: error: {message}. See {self.prog} --help.\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the ``gpytorch-st`` command.

    Args:
        argv: The arguments after the program's name. By default, those of the process.

    Returns:
        The exit code: 0 for success, 1 for a failure, or 130 after an interrupt.

    Raises:
        SystemExit: With code 2 for wrong arguments, or 0 after ``--help`` or ``--version``.
    """
    for stream in (sys.stdout, sys.stderr):
        # A station's name must not crash a terminal that cannot show it.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    parser = _Parser(
        prog="gpytorch-st", description="Forecast station data with space-time Gaussian processes."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {version('gpytorch_st')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (demo, fetch, forecast, backtest, check, warm):
        command.register(commands)
    arguments = parser.parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            arguments.run(arguments)
    except (ValueError, OSError, ImportError, RuntimeError) as error:
        return _fail(str(error))
    except MemoryError:
        return _fail("Out of memory. Use a shorter period or fewer stations.")
    except KeyboardInterrupt:
        print("gpytorch-st: interrupted", file=sys.stderr)
        return 130
    return 0


def _fail(message: str) -> int:
    print(f"gpytorch-st: error: {message}", file=sys.stderr)
    return 1


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"gpytorch-st: warning: {message}", file=sys.stderr)
