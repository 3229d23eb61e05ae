"""The seasons that a data set may have: from its dates, or failing those from its periodogram."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from mwlse_jax.base.labels import WEEKDAY
from mwlse_jax.data.dataset import Dataset
from mwlse_jax.models.seasons import FEWEST_CYCLES, Moments, Seasons, cycles_in, waves

# Two harmonics give a season an uneven shape, and six give each month a value of its own.
_FEWEST_HARMONICS, _MOST_HARMONICS = 2, 6
_LEVEL = 1e-3  # of the test for a season; strict, because its period was searched for


def _found_in(y: np.ndarray) -> list[float | str]:
    """The clearest peak that persistence does not explain, or its fundamental if it has one."""
    values = (
        pd.DataFrame(np.log1p(y / np.maximum(np.nanmean(y, axis=0), np.finfo(float).tiny)))
        .interpolate(limit_direction="both")
        .to_numpy()
    )
    values = (
        values
        - np.polynomial.polynomial.polyval(
            np.arange(len(y)), np.polyfit(np.arange(len(y)), values, 1)[::-1]
        ).T
    )
    spread = np.where(values.std(0) > 1e-9, values.std(0), np.inf)
    period = strongest_period(values / spread)[0]
    changes = np.diff(values, axis=0)
    sharp = strongest_period(
        changes / np.where(np.isfinite(spread), np.maximum(changes.std(0), 1e-9), np.inf)
    )[0]
    memory = (values[1:] * values[:-1]).sum(0) / np.maximum(
        (values[:-1] ** 2).sum(0), np.finfo(float).tiny
    )
    errors = values[1:] - memory * values[:-1]
    errors = errors / np.where(np.isfinite(spread), np.maximum(errors.std(0), 1e-9), np.inf)
    found: list[float | str] = []
    for peak in (period, sharp):
        whole = [round(k * peak) for k in (1, 2, 3) if abs(k * peak - round(k * peak)) < 0.02 * k]
        peak = whole[0] if whole else peak
        tail = (
            season_tail(errors, waves(np.arange(1, len(y)) / peak, 1, "", period=peak)).min()
            * y.shape[1]
        )
        if tail < _LEVEL and not any(
            abs(float(known) / peak - round(float(known) / peak)) < 0.05 for known in found
        ):
            found.append(peak)
    return found


def _harmonics(period: float | str, cycles: float) -> int:
    """One for each cycle seen. More would learn the timing of single outbreaks."""
    possible = (
        1 if period == WEEKDAY else _MOST_HARMONICS if isinstance(period, str) else int(period // 2)
    )
    return min(max(int(cycles), _FEWEST_HARMONICS), _MOST_HARMONICS, possible)


def possible_seasons(data: Dataset) -> Seasons:
    """Each with its harmonics.

    One series must have shown a season twice, and several together nearly so.
    """
    times = data.clock
    moments = Moments(np.arange(len(data.index)), times)
    needed = 2 if len(data.columns) == 1 else FEWEST_CYCLES
    periods = _found_in(data.y) if times is None else data.calendar.seasons()
    seen = {period: cycles_in(period, moments) for period in periods}
    return tuple(
        (period, _harmonics(period, cycles)) for period, cycles in seen.items() if cycles >= needed
    )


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
