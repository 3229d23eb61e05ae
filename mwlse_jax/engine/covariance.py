"""The covariance of an estimate: a sandwich, corrected or not, HAC, or model-based."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mwlse_jax.core.types import Cells, Scalar, Theta
from mwlse_jax.core.xla import lanes
from mwlse_jax.core.xla.small_matrices import inner, one_at_a_time, solve_definite
from mwlse_jax.engine.basis import Basis
from mwlse_jax.engine.derivatives import bordered
from mwlse_jax.engine.derivatives.bordered import Bordered, Matrix
from mwlse_jax.engine.derivatives.jacobian import Jacobian, Values, along_columns, with_slope
from mwlse_jax.engine.derivatives.steps import linearized, predictors_of
from mwlse_jax.engine.few_rows import ScoreParts, borrowed_shares, borrowed_variance, wide_variances
from mwlse_jax.engine.long_run_variance import hac_covariance
from mwlse_jax.engine.loss import Loss
from mwlse_jax.engine.recursion import Recursion
from mwlse_jax.engine.result import Estimate
from mwlse_jax.engine.rollout import mean_of
from mwlse_jax.engine.sample import Sample
from mwlse_jax.engine.solvers.problem import Point
from mwlse_jax.engine.weights.operator import Weights
from mwlse_jax.engine.weights.working import family_weights

COV_TYPES = ("corrected", "sandwich", "hac", "hessian", "model")
# The ridge on the scaled information: above its rounding, and below the eigenvalues of any usable
# fit.
_RIDGE = 1e-13
# In float32, or under a strong penalty, the ridge is this many times the rounding.
_RIDGE_EPSILONS = 10
_BORDERED_RIDGE = 1e-11  # its Schur complements lose about two more digits
_PROBES = 4  # random vectors; that all miss a null vector's entry is too unlikely to matter
# A parameter is unidentified when this share of its variance comes from the ridge, not from the
# data. The share is near 0 or near 1 in all but borderline fits, so its exact value matters little.
_NULL_SHARE = 0.02
# Fewer complete rows than this many for each series can be collinear by chance.
_ROWS_A_SERIES = 3


class Inference(NamedTuple):
    # NaN for the parameters that are fixed or unidentified, as are their rows and columns of `cov`.
    bse: Theta
    cov: Array | None  # (m, m); None for a bordered loss, as is the next
    information: Array | None  # H = Σ J'WJ
    influence: Array | None  # (T, m): H⁻¹s_t, whose sum of outer products is the sandwich
    unidentified: Array  # (m,)
    bandwidth: Scalar | None = None  # of a HAC covariance


class LossScores(NamedTuple):
    """A loss's first-order terms at one θ."""

    mean: Cells
    information: Matrix  # (m, m): H = Σ J'WJ
    by_row: Array  # (T, m): s_t = J_t'W_t e_t
    parts: ScoreParts


class Errors(NamedTuple):
    """Which covariance is wanted."""

    cov_type: str  # any but "corrected"
    corrected: Array  # whether a sandwich is corrected
    overfit: Scalar | float  # the share that the correction adds for an estimated correlation
    # Without weights, a decisive row is often a noisy one, and the others understate its variance.
    # The correction may then only widen an error.
    unweighted: Array


def weights_at(loss: Loss, mean: Cells) -> Weights:
    """The W of the score J'We: the loss's own, or for a QMLE 1 over its variance at `mean`."""
    implied = family_weights(loss.recursion.family, loss.sample, mean, loss.inverse_size)
    if loss.sample.weights is not None:
        implied = implied._replace(scale=implied.scale * jnp.sqrt(loss.sample.weights))
    return jax.tree.map(
        partial(jnp.where, loss.quasi), implied.with_rank(loss.weights.coupling.ndim), loss.weights
    )


def scores_at(loss: Loss, theta: Theta, predictors: Cells | None = None) -> LossScores:
    recursion, sample = loss.recursion, loss.sample
    predictors = predictors_of(recursion, theta, sample) if predictors is None else predictors
    jacobian = linearized(recursion, theta, predictors, sample).jacobian

    def link(at: Array) -> Array:
        return mean_of(recursion, at, sample)

    if not recursion.family.cellwise:
        mean, jacobian = link(predictors), Jacobian(along_columns(link, predictors, jacobian))
        slope = jnp.ones_like(mean)
    else:
        mean, slope = with_slope(link, predictors)
    weights = weights_at(loss, mean)
    held_up = 0.0 if loss.floor is None else loss.floor.in_predictors(predictors)[1]
    by_row = jacobian.by_row(slope * weights.apply(sample.y - mean))
    information = loss.gram(weights, jacobian, slope, held_up)
    parts = ScoreParts(jacobian, slope, weights, sample.y - mean)
    return LossScores(mean, information, by_row, parts)


def _scaling(
    matrix: Matrix, metric: Theta, free: Array, least_ridge: float
) -> tuple[Theta, Scalar]:
    """The scale that gives the free parameters a metric of 1, and a ridge above rounding."""
    scale = jnp.where(free, jnp.where(metric > 0, metric**-0.5, 1), 0)
    largest = (matrix.diagonal() * scale**2).max(initial=1)  # above 1 under a strong penalty
    return scale, jnp.maximum(least_ridge, _RIDGE_EPSILONS * jnp.finfo(scale.dtype).eps * largest)


def _regularized(matrix: Matrix, scale: Theta, free: Array, ridge: Scalar) -> Matrix:
    return bordered.plus_diagonal(
        bordered.restricted(bordered.scaled(matrix, scale), free, 1), ridge
    )


def invert_information(
    information: Array, metric: Theta, hessian: Array | None, free: Array, basis: Basis
) -> tuple[Array, Array]:
    """The inverse of H (or of `hessian`) over the free φ, and the unidentified entries of θ.

    With a tiny ridge ε, the inverse is about vv'/ε along a null vector v. There, and nowhere else,
    ε times the square of the inverse is as large as the inverse itself.
    """
    scale, ridge = _scaling(information, metric, free, _RIDGE)
    inverse = solve_definite(bordered.as_dense(_regularized(information, scale, free, ridge)))
    reach = basis.stated(inverse * scale)  # column i is the inverse times θ_i's direction
    variances = jnp.diag(basis.stated(reach.T * scale))
    unidentified = free & ~(ridge * (reach**2).sum(0) < _NULL_SHARE * variances)
    if hessian is not None:
        inverse = one_at_a_time(
            jnp.linalg.inv, bordered.as_dense(_regularized(hessian, scale, free, ridge))
        )
    return inverse * scale[:, None] * scale, unidentified


def solve_information(
    information: Bordered, metric: Theta, rows: Array, free: Array, basis: Basis
) -> tuple[Array, Array]:
    """The (k, m) rows times H⁻¹, and the unidentified entries of θ, without forming H⁻¹.

    Of a random vector, ε(H + ε)⁻¹ keeps the part in the null space, however often it is applied,
    and shrinks the rest.
    """
    scale, ridge = _scaling(information, metric, free, _BORDERED_RIDGE)
    matrix = _regularized(information, scale, free, ridge)
    probes = jnp.asarray(
        np.random.default_rng(0).standard_normal((len(scale), _PROBES)), scale.dtype
    )
    solved = bordered.solve(matrix, jnp.concatenate([ridge * probes, (rows * scale).T], axis=1))
    once, twice = solved[:, :_PROBES], bordered.solve(matrix, ridge * solved[:, :_PROBES])
    whole, null, rest = (
        jnp.linalg.norm(basis.stated(part.T * scale), axis=0)
        for part in (probes, twice, once - twice)
    )
    return solved[:, _PROBES:].T * scale, free & ~(null**2 <= _NULL_SHARE * rest * whole)


def infer(
    loss: Loss, at: Point, errors: Errors, free: Array, basis: Basis, bias: Array | None
) -> Inference:
    """The covariance of θ. `loss` and `at` are in the orthogonal `basis`; `bias` is for θ."""
    scores, cov_type = scores_at(loss, at.params, at.work), errors.cov_type
    factor = 1 + errors.corrected * errors.overfit
    matrix, metric = loss.penalized(scores.information, scores.information.diagonal())
    if isinstance(matrix, Bordered):
        influence, unidentified = solve_information(matrix, metric, scores.by_row, free, basis)
        influence = basis.stated(influence)
        plain = (influence**2).sum(0)
        variances = lanes.cond(
            errors.corrected,
            lambda: wide_variances(loss, scores.parts, influence, free, basis),
            lambda: plain,
        )
        variances = jnp.maximum(variances, errors.unweighted * plain)
        variances += 0 if bias is None else (bias**2).sum(0)
        bse = jnp.where(unidentified | ~free, jnp.nan, jnp.sqrt(variances))
        return Inference(bse, None, None, influence, unidentified)
    hessian = bordered.as_dense(loss.derivatives(at).hessian) if cov_type == "hessian" else None
    inverse, unidentified = invert_information(matrix, metric, hessian, free, basis)
    influence = basis.stated(inner(scores.by_row.T, inverse))
    information = bordered.as_dense(scores.information)

    def sandwich(meat: Array) -> Array:
        return basis.stated(basis.stated(inner(inverse, inner(meat, inverse))).T)

    bandwidth = None
    if cov_type == "model":
        cov = basis.stated(basis.stated(inverse).T) if bias is None else sandwich(information)
    elif cov_type == "hac":
        borrowed = borrowed_shares(loss, scores.parts, free)
        kept = inner(scores.by_row.T * jnp.sqrt(1 - borrowed), inverse)
        cov, bandwidth = hac_covariance(kept, loss.sample.active)
        cov = basis.stated(basis.stated(cov).T)
        cov = factor * (cov + sandwich(borrowed_variance(loss, scores.parts, borrowed, free)))
    else:
        borrowed = borrowed_shares(loss, scores.parts, free) * errors.corrected
        cov = sandwich(inner(scores.by_row, scores.by_row))

        def corrected() -> Array:
            own = inner(scores.by_row, scores.by_row, borrowed)
            new = cov + sandwich(borrowed_variance(loss, scores.parts, borrowed, free) - own)
            plain, variances = jnp.diag(cov), factor * jnp.diag(new)
            short = errors.unweighted & (plain > variances) & (variances > 0)
            widening = jnp.sqrt(jnp.where(short, plain, 1) / jnp.where(short, variances, 1))
            return new * widening * widening[:, None]

        cov = factor * lanes.cond(borrowed.any(), corrected, lambda: cov)
        cov = (cov + cov.T) / 2
        cov -= jnp.diag(jnp.minimum(jnp.diag(cov), 0))  # what rounding leaves of an exact fit
    cov = with_nan_for(with_bias(cov, bias, loss.recursion), unidentified | ~free)
    if basis.parts:
        back = basis.orthogonal(jnp.eye(len(free), dtype=cov.dtype))
        information = back @ information @ back.T
    bse = jnp.sqrt(jnp.diag(cov))
    return Inference(bse, cov, information, influence, unidentified, bandwidth)


def with_bias(cov: Values, bias: Values | None, recursion: Recursion) -> Values:
    """`cov` plus the covariance of the error that shrinkage causes.

    That error is taken as independent between series.
    """
    owners = recursion.params.owners
    return cov if bias is None else cov + (bias.T @ bias) * (owners[:, None] == owners)


def covariance_of(estimate: Estimate, recursion: Recursion) -> Any:
    """(m, m), in JAX or in NumPy.

    A wide fit keeps only its factors, because the matrix would outgrow all else.
    """
    if estimate.cov is not None:
        return estimate.cov
    bias, xp = estimate.shrunk and estimate.shrunk.bias, estimate.bse.__array_namespace__()
    cov = with_bias(estimate.influence.T @ estimate.influence, bias, recursion)
    # The correction for few rows is known on the diagonal only. It counts as a variance of its own
    # where it adds to the sandwich, and as a scale where it takes away.
    plain, variances = xp.diagonal(cov), estimate.bse**2
    scale = xp.sqrt(xp.minimum(variances / xp.where(plain > 0, plain, 1), 1))
    return cov * scale * scale[:, None] + xp.diag(xp.maximum(variances - plain, 0))


def with_nan_for(cov: Array, parameters: Array) -> Array:
    """`cov` with NaN in the rows and columns of these parameters."""
    return jnp.where(parameters[:, None] | parameters, jnp.nan, cov)


def independence_loss(recursion: Recursion, sample: Sample, *, quasi: bool, bordered: bool) -> Loss:
    """The QMLE's or the LSE's loss, without any weights."""
    weights = Weights.diagonal(sample.used.astype(sample.y.dtype))
    weights, sample = (
        weights.with_rank(1 if recursion.family.cellwise else 3),
        sample._replace(weights=None),
    )
    return Loss(recursion, sample, weights, jnp.array(quasi), bordered=bordered)


def hidden_by_gaps(
    recursion: Recursion, sample: Sample, phi: Theta, free: Array, basis: Basis, *, wide: bool
) -> Array:
    """(m,): the parameters that seem identified only because of the stand-ins for gaps.

    That happens when one series is the total of others, for example.

    Each incomplete row is replaced by the complete one before it. That sample obeys every identity
    that the data do, and no other if enough rows are complete and all series vary in them.
    """
    assert sample.observed is not None
    whole, rows = sample.observed.all(1), jnp.arange(len(sample.y), dtype=jnp.int32)
    source = jnp.maximum(
        lax.cummax(jnp.where(whole, rows, 0)), jnp.where(whole, rows, len(rows) - 1).min()
    )
    exposure = None if sample.exposure is None else sample.exposure[source]
    patched = sample._replace(y=sample.y[source], exposure=exposure, observed=None, stand_in=None)
    loss = independence_loss(recursion, patched, quasi=False, bordered=wide)
    information = scores_at(replace(loss, weights=loss.balanced()), phi).information
    lowest, highest = patched.extremes(recursion.family)
    enough, metric = whole.sum() > _ROWS_A_SERIES * recursion.n, information.diagonal()
    conclusive = enough & (highest > lowest).all() & jnp.isfinite(information.sum())
    if isinstance(information, Bordered):
        return solve_information(information, metric, phi[None], free, basis)[1] & conclusive
    return invert_information(information, metric, None, free, basis)[1] & conclusive
