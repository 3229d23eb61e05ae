"""A full predictive distribution for a fit that modelled only the mean.

The margins keep each series' residual dispersion. A Gaussian copula joins them, tuned so that
simulated residuals are correlated as the fitted ones are.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import special

TINY = 1e-12  # keeps a mean or a variance off 0


class Predictive(ABC):
    """`y` and `mean` are the (rows, n) cells that the distribution is fitted to."""

    y: np.ndarray
    mean: np.ndarray
    discrete = False
    # Whether draws are a Latin hypercube with the copula's ranks, so that rare errors come in their
    # due number.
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
        root = (vectors * np.sqrt(np.maximum(values, TINY))) @ vectors.T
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
        return self.quantile(np.clip(special.ndtr(normals), TINY, 1 - TINY), mean)


def column_means(cells: np.ndarray, otherwise: float) -> np.ndarray:
    """Over the cells that are not NaN; `otherwise` for a column that has none."""
    count = (~np.isnan(cells)).sum(0)
    return np.where(count > 0, np.nansum(cells, axis=0) / np.maximum(count, 1), otherwise)


def residual_correlation(residuals: np.ndarray) -> np.ndarray:
    present = (~np.isnan(residuals)).astype(float)
    centred = np.nan_to_num(residuals - column_means(residuals, 0))
    covariance = centred.T @ centred / np.maximum(present.T @ present, 1)
    spread = np.sqrt(np.maximum(np.diag(covariance), TINY))
    return np.where(np.eye(len(spread), dtype=bool), 1, covariance / spread / spread[:, None])


class Discrete(ByQuantiles):
    discrete = True

    @abstractmethod
    def score(self, y: np.ndarray) -> np.ndarray:
        """(..., d): a number for each series' outcome that rises with u."""

    @abstractmethod
    def residuals(self) -> np.ndarray:
        """(rows, d) standardised scores."""

    def latent_correlation(self) -> np.ndarray:
        """The copula's correlation r that gives the residuals' own.

        Discreteness weakens r to Σ a_k b_k r^k (Mehler's formula), which is solved for r by
        bisection.
        """
        grid = np.linspace(-5, 5, 201)
        mass = np.exp(-(grid**2) / 2) / np.exp(-(grid**2) / 2).sum()
        target = residual_correlation(self.residuals())
        means = self.mean[np.linspace(0, len(self.mean) - 1, 16).astype(int), None]
        u = np.broadcast_to(special.ndtr(grid)[:, None], (len(means), len(grid), len(target)))
        scores = self.score(
            self.quantile(u, np.broadcast_to(means, (*u.shape[:2], means.shape[2])))
        )
        scores = scores - (mass @ scores)[:, None]
        scores /= np.sqrt(np.maximum(mass @ scores**2, TINY))[:, None]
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


def gamma_log_density(y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    shape, rate = mean**2 / variance, mean / variance
    return shape * np.log(rate) + special.xlogy(shape - 1, y) - rate * y - special.gammaln(shape)
