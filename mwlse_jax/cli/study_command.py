"""`mwlse study`."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from mwlse_jax.api.studying import monte_carlo
from mwlse_jax.base.errors import InputError
from mwlse_jax.cli import designs, flags, output
from mwlse_jax.reporting.batch_notes import study_legend
from mwlse_jax.reporting.plots import efficiency_curves
from mwlse_jax.reporting.report import Summary
from mwlse_jax.results.study import Study

HELP = "run a Monte Carlo study; by default the paper's Figure 1"
DESCRIPTION = """Compare estimators on simulated samples. Without options this is the paper's Figure 1:
d=2, T=100 and d=4, T=200, with the Gaussian copula's rho from 0.3 to 0.9.

examples:
  mwlse study --plot figure1.png
  mwlse study --model acd --series 3 --nobs 500 --rho 0.2 0.8 --replications 200
  mwlse study design.toml --checkpoint run1 --output table.csv"""


def numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def matrix(text: str) -> list[list[float]]:
    return [numbers(row) for row in text.split(";")]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    design = parser.add_argument_group("design (flags override the file)")
    design.add_argument("design", nargs="?", type=Path, metavar="DESIGN.toml", help="a design file")
    design.add_argument("--series", type=int, nargs="+", metavar="D", help="numbers of series (default: 2 4)")
    design.add_argument(
        "--nobs", type=int, nargs="+", metavar="T", help="sample lengths (default: 100 for 2 series, else 200)"
    )
    design.add_argument("--replications", type=int, metavar="S", help="default: 500")
    design.add_argument("--seed", type=int, help="default: 0")
    design.add_argument("--coef-c", type=numbers, metavar="C", help="true intercepts: 0.5,1")
    design.add_argument("--coef-A", type=matrix, metavar="A", help="true A, row by row: '0.2,0;0,0.2'")
    design.add_argument("--coef-B", type=matrix, metavar="B", help="true B, likewise")
    design.add_argument("--copula", choices=designs.COPULAS, help="default: gaussian")
    design.add_argument("--rho", type=float, nargs="+", help="the copula's parameter values (default: 0.3 to 0.9)")
    design.add_argument("--df", type=float, help="the Student copula's degrees of freedom")
    design.add_argument("--margin", choices=designs.MARGINS, help="default: the model's family")
    design.add_argument("--margin-value", type=float, metavar="X", help="the margin's size or shape")
    flags.add_model(parser, "ingarch", ("full", "diagonal", "scalar"), "full")
    flags.add_estimation(parser).add_argument(
        "--estimators", nargs="+", metavar="NAME", help="the first is the baseline (default: qmle mwlse)"
    )
    running = parser.add_argument_group("running")
    running.add_argument(
        "--checkpoint", type=Path, metavar="DIR", help="keep finished chunks here, and resume from them"
    )
    running.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers")
    running.add_argument("--chunk-size", type=int, metavar="N", help="replications in a unit of work")
    running.add_argument("--width", type=int, metavar="N", help="replications vmapped together")
    running.add_argument("--workers", type=int, metavar="N", help="local threads (default: one a core or device)")
    flags.add_output(parser, "draw the efficiency curves (.png, .pdf, .svg)")


@contextmanager
def _executor(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client  # noqa: PLC0415
    except ImportError as error:
        raise InputError("--scheduler needs Dask: pip install distributed, or install the extra 'dask'.") from error
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        yield client


def _draw(table: pd.DataFrame, baseline: str, path: Path) -> None:
    compared = table.reset_index().query("estimator != @baseline")
    several = compared["estimator"].nunique() > 1
    curves = {
        f"d = {d}, T = {nobs}" + (f", {name}" if several else ""): part.set_index("rho")
        for (d, nobs, name), part in compared.groupby(["d", "T", "estimator"], sort=False)
    }
    other = "estimator" if several else compared["estimator"].iloc[0]
    output.save_figure(efficiency_curves(curves, "copula parameter", f"MSE({baseline}) / MSE({other})"), path)


def run(arguments: argparse.Namespace) -> int:
    output.check_targets(arguments, [arguments.design])
    points = list(designs.points(arguments))
    if arguments.plot is not None and len(points[0].keywords["estimators"]) < 2:
        raise InputError("--plot compares estimators, so it needs at least two.")
    studies: dict[tuple[int, int, float], Study] = {}
    with _executor(arguments.scheduler) as executor:
        for d, nobs, value, model, coefs, keywords in points:
            folder = arguments.checkpoint and arguments.checkpoint / f"d{d}-T{nobs}-rho{value!r}"
            spread = flags.given(arguments, ("chunk_size", "width", "workers"))
            studies[d, nobs, value] = monte_carlo(
                model, coefs, nobs, executor=executor, checkpoint=folder, **spread, **keywords
            )
    levels = ["d", "T", "rho"]
    table = pd.concat({key: study.overview() for key, study in studies.items()}, names=levels)
    details = pd.concat({key: study.table() for key, study in studies.items()}, names=levels)
    first = next(iter(studies.values()))
    facts: dict[str, str] = {name: first.description[name] for name in ("Model", "Margin") if name in first.description}
    facts |= {"Copula": type(points[0].keywords["copula"]).__name__, "Replications": str(first.replications)}
    summary = Summary(
        "Monte Carlo study",
        facts,
        {"Results": table},
        [study_legend(first.estimators[0]), "Failed replications are left out."],
    )
    output.deliver(
        arguments, summary, {"design": facts, "results": table, "parameters": details}, {"parameters": details}
    )
    if arguments.plot is not None:
        _draw(table, first.estimators[0], arguments.plot)
    return 0
