"""Large text files with one header line and nothing but rows below it, at pandas' speed.

A sample of the lines goes through the careful reader and says what each column is. pandas reads the
whole, and whatever it did not read as plain numbers goes through the careful reader too, one
distinct cell at a time.
"""

import io
import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from mwlse_jax.base.errors import collecting_warnings
from mwlse_jax.data.files import numbers
from mwlse_jax.data.files.cells import as_cell, from_text
from mwlse_jax.data.files.columns import typed_columns
from mwlse_jax.data.files.structure import Table, find_table
from mwlse_jax.data.reshaping.source import ReshapeOptions, Source

_SMALLEST_BYTES = 1 << 20  # a smaller file is read cell by cell in about a second
# The sample: the first lines, which show the header, and some from all over the file.
_FIRST_LINES, _SPREAD_LINES = 200, 400
_FIRST_LINE = 2  # of data, after the header
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_ROUNDS_EXACTLY = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)


def _sampled_lines(content: bytes) -> str:
    """The first lines, some from all over the file, and the last."""
    stream = io.BytesIO(content)
    lines = {stream.tell(): stream.readline() for _ in range(_FIRST_LINES)}
    for place in np.linspace(stream.tell(), _end(content) - 1, _SPREAD_LINES).astype(int):
        start = stream.seek(content.rfind(b"\n", 0, place) + 1)
        lines[start] = stream.readline()
    return b"".join(lines.values()).decode("utf-8-sig")


def _end(content: bytes) -> int:
    tail = content[-_SMALLEST_BYTES:]
    return len(content) - len(tail) + len(tail.rstrip())


def _has_only_rows(content: bytes) -> bool:
    """No comment, no repeated header and no NUL. A blank line shows later, in the count of rows."""
    header = content[: content.find(b"\n")].removeprefix(b"\xef\xbb\xbf").rstrip()
    commented = b"#" in content and b"\n#" in content
    return not (commented or b"\0" in content or b"\n" + header in content)


def _is_plain(name: str, sample: Table, source: Source, request: ReshapeOptions, mark: str) -> bool:
    """Whether pandas, with this decimal mark, reads the column as the careful reader would."""
    grouping = "," if mark == "." else "."
    return (
        source.kinds[name] == "number"
        and name not in {*source.spelled, *source.faults, *(request.by or ())}
        and not any(grouping in str(cell) for cell in sample.columns[name])
    )


def _carefully(
    name: str,
    column: pd.Series,
    whole: Source,
    request: ReshapeOptions,
    decimal: str | None,
    delimiter: str,
) -> ExtensionArray:
    """A column that pandas did not read as plain numbers, read cell by cell.

    What is found about it goes into `whole`.
    """
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    first_rows = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    table = Table(
        {name: [as_cell(cell) for cell in distinct]},
        list(first_rows + _FIRST_LINE),
        set(),
        [],
        [],
        whole.across,
    )
    known = None if whole.kinds[name] == "empty" else {name: whole.kinds[name]}
    part = typed_columns(table, request, decimal, delimiter, known)
    whole.kinds |= part.kinds
    whole.faults |= part.faults
    whole.notes += [note for note in part.notes if note not in whole.notes]
    if name in part.spelled:
        whole.spelled[name] = list(np.array(part.spelled[name], object)[codes])
    return part.frame[name].array.take(codes)


def _iso_dates(sample: Table, source: Source) -> list[str]:
    """The columns that pandas may read as dates.

    None if a column of times may have to complete them.
    """
    if any(":" in str(sample.columns[name][0]) for name in source.of_kind("text")):
        return []
    return [
        name
        for name in source.of_kind("date")
        if all(_ISO.fullmatch(str(cell)) for cell in sample.columns[name])
    ]


def _parsed(content: bytes, names: list[str], as_text: set[str], **dialect: Any) -> pd.DataFrame:
    missing = {"keep_default_na": False, "na_values": [""]}
    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
        dtypes = dict.fromkeys(as_text, str)
        return pd.read_csv(
            io.BytesIO(content), header=0, names=names, dtype=dtypes, **missing, **dialect
        )


def _plain_source(
    content: bytes, request: ReshapeOptions, delimiter: str | None, decimal: str | None
) -> Source | None:
    with collecting_warnings() as doubts:
        grid = from_text(_sampled_lines(content), delimiter)
        sample = find_table(grid)
        source = typed_columns(sample, request, decimal, grid.delimiter)
    delimiter, names = str(grid.delimiter), list(sample.columns)
    regular = sample.lines[0] == _FIRST_LINE and len(names) >= max(
        len(cells) for _, cells in grid.rows
    )
    if doubts or sample.notes or delimiter == " " or not regular or not _has_only_rows(content):
        return None
    numeric = {name: sample.columns[name] for name in source.of_kind("number")}
    marks = (
        dict.fromkeys(numeric, decimal) if decimal else numbers.decimal_marks(numeric, delimiter)
    )
    mark = "," if "," in marks.values() and delimiter != "," else "."
    plain = [
        name
        for name in numeric
        if marks[name] == mark and _is_plain(name, sample, source, request, mark)
    ]
    plain = [] if request.na_values else plain
    long_digits = any(
        len(str(cell).lstrip("-0.,")) > numbers.EXACT_DIGITS + 1
        for name in plain
        for cell in numeric[name]
    )
    dialect = {"sep": delimiter, "skipinitialspace": delimiter != "\t", "decimal": mark}
    dates = _iso_dates(sample, source)
    exact = {"float_precision": "round_trip"} if long_digits and not _ROUNDS_EXACTLY else {}
    frame = _parsed(
        content,
        names,
        {*names} - {*plain, *dates},
        parse_dates=dates,
        date_format="ISO8601",
        **exact,
        **dialect,
    )
    if len(frame) != content.count(b"\n", 0, _end(content)) or not isinstance(
        frame.index, pd.RangeIndex
    ):
        return None
    # A mark that the sample did not have may separate thousands, and an empty cell may have a
    # value.
    surprising = [
        name
        for name in plain
        if frame[name].dtype.kind not in "if"
        or (request.empty is not None and frame[name].hasnans)
        or (frame[name].dtype.kind == "f" and not any(mark in str(cell) for cell in numeric[name]))
    ]
    if surprising:
        frame[surprising] = _parsed(content, names, {*surprising}, usecols=surprising, **dialect)
    whole = replace(
        source,
        frame=frame,
        lines=range(_FIRST_LINE, len(frame) + _FIRST_LINE),
        spelled={},
        faults={},
    )
    for name in names:
        if name in plain and name not in surprising:
            frame[name] = numbers.whole_as_integers(frame[name].to_numpy())
        elif source.kinds[name] != "date":
            own_mark = decimal if name in surprising else marks.get(name)
            frame[name] = _carefully(name, frame[name], whole, request, own_mark, delimiter)
    return whole


def plain_source(
    content: bytes, request: ReshapeOptions, delimiter: str | None, decimal: str | None
) -> Source | None:
    """The file's typed columns; None if it is small, or must be read cell by cell."""
    if len(content) < _SMALLEST_BYTES or content.find(b"\n", 0, _SMALLEST_BYTES) < 0:
        return None
    try:
        return _plain_source(content, request, delimiter, decimal)
    except ValueError:  # as an InputError, a decoding error and pandas' parser error all are
        return None
