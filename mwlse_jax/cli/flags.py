"""The flags that both commands have: the model, the estimator's options and the output."""

import argparse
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
    "obs_lags", "mean_lags", "A", "B", "link", "intercept", "trend", "S",
    "ar", "ma", "residuals", "family", "daily_restart",
)  # fmt: skip
_FIT_OPTIONS = (
    "variance",
    "correlation",
    "iterations",
    "nonnegative",
    "init",
    "n_starts",
    "cov_type",
    "solver",
    "maxiter",
    "dtype",
    "first_stage",
)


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
) -> Any:
    group = parser.add_argument_group("model")
    group.add_argument("--model", type=str.lower, choices=MODELS, help=f"default: {default_model}")
    group.add_argument(
        "--obs-lags",
        type=lags,
        metavar="LAGS",
        help="p for 1..p, 0 for none, or a list: 1,12 (default: 1)",
    )
    group.add_argument(
        "--mean-lags", type=lags, metavar="LAGS", help="likewise, for past means (default: 1)"
    )
    group.add_argument(
        "--A",
        choices=structures,
        help=f"structure of the past means' matrix (default: {default_a})",
    )
    group.add_argument(
        "--B", choices=structures, help="structure of the past observations' matrix (default: full)"
    )
    group.add_argument("--link", choices=LINKS, help="default: identity")
    group.add_argument("--intercept", choices=("separate", "common"), help="default: separate")
    group.add_argument(
        "--seasons",
        type=season,
        nargs="+",
        metavar="PERIOD[:K]",
        help="in rows, or weekday, time-of-day, time-of-year; with K harmonics (default: 1)",
    )
    group.add_argument("--trend", action="store_true", default=None, help="add a linear trend")
    group.add_argument(
        "--S",
        choices=("full", "common"),
        help="whether each series has its own seasons (default: full)",
    )
    group.add_argument(
        "--daily-restart", action="store_true", default=None, help="of acd: start anew each day"
    )
    for part in ("ar", "ma"):
        group.add_argument(f"--{part}", type=lags, metavar="LAGS", help="of glarma's filter")
    group.add_argument("--residuals", choices=("pearson", "score"), help="of glarma")
    group.add_argument("--family", choices=("poisson", "binomial", "exponential"), help="of glarma")
    return group


def add_estimation(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("estimation")
    group.add_argument(
        "--first-stage",
        choices=("lse", "qmle"),
        help="the fit that the weights come from (default: lse)",
    )
    group.add_argument(
        "--fixed",
        type=held_value,
        nargs="+",
        action="extend",
        metavar="NAME=VALUE",
        help="hold parameters, as in 'A[north]=0.3'",
    )
    group.add_argument(
        "--shrinkage",
        type=spread,
        nargs="*",
        metavar="[KIND=]SPREAD",
        help=(
            "pull the series' own coefficients together: auto if bare, a number, inf, or by kind, "
            "as in B=0.1 S=0"
        ),
    )
    group.add_argument(
        "--variance",
        choices=(*VARIANCES, "auto"),
        help="working variance (default: auto; for mwlse, family)",
    )
    group.add_argument(
        "--correlation",
        choices=(*CORRELATIONS, "auto"),
        help="working correlation (default: auto; for mwlse, equicorrelation)",
    )
    group.add_argument(
        "--iterations",
        type=word_or_number,
        metavar="N",
        help="reweightings, or 'converge' (default: 2; for mwlse, 1)",
    )
    group.add_argument(
        "--allow-negative",
        dest="nonnegative",
        action="store_false",
        default=None,
        help="free the signs of A and B",
    )
    group.add_argument(
        "--init",
        type=word_or_number,
        metavar="K",
        help="start the recursion at the mean of the first K rows (default: all)",
    )
    group.add_argument("--n-starts", type=int, metavar="N", help="try N starts and keep the best")
    group.add_argument("--cov-type", choices=COV_TYPES, help="default: corrected, a sandwich")
    group.add_argument("--solver", choices=("newton", "lbfgsb"), help="default: newton")
    group.add_argument("--maxiter", type=int, metavar="N", help="most solver iterations in a stage")
    group.add_argument("--dtype", choices=("float64", "float32"), help="default: float64")
    return group


def add_output(parser: argparse.ArgumentParser, plot_help: str | None) -> Any:
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="give JSON in place of text")
    group.add_argument(
        "--output",
        "-o",
        type=Path,
        metavar="PATH",
        help="also write the result: .txt, .json, .csv, .tsv, .html or .tex",
    )
    if plot_help is None:
        parser.set_defaults(plot=None)
    else:
        group.add_argument("--plot", type=Path, metavar="PATH", help=plot_help)
    return group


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
