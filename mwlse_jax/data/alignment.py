"""Covariates, exposures and first-stage weights, lined up with the rows and series of y."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mwlse_jax.base.arrays import as_floats, frame_labels, positions
from mwlse_jax.base.errors import InputError, listing
from mwlse_jax.base.labels import Labels
from mwlse_jax.base.types import TableLike
from mwlse_jax.data.calendar import is_calendar, row_name
from mwlse_jax.data.tables import as_array, as_frame, as_numbers, is_labelled


def _is_plain(index: pd.Index) -> bool:
    return not is_calendar(index) and index.equals(pd.RangeIndex(len(index)))


def _lined_up(name: str, frame: pd.DataFrame, index: pd.Index, strict: bool, gaps: bool = False) -> np.ndarray:
    """Labelled rows must be the rows of `index`. Unless `strict`, only dates count as labels."""
    if len(frame) != len(index):
        raise InputError(f"{name} has {len(frame)} rows where {len(index)} are needed. Give it one row a period.")
    labelled = (
        not (_is_plain(frame.index) or _is_plain(index)) if strict else is_calendar(frame.index) and is_calendar(index)
    )
    if labelled and not frame.index.equals(index):
        mine, theirs = frame.index, index
        if isinstance(mine, pd.DatetimeIndex) and isinstance(theirs, pd.PeriodIndex):
            mine = mine.to_period(theirs.freq)
        elif isinstance(mine, pd.PeriodIndex) and isinstance(theirs, pd.DatetimeIndex):
            theirs = theirs.to_period(mine.freq)
        for row in [row for row, (a, b) in enumerate(zip(mine, theirs, strict=True)) if a != b][:1]:
            raise InputError(
                f"{name} does not line up with y: "
                f"it has {row_name(frame.index, row)} where y has {row_name(index, row)}. "
                "Select y's rows from it with .loc, or pass an array to match by position."
            )
    values = as_numbers(f"In {name}, column", frame)
    for row, column in np.argwhere(np.isinf(values) if gaps else ~np.isfinite(values))[:1]:
        raise InputError(
            f"In {name}, column '{frame.columns[column]}' is missing or infinite at {row_name(index, row)}. "
            "Fill it in: only the series themselves may have gaps."
        )
    return values


def _by_series(
    name: str, value: TableLike, index: pd.Index, labels: Labels, strict: bool, gaps: bool = False
) -> np.ndarray:
    """(T, 1) when shared, else (T, d) in the order of the series."""
    frame = as_frame(name, value)
    values, d = _lined_up(name, frame, index, strict, gaps), len(labels.series)
    if values.shape[1] not in (1, d):
        raise InputError(f"{name} has {values.shape[1]} columns. Give one for all series, or one for each of the {d}.")
    columns = frame_labels(frame)[1] if is_labelled(value) and labels.named and values.shape[1] > 1 else None
    return values if columns is None else values[:, positions(name, columns, labels.series)]


def covariates(
    exog: TableLike | None, index: pd.Index, labels: Labels, *, strict: bool = True
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    """(T, 1, k) when all are shared, else (T, n, k), and their names."""
    if exog is None:
        return None, ()
    if not is_labelled(exog) and (array := as_array("exog", exog)).ndim == 3:
        exog = {f"x{k + 1}": array[:, :, k] for k in range(array.shape[2])}
    if not isinstance(exog, dict):
        frame = as_frame("exog", exog, prefix="x")
        return _lined_up("exog", frame, index, strict)[:, None], tuple(map(str, frame.columns))
    if not exog:
        return None, ()
    parts = [_by_series(f"exog['{name}']", value, index, labels, strict) for name, value in exog.items()]
    values = np.stack(np.broadcast_arrays(*parts), axis=2)
    groups = len(labels.components) // len(labels.series) if values.shape[1] > 1 else 1
    return np.tile(values, (1, groups, 1)), tuple(map(str, exog))


def future_covariates(exog: TableLike | None, index: pd.Index, labels: Labels, shared: bool) -> np.ndarray | None:
    """The covariates of later rows, in the order that the fit had them."""
    if exog is None and labels.exog:
        raise InputError(
            f"The model has covariates ({listing(labels.exog)}), "
            f"so it needs their values for the {len(index)} new rows. "
            "Pass them as exog."
        )
    values, names = covariates(exog, index, labels, strict=False)
    if values is None:
        return None
    if not labels.exog:
        raise InputError("The model was fitted without covariates. Leave out exog.")
    if is_labelled(exog) and (len(names) > 1 or names != ("x1",)):
        values = values[:, :, positions("exog", names, labels.exog)]
    if values.shape[2] != len(labels.exog) or (shared and values.shape[1] > 1):
        raise InputError(f"exog must have the covariates of the fit ({listing(labels.exog)}) in the same layout.")
    return values if shared else np.broadcast_to(values, (len(index), len(labels.components), values.shape[2]))


def exposures(exposure: Any, index: pd.Index, labels: Labels, *, strict: bool = True) -> np.ndarray | None:
    """(T, d), from one value a row, a series or a cell. It may be 0 or NaN."""
    if exposure is None:
        return None
    shape = (len(index), len(labels.series))
    if isinstance(exposure, pd.Series) and set(map(str, exposure.index)) == set(labels.series) and labels.named:
        exposure = exposure.rename(index=str).loc[list(labels.series)].to_numpy()[None].repeat(len(index), 0)
    elif not is_labelled(exposure) and np.shape(exposure) in ((), shape[1:], (1, shape[1])):
        if np.ndim(exposure) == 1 and shape[0] == shape[1] > 1:
            raise InputError(f"exposure has {shape[0]} values, which could be rows or series. Give it shape {shape}.")
        exposure = np.broadcast_to(exposure, shape)
    values = np.broadcast_to(_by_series("exposure", exposure, index, labels, strict, gaps=True), shape)
    for row, column in np.argwhere(values < 0)[:1]:
        raise InputError(
            f"The exposure of series '{labels.series[column]}' is {values[row, column]:g} at {row_name(index, row)}. "
            "It cannot be negative; give the exposure itself, not its logarithm."
        )
    return values


def first_stage_weights(given: ArrayLike | None, rows: int, n: int) -> np.ndarray | None:
    """(T, n) diagonals or (T, n, n) matrices."""
    if given is None:
        return None
    weights = as_floats("first_stage_weights", given)
    if n == 1 and weights.shape == (rows,):
        weights = weights[:, None]
    if weights.shape in ((n, n), (rows, n, n)):
        valid: Any = np.allclose(weights, np.swapaxes(weights, -1, -2)) & (np.linalg.eigvalsh(weights)[..., 0] > 0)
        shape: tuple[int, ...] = (rows, n, n)
    elif weights.shape in ((n,), (rows, n)):
        valid, shape = (weights > 0).all(-1), (rows, n)
    else:
        raise InputError(
            f"first_stage_weights has shape {weights.shape}. Give diagonals, ({n},) or ({rows}, {n}), "
            f"or matrices, ({n}, {n}) or ({rows}, {n}, {n})."
        )
    if not valid.all():
        raise InputError(
            f"first_stage_weights must be symmetric and positive definite; row {int(np.argmin(valid))} is not."
        )
    return np.broadcast_to(weights, shape)
