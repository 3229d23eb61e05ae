"""Series that are padded with zeros, or shifted for good."""

from dataclasses import replace

import numpy as np

from mwlse_jax.auto.memory import Smoothing
from mwlse_jax.core.arrays import column_means
from mwlse_jax.core.errors import listing, warn
from mwlse_jax.core.labels import row_name
from mwlse_jax.fitting.dataset import Dataset

# The thresholds here are rules of thumb, tested on the shocks of tests/auto/shocks.py.
_FEWEST_ROWS = 8  # before a launch, and on each side of a shift
# A first run of zeros is padding if, at the later rate of zeros, its chance is below this.
_CHANCE = 1e-6
# A series with a larger share of zeros later on has outbreaks, and its first zeros are real.
_MOST_ZEROS = 0.25
# A level shift counts if its size in the logs passes so many long-run standard deviations.
_CLEAR_SHIFT = 4
_LEAST_SPREAD = 0.02  # of the logs, so that a shift is never below 8%
_RANK_TOLERANCE = 1e-9  # of a singular value, relative to the largest


def without_padding(data: Dataset) -> Dataset:
    """The data with gaps in place of the zeros before a series begins, and a note that says so."""
    present, begun = ~np.isnan(data.y), np.logical_or.accumulate(data.y > 0)
    run, later, zeros = (
        (present & cells).sum(0) for cells in (~begun, begun, begun & (data.y == 0))
    )
    share = (zeros + 1) / (later + 2)
    padded = (
        (run >= _FEWEST_ROWS) & (share <= _MOST_ZEROS) & (run * np.log(share) < np.log(_CHANCE))
    )
    if not padded.any():
        return data
    launches = [
        f"'{data.columns[i]}' at {row_name(data.index, int(begun[:, i].argmax()))}"
        for i in np.flatnonzero(padded)
    ]
    note = (
        f"A long run of zeros ends in a launch: {listing(launches)}. Those zeros are taken as not "
        "yet observed. If they are real, fit a model of your own."
    )
    warn(note)
    return replace(data, y=np.where(padded & ~begun, np.nan, data.y), notes=(*data.notes, note))


def _likeliest_steps(
    logs: np.ndarray, design: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The best step to add to the regressions of (d, T) `logs` on a (d, T, k) `design`.

    Returns its size, which rows follow it, and the residuals. The size is 0 where a steady trend
    would fit better, since growth is no shift.
    """
    present = ~np.isnan(logs)
    design = design * present[..., None]
    basis, values, _ = np.linalg.svd(
        design / np.maximum(np.abs(design).max(1, keepdims=True), _RANK_TOLERANCE), False
    )
    basis *= (values > _RANK_TOLERANCE * values[:, :1])[:, None]

    def unexplained(cells: np.ndarray) -> np.ndarray:
        return cells - (basis @ (basis.swapaxes(1, 2) @ cells[..., None]))[..., 0]

    def from_each_row(cells: np.ndarray) -> np.ndarray:
        return np.cumsum(cells[:, ::-1], axis=1)[:, ::-1]

    errors, later = unexplained(np.nan_to_num(logs)), from_each_row(present)
    squares = later - (from_each_row(basis) ** 2).sum(2)
    possible = present & (np.minimum(later, later[:, :1] - later) >= _FEWEST_ROWS) & (squares > 1)
    sizes = np.where(possible, from_each_row(errors) / np.maximum(squares, 1), 0)
    start = (sizes**2 * squares).argmax(1)[:, None]
    size, after = np.take_along_axis(sizes, start, 1), np.arange(logs.shape[1]) >= start
    stepped = errors - size * unexplained(present & after)
    trend = unexplained(present * np.linspace(-1, 1, logs.shape[1]))
    explained = (errors * trend).sum(1) ** 2 / np.maximum((trend**2).sum(1), _RANK_TOLERANCE)
    grows = explained > (errors**2 - stepped**2).sum(1)
    return size * ~grows[:, None], after, stepped


def with_shifts(data: Dataset, *, counts: bool) -> Dataset:
    """The data with the rows before a clear and lasting shift scaled, as by an exposure."""
    assert data.design is not None
    (rows, d), sizes = data.y.shape, 1 if data.sizes is None else data.sizes
    if counts:
        event = np.ones(d)
    else:
        event = Smoothing.share_of_average * column_means(np.where(data.y > 0, data.y, np.nan), 1)
    logs = np.log((data.y + event) / sizes).T
    columns = np.broadcast_to(
        data.design - data.design.mean(0), (rows, d, data.design.shape[2])
    ).swapaxes(0, 1)
    size, after, errors = _likeliest_steps(
        logs, np.concatenate([np.ones((d, rows, 1)), columns], axis=2)
    )
    sides = np.array([~after, after]) & ~np.isnan(logs)
    spread = np.sqrt((sides * errors**2).sum(2) / np.maximum(sides.sum(2), 1)).max(0)
    # The long-run standard deviation of an AR(1), so that an outbreak is not taken for a shift.
    persistence = (errors[:, 1:] * errors[:, :-1]).sum(1) / ((errors**2).sum(1) + _LEAST_SPREAD**2)
    spread *= np.sqrt(np.maximum((1 + persistence) / (1 - persistence), 1))
    shifted = np.abs(size[:, 0]) > _CLEAR_SHIFT * np.maximum(spread, _LEAST_SPREAD)
    if not shifted.any():
        return data
    # The ratio comes from sums, not from the logs, so that a series that has ended can come near to
    # 0.
    expected = np.exp(logs - errors - size * after) * np.transpose(sizes)
    seen, unshifted = (
        np.where(sides, cells, 0).sum(2) + event / 2 for cells in (data.y.T, expected)
    )
    before, since = seen / unshifted
    found = [
        f"'{data.columns[i]}' at {row_name(data.index, int(after[i].argmax()))} "
        f"(×{since[i] / before[i]:.2g})"
        for i in np.flatnonzero(shifted)
    ]
    note = (
        f"The level shifts: {listing(found)}. The forecast takes that as lasting. If it is not, "
        "give a covariate."
    )
    warn(note)
    return replace(
        data, shifts=np.where(shifted & ~after.T, before / since, 1), notes=(*data.notes, note)
    )
