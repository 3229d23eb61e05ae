"""`read_series`."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import InputError, listing, require_choice, warn
from mwlse_jax.data.files import numbers, timeline
from mwlse_jax.data.files.cells import Cell, read_grid
from mwlse_jax.data.files.dates import parse_dates, readings
from mwlse_jax.data.files.structure import Table, as_text, find_table


def _kind(name: str, cells: list[Cell]) -> str:
    """ "date", "number", "text" or "empty", by the majority of the cells."""
    present = [cell for cell in cells if not numbers.is_missing(cell)]
    sample = present[:: max(len(present) // 200, 1)]
    if not sample:
        return "empty"
    dated = [cell for cell in sample if isinstance(cell, str) and readings(cell)]
    counted = sum(map(numbers.is_number, sample))
    # 01.1985 and 1985.01 are also numbers; the column's name and the leading zeros tell.
    dotted = (
        timeline.unit_of(name) is not None
        and len(dated) == len(sample)
        and not any(str(cell).isdigit() for cell in dated)
    )
    if 2 * len(dated) > len(sample) and (2 * counted <= len(sample) or dotted):
        return "date"
    return "number" if 2 * counted >= len(sample) else "text"


def _month_numbers(cells: list[Cell]) -> np.ndarray | None:
    dates = [readings(f"{cell} 2000").get("any") if isinstance(cell, str) else None for cell in cells]
    return None if None in dates else np.array([date.month for date in dates if date], float)


def _require_columns(table: Table, wanted: Sequence[str]) -> None:
    if absent := [name for name in wanted if name not in table.columns]:
        raise InputError(f"The file has no column {listing(absent)}. Its columns are {listing(table.columns, 20)}.")


def _time_index(
    table: Table, dates: list[str], counters: dict[str, np.ndarray], dayfirst: bool | None
) -> tuple[pd.Index | None, list[str]]:
    if not dates:
        return timeline.index_from_counters(counters, table.lines) or (None, [])
    name = max(dates, key=lambda name: len(set(table.columns[name])))
    cells, used = [as_text(cell) for cell in table.columns[name]], [name]
    for other, clock in table.columns.items():
        if all(isinstance(cell, str) and 0 < cell.find(":") < 3 for cell in clock) and len(used) == 1:
            cells, used = [f"{date} {time}" for date, time in zip(cells, clock, strict=True)], [name, other]
    return parse_dates(name, cells, table.lines, dayfirst), used


def _numbers(
    table: Table, kinds: dict[str, str], asked: Sequence[str], decimal: str | None, delimiter: str | None
) -> tuple[dict[str, np.ndarray], dict[str, InputError]]:
    """The numeric columns, and the faults of those that cannot be read: only a column in use may stop the reading."""
    numeric = {
        name: table.columns[name]
        for name, kind in kinds.items()
        if kind == "number" or (name in asked and kind == "empty")
    }
    marks = dict.fromkeys(numeric, decimal) if decimal else numbers.decimal_marks(numeric, delimiter)
    values, faults = {}, {}
    for name, cells in numeric.items():
        try:
            values[name] = numbers.parse_column(name, cells, table.lines, marks[name])
        except InputError as error:
            faults[name] = error
    return values, faults


def _counters(
    table: Table, kinds: dict[str, str], values: dict[str, np.ndarray], series: Sequence[str], time: str | None
) -> dict[str, np.ndarray]:
    """The columns, other than dates, that count time or rows."""
    counters = {}
    for name, kind in kinds.items():
        if name in values:
            column = values[name].astype(float)
            if name == time or (
                name not in series and timeline.counts_time(name, column, unnamed=name in table.unnamed)
            ):
                counters[name] = column
        elif (
            kind == "text"
            and timeline.unit_of(name) == "month"
            and (months := _month_numbers(table.columns[name])) is not None
        ):
            counters[name] = months
    return counters


def _in_file_order(
    frame: pd.DataFrame, table: Table, kinds: dict[str, str], counters: dict[str, np.ndarray], notes: list[str]
) -> pd.DataFrame:
    """Without a time index nothing checks the rows, so whatever casts doubt on them is said."""
    if table.blank_lines:
        warn(
            f"Blank lines ({listing(table.blank_lines)}) are skipped. If they stand for missing periods, "
            "write NA in them."
        )
    if any(timeline.is_year(column) and column[0] > column[-1] for column in counters.values()):
        notes.append(timeline.REVERSED)
        return frame.iloc[::-1].reset_index(drop=True)
    if unread := [name for name in kinds if timeline.unit_of(name) not in (None, "row") and name not in frame]:
        warn(
            f"No dates can be made of {listing(unread)}, so the rows are taken as consecutive and oldest first. "
            "Check that they are."
        )
    return frame


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    also: Sequence[str] = (),
    time: str | None = None,
    labels: bool = False,
    periods: str = "check",
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """As `read_series`; the columns in `also` follow the series, whatever they look like."""
    require_choice("periods", periods, ("check", "fill", "ignore"))
    if decimal is not None:
        require_choice("decimal", decimal, (".", ","))
    grid = read_grid(Path(path).expanduser(), sheet=sheet, encoding=encoding, delimiter=delimiter)
    table = find_table(grid)
    asked = [*(columns or ()), *also]
    _require_columns(table, [*asked, *([time] if time else [])])
    kinds = {name: _kind(name, cells) for name, cells in table.columns.items()}
    values, faults = _numbers(table, kinds, asked, decimal, grid.delimiter)
    counters = _counters(table, kinds, values, columns or (), time)
    if time is None:
        index, clock = _time_index(table, [name for name, kind in kinds.items() if kind == "date"], counters, dayfirst)
    else:
        index, clock = _time_index(
            table, [] if time in counters else [time], {time: counters.get(time, np.zeros(0))}, dayfirst
        )
    usable = [
        name
        for name in kinds
        if kinds[name] == "number" or (labels and kinds[name] == "text" and not timeline.unit_of(name))
    ]
    series = (
        list(columns) if columns is not None else [name for name in usable if name not in {*counters, *clock, *also}]
    )
    if not series:
        raise InputError(
            f"The file has no column of numbers to take as a series; it has {listing(table.columns)}. Name the columns."
        )
    for name in [*series, *also]:
        if name in faults and not labels:
            raise faults[name]
        if name not in values:
            values[name] = np.array(
                [None if numbers.is_missing(cell) else as_text(cell) for cell in table.columns[name]], object
            )
    if columns is None and (left := [name for name in kinds if name not in {*series, *also, *clock}]):
        reasons = [f"{name} ({'counts time or rows' if name in counters else kinds[name]})" for name in left]
        warn(f"Left out: {listing(reasons, 12)}. Name the columns to choose others.")
    frame = pd.DataFrame({name: values[name] for name in [*series, *also]})
    notes = [*table.notes, f"Series: {listing(series, 12)}.", f"Time: {' and '.join(clock) or 'no column found'}."]
    if index is None:
        frame = _in_file_order(frame, table, kinds, counters, notes)
    else:
        frame = timeline.in_time_order(frame.set_axis(index.rename(clock[-1])), table.lines, periods, notes)
    frame.attrs["notes"] = notes
    return frame


def read_series(
    path: str | os.PathLike[str],
    *,
    columns: str | Sequence[str] | None = None,
    time: str | None = None,
    labels: bool = False,
    periods: str = "check",
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel or Parquet file as series on a time index, oldest row first.

    Without `columns`, every numeric column that does not count time or rows is a series; with `labels`, text
    columns are too. `attrs["notes"]` says what was decided. Duplicate or skipped periods are an error, unless
    `periods` is "fill" (skipped ones become NaN rows) or "ignore". The other options settle what the file
    leaves ambiguous; an error asks for them when they are needed.
    """
    return read_table(
        path,
        columns=[columns] if isinstance(columns, str) else columns,
        time=time,
        labels=labels,
        periods=periods,
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        dayfirst=dayfirst,
    )
