"""The flags that both commands have: the model, the estimator's options and the output."""

import argparse
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from mwlse_jax.core.errors import InputError
from mwlse_jax.engine.covariance import COV_TYPES
from mwlse_jax.engine.links import LINKS
from mwlse_jax.engine.weights.correlations import CORRELATIONS
from mwlse_jax.engine.weights.variances import VARIANCES
from mwlse_jax.models.endemic_epidemic.statement import EndemicEpidemic
from mwlse_jax.models.glarma import GLARMA
from mwlse_jax.models.linear.statements import ACD, INGARCH, BinaryAR, CategoricalAR

MODELS = {
    "ingarch": INGARCH,
    "acd": ACD,
    "binary": BinaryAR,
    "categorical": CategoricalAR,
    "endemic-epidemic": EndemicEpidemic,
    "glarma": GLARMA,
}
_MODEL_OPTIONS = (
    "obs_lags", "obs_windows", "mean_lags", "A", "B", "link", "intercept", "trend", "S",
    "ar", "ma", "residuals", "family", "daily_restart",
)  # fmt: skip
_FIT_OPTIONS = (
    "variance", "correlation", "iterations", "nonnegative", "init", "n_starts",
    "cov_type", "solver", "maxiter", "dtype", "first_stage", "sparse",
)  # fmt: skip


class Group:
    """Flags under a title. One that is not given is None."""

    def __init__(self, parser: argparse.ArgumentParser, title: str) -> None:
        self.add = parser.add_argument_group(title).add_argument

    def value(
        self, usage: str, text: str, read: Callable[[str], object] = str, default: object = None
    ) -> None:
        """`usage` is the flag and the name of its value, with "..." if it takes several."""
        flag, _, name = usage.removesuffix("...").partition(" ")
        nargs = "+" if usage.endswith("...") else None
        self.add(flag, type=read, nargs=nargs, metavar=name or None, default=default, help=text)

    def choice(self, flag: str, choices: Collection[str], text: str) -> None:
        self.add(flag, choices=choices, help=text)

    def switch(self, flag: str, text: str, option: str | None = None, *, to: bool = True) -> None:
        self.add(flag, dest=option, action="store_const", const=to, help=text)


def lags(text: str) -> int | list[int]:
    return [int(lag) for lag in text.split(",") if lag.strip()] if "," in text else int(text)


def word_or_number(text: str) -> str | int:
    return int(text) if text.isdigit() else text


def season(text: str) -> tuple[float | str, int]:
    period, _, order = text.partition(":")
    return float(period) if period[:1].isdigit() else period.replace("-", " "), int(order or 1)


def held_value(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    if not name:
        raise ValueError(text)
    return name.strip(), float(value)


def spread(text: str) -> tuple[str, str | float]:
    kind, _, value = text.rpartition("=")
    return kind.strip(), value if value == "auto" else float(value)


def names(values: list[str] | None) -> list[str] | None:
    """Names given as separate words, or joined by commas. A backslash keeps a comma in a name."""
    if values is None:
        return None
    parts = (part for value in values for part in value.replace("\\,", "\0").split(","))
    return [part.strip().replace("\0", ",") for part in parts if part.strip()]


def add_model(
    parser: argparse.ArgumentParser, default_model: str, structures: tuple[str, ...], default_a: str
) -> Group:
    group = Group(parser, "model")
    group.add("--model", type=str.lower, choices=MODELS, help=f"default: {default_model}")
    group.value("--obs-lags LAGS", "p for 1..p, 0 for none, or a list: 1,12 (default: 1)", lags)
    group.value("--mean-lags LAGS", "likewise, for past means (default: 1)", lags)
    group.value(
        "--obs-windows ROWS...", "HAR terms: the means of so many last rows, as in 5 22", int
    )
    group.choice("--A", structures, f"structure of the past means' matrix (default: {default_a})")
    group.choice("--B", structures, "structure of the past observations' matrix (default: full)")
    group.choice("--link", LINKS, "default: identity")
    group.choice("--intercept", ("separate", "common"), "default: separate")
    group.value(
        "--seasons PERIOD[:K]...",
        "in rows, or weekday, time-of-day, time-of-year; with K harmonics (default: 1)",
        season,
    )
    group.switch("--trend", "add a linear trend")
    group.choice(
        "--S", ("full", "common"), "whether each series has its own seasons (default: full)"
    )
    group.switch("--daily-restart", "of acd: start anew each day")
    for part in ("ar", "ma"):
        group.value(f"--{part} LAGS", "of glarma's filter", lags)
    group.choice("--residuals", ("pearson", "score"), "of glarma")
    group.choice("--family", ("poisson", "binomial", "exponential"), "of glarma")
    return group


def add_estimation(parser: argparse.ArgumentParser) -> Group:
    group = Group(parser, "estimation")
    group.choice(
        "--first-stage",
        ("lse", "qmle"),
        "the fit that the weights come from (default: qmle; for mwlse, lse)",
    )
    group.add(
        "--fixed",
        type=held_value,
        nargs="+",
        action="extend",
        metavar="NAME=VALUE",
        help="hold parameters, as in 'A[north]=0.3'",
    )
    group.add(
        "--shrinkage",
        type=spread,
        nargs="*",
        metavar="[KIND=]SPREAD",
        help=(
            "pull the series' own coefficients together: auto if bare, a number, inf, or by kind, "
            "as in B=0.1 S=0"
        ),
    )
    text = "set the cross effects that do not matter to 0: auto if bare, or the z² that keeps one"
    group.add(
        "--sparse", type=lambda z: spread(z)[1], nargs="?", const="auto", metavar="Z2", help=text
    )
    group.choice(
        "--variance", (*VARIANCES, "auto"), "working variance (default: auto; for mwlse, family)"
    )
    group.choice(
        "--correlation",
        (*CORRELATIONS, "auto"),
        "working correlation (default: auto; for mwlse, equicorrelation)",
    )
    group.value(
        "--iterations N", "reweightings, or 'converge' (default: 2; for mwlse, 1)", word_or_number
    )
    group.switch("--allow-negative", "free the signs of A and B", "nonnegative", to=False)
    group.value(
        "--init K",
        "start the recursion at the mean of the first K rows (default: all)",
        word_or_number,
    )
    group.value("--n-starts N", "try N starts and keep the best", int)
    group.choice("--cov-type", COV_TYPES, "default: corrected, a sandwich")
    group.choice("--solver", ("newton", "lbfgsb"), "default: newton")
    group.value("--maxiter N", "most solver iterations in a stage", int)
    group.choice("--dtype", ("float64", "float32"), "default: float64")
    return group


def add_output(parser: argparse.ArgumentParser, plot_help: str | None) -> Group:
    group = Group(parser, "output")
    group.switch("--json", "give JSON in place of text")
    group.add(
        "--output",
        "-o",
        type=Path,
        metavar="PATH",
        help="also write the result: .txt, .json, .csv, .tsv, .html or .tex",
    )
    if plot_help is None:
        parser.set_defaults(plot=None)
    else:
        group.value("--plot PATH", plot_help, Path)
    return group


def add_paths(group: Group) -> None:
    """What both commands that forecast have."""
    group.value("--level", "of the intervals (default: 0.9)", float, default=0.9)
    text = "whether forecasts include that of the estimates (default: they do)"
    group.add("--uncertainty", action=argparse.BooleanOptionalAction, default=True, help=text)


def given(arguments: argparse.Namespace, keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: getattr(arguments, key) for key in keys if getattr(arguments, key) is not None}


def model_options(arguments: argparse.Namespace) -> dict[str, Any]:
    return given(arguments, _MODEL_OPTIONS) | (
        {"seasons": dict(arguments.seasons)} if arguments.seasons else {}
    )


def fit_options(arguments: argparse.Namespace) -> dict[str, Any]:
    options = given(arguments, _FIT_OPTIONS) | (
        {"fixed": dict(arguments.fixed)} if arguments.fixed else {}
    )
    if arguments.shrinkage is not None:
        spreads = dict(arguments.shrinkage) or {"": "auto"}
        if "" in spreads and len(arguments.shrinkage) > 1:
            raise InputError(
                "--shrinkage takes one spread for all kinds, or KIND=SPREAD for each that is not "
                "auto."
            )
        options["shrinkage"] = spreads.get("", spreads)
    return options
