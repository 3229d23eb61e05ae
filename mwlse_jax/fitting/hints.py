"""What the residuals say that the model lacks, and what to try."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import chdtrc

from mwlse_jax.core.labels import WEEKDAY
from mwlse_jax.engine.model import Moments
from mwlse_jax.fitting.intake import clock_of, likely_seasons
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.fitting.residuals import standardized_residuals
from mwlse_jax.models.seasons import (
    FEWEST_CYCLES,
    cycles_in,
    season_columns,
    shown_seasons,
    weekdays_of,
)

_LEVEL = 0.01  # for each whole search, so that a right model seldom gets a hint
# With fewer rows the tests are unreliable, and more would only slow down a summary.
_FEWEST_FOR_HINTS, _MOST_FOR_HINTS = 30, 20_000
_MOST_LAGS = 14  # two weeks of days, or a little over a year of months
_FEWEST_CYCLES = 3  # a slower wave in the periodogram cannot be told from a trend
_OVERSAMPLING = 8  # of the periodogram, which places a peak to an eighth of a cycle over the sample


def season_tail(residuals: np.ndarray, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """(n,): each series' p-value for having no share in these columns.

    `residuals` are standardised, and 0 in gaps.

    It takes the larger of two variances. The robust one suits residuals whose size changes, but in
    sparse counts it collapses if no two events happen to meet; there the classical one holds.
    """
    design = np.stack(list(columns.values()), axis=1)
    design = design - design.mean(0)
    sums = residuals.T @ design
    products = np.einsum("ti,ta,tb->iab", residuals**2, design, design, optimize=True)
    statistics = np.einsum("ia,iab,ib->i", sums, np.linalg.pinv(products, hermitian=True), sums)
    classical = np.einsum(
        "ia,ab,ib->i", sums, np.linalg.pinv(design.T @ design, hermitian=True), sums
    )
    return chdtrc(design.shape[1], np.minimum(statistics, classical))


def strongest_period(residuals: np.ndarray) -> tuple[float, float]:
    """The period of the mean periodogram's peak, and a p-value that allows for the search."""
    rows = len(residuals)
    size = _OVERSAMPLING * rows
    power = np.abs(np.fft.rfft(residuals, size, axis=0)) ** 2 / np.maximum(
        (residuals**2).sum(0), np.finfo(float).tiny
    )
    power[: _OVERSAMPLING * _FEWEST_CYCLES] = 0
    peak = max(int(power.mean(1).argmax()), 1)
    period = size / peak
    # Within a quarter of a cycle over the whole sample, a whole number is the likelier period.
    period = round(period) if abs(rows / round(period) - rows / period) < 0.25 else round(period, 2)
    return period, min(float(np.exp(-power[peak].max())) * rows * residuals.shape[1], 1)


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
    for period in likely_seasons(data):
        before: dict[str, np.ndarray] = {}
        most = 3 if isinstance(period, str) else min(int(period // 2), 3)
        for order in range(1, 1 + (1 if period == WEEKDAY else most)):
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
    if fit.nobs < _FEWEST_FOR_HINTS or not fit.converged:
        return
    residuals = standardized_residuals(fit, 1)[0][-_MOST_FOR_HINTS:]
    season = _missing_season(fit, residuals)
    if season is not None:
        what = f"by {season[0]}" if isinstance(season[0], str) else f"of {season[0]:g} rows"
        option = f"seasons={shown_seasons((season,))!r} (--seasons)"
        remedy = option if hasattr(fit.model, "seasons") else "harmonics as covariates"
        yield f"The residuals show a season {what} that the model lacks. Try {remedy}."
        return
    lag, series, tail = strongest_lag(residuals, min(_MOST_LAGS, len(residuals) // 5))
    if tail < _LEVEL and not fit.anchored:
        lags = "ar or ma" if hasattr(fit.model, "ma") else "obs_lags, a mean lag"
        yield (
            "The residuals show autocorrelation that the model lacks, most clearly in "
            f"'{fit.data.labels.components[series]}' at lag {lag}. Try that lag in {lags}, a "
            "season or a trend, and look at plot_acf()."
        )
