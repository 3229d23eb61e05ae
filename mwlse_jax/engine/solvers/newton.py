"""A projected, damped Newton method."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mwlse_jax.core.status import Status
from mwlse_jax.core.types import Scalar, Theta
from mwlse_jax.core.xla import lanes
from mwlse_jax.engine.derivatives import bordered
from mwlse_jax.engine.solvers.jaxopt_names import IterativeSolver, OptStep
from mwlse_jax.engine.solvers.problem import Derivatives, Point, Problem, first_that_holds
from mwlse_jax.engine.solvers.quadratic import constrained_step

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
ITERATION_PARTS, _ATTEMPT_PARTS = 8, 4


class NewtonState(NamedTuple):
    iter_num: Array
    value: Array
    work: Any  # as in `Point`
    error: Array  # the decrease that the last step promised, relative to the value
    damping: Array
    status: Array


class Trial(NamedTuple):
    point: Point  # the new one if the step was accepted, else the old one
    promised: Array  # the relative decrease of the quadratic model; NaN if there is no step
    reach: Array  # the largest scaled change of a variable
    damping: Array
    accepted: Array


def damped_step(
    problem: Problem, params: Array, at: Derivatives, damping: Array
) -> tuple[Array, Array, Array]:
    """The next point, its promised relative decrease (NaN if no step), and its length."""
    scales, magnitude = problem.scales(at), problem.magnitude(at.value)
    gradient = at.gradient * scales / magnitude
    hessian = bordered.scaled(at.hessian, scales / jnp.sqrt(magnitude))
    step = constrained_step(
        bordered.plus_diagonal(hessian, damping),
        gradient,
        (problem.lower - params) / scales,
        (problem.upper - params) / scales,
        problem.rows * scales,
        problem.ceilings - problem.rows @ params,
    )
    moved = jnp.where(step.at_upper, problem.upper, params + scales * step.move)
    moved = jnp.where(step.at_lower, problem.lower, moved)
    promised = -step.move @ (gradient + 0.5 * (hessian @ step.move))
    return moved, jnp.where(step.solved, promised, jnp.nan), jnp.abs(step.move).max()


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
        damping = jnp.where(self.near, _INEFFECTIVE_DAMPING, _FIRST_DAMPING).astype(
            init_params.dtype
        )
        _, value, work = self.problem.at(init_params)
        return NewtonState(jnp.int32(0), value, work, infinity, damping, jnp.int32(_RUNNING))

    def update(self, params: Theta, state: NewtonState) -> OptStep:
        point = Point(params, state.value, state.work)
        at = self.problem.derivatives(point)
        finite = jnp.isfinite(at.value) & jnp.isfinite(at.hessian.sum() + at.gradient.sum())
        trial = lanes.while_loop(
            lambda last: finite & ~last.accepted & (last.damping < _MOST_DAMPING),
            lambda last: self._attempt(point, at, last.damping),
            Trial(point, state.error, state.error, state.damping, jnp.array(False)),
            parts=_ATTEMPT_PARTS,
        )
        status = first_that_holds(
            (~finite & (state.iter_num == 0), Status.NOT_FINITE),
            (~trial.accepted, Status.STALLED),
            (self._has_converged(trial), Status.CONVERGED),
            (state.iter_num + 1 >= self.maxiter, Status.MAX_ITERATIONS),
            otherwise=_RUNNING,
        )
        (params, value, work), damping = trial.point, self._next_damping(at, trial)
        return OptStep(
            params, NewtonState(state.iter_num + 1, value, work, trial.promised, damping, status)
        )

    def _attempt(self, point: Point, at: Derivatives, damping: Scalar) -> Trial:
        """One step at this damping. A step that fails carries the damping to try next."""
        moved, promised, reach = damped_step(self.problem, point.params, at, damping)
        new = lax.cond(jnp.isnan(promised), lambda _: point, self.problem.at, moved)
        # A decrease below the tolerance may not show in the value, so such a step need only do no
        # harm.
        needed = jnp.where(
            jnp.abs(promised) <= self.tol, -self.tol, _SUFFICIENT_DECREASE * jnp.abs(promised)
        )
        accepted = ~jnp.isnan(promised) & (
            (at.value - new.value) / self.problem.magnitude(at.value) >= needed
        )
        more = damping * jnp.where(damping < _INEFFECTIVE_DAMPING, _FAST_GROWTH, _GROWTH)
        reached, damping = lanes.pick(accepted, new, point), jnp.where(accepted, damping, more)
        return Trial(reached, promised, reach, damping, accepted)

    def _has_converged(self, trial: Trial) -> Array:
        eps = float(jnp.finfo(trial.damping.dtype).eps)
        rounding = _ROUNDING_EPSILONS * eps if trial.damping.dtype == jnp.float64 else eps
        short = trial.reach <= jnp.sqrt(self.tol) * _SHORT_STEP
        small = (trial.promised <= self.tol) & short & (trial.damping <= eps**_UNDAMPED_POWER)
        return small | ((trial.promised <= rounding) & (trial.damping <= _FIRST_DAMPING))

    def _next_damping(self, at: Derivatives, trial: Trial) -> Scalar:
        agreement = (
            (at.value - trial.point.value) / self.problem.magnitude(at.value) / trial.promised
        )
        factor = jnp.where(agreement > _POOR_AGREEMENT, 1, _AFTER_POOR)
        factor = jnp.where(agreement > _GOOD_AGREEMENT, _AFTER_GOOD, factor)
        factor = jnp.where(trial.promised <= _NEAR_MINIMUM, _AFTER_NEAR, factor)
        least = float(jnp.finfo(trial.damping.dtype).eps) ** _LEAST_DAMPING_POWER
        return jnp.maximum(trial.damping * factor.astype(trial.damping.dtype), least)

    def run(self, init_params: Array) -> OptStep:
        # The inherited loop traces `update` twice, which doubles the compilation.
        first = OptStep(init_params, self.init_state(init_params))
        return lanes.while_loop(
            lambda step: step.state.status == _RUNNING,
            lambda step: self.update(*step),
            first,
            parts=ITERATION_PARTS,
        )
