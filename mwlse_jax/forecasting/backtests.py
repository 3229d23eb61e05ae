"""Forecasts from many origins, their scores, and the test that compares two such sets."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr

from mwlse_jax.base.errors import InputError
from mwlse_jax.fitting.dataset import Dataset, long_table
from mwlse_jax.forecasting.projection import Projection, intervals
from mwlse_jax.forecasting.scoring_rules import (
    HUB_LEVELS,
    crps,
    dawid_sebastiani,
    energy,
    quantiles_of,
    weighted_interval,
)

_COLUMNS = ("mean", "lower", "upper", "CRPS", "log", "DSS", "WIS", "energy")


class OriginForecast(NamedTuple):
    """One origin's forecast, over the n components."""

    means: np.ndarray  # (steps, n)
    values: np.ndarray  # (paths, steps, n)
    discrete: bool
    log_score: np.ndarray | None  # (steps, d), if the forecast has a density
    series: np.ndarray | None = None  # (d,): those that it is for, if not all

    @classmethod
    def of(cls, projection: Projection, future: Dataset) -> "OriginForecast":
        log_score = -projection.log_density(future)
        return cls(projection.means, projection.values, projection.discrete, log_score)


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
        y[-period:][np.arange(steps) % period],
        np.stack(paths[period:], axis=1),
        bool((y % 1 == 0).all()),
        None,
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
        *intervals(paths, level, attempt.discrete)[:2],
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


def diebold_mariano(differences: pd.Series, overlap: int) -> tuple[float, int, float]:
    """The t statistic, degrees of freedom and p-value of a backtest's score differences.

    The series of a row share their shocks, so the differences are first averaged within each
    origin. The variance allows for origins up to `overlap` apart, which forecast the same rows,
    with the small-sample factor of Harvey, Leybourne and Newbold (1997).
    """
    means = differences.groupby(level="origin", sort=False).mean().dropna().to_numpy()
    count, centred = len(means), means - means.mean() if len(means) else means
    if count < _FEWEST_ORIGINS * (overlap + 1):
        raise InputError(
            f"The backtests share {count} scored origins, too few to test. Use more origins, or "
            "fewer steps."
        )
    plain = centred @ centred / count
    if plain == 0:
        raise InputError("The two backtests have the same scores, so there is nothing to test.")
    variance = max(
        plain + 2 * sum(centred[lag:] @ centred[:-lag] for lag in range(1, overlap + 1)) / count,
        plain,
    )
    factor = (count - 1 - 2 * overlap + overlap * (overlap + 1) / count) / count
    statistic = means.mean() * np.sqrt(count * factor / variance)
    return float(statistic), count - 1, float(2 * stdtr(count - 1, -abs(statistic)))
