"""Working variances."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mwlse_jax.backend.tracing import call_traced
from mwlse_jax.base.errors import InputError
from mwlse_jax.recursions.families import Family
from mwlse_jax.recursions.sample import masked_mean
from mwlse_jax.weights.edges import Telling

Variance = str | Callable[[Array], Array]

VARIANCES = ("family", "quasi", "nbinom", "squared", "constant", "quasi-squared", "quasi-constant")


class Variances(NamedTuple):
    values: Array  # (T, d)
    parameters: Array  # (d,): the scale, or 1/γ for "nbinom"; NaN when the form has none


def has_parameters(variance: Variance) -> bool:
    return isinstance(variance, str) and (variance.startswith("quasi") or variance == "nbinom")


def candidates(family: Family) -> tuple[str, ...]:
    """What "auto" compares. Forms without a scale are left out unless the family implies them: they depend on units."""
    return {
        "poisson": ("family", "quasi", "nbinom", "quasi-squared", "quasi-constant"),
        "exponential": ("family", "quasi", "quasi-constant"),
    }.get(family.name, ("family", "quasi"))


def inverse_size(mean: Array, squares: Array, used: Array) -> Array:
    """The negative binomial's 1/γ by moments, or 0 (Poisson) where that is not positive."""
    return jnp.maximum(masked_mean((squares - mean) / mean**2, used), 0)


def working_variance(variance: Variance, usual: Array, mean: Array, squares: Array, telling: Telling) -> Variances:
    """`usual` is the family's variance and `squares` the squared residuals."""
    none = jnp.full(mean.shape[1], jnp.nan, mean.dtype)
    if callable(variance):
        values = jax.vmap(lambda row: call_traced("variance(mean)", variance, row))(mean)
        if values.shape[1:] not in (mean.shape[1:], ()):
            raise InputError(
                f"The variance function returned shape {values.shape[1:]} for means of shape {mean.shape[1:]}."
            )
        return Variances(jnp.broadcast_to(values.reshape(len(mean), -1), mean.shape), none)
    if variance == "nbinom":
        alpha = inverse_size(mean, squares, telling.cells)
        return Variances(mean + alpha * mean**2, alpha)
    form = {"squared": mean**2, "constant": jnp.ones_like(mean)}.get(variance.removeprefix("quasi-"), usual)
    if not has_parameters(variance):
        return Variances(form, none)
    if variance == "quasi-squared":
        # Its scale was not estimated below these means, where one event would get an overwhelming weight.
        form = jnp.maximum(mean, telling.least) ** 2
    scale = masked_mean(squares / form, telling.cells)
    return Variances(form * jnp.where(scale > 0, scale, 1), scale)
