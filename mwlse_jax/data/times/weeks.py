"""Years and week numbers as dates, by the ISO calendar or the epidemiological (MMWR) one.

In both, week 1 holds 4 January. An ISO week starts on Monday and an MMWR week on Sunday, so they give different
years a week 53, and the data usually show which they follow.
"""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from mwlse_jax.data.times.calendar import first_skip

FIRST_WEEKDAYS = {"iso": 0, "mmwr": 6}
_WEEK = np.timedelta64(7, "D")


def _year_starts(years: np.ndarray, system: str) -> np.ndarray:
    fourth = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]") + np.timedelta64(3, "D")
    weekday = (fourth.astype(int) + 3) % 7  # 1 January 1970 was a Thursday
    return fourth - ((weekday - FIRST_WEEKDAYS[system]) % 7).astype("timedelta64[D]")


def _weeks_in(years: np.ndarray, system: str) -> np.ndarray:
    return (_year_starts(years + 1, system) - _year_starts(years, system)) // _WEEK


def _refiled(years: np.ndarray, weeks: np.ndarray, system: str) -> np.ndarray:
    """The years, where a table took them from each week's date: 1 January 2021 lies in week 53 of 2020."""
    early = (weeks == 53) & (_weeks_in(years, system) == 52)
    # Weeks 52 and 1 can be misfiled too, which only their neighbours show.
    turn = (weeks[:-1] >= 52) & (weeks[1:] == 1) & (years[:-1] == years[1:])
    in_january = _year_starts(years[1:], system) > (years[1:] - 1970).astype("datetime64[Y]")
    before = np.r_[years[0] - in_january[:1], years[:-2]][: len(turn)]
    early[:-1] |= turn & (before < years[:-1])
    return years - early + np.r_[False, turn & ~early[:-1]]


def week_starts(years: np.ndarray, weeks: np.ndarray, system: str) -> pd.DatetimeIndex | None:
    """None if some week does not exist."""
    if ((weeks < 1) | (weeks > _weeks_in(years, system))).any():
        return None
    return pd.DatetimeIndex((_year_starts(years, system) + (weeks - 1) * _WEEK).astype("datetime64[us]"))


def dated_weeks(
    years: np.ndarray, weeks: np.ndarray, systems: Sequence[str] = ("iso", "mmwr")
) -> tuple[pd.DatetimeIndex | None, bool]:
    """The weeks' first days in the first system in which they follow on, else in which they exist; and which it is."""
    years, weeks = years.astype(np.int64), weeks.astype(np.int64)
    readings = [week_starts(years, weeks, system) for system in systems]
    readings += [week_starts(_refiled(years, weeks, system), weeks, system) for system in systems]
    valid = [dates for dates in readings if dates is not None]
    regular = [dates for dates in valid if first_skip(dates.unique().sort_values()) is None]
    if regular:
        return max(regular, key=lambda dates: dates.nunique()), True
    return next(iter(valid), None), False


def week_numbers(starts: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
    """The years and numbers of weeks, from their first days: a week belongs to the year of its fourth day."""
    fourth = starts + pd.Timedelta(days=3)
    return fourth.year.to_numpy(), (fourth.day_of_year.to_numpy() - 1) // 7 + 1


def systems_for(names: Iterable[str], stated: str | None) -> tuple[str, ...]:
    if stated is not None:
        return (stated,)
    return (
        ("mmwr", "iso") if any(re.search("mmwr|epi.?w|cdc", name, re.IGNORECASE) for name in names) else ("iso", "mmwr")
    )
