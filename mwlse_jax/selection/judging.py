"""How well a fitted candidate forecasts several steps. A one-step deviance cannot see paths that drift or explode."""

from functools import partial

import numpy as np

from mwlse_jax.data.dataset import Dataset
from mwlse_jax.estimation.inputs import EVERY_ROW, Init
from mwlse_jax.forecasting.filtering import State, run_filter
from mwlse_jax.forecasting.paths import run_paths
from mwlse_jax.forecasting.predictive import column_means, fitted_distribution
from mwlse_jax.forecasting.scores import crps
from mwlse_jax.recursions.recursion import Recursion

_STEPS, _ORIGINS, _PATHS = 4, 40, 48
_LEAST_CRPS = 0.01  # of a series' mean
_EXPLODED, _DARING = 1e3, 2  # times a series' largest value


def forecast_score(recursion: Recursion, theta: np.ndarray, data: Dataset) -> float:
    """The mean over the series of the log CRPS, from origins in the later half; infinite if paths explode."""
    rows, lags = len(data.y), recursion.lags
    filtered = run_filter(recursion, theta, data, Init(EVERY_ROW, np.full(recursion.n, np.nan)))
    predictors, y, means = filtered.predictors, filtered.y, filtered.means
    if not np.isfinite(means).all():
        return np.inf
    # The last origin is the data's end, which has nothing to score but must not explode.
    ends = np.repeat(np.linspace(max(lags + 1, rows // 2), rows, _ORIGINS).astype(int), _PATHS)
    before, ahead = ends[:, None] - 1 - np.arange(lags), ends + np.arange(_STEPS)[:, None]
    inside, sizes = np.minimum(ahead, rows - 1), data.sizes
    state = State(predictors[before], y[before], np.ones((lags, recursion.n)) if sizes is None else sizes[before])
    predictive, rng = fitted_distribution(recursion, data, means, calibrated=True), np.random.default_rng(0)
    exog, sizes = (None if part is None else part[inside] for part in (data.regressors, sizes))
    with np.errstate(all="ignore"):
        paths = run_paths(recursion, theta, state, _STEPS, exog, sizes, partial(predictive.independent_draw, rng))
    record = np.maximum(np.nanmax(data.y, axis=0), np.nanmean(data.y))
    if not (paths.means <= _EXPLODED * record).all():
        return np.inf
    # The data cannot vouch for growth far past their record, and real outbreaks slow down.
    daring = np.log(np.maximum(paths.means[-_PATHS:].mean(0).max(0) / (_DARING * record), 1)).sum()
    actual = np.where((ahead < rows)[..., None], data.y[inside], np.nan)[:, ::_PATHS].swapaxes(0, 1)
    scores = crps(paths.values.reshape(_ORIGINS, _PATHS, _STEPS, -1).swapaxes(0, 1), actual)
    by_series = column_means(scores.reshape(-1, recursion.n), 1)
    # A series with hardly any events has a CRPS of about 0, whose logarithm would be all noise.
    least = _LEAST_CRPS * np.nanmean(data.y, axis=0).clip(min=np.nanmean(data.y) / rows)
    return float(np.log(by_series + least).mean() + daring)
