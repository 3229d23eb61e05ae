"""Which cross effects to keep: an adaptive lasso (Zou 2006), chosen by a BIC.

The last stage's loss is replaced by its quadratic approximation (Wang and Leng 2007), in which the
other parameters are profiled out. With θ̂ the estimate and θ_j = u_j θ̂_j, the lasso is

    minimise (θ − θ̂)'Q(θ − θ̂)/2 + λ Σ_j u_j,    u ≥ 0,

so that an effect that is uncorrelated with the others stays if its z² exceeds λ.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mwlse_jax.core.types import Scalar
from mwlse_jax.core.xla.small_matrices import first_lowest, solve_definite
from mwlse_jax.engine.derivatives.bordered import plus_diagonal, restricted, scaled
from mwlse_jax.engine.facets import Crossed
from mwlse_jax.engine.result import Estimate
from mwlse_jax.engine.solvers.quadratic import constrained_step

# The path of λ. A BIC keeps any effect with a z² of 100, and none with one of 1.
_PENALTIES = np.geomspace(100, 1, 30)
_RIDGE_EPSILONS = 1000  # lets the information be inverted where a parameter is not identified


def _inverse(matrix: Array, among: Array) -> Array:
    """Of the rows and columns `among`; 0 in the others."""
    scale = jnp.where(among & (jnp.diag(matrix) > 0), jnp.diag(matrix) ** -0.5, 0)
    ridge = _RIDGE_EPSILONS * float(jnp.finfo(matrix.dtype).eps)
    regular = plus_diagonal(restricted(scaled(matrix, scale), scale > 0, 1), ridge)
    assert isinstance(regular, Array)
    return solve_definite(regular) * scale * scale[:, None]


def _covariance(recursion: Crossed, estimate: Estimate, free: Array) -> Array:
    """H⁻¹, with each series' part scaled to the size of the estimate's own covariance.

    The sandwich itself would be too noisy to invert, with as many effects as a panel has.
    """
    inverse, owners = _inverse(estimate.information, free), recursion.params.owners + 1
    ratios = estimate.bse**2 / jnp.diag(inverse)
    known = jnp.isfinite(ratios)
    sums, counts = (
        jax.ops.segment_sum(jnp.where(known, part, 0), owners.astype(np.int32), recursion.n + 1)
        for part in (ratios, jnp.ones_like(ratios))
    )
    scale = jnp.sqrt(jnp.where(sums > 0, sums / jnp.maximum(counts, 1), 1))[owners]
    return inverse * scale * scale[:, None]


def were_dropped(params: np.ndarray, bse: np.ndarray) -> np.ndarray:
    """How a sparse fit shows the effects that it dropped: 0, and without variance."""
    return (params == 0) & (bse == 0)


def dropped_effects(
    recursion: Crossed, estimate: Estimate, free: Array, penalty: Scalar, rows: Scalar
) -> Array:
    """(m,): the free cross effects to hold at 0, at this λ or if it is NaN by the BIC."""
    places = np.flatnonzero(recursion.cross_effects).astype(np.int32)
    theta, candidates = estimate.params[places], free[places]
    precision = _inverse(_covariance(recursion, estimate, free)[places][:, places], candidates)
    # The minimum of the approximation lies past any bound that holds.
    centre = theta + jnp.nan_to_num(estimate.influence.sum(0))[places]
    sizes = jnp.abs(theta) * jnp.sqrt(jnp.diag(precision))
    candidates &= sizes > 0
    # In units of v_j = u_j·size_j, the matrix has a diagonal of 1.
    units = jnp.where(candidates, theta / sizes, 0)
    matrix, pull = precision * units * units[:, None], units * (precision @ centre)
    matrix += jnp.diag(~candidates)
    prices, ceilings = jnp.where(candidates, 1 / sizes, 0), jnp.where(candidates, jnp.inf, 0)
    none = jnp.zeros((0, len(places)), theta.dtype)

    def onward(last: Array, price: Scalar) -> tuple[Array, tuple[Array, Scalar]]:
        slope, room = matrix @ last - pull + price * prices, ceilings.astype(last.dtype)
        move = constrained_step(matrix, slope, -last, room, none, none[:, 0]).move
        now = jnp.clip(last + jnp.nan_to_num(move), 0, room)
        explained = pull @ _inverse(matrix, now > 0) @ pull
        return now, (now > 0, (now > 0).sum() * jnp.log(rows.astype(now.dtype)) - explained)

    path = jnp.where(jnp.isnan(penalty), 1, penalty) * _PENALTIES.astype(theta.dtype)
    kept, criteria = lax.scan(onward, jnp.zeros_like(theta), path)[1]
    best = first_lowest(jnp.nan_to_num(criteria, nan=jnp.inf))
    chosen = jnp.where(jnp.isnan(penalty), kept[best], kept[-1])
    return jnp.zeros_like(free).at[places].set(~chosen) & free
