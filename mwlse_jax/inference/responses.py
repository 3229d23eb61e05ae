"""Impulse responses: how one more case in a series moves the later means of all."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import ndtri

from mwlse_jax.backend import compilation
from mwlse_jax.base.errors import InputError, listing, require_count, require_level
from mwlse_jax.base.limits import MOST_DRAWS, MOST_STEPS
from mwlse_jax.base.types import SeriesChoice, Theta
from mwlse_jax.fitting.fitted import FittedModel
from mwlse_jax.forecasting.filtering import require_unchanged
from mwlse_jax.forecasting.paths import require_path_room
from mwlse_jax.forecasting.uncertainty import parameter_draws, standard_draws
from mwlse_jax.inference.bootstrap import parameter_ranges
from mwlse_jax.inference.hypotheses import require_converged, series_mask, unbounded
from mwlse_jax.inference.intervals import parameter_tests
from mwlse_jax.inference.null_fits import pressed
from mwlse_jax.recursions.recursion import Recursion, rollout
from mwlse_jax.recursions.sample import Row

# 16 MB an array.
_MOST_CELLS_AT_ONCE = 2e6


def _responses(
    recursion: Recursion,
    steps: int,
    thetas: Array,
    level: Array,
    size: Array,
    exog: Array | None,
    shocks: Array,
) -> Array:
    """(draws, shocks, steps, n).

    The past rests at `level`, its last row is moved, and later rows equal their means.
    """
    link = recursion.link
    rows = jax.tree.map(lambda part: jnp.repeat(part[None], steps + 1, 0), Row(exog, size))
    rows = rows._replace(active=jnp.arange(steps + 1) > 0)

    def path(theta: Theta, last: Array) -> Array:
        def observe(predictor: Array, row: Row) -> Array:
            return jnp.where(row.active, link.mean(predictor) * size, last)

        prepared = recursion.prepare(theta)
        state = recursion.resting_state(prepared, level, size)
        return rollout(recursion, prepared, state, rows, observe, link.predictor(level)).y[1:]

    def response(theta: Theta, shock: Array) -> Array:
        if not recursion.family.discrete:
            # These data have no smallest event, and a step of 1 could be tiny or vast. The slope
            # suits all units.
            return jax.jvp(partial(path, theta), (level * size,), (shock,))[1]
        # An outcome of 0 or 1 cannot rise by one from its mean, so there the event is compared with
        # its absence.
        before = level * (size - shock * recursion.family.of_probabilities)
        return path(theta, before + shock) - path(theta, before)

    return jax.vmap(lambda theta: jax.vmap(partial(response, theta))(shocks))(thetas)


def _plausible(fit: FittedModel, level: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, m) draws of θ, each side of each parameter spread as far as its interval reaches.

    They pass the bounds. Effects that were all held at 0 or above would add up, over the indirect
    routes, to a spillover that is not there.
    """
    tests, theta, errors = (
        parameter_tests(fit, plain=fit.draws(None) == 0),
        fit.estimate.params,
        fit.estimate.bse,
    )
    if tests.plain or fit.plan.kinds is not None:
        return parameter_draws(fit, count, rng)
    limits = tests.intervals(1 - level).T
    centre = theta if pressed(fit).any() else unbounded(fit.estimate)
    spreads = np.abs(limits - centre) / ndtri((1 + level) / 2)
    # A limit that is a bound says only that the interval reaches at least so far.
    spreads = np.where(limits == parameter_ranges(fit), np.fmax(spreads, errors), spreads)
    below, above = np.where(np.isfinite(spreads), spreads, errors)
    draws = standard_draws(fit, count, rng)
    return np.where(errors > 0, centre + draws * np.where(draws < 0, below, above), theta)


def impulse_responses(
    fit: FittedModel, steps: int, impulse: SeriesChoice, level: float, draws: int, seed: int
) -> pd.DataFrame:
    """A row for each step, impulse and response.

    `impulse` names the series that get the extra case.
    """
    require_level("level", level)
    draws, seed = require_count("draws", draws, 2, most=MOST_DRAWS), require_count("seed", seed, 0)
    impulses = series_mask(fit, "impulse", fit.data.columns if impulse is None else impulse)
    steps = require_count("steps", steps, most=MOST_STEPS)
    require_converged(fit)
    require_unchanged(fit)
    recursion, data = fit.recursion, fit.data
    if recursion.memory == 0:
        raise InputError("The model has no lags, so a case has no later effect.")
    if (unknown := np.asarray(fit.estimate.unidentified)).any():
        raise InputError(
            f"The responses depend on {listing(fit.names[unknown])}: not identified. Simplify the "
            "model first."
        )
    require_path_room(recursion, steps, draws)
    chosen = np.flatnonzero(np.tile(impulses, recursion.groups))
    thetas = np.vstack(
        [fit.estimate.params, _plausible(fit, level, draws, np.random.default_rng(seed))]
    ).astype(float)
    size = np.ones(recursion.n) if data.sizes is None else data.sizes.mean(0)
    usual = (
        np.asarray(data.sample(recursion).level),
        size,
        None if data.regressors is None else data.regressors.mean(0),
    )
    at_once = int(
        np.clip(_MOST_CELLS_AT_ONCE // (len(thetas) * steps * recursion.n), 1, len(chosen))
    )
    parts = []
    for first in range(0, len(chosen), at_once):
        shocks = np.eye(recursion.n)[np.resize(chosen[first:], at_once)]
        paths = compilation.run(_responses, (recursion, steps), thetas, *usual, shocks)
        paths = paths[:, : len(chosen) - first]
        lower, upper = np.nanquantile(paths[1:], [(1 - level) / 2, (1 + level) / 2], axis=0)
        lower = np.maximum(lower, 0) if recursion.nonnegative else lower
        parts.append([paths[0], np.minimum(lower, paths[0]), np.maximum(upper, paths[0])])
    columns = data.component_columns
    index = pd.MultiIndex.from_product(
        [columns[chosen], range(1, steps + 1), columns], names=["impulse", "step", "series"]
    )
    return pd.DataFrame(
        np.concatenate(parts, axis=1).reshape(3, -1).T, index, ["response", "lower", "upper"]
    )
