"""Finding a table's time among its columns, and putting its rows in that order."""

import datetime
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError, listing
from mwlse_jax.core.tables import are_dates
from mwlse_jax.io.reshaping.cells import as_text
from mwlse_jax.io.reshaping.long import is_long
from mwlse_jax.io.reshaping.source import ReshapeOptions, Source, sample_of
from mwlse_jax.io.times import clock
from mwlse_jax.io.times import counters as counting
from mwlse_jax.io.times.counters import ROW_NAMES, TIME_WORDS, names_an_identifier, unit_of
from mwlse_jax.io.times.dates import first_years, from_objects, parse_dates, readings
from mwlse_jax.io.times.recognition import of_numbers

_EXCEL_EPOCH, _EXCEL_DAYS = pd.Timestamp("1899-12-30"), (3_000, 80_000)  # 1908 to 2119
_UNIX_SECONDS = (1e8, 1e10)  # 1973 to 2286; more are milliseconds
_SECONDS_A_DAY = 86_400


class TimeColumn(NamedTuple):
    index: pd.Index  # a time for each row
    columns: list[str]  # what it is made of

    @property
    def times(self) -> pd.Index:
        return self.index.rename(self.columns[-1])


def _counted_in_words(
    name: str, cells: pd.Series, request: ReshapeOptions, timed: bool
) -> np.ndarray | None:
    """Month names and seasons; or, in a table that has no other time, labels such as d_1."""
    labels, unit = cells.unique(), unit_of(name)
    if (years := first_years(labels)) is not None:
        return np.array(cells.map(dict(zip(labels, years, strict=True))), float)
    numbers = {
        cell: date.month
        for cell in labels
        if unit == "month" and (date := readings(f"{cell} 2000").get("any"))
    }
    if not numbers and (name == request.time or not (timed or name in (request.by or ()))):
        numbers = counting.period_numbers(labels, any_word=name == request.time or unit is not None)
    return np.array(cells.map(numbers), float) if len(numbers) == len(labels) else None


def counters_in(source: Source, request: ReshapeOptions) -> dict[str, np.ndarray]:
    """The columns, other than dates, that count time or rows."""
    if source.across:
        return {
            name: source.numbers(name)
            for name in source.frame.columns[:1]
            if source.kinds[name] == "number"
        }
    numeric = {
        name: source.numbers(name)
        for name in source.of_kind("number")
        if name not in (*source.faults, *(request.columns or ()), *(request.by or ()))
    }
    dated = bool(source.of_kind("date"))
    counters = {
        name: values
        for name, values in numeric.items()
        if name == request.time or counting.counts_time(name, values, dated=dated)
    }
    counters |= {
        name: numeric[name] for name in counting.parts_beside(counters, numeric) if not dated
    }
    timed = dated or any(unit_of(name) not in (None, "row") for name in counters)
    for name in source.of_kind("text"):
        if (numbers := _counted_in_words(name, source.frame[name], request, timed)) is not None:
            counters[name] = numbers
    return {name: counters[name] for name in source.kinds if name in counters}


def _from_dates(
    source: Source, name: str, request: ReshapeOptions, *, alone: bool = False
) -> TimeColumn:
    """Unless it is to be read `alone`, a column of times of day completes it."""
    column, used = source.frame[name], [name]
    if (absent := column.isna()).any():
        place = source.place(int(absent.argmax()))
        raise InputError(f"Column '{name}' has no date on {place}. Fill it in or drop the row.")
    if are_dates(index := pd.Index(column)):
        return TimeColumn(index, used)
    if all(isinstance(cell, datetime.date | pd.Period | np.datetime64) for cell in index.unique()):
        return TimeColumn(from_objects(name, index.astype(object)), used)
    cells = column
    if not pd.api.types.is_string_dtype(column):
        cells = column.map({cell: as_text(cell) for cell in column.unique()})
    for other in source.of_kind("text"):
        times = source.frame[other]
        if (
            len(used) == 1
            and not alone
            and all(isinstance(cell, str) and 0 < cell.find(":") < 3 for cell in times.unique())
        ):
            cells, used = cells.astype(object) + " " + times.astype(object), [name, other]
    dates = parse_dates(name, cells.to_numpy(object), source.place, request.dayfirst, request.weeks)
    return TimeColumn(dates, used)


def _from_numbers(
    source: Source, name: str, values: np.ndarray, request: ReshapeOptions
) -> pd.Index:
    distinct, unit, whole = np.unique(values), unit_of(name), not (values % 1).any()
    index = pd.Index(values.astype(np.int64) if whole else values, name=name)
    if whole:
        spelt = len(distinct) > 1 and counting.is_compact_date(distinct)
    else:
        spelt = counting.are_years(distinct)
    if spelt and (found := of_numbers(index, source.place, request.weeks)):
        return found.times
    if (
        unit not in (None, "row", "year", "other")
        and _EXCEL_DAYS[0] < distinct[0] <= distinct[-1] < _EXCEL_DAYS[1]
    ):
        return _EXCEL_EPOCH + pd.to_timedelta(values, unit="D").round("s")
    if unit == "date" and _UNIX_SECONDS[0] < distinct[0] <= distinct[-1] < 900 * _UNIX_SECONDS[1]:
        unit = "s" if distinct[-1] < _UNIX_SECONDS[1] else "ms"
        return pd.to_datetime(values, unit=unit, utc=request.zone is not None)
    return index


def _with_hours(found: TimeColumn, counters: Mapping[str, np.ndarray]) -> TimeColumn:
    hours = next((name for name in counters if name.lower() == "hour"), None)
    if hours is None or not (
        getattr(found.index, "is_normalized", False) and found.index.has_duplicates
    ):
        return found
    return TimeColumn(
        found.index + pd.to_timedelta(counters[hours], unit="h"), [*found.columns, hours]
    )


def _is_date(source: Source, name: str) -> bool:
    """Also a number such as 20240102."""
    cells = sample_of(source.frame[name].dropna().array)
    compact = all(re.fullmatch(r"\d{8}", text) and readings(text) for text in map(as_text, cells))
    return source.kinds[name] == "date" or (source.kinds[name] == "number" and compact)


def _is_clock(source: Source, name: str) -> bool:
    cells = sample_of(source.frame[name].array)
    return 2 * sum(bool(clock.CLOCK.fullmatch(str(cell))) for cell in cells) > len(cells)


def _date_and_clock(source: Source, request: ReshapeOptions) -> tuple[str | None, str] | None:
    """The columns of a date, if there is one, and of the time since its midnight.

    They are stated, or found in an event log.
    """
    named = request.times(source.kinds)
    if len(named) == 2:
        return (named[1], named[0]) if _is_clock(source, named[0]) else (named[0], named[1])
    if not (request.time_unit or request.count or request.durations):
        return None
    dates = [name for name in source.kinds if _is_date(source, name)]
    clocks = [name for name in source.of_kind("text") if _is_clock(source, name)]
    if named and named[0] in dates and not request.time_unit:
        dates = named
    elif named:
        values = source.frame[named[0]]
        seconds = values.dtype.kind in "iuf" and values.between(0, _SECONDS_A_DAY).all()
        plain = seconds and request.durations and unit_of(named[0]) in (None, "row")
        if not (request.time_unit or plain or named[0] in clocks):
            return None
        dates, clocks = [name for name in dates if name != named[0]], named
    if not clocks or len(dates) > 1 or not (dates or request.durations or request.time_unit):
        return None
    return next(iter(dates), None), clocks[0]


def _from_clock(
    source: Source, date: str | None, name: str, request: ReshapeOptions
) -> TimeColumn | None:
    """None if the date was not stated, and has its own times."""
    if source.kinds[name] == "number":
        unit, digits = request.time_unit or "s", source.spelled.get(name)
        since = clock.elapsed(name, source.values(name), digits, unit, source.place)
        if request.time_unit is None:
            source.notes.append(f"'{name}' is taken as seconds. If it is not, pass time_unit.")
    elif request.time_unit:
        raise InputError(f"time_unit is for numbers, which '{name}' does not hold. Leave it out.")
    else:
        since = clock.times_of_day(name, source.frame[name], source.place)
    stated = date in request.times(source.kinds) and name in request.times(source.kinds)
    late = since > pd.Timedelta(seconds=_SECONDS_A_DAY)
    if date is None or (late.all() and not stated):
        back = since[1:] < since[:-1]
        if back.any() and not (late.all() or since.is_monotonic_decreasing):
            raise InputError(
                f"The time in '{name}' goes back on {source.place(int(back.argmax()) + 1)}. If a "
                f"new day begins there, name the dates too, as in time=['date', '{name}']; if not, "
                "sort the rows."
            )
        epoch = pd.Timestamp(0, tz="UTC" if request.zone and late.all() else None)
        return TimeColumn(epoch + since, [name])
    days = _from_dates(source, date, request, alone=True).index
    if not getattr(days, "is_normalized", False):
        if stated:
            raise InputError(f"'{date}' holds more than days. Name it alone as the time.")
        return None
    if late.any():
        raise InputError(
            f"The time in '{name}' on {source.place(int(late.argmax()))} is past the end of its "
            "day. Correct it, or pass its time_unit (--time-unit)."
        )
    return TimeColumn((days.tz_localize(None) + since).tz_localize(days.tz), [date, name])


def time_columns_of(
    source: Source, counters: Mapping[str, np.ndarray], request: ReshapeOptions
) -> Iterator[tuple[TimeColumn, bool]]:
    """The columns that could be the time, best first, each with whether it suffices alone.

    One that cannot has repeated values, and is the time only if key columns tell the repeats apart.
    """
    time, weeks = request.time, request.weeks
    if (pair := _date_and_clock(source, request)) and (
        found := _from_clock(source, *pair, request)
    ):
        yield found, True
        return
    dates = source.of_kind("date") if time is None else [] if time in counters else [time]
    if dates:
        name = max(dates, key=lambda name: source.frame[name].nunique()) if dates[1:] else dates[0]
        yield _with_hours(_from_dates(source, name, request), counters), True
        return
    if time is None and (several := counting.index_from_several(counters, source.place, weeks)):
        yield _with_hours(TimeColumn(*several), counters), True
        return
    whole = {
        name: values
        for name, values in counters.items()
        if time in (None, name) and np.isfinite(values).all()
    }
    for name in sorted(whole, key=lambda name: _doubt(name, whole[name])):
        values, unit = whole[name], unit_of(name)
        cycles = counting.unwrapped(values, unit) is not None
        alone = source.across or not (cycles or is_long(pd.Index(values)))
        if name == ROW_NAMES and not counting.is_year(values) and (np.diff(values) < 0).any():
            continue  # they show an earlier order of the rows
        if alone or (unit != "other" and not names_an_identifier(name)):
            yield TimeColumn(_from_numbers(source, name, values, request), [name]), alone


def _doubt(name: str, values: np.ndarray) -> int:
    """Of several columns that count, years and the like are the likeliest time, and rows least."""
    if unit_of(name) not in ("row", None) or counting.are_years(values):
        return 0
    return 1 if name.lower() in TIME_WORDS else 2


def _is_unread_time(source: Source, name: str) -> bool:
    """Text that is named as a time, or has another number in each row."""
    column = source.frame[name]
    if unit_of(name) not in (None, "row", "other") or name.lower() in TIME_WORDS:
        return column.nunique() > 1
    numbered = all(re.search(r"\d", str(cell)) for cell in sample_of(column.array))
    return numbered and column.is_unique and not names_an_identifier(name)


def order_of_rows(
    source: Source, counters: Mapping[str, np.ndarray], request: ReshapeOptions
) -> TimeColumn | None:
    """For a table in which no column is a time by itself. None if the rows are as they stand."""
    if request.periods == "ignore":
        return None
    remedy = (
        "or if the rows are consecutive and oldest first, pass periods='ignore' (--periods) to "
        "read_series or to_series."
    )
    for name, values in counters.items():
        unit = unit_of(name)
        if unit != "row" and (counted := counting.unwrapped(values, unit)) is not None:
            return TimeColumn(pd.Index(counted.astype(np.int64)), [name])
    texts = [name for name in (*source.of_kind("text"), *source.faults) if name not in counters]
    for name in texts:
        if name not in request.named(source.kinds) and _is_unread_time(source, name):
            if name in source.faults:
                raise source.faults[name]
            raise InputError(
                f"Column '{name}' seems to hold times, but those such as {source.frame[name][0]!r} "
                f"on {source.place(0)} cannot be read. Spell them as 2024-01-31, {remedy}"
            )
    for name, values in counters.items():
        if (np.diff(values) <= 0).all() and values[0] > values[-1] and name != ROW_NAMES:
            return TimeColumn(pd.RangeIndex(len(values))[::-1], [name])
        if not (np.diff(values) >= 0).all():
            row = int(np.argmin(np.diff(values) >= 0)) + 1
            raise InputError(
                f"Column '{name}' counts time or rows, but is empty or goes back on "
                f"{source.place(row)}. Add a column of dates, {remedy}"
            )
    if source.blank_lines and request.periods != "fill":
        raise InputError(
            f"The blank lines ({listing(source.blank_lines)}) may stand for missing periods. If "
            f"so, pass periods='fill' (--periods); {remedy}"
        )
    if source.blank_lines and source.lines is not None:
        return TimeColumn(pd.Index(source.lines) - source.lines[0], ["line"])
    return None
