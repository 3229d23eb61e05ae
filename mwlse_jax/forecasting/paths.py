"""Running a fitted recursion on along simulated paths, and the states that they start from."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from mwlse_jax.core.arrays import round_up
from mwlse_jax.core.limits import require_room
from mwlse_jax.core.progress import waiting_for
from mwlse_jax.core.types import Pytree, Size, Theta
from mwlse_jax.core.xla import compilation
from mwlse_jax.core.xla.fusing import as_one_kernel_if_small
from mwlse_jax.core.xla.settings import on_a_cpu
from mwlse_jax.engine.links import Link
from mwlse_jax.engine.recursion import Recursion, State
from mwlse_jax.engine.rollout import mean_of, rollout
from mwlse_jax.engine.sample import Row, StandIn
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.fitting.filtering import FilterRun
from mwlse_jax.fitting.runs import ROW_BLOCK
from mwlse_jax.forecasting.distributions.base import ByQuantiles, Draw, Predictive
from mwlse_jax.forecasting.distributions.compiled import RowDraw

_COPIES = 5  # of the paths at the peak: means, values, and what sorting them takes
_CPU_CHUNK, _CPU_WIDTH = 176, 16  # paths: enough to be worth a call, and to fill the vector units


class Paths(NamedTuple):
    """Both are (paths, steps, n)."""

    means: np.ndarray  # of each cell, given its path so far
    values: np.ndarray


def require_path_room(recursion: Recursion, steps: int, count: int) -> None:
    needed = 8.0 * count * recursion.n * (_COPIES * steps + _COPIES * recursion.lags)
    require_room(f"Simulating {count:,} paths of {steps:,} rows", needed, "Ask for fewer.")


def for_each_path(state: State, count: int) -> State:
    return jax.tree.map(lambda part: np.repeat(part[None], count, 0), state)


def _next_means(
    recursion: Recursion, thetas: Array, states: State, y: Array, last: Row, coming: Row
) -> tuple[State, Array]:
    """The paths' states after the `last` row, which held `y`, and their means in the coming one.

    The paths take the `thetas` in turn, and each of those is prepared once. They may each have
    their own design.
    """
    designs = (last.exog, coming.exog) if np.ndim(coming.exog) == 3 else None

    def one(own: Theta, state: State, drawn: Array, exog: Pytree) -> tuple[State, Array]:
        before, now = (
            (last, coming)
            if exog is None
            else (last._replace(exog=exog[0]), coming._replace(exog=exog[1]))
        )
        prepared, rows = (
            recursion.params.prepare(own),
            jax.tree.map(lambda part: part[None], before),
        )
        state = rollout(recursion, prepared, state, rows, lambda *_: drawn).state
        predictor = recursion.predictor(prepared, state, now)
        return state, mean_of(recursion, predictor, coming)

    turns = len(y) // len(thetas), len(thetas)
    given = jax.tree.map(lambda part: part.reshape(*turns, *part.shape[1:]), (states, y, designs))
    moved = jax.vmap(jax.vmap(one), (None, 0, 0, 0))(thetas, *given)
    return jax.tree.map(lambda part: part.reshape(len(y), *part.shape[2:]), moved)


class _Walk:
    """Paths that are rolled out a row at a time, because their draws come from NumPy.

    One program thereby serves any number of rows. Several θ may share the paths evenly.
    """

    def __init__(
        self, recursion: Recursion, theta: np.ndarray, states: State, count: int, data: Dataset
    ) -> None:
        self.states, self.y = states, np.ones((count, recursion.n))
        thetas = np.atleast_2d(theta).astype(float)
        self._advance = partial(compilation.run, _next_means, (recursion,), thetas)
        self._rows = Row(data.regressors, data.sizes)
        self._last: Row | None = None

    @property
    def size(self) -> Size:
        """Of the row that it has come to."""
        assert self._last is not None
        return self._last.size

    def means_in(self, number: int, designs: np.ndarray | None = None) -> np.ndarray:
        """Go on to this row, once `y` holds the draws of the one before."""
        row = jax.tree.map(lambda part: part[number], self._rows)
        row = row if designs is None else row._replace(exog=designs)
        last = (self._last or row)._replace(skipped=self._last is None)
        self.states, means = self._advance(self.states, self.y, last, row)
        self._last = row
        return means


def _ratio(wanted: np.ndarray, found: np.ndarray) -> np.ndarray:
    usable = (wanted > 0) & (found > 0) & np.isfinite(found)
    return np.divide(wanted, found, out=np.ones(len(found)), where=usable)


@waiting_for("simulating paths")
def run_paths(
    recursion: Recursion,
    theta: np.ndarray,
    states: State,
    count: int,
    rows: Dataset,
    draw: Draw,
    centres: np.ndarray | None = None,
    designs: Callable[[int], np.ndarray] | None = None,
) -> Paths:
    """The means of counts and amounts are scaled to average the (steps, n) `centres`.

    Drawn coefficients are cut off by bounds, which would otherwise shift the paths. `designs`
    gives each path's own in a step.
    """
    scaled = recursion.family.has_edge and not recursion.family.of_probabilities
    paths = Paths(*np.empty((2, count, len(rows.index), recursion.n)))
    walk = _Walk(recursion, theta, states, count, rows)
    for step in range(len(rows.index)):
        means = walk.means_in(step, designs(step) if designs else None)
        if centres is not None and scaled:
            means = means * _ratio(centres[step], means.mean(0))
        paths.means[:, step] = means
        paths.values[:, step] = walk.y = draw(means, walk.size)
    return paths


def _few_sizes(count: int) -> int:
    """The next power of 8, as each number of paths is compiled."""
    return 8 ** max(-(-(count - 1).bit_length() // 3), 1)


def _drawn_chunk(
    recursion: Recursion, state: State, rows: Row, draw: RowDraw, thetas: Array, noise: Array
) -> Array:
    def observe(predictor: Array, row: Row) -> Array:
        return draw(row.given, mean_of(recursion, predictor, row), row.size)

    def path(own: tuple[Theta, Array]) -> Array:
        prepared, given = recursion.params.prepare(own[0]), rows._replace(given=own[1])
        return rollout(recursion, prepared, state, given, observe).y

    width = _CPU_WIDTH if on_a_cpu() else len(noise)
    groups = jax.tree.map(lambda part: part.reshape(-1, width, *part.shape[1:]), (thetas, noise))
    values = lax.map(partial(as_one_kernel_if_small, jax.vmap(path)), groups)
    return values.reshape(len(noise), *values.shape[2:])


def drawn_values(
    recursion: Recursion,
    thetas: np.ndarray,
    state: State,
    rows: Dataset,
    predictive: Predictive,
    rng: np.random.Generator,
) -> np.ndarray:
    """The values of `run_paths` from one state, with a row of `thetas` for each path.

    Compiled code draws those that it can, which is several times quicker.
    """

    def walked(own: np.ndarray, draw: Draw) -> np.ndarray:
        return run_paths(
            recursion, own, for_each_path(state, len(own)), len(own), rows, draw
        ).values

    if not isinstance(predictive, ByQuantiles) or predictive.compiled() is None:
        return walked(thetas, predictive.drawing(rng))
    normals = predictive.plain_normals(rng, len(rows.index), len(thetas))
    # Rows and paths are padded, to share programs.
    (steps, count, _), draw, parts = normals.shape, predictive.compiled(), []
    padded = np.minimum(np.arange(round_up(steps + recursion.lags, ROW_BLOCK)), steps - 1)
    given = jax.tree.map(lambda part: part[padded], Row(rows.regressors, rows.sizes))
    size = _CPU_CHUNK if on_a_cpu() else _few_sizes(count)
    noise = predictive.noise(normals).swapaxes(0, 1)[:, padded]
    for first in range(0, count, size):
        lanes = np.minimum(np.arange(first, first + size), count - 1)
        own = thetas[lanes], noise[lanes]
        parts.append(compilation.run(_drawn_chunk, (recursion,), state, given, draw, *own))
    values = np.concatenate(parts)[:count, :steps]
    if len(lost := np.flatnonzero(np.isnan(values).any((1, 2)))):
        lost = np.resize(lost, _few_sizes(len(lost)))
        by_row = iter(normals[:, lost])
        values[lost] = walked(
            thetas[lost], lambda means, size: predictive.given(size).at_scores(next(by_row), means)
        )
    return values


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


class Start(NamedTuple):
    """Coefficients, and where they leave the past: before its latest gaps, if it ends in any."""

    theta: np.ndarray
    state: State
    stand_in: StandIn | None  # for the rows from there on
    correlation: Array | None  # of the residuals, as the predictions of those gaps assumed it

    @classmethod
    def of(cls, filtered: FilterRun) -> "Start":
        missing, whole = np.isnan(filtered.data.y), filtered.whole
        first = _first_unknown_row(missing, filtered.recursion.memory)
        if first == len(missing):
            return cls(filtered.theta, whole.state, None, None)
        lines = jax.tree.map(lambda part: part[first : len(missing)].copy(), whole.stand_in)
        return cls(filtered.theta, filtered.state_before(first), lines, whole.correlation)


def starting_states(
    recursion: Recursion, data: Dataset, starts: Sequence[Start], count: int, draw: Draw
) -> State:
    """`count` states after the last row, from the `starts` in turn, each with its own latest gaps.

    The filter feeds a gap its prediction, which is right for the mean. Paths that all started there
    would claim to know the cell, so each draws its own value.
    """
    turns, missing = np.arange(count) % len(starts), np.isnan(data.y)
    states = jax.tree.map(lambda *parts: np.array(parts)[turns], *(one.state for one in starts))
    if (correlation := starts[0].correlation) is None:
        return states
    lines = jax.tree.map(lambda *parts: np.stack(parts, 1), *(one.stand_in for one in starts))
    walk = _Walk(recursion, np.array([one.theta for one in starts]), states, count, data)
    for row, (offset, slope) in enumerate(zip(*lines, strict=True), len(missing) - len(lines[0])):
        size = np.ones(recursion.n) if data.sizes is None else data.sizes[row]
        means, shares = walk.means_in(row), _unexplained(np.asarray(correlation), missing[row])
        values = compilation.run(
            _narrowed, (recursion.link,), means, draw(means, size), shares, size
        )
        walk.y = np.where(missing[row], offset[turns] + slope[turns] * values, data.y[row])
    walk.means_in(-1)  # which takes in the last row
    return walk.states
