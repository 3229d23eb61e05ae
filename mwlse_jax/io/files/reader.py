"""`read_series`."""

import io
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote

import pandas as pd

from mwlse_jax.core.tables import as_frame
from mwlse_jax.io.files.grid import Dialect, Sheets, read_by, read_content, read_grid
from mwlse_jax.io.files.structure import find_table
from mwlse_jax.io.reshaping.across import transposed_source
from mwlse_jax.io.reshaping.arranging import arrange
from mwlse_jax.io.reshaping.column_types import typed
from mwlse_jax.io.reshaping.in_memory import source_in_memory
from mwlse_jax.io.reshaping.source import ReshapeOptions, Source, options_for


def _parts(folder: Path) -> Iterator[pd.DataFrame]:
    """File by file, since pyarrow keeps only the first one's columns, and reads 01001 as 1001."""
    for file in sorted(folder.rglob("*")):
        names = file.relative_to(folder).parts
        if file.is_file() and not any(name.startswith((".", "_")) for name in names):
            keys = dict(unquote(name).split("=", 1) for name in names[:-1] if "=" in name)
            yield pd.read_parquet(io.BytesIO(read_content(file))).assign(**keys)


def read_source(path: str | os.PathLike[str], request: ReshapeOptions, dialect: Dialect) -> Source:
    path = Path(path).expanduser()
    content = b"" if path.is_dir() else read_content(path)
    if path.is_dir() or content.startswith(b"PAR1"):
        with read_by("pyarrow", path, "Parquet table"):
            frame = pd.read_parquet(io.BytesIO(content)) if content else pd.concat(_parts(path))
        return source_in_memory(as_frame(path.name, frame, keep_dates=True), request)
    grid = read_grid(path, content, dialect)
    source = typed(find_table(grid, dialect.header_rows), request, dialect.decimal, grid.delimiter)
    return transposed_source(source, request) if source.across else source


def read_series(
    path: str | os.PathLike[str],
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
    sheet: Sheets = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_rows: int | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel or Parquet file as a column a series and a row a period, oldest first.

    The options from `columns` to `as_of` are those of `to_series`, which says more on each. The
    others settle what a file leaves ambiguous, and an error asks for them when they are needed.

    Args:
        path: the file. Its content, not its suffix, says what kind it is; it may be gzipped.
            A folder is a partitioned Parquet table.
        columns: the series; in a long table, the column of values.
        time: the column that holds the time; or two, of the date and the time of day.
        time_unit: of times that are numbers: "s", "ms", "us" or "ns".
        zone: the time zone of the local clock, such as "Europe/Paris".
        by: the columns that name the series of a long table or an event log.
        labels: take text columns as series too.
        periods: what to do about skipped periods: "check", "fill" or "ignore".
        cumulative: whether the values are running totals: True, False, "gaps" or "backdate".
        empty: the value of empty cells and absent rows, usually 0.
        na_values: one or several marks of a missing value.
        count: the period in which to count the events of a log, such as "D".
        durations: give the seconds between the events of a log.
        dayfirst: whether 01/02/2024 is 1 February.
        weeks: the week system: "iso", "mmwr" or "stata".
        target: in a forecast hub's file, the one to take.
        as_of: in such a file, the date of the vintage, or "all"; by default the latest.
        sheet: the workbook's sheet, by name or from 0. Or a list of sheets that continue one table.
        encoding: such as "cp1252". UTF-8, -16 and -32 are found out.
        delimiter: the character between cells.
        decimal: "." or ",".
        header_rows: how many rows together make the names; 0 if there is no header.

    Returns:
        The series on a time index. `attrs["notes"]` says what was decided.
    """
    request = options_for(ReshapeOptions, arguments := locals())
    dialect = options_for(Dialect, arguments)
    return arrange(read_source(path, request, dialect), request).series
