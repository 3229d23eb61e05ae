"""Counts calibrated by quantile mapping of their past randomised PITs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mwlse_jax.fitting.record import Calibration
from mwlse_jax.forecasting.distributions.compiled import TINY
from mwlse_jax.forecasting.distributions.counts import CountDistribution, likeliest_dispersion

GOLDEN = (5**0.5 - 1) / 2  # its multiples fill the unit interval most evenly
_LEAST_TAIL = 1e-9  # probability: six standard deviations
# The quadrature grid for the mean after quantile mapping: normal scores, and means. The small means
# lie closer together, because there single outliers make the map's effect uneven.
_SCORE_GRID = np.linspace(-7, 7, 57)
_MEAN_GRID = 10 ** np.r_[-4 : -2 : 1 / 8, -2 : 1 : 1 / 24, 1 : 7.1 : 1 / 3]
_NARROWEST_CELL = 1e-5  # in normal scores; the ratio of two masses is then that of the densities


def _normal_scores(chances: np.ndarray) -> np.ndarray:
    return special.ndtri(np.clip(chances, _LEAST_TAIL, 1 - _LEAST_TAIL))


def _normal_mass(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """From the nearer tail, where it has all its digits."""
    side = np.where(low > 0, -1, 1)
    return side * (special.ndtr(side * high) - special.ndtr(side * low))


def shifted(
    values: np.ndarray, sources: Sequence[np.ndarray], targets: Sequence[np.ndarray]
) -> np.ndarray:
    """(..., d) values under each series' piecewise linear map, of slope 1 at both ends."""
    pairs = enumerate(zip(sources, targets, strict=True))
    return values + np.stack(
        [np.interp(values[..., i], source, target - source) for i, (source, target) in pairs], -1
    )


def past_scores(y: np.ndarray, below: np.ndarray, through: np.ndarray) -> np.ndarray:
    """Randomised quantile residuals (Dunn and Smyth 1996): Φ⁻¹ of each past count's PIT.

    A count covers an interval of probabilities. Multiples of the golden ratio pick a point in it,
    evenly and without noise.
    """
    within = (np.arange(len(below))[:, None] * GOLDEN) % 1
    return np.where(np.isnan(y), np.nan, _normal_scores(below + within * (through - below)))


def _ewma(values: np.ndarray, half_life: float) -> np.ndarray:
    """From 1, before each row and after the last. A gap leaves it as it was."""
    present, decay = ~np.isnan(values), 0.5 ** (1 / half_life)
    powers = decay ** np.arange(present.sum() + 1)
    kernel = (1 - decay) * powers[powers > np.finfo(float).eps]
    averages = powers + np.convolve(np.r_[0, values[present]], kernel)[: len(powers)]
    return averages[np.r_[0, present.cumsum()]]


def shape_of_errors(
    scores: np.ndarray, share: np.ndarray, rules: Calibration
) -> tuple[list[np.ndarray], list[np.ndarray], np.ndarray]:
    """Each series' quantile map: from the normal distribution to that of its past `scores`.

    Returns the map's sources and targets, and the (rows, d) size of the errors at each row relative
    to the latest. The map goes at most the `share` of the way, and less in a short series.
    """
    recent = np.column_stack([_ewma(column**2, rules.half_life) for column in scores.T])
    spread, count = np.sqrt((1 + recent[:-1]) / (1 + recent[-1])), (~np.isnan(scores)).sum(0)
    trust = count / (count + rules.prior_rows) * share
    seen = [
        np.sort(column[~np.isnan(column)]) if used else np.zeros(1)
        for column, used in zip((scores / spread).T, count, strict=True)
    ]
    plain = [special.ndtri((np.arange(len(own)) + 0.5) / len(own)) for own in seen]
    mapped = [
        ranks + share * (own - ranks) for ranks, own, share in zip(plain, seen, trust, strict=True)
    ]
    return plain, mapped, 1 + trust * (spread - 1)


@dataclass(eq=False)
class CalibratedCounts(CountDistribution):
    """Negative binomial counts after quantile mapping, which allows for drops on holidays.

    A draw is F⁻¹(Φ(g(z))): z is normal, g is `shape_of_errors`, and F has the maximum likelihood
    dispersion. g shifts the mean, so F is given the mean that g moves to the model's.
    """

    rules: Calibration
    stratified = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.discrete and (over := (self.scale > 1) | (self.slope > 0)).any():
            self.scale[over], self.slope[over] = likeliest_dispersion(
                self.y[:, over], self.mean[:, over]
            )

    @cached_property
    def _quantile_map(self) -> tuple[list[np.ndarray], list[np.ndarray], np.ndarray]:
        # Few or coarse counts show little shape, so their map is shrunk towards the identity.
        level = self.mean.mean(0)
        return shape_of_errors(
            past_scores(self.y, *super().cdf()),
            level / (level + self.rules.coarse_count),
            self.rules,
        )

    def _unmapped(self, scores: np.ndarray) -> np.ndarray:
        plain, mapped, _ = self._quantile_map
        return shifted(scores, mapped, plain)

    @cached_property
    def _log_means(self) -> tuple[np.ndarray, np.ndarray]:
        """(d, grid) each: the logarithm of a mean after quantile mapping, and before it."""
        means = np.tile(_MEAN_GRID[:, None], self.y.shape[1])
        scores, at = np.broadcast_arrays(_SCORE_GRID[:, None], means[:, None])
        values = super().at_scores(scores, at)
        scores, steps = special.ndtri(self._cdf_at(values, at)[1]), np.diff(values, axis=1)

        def mean_from(above: np.ndarray) -> np.ndarray:
            """Σ P(Y > k), by the trapezium rule between the values.

            It is exact where they are consecutive.
            """
            sums = (steps + self.discrete) * above[:, :-1] + (steps - self.discrete) * above[:, 1:]
            return values[:, 0] + sums.sum(1) / 2 + TINY

        # The rule's error is nearly the same in both sums, and cancels in their ratio.
        mapped = mean_from(special.ndtr(-self._unmapped(scores)))
        plain = mean_from(special.ndtr(-scores))
        return np.maximum.accumulate(np.log(means * mapped / plain)).T, np.log(means).T

    def _mean_before_mapping(self, mean: np.ndarray) -> np.ndarray:
        after, before = self._log_means
        return np.exp(shifted(np.log(np.maximum(mean, TINY)), list(after), list(before)))

    def at_scores(self, normals: np.ndarray, mean: np.ndarray) -> np.ndarray:
        plain, mapped, _ = self._quantile_map
        return super().at_scores(shifted(normals, plain, mapped), self._mean_before_mapping(mean))

    def cdf(self) -> tuple[np.ndarray, np.ndarray]:
        chances, width = (
            self._cdf_at(self.y, self._mean_before_mapping(self.mean)),
            self._quantile_map[2],
        )
        below, through = (
            special.ndtr(self._unmapped(special.ndtri(part) / width)) for part in chances
        )
        return below, through

    def log_density(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        mean = self._mean_before_mapping(mean)
        low, high = map(_normal_scores, self._cdf_at(y, mean))
        high = np.maximum(high, low + _NARROWEST_CELL)
        gain = _normal_mass(self._unmapped(low), self._unmapped(high)) / _normal_mass(low, high)
        return super().log_density(y, mean) + np.log(gain)
