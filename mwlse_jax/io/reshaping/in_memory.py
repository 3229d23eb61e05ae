"""Tables in memory: `to_series`, and the reshaping that `fit` does by itself."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from mwlse_jax.core.errors import listing
from mwlse_jax.core.tables import as_frame
from mwlse_jax.io.hubs.target_data import TargetData
from mwlse_jax.io.reshaping import long
from mwlse_jax.io.reshaping.across import time_headings, transposed_source
from mwlse_jax.io.reshaping.arranging import (
    arrange,
    laid_out,
    layout_of,
    require_plain_series,
    shared_or_own,
)
from mwlse_jax.io.reshaping.column_types import source_of
from mwlse_jax.io.reshaping.row_times import counters_in, time_columns_of
from mwlse_jax.io.reshaping.source import ReshapeOptions, Source, options_for
from mwlse_jax.io.times.counters import names_an_identifier, unit_of
from mwlse_jax.io.times.recognition import calendar_of

if TYPE_CHECKING:  # reading a file must not import JAX
    from mwlse_jax.core.types import TableLike


def source_in_memory(frame: pd.DataFrame, request: ReshapeOptions) -> Source:
    source = source_of(frame, request)
    named = any(unit_of(name) in (None, "row") for name in source.of_kind("text"))
    named = named or bool(request.by) or any(map(names_an_identifier, source.kinds))
    if named and not source.of_kind("date") and time_headings(list(source.kinds)):
        return transposed_source(source, request)
    return source


def to_series(
    frame: "TableLike",
    *,
    columns: str | Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    time_unit: str | None = None,
    zone: str | None = None,
    by: str | Sequence[str] | None = None,
    labels: bool = False,
    periods: str = "check",
    cumulative: bool | str | None = None,
    empty: float | None = None,
    na_values: object = (),
    count: str | None = None,
    durations: bool = False,
    dayfirst: bool | None = None,
    weeks: str | None = None,
    target: str | None = None,
    as_of: object = None,
) -> pd.DataFrame:
    """Reshape a table into a column a series and a row a period, oldest first.

    The table may be wide, long, have its times across the columns, or log events. Where the time,
    the keys and the values are plain no option is needed; otherwise the error says which to pass.

    Args:
        frame: a pandas, polars or Arrow table, or a dict of columns. Its index counts as columns.
        columns: the series; in a long table, the column of values; in an event log, the sizes to
            add up, or with `by` the one series whose durations to take. By default,
            the numeric columns that are neither time nor identifiers.
        time: the column that holds the time; or two, of the date and the time of day.
        time_unit: of times that are numbers: "s", "ms", "us" or "ns". They count from midnight of
            the date, or without one from 1 January 1970.
        zone: the time zone of the local clock, such as "Europe/Paris". Unix times and those with an
            offset are converted to it.
        by: the columns that name the series of a long table or an event log; [] if none does.
        labels: take text columns as series too, for `CategoricalAR`.
        periods: skipped periods are an error ("check"), become rows of NaN ("fill"), or are passed
            over ("ignore"), also by a later fit. So are the long pauses among durations.
        cumulative: True if the values are running totals, to take their increments. They may start
            anew, as each year. Any other fall is an error, unless this is "gaps" (the increment
            becomes NaN) or "backdate" (the earlier totals are lowered). A series that looks like a
            total is refused until this is given; False says that it is none.
        empty: the value of empty cells and absent rows, usually 0. By default they are missing.
        na_values: one or several marks of a missing value, such as "X" or -99.
        count: count the events in each whole period: "D", "W", "M", "Q", "Y", "h" or "15min".
        durations: give the seconds between the events' distinct times.
        dayfirst: whether 01/02/2024 is 1 February, where the calendar does not show it.
        weeks: "iso", "mmwr" or "stata": the week system, of week numbers and of count="W". ISO
            weeks start on Monday.
        target: in a forecast hub's table, the value of the column `target` to take.
        as_of: in a table whose column `as_of` dates its revisions, take the data as they stood on
            this date; by default the latest. "all" gives every vintage, under an index of `as_of`
            and time, for a `backtest` in real time.

    Returns:
        The series on a time index. `attrs["notes"]` says what was decided.

    Example:
        >>> import mwlse_jax as mw
        >>> days = ["2024-01-01", "2024-01-01", "2024-01-02", "2024-01-02"]
        >>> rows = {"day": days, "site": ["a", "b", "a", "b"], "n": [3, 5, 4, 1]}
        >>> mw.to_series(rows).to_dict("list")
        {'a': [3, 4], 'b': [5, 1]}
    """
    request = options_for(ReshapeOptions, locals())
    table = as_frame("The table", frame, keep_dates=True)
    return arrange(source_in_memory(table, request), request).series


def _is_plainly_wide(frame: pd.DataFrame) -> bool:
    numeric = all(dtype.kind in "biufc" for dtype in frame.dtypes)
    timed = frame.index.dtype.kind in "iuf" or calendar_of(frame.index) is not None
    suspects = any(unit_of(name) or names_an_identifier(name) for name in map(str, frame.columns))
    return numeric and timed and not suspects and not frame.index.has_duplicates


def as_series(frame: pd.DataFrame, *, labels: bool) -> tuple[pd.DataFrame, list[str]]:
    """The series in a table that was passed to be fitted, and what was done to it.

    A wide table keeps its rows and their order, and loses only the columns that count time or
    identify.
    """
    settled = frame.attrs.get("settled", ())
    if "columns" in settled or _is_plainly_wide(frame):
        return frame, []
    request = ReshapeOptions(labels=labels, periods="ignore" if "periods" in settled else "check")
    source = source_in_memory(frame, request)
    if source.across or (labels and not source.of_kind("date")):
        request = replace(request, by=[])  # the labels of a categorical series are no keys
    data = TargetData(source, request)
    source, request = data.as_of(None), data.request
    layout = layout_of(source, request)
    if layout.keys or source.notes:
        series = laid_out(source, replace(request, periods="ignore"), layout).series
        notes, series.attrs = series.attrs["notes"], {}
        return series, [note for note in notes if not note.startswith(("Series:", "Time:"))]
    stated, time = {str(column): column for column in frame.columns}, layout.time_column
    left = [name for name in stated if name in source.kinds and layout.why_no_series(source, name)]
    require_plain_series(
        source, layout, [name for name in source.of_kind("number") if name not in left]
    )
    if not left or len(left) == len(stated):
        return frame, []
    frame = frame.drop(columns=[stated[name] for name in left])
    if time is not None and calendar_of(frame.index) is None:
        # Under this name, plain numbers are checked as times.
        frame = frame.set_axis(time.times if calendar_of(time.times) else time.index.rename("time"))
    note = f"Not series, because they count time or identify: {listing(left)}."
    return frame, [note] * (source.of_kind("date") != left)


def as_regressors(frame: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Each column of a table of covariates, on the table's dates.

    From a long table it gets a column a series.
    """
    request, found = ReshapeOptions(periods="ignore", labels=True), None
    if not _is_plainly_wide(frame):
        source = source_of(frame, request)
        if source.of_kind("date") or not isinstance(frame.index, pd.RangeIndex):
            times = time_columns_of(source, counters_in(source, request), request)
            found = next(times, [None])[0]
    keys = (
        found and long.is_long(found.index) and long.find_keys(source, found.index, found.columns)
    )
    if found and keys:
        codes, names = long.series_names(source, keys)
        return {
            name: shared_or_own(long.pivoted(source, one, found.index, codes, names, None), name)
            for name, one in source.frame.drop(columns=[*keys, *found.columns]).items()
        }
    if found and calendar_of(frame.index) is None and source.of_kind("date") and frame.shape[1] > 1:
        frame = frame.rename(columns=str).drop(columns=found.columns, errors="ignore")
        frame = frame.set_axis(found.times)
    return {str(name): column.to_frame() for name, column in frame.items()}
