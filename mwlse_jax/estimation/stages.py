"""The one estimation path: a loop over stages around a single solver."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mwlse_jax.estimation.covariance import infer
from mwlse_jax.estimation.inputs import ArrayLike, Controls, Inputs, Plan, assemble
from mwlse_jax.estimation.loss import Loss
from mwlse_jax.kernels import first_lowest
from mwlse_jax.models.base import Recursion
from mwlse_jax.models.sample import Sample
from mwlse_jax.solvers import minimize
from mwlse_jax.solvers.problem import Problem, Solution
from mwlse_jax.status import Status
from mwlse_jax.weights.operator import Weights
from mwlse_jax.weights.working import Working, dispersion


class Estimate(NamedTuple):
    """One fit as arrays. `status` is a `Status` value, and 0 exactly when `converged`."""

    params: ArrayLike
    bse: ArrayLike
    cov: ArrayLike
    objective: ArrayLike
    converged: ArrayLike
    status: ArrayLike
    iterations: ArrayLike
    fitted: ArrayLike
    dispersion: ArrayLike
    on_bound: ArrayLike
    unidentified: ArrayLike
    information: ArrayLike
    influence: ArrayLike
    start_gaps: ArrayLike  # how far above the best start each one ended, relative to the loss; NaN if it failed
    stages: ArrayLike
    first_stage: Any = None
    working: Working | None = None


class _Progress(NamedTuple):
    stage: Array
    weights: Weights
    working: Working
    first: Estimate
    last: Estimate
    more: Array


def _pick(condition: Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def _first_weights(sample: Sample, given: Array | None) -> Weights:
    used = sample.used.astype(sample.y.dtype)
    if given is None:
        return Weights.diagonal(used)
    return Weights.diagonal(used * jnp.sqrt(given)) if given.ndim == 2 else Weights(used, given)


def _best_of(plan: Plan, problem: Problem, starts: Array, controls: Controls) -> tuple[Solution, Array]:
    def solve(start: Array) -> Solution:
        return minimize(plan.solver, problem, start, controls.tol, controls.maxiter)

    if len(starts) == 1:
        return solve(starts[0]), jnp.zeros(1, starts.dtype)
    ends = lax.map(solve, starts)
    converged = ends.status == 0
    values = jnp.where((converged | ~converged.any()) & jnp.isfinite(ends.value), ends.value, jnp.inf)
    best = first_lowest(values)
    gaps = (ends.value - values[best]) / problem.magnitude(values[best])
    return jax.tree.map(lambda part: part[best], ends), jnp.where(converged, gaps, jnp.nan)


def _on_bound(problem: Problem, theta: Array) -> Array:
    tight = problem.rows @ theta >= problem.ceilings - jnp.finfo(theta.dtype).eps ** 0.5 / 10
    return (theta <= problem.lower) | (theta >= problem.upper) | (tight[:, None] & (problem.rows != 0)).any(0)


def _usable(recursion: Recursion, sample: Sample) -> Array:
    used = sample.used
    varies = jnp.where(used, sample.y, -jnp.inf).max(0) > jnp.where(used, sample.y, jnp.inf).min(0)
    return recursion.family.admits(sample.y).all() & varies.all()


def run_stages(plan: Plan, inputs: Inputs, controls: Controls) -> Estimate:
    """Fit, rebuild the weights from the fit, and fit again as often as `controls` asks."""
    recursion, gaps = plan.recursion, plan.gaps
    sample = assemble(recursion, inputs, controls.init, gaps=gaps)
    first_weights = _first_weights(sample, inputs.first_weights)
    splits = recursion.separable(gaps) and recursion.n > 1 and first_weights.coupling.ndim == 1
    rank = max(first_weights.coupling.ndim, plan.recipe.rank(recursion.family, gaps))
    starts, usable = recursion.starts(sample, plan.n_starts), _usable(recursion, sample)
    space, start_given = recursion.limits(sample), ~jnp.isnan(controls.start[0])
    space = space._replace(
        lower=jnp.where(controls.held, 0, space.lower), upper=jnp.where(controls.held, 0, space.upper)
    )
    starts = starts.at[0].set(jnp.where(start_given, controls.start, starts[0]))
    # A given start may pass a row sum.
    starts /= (starts @ space.rows.T / space.ceilings).max(1, initial=1, keepdims=True)
    starts = jnp.clip(starts, space.lower, space.upper)

    def one_stage(stage: Array, weights: Weights, inverse_size: Array | None, start: Array) -> Estimate:
        loss = Loss(recursion, sample, weights, controls.quasi, inverse_size)
        solved = replace(loss, weights=_pick(stage == 0, loss.balanced(), weights)) if splits else loss
        problem = solved.problem(space)
        solution, start_gaps = _best_of(plan, problem, starts.at[0].set(start), controls)
        theta, inference = solution.params, infer(loss, solution.params, plan.cov_type)
        return Estimate(
            params=theta,
            bse=jnp.sqrt(jnp.diag(inference.cov)),
            objective=loss.reported(inference.fitted),
            converged=solution.status == 0,
            status=solution.status,
            iterations=solution.iterations,
            dispersion=dispersion(recursion.family, sample, inference.fitted),
            on_bound=_on_bound(problem, theta),
            start_gaps=start_gaps,
            stages=stage + 1,
            **inference._asdict(),
        )

    def reweight(fitted: Array) -> tuple[Weights, Working]:
        weights, working = plan.recipe.build(recursion.family, sample, fitted)
        return (first_weights if plan.nbinom_qmle else weights).with_rank(rank), working

    def advance(state: _Progress) -> _Progress:
        stage = state.stage
        start = jnp.where((stage == 0) | (start_given & (stage == 1)), starts[0], state.last.params)
        result = one_stage(stage, state.weights, state.working.variance_parameters if plan.nbinom_qmle else None, start)
        change = jnp.abs(result.params - state.last.params) * jnp.sqrt(jnp.diag(result.information))
        spread = jnp.sqrt(jnp.nanmax(jnp.diag(result.information) * result.bse**2))
        settled = (stage > 1) & (change.max() <= jnp.sqrt(controls.tol) * 0.1 * spread)
        more = (stage < controls.reweightings) & ~settled & (result.status != Status.NOT_FINITE)
        weights, working = lax.cond(more, reweight, lambda _: (state.weights, state.working), result.fitted)
        unsettled = controls.must_settle & ~settled & result.converged & (stage > 0)
        last = result._replace(status=jnp.where(unsettled, jnp.int32(Status.REWEIGHTING_UNSETTLED), result.status))
        return _Progress(
            stage + 1, weights, working, _pick(stage == 0, result, state.first), last, more & (working.status == 0)
        )

    blank = _blank(plan, sample)
    working = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), jax.eval_shape(reweight, sample.y)[1])
    state = _Progress(jnp.int32(0), first_weights.with_rank(rank), working, blank, blank, usable)
    state = lax.while_loop(lambda state: state.more, advance, state)
    first_failed = state.last.converged & ~state.first.converged
    status = jnp.where(first_failed, jnp.int32(Status.FIRST_STAGE_FAILED), state.last.status)
    # Without valid weights there is no second stage, and the first must not pass for it.
    refused = state.working.status != 0
    last, status = _pick(refused, blank, state.last), jnp.where(refused, state.working.status, status)
    return last._replace(status=status, converged=status == 0, first_stage=state.first, working=state.working)


def _blank(plan: Plan, sample: Sample) -> Estimate:
    """The estimate of a sample that was not fitted."""
    m, (rows, n) = plan.recursion.size, sample.y.shape

    def nan(*shape: int) -> Array:
        return jnp.full(shape, jnp.nan, sample.y.dtype)

    return Estimate(
        params=nan(m),
        bse=nan(m),
        cov=nan(m, m),
        objective=nan(),
        converged=jnp.array(False),
        status=jnp.int32(Status.UNUSABLE_DATA),
        iterations=jnp.int32(0),
        fitted=nan(rows, n),
        dispersion=nan(plan.recursion.d),
        on_bound=jnp.zeros(m, bool),
        unidentified=jnp.zeros(m, bool),
        information=nan(m, m),
        influence=nan(rows, m),
        start_gaps=nan(plan.n_starts),
        stages=jnp.int32(0),
    )
