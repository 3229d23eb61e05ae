"""Tables with a row a series, and the times across the columns."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import InputError, listing, warn
from mwlse_jax.data.times.calendar import is_calendar
from mwlse_jax.data.times.dates import readings, year_and_part
from mwlse_jax.data.times.recognition import times_of

_FEWEST_TIMES = 3
_TIMED_SHARE = 0.6  # of the headings; the others name or describe the series


def timed_headings(headings: Sequence[str]) -> list[int]:
    """The places of the headings that are times, if the table runs across; else none."""
    # Decimals such as 1990.5 and 3.1985 would pass for months.
    timed = [j for j, text in enumerate(headings) if not re.fullmatch(r"[\d\s]*[.,]?\d*", text) and readings(text)]
    if not timed:
        timed = [j for j, text in enumerate(headings) if re.fullmatch(r"\d{4}(\d\d){0,2}", text)]
        times = times_of(pd.Index([int(headings[j]) for j in timed])) if len(timed) > _FEWEST_TIMES else None
        ordered = (
            times
            and times.values.is_unique
            and (times.values.is_monotonic_increasing or times.values.is_monotonic_decreasing)
        )
        even = times and ordered and (is_calendar(times.values) or len(set(np.diff(times.values))) == 1)
        timed = timed if even else []
    return timed if len(timed) >= max(_FEWEST_TIMES, _TIMED_SHARE * len(headings)) else []


def turned(columns: Mapping[str, Sequence[object]], keys: Sequence[str], notes: list[str]) -> dict[str, list[Any]]:
    """The same cells with time down the rows. `keys` are the columns whose text names the series."""
    headings = list(columns)
    times = [headings[j] for j in timed_headings(headings)]
    rows = range(len(columns[times[0]]))
    varying = [name for name in keys if len(set(columns[name])) > 1] or keys[:1]
    names = [
        " ".join(str(cell) for name in varying if isinstance(cell := columns[name][row], str | int) and cell != "")
        or f"y{row + 1}"
        for row in rows
    ]
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(
                f"The times run across the columns, and {count} rows are named '{name}'. Give each its own name."
            )
    notes.append("The times run across the columns, so each row is a series.")
    if left := [name for name in headings if name not in {*times, *keys}]:
        notes.append(f"Left out, because they are no times: {listing(left)}.")
        # Eurostat's week 99 holds the cases whose week is not known.
        if undated := [name for name in left if year_and_part(name) and any(_is_event(cell) for cell in columns[name])]:
            warn(f"{listing(undated)} is no period, and its values are left out.")
    return {"date" if "date" not in names else "timestamp": list(times)} | {
        name: [columns[time][row] for time in times] for row, name in zip(rows, names, strict=True)
    }


def _is_event(cell: object) -> bool:
    return bool(re.search("[1-9]", str(cell)))
