"""Forecast means, paths and intervals."""

import itertools
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from mwlse_jax.base.errors import InputError, listing, warn
from mwlse_jax.base.labels import row_name
from mwlse_jax.base.types import Size
from mwlse_jax.distributions.predictive.base import ForecastStyle, Predictive
from mwlse_jax.distributions.predictive.horizons import Margins
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.fitting.fitted import FittedModel
from mwlse_jax.forecasting.filtering import FilterRun, filter_with, require_unchanged
from mwlse_jax.forecasting.paths import Paths, for_each_path, run_paths, starting_states
from mwlse_jax.forecasting.predictive import distribution_of
from mwlse_jax.forecasting.uncertainty import parameter_draws, shortened_move
from mwlse_jax.recursions.recursion import Recursion

# Each draw filters the whole past again, so there are few, and the paths take them in turn.
_COEFFICIENT_DRAWS = 50
_FAR_PAST_THE_RECORD = 3  # times; a rule of thumb
_FAR_PAST_THE_RANGE = 3  # of a covariate, in widths of its fitted range; likewise


def intervals(
    paths: np.ndarray, level: float, discrete: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lower and upper limits, and the share of paths between them.

    Equal tails of a discrete distribution hold more than the level, so either end may move in by
    one where that brings the share nearer.
    """
    lower, upper = np.quantile(
        paths, [(1 - level) / 2, (1 + level) / 2], axis=0, method="inverted_cdf"
    )
    shifts = [(0, 0), (1, 0), (0, 1), (1, 1)] if discrete else [(0, 0)]
    options = np.array(
        [
            (lower + a, upper - b, ((paths >= lower + a) & (paths <= upper - b)).mean(0))
            for a, b in shifts
        ]
    )
    best = np.where(options[:, 0] <= options[:, 1], np.abs(options[:, 2] - level), np.inf).argmin(0)
    lower, upper, share = np.take_along_axis(options, best[None, None], axis=0)[0]
    return lower, upper, share


class Projection(NamedTuple):
    # (steps, n): exact for a linear mean, else the paths' average conditional mean.
    means: np.ndarray
    values: np.ndarray  # (paths, steps, n)
    # Each distribution that was drawn from, with the conditional means of its paths.
    sources: list[tuple[Predictive | Margins, np.ndarray]]

    @classmethod
    def of(cls, paths: Paths, predictive: Predictive) -> "Projection":
        return cls(paths.means.mean(0), paths.values, [(predictive, paths.means)])

    @property
    def discrete(self) -> bool:
        return self.sources[0][0].discrete

    def log_density(self, future: Dataset) -> np.ndarray:
        """(steps, d): the paths' average of the conditional one, exact one step ahead."""
        with np.errstate(all="ignore"):
            each = np.concatenate(
                [one.given(future.size).log_density(future.y, means) for one, means in self.sources]
            )
            return special.logsumexp(each, axis=0) - np.log(len(each))


def project(
    filtered: FilterRun,
    future: Dataset,
    predictive: Predictive,
    count: int,
    rng: np.random.Generator,
) -> Projection:
    recursion, theta, draw = filtered.recursion, filtered.theta, predictive.drawing(rng)
    paths = run_paths(recursion, theta, starting_states(filtered, count, draw), count, future, draw)
    if not recursion.linear:
        return Projection.of(paths, predictive)
    # A linear mean's expectation is the one path on which every value equals its mean.
    state = for_each_path(filtered.whole.state, 1)
    expected = run_paths(recursion, theta, state, 1, future, lambda mean, _: mean)
    return Projection.of(paths, predictive)._replace(means=expected.means[0])


def _project_with_uncertainty(
    fit: FittedModel,
    past: Dataset,
    future: Dataset,
    predictive: Predictive,
    count: int,
    rng: np.random.Generator,
) -> Projection:
    """Each draw of the coefficients filters the past anew.

    Draws that make the fit explosive are passed over.
    """
    recursion = fit.recursion
    most = max(1, fit.persistence)
    estimate = fit.estimate.params.astype(float)
    moves = parameter_draws(fit, 2 * _COEFFICIENT_DRAWS, rng) - estimate
    pairs = ((move, shortened_move(fit, move)) for move in moves)
    stable = (
        pair
        for pair in pairs
        if not recursion.persistence(estimate + pair[1], fit.data.regressors) > most
    )
    taken = list(itertools.islice(stable, _COEFFICIENT_DRAWS))
    if (whole := sum(np.array_equal(*pair) for pair in taken)) < _COEFFICIENT_DRAWS / 2:
        warn(
            f"Only {whole} of {_COEFFICIENT_DRAWS} draws of the coefficients could be used as "
            "drawn: others made the means explode. The intervals understate the uncertainty of the "
            "estimates; a smaller model would have less."
        )
    thetas = estimate + np.array([move for _, move in taken] or [0 * estimate])
    draw, (turn, which) = predictive.drawing(rng), np.divmod(np.arange(count), len(thetas))
    states = [
        starting_states(filter_with(fit, past, theta), turn[-1] + 1, draw) for theta in thetas
    ]
    state = jax.tree.map(lambda *parts: np.array(parts)[which, turn], *states)
    return Projection.of(
        run_paths(recursion, thetas[which], state, count, future, draw), predictive
    )


def project_fit(
    fit: FittedModel,
    past: Dataset,
    future: Dataset,
    style: ForecastStyle,
    count: int,
    rng: np.random.Generator,
) -> Projection:
    """From the end of `past`, which starts with the fit's own rows."""
    predictive = distribution_of(fit, style.margins)
    if style.uncertainty:
        require_unchanged(fit)
        return _project_with_uncertainty(fit, past, future, predictive, count, rng)
    return project(filter_with(fit, past), future, predictive, count, rng)


def checked_means(
    recursion: Recursion, past: Dataset, future: Dataset, projection: Projection
) -> pd.DataFrame:
    """The table of means over `future`. Paths that explode are an error."""
    table = future.table(np.where(np.isnan(projection.values).any(0), np.nan, projection.means))
    _check_covariates(past, future)
    _check_range(recursion, table, future.size)
    _check_growth(recursion, past, future, projection.means)
    return table


def _check_covariates(past: Dataset, future: Dataset) -> None:
    if past.exog is None or future.exog is None:
        return
    low, high = past.exog.min((0, 1)), past.exog.max((0, 1))
    outside = np.maximum(low - future.exog, future.exog - high)
    for row, column, k in np.argwhere(outside > _FAR_PAST_THE_RANGE * (high - low))[:1]:
        warn(
            f"Covariate '{past.labels.exog[k]}' is {future.exog[row, column, k]:g} at "
            f"{row_name(future.index, row)}, far outside the fitted {low[k]:g} to {high[k]:g}, so "
            "the forecast is a long extrapolation. Check its units."
        )


def _check_range(recursion: Recursion, means: pd.DataFrame, size: Size) -> None:
    for row, column in np.argwhere(~np.isfinite(means.to_numpy()))[:1]:
        raise InputError(
            f"The simulated paths of {means.columns[column]!r} explode at "
            f"{row_name(means.index, row)}: the fit is not stationary. Forecast fewer steps, or "
            "model the trend with a covariate."
        )
    family = recursion.family.given(size)
    outside = ((means < family.lowest) | (means > family.highest)).any()
    message = (
        f"The forecast mean of {listing(means.columns[outside])} leaves the range of the data."
    )
    if outside.any() and recursion.nonnegative:
        link = "logit" if family.of_probabilities else "log"
        raise InputError(
            f'{message} A covariate takes it there; check its values, or fit with link="{link}".'
        )
    if outside.any():
        warn(f"{message} The simulated paths stay inside it.")


def _check_growth(recursion: Recursion, past: Dataset, future: Dataset, means: np.ndarray) -> None:
    """Warn if a mean grows far past its series' record.

    The record of counts is at least 1, and it rises with the exposure.
    """
    sizes = np.abs(np.nan_to_num(past.y))
    record = np.maximum(sizes.max(0), recursion.family.discrete)
    if past.exposure is not None and future.exposure is not None:
        record = np.maximum(record, (sizes / past.exposure).max(0) * future.exposure)
    far = (np.abs(means) > _FAR_PAST_THE_RECORD * record) & (record > 0)
    for row, column in np.argwhere(far)[:1]:
        warn(
            f"The forecast of {listing(past.columns[far.any(0)])} grows far past the record: at "
            f"{row_name(future.index, row)} the mean of '{past.columns[column]}' is "
            f"{means[row, column]:.4g}, and its largest value was {sizes[:, column].max():.4g}. "
            "The data cannot support that. Check the last rows and any trend or covariate, or "
            "forecast fewer steps."
        )
