"""A projected, damped Newton method, which takes several steps from a Hessian where it can."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mwlse_jax.core.status import Status
from mwlse_jax.core.types import Scalar, Theta
from mwlse_jax.core.xla import lanes
from mwlse_jax.core.xla.settings import on_a_cpu
from mwlse_jax.engine.derivatives import bordered
from mwlse_jax.engine.solvers import blocks
from mwlse_jax.engine.solvers.jaxopt_names import IterativeSolver, OptStep
from mwlse_jax.engine.solvers.problem import Derivatives, Point, Problem, first_that_holds
from mwlse_jax.engine.solvers.quadratic import Step, constrained_step

_RUNNING = -1  # the status until a `Status` is reached

# The damping follows the usual rules of a Levenberg-Marquardt or trust-region method. Its rates are
# tuning: they change how many steps a fit takes, which benchmarks/throughput.py shows, and hardly
# where it ends. The damping is added to the Hessian in scaled variables, whose diagonal is about 1.
_FIRST_DAMPING = 0.1  # shortens the first steps, without turning them into gradient steps
_MOST_DAMPING = 1e8  # a step that is this short and still fails is lost in rounding
# The least damping is the machine epsilon to this power. It keeps a singular Hessian solvable.
_LEAST_DAMPING_POWER = 0.75
# With less damping than epsilon to this power, a step is Newton's own and its promise is trusted.
_UNDAMPED_POWER = 0.3

# A step is taken if it achieves this share of the decrease that it promised (Armijo's rule).
_SUFFICIENT_DECREASE = 0.05
# After a failed step the damping grows, and faster while it is too small to change the step.
_GROWTH, _FAST_GROWTH, _INEFFECTIVE_DAMPING = 4, 30, 1e-5
# After a step the damping follows achieved / promised, as a trust region's radius does.
_GOOD_AGREEMENT, _POOR_AGREEMENT = 0.6, 0.25
_AFTER_GOOD, _AFTER_POOR = 0.2, 2  # the factors on the damping
# A promise this small means that the quadratic model holds, so the damping is dropped quickly.
_NEAR_MINIMUM, _AFTER_NEAR = 1e-5, 0.01
# A small promise ends the search only if the step is short too, in units of √tol: a flat valley
# promises little.
_SHORT_STEP = 30
# float64 sums carry about this many epsilons of rounding; float32 is held to one, or it would stop
# too early.
_ROUNDING_EPSILONS = 10
# Side by side, a pass takes this part of the fits. Smaller parts waste less work, and need more
# passes.
_ITERATION_PARTS, _ATTEMPT_PARTS = 8, 4

# A Hessian serves further steps, updated by BFGS, once a step promises so little. Earlier updates
# would change which minimum is found, in about 1% of fits with a full A.
_STALE_BELOW, _MOST_STALE_STEPS = 0.005, 5
_LOCAL = 1e-4  # only a Hessian whose first step promised less may end the search
# An updated Hessian converges only linearly. At its last rate, it must leave no more than this
# share of `tol`, so that it ends as near to the minimum as Newton's own step would.
_REMAINDER = 1e-6


class NewtonState(NamedTuple):
    iter_num: Array  # Hessians so far
    value: Array
    work: Any  # as in `Point`
    error: Array  # the decrease that the last step promised, relative to the value
    damping: Array  # a scalar; or (m,) if each block has its own
    status: Array


class Search(NamedTuple):
    """The steps from one Hessian."""

    point: Point
    at: Derivatives | None  # at that point, with the Hessian as updated; None if it never is
    promised: Array  # as `NewtonState.error`
    damping: Array  # for the next step
    steps: Array
    local: Array
    converged: Array
    going: Array
    step: Step | None  # the last one, if finding a step can pause


class Proposal(NamedTuple):
    params: Array
    promised: Array  # the relative decrease of the quadratic model; NaN if there is no step
    reach: Array  # the largest scaled change of a variable
    parts: Array  # (m,): of the promise; or infinite where the bounds did not settle
    step: Step


def damped_step(
    problem: Problem, params: Array, at: Derivatives, damping: Array, last: Step | None = None
) -> Proposal:
    scales, magnitude = problem.scales(at), problem.magnitude(at.value)
    gradient = at.gradient * scales / magnitude
    hessian = bordered.scaled(at.hessian, scales / jnp.sqrt(magnitude))
    damped = bordered.plus_diagonal(hessian, damping)
    step = constrained_step(
        damped,
        gradient,
        (problem.lower - params) / scales,
        (problem.upper - params) / scales,
        problem.rows * scales,
        problem.ceilings - problem.rows @ params,
        last,
    )
    moved = jnp.where(step.at_upper, problem.upper, params + scales * step.move)
    moved = jnp.where(step.at_lower, problem.lower, moved)
    parts = -step.move * (gradient + 0.5 * (hessian @ step.move))
    promised = jnp.where(step.solved, parts.sum(), jnp.nan)
    parts = jnp.where(step.solved, parts, jnp.where(step.unsettled, jnp.inf, 0))
    return Proposal(moved, promised, jnp.abs(step.move).max(), parts, step)


def _next_damping(damping: Scalar, promised: Scalar, achieved: Scalar) -> Scalar:
    agreement = achieved / promised
    factor = jnp.where(agreement > _POOR_AGREEMENT, 1, _AFTER_POOR)
    factor = jnp.where(agreement > _GOOD_AGREEMENT, _AFTER_GOOD, factor)
    factor = jnp.where(promised <= _NEAR_MINIMUM, _AFTER_NEAR, factor)
    least = float(jnp.finfo(damping.dtype).eps) ** _LEAST_DAMPING_POWER
    return jnp.maximum(damping * factor.astype(damping.dtype), least)


def _bfgs(at: Derivatives, old: Point, new: Point, gradient: Array) -> Derivatives:
    """The derivatives at the `new` point: H + yy'/s'y − Hss'H/s'Hs, if both curvatures are > 0."""
    step, change = new.params - old.params, gradient - at.gradient
    expected = (bordered.as_dense(at.hessian) * step).sum(1)
    assumed, seen = step @ expected, step @ change
    sound = (assumed > 0) & (seen > _SUFFICIENT_DECREASE * assumed)
    added, taken = jnp.where(sound, jnp.stack([change / seen, expected / assumed]), 0)
    hessian = at.hessian + added[:, None] * change - taken[:, None] * expected
    return Derivatives(new.value, gradient, hessian, at.metric)


@dataclass(eq=False)
class ProjectedNewton(IterativeSolver):
    """Each update minimises a damped quadratic model, and damps more until the value falls.

    It stops when an almost undamped step is short and promises a relative decrease below `tol`, or
    when the promised decrease is lost in rounding.
    """

    problem: Problem
    tol: Array
    maxiter: Array
    near: Array | bool = False  # whether the start is the minimum of a similar problem
    jit: bool = False

    def init_state(self, init_params: Array) -> NewtonState:
        infinity = jnp.asarray(jnp.inf, init_params.dtype)
        damping = jnp.where(self.near, _INEFFECTIVE_DAMPING, _FIRST_DAMPING).astype(infinity.dtype)
        if self.problem.gains:
            damping += jnp.zeros_like(init_params)
        _, value, work = self.problem.at(init_params)
        return NewtonState(jnp.int32(0), value, work, infinity, damping, jnp.int32(_RUNNING))

    def update(self, params: Theta, state: NewtonState) -> OptStep:
        point, no = Point(params, state.value, state.work), jnp.array(False)
        at = self.problem.derivatives(point)
        finite = jnp.isfinite(at.value) & jnp.isfinite(at.hessian.sum() + at.gradient.sum())
        at, shift = blocks.made_convex(self.problem, params, at) if self.problem.gains else (at, 0)
        updated = at if self.problem.gradient else None
        step = None if on_a_cpu() else Step.unbegun(params, self.problem.rows)
        end = lanes.while_loop(
            lambda last: last.going & (last.damping.max() < _MOST_DAMPING),
            lambda last: self._attempt(last, last.at or at, shift),
            Search(point, updated, state.error, state.damping, jnp.int32(0), no, no, finite, step),
            parts=_ATTEMPT_PARTS,
        )
        status = first_that_holds(
            (~finite & (state.iter_num == 0), Status.NOT_FINITE),
            (end.steps == 0, Status.STALLED),
            (end.converged, Status.CONVERGED),
            (state.iter_num + 1 >= self.maxiter, Status.MAX_ITERATIONS),
            otherwise=_RUNNING,
        )
        (params, value, work), count = end.point, state.iter_num + 1
        return OptStep(params, NewtonState(count, value, work, end.promised, end.damping, status))

    def _attempt(self, last: Search, at: Derivatives, shift: Array | int) -> Search:
        """One step. If the first fails it is damped more; if a later one does, the search ends."""
        point, damping, first = last.point, last.damping, last.steps == 0
        moved, promised, reach, parts, step = damped_step(
            self.problem, point.params, at, damping + shift, last.step
        )
        new = lax.cond(jnp.isnan(promised), lambda _: point, self.problem.at, moved)
        achieved, size = (at.value - new.value) / self.problem.magnitude(at.value), abs(promised)
        # A decrease below the tolerance may not show in the value, so such a step need only do no
        # harm.
        accepted = achieved >= jnp.where(size <= self.tol, -self.tol, _SUFFICIENT_DECREASE * size)
        blamed, judged = ~accepted, (promised, achieved)
        if self.problem.gains:
            gains = self.problem.gains(point, new) / self.problem.magnitude(at.value)
            blamed, judged = blocks.verdicts(at.hessian, parts, gains, self.tol)
        local = jnp.where(first, promised <= _LOCAL, last.local)
        settling = first | (local & (promised**2 <= _REMAINDER * self.tol * abs(last.promised)))
        converged = accepted & settling & self._has_converged(promised, reach, damping.max())
        growth = jnp.where(damping < _INEFFECTIVE_DAMPING, _FAST_GROWTH, _GROWTH)
        after_failure = jnp.where(first & blamed, damping * growth, damping)
        damping = jnp.where(accepted, _next_damping(damping, *judged), after_failure)
        going, updated = first & ~accepted, last.at
        if gradient := self.problem.gradient:
            lasts = accepted & ~converged & (last.steps < _MOST_STALE_STEPS)
            lasts &= (promised < _STALE_BELOW) & (local | (promised > _LOCAL))
            updated = lanes.cond(lasts, lambda: _bfgs(at, point, new, gradient(new)), lambda: at)
            going |= lasts
        point, promised = lanes.pick(accepted, (new, promised), (point, last.promised))
        steps = last.steps + accepted
        after = Search(point, updated, promised, damping, steps, local, converged, going, None)
        if last.step is None:
            return after
        return lanes.pick(step.unfinished, last._replace(step=step), after._replace(step=step))

    def _has_converged(self, promised: Scalar, reach: Scalar, damping: Scalar) -> Array:
        eps = float(jnp.finfo(damping.dtype).eps)
        rounding = _ROUNDING_EPSILONS * eps if damping.dtype == jnp.float64 else eps
        short = reach <= jnp.sqrt(self.tol) * _SHORT_STEP
        small = (promised <= self.tol) & short & (damping <= eps**_UNDAMPED_POWER)
        return small | ((promised <= rounding) & (damping <= _FIRST_DAMPING))

    def run(self, init_params: Array) -> OptStep:
        # The inherited loop traces `update` twice, which doubles the compilation.
        first = OptStep(init_params, self.init_state(init_params))
        return lanes.while_loop(
            lambda step: step.state.status == _RUNNING,
            lambda step: self.update(*step),
            first,
            parts=_ITERATION_PARTS,
        )
