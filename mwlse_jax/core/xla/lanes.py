"""Many replications side by side, without paying for the slowest.

Under vmap a loop runs until its last lane is done, and `cond` runs both branches. Inside
`over_lanes`, the loop and the branch of this file work only for the lanes that need them. Elsewhere
they are JAX's own.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxpr_as_fun
from jax.typing import ArrayLike

from mwlse_jax.core.errors import setting
from mwlse_jax.core.xla.fusing import as_one_kernel_if_small

Lane = TypeVar("Lane")
Tree = TypeVar("Tree")
_width = ContextVar("width", default=0)  # 0 outside a batch


def over_lanes(function: Callable[[Lane], Tree], lanes: Lane, width: int) -> Tree:
    """`width` lanes at a time under vmap. At width 1 there is no vmap."""
    with setting(_width, width):
        return lax.map(function, lanes, batch_size=width if width > 1 else None)


def fused_if_small(function: Callable[[Lane], Tree], argument: Lane) -> Tree:
    """function(argument), compiled as one native loop if it is small.

    Only in a batch whose lanes run one by one, because such a loop cannot be vmapped.
    """
    return as_one_kernel_if_small(function, argument) if _width.get() == 1 else function(argument)


def pick(condition: Array, chosen: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


@custom_vmap
def _in_any_lane(condition: Array) -> Array:
    return condition


@_in_any_lane.def_vmap
def _over_the_lanes(_: int, __: Sequence[bool], condition: Array) -> tuple[Array, bool]:
    return condition.any(), False


def cond(
    condition: ArrayLike,
    then: Callable[..., Tree],
    otherwise: Callable[..., Tree],
    *operands: object,
) -> Tree:
    """A branch that no lane takes is not run."""
    if _width.get() <= 1:
        return lax.cond(condition, then, otherwise, *operands)
    condition, shapes = jnp.asarray(condition), jax.eval_shape(otherwise, *operands)

    def skipped(*_: object) -> Tree:
        return jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), shapes)

    first = lax.cond(_in_any_lane(condition), then, skipped, *operands)
    return pick(condition, first, lax.cond(_in_any_lane(~condition), otherwise, skipped, *operands))


def next_turn(running: Array, turns: Array, size: int) -> Array:
    """The `size` running lanes that have had the fewest turns.

    If too few run, finished ones make up the number.
    """
    return lax.top_k(jnp.where(running, -turns, -jnp.inf), size)[1]


def while_loop(
    running: Callable[[Tree], Array], body: Callable[[Tree], Tree], first: Tree, *, parts: int
) -> Tree:
    """`lax.while_loop` for lanes that need different numbers of passes.

    Each pass works on one `parts`-th of the lanes, chosen among those that still run. Finished
    lanes then cost nothing until the very end.
    """
    if _width.get() <= 1:
        return lax.while_loop(running, body, first)

    def guarded(state: Tree) -> tuple[Tree, Array]:
        state = pick(running(state), body(state), state)
        return state, running(state)

    # What the body closes over belongs to a lane too, and must be picked with it.
    traced, shapes = jax.make_jaxpr(guarded, return_shape=True)(first)

    def step(closure: list[Array], state: Tree) -> tuple[Tree, Array]:
        outputs = jaxpr_as_fun(traced.replace(consts=closure))(*jax.tree.leaves(state))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    @custom_vmap
    def loop(closure: list[Array], start: tuple[Tree, Array]) -> Tree:
        return lax.while_loop(lambda both: both[1], lambda both: step(closure, both[0]), start)[0]

    @loop.def_vmap
    def in_turns(
        width: int, batched: Sequence[Any], closure: list[Array], start: Tree
    ) -> tuple[Tree, Any]:
        start = jax.tree.map(
            lambda x, own: x if own else jnp.broadcast_to(x, (width, *jnp.shape(x))),
            start,
            batched[1],
        )
        axes = [0 if own else None for own in batched[0]]

        def turn(carry: tuple[Any, Array]) -> tuple[Any, Array]:
            (state, going), turns = carry
            lanes = next_turn(going, turns, -(-width // parts))
            own = [
                part if axis is None else part[lanes]
                for part, axis in zip(closure, axes, strict=True)
            ]
            new = jax.vmap(step, (axes, 0))(own, jax.tree.map(lambda part: part[lanes], state))
            return jax.tree.map(
                lambda old, part: old.at[lanes].set(part, unique_indices=True),
                carry,
                (new, turns[lanes] + 1),
            )

        end = lax.while_loop(
            lambda carry: carry[0][1].any(), turn, (start, jnp.zeros(width, jnp.float32))
        )[0][0]
        return end, jax.tree.map(lambda _: True, end)

    return loop(list(traced.consts), (first, running(first)))
