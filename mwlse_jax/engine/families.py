"""What kind of data a model is for: its support, variance and quasi-likelihood.

The rest of the package asks a family these things, and never for its name.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy
from scipy import special

from mwlse_jax.core.errors import InputError
from mwlse_jax.core.types import Size


@dataclass(frozen=True)
class Family(ABC):
    """By default one for positive data in any unit. A new one is listed in `FAMILIES`."""

    name: ClassVar[str]
    # The support. Discrete data count events, so they have a natural unit.
    lowest, highest, discrete = 0.0, float("inf"), False
    usual_mean = 1.0  # where a simulation starts if the model cannot say
    groups = 1  # components of the mean for each series
    cellwise = True  # whether a cell's loss depends on its own mean alone
    scale_parameters = 0  # how many its likelihood estimates beside the mean's
    # What variance="auto" compares. Forms without a scale would depend on the units.
    working_variances: ClassVar[tuple[str, ...]] = ("family", "quasi")

    def given(self, size: Size) -> "Family":
        """The family of cells that have this exposure or number of trials."""
        return self

    def out_of_trials(self) -> "Family":
        raise InputError(
            'trials is for models of successes: BinaryAR, or one of the family "binomial" or '
            '"bernoulli". For counts that have no upper limit, pass exposure instead.'
        )

    @abstractmethod
    def variance(self, mean: Array) -> Array:
        """V(λ), in JAX or in NumPy."""

    @abstractmethod
    def loss(self, y: Array, mean: Array) -> Array:
        """Each cell's negative quasi-log-likelihood, whose derivative is (λ − y)/V(λ)."""

    def deviance(self, y: Array, mean: Array, level: Array) -> Array:
        """`loss` plus a constant that makes it 0 at a perfect fit, which saves digits."""
        return self.loss(y, mean)

    @abstractmethod
    def log_likelihood(self, y: np.ndarray, mean: np.ndarray, *, scaled: bool) -> np.ndarray:
        """Of each cell, with all constants. If `scaled`, at the best `scale_parameters`."""

    def admits(self, y: Array) -> Array:
        return jnp.isfinite(y) & (y >= self.lowest) & (y <= self.highest)

    @property
    def has_edge(self) -> bool:
        """Whether the means must stay above 0, where the variance vanishes."""
        return self.lowest == 0

    @property
    def of_probabilities(self) -> bool:
        return False

    @property
    def of_counts(self) -> bool:
        return self.discrete and not self.of_probabilities

    @property
    def of_amounts(self) -> bool:
        """Whether the data are positive, in a unit that is the user's choice."""
        return self.has_edge and not self.discrete

    def edge_distances(self, cells: Array) -> Array:
        """(..., edges, d): how far (..., n) means are from each edge of the support."""
        return cells[..., None, :]


class Gaussian(Family):
    name = "gaussian"
    lowest, usual_mean, scale_parameters = -float("inf"), 0.0, 1

    def variance(self, mean: Array) -> Array:
        return mean.__array_namespace__().ones_like(mean)

    def loss(self, y: Array, mean: Array) -> Array:
        return 0.5 * (y - mean) ** 2

    def log_likelihood(self, y: np.ndarray, mean: np.ndarray, *, scaled: bool) -> np.ndarray:
        """The QMLE is least squares, whose likelihood has one variance for all series."""
        variance = np.nanmean((y - mean) ** 2) if scaled else 1.0
        return -0.5 * (np.log(2 * np.pi * variance) + (y - mean) ** 2 / variance)


def _y_log_ratio(y: Array, mean: Array) -> Array:
    relative = jnp.maximum((y - mean) / mean, jnp.finfo(mean.dtype).eps - 1)
    return jnp.where(mean > 0, y * jnp.log1p(relative), jnp.inf)


class Poisson(Family):
    name = "poisson"
    discrete = True
    working_variances = ("family", "quasi", "nbinom", "quasi-squared", "quasi-constant")

    def variance(self, mean: Array) -> Array:
        return mean

    def loss(self, y: Array, mean: Array) -> Array:
        return mean - xlogy(y, mean)

    def deviance(self, y: Array, mean: Array, level: Array) -> Array:
        return _y_log_ratio(y, mean) - (y - mean)

    def log_likelihood(self, y: np.ndarray, mean: np.ndarray, *, scaled: bool) -> np.ndarray:
        return special.xlogy(y, mean) - mean - special.gammaln(y + 1)


class Exponential(Family):
    name = "exponential"
    working_variances = ("family", "quasi", "quasi-constant")

    def variance(self, mean: Array) -> Array:
        return mean**2

    def loss(self, y: Array, mean: Array) -> Array:
        return jnp.log(mean) + y / mean

    def deviance(self, y: Array, mean: Array, level: Array) -> Array:
        return y / mean - 1 - jnp.log(jnp.maximum(y, 1e-9 * level) / mean)

    def log_likelihood(self, y: np.ndarray, mean: np.ndarray, *, scaled: bool) -> np.ndarray:
        return -np.log(mean) - y / mean


@dataclass(frozen=True)
class Bernoulli(Family):
    name = "bernoulli"
    highest, discrete, usual_mean = 1.0, True, 0.5
    groups: int = 1  # indicators a series

    @property
    def of_probabilities(self) -> bool:
        return True

    def out_of_trials(self) -> Family:
        return Binomial() if self.cellwise else super().out_of_trials()

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def loss(self, y: Array, mean: Array) -> Array:
        return jnp.where(
            (mean > 0) & (mean < 1), -jnp.log(jnp.where(y > 0, mean, 1 - mean)), jnp.inf
        )

    def log_likelihood(self, y: np.ndarray, mean: np.ndarray, *, scaled: bool) -> np.ndarray:
        return special.xlogy(y, mean) + special.xlogy(1 - y, 1 - mean)

    def admits(self, y: Array) -> Array:
        return (y == 0) | (y == 1)

    def split(self, cells: Array) -> Array:
        """(..., groups·d) as (..., groups, d)."""
        return cells.reshape(*cells.shape[:-1], self.groups, -1)

    def edge_distances(self, cells: Array) -> Array:
        """(..., groups + 1, d): all the categories' shares."""
        parts = self.split(cells)
        return cells.__array_namespace__().concatenate(
            [parts, 1 - parts.sum(-2, keepdims=True)], axis=-2
        )


@dataclass(frozen=True)
class Binomial(Bernoulli):
    """Successes, whose mean is n·p. Until it is `given` the n, it is the family of the rates."""

    name = "binomial"
    working_variances = ("family", "quasi", "betabinomial")
    highest: Size = 1.0  # the trials

    def given(self, size: Size) -> Family:
        return Binomial(highest=size)

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean / self.highest)

    def loss(self, y: Array, mean: Array) -> Array:
        chance = mean / self.highest
        cells = -y * jnp.log(chance) - (self.highest - y) * jnp.log1p(-chance)
        return jnp.where((chance > 0) & (chance < 1), cells, jnp.inf)

    def deviance(self, y: Array, mean: Array, level: Array) -> Array:
        return _y_log_ratio(y, mean) + _y_log_ratio(self.highest - y, self.highest - mean)

    def log_likelihood(self, y: np.ndarray, mean: np.ndarray, *, scaled: bool) -> np.ndarray:
        n = self.highest
        ways = -np.log1p(n) - special.betaln(y + 1, n - y + 1)
        return ways + special.xlogy(y, mean / n) + special.xlog1py(n - y, -mean / n)

    def admits(self, y: Array) -> Array:
        return (y >= 0) & (y <= self.highest) & (y == jnp.floor(y))

    def edge_distances(self, cells: Array) -> Array:
        return cells.__array_namespace__().stack([cells, self.highest - cells], axis=-2)


class Multinomial(Bernoulli):
    """Indicators of all categories but the last: column j·d + i is category j of series i."""

    name = "multinomial"
    cellwise = False

    def loss(self, y: Array, mean: Array) -> Array:
        chance = (self.edge_distances(y) * self.edge_distances(mean)).sum(-2)
        return jnp.tile(-jnp.log(chance) / self.groups, self.groups)

    def log_likelihood(self, y: np.ndarray, mean: np.ndarray, *, scaled: bool) -> np.ndarray:
        """The columns include the last category's."""
        return special.xlogy(y, mean)


def _positive(inverse_size: Array) -> Array:
    # The formulas below tend to the Poisson ones as the inverse size tends to 0.
    return jnp.maximum(inverse_size, 1e-25)


def nbinom_loss(y: Array, mean: Array, inverse_size: Array) -> Array:
    alpha = _positive(inverse_size)
    return (y + 1 / alpha) * jnp.log1p(alpha * mean) - xlogy(y, mean)


def nbinom_deviance(y: Array, mean: Array, inverse_size: Array) -> Array:
    alpha = _positive(inverse_size)
    return _y_log_ratio(y, mean) - (y + 1 / alpha) * jnp.log1p(
        alpha * (y - mean) / (1 + alpha * mean)
    )


FAMILIES = {family.name: family for family in (Poisson(), Exponential(), Bernoulli(), Gaussian())}


def family_of(values: np.ndarray) -> str:
    """What the values look like: 0 and 1, whole numbers, or any others."""
    present = values[~np.isnan(values)]
    if np.isin(present, (0, 1)).all():
        return "bernoulli"
    return "poisson" if (present == present.round()).all() else "exponential"
