"""Where a study's samples come from: the engine, a user's process, or an array."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.backend import compilation
from mwlse_jax.backend.own_functions import OwnFunction, Shape
from mwlse_jax.distributions import stream
from mwlse_jax.execution.runs import simulate_lanes
from mwlse_jax.recursions.simulation import Process, ProcessShape

_KEYS_AT_ONCE = 256  # so that chunks of all sizes share a program


class OwnProcess(NamedTuple):
    function: OwnFunction
    shapes: tuple[Shape, ...]  # of y, and of any covariates
    seed: int


Source = Process | OwnProcess | np.ndarray  # an array has the (S, T, d) samples


class Samples(NamedTuple):
    y: np.ndarray  # (lanes, T, n)
    exog: np.ndarray | None = None  # each one's own, as its process gave them
    messages: list[str] | None = None  # why each could not be drawn


def _keys(seed: Array, numbers: Array) -> Array:
    return jnp.stack(stream.child(stream.key_of(seed), numbers), axis=1)


def keys_of(seed: int, numbers: np.ndarray) -> np.ndarray:
    """(lanes, 2): `fold_in(key(seed), number)` as raw words, which can seed NumPy too."""
    padded = np.resize(numbers, -(-len(numbers) // _KEYS_AT_ONCE) * _KEYS_AT_ONCE)
    return compilation.run(_keys, (), np.int64(seed), padded.astype(np.int32))[: len(numbers)]


def as_components(y: np.ndarray, shape: ProcessShape) -> np.ndarray:
    """Categories' codes become indicators. A code that is none of theirs becomes infinite."""
    y, recursion = y.reshape(len(y), shape.nobs, -1).astype(float), shape.recursion
    if recursion.family.cellwise:
        return y
    faults = np.where(
        np.isnan(y), np.nan, np.where(np.isin(y, range(recursion.groups + 1)), 0, np.inf)
    )
    return np.concatenate([(y == code) + faults for code in range(recursion.groups)], axis=2)


def as_series(y: np.ndarray, shape: ProcessShape) -> np.ndarray:
    """The inverse, for a user's estimator."""
    if (recursion := shape.recursion).family.cellwise:
        return y
    shares = np.asarray(recursion.family.edge_distances(y))  # type: ignore[arg-type]
    return np.arange(recursion.groups + 1) @ shares


def draw(
    shape: ProcessShape,
    source: Source,
    numbers: np.ndarray,
    size: int,
    width: int,
    device: jax.Device,
) -> Samples:
    if isinstance(source, Process):
        return Samples(simulate_lanes(shape, source, numbers, size, width, device))
    if isinstance(source, np.ndarray):
        return Samples(as_components(source[numbers], shape))
    keys = keys_of(source.seed, numbers)
    (y, *exog), messages = source.function.over([keys], source.shapes, size, device)
    return Samples(as_components(y, shape), exog[0] if exog else None, messages)
