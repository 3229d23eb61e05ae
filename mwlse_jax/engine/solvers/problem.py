"""What a solver takes and returns."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from mwlse_jax.engine.derivatives import bordered


class Point(NamedTuple):
    params: Array
    value: Array
    work: Any = None  # what was computed on the way to the value, and the derivatives need again


class Derivatives(NamedTuple):
    value: Array
    gradient: Array
    hessian: bordered.Matrix
    metric: Array  # (m,) non-negative curvatures that give each variable its natural scale

    def restricted(self, free: Array) -> "Derivatives":
        """As if the function did not depend on the variables that are not `free`."""
        hessian = bordered.restricted(self.hessian, free, 0)
        return Derivatives(
            self.value, jnp.where(free, self.gradient, 0), hessian, jnp.where(free, self.metric, 0)
        )


class Problem(NamedTuple):
    """Minimise a non-negative function subject to lower ≤ x ≤ upper and rows·x ≤ ceilings."""

    at: Callable[[Array], Point]
    plain_value: Callable[[Array], Array]  # the same value, in a form that autodiff can go through
    derivatives: Callable[[Point], Derivatives]
    lower: Array
    upper: Array
    rows: Array
    ceilings: Array
    negligible: Array  # a value so small that it counts as 0
    # Only if it costs a small part of the derivatives, and their Hessian is dense.
    gradient: Callable[[Point], Array] | None = None
    # If the Hessian has a block for each of many series and no border: about each one's part in the
    # decrease from one point to another.
    gains: Callable[[Point, Point], Array] | None = None

    def magnitude(self, value: Array) -> Array:
        """What decreases are measured against, so that no stopping rule depends on units."""
        return jnp.abs(value) + self.negligible

    def scales(self, at: Derivatives) -> Array:
        """(m,): the change in each variable that changes the value by about its own size."""
        magnitude = self.magnitude(at.value)
        curvature = jnp.maximum(at.metric / magnitude, (at.gradient / magnitude) ** 2)
        return jnp.where(curvature > 0, 1 / jnp.sqrt(curvature), 1)


class Transformation(Protocol):
    """An optax gradient transformation."""

    init: Callable[..., Any]
    update: Callable[..., Any]


class Solution(NamedTuple):
    params: Array
    value: Array
    status: Array
    iterations: Array
    work: Any = None  # as in `Point`


def first_that_holds(*cases: tuple[Array, int], otherwise: int) -> Array:
    """The status of the first true condition."""
    status = jnp.int32(otherwise)
    for condition, code in reversed(cases):
        status = jnp.where(condition, jnp.int32(code), status)
    return status
