"""Covariates, exposures and first-stage weights, lined up with the rows and series of y."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mwlse_jax.base.arrays import as_floats, frame_labels, positions
from mwlse_jax.base.errors import InputError, listing
from mwlse_jax.base.labels import Labels
from mwlse_jax.base.types import TableLike
from mwlse_jax.data.factors import Levels, expanded, levels_of
from mwlse_jax.data.matching import rows_for
from mwlse_jax.data.reshaping.frames import as_regressors
from mwlse_jax.data.tables import as_array, as_frame, as_numbers, is_labelled
from mwlse_jax.data.times.calendar import row_name
from mwlse_jax.data.times.recognition import calendar_of


def _by_series(
    name: str, frame: pd.DataFrame, index: pd.Index, labels: Labels, *, by_name: bool, gaps: bool = False
) -> np.ndarray:
    """(T, 1) when shared, else (T, d) in the order of the series."""
    values, d = as_numbers(f"In {name}, column", frame), len(labels.series)
    for row, column in np.argwhere(np.isinf(values) if gaps else ~np.isfinite(values))[:1]:
        raise InputError(
            f"In {name}, column '{frame.columns[column]}' is missing or infinite at {row_name(index, row)}. "
            "Fill it in: only the series themselves may have gaps."
        )
    if values.shape[1] not in (1, d):
        raise InputError(f"{name} has {values.shape[1]} columns. Give one for all series, or one for each of the {d}.")
    columns = frame_labels(frame)[1] if by_name and labels.named and values.shape[1] > 1 else None
    return values if columns is None else values[:, positions(name, columns, labels.series)]


def named_covariates(exog: TableLike | None) -> dict[str, TableLike]:
    """Each covariate by itself: one column, or a column a series."""
    if exog is None:
        return {}
    if isinstance(exog, dict):
        return {str(name): value for name, value in exog.items()}
    if not is_labelled(exog) and (array := as_array("exog", exog)).ndim == 3:
        return {f"x{k + 1}": array[:, :, k] for k in range(array.shape[2])}
    frame = as_frame("exog", exog, prefix="x")
    return {**as_regressors(frame)} if is_labelled(exog) else {str(name): column for name, column in frame.items()}


def covariates(
    given: Mapping[str, TableLike], index: pd.Index, labels: Labels, levels: Levels | None = None
) -> tuple[np.ndarray | None, tuple[str, ...], Levels]:
    """(T, 1, k) when all are shared, else (T, n, k); their names; and the levels of the categorical ones.

    Known `levels` mark the rows as later ones, which are matched by date or else by position.
    """
    parts, found, strict = {}, dict(levels or {}), levels is None
    for name, value in given.items():
        frame = rows_for("exog", _named_frame(name, value), index, strict)
        found |= levels_of(name, frame) if strict else {}
        for own, table in expanded(name, frame, found).items():
            if own in parts:
                raise InputError(f"Two covariates are named '{own}'. Rename one.")
            parts[own] = _by_series("exog", table, index, labels, by_name=is_labelled(value))
    if not parts:
        return None, (), found
    values = np.stack(np.broadcast_arrays(*parts.values()), axis=2)
    groups = len(labels.components) // len(labels.series) if values.shape[1] > 1 else 1
    return np.tile(values, (1, groups, 1)), tuple(parts), found


def _named_frame(name: str, value: TableLike) -> pd.DataFrame:
    frame = as_frame(f"exog['{name}']", value)
    return frame.set_axis([name], axis=1) if frame.shape[1] == 1 else frame


def future_covariates(
    exog: TableLike | None, index: pd.Index, labels: Labels, levels: Levels, shared: bool
) -> np.ndarray | None:
    """The covariates of later rows, in the order that the fit had them."""
    given, indicators = named_covariates(exog), {f"{name}={level}": name for name in levels for level in levels[name]}
    wanted = list(dict.fromkeys(indicators.get(name, name) for name in labels.exog))
    if not given and wanted:
        raise InputError(
            f"The model has covariates ({listing(wanted)}), so it needs their values for the {len(index)} new rows. "
            "Pass them as exog."
        )
    if not given:
        return None
    if not wanted:
        raise InputError("The model was fitted without covariates. Leave out exog.")
    if is_labelled(exog) and list(given) != ["x1"]:
        positions("exog", list(given), wanted)
        given = {name: given[name] for name in wanted}
    renamed = dict(zip(wanted, given.values(), strict=False))
    values = covariates(renamed, index, labels, levels)[0] if len(given) == len(wanted) else None
    if values is None or (shared and values.shape[1] > 1):
        raise InputError(f"exog must have the covariates of the fit ({listing(wanted)}) in the same layout.")
    return values if shared else np.broadcast_to(values, (len(index), len(labels.components), values.shape[2]))


def offered_dates(*regressors: TableLike | None) -> pd.Index | None:
    """The labels of the first covariate or exposure that has times."""
    tables = [part for given in regressors if is_labelled(given) for part in named_covariates(given).values()]
    indexes = (as_frame("exog", table).index for table in tables if is_labelled(table))
    return next((index for index in indexes if calendar_of(index) is not None), None)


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
    frame = as_frame("exposure", exposure)
    if is_labelled(exposure):
        parts = list(as_regressors(frame).values())
        frame = pd.concat(parts, axis=1) if len(parts[0]) == len(frame) else parts[0]  # a long table's first column
    frame = rows_for("exposure", frame, index, strict)
    values = _by_series("exposure", frame, index, labels, by_name=is_labelled(exposure), gaps=True)
    values = np.broadcast_to(values, shape)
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
