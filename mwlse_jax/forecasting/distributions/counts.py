"""The predictive distribution of counts: negative binomial, or if underdispersed binomial."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mwlse_jax.core.arrays import column_means
from mwlse_jax.forecasting.distributions.base import Discrete, gamma_log_density
from mwlse_jax.forecasting.distributions.compiled import (
    LEAST_LOG_CHANCE,
    NEGLIGIBLE_CHANCE,
    TINY,
    RowDraw,
    SteppedCounts,
    whole_ratio,
)

# Up to these means, walking up from 0 is quicker than a search: in NumPy, and in JAX.
_LARGEST_STEPPED_MEAN, _LARGEST_COMPILED_MEAN = 60, 500
LARGEST_MEAN = 1e15  # floats stop holding whole numbers
_MOST_ROWS = 2000  # the latest; more add nothing to two parameters
# The search for the dispersion: a grid of shares, and for each a bisection of the log excess
# variance between these limits. So many halvings find it to about 3%.
_QUADRATIC_SHARES = (0, 0.25, 0.5, 0.75, 1)
_LEAST_EXCESS, _MOST_EXCESS, _HALVINGS = 1e-3, 100, 9


def count_quantile(u: np.ndarray, mean: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """NaN where the mean has exploded."""
    counts = np.full(u.shape, np.nan)
    small = mean * np.maximum(ratio / 10, 1) <= _LARGEST_STEPPED_MEAN
    with np.errstate(all="ignore"):  # the walk starts at P(0), which a steady count underflows
        small &= -mean * np.log(ratio) / (ratio - 1) > LEAST_LOG_CHANCE
    counts[small] = _stepped_quantile(u[small], mean[small], ratio[small])
    large = ~small & (mean < LARGEST_MEAN)
    counts[large] = _searched_quantile(u[large], mean[large], ratio[large])
    return counts


def count_cdf(k: np.ndarray, mean: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    size, over = mean / np.abs(ratio - 1), ratio > 1
    first = np.where(over, size, np.round(size) - k)
    inner = special.betainc(
        np.maximum(first, TINY), np.maximum(k, 0) + 1, np.where(over, 1 / ratio, ratio)
    )
    return np.where(k < 0, 0, np.where(first <= 0, 1, inner))


def _stepped_quantile(u: np.ndarray, mean: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """Quantiles by walking up from 0, with Panjer's recursion p_k = p_{k-1}·(a + b/k)."""
    chance, a = np.exp(-mean * np.log(ratio) / (ratio - 1)), 1 - 1 / ratio
    counts, live, left, b, k = np.zeros(len(u)), np.arange(len(u)), u - chance, mean / ratio - a, 0
    while len(live):
        going = (left > 0) & ((chance > NEGLIGIBLE_CHANCE) | (k < mean[live]))
        (live, left, chance, a, b), k = (one[going] for one in (live, left, chance, a, b)), k + 1
        chance = chance * (a + b / k)
        counts[live] += chance > 0
        left = left - chance
    return counts


def _searched_quantile(u: np.ndarray, mean: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """Bracket outwards from the matching gamma's quantile, then bisect."""
    guess = np.round(special.gammaincinv(mean / ratio, u) * ratio)
    low, high, live, stride = np.full(len(u), -1.0), np.full(len(u), np.inf), np.arange(len(u)), 1
    while len(live):
        enough = count_cdf(guess, mean[live], ratio[live]) >= u[live]
        high[live[enough]], low[live[~enough]] = guess[enough], guess[~enough]
        middle = np.floor((low[live] + high[live]) / 2)
        guess = np.where(
            enough, np.maximum(guess - stride, middle), np.minimum(guess + stride, middle)
        )
        open_ = (high[live] - low[live] > 1) & (guess < 2.0**52)
        live, guess, stride = live[open_], guess[open_], 2 * stride
    return high


def count_log_chance(y: np.ndarray, mean: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    size = mean / np.abs(ratio - 1)
    with np.errstate(all="ignore"):
        over = special.gammaln(y + size) - special.gammaln(size) - size * np.log(ratio)
        over = over + y * np.log1p(-1 / ratio)
        if (ratio > 1).all():
            return over - special.gammaln(y + 1)
        trials = np.round(size)
        ways = special.gammaln(trials + 1) - special.gammaln(trials - y + 1)
        under = ways + special.xlog1py(y, -ratio) + (trials - y) * np.log(ratio)
    return np.where(ratio > 1, over, under) - special.gammaln(y + 1)


def _log_likelihood(y: np.ndarray, mean: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    return np.nansum(count_log_chance(y, mean, ratio), axis=0)


def likeliest_dispersion(y: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(d,) each: the maximum likelihood φ ≥ 1 and α ≥ 0 of the variance φλ + αλ².

    Unlike moments, that is not ruled by a few outliers. The search is over the excess variance at
    the average mean, and the share of it that is quadratic.
    """
    y, mean = y[-_MOST_ROWS:], np.maximum(mean[-_MOST_ROWS:], TINY)
    level, fits = mean.mean(0), []
    for share in _QUADRATIC_SHARES:
        shape = 1 - share + share * mean / level
        low, high = np.full_like(level, np.log(_LEAST_EXCESS)), np.log(_MOST_EXCESS * (1 + level))
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            below, above = (
                _log_likelihood(y, mean, 1 + np.exp(middle + step) * shape)
                for step in (-0.01, 0.01)
            )
            low, high = np.where(above > below, middle, low), np.where(above > below, high, middle)
        excess = np.exp((low + high) / 2)
        likelihood = _log_likelihood(y, mean, 1 + excess * shape)
        fits.append((likelihood, 1 + excess * (1 - share), excess * share / level))
    table = np.array(fits)
    _, scale, slope = np.take_along_axis(table, table[:, 0].argmax(0)[None, None], axis=0)[0]
    return scale, slope


@dataclass(eq=False)
class CountDistribution(Discrete):
    """Counts with the variance (scale + slope·λ)·λ. If they are not whole, a gamma."""

    y: np.ndarray
    mean: np.ndarray
    plain: bool

    def __post_init__(self) -> None:
        self.discrete = bool(np.all(np.nan_to_num(self.y) % 1 == 0))
        squares = (self.y - self.mean) ** 2
        scale = np.maximum(column_means(squares / self.mean, 1), 1e-6)
        slope = np.maximum(scale - 1, 0) / column_means(self.mean + 0 * self.y, 1)
        variances = (scale * self.mean, (1 + slope * self.mean) * self.mean)
        linear, quadratic = (
            np.nansum(squares / variance + np.log(variance), axis=0) for variance in variances
        )
        self.scale = np.where((quadratic < linear) | self.plain, 1, scale)
        self.slope = np.where((quadratic < linear) & (not self.plain), slope, 0)

    def _ratio(self, mean: np.ndarray) -> np.ndarray:
        """Variance over mean."""
        ratio = self.scale + self.slope * mean
        return whole_ratio(ratio, mean) if self.discrete else ratio

    def compiled(self) -> RowDraw | None:
        quick = self.discrete and self.mean.mean(0).max() <= _LARGEST_COMPILED_MEAN
        return SteppedCounts(self.scale, self.slope) if quick and not self.stratified else None

    def quantile(self, u: np.ndarray, mean: np.ndarray) -> np.ndarray:
        mean = np.maximum(mean, TINY)
        ratio = self._ratio(mean)
        if not self.discrete:
            return special.gammaincinv(mean / ratio, u) * ratio
        return count_quantile(u, mean, ratio)

    def cdf(self) -> tuple[np.ndarray, np.ndarray]:
        return self._cdf_at(self.y, self.mean)

    def _cdf_at(self, y: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ratio = self._ratio(mean)
        if not self.discrete:
            return (special.gammainc(mean / ratio, y / ratio),) * 2
        return count_cdf(y - 1, mean, ratio), count_cdf(y, mean, ratio)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * self._ratio(mean)

    def log_density(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        mean = np.maximum(mean, TINY)
        if self.discrete:
            return count_log_chance(y, mean, self._ratio(mean))
        return gamma_log_density(y, mean, self.variance(mean))

    def score(self, y: np.ndarray) -> np.ndarray:
        return y

    def residuals(self) -> np.ndarray:
        return (self.y - self.mean) / np.sqrt(self.mean * self._ratio(self.mean))
