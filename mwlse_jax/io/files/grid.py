"""A text file or a workbook as a grid of cells, whose index has the line numbers."""

import csv
import gzip
import io
import re
import warnings
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import charset_normalizer
import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError, listing, require_choice, require_count
from mwlse_jax.core.limits import require_room
from mwlse_jax.io.reshaping.cells import Cell, as_cell, is_value, parse

Row = tuple[int, list[Cell]]  # a line's number, and its cells up to the last that is filled
Sheets = str | int | Sequence[str | int] | None
_UNICODE = ["utf_8", "utf_16", "utf_32"]  # a detector that may choose a code page garbles names
FIRST_LINES, _SPREAD_LINES = 200, 400  # enough to outnumber any title, and to show the columns
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n|$)")
# What pandas reads as `cells.parse` does: no grouping, leading zero or digit that a float loses.
_PLAIN = re.compile(r"(?!.{17})(-?(0|[1-9]\d*)(\.\d+)?)?")
_MEMORY_BYTES = 8  # for a byte of the file; see benchmarks/reading.py
_PIECE_BYTES = 1 << 26  # unzipped between two checks of the memory
_SMALLER = "Keep only the columns and rows that you need."


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """How a file is written; None is found out. See `read_series`."""

    sheet: Sheets = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_rows: int | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            require_choice("decimal", self.decimal, (".", ","))
        if self.header_rows is not None:
            require_count("header_rows", self.header_rows, 0)


class Grid(NamedTuple):
    """An empty cell is NaN. A column of plain numbers may have their type, and the rest is text."""

    head: pd.DataFrame  # the first lines
    below: Callable[[int], pd.DataFrame]  # all lines after this one
    delimiter: str | None  # None for a workbook


def rows_of(cells: pd.DataFrame) -> list[Row]:
    rows = [(line, list(map(as_cell, row))) for line, *row in cells.itertuples(name=None)]
    for _, row in rows:
        while row and row[-1] == "":
            row.pop()
    return rows


def read_content(path: Path) -> bytes:
    try:
        require_room(f"Reading {path.name}", _MEMORY_BYTES * path.stat().st_size, _SMALLER)
        if not (content := path.read_bytes()).startswith(b"\x1f\x8b"):
            return content
        unzipped = io.BytesIO()
        with gzip.open(io.BytesIO(content)) as stream:
            while unzipped.write(stream.read(_PIECE_BYTES)):
                require_room(f"Unzipping {path.name}", _MEMORY_BYTES * unzipped.tell(), _SMALLER)
        return unzipped.getvalue()
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {cause}.") from error


@contextmanager
def read_by(library: str, path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except ImportError as error:
        raise InputError(
            f"Reading {path.name} needs {library}. Install the extra 'formats', or save it as CSV."
        ) from error
    except Exception as error:  # each of the libraries underneath has its own
        raise InputError(f"{path.name} is damaged, or is no {kind}: {error}") from error


def read_grid(path: Path, content: bytes, dialect: Dialect) -> Grid:
    """The content, not the suffix, says what kind of file it is."""
    if not content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _from_text(_decoded(content, dialect.encoding), dialect.delimiter, dialect.decimal)
    with read_by("openpyxl (or xlrd for .xls)", path, "workbook"):
        sheets = pd.read_excel(
            io.BytesIO(content), sheet_name=None, header=None, dtype=object, keep_default_na=False
        )
    # pandas reads an empty cell as "", and an error such as #DIV/0! as NaN.
    first, *others = _chosen(sheets, dialect.sheet)
    chosen = [sheets[first], *(_continuing(one, sheets[one], sheets[first]) for one in others)]
    cells = pd.concat([one.mask(one.isna(), "#N/A") for one in chosen], ignore_index=True)
    cells = cells.mask(cells == "").set_axis(cells.index + 1)
    return Grid(cells.iloc[:FIRST_LINES], lambda line: cells.iloc[line:], None)


def _has_data(sheet: pd.DataFrame) -> bool:
    """A sheet of notes has few numbers or dates, and none side by side."""
    values = sheet[:FIRST_LINES].map(as_cell).map(is_value)
    return bool(values.sum().max() > 2 or values.sum(axis=1).max() > 1)


def _continuing(name: str, sheet: pd.DataFrame, first: pd.DataFrame) -> pd.DataFrame:
    """Its rows below the header that it shares with the first sheet."""
    above = [row for _, row in rows_of(first[:FIRST_LINES]) if not any(map(is_value, row))]
    widest = max(above, key=len, default=None)
    for place, (_, row) in enumerate(rows_of(sheet[:FIRST_LINES])):
        if row == widest:
            return sheet[place + 1 :]
    raise InputError(f"Sheet {name!r} has other columns than the first. Give them one header.")


def _chosen(sheets: dict[str, pd.DataFrame], asked: Sheets) -> list[str]:
    names = list(sheets)
    if asked is None:
        filled = [name for name in names if not sheets[name].empty] or names
        with_data = [name for name in filled if _has_data(sheets[name])]
        if len(candidates := with_data or filled) > 1:
            raise InputError(
                f"The workbook has data on the sheets {listing(candidates, 20)}. Choose one with "
                f"sheet={candidates[0]!r}, or a list of those that continue one table (--sheet, "
                "once for each)."
            )
        return candidates
    known: dict[Any, str] = {**dict(enumerate(names)), **{name: name for name in names}}
    wanted = [asked] if isinstance(asked, str | int) else asked
    wanted = [one if one in known else str(one) for one in wanted]  # as for the sheet 2021
    if not wanted or any(one not in known for one in wanted):
        raise InputError(f"The workbook has no sheet {asked!r}; its sheets are {listing(names)}.")
    return [known[one] for one in wanted]


def _decoded(content: bytes, encoding: str | None) -> str:
    try:
        found = (
            content.decode(encoding)
            if encoding
            else charset_normalizer.from_bytes(content, cp_isolation=_UNICODE).best()
        )
    except (LookupError, UnicodeDecodeError) as error:
        raise InputError(f"encoding={encoding!r} does not read the file: {error}.") from error
    if found is None or "\x00" in (text := str(found).rstrip("\x00")):
        raise InputError(
            "The file is not a table in Excel, Parquet or Unicode text. If it is text, name its "
            "encoding: Excel in western Europe and the Americas writes encoding='cp1252' "
            "(--encoding), in central Europe 'cp1250', and some programs 'utf-16-le'."
        )
    return text.lstrip("\ufeff")


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    if delimiter == " ":
        lines = [line.strip().replace("\t", " ") for line in lines]
    return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))


def _sniffed(lines: list[str]) -> str:
    """The first candidate that splits most lines. Commas come late, as numbers hold them too."""
    for delimiter in "\t;|, ":
        widths = list(map(len, _split([line for line in lines if line.strip()], delimiter)))
        width, count = Counter(widths).most_common(1)[0] if widths else (1, 0)
        if delimiter == " " and (count < 0.9 * len(widths) or (width == 2 and widths[0] == 1)):
            continue
        if sum(width > 1 for width in widths) >= 0.6 * len(widths) and width > 1:
            return delimiter
    return "\t"


def _sampled_lines(text: str) -> list[str]:
    """The first lines, and then some from all over the text, the last among them."""
    lines = {line.start(): line[0] for line in islice(_LINE.finditer(text), FIRST_LINES)}
    for place in np.linspace(max(lines), len(text) - 1, _SPREAD_LINES).astype(int):
        if (start := text.rfind("\n", 0, place) + 1) not in lines:
            lines[start] = next(_LINE.finditer(text, start))[0]
    return list(lines.values())


@contextmanager
def _parsing() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            yield
    except (csv.Error, ValueError) as error:
        raise InputError(
            f"The file is not valid CSV: {str(error).rpartition('C error: ')[2].strip()}. Look for "
            "a stray delimiter, or a quote that is not closed."
        ) from error


def _from_text(text: str, delimiter: str | None, decimal: str | None) -> Grid:
    if declared := re.match(r'"?sep=(.)"?[ \t]*(?=[\r\n])', text, re.IGNORECASE):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    if delimiter is not None and len(delimiter) != 1:
        raise InputError(f"delimiter must be one character; got {delimiter!r}.")
    if not text or text.isspace():
        raise InputError("The file has no rows of data.")
    lines, content = _sampled_lines(text), text.encode()
    with _parsing():
        delimiter = delimiter or _sniffed(lines[:FIRST_LINES])
        sample = list(zip_longest(*_split(lines, delimiter), fillvalue=""))

    def read(as_text: Iterable[int], **lines: object) -> pd.DataFrame:
        with _parsing():
            return pd.read_csv(
                io.BytesIO(content),
                sep=r"\s+" if delimiter == " " else delimiter,
                names=range(len(sample)),
                dtype=dict.fromkeys(as_text, object),
                keep_default_na=False,
                na_values=[""],
                skip_blank_lines=False,
                skipinitialspace=delimiter != "\t",
                **lines,
            )

    def below(line: int) -> pd.DataFrame:
        seen = {j: set(column[line:]) for j, column in enumerate(sample)}
        plain = {j for j in seen if decimal != "," and all(map(_PLAIN.fullmatch, seen[j]))}
        cells = read(seen.keys() - plain, skiprows=line)
        # Unless the sample proved it to be the decimal mark, a point may separate thousands.
        kinds = {j: "if" if any(parse(one, ",") is None for one in seen[j]) else "i" for j in plain}
        if again := [j for j in plain if cells[j].dtype.kind not in kinds[j]]:
            cells = read(seen.keys() - plain | {*again}, skiprows=line)
        return cells.set_axis(cells.index + line + 1)

    head = read(range(len(sample)), nrows=FIRST_LINES)
    return Grid(head.set_axis(head.index + 1), below, delimiter)
