"""Forecast means, paths and intervals."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from mwlse_jax.base.errors import InputError, listing, require_count, warn
from mwlse_jax.data.dataset import Dataset
from mwlse_jax.data.times.calendar import row_name
from mwlse_jax.fitted import FittedModel, ForecastStyle
from mwlse_jax.forecasting.filtering import FilterRun, filter_with
from mwlse_jax.forecasting.paths import Paths, run_paths, starting_states, state_for_each_path
from mwlse_jax.forecasting.predictive import distribution_of
from mwlse_jax.forecasting.predictive.base import Predictive
from mwlse_jax.forecasting.uncertainty import parameter_draws, shortened_move
from mwlse_jax.recursions.recursion import Recursion

# Each draw filters the whole past again, so there are few, and the paths take them in turn.
_COEFFICIENT_DRAWS = 50
_FAR_PAST_THE_RECORD = 3  # times; a rule of thumb, above the ceiling that a pool's means have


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
    paths: Paths


def project(
    filtered: FilterRun,
    future: Dataset,
    predictive: Predictive,
    count: int,
    rng: np.random.Generator,
) -> Projection:
    recursion, theta, draw = filtered.recursion, filtered.theta, partial(predictive.draw, rng)
    paths = run_paths(recursion, theta, starting_states(filtered, count, draw), future, draw)
    if not recursion.linear:
        return Projection(paths.means.mean(0), paths)
    # A linear mean's expectation is the one path on which every value equals its mean.
    expected = run_paths(
        recursion, theta, state_for_each_path(filtered.state(), 1), future, lambda mean: mean
    )
    return Projection(expected.means[0], paths)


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
    draw, (turn, which) = partial(predictive.draw, rng), np.divmod(np.arange(count), len(thetas))
    states = [
        starting_states(filter_with(fit, past, theta), turn[-1] + 1, draw) for theta in thetas
    ]
    state = jax.tree.map(
        lambda *parts: np.array(parts)[which, turn],
        *(one._replace(exposure=None) for one in states),
    )
    paths = run_paths(
        recursion, thetas[which], state._replace(exposure=states[0].exposure), future, draw
    )
    return Projection(paths.means.mean(0), paths)


def pool_projections(
    fit: FittedModel,
    past: Dataset,
    future: Dataset,
    style: ForecastStyle,
    count: int,
    rng: np.random.Generator,
) -> list[Projection]:
    """One for each of the fit's members, which share the paths equally."""
    each, projections = -(-count // len(fit.members)), []
    for member in fit.members:
        rows = (past, future)
        if member.model != fit.model:
            whole = past.followed_by(future).with_design(member.model)
            rows = whole.rows(slice(len(past.index))), whole.rows(slice(len(past.index), None))
        predictive = distribution_of(member, style.margins)
        if style.uncertainty:
            projection = _project_with_uncertainty(member, *rows, predictive, each, rng)
        else:
            projection = project(filter_with(member, rows[0]), rows[1], predictive, each, rng)
        projections.append(
            jax.tree.map(lambda cells: fit.added_up(future.where_exposed(cells)), projection)
        )
    return projections


def pooled_projection(projections: Sequence[Projection], count: int) -> Projection:
    """The members take turns, so that any run of paths is a fair sample."""
    if len(projections) == 1:
        return projections[0]
    parts = zip(*(one.paths for one in projections), strict=True)
    paths = Paths(*(np.stack(part, 1).reshape(-1, *part[0].shape[1:])[:count] for part in parts))
    return Projection(np.mean([one.means for one in projections], 0), paths)


def forecast_paths(
    fit: FittedModel, past: Dataset, future: Dataset, style: ForecastStyle, paths: int, seed: int
) -> tuple[pd.DataFrame, np.ndarray]:
    """The table of means over `future`, and the (paths, steps, columns) samples.

    Paths that explode are an error.
    """
    rng = np.random.default_rng(require_count("seed", seed, 0))
    if not fit.converged:
        warn(f"This forecast rests on a fit that did not converge: {fit.status.message}.")
    means, drawn = pooled_projection(pool_projections(fit, past, future, style, paths, rng), paths)
    table = future.table(np.where(np.isnan(drawn.values).any(0), np.nan, means))
    _check_range(fit.recursion, table)
    _check_growth(fit.recursion, past, future, means)
    return table, future.with_last_category(drawn.values)


def _check_range(recursion: Recursion, means: pd.DataFrame) -> None:
    for row, column in np.argwhere(~np.isfinite(means.to_numpy()))[:1]:
        raise InputError(
            f"The simulated paths of {means.columns[column]!r} explode at "
            f"{row_name(means.index, row)}: the fit is not stationary. Forecast fewer steps, or "
            "model the trend with a covariate."
        )
    outside = ((means < recursion.family.lowest) | (means > recursion.family.highest)).any()
    message = (
        f"The forecast mean of {listing(means.columns[outside])} leaves the range of the data."
    )
    if outside.any() and recursion.nonnegative:
        raise InputError(
            f'{message} A covariate exceeds its values in the sample; fit with link="logit".'
        )
    if outside.any():
        warn(f"{message} The simulated paths stay inside it.")


def _check_growth(recursion: Recursion, past: Dataset, future: Dataset, means: np.ndarray) -> None:
    """Warn if a mean grows far past its series' record.

    The record of counts is at least 1, and it rises with the exposure.
    """
    sizes = np.abs(np.nan_to_num(past.y))
    record = np.maximum(
        sizes.max(0), recursion.family.name in ("poisson", "bernoulli", "multinomial")
    )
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
