"""Point forecasts from many origins, in one pass over the data."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mwlse_jax.backend import compilation
from mwlse_jax.estimation.plan import Init, Inputs, plain_sample
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.recursions.recursion import Prepared, Recursion, State
from mwlse_jax.recursions.sample import Row

# The loops stop where the data do, so padding costs little, and a fit and its forecasts share one
# program.
_FEWEST_ROWS, _FEWEST_ORIGINS = 1024, 64


def _rolled(
    recursion: Recursion,
    capacity: int,
    thetas: Array,
    variants: Array | None,
    inputs: Inputs,
    init: Init,
    origins: Array,
    count: Array,
    steps: Array,
) -> Array:
    sample = plain_sample(recursion, inputs, init, gaps=True)
    rows = sample.rows()._replace(given=sample.y)

    def run(variant: Array | None) -> Array:
        def prepared_for(k: Array | int) -> Prepared:
            prepared = recursion.prepare(thetas[k])
            return prepared if variant is None else [variant, *prepared[1:]]

        def to_origin(k: Array, carried: tuple[State, Array]) -> tuple[State, Array]:
            prepared = prepared_for(k)

            def observe(t: Array, state: State) -> State:
                row = jax.tree.map(lambda part: part[t], rows)
                predictor = recursion.predictor(prepared, state, row)
                mean = recursion.link.mean(predictor) * row.size
                y = jnp.where(row.observed, row.given, mean)
                return recursion.update(prepared, state, predictor, y, row)

            def forecast(step: Array, ahead: tuple[State, Array]) -> tuple[State, Array]:
                (state, means), t = ahead, origins[k + 1] + step
                row = jax.tree.map(lambda part: part[t], Row(rows.exog, rows.exposure))
                predictor = recursion.predictor(prepared, state, row)
                mean = recursion.link.mean(predictor) * row.size
                means = lax.dynamic_update_index_in_dim(means, mean, k * steps + step, 0)
                return recursion.coasted(prepared, state, predictor, row), means

            state = lax.fori_loop(origins[k], origins[k + 1], observe, carried[0])
            return state, lax.fori_loop(0, steps, forecast, (state, carried[1]))[1]

        first = recursion.initial_state(prepared_for(0), sample), jnp.zeros((capacity, recursion.n))
        return lax.fori_loop(0, count, to_origin, first)[1]

    return run(None)[None] if variants is None else jax.vmap(run)(variants)


def _padded(values: np.ndarray, size: int) -> np.ndarray:
    return values[np.minimum(np.arange(size), len(values) - 1)]


def _roomy(size: int, least: int) -> int:
    while least < size:
        least *= 4
    return least


def means_from(
    recursion: Recursion,
    thetas: np.ndarray,
    data: Dataset,
    known: int,
    origins: np.ndarray,
    steps: int,
    variants: np.ndarray | None,
    usual_steps: int,
) -> np.ndarray:
    """(variants, origins, steps, n): the means if every row ahead came out at its own.

    An origin is a number of rows seen; they rise. `thetas` is θ, or a θ for each origin. Each of
    the `variants` stands in for the first of the prepared arrays, and what does not depend on that
    is computed once. The first `known` rows set the start. Rows past the data repeat the last.
    Calls with the same `usual_steps` mostly share a program.
    """
    rows = _roomy(len(data.index), _FEWEST_ROWS)
    places, cells = _roomy(len(origins), _FEWEST_ORIGINS), len(origins) * steps
    inputs = jax.tree.map(lambda part: _padded(part, rows), data.inputs()._replace(length=None))
    means = compilation.run(
        _rolled,
        (recursion, _roomy(cells, _FEWEST_ORIGINS * usual_steps)),
        _padded(np.atleast_2d(thetas), places).astype(float),
        variants,
        inputs._replace(length=np.int32(origins[-1])),
        Init(np.int32(known), np.full(recursion.n, np.nan)),
        _padded(np.r_[0, origins], places + 1).astype(np.int32),
        np.int32(len(origins)),
        np.int32(steps),
    )
    return means[:, :cells].reshape(len(means), len(origins), steps, -1)
