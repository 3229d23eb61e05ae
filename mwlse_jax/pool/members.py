"""Fitting the pool's members with shrinkage, and keeping those that fit about as well."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mwlse_jax.backend.settings import on_default_device, single_threaded_blas
from mwlse_jax.base.errors import InputError, listing, require_choice
from mwlse_jax.base.limits import cores
from mwlse_jax.base.progress import progress_bar
from mwlse_jax.data import checks
from mwlse_jax.data.dataset import Dataset
from mwlse_jax.data.tables import family_of
from mwlse_jax.estimation.options import Options
from mwlse_jax.fitted import FittedModel, ForecastStyle, Selection, fit_model
from mwlse_jax.forecasting.predictive import distribution_of
from mwlse_jax.models.fading_mean import KINDS_OF_DATA, FadingMean
from mwlse_jax.models.network import Network
from mwlse_jax.models.seasons import SeasonsLike, as_seasons, season_names, shown_seasons
from mwlse_jax.pool.anomalies import total_among, with_shifts, without_padding
from mwlse_jax.pool.seasons import possible_seasons

_FEWEST_ROWS = 8  # fewer cannot show a level and a spread
_MOSTLY = 0.9  # of the cells; counts stay counts if a few were filled in with averages
# A member is left out if its log score a cell is this much worse than the best. Its errors are then
# a fifth larger.
_CLEARLY_WORSE = 0.2
_TOLERANCE = 1e-6  # of the solver: far below what a forecast shows


class Member(NamedTuple):
    additive: bool
    harmonics: int | None  # the most of each season; None for all


# Chosen by the scores of benchmarks/forecasts.py, on the panels that docs/forecasting.md marks.
MEMBERS = {
    "multiplicative": Member(False, None),
    "additive": Member(True, None),
    "one wave": Member(True, 1),
    "no season": Member(False, 0),
}


@dataclass(frozen=True, kw_only=True)
class PoolOptions:
    """See `auto_fit`."""

    network: Network | None = None
    seasons: SeasonsLike | None = None
    family: str | None = None
    missing: str = "skip"

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "PoolOptions":
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in given if name not in known]:
            raise InputError(
                f"auto_fit has no option {listing(unknown)}. Its options are: {', '.join(known)}."
            )
        return cls(**given)


def _mostly_whole(y: np.ndarray) -> bool:
    """Whether the values look like counts.

    Zeros are left out, because amounts of money have them too.
    """
    values = y[np.isfinite(y) & (y != 0)]
    return bool((values % 1 == 0).sum() >= _MOSTLY * len(values))


def _kind_of_data(data: Dataset, asked: PoolOptions) -> str:
    if asked.family is not None:
        require_choice("family", asked.family, KINDS_OF_DATA)
        return asked.family
    if family_of(data.y) == "bernoulli":
        return "binary"
    if _mostly_whole(data.y):
        return "counts"
    return "positive"


def _check(model: FadingMean, data: Dataset, asked: PoolOptions) -> None:
    require_choice("missing", asked.missing, ("raise", "skip"))
    recursion = model.bind(data.labels)
    checks.check_values(recursion, data, asked.missing)
    checks.check_observed(data)
    if (longest := (~np.isnan(data.y)).sum(0).max()) < _FEWEST_ROWS:
        raise InputError(
            f"The longest series has {longest} values, and auto_fit needs {_FEWEST_ROWS}. Give "
            "more rows."
        )
    if len(checks.constant_columns(recursion, data)) == len(data.columns):
        raise InputError("Every series is constant, so there is nothing to model.")


def _held(member: Member, model: FadingMean, data: Dataset) -> dict[str, float]:
    """The coefficients that make the full model this member.

    All members thereby share one compiled program.
    """
    seasons = tuple(
        (period, min(order, member.harmonics or order)) for period, order in model.seasons
    )
    every, kept = (
        set(season_names(part, False, data.labels.weekdays)) for part in (model.seasons, seasons)
    )
    dropped = sorted(every if member.harmonics == 0 else every - kept)
    return {
        f"S[{series},{name}]": 0.0 for series in data.labels.quoted().series for name in dropped
    }


def _fitted(
    model: FadingMean, data: Dataset, options: Options, style: ForecastStyle
) -> FittedModel | InputError:
    try:
        return replace(fit_model(model, data.with_design(model), options), style=style)
    except InputError as error:
        return error


def _criterion(fit: FittedModel) -> float:
    """Akaike's, from the distribution that the forecasts draw from."""
    if fit.converged:
        return 2 * (fit.effective.sum() - distribution_of(fit).log_likelihood())
    return np.nan


def _call(data: Dataset, asked: PoolOptions) -> str:
    tables = [name for name in ("exog", "exposure") if getattr(data, name) is not None]
    seasons = None if asked.seasons is None else shown_seasons(as_seasons(asked.seasons))
    stated = {
        "seasons": seasons,
        "family": asked.family,
        "missing": None if asked.missing == "skip" else "raise",
    }
    words = [f"{name}={name}" for name in tables + ["network"] * (asked.network is not None)]
    words += [f"{name}={value!r}" for name, value in stated.items() if value is not None]
    return f"mw.auto_fit({', '.join(['y', *words])})"


def _ranking(
    fits: Mapping[str, FittedModel | InputError], criteria: list[float], cells: int
) -> pd.DataFrame:
    table = pd.DataFrame(
        {"member": list(fits), "criterion": np.array(criteria) - np.nanmin([*criteria, np.inf])}
    )
    table["model"] = [
        repr(fit.model) if isinstance(fit, FittedModel) else "" for fit in fits.values()
    ]
    table["parameters"] = [
        fit.effective.sum() if isinstance(fit, FittedModel) else np.nan for fit in fits.values()
    ]
    table["score"] = table["criterion"] / (2 * cells)
    table = table.sort_values("score", kind="stable").set_axis(
        pd.RangeIndex(1, len(table) + 1, name="rank")
    )
    kept = (table["score"] <= _CLEARLY_WORSE) | (table.index == 1)
    table["weight"] = kept / kept.sum()
    table["outcome"] = np.select(
        [table.index == 1, kept, table["score"].isna()], ["chosen", "pooled", "failed"], "left out"
    )
    return table[["member", "model", "weight", "parameters", "criterion", "score", "outcome"]]


def fit_pool(data: Dataset, asked: PoolOptions, *, progress: bool | None) -> FittedModel:
    """The best member, which holds the others."""
    kind = _kind_of_data(data, asked)
    _check(FadingMean(kind, False, (), asked.network), data, asked)
    data = data if kind == "binary" else without_padding(data)
    seasons = possible_seasons(data) if asked.seasons is None else as_seasons(asked.seasons)
    data = data.with_design(full := FadingMean(kind, False, seasons, asked.network))
    data = data if kind == "binary" else with_shifts(data, counts=kind == "counts")
    style = ForecastStyle("mixed" if kind == "counts" and _mostly_whole(data.y) else "moments")
    missing = "skip" if data.gaps else asked.missing
    # Without seasons some members are the same. Odds are not a sum of sources, so binary data have
    # one form.
    distinct: dict[tuple[FadingMean, frozenset[str]], tuple[str, Options]] = {}
    for name, member in MEMBERS.items():
        model = replace(full, additive=member.additive and kind != "binary")
        held = _held(member, full, data)
        options = Options(
            estimator="qmle", shrinkage="auto", missing=missing, fixed=held, tol=_TOLERANCE
        )
        distinct.setdefault((model, frozenset(held)), (name, options))

    def attempt(model: FadingMean, options: Options) -> tuple[FittedModel | InputError, float]:
        fit = _fitted(model, data, options, style)
        return fit, _criterion(fit) if isinstance(fit, FittedModel) else np.nan

    with (
        single_threaded_blas(),
        ThreadPoolExecutor(cores()) as threads,
        progress_bar(progress, "fit", total=len(distinct)) as advance,
    ):
        jobs = [
            threads.submit(on_default_device(attempt), model, one)
            for (model, _), (_, one) in distinct.items()
        ]
        for _ in as_completed(jobs):
            advance(1)
    results = [job.result() for job in jobs]
    fits = {name: fit for (name, _), (fit, _) in zip(distinct.values(), results, strict=True)}
    table = _ranking(
        fits, [criterion for _, criterion in results], int((~np.isnan(data.y[1:])).sum())
    )
    best, *others = (fits[name] for name in table["member"][table["weight"] > 0])
    if isinstance(best, InputError):
        raise best
    pool = tuple(fit for fit in others if isinstance(fit, FittedModel))
    failed = int(table["score"].isna().sum())
    total = None if kind == "binary" else total_among(data)
    return replace(best, selection=Selection(table, _call(data, asked), failed, pool, total))
