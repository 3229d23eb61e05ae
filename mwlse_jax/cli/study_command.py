"""`mwlse study`."""

import argparse
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from mwlse_jax.cli import flags, output, study_design
from mwlse_jax.core.errors import InputError
from mwlse_jax.studies.monte_carlo import run_grid

HELP = "run a Monte Carlo study; by default the paper's Figure 1"
DESCRIPTION = """Compare estimators on simulated samples. By default this is the paper's Figure 1:
d=2, T=100 and d=4, T=200, with the Gaussian copula's rho from 0.3 to 0.9.

examples:
  mwlse study --plot figure1.png
  mwlse study --model acd --series 3 --nobs 500 --rho 0.2 0.8 --replications 200
  mwlse study design.toml --checkpoint run1 --output table.csv"""
_CLOSING_SECONDS = 5  # a scheduler that is alive answers sooner


def numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def matrix(text: str) -> list[list[float]]:
    return [numbers(row) for row in text.split(";")]


def option(text: str) -> tuple[str, object]:
    name, value = text.split("=")
    word = {"true": True, "false": False}.get(value.lower(), value)
    return name.replace("-", "_"), flags.lags(value) if value[:1].isdigit() else word


def add_arguments(parser: argparse.ArgumentParser) -> None:
    design = flags.Group(parser, "design (flags override the file)")
    design.add("design", nargs="?", type=Path, metavar="DESIGN.toml", help="a design file")
    design.value("--series D...", "numbers of series (default: 2 4)", int)
    design.value("--nobs T...", "sample lengths (default: 100 for 2 series, else 200)", int)
    design.value("--replications S", "default: 500", int)
    design.value("--seed", "default: 0", int)
    design.value("--trials N", "simulate successes out of so many", int)
    design.value("--coef-c C", "true intercepts: 0.5,1", numbers)
    design.value("--coef-A A", "true A, row by row: '0.2,0;0,0.2'", matrix)
    design.value("--coef-B B", "true B, likewise", matrix)
    design.choice("--copula", study_design.COPULAS, "default: gaussian")
    design.value("--rho RHO...", "the copula's parameter values (default: 0.3 to 0.9)", float)
    design.value("--df", "the Student copula's degrees of freedom", float)
    design.choice("--margin", study_design.MARGINS, "default: the model's family")
    design.value("--margin-value X...", "the margin's size or shape; several make a grid", float)
    design.value(
        "--fitted OPTION=VALUE...",
        "fit a model that differs in these, as in B=diagonal mean_lags=0",
        option,
    )
    design.value(
        "--test TEST...",
        "rejection rates of hausman, portmanteau, linearity, 'granger y2 y1', or restrictions "
        "such as 'A[y1] = 0.3'",
    )
    design.value("--bootstrap DRAWS", "of each test; 0 is quick, for plain chi-squared tests", int)
    flags.add_model(parser, "ingarch", ("full", "diagonal", "scalar"), "full")
    flags.add_estimation(parser).value(
        "--estimators NAME...", "the first is the baseline (default: qmle mwlse)"
    )
    running = flags.Group(parser, "running")
    running.value("--checkpoint DIR", "keep finished chunks here, and resume from them", Path)
    running.value("--scheduler ADDRESS", "run on this Dask scheduler's workers")
    running.value("--chunk-size N", "replications in a unit of work", int)
    running.value("--width N", "replications vmapped together", int)
    running.value("--workers N", "local threads (default: one a core or device)", int)
    flags.add_output(parser, "draw the efficiency curves (.png, .pdf, .svg)")


@contextmanager
def _executor(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client  # noqa: PLC0415
    except ImportError as error:
        raise InputError(
            "--scheduler needs Dask: pip install distributed, or install the extra 'dask'."
        ) from error
    # The client would log a traceback for a lost scheduler, which our own error reports.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
    try:
        yield client
    finally:
        with suppress(OSError):  # the scheduler may be gone
            client.close(timeout=_CLOSING_SECONDS)


def run(arguments: argparse.Namespace) -> int:
    output.check_targets(arguments, [arguments.design])
    points, axes, folders, replications = study_design.grid_of(arguments)
    first = next(iter(points.values()))
    if arguments.plot is not None and len(first.settings) < 2 and not first.statistics:
        raise InputError("--plot compares estimators, so it needs at least two.")
    with _executor(arguments.scheduler) as executor:
        grid = run_grid(points, axes, folders, replications, executor, None)
    summary, extra = grid.summary(), {"parameters": grid.table()}
    facts = {
        name: text for name, text in summary.facts.items() if name not in ("Samples", "Copula")
    }
    if "copula" not in axes:
        facts["Copula"] = first.facts["Copula"].partition("(")[0]
    facts["Replications"] = facts.pop("Replications")
    extra |= {"statistics": grid.statistics_table()} if first.statistics else {}
    record = {"design": facts, "results": grid.overview(), **extra}
    output.deliver(arguments, replace(summary, facts=facts), record, extra)
    if arguments.output is not None and arguments.output.suffix.lower() == ".tex":
        output.write_text(output.beside(arguments.output, "paper"), grid.as_latex() + "\n")
    if arguments.plot is not None:
        figure = "efficiency" if len(first.settings) > 1 else next(iter(first.statistics))
        output.save_figure(grid.plot(figure=figure), arguments.plot)
    return 0
