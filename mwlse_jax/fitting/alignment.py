"""Covariates and exposures, lined up with the rows and the series of y."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mwlse_jax import io
from mwlse_jax.core.arrays import frame_labels, positions
from mwlse_jax.core.errors import InputError, listing
from mwlse_jax.core.labels import Labels, row_label, row_name
from mwlse_jax.core.tables import (
    are_dates,
    as_array,
    as_frame,
    as_numbers,
    is_labelled,
    is_numbered,
)
from mwlse_jax.core.types import TableLike
from mwlse_jax.engine.model import Model
from mwlse_jax.engine.traced import unwrapped
from mwlse_jax.fitting.covariates import HARMONIC
from mwlse_jax.fitting.dataset import Levels


def _is_plain(index: pd.Index) -> bool:
    return not are_dates(index) and index.equals(pd.RangeIndex(len(index)))


def rows_for(name: str, frame: pd.DataFrame, index: pd.Index, strict: bool) -> pd.DataFrame:
    """The rows of `frame` that belong to `index`. Unless `strict`, only dates count as labels."""
    mine, theirs = frame.index, index
    if not (is_numbered(mine) or is_numbered(theirs)):
        mine, theirs = io.as_comparable_times(mine, theirs)
    dated = are_dates(mine) and are_dates(theirs)
    if len(frame) > len(index):
        # Row numbers do not show where a longer table starts, but harmonics start at row 0.
        by_label = not _is_plain(index) or all(HARMONIC.fullmatch(str(one)) for one in frame)
        if by_label and mine.is_unique and (places := mine.get_indexer(theirs)).min() >= 0:
            return frame.iloc[places]
        if dated and not theirs.isin(mine).all():
            raise InputError(
                f"{name} has no row for {theirs[~theirs.isin(mine)][0]}; its times run from "
                f"{frame.index[0]} to {frame.index[-1]}. Give it the times of y, with their zone "
                "and time of day."
            )
    if len(frame) != len(index):
        raise InputError(
            f"{name} has {len(frame)} rows where {len(index)} are needed. Give it one row a period."
        )
    labelled = not (_is_plain(frame.index) or _is_plain(index)) if strict else dated
    if labelled and not (frame.index.equals(index) or mine.equals(theirs)):
        for row in [row for row, (a, b) in enumerate(zip(mine, theirs, strict=True)) if a != b][:1]:
            raise InputError(
                f"{name} does not line up with y: in row {row} it has {frame.index[row]}, and y "
                f"has {index[row]}. Select y's rows from it with .loc, or pass an array to match "
                "by position."
            )
    ordered = labelled or strict or mine.is_monotonic_increasing
    if not ordered and io.calendar_of(frame.index) is not None:
        io.require_time_order(name, frame.index)
    return frame


@contextmanager
def across_gaps(index: pd.Index, given: np.ndarray | None) -> Iterator[None]:
    """Explains an error in covariates, if rows were added to the `given` ones."""
    try:
        yield
    except InputError as error:
        if given is None or given.all():
            raise
        raise InputError(
            f"{error} The periods that y skips, from {row_label(index[given.argmin()])} on, are "
            "gaps, and covariates need values there too."
        ) from None


def _is_factor(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    # A column of numbers with a few typing errors is no factor, and must be reported.
    return (
        column.dtype.kind == "O"
        and pd.to_numeric(column.dropna().astype(object), errors="coerce").notna().mean() <= 0.5
    )


def levels_of(name: str, table: pd.DataFrame) -> Levels:
    """The levels that occur, in their categorical order or else sorted; none for numbers."""
    columns = [column for _, column in table.items()]
    if not all(map(_is_factor, columns)):
        return {}
    seen = set(pd.concat([column.astype(object) for column in columns]).dropna())
    stated = [level for column in columns for level in getattr(column.dtype, "categories", ())]
    levels = list(
        dict.fromkeys([*(level for level in stated if level in seen), *sorted(seen, key=str)])
    )
    if not 2 <= len(levels) <= len(table) / 2:
        raise InputError(
            f"Covariate '{name}' has {len(levels)} distinct labels ({listing(levels)}) in "
            f"{len(table)} rows, so their effects cannot be estimated. Leave it out, or merge rare "
            "labels."
        )
    return {name: levels}


def _by_level(name: str, table: pd.DataFrame, levels: Levels) -> dict[str, pd.DataFrame]:
    """The covariate as it is, or a table for each indicator. A missing label stays missing."""
    if name not in levels:
        return {name: table}
    known = {key: place for place, level in enumerate(levels[name]) for key in (str(level), level)}
    codes = table.astype(object).map(lambda one: known.get(one, known.get(str(one)))).astype(float)
    for row, column in np.argwhere((codes.isna() & table.notna()).to_numpy())[:1]:
        raise InputError(
            f"Covariate '{name}' is {table.iat[row, column]!r} at {row_name(table.index, row)}, "
            f"which the fit has not seen; it knows {listing(levels[name], 12)}. Use one of those."
        )
    return {
        f"{name}={level}": (codes == place).astype(float).where(codes.notna())
        for place, level in enumerate(levels[name])
        if place
    }


def _by_series(
    name: str, frame: pd.DataFrame, index: pd.Index, labels: Labels, by_name: bool, gaps: bool
) -> np.ndarray:
    """(T, 1) when shared, else (T, d) in the order of the series."""
    values, d = as_numbers(f"In {name}, column", frame), len(labels.series)
    for row, column in np.argwhere(np.isinf(values) if gaps else ~np.isfinite(values))[:1]:
        raise InputError(
            f"In {name}, column '{frame.columns[column]}' is missing or infinite at "
            f"{row_name(index, row)}. Fill it in: only the series themselves may have gaps."
        )
    if values.shape[1] not in (1, d):
        raise InputError(
            f"{name} has {values.shape[1]} columns. Give one for all series, or one for each of "
            f"the {d}."
        )
    columns = frame_labels(frame)[1] if by_name and labels.named and values.shape[1] > 1 else None
    if columns is not None and not set(columns) & set(labels.series):
        raise InputError(
            f"{name} has no entry for {listing(labels.series)}; its labels are {listing(columns)}. "
            "Name its columns as the series, or pass it with .to_numpy() to match by position."
        )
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
    if is_labelled(exog):
        return {**io.as_regressors(frame)}
    return {str(name): column for name, column in frame.items()}


def covariates(
    given: Mapping[str, TableLike], index: pd.Index, labels: Labels, levels: Levels | None = None
) -> tuple[np.ndarray | None, tuple[str, ...], Levels]:
    """The covariates' values, their names, and the levels of the categorical ones.

    The values are (T, 1, k) if all series share them, else (T, n, k).

    Known `levels` mark the rows as later ones, which are matched by date or else by position.
    """
    parts, found, strict = {}, dict(levels or {}), levels is None
    for name, value in given.items():
        frame = as_frame(f"exog['{name}']", value)
        frame = frame.set_axis([name], axis=1) if frame.shape[1] == 1 else frame
        frame = rows_for("exog", frame, index, strict)
        found |= levels_of(name, frame) if strict else {}
        for own, table in _by_level(name, frame, found).items():
            if own in parts:
                raise InputError(f"Two covariates are named '{own}'. Rename one.")
            parts[own] = _by_series("exog", table, index, labels, is_labelled(value), gaps=False)
    if not parts:
        return None, (), found
    values = np.stack(np.broadcast_arrays(*parts.values()), axis=2)
    groups = len(labels.components) // len(labels.series) if values.shape[1] > 1 else 1
    return np.tile(values, (1, groups, 1)), tuple(parts), found


def _over_gaps(read: Callable[[pd.Index], Any], index: pd.Index, given: np.ndarray) -> np.ndarray:
    """`read` for all rows; or failing that for the `given` ones, with NaN in the others."""
    try:
        return read(index)
    except InputError:
        own = read(index[given])
        values = np.full((len(index), own.shape[1]), np.nan)
        values[given] = own
        return values


def negatives(
    model: Model,
    signs: TableLike | None,
    index: pd.Index,
    labels: Labels,
    given: np.ndarray | None = None,
    *,
    strict: bool = True,
) -> np.ndarray | None:
    """(T, 1 or d): 1 where `signs` is negative, 0 where it is not, and NaN where it is missing."""
    if signs is None:
        return None
    if not model.asymmetric:
        raise InputError("signs is for ACD(asymmetric=True). Use that model, or leave signs out.")
    if given is not None and not given.all():
        read = partial(negatives, model, signs, labels=labels, strict=strict)
        return _over_gaps(read, index, given)
    frame = as_frame("signs", signs)
    if is_labelled(signs):
        frame = pd.concat(list(io.as_regressors(frame).values()), axis=1)
    frame = rows_for("signs", frame, index, strict)
    values = _by_series("signs", frame, index, labels, is_labelled(signs), gaps=True)
    if strict and (alike := ~((values < 0).any(0) & (values >= 0).any(0))).any():
        which = f" for series '{labels.series[alike.argmax()]}'" * (values.shape[1] > 1)
        raise InputError(
            f"signs needs negative values and others{which}. Pass the returns themselves, or -1 "
            "and 1."
        )
    return np.where(np.isnan(values), np.nan, values < 0)


def exposures(
    exposure: Any,
    index: pd.Index,
    labels: Labels,
    given: np.ndarray | None = None,
    *,
    strict: bool = True,
) -> np.ndarray | None:
    """(T, d), from one value a row, a series or a cell. It may be 0 or NaN.

    It need not cover the rows that were added to the `given` ones.
    """
    if exposure is None:
        return None
    if given is not None and not given.all():
        return _over_gaps(partial(exposures, exposure, labels=labels, strict=strict), index, given)
    exposure, word, shape = unwrapped(exposure), labels.size_word, (len(index), len(labels.series))
    if isinstance(exposure, str):
        raise InputError(f"{word} takes the numbers, not a name. Pass table[{exposure!r}].")
    is_series = isinstance(exposure, pd.Series) and labels.named
    if is_series and set(map(str, exposure.index)) == set(labels.series):
        exposure = np.tile(exposure.rename(index=str).loc[list(labels.series)], (len(index), 1))
    elif not is_labelled(exposure) and np.shape(exposure) in ((), shape[1:], (1, shape[1])):
        if np.ndim(exposure) == 1 and shape[0] == shape[1] > 1:
            raise InputError(
                f"{word} has {shape[0]} values, which could be rows or series. Give it shape "
                f"{shape}."
            )
        exposure = np.broadcast_to(exposure, shape)
    frame = as_frame(word, exposure)
    if is_labelled(exposure):
        parts = list(io.as_regressors(frame).values())
        # Of a long table, only the first column of values is the exposure.
        frame = pd.concat(parts, axis=1) if len(parts[0]) == len(frame) else parts[0]
    frame = rows_for(word, frame, index, strict)
    values = _by_series(word, frame, index, labels, is_labelled(exposure), gaps=True)
    values = np.broadcast_to(values, shape)
    for row, column in np.argwhere(((values < 0) | (values % 1 > 0)) & labels.trials)[:1]:
        raise InputError(
            f"Series '{labels.series[column]}' has {values[row, column]:g} trials at "
            f"{row_name(index, row)}. Give a whole number from 0 up."
        )
    for row, column in np.argwhere(values < 0)[:1]:
        raise InputError(
            f"The exposure of series '{labels.series[column]}' is {values[row, column]:g} at "
            f"{row_name(index, row)}. It cannot be negative; give the exposure itself, not its "
            "logarithm."
        )
    return values
