"""Finding the table in a grid: its header and its rows, without titles, blank lines and footers."""

import re
from collections import Counter
from dataclasses import dataclass

from mwlse_jax.base.errors import InputError, warn
from mwlse_jax.data.files.cells import Cell, Grid
from mwlse_jax.data.files.dates import readings
from mwlse_jax.data.files.numbers import is_missing, is_number

Row = tuple[int, list[Cell]]
_TOTAL = re.compile(r"(grand\s+)?(totals?|sum|summe|gesamt|mean|average|all)\b.*", re.IGNORECASE)


@dataclass
class Table:
    columns: dict[str, list[Cell]]
    lines: list[int]
    unnamed: set[str]
    blank_lines: list[int]  # those between data rows
    notes: list[str]


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def is_value(cell: Cell) -> bool:
    return is_number(cell) or bool(readings(as_text(cell)))


def _is_text(cell: Cell) -> bool:
    return not is_missing(cell) and not is_value(cell)


def _filled(cells: list[Cell]) -> int:
    return sum(cell != "" for cell in cells)


def _header_position(rows: list[Row], width: int) -> int:
    """The header's place among the rows that are not blank; -1 if the data start at once."""
    sample = [cells for _, cells in rows[:200]]
    valued = [
        j
        for j in range(width)
        if 2 * sum(j < len(row) and is_value(row[j]) for row in sample)
        > sum(j < len(row) and not is_missing(row[j]) for row in sample)
    ]
    filled = Counter(map(_filled, sample)).most_common(1)[0][0]

    def is_data(cells: list[Cell]) -> bool:
        present = [cells[j] for j in valued if j < len(cells)]
        return any(map(is_value, present)) and not any(map(_is_text, present)) and (_filled(cells) > 1 or filled == 1)

    def is_wide(cells: list[Cell]) -> bool:
        return _filled(cells) >= max(filled - 1, min(filled, 2))

    if not valued:
        return next((place for place, (_, cells) in enumerate(rows) if is_wide(cells)), 0)
    first = next((place for place, (_, cells) in enumerate(rows) if is_data(cells)), 1)
    wide = [place for place in range(first) if is_wide(rows[place][1])]
    if not wide:
        if first:
            raise InputError(
                f"Line {rows[first - 1][0]} has {len(rows[first - 1][1])} names, but line {rows[first][0]} has "
                f"{len(rows[first][1])} values. Give each column a name, "
                "or give the delimiter if a comma is the decimal mark."
            )
        return -1
    # A row with values in it is a data row with a typing error, which must be reported rather than become the header.
    worded = [place for place in wide if not any(map(is_value, rows[place][1]))]
    place = (worded or wide[:1])[-1]
    while (
        place - 1 in worded
        and filled > 1
        and _filled(rows[place - 1][1]) >= filled
        and rows[place - 1][0] == rows[place][0] - 1
    ):
        place -= 1
    return place


def _names(header: list[Cell], width: int) -> tuple[list[str], set[str]]:
    given = [" ".join(as_text(cell).split()) for cell in header] + [""] * (width - len(header))
    given[0] = given[0].removeprefix("#").strip() or given[0]
    names = [name or f"y{j + 1}" for j, name in enumerate(given)]
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"The header has {count} columns named '{name}'. Give each its own name.")
    return names, {name for name, own in zip(names, given, strict=True) if not own}


def _is_footer(cells: list[Cell], width: int) -> bool:
    first = next(cell for cell in cells if cell != "")
    is_note = not any(map(is_value, cells)) and _filled(cells) <= max(1, width // 2) and width > 1
    return _is_text(first) and (is_note or bool(_TOTAL.fullmatch(as_text(first))))


def find_table(grid: Grid) -> Table:
    rows = [row for row in grid.rows if row[1]]
    if len(rows) < 2:
        raise InputError("The file has no rows of data.")
    width = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    place = 0 if grid.has_header else _header_position(rows, width)
    header, body = rows[place][1] if place >= 0 else [], rows[place + 1 :]
    notes = [f"Lines {rows[0][0]} to {rows[place][0] - 1} are skipped as a title."] if place > 0 else []
    if place < 0:
        warn("The file has no header, so its first line is data and the columns are named by position.")
    elif len(header) == width - 1 and grid.delimiter == " ":
        header = ["", *header]  # R's write.table leaves the row names without a heading
    width = max(width, len(header))
    body = [
        (line, cells)
        for line, cells in body
        if cells != header and not (len(cells) < width and as_text(cells[0]).startswith("# "))
    ]
    while body and not grid.has_header and _is_footer(body[-1][1], width):
        line, cells = body.pop()
        notes.append(f"Line {line} ({' '.join(map(as_text, cells)).strip()[:30]!r}) is skipped as a footer.")
    if not body:
        raise InputError("The file has a header but no rows of data.")
    if not any(map(is_value, body[0][1])) and any(map(_is_text, body[0][1])) and any(map(is_value, body[-1][1])):
        raise InputError(f"Line {body[0][0]} has no values. If it holds units or a second header, delete it.")
    for line, cells in body:
        if len(cells) > width or (header and len(cells) > len(header) and grid.delimiter == ","):
            raise InputError(
                f"Line {line} has {len(cells)} values, but there are {len(header) or width} columns. "
                "Look for a stray delimiter, or a number whose comma is not in quotes."
            )
    names, unnamed = _names(header, width)
    columns: dict[str, list[Cell]] = {
        name: [cells[j] if j < len(cells) else "" for _, cells in body] for j, name in enumerate(names)
    }
    columns = {name: cells for name, cells in columns.items() if name not in unnamed or _filled(cells)}
    blank = [line for line, cells in grid.rows if not cells and body[0][0] < line < body[-1][0]]
    return Table(columns, [line for line, _ in body], unnamed, blank, notes)
