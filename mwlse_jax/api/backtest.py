"""`backtest`."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mwlse_jax.api.fit import auto_fit
from mwlse_jax.base.errors import InputError, require_count, require_level, warn
from mwlse_jax.base.limits import require_room
from mwlse_jax.base.progress import progress_bar
from mwlse_jax.base.types import TableLike
from mwlse_jax.data import checks
from mwlse_jax.data.checks import prepare
from mwlse_jax.data.dataset import Dataset
from mwlse_jax.estimation.options import Options, is_word
from mwlse_jax.estimation.plan import Inputs, borrowing
from mwlse_jax.execution.chunking import Chunking
from mwlse_jax.execution.runs import fit_many
from mwlse_jax.fitted import FittedModel, ForecastStyle
from mwlse_jax.forecasting.backtests import (
    OriginForecast,
    origin_forecast,
    scored_forecasts,
    seasonal_naive,
)
from mwlse_jax.forecasting.filtering import run_filter
from mwlse_jax.forecasting.predictive import distribution_of, fitted_distribution
from mwlse_jax.forecasting.projection import pool_projections, project
from mwlse_jax.models.linear import INGARCH
from mwlse_jax.models.model import Model
from mwlse_jax.pool.members import PoolOptions, fit_pool
from mwlse_jax.reporting.batch_notes import exploded_paths, warn_of
from mwlse_jax.results.backtest import Backtest
from mwlse_jax.results.batch import BatchFit

SEASONAL_NAIVE = "seasonal naive"


class _Origins(NamedTuple):
    windows: list[slice]
    steps: int
    paths: int
    seed: int

    def generator(self, window: slice) -> np.random.Generator:
        return np.random.default_rng([self.seed, window.stop])

    def ahead(self, data: Dataset, window: slice) -> Dataset:
        return data.rows(slice(window.stop, window.stop + self.steps))


def _of_one_model(
    model: Model,
    data: Dataset,
    origins: _Origins,
    settings: Options,
    margins: str | None,
    progress: bool | None,
) -> tuple[BatchFit, Iterator[OriginForecast | None]]:
    plan, controls, weights = prepare(model, data, settings)
    recursion, windows, first = plan.recursion, origins.windows, data.rows(origins.windows[0])
    style = ForecastStyle().overridden(recursion, margins, None)
    for note in checks.running_totals(recursion, data):
        warn(note)
    checks.check_rows(recursion, first, np.isnan(controls.fixed), borrowing(plan, controls))
    checks.check_init(recursion, first, *controls.init)

    def lane(number: int) -> Inputs:
        return data.rows(windows[number]).inputs(
            None if weights is None else weights[windows[number]]
        )

    rows = len(first.index) if windows[-1].start else len(data.index)
    outcomes = fit_many(plan, controls, lane, len(windows), rows, Chunking(), progress)

    def attempt(window: slice, theta: np.ndarray) -> OriginForecast:
        past, future = data.rows(window), origins.ahead(data, window)
        filtered = run_filter(recursion, theta, past, controls.init)
        predictive = fitted_distribution(recursion, past, filtered.means, style.margins)
        projection = project(filtered, future, predictive, origins.paths, origins.generator(window))
        return origin_forecast([projection], [predictive], future, origins.paths)

    fits = BatchFit.of(outcomes, model, plan, settings, data, what="origins")
    return fits, (
        attempt(window, theta) if converged else None
        for window, theta, converged in zip(windows, fits.params, fits.converged, strict=True)
    )


def _of_chosen_models(
    data: Dataset, origins: _Origins, pool_options: PoolOptions, advance: Callable[[int], None]
) -> tuple[list[FittedModel], list[OriginForecast | None]]:
    fits, attempts = [], list[OriginForecast | None]()
    for window in origins.windows:
        past = data.rows(window)
        fits.append(fit := fit_pool(past, pool_options, progress=False))
        # The chosen model's own columns count rows from the start of its window.
        whole = replace(
            data.rows(slice(window.start, window.stop + origins.steps)), labels=fit.data.labels
        ).with_design(fit.model)
        future = whole.rows(slice(len(past.index), None)).after(fit.data)
        projections = pool_projections(
            fit, fit.data, future, fit.style, origins.paths, origins.generator(window)
        )
        attempts.append(
            origin_forecast(
                projections, list(map(distribution_of, fit.members)), future, origins.paths
            )
        )
        advance(1)
    return fits, attempts


def _period(data: Dataset, stated: int | None, initial: int) -> int:
    """The shortest season that the dates suggest and the first window holds twice, or 1."""
    if stated is None:
        rows = map(data.calendar.rows_in, data.calendar.seasons())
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
    level: float = 0.9,
    paths: int = 500,
    seed: int = 0,
    progress: bool | None = None,
    period: int | None = None,
    margins: str | None = None,
    **options: Any,
) -> Backtest:
    """Fit the first rows, forecast the next ones, move on, and score all the forecasts.

    Nothing in y past an origin touches its fit or its forecast. Covariates are taken as known
    ahead.

    Args:
        model: a model, whose origins are fitted as one batch; `auto_fit` or "auto", which fits its
            pool at each origin from the rows up to it; or "seasonal naive", the baseline that
            repeats the last season.
        y: the series, as in `fit`.
        initial: the rows of the first fit.
        steps: how far to forecast from each origin.
        every: the rows between origins.
        rolling: whether the window keeps its length, as opposed to growing.
        exog: covariates for all rows, as in `fit`.
        exposure: for all rows, as in `fit`.
        level: of the intervals.
        paths: simulated at each origin.
        seed: of those paths.
        progress: whether to show a bar; by default, on a terminal.
        period: the baseline's season in rows; by default from the dates, or else 1.
        margins: for a given model, as in `Fit.forecast`.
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
    data = Dataset.of(model if isinstance(model, Model) else INGARCH(), y, exog, exposure)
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
    origins = _Origins(
        [slice(end - initial if rolling else 0, end) for end in ends], steps, paths, seed
    )
    fits, models = None, None
    attempts: Iterable[OriginForecast | None]
    if isinstance(model, Model):
        fits, attempts = _of_one_model(model, data, origins, Options.of(options), margins, progress)
    elif chosen:
        with progress_bar(progress, "origin", total=len(ends)) as advance:
            records, attempts = _of_chosen_models(data, origins, PoolOptions.of(options), advance)
        fits = BatchFit.of_records(records)
        models = pd.Series(
            [repr(record.model) for record in records],
            data.index[[end - 1 for end in ends]],
            name="model",
        )
    else:
        lag = _period(data, period, initial)
        attempts = (
            seasonal_naive(
                data.rows(window),
                len(origins.ahead(data, window).index),
                lag,
                paths,
                origins.generator(window),
            )
            for window in origins.windows
        )
    forecasts, quantiles, exploded = scored_forecasts(data, ends, attempts, steps, level)
    warn_of([], exploded_paths(exploded))
    return Backtest(forecasts, fits, level, quantiles, models, exploded, (steps - 1) // every)
