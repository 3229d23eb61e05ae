"""Simulating a model's recursion."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mwlse_jax.backend import lanes
from mwlse_jax.distributions import stream
from mwlse_jax.distributions.copulas import Draws
from mwlse_jax.distributions.margins import Counts, Sampler
from mwlse_jax.distributions.stream import Key
from mwlse_jax.recursions.recursion import Recursion, rollout
from mwlse_jax.recursions.sample import Row

# Counts arrive one by one, so an exploding path would run for hours. Past these means it is
# reported as exploded: the first is for a recursion whose stability cannot be checked beforehand.
_LARGEST_UNCHECKED_MEAN = 1e6
_LARGEST_MEAN = 1e10
# Continuous data have no unit to set such a limit in, so their own early rows are the yardstick.
_MOST_GROWTH = 1e6
# So many rows of the skeleton show that growth at a persistence of 1.005.
_SKELETON_ROWS = 5000
_ROWS_TO_REST = 500  # which leave 1% of the distance to rest at a persistence of 0.99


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


def simulate_path(shape: ProcessShape, process: Process, replication: Array) -> Array:
    """(nobs, n), from the seed and the replication's number alone.

    NaN from where a mean leaves its range.
    """
    return simulate_from(shape, process, stream.child(stream.key_of(process.seed), replication))


def simulate_from(shape: ProcessShape, process: Process, key: Key) -> Array:
    recursion, sampler = shape.recursion, process.sampler
    checked = recursion.checks_stability and process.resting_mean is not None
    noise = sampler.noise(key, process.copula, shape.burn + shape.nobs, recursion.d)
    largest = _LARGEST_MEAN if checked else _LARGEST_UNCHECKED_MEAN

    def with_burn_in(rows: Array) -> Array:
        return jnp.concatenate([jnp.repeat(rows[:1], shape.burn, axis=0), rows])

    def draw(predictor: Array, row: Row) -> Array:
        mean = recursion.link.mean(predictor) * row.size
        mean = jnp.where(mean <= largest, mean, jnp.nan) if isinstance(sampler, Counts) else mean
        drawn = sampler.draw(row.given, mean, row.size, process.copula)
        return jnp.where(mean >= recursion.family.lowest, drawn, jnp.nan)

    prepared = recursion.prepare(process.theta)
    rows = jax.tree.map(with_burn_in, Row(process.exog, process.exposure))._replace(given=noise)

    def from_rest(level: Array) -> Array:
        return rollout(recursion, prepared, recursion.resting_state(prepared, level), rows, draw).y

    level = process.resting_mean
    if level is None:
        usual = jnp.full(recursion.n, recursion.family.usual_mean / recursion.groups)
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
    recursion: Recursion, theta: Array, level: Array, exog: Array | None, count: int
) -> Array:
    """(count, n): the means when each observation equals its own."""
    prepared = recursion.prepare(theta)
    rows = jax.tree.map(lambda part: jnp.repeat(part[None], count, 0), Row(exog))
    return rollout(
        recursion,
        prepared,
        recursion.resting_state(prepared, level),
        rows._replace(given=jnp.arange(count)),
        lambda predictor, _: recursion.link.mean(predictor),
    ).y


def skeleton_explodes(
    recursion: Recursion, theta: Array, level: Array, exog: Array | None
) -> Array:
    """For a linear recursion, that is a persistence above 1."""
    start = level + (not recursion.family.has_edge)  # 0 may be a fixed point that is unstable
    means = _skeleton(recursion, theta, start, exog, _SKELETON_ROWS)
    return (_has_exploded(means) | jnp.isinf(means)).any()
