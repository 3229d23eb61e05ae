"""`backtest`."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from importlib import import_module
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from mwlse_jax import io
from mwlse_jax.core.errors import InputError, is_word, require_count, require_level, warn_of
from mwlse_jax.core.limits import require_room
from mwlse_jax.core.tables import is_labelled
from mwlse_jax.core.types import TableLike
from mwlse_jax.engine.model import Model
from mwlse_jax.engine.options import Options
from mwlse_jax.engine.plan import Controls, Inputs, Plan, borrowing
from mwlse_jax.engine.result import Estimate
from mwlse_jax.engine.traced import exposure_or_trials
from mwlse_jax.fitting.batches import BatchFit
from mwlse_jax.fitting.checks import check_init, check_rows, check_values, prepare
from mwlse_jax.fitting.chunking import Chunking
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.fitting.filtering import FilterRun
from mwlse_jax.fitting.intake import calendar_for, dataset_of, likely_seasons, series_as_components
from mwlse_jax.fitting.record import FittedModel, ForecastStyle, chosen_style
from mwlse_jax.fitting.runs import FitOutcomes, fit_chunk_whole, fit_many
from mwlse_jax.forecasting.projection import Projection, project
from mwlse_jax.forecasting.runaway import refusal
from mwlse_jax.forecasting.scores import Backtest, OriginForecast, exploded_paths, scored_forecasts

SEASONAL_NAIVE = "seasonal naive"
Attempts = Iterable[OriginForecast | None]
# A function that chooses its model anew at each origin enters here how it is backtested. From the
# data, the origins, the user's options and `progress`, that gives the fits, forecasts and models.
CHOOSERS: dict[object, Callable[..., tuple[BatchFit, Attempts, pd.Series]]] = {}


class Origins(NamedTuple):
    windows: list[slice]
    steps: int
    paths: int
    seed: int
    uncertainty: bool
    vintages: dict[int, np.ndarray]  # y as it stood at the end of each window, if it was revised

    def past(self, data: Dataset, window: slice) -> Dataset:
        rows = data.rows(window)
        return replace(rows, y=self.vintages[window.stop][window]) if self.vintages else rows

    def generator(self, window: slice) -> np.random.Generator:
        return np.random.default_rng([self.seed, window.stop])

    def ahead(self, data: Dataset, window: slice) -> Dataset:
        return data.rows(slice(window.stop, window.stop + self.steps))


def to_score(fit: FittedModel, future: Dataset, projection: Projection) -> OriginForecast:
    """A forecast that `Fit.forecast` would refuse has NaN for its paths."""
    if refusal(fit.recursion, fit.data, future, *projection[:2]):
        projection = projection._replace(values=np.nan * projection.values)
    return OriginForecast(projection.means, projection.values, -projection.log_density(future))


def fit_chunk_to_forecast(
    plan: Plan, width: int, inputs: Inputs, controls: Controls
) -> tuple[FitOutcomes, Estimate]:
    """Each estimate keeps what a forecast draws from, and no more that grows with T."""
    outcomes, estimate = fit_chunk_whole(plan, width, inputs, controls)
    influence = estimate.influence if estimate.cov is None else None
    dropped = dict.fromkeys(("fitted", "information", "first_stage", "working"))
    return outcomes._replace(covs=None), estimate._replace(influence=influence, **dropped)


def _of_one_model(
    model: Model,
    data: Dataset,
    origins: Origins,
    settings: Options,
    margins: str | None,
    progress: bool | None,
) -> tuple[BatchFit, Attempts]:
    gaps = np.isnan(data.y)
    for end, known in origins.vintages.items():
        gaps[:end] |= np.isnan(known)
    whole = replace(data, y=np.where(gaps, np.nan, data.y))
    plan, controls, weights = prepare(model, whole, settings)
    for window in origins.windows if origins.vintages else ():
        check_values(plan.recursion, origins.past(data, window), settings.missing)
    recursion, windows, first = plan.recursion, origins.windows, data.rows(origins.windows[0])
    style = chosen_style(ForecastStyle(), recursion.family, margins)
    check_rows(recursion, first, np.isnan(controls.fixed), borrowing(plan, controls))
    check_init(recursion, first, *controls.init)

    def lane(number: int) -> Inputs:
        return origins.past(data, windows[number]).inputs(
            None if weights is None else weights[windows[number]]
        )

    rows = len(first.index) if windows[-1].start else len(data.index)
    outcomes, estimates = fit_many(
        plan, controls, lane, len(windows), rows, Chunking(), progress, fit_chunk_to_forecast
    )

    def attempt(number: int, window: slice) -> OriginForecast:
        past, future = origins.past(data, window), origins.ahead(data, window)
        estimate = jax.tree.map(lambda part: part[number], estimates)
        means = FilterRun(recursion, estimate.params, past, controls.init).means
        fit = FittedModel(model, past, settings, estimate._replace(fitted=means), plan, style)
        rng = origins.generator(window)
        projection = project(fit, past, future, origins.paths, rng, uncertainty=origins.uncertainty)
        return to_score(fit, future, projection)

    fits = BatchFit.of(outcomes, model, plan, settings, data, what="origins")
    return fits, (
        attempt(number, window) if fits.converged[number] else None
        for number, window in enumerate(windows)
    )


def begun_in(past: Dataset, least: int = 1) -> np.ndarray:
    """(d,): the series that have so many values in the window. The others get no forecast."""
    return (~np.isnan(past.y)).sum(0) >= least


def seasonal_naive(
    past: Dataset, steps: int, period: int, count: int, rng: np.random.Generator
) -> OriginForecast:
    """The last season again, plus rows of past seasonal differences with random signs.

    A series that has not had a whole season repeats its last value instead.
    """
    y = pd.DataFrame(past.y).ffill().to_numpy(copy=True)
    differences = y[period:] - y[:-period]
    for i in np.flatnonzero(np.isnan(y[0])):
        own = y[~np.isnan(y[:, i]), i]
        lag = period if len(own) > period else 1
        differences[:, i] = np.resize((own[lag:] - own[:-lag])[::-1], len(differences))[::-1]
        y[: -len(own) if lag == period else None, i] = own[-1]
    paths = list(np.repeat(y[-period:, None], count, axis=1))
    lowest, highest = 0 if y.min() >= 0 else -np.inf, 1 if np.isin(y, (0, 1)).all() else np.inf
    for _ in range(steps):
        moves = differences[rng.integers(len(differences), size=count)] * rng.choice(
            [-1, 1], (count, 1)
        )
        paths.append(np.clip(paths[-period] + moves, lowest, highest))
    return OriginForecast(
        y[-period:][np.arange(steps) % period], np.stack(paths[period:], axis=1), None
    )


def _naive(data: Dataset, window: slice, origins: Origins, period: int) -> OriginForecast | None:
    if not (begun := begun_in(past := origins.past(data, window), 2)).any():
        return None
    past, steps = past.only(begun), len(origins.ahead(data, window).index)
    forecast = seasonal_naive(past, steps, period, origins.paths, origins.generator(window))
    return forecast._replace(series=begun)


def _period(data: Dataset, stated: int | None, initial: int) -> int:
    """The shortest season that the dates suggest and the first window holds twice, or 1."""
    if stated is None:
        rows = (calendar_for(data).rows_in(season) for season in likely_seasons(data))
        return next((round(count) for count in rows if count and 2 * count <= initial), 1)
    if require_count("period", stated) >= initial:
        raise InputError(f"period={stated} needs more than {initial} initial rows. Raise initial.")
    return stated


def backtest(
    model: Model | str | Callable[..., object],
    y: TableLike,
    *,
    initial: int,
    steps: int = 1,
    every: int = 1,
    rolling: bool = False,
    exog: TableLike | None = None,
    exposure: TableLike | None = None,
    trials: TableLike | None = None,
    signs: TableLike | None = None,
    level: float = 0.9,
    paths: int = 500,
    seed: int = 0,
    progress: bool | None = None,
    period: int | None = None,
    margins: str | None = None,
    uncertainty: bool = True,
    **options: Any,
) -> Backtest:
    """Fit the first rows, forecast the next ones, move on, and score all the forecasts.

    Nothing in y past an origin touches its fit or its forecast. Covariates are taken as known
    ahead.

    Args:
        model: a model, whose origins are fitted as one batch; `auto_fit` or "auto", which fits its
            pool at each origin from the rows up to it; or "seasonal naive", the baseline that
            repeats the last season.
        y: the series, as in `fit`; or their vintages, from `read_series(as_of="all")`. Each origin
            then sees the data as they first stood, and is scored against the latest.
        initial: the rows of the first fit.
        steps: how far to forecast from each origin.
        every: the rows between origins.
        rolling: whether the window keeps its length, as opposed to growing.
        exog: covariates for all rows, as in `fit`.
        exposure: for all rows, as in `fit`.
        trials: likewise, for a given model.
        signs: likewise. Unlike covariates, they are not known ahead.
        level: of the intervals.
        paths: simulated at each origin.
        seed: of those paths.
        progress: whether to show a bar; by default, on a terminal.
        period: the baseline's season in rows; by default from the dates, or else 1.
        margins: for a given model, as in `Fit.forecast`.
        uncertainty: as in `Fit.forecast`.
        **options: those of `fit`, or of `auto_fit`.

    Returns:
        The forecasts with their scores.

    Example:
        >>> import mwlse_jax as mw
        >>> naive = mw.backtest("seasonal naive", mw.datasets.meningococcal(), initial=132, steps=2)
        >>> naive.scores()["forecasts"].tolist()
        [96, 92]
    """
    arguments = locals()
    for name, least in {"initial": 1, "steps": 1, "every": 1, "paths": 2, "seed": 0}.items():
        require_count(name, arguments[name], least)
    require_level("level", level)
    model = import_module("mwlse_jax").auto_fit if is_word(model, "auto") else model
    naive, chosen = is_word(model, SEASONAL_NAIVE), callable(model) and model in CHOOSERS
    if not (naive or chosen or isinstance(model, Model)):
        raise InputError(
            f'The first argument must be a model, mw.auto_fit or "{SEASONAL_NAIVE}"; got {model!r}.'
        )
    if (options if naive else period is not None) or (margins and not isinstance(model, Model)):
        raise InputError(
            f'period is for "{SEASONAL_NAIVE}" alone, which takes no other option; margins is for '
            "a given model."
        )
    if trials is not None and chosen:
        raise InputError("auto_fit takes no trials. Backtest a model of successes instead.")
    exposure = exposure_or_trials(exposure, trials)
    vintages = y if is_labelled(y) and io.has_vintages(y) else None
    y = y if vintages is None else io.latest_vintage(vintages)
    reader, missing = (model, "raise") if isinstance(model, Model) else (Model(), "skip")
    data = dataset_of(reader, y, exog, exposure, options.get("missing", missing), signs)
    if initial >= len(data.index):
        raise InputError(
            f"initial={initial} leaves none of the {len(data.index)} rows to forecast. Make it "
            "smaller."
        )
    steps = min(steps, len(data.index) - initial)
    require_room(
        f"Simulating {paths:,} paths", 80.0 * paths * steps * data.y.shape[1], "Ask for fewer."
    )
    ends = range(initial, len(data.index), every)
    windows = [slice(end - initial if rolling else 0, end) for end in ends]
    known = {}
    for end, table in zip(
        ends, [] if vintages is None else io.first_reports(vintages, ends), strict=False
    ):
        values = series_as_components(reader, table, data.labels.categories)[0]
        known[end] = (
            values if data.exposed is None else np.where(data.exposed[:end] == 1, values, np.nan)
        )
    origins = Origins(windows, steps, paths, seed, uncertainty, known)
    fits, models = None, None
    if isinstance(model, Model):
        fits, attempts = _of_one_model(model, data, origins, Options.of(options), margins, progress)
    elif chosen:
        fits, attempts, models = CHOOSERS[model](data, origins, options, progress)
    else:
        lag = _period(data, period, initial)
        attempts = (_naive(data, window, origins, lag) for window in origins.windows)
    forecasts, quantiles, exploded = scored_forecasts(data, ends, attempts, steps, level)
    warn_of([], exploded_paths(exploded))
    return Backtest(forecasts, fits, level, quantiles, models, exploded, (steps - 1) // every)
