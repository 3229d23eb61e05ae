"""A `CustomModel`'s state as one vector, so that its functions take and return plain arrays."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.backend.settings import own_settings
from mwlse_jax.backend.user_functions import Shapes, explaining_failure
from mwlse_jax.base.errors import InputError
from mwlse_jax.base.types import Pytree
from mwlse_jax.recursions.custom import STATE_USAGE, STEP_USAGE, as_means
from mwlse_jax.recursions.recursion import State
from mwlse_jax.storage import stored

FirstState = Callable[[Array, Array], State]
_STEP = STEP_USAGE.format(", state")


@stored
@dataclass(frozen=True, eq=False)
class GivenState:
    """A first state that was stated as values."""

    values: State

    def __call__(self, theta: Array, mean: Array) -> State:
        return self.values


class Layout(NamedTuple):
    """Where the leaves of a state lie in the vector."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    kinds: tuple[np.dtype | None, ...]  # None for floats, which follow θ's type

    @classmethod
    def of(cls, state: State) -> "Layout":
        leaves, tree = jax.tree.flatten(jax.tree.map(jnp.asarray, state))
        kinds = (None if jnp.issubdtype(one.dtype, jnp.floating) else one.dtype for one in leaves)
        return cls(tree, tuple(one.shape for one in leaves), tuple(kinds))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def packed(self, first: Array, state: State) -> Array:
        """`first`, and then the state."""
        pairs = zip(self.tree.flatten_up_to(state), self.shapes, strict=True)
        leaves = (jnp.broadcast_to(jnp.asarray(one, first.dtype), shape) for one, shape in pairs)
        return jnp.concatenate([first, *(leaf.ravel() for leaf in leaves)])

    def unpacked(self, vector: Array) -> State:
        parts = jnp.split(vector, np.cumsum([math.prod(shape) for shape in self.shapes]).tolist())
        leaves = zip(parts, self.shapes, self.kinds, strict=False)
        return self.tree.unflatten(
            part.reshape(shape).astype(kind or vector.dtype) for part, shape, kind in leaves
        )


def packed_first_state(layout: Layout, first: FirstState, theta: Array, mean: Array) -> Array:
    return layout.packed(theta[:0], first(theta, mean))


def packed_step(layout: Layout, step: Callable[..., Pytree], *arguments: Array) -> Array:
    theta, past, *_, vector = arguments
    mean, state = step(*arguments[:-1], layout.unpacked(vector))
    return layout.packed(as_means(jnp.asarray(mean, theta.dtype), past.shape[-1]), state)


def settled_layout(
    step: Callable[..., Pytree], first: FirstState, signatures: Sequence[Shapes]
) -> Layout:
    """That of the state which the step returns. A first state of 0 thereby stands for any shape."""
    failures = []
    for shapes in signatures:  # x is shared or not, and the step may suit only one
        try:
            with own_settings():
                return _settled(step, first, shapes)
        except InputError as error:
            failures.append(error)
    raise failures[0]


def _settled(step: Callable[..., Pytree], first: FirstState, shapes: Shapes) -> Layout:
    found: list[Layout] = []

    def trace(theta: Array, past: Array, *others: Array) -> None:
        with explaining_failure(STATE_USAGE):
            state = first(theta, past if past.ndim == 1 else past[0])
            found.append(Layout.of(state))
        # A leaf may take its shape from another, which took its own a step earlier.
        for _ in range(len(found[0].shapes) + 1):
            with explaining_failure(_STEP):
                returned = step(theta, past, *others, jax.tree.map(jnp.asarray, state))
            if not (isinstance(returned, tuple | list) and len(returned) == 2):
                raise InputError(f"With a state, {_STEP} must return a pair: (mean, state).")
            found.append(Layout.of(state := returned[1]))
            if found[-1] == found[-2] or found[-1].tree != found[0].tree:
                break

    jax.eval_shape(trace, *(shape and jax.ShapeDtypeStruct(shape, float) for shape in shapes))
    given, last = found[0], found[-1]
    if last != found[-2] or not all(map(_broadcasts, given.shapes, last.shapes)):
        before, after = (one.tree.unflatten(map(str, one.shapes)) for one in (given, last))
        raise InputError(
            f"The step function turns a state of the shapes {before} into {after}. It must return "
            "the mean first, and then a state with the structure and the shapes that it was given."
        )
    return last


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    return len(shape) <= len(to) and all(
        size in (1, wanted) for size, wanted in zip(shape[::-1], to[::-1], strict=False)
    )
