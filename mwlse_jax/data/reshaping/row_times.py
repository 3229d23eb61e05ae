"""Finding a table's time among its columns, and putting its rows in that order."""

import datetime
import re
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import InputError, listing, warn
from mwlse_jax.base.labels import row_label
from mwlse_jax.data.reshaping.source import ReshapeOptions, Source, as_text, sample_of
from mwlse_jax.data.times import clock
from mwlse_jax.data.times import counters as counting
from mwlse_jax.data.times.calendar import Calendar, are_dates
from mwlse_jax.data.times.counters import is_year, names_an_identifier, unit_of
from mwlse_jax.data.times.dates import from_objects, parse_dates, readings
from mwlse_jax.data.times.recognition import of_numbers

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
    """Month names; or, in a table that has no other time, labels such as d_1."""
    labels, unit = cells.unique(), unit_of(name)
    numbers = {
        cell: date.month
        for cell in labels
        if unit == "month" and (date := readings(f"{cell} 2000").get("any"))
    }
    if not numbers and (name == request.time or not (timed or name in (request.by or ()))):
        numbers = counting.period_numbers(
            labels, any_word=name == request.time or unit not in (None, "row")
        )
    return np.array(cells.map(numbers), float) if len(numbers) == len(labels) else None


def counters_in(
    source: Source, request: ReshapeOptions, *, sure: bool = False
) -> dict[str, np.ndarray]:
    """The columns, other than dates, that count time or rows.

    With `sure`, their names alone are not enough.
    """
    if source.across:
        return {
            name: source.numbers(name)
            for name in source.frame.columns[:1]
            if source.kinds[name] == "number"
        }
    counters = {}
    for name in source.of_kind("number"):
        if name in source.faults or name in (*(request.columns or ()), *(request.by or ())):
            continue
        values = source.frame[name].to_numpy(float, na_value=np.nan)
        likely = not sure and counting.counts_time(name, values, unnamed=name in source.unnamed)
        if name == request.time or likely or counting.surely_counts_time(name, values):
            counters[name] = values
    timed = source.of_kind("date") or any(unit_of(name) not in (None, "row") for name in counters)
    for name in source.of_kind("text"):
        if (
            numbers := _counted_in_words(name, source.frame[name], request, bool(timed))
        ) is not None:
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
    return TimeColumn(dates.tz_convert(source.zones[name]) if name in source.zones else dates, used)


def _from_numbers(source: Source, name: str, values: np.ndarray, weeks: str | None) -> pd.Index:
    distinct, unit = np.unique(values), unit_of(name)
    index = pd.Index(values.astype(np.int64) if (values % 1 == 0).all() else values, name=name)
    if (
        len(distinct) > 1
        and counting.is_compact_date(distinct)
        and (found := of_numbers(index, source.place, weeks))
    ):
        return found.times
    if (
        unit not in (None, "row", "year", "other")
        and _EXCEL_DAYS[0] < distinct[0] <= distinct[-1] < _EXCEL_DAYS[1]
    ):
        return _EXCEL_EPOCH + pd.to_timedelta(values, unit="D").round("s")
    if unit == "date" and _UNIX_SECONDS[0] < distinct[0] <= distinct[-1] < 900 * _UNIX_SECONDS[1]:
        return pd.to_datetime(values, unit="s" if distinct[-1] < _UNIX_SECONDS[1] else "ms")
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
        return TimeColumn(pd.Timestamp(0) + since, [name])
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
        if len(dates) > 1:
            name = max(dates, key=lambda name: source.frame[name].nunique())
        else:
            name = dates[0]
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
    for name in sorted(
        whole, key=lambda name: unit_of(name) in ("row", None) and not counting.is_year(whole[name])
    ):
        alone = source.across or counting.is_a_time_by_itself(whole[name])
        if alone or (unit_of(name) != "other" and not names_an_identifier(name)):
            yield TimeColumn(_from_numbers(source, name, whole[name], weeks), [name]), alone


# Rules of thumb for a mistyped time: it lies beyond a gap of `_FAR` times the span of all the
# others, with at most `_STRAYS` such times, in a table with at least `_FEWEST_STEPS` steps.
_FAR, _STRAYS, _FEWEST_STEPS = 3, 3, 4
REVERSED = "The newest row comes first, so the rows are reversed."


def check_span(times: pd.Index, place: Callable[[int], str]) -> None:
    """Refuse a time that lies far from all others, as a mistyped year does."""
    distinct = times.unique().sort_values()
    numbers = np.asarray(distinct.asi8 if are_dates(distinct) else distinct, float)
    steps = np.diff(numbers)
    if len(steps) < _FEWEST_STEPS:
        return
    widest = int(steps.argmax())
    far = distinct[: widest + 1] if widest < len(steps) / 2 else distinct[widest + 1 :]
    if steps[widest] > _FAR * (steps.sum() - steps[widest]) and len(far) <= max(
        _STRAYS, len(distinct) / 100
    ):
        row = int(times.isin(far).argmax())
        raise InputError(
            f"In '{times.name}', {row_label(times[row])} on {place(row)} lies far from the other "
            f"times, which run from {row_label(distinct.difference(far)[0])} to "
            f"{row_label(distinct.difference(far)[-1])}. Correct it, or drop the row."
        )


def in_time_order(
    frame: pd.DataFrame,
    place: Callable[[int], str],
    periods: str,
    empty: float | None,
    notes: list[str],
) -> pd.DataFrame:
    name, index = frame.index.name, frame.index
    naive = isinstance(index, pd.DatetimeIndex) and not (index.tz or index.is_normalized)
    summer = (
        " If the clocks changed there, give the times their zone with pandas' tz_localize." * naive
    )
    if index.has_duplicates and periods != "ignore":
        row = int(index.duplicated().argmax())
        raise InputError(
            f"The period {row_label(index[row])} is a duplicate: it is on "
            f"{place(int((index == index[row]).argmax())).replace(' ', 's ')} and "
            f"{place(row).split()[1]}. Keep one row a period. If a column names several series, "
            "pass it as by (--by). If each row is an event, pass count='D' or durations=True "
            f"(--count, --durations), or periods='ignore' (--periods).{summer}"
        )
    if not index.is_monotonic_increasing:
        reverse = index.is_monotonic_decreasing
        notes.append(REVERSED if reverse else f"The rows are sorted by '{name}'.")
        frame = frame.iloc[::-1] if reverse else frame.sort_index(kind="stable")
    calendar = Calendar(frame.index)
    if periods == "ignore" or (skip := calendar.first_skip()) is None:
        return frame
    check_span(index, place)
    if periods == "check":
        raise InputError(
            f"Periods are skipped in '{name}' between {row_label(frame.index[skip - 1])} and "
            f"{row_label(frame.index[skip])}. Add their rows, or pass periods='fill' to make them "
            f"gaps or periods='ignore' (--periods).{summer}"
        )
    whole = calendar.filled()
    notes.append(
        f"{len(whole) - len(frame)} skipped periods are added as "
        f"{'gaps' if empty is None else empty}."
    )
    return frame.reindex(whole, fill_value=np.nan if empty is None else empty)


def in_given_order(
    frame: pd.DataFrame, source: Source, counters: Mapping[str, np.ndarray], notes: list[str]
) -> pd.DataFrame:
    """Without a time index nothing checks the rows, so whatever casts doubt on them is said."""
    if source.blank_lines:
        warn(
            f"Blank lines ({listing(source.blank_lines)}) are skipped. If they stand for missing "
            "periods, write NA in them."
        )
    if any(is_year(column) and column[0] > column[-1] for column in counters.values()):
        notes.append(REVERSED)
        return frame.iloc[::-1].reset_index(drop=True)
    if unread := [
        name for name in source.kinds if unit_of(name) not in (None, "row") and name not in frame
    ]:
        warn(
            f"No dates can be made of {listing(unread)}, so the rows are taken as consecutive and "
            "oldest first. Check that they are."
        )
    return frame
