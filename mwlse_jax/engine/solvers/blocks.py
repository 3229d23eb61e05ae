"""A damping for each series of a wide panel.

Where a series has no dynamics, its loss is a flat and often indefinite ridge. With one damping for
all, the worst of many such series would slow the others down for hundreds of iterations.
"""

import jax.numpy as jnp
from jax import Array

from mwlse_jax.core.types import Scalar, Theta
from mwlse_jax.core.xla.small_matrices import one_at_a_time
from mwlse_jax.engine.derivatives.bordered import Bordered, Matrix, row_blocks
from mwlse_jax.engine.solvers.problem import Derivatives, Problem

_BLAMED = 0.1  # a failed step is the fault of the blocks with this share of the worst shortfall
_SPILLED = 0.01  # of the whole promise: what correlated weights may add to a block's shortfall


def made_convex(problem: Problem, params: Theta, at: Derivatives) -> tuple[Derivatives, Theta]:
    """Holds the variables that press on a bound, and gives the damping that the others need.

    That reflects each block's lowest eigenvalue at 0. Trial steps would find few at a time.
    """
    assert isinstance(at.hessian, Bordered)
    slots = at.hessian.slots
    free = jnp.where(at.gradient > 0, params > problem.lower, params < problem.upper)
    scales = slots.fill(jnp.where(free & (at.metric > 0), problem.scales(at), 0))
    blocks = row_blocks(at.hessian, slots) * scales[:, None] * scales[..., None]
    lowest = one_at_a_time(jnp.linalg.eigvalsh, blocks / problem.magnitude(at.value))[:, 0]
    return at.restricted(free), jnp.maximum(-2 * lowest, 0)[slots.owners]


def verdicts(
    hessian: Matrix, parts: Theta, gains: Array, tol: Scalar
) -> tuple[Array, tuple[Theta, Theta]]:
    """For each variable's block: whether a failure is its fault, and what it promised and achieved.

    The last two are what the whole step would have, if all blocks were like it.
    """
    assert isinstance(hessian, Bordered)
    promised, owners = hessian.slots.fill(parts).sum(1), hessian.slots.owners
    shortfall, count = promised - gains, len(gains)
    blamed = ~(shortfall < _BLAMED * shortfall.max()) | (shortfall.max() <= 0)
    whole = count * abs(promised) + tol + _SPILLED * abs(promised).sum()
    return blamed[owners], (whole[owners], (whole - count * shortfall)[owners])
