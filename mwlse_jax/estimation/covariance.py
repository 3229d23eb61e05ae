"""The covariance of an estimate: sandwich, Hessian sandwich or model-based."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mwlse_jax.backend.small_matrices import inner, solve_definite
from mwlse_jax.base.types import Cells, Scalar, Theta
from mwlse_jax.estimation.basis import Basis
from mwlse_jax.estimation.loss import Loss, along_columns, with_slope
from mwlse_jax.recursions.jacobian import Jacobian
from mwlse_jax.recursions.recursion import Recursion
from mwlse_jax.recursions.sample import Sample
from mwlse_jax.weights.operator import Weights
from mwlse_jax.weights.working import family_weights

COV_TYPES = ("sandwich", "hessian", "model")
# The ridge on the scaled information: above its rounding, and below the eigenvalues of any usable fit.
_RIDGE = 1e-13
_FLOAT32_RIDGE_EPSILONS = 10
# A parameter is unidentified when this share of its variance comes from the ridge, not from the data.
_NULL_SHARE = 0.02
# Fewer complete rows than this many for each series can be collinear by chance.
_ROWS_A_SERIES = 3


class Inference(NamedTuple):
    fitted: Cells
    cov: Array  # (m, m); NaN in the rows and columns of parameters that are fixed or unidentified
    information: Array  # H = Σ J'WJ
    influence: Array  # (T, m): H⁻¹s_t, whose sum of outer products is the sandwich
    unidentified: Array  # (m,)
    floored: Scalar  # how many means the floor holds up


class Scores(NamedTuple):
    """A loss's first-order terms at one θ."""

    mean: Cells
    information: Array  # (m, m): H = Σ J'WJ
    by_row: Array  # (T, m): s_t = J_t'W_t e_t
    floored: Scalar


def weights_at(loss: Loss, mean: Cells) -> Weights:
    """The W of the score J'We: the loss's own, or for a QMLE the inverse of its variance at `mean`."""
    implied = family_weights(loss.recursion.family, loss.sample, mean, loss.inverse_size)
    return jax.tree.map(partial(jnp.where, loss.quasi), implied.with_rank(loss.weights.coupling.ndim), loss.weights)


def scores_at(loss: Loss, theta: Theta) -> Scores:
    recursion, sample = loss.recursion, loss.sample
    predictors, jacobian, _ = recursion.linearize(theta, sample)

    def link(at: Array) -> Array:
        return recursion.mean(at, sample)

    if recursion.family.name == "multinomial":
        mean, jacobian = link(predictors), Jacobian(along_columns(link, predictors, jacobian))
        slope = jnp.ones_like(mean)
    else:
        mean, slope = with_slope(link, predictors)
    weights = weights_at(loss, mean)
    held_up = 0.0 if loss.floor is None else loss.floor.in_predictors(predictors)[1]
    by_row = jacobian.by_row(slope * weights.apply(sample.y - mean))
    return Scores(mean, weights.gram(jacobian, slope, held_up), by_row, jnp.sum(held_up > 0, dtype=jnp.int32))


def invert_information(information: Array, hessian: Array | None, free: Array, basis: Basis) -> tuple[Array, Array]:
    """The inverse of H (or of `hessian`) over the free φ, and the entries of θ that have a share in H's null space.

    With a tiny ridge ε, the inverse is about vv'/ε along a null vector v. There, and nowhere else,
    ε times the square of the inverse is as large as the inverse itself.
    """
    ridge = max(_RIDGE, _FLOAT32_RIDGE_EPSILONS * float(jnp.finfo(information.dtype).eps))
    identity, diagonal = jnp.eye(len(information), dtype=information.dtype), jnp.diag(information)
    scale = jnp.where(free, jnp.where(diagonal > 0, diagonal**-0.5, 1), 0)

    def scaled(matrix: Array) -> Array:
        return jnp.where(free[:, None] & free, matrix * scale[:, None] * scale, identity) + ridge * identity

    inverse = solve_definite(scaled(information), identity)
    reach = basis.stated(inverse * scale)  # column i is the inverse times θ_i's direction
    variances = jnp.diag(basis.stated(reach.T * scale))
    unidentified = free & ~(ridge * (reach**2).sum(0) < _NULL_SHARE * variances)
    if hessian is not None:
        inverse = jnp.linalg.inv(scaled(hessian))
    return inverse * scale[:, None] * scale, unidentified


def infer(loss: Loss, phi: Theta, cov_type: str, free: Array, basis: Basis) -> Inference:
    """`loss` and `phi` are in the orthogonal `basis`; the result is for θ."""
    scores = scores_at(loss, phi)
    hessian = loss.derivatives(phi).hessian if cov_type == "hessian" else None
    inverse, unidentified = invert_information(scores.information, hessian, free, basis)
    influence = basis.stated(inner(scores.by_row.T, inverse))
    cov = basis.stated(basis.stated(inverse).T) if cov_type == "model" else inner(influence, influence)
    back = basis.to_orthogonal
    information = scores.information if back is None else back.T @ scores.information @ back
    return Inference(
        scores.mean, without(cov, unidentified | ~free), information, influence, unidentified, scores.floored
    )


def without(cov: Array, parameters: Array) -> Array:
    return jnp.where(parameters[:, None] | parameters, jnp.nan, cov)


def independence_loss(recursion: Recursion, sample: Sample, *, quasi: bool) -> Loss:
    weights = Weights.diagonal(sample.used.astype(sample.y.dtype))
    return Loss(
        recursion, sample, weights.with_rank(3 if recursion.family.name == "multinomial" else 1), jnp.array(quasi)
    )


def hidden_by_gaps(recursion: Recursion, sample: Sample, phi: Theta, free: Array, basis: Basis) -> Array:
    """(m,): the parameters that only the stand-ins for gaps identify, as when one series is the total of others.

    Each incomplete row is replaced by the complete one before it. That sample obeys every identity that the data do,
    and no other if enough rows are complete and all series vary in them.
    """
    assert sample.observed is not None
    whole, rows = sample.observed.all(1), jnp.arange(len(sample.y), dtype=jnp.int32)
    source = jnp.maximum(lax.cummax(jnp.where(whole, rows, 0)), jnp.where(whole, rows, len(rows) - 1).min())
    exposure = None if sample.exposure is None else sample.exposure[source]
    patched = sample._replace(y=sample.y[source], exposure=exposure, observed=None, stand_in=None)
    loss = independence_loss(recursion, patched, quasi=False)
    information = scores_at(replace(loss, weights=loss.balanced()), phi).information
    lowest, highest = patched.extremes
    conclusive = (
        (whole.sum() > _ROWS_A_SERIES * recursion.n) & (highest > lowest).all() & jnp.isfinite(information).all()
    )
    return invert_information(information, None, free, basis)[1] & conclusive
