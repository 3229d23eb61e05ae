"""The predictive distributions' quantile functions in JAX, for many long paths.

They give the values that the NumPy ones give. Each takes a row's noise, which does not depend on
the mean and so is made beforehand.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from mwlse_jax.core.types import Numeric, Size

TINY = 1e-12  # keeps a mean or a variance off 0
OFF_POISSON = 1e-6  # how far variance over mean is kept from 1, where the formulas divide by 0
NEGLIGIBLE_CHANCE = 1e-16  # past the mean, a walk up the counts ends at this probability
LEAST_LOG_CHANCE = -700  # of a count of 0; a smaller one underflows
_MOST_STEPS = 1e4  # about; NumPy searches for larger counts


class RowDraw(Protocol):
    """A named tuple of arrays. It gives NaN where it cannot draw."""

    def __call__(self, noise: Array, mean: Array, size: Size) -> Array: ...


class TimesNoise(NamedTuple):
    def __call__(self, noise: Array, mean: Array, size: Size) -> Array:
        return jnp.maximum(mean, 0) * noise


class PlusNoise(NamedTuple):
    def __call__(self, noise: Array, mean: Array, size: Size) -> Array:
        return mean + noise


class Categories(NamedTuple):
    """The noise is uniform."""

    def __call__(self, noise: Array, mean: Array, size: Size) -> Array:
        total, drawn = jnp.zeros_like(noise), []
        for chance in jnp.maximum(mean, 0).reshape(-1, len(noise)):
            drawn.append((total <= 1 - noise) & (1 - noise < total + chance))
            total += chance
        return jnp.concatenate(drawn).astype(mean.dtype)


def whole_ratio(ratio: Numeric, mean: Numeric) -> Any:
    """Variance over mean, moved off 1, and below 1 to a whole number of trials. JAX or NumPy."""
    xp = mean.__array_namespace__()
    trials = xp.maximum(
        xp.floor(mean / xp.maximum(1 - ratio, OFF_POISSON) + 0.5), xp.floor(mean) + 1
    )
    return xp.where(ratio < 1 - OFF_POISSON, 1 - mean / trials, xp.maximum(ratio, 1 + OFF_POISSON))


def _walk(u: Array, mean: Array, ratio: Array) -> Array:
    """By walking up from 0, with Panjer's recursion p_k = p_{k-1}·(a + b/k)."""
    log_chance, a = -mean * jnp.log(ratio) / (ratio - 1), 1 - 1 / ratio
    b, possible = mean / ratio - a, (log_chance > LEAST_LOG_CHANCE) & (mean < _MOST_STEPS)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, chance, left, counts = state
        chance = jnp.where(left > 0, chance * (a + b * (1 / k)), 0)
        going = (chance > NEGLIGIBLE_CHANCE) | ((chance > 0) & (k < mean))
        return k + 1, chance, jnp.where(going, left - chance, 0), counts + (chance > 0)

    chance = jnp.exp(log_chance)
    first: tuple[Array, ...] = (
        jnp.ones((), u.dtype),
        chance,
        jnp.where(possible, u - chance, 0),
        jnp.zeros_like(u),
    )
    counts = lax.while_loop(lambda state: (state[2] > 0).any(), step, first)[3]
    return jnp.where(possible, counts, jnp.nan)


_stepped_quantile = custom_vmap(_walk)


@_stepped_quantile.def_vmap
def _in_one_walk(_: int, __: object, *cells: Array) -> tuple[Array, bool]:
    """All paths' cells as one vector, which is thrice as quick as a vmapped loop."""
    shaped = jnp.broadcast_arrays(*cells)
    return _walk(*map(jnp.ravel, shaped)).reshape(shaped[0].shape), True


class SteppedCounts(NamedTuple):
    """Counts with the variance (scale + slope·λ)·λ. The noise is uniform."""

    scale: Any
    slope: Any

    def __call__(self, noise: Array, mean: Array, size: Size) -> Array:
        mean = jnp.maximum(mean, TINY)
        return _stepped_quantile(noise, mean, whole_ratio(self.scale + self.slope * mean, mean))
