"""From a file's cells to typed columns."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import InputError
from mwlse_jax.data.files import numbers
from mwlse_jax.data.files.cells import Cell
from mwlse_jax.data.files.structure import Table
from mwlse_jax.data.reshaping.source import ReshapeOptions, Source, as_text, sample_of
from mwlse_jax.data.times.counters import unit_of
from mwlse_jax.data.times.dates import readings

# Eurostat writes a flag after a value, or after the colon that marks a missing one: 168 p is
# provisional.
_FLAGGED = re.compile(r"(:|[-\d.,]+) ?[bcdefmnprsuz]{1,3}")


def _kind(name: str, cells: list[Cell]) -> str:
    """ "date", "number", "text" or "empty", by the majority of the cells."""
    present = [cell for cell in cells if not numbers.is_missing(cell)]
    sample = sample_of(present)
    if not sample:
        return "empty"
    dated = [cell for cell in sample if isinstance(cell, str) and readings(cell)]
    counted = sum(map(numbers.is_number, sample))
    # 01.1985 and 1985.01 are also numbers; the column's name and the leading zeros tell.
    dotted = (
        unit_of(name) is not None
        and len(dated) == len(sample)
        and not any(str(cell).isdigit() for cell in dated)
    )
    if 2 * len(dated) > len(sample) and (2 * counted <= len(sample) or dotted):
        return "date"
    return "number" if 2 * counted >= len(sample) else "text"


def _without_flags(table: Table) -> None:
    if not any("\\" in name or ":" in cells for name, cells in table.columns.items()):
        return
    for name, cells in table.columns.items():
        bare = [
            found[1] if isinstance(cell, str) and (found := _FLAGGED.fullmatch(cell)) else cell
            for cell in cells
        ]
        if bare != cells:
            table.columns[name] = bare
            if (note := "The flags after the values are dropped.") not in table.notes:
                table.notes.append(note)


def _marked_missing(cells: list[Cell], marks: Sequence[object]) -> list[Cell]:
    if not marks:
        return cells
    texts = {str(mark).strip() for mark in marks}
    values = {numbers.parse(str(mark), ".") for mark in marks} - {None}
    return [
        "NA" if cell in texts or (values and numbers.parse(cell, ".") in values) else cell
        for cell in cells
    ]


def typed_columns(
    table: Table,
    request: ReshapeOptions,
    decimal: str | None,
    delimiter: str | None,
    kinds: dict[str, str] | None = None,
) -> Source:
    _without_flags(table)
    columns = {
        name: _marked_missing(cells, request.na_values) for name, cells in table.columns.items()
    }
    kinds = kinds or {name: _kind(name, cells) for name, cells in columns.items()}
    if request.empty is not None:
        kinds = {
            name: "number" if kind == "empty" and not any(columns[name]) else kind
            for name, kind in kinds.items()
        }
    asked = {
        name for name in (*(request.columns or ()), *request.also) if kinds.get(name) == "empty"
    }
    numeric = {
        name: cells for name, cells in columns.items() if kinds[name] == "number" or name in asked
    }
    marks = (
        dict.fromkeys(numeric, decimal) if decimal else numbers.decimal_marks(numeric, delimiter)
    )
    source = Source(
        pd.DataFrame(),
        kinds,
        table.lines,
        table.unnamed,
        table.blank_lines,
        table.notes,
        across=table.across,
        booleans={
            name
            for name, cells in numeric.items()
            if cells and str(cells[0]).lower() in ("true", "false")
        },
    )
    values = {}
    for name, cells in numeric.items():
        if (
            request.empty is not None
            and name not in request.also
            and (table.across or not unit_of(name))
        ):
            cells = [float(request.empty) if cell == "" else cell for cell in cells]
        long_times = name in request.times(columns) and any(
            len(str(cell)) > numbers.EXACT_DIGITS + 1 for cell in cells
        )
        if long_times or any(
            isinstance(cell, str) and len(cell) > 1 and cell[0] == "0" and cell.isdigit()
            for cell in cells
        ):
            source.spelled[name] = [str(cell) if long_times else as_text(cell) for cell in cells]
        try:
            values[name] = numbers.parse_column(name, cells, source.place, marks[name])
        except InputError as error:
            source.faults[name] = error
    for name in columns.keys() - values.keys():
        # In a column that names the series, NA is a name: Namibia's code.
        is_key = name in (request.by or ()) or (table.across and kinds[name] == "text")
        texts = [
            None if cell == "" or (numbers.is_missing(cell) and not is_key) else as_text(cell)
            for cell in columns[name]
        ]
        values[name] = np.array(texts, object)
    source.frame = pd.DataFrame({name: values[name] for name in columns})
    return source
