"""Counts whose distribution is bent to the shape of their past errors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from mwlse_jax.forecasting.predictive.base import TINY, Predictive, column_means
from mwlse_jax.forecasting.predictive.counts import (
    LARGEST_MEAN,
    CountDistribution,
    count_cdf,
    count_log_chance,
    likeliest_dispersion,
)

_GOLDEN = (5**0.5 - 1) / 2  # its multiples fill the unit interval most evenly
_FARTHEST = 1e-9  # probability: six standard deviations
# The next three are tuning, judged by the scores of benchmarks/forecasts.py.
_SPREAD_HALFLIFE = 20  # rows, over which the recent size of the errors is taken
# The past errors' shape gets half of its weight at this many rows, and again at this mean count.
_PRIOR_ROWS, _COARSE_COUNT = 30, 5
# The mean of a bent distribution is summed over these normal scores, at these means. Small ones are
# closer together, because there single outliers make the bend's effect uneven.
_SCORE_GRID = np.linspace(-7, 7, 57)
_MEAN_GRID = 10 ** np.r_[-4 : -2 : 1 / 8, -2 : 1 : 1 / 24, 1 : 7.1 : 1 / 3]
# A mixed count's factor has a component at each of these normal scores.
_NODES = np.linspace(-4, 4, 33)
_NODE_EDGES = np.r_[-np.inf, (_NODES[1:] + _NODES[:-1]) / 2, np.inf]
_NODE_MASSES = np.diff(special.ndtr(_NODE_EDGES))
_INVERSE_SIZES = np.geomspace(1e-4, 10, 16)  # the α to try in the variance λ + αλ²
_BORROWED_ROWS = 5  # the panel's likelihood of α counts as this many of a series' own rows
_LEAST_FACTOR, _MOST_CORRELATION = 1e-6, 0.98  # keep a logarithm finite, and a matrix invertible
_NARROWEST_CELL = 1e-5  # in normal scores; the ratio of two masses is then that of the densities


def _normal_scores(chances: np.ndarray) -> np.ndarray:
    return special.ndtri(np.clip(chances, _FARTHEST, 1 - _FARTHEST))


def _normal_mass(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """From the nearer tail, where it has all its digits."""
    side = np.where(low > 0, -1, 1)
    return side * (special.ndtr(side * high) - special.ndtr(side * low))


def _shifted(
    values: np.ndarray, sources: Sequence[np.ndarray], targets: Sequence[np.ndarray]
) -> np.ndarray:
    """(..., d) values under each series' piecewise linear map, of slope 1 at both ends."""
    pairs = enumerate(zip(sources, targets, strict=True))
    return values + np.stack(
        [np.interp(values[..., i], source, target - source) for i, (source, target) in pairs], -1
    )


def _past_scores(y: np.ndarray, below: np.ndarray, through: np.ndarray) -> np.ndarray:
    """Each past count's normal score under its own predictive distribution.

    A count covers an interval of probabilities. Multiples of the golden ratio pick a point in it,
    evenly and without noise.
    """
    within = (np.arange(len(below))[:, None] * _GOLDEN) % 1
    return np.where(np.isnan(y), np.nan, _normal_scores(below + within * (through - below)))


def _shape_of_errors(
    scores: np.ndarray, share: np.ndarray
) -> tuple[list[np.ndarray], list[np.ndarray], np.ndarray]:
    """For each series, a map from normal scores to the distribution of its past `scores`.

    Returns the map's sources and targets, and the (rows, d) size of the errors at each row relative
    to the latest. The map goes at most the `share` of the way, and less in a short series.
    """
    squares = pd.DataFrame(np.vstack([np.ones_like(scores[:1]), scores**2]))
    recent = squares.ewm(halflife=_SPREAD_HALFLIFE, ignore_na=True, adjust=False).mean().to_numpy()
    spread, count = np.sqrt((1 + recent[:-1]) / (1 + recent[-1])), (~np.isnan(scores)).sum(0)
    trust = count / (count + _PRIOR_ROWS) * share
    seen = [
        np.sort(column[~np.isnan(column)]) if used else np.zeros(1)
        for column, used in zip((scores / spread).T, count, strict=True)
    ]
    plain = [special.ndtri((np.arange(len(own)) + 0.5) / len(own)) for own in seen]
    bent = [
        ranks + share * (own - ranks) for ranks, own, share in zip(plain, seen, trust, strict=True)
    ]
    return plain, bent, 1 + trust * (spread - 1)


class CalibratedCounts(CountDistribution):
    """Counts that are bent to the shape of their past errors, such as drops on holidays.

    A draw is a normal score, passed through `_shape_of_errors` and then through the quantiles of a
    negative binomial whose dispersion comes from the likelihood. Bending moves the mean. So the
    negative binomial is given another mean, the one that the bend moves to the model's.
    """

    stratified = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.discrete and (over := (self.scale > 1) | (self.slope > 0)).any():
            self.scale[over], self.slope[over] = likeliest_dispersion(
                self.y[:, over], self.mean[:, over]
            )

    @cached_property
    def _bend(self) -> tuple[list[np.ndarray], list[np.ndarray], np.ndarray]:
        # Few or coarse counts show little shape, and are bent less.
        level = self.mean.mean(0)
        return _shape_of_errors(
            _past_scores(self.y, *super().cdf()), level / (level + _COARSE_COUNT)
        )

    def _unbent(self, scores: np.ndarray) -> np.ndarray:
        plain, bent, _ = self._bend
        return _shifted(scores, bent, plain)

    @cached_property
    def _log_means(self) -> tuple[np.ndarray, np.ndarray]:
        """(d, grid) each: the logarithm of a mean after the bend, and before it."""
        means = np.tile(_MEAN_GRID[:, None], self.y.shape[1])
        scores, at = np.broadcast_arrays(_SCORE_GRID[:, None], means[:, None])
        values = super()._at_scores(scores, at)
        scores, steps = special.ndtri(self._cdf_at(values, at)[1]), np.diff(values, axis=1)

        def mean_from(above: np.ndarray) -> np.ndarray:
            """Σ P(Y > k), by the trapezium rule between the values.

            It is exact where they are consecutive.
            """
            sums = (steps + self.discrete) * above[:, :-1] + (steps - self.discrete) * above[:, 1:]
            return values[:, 0] + sums.sum(1) / 2 + TINY

        # The rule's error is nearly the same in both sums, and cancels in their ratio.
        bent = mean_from(special.ndtr(-self._unbent(scores)))
        plain = mean_from(special.ndtr(-scores))
        return np.maximum.accumulate(np.log(means * bent / plain)).T, np.log(means).T

    def _before_bending(self, mean: np.ndarray) -> np.ndarray:
        after, before = self._log_means
        return np.exp(_shifted(np.log(np.maximum(mean, TINY)), list(after), list(before)))

    def _at_scores(self, normals: np.ndarray, mean: np.ndarray) -> np.ndarray:
        plain, bent, _ = self._bend
        return super()._at_scores(_shifted(normals, plain, bent), self._before_bending(mean))

    def cdf(self) -> tuple[np.ndarray, np.ndarray]:
        chances, width = self._cdf_at(self.y, self._before_bending(self.mean)), self._bend[2]
        below, through = (
            special.ndtr(self._unbent(special.ndtri(part) / width)) for part in chances
        )
        return below, through

    def log_density(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        mean = self._before_bending(mean)
        low, high = map(_normal_scores, self._cdf_at(y, mean))
        high = np.maximum(high, low + _NARROWEST_CELL)
        gain = _normal_mass(self._unbent(low), self._unbent(high)) / _normal_mass(low, high)
        return super().log_density(y, mean) + np.log(gain)


@dataclass(eq=False)
class MixedCounts(Predictive):
    """Poisson counts around the mean times a random factor that is shaped like past errors.

    The factor is a mixture of narrow gammas, and so the count one of negative binomials. Only the
    factors are joined by the copula. A draw needs no quantile of a count, and is some ten times as
    quick as a `CalibratedCounts` one.
    """

    y: np.ndarray
    mean: np.ndarray
    # How many parameters a series' mean has. The more, the larger new errors are than fitted ones.
    parameters: int

    discrete = stratified = True

    @cached_property
    def _likelihoods(self) -> np.ndarray:
        """(sizes, d): of plain negative binomials."""
        y, mean = self.y.round(), self.mean
        return np.array(
            [np.nansum(count_log_chance(y, mean, 1 + one * mean), 0) for one in _INVERSE_SIZES]
        )

    @cached_property
    def _inverse_size(self) -> np.ndarray:
        """(d,): α, as the mean of its logarithm's posterior."""
        borrowed = (
            _BORROWED_ROWS
            * self._likelihoods.sum(1, keepdims=True)
            / np.count_nonzero(~np.isnan(self.y))
        )
        return np.exp(
            np.log(_INVERSE_SIZES) @ special.softmax(self._likelihoods + borrowed, axis=0)
        )

    @cached_property
    def _errors(self) -> tuple[np.ndarray, np.ndarray]:
        """(rows, d) each: the past normal scores, and the factor's share of their variance."""
        y, ratio = self.y.round(), 1 + self._inverse_size * self.mean
        through = count_cdf(y, self.mean, ratio)
        below = through - np.exp(count_log_chance(y, self.mean, ratio))
        return _past_scores(y, below, through), np.where(np.isnan(y), 0, 1 - 1 / ratio)

    @cached_property
    def _components(self) -> tuple[np.ndarray, np.ndarray]:
        """(nodes, d) each: the gammas' means, and their squared coefficients of variation."""
        (scores, shares), rows = self._errors, len(self.y)
        plain, bent, _ = _shape_of_errors(
            scores, shares.sum(0) / np.maximum((shares > 0).sum(0), 1)
        )
        chances = special.ndtr(
            np.clip(_shifted(np.tile(_NODES[:, None], len(plain)), plain, bent), -7, 7)
        )
        factors = np.maximum(
            special.gammaincinv(1 / self._inverse_size, chances) * self._inverse_size, _LEAST_FACTOR
        )
        # Widened by Akaike's (1969) ratio of the errors out of sample to the fitted ones.
        factors **= np.sqrt((rows + self.parameters) / max(rows - self.parameters, rows / 3))
        return factors / (_NODE_MASSES @ factors), np.clip(
            np.gradient(np.log(factors), axis=0) ** 2 / 4, 1e-9, 1
        )

    def latent_correlation(self) -> np.ndarray:
        """That of the past scores, as it would be without the noise of counting.

        Pairs borrow their average.
        """
        scores, shares = self._errors
        weighted = np.nan_to_num(scores - column_means(scores, 0)) * np.sqrt(shares)
        d = scores.shape[1]
        weighted /= np.sqrt(np.maximum(column_means(scores**2, 1), TINY))
        pairs = ~np.eye(d, dtype=bool)
        products, totals = pairs * (weighted.T @ weighted), pairs * (shares.T @ shares)
        average = products.sum() / max(totals.sum(), 1)
        borrowed = np.clip(
            (products + d * average) / (totals + d), -_MOST_CORRELATION, _MOST_CORRELATION
        )
        return np.where(pairs, borrowed, 1)

    def draw(self, rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        nodes = np.searchsorted(_NODE_EDGES[1:-1], self._normals(rng, len(mean)))
        factors, widths = (np.take_along_axis(part, nodes, 0) for part in self._components)
        rates = mean * factors * rng.gamma(1 / widths, widths)
        exploded = ~(rates < LARGEST_MEAN)
        return np.where(exploded, np.nan, rng.poisson(np.where(exploded, 0, rates)))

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
        below, through = (
            self._by_component(count_cdf, y, self.mean) @ _NODE_MASSES for y in (self.y - 1, self.y)
        )
        return below, through

    def variance(self, mean: np.ndarray) -> np.ndarray:
        factors, widths = self._components
        return mean + (_NODE_MASSES @ (factors**2 * (1 + widths)) - 1) * mean**2

    def log_density(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return special.logsumexp(
            self._by_component(count_log_chance, y, mean), axis=-1, b=_NODE_MASSES
        )

    def log_likelihood(self) -> float:
        return float(self._likelihoods.max(0).sum())
