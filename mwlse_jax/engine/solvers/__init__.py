"""Minimisers. They know no statistics, and nothing else imports jaxopt or optax."""

from jax import Array

from mwlse_jax.core.errors import InputError
from mwlse_jax.core.xla import lanes
from mwlse_jax.engine.solvers.problem import Problem, Solution, Transformation

Solver = str | Transformation
# Each is many times what a fit that converges needs, so that running out means trouble.
_MOST_ITERATIONS = {"newton": 300, "lbfgsb": 5000}
_MOST_OPTAX_STEPS = 50_000


def default_maxiter(solver: Solver) -> int:
    """Also checks that `solver` is one."""
    if isinstance(solver, str) and solver in _MOST_ITERATIONS:
        return _MOST_ITERATIONS[solver]
    if callable(getattr(solver, "init", None)) and callable(getattr(solver, "update", None)):
        return _MOST_OPTAX_STEPS
    raise InputError(
        f'solver={solver!r} is not known. Use "newton", "lbfgsb" or an optax transformation.'
    )


def minimize(
    solver: Solver, problem: Problem, start: Array, tol: Array, maxiter: Array, near: Array | bool
) -> Solution:
    # jaxopt is slow to import, and a program that comes from the disk never gets here.
    from mwlse_jax.engine.solvers.first_order import from_optax, lbfgsb, minimize_in_box  # noqa: PLC0415
    from mwlse_jax.engine.solvers.newton import ProjectedNewton  # noqa: PLC0415

    if solver == "newton":
        params, state = lanes.fused_if_small(
            ProjectedNewton(problem, tol, maxiter, near).run, start
        )
        return Solution(params, state.value, state.status, state.iter_num, state.work)
    solve = lbfgsb if isinstance(solver, str) else from_optax(solver)
    return minimize_in_box(solve, problem, start, tol, maxiter)
