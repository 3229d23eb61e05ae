"""The one estimation path: a loop over stages around a single solver."""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from mwlse_jax.backend.small_matrices import first_lowest
from mwlse_jax.base.status import Status
from mwlse_jax.base.types import Cells, Scalar
from mwlse_jax.estimation.covariance import infer
from mwlse_jax.estimation.estimate import Estimate, blank_estimate
from mwlse_jax.estimation.inputs import Controls, Inputs, Plan, assemble
from mwlse_jax.estimation.loss import Loss
from mwlse_jax.recursions.recursion import Limits, Recursion
from mwlse_jax.recursions.sample import Sample
from mwlse_jax.solvers import minimize
from mwlse_jax.solvers.problem import Problem, Solution
from mwlse_jax.weights.operator import Weights
from mwlse_jax.weights.working import Working, dispersion

Tree = TypeVar("Tree")
# Reweighting has settled when no estimate moves by more than this many standard errors, in units of √tol.
_SETTLED_CHANGE = 0.1
# A row sum this near to its ceiling, in units of √epsilon, is on it.
_TIGHT_ROW = 0.1


class _Progress(NamedTuple):
    """What one stage hands to the next."""

    stage: Scalar  # the number of the next stage, from 0
    weights: Weights  # for the next stage
    working: Working  # what they were built from
    first: Estimate
    last: Estimate
    more: Scalar  # whether there is a next stage


def _pick(condition: Array, chosen: Tree, other: Tree) -> Tree:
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
    tight = problem.rows @ theta >= problem.ceilings - jnp.finfo(theta.dtype).eps ** 0.5 * _TIGHT_ROW
    return (theta <= problem.lower) | (theta >= problem.upper) | (tight[:, None] & (problem.rows != 0)).any(0)


def _usable(recursion: Recursion, sample: Sample) -> Array:
    used = sample.used
    varies = jnp.where(used, sample.y, -jnp.inf).max(0) > jnp.where(used, sample.y, jnp.inf).min(0)
    return recursion.family.admits(sample.y).all() & varies.all()


def _space(recursion: Recursion, sample: Sample, controls: Controls) -> Limits:
    space, held = recursion.limits(sample), controls.held
    return space._replace(lower=jnp.where(held, 0, space.lower), upper=jnp.where(held, 0, space.upper))


def _starts(plan: Plan, sample: Sample, controls: Controls, space: Limits) -> Array:
    """(starts, m), all feasible. The first is the user's, if there is one."""
    starts = plan.recursion.starts(sample, plan.n_starts)
    starts = starts.at[0].set(jnp.where(jnp.isnan(controls.start), starts[0], controls.start))
    # A given start may pass a row sum.
    starts /= (starts @ space.rows.T / space.ceilings).max(1, initial=1, keepdims=True)
    return jnp.clip(starts, space.lower, space.upper)


@dataclass(frozen=True)
class _Stages:
    """The loop over stages, as `begin`, `advance` and `finish`."""

    plan: Plan
    controls: Controls
    sample: Sample
    first_weights: Weights
    space: Limits
    starts: Array

    def begin(self) -> _Progress:
        blank = blank_estimate(self.plan, self.sample)
        shapes = jax.eval_shape(self._reweight, self.sample.y)[1]
        working = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), shapes)
        usable = _usable(self.plan.recursion, self.sample)
        return _Progress(jnp.int32(0), self._in_common_form(self.first_weights), working, blank, blank, usable)

    def advance(self, state: _Progress) -> _Progress:
        stage, controls = state.stage, self.controls
        result = self._fit(state)
        settled = (stage > 1) & self._has_settled(result, state.last)
        more = (stage < controls.reweightings) & ~settled & (result.status != Status.NOT_FINITE)
        weights, working = lax.cond(more, self._reweight, lambda _: (state.weights, state.working), result.fitted)
        unsettled = controls.must_settle & ~settled & result.converged & (stage > 0)
        last = result._replace(status=jnp.where(unsettled, jnp.int32(Status.REWEIGHTING_UNSETTLED), result.status))
        first = _pick(stage == 0, result, state.first)
        return _Progress(stage + 1, weights, working, first, last, more & (working.status == 0))

    def finish(self, state: _Progress) -> Estimate:
        first_failed = state.last.converged & ~state.first.converged
        status = jnp.where(first_failed, jnp.int32(Status.FIRST_STAGE_FAILED), state.last.status)
        # Without valid weights there is no second stage, and the first must not pass for it.
        refused = state.working.status != 0
        last = _pick(refused, blank_estimate(self.plan, self.sample), state.last)
        status = jnp.where(refused, state.working.status, status)
        return last._replace(status=status, converged=status == 0, first_stage=state.first, working=state.working)

    def _fit(self, state: _Progress) -> Estimate:
        """One stage: minimise the loss under the state's weights, and infer."""
        plan, sample = self.plan, self.sample
        inverse_size = state.working.variance_parameters if plan.nbinom_qmle else None
        loss = Loss(plan.recursion, sample, state.weights, self.controls.quasi, inverse_size)
        problem = self._as_solved(loss, state.stage).problem(self.space)
        solution, start_gaps = _best_of(plan, problem, self._starts_of(state), self.controls)
        inference = infer(loss, solution.params, plan.cov_type)
        return Estimate(
            params=solution.params,
            bse=jnp.sqrt(jnp.diag(inference.cov)),
            objective=loss.reported(inference.fitted),
            converged=solution.status == 0,
            status=solution.status,
            iterations=solution.iterations,
            dispersion=dispersion(plan.recursion.family, sample, inference.fitted),
            on_bound=_on_bound(problem, solution.params),
            start_gaps=start_gaps,
            stages=state.stage + 1,
            **inference._asdict(),
        )

    def _starts_of(self, state: _Progress) -> Array:
        """A stage goes on from the one before, except that a user's start serves the first two."""
        afresh = (state.stage == 0) | ((state.stage == 1) & ~jnp.isnan(self.controls.start[0]))
        return self.starts.at[0].set(jnp.where(afresh, self.starts[0], state.last.params))

    def _as_solved(self, loss: Loss, stage: Scalar) -> Loss:
        """Where the first loss is a sum of separate ones, a large series must not stop the solver for a small one."""
        recursion = self.plan.recursion
        if not (recursion.separable(self.plan.gaps) and recursion.n > 1 and self.first_weights.coupling.ndim == 1):
            return loss
        return replace(loss, weights=_pick(stage == 0, loss.balanced(), loss.weights))

    def _has_settled(self, result: Estimate, before: Estimate) -> Scalar:
        curvature = jnp.diag(result.information)
        change = jnp.abs(result.params - before.params) * jnp.sqrt(curvature)
        spread = jnp.sqrt(jnp.nanmax(curvature * result.bse**2))
        return change.max() <= jnp.sqrt(self.controls.tol) * _SETTLED_CHANGE * spread

    def _reweight(self, fitted: Cells) -> tuple[Weights, Working]:
        weights, working = self.plan.recipe.build(self.plan.recursion.family, self.sample, fitted)
        return self._in_common_form(self.first_weights if self.plan.nbinom_qmle else weights), working

    def _in_common_form(self, weights: Weights) -> Weights:
        """All stages' weights have one shape, so that they share one compiled solver."""
        later = self.plan.recipe.rank(self.plan.recursion.family, self.plan.gaps)
        return weights.with_rank(max(self.first_weights.coupling.ndim, later))


def run_stages(plan: Plan, inputs: Inputs, controls: Controls) -> Estimate:
    """Fit, rebuild the weights from the fit, and fit again as often as `controls` asks."""
    sample = assemble(plan.recursion, inputs, controls.init, gaps=plan.gaps)
    space = _space(plan.recursion, sample, controls)
    first_weights = _first_weights(sample, inputs.first_weights)
    stages = _Stages(plan, controls, sample, first_weights, space, _starts(plan, sample, controls, space))
    return stages.finish(lax.while_loop(lambda state: state.more, stages.advance, stages.begin()))
