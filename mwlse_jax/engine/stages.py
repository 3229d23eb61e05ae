"""The estimator: fit, build weights from the residuals, and fit again.

    first stage    θ̂ = argmin Σ_t |Y_t − λ_t(θ)|², or the QMLE
    weights        W_t = V_t⁻¹, with V_t a working covariance from the residuals at θ̂
    second stage   θ̃ = argmin Σ_t (Y_t − λ_t(θ))' W_t (Y_t − λ_t(θ))

`run_stages` loops over `Stages.advance`, which is one fit and then one `reweight`.
"""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mwlse_jax.core.status import Status
from mwlse_jax.core.types import Cells, Scalar
from mwlse_jax.core.xla import lanes
from mwlse_jax.core.xla.small_matrices import first_lowest
from mwlse_jax.engine.basis import Basis, orthogonal_basis
from mwlse_jax.engine.covariance import Errors, Inference, hidden_by_gaps, infer, with_nan_for
from mwlse_jax.engine.derivatives.steps import is_separable
from mwlse_jax.engine.facets import Crossed, Shrinkable
from mwlse_jax.engine.guards import at_the_edge, lifted, needs_barrier
from mwlse_jax.engine.loss import Loss
from mwlse_jax.engine.plan import (
    SEARCHED_STARTS,
    Controls,
    Inputs,
    Plan,
    borrowing,
    build_sample,
    inestimable,
)
from mwlse_jax.engine.recursion import Limits
from mwlse_jax.engine.result import Estimate, blank_estimate
from mwlse_jax.engine.rollout import mean_of
from mwlse_jax.engine.sample import Sample, StandIn
from mwlse_jax.engine.shrinkage import Comparison
from mwlse_jax.engine.solvers import minimize
from mwlse_jax.engine.solvers.problem import Point, Problem, Solution
from mwlse_jax.engine.solvers.quadratic import constrained_step
from mwlse_jax.engine.sparsity import dropped_effects
from mwlse_jax.engine.spreads import (
    Prior,
    first_prior,
    prior_change,
    shrinkage_result,
    updated_prior,
)
from mwlse_jax.engine.weights.gaps import predict_gaps, predicts_gaps, stand_in_lines
from mwlse_jax.engine.weights.operator import Weights
from mwlse_jax.engine.weights.variances import dispersion
from mwlse_jax.engine.weights.working import Working

# Reweighting has settled when no estimate moves by more than this many standard errors, in units of
# √tol.
_SETTLED_CHANGE = 0.1
# A fit that ignores an outbreak has a small mean there, and so gives those rows a vast weight in
# the next, which then fits little else. So the weights take at least this share of the QMLE's mean.
_LEAST_OF_FIRST = 0.5
# A row sum this near to its ceiling, in units of √epsilon, is on it.
_TIGHT_ROW = 0.1
# Pilot fits only impute the gaps. Each shrinks the bias by about the share of cells
# that are missing, so with a tenth missing two leave a hundredth.
PILOTS = 2
# The REML iterations ("rounds") of shrinkage have converged when no shrinkage factor
# λ/(λ + information) changes by more than this. That moves an estimate by about as many standard
# errors, and usually takes under ten rounds.
_SETTLED_SHARE, _MOST_ROUNDS = 0.005, 40
# Damping against oscillation: the first rounds take full steps in log τ², and each later step is
# this share of the one before.
_FULL_PACE_ROUNDS, _PACE_FACTOR = 4, 0.8
# While the penalty still changes, solving exactly would be wasted. A round then stops at this
# tolerance, and the very first after this many steps.
_ROUGH_TOLERANCE, _FIRST_ROUND_STEPS = 1e-4, 8


class Progress(NamedTuple):
    """What one stage hands to the next."""

    stage: Scalar  # the number of the next stage: 0 is the first, and pilots come before it
    stand_in: StandIn | None  # for the gaps in the next stage
    restrained: Scalar  # whether a fit has reached the floor
    weights: Weights  # for the next stage
    working: Working  # what they were built from
    prior: Prior | None  # of the shrinkage
    first: Estimate
    last: Estimate
    more: Scalar  # whether there is a next stage


class _Round(NamedTuple):
    """One minimisation under the penalty of `prior`."""

    number: Scalar
    settled: Scalar
    solution: Solution
    start_gaps: Array
    prior: Prior


def first_stage_operator(sample: Sample, given: Array | None) -> Weights:
    used = sample.used.astype(sample.y.dtype)
    if given is None:
        return Weights.diagonal(used if sample.weights is None else used * jnp.sqrt(sample.weights))
    return Weights.diagonal(used * jnp.sqrt(given)) if given.ndim == 2 else Weights(used, given)


def _best_of(
    plan: Plan, problem: Problem, starts: Array, controls: Controls, near: Array | bool = False
) -> tuple[Solution, Array]:
    """The lowest minimum from the `starts`, and how far above it each start ended."""

    def solve(start: Array) -> Solution:
        warm = near if len(starts) == 1 else False
        return minimize(plan.solver, problem, start, controls.tol, controls.maxiter, warm)

    if len(starts) == 1:
        return solve(starts[0]), jnp.zeros(1, starts.dtype)
    ends = lax.map(solve, starts)
    converged = ends.status == 0
    values = jnp.where(
        (converged | ~converged.any()) & jnp.isfinite(ends.value), ends.value, jnp.inf
    )
    best = first_lowest(values)
    excess = (ends.value - values[best]) / problem.magnitude(values[best])
    return jax.tree.map(lambda part: part[best], ends), jnp.where(converged, excess, jnp.nan)


def _on_bound(space: Limits, theta: Array) -> Array:
    tight = space.rows @ theta >= space.ceilings - jnp.finfo(theta.dtype).eps ** 0.5 * _TIGHT_ROW
    return (
        (theta <= space.lower)
        | (theta >= space.upper)
        | (tight[:, None] & (space.rows != 0)).any(0)
    )


def _space(plan: Plan, sample: Sample, controls: Controls) -> Limits:
    """The bounds, with fixed parameters pinned.

    A row sum without any free parameter is given a ceiling that it cannot reach.
    """
    space, free = plan.recursion.params.space(sample), controls.free
    if plan.raising:
        slopes = np.isin(
            np.arange(len(free)), plan.recursion.params.regressions[0].parameters[:, 1:]
        )
        space = space._replace(lower=jnp.where(slopes, 0, space.lower))
    lower, upper = (jnp.where(free, bound, controls.fixed) for bound in (space.lower, space.upper))
    unreachable = space.rows @ jnp.where(free, 0, controls.fixed) + 1
    ceilings = jnp.where(((space.rows != 0) & free).any(1), space.ceilings, unreachable)
    return Limits(lower, upper, space.rows, ceilings)


def _with_first(starts: Array, first: Array) -> Array:
    return jnp.concatenate([first[None], starts[1:]])


def _starts(plan: Plan, sample: Sample, controls: Controls, space: Limits, basis: Basis) -> Array:
    """(starts, m) in the solver's basis, all feasible. The first is the user's, if there is one."""
    starts, free = (
        plan.recursion.params.starts(sample, max(plan.n_starts, SEARCHED_STARTS)),
        controls.free,
    )
    starts = _with_first(starts[: plan.n_starts], starts[controls.nth_start])
    given = basis.orthogonal(jnp.where(free, controls.start, controls.fixed))
    starts = jnp.where(
        free, _with_first(starts, jnp.where(jnp.isnan(controls.start[0]), starts[0], given)), 0
    )
    # A given start may pass a row sum, or what the fixed parameters leave of it.
    room = space.ceilings - space.rows @ jnp.where(free, 0, controls.fixed)
    starts /= (starts @ space.rows.T / room).max(1, initial=1, keepdims=True)
    starts = jnp.clip(starts, space.lower, space.upper)
    return _with_first(starts, lifted(plan.recursion, sample, starts[0], free))


def _restricted(
    space: Limits, starts: Array, restrictions: tuple[Array, Array], basis: Basis
) -> tuple[Limits, Array]:
    """The space under Rθ = r, as two inequalities, and the starts' nearest points in it."""
    identity = jnp.eye(starts.shape[1], dtype=starts.dtype)
    matrix, targets = restrictions[0] @ basis.stated(identity).T, restrictions[1]
    rows = jnp.concatenate([space.rows, matrix, -matrix])
    ceilings = jnp.concatenate([space.ceilings, targets, -targets])

    def nearest(start: Array) -> Array:
        room = (space.lower - start, space.upper - start, rows, ceilings - rows @ start)
        move = constrained_step(identity, jnp.zeros_like(start), *room).move
        return jnp.clip(start + move, space.lower, space.upper)

    return Limits(space.lower, space.upper, rows, ceilings), lax.map(nearest, starts)


class Stages:
    """One fit's loop over its stages.

    `beginning` is the first state, `advance` runs a stage, and `finish` gives the result.

    The stages are any pilots, the first stage, and the reweighted ones. They differ only in traced
    values, so the solver is compiled once.
    """

    def __init__(self, plan: Plan, inputs: Inputs, controls: Controls, brief: bool = False) -> None:
        recursion = plan.recursion
        self.plan, self.controls = plan, controls
        self.brief = brief and not plan.bordered and plan.kinds is None
        self.sample = sample = build_sample(recursion, inputs, controls.init, gaps=plan.gaps)
        self.first_weights = first_stage_operator(sample, inputs.first_weights)
        # Least squares with free signs is the paper's, whose means may leave the range.
        self.guarded = controls.quasi_first | recursion.params.nonnegative
        self.judged = controls.free | controls.tested
        self.basis = orthogonal_basis(recursion, sample, self.judged)
        # A value that the solver holds or bounds refers to the covariates as they were stated.
        basis = Basis() if plan.raising else orthogonal_basis(recursion, sample, controls.free)
        space = _space(plan, basis.applied_to(sample), controls)
        starts = _starts(plan, basis.applied_to(sample), controls, space, basis)
        if controls.restrictions is not None:
            space, starts = _restricted(space, starts, controls.restrictions, basis)
        self.solver_basis, self.space, self.starts = basis, space, starts
        self.predicts_gaps = plan.gaps and predicts_gaps(recursion)
        inside = jnp.arange(len(inputs.y)) < inputs.length
        has_gaps = self.predicts_gaps and (jnp.isnan(inputs.y).any(1) & inside).any()
        # The number of the stage that runs first: negative if there are pilots.
        self.first_number = jnp.where(has_gaps, jnp.int32(-PILOTS), jnp.int32(0))
        self._reweight = jax.jit(self.reweight, inline=True)  # traced once, for its shapes too
        self.beginning = self._begin()

    def _begin(self) -> Progress:
        recursion, sample = self.plan.recursion, self.sample
        blank = blank_estimate(self.plan, sample)
        blank = blank._replace(influence=None) if self.brief else blank
        shapes = jax.eval_shape(self._reweight, (sample.y, sample.y))[1]
        working = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), shapes)
        means_alone = StandIn(jnp.zeros_like(sample.y), jnp.ones_like(sample.y))
        lost = inestimable(
            recursion, sample, self.controls.free, borrowing(self.plan, self.controls)
        )
        admitted = recursion.family.given(sample.size).admits(sample.y)
        usable, kinds = admitted.all() & ~lost.any(), self.plan.kinds
        return Progress(
            self.first_number,
            means_alone if self.predicts_gaps else None,
            jnp.array(False),
            self._in_common_form(self.first_weights),
            working,
            None if kinds is None else first_prior(kinds, sample, self.starts[0]),
            blank,
            blank,
            usable,
        )

    def advance(self, state: Progress) -> Progress:
        stage, controls = state.stage, self.controls
        result, stand_in, prior = self._fit(state)
        settled = (stage > 1) & self._has_settled(result, state.last)
        more = (stage < controls.reweightings) & ~settled & (result.status != Status.NOT_FINITE)
        first = lanes.pick(stage <= 0, result, state.first)
        weights, working = lanes.cond(
            more & (stage >= 0),
            partial(lanes.fused_if_small, self._reweight),
            lambda _: (state.weights, state.working),
            (result.fitted, first.fitted),
        )
        unsettled = controls.must_settle & ~settled & result.converged & (stage > 0)
        last = result._replace(
            status=jnp.where(unsettled, jnp.int32(Status.REWEIGHTING_UNSETTLED), result.status)
        )
        more &= working.status == 0
        onward = Progress(
            stage + 1, stand_in, state.restrained, weights, working, prior, first, last, more
        )
        if not self.plan.recursion.link.needs_floor:
            return onward
        # The first fit to reach the floor starts all stages anew, restrained. If all parameters are
        # fixed, there is nothing to restrain.
        anew = (result.floored > 0) & ~state.restrained & controls.free.any()
        return lanes.pick(anew, self.beginning._replace(restrained=jnp.array(True)), onward)

    def finish(self, state: Progress) -> Estimate:
        first, last = self._with_hidden_collinearity(state.first, state.last)
        status = jnp.where(
            last.converged & ~first.converged, jnp.int32(Status.FIRST_STAGE_FAILED), last.status
        )
        # Without valid weights there is no second stage, and the first must not pass for it.
        refused = state.working.status != 0
        last = lanes.pick(refused, self.beginning.last, last)
        status = jnp.where(refused, state.working.status, status)
        # `floored` is positive exactly if the fit was restrained, even if no mean ends below the
        # floor.
        first, last = (
            one._replace(floored=jnp.maximum(one.floored, 1) * state.restrained)
            for one in (first, last)
        )
        return last._replace(
            status=status, converged=status == 0, first_stage=first, working=state.working
        )

    def _fit(self, state: Progress) -> tuple[Estimate, StandIn | None, Prior | None]:
        """One stage: minimise the loss, work out the covariance, and predict the gaps anew."""
        plan, recursion, free = self.plan, self.plan.recursion, self.controls.free
        loss, solved = self.loss(state, self.basis), self.loss(state, self.solver_basis)
        prior, bias, stand_in = None, None, None
        if state.prior is None:
            problem = self._as_solved(solved, state.stage).problem(self.space, free)
            again = (state.stage != self.first_number) & (state.stage != 1)  # nearly the same loss
            solution, start_gaps = _best_of(
                plan,
                problem,
                self._starts_of(state),
                self.controls,
                again | self.controls.tested.any(),
            )
        else:
            solution, start_gaps, prior = self._shrink(solved, state.prior, state)
            loss = replace(loss, penalty=prior.penalty(self._comparison(prior.theta, self.basis)))
            bias = self.solver_basis.stated(prior.bias)
        theta = self.solver_basis.stated(solution.params)
        phi = self.basis.orthogonal(theta)
        predictors, point = solution.work, Point(phi, solution.value, solution.work)
        inference = lanes.fused_if_small(lambda at: self._infer(state, loss, at, bias), point)
        held_up = loss.floor.in_predictors(predictors)[1] if loss.floor else 0
        if self.predicts_gaps:
            completed = predict_gaps(recursion, phi, loss.sample)
            stand_in = stand_in_lines(recursion, completed, self.sample)
            predictors = completed.predictors
        fitted = mean_of(recursion, predictors, self.sample)
        result = Estimate(
            params=theta,
            objective=loss.reported(fitted),
            fitted=fitted,
            floored=jnp.sum(held_up > 0, dtype=jnp.int32),
            converged=solution.status == 0,
            status=solution.status,
            iterations=solution.iterations,
            dispersion=dispersion(recursion.family, self.sample, fitted),
            on_bound=_on_bound(self.space, solution.params) & free,
            start_gaps=start_gaps,
            stages=state.stage + 1,
            **inference._asdict(),
        )
        if prior is not None and loss.penalty is not None and bias is not None:
            stated, spreads = prior._replace(bias=bias), self.controls.spreads
            shrunk = shrinkage_result(loss.penalty, stated, phi, result, self.basis, spreads)
            result = result._replace(shrunk=shrunk)
        return result, stand_in, prior

    def _infer(self, state: Progress, loss: Loss, at: Point, bias: Array | None) -> Inference:
        """Only the first stage, and those that may be the last, get a covariance."""
        controls, blank = self.controls, self.beginning.last

        def inferred() -> Inference:
            whole = infer(loss, at, self.errors(state), self.judged, self.basis, bias)
            return whole._replace(influence=None) if self.brief else whole

        wanted = state.stage >= jnp.minimum(controls.reweightings, 2)
        return lanes.cond(
            wanted | ((state.stage == 0) & ~controls.tested.any()),
            inferred,
            lambda: Inference(*(getattr(blank, name) for name in Inference._fields)),
        )

    def _shrink(self, loss: Loss, prior: Prior, state: Progress) -> tuple[Solution, Array, Prior]:
        """One stage under shrinkage: update the penalty and minimise, until it settles."""
        controls, starts, free = self.controls, self._starts_of(state), self.controls.free

        def one_round(last: _Round) -> _Round:
            phi = last.solution.params
            very_first = (last.number == 0) & (state.stage == self.first_number)
            comparison = self._comparison(phi, self.solver_basis)
            # The spreads do not move in the very first round, since starting values say nothing
            # about them.
            pace = jnp.where(
                very_first, 0, _PACE_FACTOR ** jnp.maximum(last.number + 1 - _FULL_PACE_ROUNDS, 0)
            ).astype(phi.dtype)
            prior = updated_prior(loss, phi, comparison, last.prior, controls, self.sample, pace)
            settled = (last.number > 1) & ~(prior_change(last.prior, prior) > _SETTLED_SHARE)
            problem = replace(loss, penalty=prior.penalty(comparison)).problem(self.space, free)
            exact, few = (
                settled | (self.plan.solver != "newton"),
                jnp.minimum(controls.maxiter, _FIRST_ROUND_STEPS),
            )
            how = controls._replace(
                tol=jnp.where(exact, controls.tol, _ROUGH_TOLERANCE),
                maxiter=jnp.where(very_first, few, controls.maxiter),
            )
            found, gaps = _best_of(
                self.plan, problem, _with_first(starts, phi), how, last.number > 0
            )
            found = found._replace(iterations=found.iterations + last.solution.iterations)
            return _Round(last.number + 1, settled, found, gaps, prior)

        def running(last: _Round) -> Scalar:
            failed = last.solution.status == Status.NOT_FINITE
            return ~last.settled & (last.number < _MOST_ROUNDS) & ~failed

        zero, no_gaps = jnp.int32(0), jnp.zeros(len(starts), starts.dtype)
        unsolved = Solution(starts[0], no_gaps[0], zero, zero, jnp.zeros_like(self.sample.y))
        end = lax.while_loop(
            running, one_round, _Round(zero, jnp.array(False), unsolved, no_gaps, prior)
        )
        unsettled = ~end.settled & (end.solution.status == 0)
        status = jnp.where(unsettled, jnp.int32(Status.REWEIGHTING_UNSETTLED), end.solution.status)
        return end.solution._replace(status=status), end.start_gaps, end.prior

    def _comparison(self, at: Array, basis: Basis) -> Comparison:
        """`at` is in the solver's basis."""
        assert self.plan.kinds is not None
        theta = self.solver_basis.stated(at)
        own, spreads = cast(Shrinkable, self.plan.recursion), self.controls.spreads
        return Comparison.around(theta, own, self.plan.kinds, self.sample, basis, spreads)

    def errors(self, state: Progress) -> Errors:
        controls = self.controls
        # Under a null, a decisive row's own residual is the evidence, and no measure of noise.
        unweighted = (state.stage <= 0) & ~controls.quasi_first & ~controls.tested.any()
        return Errors(self.plan.cov_type, controls.corrected, state.working.overfit, unweighted)

    def loss(self, state: Progress, basis: Basis) -> Loss:
        quasi = jnp.where(state.stage <= 0, self.controls.quasi_first, self.controls.quasi_later)
        inverse_size = state.working.variance_parameters if self.plan.nbinom_qmle else None
        sample = basis.applied_to(self.sample)._replace(stand_in=state.stand_in)
        return Loss(
            self.plan.recursion,
            sample,
            state.weights,
            quasi,
            inverse_size,
            state.restrained,
            self.plan.bordered,
            guarded=self.guarded,
            before=jnp.where((state.stage > 0) & self.controls.quasi_first, state.last.fitted, 0),
        )

    def _starts_of(self, state: Progress) -> Array:
        """A stage starts where the one before ended.

        Only a start that the user gave is used again for the second stage.
        """
        afresh = (state.stage == self.first_number) | (
            (state.stage == 1) & ~jnp.isnan(self.controls.start[0])
        )
        ended = self.solver_basis.orthogonal(state.last.params)
        return _with_first(self.starts, jnp.where(afresh, self.starts[0], ended))

    def _as_solved(self, loss: Loss, stage: Scalar) -> Loss:
        """The loss that the solver gets.

        If the first stage's loss splits into one for each series, they are scaled to the same size.
        That moves no estimate, and keeps the solver from stopping when only the largest series has
        converged.
        """
        apart = is_separable(self.plan.recursion, self.plan.gaps) and self.plan.recursion.n > 1
        if not apart or self.controls.restrictions or self.first_weights.coupling.ndim > 1:
            return loss
        return replace(loss, weights=lanes.pick(stage <= 0, loss.balanced(), loss.weights))

    def _has_settled(self, result: Estimate, before: Estimate) -> Scalar:
        """Whether no estimate has moved by more than a small share of its standard error."""
        if result.information is None:
            curvature = jnp.nan_to_num(result.bse**-2)
        else:
            curvature = jnp.diag(result.information)
        change = jnp.abs(result.params - before.params) * jnp.sqrt(curvature)
        error = jnp.sqrt(jnp.nanmax(curvature * result.bse**2, initial=0))
        if self.plan.kinds is not None:
            return change.max() <= _SETTLED_SHARE * error
        return change.max() <= jnp.sqrt(self.controls.tol) * _SETTLED_CHANGE * error

    def reweight(self, means: tuple[Cells, Cells]) -> tuple[Weights, Working]:
        """From the `means` of the last stage and of the first."""
        (fitted, first), family = means, self.plan.recursion.family
        if self.plan.recipe.damped:
            least = _LEAST_OF_FIRST * first
            fitted = jnp.where(self.controls.quasi_first & (fitted < least), least, fitted)
        if needs_barrier(self.plan.recursion):
            fitted = jnp.where(self.guarded, at_the_edge(family, self.sample, fitted), fitted)
        weights, working = self.plan.recipe.build(family, self.sample, fitted, self.controls.trust)
        return self._in_common_form(
            self.first_weights if self.plan.nbinom_qmle else weights
        ), working

    def _in_common_form(self, weights: Weights) -> Weights:
        """All stages' weights have one shape, so that they share one compiled solver."""
        later = self.plan.recipe.rank(self.plan.recursion.family, self.plan.gaps)
        return weights.with_rank(max(self.first_weights.coupling.ndim, later))

    def _with_hidden_collinearity(
        self, first: Estimate, last: Estimate
    ) -> tuple[Estimate, Estimate]:
        """Marks as unidentified the parameters that only the stand-ins for gaps tell apart."""
        recursion, basis = self.plan.recursion, self.basis
        if not self.plan.gaps or is_separable(recursion, gaps=True):
            return first, last
        sample, phi = basis.applied_to(self.sample), basis.orthogonal(last.params)
        alone = self.controls.free & ~borrowing(self.plan, self.controls)
        hidden = hidden_by_gaps(recursion, sample, phi, alone, basis, wide=self.plan.bordered)

        def marked(stage: Estimate) -> Estimate:
            bse = jnp.where(hidden, jnp.nan, stage.bse)
            cov = None if stage.cov is None else with_nan_for(stage.cov, hidden)
            return stage._replace(bse=bse, cov=cov, unidentified=stage.unidentified | hidden)

        return marked(first), marked(last)


def run_stages(plan: Plan, inputs: Inputs, controls: Controls, brief: bool = False) -> Estimate:
    """Fit, rebuild the weights from the fit, and fit again as often as `controls` asks.

    A `brief` estimate may lack the rows' influence.
    """
    if plan.sparse:
        return _with_selection(plan, inputs, controls)
    stages = Stages(plan, inputs, controls, brief)
    return stages.finish(lax.while_loop(lambda state: state.more, stages.advance, stages.beginning))


def _with_selection(plan: Plan, inputs: Inputs, controls: Controls) -> Estimate:
    """The whole model's fit, and then that without the cross effects that the lasso drops.

    Those are 0 and have no variance. The first stage that is reported is the whole model's.
    """
    recursion, rows = cast(Crossed, plan.recursion), inputs.length - plan.recursion.lags

    def once(own: Controls, selecting: Scalar) -> tuple[Controls, tuple[Estimate, Array]]:
        found = run_stages(replace(plan, sparse=False), inputs, own)
        dropped = lanes.cond(
            selecting & found.converged & (controls.reweightings > 0),
            lambda: dropped_effects(recursion, found, own.free, controls.penalty, rows),
            lambda: jnp.zeros_like(own.free),
        )
        fixed, start = jnp.where(dropped, 0, own.fixed), jnp.where(dropped, 0, found.params)
        return own._replace(fixed=fixed, start=start), (found, dropped)

    # A scan, so that both fits share one compiled solver.
    both = lax.scan(once, controls, jnp.array([True, False]))[1]
    (whole, dropped), (refit, _) = (jax.tree.map(itemgetter(turn), both) for turn in (0, 1))
    refit = refit._replace(
        bse=jnp.where(dropped, 0, refit.bse),
        cov=jnp.where(dropped | dropped[:, None], 0, refit.cov),
        first_stage=whole.first_stage,
    )
    return lanes.pick(dropped.any(), refit, whole)
