"""Minimisers. They know no statistics, and nothing else imports jaxopt or optax."""

from typing import Any

from jax import Array

from mwlse_jax.errors import InputError
from mwlse_jax.solvers.first_order import from_optax, lbfgsb, minimize_in_box
from mwlse_jax.solvers.newton import ProjectedNewton
from mwlse_jax.solvers.problem import Problem, Solution


def default_maxiter(solver: Any) -> int:
    """Also checks that `solver` is one."""
    if isinstance(solver, str) and solver in ("newton", "lbfgsb"):
        return 300 if solver == "newton" else 5000
    if callable(getattr(solver, "init", None)) and callable(getattr(solver, "update", None)):
        return 50_000
    raise InputError(f'solver={solver!r} is not known. Use "newton", "lbfgsb" or an optax transformation.')


def minimize(solver: Any, problem: Problem, start: Array, tol: Array, maxiter: Array) -> Solution:
    if solver == "newton":
        params, state = ProjectedNewton(problem, tol, maxiter).run(start)
        return Solution(params, state.value, state.status, state.iter_num)
    return minimize_in_box(lbfgsb if solver == "lbfgsb" else from_optax(solver), problem, start, tol, maxiter)
