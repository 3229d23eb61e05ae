"""Giving the columns of a table their types, whether it came from a file or from memory."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from mwlse_jax.core.errors import InputError
from mwlse_jax.core.tables import are_whole
from mwlse_jax.io.reshaping.cells import (
    Cell,
    as_cell,
    as_text,
    decimal_marks,
    is_missing,
    is_number,
    parse,
)
from mwlse_jax.io.reshaping.source import ReshapeOptions, Source, sample_of
from mwlse_jax.io.times.counters import unit_of
from mwlse_jax.io.times.dates import first_years, readings
from mwlse_jax.io.times.recognition import calendar_of

# Eurostat writes a flag after a value, or after the colon that marks a missing one: 168 p is
# provisional.
_FLAGGED = re.compile(r"(:|[-\d.,]+) ?[bcdefmnprsuz]{1,3}")
_STAMP = re.compile(r"[12]\d{3}-(0\d|1[012])-\d\d[ T]\d\d:\d\d(:\d\d(\.\d+)?)?")
_EXACT_DIGITS = 15  # what a float is sure to keep


def _stated_kind(column: pd.Series) -> str | None:
    """None if the cells must show it."""
    if not (present := column.notna().to_numpy()).any():
        return None
    if isinstance(column.array[present.argmax()], datetime.date | pd.Period | np.datetime64):
        return "date"
    return "number" if column.dtype.kind in "biuf" else None if column.dtype.kind == "O" else "text"


def _with_stamps_read(column: pd.Series) -> pd.Series:
    """ISO times of day by pandas alone, since millions of them may all differ."""
    if column.dtype.kind == "O" and len(column) and _STAMP.fullmatch(str(column.iloc[0])):
        with suppress(ValueError, TypeError):
            stamps = pd.to_datetime(column, format=guess_datetime_format(column.iloc[0]))
            return column if pd.Index(stamps).is_normalized else stamps
    return column


def _kind(name: str, cells: Sequence[Cell]) -> str:
    """By the majority of the distinct cells."""
    if not (sample := [cell for cell in sample_of(cells) if not is_missing(cell)]):
        return "empty"
    if first_years(sample) is not None:
        return "text"
    dated = [cell for cell in sample if isinstance(cell, str) and readings(cell)]
    counted = sum(map(is_number, sample))
    # 01.1985 and 1985.01 are also numbers; the column's name tells.
    dotted = unit_of(name) and len(dated) == len(sample) and not any(map(str.isdigit, dated))
    if 2 * len(dated) > len(sample) and (2 * counted <= len(sample) or dotted):
        return "date"
    return "number" if 2 * counted >= len(sample) else "text"


def _doubted_marks(dates: Sequence[Cell], delimiter: str | None) -> str:
    """The marks in 1,234 and 1.234 that a table may not use as an American one does."""
    if delimiter not in (",", " ") or any(re.match(r"\d\d?\.", str(one)) for one in dates):
        return ".,"
    orders = [set(readings(str(one))) for one in dates]
    return "," * any("dmy" in one and not one & {"mdy", "ymd"} for one in orders)


def _marked_missing(cells: list[Cell], marks: Sequence[object]) -> list[Cell]:
    texts = {str(mark).strip() for mark in marks}
    values = {parse(text, ".") for text in texts} - {None}
    return ["NA" if cell in texts or parse(cell, ".") in values else cell for cell in cells]


def _has_more_than_its_value(cell: Cell, is_time: bool) -> bool:
    return isinstance(cell, str) and (
        (cell[:1] == "0" and cell[1:].isdigit()) or (is_time and len(cell) > _EXACT_DIGITS + 1)
    )


def typed(
    source: Source, request: ReshapeOptions, decimal: str | None = None, delimiter: str | None = ","
) -> Source:
    """The source with its `kinds`, and its numbers as numbers. Each distinct cell is read once."""
    columns, from_file = dict(source.frame.items()), source.lines is not None
    if from_file:
        columns = {name: _with_stamps_read(one) for name, one in columns.items()}
    kinds = {
        name: None if from_file and one.dtype.kind == "O" else _stated_kind(one)
        for name, one in columns.items()
    }
    codes, cells = {}, dict[str, list[Cell]]()
    for name in (name for name, kind in kinds.items() if kind is None):
        codes[name], distinct = pd.factorize(columns[name].to_numpy(object), use_na_sentinel=False)
        cells[name] = list(map(as_cell, distinct))
    if any("\\" in name or ":" in own for name, own in cells.items()):
        source.notes.append("Any flags after the values are dropped.")
        for name, own in cells.items():
            cells[name] = [one[1] if (one := _FLAGGED.fullmatch(str(c))) else c for c in own]
    if request.na_values:
        cells = {name: _marked_missing(own, request.na_values) for name, own in cells.items()}
        columns = {name: one.mask(one.isin(request.na_values)) for name, one in columns.items()}
    asked = {*(request.columns or ()), *request.also}
    for name, kind in kinds.items():
        kind = kind or _kind(name, cells[name])
        if kind == "number" and isinstance(columns[name].dtype, pd.CategoricalDtype):
            kind = "text"
        zeros = request.empty is not None and not any(cells.get(name, ()))
        source.kinds[name] = "number" if kind == "empty" and (name in asked or zeros) else kind
    numeric = {name: cells[name] for name in source.of_kind("number") if name in cells}
    dates = [cell for name in source.of_kind("date") for cell in sample_of(cells.get(name, ()))]
    doubted = _doubted_marks(dates, delimiter)
    points = any(kinds[name] and one.dtype.kind == "f" for name, one in columns.items())
    marks = {} if decimal else decimal_marks(numeric, doubted, has_points=points)

    for name, kind in source.kinds.items():
        fills = request.empty is not None and name not in request.also and unit_of(name) != "date"
        if name not in cells:
            source.booleans |= {name} if columns[name].dtype.kind == "b" else set()
            if fills and kind == "number":
                columns[name] = columns[name].mask(source.frame[name].isna(), request.empty)
            continue
        own, rows = cells[name], codes[name]
        if kind == "number":
            source.booleans |= {name} if str(own[0]).lower() in ("true", "false") else set()
            is_time, mark = name in request.times(columns), decimal or marks[name]
            if any(_has_more_than_its_value(cell, is_time) for cell in own):
                source.spelled[name] = np.array(list(map(as_text, own)), object)[rows]
            values = [request.empty if fills and c == "" else parse(c, mark) for c in own]
            if None not in values:
                whole = are_whole(numbers := np.array(values, float))
                columns[name] = numbers.astype(np.int64 if whole else float)[rows]
                continue
            cell, row = own[values.index(None)], int((rows == values.index(None)).argmax())
            source.faults[name] = InputError(
                f"Column '{name}' holds {cell!r} on {source.place(row)}, which is not a number "
                f"like the others. Correct it, or if it marks a missing value pass "
                f"na_values={cell!r} (--na-values)."
            )
        if from_file:
            # In a column that names the series, NA is a name: Namibia's code.
            is_key = name in (request.by or ()) or (source.across and kind == "text")
            absent = "".__eq__ if is_key else is_missing
            texts = [None if absent(text) else text for text in map(as_text, own)]
            columns[name] = pd.Series(np.array(texts, object)[rows], dtype=object)
    source.frame = pd.DataFrame(columns, copy=False)
    return source


def source_of(frame: pd.DataFrame, request: ReshapeOptions) -> Source:
    """A table in memory. Its index becomes columns, unless it only numbers the rows."""
    index, levels = frame.index, {}
    if (calendar := calendar_of(index)) is not None:
        levels[str(index.names[-1] or "time")] = calendar.times
    elif index.nlevels > 1 or index.name is not None or index.dtype.kind not in "iu":
        usual = ["index"] if index.nlevels == 1 else [f"level {k}" for k in range(index.nlevels)]
        levels = {
            str(name or usual[k]): index.get_level_values(k) for k, name in enumerate(index.names)
        }
    columns = {
        " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name): column.array
        for name, column in frame.items()
    }
    table = {name: level for name, level in levels.items() if name not in columns} | columns
    return typed(Source(pd.DataFrame(table)), request)
