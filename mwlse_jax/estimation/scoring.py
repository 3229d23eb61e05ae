"""The scores of a finished fit, at its estimate and with its last weights."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mwlse_jax.base.types import Cells, Theta
from mwlse_jax.estimation.basis import orthogonal_basis
from mwlse_jax.estimation.covariance import scores_at, weights_at
from mwlse_jax.estimation.inputs import Controls, Inputs, Plan, assemble
from mwlse_jax.estimation.loss import Loss, with_slope
from mwlse_jax.estimation.stages import first_stage_operator, run_stages
from mwlse_jax.recursions.bordered import as_dense
from mwlse_jax.weights.correlations import invert
from mwlse_jax.weights.gaps import complete, predicts_gaps, stand_in

_SMALL_EFFECT = 1e-3  # at which an added term acts linearly


class Finished(NamedTuple):
    """What is needed to rebuild the loss of a fit's last stage."""

    theta: Any
    weighted: Any  # whether that stage had the weights of a working covariance
    variance: Any  # (T, n), as in `Working`
    variance_parameters: Any
    correlation: Any
    restrained: Any


def _last_loss(plan: Plan, inputs: Inputs, controls: Controls, fit: Finished) -> tuple[Loss, Theta]:
    """The loss, and the estimate, in the orthogonal basis."""
    recursion, family = plan.recursion, plan.recursion.family
    sample = assemble(recursion, inputs, controls.init, gaps=plan.gaps)
    basis = orthogonal_basis(recursion, sample, controls.free)
    sample, phi = basis.applied_to(sample), basis.orthogonal(fit.theta)
    if plan.gaps and predicts_gaps(recursion):
        sample = sample._replace(stand_in=stand_in(recursion, complete(recursion, phi, sample), sample))
    if family.name == "multinomial":
        # Their weights are not stored; those of the final means are as valid.
        working = plan.recipe.build(family, sample, recursion.mean(recursion.predictors(phi, sample), sample))[0]
    else:
        working = invert(fit.correlation, fit.variance**-0.5, sample.used, plan.gaps)[0]
    first = first_stage_operator(sample, inputs.first_weights)
    rank = max(first.coupling.ndim, working.coupling.ndim)
    weights = jax.tree.map(partial(jnp.where, fit.weighted), working.with_rank(rank), first.with_rank(rank))
    inverse_size = fit.variance_parameters if plan.nbinom_qmle else None
    return Loss(recursion, sample, weights, controls.quasi_later, inverse_size, fit.restrained), phi


def scores_and_curvature(plan: Plan, inputs: Inputs, controls: Controls, fit: Finished) -> tuple[Array, Array, Array]:
    """The (T, m) scores, the information, and the H of the fit's `cov_type`."""
    loss, phi = _last_loss(plan, inputs, controls, fit)
    scores = scores_at(loss, phi)
    curvature = loss.derivatives(loss.at(phi)).hessian if plan.cov_type == "hessian" else scores.information
    return scores.by_row, as_dense(scores.information), as_dense(curvature)


class Pulses(NamedTuple):
    """A fit, and what a pulse in each cell would do to it."""

    status: Any
    params: Any
    fitted: Any  # (T, n)
    scores: Any  # (T, n)
    gains: Any  # (T, n): about how much a cell's own residual counts in its score
    memory: Any  # (n,): about what share of a pulse the past means carry into the next row


def fit_with_pulses(plan: Plan, inputs: Inputs, controls: Controls) -> Pulses:
    """The design's last column is 0 and has the coefficient 1, so one pass backwards scores all its cells."""
    fit = run_stages(plan, inputs, controls)
    working = fit.working
    assert working is not None
    weighted = (controls.reweightings > 0) & ~controls.quasi_later
    variance = jnp.where(weighted, working.variance, 1)
    finished = Finished(
        fit.params, weighted, variance, working.variance_parameters, working.correlation, fit.floored > 0
    )
    loss, phi = _last_loss(plan, inputs, controls, finished)
    recursion, sample = loss.recursion, loss.sample
    assert sample.exog is not None
    design = sample.exog

    def means(probe: Cells) -> Cells:
        probed = sample._replace(exog=design.at[..., -1].set(probe))
        return recursion.mean(recursion.scan(recursion.prepare(phi), probed), sample)

    nothing = jnp.zeros_like(sample.y)
    mean, backwards = jax.vjp(means, nothing)
    weights, predictors = weights_at(loss, mean), recursion.link.predictor(mean / sample.size)
    slopes = with_slope(lambda at: recursion.mean(at, sample), predictors)[1]
    reach = jax.vmap(partial(recursion.added, recursion.prepare(phi)))(design, predictors, nothing + _SMALL_EFFECT)
    direct, lasting = slopes * reach / _SMALL_EFFECT, jax.jvp(means, (nothing,), (nothing + 1,))[1]
    memory = jnp.where(recursion.groups > 1, 0, 1 - sample.average(direct) / sample.average(lasting))
    gains = jnp.where(recursion.groups > 1, sample.used, weights.scale**2 * direct)
    return Pulses(fit.status, fit.params, fit.fitted, backwards(weights.apply(sample.y - mean))[0], gains, memory)
