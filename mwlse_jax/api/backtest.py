"""`backtest`."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from mwlse_jax.api.fit import auto_fit, pool_for
from mwlse_jax.base.errors import InputError, require_count, require_level
from mwlse_jax.base.labels import row_name
from mwlse_jax.base.limits import require_room
from mwlse_jax.base.progress import progress_bar
from mwlse_jax.base.types import TableLike
from mwlse_jax.data.alignment import exposure_or_trials
from mwlse_jax.data.hubs.target_data import first_reports, has_vintages, latest_vintage
from mwlse_jax.data.intake import calendar_for, dataset_of, series_as_components, with_design
from mwlse_jax.distributions.predictive.base import ForecastStyle
from mwlse_jax.estimation.options import Options, is_word
from mwlse_jax.estimation.plan import Inputs, borrowing
from mwlse_jax.execution.chunking import Chunking
from mwlse_jax.execution.runs import fit_chunk_to_forecast, fit_many
from mwlse_jax.fitting import checks
from mwlse_jax.fitting.checks import prepare
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.fitting.fitted import FittedModel
from mwlse_jax.forecasting.backtests import OriginForecast, scored_forecasts, seasonal_naive
from mwlse_jax.forecasting.filtering import FilterRun
from mwlse_jax.forecasting.predictive import chosen_style
from mwlse_jax.forecasting.projection import Projection, project
from mwlse_jax.forecasting.runaway import refusal
from mwlse_jax.models.linear import INGARCH
from mwlse_jax.models.model import Model
from mwlse_jax.pool.members import PoolOptions, checked_model
from mwlse_jax.reporting.batch_notes import batch_failures, exploded_paths, warn_of
from mwlse_jax.results.backtest import Backtest
from mwlse_jax.results.batch import BatchFit

SEASONAL_NAIVE = "seasonal naive"


class _Origins(NamedTuple):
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


def _to_score(fit: FittedModel, future: Dataset, projection: Projection) -> OriginForecast:
    """A forecast that `Fit.forecast` would refuse has NaN for its paths."""
    if refusal(fit.recursion, fit.data, future, *projection[:2]):
        projection = projection._replace(values=np.nan * projection.values)
    return OriginForecast.of(projection, future)


def _of_one_model(
    model: Model,
    data: Dataset,
    origins: _Origins,
    settings: Options,
    margins: str | None,
    progress: bool | None,
) -> tuple[BatchFit, Iterator[OriginForecast | None]]:
    gaps = np.isnan(data.y)
    for end, known in origins.vintages.items():
        gaps[:end] |= np.isnan(known)
    whole = replace(data, y=np.where(gaps, np.nan, data.y))
    plan, controls, weights = prepare(model, whole, settings)
    for window in origins.windows if origins.vintages else ():
        checks.check_values(plan.recursion, origins.past(data, window), settings.missing)
    recursion, windows, first = plan.recursion, origins.windows, data.rows(origins.windows[0])
    style = chosen_style(ForecastStyle(), recursion.family, margins)
    checks.check_rows(recursion, first, np.isnan(controls.fixed), borrowing(plan, controls))
    checks.check_init(recursion, first, *controls.init)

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
        return _to_score(fit, future, projection)

    fits = BatchFit.of(outcomes, model, plan, settings, data, what="origins")
    return fits, (
        attempt(number, window) if fits.converged[number] else None
        for number, window in enumerate(windows)
    )


def _begun(past: Dataset, least: int = 1) -> np.ndarray:
    """(d,): the series that have so many values in the window. The others get no forecast."""
    return (~np.isnan(past.y)).sum(0) >= least


def _of_a_pool(
    data: Dataset, window: slice, origins: _Origins, asked: PoolOptions
) -> tuple[FittedModel, OriginForecast | None]:
    begun = _begun(past := origins.past(data, window))
    if begun.any() and not begun.all():
        asked = replace(asked, network=asked.network and asked.network.among(data.labels, begun))
        if isinstance(asked.maximum, Mapping | pd.Series):
            kept = {
                name: one for name, one in asked.maximum.items() if name not in data.columns[~begun]
            }
            asked = replace(asked, maximum=kept)
        data, past = data.only(begun), past.only(begun)
    pool = pool_for(past, asked, progress=False)
    if not (fit := pool.leader).converged:
        return fit, None
    # The leader's own columns count rows from the start of its window.
    whole = data.rows(slice(window.start, window.stop + origins.steps))
    whole = with_design(replace(whole, labels=fit.data.labels), fit.model)
    future = whole.rows(slice(len(fit.data.index), None)).after(fit.data)
    if future.exposed is not None:  # a cell whose exposure is unknown is not scored either way
        future = replace(future, exposed=np.nan_to_num(future.exposed))
    rng = origins.generator(window)
    projection = pool.project(fit.data, future, origins.paths, rng, uncertainty=origins.uncertainty)
    return fit, _to_score(fit, future, projection)._replace(series=begun)


def _of_pools(
    data: Dataset, origins: _Origins, asked: PoolOptions, progress: bool | None
) -> tuple[list[FittedModel | None], list[OriginForecast | None]]:
    """An origin whose rows cannot be fitted has no leader. A bad value is an error, as ever."""
    checked_model(data, asked)
    outcomes, refusals = list[tuple[FittedModel | None, OriginForecast | None]](), []
    with progress_bar(progress, "origin", total=len(origins.windows)) as advance:
        for window in origins.windows:
            try:
                outcomes.append(_of_a_pool(data, window, origins, asked))
            except InputError as error:
                outcomes.append((None, None))
                refusals.append(f"At the origin {row_name(data.index, window.stop - 1)}: {error}")
            advance(1)
    if len(refusals) == len(outcomes):
        raise InputError(f"No origin could be fitted. {refusals[0]}")
    warn_of([], refusals[:1])
    return [fit for fit, _ in outcomes], [attempt for _, attempt in outcomes]


def _naive(data: Dataset, window: slice, origins: _Origins, period: int) -> OriginForecast | None:
    if not (begun := _begun(past := origins.past(data, window), 2)).any():
        return None
    past, steps = past.only(begun), len(origins.ahead(data, window).index)
    forecast = seasonal_naive(past, steps, period, origins.paths, origins.generator(window))
    return forecast._replace(series=begun)


def _period(data: Dataset, stated: int | None, initial: int) -> int:
    """The shortest season that the dates suggest and the first window holds twice, or 1."""
    if stated is None:
        rows = map(calendar_for(data).rows_in, calendar_for(data).seasons())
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
    counts = {
        "initial": (initial, 1),
        "steps": (steps, 1),
        "every": (every, 1),
        "paths": (paths, 2),
        "seed": (seed, 0),
    }
    for name, (value, least) in counts.items():
        require_count(name, value, least)
    require_level("level", level)
    naive, chosen = is_word(model, SEASONAL_NAIVE), model is auto_fit or is_word(model, "auto")
    if not (naive or chosen or isinstance(model, Model)):
        raise InputError(
            f'The first argument must be a model, mw.auto_fit or "{SEASONAL_NAIVE}"; got {model!r}.'
        )
    if (
        (period is not None and not naive)
        or (naive and options)
        or (margins and not isinstance(model, Model))
    ):
        raise InputError(
            f'period is for "{SEASONAL_NAIVE}" alone, which takes no other option; margins is for '
            "a given model."
        )
    if trials is not None and chosen:
        raise InputError("auto_fit takes no trials. Backtest a BinaryAR or a GLARMA instead.")
    exposure = exposure_or_trials(exposure, trials)
    vintages = y if has_vintages(y) else None
    y = y if vintages is None else latest_vintage(vintages)
    reader, missing = (model, "raise") if isinstance(model, Model) else (INGARCH(), "skip")
    data = dataset_of(reader, y, exog, exposure, options.get("missing", missing))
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
        ends, [] if vintages is None else first_reports(vintages, ends), strict=False
    ):
        values = series_as_components(reader, table, data.labels.categories)[0]
        known[end] = (
            values if data.exposed is None else np.where(data.exposed[:end] == 1, values, np.nan)
        )
    origins = _Origins(windows, steps, paths, seed, uncertainty, known)
    fits, models = None, None
    attempts: Iterable[OriginForecast | None]
    if isinstance(model, Model):
        fits, attempts = _of_one_model(model, data, origins, Options.of(options), margins, progress)
    elif chosen:
        records, attempts = _of_pools(data, origins, PoolOptions.of(options), progress)
        fits = BatchFit.of_records(records, data.columns)
        warn_of(batch_failures(fits.status, "origins"), [])
        models = pd.Series(
            [record and repr(record.model) for record in records],
            data.index[[end - 1 for end in ends]],
            name="model",
        )
    else:
        lag = _period(data, period, initial)
        attempts = (_naive(data, window, origins, lag) for window in origins.windows)
    forecasts, quantiles, exploded = scored_forecasts(data, ends, attempts, steps, level)
    warn_of([], exploded_paths(exploded))
    return Backtest(forecasts, fits, level, quantiles, models, exploded, (steps - 1) // every)
