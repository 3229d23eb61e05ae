"""Derivatives of any small recursion from those of its step.

Autodiff through a scan pays for each operation in each row. Here the step is differentiated for all rows at
once, and only a linear filter runs through time: J_t = ∂ν_t/∂θ + Σ_l (∂ν_t/∂ν_{t-l}) J_{t-l}.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from mwlse_jax.backend.small_matrices import inner
from mwlse_jax.recursions.filters import Filter
from mwlse_jax.recursions.jacobian import Jacobian, Linearization
from mwlse_jax.recursions.sample import lagged

# θ and the (T, n) predictors at each lag, to the (T, n) predictors. Row t of the result depends on row t only.
Steps = Callable[[Array, list[Array]], Array]


def linearize_steps(
    steps: Steps, theta: Array, predictors: Array, lags: tuple[int, ...], active: Array
) -> Linearization:
    past, n, m = [lagged(predictors, lag) for lag in lags], predictors.shape[1], len(theta)

    def masked(at: Array, shifts: Array) -> Array:
        return jnp.where(
            active[:, None], steps(at, [values + shift for values, shift in zip(past, shifts, strict=True)]), 0
        )

    direct, carried = jax.jacfwd(masked, (0, 1))(theta, jnp.zeros((len(lags), n), theta.dtype))
    feedback = Filter(lags, tuple(carried[:, :, k] for k in range(len(lags))))
    values = feedback.run(direct, active)

    def curvature(cells: Array) -> Array:
        adjoint = jnp.where(active[:, None], feedback.transposed().run(cells, active, reverse=True), 0)
        gradient = jax.grad(lambda at, before: jnp.vdot(adjoint, steps(at, before)), (0, 1))
        moves = [lagged(values, lag) for lag in lags]
        own, through = jax.vmap(lambda *move: jax.jvp(gradient, (theta, past), move)[1], in_axes=-1, out_axes=-1)(
            jnp.eye(m, dtype=theta.dtype), moves
        )
        return own + sum(inner(move, part) for move, part in zip(moves, through, strict=True))

    return Linearization(predictors, Jacobian(values), curvature)
