"""Seasons and autocorrelation in a table of residuals.

Each statistic takes the larger of two variances: a robust one, for residuals whose size changes, and the classical
one, for sparse counts, where the robust one collapses if no two events happen to meet.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import chdtrc

_FEWEST_CYCLES = 3  # a slower wave in the periodogram cannot be told from a trend
_OVERSAMPLING = 8


def season_tail(residuals: np.ndarray, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """(n,): each series' p-value for having no share in these columns. `residuals` are standardised, and 0 in gaps."""
    design = np.stack(list(columns.values()), axis=1)
    design = design - design.mean(0)
    sums, products = residuals.T @ design, np.einsum("ti,ta,tb->iab", residuals**2, design, design, optimize=True)
    statistics = np.einsum("ia,iab,ib->i", sums, np.linalg.pinv(products, hermitian=True), sums)
    classical = np.einsum("ia,ab,ib->i", sums, np.linalg.pinv(design.T @ design, hermitian=True), sums)
    return chdtrc(design.shape[1], np.minimum(statistics, classical))


def strongest_period(residuals: np.ndarray) -> tuple[float, float]:
    """The period of the highest peak in the mean periodogram, and its best series' p-value for the search."""
    rows = len(residuals)
    size = _OVERSAMPLING * rows
    power = np.abs(np.fft.rfft(residuals, size, axis=0)) ** 2 / np.maximum((residuals**2).sum(0), np.finfo(float).tiny)
    power[: _OVERSAMPLING * _FEWEST_CYCLES] = 0
    peak = max(int(power.mean(1).argmax()), 1)
    period = size / peak
    # Within a quarter of a cycle over the whole sample, a whole number is the likelier period.
    period = round(period) if abs(rows / round(period) - rows / period) < 0.25 else round(period, 2)
    return period, min(float(np.exp(-power[peak].max())) * rows * residuals.shape[1], 1)


def strongest_lag(residuals: np.ndarray, lags: int) -> tuple[int, int, float]:
    """The lag and the series with the clearest autocorrelation, and a p-value that allows for the search."""
    products = [residuals[lag:] * residuals[:-lag] for lag in range(1, lags + 1)]
    squares = np.array([part.sum(0) ** 2 / np.maximum((part**2).sum(0), len(part)) for part in products])
    tails = 2 * np.minimum(chdtrc(lags, squares.sum(0)), lags * chdtrc(1, squares.max(0)))
    series = int(tails.argmin())
    return int(squares[:, series].argmax()) + 1, series, min(float(tails[series]) * len(tails), 1)
