"""Working variances."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mwlse_jax.backend.tracing import call_traced
from mwlse_jax.base.errors import InputError
from mwlse_jax.recursions.families import Family, Multinomial
from mwlse_jax.recursions.sample import Sample, masked_mean

Variance = str | Callable[[Array], Array]

VARIANCES = ("family", "quasi", "nbinom", "squared", "constant", "quasi-squared", "quasi-constant")


# As shares of a series' average: a mean this near to the edge of its range would get an overwhelming weight,
_EDGE = 1e-6
# and a series that has one is kept this far inside, which bounds its weights at ten times the usual.
_RETREAT = 0.1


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


def working_variance(variance: Variance, usual: Array, mean: Array, squares: Array, used: Array) -> Variances:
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
        alpha = inverse_size(mean, squares, used)
        return Variances(mean + alpha * mean**2, alpha)
    form = {"squared": mean**2, "constant": jnp.ones_like(mean)}.get(variance.removeprefix("quasi-"), usual)
    if not has_parameters(variance):
        return Variances(form, none)
    scale = masked_mean(squares / form, used)
    return Variances(form * jnp.where(scale > 0, scale, 1), scale)


def inside_range(family: Family, mean: Array, sample: Sample) -> tuple[Array, Array]:
    """Means at which the variance is safely positive, and how many were moved.

    Free signs can give a mean at or below 0, or a probability at or above 1. In a series where that
    happens, no mean is taken nearer to the edge than a tenth of the series' own average.
    """
    if family.name == "gaussian":
        return mean, jnp.int32(0)
    rate, level, used = mean / sample.size, sample.level, sample.used[:, None]
    if family.highest == 1:
        shares = family if isinstance(family, Multinomial) else Multinomial(1)
        parts, levels, used = shares.complete(rate), shares.complete(level), shares.split(sample.used)[:, :1]
    else:
        parts, levels = rate[:, None], level[None]
    floor = jnp.where((used & (parts <= _EDGE * levels)).any(0), _RETREAT * levels, _EDGE * levels)
    raised = jnp.maximum(parts, floor)
    moved = (used & (raised > parts)).sum(dtype=jnp.int32)
    if family.highest == 1:
        raised = (raised / raised.sum(1, keepdims=True))[:, :-1]
    return raised.reshape(mean.shape) * sample.size, moved
