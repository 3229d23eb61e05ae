"""The random effects' standard deviations τ (the "spreads") by REML, and the ridge weights.

The ridge weight is λ = noise/τ², as in a best linear unbiased predictor. The noise is a score's
variance over its information, which is 1 for a likelihood. Here it is a dispersion for each series,
times a design effect for each kind that allows for correlated series. τ maximises the restricted
likelihood of the loss's quadratic approximation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mwlse_jax.core.types import Cells, Theta
from mwlse_jax.core.xla.small_matrices import by_cholesky, one_at_a_time, solve_definite
from mwlse_jax.engine.basis import Basis
from mwlse_jax.engine.covariance import LossScores, scores_at, weights_at
from mwlse_jax.engine.derivatives.bordered import row_blocks
from mwlse_jax.engine.loss import Loss
from mwlse_jax.engine.plan import Controls
from mwlse_jax.engine.result import Estimate, Shrunk
from mwlse_jax.engine.sample import Sample, masked_mean
from mwlse_jax.engine.shrinkage import Comparison, Kinds, Penalty
from mwlse_jax.engine.weights.boundaries import informative_cells, inside_range

# An estimated spread starts at the first value and cannot pass the second. Both are divided by the
# standard deviation of the kind's covariate, if it has one. A spread of 2 lets log rates differ
# about sevenfold. Without that limit, a part that the data do not need would get an infinite
# spread.
_FIRST_SPREAD, _WIDEST_SPREAD = 0.1, 2.0
# A spread of 0 is computed as a tiny variance: a typical series' sampling variance, times the
# machine epsilon to this power. About half of the digits then go to making the series agree, and
# half are left for the common value.
_NARROWEST_POWER = 0.45
# The prior variance of an anchored common value around 0. Two standard deviations cover a slope of
# 1, or a season that doubles the mean.
_ANCHORED_VARIANCE = 0.2
_SCORING_STEPS = 4  # on one quadratic approximation; the next fit gives a better one
_MOST_FALL = 0.2  # one step leaves at least this share of a variance, so that it stays positive
# A weak prior: the panel's dispersion counts as much as this many of a series' own rows.
_BORROWED_ROWS = 5
# A lower limit for the design effect, which is 0 for series that are copies of each other.
_LEAST_FACTOR = 0.01


class Prior(NamedTuple):
    """The ridge weights λ, and the variance components behind them. The first four are (n, w)."""

    strength: Array
    moderate: Array
    carryover: Array
    information: Array  # about each z, with the others held
    anchors: Array  # (K,): κ
    variances: Array  # (K,): τ²
    effective: Array  # (K,): numbers of parameters
    # (w, m): within a series, its outer product is the covariance of the error that shrinking
    # causes.
    bias: Array
    theta: Theta  # where all this was worked out

    def penalty(self, comparison: Comparison) -> Penalty:
        return Penalty(comparison, self.strength, self.moderate, self.anchors)


def _covariate_scales(kinds: Kinds, sample: Sample) -> Array:
    """(K,): the standard deviation of what each kind multiplies, or 1."""
    columns = jnp.asarray(kinds.columns)
    if sample.exog is None:
        return jnp.ones(len(columns), sample.y.dtype)
    rows = sample.active[:, None, None]
    centred = sample.exog - masked_mean(sample.exog, rows)
    variances = masked_mean(centred**2, rows).mean(0)[columns]
    return jnp.where((columns >= 0) & (variances > 0), jnp.sqrt(variances), 1)


def first_prior(kinds: Kinds, sample: Sample, theta: Theta) -> Prior:
    nothing = jnp.zeros(kinds.index.shape, theta.dtype)
    variances = (_FIRST_SPREAD / _covariate_scales(kinds, sample)) ** 2
    bias = jnp.zeros((kinds.index.shape[1], len(theta)), theta.dtype)
    return Prior(
        nothing, nothing, nothing, nothing, 0 * variances, variances, 0 * variances, bias, theta
    )


def _dispersions(loss: Loss, mean: Cells) -> tuple[Array, Array]:
    """(n,) each: the dispersion under the weights, and whether it rests on enough rows.

    One with few informative rows takes the multiple of the family's variance that is usual in the
    panel.
    """
    family, sample, weights = loss.recursion.family, loss.sample, weights_at(loss, mean).scale ** 2
    informative = jnp.tile(
        informative_cells(family, mean, sample).cells, loss.recursion.family.groups
    )
    count = informative.sum(0).astype(mean.dtype)
    cells = jnp.where(count > 0, informative, sample.used)
    own = masked_mean(weights * (sample.y - mean) ** 2, cells)
    implied = masked_mean(
        weights * loss.family.variance(inside_range(family, mean, sample)[0]), cells
    )
    usual = jnp.nan_to_num(jnp.nanmedian(jnp.where(count > 0, own / implied, jnp.nan)), nan=1)
    blended = (count * own + _BORROWED_ROWS * usual * implied) / (count + _BORROWED_ROWS)
    return jnp.where(blended > 0, blended, jnp.median(blended)), count > _BORROWED_ROWS


def _noise_factors(
    kinds: Kinds, scores: LossScores, back: Array, weights: Array, dispersions: Array
) -> Array:
    """(K,): design effects: the scores' variance between series, over that under independence.

    `weights` is (n, w, K): for a kind's members, the inverse root of their information.
    """
    directions = kinds.slots.collect(back @ weights)
    count = (weights > 0).sum((0, 1)).astype(weights.dtype)
    standard = (
        back.swapaxes(1, 2)
        @ kinds.slots.fill(scores.by_row.T)
        / jnp.sqrt(dispersions)[:, None, None]
    )
    squares = ((standard**2).sum(2)[..., None] * weights**2).sum((0, 1))
    seen = squares - (jnp.einsum("iwk,iwt->kt", weights, standard) ** 2).sum(1) / count
    expected = count - jax.vmap(lambda one: one @ (scores.information @ one), 1)(directions) / count
    return jnp.where(count > 1, jnp.maximum(seen / expected, _LEAST_FACTOR), 1)


class _RidgeSolution(NamedTuple):
    deviations: Array  # (n, w)
    used: Array  # (n, w): each deviation's effective share of a parameter
    kept: Array  # (n, w, w): how a series' estimates follow its unshrunk ones


def _shrunk(
    information: Array, target: Array, strength: Array, members: Array, anchors: Array
) -> _RidgeSolution:
    """Minimise Σ_i [½z'Hz − target'z + ½λ(z − μ)²] + ½κμ², block by block."""
    identity = jnp.eye(strength.shape[1], dtype=strength.dtype)
    diagonal = jnp.diagonal(information, axis1=1, axis2=2)
    ridge = jnp.where(diagonal + strength > 0, jnp.finfo(strength.dtype).eps ** 0.75 * diagonal, 1)
    sides = jnp.concatenate([information, target[..., None]], axis=2)
    solved = by_cholesky(information + identity * (strength + ridge)[:, None], sides)[0]
    kept, alone, pulls = solved[..., :-1], solved[..., -1], strength[..., None] * members
    moves = kept @ members
    schur = jnp.einsum("iwk,iwl->kl", pulls, moves) + jnp.diag(anchors)
    spare = jnp.where(
        jnp.diag(schur) > 0, jnp.finfo(strength.dtype).eps ** 0.5 * jnp.diag(schur), 1
    )
    inverse = solve_definite((schur + schur.T) / 2 + jnp.diag(spare))
    common = inverse @ jnp.einsum("iwk,iw->k", pulls, alone)
    used = jnp.diagonal(kept, axis1=1, axis2=2) - strength * (moves @ inverse * moves).sum(2)
    return _RidgeSolution(alone - moves @ common, used, kept)


def updated_prior(
    loss: Loss,
    phi: Theta,
    comparison: Comparison,
    before: Prior,
    controls: Controls,
    sample: Sample,
    pace: Array,
) -> Prior:
    """One REML iteration at `phi`, where `loss` has no penalty.

    Each log τ² whose spread is NaN moves by the share `pace` of the way to its estimate. The
    result's `bias` and `theta` are in the basis of `phi`.
    """
    kinds, slots, dtype = comparison.kinds, comparison.kinds.slots, phi.dtype
    members, spreads = (
        (kinds.members & slots.fill(controls.free)[..., None]).astype(dtype),
        controls.spreads,
    )
    counted, count = members.sum(2) > 0, members.sum((0, 1))
    both = counted[:, :, None] & counted[:, None]
    identity = jnp.eye(slots.index.shape[1], dtype=dtype)
    maps = jnp.where(both, comparison.maps, identity)
    back = jnp.where(both, one_at_a_time(jnp.linalg.inv, maps), 0)  # from z to φ

    # The loss's quadratic approximation in z, series by series, and its noise.
    scores = scores_at(loss, phi)
    dispersions, informative = _dispersions(loss, scores.mean)
    blocks = back.swapaxes(1, 2) @ row_blocks(scores.information, slots) @ back
    information = jnp.diagonal(blocks, axis1=1, axis2=2)
    weights = (
        jnp.where(informative[:, None] & (information > 0), information**-0.5, 0)[..., None]
        * members
    )
    factors = _noise_factors(kinds, scores, back, weights, dispersions)
    slope = (back * slots.fill(scores.by_row.sum(0))[..., None]).sum(1)
    target = ((blocks * comparison.values(phi)[:, None]).sum(2) + slope) / dispersions[:, None]
    blocks /= dispersions[:, None, None]

    def by_kind(values: Array) -> Array:
        return (values[..., None] * members).sum((0, 1))

    scales = _covariate_scales(kinds, sample)
    widest = (_WIDEST_SPREAD / scales) ** 2
    anchors = kinds.anchored * scales**2 / _ANCHORED_VARIANCE
    # A typical series' sampling variance.
    typical = jnp.fmin(factors * count / by_kind(information / dispersions[:, None]), widest)
    narrowest = typical * float(jnp.finfo(dtype).eps) ** _NARROWEST_POWER
    estimated = jnp.isnan(spreads)

    def shrunk(variances: Array) -> _RidgeSolution:
        return _shrunk(blocks, target, members @ (factors / variances), members, anchors)

    def scoring_step(_: int, variances: Array) -> Array:
        """One step of Fisher scoring in log τ².

        A weak prior keeps τ off 0, where intervals would claim that the series are alike.
        """
        deviations, used, kept = shrunk(variances)
        score = (
            by_kind(deviations**2) / variances
            + 1
            - by_kind(used) * count / jnp.maximum(count - 1, 1)
        )
        fisher = jnp.einsum("iwk,iwl->kl", members, (kept * kept.swapaxes(1, 2)) @ members)
        fisher = jnp.where(estimated[:, None] & estimated, fisher, 0) + jnp.eye(
            len(score), dtype=dtype
        )
        step = jnp.nan_to_num(solve_definite(fisher, jnp.where(estimated, score, 0)[:, None])[:, 0])
        return jnp.where(
            estimated,
            jnp.clip(variances * jnp.maximum(1 + step, _MOST_FALL), narrowest, widest),
            variances,
        )

    # The new spreads, and then all that follows from them.
    variances = jnp.maximum(jnp.where(estimated, before.variances, spreads**2), narrowest)
    best = lax.fori_loop(
        0, jnp.where((pace > 0) & estimated.any(), _SCORING_STEPS, 0), scoring_step, variances
    )
    variances = jnp.where(estimated, variances * (best / variances) ** pace, variances)
    _, used, kept = shrunk(variances)
    noise, finite = dispersions[:, None] * (members @ factors), jnp.isfinite(variances)

    # An intercept is compared with its series' average, whose own error it inherits, and which is a
    # parameter too.
    effective = jnp.where(kinds.intercepts, count, jnp.minimum(by_kind(used) + finite, count))
    # An estimated spread adds its own error, by Prasad and Rao's (1990) term for small-area
    # estimates.
    own = jnp.diagonal(kept, axis1=1, axis2=2)
    doubt = jnp.where(estimated, 2 / (by_kind(own**2) + 1), 0)  # the variance of log τ²
    unknown = (members @ jnp.where(finite, variances, 0)) * (
        1 + 2 * jnp.maximum(own, 0) * (members @ doubt)
    )
    of_level = 3 * unknown + jnp.fmin(noise / information, _WIDEST_SPREAD**2)
    unknown = jnp.where((members @ (kinds.intercepts & finite)) > 0, of_level, unknown)
    around_the_mean = members @ (1 - 1 / jnp.maximum(count, 1))
    errors = (identity - kept) * jnp.sqrt(unknown * around_the_mean)[:, None]
    strength = noise * (members @ (1 / variances))
    # The noise moves with the fit too, above all in sparse data, and would swing unless it kept the
    # same pace.
    strength = jnp.where(
        strength * before.strength > 0, before.strength ** (1 - pace) * strength**pace, strength
    )
    moderate = jnp.minimum(strength, noise * (members @ (1 / typical)))
    anchors, bias = anchors * dispersions.mean(), slots.collect(back @ errors).T
    fitted = comparison.carryover, information, anchors, variances, effective, bias, phi
    return Prior(strength, moderate, *fitted)


def prior_change(before: Prior, after: Prior) -> Array:
    """The largest change in a shrinkage factor λ/(λ + information), or in a carryover."""
    shares = [
        jnp.nan_to_num(one.strength / (one.strength + after.information)) for one in (before, after)
    ]
    return jnp.maximum(
        jnp.abs(shares[0] - shares[1]).max(), jnp.abs(after.carryover - before.carryover).max()
    )


def shrinkage_result(
    penalty: Penalty, prior: Prior, phi: Theta, estimate: Estimate, basis: Basis, spreads: Array
) -> Shrunk:
    """What a result reports of the shrinkage.

    `penalty` and `phi` are in `basis`; the prior's `bias` is for θ.
    """
    kinds, maps, *_ = penalty.comparison
    values, slots = penalty.comparison.values(phi), kinds.slots
    shares = maps @ slots.fill(
        basis.orthogonal(jnp.concatenate([estimate.influence, prior.bias])).T
    )
    errors = slots.first_of(jnp.sqrt((shares**2).sum(2))) + 0 * estimate.bse
    common = jnp.where(
        (penalty.strength[..., None] * kinds.members).any((0, 1)),
        penalty.common(phi),
        kinds.averages(values),
    )
    spread = jnp.where(jnp.isnan(spreads), jnp.sqrt(prior.variances), spreads)
    return Shrunk(common, spread, prior.effective, slots.first_of(values), errors, prior.bias)
