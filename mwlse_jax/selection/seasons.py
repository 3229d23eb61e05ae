"""The seasons that a data set may have: from its dates, or failing those from its periodogram."""

import numpy as np
import pandas as pd

from mwlse_jax.data.dataset import Dataset
from mwlse_jax.data.patterns import season_tail, strongest_period
from mwlse_jax.data.times.rhythm import clock_times, natural_periods, rows_in
from mwlse_jax.models.seasons import (
    TIME_OF_DAY,
    TIME_OF_YEAR,
    WEEKDAY,
    Moments,
    Seasons,
    spans_a_cycle,
    waves,
)

_MOST_HARMONICS = {WEEKDAY: 1, TIME_OF_DAY: 4, TIME_OF_YEAR: 3}
_MOST_OF_A_PERIOD = 4
_LONGEST_IN_FULL = 12  # rows; up to here a season may have any shape
_LONGEST_SEASONAL_LAG = 31  # a longer one costs too many rows, and the harmonics follow such seasons well
_LEVEL = 1e-3


def _found_in(y: np.ndarray) -> list[float | str]:
    """The clearest peak that persistence does not explain, and its fundamental if it is a harmonic."""
    values = (
        pd.DataFrame(np.log1p(y / np.maximum(np.nanmean(y, axis=0), np.finfo(float).tiny)))
        .interpolate(limit_direction="both")
        .to_numpy()
    )
    values = (
        values - np.polynomial.polynomial.polyval(np.arange(len(y)), np.polyfit(np.arange(len(y)), values, 1)[::-1]).T
    )
    spread = np.where(values.std(0) > 1e-9, values.std(0), np.inf)
    period = strongest_period(values / spread)[0]
    changes = np.diff(values, axis=0)
    sharp = strongest_period(changes / np.where(np.isfinite(spread), np.maximum(changes.std(0), 1e-9), np.inf))[0]
    memory = (values[1:] * values[:-1]).sum(0) / np.maximum((values[:-1] ** 2).sum(0), np.finfo(float).tiny)
    errors = values[1:] - memory * values[:-1]
    errors = errors / np.where(np.isfinite(spread), np.maximum(errors.std(0), 1e-9), np.inf)
    found: list[float | str] = []
    for peak in (period, sharp):
        whole = [round(k * peak) for k in (1, 2, 3) if abs(k * peak - round(k * peak)) < 0.02 * k]
        peak = whole[0] if whole else peak
        tail = season_tail(errors, waves(np.arange(1, len(y)) / peak, 1, "", period=peak)).min() * y.shape[1]
        if tail < _LEVEL and not any(abs(float(known) / peak - round(float(known) / peak)) < 0.05 for known in found):
            found.append(peak)
    return found


def possible_seasons(data: Dataset) -> Seasons:
    """Each with the most harmonics to try."""
    times = clock_times(data.index)
    moments = Moments(np.arange(len(data.index)), times)
    periods = _found_in(data.y) if times is None else natural_periods(data.index)
    return tuple(
        (
            period,
            _MOST_HARMONICS[period]
            if isinstance(period, str)
            else int(period // 2)
            if period <= _LONGEST_IN_FULL
            else _MOST_OF_A_PERIOD,
        )
        for period in periods
        if spans_a_cycle(period, moments)
    )


def seasonal_lag(data: Dataset, seasons: Seasons) -> int | None:
    """The rows in the shortest season, if that is a whole and modest number."""
    rows = rows_in(seasons[0][0], data.index) if seasons else None
    return (
        int(rows)
        if rows and rows == round(rows) and 2 < rows <= min(_LONGEST_SEASONAL_LAG, len(data.index) / 6)
        else None
    )
