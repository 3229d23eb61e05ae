"""Parsing the command line, and turning every failure into a line of text and an exit status."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import NoReturn

from mwlse_jax import __version__
from mwlse_jax.cli import backtest_command, fit_command, study_command
from mwlse_jax.core.errors import InputError, MWLSEWarning, printable
from mwlse_jax.core.xla.disk_cache import EXECUTABLES, enable_cache
from mwlse_jax.core.xla.settings import on_a_cpu

BAD_INPUT = 2


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"error: {message}\nSee '{self.prog} --help'.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="mwlse",
        description="Two-stage weighted least squares for multivariate non-negative time series.",
    )
    parser.add_argument("--version", action="version", version=f"mwlse-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in (
        ("fit", fit_command),
        ("backtest", backtest_command),
        ("study", study_command),
    ):
        command = commands.add_parser(
            name,
            help=module.HELP,
            description=module.DESCRIPTION,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # an abbreviation that works today could clash with a later flag
        )
        module.add_arguments(command)
        command.add_argument(
            "--no-cache", action="store_true", help="do not keep compiled code on disk"
        )
        command.set_defaults(run=module.run)
    return parser


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def run(argv: Sequence[str] | None) -> int:
    arguments = build_parser().parse_args(argv)
    if not arguments.no_cache and EXECUTABLES.on and not on_a_cpu():
        with suppress(OSError, RuntimeError):  # without a home folder the command is only slower
            enable_cache()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with (
        warnings.catch_warnings(),
        EXECUTABLES.turned_off() if arguments.no_cache else nullcontext(),
    ):
        warnings.simplefilter("always", MWLSEWarning)
        warnings.showwarning = _show_warning
        try:
            return int(arguments.run(arguments))
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except (InputError, OSError, ImportError) as error:
            print(f"error: {printable(str(error))}", file=sys.stderr)
            return BAD_INPUT
        except Exception as error:
            if os.environ.get("MWLSE_DEBUG"):
                raise
            if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
                print(
                    "error: Out of memory. Use fewer rows, series, paths or replications, or a "
                    "sparser model.",
                    file=sys.stderr,
                )
                return BAD_INPUT
            first_line = next(iter(str(error).splitlines()), "")
            print(
                f"error: {type(error).__name__}: {printable(first_line)}\n"
                f"Set MWLSE_DEBUG=1 to see where.",
                file=sys.stderr,
            )
            return 1
