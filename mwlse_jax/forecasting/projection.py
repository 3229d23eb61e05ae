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
from mwlse_jax.fitting.record import FittedModel, ForecastStyle
from mwlse_jax.fitting.uncertainty import parameter_draws
from mwlse_jax.forecasting.filtering import Filtering, filter_with
from mwlse_jax.forecasting.margins import Predictive
from mwlse_jax.forecasting.paths import Paths, repeated, run_over
from mwlse_jax.forecasting.predictive import distribution_of
from mwlse_jax.forecasting.unreported import starting_states
from mwlse_jax.recursions.recursion import Recursion

_COEFFICIENT_DRAWS = 50  # the paths take them in turn
_SMALL_SHARE, _MOST_HALVINGS = 1e-6, 12
_FAR_PAST_THE_RECORD = 3  # times
_MOST_BEND = 4  # a draw's squared effect on the means, over its first-order one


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


class Projection(NamedTuple):
    means: np.ndarray  # (steps, n): exact for a linear mean, else the paths' average conditional mean
    paths: Paths


def project(
    filtered: Filtering, future: Dataset, predictive: Predictive, count: int, rng: np.random.Generator
) -> Projection:
    recursion, theta, draw = filtered.recursion, filtered.theta, partial(predictive.draw, rng)
    paths = run_over(recursion, theta, starting_states(filtered, count, draw), future, draw)
    exact = (
        run_over(recursion, theta, repeated(filtered.state(), 1), future, lambda mean: mean)
        if recursion.linear
        else paths
    )
    return Projection(exact.means.mean(0), paths)


def _shortened(fit: FittedModel, move: np.ndarray) -> np.ndarray:
    """A move from the estimate, halved until it changes the fitted means about as its first-order effect says.

    A rate near 0 has a vast standard error on the log scale, and a normal draw of it would make the means explode.
    """
    theta = fit.estimate.params.astype(float)

    def means(share: float) -> np.ndarray:
        return filter_with(fit, fit.data, theta + share * move).means

    with np.errstate(all="ignore"):
        fitted = means(0)
        size = np.abs(fitted) + np.abs(fitted).mean(0)
        expected = np.nansum((means(_SMALL_SHARE) - fitted) ** 2 / size) / _SMALL_SHARE**2
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            moved = means(share)
            if np.isfinite(moved).all() and np.nansum((moved - fitted) ** 2 / size) <= _MOST_BEND * expected:
                return share * move
    return 0 * move


def _project_with_uncertainty(
    fit: FittedModel, past: Dataset, future: Dataset, predictive: Predictive, count: int, rng: np.random.Generator
) -> Projection:
    """Each draw of the coefficients filters the past anew. Draws that make the fit explosive are passed over."""
    recursion, most, estimate = fit.recursion, max(1, fit.persistence), fit.estimate.params.astype(float)
    moves = parameter_draws(fit, 2 * _COEFFICIENT_DRAWS, rng) - estimate
    pairs = ((move, _shortened(fit, move)) for move in moves)
    stable = (pair for pair in pairs if not recursion.persistence(estimate + pair[1], fit.data.regressors) > most)
    taken = list(itertools.islice(stable, _COEFFICIENT_DRAWS))
    if (whole := sum(np.array_equal(*pair) for pair in taken)) < _COEFFICIENT_DRAWS / 2:
        warn(
            f"Only {whole} of {_COEFFICIENT_DRAWS} draws of the coefficients could be used as drawn: others made the "
            "means explode. The intervals understate the uncertainty of the estimates; a smaller model would have less."
        )
    thetas = estimate + np.array([move for _, move in taken] or [0 * estimate])
    draw, (turn, which) = partial(predictive.draw, rng), np.divmod(np.arange(count), len(thetas))
    states = [starting_states(filter_with(fit, past, theta), turn[-1] + 1, draw) for theta in thetas]
    state = jax.tree.map(lambda *parts: np.array(parts)[which, turn], *(one._replace(exposure=None) for one in states))
    paths = run_over(recursion, thetas[which], state._replace(exposure=states[0].exposure), future, draw)
    return Projection(paths.means.mean(0), paths)


def projection_of(
    fit: FittedModel, past: Dataset, future: Dataset, style: ForecastStyle, count: int, rng: np.random.Generator
) -> Projection:
    """From the end of `past`, which starts with the fit's own rows."""
    predictive = distribution_of(fit, style.margins)
    if style.uncertainty:
        return _project_with_uncertainty(fit, past, future, predictive, count, rng)
    return project(filter_with(fit, past), future, predictive, count, rng)


def pool_projections(
    fit: FittedModel, past: Dataset, future: Dataset, style: ForecastStyle, count: int, rng: np.random.Generator
) -> list[Projection]:
    """One for each of the fit's members, which share the paths equally."""
    each, projections = -(-count // len(fit.members)), []
    for member in fit.members:
        rows = (past, future)
        if member.model != fit.model:
            whole = past.followed_by(future).designed(member.model)
            rows = whole.rows(slice(len(past.index))), whole.rows(slice(len(past.index), None))
        projection = projection_of(member, *rows, style, each, rng)
        projections.append(jax.tree.map(lambda cells: fit.added_up(future.where_exposed(cells)), projection))
    return projections


def pooled(projections: Sequence[Projection], count: int) -> Projection:
    """The members take turns, so that any run of paths is a fair sample."""
    if len(projections) == 1:
        return projections[0]
    parts = zip(*(one.paths for one in projections), strict=True)
    paths = Paths(*(np.stack(part, 1).reshape(-1, *part[0].shape[1:])[:count] for part in parts))
    return Projection(np.mean([one.means for one in projections], 0), paths)


def forecast_paths(
    fit: FittedModel, past: Dataset, future: Dataset, style: ForecastStyle, paths: int, seed: int
) -> tuple[pd.DataFrame, np.ndarray]:
    """The table of means over `future`, and the (paths, steps, columns) samples. Paths that explode are an error."""
    rng = np.random.default_rng(require_count("seed", seed, 0))
    if not fit.converged:
        warn(f"This forecast rests on a fit that did not converge: {fit.status.message}.")
    means, drawn = pooled(pool_projections(fit, past, future, style, require_count("paths", paths), rng), paths)
    table = future.table(np.where(np.isnan(drawn.values).any(0), np.nan, means))
    _check_range(fit.recursion, table)
    _check_growth(fit.recursion, past, future, means)
    return table, future.completed(drawn.values)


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


def _check_growth(recursion: Recursion, past: Dataset, future: Dataset, means: np.ndarray) -> None:
    """A count is compared with one event at least, and a rise of the exposure excuses as great a one."""
    sizes = np.abs(np.nan_to_num(past.y))
    record = np.maximum(sizes.max(0), recursion.family.name in ("poisson", "bernoulli", "multinomial"))
    if past.exposure is not None and future.exposure is not None:
        record = np.maximum(record, (sizes / past.exposure).max(0) * future.exposure)
    far = (np.abs(means) > _FAR_PAST_THE_RECORD * record) & (record > 0)
    for row, column in np.argwhere(far)[:1]:
        warn(
            f"The forecast of {listing(past.columns[far.any(0)])} grows far past the record: at "
            f"{row_name(future.index, row)} the mean of '{past.columns[column]}' is {means[row, column]:.4g}, and its "
            f"largest value was {sizes[:, column].max():.4g}. The data cannot support that. Check the last rows and "
            "any trend or covariate, or forecast fewer steps."
        )
