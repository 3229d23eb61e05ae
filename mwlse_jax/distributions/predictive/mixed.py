"""The counts of a pool's regression: a Poisson mixture that is calibrated to the past errors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mwlse_jax.distributions.predictive.base import (
    TINY,
    Calibration,
    Predictive,
    column_means,
    copula_correlation,
    residual_correlation,
)
from mwlse_jax.distributions.predictive.calibrated import past_scores, shape_of_errors, shifted
from mwlse_jax.distributions.predictive.counts import (
    LARGEST_MEAN,
    CountDistribution,
    count_cdf,
    count_log_chance,
)

# A mixed count's factor has a component at each of these normal scores.
NODES = np.linspace(-4, 4, 33)
_NODE_STEP = NODES[1] - NODES[0]
_NODE_EDGES = np.r_[-np.inf, (NODES[1:] + NODES[:-1]) / 2, np.inf]
NODE_MASSES = np.diff(special.ndtr(_NODE_EDGES))
_INVERSE_SIZES = np.geomspace(1e-4, 10, 16)  # the α to try in the variance λ + αλ²
# Large counts try smaller ones too, while αλ is above the second value.
_SMALLER_SIZES, _LEAST_EXCESS = np.geomspace(1e-8, 1e-4, 12, endpoint=False), 0.02
_LEAST_FACTOR = 1e-6  # keeps a logarithm finite
# From this rate on, a Cornish-Fisher quantile is off by less than 3e-4 in probability (Giles 2016).
_EXPANDED_RATE = 10
# A series is underdispersed if its Pearson dispersion is so many standard errors below 1.
_CLEARLY_BELOW = 3
_WINSORIZED_AT = 4  # past and drawn residuals alike, so that no outlier rules a correlation
# The copula is tuned at these quantiles of each series' means, on a grid that suits wide panels.
TYPICAL_MEANS, _COPULA_NODES, _COPULA_ORDERS = (1 / 6, 1 / 2, 5 / 6), 81, 8


def poisson_at(normals: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Poisson quantiles at these normal scores; NaN where the rate has exploded."""
    rates = np.where(rates < LARGEST_MEAN, rates, np.nan)
    root, squares = np.sqrt(np.maximum(rates, _EXPANDED_RATE)), normals**2 + 2
    counts = np.maximum(np.floor(rates + root * normals + squares * (12 - normals / root) / 72), 0)
    small = rates < _EXPANDED_RATE
    rates = rates[small]
    chance, found = np.exp(-rates), np.zeros(len(rates))
    live, left, k = np.arange(len(rates)), np.minimum(special.ndtr(normals[small]), 1 - TINY), 0
    while len(live):
        left, k = left - chance, k + 1
        going = np.flatnonzero(left > 0)
        live, left, rates = live[going], left[going], rates[going]
        chance, found[live] = chance[going] * rates / k, k
    counts[small] = found
    return counts


def shrunk_copula(
    residuals: np.ndarray, drawn: Callable[[np.ndarray, np.ndarray], np.ndarray], means: np.ndarray
) -> np.ndarray:
    """The correlation under which `drawn` has that of the (rows, d) residuals, NaN in a gap.

    Theirs is first shrunk towards its average, with the weight of d rows.
    """
    d, present = residuals.shape[1], (~np.isnan(residuals)).astype(float)
    found = residual_correlation(residuals)
    rows = present.T @ present * (1 - np.eye(d))
    average = (rows * found).sum() / max(rows.sum(), 1)
    target = (rows * found + d * average) / (rows + d)
    return copula_correlation(target, drawn, means, _COPULA_NODES, _COPULA_ORDERS)


@dataclass(eq=False)
class MixedCounts(Predictive):
    """Poisson counts around the mean times a random factor that is shaped like past errors.

    The factor is a mixture of narrow gammas, and so the count one of negative binomials. A draw
    needs no quantile of those, and is several times as quick as a `CalibratedCounts` one. A series
    that varies less than Poisson counts do is binomial instead.
    """

    y: np.ndarray
    mean: np.ndarray
    # How many parameters a series' mean has. The more, the larger new errors are than fitted ones.
    parameters: int
    rules: Calibration

    discrete = stratified = True

    @cached_property
    def _tried(self) -> tuple[np.ndarray, np.ndarray]:
        """The values of α; and (sizes, d), which of them each series may take."""
        excess = _SMALLER_SIZES[:, None] * self.mean.mean(0)
        smaller = self.rules.low_dispersion & (excess > _LEAST_EXCESS)
        needed = smaller.any(1)
        usual = np.ones((len(_INVERSE_SIZES), smaller.shape[1]), bool)
        return np.r_[_SMALLER_SIZES[needed], _INVERSE_SIZES], np.vstack([smaller[needed], usual])

    @cached_property
    def _likelihoods(self) -> np.ndarray:
        """(sizes, d): of plain negative binomials."""
        present = ~np.isnan(self.y)
        y, mean = np.where(present, self.y.round(), 0), present * self.mean
        # The log-gamma function is slow, and the same counts come again and again.
        values, places = np.unique(y, return_inverse=True)
        sizes = 1 / self._tried[0][:, None]
        ways = (
            special.gammaln(values + sizes) - special.gammaln(sizes) - special.gammaln(values + 1)
        )
        each = (
            one[places.reshape(y.shape)] - y * np.log(size) - (y + size) * np.log1p(mean / size)
            for one, size in zip(ways, sizes, strict=True)
        )
        return np.array([cells.sum(0) for cells in each]) + special.xlogy(y, mean).sum(0)

    @cached_property
    def _inverse_size(self) -> np.ndarray:
        """(d,): α, as the mean of its logarithm's posterior."""
        sizes, allowed = self._tried
        a_row = self._likelihoods.sum(1, keepdims=True) / np.count_nonzero(~np.isnan(self.y))
        posterior = np.where(allowed, self._likelihoods + self.rules.borrowed_rows * a_row, -np.inf)
        return np.exp(np.log(sizes) @ special.softmax(posterior, axis=0))

    @cached_property
    def _errors(self) -> tuple[np.ndarray, np.ndarray]:
        """(rows, d) each: the past normal scores, and the factor's share of their variance."""
        y, ratio = self.y.round(), 1 + self._inverse_size * self.mean
        through = count_cdf(y, self.mean, ratio)
        below = through - np.exp(count_log_chance(y, self.mean, ratio))
        return past_scores(y, below, through), np.where(np.isnan(y), 0, 1 - 1 / ratio)

    @property
    def _inflation(self) -> float:
        """Akaike's (1969) ratio of the variance of new errors to that of the fitted ones."""
        rows = len(self.y)
        return (rows + self.parameters) / max(rows - self.parameters, rows / 3)

    @cached_property
    def _components(self) -> tuple[np.ndarray, np.ndarray]:
        """(nodes, d) each: the gammas' means, and their squared coefficients of variation."""
        scores, shares = self._errors
        plain, mapped, _ = shape_of_errors(
            scores, shares.sum(0) / np.maximum((shares > 0).sum(0), 1), self.rules
        )
        chances = special.ndtr(
            np.clip(shifted(np.tile(NODES[:, None], len(plain)), plain, mapped), -7, 7)
        )
        factors = np.maximum(
            special.gammaincinv(1 / self._inverse_size, chances) * self._inverse_size, _LEAST_FACTOR
        )
        factors **= np.sqrt(self._inflation)
        return factors / (NODE_MASSES @ factors), np.clip(
            np.gradient(np.log(factors), axis=0) ** 2 / 4, 1e-9, 1
        )

    @cached_property
    def _factor_variance(self) -> np.ndarray:
        factors, widths = self._components
        return np.maximum(NODE_MASSES @ (factors**2 * (1 + widths)) - 1, 0)

    @cached_property
    def _steady(self) -> tuple[np.ndarray, CountDistribution]:
        """(d,): which series are underdispersed; and their distribution."""
        y, rows = self.y.round(), np.maximum((~np.isnan(self.y)).sum(0), 1)
        squares = (y - self.mean) ** 2 / self.mean * self._inflation
        # The standard error is that of Poisson counts, whose squares have the variance 2 + 1/λ.
        error = np.sqrt(column_means(2 + 1 / self.mean + 0 * y, 0) / rows)
        steady = self.rules.low_dispersion & (column_means(squares, 1) + _CLEARLY_BELOW * error < 1)
        binomial = CountDistribution(y[:, steady], self.mean[:, steady], plain=False)
        binomial.scale = binomial.scale * self._inflation
        return steady, binomial

    def _or_binomial(self, mixed: np.ndarray, method: str, *cells: np.ndarray) -> np.ndarray:
        """`mixed`, with that method's values at (..., d) `cells` in the underdispersed series."""
        steady, binomial = self._steady
        if steady.any():
            mixed[..., steady] = getattr(binomial, method)(*(one[..., steady] for one in cells))
        return mixed

    def _counts(
        self,
        normals: np.ndarray,
        mean: np.ndarray,
        others: np.ndarray | float = 0.0,
        rng: np.random.Generator | None = None,
    ) -> np.ndarray:
        """Counts that rise with the `normals` much as quantiles do, so that a copula can join them.

        The `normals` and independent `others` are rotated into a score for the factor and one for
        the Poisson count. These are independent too, so the margins are exact. The angle follows
        the factor's share of the variance, at which the `others` cancel to first order.
        """
        of_count = np.sqrt(1 / (1 + self._factor_variance * mean))
        of_factor = np.sqrt(1 - of_count**2)
        scores = np.nan_to_num(of_factor * normals + of_count * others)
        nodes = np.clip(np.ceil((scores - _NODE_EDGES[1]) / _NODE_STEP), 0, len(NODES) - 1)
        places = nodes.astype(int) * mean.shape[-1] + np.arange(mean.shape[-1])
        factors, widths = (part.take(places) for part in self._components)
        rates = mean * factors * (1 if rng is None else rng.gamma(1 / widths, widths))
        counts = poisson_at(of_count * normals - of_factor * others, rates)
        return self._or_binomial(counts, "at_scores", normals, mean)

    def latent_correlation(self) -> np.ndarray:
        """For the correlations of the Pearson residuals, which are shrunk towards their average."""

        def residuals(y: np.ndarray, mean: np.ndarray) -> np.ndarray:
            pearson = (y - mean) / np.sqrt(self.variance(mean))
            return np.clip(pearson, -_WINSORIZED_AT, _WINSORIZED_AT)

        def drawn(normals: np.ndarray, mean: np.ndarray) -> np.ndarray:
            return residuals(self._counts(normals, mean), mean)

        means = np.quantile(self.mean, TYPICAL_MEANS, axis=0)
        return shrunk_copula(residuals(self.y, self.mean), drawn, means)

    def draw(self, rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        normals, others = self._normals(rng, len(mean)), self.plain_normals(rng, len(mean))
        with np.errstate(invalid="ignore"):  # a path that has exploded stays NaN
            return self._counts(normals, mean, others, rng)

    def _by_component(
        self, function: Callable[..., np.ndarray], y: np.ndarray, mean: np.ndarray
    ) -> np.ndarray:
        means = (np.maximum(mean * factors, TINY) for factors in self._components[0])
        pairs = zip(means, self._components[1], strict=True)
        return np.stack(
            [function(y.round(), own, 1 + np.maximum(widths * own, 1e-9)) for own, widths in pairs],
            -1,
        )

    def cdf(self) -> tuple[np.ndarray, np.ndarray]:
        mixed = [self._by_component(count_cdf, self.y - k, self.mean) @ NODE_MASSES for k in (1, 0)]
        below, through = self._or_binomial(np.array(mixed), "cdf")
        return below, through

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return self._or_binomial(mean + self._factor_variance * mean**2, "variance", mean)

    def log_density(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        each = self._by_component(count_log_chance, y, mean)
        mixed = special.logsumexp(each, axis=-1, b=NODE_MASSES)
        return self._or_binomial(mixed, "log_density", y.round(), mean)

    def log_likelihood(self) -> float:
        return float(self._likelihoods.max(0).sum())
