"""The rhythm of dates, periods or numbers, and the periods that they skip."""

from typing import Any

import numpy as np
import pandas as pd

# Business-day calendars skip weekends and holidays. Markets have closed for a week; this allows for that.
_LONGEST_CLOSURE = pd.Timedelta(days=11)
_DAY = pd.Timedelta(days=1)
REGULAR_SHARE = 0.8  # of the steps within a day that must be equal, or the times are those of events
MONTH_END = 31


def is_calendar(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def commonest(values: np.ndarray) -> Any:
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts.argmax()]


def wall_clock(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return index.tz_localize(None)


def month_days(dates: pd.DatetimeIndex) -> np.ndarray:
    return np.where(dates.is_month_end, MONTH_END, dates.day)


def days_of_the_month(dates: pd.DatetimeIndex) -> np.ndarray | None:
    """The two or three days on which dates fall in every month, such as the 1st and the 15th."""
    days = np.unique(month_days(dates))
    return days if len(days) in (2, 3) and len(dates) > 2 * len(days) and np.diff(days).min() > 7 else None


def spacing_of(index: pd.Index) -> tuple[str, np.ndarray] | None:
    """The unit of a regular index and the steps between its rows in that unit; None if it is irregular."""
    if len(index) < 2:
        return None
    if isinstance(index, pd.PeriodIndex):
        return "period", np.diff(index.asi8)
    if pd.api.types.is_integer_dtype(index):
        return "period", np.diff(index.to_numpy(np.int64))
    if not isinstance(index, pd.DatetimeIndex):
        return None
    local = wall_clock(index)
    typical = (local[1:] - local[:-1]).median()
    if typical < _DAY:
        return "second", (index[1:] - index[:-1]).total_seconds().to_numpy()
    months = np.diff(local.year * 12 + local.month)
    if typical >= 28 * _DAY and (months > 0).all() and typical != 28 * _DAY:
        return "month", months
    if (days_used := days_of_the_month(local)) is not None:
        turns = (local.year * 12 + local.month) * len(days_used) + np.searchsorted(days_used, month_days(local))
        return "part of a month", np.diff(turns)
    days = (local.normalize()[1:] - local.normalize()[:-1]).days.to_numpy()
    if typical <= 3 * _DAY and np.mean(days == 1) > 0.5 and local.day_of_week.nunique() < 7 and len(index) >= 5:
        return "business day", days
    # The last trading day of a week is not always its Friday.
    return ("week", np.round(days / 7).astype(int)) if typical == 7 * _DAY else ("day", days)


def skips_in(index: pd.Index) -> np.ndarray:
    """The positions of the rows that follow skipped periods. Irregular times skip nothing."""
    spacing = spacing_of(index)
    if spacing is None:
        return np.zeros(0, int)
    unit, steps = spacing
    usual = commonest(steps)
    if unit == "business day":
        skips = steps > _LONGEST_CLOSURE.days
    elif unit == "second":
        if not (steps > usual).any():
            return np.zeros(0, int)
        # Intraday data stop overnight.
        same_day = np.diff(wall_clock(pd.DatetimeIndex(index)).normalize()) == np.timedelta64(0, "D")
        skips = (steps > usual) & same_day & (np.mean(steps == usual) >= REGULAR_SHARE)
    else:
        skips = steps > 1.5 * usual
    return np.flatnonzero(skips) + 1


def first_skip(index: pd.Index) -> int | None:
    skips = skips_in(index)
    return int(skips[0]) if len(skips) else None


def row_label(label: object) -> str:
    return str(label.date() if isinstance(label, pd.Timestamp) and label == label.normalize() else label)


def row_name(index: pd.Index, row: int) -> str:
    """A row, as a message names it."""
    label = row_label(index[row])
    return f"row {row}" if label == str(row) else f"row {row} ({label})"
