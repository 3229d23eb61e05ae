"""The scores of a finished fit, at its estimate and with its last weights."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mwlse_jax.base.types import Cells, Theta
from mwlse_jax.estimation.basis import Basis, orthogonal_basis
from mwlse_jax.estimation.covariance import invert_information, scores_at, weights_at
from mwlse_jax.estimation.inputs import Controls, Inputs, Plan, assemble
from mwlse_jax.estimation.loss import Loss
from mwlse_jax.estimation.stages import first_stage_operator
from mwlse_jax.weights.correlations import invert
from mwlse_jax.weights.gaps import complete, predicts_gaps, stand_in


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
    return (
        scores.by_row,
        scores.information,
        loss.derivatives(phi).hessian if plan.cov_type == "hessian" else scores.information,
    )


def pulse_scores(plan: Plan, inputs: Inputs, controls: Controls, fit: Finished, residuals: Array) -> Array:
    """For each of the (B, T, n) sets of residuals, the score of a pulse in each cell, net of the estimated parameters.

    The design's last column is 0 and has the coefficient 1, so one pass backwards gives the derivative in all its
    cells.
    """
    loss, phi = _last_loss(plan, inputs, controls, fit)
    recursion, sample, free = loss.recursion, loss.sample, controls.free
    assert sample.exog is not None
    design = sample.exog

    def means(at: Theta, probe: Cells) -> Cells:
        return recursion.mean(
            recursion.scan(recursion.prepare(at), sample._replace(exog=design.at[..., -1].set(probe))), sample
        )

    nothing = jnp.zeros_like(sample.y)
    mean, backwards = jax.vjp(means, phi, nothing)
    weights = weights_at(loss, mean)
    inverse = invert_information(scores_at(loss, phi).information, None, free, Basis())[0]

    def net(errors: Cells) -> Cells:
        step = inverse @ backwards(weights.apply(errors))[0]
        explained = jax.jvp(lambda at: means(at, nothing), (phi,), (step,))[1]
        return backwards(weights.apply(errors - explained))[1]

    return jax.vmap(net)(residuals)
