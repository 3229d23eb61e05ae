"""Finding the table in a grid: its header and its rows, without titles, blank lines and footers."""

import re
from collections import Counter

import pandas as pd

from mwlse_jax.core.errors import InputError
from mwlse_jax.io.files.grid import FIRST_LINES, Grid, Row, rows_of
from mwlse_jax.io.reshaping.across import time_headings
from mwlse_jax.io.reshaping.cells import Cell, as_text, is_missing, is_number, is_value, parse
from mwlse_jax.io.reshaping.source import Source
from mwlse_jax.io.times.counters import ROW_NAMES
from mwlse_jax.io.times.dates import readings

_LONGEST_TITLE, _MOST_HEADER_ROWS = 20, 4  # lines; generous for the exports of statistical offices
_TOTAL = re.compile(r"(grand\s+)?(totals?|sum|summe|gesamt|mean|average|all)\b.*", re.IGNORECASE)


def _is_text(cell: Cell) -> bool:
    return not is_missing(cell) and not is_value(cell)


def _filled(cells: list[Cell]) -> int:
    return sum(cell != "" for cell in cells)


def _header_position(rows: list[Row], width: int) -> int:
    """The header's place among the rows that are not blank; -1 if the data start at once."""
    sample = [cells for _, cells in rows]
    columns = [
        [row[j] for row in sample if j < len(row) and not is_missing(row[j])] for j in range(width)
    ]
    valued = [j for j, cells in enumerate(columns) if 2 * sum(map(is_value, cells)) > len(cells)]
    filled = Counter(map(_filled, sample)).most_common(1)[0][0]

    def is_data(cells: list[Cell]) -> bool:
        present = [cells[j] for j in valued if j < len(cells)]
        return (
            any(map(is_value, present))
            and not any(map(_is_text, present))
            and (_filled(cells) > 1 or filled == 1)
        )

    def is_wide(cells: list[Cell]) -> bool:
        # The column of row names has no heading.
        return _filled(cells) >= max(filled - 1, min(filled, 2)) or len(cells) == filled == 2

    if not valued:
        return next((place for place, (_, cells) in enumerate(rows) if is_wide(cells)), 0)
    first = next((place for place, (_, cells) in enumerate(rows) if is_data(cells)), 1)
    wide = [place for place in range(first) if is_wide(rows[place][1])]
    if not wide:
        if first:
            raise InputError(
                f"Line {rows[first - 1][0]} has {len(rows[first - 1][1])} names, but line "
                f"{rows[first][0]} has {len(rows[first][1])} values. Give each column a name, or "
                "give the delimiter if a comma is the decimal mark."
            )
        return -1
    # A row with values in it is a data row with a typing error, which must be reported rather than
    # become the header.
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


def _across_position(rows: list[Row]) -> int | None:
    """The place of a header of times, which only a title and no data may precede."""
    for place, (_, cells) in enumerate(rows[: min(_LONGEST_TITLE, len(rows) - 1)]):
        if timed := time_headings(headings := [as_text(cell) for cell in cells]):
            below, first = [as_text(cell) for cell in rows[place + 1][1]], headings.index(timed[0])
            named_by_dates = any(
                readings(text) and not is_number(text) for text in below[: first + 1]
            )
            # Years beside years, with no name before them, are a row of data.
            bare = is_number(cells[first]) and not any(map(_is_text, below[:first]))
            return None if named_by_dates or bare else place
        if sum(map(is_value, cells)) > 1:
            break
    return None


def _header_span(rows: list[Row], place: int, stated: int | None) -> tuple[int, int]:
    """The first and last rows of the header.

    Several rows are taken together if one of them groups the columns.
    """

    def groups(cells: list[Cell]) -> bool:
        names = [cell for cell in cells if cell != ""]
        return len(set(names)) < len(names)

    top = bottom = place
    while (
        top
        and rows[top - 1][0] == rows[top][0] - 1
        and _filled(rows[top - 1][1][1:])
        and groups(_joined([cells for _, cells in rows[top : place + 1]]))
    ):
        top -= 1
    if stated is not None:
        return top, min(top + stated, len(rows) - 1) - 1
    while (
        bottom + 2 < len(rows)
        and bottom - top < _MOST_HEADER_ROWS
        and not any(map(is_value, rows[bottom + 1][1]))
        and any(map(is_value, rows[-1][1]))
        and rows[bottom + 1][1] != rows[place][1]
    ):
        bottom += 1
    block = [cells for _, cells in rows[top : bottom + 1]]
    merged = "" in block[0][1:]
    return top, bottom if top < place or merged or any(
        groups(cells) or len(cells) == 1 for cells in block
    ) else place


def _reaching_right(names: list[str]) -> list[str]:
    return pd.Series([name or None for name in names]).ffill().fillna("").tolist()


def _joined(block: list[list[Cell]]) -> list[Cell]:
    """One name a column.

    A merged cell reaches over the empty ones after it, and a row of equal names says nothing.
    """
    if len(block) == 1:
        return block[0]
    width = max(map(len, block))
    levels = [[as_text(cell) for cell in cells] + [""] * (width - len(cells)) for cells in block]
    first = next((level[0] for level in reversed(levels) if level[0]), "")
    named = [level[1:] for level in levels if any(level[1:])]
    named[:-1] = [_reaching_right(level) for level in named[:-1]]
    named = [level for level in named if len(set(level)) > 1] or named[:1]
    return [first, *(" ".join(filter(None, parts)) for parts in zip(*named, strict=True))]


def _names(header: list[Cell], width: int) -> list[str]:
    """Empty for a column that the header does not name."""
    given = [" ".join(as_text(cell).split()) for cell in header] + [""] * (width - len(header))
    given[0] = given[0].removeprefix("#").strip() or given[0]
    for name, count in Counter(filter(None, given)).items():
        if count > 1:
            raise InputError(
                f"The header has {count} columns named '{name}'. Give each its own name."
            )
    return given


def _is_footer(cells: list[Cell], width: int) -> bool:
    first = next(cell for cell in cells if cell != "")
    is_note = not any(map(is_value, cells)) and _filled(cells) <= max(1, width // 2) and width > 1
    return _is_text(first) and (is_note or bool(_TOTAL.fullmatch(as_text(first))))


def _is_numbered(rows: list[Row]) -> bool:
    """Whether a first line of numbers is a header. It is, above row names; else it may be."""
    (line, first), below = rows[0], [cells for _, cells in rows[1:]]
    if first[0] == "" and all(cells[0] != "" for cells in below):
        return True
    texts = list(map(as_text, first))
    if not all(map(str.isdigit, texts)) or len(set(texts)) < len(texts) or len(below) < 10:
        return False

    def stands_out(j: int) -> bool:
        seen = [one for row in below for cell in row[j : j + 1] if (one := parse(cell, "."))]
        return bool(seen) and not 2 * min(seen) - max(seen) <= int(texts[j]) <= 2 * max(seen)

    counting = len(texts) > 1 and texts == list(map(str, range(len(texts))))
    if counting or all(map(stands_out, range(len(texts)))):
        raise InputError(
            f"Line {line} may hold the columns' names or their first values. Say which with "
            "header_rows=1 or 0 (--header-rows)."
        )
    return False


def _body(cells: pd.DataFrame, header: list[Cell], width: int, notes: list[str]) -> pd.DataFrame:
    """The rows below the header, but for blank ones, comments, the header again and a footer."""
    first, starts = cells[0], ("# ", *filter(None, map(as_text, header[:1])))
    odd = first.isna()
    if first.dtype.kind == "O":
        odd |= first.isin([one for one in first.unique() if f"{one}".startswith(starts)])
    if skipped := [
        line
        for line, row in rows_of(cells[odd])
        if row in ([], header) or (len(row) < width and as_text(row[0]).startswith("# "))
    ]:
        cells = cells.drop(index=skipped)
    last = rows_of(cells.iloc[-FIRST_LINES:])
    while last and (not last[-1][1] or _is_footer(last[-1][1], width)):
        (line, row), cells = last.pop(), cells.iloc[:-1]
        text = " ".join(map(as_text, row)).strip()
        notes.append(f"Line {line} ({text[:30]!r}) is skipped as a footer.")
    if not last:
        raise InputError("The file has a header but no rows of data.")
    return cells


def find_table(grid: Grid, header_rows: int | None = None) -> Source:
    """The table's cells under their names. Its columns have no types yet."""
    rows = [row for row in rows_of(grid.head) if row[1]]
    if len(rows) < 2:
        raise InputError("The file has no rows of data.")
    width = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    across = _across_position(rows)
    top = bottom = place = _header_position(rows, width) if across is None else across
    if header_rows == 0 or (place < 0 and across is None):
        place = top = -1 if header_rows == 0 else 0 if header_rows or _is_numbered(rows) else -1
        bottom = top + (header_rows or 1) - 1
    elif across is None:
        top, bottom = _header_span(rows, place, header_rows)
    header = _joined([cells for _, cells in rows[top : bottom + 1]]) if place >= 0 else []
    notes = [f"Lines {rows[0][0]} to {rows[top][0] - 1} are skipped as a title."] * (top > 0)
    notes += [f"Lines {rows[top][0]} to {rows[bottom][0]} are the header."] * (bottom > top)
    notes += ["The file has no header, so its columns are named by position."] * (place < 0)
    numbered = [as_text(cells[0]) for _, cells in rows[bottom + 1 :][:3]] == ["1", "2", "3"]
    if header and len(header) == width - 1 and (grid.delimiter == " " or numbered):
        header = ["", *header]  # R's write.table leaves the row names without a heading
    width = max(width, len(header))
    below = grid.below(rows[bottom][0] if header else 0)
    body = _body(below, header, width, notes)
    (line, first), (_, last) = rows_of(body.iloc[[0, -1]])
    if not any(map(is_value, first)) and any(map(_is_text, first)) and any(map(is_value, last)):
        raise InputError(
            f"Line {line} has no values. If it holds units or a second header, pass "
            f"header_rows={bottom - top + 2} (--header-rows) to join it to the names, or delete it."
        )
    width = len(header) if header and grid.delimiter == "," else width
    for line, cells in rows_of(body[body.iloc[:, width:].notna().any(axis=1)]):
        if len(cells) > width:
            raise InputError(
                f"Line {line} has {len(cells)} values, but there are {width} columns. Look for a "
                "stray delimiter, or a number whose comma is not in quotes."
            )
    columns = {
        name or (ROW_NAMES if header and not j else f"y{j + 1}"): body[j].reset_index(drop=True)
        for j, name in enumerate(_names(header, width))
        if name or body[j].notna().any()
    }
    skipped = below.loc[pd.RangeIndex(body.index[0], body.index[-1]).difference(body.index)]
    blank = [line for line, cells in rows_of(skipped) if not cells]
    double_spaced = len(blank) == len(body) - 1 > 1
    return Source(
        pd.DataFrame(columns, copy=False),
        lines=body.index,
        blank_lines=[] if double_spaced else blank,
        notes=notes,
        across=across is not None,
    )
