"""Putting a table's rows in time order."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import InputError, listing, warn
from mwlse_jax.data.reshaping.source import Source
from mwlse_jax.data.times.calendar import Calendar, are_dates, row_label
from mwlse_jax.data.times.counters import is_year, unit_of

_FAR, _STRAYS, _FEWEST_STEPS = 3, 3, 4  # a gap this many times the span of all other times, with so few beyond it
REVERSED = "The newest row comes first, so the rows are reversed."


def check_span(times: pd.Index, place: Callable[[int], str]) -> None:
    """A mistyped year or row number lies far from all others, and filling the periods between would bury the data."""
    distinct = times.unique().sort_values()
    numbers = np.asarray(distinct.asi8 if are_dates(distinct) else distinct, float)
    steps = np.diff(numbers)
    if len(steps) < _FEWEST_STEPS:
        return
    widest = int(steps.argmax())
    far = distinct[: widest + 1] if widest < len(steps) / 2 else distinct[widest + 1 :]
    if steps[widest] > _FAR * (steps.sum() - steps[widest]) and len(far) <= max(_STRAYS, len(distinct) / 100):
        row = int(times.isin(far).argmax())
        raise InputError(
            f"In '{times.name}', {row_label(times[row])} on {place(row)} lies far from the other times, which run "
            f"from {row_label(distinct.difference(far)[0])} to {row_label(distinct.difference(far)[-1])}. Correct "
            "it, or drop the row."
        )


def in_time_order(
    frame: pd.DataFrame, place: Callable[[int], str], periods: str, empty: float | None, notes: list[str]
) -> pd.DataFrame:
    name, index = frame.index.name, frame.index
    naive = isinstance(index, pd.DatetimeIndex) and not (index.tz or index.is_normalized)
    summer = " If the clocks changed there, give the times their zone with pandas' tz_localize." * naive
    if index.has_duplicates and periods != "ignore":
        row = int(index.duplicated().argmax())
        raise InputError(
            f"The period {row_label(index[row])} is a duplicate: "
            f"it is on {place(int((index == index[row]).argmax())).replace(' ', 's ')} and "
            f"{place(row).split()[1]}. Keep one row a period. If a column names several series, pass it as by "
            "(--by). If each row is an event, pass count='D' or durations=True (--count, --durations), or "
            f"periods='ignore' (--periods).{summer}"
        )
    if not index.is_monotonic_increasing:
        reverse = index.is_monotonic_decreasing
        notes.append(REVERSED if reverse else f"The rows are sorted by '{name}'.")
        frame = frame.iloc[::-1] if reverse else frame.sort_index(kind="stable")
    calendar = Calendar(frame.index)
    if periods == "ignore" or (skip := calendar.first_skip()) is None:
        return frame
    check_span(index, place)
    if periods == "check":
        raise InputError(
            f"Periods are skipped in '{name}' between {row_label(frame.index[skip - 1])} and "
            f"{row_label(frame.index[skip])}. "
            f"Add their rows, or pass periods='fill' to make them gaps or periods='ignore' (--periods).{summer}"
        )
    whole = calendar.filled()
    notes.append(f"{len(whole) - len(frame)} skipped periods are added as {'gaps' if empty is None else empty}.")
    return frame.reindex(whole, fill_value=np.nan if empty is None else empty)


def in_given_order(
    frame: pd.DataFrame, source: Source, counters: Mapping[str, np.ndarray], notes: list[str]
) -> pd.DataFrame:
    """Without a time index nothing checks the rows, so whatever casts doubt on them is said."""
    if source.blank_lines:
        warn(
            f"Blank lines ({listing(source.blank_lines)}) are skipped. If they stand for missing periods, write NA "
            "in them."
        )
    if any(is_year(column) and column[0] > column[-1] for column in counters.values()):
        notes.append(REVERSED)
        return frame.iloc[::-1].reset_index(drop=True)
    if unread := [name for name in source.kinds if unit_of(name) not in (None, "row") and name not in frame]:
        warn(
            f"No dates can be made of {listing(unread)}, so the rows are taken as consecutive and oldest first. "
            "Check that they are."
        )
    return frame
