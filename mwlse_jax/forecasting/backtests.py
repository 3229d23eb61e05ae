"""Forecasts from many origins, their scores, and the test that compares two such sets."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import fft, special

from mwlse_jax.base.errors import InputError
from mwlse_jax.fitting.dataset import Dataset, long_table
from mwlse_jax.forecasting.projection import Projection
from mwlse_jax.forecasting.scoring_rules import (
    HUB_LEVELS,
    crps,
    dawid_sebastiani,
    energy,
    intervals,
    quantiles_of,
    weighted_interval,
)

_COLUMNS = ("mean", "lower", "upper", "CRPS", "log", "DSS", "WIS", "energy")


class OriginForecast(NamedTuple):
    """One origin's forecast, over the n components."""

    means: np.ndarray  # (steps, n)
    values: np.ndarray  # (paths, steps, n)
    log_score: np.ndarray | None  # (steps, d), if the forecast has a density
    series: np.ndarray | None = None  # (d,): those that it is for, if not all

    @classmethod
    def of(cls, projection: Projection, future: Dataset) -> "OriginForecast":
        log_score = -projection.log_density(future)
        return cls(projection.means, projection.values, log_score)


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


def _scored(attempt: OriginForecast, future: Dataset, level: float) -> list[np.ndarray]:
    """The `_COLUMNS` and then the quantiles, each (steps, columns)."""
    actual = future.with_last_category(future.y)
    means, paths = (
        future.with_last_category(future.where_exposed(part))
        for part in (attempt.means, attempt.values)
    )
    quantiles = quantiles_of(paths, HUB_LEVELS)
    if attempt.log_score is None:
        logs = np.full_like(actual, np.nan)
    else:
        logs = np.repeat(attempt.log_score, actual.shape[1] // len(future.columns), axis=1)
    energies = np.array([[energy(paths[:, step], row)] for step, row in enumerate(actual)])
    return [
        means,
        *intervals(paths, level)[:2],
        crps(paths, actual),
        logs,
        dawid_sebastiani(paths, actual),
        weighted_interval(quantiles, actual),
        np.broadcast_to(energies, actual.shape),
        *quantiles,
    ]


def scored_forecasts(
    data: Dataset,
    ends: Sequence[int],
    attempts: Iterable[OriginForecast | None],
    steps: int,
    level: float,
) -> tuple[pd.DataFrame, pd.DataFrame, int]:
    """The tables of scores and of quantiles, and at how many origins the paths exploded.

    The attempt for each of the `ends` forecasts from that row on. It is None if its fit failed.
    """
    blocks, rows, exploded = [], [], 0
    for end, attempt in zip(ends, attempts, strict=True):
        future = data.rows(slice(end, end + steps))
        actual = future.with_last_category(future.y)
        scored = np.full((len(_COLUMNS) + len(HUB_LEVELS), *actual.shape), np.nan)
        if attempt is not None and np.isfinite(attempt.values).all():
            if attempt.series is None:
                scored[:] = _scored(attempt, future, level)
            else:
                scored[..., attempt.series] = _scored(attempt, future.only(attempt.series), level)
        else:
            exploded += attempt is not None
        blocks.append([actual, *scored])
        rows += [(data.index[end - 1], step + 1) for step in range(len(actual))]
    names = ["actual", *_COLUMNS, *map(str, HUB_LEVELS)]
    index = pd.MultiIndex.from_tuples(rows, names=["origin", "step"])
    table = long_table(
        dict(zip(names, np.concatenate(blocks, axis=1), strict=True)), index, data.table_columns
    )
    quantiles = table.iloc[:, 1 + len(_COLUMNS) :].set_axis(
        pd.Index(HUB_LEVELS, name="level"), axis=1
    )
    return table.iloc[:, : 1 + len(_COLUMNS)], quantiles, exploded


_FEWEST_ORIGINS = 5  # that do not overlap; with fewer, the variance is mostly noise
_COSINES, _FEWEST_COSINES = 0.4, 2  # times n^(2/3), the rule of Lazarus, Lewis, Stock and Watson
_PERSISTENT_SHARES, _PERSISTENCES = np.array([1, 0.7, 0.4, 0.2, 0.1]), 12  # the grid of spectra


def _spectrum(periodogram: np.ndarray) -> np.ndarray:
    """Of an AR(1) plus noise, from frequency 0: the best on a grid, by Whittle's likelihood."""
    count = len(periodogram) + 1
    rho = 1 - np.geomspace(1, 2 / count, _PERSISTENCES)[:, None, None]
    persistent = (1 - rho**2) / (1 + rho**2 - 2 * rho * np.cos(np.pi * np.arange(count) / count))
    spectra = (1 + _PERSISTENT_SHARES[:, None] * (persistent - 1)).reshape(-1, count)
    losses = np.log((periodogram / spectra[:, 1:]).sum(1)) + np.log(spectra[:, 1:]).mean(1)
    return spectra[losses.argmin()]


def diebold_mariano(differences: pd.Series, overlap: int) -> tuple[float, int, float]:
    """The t statistic, degrees of freedom and p-value of a backtest's score differences.

    The series of a row share their shocks, so the differences are first averaged within each
    origin. Those averages are autocorrelated, since origins up to `overlap` apart forecast the same
    rows, and since a model's faults last. Their long-run variance is the mean square of the ν
    slowest cosine transforms, which gives a t with ν degrees of freedom (Lazarus, Lewis, Stock and
    Watson 2018). Each is first prewhitened: scaled by the spectrum at 0 over that at its frequency.
    """
    means = differences.groupby(level="origin", sort=False).mean().dropna().to_numpy()
    if (count := len(means)) < _FEWEST_ORIGINS * (overlap + 1):
        raise InputError(
            f"The backtests share {count} scored origins, too few to test. Use more origins, or "
            "fewer steps."
        )
    if not np.isfinite(means).all():
        raise InputError("A score is infinite, so its mean has no test. Choose another score.")
    if np.ptp(means) == 0:
        raise InputError("The two backtests have the same scores, so there is nothing to test.")
    periodogram = fft.dct(means, norm="ortho")[1:] ** 2
    spectrum = _spectrum(periodogram)
    df = max(min(int(_COSINES * count ** (2 / 3)), count // (2 * overlap + 2)), _FEWEST_COSINES)
    variance = (periodogram * spectrum[0] / spectrum[1:])[:df].mean()
    statistic = means.mean() * np.sqrt(count / variance)
    return float(statistic), df, float(2 * special.stdtr(df, -abs(statistic)))
