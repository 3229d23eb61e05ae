"""Confidence intervals that invert a bootstrap test, for all parameters from one set of draws.

In a short sample an estimate's bias and spread depend on the true value, so draws at the estimate
alone misjudge both. As in the fast double bootstrap (Davidson and MacKinnon 2007), later samples
are therefore drawn at the first samples' estimates. For each parameter, least squares then gives
the bias b(v) and the mean absolute deviation s(v) as lines in its true value v. As in the grid
bootstrap (Hansen 1999), the interval holds the values that a test does not reject:

    |estimate − v − b(v)| ≤ k·s(v),

where k is the draws' 1 − α quantile of that ratio.
"""

import math

import numpy as np

from mwlse_jax.core.errors import listing, require_count, warn
from mwlse_jax.core.limits import MOST_DRAWS
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.forecasting.distributions.choice import distribution_of
from mwlse_jax.inference.bootstrap import (
    count_failures,
    generator_for,
    parameter_ranges,
    refits,
    require_right_mean,
    require_unshrunk,
    runs_off,
    simulated_samples,
)

# These three are tuning, judged by the coverage in benchmarks/short_samples.py.
_FIRST_SHARE = 1 / 3  # of the draws, at the estimate itself
_TRIMMED = 0.025  # of the true values at each end, past which the lines stay level
_LEAST_SPREAD = 0.3  # of that at the estimate: a line could otherwise fall to 0
_FEWEST_DRAWS = 19  # for the lines, whatever the level


def _line(x: np.ndarray, y: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Each column's least-squares line, at these x."""
    centred = x - x.mean(0)
    slope = (centred * y).sum(0) / np.maximum((centred**2).sum(0), np.finfo(float).tiny)
    return y.mean(0) + slope * (at - x.mean(0))


def _largest_root(knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of a function that is linear between its (2, m) knots, and has the slope 1 outside them."""
    (low, high), (at_low, at_high) = knots, values
    with np.errstate(invalid="ignore", divide="ignore"):
        between = low - at_low * (high - low) / (at_high - at_low)
    return np.where(at_high <= 0, high - at_high, np.where(at_low >= 0, low - at_low, between))


def accepted_range(
    estimate: np.ndarray, truths: np.ndarray, drawn: np.ndarray, knots: np.ndarray, alpha: float
) -> np.ndarray:
    """(2, m) limits, from the (draws, m) estimates at these `truths`."""
    x, errors = np.clip(truths, *knots), drawn - truths
    deviations = np.abs(errors - _line(x, errors, x))
    least = np.maximum(_LEAST_SPREAD * np.abs(_line(x, deviations, estimate)), np.finfo(float).tiny)

    def spread(at: np.ndarray) -> np.ndarray:
        return np.maximum(_line(x, deviations, at), least)

    critical = np.quantile(deviations / spread(x), 1 - alpha, axis=0, method="weibull")
    misses, allowed = knots + _line(x, errors, knots) - estimate, critical * spread(knots)
    lower = -_largest_root(-knots[::-1], -(misses + allowed)[::-1])
    return np.array([lower, _largest_root(knots, misses - allowed)])


def inverted_tests(fit: FittedModel, alpha: float, draws: int, seed: int) -> np.ndarray:
    fewest = max(math.ceil(1 / alpha) - 1, _FEWEST_DRAWS)
    count = require_count(f"For alpha={alpha:g}, bootstrap", draws, fewest, most=MOST_DRAWS)
    require_unshrunk(fit)
    require_right_mean(fit)
    rng, estimate = generator_for(seed, fit), fit.estimate.params.astype(float)

    def estimates_at(truths: np.ndarray) -> np.ndarray:
        refit = refits(fit, simulated_samples(fit, distribution_of(fit), truths, rng)).final
        return np.where(refit.status[:, None] == 0, refit.params.astype(float), np.nan)

    central = np.tile(estimate, (round(_FIRST_SHARE * count), 1))
    first = estimates_at(central)
    if np.isnan(first).all():
        count_failures(np.zeros(len(first), bool))
    around = np.resize(first[~np.isnan(first[:, 0])], (count - len(first), len(estimate)))
    truths, drawn = np.concatenate([central, around]), np.concatenate([first, estimates_at(around)])
    count_failures(usable := ~np.isnan(drawn[:, 0]), fewest)
    knots = np.quantile(around, [_TRIMMED, 1 - _TRIMMED], axis=0, method="weibull")
    lower, upper = accepted_range(estimate, truths[usable], drawn[usable], knots, alpha)
    if (stray := runs_off(fit, drawn[usable])).any():
        warn(
            f"Some draws of {listing(fit.names[stray])} run far off, as the logarithm of a rate "
            "near 0 does. These get percentile intervals, which cover less well."
        )
        percentiles = np.nanquantile(first, [alpha / 2, 1 - alpha / 2], axis=0, method="weibull")
        lower, upper = np.where(stray, percentiles, [lower, upper])
    limits = np.clip(
        [np.minimum(lower, estimate), np.maximum(upper, estimate)], *parameter_ranges(fit)
    )
    limits[:, np.isnan(fit.estimate.bse)] = np.nan
    return limits.T
