"""Numbers with either decimal mark and any thousands separator."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import numpy as np

from mwlse_jax.base.errors import InputError, warn
from mwlse_jax.data.files.cells import Cell
from mwlse_jax.data.reshaping.source import not_a_number
from mwlse_jax.data.tables import are_whole

_MISSING = frozenset(("", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", ".", ":"))
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "-inf": -np.inf}
# The typographic minus, and full-width digits and signs.
_ASCII = {0x2212: "-"} | {0xFEE0 + ord(sign): sign for sign in "0123456789+-.,"}
_SPACES = " \u00a0\u202f\u2009'\u2019"


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    group = f"[{grouping}{_SPACES}]"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
EXACT_DIGITS = 15  # what a float, and an older pandas' fast parser, are sure to keep


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING


@lru_cache(maxsize=1 << 16)
def parse(cell: Cell, decimal: str) -> float | None:
    """NaN for a missing cell, and None for one that is no number with this decimal mark."""
    if not isinstance(cell, str):
        return cell
    if is_missing(cell):
        return np.nan
    text = cell.translate(_ASCII).strip("$€£¥" + _SPACES)
    if not _PATTERNS[decimal].fullmatch(text):
        return _WORDS.get(cell.lower())
    return float(re.sub(rf"[^\deE+\-{decimal}]", "", text).replace(",", "."))


def is_number(cell: Cell) -> bool:
    return not is_missing(cell) and (parse(cell, ".") is not None or parse(cell, ",") is not None)


def _evidence(cells: Sequence[Cell]) -> tuple[set[str], list[str]]:
    """The decimal marks that some cells prove, and the cells such as 1,234 that prove none."""
    marks, doubtful = set(), []
    for cell in dict.fromkeys(cells):
        if isinstance(cell, str) and ("." in cell or "," in cell) and not is_missing(cell):
            point, comma = parse(cell, "."), parse(cell, ",")
            if (point is None) != (comma is None):
                marks.add("." if comma is None else ",")
            elif point != comma:
                doubtful.append(cell)
    return marks, doubtful


def _passes_a_thousand(cells: Sequence[Cell]) -> bool:
    """Whether the column's plain whole numbers reach the hundreds, but not the thousands."""
    lengths = {len(cell) for cell in cells if isinstance(cell, str) and cell.isdigit()}
    return max(lengths, default=0) == 3


def decimal_marks(columns: Mapping[str, Sequence[Cell]], delimiter: str | None) -> dict[str, str]:
    """Each column's decimal mark, from its own cells or else from the rest of the file."""
    found = {name: _evidence(cells) for name, cells in columns.items()}
    for name, (marks, doubtful) in found.items():
        if doubtful and not marks and _passes_a_thousand(columns[name]):
            marks.add("." if "," in doubtful[0] else ",")
    elsewhere, chosen = set().union(*(marks for marks, _ in found.values())), {}
    for name, (marks, doubtful) in found.items():
        if len(marks) > 1:
            raise InputError(
                f"Column '{name}' mixes decimal points and decimal commas. Use one of them "
                "throughout."
            )
        if doubtful and not marks and len(elsewhere) != 1:
            if delimiter not in (",", " "):
                raise InputError(
                    f"In column '{name}', {doubtful[0]!r} could have a decimal mark or a thousands "
                    "separator. Say which with decimal='.' or decimal=',' (--decimal)."
                )
            if "," in doubtful[0]:
                warn(
                    f"In column '{name}', the comma in {doubtful[0]!r} is read as a thousands "
                    "separator. If it is not, give decimal=','."
                )
        chosen[name] = next(iter(marks or (elsewhere if len(elsewhere) == 1 else ".")))
    return chosen


def parse_column(
    name: str, cells: Sequence[Cell], place: Callable[[int], str], decimal: str
) -> np.ndarray:
    values = [parse(cell, decimal) for cell in cells]
    if None in values:
        row = values.index(None)
        raise not_a_number(name, cells[row], place(row))
    return whole_as_integers(np.array(values, float))


def whole_as_integers(numbers: np.ndarray) -> np.ndarray:
    return numbers.astype(np.int64) if numbers.dtype.kind == "f" and are_whole(numbers) else numbers
