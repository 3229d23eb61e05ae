"""The multinomial covariance within a categorical series, diag(p) − pp'."""

import jax.numpy as jnp
from jax import Array

from mwlse_jax.recursions.families import Multinomial
from mwlse_jax.weights.operator import Weights


def whitening(family: Multinomial, mean: Array) -> Array:
    """(T, q, q, d): the inverse Cholesky factor of each series' covariance.

    In closed form: category j, given that no earlier one occurred, is a Bernoulli trial.
    """
    shares = family.complete(mean)
    remaining = jnp.einsum("kj,tki->tji", jnp.tri(family.groups + 1, dtype=mean.dtype), shares)
    chance, before, after = shares[:, :-1], remaining[:, :-1], remaining[:, 1:]
    identity = jnp.eye(family.groups, dtype=mean.dtype)[:, :, None]
    earlier = jnp.tri(family.groups, k=-1, dtype=mean.dtype)[:, :, None]
    return (identity + earlier * (chance / before)[:, :, None]) / jnp.sqrt(chance * after / before)[:, :, None]


def whiten(family: Multinomial, root: Array, residuals: Array) -> Array:
    """(T, q, d) residuals that are uncorrelated within a series."""
    return jnp.einsum("tjki,tki->tji", root, family.split(residuals))


def indicator_weights(root: Array, between: Weights, used: Array) -> Weights:
    """Weights on the indicators, from the weights `between` the series' whitened residuals."""
    between = between.with_rank(3)
    matrix = between.scale[:, :, None] * between.coupling * between.scale[:, None, :]
    coupling = jnp.einsum("tjki,tih,tjlh->tkilh", root, matrix, root)
    return Weights(used.astype(root.dtype), coupling.reshape(len(used), used.shape[1], -1))
