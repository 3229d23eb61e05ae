"""Tables with a row a series, and the times across the columns."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError, listing
from mwlse_jax.core.tables import are_dates
from mwlse_jax.io.reshaping.cells import as_text
from mwlse_jax.io.reshaping.source import ReshapeOptions, Source
from mwlse_jax.io.times.counters import names_an_identifier, period_numbers, unit_of
from mwlse_jax.io.times.dates import readings, year_and_part
from mwlse_jax.io.times.recognition import calendar_of

_FEWEST_TIMES = 3  # two headings may look like times by chance
_TIMED_SHARE = 0.6  # of the headings; the others name or describe the series


def time_headings(headings: Sequence[str]) -> list[str]:
    """The headings that are times, if the table runs across; else none."""
    # Decimals such as 1990.5 and 3.1985 would pass for months.
    timed = [
        text for text in headings if not re.fullmatch(r"[\d\s]*[.,]?\d*", text) and readings(text)
    ]
    if not timed and (timed := list(period_numbers(headings))):
        others = {*headings} - {*timed}
        if not others or any(
            unit_of(text) not in (None, "row") or text in ("t", "time") for text in others
        ):
            return []  # d1, d2, ... are then series
    elif not timed:
        timed = [text for text in headings if re.fullmatch(r"\d{4}(\d\d){0,2}", text)]
        steps = np.diff(numbers := list(map(int, timed)))
        found = (
            len(timed) > _FEWEST_TIMES
            and ((steps > 0).all() or (steps < 0).all())
            and calendar_of(pd.Index(numbers))
        )
        timed = timed if found and (are_dates(found.times) or len(set(steps)) == 1) else []
    return timed if len(timed) >= max(_FEWEST_TIMES, _TIMED_SHARE * len(headings)) else []


def transposed_source(source: Source, request: ReshapeOptions) -> Source:
    """The same cells with time down the rows.

    `by` names the series, or else text, or else the first column that is no time.
    """
    frame, times = source.frame, time_headings(list(source.kinds))
    others, numbers = frame.columns.difference(times, sort=False), period_numbers(times)
    keys = [name for name in others if source.kinds[name] == "text" and not year_and_part(name)]
    keys = keys or [name for name in others if not year_and_part(name)][:1]
    ids = [
        name for name in others if numbers and names_an_identifier(name) and frame[name].is_unique
    ]
    naming = ids[:1] or [name for name in keys if frame[name].nunique(dropna=False) > 1] or keys[:1]
    source.require(naming := list(request.by or naming))
    words = (
        pd.DataFrame({name: source.keys(name) for name in naming}, frame.index, dtype=object)
        .fillna("")
        .to_numpy()
    )
    names = pd.Index(
        [" ".join(filter(None, map(as_text, own))) or f"y{row}" for row, own in enumerate(words, 1)]
    )
    for name in names[names.duplicated()][:1]:
        raise InputError(
            f"The times run across the columns, and several rows are named '{name}'. Give each its "
            "own name, or pass the columns that tell them apart as by (--by)."
        )
    notes = [*source.notes, "The times run across the columns, so each row is a series."]
    if left := [name for name in others if name not in (*keys, *naming)]:
        notes.append(f"Left out, because they are no times: {listing(left)}.")
    time = next(
        name for name in ("period" if numbers else "date", "timestamp", "") if name not in names
    )
    labels = pd.Series(list(numbers.values()) or times, name=time).astype(
        int if numbers or times[0].isdigit() else str
    )
    table = pd.concat(
        [labels, pd.DataFrame(np.stack(list(map(source.numbers, times))), columns=names)], axis=1
    )
    kinds = {time: "number" if labels.dtype.kind == "i" else "date"} | dict.fromkeys(
        names, "number"
    )
    lines = None if source.lines is None else [source.lines[0] - 1] * len(times)
    return Source(frame=table, kinds=kinds, lines=lines, notes=notes, across=True)
