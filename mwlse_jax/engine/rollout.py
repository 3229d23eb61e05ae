"""The one forward loop, for fits, filters, simulations, forecasts and impulse responses."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mwlse_jax.core.types import Cells, Scalar, Theta
from mwlse_jax.core.xla.lanes import pick
from mwlse_jax.engine.recursion import Prepared, Recursion, State
from mwlse_jax.engine.sample import Row, Sample


class Rollout(NamedTuple):
    state: State  # after the last row
    predictors: Cells
    y: Cells


def rollout(
    recursion: Recursion,
    prepared: Prepared,
    state: State,
    rows: Row,
    observe: Callable[[Array, Row], Array] | None = None,
    *,
    resting: Array | None = None,
    update: Callable[..., State] | None = None,
    span: tuple[Scalar, Scalar] | None = None,
) -> Rollout:
    """ν_t = predictor(s_{t-1}),    y_t = observe(ν_t),    s_t = update(s_{t-1}, ν_t, y_t)

    `observe` reads y from the data, fills it in or draws it; by default y is its mean. In a row
    that is not active, ν is `resting`. With a `span`, which may be traced, only those rows run:
    their y is written into `rows.given`, and no predictors are kept.
    """

    def step(before: State, row: Row) -> tuple[State, tuple[Array, Array]]:
        predictor = recursion.predictor(prepared, before, row)
        if resting is not None:
            predictor = pick(row.active, predictor, resting)
        y = observe(predictor, row) if observe else mean_of(recursion, predictor, row)
        after = (update or recursion.update)(prepared, before, predictor, y, row)
        return after if row.skipped is None else pick(row.skipped, before, after), (predictor, y)

    def in_place(t: Scalar, last: Rollout) -> Rollout:
        row = jax.tree.map(lambda part: part[t], rows._replace(given=last.y))
        state, (_, y) = step(last.state, row)
        return last._replace(state=state, y=lax.dynamic_update_index_in_dim(last.y, y, t, 0))

    if span is not None:
        return lax.fori_loop(*span, in_place, Rollout(state, jnp.zeros(0), rows.given))
    state, outputs = lax.scan(step, state, rows)
    return Rollout(state, *outputs)


def mean_of(recursion: Recursion, predictors: Array, rows: Sample | Row) -> Array:
    return recursion.link.mean(predictors) * rows.size


def with_stand_ins(recursion: Recursion, predictors: Array, sample: Sample) -> Array:
    """y, with each missing cell replaced."""
    if sample.observed is None:
        return sample.y
    mean, line = mean_of(recursion, predictors, sample), sample.stand_in
    return jnp.where(sample.observed, sample.y, line.offset + line.slope * mean if line else mean)


def run_over(
    recursion: Recursion,
    theta: Theta,
    sample: Sample,
    fill: Callable[[Array, Sample], Array] | None = None,
    *,
    skipped: Array | None = None,
    update: Callable[..., State] | None = None,
) -> Rollout:
    """Over the data, where `fill(predictor, row)` gives each row with its gaps filled."""
    prepared, filled = recursion.params.prepare(theta), fill or partial(with_stand_ins, recursion)
    sample = sample if sample.fed is None else sample._replace(y=sample.fed)
    return rollout(
        recursion,
        prepared,
        recursion.initial_state(prepared, sample),
        sample.rows()._replace(skipped=skipped),
        lambda predictor, row: filled(predictor, row.given),
        resting=recursion.link.predictor(sample.init),
        update=update,
    )
