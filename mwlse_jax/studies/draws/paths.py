"""Samples of a model's recursion, one by one or in batches."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mwlse_jax.core.xla import compilation, lanes
from mwlse_jax.core.xla.lanes import over_lanes
from mwlse_jax.engine.facets import Resting, at_rest
from mwlse_jax.engine.recursion import Recursion
from mwlse_jax.engine.rollout import mean_of, rollout
from mwlse_jax.engine.sample import Row
from mwlse_jax.fitting.chunking import Chunking, Work, split, spread_of, this_machine
from mwlse_jax.fitting.scheduling import device_for, gather
from mwlse_jax.models.linear.blocks import Matrices
from mwlse_jax.studies.draws import stream
from mwlse_jax.studies.draws.copulas import Draws
from mwlse_jax.studies.draws.margins import Counts, Sampler
from mwlse_jax.studies.draws.stream import Key

# Counts arrive one by one, so an exploding path would run for hours. Past these means it is
# reported as exploded: the first is for a recursion whose stability cannot be checked beforehand.
_LARGEST_UNCHECKED_MEAN = 1e6
_LARGEST_MEAN = 1e10
# Continuous data have no unit to set such a limit in, so their own early rows are the yardstick.
_MOST_GROWTH = 1e6
# So many rows of the skeleton show that growth at a persistence of 1.005.
_SKELETON_ROWS = 5000
_ROWS_TO_REST = 500  # which leave 1% of the distance to rest at a persistence of 0.99
# The memory to draw a sample, in copies of it: the first waiting times and their ingredients.
SIMULATION_COPIES = 40


@dataclass(frozen=True)
class ProcessShape:
    """The part of a process that shapes the compiled code."""

    recursion: Recursion
    nobs: int
    burn: int


class Process(NamedTuple):
    theta: Any
    resting_mean: Any  # None if θ is traced, and so could not be checked either
    copula: Draws
    sampler: Sampler
    seed: Any
    exog: Any = None  # (nobs, 1 or n, k)
    exposure: Any = None  # (nobs, n)


def simulate_from(shape: ProcessShape, process: Process, key: Key) -> Array:
    """(nobs, n), with NaN from where a mean leaves its range."""
    recursion, sampler = at_rest(shape.recursion), process.sampler
    checked = recursion.facet(Matrices) and process.resting_mean is not None
    noise = sampler.noise(key, process.copula, shape.burn + shape.nobs, recursion.d)
    largest = _LARGEST_MEAN if checked else _LARGEST_UNCHECKED_MEAN

    def with_burn_in(rows: Array) -> Array:
        return jnp.concatenate([jnp.repeat(rows[:1], shape.burn, axis=0), rows])

    def draw(predictor: Array, row: Row) -> Array:
        mean = mean_of(recursion, predictor, row)
        mean = jnp.where(mean <= largest, mean, jnp.nan) if isinstance(sampler, Counts) else mean
        drawn = sampler.draw(row.given, mean, row.size, process.copula)
        return jnp.where(mean >= recursion.family.lowest, drawn, jnp.nan)

    prepared = recursion.params.prepare(process.theta)
    rows = jax.tree.map(with_burn_in, Row(process.exog, process.exposure))._replace(given=noise)

    def from_rest(level: Array) -> Array:
        return rollout(recursion, prepared, recursion.resting_state(prepared, level), rows, draw).y

    level = process.resting_mean
    if level is None:
        usual = jnp.full(recursion.n, recursion.family.usual_mean / recursion.family.groups)
        first = None if process.exog is None else process.exog[0]
        level = _skeleton(recursion, process.theta, usual, first, _ROWS_TO_REST)[-1]
    path = lanes.fused_if_small(from_rest, level)
    if not (checked or recursion.family.discrete):
        path = jnp.where(_has_exploded(path), jnp.nan, path)
    return path[shape.burn :]


def _has_exploded(path: Array) -> Array:
    """(T, n): the cells that dwarf a path's first third, if its last tenth does on average."""
    sizes = jnp.abs(path)
    limit = _MOST_GROWTH * sizes[: len(path) // 3 + 1].max(0)
    lasting = jnp.log(sizes[-(len(path) // 10 + 1) :]).mean(0) > jnp.log(limit)
    return lasting & (limit > 0) & (sizes > limit)


def _skeleton(
    recursion: Resting, theta: Array, level: Array, exog: Array | None, count: int
) -> Array:
    """(count, n): the means when each observation equals its own."""
    prepared = recursion.params.prepare(theta)
    rows = jax.tree.map(lambda part: jnp.repeat(part[None], count, 0), Row(exog))
    state = recursion.resting_state(prepared, level)
    return rollout(recursion, prepared, state, rows._replace(given=jnp.arange(count))).y


def skeleton_explodes(recursion: Resting, theta: Array, level: Array, exog: Array | None) -> Array:
    """For a linear recursion, that is a persistence above 1."""
    start = level + (not recursion.family.has_edge)  # 0 may be a fixed point that is unstable
    means = _skeleton(recursion, theta, start, exog, _SKELETON_ROWS)
    return (_has_exploded(means) | jnp.isinf(means)).any()


def simulate_chunk(shape: ProcessShape, width: int, process: Process, replications: Array) -> Array:
    """A negative replication number is an empty lane."""

    def one(replication: Array) -> Array:
        empty = jnp.zeros((shape.nobs, shape.recursion.n), process.theta.dtype)
        key = stream.child(stream.key_of(process.seed), replication)
        return lax.cond(replication < 0, lambda: empty, lambda: simulate_from(shape, process, key))

    return over_lanes(one, replications, width)


def simulate_lanes(
    shape: ProcessShape,
    process: Process,
    numbers: np.ndarray,
    size: int,
    width: int,
    device: jax.Device,
) -> np.ndarray:
    lanes = np.pad(numbers.astype(np.int32), (0, size - len(numbers)), constant_values=-1)
    samples = compilation.run(simulate_chunk, (shape, width), process, lanes, device=device)
    return samples[: len(numbers)]


def sample_bytes(shape: ProcessShape) -> int:
    return 8 * (shape.nobs + shape.burn) * shape.recursion.n


def simulate_many(
    shape: ProcessShape, process: Process, count: int, chunking: Chunking
) -> np.ndarray:
    needs = Work(count, sample_bytes(shape), SIMULATION_COPIES * sample_bytes(shape))
    size, width, threads = spread_of(this_machine(), needs, chunking)

    def work(numbers: np.ndarray, position: int) -> np.ndarray:
        return simulate_lanes(shape, process, numbers, size, width, device_for(position))

    return gather(work, split(np.arange(count), size, threads), threads=threads, progress=False)
