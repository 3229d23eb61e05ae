"""Years and week numbers as dates, by the ISO calendar or the epidemiological (MMWR) one.

In both, week 1 holds 4 January. An ISO week starts on Monday and an MMWR week on Sunday, so they
give different years a week 53, and the data usually show which they follow. Stata
gives every year 52 weeks, whose weekdays drift, so those are numbered.
"""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError
from mwlse_jax.io.times.calendar import Calendar
from mwlse_jax.io.times.grids import WEEK

FIRST_WEEKDAYS = {"iso": 0, "mmwr": 6}
WEEK_SYSTEMS = (*FIRST_WEEKDAYS, "stata")
_STATA_WEEK = re.compile(r"(?!.*w0).*\b\d{4}w\d")  # as in 2015w1: in lower case, and without a zero
_NAMES = {"iso": "(?<![a-z])iso", "mmwr": r"mmwr|cdc|(?<![a-z])(epi(?!sode)|ew(?![a-z]))"}


def _year_starts(years: np.ndarray, system: str) -> np.ndarray:
    fourth = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]") + np.timedelta64(3, "D")
    weekday = (fourth.astype(int) + 3) % 7  # 1 January 1970 was a Thursday
    return fourth - ((weekday - FIRST_WEEKDAYS[system]) % 7).astype("timedelta64[D]")


def _weeks_in(years: np.ndarray, system: str) -> np.ndarray:
    return (_year_starts(years + 1, system) - _year_starts(years, system)) // WEEK


def _refiled(years: np.ndarray, weeks: np.ndarray, system: str) -> np.ndarray:
    """The years, mended where a week was filed under the year of one of its days.

    For example, 1 January 2021 lies in week 53 of 2020.
    """
    at_the_end = years[1:][(weeks[:-1] + weeks[1:] == 52 + 53) & (years[:-1] == years[1:])]
    early = (weeks == 53) & (_weeks_in(years, system) == 52) & ~np.isin(years, at_the_end)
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
    return pd.DatetimeIndex(
        (_year_starts(years, system) + (weeks - 1) * WEEK).astype("datetime64[us]")
    )


def _numbered(years: np.ndarray, weeks: np.ndarray) -> pd.Index | None:
    """From 0, with 52 to a year."""
    numbers = 52 * years + weeks
    return pd.Index(numbers - numbers.min()) if weeks.max() <= 52 else None


def _follow_on(years: np.ndarray, weeks: np.ndarray) -> pd.Index | None:
    """Row numbers, if the weeks follow on but by no calendar."""
    distinct, numbers = np.unique(100 * years + weeks, return_inverse=True)
    year, week = np.divmod(distinct, 100)
    turns = (np.diff(year) == 1) & (week[1:] <= 1) & (week[:-1] >= 52)
    return pd.Index(numbers) if ((np.diff(distinct) == 1) | turns).all() else None


def dated_weeks(
    years: np.ndarray,
    weeks: np.ndarray,
    stated: str | None,
    names: Iterable[str],
    *,
    or_numbered: bool,
) -> pd.Index | None:
    """The weeks' first days, or their numbers; None if some week does not exist.

    The system is the `stated` one, or the one that the `names` give, or else one in which the weeks
    follow on.
    """
    years, weeks, text = years.astype(np.int64), weeks.astype(np.int64), " ".join(names)
    if stated == "stata" or (not stated and _STATA_WEEK.match(text) and weeks.max() <= 52):
        return _numbered(years, weeks)
    named = (system for system, pattern in _NAMES.items() if re.search(pattern, text.lower()))
    given = stated or next(named, None)
    readings = [(system, years) for system in FIRST_WEEKDAYS]
    readings += [(system, _refiled(years, weeks, system)) for system in FIRST_WEEKDAYS]
    valid = [
        (system, dates)
        for system, filed in readings
        if (dates := week_starts(filed, weeks, system)) is not None
    ]
    own = [dates for system, dates in valid if system == given]
    choices = own if own or stated else [dates for _, dates in valid]
    regular = [dates for dates in choices if Calendar(dates).first_skip() is None]
    long_years = (inner := np.unique(years)[:-1])[_weeks_in(inner, "iso") == 53]
    if regular and not given and weeks.max() < 53 and len(long_years):
        raise InputError(
            f"{long_years[0]} has no week 53 here, as in the MMWR calendar and in Stata's, but by "
            "the ISO calendar one is skipped. Say which it is with weeks='mmwr', 'stata' or 'iso' "
            "(--weeks) in read_series or to_series."
        )
    found = max(regular, key=pd.Index.nunique) if regular else next(iter(choices), None)
    if not (regular or own or stated) and or_numbered and not (choices and weeks.max() == 53):
        return numbered if (numbered := _follow_on(years, weeks)) is not None else found
    return found


def week_numbers(starts: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
    """The years and numbers of the weeks that start so. A week's year is its fourth day's."""
    fourth = starts + pd.Timedelta(days=3)
    return fourth.year.to_numpy(), (fourth.day_of_year.to_numpy() - 1) // 7 + 1
