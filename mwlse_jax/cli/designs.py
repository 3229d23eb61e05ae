"""A study's settings, from the paper's Figure 1, a TOML file and flags, in rising order of priority."""

import argparse
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mwlse_jax.api.design import series_in
from mwlse_jax.base.arrays import as_floats
from mwlse_jax.base.errors import InputError, listing, require_choice, require_count
from mwlse_jax.cli import flags
from mwlse_jax.models.linear_model import LinearModel
from mwlse_jax.models.model import Model
from mwlse_jax.recursions.coefs import Coefs
from mwlse_jax.simulation.copulas import ClaytonCopula, Copula, GaussianCopula, StudentCopula
from mwlse_jax.simulation.margins import Gamma, NegativeBinomial, Weibull

FORMAT = 1
COPULAS = {"gaussian": GaussianCopula, "student": StudentCopula, "clayton": ClaytonCopula}
MARGINS = {"nbinom": NegativeBinomial, "gamma": Gamma, "weibull": Weibull}
_FIGURE_1_SIZES = {2: 100, 4: 200}
_FIGURE_1_RHO = [0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
_TABLES = ("model", "coefs", "copula", "margin", "options")
_KEYS = ("format", "series", "nobs", "replications", "seed", "burn", "estimators", *_TABLES)


class Point(NamedTuple):
    """One call of `monte_carlo`."""

    d: int
    nobs: int
    parameter: float
    model: Model
    coefs: Coefs
    keywords: dict[str, Any]


def default_coefs(d: int, model: LinearModel) -> Coefs:
    """The coefficients of our Figure 1; a diagonal structure keeps the diagonal only."""
    own, cross = np.eye(d), (1 - np.eye(d)) / max(d - 1, 1)
    a, b = (
        x * own + y * cross * (structure == "full")
        for structure, x, y in ((model.A, 0.25, 0.05), (model.B, 0.30, 0.15))
    )
    c = np.linspace(0.5, 1, d) if model.intercept == "separate" else np.ones(d)
    return Coefs(
        c / 5 if model.family.highest == 1 else c, a if model.mean_lags else None, b if model.obs_lags else None
    )


def _read(path: Path) -> dict[str, Any]:
    try:
        design = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}.") from error
    if design.get("format", FORMAT) != FORMAT:
        raise InputError(f"{path} has format {design['format']}, which needs a newer mwlse-jax.")
    if unknown := [key for key in design if key not in _KEYS]:
        raise InputError(f"{path} has the unknown key {listing(unknown)}. The keys are: {', '.join(_KEYS)}.")
    if plain := [key for key in _TABLES if not isinstance(design.get(key, {}), dict)]:
        raise InputError(f"In {path}, {plain[0]} must be a table: write [{plain[0]}] and its keys below.")
    return design


def _merged(arguments: argparse.Namespace) -> dict[str, Any]:
    design = _read(arguments.design) if arguments.design else {}
    design |= flags.given(arguments, ("series", "nobs", "replications", "seed"))
    design |= {"estimators": flags.names(arguments.estimators)} if arguments.estimators else {}
    overrides = {
        "model": {"type": arguments.model, **flags.model_options(arguments)},
        "coefs": {"c": arguments.coef_c, "A": arguments.coef_A, "B": arguments.coef_B},
        "copula": {"type": arguments.copula, "values": arguments.rho, "df": arguments.df},
        "margin": {"type": arguments.margin, "value": arguments.margin_value},
        "options": flags.fit_options(arguments),
    }
    for name, table in overrides.items():
        design[name] = design.get(name, {}) | {key: value for key, value in table.items() if value is not None}
    return design


def _built(section: str, factory: Callable[..., Any], *values: object, **keys: object) -> Any:
    try:
        return factory(*values, **keys)
    except TypeError as error:
        raise InputError(f"Check the design's {section}: {str(error).split('() ')[-1]}.") from error


def _chosen(section: str, table: dict[str, Any], choices: dict[str, Any], default: str | None) -> Any:
    kind = table.pop("type", default)
    require_choice(f"The {section}'s type", kind, choices)
    return choices[kind]


def _sizes(design: dict[str, Any], d: int | None) -> list[tuple[int, int]]:
    """The (d, T) pairs."""
    series, nobs = (design.get(key) for key in ("series", "nobs"))
    series, nobs = ([value] if value is not None and not isinstance(value, list) else value for value in (series, nobs))
    if d is not None and series not in (None, [d]):
        raise InputError(
            f"The coefficients are for {d} series, but series is {listing(series or ())}. Leave series out."
        )
    dimensions = [require_count("series", one) for one in ([d] if d else series or _FIGURE_1_SIZES)]
    return [(one, rows) for one in dimensions for rows in nobs or [_FIGURE_1_SIZES.get(one, 200)]]


def points(arguments: argparse.Namespace) -> Iterator[Point]:
    design = _merged(arguments)
    model = _built(
        "model", _chosen("model", design["model"], flags.MODELS, "ingarch"), **{"A": "full"} | design["model"]
    )
    coefs = _built("coefs", Coefs, **design["coefs"]) if design["coefs"] else None
    if coefs is None and (
        model.categorical or max(len(model.obs_lags), len(model.mean_lags)) > 1 or model.link != "identity"
    ):
        raise InputError(
            "This model has no default coefficients. Give them under [coefs] in a design file, "
            "or with --coef-c and so on."
        )
    copula_type = _chosen("copula", design["copula"], COPULAS, "gaussian")
    values = as_floats("The copula's values", design["copula"].pop("values", _FIGURE_1_RHO)).ravel().tolist()
    keywords = {"estimators": ["qmle", "mwlse"]} | {
        key: design[key] for key in ("replications", "seed", "burn", "estimators") if key in design
    }
    if margin := design["margin"]:
        margin_type = _chosen("margin", margin, MARGINS, None)
        keywords["margin"] = _built("margin (it takes one value)", margin_type, *margin.values())
    d = None if coefs is None else series_in(model, coefs)
    for size, nobs in _sizes(design, d):
        for value in values:
            copula: Copula = _built("copula", copula_type, value, **design["copula"])
            copula.bind(size)  # refuse a bad value before the first point runs
            settings = keywords | design["options"] | {"copula": copula}
            yield Point(size, nobs, value, model, coefs or default_coefs(size, model), settings)
