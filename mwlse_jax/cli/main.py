"""Parsing the command line, and turning every failure into a line of text and an exit status."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import jax

from mwlse_jax import __version__
from mwlse_jax.base.errors import InputError, MWLSEWarning
from mwlse_jax.cli import backtest_command, fit_command, study_command

BAD_INPUT, INTERRUPTED = 2, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"error: {message}\nSee '{self.prog} --help'.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="mwlse", description="Two-stage weighted least squares for multivariate non-negative time series."
    )
    parser.add_argument("--version", action="version", version=f"mwlse-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in (("fit", fit_command), ("backtest", backtest_command), ("study", study_command)):
        command = commands.add_parser(
            name,
            help=module.HELP,
            description=module.DESCRIPTION,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # an abbreviation that works today could clash with a later flag
        )
        module.add_arguments(command)
        command.add_argument("--no-cache", action="store_true", help="do not keep compiled code on disk")
        command.set_defaults(run=module.run)
    return parser


def _keep_compiled_code() -> None:
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
        if not folder:
            (home / "mwlse-jax").mkdir(parents=True, exist_ok=True, mode=0o700)
    except (OSError, RuntimeError):
        return  # without a home folder the command is only slower
    jax.config.update("jax_compilation_cache_dir", folder or str(home / "mwlse-jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    if not arguments.no_cache:
        _keep_compiled_code()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", MWLSEWarning)
        warnings.showwarning = _show_warning
        try:
            return int(arguments.run(arguments))
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            return INTERRUPTED
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except (InputError, OSError, ImportError) as error:
            print(f"error: {error}", file=sys.stderr)
            return BAD_INPUT
        except Exception as error:
            if os.environ.get("MWLSE_DEBUG"):
                raise
            first_line = next(iter(str(error).splitlines()), "")
            print(f"error: {type(error).__name__}: {first_line}\nSet MWLSE_DEBUG=1 to see where.", file=sys.stderr)
            return 1
