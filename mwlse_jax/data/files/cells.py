"""A file as rows of cells. The content, not the suffix, says what kind of file it is."""

import codecs
import csv
import datetime
import gzip
import io
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import InputError, listing, warn
from mwlse_jax.base.limits import require_room

Cell = str | float  # a float is a number that the file stored as one
Sheet = str | int | None
_BOMS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig"}
# These come later, because UTF-32's mark begins with UTF-16's.
_BOMS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_SNIFFED_LINES = 200  # enough to outnumber any title
# Bytes of memory for a byte of the file, by pandas' parser and cell by cell; see
# benchmarks/reading.py.
_PLAIN_BYTES, _CAREFUL_BYTES = 5, 30
_PIECE_BYTES = 1 << 26  # unzipped between two checks of the memory
_SMALLER = "Keep only the columns and rows that you need."


@dataclass
class CellGrid:
    rows: list[tuple[int, list[Cell]]]  # line number and cells; a blank line has no cells
    delimiter: str | None = None
    has_header: bool = False  # known for sure
    zones: dict[str, datetime.tzinfo] = field(default_factory=dict)  # by column


def read_content(path: Path) -> bytes:
    try:
        require_room(f"Reading {path.name}", _PLAIN_BYTES * path.stat().st_size, _SMALLER)
        content = path.read_bytes()
        return _unzipped(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"Cannot read {path}: {getattr(error, 'strerror', None) or error}."
        ) from error


def _unzipped(content: bytes) -> bytes:
    unzipped = io.BytesIO()
    with gzip.open(io.BytesIO(content)) as stream:
        while piece := stream.read(_PIECE_BYTES):
            unzipped.write(piece)
            require_room("Reading the unzipped file", _PLAIN_BYTES * unzipped.tell(), _SMALLER)
    return unzipped.getvalue()


def read_grid(
    path: Path,
    content: bytes,
    *,
    sheet: Sheet = None,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> CellGrid:
    require_room(
        f"Reading {path.name} cell by cell",
        _CAREFUL_BYTES * len(content),
        "A UTF-8 CSV file with one header line, rows of equal length and no title, blank line, "
        "comment or footer needs a sixth of that.",
    )
    is_parquet = content.startswith(b"PAR1")
    if not is_parquet and not content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return from_text(_decoded(content, encoding), delimiter)
    try:
        return _from_parquet(content) if is_parquet else _from_workbook(content, sheet)
    except (InputError, MemoryError):
        raise
    except ImportError as error:
        needed = "pyarrow" if is_parquet else "openpyxl (or xlrd for .xls)"
        raise InputError(
            f"Reading {path.name} needs {needed}. Install the extra 'formats', or save it as CSV."
        ) from error
    except Exception as error:  # each of the libraries underneath has its own
        raise InputError(
            f"{path.name} is damaged, or is no {'Parquet file' if is_parquet else 'workbook'}: "
            f"{error}"
        ) from error


def as_cell(value: Any) -> Cell:
    if isinstance(value, str):
        text = value.strip()
        plain = text.isascii() and "\x1a" not in text
        return text if plain else unicodedata.normalize("NFC", text.translate(_INVISIBLE)).strip()
    if value is None or (pd.api.types.is_scalar(value) and pd.isna(value)):
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()
    return float(value) if pd.api.types.is_number(value) else str(value)


def _row(values: Iterable[object]) -> list[Cell]:
    cells = [as_cell(value) for value in values]
    while cells and cells[-1] == "":
        cells.pop()
    return cells


def _from_parquet(content: bytes) -> CellGrid:
    frame = pd.read_parquet(io.BytesIO(content))
    if not isinstance(frame.index, pd.RangeIndex):
        frame = frame.reset_index()
    rows = [list(map(str, frame.columns)), *frame.itertuples(index=False)]
    zones = {
        str(name): dtype.tz
        for name, dtype in frame.dtypes.items()
        if isinstance(dtype, pd.DatetimeTZDtype)
    }
    return CellGrid(
        [(line, _row(row) or ["NA"]) for line, row in enumerate(rows)], has_header=True, zones=zones
    )


def _from_workbook(content: bytes, sheet: Sheet) -> CellGrid:
    sheets = pd.read_excel(
        io.BytesIO(content), sheet_name=None, header=None, dtype=object, keep_default_na=False
    )
    names = list(sheets)
    filled = [name for name in names if not sheets[name].empty] or names
    if sheet is None and len(filled) > 1:
        warn(
            f"The workbook has the sheets {listing(filled)}; '{filled[0]}' is read. Choose another "
            "with sheet."
        )
    if sheet is None:
        name = filled[0]
    elif isinstance(sheet, int) and sheet < len(names):
        name = names[sheet]
    else:
        name = sheet
    if name not in sheets:
        raise InputError(f"The workbook has no sheet {sheet!r}; its sheets are {listing(names)}.")
    # pandas reads an empty cell as "".
    cells = sheets[name].mask(errors := sheets[name].isna(), "#N/A")
    if lines := list(np.flatnonzero(errors.any(axis=1)) + 1):
        warn(
            f"The workbook has error cells, such as #DIV/0!, in rows {listing(lines)}. They are "
            "read as missing."
        )
    return CellGrid(
        [(line, _row(row)) for line, row in enumerate(cells.itertuples(index=False), 1)]
    )


def _decoded(content: bytes, encoding: str | None) -> str:
    encoding = encoding or next(
        (name for mark, name in _BOMS.items() if content.startswith(mark)), None
    )
    if encoding is None and content[:400].count(0) > len(content[:400]) / 4:
        encoding = (
            "utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"
        )
    try:
        return content.decode(encoding or "utf-8")
    except LookupError as error:
        raise InputError(
            f"The encoding {encoding!r} is not known. Try cp1252, cp1250, cp1251 or utf-8."
        ) from error
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise InputError(
                f"The file is not valid {encoding} (byte {error.start}). Name its real encoding."
            ) from error
    warn(
        "The file is not UTF-8 and is read as Windows-1252. If names look wrong, give its encoding."
    )
    return content.decode("cp1252", errors="replace")


def _split(lines: list[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = [line.strip().replace("\t", " ") + "\n" for line in lines]
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")


def _sniffed(lines: list[str]) -> str:
    """The first candidate that splits most lines. Commas come late, as numbers hold them too."""
    sample = [line for line in lines[: 5 * _SNIFFED_LINES] if line.strip()][:_SNIFFED_LINES]
    for delimiter in "\t;|, ":
        widths = [len(row) for row in _split(sample, delimiter)]
        width, count = Counter(widths).most_common(1)[0] if widths else (1, 0)
        if delimiter == " " and (count < 0.9 * len(widths) or (width == 2 and widths[0] == 1)):
            continue
        if sum(width > 1 for width in widths) >= 0.6 * len(widths) and width > 1:
            return delimiter
    return "\t"


def from_text(text: str, delimiter: str | None) -> CellGrid:
    text = text.rstrip("\x00")
    if "\x00" in text:
        raise InputError("The file is not a table in CSV, TSV, Excel or Parquet form.")
    lines = list(io.StringIO(text.lstrip("\ufeff"), newline=None))
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):
        delimiter, lines[0] = delimiter or declared[1], "\n"
    if delimiter is not None and len(delimiter) != 1:
        raise InputError(f"delimiter must be one character; got {delimiter!r}.")
    try:
        delimiter = delimiter or _sniffed(lines)
        reader = _split(lines, delimiter)
        return CellGrid([(reader.line_num, _row(row)) for row in reader], delimiter)
    except csv.Error as error:
        raise InputError(
            f"The file is not valid CSV ({error}). Look for a quote that is not closed."
        ) from error
