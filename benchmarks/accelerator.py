"""What one Newton iteration asks of an accelerator, counted in the program as traced for CUDA.
Nothing is timed.

Elementwise operations are taken to fuse into their neighbours. Every other operation is a launch,
as is each step of a loop; its bytes are those that it reads and writes. A GPU compiler may fuse
otherwise. The damping and active-set loops count once. It also gives the share of useful
lane-iterations, from the iterations that real fits need.
"""

import warnings
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from measuring import ROOT, printed_by, release_tree
from scipy_numba import simulate

import mwlse_jax as mw

D, NOBS, WIDTH = 4, 200, 250
UNFUSED = (
    "dot_general",
    "reduce_",
    "cholesky",
    "triangular_solve",
    "scatter",
    "concatenate",
    "pad",
)


def size_of(variables: Any) -> int:
    return sum(one.aval.size * one.aval.dtype.itemsize for one in variables)


def inner_programs(equation: JaxprEqn) -> list[Jaxpr]:
    """`estimate` is one primitive, which holds a function in place of a program."""
    if "sealed" not in equation.params:
        return list(jaxprs_in_params(equation.params))
    return [jax.make_jaxpr(equation.params["sealed"])(*(one.aval for one in equation.invars[1:]))]


def cost(program: Jaxpr) -> np.ndarray:
    """Launches and bytes."""
    total = np.zeros(2)
    for equation in program.eqns:
        inner = sum(map(cost, inner_programs(equation)), np.zeros(2))
        if equation.primitive.name == "scan":
            body = equation.params["jaxpr"]
            total += equation.params["length"] * (
                inner + np.array([1, size_of([*body.invars, *body.outvars])])
            )
        elif equation.primitive.name.startswith(UNFUSED):
            total += (1, size_of([*equation.invars, *equation.outvars]))
        else:
            total += inner
    return total


def loop_body(program: Jaxpr, depth: int) -> Jaxpr:
    """The costliest loop, `depth` loops down."""
    bodies = []
    for equation in program.eqns:
        if equation.primitive.name == "while":
            bodies.append(equation.params["body_jaxpr"])
        else:
            bodies += [loop_body(inner, 1) for inner in inner_programs(equation)]
    body = max(
        bodies,
        key=lambda one: cost(one)[0],
        default=Jaxpr((), (), (), (), debug_info=program.debug_info),
    )
    return body if depth == 1 else loop_body(body, depth - 1)


def one_iteration() -> str:
    """For one fit. Under vmap all lanes share the launches, and each has its own bytes."""
    with mock.patch.object(jax, "default_backend", lambda: "gpu"), jax.enable_x64(True):
        fit, y = (
            jax.jit(lambda y: mw.estimate(mw.INGARCH(A="full"), y, estimator="mwlse").params),
            np.ones((NOBS, D)),
        )
        fit.trace(y).lower(lowering_platforms=("cuda",))
        solver = loop_body(jax.make_jaxpr(fit)(y), 2)  # the stages' loop, and in it the solver's
        launches, moved = cost(solver)
    assert launches, "the solver's loop was not found"
    return f"{launches:.0f} launches, {moved / 1e6:.2f} MB"


def useful_shares(iterations: np.ndarray) -> tuple[float, float]:
    """Under vmap's own loop, and under this package's."""
    from mwlse_jax.core.xla.lanes import next_turn  # noqa: PLC0415
    from mwlse_jax.engine.solvers.newton import ITERATION_PARTS  # noqa: PLC0415

    size = -(-len(iterations) // ITERATION_PARTS)
    turns = np.zeros(len(iterations), np.float32)
    passes = 0
    while (running := turns < iterations).any():
        turns[np.asarray(next_turn(running, turns, size))] += 1
        passes += 1
    return iterations.mean() / iterations.max(), iterations.sum() / (passes * size)


if __name__ == "__main__":
    warnings.simplefilter("ignore", mw.MWLSEWarning)
    call = "import accelerator; print(accelerator.one_iteration())"
    with release_tree() as release:
        for name, tree in (("the release", release), ("now", ROOT)):
            print(f"{name}: {printed_by(tree, '-c', call).strip()}")
    samples = simulate(D, NOBS, WIDTH, 0.6, seed=0)
    for estimator in ("qmle", "lse", "mwlse"):
        plain, retiring = useful_shares(
            mw.fit_batch(mw.INGARCH(A="full"), samples, estimator=estimator).iterations
        )
        print(
            f"useful lane-iterations of the {estimator}: {plain:.0%} if all wait, {retiring:.0%} "
            "now"
        )
