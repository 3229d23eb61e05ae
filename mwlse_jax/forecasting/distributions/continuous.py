"""The predictive distribution of positive and real series, from their past residuals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import special

from mwlse_jax.core.arrays import column_means
from mwlse_jax.forecasting.distributions.base import (
    ByQuantiles,
    Predictive,
    copula_correlation,
    gamma_log_density,
    residual_correlation,
)
from mwlse_jax.forecasting.distributions.compiled import TINY, PlusNoise, RowDraw, TimesNoise

_QUANTILES = 200_000  # enough to reach far past the largest of a few thousand rows
_FEWEST_VALUES = 10  # distinct ones; fewer cannot choose among the families
_MANY_TIES = 0.1  # the share of a series' rows with one value; fewer weaken a correlation by 1%
_SIDES: tuple[Literal["left", "right"], ...] = ("left", "right")


def parametric_quantiles(values: np.ndarray, *, positive: bool) -> np.ndarray:
    """Evenly spaced quantiles of the likeliest family. Positive data keep their share of zeros."""
    from scipy import stats  # noqa: PLC0415 (slow to import, and seldom needed)

    sample = values[values > 0] if positive else values
    if len(np.unique(sample)) < _FEWEST_VALUES:
        return values
    families = (
        (stats.gamma, stats.weibull_min, stats.lognorm) if positive else (stats.norm, stats.t)
    )
    with np.errstate(all="ignore"):
        fits = [family(*family.fit(sample, floc=0)) for family in families]
    best = max(fits, key=lambda fitted: fitted.logpdf(sample).sum())
    zeros = 1 - len(sample) / len(values)
    levels = ((np.arange(_QUANTILES) + 0.5) / _QUANTILES - zeros) / (1 - zeros)
    # The quantile functions are slow, and smooth on the normal scale.
    knots = np.linspace(-5, 5, 400)
    smooth = np.interp(special.ndtri(np.maximum(levels, 0)), knots, best.ppf(special.ndtr(knots)))
    return np.where(levels > 0, smooth, 0)


@dataclass(eq=False)
class ResidualDistribution(ByQuantiles):
    """The mean plus a past residual, or with `relative` the mean times a past ratio y/λ."""

    y: np.ndarray
    mean: np.ndarray
    relative: bool
    plain: bool

    @cached_property
    def _innovations(self) -> np.ndarray:
        raw = self.y / self.mean if self.relative else self.y - self.mean
        return raw / column_means(raw, 1) if self.relative else raw - column_means(raw, 0)

    @cached_property
    def _sorted(self) -> list[np.ndarray]:
        present = (np.sort(column[~np.isnan(column)]) for column in self._innovations.T)
        return [past if len(past) else np.array([float(self.relative)]) for past in present]

    def _innovations_at(self, u: np.ndarray) -> np.ndarray:
        return np.stack(
            [past[(u[..., i] * len(past)).astype(int)] for i, past in enumerate(self._sorted)],
            axis=-1,
        )

    def quantile(self, u: np.ndarray, mean: np.ndarray) -> np.ndarray:
        drawn = self._innovations_at(u)
        return np.maximum(mean, 0) * drawn if self.relative else mean + drawn

    def compiled(self) -> RowDraw:
        return TimesNoise() if self.relative else PlusNoise()

    def noise(self, normals: np.ndarray) -> np.ndarray:
        return self._innovations_at(super().noise(normals))

    def cdf(self) -> tuple[np.ndarray, np.ndarray]:
        # The residuals' own distribution would be flat by construction, so the PIT uses a gamma or
        # a normal.
        variance = 1.0 if self.plain else np.maximum(self.variance(np.ones(1)), TINY)
        if self.relative:
            return (special.gammainc(1 / variance, self.y / self.mean / variance),) * 2
        return (special.ndtr((self.y - self.mean) / np.sqrt(variance)),) * 2

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return column_means((self._innovations - self.relative) ** 2, 1) * (
            mean**2 if self.relative else np.ones_like(mean)
        )

    def log_density(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """That of a gamma or a normal with the residuals' variance, as they have none."""
        variance = np.maximum(self.variance(mean), TINY)
        if self.relative:
            return gamma_log_density(y, np.maximum(mean, TINY), variance)
        return -0.5 * (np.log(2 * np.pi * variance) + (y - mean) ** 2 / variance)

    def log_likelihood(self) -> float:
        """Without the zeros of positive data, where a gamma has no density."""
        y = np.where(self.relative & (self.y == 0), np.nan, self.y)
        return float(np.nansum(self.log_density(y, self.mean)))

    def with_tails(self) -> Predictive:
        return TailedDistribution(self.y, self.mean, self.relative, self.plain)

    def latent_correlation(self) -> np.ndarray:
        """That of the normal scores. Ties, such as zeros, weaken it twice, which is undone."""
        scores, tied = np.full_like(self._innovations, np.nan), False
        for i, past in enumerate(self._innovations.T):
            present, ordered = ~np.isnan(past), np.sort(past[~np.isnan(past)])
            below, through = (ordered.searchsorted(past[present], end) for end in _SIDES)
            scores[present, i] = special.ndtri((below + through + 1) / 2 / (len(ordered) + 1))
            tied |= (through - below).max(initial=0) > max(_MANY_TIES * len(ordered), 1)
        if not tied:
            return residual_correlation(scores)
        return copula_correlation(
            residual_correlation(self._innovations), self.at_scores, np.ones_like(self.mean[:1])
        )


class TailedDistribution(ResidualDistribution):
    """The innovations come from the best fitting of a few parametric families."""

    @cached_property
    def _sorted(self) -> list[np.ndarray]:
        return [parametric_quantiles(past, positive=self.relative) for past in super()._sorted]
