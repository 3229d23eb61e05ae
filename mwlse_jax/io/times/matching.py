"""Matching the times of one table with those of another."""

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError
from mwlse_jax.core.tables import are_dates
from mwlse_jax.io.times.calendar import Calendar
from mwlse_jax.io.times.order import require_time_order, whole_periods, with_gaps
from mwlse_jax.io.times.recognition import calendar_of, continued
from mwlse_jax.io.times.zones import on_clock, wall_clock


def as_comparable_times(mine: pd.Index, theirs: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Both as times of one type and in the zone of `theirs`, where both are times."""
    first, second = calendar_of(mine), calendar_of(theirs)
    if first is None or second is None:
        return mine, theirs
    mine, theirs = first.times, second.times
    if isinstance(mine, pd.DatetimeIndex) and isinstance(theirs, pd.PeriodIndex):
        return pd.DatetimeIndex(first.clock()).to_period(theirs.freq), theirs
    if isinstance(mine, pd.PeriodIndex) and isinstance(theirs, pd.DatetimeIndex):
        return mine, pd.DatetimeIndex(second.clock()).to_period(mine.freq)
    if all(isinstance(one, pd.DatetimeIndex) for one in (mine, theirs)) and (mine.tz or theirs.tz):
        # Times without one are local to the others.
        zone = None if mine.tz and theirs.tz else mine.tz or theirs.tz
        local = wall_clock(mine, zone if mine.tz else None)
        mine = on_clock(local, zone if theirs.tz else None, shown_in=theirs.tz)
    return mine, theirs


def dates_ahead(past: pd.Index, known: Calendar, steps: int, offered: pd.Index | None) -> pd.Index:
    """The labels of a forecast's rows.

    The user's dates know of holidays, so they win where they fit the rhythm.
    """
    guessed = continued(past, steps, known)
    if offered is None:
        return guessed
    (dates, before), expected = as_comparable_times(offered, known.times), known.following(steps)
    if not all(isinstance(one, pd.DatetimeIndex) for one in (dates, before)):
        return guessed
    # Events may share a time.
    whole = len(dates) == steps and dates[0] >= before[-1] and expected is None
    later = dates if whole else dates[dates > before[-1]][:steps]
    if len(later) < steps or not later.is_monotonic_increasing:
        return guessed
    wins = expected is None or (not expected.isin(dates).all() and known.goes_on_with(later))
    return known.labelled(later).set_names(past.names) if wins else guessed


def following_rows(
    past: pd.Index, frame: pd.DataFrame, missing: str
) -> tuple[pd.DataFrame, np.ndarray]:
    """The new rows under their own labels if these are times like the earlier ones, with gaps for
    skipped periods. And which rows there were.
    """
    given, every = frame.index, np.ones(len(frame), bool)
    before, later = calendar_of(past), require_time_order("y", given)
    if before is None or later is None or are_dates(before.times) != are_dates(later.times):
        frame, rows = with_gaps("y", frame, missing)
        return frame.set_axis(continued(past, len(frame))), rows
    new, old = as_comparable_times(given, past)
    if not are_dates(new) and (both := calendar_of(past.append(given))) is not None:
        # Weeks that are numbered count from their table's first.
        old, new = both.times[: len(past)], both.times[len(past) :]
    if new[0] <= old[-1]:
        raise InputError(
            f"y starts at {given[0]}, but the rows so far end at {past[-1]}. Pass only the later "
            "rows."
        )
    # If the earlier rows were taken as they are, so are these.
    regular = before.grid is not None and before.times.is_unique and not before.skipped.any()
    whole, calendar = None, Calendar(old.append(new))
    if regular and calendar.grid is not None and "periods" not in frame.attrs.get("settled", ()):
        fill = 'missing="skip" to the fit' * (missing != "skip")
        whole = whole_periods(calendar, "y", lambda row: f"row {row - len(old)}", fill)
    if whole is not None:
        frame, every = frame.set_axis(new).reindex(whole[len(old) :]), whole[len(old) :].isin(new)
    if type(given[0]) is not type(past[0]) or not (
        every.all() or isinstance(past, pd.DatetimeIndex)
    ):
        return frame.set_axis(continued(past, len(frame))), every
    as_dates = every.all() and isinstance(given, pd.DatetimeIndex)
    return frame.set_axis(new) if as_dates else frame, every
