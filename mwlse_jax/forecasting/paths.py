"""Running a fitted recursion on from a state, along simulated paths."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mwlse_jax.backend import compilation
from mwlse_jax.base.limits import require_room
from mwlse_jax.base.progress import waiting_for
from mwlse_jax.base.types import Theta
from mwlse_jax.data.dataset import Dataset
from mwlse_jax.forecasting.filtering import State
from mwlse_jax.recursions.memory import Memory
from mwlse_jax.recursions.recursion import History, Recursion

_COPIES = 5  # of the paths at the peak: means, values, and what sorting them takes


class Paths(NamedTuple):
    """Both are (paths, steps, n)."""

    means: np.ndarray  # of each cell, given its path so far
    values: np.ndarray


class Next(NamedTuple):
    predictors: Any  # (paths, n), as are the rates
    rates: Any  # the means for a unit of exposure
    memory: Memory | None


def _step_kernel(recursion: Recursion, theta: Array, state: State, exog: Array | None) -> Next:
    """The state has an axis of paths, but for its exposure. θ may have one too."""
    link = recursion.link

    def one(own: Theta, past: State) -> Next:
        memory = None if past.memory is None else recursion.remembered(past.memory, past.y[0], past.exposure[0])
        history = History(link.feedback(past.predictors), link.transform(past.y, past.exposure), memory)
        predictors = recursion.next_on_path(recursion.prepare(own), history, exog)
        return Next(predictors, link.mean(predictors), memory)

    return jax.vmap(one, (0 if theta.ndim > 1 else None, State(0, 0, None, 0)))(theta, state)  # type: ignore[arg-type]


def require_path_room(recursion: Recursion, steps: int, count: int) -> None:
    needed = 8.0 * count * recursion.n * (_COPIES * steps + _COPIES * recursion.lags)
    require_room(f"Simulating {count:,} paths of {steps:,} rows", needed, "Ask for fewer.")


def repeated(state: State, count: int) -> State:
    return jax.tree.map(lambda part: np.repeat(part[None], count, 0), state)._replace(exposure=state.exposure)


def next_row(recursion: Recursion, theta: np.ndarray, state: State, exog: np.ndarray | None) -> Next:
    return compilation.run(_step_kernel, (recursion,), theta.astype(float), state, exog)


def moved_on(state: State, row: Next, y: np.ndarray, exposure: np.ndarray) -> State:
    pairs = zip((row.predictors, y, exposure), state, strict=False)
    predictors, y, exposure = (np.concatenate([new[..., None, :], old], -2)[..., :-1, :] for new, old in pairs)
    return State(predictors, y, exposure, row.memory)


@waiting_for("simulating paths")
def run_over(
    recursion: Recursion, theta: np.ndarray, state: State, rows: Dataset, draw: Callable[[np.ndarray], np.ndarray]
) -> Paths:
    paths, exog = Paths(*np.empty((2, len(state.y), len(rows.index), recursion.n))), rows.regressors
    for step in range(len(rows.index)):
        exposure = np.ones(recursion.n) if rows.sizes is None else rows.sizes[step]
        row = next_row(recursion, theta, state, None if exog is None else exog[step])
        paths.means[:, step] = row.rates * exposure
        paths.values[:, step] = draw(paths.means[:, step])
        state = moved_on(state, row, paths.values[:, step], exposure)
    return paths
