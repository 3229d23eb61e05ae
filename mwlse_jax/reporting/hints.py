"""What the residuals say that the model lacks, and what to try."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import chdtrc

from mwlse_jax.base.labels import WEEKDAY
from mwlse_jax.data.intake import calendar_for, clock_of
from mwlse_jax.fitting.fitted import FittedModel
from mwlse_jax.inference.diagnostics import standardized_residuals
from mwlse_jax.models.seasons import (
    FEWEST_CYCLES,
    Moments,
    cycles_in,
    season_columns,
    shown_seasons,
    weekdays_of,
)
from mwlse_jax.pool.seasons import season_tail, strongest_period

_LEVEL = 0.01  # for each whole search, so that a right model seldom gets a hint
# With fewer rows the tests are unreliable, and more would only slow down a summary.
_FEWEST_ROWS, _MOST_ROWS = 30, 20_000
_MOST_LAGS = 14  # two weeks of days, or a little over a year of months


def _has_wave(fit: FittedModel, columns: Mapping[str, np.ndarray]) -> bool:
    """Whether the design holds this season already."""
    design = fit.data.regressors
    if design is None:
        return False
    own, waves = np.c_[np.ones(len(design)), design[:, 0]], np.stack(list(columns.values()), axis=1)
    left = waves - own @ np.linalg.lstsq(own, waves)[0]
    return bool((left**2).sum() < 0.05 * ((waves - waves.mean(0)) ** 2).sum())


def _missing_season(fit: FittedModel, residuals: np.ndarray) -> tuple[float | str, int] | None:
    """Its period and number of harmonics."""
    data, times = fit.data, clock_of(fit.data)
    moments = Moments(np.arange(len(data.index)), times)
    weekdays = () if times is None else np.unique(weekdays_of(times)).tolist()
    tails = {}
    for period in calendar_for(data).seasons():
        before: dict[str, np.ndarray] = {}
        for order in range(
            1,
            2
            if period == WEEKDAY
            else 4
            if isinstance(period, str)
            else min(int(period // 2), 3) + 1,
        ):
            columns = season_columns(((period, order),), False, moments, weekdays)
            new = {name: wave for name, wave in columns.items() if name not in before}
            before = columns
            if new and cycles_in(period, moments) >= FEWEST_CYCLES and not _has_wave(fit, new):
                recent = {name: wave[-len(residuals) :] for name, wave in new.items()}
                tails[period, order] = season_tail(residuals, recent).min() * residuals.shape[1]
    clear = [season for season, tail in tails.items() if tail * len(tails) < _LEVEL]
    if clear:
        period = min(clear, key=tails.__getitem__)[0]
        return period, max(order for other, order in clear if other == period)
    found, tail = strongest_period(residuals)
    return (found, 1) if tail < _LEVEL / 10 and not tails else None


def strongest_lag(residuals: np.ndarray, lags: int) -> tuple[int, int, float]:
    """The lag and series with the clearest autocorrelation, and the search's p-value."""
    products = [residuals[lag:] * residuals[:-lag] for lag in range(1, lags + 1)]
    squares = np.array(
        [part.sum(0) ** 2 / np.maximum((part**2).sum(0), len(part)) for part in products]
    )
    tails = 2 * np.minimum(chdtrc(lags, squares.sum(0)), lags * chdtrc(1, squares.max(0)))
    series = int(tails.argmin())
    return int(squares[:, series].argmax()) + 1, series, min(float(tails[series]) * len(tails), 1)


def hints(fit: FittedModel) -> Iterator[str]:
    if fit.nobs < _FEWEST_ROWS or not fit.converged:
        return
    residuals = standardized_residuals(fit, 1)[0][-_MOST_ROWS:]
    season = _missing_season(fit, residuals)
    if season is not None:
        what = f"by {season[0]}" if isinstance(season[0], str) else f"of {season[0]:g} rows"
        if hasattr(fit.model, "seasons"):
            remedy = f"seasons={shown_seasons((season,))!r} (--seasons)"
        else:
            remedy = "harmonics as covariates"
        yield f"The residuals show a season {what} that the model lacks. Try {remedy}."
        return
    lag, series, tail = strongest_lag(residuals, min(_MOST_LAGS, len(residuals) // 5))
    if tail < _LEVEL and not fit.model.automatic:
        lags = "ar or ma" if hasattr(fit.model, "ma") else "obs_lags, a mean lag"
        yield (
            "The residuals show autocorrelation that the model lacks, most clearly in "
            f"'{fit.data.labels.components[series]}' at lag {lag}. Try that lag in {lags}, a "
            "season or a trend, and look at plot_acf()."
        )
