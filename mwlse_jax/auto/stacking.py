"""Stacking (Wolpert 1992; Breiman 1996): weights under which the members' errors cancel best."""

import numpy as np
from scipy import special

from mwlse_jax.auto.errors import PastForecasts
from mwlse_jax.forecasting.distributions.calibrated import GOLDEN
from mwlse_jax.forecasting.distributions.compiled import TINY

# The constants are tuning, judged by benchmarks/forecasts.py.
_ORIGINS = 64
_UNSCORED_SHARE, _FEWEST_SEEN = 1 / 6, 4  # of the rows, and rows: what the first origin has seen
# Origins are discounted by exp(−age/τ); τ is this share of the rows, or so many cycles if longer.
_MEMORY, _CYCLES_REMEMBERED = 0.25, 2
_KNOTS, _KNOT_WIDTH = 3, 0.7  # kernel smoothing over horizons: knots, and bandwidth in log h
# Errors are scaled by forecast + offset·level, with the maximum likelihood offset among these.
_OFFSETS = np.array([0.2, 1, 10])
_WINSORIZED_AT = 2.5  # standard deviations
_USUAL_SHARE = 0.97  # errors below this quantile are never winsorised: lumpy demand has many
_PANEL_SHARE = 0.5  # of the panel's errors in a series' weights
_WORST_RATIO = 10  # to the median member's loss: there a series' vote against a member is capped
# Exponentiated gradient descent from the prior. Stopping it early is what shrinks the weights, so
# the whole step grows with the root of the number of errors that do not overlap.
_STEPS, _WHOLE_STEP, _MOST_BLOCKS = 30, 7.0, 100
_FEWEST_TRUSTED, _LIKELIHOOD_POWER = 24, 0.5  # origins; and half the errors that they count as
# The two c of `optimism`, and its largest ratio of variances. They were tuned for coverage on
# simulated walks and on the series of the M1 and tourism competitions.
_OPTIMISM, _JACKKNIFE_OPTIMISM, _MOST_OPTIMISM = 3, 10, 9
_RUNAWAY_CAP = 3  # a member is winsorised at this multiple of the weighted median or the level


def past_origins(rows: int, period: int) -> tuple[np.ndarray, np.ndarray]:
    """How many rows each origin has seen, and its weight. Recent ones lie closer together."""
    ages = np.arange(rows - max(int(rows * _UNSCORED_SHARE), min(_FEWEST_SEEN, rows - 1)))
    recency = np.exp(-ages / max(_MEMORY * rows, _CYCLES_REMEMBERED * period))
    if len(ages) > _ORIGINS:
        # The jitter keeps the origins from falling in step with a season.
        places = np.arange(_ORIGINS) + np.arange(_ORIGINS) * GOLDEN % 1
        ages = np.unique(np.searchsorted(recency.cumsum(), places * recency.sum() / _ORIGINS))
    weights = recency[ages] * np.diff(ages, prepend=-1)
    return (rows - 1 - ages)[::-1], (weights / weights.sum())[::-1]


def pilot_forecasts(each: np.ndarray, past: PastForecasts, regressions: int) -> np.ndarray:
    """Half way between the members' consensus and each series' best member.

    The first members are the regressions, which get half of the say in the consensus.
    """
    cap = np.quantile(past.actual, _USUAL_SHARE, (0, 1), method="lower")
    best = past.overall((np.minimum(each, cap) - np.minimum(past.actual, cap)) ** 2).argmin(0)
    consensus = (np.median(each[:regressions], 0) + np.median(each[regressions::3], 0)) / 2
    return (consensus + np.take_along_axis(each, best[None, None, None], 0)[0]) / 2


def scaled_errors(each: np.ndarray, past: PastForecasts) -> np.ndarray:
    """(members, origins, steps, n), from their forecasts, with the cells' weights in them.

    `past` has the `pilot_forecasts` for its means. They give all members one scale and one
    winsorising weight a cell, so the loss stays a squared error, which favours the mean.
    """
    misses = np.abs(past.actual - past.means)
    usual = np.minimum(misses, np.quantile(misses, _USUAL_SHARE, (0, 1), method="lower"))
    level = past.overall(past.means + usual) + np.finfo(float).tiny
    scales = past.means / level + _OFFSETS[:, None, None, None]
    losses = np.log(past.overall((usual / level / scales) ** 2) + TINY) + 2 * past.overall(
        np.log(scales)
    )
    scale = past.means + _OFFSETS[losses.argmin(0)] * level
    errors, sizes = (past.actual - each) / scale, misses / scale
    sizes /= np.sqrt(np.pi / 2) * past.average(sizes) + TINY
    limit = np.maximum(np.quantile(sizes, _USUAL_SHARE, axis=(0, 1)), _WINSORIZED_AT)
    trust = np.minimum(limit / (sizes + TINY), 1)
    errors *= np.sqrt(past.weights) * trust
    return errors / (np.sqrt(np.median((errors**2).sum(1), 0)) + TINY)


def optimism(past: PastForecasts, scale: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """By what factors new errors exceed past ones: any member's, and beyond that a regression's.

    Both are (steps, n). As in Akaike's final prediction error, their squares are 1 + c·L/rows.
    L is how long errors overlap, which shows in the growth of their variance with the horizon:
    none for noise, and h for a random walk. `past` has forecasts that read no later row.

    Overlapping errors are few, so their variance is uncertain. And a regression's jackknife keeps
    the rows after the left-out block, which tell where a persistent series went.
    """
    misses = np.abs(past.actual - past.means) / (past.means + _OFFSETS[0] * scale)
    # Winsorised, since the origins meet a lone spike at some horizons and not at others.
    sizes = past.average(np.minimum(misses, np.quantile(misses, _USUAL_SHARE, 0, method="lower")))
    sizes += TINY
    growth = np.maximum.accumulate((sizes / sizes[0]) ** 2) - 1
    overlap = np.minimum(growth, np.arange(len(growth))[:, None])
    excess = np.array([_OPTIMISM * overlap, _JACKKNIFE_OPTIMISM * growth]) / rows
    logs = np.log(np.minimum(1 + excess, _MOST_OPTIMISM))
    logs = (1 - _PANEL_SHARE) * logs + _PANEL_SHARE * logs.mean(-1, keepdims=True)
    return np.exp(logs[0] / 2), np.exp(logs[1] / 2)


def _knots(steps: int) -> np.ndarray:
    return np.linspace(0, np.log(steps), _KNOTS)


def _losses(grams: np.ndarray) -> np.ndarray:
    """(knots, n, members), from the Gram matrices of the members' errors."""
    return np.einsum("kiaa->kia", grams) + TINY


def _over_the_best(grams: np.ndarray) -> np.ndarray:
    return grams / _losses(grams).min(2)[..., None, None]


def _pooled(grams: np.ndarray) -> np.ndarray:
    """The series' mean, in which none has more than a bounded say about any member.

    Otherwise one series that a member forecasts exactly would decide for all.
    """
    losses = _losses(grams)
    roots = np.sqrt(np.maximum(np.median(losses, 2, keepdims=True), losses / _WORST_RATIO))
    return (grams / roots[..., None] / roots[..., None, :]).mean(1, keepdims=True)


def stacking_weights(
    errors: np.ndarray, prior: np.ndarray, rows: int, varies: np.ndarray
) -> np.ndarray:
    """(members, steps, n), which sum to 1 over the members.

    `varies` marks the series whose scored values are not all the same. The others teach nothing.
    """
    members, origins, steps, n = errors.shape
    ahead = np.arange(1, steps + 1)
    near = np.exp(-0.5 * ((_knots(steps)[:, None] - np.log(ahead)) / _KNOT_WIDTH) ** 2) / ahead**0.5
    by_series = np.ascontiguousarray(np.moveaxis(errors, -1, 0))
    parts = ((by_series * np.sqrt(one)).reshape(n, members, -1) for one in near)
    grams = np.array([part @ part.swapaxes(1, 2) for part in parts])
    grams = (1 - _PANEL_SHARE) * _over_the_best(grams) + _PANEL_SHARE * _over_the_best(
        _pooled(grams[:, varies] if varies.any() else grams)
    )
    blocks = np.minimum(rows / np.exp(_knots(steps)), _MOST_BLOCKS)[:, None, None]
    step = _WHOLE_STEP * np.sqrt(blocks) / _STEPS
    # A few errors can be fitted exactly, so then each member is judged alone, by its likelihood.
    step *= (trust := min(origins / _FEWEST_TRUSTED, 1) ** 2)
    power = (1 - trust) * _LIKELIHOOD_POWER * varies[:, None]
    logs = np.log(prior) - power * np.log(_losses(grams))
    for _ in range(_STEPS):
        weights = special.softmax(logs, 2)
        slopes = (grams @ weights[..., None])[..., 0]
        logs -= step * (slopes / ((slopes * weights).sum(2, keepdims=True) + TINY)).clip(0, 2)
    between = [np.interp(np.log(ahead), _knots(steps), one) for one in np.eye(_KNOTS)]
    return np.einsum("kh,kim->mhi", between, special.softmax(logs, 2))


def combined(each: np.ndarray, weights: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """The weighted mean over the first axis, with the members winsorised from above."""
    each, weights = np.broadcast_arrays(np.nan_to_num(each, nan=np.finfo(float).max), weights)
    order = each.argsort(0)
    middle = (np.take_along_axis(weights, order, 0).cumsum(0) >= 0.5).argmax(0)[None]
    median = np.take_along_axis(each, np.take_along_axis(order, middle, 0), 0)
    return (weights * np.minimum(each, _RUNAWAY_CAP * np.maximum(median, usual))).sum(0)
