"""Covariates made orthogonal, so that no result depends on their origin or scale.

A year and its square are collinear to 13 digits, which a Hessian cannot hold. The same model in the
residuals of each covariate on the intercept and the earlier ones is well conditioned, and its
parameters φ are linear in θ.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mwlse_jax.engine.recursion import Recursion
from mwlse_jax.engine.sample import Sample, masked_mean

# A covariate repeats the earlier ones when its residual is this small beside its variation,
_COLLINEAR = 1e-9
# or is within this many epsilons of its size, which is rounding.
_ROUNDING_EPSILONS = 10


class _Recombination(NamedTuple):
    """The maps between θ and φ for one regression's intercepts and slopes."""

    slots: np.ndarray  # (n, w): places in θ; -1 for none
    to_stated: Array  # (n, w, w), zero on and below the diagonal
    to_orthogonal: Array

    def applied(self, gains: Array, values: Array) -> Array:
        filled = jnp.where(self.slots >= 0, values[..., self.slots.astype(np.int32)], 0)
        moves = jnp.einsum("iab,...ib->...ia", gains, filled).reshape(*values.shape[:-1], -1)
        # A shared parameter gains only from shared ones, and so the same in all series.
        source = np.full(values.shape[-1] + 1, -1, np.int32)
        source[self.slots.ravel()] = np.arange(self.slots.size)
        return values + jnp.where(source[:-1] >= 0, moves[..., source[:-1]], 0)


class Basis(NamedTuple):
    """Without covariates to recombine, φ is θ."""

    exog: Array | None = None  # (T, n, k): the orthogonal covariates
    parts: tuple[_Recombination, ...] = ()

    def applied_to(self, sample: Sample) -> Sample:
        return sample if self.exog is None else sample._replace(exog=self.exog)

    def stated(self, phi: Array) -> Array:
        """(..., m) values of φ as θ."""
        return reduce(lambda values, part: part.applied(part.to_stated, values), self.parts, phi)

    def orthogonal(self, theta: Array) -> Array:
        return reduce(
            lambda values, part: part.applied(part.to_orthogonal, values), self.parts, theta
        )


def orthogonal_basis(recursion: Recursion, sample: Sample, free: Array) -> Basis:
    """A parameter that is not `free` is the same in θ and φ."""
    if not recursion.params.regressions:
        return Basis()
    assert sample.exog is not None
    exog, parts = jnp.broadcast_to(sample.exog, (*sample.y.shape, sample.exog.shape[2])), []
    for parameters, columns in recursion.params.regressions:
        design = jnp.concatenate([jnp.ones_like(sample.y)[..., None], exog[..., columns]], axis=2)
        estimated = jnp.append(free, False)[parameters.astype(np.int32)]
        shared = ((recursion.params.owners[parameters] < 0) & (parameters >= 0)).any(0)
        design, to_stated, to_orthogonal = _gram_schmidt(design, sample.active, estimated, shared)
        exog = exog.at[..., columns].set(design[..., 1:])
        parts.append(_Recombination(parameters, jnp.triu(to_stated, 1), jnp.triu(to_orthogonal, 1)))
    return Basis(exog, tuple(parts))


def _gram_schmidt(
    design: Array, active: Array, free: Array, shared: np.ndarray
) -> tuple[Array, Array, Array]:
    """The (T, n, w) orthogonal columns, and each series' (w, w) maps to θ and to φ.

    A series' own parameter can absorb any multiple of its column. A shared one can absorb only the
    same multiple in all series, and only from another shared one.
    """
    _, n, width = design.shape
    order, rows, pooled = jnp.arange(width), active[:, None, None], jnp.asarray(shared)

    def products(left: Array, right: Array, pool: Array) -> Array:
        each = jnp.where(rows, left * right, 0).sum(0)
        return jnp.where(pool, each.mean(0), each)

    centred = design - masked_mean(design, rows)
    rounding = _ROUNDING_EPSILONS * jnp.finfo(design.dtype).eps
    negligible = jnp.maximum(
        _COLLINEAR**2 * products(centred, centred, pooled),
        rounding**2 * products(design, design, pooled),
    )

    def remove(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        design, to_stated, to_orthogonal = state
        overlaps = products(design[..., j, None], design, pooled[j])
        repeats = free[:, j] & (overlaps[:, j] <= negligible[:, j])
        absorbs = jnp.where(pooled[j], pooled & free[:, j].all(), free[:, j, None])
        absorbs &= (order > j) & ~repeats[:, None]
        multiples = jnp.where(absorbs, overlaps / overlaps[:, j, None], 0)
        removed = jnp.where(repeats[:, None] & (order == j), 1, multiples)
        to_stated -= to_stated[..., j, None] * multiples[:, None]
        return (
            design - design[..., j, None] * removed,
            to_stated,
            to_orthogonal.at[:, j].add(multiples),
        )

    identity = jnp.tile(jnp.eye(width, dtype=design.dtype), (n, 1, 1))
    return lax.fori_loop(0, width, remove, (design, identity, identity))
