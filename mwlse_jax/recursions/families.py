"""What kind of data a model is for: its range, variance function and quasi-likelihood."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy


@dataclass(frozen=True)
class Family:
    """The Gaussian family, for real-valued data; the others override it."""

    name = "gaussian"
    lowest = -float("inf")
    highest = float("inf")

    def variance(self, mean: Array) -> Array:
        return jnp.ones_like(mean)

    def loss(self, y: Array, mean: Array) -> Array:
        """Each cell's share of the reported QMLE objective."""
        return 0.5 * (y - mean) ** 2

    def deviance(self, y: Array, mean: Array, level: Array) -> Array:
        """`loss` plus a constant that makes it 0 at a perfect fit, which saves digits."""
        return self.loss(y, mean)

    def admits(self, y: Array) -> Array:
        return jnp.isfinite(y) & (y >= self.lowest) & (y <= self.highest)


def _y_log_ratio(y: Array, mean: Array) -> Array:
    relative = jnp.maximum((y - mean) / mean, jnp.finfo(mean.dtype).eps - 1)
    return jnp.where(mean > 0, y * jnp.log1p(relative), jnp.inf)


class Poisson(Family):
    name = "poisson"
    lowest = 0.0

    def variance(self, mean: Array) -> Array:
        return mean

    def loss(self, y: Array, mean: Array) -> Array:
        return mean - xlogy(y, mean)

    def deviance(self, y: Array, mean: Array, level: Array) -> Array:
        return _y_log_ratio(y, mean) - (y - mean)


class Exponential(Family):
    name = "exponential"
    lowest = 0.0

    def variance(self, mean: Array) -> Array:
        return mean**2

    def loss(self, y: Array, mean: Array) -> Array:
        return jnp.log(mean) + y / mean

    def deviance(self, y: Array, mean: Array, level: Array) -> Array:
        return y / mean - 1 - jnp.log(jnp.maximum(y, 1e-9 * level) / mean)


class Bernoulli(Family):
    name = "bernoulli"
    lowest = 0.0
    highest = 1.0

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def loss(self, y: Array, mean: Array) -> Array:
        return jnp.where(
            (mean > 0) & (mean < 1), -jnp.log(jnp.where(y > 0, mean, 1 - mean)), jnp.inf
        )

    def admits(self, y: Array) -> Array:
        return (y == 0) | (y == 1)


@dataclass(frozen=True)
class Multinomial(Bernoulli):
    """Indicators of all categories but the last: column j·d + i is category j of series i."""

    name = "multinomial"
    groups: int = 1

    def split(self, cells: Array) -> Array:
        """(..., groups·d) as (..., groups, d)."""
        return cells.reshape(*cells.shape[:-1], self.groups, -1)

    def complete(self, cells: Array) -> Array:
        """(..., groups + 1, d), with the last category's share added."""
        parts = self.split(cells)
        return cells.__array_namespace__().concatenate(
            [parts, 1 - parts.sum(-2, keepdims=True)], axis=-2
        )

    def loss(self, y: Array, mean: Array) -> Array:
        chance = (self.complete(y) * self.complete(mean)).sum(-2)
        return jnp.tile(-jnp.log(chance) / self.groups, self.groups)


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


FAMILIES = {family.name: family for family in (Poisson(), Exponential(), Bernoulli(), Family())}
