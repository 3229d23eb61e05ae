"""A projected, damped Newton method."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mwlse_jax.solvers.backend import IterativeSolver, OptStep
from mwlse_jax.solvers.problem import Derivatives, Problem, first_that_holds
from mwlse_jax.solvers.quadratic import constrained_step
from mwlse_jax.status import Status

# In scaled variables, where the Hessian has about a unit diagonal.
_FIRST_DAMPING = 0.1
_MOST_DAMPING = 1e8
_RUNNING = -1


class NewtonState(NamedTuple):
    iter_num: Array
    value: Array
    error: Array  # the decrease that the last step promised, relative to the value
    damping: Array
    status: Array


class Trial(NamedTuple):
    params: Array
    value: Array
    promised: Array
    reach: Array  # the largest scaled change of a variable
    damping: Array
    accepted: Array


def damped_step(problem: Problem, params: Array, at: Derivatives, damping: Array) -> tuple[Array, Array, Array]:
    """The next point, the relative decrease that it promises (NaN if there is no step), and its scaled length."""
    scales, magnitude = problem.scales(at), problem.magnitude(at.value)
    gradient, hessian = at.gradient * scales / magnitude, at.hessian * scales[:, None] * scales / magnitude
    step = constrained_step(
        hessian + damping * jnp.eye(len(params), dtype=params.dtype),
        gradient,
        (problem.lower - params) / scales,
        (problem.upper - params) / scales,
        problem.rows * scales,
        problem.ceilings - problem.rows @ params,
    )
    moved = jnp.where(
        step.at_lower, problem.lower, jnp.where(step.at_upper, problem.upper, params + scales * step.move)
    )
    promised = -step.move @ (gradient + 0.5 * hessian @ step.move)
    return moved, jnp.where(step.solved, promised, jnp.nan), jnp.abs(step.move).max()


@dataclass(eq=False)
class ProjectedNewton(IterativeSolver):
    """Each update minimises the damped quadratic model over the feasible set, damping more until the value falls.

    It stops when an almost undamped step is short and promises a relative decrease below `tol`, or when
    the promised decrease is lost in rounding.
    """

    problem: Problem
    tol: Array
    maxiter: Array
    jit: bool = False

    def init_state(self, init_params: Array) -> NewtonState:
        infinity = jnp.asarray(jnp.inf, init_params.dtype)
        damping = jnp.asarray(_FIRST_DAMPING, init_params.dtype)
        return NewtonState(jnp.int32(0), self.problem.value(init_params), infinity, damping, jnp.int32(_RUNNING))

    def update(self, params: Array, state: NewtonState) -> OptStep:
        problem, eps = self.problem, float(jnp.finfo(params.dtype).eps)
        at = problem.derivatives(params)._replace(value=state.value)  # known already, so XLA drops its computation
        magnitude, rounding = problem.magnitude(at.value), 10 * eps if eps < 1e-10 else eps
        finite = jnp.isfinite(at.value) & jnp.isfinite(at.hessian.sum() + at.gradient.sum())

        def attempt(last: Trial) -> Trial:
            moved, promised, reach = damped_step(problem, params, at, last.damping)
            value = lax.cond(jnp.isnan(promised), lambda _: at.value, problem.value, moved)
            # A decrease below the tolerance may not show in the value, so such a step need only do no harm.
            needed = jnp.where(jnp.abs(promised) <= self.tol, -self.tol, 0.05 * jnp.abs(promised))
            accepted = ~jnp.isnan(promised) & ((at.value - value) / magnitude >= needed)
            more = last.damping * jnp.where(last.damping < 1e-5, 30, 4)
            return Trial(moved, value, promised, reach, jnp.where(accepted, last.damping, more), accepted)

        trial = lax.while_loop(
            lambda last: finite & ~last.accepted & (last.damping < _MOST_DAMPING),
            attempt,
            Trial(params, at.value, state.error, state.error, state.damping, jnp.array(False)),
        )
        small = (trial.promised <= self.tol) & (trial.reach <= jnp.sqrt(self.tol) * 30) & (trial.damping <= eps**0.3)
        lost = (trial.promised <= rounding) & (trial.damping <= _FIRST_DAMPING)
        status = first_that_holds(
            (~finite & (state.iter_num == 0), Status.NOT_FINITE),
            (~trial.accepted, Status.STALLED),
            (small | lost, Status.CONVERGED),
            (state.iter_num + 1 >= self.maxiter, Status.MAX_ITERATIONS),
            otherwise=_RUNNING,
        )
        agreement = (at.value - trial.value) / magnitude / trial.promised
        factor = jnp.where(
            trial.promised <= 1e-5, 0.01, jnp.where(agreement > 0.6, 0.2, jnp.where(agreement > 0.25, 1, 2))
        )
        damping = jnp.maximum(trial.damping * factor.astype(params.dtype), eps**0.75)
        value = jnp.where(trial.accepted, trial.value, at.value)
        state = NewtonState(state.iter_num + 1, value, trial.promised, damping, status)
        return OptStep(jnp.where(trial.accepted, trial.params, params), state)

    def run(self, init_params: Array) -> OptStep:
        # The inherited loop traces `update` twice, which doubles the compilation.
        first = OptStep(init_params, self.init_state(init_params))
        return lax.while_loop(lambda step: step.state.status == _RUNNING, lambda step: self.update(*step), first)
