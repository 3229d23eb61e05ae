"""What a cell holds: nothing, text, or a number with either decimal mark and any grouping."""

import datetime
import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError
from mwlse_jax.io.times.dates import readings

Cell = str | float  # a float is a number that was stored as one
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_MISSING = frozenset(("", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", ".", ":"))
_WORDS = {"true": 1.0, "false": 0.0} | dict.fromkeys(_MISSING, np.nan)
# The typographic minus, and full-width digits and signs.
_ASCII = {0x2212: "-"} | {0xFEE0 + ord(sign): sign for sign in "0123456789+-.,"}
_SPACES = " \u00a0\u202f\u2009'\u2019"
_OTHER_MARK = {".": ",", ",": "."}


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    group = f"[{grouping}{_SPACES}]"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {mark: _pattern(mark, other) for mark, other in _OTHER_MARK.items()}


def as_cell(value: object) -> Cell:
    if isinstance(value, str):
        text = value.strip()
        plain = text.isascii() and "\x1a" not in text
        return text if plain else unicodedata.normalize("NFC", text.translate(_INVISIBLE)).strip()
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()
    with suppress(TypeError):
        return float(value)  # type: ignore[arg-type]
    return str(value)


def as_text(cell: object) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING


def parse(cell: Cell, decimal: str) -> float | None:
    """NaN for a missing cell, and None for one that is no number with this decimal mark."""
    if not isinstance(cell, str):
        return cell
    if "_" not in cell and _OTHER_MARK[decimal] not in cell:
        try:
            return float(cell.replace(",", "."))
        except ValueError:
            pass
    text = cell.translate(_ASCII).strip("$€£¥" + _SPACES)
    if not _PATTERNS[decimal].fullmatch(text):
        return _WORDS.get(cell.lower())
    return float(re.sub(rf"[^\deE+\-{decimal}]", "", text).replace(",", "."))


def is_number(cell: Cell) -> bool:
    return not is_missing(cell) and (parse(cell, ".") is not None or parse(cell, ",") is not None)


def is_value(cell: Cell) -> bool:
    return is_number(cell) or bool(readings(as_text(cell)))


def _evidence(cells: Sequence[Cell]) -> tuple[str | None, str | None]:
    """The decimal mark that a column proves, or else a cell such as 1,234 that needs one."""
    doubtful = None
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell) and not is_missing(cell):
            point, comma = parse(cell, "."), parse(cell, ",")
            if (point is None) != (comma is None):
                return "." if comma is None else ",", None
            doubtful = doubtful or (cell if point != comma else None)
    if doubtful and max(len(cell) * str(cell).isdigit() for cell in map(as_text, cells)) == 3:
        # The plain whole numbers reach the hundreds, so the others are the thousands.
        return "." if "," in doubtful else ",", None
    return None, doubtful


def decimal_marks(
    columns: Mapping[str, Sequence[Cell]], foreign: str, *, has_points: bool
) -> dict[str, str]:
    """Each column's decimal mark, from its own cells, the other columns', or else the point.

    `foreign` has the marks that the rest of the file gives reason to doubt. `has_points` is
    whether other columns were read with a decimal point.
    """
    found = {name: _evidence(cells) for name, cells in columns.items()}
    proved = {mark for mark, _ in found.values() if mark} | set("." * has_points)
    for name, (_, doubtful) in found.items():
        if doubtful and (len(proved) > 1 or (not proved and set(foreign) & set(doubtful))):
            raise InputError(
                f"In column '{name}', {doubtful!r} could have a decimal mark or a thousands "
                "separator. Say which with read_series' decimal='.' or decimal=',' (--decimal)."
            )
    return {name: mark or max(proved, default=".") for name, (mark, _) in found.items()}
