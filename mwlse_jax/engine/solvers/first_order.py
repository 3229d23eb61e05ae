"""jaxopt's L-BFGS-B and optax transformations, on the same problems as the Newton solver.

Both work in scaled variables and know only boxes, so row constraints enter through an augmented
Lagrangian. The Newton step at their final point judges whether they converged.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mwlse_jax.core.status import Status
from mwlse_jax.engine.solvers.jaxopt_names import LBFGSB
from mwlse_jax.engine.solvers.newton import damped_step
from mwlse_jax.engine.solvers.problem import Problem, Solution, Transformation, first_that_holds

Function = Callable[[Array], Array]
# (function, start, lower, upper, gradient tolerance, most iterations) to (minimiser, iterations)
BoxSolver = Callable[[Function, Array, Array, Array, Array, Array], tuple[Array, Array]]

_PENALTY = 10.0  # of the augmented Lagrangian: stiff beside the scaled loss, yet well conditioned
_MOST_ROUNDS = 25  # of multiplier updates, each of which gains about a digit
_SETTLED_MULTIPLIERS = 10  # in units of tol
_HISTORY, _LINE_SEARCH_STEPS = 20, 40  # above jaxopt's defaults, which flat losses outrun
_MOST_RESTARTS = 2  # line searches that fail in a row; the second had a fresh history
# In units of √tol, the size of a scaled step that changes the value by tol.
_GRADIENT_TOLERANCE = 0.003  # well inside it, because a small gradient can hide a long flat valley
_ON_BOUND = 0.01  # a variable this near to its bound is put on it
# The final Newton step is barely damped (a power of the machine epsilon) and may promise this many
# times tol.
_CHECK_DAMPING_POWER, _ALLOWED_PROMISE = 0.4, 100
_PATIENCE = 1000  # optax steps without a new lowest value


# The point, jaxopt's state, and the line searches that failed in a row.
_Search = tuple[Array, Any, Array]


class _Walk(NamedTuple):
    params: Array
    state: Any
    best: Array
    lowest: Array
    idle: Array
    steps: Array


def lbfgsb(
    function: Function, start: Array, lower: Array, upper: Array, tol: Array, maxiter: Array
) -> tuple[Array, Array]:
    solver = LBFGSB(function, implicit_diff=False, history_size=_HISTORY, maxls=_LINE_SEARCH_STEPS)

    def update(carry: _Search) -> _Search:
        params, state, idle = carry
        moved, after = solver.update(params, state, bounds=(lower, upper))
        better = after.value < state.value
        # After a failed line search the curvature history is no longer to be trusted.
        fresh = solver.init_state(params, bounds=(lower, upper))._replace(iter_num=after.iter_num)
        state = jax.tree.map(lambda good, bad: jnp.where(better, good, bad), after, fresh)
        return (
            jnp.where(better, jnp.clip(moved, lower, upper), params),
            state,
            jnp.where(better, 0, idle + 1),
        )

    def running(carry: _Search) -> Array:
        _, state, idle = carry
        return (state.error > tol) & (state.iter_num < maxiter) & (idle < _MOST_RESTARTS)

    params, state, _ = lax.while_loop(
        running, update, (start, solver.init_state(start, bounds=(lower, upper)), jnp.int32(0))
    )
    return params, state.iter_num


def from_optax(transformation: Transformation) -> BoxSolver:
    import optax  # noqa: PLC0415 (only its users should wait for the import)

    optimizer = optax.with_extra_args_support(transformation)

    def solve(
        function: Function, start: Array, lower: Array, upper: Array, tol: Array, maxiter: Array
    ) -> tuple[Array, Array]:
        def update(walk: _Walk) -> _Walk:
            params = walk.params
            value, gradient = jax.value_and_grad(function)(params)
            blocked = ((params <= lower) & (gradient > 0)) | ((params >= upper) & (gradient < 0))
            gradient = jnp.where(blocked, 0, gradient)

            def projected(point: Array) -> Array:
                """Where a step ends.

                A line search must see the same function as the gradient describes.
                """
                inside = (point >= lower) & (point <= upper)
                return jnp.where(
                    blocked, params, jnp.where(inside, point, jnp.clip(point, lower, upper))
                )

            move, state = optimizer.update(
                gradient,
                walk.state,
                params,
                value=value,
                grad=gradient,
                value_fn=lambda at: function(projected(at)),
            )
            better = value < walk.lowest
            idle = jnp.where(
                jnp.abs(gradient).max() <= tol, _PATIENCE, jnp.where(better, 0, walk.idle + 1)
            )
            best = jnp.where(better, params, walk.best)
            lowest = jnp.where(better, value, walk.lowest)
            return _Walk(projected(params + move), state, best, lowest, idle, walk.steps + 1)

        lowest, zero = jnp.asarray(jnp.inf, start.dtype), jnp.int32(0)
        first = _Walk(start, optimizer.init(start), start, lowest, zero, zero)
        last = lax.while_loop(
            lambda walk: (walk.idle < _PATIENCE) & (walk.steps < maxiter), update, first
        )
        return last.best, last.steps

    return solve


def minimize_in_box(
    solve: BoxSolver, problem: Problem, start: Array, tol: Array, maxiter: Array
) -> Solution:
    at = problem.derivatives(problem.at(start))
    scales, magnitude = problem.scales(at), problem.magnitude(at.value)
    lower, upper = problem.lower / scales, problem.upper / scales

    def excess(scaled: Array) -> Array:
        return problem.rows @ (scaled * scales) - problem.ceilings

    def one_round(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        scaled, multipliers, _, rounds, iterations = carry

        def lagrangian(point: Array) -> Array:
            pressure = jnp.maximum(multipliers + _PENALTY * excess(point), 0)
            return problem.plain_value(point * scales) / magnitude + pressure @ pressure / (
                2 * _PENALTY
            )

        scaled, count = solve(
            lagrangian, scaled, lower, upper, _GRADIENT_TOLERANCE * jnp.sqrt(tol), maxiter
        )
        updated = jnp.maximum(multipliers + _PENALTY * excess(scaled), 0)
        change = jnp.abs(updated - multipliers).max(initial=0) / _PENALTY
        return scaled, updated, change, rounds + 1, iterations + count.astype(jnp.int32)

    change, zero = jnp.asarray(jnp.inf, start.dtype), jnp.int32(0)
    first: tuple[Array, ...] = start / scales, jnp.zeros_like(problem.ceilings), change, zero, zero
    scaled, *_, iterations = lax.while_loop(
        lambda carry: (carry[2] > _SETTLED_MULTIPLIERS * tol) & (carry[3] < _MOST_ROUNDS),
        one_round,
        first,
    )
    params = scaled * scales
    params /= jnp.maximum((problem.rows @ params / problem.ceilings).max(initial=1), 1)
    # A line search can stop a rounding error short of a bound.
    near = _ON_BOUND * jnp.sqrt(tol)
    params = jnp.where(scaled >= upper - near, problem.upper, params)
    params = jnp.where(scaled <= lower + near, problem.lower, params)
    end = problem.derivatives(point := problem.at(params))
    damping = jnp.asarray(jnp.finfo(params.dtype).eps ** _CHECK_DAMPING_POWER, params.dtype)
    promised = damped_step(problem, params, end, damping).promised
    status = first_that_holds(
        (~jnp.isfinite(end.value), Status.NOT_FINITE),
        (promised <= _ALLOWED_PROMISE * tol, Status.CONVERGED),
        (iterations >= maxiter, Status.MAX_ITERATIONS),
        otherwise=Status.STALLED,
    )
    return Solution(params, end.value, status, iterations, point.work)
