"""The marginal distributions of a simulation, and the samplers that draw from them.

A sampler turns copula draws and a conditional mean into an observation, and is increasing in u. Its
`noise` draws what does not depend on the mean, for all rows at once, and its `draw` makes one row.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammainc, gammaincc, gammaln, ndtri, xlogy
from numpy.typing import ArrayLike

from mwlse_jax.core.arrays import as_floats
from mwlse_jax.core.errors import InputError
from mwlse_jax.core.types import Size
from mwlse_jax.engine.families import (
    Bernoulli,
    Binomial,
    Exponential,
    Family,
    Gaussian,
    Multinomial,
    Poisson,
)
from mwlse_jax.forecasting.distributions.binomial import MOST_CORRELATION, binomial_quantile
from mwlse_jax.storage import stored
from mwlse_jax.studies.draws import stream
from mwlse_jax.studies.draws.copulas import Draws, positive
from mwlse_jax.studies.draws.stream import Key

# A row's first batch of waiting times is drawn beforehand, and each later block of batches has a
# key of its own. The sizes are part of the random stream: changing them changes the samples.
_BATCH, _BATCHES_A_BLOCK = 8, 4
_LARGE_MEAN = 1e5  # from here on, the expansion in `poisson_quantile` needs no correction
_LARGEST_WHOLE = 1e15  # floats stop holding whole numbers

# The first batch of arrivals, the key of the later ones, and the gamma factor of a negative
# binomial.
CountNoise = tuple[Array, Key, Array | None]


def gamma_quantile(shape: Array, log_u: Array) -> Array:
    """By Newton's method on the log CDF in log x, from the Wilson-Hilferty approximation."""
    log_u = jnp.minimum(log_u, -1e-14)
    cube_root = 1 - 1 / (9 * shape) + ndtri(jnp.exp(log_u)) / (3 * jnp.sqrt(shape))
    lower_bound = (log_u + gammaln(shape + 1)) / shape
    start = jnp.maximum(jnp.log(shape * jnp.maximum(cube_root, 0) ** 3), lower_bound)

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        log_x, _, count = state
        log_cdf = jnp.log(gammainc(shape, jnp.exp(log_x)))
        slope = jnp.exp(shape * log_x - jnp.exp(log_x) - gammaln(shape) - log_cdf)
        gap = jnp.where(jnp.isfinite(log_cdf), log_u - log_cdf, 0)
        move = jnp.where(gap == 0, 0, jnp.clip(gap / slope, -1, 1))
        return log_x + move, jnp.abs(gap).max(), count + 1

    first = (start, jnp.asarray(jnp.inf, start.dtype), jnp.int32(0))
    return jnp.exp(
        lax.while_loop(lambda state: (state[1] > 1e-9) & (state[2] < 50), improve, first)[0]
    )


def _places(count: int) -> Array:
    return jnp.arange(count, dtype=jnp.uint32)


def _running_products(uniforms: Array) -> Array:
    """Along the first axis.

    Waiting times −log u add up as these multiply, which saves a logarithm each.
    """
    return lax.scan(
        lambda product, row: (product * row,) * 2, jnp.ones_like(uniforms[0]), uniforms
    )[1]


def _arrivals(products: Array, time: Array) -> Array:
    """How many of a batch arrive within `time`, which is negative for a series that is done."""
    least = jnp.maximum(jnp.exp(-time), jnp.finfo(time.dtype).tiny)
    return (products >= least).sum(0, dtype=time.dtype)


class Counts(NamedTuple):
    """Poisson counts as the arrivals within λ of waiting times −log u, which the copula joins.

    With `size`, λ is first multiplied by a gamma variable with mean 1, which makes the margins
    negative binomial.
    """

    size: Any = None

    def noise(self, key: Key, copula: Draws, rows: int, d: int) -> CountNoise:
        first, later, mixing = stream.children(key, 3)
        factor = None
        if self.size is not None:
            factor = (
                gamma_quantile(self.size, copula.log_uniforms(mixing, _places(rows), d)) / self.size
            )
        uniforms = copula.uniforms(first, _places(rows) * _BATCH + _places(_BATCH)[:, None], d)
        return (
            _running_products(uniforms).swapaxes(0, 1),
            stream.child(later, _places(rows)),
            factor,
        )

    def draw(self, noise: CountNoise, mean: Array, size: Size, copula: Draws) -> Array:
        first, key, factor = noise
        mean = mean if factor is None else mean * factor
        mean = jnp.where(jnp.isfinite(mean), mean, jnp.nan)

        def more(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            time, last, counts, batch = state
            block, part = jnp.divmod(batch, _BATCHES_A_BLOCK)
            uniforms = copula.uniforms(
                stream.child(key, block), part * _BATCH + _places(_BATCH), len(mean)
            )
            time, products = time + jnp.log(last), _running_products(uniforms)
            return time, products[-1], counts + _arrivals(products, time), batch + 1

        def all_arrived(state: tuple[Array, Array, Array, Array]) -> Array:
            return (state[2] == _BATCH * (state[3].astype(mean.dtype) + 1)).any()

        counts = lax.while_loop(
            all_arrived, more, (mean, first[-1], _arrivals(first, mean), jnp.uint32(0))
        )[2]
        return jnp.where(jnp.isnan(mean), jnp.nan, counts)


def poisson_quantile(mean: Array, log_u: Array) -> Array:
    """By the Cornish-Fisher expansion, which is corrected to be exact below `_LARGE_MEAN`.

    Above that, it is off by about 1e-9 in probability.
    """
    u = jnp.exp(jnp.minimum(log_u, -1e-15))
    z, root = ndtri(u), jnp.sqrt(mean)
    guess = mean + root * z + (2 + z**2) / 6 - (2 * z + z**3) / (72 * jnp.maximum(root, 1))
    small, bounded = mean < _LARGE_MEAN, jnp.where(mean < _LARGE_MEAN, mean, 1)

    def step(counts: Array) -> Array:
        """Up if P(Y ≤ k) is too little, and down if P(Y ≤ k − 1) is enough."""
        own = jnp.where(small, counts, 0)
        through = gammaincc(own + 1, bounded)
        below = through - jnp.exp(xlogy(own, bounded) - bounded - gammaln(own + 1))
        return small * ((through < u).astype(u.dtype) - ((below >= u) & (own > 0)))

    def walk(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Rounding must not turn a walk round.
        counts, move = state[0] + state[1], step(state[0] + state[1])
        return counts, jnp.where(move == state[1], move, 0)

    first = jnp.floor(jnp.maximum(guess, 0))
    return lax.while_loop(lambda state: state[1].any(), walk, (first, step(first)))[0]


class Quantiles(NamedTuple):
    """Poisson counts as quantiles.

    With `size`, λ is first multiplied by a gamma variable with mean 1.
    """

    size: Any = None

    def noise(self, key: Key, copula: Draws, rows: int, d: int) -> tuple[Array, Array]:
        own, mixing = (
            copula.log_uniforms(one, _places(rows), d) for one in stream.children(key, 2)
        )
        if self.size is None:
            return own, jnp.ones_like(own)
        return own, gamma_quantile(self.size, mixing) / self.size

    def draw(self, noise: tuple[Array, Array], mean: Array, size: Size, copula: Draws) -> Array:
        mean = mean * noise[1]
        return jnp.where(mean < _LARGEST_WHOLE, poisson_quantile(mean, noise[0]), jnp.nan)


class Products(NamedTuple):
    """The mean times an innovation with mean 1: exponential, gamma or Weibull."""

    gamma_shape: Any = None
    weibull_shape: Any = None

    def noise(self, key: Key, copula: Draws, rows: int, d: int) -> Array:
        log_u = copula.log_uniforms(key, _places(rows), d)
        if self.gamma_shape is not None:
            return gamma_quantile(self.gamma_shape, log_u) / self.gamma_shape
        log_u = jnp.minimum(log_u, -1e-17)
        exponential = -jnp.where(log_u < -1, jnp.log1p(-jnp.exp(log_u)), jnp.log(-jnp.expm1(log_u)))
        if self.weibull_shape is None:
            return exponential
        return exponential ** (1 / self.weibull_shape) / jnp.exp(
            gammaln(1 + 1 / self.weibull_shape)
        )

    def draw(self, noise: Array, mean: Array, size: Size, copula: Draws) -> Array:
        return mean * noise


class Sums(NamedTuple):
    """The mean plus normal noise."""

    sd: Any

    def noise(self, key: Key, copula: Draws, rows: int, d: int) -> Array:
        return self.sd * ndtri(
            jnp.exp(jnp.minimum(copula.log_uniforms(key, _places(rows), d), -2e-16))
        )

    def draw(self, noise: Array, mean: Array, size: Size, copula: Draws) -> Array:
        return mean + noise


class Indicators(NamedTuple):
    """Binary or categorical outcomes: the categories split the unit interval from the top down."""

    def noise(self, key: Key, copula: Draws, rows: int, d: int) -> Array:
        return -jnp.expm1(copula.log_uniforms(key, _places(rows), d))

    def draw(self, noise: Array, mean: Array, size: Size, copula: Draws) -> Array:
        totals = jnp.cumsum(mean.reshape(-1, len(noise)), axis=0)
        indicators = jnp.diff((noise < totals).astype(mean.dtype), axis=0, prepend=0)
        return jnp.where(totals[-1] <= 1, indicators, jnp.nan).ravel()


class Successes(NamedTuple):
    """Binomial or beta-binomial counts as quantiles."""

    rho: Any

    def noise(self, key: Key, copula: Draws, rows: int, d: int) -> Array:
        return jnp.exp(copula.log_uniforms(key, _places(rows), d))

    def draw(self, noise: Array, mean: Array, size: Size, copula: Draws) -> Array:
        return jnp.where(mean <= size, binomial_quantile(noise, mean, size, self.rho), jnp.nan)


class Sampler(Protocol):
    """A named tuple. Its name and its fields are part of a checkpoint's format."""

    def noise(self, key: Key, copula: Draws, rows: int, d: int) -> Any: ...

    def draw(self, noise: Any, mean: Array, size: Size, copula: Draws) -> Array: ...


class Margin(ABC):
    """A distribution around the conditional mean, as the user states it."""

    @abstractmethod
    def sampler(self, d: int) -> Sampler: ...


def _for_each_series(name: str, value: ArrayLike, d: int) -> np.ndarray:
    array = positive(name, value)
    if array.shape not in ((), (d,)):
        raise InputError(
            f"{name} must be one number or one for each of the {d} series; got shape {array.shape}."
        )
    return np.broadcast_to(array, (d,))


@stored
@dataclass(frozen=True)
class NegativeBinomial(Margin):
    """Overdispersed counts, with the variance λ + λ²/size.

    Args:
        size: one positive number, or one a series. Large values give Poisson counts.
    """

    size: ArrayLike

    def sampler(self, d: int) -> Sampler:
        return Counts(_for_each_series("size", self.size, d))


@stored
@dataclass(frozen=True, kw_only=True)
class QuantileCounts(Margin):
    """Counts as quantiles of the copula's uniforms, at a cost that does not grow with their mean.

    The margins are Poisson, as by default, but the dependence is another: these counts are about as
    correlated as the copula, and counts of arrivals are less so.

    Args:
        size: makes them negative binomial, with variance λ + λ²/size: one number, or one a series.
    """

    size: ArrayLike | None = None

    def sampler(self, d: int) -> Sampler:
        return Quantiles(None if self.size is None else _for_each_series("size", self.size, d))


@stored
@dataclass(frozen=True)
class BetaBinomial(Margin):
    """Overdispersed successes out of n `trials`, with the variance n·p(1 − p)(1 + (n − 1)ρ).

    Args:
        rho: the correlation of a cell's trials, from 0 to below 1: one number, or one a series.
    """

    rho: ArrayLike

    def sampler(self, d: int) -> Sampler:
        rho = as_floats("rho", self.rho)
        if rho.shape not in ((), (d,)) or ((rho < 0) | (rho > MOST_CORRELATION)).any():
            raise InputError(
                f"rho must be from 0 to {MOST_CORRELATION}: one number, or one for each of the {d} "
                f"series; got {rho}."
            )
        return Successes(np.broadcast_to(rho, (d,)))


@stored
@dataclass(frozen=True)
class Gamma(Margin):
    """Positive data: the mean times a gamma variable with mean 1 and variance 1/shape.

    Args:
        shape: one positive number, or one a series. 1 is the exponential distribution.
    """

    shape: ArrayLike

    def sampler(self, d: int) -> Sampler:
        return Products(gamma_shape=_for_each_series("shape", self.shape, d))


@stored
@dataclass(frozen=True)
class Weibull(Margin):
    """Positive data: the mean times a Weibull variable that is scaled to mean 1.

    Args:
        shape: one positive number, or one a series. Below 1 the tail is heavier than the
            exponential's.
    """

    shape: ArrayLike

    def sampler(self, d: int) -> Sampler:
        return Products(weibull_shape=_for_each_series("shape", self.shape, d))


@stored
@dataclass(frozen=True)
class Normal(Margin):
    """The mean plus normal noise, for a `CustomModel` of real-valued data.

    Args:
        sd: the noise's standard deviation: one number, or one a series.
    """

    sd: ArrayLike

    def sampler(self, d: int) -> Sampler:
        return Sums(_for_each_series("sd", self.sd, d))


# Each family's own margin, and the others that a simulation may ask for.
MARGINS: dict[type, tuple[Callable[[int], Sampler], tuple[type[Margin], ...]]] = {
    Gaussian: (Normal(1).sampler, (Normal,)),
    Poisson: (lambda _: Counts(), (NegativeBinomial, QuantileCounts)),
    Exponential: (lambda _: Products(), (Gamma, Weibull)),
    **dict.fromkeys((Bernoulli, Multinomial), (lambda _: Indicators(), ())),
    Binomial: (BetaBinomial(0).sampler, (BetaBinomial,)),
}


def sampler_for(family: Family, margin: Margin | None, d: int) -> Sampler:
    own, others = MARGINS[type(family)]
    if margin is not None and not isinstance(margin, others):
        names = " or ".join(one.__name__ for one in others) or "no other margin"
        raise InputError(
            f"margin={margin!r} does not suit the {family.name} family, which takes {names}."
        )
    return own(d) if margin is None else margin.sampler(d)
