"""Covariates made orthogonal, so that no result depends on their origin or scale.

A year and its square are collinear to 13 digits, which a Hessian cannot hold. The same model in the residuals of each
covariate on the intercept and the earlier ones is well conditioned, and its parameters φ are linear in θ.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mwlse_jax.recursions.recursion import Recursion
from mwlse_jax.recursions.sample import Sample, masked_mean

# A covariate repeats the earlier ones when its residual is this small beside its variation,
_COLLINEAR = 1e-9
# or is within this many epsilons of its size, which is rounding.
_ROUNDING_EPSILONS = 10


class Basis(NamedTuple):
    """Without covariates to recombine, all is None and φ is θ."""

    exog: Array | None = None  # (T, n, k): the orthogonal covariates
    to_stated: Array | None = None  # (m, m): θ = to_stated·φ
    to_orthogonal: Array | None = None  # (m, m): its inverse

    def applied_to(self, sample: Sample) -> Sample:
        return sample if self.exog is None else sample._replace(exog=self.exog)

    def stated(self, phi: Array) -> Array:
        """(..., m) values of φ as θ."""
        return phi if self.to_stated is None else phi @ self.to_stated.T

    def orthogonal(self, theta: Array) -> Array:
        return theta if self.to_orthogonal is None else theta @ self.to_orthogonal.T


def orthogonal_basis(recursion: Recursion, sample: Sample, free: Array) -> Basis:
    """A parameter that is not `free` is the same in θ and φ."""
    if not recursion.regressions():
        return Basis()
    assert sample.exog is not None
    exog = jnp.broadcast_to(sample.exog, (*sample.y.shape, sample.exog.shape[2]))
    # The extra row and column take the entries of empty slots.
    maps = [jnp.eye(recursion.size + 1, dtype=exog.dtype)] * 2
    for parameters, columns in recursion.regressions():
        design = jnp.concatenate([jnp.ones_like(sample.y)[..., None], exog[..., columns]], axis=2)
        places = np.where(parameters < 0, recursion.size, parameters).astype(np.int32)
        shared = ((recursion.owners()[parameters] < 0) & (parameters >= 0)).any(0)
        design, *blocks = _gram_schmidt(design, sample.active, jnp.append(free, False)[places], shared)
        exog = exog.at[..., columns].set(design[..., 1:])
        rows, others = np.triu_indices(places.shape[1], 1)
        # A shared parameter has no entry in the row of a series' own, so series that share write the same values.
        maps = [
            whole.at[places[:, rows], places[:, others]].set(block[:, rows, others])
            for whole, block in zip(maps, blocks, strict=True)
        ]
    return Basis(exog, maps[0][:-1, :-1], maps[1][:-1, :-1])


def _gram_schmidt(design: Array, active: Array, free: Array, shared: np.ndarray) -> tuple[Array, Array, Array]:
    """The (T, n, w) residuals, and for each series the (w, w) maps to and from the stated parameters.

    A series' own parameter can absorb any multiple of its column. A shared one can absorb only the same multiple
    in all series, and only from another shared one.
    """
    _, n, width = design.shape
    order, rows, pooled = jnp.arange(width), active[:, None, None], jnp.asarray(shared)

    def products(left: Array, right: Array, pool: Array) -> Array:
        each = jnp.where(rows, left * right, 0).sum(0)
        return jnp.where(pool, each.mean(0), each)

    centred = design - masked_mean(design, rows)
    rounding = _ROUNDING_EPSILONS * jnp.finfo(design.dtype).eps
    negligible = jnp.maximum(
        _COLLINEAR**2 * products(centred, centred, pooled), rounding**2 * products(design, design, pooled)
    )

    def remove(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        design, to_stated, to_orthogonal = state
        overlaps = products(design[..., j, None], design, pooled[j])
        repeats = free[:, j] & (overlaps[:, j] <= negligible[:, j])
        absorbs = jnp.where(pooled[j], pooled & free[:, j].all(), free[:, j, None]) & (order > j) & ~repeats[:, None]
        multiples = jnp.where(absorbs, overlaps / overlaps[:, j, None], 0)
        design = design - design[..., j, None] * jnp.where(repeats[:, None] & (order == j), 1, multiples)
        return design, to_stated - to_stated[..., j, None] * multiples[:, None], to_orthogonal.at[:, j].add(multiples)

    identity = jnp.tile(jnp.eye(width, dtype=design.dtype), (n, 1, 1))
    return lax.fori_loop(0, width, remove, (design, identity, identity))
