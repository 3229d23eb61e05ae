"""Successes out of trials: the beta-binomial, by a walk up its probabilities in JAX."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import betaln, gammaln, xlog1py, xlogy
from scipy import special

from mwlse_jax.core.types import Size
from mwlse_jax.core.xla import compilation
from mwlse_jax.forecasting.distributions.base import Discrete
from mwlse_jax.forecasting.distributions.compiled import TINY, RowDraw

# The walk starts so many standard deviations below the mean. The lower tail is lighter than a
# normal's if the chance is at most 1/2, so what it skips is lost in rounding.
_SKIPPED = 9
_NEGLIGIBLE = 1e-18  # past the mean, the walk ends at this probability
_LARGE = 1e4  # log-gammas up to here keep ten decimals
MOST_CORRELATION = 0.999  # at 1, all of a row's trials would be copies of one


def _log_beta(a: Array, b: Array) -> Array:
    """JAX's own has only seven digits for small arguments, and log-gammas lose theirs for large."""
    return jnp.where(a + b < _LARGE, gammaln(a) + gammaln(b) - gammaln(a + b), betaln(a, b))


def _walk(
    chance: Array, trials: Array, rho: Array, *, until: Array, most: Array
) -> tuple[Array, Array]:
    """For a chance up to 1/2: the first k with P(Y ≤ k) ≥ `until`, or else `most`; and that P."""
    mean, odds = trials * chance, rho / (1 - rho)
    spread = jnp.sqrt(mean * (1 - chance) * (1 + (trials - 1) * rho))
    first = jnp.floor(jnp.maximum(mean - _SKIPPED * spread, 0))
    a, b = (part / jnp.where(rho > 0, odds, 1) for part in (chance, 1 - chance))
    log_kernel = jnp.where(
        (rho > 0) & (chance > 0),
        _log_beta(first + a, trials - first + b) - _log_beta(a, b),
        xlogy(first, chance) + xlog1py(trials - first, -chance),
    )
    mass = jnp.exp(log_kernel - jnp.log1p(trials) - _log_beta(first + 1, trials - first + 1))

    def going(k: Array, mass: Array, total: Array) -> Array:
        return (
            (total < until) & (k < jnp.minimum(most, trials)) & ((mass > _NEGLIGIBLE) | (k < mean))
        )

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (k, mass, total), on = state, going(*state)
        ratio = (
            (trials - k) * (chance + k * odds) / (k + 1) / (1 - chance + (trials - k - 1) * odds)
        )
        mass = jnp.where(on, mass * ratio, mass)
        return k + on, mass, jnp.where(on, total + mass, total)

    k, _, total = lax.while_loop(lambda state: going(*state).any(), step, (first, mass, mass))
    return k, jnp.where(most < first, 0, jnp.minimum(total, 1))


def _folded(mean: Array, trials: Array) -> tuple[Array, Array]:
    """Whether failures are the rarer outcome, and so are counted; and that outcome's chance."""
    chance = jnp.clip(mean / trials, 0, 1)
    return chance > 0.5, jnp.minimum(chance, 1 - chance)


def binomial_quantile(u: Array, mean: Array, trials: Array, rho: Array) -> Array:
    """The variance is n·p(1 − p)(1 + (n − 1)ρ). `u` and `mean` have one shape."""
    failures, chance = _folded(mean, trials)
    k = _walk(chance, trials, rho, until=jnp.where(failures, 1 - u, u), most=trials)[0]
    return jnp.where(failures, trials - k, k)


def binomial_cdf(k: Array, mean: Array, trials: Array, rho: Array) -> Array:
    failures, chance = _folded(mean, trials)
    most = jnp.where(failures, trials - k - 1, k)
    total = _walk(chance, trials, rho, until=jnp.array(jnp.inf), most=most)[1]
    return jnp.where(failures, 1 - total, total)


_BLOCK = 2048  # cells in a call, so that one program serves all shapes
_LEAST_EXCESS = 1e-4  # of the variance; less is taken as none, where the beta function is inexact


def _in_blocks(function: Callable[..., Array], *cells: Size) -> np.ndarray:
    shaped = np.broadcast_arrays(*cells)
    count = shaped[0].size
    blocks = [np.resize(part.astype(float), (-(-count // _BLOCK), _BLOCK)) for part in shaped]
    values = [compilation.run(function, (), *block) for block in zip(*blocks, strict=True)]
    return np.concatenate(values)[:count].reshape(shaped[0].shape)


class Successes(NamedTuple):
    """The noise is uniform."""

    rho: Any

    def __call__(self, noise: Array, mean: Array, size: Size) -> Array:
        return binomial_quantile(noise, mean, size, self.rho)


@dataclass(eq=False)
class BinomialDistribution(Discrete):
    """Each series' ρ in n·p(1 − p)(1 + (n − 1)ρ) is the moment estimate of Williams (1982)."""

    y: np.ndarray
    mean: np.ndarray
    trials: Size
    plain: bool

    def __post_init__(self) -> None:
        excess = (self.y - self.mean) ** 2 / (self.mean * (1 - self.mean / self.trials)) - 1
        others = np.where(np.isnan(excess), 0, self.trials - 1)
        rho = np.nansum(excess * (others > 0), axis=0) / np.maximum(others.sum(0), 1)
        matters = (rho * others.max(0) > _LEAST_EXCESS) & (not self.plain)
        self.rho = np.where(matters, np.minimum(rho, MOST_CORRELATION), 0)

    def _out_of(self, trials: Size) -> Self:
        other = copy(self)
        other.trials = trials
        return other

    def given(self, size: Size) -> Self:
        _ = self._factor  # the copula is tuned once, on the fitted rows
        return self._out_of(size)

    def in_rows(self, rows: np.ndarray) -> Discrete:
        return self._out_of(np.broadcast_to(self.trials, self.y.shape)[rows, None])

    def quantile(self, u: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return _in_blocks(binomial_quantile, u, mean, self.trials, self.rho)

    def compiled(self) -> RowDraw:
        return Successes(self.rho)

    def cdf(self) -> tuple[np.ndarray, np.ndarray]:
        below, through = (
            _in_blocks(binomial_cdf, k, self.mean, self.trials, self.rho) + 0 * self.y
            for k in (self.y - 1, self.y)
        )
        return below, through

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 - mean / self.trials) * (1 + (self.trials - 1) * self.rho)

    def log_density(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        n, chance = self.trials, np.clip(mean / self.trials, TINY, 1 - TINY)
        a, b = (part * (1 / np.maximum(self.rho, TINY) - 1) for part in (chance, 1 - chance))
        mixed = special.betaln(y + a, n - y + b) - special.betaln(a, b)
        plain = special.xlogy(y, chance) + special.xlog1py(n - y, -chance)
        return np.where(self.rho > 0, mixed, plain) - np.log1p(n) - special.betaln(y + 1, n - y + 1)

    def score(self, y: np.ndarray) -> np.ndarray:
        return y

    def residuals(self) -> np.ndarray:
        return (self.y - self.mean) / np.sqrt(self.variance(self.mean))
