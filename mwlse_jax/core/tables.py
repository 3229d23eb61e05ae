"""Whatever the user passes as a table, as a pandas frame or a checked matrix of floats."""

from collections.abc import Hashable
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError, listing
from mwlse_jax.core.labels import row_name


def _is_polars(value: object) -> bool:
    return type(value).__module__.split(".")[0] == "polars"


def is_labelled(value: object) -> bool:
    is_arrow_table = hasattr(value, "__arrow_c_stream__") and not hasattr(value, "chunks")
    return isinstance(value, pd.DataFrame | pd.Series | dict) or _is_polars(value) or is_arrow_table


def as_array(name: str, value: object) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(
            f"{name} has rows of different lengths. Give every row one value a series."
        ) from error
    # NumPy turns a list that mixes text and numbers into text.
    return np.asarray(value, dtype=object) if array.dtype.kind in "US" else array


def _from_polars(column: Any) -> Any:
    """Without pyarrow, which polars does not need."""
    kind = column.dtype.base_type().__name__
    values = (
        column.to_numpy() if column.dtype.is_numeric() or kind == "Duration" else column.to_list()
    )
    return pd.to_datetime(values) if kind in ("Date", "Datetime") else values


def _from_arrow(values: pd.Index | pd.Series) -> pd.Index | pd.Series:
    if isinstance(values, pd.MultiIndex):
        return values.set_levels([_from_arrow(level) for level in values.levels])
    if not isinstance(values.dtype, pd.ArrowDtype):
        return values
    return pd.Index(
        values.array.__arrow_array__().to_pandas(date_as_object=False), name=values.name
    )


def _as_pandas(value: Any, unnamed: str) -> pd.DataFrame:
    """A pandas frame from any library's table. Columns backed by Arrow become NumPy's."""
    if _is_polars(value):
        table = value.collect() if hasattr(value, "collect") else value
        columns = table.get_columns() if hasattr(table, "get_columns") else [table]
        return pd.DataFrame({column.name or unnamed: _from_polars(column) for column in columns})
    if not isinstance(value, pd.DataFrame | pd.Series):
        value = import_module("pyarrow").table(value).to_pandas(date_as_object=False)
    if isinstance(value, pd.Series):
        frame = value.to_frame(unnamed if value.name is None else value.name)
    else:
        frame = value
    frame = frame.set_axis(_from_arrow(frame.index))  # a new frame, so the user's stays as it is
    for place in np.flatnonzero([isinstance(dtype, pd.ArrowDtype) for dtype in frame.dtypes]):
        frame.isetitem(int(place), _from_arrow(frame.iloc[:, place]).array)
    return frame


def as_frame(
    name: str, value: object, prefix: str = "y", *, keep_dates: bool = False
) -> pd.DataFrame:
    """Time down the rows. A single column of dates becomes the index."""
    if isinstance(value, dict):
        if len({np.shape(column) for column in value.values()}) > 1:
            raise InputError(
                f"The columns of {name} differ in length. Give them all the same rows."
            )
        value = pd.DataFrame(value)
    if is_labelled(value):
        frame = _as_pandas(value, f"{prefix}1")
    else:
        array = as_array(name, value)
        if array.ndim not in (1, 2):
            hint = " For many samples use fit_batch." if array.ndim == 3 and name == "y" else ""
            hint = " Read a file with read_series." if isinstance(value, str) else hint
            raise InputError(
                f"{name} must have shape (T, d), time first; got shape {array.shape}.{hint}"
            )
        array = array[:, None] if array.ndim == 1 else array
        frame = pd.DataFrame(array, columns=[f"{prefix}{i + 1}" for i in range(array.shape[1])])
    names = pd.Index([str(column) for column in frame.columns])
    if names.has_duplicates:
        raise InputError(
            f"{name} has more than one column named {listing(set(names[names.duplicated()]))}. "
            "Rename them."
        )
    dated = [
        column
        for column, dtype in frame.dtypes.items()
        if dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype)
    ]
    if len(dated) == 1 and not keep_dates:
        # An index with names of its own may hold a long table's keys.
        frame = frame.set_index(
            dated[0], append=any(frame.index.names) and frame[dated[0]].duplicated().any()
        )
    frame.attrs = dict(value.attrs) if isinstance(value, pd.DataFrame | pd.Series) else {}
    if not len(frame) or (frame.empty and not keep_dates):
        raise InputError(f"{name} is empty: it has {len(frame)} rows and {frame.shape[1]} columns.")
    return frame


def as_numbers(what: str, frame: pd.DataFrame) -> np.ndarray:
    """Floats, with NaN for the missing cells. `what` is a word such as "Series"."""
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in frame.dtypes):
        return frame.to_numpy(float, copy=True)
    columns = []
    for name, column in frame.items():
        if column.dtype.kind in "cmM":
            raise InputError(
                f"{what} '{name}' has type {column.dtype}. Convert it to real numbers, or leave it "
                "out."
            )
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
        unreadable = (numbers.isna() & column.notna()).to_numpy()
        if unreadable.any():
            row = int(unreadable.argmax())
            raise InputError(
                f"{what} '{name}' holds {column.iloc[row]!r} at {row_name(frame.index, row)}, "
                "which is not a number. Correct it, make the column the index if it holds dates, "
                "or use CategoricalAR for labels."
            )
        columns.append(numbers.to_numpy(float, na_value=np.nan))
    return np.stack(columns, axis=1)


def as_codes(
    frame: pd.DataFrame, categories: tuple[Hashable, ...] | None
) -> tuple[np.ndarray, tuple[Any, ...]]:
    """Each label's position among the categories, NaN where it is missing, and the categories."""
    if categories is None:
        dtypes = set(frame.dtypes)
        if len(dtypes) == 1 and isinstance(dtype := dtypes.pop(), pd.CategoricalDtype):
            categories = tuple(dtype.categories.tolist())
        else:
            seen = pd.Series(frame.to_numpy().ravel()).dropna().unique().tolist()
            seen = [
                int(label) if isinstance(label, float) and label.is_integer() else label
                for label in seen
            ]
            categories = tuple(sorted(seen, key=lambda label: (isinstance(label, str), label)))
    place = {category: float(position) for position, category in enumerate(categories)}
    codes = np.stack(
        [column.astype(object).map(place).to_numpy(float) for _, column in frame.items()], axis=1
    )
    for row, column in np.argwhere(np.isnan(codes) & frame.notna().to_numpy())[:1]:
        raise InputError(
            f"Series '{frame.columns[column]}' holds {frame.iat[row, column]!r} at "
            f"{row_name(frame.index, row)}, which is not among the categories "
            f"({listing(categories)}). Correct it or add the category."
        )
    return codes, categories


def are_whole(numbers: np.ndarray) -> np.ndarray:
    """For each column of floats, whether integers can hold it exactly."""
    return np.asarray(((np.abs(numbers) < 2**53) & (numbers == np.floor(numbers))).all(0))


def are_dates(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def series_names(means: pd.DataFrame) -> list[Hashable]:
    return [" ".join(map(str, name)) if isinstance(name, tuple) else name for name in means.columns]


def is_numbered(index: pd.Index) -> bool:
    """Whether these are the rows of an array, which have no calendar."""
    return isinstance(index, pd.RangeIndex) and (index.start, index.step, index.name) == (
        0,
        1,
        None,
    )
