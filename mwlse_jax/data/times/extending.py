"""Dates, periods or numbers that are not in an index: those after its end, and those that it skips."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import InputError
from mwlse_jax.base.limits import MOST_FILLED_ROWS
from mwlse_jax.data.times.calendar import (
    REGULAR_SHARE,
    commonest,
    days_of_the_month,
    month_days,
    row_label,
    skips_in,
    spacing_of,
    wall_clock,
)

_FEWEST_SESSIONS = 3  # days that show when a market opens and closes


def following(times: pd.Index, steps: int) -> pd.Index | None:
    """The next `steps` times; None if they have no rhythm."""
    distinct = times.unique() if times.has_duplicates else times
    spacing = spacing_of(distinct)
    if spacing is None or not distinct.is_monotonic_increasing or len(distinct) < REGULAR_SHARE * len(times):
        return None
    unit, usual = spacing[0], commonest(spacing[1])
    if unit == "second" and np.mean(spacing[1] == usual) < REGULAR_SHARE and _session(distinct) is None:
        return None
    return _after(distinct, distinct[-1], unit, usual, steps).rename(times.name)


def with_skipped_periods(index: pd.Index) -> pd.Index:
    spacing = spacing_of(index)
    assert spacing is not None
    (unit, steps), added = spacing, []
    usual = commonest(steps)
    if (rows := (steps[skips_in(index)] / usual).sum()) > max(MOST_FILLED_ROWS, len(index)):
        widest = int(steps.argmax())
        raise InputError(
            f"Filling the skipped periods would add {rows:,.0f} rows, most of them between "
            f"{row_label(index[widest])} and {row_label(index[widest + 1])}. Check those times, or pass "
            "periods='ignore' (--periods)."
        )
    for row in skips_in(index):
        later = _after(index, index[row - 1], unit, usual, round(steps[row - 1] / usual) - 1)
        added.append(later[later < index[row]])
    return index.append(added).sort_values().rename(index.name)


def _after(index: pd.Index, last: Hashable, unit: str, usual: float, steps: int) -> pd.Index:
    if unit == "period":
        return pd.Index([last] * steps) + int(usual) * np.arange(1, steps + 1)
    dates, start = pd.DatetimeIndex(index), pd.Timestamp(last)
    if unit == "second" and (dates.freq is not None or _session(dates) is None):
        return pd.date_range(start, periods=steps + 1, freq=dates.freq or pd.Timedelta(seconds=float(usual)))[1:]
    # Days and longer steps follow the clock on the wall, on which midnight may not exist.
    local, start = wall_clock(dates), start.tz_localize(None)
    if unit == "second":
        later = _in_sessions(local, start, steps)
    else:
        start = start.normalize() + commonest((local - local.normalize()).to_numpy()) if dates.tz else start
        later = _on_the_calendar(local, start, dates.freq, unit, int(usual), steps)
    return (
        later
        if dates.tz is None
        else later.tz_localize(dates.tz, ambiguous=np.ones(steps, bool), nonexistent="shift_forward")
    )


def _on_the_calendar(
    dates: pd.DatetimeIndex, last: pd.Timestamp, stated: pd.DateOffset | None, unit: str, usual: int, steps: int
) -> pd.DatetimeIndex:
    offset, ahead = stated, usual * np.arange(1, steps + 1)
    if offset is None and unit == "part of a month":
        days = days_of_the_month(dates)
        assert days is not None
        turns = int(np.searchsorted(days, month_days(pd.DatetimeIndex([last]))[0])) + ahead
        return pd.DatetimeIndex(
            [last + pd.DateOffset(months=int(turn // len(days)), day=int(days[turn % len(days)])) for turn in turns]
        )
    if offset is None and unit == "month" and dates.day.nunique() > 1:
        # The last or the first trading day of a month stands for its end or its start.
        if np.median(dates.day) >= 26:
            return pd.DatetimeIndex([last + pd.offsets.MonthEnd(0) + pd.offsets.MonthEnd(int(step)) for step in ahead])
        last = last.normalize().replace(day=1) if dates.day.max() <= 4 else last
    if offset is None:
        offset = _open_days(dates) if unit == "business day" else pd.DateOffset(**{f"{unit}s": usual})
    return pd.date_range(last, periods=steps + 1, freq=offset)[1:]


def _open_days(dates: pd.DatetimeIndex) -> pd.DateOffset:
    """A weekday counts as closed if it lies within the dates' span and never occurs."""
    passed = pd.date_range(dates[0].normalize(), periods=min((dates[-1] - dates[0]).days + 1, 7)).day_of_week
    return pd.offsets.CustomBusinessDay(
        weekmask=[int(day in dates.day_of_week or day not in passed) for day in range(7)]
    )


def _session(dates: pd.Index) -> pd.TimedeltaIndex | None:
    """The times of day of intraday data that stop overnight or at weekends."""
    local = wall_clock(pd.DatetimeIndex(dates))
    days, clock = local.normalize().nunique(), (local - local.normalize()).value_counts()
    slots = clock.index[2 * clock > days].sort_values()
    if days < _FEWEST_SESSIONS or len(slots) < 2 or clock[slots].sum() < REGULAR_SHARE * len(local):
        return None
    all_day = slots[0] + pd.Timedelta(days=1) - slots[-1] == slots[1] - slots[0]
    every_day = local.day_of_week.nunique() == 7 or days == (local[-1].normalize() - local[0].normalize()).days + 1
    return None if all_day and every_day else slots


def _in_sessions(dates: pd.DatetimeIndex, last: pd.Timestamp, steps: int) -> pd.DatetimeIndex:
    slots = _session(dates)
    assert slots is not None
    days = pd.date_range(last.normalize(), periods=steps // len(slots) + 2, freq=_open_days(dates))
    times = pd.DatetimeIndex((days.to_numpy()[:, None] + slots.to_numpy()).ravel())
    return times[times > last][:steps]
