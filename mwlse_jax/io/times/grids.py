"""Which periods exist: evenly spaced ones, slots in each week, or days in each month.

A grid works on plain NumPy values: numbers, or times on one clock. `steps` gives the number of
periods from each value to the next, and `moved` the values that lie so many periods `ahead`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

DAY, WEEK = np.timedelta64(1, "D"), np.timedelta64(7, "D")
# The shares and counts here are rules of thumb, tested on the panels of tests/io/panels.py. This
# share of the rows must keep a rhythm, or the times are those of events.
REGULAR_SHARE = 0.8
_MONDAY, _SATURDAY = np.datetime64("2001-01-01"), 5 * DAY
# A slot that is used in a smaller share of the weeks, such as a special Saturday, is closed.
_RARE_SHARE = 0.05
# The shortest step is the period if this share of the steps equal it, and all others are its
# multiples.
_FINEST_SHARE = 0.2
# The days that it takes to recognise opening hours, and closed weekdays.
_FEWEST_SESSIONS, _FEWEST_OPEN_DAYS = 3, 5
_RECENT_WEEKS, _RECENT_MONTHS = 5, 36  # so many last rows decide on which day the next is due
_MONTH, _MONTH_END = np.timedelta64(1, "M"), 31


def commonest(values: np.ndarray) -> Any:
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts.argmax()]


@dataclass(frozen=True)
class Grid:
    """Evenly spaced periods."""

    unit: str  # "number", "time" (within a day), "day", "week", "part of a month" or "month"
    step: Any = 1  # a number of months or periods, or else a timedelta
    closes: bool = False  # whether there are nights and holidays, which skip nothing

    def steps(self, values: np.ndarray) -> np.ndarray:
        return np.ceil(np.diff(values) / self.step - 0.5).astype(np.int64)

    def moved(self, values: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        return values + ahead * self.step


@dataclass(frozen=True, kw_only=True)
class Weekly(Grid):
    slots: np.ndarray  # the periods' starts, from Monday's midnight

    def _numbers(self, values: np.ndarray) -> np.ndarray:
        # The last trading day of a week is not always its Friday, so a single slot takes the days
        # around it.
        weeks, within = np.divmod(
            values - _MONDAY + (3 * DAY if len(self.slots) == 1 else 0 * DAY), WEEK
        )
        return weeks * len(self.slots) + np.searchsorted(self.slots, within, side="right") - 1

    def steps(self, values: np.ndarray) -> np.ndarray:
        return np.diff(self._numbers(values))

    def moved(self, values: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        weeks, slots = np.divmod(self._numbers(values) + ahead, len(self.slots))
        return _MONDAY + weeks * WEEK + self.slots[slots]


def _month_days(days: np.ndarray) -> np.ndarray:
    months = days.astype("datetime64[M]")
    return np.where(days + DAY == months + _MONTH, _MONTH_END, (days - months) // DAY + 1)


def _on_day(months: np.ndarray, day: np.ndarray | int) -> np.ndarray:
    return np.minimum(months + (day - 1) * DAY, months + _MONTH - DAY)


@dataclass(frozen=True, kw_only=True)
class PartsOfMonths(Grid):
    """Two or three fixed dates in each month."""

    days: np.ndarray

    def _numbers(self, values: np.ndarray) -> np.ndarray:
        months = values.astype("datetime64[M]").astype(np.int64)
        return months * len(self.days) + np.searchsorted(self.days[:-1], _month_days(values))

    def steps(self, values: np.ndarray) -> np.ndarray:
        return np.diff(self._numbers(values))

    def moved(self, values: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        months, parts = np.divmod(self._numbers(values) + ahead, len(self.days))
        return _on_day(months.astype("datetime64[M]"), self.days[parts])


class _DayOfMonth(NamedTuple):
    """A rule: take this date, roll it to a day that is open, and go on by `offset` open days."""

    date: int
    offset: int = 0
    roll: Any = "following"
    open_days: Any = "1111100"  # from Monday

    def days_in(self, months: np.ndarray) -> np.ndarray:
        return np.busday_offset(_on_day(months, self.date), self.offset, self.roll, self.open_days)


def _rule_of(days: np.ndarray) -> _DayOfMonth:
    """The rule that most days keep: a date, a business day near it, or the nth weekday."""
    dates = (_MONTH_END, commonest(pd.DatetimeIndex(days).day.to_numpy()), 1)
    weekday = (np.arange(7) == commonest((days - _MONDAY) % WEEK // DAY)).tolist()
    rules = [_DayOfMonth(date, open_days="1111111") for date in dates]
    rules += [_DayOfMonth(date, 0, roll) for date in dates for roll in ("following", "preceding")]
    rules.append(_DayOfMonth(_MONTH_END, 0, "preceding", weekday))
    rules += [_DayOfMonth(date, open_days=weekday) for date in (1, 8, 15, 22)]
    for count in range(1, 10):
        rules += [_DayOfMonth(1, count), _DayOfMonth(_MONTH_END, -count, "preceding")]
    return max(rules, key=lambda rule: np.sum(rule.days_in(days.astype("datetime64[M]")) == days))


@dataclass(frozen=True, kw_only=True)
class Monthly(Grid):
    """A row every `step` months, on the day that the `recent` rows suggest."""

    recent: np.ndarray

    def steps(self, values: np.ndarray) -> np.ndarray:
        return super().steps(values.astype("datetime64[M]").astype(np.int64))

    def moved(self, values: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        return _rule_of(self.recent).days_in(
            values.astype("datetime64[M]") + ahead * self.step * _MONTH
        )


def usual_step(steps: np.ndarray) -> Any:
    least = steps.min()
    if np.mean(steps == least) >= _FINEST_SHARE and not (steps % least).any():
        return least
    return commonest(steps)


def _open_slots(values: np.ndarray, hours: np.ndarray) -> np.ndarray:
    """The slots of the week that are open, out of these hours on each weekday.

    A slot is closed if it was hardly used although it came round twice, or at a weekend once.
    """
    slots = (np.arange(7)[:, None] * DAY + hours).ravel()
    within = np.sort((values - _MONDAY) % WEEK)
    used = np.searchsorted(within, slots, side="right") - np.searchsorted(within, slots)
    passed = (values[-1] - _MONDAY - slots) // WEEK - (values[0] - _MONDAY - slots) // WEEK
    weekend = (slots >= _SATURDAY) & (passed > 0) & ~(within >= _SATURDAY + DAY).any()
    return slots[(used > _RARE_SHARE * used.max()) | ((passed < 2) & ~weekend)]


def grid_of_days(days: np.ndarray) -> Grid:
    """For distinct days in order."""
    steps = np.diff(days)
    months = np.diff(days.astype("datetime64[M]")).astype(int)
    month_days = _month_days(days)
    usual, used = usual_step(steps), np.unique(month_days)
    monthly = months.all() and np.median(steps) >= 28 * DAY
    # Steps of exactly four weeks, say, also reach a new month each time, but not on one date.
    even = monthly and len(days) > 2 and not (steps % usual).any()
    if monthly and not (even and len(used) > 1 and pd.DatetimeIndex(days).day.nunique() > 1):
        return Monthly("month", usual_step(months), recent=days[-_RECENT_MONTHS:])
    if len(used) in (2, 3) and len(days) > 2 * len(used) and np.diff(used).min() > 7:
        return PartsOfMonths("part of a month", days=used)
    weekdays = (days - _MONDAY) % WEEK
    if usual == WEEK:
        return Weekly("week", WEEK, slots=np.array([commonest(weekdays[-_RECENT_WEEKS:])]))
    if usual < WEEK and len(np.unique(weekdays)) < 7 and len(days) >= _FEWEST_OPEN_DAYS:
        closes = bool(np.mean(steps == DAY) > 0.5)
        grid = Weekly("day", DAY, closes, slots=_open_slots(days, np.array([0 * DAY])))
        if 1 < len(grid.slots) < 7 and (closes or np.mean(grid.steps(days) == 1) >= REGULAR_SHARE):
            return grid
    return Grid("day", usual)


def grid_of_times(wall: np.ndarray, instants: np.ndarray) -> Grid | None:
    """For several rows a day; None if they are events.

    A `Weekly` grid is on the wall clock, an even one is not.
    """
    steps, days = np.diff(instants), wall.astype("datetime64[D]")
    step = commonest(steps)
    (hours, counts) = np.unique(wall - days, return_counts=True)
    sessions = len(np.unique(days))
    regular, usual = np.mean(steps == step), 2 * counts > sessions
    all_day = len(hours) * step >= DAY and regular >= REGULAR_SHARE
    if (
        sessions >= _FEWEST_SESSIONS
        and usual.sum() > 1
        and counts[usual].sum() >= REGULAR_SHARE * len(wall)
    ):
        hours = (
            hours[(hours - hours[counts.argmax()]) % step == 0 * step] if all_day else hours[usual]
        )
        slots = _open_slots(wall, hours)
        closes = len(slots) < 7 * len(hours) or len(hours) * step < DAY
        # Blocks of several hours from midnight on are parts of the local day. An hour or less is
        # elapsed time.
        local = (
            step > np.timedelta64(1, "h")
            and hours[0] == 0 * step
            and np.isin(wall - days, hours).all()
        )
        if (closes and regular < 1) or local:
            return Weekly("time", step, bool(closes), slots=slots)
    return Grid("time", step, not all_day) if regular >= REGULAR_SHARE else None
