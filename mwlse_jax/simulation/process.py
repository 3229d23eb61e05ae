"""Simulating a model's recursion."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mwlse_jax.backend import lanes
from mwlse_jax.recursions.linear import LinearRecursion
from mwlse_jax.recursions.recursion import History, Recursion
from mwlse_jax.simulation import stream
from mwlse_jax.simulation.copulas import Draws
from mwlse_jax.simulation.margins import Counts, Sampler

# Counts arrive one by one, so an exploding path would run for hours. Past these means it is
# reported as exploded: the first is for a recursion whose stability cannot be checked beforehand.
_LARGEST_UNCHECKED_MEAN = 1e6
_LARGEST_MEAN = 1e10


@dataclass(frozen=True)
class ProcessShape:
    """The part of a process that shapes the compiled code."""

    recursion: Recursion
    nobs: int
    burn: int


class Process(NamedTuple):
    theta: Any
    resting_mean: Any
    copula: Draws
    sampler: Sampler
    seed: Any
    exog: Any = None  # (nobs, 1 or n, k)
    exposure: Any = None  # (nobs, n)


def simulate_path(shape: ProcessShape, process: Process, replication: Array) -> Array:
    """(nobs, n), from the seed and the replication's number alone.

    NaN from where a mean leaves its range.
    """
    recursion, sampler = shape.recursion, process.sampler
    key = stream.child(stream.key_of(process.seed), replication)
    noise = sampler.noise(key, process.copula, shape.burn + shape.nobs, recursion.d)
    prepared = recursion.prepare(process.theta)
    largest = _LARGEST_MEAN if isinstance(recursion, LinearRecursion) else _LARGEST_UNCHECKED_MEAN

    def with_burn_in(rows: Array) -> Array:
        return jnp.concatenate([jnp.repeat(rows[:1], shape.burn, axis=0), rows])

    def step(
        history: History, row: tuple[Any, Array | None, Array | None]
    ) -> tuple[History, Array]:
        size = 1.0 if row[2] is None else row[2]
        predictor = recursion.next_on_path(prepared, history, row[1])
        mean = recursion.link.mean(predictor) * size
        mean = jnp.where(mean <= largest, mean, jnp.nan) if isinstance(sampler, Counts) else mean
        y = jnp.where(
            mean >= recursion.family.lowest, sampler.draw(row[0], mean, process.copula), jnp.nan
        )
        return recursion.record(history, predictor, y, size), y

    rows: Any = (noise, *jax.tree.map(with_burn_in, (process.exog, process.exposure)))
    path = lanes.fused_if_small(
        lambda mean: lax.scan(step, recursion.history(mean), rows)[1], process.resting_mean
    )
    return path[shape.burn :]
