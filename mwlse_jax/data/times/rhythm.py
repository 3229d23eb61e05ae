"""What a time index says about seasons: the time of each row, and the periods that it suggests."""

import numpy as np
import pandas as pd

from mwlse_jax.data.times.calendar import commonest, is_calendar, spacing_of, wall_clock
from mwlse_jax.data.times.extending import following
from mwlse_jax.data.times.recognition import times_of
from mwlse_jax.models.seasons import TIME_OF_DAY, TIME_OF_YEAR, WEEKDAY, weekdays_of

_DAYS_A_YEAR = 365.25
_RECENT_ROWS = 50


def clock_times(index: pd.Index) -> np.ndarray | None:
    """The rows' dates and times as the clock on the wall shows them; None if they have none."""
    times = times_of(index)
    if times is None or not is_calendar(times.values):
        return None
    dates = times.values.to_timestamp() if isinstance(times.values, pd.PeriodIndex) else wall_clock(times.values)
    return dates.to_numpy("datetime64[us]")


def when_rows_start(times: np.ndarray, *, events: bool) -> np.ndarray:
    """An event's time is not known until its duration is, so its row takes the time of the event before on that day."""
    before = np.concatenate([times[:1], times[:-1]])
    return np.where(events & (before.astype("datetime64[D]") == times.astype("datetime64[D]")), before, times)


def are_events(times: np.ndarray) -> bool:
    return following(pd.DatetimeIndex(times), 1) is None


def expected_times(times: np.ndarray, steps: int) -> np.ndarray:
    """Later events at the recent pace, within the hours of the day that the data have."""
    days = times.astype("datetime64[D]")
    waits, clock = np.diff(times)[days[1:] == days[:-1]], times - days
    pace = (waits if len(waits) else np.diff(times))[-_RECENT_ROWS:].mean()
    hours = clock.max() - clock.min() + np.timedelta64(1, "us")
    if not len(waits):
        return times[-1] + pace * np.arange(1, steps + 1)
    later, within = np.divmod(clock[-1] - clock.min() + pace * np.arange(1, steps + 1), hours)
    return days[-1] + later.astype("timedelta64[D]") + clock.min() + within


def natural_periods(index: pd.Index) -> list[float | str]:
    """The seasons that data at this spacing tend to have, shortest first: periods in rows, or calendar words."""
    times = clock_times(index)
    spacing = None if times is None else spacing_of(pd.DatetimeIndex(times).unique())
    if times is None or spacing is None:
        return []
    unit, usual = spacing[0], float(commonest(spacing[1]))
    if unit == "second":
        return [TIME_OF_DAY, WEEKDAY] if times[-1] - times[0] > np.timedelta64(14, "D") else [TIME_OF_DAY]
    if unit == "business day" or (unit == "day" and usual == 1):
        return [WEEKDAY, TIME_OF_YEAR]
    if unit == "part of a month":
        return [TIME_OF_YEAR]
    period = {"month": 12, "week": _DAYS_A_YEAR / 7, "day": _DAYS_A_YEAR}[unit] / usual
    return [round(period, 2)] if period >= 2 else []


def rows_in(period: float | str, index: pd.Index) -> float | None:
    """How many rows a season has; None if that varies much."""
    if not isinstance(period, str):
        return period
    times = clock_times(index)
    if times is None or are_events(times) or period == TIME_OF_YEAR:
        return None
    a_day = len(np.unique(times - times.astype("datetime64[D]")))
    return a_day * len(np.unique(weekdays_of(times))) if period == WEEKDAY else a_day
