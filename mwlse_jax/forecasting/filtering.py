"""Running a fitted recursion over data, and on from their end along simulated paths."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.backend import compilation
from mwlse_jax.data.dataset import Dataset
from mwlse_jax.estimation.inputs import Init, Inputs, assemble
from mwlse_jax.execution.padding import bucketed
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.recursions.recursion import History, Recursion


class State(NamedTuple):
    """The last L rows, newest first. A gap in `y` holds its mean."""

    predictors: Any
    y: Any
    exposure: Any


def _filter_kernel(recursion: Recursion, gaps: bool, theta: Array, inputs: Inputs, init: Init) -> tuple[Array, Array]:
    sample = assemble(recursion, inputs, init, gaps=gaps)
    predictors = recursion.predictors(theta, sample)
    return predictors, recursion.mean(predictors, sample)


def run_filter(
    recursion: Recursion, theta: np.ndarray, data: Dataset, init: Init, upto: int | None = None
) -> tuple[np.ndarray, State]:
    """The means of all rows, and the state after the last, or after the first `upto`."""
    rows, gaps = len(data.index), data.gaps
    inputs = bucketed(recursion, data.inputs(), gaps, "float64")
    init = init._replace(values=init.values.astype(float))
    predictors, means = (
        part[:rows] for part in compilation.run(_filter_kernel, (recursion, gaps), theta.astype(float), inputs, init)
    )
    exposure = np.ones_like(means) if data.exposure is None else data.exposure
    parts = (predictors, np.where(np.isnan(data.y), means, data.y), exposure)
    return means, State(*(part[:upto][::-1][: recursion.lags] for part in parts))


def _step_kernel(recursion: Recursion, theta: Array, state: State, exog: Array | None) -> tuple[Array, Array]:
    link, prepared = recursion.link, recursion.prepare(theta)

    def one(predictors: Array, y: Array) -> Array:
        return recursion.advance(prepared, History(link.feedback(predictors), link.transform(y, state.exposure)), exog)

    predictors = jax.vmap(one)(jnp.asarray(state.predictors), state.y)
    return predictors, link.mean(predictors)


def run_paths(
    recursion: Recursion,
    theta: np.ndarray,
    state: State,
    future: Dataset,
    count: int,
    draw: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Over the rows of `future`: the paths' average conditional mean, (steps, n), and the (count, steps, n) paths."""
    steps = len(future.index)
    means, paths = np.empty((steps, recursion.n)), np.empty((count, steps, recursion.n))
    state = State(np.tile(state.predictors, (count, 1, 1)), np.tile(state.y, (count, 1, 1)), state.exposure)
    for step in range(steps):
        exog = None if future.exog is None else future.exog[step]
        exposure = np.ones(recursion.n) if future.exposure is None else future.exposure[step]
        predictors, rates = compilation.run(_step_kernel, (recursion,), theta.astype(float), state, exog)
        means[step], paths[:, step] = rates.mean(0) * exposure, draw(rates * exposure)
        newest = (predictors, paths[:, step], exposure)
        state = State(
            *(np.concatenate([new[..., None, :], old], -2)[..., :-1, :] for new, old in zip(newest, state, strict=True))
        )
    return means, paths


def filter_with(fit: FittedModel, data: Dataset) -> tuple[np.ndarray, State]:
    """The fit's coefficients run over `data`, which starts with its own rows."""
    init = fit.controls.init
    # The starting mean is the fit's own: later rows have no part in it.
    own = Init(np.minimum(init.rows, np.int32(len(fit.data.index))), init.values)
    return run_filter(fit.recursion, fit.estimate.params, data, own)
