"""A full predictive distribution for a fit that modelled only the mean.

The margins keep each series' residual dispersion. A Gaussian copula joins them, tuned so that
simulated residuals are correlated as the fitted ones are.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, cached_property
from typing import Self

import numpy as np
from scipy import special

from mwlse_jax.core.arrays import column_means
from mwlse_jax.core.types import Size
from mwlse_jax.forecasting.distributions.compiled import TINY, RowDraw

_HALVINGS = 14  # which find a correlation to four decimals
# The terms past the last order are left out while they add less than this, as they do up to _HIGH.
_NEGLIGIBLE, _HIGH = 0.005, 0.8


Draw = Callable[[np.ndarray, Size], np.ndarray]  # a row of each path, from its (paths, n) means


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

    def given(self, size: Size) -> Self:
        """The distribution of cells that have this exposure or number of trials."""
        return self

    def drawing(self, rng: np.random.Generator) -> Draw:
        return lambda mean, size: self.given(size).draw(rng, mean)

    def with_tails(self) -> "Predictive":
        """A distribution like this one that can pass the largest residual seen."""
        return self

    @abstractmethod
    def latent_correlation(self) -> np.ndarray: ...

    @cached_property
    def _factor(self) -> np.ndarray:
        return symmetric_root(self.latent_correlation())

    def plain_normals(self, rng: np.random.Generator, *shape: int) -> np.ndarray:
        return rng.standard_normal((*shape, len(self._factor))) @ self._factor

    def _normals(self, rng: np.random.Generator, count: int) -> np.ndarray:
        normals = self.plain_normals(rng, count)
        if not self.stratified:
            return normals
        within = special.ndtr(self.plain_normals(rng, count))
        ranks = np.empty_like(normals)
        np.put_along_axis(ranks, normals.argsort(0), np.arange(count)[:, None], 0)
        return special.ndtri((ranks + within) / count)


class ByQuantiles(Predictive):
    @abstractmethod
    def quantile(self, u: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """(..., d) probabilities and (..., n) means to (..., n) observations."""

    def draw(self, rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        return self.at_scores(self._normals(rng, len(mean)), mean)

    def at_scores(self, normals: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return self.quantile(ByQuantiles.noise(self, normals), mean)

    def compiled(self) -> RowDraw | None:
        """`at_scores` in JAX, as a function of the `noise`; None if there is none."""
        return None

    def noise(self, normals: np.ndarray) -> np.ndarray:
        """The part of `at_scores` that does not depend on the mean."""
        return np.clip(special.ndtr(normals), TINY, 1 - TINY)


def symmetric_root(correlation: np.ndarray) -> np.ndarray:
    """Of the matrix without its negative eigenvalues, scaled back to a correlation."""
    values, vectors = np.linalg.eigh(correlation)
    root = (vectors * np.sqrt(np.maximum(values, TINY))) @ vectors.T
    return root / np.linalg.norm(root, axis=0)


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

    def in_rows(self, rows: np.ndarray) -> "Discrete":
        """The distribution of (rows, any number, n) cells in these of the fitted rows."""
        return self

    def latent_correlation(self) -> np.ndarray:
        rows = np.linspace(0, len(self.mean) - 1, 16).astype(int)
        own = self.in_rows(rows)
        return copula_correlation(
            residual_correlation(self.residuals()),
            lambda normals, mean: own.score(own.quantile(special.ndtr(normals), mean)),
            self.mean[rows],
        )


@cache
def _quadrature(nodes: int, orders: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Normal scores, their masses, and the orthonormal Hermite polynomials there."""
    grid, degrees = np.linspace(-5, 5, nodes), np.arange(1, orders + 1)[:, None]
    density = np.exp(-(grid**2) / 2)
    hermite = special.eval_hermitenorm(degrees, grid) / np.sqrt(special.factorial(degrees))
    return grid, density / density.sum(), hermite


def copula_correlation(
    target: np.ndarray,
    outcomes: Callable[[np.ndarray, np.ndarray], np.ndarray],
    means: np.ndarray,
    nodes: int = 201,
    orders: int = 16,
) -> np.ndarray:
    """The copula's correlation r that gives the `target`, as in NORTA (Cario and Nelson 1997).

    `outcomes` turns normal scores and means into numbers. With their Hermite coefficients a and b,
    two series are correlated at Σ a_k b_k r^k (Mehler's formula). That is averaged over the rows of
    `means`, and solved for r by bisection.
    """
    grid, mass, hermite = _quadrature(nodes, orders)
    scores = outcomes(
        np.broadcast_to(grid[:, None], (len(means), nodes, len(target))),
        np.broadcast_to(means[:, None], (len(means), nodes, means.shape[1])),
    )
    scores = scores - (mass @ scores)[:, None]
    scores /= np.sqrt(np.maximum(mass @ scores**2, TINY))[:, None]
    coefficients = np.moveaxis((hermite * mass) @ scores, 1, 0)
    pairs = np.triu_indices(len(target), 1)
    series = np.array([(one.T @ one)[pairs] for one in coefficients]) / len(means)
    # Coarse counts owe much of a correlation near 1 to the later terms. Their sum is known at
    # r = 1, and falls off about as r to thrice the last order.
    weighted = (scores * np.sqrt(mass)[:, None]).reshape(-1, len(target))
    later = (weighted.T @ weighted)[pairs] / len(means) - series.sum(0)
    wanted, found = target[pairs], np.zeros(series.shape[1])
    for halving in range(1, _HALVINGS + 1):
        reached = found * np.polynomial.polynomial.polyval(found, series, tensor=False)
        high = np.flatnonzero(found > _HIGH)
        reached[high] += np.maximum(later[high] * found[high] ** (3 * orders) - _NEGLIGIBLE, 0)
        found += np.where(reached < wanted, 1, -1) * 0.5**halving
    matrix = np.eye(len(target))
    matrix[pairs] = matrix.T[pairs] = found
    return matrix


def gamma_log_density(y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    shape, rate = mean**2 / variance, mean / variance
    return shape * np.log(rate) + special.xlogy(shape - 1, y) - rate * y - special.gammaln(shape)
