"""Point forecasts from many origins, in one pass over the data."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mwlse_jax.core.types import Cells
from mwlse_jax.core.xla import compilation
from mwlse_jax.engine.facets import SkipsGaps
from mwlse_jax.engine.plan import Init, Inputs, plain_sample
from mwlse_jax.engine.recursion import Prepared, Recursion, State
from mwlse_jax.engine.rollout import mean_of, rollout
from mwlse_jax.engine.sample import Row
from mwlse_jax.fitting.dataset import Dataset

# The loops stop where the data do, so padding costs little, and a fit and its forecasts share one
# program.
_FEWEST_ROWS, _FEWEST_ORIGINS = 1024, 64


def _rolled(
    recursion: SkipsGaps,
    thetas: Array,
    variants: Array | None,
    inputs: Inputs,
    init: Init,
    cells: Array,
    *counts: Array,
) -> Array:
    """`cells` has the row of each forecast, origin by origin."""
    sample, (origins, count, steps) = plain_sample(recursion, inputs, init, gaps=True), counts
    rows = sample.rows()
    ahead = jax.tree.map(lambda part: part[cells], Row(rows.exog, rows.exposure))

    def observe(predictor: Array, row: Row) -> Array:
        return jnp.where(row.observed, row.given, mean_of(recursion, predictor, row))

    def run(variant: Array | None) -> Array:
        def prepared_for(k: Array | int) -> Prepared:
            prepared = recursion.params.prepare(thetas[k])
            return prepared if variant is None else [variant, *prepared[1:]]

        def to_origin(k: Array, last: tuple[State, Cells, Array]) -> tuple[State, Cells, Array]:
            onward, span = (
                partial(rollout, recursion, prepared_for(k)),
                (origins[k], origins[k + 1]),
            )
            state, _, y = onward(last[0], rows._replace(given=last[1]), observe, span=span)
            coming, span = ahead._replace(given=last[2]), (k * steps, (k + 1) * steps)
            return state, y, onward(state, coming, update=recursion.coasted, span=span).y

        state, means = (
            recursion.initial_state(prepared_for(0), sample),
            jnp.zeros((len(cells), recursion.n)),
        )
        return lax.fori_loop(0, count, to_origin, (state, sample.y, means))[2]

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
    ahead = np.minimum(origins[:, None] + np.arange(steps), rows - 1).ravel()
    means = compilation.run(
        _rolled,
        (recursion,),
        _padded(np.atleast_2d(thetas), places).astype(float),
        variants,
        inputs._replace(length=np.int32(origins[-1])),
        Init(np.int32(known), np.full(recursion.n, np.nan)),
        _padded(ahead, _roomy(cells, _FEWEST_ORIGINS * usual_steps)).astype(np.int32),
        _padded(np.r_[0, origins], places + 1).astype(np.int32),
        np.int32(len(origins)),
        np.int32(steps),
    )
    return means[:, :cells].reshape(len(means), len(origins), steps, -1)
