"""Links: from the predictor ν to the mean, and what the recursion feeds back."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from mwlse_jax.engine.families import Multinomial


@dataclass(frozen=True)
class Link:
    """The identity link; the others override it."""

    name = "identity"
    # Whether ν is fed back unchanged, which makes the recursion linear in its state.
    affine = True
    # Whether ν is in the units of the data, at least for large means.
    in_data_units = True
    # Whether a mean of 0 lies at ν = −∞, where a run of zeros would pull the coefficients. Not for
    # probabilities, which have two edges.
    needs_floor = False
    # Whether `transform` is curved, so that the transform of a mean is not the mean of the
    # transform.
    curved = False
    # Whether `transform` is log y. It then needs data above 0, and their unit only shifts it.
    logs_the_data = False

    def mean(self, predictor: Array) -> Array:
        """λ from ν, cell by cell. It must rise with ν, and have two derivatives."""
        return predictor

    def predictor(self, mean: Array) -> Array:
        """The inverse of `mean`."""
        return mean

    def feedback(self, predictor: Array) -> Array:
        """What A multiplies."""
        return predictor

    def transform(self, y: Array, exposure: Array | float) -> Array:
        """What B multiplies."""
        return y / exposure

    def untransform(self, fed: Array, exposure: Array | float) -> Array:
        """The inverse of `transform`."""
        return fed * exposure


class Softplus(Link):
    name = "softplus"
    affine = False
    needs_floor = True

    def mean(self, predictor: Array) -> Array:
        return jax.nn.softplus(predictor)

    def predictor(self, mean: Array) -> Array:
        return mean + jnp.log(-jnp.expm1(-mean))

    def feedback(self, predictor: Array) -> Array:
        return self.mean(predictor)


class Log(Link):
    name = "log"
    in_data_units = False
    needs_floor = True
    curved = True

    def mean(self, predictor: Array) -> Array:
        return jnp.exp(predictor)

    def predictor(self, mean: Array) -> Array:
        return jnp.log(mean)

    def transform(self, y: Array, exposure: Array | float) -> Array:
        return jnp.log1p(y) - jnp.log(exposure)

    def untransform(self, fed: Array, exposure: Array | float) -> Array:
        return jnp.expm1(fed + jnp.log(exposure))


class LogOfRates(Log):
    """The log link, for a recursion that reads the values themselves and not their logarithms."""

    curved = False

    def transform(self, y: Array, exposure: Array | float) -> Array:
        return y / exposure

    def untransform(self, fed: Array, exposure: Array | float) -> Array:
        return fed * exposure


class LogACD(Log):
    """Feeds back log y, so that a change of units moves only the intercept."""

    name = "logacd"
    needs_floor = False  # its data have no zeros
    logs_the_data = True

    def transform(self, y: Array, exposure: Array | float) -> Array:
        return jnp.log(y / exposure)

    def untransform(self, fed: Array, exposure: Array | float) -> Array:
        return jnp.exp(fed) * exposure


class Logit(Link):
    name = "logit"
    in_data_units = False

    def mean(self, predictor: Array) -> Array:
        # Kept off 0 and 1, where the Bernoulli variance vanishes.
        limit = -jnp.log(jnp.finfo(predictor.dtype).eps) - 1
        return jax.nn.sigmoid(jnp.clip(predictor, -2 * limit, limit))

    def predictor(self, mean: Array) -> Array:
        return jnp.log(mean) - jnp.log1p(-mean)


@dataclass(frozen=True)
class MultinomialLogit(Logit):
    """Log odds against each series' last category."""

    family: Multinomial

    def mean(self, predictor: Array) -> Array:
        odds = self.family.split(predictor)
        with_last = jnp.concatenate([odds, jnp.zeros_like(odds[..., :1, :])], axis=-2)
        return jax.nn.softmax(with_last, axis=-2)[..., :-1, :].reshape(predictor.shape)

    def predictor(self, mean: Array) -> Array:
        logs = jnp.log(self.family.edge_distances(mean))
        return (logs[..., :-1, :] - logs[..., -1:, :]).reshape(mean.shape)


LINKS = {link.name: link for link in (Link(), Softplus(), Log(), LogACD(), Logit())}
