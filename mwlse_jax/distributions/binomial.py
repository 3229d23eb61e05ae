"""The binomial and beta-binomial distributions, by a walk up their probabilities, in JAX."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import betaln, gammaln, xlog1py, xlogy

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
