"""The general route to a recursion's derivatives: autodiff, of the step alone if possible.

Autodiff through a scan pays for each operation in each row. So the step is differentiated for all
rows at once, and only a linear filter runs through time: J_t = ∂ν_t/∂θ + Σ_l (∂ν_t/∂ν_{t-l})
J_{t-l}. That needs an (n, n) matrix for each row unless the series are separate, so many series
that depend on each other go through the scan after all.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from mwlse_jax.backend.small_matrices import inner
from mwlse_jax.base.types import Cells, Theta
from mwlse_jax.recursions.jacobian import Jacobian, Linearization, Slots
from mwlse_jax.recursions.linear_filter import LinearFilter
from mwlse_jax.recursions.sample import lagged

# θ and the (T, n) predictors at each lag, to the (T, n) predictors. Row t of the result depends on
# row t only.
Steps = Callable[[Array, list[Array]], Array]


def linearize_steps(
    steps: Steps, theta: Array, predictors: Array, lags: tuple[int, ...], active: Array
) -> Linearization:
    """The derivatives in all of θ, from those of the step."""
    past, n, m = [lagged(predictors, lag) for lag in lags], predictors.shape[1], len(theta)

    def masked(at: Array, shifts: Array) -> Array:
        return jnp.where(
            active[:, None],
            steps(at, [values + shift for values, shift in zip(past, shifts, strict=True)]),
            0,
        )

    direct, carried = jax.jacfwd(masked, (0, 1))(theta, jnp.zeros((len(lags), n), theta.dtype))
    feedback = LinearFilter(lags, tuple(carried[:, :, k] for k in range(len(lags))))
    values = feedback.run(direct, active)

    def curvature(cells: Array) -> Array:
        directions = (jnp.eye(m, dtype=theta.dtype), values)
        own, through, moves = _second_order(
            steps, (theta, past), directions, feedback, cells, active
        )
        return own + sum(inner(move, part) for move, part in zip(moves, through, strict=True))

    return Linearization(Jacobian(values), curvature)


def own_feedback(
    steps: Callable[[list[Array]], Cells], past: list[Array], lags: tuple[int, ...]
) -> tuple[Cells, LinearFilter]:
    """The steps' values and slopes at each lag, if a series reads only its own past ν."""
    values, slope = jax.linearize(steps, past)
    units = ([jnp.full_like(values, k == j) for k in range(len(lags))] for j in range(len(lags)))
    return values, LinearFilter(lags, tuple(slope(unit)[..., None] for unit in units))


def linearize_rows(
    steps: Steps,
    slots: Slots,
    theta: Theta,
    predictors: Cells,
    lags: tuple[int, ...],
    active: Array,
) -> Linearization:
    """The derivatives when each series depends only on its own row of slots.

    One direction can then move the same slot of every row.

    `steps` takes the (n, w) slot values in place of θ.
    """
    past, filled = [lagged(predictors, lag) for lag in lags], slots.fill(theta)
    units = jnp.broadcast_to(
        jnp.eye(filled.shape[1], dtype=theta.dtype), (*filled.shape, filled.shape[1])
    )

    def masked(at: Array, before: list[Array]) -> Cells:
        return jnp.where(active[:, None], steps(at, before), 0)

    direct = jax.vmap(
        jax.linearize(lambda at: masked(at, past), filled)[1], in_axes=-1, out_axes=-1
    )(units)
    feedback = own_feedback(partial(masked, filled), past, lags)[1]
    values = feedback.run(direct, active)

    def curvature(cells: Array) -> Array:
        own, through, moves = _second_order(
            steps, (filled, past), (units, values), feedback, cells, active
        )
        pairs = zip(moves, through, strict=True)
        return own + sum(jnp.einsum("tia,tib->iab", move, part) for move, part in pairs)

    return Linearization(Jacobian(values, slots), curvature)


def _second_order(
    steps: Steps,
    at: tuple[Array, list[Array]],
    directions: tuple[Array, Array],
    feedback: LinearFilter,
    cells: Cells,
    active: Array,
) -> tuple[Array, list[Array], list[Array]]:
    """The pieces of the curvature, along each of the `directions`.

    Returns how the gradient of adjoint·ν changes in θ, how it changes in each past predictor, and
    how those predictors move.
    """
    adjoint = jnp.where(active[:, None], feedback.transposed().run(cells, active, reverse=True), 0)
    gradient = jax.grad(lambda point, before: jnp.vdot(adjoint, steps(point, before)), (0, 1))
    moves = [lagged(directions[1], lag) for lag in feedback.lags]
    own, through = jax.vmap(lambda *move: jax.jvp(gradient, at, move)[1], in_axes=-1, out_axes=-1)(
        directions[0], moves
    )
    return own, through, moves


def linearize_scan(predict: Callable[[Array], Array], theta: Theta) -> Linearization:
    """The derivatives by autodiff through the scan, which forms no (n, n) matrix a row."""

    def along(function: Callable[[Array], Array]) -> Array:
        units = jnp.eye(len(theta), dtype=theta.dtype)
        return jax.vmap(lambda unit: jax.jvp(function, (theta,), (unit,))[1], out_axes=-1)(units)

    return Linearization(
        Jacobian(along(predict)),
        lambda cells: along(jax.grad(lambda at: jnp.vdot(cells, predict(at)))),
    )
