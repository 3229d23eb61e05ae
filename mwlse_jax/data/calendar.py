"""A time index: its spacing, the periods that it skips, and how it goes on."""

from typing import Any

import numpy as np
import pandas as pd

# Business-day calendars skip weekends and holidays. Markets have closed for a week; this allows for that.
_LONGEST_CLOSURE = pd.Timedelta(days=11)
_DAY = pd.Timedelta(days=1)


def is_calendar(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def _commonest(values: np.ndarray) -> Any:
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts.argmax()]


def _wall_clock(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return index.tz_localize(None)


def _spacing(index: pd.Index) -> tuple[str, np.ndarray] | None:
    """The unit of a regular index and the steps between its rows in that unit; None if it is irregular."""
    if len(index) < 2:
        return None
    if isinstance(index, pd.PeriodIndex):
        return "period", np.diff(index.asi8)
    if pd.api.types.is_integer_dtype(index):
        return "period", np.diff(index.to_numpy(np.int64))
    if not isinstance(index, pd.DatetimeIndex):
        return None
    local = _wall_clock(index)
    typical = (local[1:] - local[:-1]).median()
    months = np.diff(local.year * 12 + local.month)
    if typical >= 28 * _DAY and (months > 0).all() and typical != 28 * _DAY:
        return "month", months
    if typical < _DAY:
        return "second", (index[1:] - index[:-1]).total_seconds().to_numpy()
    days = (local.normalize()[1:] - local.normalize()[:-1]).days.to_numpy()
    if typical <= 3 * _DAY and np.mean(days == 1) > 0.5 and local.day_of_week.nunique() < 7 and len(index) >= 5:
        return "business day", days
    # The last trading day of a week is not always its Friday.
    return ("week", np.round(days / 7).astype(int)) if typical == 7 * _DAY else ("day", days)


def _skips(index: pd.Index) -> np.ndarray:
    """The positions of the rows that follow skipped periods. Irregular times skip nothing."""
    spacing = _spacing(index)
    if spacing is None:
        return np.zeros(0, int)
    unit, steps = spacing
    usual = _commonest(steps)
    if unit == "business day":
        skips = steps > _LONGEST_CLOSURE.days
    elif unit == "second":
        # Intraday data stop overnight.
        same_day = np.diff(_wall_clock(pd.DatetimeIndex(index)).normalize()) == np.timedelta64(0)
        skips = (steps > usual) & same_day & (np.mean(steps == usual) >= 0.8)
    else:
        skips = steps > 1.5 * usual
    return np.flatnonzero(skips) + 1


def first_skip(index: pd.Index) -> int | None:
    skips = _skips(index)
    return int(skips[0]) if len(skips) else None


def with_skipped_periods(index: pd.Index) -> pd.Index:
    spacing = _spacing(index)
    assert spacing is not None
    (unit, steps), added = spacing, []
    usual = _commonest(steps)
    for row in _skips(index):
        before, count = index[row - 1], round(steps[row - 1] / usual) - 1
        if unit == "period":
            added += [before + int(usual * k) for k in range(1, count + 1)]
        else:
            offset = _offset(unit, usual, pd.DatetimeIndex(index))
            added += [date for k in range(1, count + 1) if (date := before + k * offset) < index[row]]
    return index.append(pd.Index(added)).sort_values().rename(index.name)


def continued(index: pd.Index, steps: int) -> pd.Index:
    """The next `steps` labels, or row numbers where the labels have no rhythm."""
    spacing, ahead = _spacing(index), np.arange(1, steps + 1)
    if spacing is None:
        return pd.RangeIndex(len(index), len(index) + steps)
    unit, usual = spacing[0], _commonest(spacing[1])
    if unit == "period":
        return pd.Index([index[-1] + int(usual * step) for step in ahead], name=index.name)
    dates = pd.DatetimeIndex(index)
    offset = dates.freq
    if offset is None:
        if unit == "second" and np.mean(spacing[1] == usual) < 0.8:
            return pd.RangeIndex(len(index), len(index) + steps)
        if unit == "month" and np.median(dates.day) >= 26 and dates.day.nunique() > 1:
            end = dates[-1] + pd.offsets.MonthEnd(0)
            return pd.DatetimeIndex([end + pd.offsets.MonthEnd(int(usual * step)) for step in ahead], name=index.name)
        if unit == "month" and dates.day.max() <= 4 and dates.day.nunique() > 1:
            return continued(dates.normalize() + pd.offsets.Day() - pd.offsets.MonthBegin(), steps)
        offset = _offset(unit, usual, dates)
    return pd.date_range(dates[-1], periods=steps + 1, freq=offset, name=index.name)[1:]


def _offset(unit: str, usual: float, dates: pd.DatetimeIndex) -> Any:
    if unit == "business day":
        return pd.offsets.CustomBusinessDay(weekmask=[int(day in dates.day_of_week) for day in range(7)])
    if unit == "second":
        return pd.Timedelta(seconds=float(usual))
    return pd.DateOffset(**{f"{unit}s": int(usual)})


def row_label(label: object) -> str:
    return str(label.date() if isinstance(label, pd.Timestamp) and label == label.normalize() else label)


def row_name(index: pd.Index, row: int) -> str:
    """A row, as a message names it."""
    label = row_label(index[row])
    return f"row {row}" if label == str(row) else f"row {row} ({label})"
