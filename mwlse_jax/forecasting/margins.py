"""A full predictive distribution for a fit that modelled only the mean.

The margins keep each series' residual dispersion. A Gaussian copula joins them, tuned so that simulated
residuals are correlated as the fitted ones are.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from mwlse_jax.forecasting.counts import (
    count_cdf,
    count_log_chance,
    count_quantile,
    gamma_log_density,
)
from mwlse_jax.forecasting.tails import parametric_quantiles

_TINY = 1e-12


class Predictive(ABC):
    """`y` and `mean` are the (rows, n) cells that the distribution is fitted to."""

    y: np.ndarray
    mean: np.ndarray
    discrete = False
    # Whether draws are a Latin hypercube with the copula's ranks, so that rare errors come in their due number.
    stratified = False

    @abstractmethod
    def draw(self, rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        """A row of observations for each of the (paths, n) means."""

    @abstractmethod
    def cdf(self) -> tuple[np.ndarray, np.ndarray]:
        """(rows, d): P(Y < y) and P(Y ≤ y) at the data."""

    @abstractmethod
    def variance(self, mean: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def log_density(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """(..., d) from (..., n)."""

    def log_likelihood(self) -> float:
        """Of the cells that it is fitted to."""
        return float(np.nansum(self.log_density(self.y, self.mean)))

    def with_tails(self) -> "Predictive":
        """A distribution like this one that can pass the largest residual seen."""
        return self

    @abstractmethod
    def latent_correlation(self) -> np.ndarray: ...

    @cached_property
    def _factor(self) -> np.ndarray:
        values, vectors = np.linalg.eigh(self.latent_correlation())
        root = (vectors * np.sqrt(np.maximum(values, _TINY))) @ vectors.T
        return root / np.linalg.norm(root, axis=0)

    def _normals(self, rng: np.random.Generator, count: int) -> np.ndarray:
        normals = rng.standard_normal((count, len(self._factor))) @ self._factor
        if not self.stratified:
            return normals
        within = special.ndtr(rng.standard_normal(normals.shape) @ self._factor)
        return special.ndtri((normals.argsort(0).argsort(0) + within) / count)


class ByQuantiles(Predictive):
    @abstractmethod
    def quantile(self, u: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """(..., d) probabilities and (..., n) means to (..., n) observations."""

    def draw(self, rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        return self._at_scores(self._normals(rng, len(mean)), mean)

    def _at_scores(self, normals: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return self.quantile(np.clip(special.ndtr(normals), _TINY, 1 - _TINY), mean)


def column_means(cells: np.ndarray, otherwise: float) -> np.ndarray:
    """Over the cells that are not NaN; `otherwise` for a column that has none."""
    count = (~np.isnan(cells)).sum(0)
    return np.where(count > 0, np.nansum(cells, axis=0) / np.maximum(count, 1), otherwise)


def _correlation(residuals: np.ndarray) -> np.ndarray:
    present = (~np.isnan(residuals)).astype(float)
    centred = np.nan_to_num(residuals - column_means(residuals, 0))
    covariance = centred.T @ centred / np.maximum(present.T @ present, 1)
    spread = np.sqrt(np.maximum(np.diag(covariance), _TINY))
    return np.where(np.eye(len(spread), dtype=bool), 1, covariance / spread / spread[:, None])


@dataclass(eq=False)
class Continuous(ByQuantiles):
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

    def quantile(self, u: np.ndarray, mean: np.ndarray) -> np.ndarray:
        drawn = np.stack([past[(u[..., i] * len(past)).astype(int)] for i, past in enumerate(self._sorted)], axis=-1)
        return np.maximum(mean, 0) * drawn if self.relative else mean + drawn

    def cdf(self) -> tuple[np.ndarray, np.ndarray]:
        # The residuals' own distribution would be flat by construction, so the PIT uses a gamma or a normal.
        variance = 1.0 if self.plain else np.maximum(column_means((self._innovations - self.relative) ** 2, 1), _TINY)
        if self.relative:
            return (special.gammainc(1 / variance, self.y / self.mean / variance),) * 2
        return (special.ndtr((self.y - self.mean) / np.sqrt(variance)),) * 2

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return column_means((self._innovations - self.relative) ** 2, 1) * (
            mean**2 if self.relative else np.ones_like(mean)
        )

    def log_density(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Past residuals have no density, so this is that of the gamma or the normal with their variance."""
        variance = np.maximum(self.variance(mean), _TINY)
        if self.relative:
            return gamma_log_density(y, np.maximum(mean, _TINY), variance)
        return -0.5 * (np.log(2 * np.pi * variance) + (y - mean) ** 2 / variance)

    def log_likelihood(self) -> float:
        """Without the zeros of positive data, where a gamma has no density."""
        return float(np.nansum(self.log_density(np.where(self.relative & (self.y == 0), np.nan, self.y), self.mean)))

    def with_tails(self) -> Predictive:
        return Tailed(self.y, self.mean, self.relative, self.plain)

    def latent_correlation(self) -> np.ndarray:
        ranks = pd.DataFrame(self._innovations).rank()
        return _correlation(special.ndtri((ranks / (ranks.count() + 1)).to_numpy()))


class Tailed(Continuous):
    """The innovations come from the best fitting of a few parametric families."""

    @cached_property
    def _sorted(self) -> list[np.ndarray]:
        return [parametric_quantiles(past, positive=self.relative) for past in super()._sorted]


class Discrete(ByQuantiles):
    discrete = True

    @abstractmethod
    def score(self, y: np.ndarray) -> np.ndarray:
        """(..., d): a number for each series' outcome that rises with u."""

    @abstractmethod
    def residuals(self) -> np.ndarray:
        """(rows, d) standardised scores."""

    def latent_correlation(self) -> np.ndarray:
        """Discreteness weakens a copula's correlation r to Σ a_k b_k r^k (Mehler's formula); this solves for r."""
        grid = np.linspace(-5, 5, 201)
        mass = np.exp(-(grid**2) / 2) / np.exp(-(grid**2) / 2).sum()
        target = _correlation(self.residuals())
        means = self.mean[np.linspace(0, len(self.mean) - 1, 16).astype(int), None]
        u = np.broadcast_to(special.ndtr(grid)[:, None], (len(means), len(grid), len(target)))
        scores = self.score(self.quantile(u, np.broadcast_to(means, (*u.shape[:2], means.shape[2]))))
        scores = scores - (mass @ scores)[:, None]
        scores /= np.sqrt(np.maximum(mass @ scores**2, _TINY))[:, None]
        orders = np.arange(1, 17)[:, None]
        hermite = special.eval_hermitenorm(orders, grid) / np.sqrt(special.factorial(orders))
        coefficients = np.moveaxis((hermite * mass) @ scores, 1, 0)
        series = np.swapaxes(coefficients, 1, 2) @ coefficients / len(means)
        low, high = np.full_like(target, -1), np.ones_like(target)
        for _ in range(14):
            middle = (low + high) / 2
            below = middle * np.polynomial.polynomial.polyval(middle, series, tensor=False) < target
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return np.where(np.eye(len(target), dtype=bool), 1, (low + high) / 2)


@dataclass(eq=False)
class Counts(Discrete):
    """Negative binomial, Poisson or binomial counts with variance (scale + slope·λ)·λ; gamma if not whole."""

    y: np.ndarray
    mean: np.ndarray
    plain: bool

    def __post_init__(self) -> None:
        self.discrete = bool(np.all(np.nan_to_num(self.y) % 1 == 0))
        squares = (self.y - self.mean) ** 2
        scale = np.maximum(column_means(squares / self.mean, 1), 1e-6)
        slope = np.maximum(scale - 1, 0) / column_means(self.mean + 0 * self.y, 1)
        variances = (scale * self.mean, (1 + slope * self.mean) * self.mean)
        linear, quadratic = (np.nansum(squares / variance + np.log(variance), axis=0) for variance in variances)
        self.scale = np.where((quadratic < linear) | self.plain, 1, scale)
        self.slope = np.where((quadratic < linear) & (not self.plain), slope, 0)

    def _ratio(self, mean: np.ndarray) -> np.ndarray:
        """Variance over mean: never exactly 1, and below 1 only as a binomial with a whole number of trials."""
        ratio = self.scale + self.slope * mean
        if not self.discrete:
            return ratio
        trials = np.maximum(np.round(mean / np.maximum(1 - ratio, 1e-6)), np.floor(mean) + 1)
        return np.where(ratio < 1 - 1e-6, 1 - mean / trials, np.maximum(ratio, 1 + 1e-6))

    def quantile(self, u: np.ndarray, mean: np.ndarray) -> np.ndarray:
        mean = np.maximum(mean, _TINY)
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
        mean = np.maximum(mean, _TINY)
        return (
            count_log_chance(y, mean, self._ratio(mean))
            if self.discrete
            else gamma_log_density(y, mean, self.variance(mean))
        )

    def score(self, y: np.ndarray) -> np.ndarray:
        return y

    def residuals(self) -> np.ndarray:
        return (self.y - self.mean) / np.sqrt(self.mean * self._ratio(self.mean))


@dataclass(eq=False)
class Categories(Discrete):
    """Binary and categorical outcomes, whose margins the mean fixes. Earlier categories take the higher u."""

    y: np.ndarray
    mean: np.ndarray
    groups: int

    def _split(self, cells: np.ndarray) -> np.ndarray:
        return cells.reshape(*cells.shape[:-1], self.groups, -1)

    def quantile(self, u: np.ndarray, mean: np.ndarray) -> np.ndarray:
        reached = 1 - u[..., None, :] < np.cumsum(self._split(np.maximum(mean, 0)), axis=-2)
        return np.diff(reached.astype(float), axis=-2, prepend=0).reshape(mean.shape)

    def cdf(self) -> tuple[np.ndarray, np.ndarray]:
        y, mean = self._split(self.y), self._split(self.mean)
        reached = np.cumsum(y, axis=1)
        above = (mean * (1 - reached)).sum(1)
        chance = (mean * y).sum(1) + (1 - reached[:, -1]) * (1 - above)
        return 1 - above - chance, 1 - above

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 - mean)

    def log_density(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        y, mean = self._split(y), self._split(mean)
        return np.log(np.maximum((y * mean).sum(-2) + (1 - y.sum(-2)) * (1 - mean.sum(-2)), _TINY))

    def score(self, y: np.ndarray) -> np.ndarray:
        return np.arange(self.groups, 0, -1) @ self._split(y)

    def residuals(self) -> np.ndarray:
        variance = np.arange(self.groups, 0, -1) ** 2 @ self._split(self.mean) - self.score(self.mean) ** 2
        return self.score(self.y - self.mean) / np.sqrt(np.maximum(variance, _TINY))
