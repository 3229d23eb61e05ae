"""The random stream: the numbers of `jax.random` (partitionable Threefry), by their place.

`jax.random` draws whole arrays only, runs Threefry as a slow loop on a CPU, and draws gamma
variables one by one. Here any place can be drawn by itself, and no setting or version of JAX
changes what a seed gives. Threefry is from Salmon, Moraes, Dror and Shaw (2011), and the gamma
method from Marsaglia and Tsang (2000).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mwlse_jax.core.xla import lanes
from mwlse_jax.core.xla.settings import on_a_cpu

# Threefry's constants, from Salmon and others.
_ROTATIONS = np.resize(np.array([[13, 15, 26, 6], [17, 29, 16, 24]], np.uint32), (5, 4))
_PARITY = np.uint32(0x1BD11BDA)
_MOST_IN_A_LOOP = 4  # keys; a loop compiles sooner, and rounds that are written out run faster
_ABOVE_MINUS_ONE = np.nextafter(-1.0, 0.0)
_SQUEEZE = 0.0331  # from Marsaglia and Tsang
# On a CPU, gamma variables are drawn in groups that fill a vector register. A group is drawn again
# as long as one of its members is rejected, so larger ones waste work.
_GAMMAS_TOGETHER = 8


class Key(NamedTuple):
    """Two 32-bit words, or arrays of them."""

    high: Array
    low: Array


def key_of(seed: Array) -> Key:
    return Key((seed >> 32).astype(jnp.uint32), seed.astype(jnp.uint32))


@jax.jit
def child(key: Key, place: Array | int) -> Key:
    """The key at a place under `key`, which is also that place's 64 random bits."""

    def mixed(
        state: tuple[Array, ...], group: tuple[Array, Array]
    ) -> tuple[tuple[Array, ...], None]:
        (first, second, *words), (turns, number) = state, group
        for turn in turns:
            first = first + second
            second = first ^ ((second << turn) | (second >> (np.uint32(32) - turn)))
        return (first + words[0], second + words[1] + number, words[1], words[2], words[0]), None

    start = jnp.broadcast_arrays(key.high, key.low + jnp.asarray(place).astype(jnp.uint32))
    state: Any = (*start, key.low, key.high ^ key.low ^ _PARITY, key.high)
    groups: Any = (_ROTATIONS, np.arange(1, len(_ROTATIONS) + 1, dtype=np.uint32))
    if start[0].size <= _MOST_IN_A_LOOP and on_a_cpu():
        return Key(*lax.scan(mixed, state, groups)[0][:2])
    for group in zip(*groups, strict=True):
        state = mixed(state, group)[0]
    return Key(*state[:2])


def children(key: Key, count: int) -> list[Key]:
    both = child(key, jnp.arange(count).reshape(count, *(1,) * key.high.ndim))
    return [Key(both.high[place], both.low[place]) for place in range(count)]


def uniform(key: Key, place: Array | int = 0) -> Array:
    """In [0, 1), from the highest 52 bits."""
    high, low = child(key, place)
    return high.astype(jnp.float64) * 2.0**-32 + (low >> 12).astype(jnp.float64) * 2.0**-52


def normal(key: Key, place: Array | int = 0) -> Array:
    return np.sqrt(2) * lax.erf_inv(2 * uniform(key, place) + _ABOVE_MINUS_ONE)


class _Attempt(NamedTuple):
    key: Key  # of this attempt
    retry: Key  # of the next normal variable, after one that gave no positive value
    retrying: Array
    cube: Array  # NaN until one is accepted


def _accepted_cubes(key: Key, level: Array) -> Array:
    def attempt(last: _Attempt) -> _Attempt:
        later, for_normals, for_uniform = children(last.key, 3)
        retry, own = children(lanes.pick(last.retrying, last.retry, for_normals), 2)
        x, u = normal(own), uniform(for_uniform)
        root = 1 + x * (1 / 3 / jnp.sqrt(level))
        cube, positive = root**3, root > 0
        accepted = (u < 1 - _SQUEEZE * x**4) | (
            jnp.log(u) < x**2 / 2 + level * (1 - cube + jnp.log(cube))
        )
        found = jnp.where(jnp.isnan(last.cube) & positive & accepted, cube, last.cube)
        return _Attempt(lanes.pick(positive, later, last.key), retry, ~positive, found)

    first = _Attempt(
        key, key, jnp.zeros(key.high.shape, bool), jnp.full(key.high.shape, jnp.nan, jnp.float64)
    )
    return lax.while_loop(lambda state: jnp.isnan(state.cube).any(), attempt, first).cube


def gamma_parts(key: Key, places: Array, shape: Array) -> tuple[Array, Array]:
    """A gamma variable for each place, as g and p in g·exp(p).

    A small shape would make the product underflow.
    """
    main, for_boost = children(child(key, places), 2)
    level = jnp.where(shape >= 1, shape, shape + 1) - 1 / 3
    group = _GAMMAS_TOGETHER if on_a_cpu() and places.size % _GAMMAS_TOGETHER == 0 else places.size
    groups = Key(main.high.reshape(-1, group), main.low.reshape(-1, group))
    cubes = lanes.fused_if_small(
        lambda own: lax.map(lambda keys: _accepted_cubes(keys, own), groups), level
    )
    boost = lax.cond(
        shape >= 1,
        lambda: jnp.zeros(places.shape, jnp.float64),
        lambda: jnp.log1p(-uniform(for_boost)) / shape,
    )
    return level * cubes.reshape(places.shape), boost
