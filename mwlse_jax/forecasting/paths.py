"""Running a fitted recursion on from a state, along simulated paths."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from mwlse_jax.backend import compilation
from mwlse_jax.base.limits import require_room
from mwlse_jax.base.types import Theta
from mwlse_jax.data.dataset import Dataset
from mwlse_jax.forecasting.filtering import State
from mwlse_jax.recursions.recursion import History, Recursion

_COPIES = 5  # of the paths at the peak: means, values, and what sorting them takes


class Paths(NamedTuple):
    """Both are (paths, steps, n)."""

    means: np.ndarray  # of each cell, given its path so far
    values: np.ndarray


def _step_kernel(recursion: Recursion, theta: Array, state: State, exog: Array | None) -> tuple[Array, Array]:
    """The state has an axis of paths. θ, the exposure and the covariates may have one too."""
    link = recursion.link

    def one(own: Theta, past: State, row: Array | None) -> Array:
        history = History(link.feedback(past.predictors), link.transform(past.y, past.exposure))
        return recursion.advance(recursion.prepare(own), history, row)

    def axis(value: Array | None, plain: int) -> int | None:
        return 0 if value is not None and value.ndim > plain else None

    predictors = jax.vmap(one, (axis(theta, 1), State(0, 0, axis(state.exposure, 2)), axis(exog, 2)))(
        theta, state, exog
    )
    return predictors, link.mean(predictors)


def require_path_room(recursion: Recursion, steps: int, count: int) -> None:
    needed = 8.0 * count * recursion.n * (_COPIES * steps + _COPIES * recursion.lags)
    require_room(f"Simulating {count:,} paths of {steps:,} rows", needed, "Ask for fewer.")


def repeated(state: State, count: int) -> State:
    return State(np.tile(state.predictors, (count, 1, 1)), np.tile(state.y, (count, 1, 1)), state.exposure)


def next_row(
    recursion: Recursion, theta: np.ndarray, state: State, exog: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """(paths, n) each: the predictors, and the means for a unit of exposure."""
    return compilation.run(_step_kernel, (recursion,), theta.astype(float), state, exog)


def moved_on(state: State, *newest: np.ndarray) -> State:
    pairs = zip(newest, state, strict=True)
    return State(*(np.concatenate([new[..., None, :], old], -2)[..., :-1, :] for new, old in pairs))


def run_paths(
    recursion: Recursion,
    theta: np.ndarray,
    state: State,
    steps: int,
    exog: np.ndarray | None,
    sizes: np.ndarray | None,
    draw: Callable[[np.ndarray], np.ndarray],
) -> Paths:
    """`exog` and `sizes` have a first axis of steps."""
    paths = Paths(*np.empty((2, len(state.y), steps, recursion.n)))
    for step in range(steps):
        exposure = np.ones(recursion.n) if sizes is None else sizes[step]
        predictors, rates = next_row(recursion, theta, state, None if exog is None else exog[step])
        paths.means[:, step] = rates * exposure
        paths.values[:, step] = draw(paths.means[:, step])
        state = moved_on(state, predictors, paths.values[:, step], exposure)
    return paths


def run_over(
    recursion: Recursion, theta: np.ndarray, state: State, rows: Dataset, draw: Callable[[np.ndarray], np.ndarray]
) -> Paths:
    return run_paths(recursion, theta, state, len(rows.index), rows.regressors, rows.sizes, draw)
