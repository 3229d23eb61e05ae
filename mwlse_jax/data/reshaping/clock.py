"""Finding a table's time among its columns."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import InputError
from mwlse_jax.data.reshaping.source import Request, Source
from mwlse_jax.data.times.calendar import is_calendar
from mwlse_jax.data.times.counters import (
    counts_time,
    index_from_one,
    index_from_several,
    is_a_time_by_itself,
    is_year,
    names_an_identifier,
    surely_counts_time,
    unit_of,
)
from mwlse_jax.data.times.dates import Dating, parse_dates, readings


class Clock(NamedTuple):
    index: pd.Index  # a time for each row
    columns: list[str]  # what it is made of


def _month_numbers(cells: pd.Series) -> np.ndarray | None:
    months = {cell: readings(f"{cell} 2000").get("any") if isinstance(cell, str) else None for cell in cells.unique()}
    return (
        None
        if None in months.values()
        else np.array(cells.map({cell: date.month for cell, date in months.items() if date}), float)
    )


def counters_in(source: Source, request: Request, *, sure: bool = False) -> dict[str, np.ndarray]:
    """The columns, other than dates, that count time or rows. With `sure`, their names alone are not enough."""
    counters = {}
    for name in source.of_kind("number"):
        if name in source.faults or name in (*(request.columns or ()), *(request.by or ())):
            continue
        values = source.frame[name].to_numpy(float, na_value=np.nan)
        likely = not sure and counts_time(name, values, unnamed=name in source.unnamed)
        if name == request.time or likely or surely_counts_time(name, values):
            counters[name] = values
    for name in source.of_kind("text"):
        if unit_of(name) == "month" and (months := _month_numbers(source.frame[name])) is not None:
            counters[name] = months
    return {name: counters[name] for name in source.kinds if name in counters}


def _as_text(cell: object) -> str:
    return "" if pd.isna(cell) else f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def _from_dates(source: Source, name: str, dating: Dating) -> Clock:
    column, used = source.frame[name], [name]
    if column.dtype.kind == "M" or not isinstance(column.dropna().iloc[0], str | float | int):
        index = pd.Index(column)
        index = (
            index
            if is_calendar(index)
            else pd.Index(list(column))
            if isinstance(column.iloc[0], pd.Period)
            else pd.to_datetime(index)
        )
        if index.hasnans:
            raise InputError(
                f"Column '{name}' has no date in {source.place(int(index.isna().argmax()))}. Fill it in or drop the "
                "row."
            )
        return Clock(index, used)
    cells = (
        column if column.notna().all() and pd.api.types.is_string_dtype(column) else column.astype(object).map(_as_text)
    )
    for other in source.of_kind("text"):
        times = source.frame[other]
        if len(used) == 1 and all(isinstance(cell, str) and 0 < cell.find(":") < 3 for cell in times.unique()):
            cells, used = cells.astype(object) + " " + times.astype(object), [name, other]
    return Clock(parse_dates(name, cells.to_numpy(object), source.place, dating), used)


def _with_hours(clock: Clock, counters: Mapping[str, np.ndarray]) -> Clock:
    hours = next((name for name in counters if name.lower() == "hour"), None)
    if (
        hours is None
        or not isinstance(clock.index, pd.DatetimeIndex)
        or not (clock.index.has_duplicates and clock.index.is_normalized)
    ):
        return clock
    return Clock(clock.index + pd.to_timedelta(counters[hours], unit="h"), [*clock.columns, hours])


def clocks_of(source: Source, counters: Mapping[str, np.ndarray], request: Request) -> Iterator[tuple[Clock, bool]]:
    """The possible times, best first. Those marked False repeat, and are times only if keys tell the repeats apart."""
    time, weeks = request.time, request.dating.weeks
    dates = source.of_kind("date") if time is None else [] if time in counters else [time]
    if dates:
        name = max(dates, key=lambda name: source.frame[name].nunique()) if len(dates) > 1 else dates[0]
        yield _with_hours(_from_dates(source, name, request.dating), counters), True
        return
    if time is None and (several := index_from_several(counters, source.place, weeks)):
        yield _with_hours(Clock(*several), counters), True
        return
    whole = {name: values for name, values in counters.items() if time in (None, name) and not np.isnan(values).any()}
    for name in sorted(whole, key=lambda name: unit_of(name) in ("row", None) and not is_year(whole[name])):
        alone = is_a_time_by_itself(whole[name])
        if alone or (unit_of(name) != "other" and not names_an_identifier(name)):
            yield Clock(index_from_one(name, whole[name], source.place, weeks), [name]), alone
