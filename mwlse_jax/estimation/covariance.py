"""The covariance of an estimate: sandwich, Hessian sandwich or model-based."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mwlse_jax.backend.small_matrices import inner, solve_definite
from mwlse_jax.estimation.loss import Loss, along_columns, with_slope
from mwlse_jax.recursions.jacobian import Jacobian
from mwlse_jax.weights.working import family_weights

COV_TYPES = ("sandwich", "hessian", "model")
# The ridge on the scaled information: above its rounding, and below the eigenvalues of any usable fit.
_RIDGE = 1e-13
_FLOAT32_RIDGE_EPSILONS = 10
# A parameter is unidentified when this share of its variance comes from the ridge, not from the data.
_NULL_SHARE = 0.02


class Inference(NamedTuple):
    fitted: Array  # (T, n)
    cov: Array  # (m, m); NaN in the rows and columns of unidentified parameters
    information: Array  # H = Σ J'WJ
    influence: Array  # (T, m): H⁻¹s_t, whose sum of outer products is the sandwich
    unidentified: Array  # (m,)


def _invert(information: Array, hessian: Array | None) -> tuple[Array, Array]:
    """The inverse of H (or of `hessian`), and the parameters that have a share in H's null space.

    With a tiny ridge ε, the inverse is about vv'/ε along a null vector v. There, and nowhere else,
    ε times the diagonal of its square is as large as its own diagonal.
    """
    eps = float(jnp.finfo(information.dtype).eps)
    ridge, identity = max(_RIDGE, _FLOAT32_RIDGE_EPSILONS * eps), jnp.eye(len(information), dtype=information.dtype)
    diagonal = jnp.diag(information)
    scale = jnp.where(diagonal > 0, diagonal**-0.5, 1)
    inverse = solve_definite(information * scale[:, None] * scale + ridge * identity, identity)
    unidentified = ~(ridge * (inverse**2).sum(1) < _NULL_SHARE * jnp.diag(inverse))
    if hessian is not None:
        inverse = jnp.linalg.inv(hessian * scale[:, None] * scale + ridge * identity)
    return inverse * scale[:, None] * scale, unidentified


def infer(loss: Loss, theta: Array, cov_type: str) -> Inference:
    recursion, sample = loss.recursion, loss.sample
    predictors, jacobian, _ = recursion.linearize(theta, sample)

    def link(at: Array) -> Array:
        return recursion.mean(at, sample)

    if recursion.family.name == "multinomial":
        mean, jacobian = link(predictors), Jacobian(along_columns(link, predictors, jacobian))
        slope = jnp.ones_like(mean)
    else:
        mean, slope = with_slope(link, predictors)
    implied = family_weights(recursion.family, sample, mean, loss.inverse_size).with_rank(loss.weights.coupling.ndim)
    weights = jax.tree.map(lambda quasi, given: jnp.where(loss.quasi, quasi, given), implied, loss.weights)
    information = weights.gram(jacobian, slope)
    hessian = loss.derivatives(theta).hessian if cov_type == "hessian" else None
    inverse, unidentified = _invert(information, hessian)
    influence = jacobian.by_row(slope * weights.apply(sample.y - mean)) @ inverse
    cov = inverse if cov_type == "model" else inner(influence, influence)
    return Inference(
        mean, jnp.where(unidentified[:, None] | unidentified, jnp.nan, cov), information, influence, unidentified
    )
