"""Derivatives of a mean that is a sum of log-linear rates times past cases, plus past means."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mwlse_jax.base.types import Cells
from mwlse_jax.recursions.jacobian import Jacobian, Linearization, Slots
from mwlse_jax.recursions.linear_filter import LinearFilter
from mwlse_jax.recursions.sample import lagged, led


class RatePart(NamedTuple):
    """exp(design·β)·Σ_k u_k·cases_k, with u_1 = 1."""

    design: Array  # (T, n, 1 + slopes)
    # The rate times the cases at each lag; a single term for a part without lags.
    terms: list[Cells]


def _by_series(left: Array, right: Array) -> Array:
    return jnp.einsum("tia,tib->iab", left, right)


def linearize_parts(
    parts: Sequence[RatePart],
    later: Array,
    feedback: LinearFilter,
    means: Cells,
    slots: Slots,
    active: Array,
) -> Linearization:
    """The slots are each part's β, the weights u of the `later` lags, and the feedback's A."""
    values = [
        sum((later[:, k] * term for k, term in enumerate(part.terms[1:])), part.terms[0])
        for part in parts
    ]
    in_weights = [
        sum(part.terms[k] for part in parts if len(part.terms) > 1)
        for k in range(1, 1 + later.shape[1])
    ]
    singles = [*in_weights, *(lagged(means, lag) for lag in feedback.lags)]
    columns = [part.design * value[..., None] for part, value in zip(parts, values, strict=True)]
    direct = jnp.concatenate(
        [*columns, *(jnp.asarray(single)[..., None] for single in singles)], axis=2
    )
    jacobian = feedback.run(jnp.where(active[:, None, None], direct, 0), active)

    def curvature(cells: Cells) -> Array:
        """Half of it is written, and then added to its transpose."""
        adjoint = jnp.where(
            active[:, None], feedback.transposed().run(cells, active, reverse=True), 0
        )
        (_, n, width), first = jacobian.shape, 0
        weights = slice(width - len(singles), width - len(feedback.lags))
        half = jnp.zeros((n, width, width), cells.dtype)
        for part, column in zip(parts, columns, strict=True):
            own = slice(first, first := first + column.shape[2])
            weighted = part.design * adjoint[..., None]
            half = half.at[:, own, own].set(_by_series(weighted, column) / 2)
            if len(part.terms) > 1:
                half = half.at[:, own, weights].set(
                    _by_series(weighted, jnp.stack(part.terms[1:], axis=2))
                )
        for place, lag in enumerate(feedback.lags, weights.stop):
            half = half.at[:, place].set(_by_series(led(adjoint, lag)[..., None], jacobian)[:, 0])
        return half + half.swapaxes(1, 2)

    return Linearization(Jacobian(jacobian, slots), curvature)
