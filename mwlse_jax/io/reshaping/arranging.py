"""From a typed table to series: find the time and the keys, reshape, order, difference."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError, collecting_warnings, listing
from mwlse_jax.core.tables import are_dates, are_whole
from mwlse_jax.core.totals import require_no_totals
from mwlse_jax.io.hubs.target_data import AS_OF, EVERY_VINTAGE, TargetData
from mwlse_jax.io.reshaping import events, long
from mwlse_jax.io.reshaping.row_times import TimeColumn, counters_in, order_of_rows, time_columns_of
from mwlse_jax.io.reshaping.source import ReshapeOptions, Source
from mwlse_jax.io.reshaping.totals import increments
from mwlse_jax.io.times.calendar import Calendar
from mwlse_jax.io.times.counters import (
    identifies,
    may_be_counts,
    names_an_identifier,
    restates,
    unit_of,
)
from mwlse_jax.io.times.order import check_span, in_time_order
from mwlse_jax.io.times.zones import in_zone

# Events come in bursts; only a longer pause may be a mistyped year.
_LONGEST_LULL = pd.Timedelta(days=300)
_REGULAR_SHARE = 0.5  # of the periods that have a row; fewer rows are those of events


class Arranged(NamedTuple):
    series: pd.DataFrame  # `attrs["notes"]` says what was decided
    # The columns in `also`: one column if the series share it, else one a series.
    others: dict[str, pd.DataFrame]


class Layout(NamedTuple):
    counters: dict[str, np.ndarray]
    time_column: TimeColumn | None
    keys: list[str]  # none for a wide table

    def why_no_series(self, source: Source, name: str) -> str | None:
        """For a column of numbers, or of labels."""
        column, time = source.frame[name], self.time_column
        if name in (*self.keys, *(time.columns if time else ())):
            return "a key or the time"
        dated = time and isinstance(time.index, pd.DatetimeIndex) and column.dtype.kind in "iuf"
        if name in self.counters or (
            time and dated and unit_of(name) and restates(name, source.numbers(name), time.index)
        ):
            return "counts time or rows"
        return "an identifier" if identifies(name, column) else None


def layout_of(source: Source, request: ReshapeOptions) -> Layout:
    source.require(request.named(source.kinds))
    counters, keys = counters_in(source, request), list(request.by or ())
    asked, is_log = {*(request.columns or ()), *request.also}, request.count or request.durations
    for column, alone in time_columns_of(source, counters, request):
        if request.zone is not None:
            column = column._replace(index=in_zone(column.index, request.zone))
        repeats = not is_log and long.is_long(column.index)
        if repeats and request.by is None:
            timing = {name for name in counters if not names_an_identifier(name) and unit_of(name)}
            keys = long.find_keys(source, column.index, {*column.columns, *asked, *timing}) or []
        # In a long table, a column that numbers the rows is no time.
        numbers_rows = not are_dates(column.index) and bool(keys) and not repeats
        if (alone and not numbers_rows) or (keys and repeats):
            return Layout(counters, column, keys)
    if request.by is None and (stacked := long.stacked_keys(source, {*asked, *counters})):
        raise InputError(
            f"Column '{stacked}' seems to name series that are stacked one below the other. If so, "
            f"pass by='{stacked}' to read_series or to_series (--by); if not, by=[] (--by '')."
        )
    ordering = {} if keys else counters
    return Layout(counters, None if is_log else order_of_rows(source, ordering, request), keys)


def _usable(source: Source, layout: Layout, request: ReshapeOptions) -> list[str]:
    """The columns that could be series."""
    text = [name for name in source.of_kind("text") if not unit_of(name)] if request.labels else []
    names = [
        name
        for name, kind in source.kinds.items()
        if (kind == "number" or name in text)
        and name not in request.also
        and not layout.why_no_series(source, name)
    ]
    if not names:
        raise InputError(
            f"There is no column of numbers to take as a series among {listing(source.kinds)}. "
            "Name the columns, or if each row is an event pass count='D' (--count)."
        )
    return names


def require_plain_series(source: Source, layout: Layout, names: list[str]) -> None:
    """Refuse the columns of a wide table that may or may not be series, as the `names` are."""
    coded = [name for name in names if names[1:] and names_an_identifier(name, plainly=True)]
    time = layout.time_column
    spare = [name for name in layout.counters if time and name not in time.columns]
    growing = [name for name in spare if may_be_counts(name, layout.counters[name])]
    for name in [*coded, *growing][: not source.across]:
        raise InputError(
            f"Column '{name}' may be a series, or {'a code' if coded else 'a counter'}. Name the "
            "series with columns (--columns), in read_series or to_series."
        )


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


def _from_wide(
    source: Source, layout: Layout, request: ReshapeOptions
) -> dict[str | None, pd.DataFrame]:
    names = list(request.columns or _usable(source, layout, request))
    if not request.columns:
        require_plain_series(source, layout, names)
        if _is_long_with_one_series(source, names, request):
            names = _without_flags(source, names, request)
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
    if len(names := _without_flags(source, names, request)) > 1:
        call = "Pass" if source.lines is not None else "With mw.to_series, pass"
        raise InputError(
            f"This is a long table whose series are named by {listing(layout.keys)}, with several "
            f"columns of values: {listing(names, 12)}. {call} by={layout.keys!r} and one of them, "
            f"as in columns={names[0]!r} (--by, --columns)."
        )
    return names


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
    tables = [
        wide(name, request.empty).add_prefix(f"{name} " * bool(values[1:])) for name in values
    ]
    series = pd.concat(tables, axis=1)
    notes.append(
        f"A long table: {listing(values)} for each of the {len(names)} series named by "
        f"{' and '.join(layout.keys)}."
    )
    if request.empty is None and (absent := len(series) * len(names) - len(codes)):
        notes.append(
            f"Cells without a row are missing: {absent:,}. If they are 0, pass empty=0 (--empty 0)."
        )
    return {None: series} | {name: shared_or_own(wide(name, None), name) for name in request.also}


def _from_events(source: Source, request: ReshapeOptions, notes: list[str]) -> pd.DataFrame:
    # For durations, `columns` names the one series to take.
    layout = layout_of(source, replace(request, columns=None) if request.durations else request)
    if layout.time_column is None or not are_dates(times := layout.time_column.times):
        raise InputError(
            "An event log needs the events' dates or times. Name their column with time (--time), "
            "and if it holds numbers, their time_unit (--time-unit)."
        )
    if request.also:
        raise InputError("An event log gives no covariates. Leave out the other columns.")
    notes.append(f"Time: {' and '.join(layout.time_column.columns)}.")
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    if request.by is None:
        events.require_one_instrument(source, [*layout.time_column.columns, *request.named(())])
    codes, names = np.zeros(len(times), int), list[str]()
    if layout.keys:
        codes, names = long.series_names(source, layout.keys)
    if request.count is None:
        if len(chosen := request.columns or names) > 1 or not set(chosen) <= set(names):
            raise InputError(
                "Durations are those of one series. Name the column of instruments with by, and "
                f"one of them with columns (--by, --columns){': ' * bool(names)}{listing(names)}."
            )
        own = times[codes == names.index(chosen[0])] if chosen else times
        return events.durations(own, request.periods, notes)
    if times.max() - times.min() > _LONGEST_LULL:
        check_span(times, source.place)
    if (table := _regular_rows(source, layout, request, codes, notes)) is not None:
        times, codes, names = table.index, np.zeros(len(table), int), []
    else:
        sizes = {name: source.values(name) for name in request.columns or ()}
        table = pd.DataFrame(sizes or {"count": 0 * codes + 1})
    sums = events.counts_by_period(
        times, table.reset_index(drop=True), codes, request.count, request.weeks, notes
    )
    several = table.shape[1] > 1
    labels = [f"{size} " * several + names[code] if names else size for size, code in sums.columns]
    return sums.set_axis(labels, axis=1)


def _regular_rows(
    source: Source, layout: Layout, request: ReshapeOptions, codes: np.ndarray, notes: list[str]
) -> pd.DataFrame | None:
    """The series, if the table that is to be summed has a row a period and is no log of events.

    An absent row is then unknown, and not 0.
    """
    assert layout.time_column is not None
    calendar = Calendar(times := layout.time_column.times)
    cells = (len(calendar.distinct) + calendar.skipped.sum()) * (codes.max() + 1)
    regular = calendar.grid is not None and len(times) >= _REGULAR_SHARE * cells
    regular = regular and pd.MultiIndex.from_arrays([times, codes]).is_unique
    numbers = [name for name in source.of_kind("number") if not layout.why_no_series(source, name)]
    if regular and numbers and not request.columns and len(times) == cells:
        raise InputError(
            f"Each period has one row, so count would only count periods. To sum {listing(numbers)}"
            ", name it with columns (--columns)."
        )
    if request.cumulative and not (regular and request.columns):
        raise InputError("With count, cumulative needs a row a period, and the totals as columns.")
    if not (regular and request.columns):
        return None
    series = laid_out(source, replace(request, count=None), layout).series
    if request.cumulative is None:
        require_no_totals(series)
    notes += [note for note in series.attrs["notes"] if note not in notes]
    return series.to_timestamp() if isinstance(series.index, pd.PeriodIndex) else series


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
    if request.cumulative is None and not (request.labels or request.count or request.durations):
        require_no_totals(latest.series.select_dtypes("number"))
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
    notes, request = list(source.notes), replace(request, by=[]) if source.across else request
    if request.count or request.durations:
        series = _from_events(source, request, notes)
        series.attrs = {"notes": notes, **request.settled}
        return Arranged(series, {})
    layout = layout or layout_of(source, request)
    time = layout.time_column
    if layout.keys:
        parts = _from_long(source, layout, request, notes)
    else:
        parts = _from_wide(source, layout, request)
        used = {*parts[None].columns, *request.also, *(time.columns if time else ())}
        if left := [name for name in source.kinds if name not in used and not request.columns]:
            why = [layout.why_no_series(source, name) or source.kinds[name] for name in left]
            notes.append(f"Left out: {listing(list(map('{} ({})'.format, left, why)), 12)}.")
    notes.append(f"Series: {listing(parts[None].columns, 12)}.")
    notes.append(f"Time: {' and '.join(time.columns) if time else 'no column found'}.")
    for name, part in parts.items() if time else ():
        said, empty = (notes, request.empty) if name is None else ([], None)
        parts[name] = in_time_order(part, source.place, request.periods, empty, said)
    series = parts.pop(None)
    if request.cumulative:
        series = increments(series, request.cumulative, notes)
    series = _whole_numbers(series)
    series.attrs = {"notes": notes, **request.settled}
    others = {str(name): part.iloc[len(part) - len(series) :] for name, part in parts.items()}
    return Arranged(series, others)
