"""The sandwich's correction where a few rows decide a parameter.

The sandwich takes a row's squared residual for its variance. A row that decides a parameter, as a
one-off event's does, is fitted exactly and so seems to have none. In the spirit of Bell and
McCaffrey (2002), such a row counts with the variance that the other rows imply for it:

    G = Σ_t (1 − ω_t) s_t s_t' + ω_t J_t'S_t C S_t J_t.

S_t is the weights' scale, and C the covariance of S_t⁻¹W_t e_t over the rows. ω_t rises from 0 to 1
with the largest share that row t has in the information on any parameter.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.core.types import Cells, Theta
from mwlse_jax.core.xla.small_matrices import by_cholesky, column_sums, inner
from mwlse_jax.engine.basis import Basis
from mwlse_jax.engine.derivatives.bordered import Bordered, row_blocks
from mwlse_jax.engine.derivatives.jacobian import Jacobian
from mwlse_jax.engine.loss import Loss
from mwlse_jax.engine.weights.operator import Weights

# The shares at which ω leaves 0 and reaches 1: those of an event of 12 rows, and of 5. A variance
# from fewer than 12 residuals makes a 5% test reject 9% or more.
_ORDINARY_SHARE, _DECISIVE_SHARE = 0.08, 0.2
_LEAST_SAY = 1e-3  # of a row in C, which matters only if every row decides some parameter
_RIDGE = 1e-10  # keeps a series' block solvable if it has a parameter that is not identified


class ScoreParts(NamedTuple):
    """Row t's score is J_t' diag(slope_t) W_t e_t."""

    jacobian: Jacobian
    slope: Cells
    weights: Weights
    residuals: Cells


def _ramp(squares: Array, totals: Array, free: Array) -> Array:
    """(T, m): each parameter's ω, from each row's part of its `totals`."""
    shares = jnp.where(free, squares / jnp.where(totals > 0, totals, 1), 0)
    return jnp.clip((shares - _ORDINARY_SHARE) / (_DECISIVE_SHARE - _ORDINARY_SHARE), 0, 1)


def borrowed_shares(loss: Loss, parts: ScoreParts, free: Array) -> Array:
    """(T,): ω. The information's diagonal suffices, since the covariates are orthogonal.

    The other columns are centred on the intercepts', so that the unit of a logarithm moves nothing.
    """
    values, slots, scale = (
        parts.jacobian.values,
        parts.jacobian.slots,
        parts.weights.scale * parts.slope,
    )
    intercepts, owners = loss.recursion.params.intercepts, loss.recursion.params.owners
    if slots is None:  # another series' intercept may have another unit
        own = intercepts & ((owners < 0) | (owners == np.arange(values.shape[1])[:, None]))
    else:
        own = intercepts = np.append(intercepts, False)[slots.targets]
    level = scale * sum(values[..., k] * own[:, k] for k in np.flatnonzero(own.any(0)))
    sizes = (level**2).sum(0)[:, None]
    slopes = (
        ~intercepts
        * column_sums(values, (scale * level)[..., None])
        / jnp.where(sizes > 0, sizes, 1)
    )
    centred = values * scale[..., None] - slopes * level[..., None]
    squares = Jacobian(centred**2, slots).by_row(jnp.ones_like(scale))
    # What centring leaves of a column that repeats an intercept's is rounding.
    removed = Jacobian((slopes**2 * sizes)[None], slots).by_row(jnp.ones_like(scale[:1]))[0]
    rounding = jnp.finfo(values.dtype).eps * removed
    return _ramp(squares, column_sums(squares, jnp.ones_like(squares[:, :1])) + rounding, free).max(
        1
    )


def _averaging(loss: Loss, borrowed: Array, free: Array) -> Cells:
    """Each column's roots of weights for a mean square, net of the degrees of freedom."""
    used = loss.sample.used.astype(borrowed.dtype)
    say, counts = used * jnp.maximum(1 - borrowed, _LEAST_SAY)[:, None], used.sum(0)
    left = jnp.maximum(counts - free.sum().astype(used.dtype) / len(counts), 1)
    factors = jnp.maximum(counts, 1) / left / jnp.maximum(say.sum(0), _LEAST_SAY)
    return used * jnp.sqrt(jnp.where(used > 0, say, 1) * factors)


def borrowed_variance(loss: Loss, parts: ScoreParts, borrowed: Array, free: Array) -> Array:
    """(m, m): the second term of G."""
    jacobian, slope, weights, residuals = parts
    # The inner choice keeps the root of 0 out of the derivatives.
    roots = jnp.where(borrowed > 0, jnp.sqrt(jnp.where(borrowed > 0, borrowed, 1)), 0)[:, None]
    if not loss.family.cellwise:  # within a series, the covariance follows from the means
        return weights.gram(jacobian, slope * roots)
    if jacobian.slots is not None and jacobian.slots.size < loss.recursion.n:
        jacobian = Jacobian(jacobian.dense())
    pulls = weights.apply(residuals) / jnp.where(weights.scale > 0, weights.scale, 1)
    pulls *= _averaging(loss, borrowed, free)
    return jacobian.scaled(weights.scale * slope * roots).coupled_gram(inner(pulls, pulls))


def wide_variances(
    loss: Loss, parts: ScoreParts, influence: Array, free: Array, basis: Basis
) -> Theta:
    """The corrected variances of a fit whose H is too large to invert.

    Each parameter has its own ω. A row's borrowed variance is that of fitting each series alone,
    which needs its own block of H only, and errs on the safe side.
    """
    jacobian, slope, weights, residuals = parts
    slots, n = jacobian.slots, loss.recursion.n
    assert slots is not None
    scaled = jacobian.scaled(weights.scale * slope)
    information = Bordered(slots, scaled.blocks(jnp.ones_like(residuals)))
    alone, metric = loss.penalized(information, information.diagonal())
    known = slots.fill(free & (metric > 0))
    scale = jnp.where(known, slots.fill(jnp.where(metric > 0, metric, 1)) ** -0.5, 0)
    blocks = row_blocks(alone, slots) * scale[:, :, None] * scale[:, None]
    ridge = jnp.where(known & slots.own, max(_RIDGE, float(jnp.finfo(scale.dtype).eps) ** 0.7), 1)
    blocks += jnp.eye(scale.shape[1], dtype=scale.dtype) * ridge[:, None]
    gains = by_cholesky(blocks, (scaled.values * scale).transpose(1, 2, 0))[0].transpose(2, 0, 1)

    errors = weights.scale * residuals
    errors *= _averaging(loss, borrowed_shares(loss, parts, free), free)
    spreads = jnp.sqrt((errors**2).sum(0))
    units = errors / jnp.where(spreads > 0, spreads, 1)
    correlation = jnp.clip(((units.sum(1) ** 2).sum() - n) / max(n * (n - 1), 1), 0, 1)
    cells, ones = gains * scale * spreads[:, None], jnp.ones_like(residuals)
    together = basis.stated(Jacobian(cells, slots).by_row(ones)) ** 2
    apart = jnp.where(slots.owners >= 0, together, Jacobian(cells**2, slots).by_row(ones))
    working = correlation * together + (1 - correlation) * apart
    # Under shrinkage most of a variance may come from other series, which only the sandwich sees.
    elsewhere = ((1 - _ramp(working, working.sum(0), free)) * influence**2).sum(0)
    borrowed = _ramp(working, jnp.maximum(working.sum(0), elsewhere), free)
    return ((1 - borrowed) * influence**2 + borrowed * working).sum(0)
