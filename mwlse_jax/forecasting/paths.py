"""Running a fitted recursion on along simulated paths, and the states that they start from."""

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
from mwlse_jax.forecasting.filtering import FilterRun, State
from mwlse_jax.recursions.links import Link
from mwlse_jax.recursions.memory import Memory
from mwlse_jax.recursions.recursion import History, Recursion

_COPIES = 5  # of the paths at the peak: means, values, and what sorting them takes


class Paths(NamedTuple):
    """Both are (paths, steps, n)."""

    means: np.ndarray  # of each cell, given its path so far
    values: np.ndarray


class NextRow(NamedTuple):
    predictors: Any  # (paths, n), as are the rates
    rates: Any  # the means for a unit of exposure
    memory: Memory | None


def _step_kernel(recursion: Recursion, theta: Array, state: State, exog: Array | None) -> NextRow:
    """The state has an axis of paths, but for its exposure. θ may have one too."""
    link = recursion.link

    def one(own: Theta, past: State) -> NextRow:
        if past.memory is None:
            memory = None
        else:
            memory = recursion.updated_memory(past.memory, past.y[0], past.exposure[0])
        history = History(
            link.feedback(past.predictors), link.transform(past.y, past.exposure), memory
        )
        predictors = recursion.next_on_path(recursion.prepare(own), history, exog)
        return NextRow(predictors, link.mean(predictors), memory)

    axes = State(0, 0, None, 0)  # type: ignore[arg-type]
    return jax.vmap(one, (0 if theta.ndim > 1 else None, axes))(theta, state)


def require_path_room(recursion: Recursion, steps: int, count: int) -> None:
    needed = 8.0 * count * recursion.n * (_COPIES * steps + _COPIES * recursion.lags)
    require_room(f"Simulating {count:,} paths of {steps:,} rows", needed, "Ask for fewer.")


def state_for_each_path(state: State, count: int) -> State:
    return jax.tree.map(lambda part: np.repeat(part[None], count, 0), state)._replace(
        exposure=state.exposure
    )


def next_row(
    recursion: Recursion, theta: np.ndarray, state: State, exog: np.ndarray | None
) -> NextRow:
    return compilation.run(_step_kernel, (recursion,), theta.astype(float), state, exog)


def next_state(state: State, row: NextRow, y: np.ndarray, exposure: np.ndarray) -> State:
    pairs = zip((row.predictors, y, exposure), state, strict=False)
    predictors, y, exposure = (
        np.concatenate([new[..., None, :], old], -2)[..., :-1, :] for new, old in pairs
    )
    return State(predictors, y, exposure, row.memory)


@waiting_for("simulating paths")
def run_paths(
    recursion: Recursion,
    theta: np.ndarray,
    state: State,
    rows: Dataset,
    draw: Callable[[np.ndarray], np.ndarray],
) -> Paths:
    paths, exog = Paths(*np.empty((2, len(state.y), len(rows.index), recursion.n))), rows.regressors
    for step in range(len(rows.index)):
        exposure = np.ones(recursion.n) if rows.sizes is None else rows.sizes[step]
        row = next_row(recursion, theta, state, None if exog is None else exog[step])
        paths.means[:, step] = row.rates * exposure
        paths.values[:, step] = draw(paths.means[:, step])
        state = next_state(state, row, paths.values[:, step], exposure)
    return paths


# At a persistence of 0.99, the rows before these would add 2% to the variance that the gap causes.
_MOST_ROWS = 200


def _first_unknown_row(missing: np.ndarray, lags: int) -> int:
    """The row where the earliest gap begins that reaches into the last `lags` rows."""
    rows = len(missing)
    cells = missing[max(lags, rows - _MOST_ROWS - lags) :][::-1]
    reaching = cells & np.logical_and.accumulate(
        cells | (np.arange(len(cells)) < lags - 1)[:, None]
    )
    return rows - 1 - np.flatnonzero(reaching.any(1)).max(initial=-1) if lags else rows


def _unexplained(correlation: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """(n,): the share of each cell's standard deviation that the rest of its row leaves."""
    known = correlation[~missing]
    explained = (known * np.linalg.lstsq(known[:, ~missing], known)[0]).sum(0)
    return np.sqrt(np.clip(1 - explained, 0, 1))


def _narrowed(link: Link, means: Array, drawn: Array, shares: Array, size: Array) -> Array:
    """Draws brought nearer to their means, in the form that is fed back.

    Under a curved link they are centred too, because the filter's prediction already allows for the
    curve.
    """
    centre = link.transform(means, size)
    errors = link.transform(drawn, size) - centre
    return link.untransform(centre + shares * (errors - link.curved * errors.mean(0)), size)


def starting_states(
    filtered: FilterRun, count: int, draw: Callable[[np.ndarray], np.ndarray]
) -> State:
    """`count` states after the last row, each with its own draw of the latest gaps.

    The filter feeds a gap its prediction, which is right for the mean. Paths that all started there
    would claim to know the cell, so each draws its own value.
    """
    recursion, data, missing = filtered.recursion, filtered.data, np.isnan(filtered.data.y)
    first = _first_unknown_row(missing, recursion.lags)
    state = state_for_each_path(filtered.state(first), count)
    for row in range(first, len(missing)):
        assert filtered.stand_in is not None and filtered.correlation is not None
        size = np.ones(recursion.n) if data.sizes is None else data.sizes[row]
        exog = None if data.regressors is None else data.regressors[row]
        ahead = next_row(recursion, filtered.theta, state, exog)
        means = ahead.rates * size
        shares = _unexplained(filtered.correlation, missing[row])
        values = compilation.run(_narrowed, (recursion.link,), means, draw(means), shares, size)
        values = filtered.stand_in.offset[row] + filtered.stand_in.slope[row] * values
        state = next_state(state, ahead, np.where(missing[row], values, data.y[row]), size)
    return state
