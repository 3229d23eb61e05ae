"""A study's settings: the paper's Figure 1, overridden by a TOML file and then by flags."""

import argparse
import itertools
import operator
import tomllib
from collections.abc import Callable, Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from mwlse_jax.cli import flags
from mwlse_jax.core.arrays import as_floats, as_list
from mwlse_jax.core.errors import InputError, listing, require_choice, require_count
from mwlse_jax.core.limits import MOST_SERIES
from mwlse_jax.engine.model import Model
from mwlse_jax.engine.recursion import Coefficients, Coefs
from mwlse_jax.fitting.result import Fit
from mwlse_jax.models.linear.statements import LinearModel
from mwlse_jax.studies.draws.copulas import ClaytonCopula, Copula, GaussianCopula, StudentCopula
from mwlse_jax.studies.draws.margins import (
    BetaBinomial,
    Gamma,
    Margin,
    NegativeBinomial,
    QuantileCounts,
    Weibull,
)
from mwlse_jax.studies.monte_carlo import folder_of
from mwlse_jax.studies.points import StudyPoint
from mwlse_jax.studies.simulate import series_in

FORMAT = 1
COPULAS = {"gaussian": GaussianCopula, "student": StudentCopula, "clayton": ClaytonCopula}
MARGINS = {
    "nbinom": NegativeBinomial,
    "betabinomial": BetaBinomial,
    "gamma": Gamma,
    "weibull": Weibull,
    "quantile": lambda *size: QuantileCounts(size=size[0] if size else None),
    "family": lambda: None,
}
# The paper's design: rows for each number of series, and the copula's correlations.
_FIGURE_1_SIZES = {2: 100, 4: 200}
_FIGURE_1_RHO = [0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
_TABLES = ("model", "coefs", "copula", "margin", "options", "fitted_model", "tests")
_LISTABLE = ("coefs", "copula", "margin")  # tables that may be repeated, as [[copula]]
_KEYS = ("format", "series", "nobs", "replications", "seed", "burn", "trials", "estimators")


Table = dict[str, Any]  # a table of the design file


def default_coefs(d: int, model: LinearModel) -> Coefs:
    """The coefficients of our Figure 1; a diagonal structure keeps the diagonal only."""
    own, cross = np.eye(d), (1 - np.eye(d)) / max(d - 1, 1)
    a, b = (
        x * own + y * cross * (structure == "full")
        for structure, x, y in ((model.A, 0.25, 0.05), (model.B, 0.30, 0.15))
    )
    c = np.linspace(0.5, 1, d) if model.intercept == "separate" else np.ones(d)
    return Coefs(
        c / 5 if model.family.of_probabilities else c,
        a if model.mean_lags else None,
        b if model.readings else None,
    )


def _listed(tables: object, name: str) -> list[Any]:
    return tables if isinstance(tables, list) and tables and name in _LISTABLE else [tables]


def _read(path: Path) -> Table:
    try:
        design = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}.") from error
    if design.get("format", FORMAT) != FORMAT:
        raise InputError(f"{path} has format {design['format']}, which needs a newer mwlse-jax.")
    for key, value in design.items():
        if key not in _KEYS + _TABLES:
            known = ", ".join(_KEYS + _TABLES)
            raise InputError(f"{path} has the unknown key {key}. The keys are: {known}.")
        if key in _TABLES and not all(isinstance(one, dict) for one in _listed(value, key)):
            raise InputError(f"In {path}, {key} must be a table: write [{key}] and its keys below.")
    return design


def _one_or_several(values: list[float] | None) -> float | dict[str, list[float]] | None:
    return None if values is None else values[0] if len(values) == 1 else {"grid": values}


def _merged(arguments: argparse.Namespace) -> Table:
    design = _read(arguments.design) if arguments.design else {}
    design |= flags.given(arguments, ("series", "nobs", "replications", "seed", "trials"))
    design |= {"estimators": flags.names(arguments.estimators)} if arguments.estimators else {}
    overrides = {
        "model": {"type": arguments.model, **flags.model_options(arguments)},
        "coefs": {"c": arguments.coef_c, "A": arguments.coef_A, "B": arguments.coef_B},
        "copula": {"type": arguments.copula, "values": arguments.rho, "df": arguments.df},
        "margin": {"type": arguments.margin, "value": _one_or_several(arguments.margin_value)},
        "options": flags.fit_options(arguments) | flags.given(arguments, ("bootstrap",)),
        "fitted_model": dict(arguments.fitted or ()),
        "tests": {text: text for text in arguments.test or ()},
    }
    for name, table in overrides.items():
        stated = {key: value for key, value in table.items() if value is not None}
        tables = [own | stated for own in _listed(design.get(name, {}), name)]
        design[name] = tables if name in _LISTABLE else tables[0]
    return design


def _built(section: str, factory: Callable[..., object], *values: object, **keys: object) -> Any:
    try:
        return factory(*values, **keys)
    except TypeError as error:
        raise InputError(f"Check the design's {section}: {str(error).split('() ')[-1]}.") from error


def _chosen(section: str, table: Table, choices: Mapping[str, object], default: str | None) -> Any:
    kind = table.pop("type", default)
    require_choice(f"The {section}'s type", kind, choices)
    return choices[kind]


def _sizes(design: Table, d: int | None) -> list[tuple[int, int]]:
    """The (d, T) pairs."""
    series, nobs = (as_list(design[key]) if key in design else None for key in ("series", "nobs"))
    if d is not None and series not in (None, [d]):
        raise InputError(
            f"The coefficients are for {d} series, but series is {listing(series or ())}. Leave "
            "series out."
        )
    dimensions = [
        require_count("series", one, most=MOST_SERIES)
        for one in ([d] if d else series or _FIGURE_1_SIZES)
    ]
    return [(one, rows) for one in dimensions for rows in nobs or [_FIGURE_1_SIZES.get(one, 200)]]


def _model(table: Table) -> Model:
    table = dict(table)
    kind = _chosen("model", table, flags.MODELS, "ingarch")
    if isinstance(seasons := table.get("seasons"), dict):
        table["seasons"] = dict(
            flags.season(f"{period}:{order}") for period, order in seasons.items()
        )
    return _built("model", kind, **({"A": "full"} if issubclass(kind, LinearModel) else {}) | table)


def _truths(design: Table, model: Model) -> Iterator[tuple[Hashable, int, int, Coefficients]]:
    """Each set of coefficients with its label, and each d and T for it."""
    for number, given in enumerate(design["coefs"], 1):
        table = dict(given)
        label = table.pop("name", number)
        if table and isinstance(model, LinearModel):
            coefs = _built("coefs", Coefs, **table)
            known: int | None = series_in(model, coefs)
        elif table:
            coefs = table
            known = sum(name.startswith(("endemic[", "c[")) for name in table) or None
        elif (
            isinstance(model, LinearModel)
            and not (model.categorical or model.seasons or model.trend)
            and model.link == "identity"
            and max(len(model.readings), len(model.mean_lags)) <= 1
        ):
            coefs = known = None
        else:
            raise InputError(
                "This model has no default coefficients. Give them under [coefs] in a design file, "
                "or with --coef-c and so on."
            )
        for d, nobs in _sizes(design, known):
            yield label, d, nobs, coefs or default_coefs(d, cast(LinearModel, model))


def _copulas(design: Table) -> Iterator[tuple[str, float, Copula]]:
    for given in design["copula"]:
        table = dict(given)
        kind = _chosen("copula", table, COPULAS, "gaussian")
        values = (
            as_floats("The copula's values", table.pop("values", _FIGURE_1_RHO)).ravel().tolist()
        )
        label = " ".join([given.get("type", "gaussian"), *map(str, table.values())])
        yield from ((label, value, _built("copula", kind, value, **table)) for value in values)


def _margins(design: Table) -> Iterator[tuple[str, Margin | None]]:
    """`value` is one number or one a series; `grid` lists several."""
    for given in design["margin"]:
        table = dict(given)
        kind = _chosen("margin", table, MARGINS, None if table else "family")
        grid = table.pop("grid", None) or (
            table.pop("value")["grid"] if isinstance(table.get("value"), dict) else None
        )
        for values in [[value] for value in grid] if grid else [list(table.values())]:
            yield (
                " ".join([given.get("type", "family"), *map(str, values)]),
                _built("margin (it takes one value)", kind, *values),
            )


def _test(text: str) -> Callable[[Fit], object]:
    """A test from its text: its name, "granger CAUSE EFFECT", or Wald restrictions."""
    word, *names = str(text).split() or [""]
    if word == "granger" and len(names) in (1, 2):
        return operator.methodcaller("granger_test", *names)
    if not names and word in ("hausman", "portmanteau", "linearity"):
        return operator.methodcaller(f"{word}_test")
    return operator.methodcaller("wald_test", text.split(";"))


class GridDesign(NamedTuple):
    points: dict[tuple[Hashable, ...], StudyPoint]
    axes: list[str]
    folders: dict[tuple[Hashable, ...], Path]  # of any checkpoint
    replications: int


def grid_of(arguments: argparse.Namespace) -> GridDesign:
    design = _merged(arguments)
    model, fitted = _model(design["model"]), design["fitted_model"]
    keywords: Table = {"estimators": ["qmle", "mwlse"]} | {
        key: design[key] for key in ("seed", "burn", "trials", "estimators") if key in design
    }
    keywords |= design["options"] | flags.given(arguments, ("chunk_size", "width", "workers"))
    same_type = fitted.get("type") in (None, design["model"].get("type", "ingarch"))
    more: Table = {
        "fitted_model": _model((design["model"] if same_type else {}) | fitted) if fitted else None
    }
    more["statistics"] = {name: _test(text) for name, text in design["tests"].items()}
    copulas, margins = list(_copulas(design)), list(_margins(design))
    counts = len(design["coefs"]), len(design["copula"]), len(margins)
    varied = [count > 1 for count in counts]
    axes = [*itertools.compress(_LISTABLE, varied), "d", "T", "rho"]
    grid = GridDesign({}, axes, {}, design.get("replications", 500))
    for (label, d, nobs, coefs), (family, rho, copula), (kind, margin) in itertools.product(
        _truths(design, model), copulas, margins
    ):
        labels = list(itertools.compress((label, family, kind), varied))
        series = None if isinstance(coefs, Coefs) else d
        grid.points[key := (*labels, d, nobs, rho)] = point = StudyPoint(
            model, coefs, nobs, copula=copula, margin=margin, series=series, **keywords | more
        )
        if (checkpoint := arguments.checkpoint) is not None:
            name = f"d{d}-T{nobs}-rho{rho!r}"
            grid.folders[key] = (
                folder_of(point, checkpoint, f"{name}-") if labels else checkpoint / name
            )
    return grid
