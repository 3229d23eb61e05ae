"""From a typed table to series: find the time and the keys, reshape, order, difference."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import InputError, collecting_warnings, listing, warn
from mwlse_jax.data.hubs.target_data import AS_OF, EVERY_VINTAGE, TargetData
from mwlse_jax.data.reshaping import events, long
from mwlse_jax.data.reshaping.row_times import (
    TimeColumn,
    check_span,
    counters_in,
    in_given_order,
    in_time_order,
    time_columns_of,
)
from mwlse_jax.data.reshaping.source import ReshapeOptions, Source
from mwlse_jax.data.reshaping.totals import increments
from mwlse_jax.data.tables import are_whole
from mwlse_jax.data.times.calendar import are_dates
from mwlse_jax.data.times.counters import names_an_identifier, unit_of

# Events come in bursts; only a longer pause may be a mistyped year.
_LONGEST_LULL = pd.Timedelta(days=300)
_SYMBOL = re.compile("sym|ticker", re.IGNORECASE)  # how trade files name their instruments' column


class Arranged(NamedTuple):
    series: pd.DataFrame  # `attrs["notes"]` says what was decided
    # The columns in `also`: one column if the series share it, else one a series.
    others: dict[str, pd.DataFrame]


class Layout(NamedTuple):
    counters: dict[str, np.ndarray]
    time_column: TimeColumn | None
    keys: list[str]  # none for a wide table

    @property
    def taken(self) -> set[str]:
        return {*self.counters, *(self.time_column.columns if self.time_column else ()), *self.keys}


def layout_of(source: Source, request: ReshapeOptions, *, sure: bool = False) -> Layout:
    source.require(request.named(source.kinds))
    counters, keys = counters_in(source, request, sure=sure), list(request.by or ())
    asked = {*(request.columns or ()), *request.also}
    for column, alone in time_columns_of(source, counters, request):
        repeats = long.is_long(column.index)
        if repeats and request.by is None and not (request.count or request.durations):
            timing = {name for name in counters if not names_an_identifier(name) and unit_of(name)}
            keys = long.find_keys(source, column.index, {*column.columns, *asked, *timing}) or []
        # In a long table, a column that numbers the rows is no time.
        numbers_rows = not are_dates(column.index) and bool(keys) and not repeats
        if (alone and not numbers_rows) or (keys and repeats):
            return Layout(counters, column, keys)
    if request.by is None and (stacked := long.stacked_keys(source, {*asked, *counters})):
        advice = (
            f"Column '{stacked}' seems to name series that are stacked one below the other. If so, "
            f"pass by='{stacked}' (--by)"
        )
        if request.columns is None:
            call = "" if source.lines is not None else " Both are options of mw.to_series."
            raise InputError(f"{advice}; if not, name the series with columns (--columns).{call}")
        warn(f"{advice}.")
    return Layout(counters, None, keys)


def _usable(source: Source, layout: Layout, request: ReshapeOptions) -> list[str]:
    """The columns that could be series."""
    text = [name for name in source.of_kind("text") if not unit_of(name)] if request.labels else []
    taken = {*layout.taken, *request.also}
    names = [
        name
        for name, kind in source.kinds.items()
        if (kind == "number" or name in text) and name not in taken
    ]
    if not names:
        raise InputError(
            f"There is no column of numbers to take as a series among {listing(source.kinds)}. "
            "Name the columns, or if each row is an event pass count='D' (--count)."
        )
    return [name for name in names if not names_an_identifier(name)] or names


def _without_flags(source: Source, names: list[str], request: ReshapeOptions) -> list[str]:
    """Columns of 0 and 1 beside a long table's one column of values only describe it."""
    values = [name for name in names if not source.frame[name].dropna().isin((0, 1)).all()]
    return values if len(values) == 1 and not request.labels else names


def _is_long_with_one_series(source: Source, names: list[str], request: ReshapeOptions) -> bool:
    """Such a table has no keys, only constant labels.

    A wide one may have those too, beside rare counts that happen to be 0 or 1. So the flags must be
    true or false, or the values' column be named as such.
    """
    values = _without_flags(source, names, request)
    plainly = source.booleans.issuperset(set(names) - set(values)) or "value" in values[0].lower()
    return plainly and any(source.frame[one].nunique() == 1 for one in source.of_kind("text"))


def _why_left_out(source: Source, layout: Layout, name: str) -> str:
    if name in layout.counters:
        return "counts time or rows"
    if source.kinds[name] == "number":
        return "an identifier" if names_an_identifier(name) else "a flag"
    words = [
        cell
        for cell in source.frame[name].dropna().unique()[:100]
        if not re.search(r"\d", str(cell))
    ]
    mixed = source.kinds[name] == "text" and len(words) == 1 < source.frame[name].nunique()
    if mixed:
        return f"numbers and {words[0]!r}, which na_values can mark as missing"
    return source.kinds[name]


def _from_wide(
    source: Source, layout: Layout, request: ReshapeOptions
) -> dict[str | None, pd.DataFrame]:
    names = list(request.columns or _usable(source, layout, request))
    if not request.columns and _is_long_with_one_series(source, names, request):
        names = _without_flags(source, names, request)
    used = {*names, *request.also, *(layout.time_column.columns if layout.time_column else ())}
    if request.columns is None and (left := [name for name in source.kinds if name not in used]):
        reasons = [f"{name} ({_why_left_out(source, layout, name)})" for name in left]
        warn(f"Left out: {listing(reasons, 12)}. Name the columns to choose others.")
    series = pd.DataFrame({name: source.values(name, labels=request.labels) for name in names})
    parts = {None: series} | {
        name: source.values(name, labels=request.labels).to_frame() for name in request.also
    }
    return {
        name: part if layout.time_column is None else part.set_axis(layout.time_column.times)
        for name, part in parts.items()
    }


def _value_columns(
    source: Source, layout: Layout, request: ReshapeOptions, codes: np.ndarray
) -> list[str]:
    if request.columns is not None:
        return list(request.columns)
    names = _usable(source, layout, request)
    names = [name for name in names if not long.describes_series(source, name, codes)] or names
    if layout.keys == ["unique_id"] and "y" in names:
        return ["y"]
    if "value" in names:  # as in the forecast hubs' files, which have rates beside it
        return ["value"]
    if (values := _without_flags(source, names, request)) != names:
        flags = [name for name in names if name not in values]
        warn(f"Left out: {listing(flags)} (a flag). Name the columns to choose others.")
        return values
    if len(names) > 1:
        call = "Pass" if source.lines is not None else "With mw.to_series, pass"
        raise InputError(
            f"This is a long table whose series are named by {listing(layout.keys)}, with several "
            f"columns of values: {listing(names, 12)}. {call} by={layout.keys!r} and one of them, "
            f"as in columns={names[0]!r} (--by, --columns)."
        )
    return names


def _side_by_side(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    if len(tables) == 1:
        return next(iter(tables.values()))
    return pd.concat([table.add_prefix(f"{name} ") for name, table in tables.items()], axis=1)


def shared_or_own(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """One column if all series have the same values."""
    first = table.bfill(axis=1).iloc[:, 0]
    if (table.eq(first, axis=0) | table.isna()).all(axis=None):
        return first.to_frame(name)
    return table


def _from_long(
    source: Source, layout: Layout, request: ReshapeOptions, notes: list[str]
) -> dict[str | None, pd.DataFrame]:
    codes, names = long.series_names(source, layout.keys)
    times = long.order_within(codes) if layout.time_column is None else layout.time_column.times
    if layout.time_column is None and len(set(np.bincount(codes))) > 1:
        raise InputError(
            f"The series named by {listing(layout.keys)} differ in length, and no column says when "
            "they start. Name one with time (--time)."
        )

    if request.periods != "ignore":
        check_span(times, source.place)
    long.check_spellings(source, times, codes, names)

    def wide(name: str, empty: float | None) -> pd.DataFrame:
        return long.pivoted(
            source, source.values(name, labels=request.labels), times, codes, names, empty
        )

    values = _value_columns(source, layout, request, codes)
    series = _side_by_side({name: wide(name, request.empty) for name in values})
    notes.append(
        f"A long table: {listing(values)} for each of the {len(names)} series named by "
        f"{' and '.join(layout.keys)}."
    )
    if request.empty is None and (absent := len(series) * len(names) - len(codes)):
        notes.append(
            f"{absent:,} cells have no row, and are missing. If they are 0, pass empty=0 (--empty "
            "0)."
        )
    return {None: series} | {name: shared_or_own(wide(name, None), name) for name in request.also}


def _from_events(
    source: Source, layout: Layout, request: ReshapeOptions, notes: list[str]
) -> pd.DataFrame:
    if layout.time_column is None:
        raise InputError(
            "An event log needs the events' dates or times. Name their column with time (--time), "
            "and if it holds numbers, their time_unit (--time-unit)."
        )
    if request.also or (request.durations and (layout.keys or request.columns)):
        raise InputError(
            "An event log gives no covariates, and one series of durations. Leave out the other "
            "columns."
        )
    times = layout.time_column.times
    if request.count is None:
        for name in source.of_kind("text"):
            if _SYMBOL.match(name) and (count := source.frame[name].nunique()) > 1:
                warn(f"'{name}' has {count} values, whose events are merged. Select one first.")
        return events.durations(times, notes)
    if not isinstance(times, pd.DatetimeIndex) or times.max() - times.min() > _LONGEST_LULL:
        check_span(times, source.place)
    codes, names = (
        long.series_names(source, layout.keys) if layout.keys else (np.zeros(len(times), int), [])
    )
    sizes = {name: source.values(name) for name in request.columns or ()} or {
        "count": pd.Series(1, range(len(times)))
    }
    tables = {
        name: events.counts_by_period(
            times, size, codes, names or [name], request.count, request.weeks
        )
        for name, size in sizes.items()
    }
    notes.append(
        f"{len(times):,} events are summed by period ({request.count}). The log may cover only "
        "part of the first and the last."
    )
    return _side_by_side(tables) if names else pd.concat(tables.values(), axis=1)


def _whole_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """Counts that reshaping made floats become integers again."""
    floats = frame.select_dtypes("float")
    whole = floats.columns[are_whole(floats.to_numpy(float, na_value=np.nan))]
    return frame.astype(
        np.int64 if len(whole) == frame.shape[1] else dict.fromkeys(whole, np.int64)
    )


def arrange(source: Source, request: ReshapeOptions) -> Arranged:
    data, every = TargetData(source, request), request.as_of == EVERY_VINTAGE
    latest = laid_out(data.as_of(None if every else request.as_of), data.request)
    if not every or data.vintages is None:
        return latest
    with collecting_warnings():  # the latest vintage has said them
        each = {
            date: laid_out(data.as_of(date), data.request).series
            for date in data.vintages.unique().sort_values()
        }
    series = pd.concat(each, names=[AS_OF]).reindex(columns=latest.series.columns)
    series.attrs = latest.series.attrs
    return latest._replace(series=series)


def laid_out(source: Source, request: ReshapeOptions, layout: Layout | None = None) -> Arranged:
    layout = layout or layout_of(source, request)
    notes = list(source.notes)
    if request.count or request.durations:
        parts: dict[str | None, pd.DataFrame] = {None: _from_events(source, layout, request, notes)}
    else:
        if layout.keys:
            parts = _from_long(source, layout, request, notes)
        else:
            parts = _from_wide(source, layout, request)
    notes += [
        f"Series: {listing(parts[None].columns, 12)}.",
        "Time: "
        f"{' and '.join(layout.time_column.columns) if layout.time_column else 'no column found'}.",
    ]
    for name, part in parts.items():
        said, empty = (notes, request.empty) if name is None else ([], None)
        if layout.time_column is not None and not (request.count or request.durations):
            parts[name] = in_time_order(part, source.place, request.periods, empty, said)
        elif layout.time_column is None and not layout.keys:
            parts[name] = in_given_order(part, source, layout.counters, said)
    series = parts.pop(None)
    if request.cumulative:
        series = increments(series, request.cumulative, notes)
    if layout.keys or source.across or request.cumulative or request.empty is not None:
        series = _whole_numbers(series)
    series.attrs["notes"] = notes
    return Arranged(
        series, {str(name): part.iloc[len(part) - len(series) :] for name, part in parts.items()}
    )
