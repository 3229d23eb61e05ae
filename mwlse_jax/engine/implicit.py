"""The derivatives of an estimate, by the implicit function theorem at each stage's solution.

A stage solves g(θ, data, weights) = 0, so dθ = −(∂g/∂θ)⁻¹ dg, with the parameters on a bound held
there. Its weights, and its stand-ins for gaps, move with the stage before.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from mwlse_jax.core.types import Cells, Theta
from mwlse_jax.engine.covariance import infer, weights_at
from mwlse_jax.engine.loss import Loss
from mwlse_jax.engine.plan import Controls, Inputs, Plan
from mwlse_jax.engine.recursion import Limits
from mwlse_jax.engine.result import Estimate
from mwlse_jax.engine.rollout import mean_of, run_over
from mwlse_jax.engine.stages import PILOTS, Progress, Stages
from mwlse_jax.engine.weights.gaps import predict_gaps, stand_in_lines
from mwlse_jax.engine.weights.variances import dispersion

_ON_A_BOUND = 1e4  # epsilons: what a change of basis and back may leave between the two


def run_with_trail(
    plan: Plan, reweightings: int, inputs: Inputs, controls: Controls
) -> tuple[Estimate, Array]:
    """As `run_stages`, and θ of each pilot and stage. The last row has any further ones too."""
    stages = Stages(plan, inputs, controls)

    def advance(both: tuple[Progress, Array]) -> tuple[Progress, Array]:
        (before, trail), after = both, stages.advance(both[0])
        later = jnp.arange(-PILOTS, reweightings + 1) >= jnp.minimum(before.stage, reweightings)
        first = before.stage == stages.first_number
        return after, jnp.where((later | first)[:, None], after.last.params, trail)

    empty = jnp.zeros((PILOTS + reweightings + 1, plan.recursion.size), inputs.y.dtype)
    state, trail = lax.while_loop(lambda both: both[0].more, advance, (stages.beginning, empty))
    return stages.finish(state), trail


def _gradient(loss: Loss, phi: Theta) -> Theta:
    """J'W(λ − y). The deviance's own slope is cut off at y = 0, and would not move with y there."""
    recursion, sample = loss.recursion, loss.sample

    def means(at: Theta) -> tuple[Cells, Array]:
        predictors = run_over(recursion, at, sample).predictors
        floor = jnp.zeros((), at.dtype) if loss.floor is None else loss.floor.value(at, predictors)
        mean = mean_of(recursion, predictors, sample)
        return mean, floor if loss.barrier is None else floor + loss.barrier.value(mean)

    (mean, floor), backwards = jax.vjp(means, phi)
    return backwards((weights_at(loss, mean).apply(mean - sample.y), jnp.ones_like(floor)))[0]


def _moving_root(gradient: Callable[[Theta], Theta], phi: Theta, space: Limits) -> Theta:
    """The solution `phi`, with the derivatives that keep its Karush-Kuhn-Tucker conditions true."""
    near = _ON_A_BOUND * jnp.finfo(phi.dtype).eps
    bound = jnp.where(phi - space.lower < space.upper - phi, space.lower, space.upper)
    held = jnp.abs(phi - bound) <= near * jnp.abs(phi)
    tight = space.rows @ phi >= space.ceilings - near**0.5
    rows = space.rows * tight[:, None]
    hessian = jax.jacfwd(gradient)(phi)
    top = jnp.where(
        held[:, None], jnp.eye(len(phi), len(phi) + len(rows)), jnp.hstack([hessian, rows.T])
    )
    matrix = jnp.vstack([top, jnp.hstack([rows, jnp.diag(~tight)])]).astype(phi.dtype)
    sizes = jnp.abs(jnp.diag(matrix))
    scale = jnp.where(sizes > 0, sizes, 1) ** -0.5
    # A pseudo-inverse, so that a parameter that is not identified does not spoil the others.
    inverse = jnp.linalg.pinv(lax.stop_gradient(matrix * scale * scale[:, None]))
    inverse = lax.stop_gradient(inverse * scale * scale[:, None])
    slope = gradient(phi)

    def step(multipliers: Array) -> Array:
        stationary = jnp.where(held, phi - jnp.where(held, bound, 0), slope + multipliers @ rows)
        return -inverse @ jnp.append(stationary, rows @ phi - tight * space.ceilings)

    move = step(lax.stop_gradient(step(jnp.zeros(len(rows), phi.dtype))[len(phi) :]))[: len(phi)]
    return phi + move - lax.stop_gradient(move)


def replayed(
    plan: Plan, inputs: Inputs, controls: Controls, found: Estimate, trail: Array, *, settled: bool
) -> Estimate:
    """`found` as a differentiable function of the inputs and the controls.

    If it has `settled`, its last weights come from the last estimate itself.
    """
    stages, recursion = Stages(plan, inputs, controls), plan.recursion
    basis, sample = stages.solver_basis, stages.sample

    def after(state: Progress, phi: Theta, *, reweight: bool) -> tuple[Progress, Cells]:
        own = stages.loss(state, basis).sample
        if stages.predicts_gaps:
            completed = predict_gaps(recursion, phi, own)
            state = state._replace(stand_in=stand_in_lines(recursion, completed, sample))
            fitted = mean_of(recursion, completed.predictors, sample)
        else:
            fitted = mean_of(recursion, run_over(recursion, phi, own).predictors, sample)
        if reweight:
            origin = state.first._replace(fitted=jnp.where(state.stage, state.first.fitted, fitted))
            weights, working = stages.reweight((fitted, origin.fitted))
            state = state._replace(weights=weights, working=working, first=origin)
        return state._replace(stage=state.stage + 1), fitted

    def gradient(state: Progress, own_weights: bool, phi: Theta) -> Theta:
        state = after(state, phi, reweight=True)[0] if own_weights else state
        return _gradient(stages.loss(state, basis), phi)

    def described(state: Progress, stage: Estimate, phi: Theta, fitted: Cells) -> Estimate:
        loss, theta = stages.loss(state, stages.basis), basis.stated(phi)
        at = loss.at(stages.basis.orthogonal(theta))
        errors = infer(loss, at, stages.errors(state), controls.free, stages.basis, None)
        return stage._replace(
            params=theta,
            bse=errors.bse,
            cov=errors.cov,
            influence=errors.influence,
            objective=loss.reported(fitted),
            fitted=fitted,
            dispersion=dispersion(recursion.family, sample, fitted),
        )

    first, last = -PILOTS * stages.predicts_gaps, len(trail) - PILOTS - 1
    state = stages.beginning._replace(stage=jnp.int32(first), restrained=found.floored > 0)
    results = {}
    for number in range(first, last + 1):
        own_weights = settled and number == last
        solution = lax.stop_gradient(basis.orthogonal(trail[PILOTS + number]))
        phi = _moving_root(partial(gradient, state, own_weights), solution, stages.space)
        # Where the solver has not reached a solution, the theorem says nothing.
        phi = solution + (phi - solution) * jnp.where(found.converged, 1, jnp.nan)
        state = after(state, phi, reweight=True)[0] if own_weights else state
        following, fitted = after(state, phi, reweight=0 <= number < last)
        results[number], state = (state, phi, fitted), following
    assert found.first_stage is not None
    first_stage = described(results[0][0], found.first_stage, *results[0][1:])
    return described(results[last][0], found, *results[last][1:])._replace(first_stage=first_stage)
