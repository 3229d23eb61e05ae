"""Forecast means, paths and intervals."""

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import InputError, listing, require_count, warn
from mwlse_jax.data.dataset import Dataset
from mwlse_jax.data.times.calendar import row_name
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.forecasting.filtering import State, run_paths
from mwlse_jax.forecasting.predictive import Predictive, distribution_of
from mwlse_jax.recursions.recursion import Recursion


def intervals(paths: np.ndarray, level: float, discrete: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lower and upper limits, and the share of paths between them.

    Equal tails of a discrete distribution hold more than the level, so either end may move in by one where
    that brings the share nearer.
    """
    lower, upper = np.quantile(paths, [(1 - level) / 2, (1 + level) / 2], axis=0, method="inverted_cdf")
    shifts = [(0, 0), (1, 0), (0, 1), (1, 1)] if discrete else [(0, 0)]
    options = np.array(
        [(lower + a, upper - b, ((paths >= lower + a) & (paths <= upper - b)).mean(0)) for a, b in shifts]
    )
    best = np.where(options[:, 0] <= options[:, 1], np.abs(options[:, 2] - level), np.inf).argmin(0)
    lower, upper, share = np.take_along_axis(options, best[None, None], axis=0)[0]
    return lower, upper, share


def project(
    recursion: Recursion,
    theta: np.ndarray,
    state: State,
    future: Dataset,
    predictive: Predictive,
    paths: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Forecast means and sample paths. A linear mean is exact; otherwise it is the paths' average conditional mean."""
    means, drawn = run_paths(recursion, theta, state, future, paths, lambda mean: predictive.draw(rng, mean))
    if recursion.linear:
        means = run_paths(recursion, theta, state, future, 1, lambda mean: mean)[0]
    return future.where_exposed(means), future.where_exposed(drawn)


def forecast_paths(
    fit: FittedModel, state: State, future: Dataset, paths: int, seed: int
) -> tuple[pd.DataFrame, np.ndarray]:
    """The table of means over `future`, and the (paths, steps, columns) samples. Paths that explode are an error."""
    rng = np.random.default_rng(require_count("seed", seed, 0))
    if not fit.converged:
        warn(f"This forecast rests on a fit that did not converge: {fit.status.message}.")
    count = require_count("paths", paths)
    means, drawn = project(fit.recursion, fit.estimate.params, state, future, distribution_of(fit), count, rng)
    table = future.table(means)
    _check_range(fit.recursion, table)
    return table, future.completed(drawn)


def _check_range(recursion: Recursion, means: pd.DataFrame) -> None:
    for row, column in np.argwhere(~np.isfinite(means.to_numpy()))[:1]:
        raise InputError(
            f"The simulated paths of {means.columns[column]!r} explode at {row_name(means.index, row)}: the fit is not "
            "stationary. Forecast fewer steps, or model the trend with a covariate."
        )
    outside = ((means < recursion.family.lowest) | (means > recursion.family.highest)).any()
    message = f"The forecast mean of {listing(means.columns[outside])} leaves the range of the data."
    if outside.any() and recursion.nonnegative:
        raise InputError(f'{message} A covariate exceeds its values in the sample; fit with link="logit".')
    if outside.any():
        warn(f"{message} The simulated paths stay inside it.")
