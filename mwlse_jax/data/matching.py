"""Matching a labelled table's rows with the rows of y."""

import re

import pandas as pd

from mwlse_jax.base.errors import InputError
from mwlse_jax.data.times.calendar import are_dates
from mwlse_jax.data.times.recognition import calendar_of, continued, require_time_order
from mwlse_jax.data.times.zones import on_clock, wall_clock

HARMONIC = re.compile(r"(sin|cos)\d+_[\d.e+]+")  # the names that `harmonics` gives


def _is_plain(index: pd.Index) -> bool:
    return not are_dates(index) and index.equals(pd.RangeIndex(len(index)))


def comparable(mine: pd.Index, theirs: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Both as times of one type and in the zone of `theirs`, where both are times."""
    first, second = calendar_of(mine), calendar_of(theirs)
    if first is None or second is None:
        return mine, theirs
    mine, theirs = first.times, second.times
    if isinstance(mine, pd.DatetimeIndex) and isinstance(theirs, pd.PeriodIndex):
        return pd.DatetimeIndex(first.clock()).to_period(theirs.freq), theirs
    if isinstance(mine, pd.PeriodIndex) and isinstance(theirs, pd.DatetimeIndex):
        return mine, pd.DatetimeIndex(second.clock()).to_period(mine.freq)
    if isinstance(mine, pd.DatetimeIndex) and isinstance(theirs, pd.DatetimeIndex) and (mine.tz or theirs.tz):
        zone = None if mine.tz and theirs.tz else mine.tz or theirs.tz  # times without one are local to the others
        mine = on_clock(wall_clock(mine, zone if mine.tz else None), zone if theirs.tz else None, shown_in=theirs.tz)
    return mine, theirs


def rows_for(name: str, frame: pd.DataFrame, index: pd.Index, strict: bool) -> pd.DataFrame:
    """The rows of `frame` that belong to `index`. Unless `strict`, only dates count as labels."""
    mine, theirs = comparable(frame.index, index)
    # Row numbers do not show where a longer table starts, but harmonics start at row 0.
    by_label = not _is_plain(index) or all(HARMONIC.fullmatch(str(column)) for column in frame.columns)
    if len(frame) > len(index) and by_label and mine.is_unique and (places := mine.get_indexer(theirs)).min() >= 0:
        return frame.iloc[places]
    if are_dates(mine) and are_dates(theirs) and len(frame) > len(index) and not theirs.isin(mine).all():
        raise InputError(
            f"{name} has no row for {theirs[~theirs.isin(mine)][0]}; its times run from {frame.index[0]} to "
            f"{frame.index[-1]}. Give it the times of y, with their zone and time of day."
        )
    if len(frame) != len(index):
        raise InputError(f"{name} has {len(frame)} rows where {len(index)} are needed. Give it one row a period.")
    labelled = not (_is_plain(frame.index) or _is_plain(index)) if strict else are_dates(mine) and are_dates(theirs)
    if labelled and not (frame.index.equals(index) or mine.equals(theirs)):
        for row in [row for row, (a, b) in enumerate(zip(mine, theirs, strict=True)) if a != b][:1]:
            raise InputError(
                f"{name} does not line up with y: in row {row} it has {frame.index[row]}, and y has {index[row]}. "
                "Select y's rows from it with .loc, or pass an array to match by position."
            )
    if not labelled and calendar_of(frame.index) is not None and not mine.is_monotonic_increasing and not strict:
        require_time_order(name, frame.index)
    return frame


def dates_ahead(past: pd.Index, steps: int, offered: pd.Index | None) -> pd.Index:
    """The labels of a forecast's rows. The user's dates know of holidays, so they win where they fit the rhythm."""
    guessed, known = continued(past, steps), calendar_of(past)
    if known is None or offered is None:
        return guessed
    (dates, before), expected = comparable(offered, past), known.following(steps)
    if not all(isinstance(one, pd.DatetimeIndex) for one in (dates, before)):
        return guessed
    whole = len(dates) == steps and dates[0] >= before[-1] and expected is None  # events may share a time
    later = dates if whole else dates[dates > before[-1]][:steps]
    if len(later) < steps or not later.is_monotonic_increasing:
        return guessed
    wins = expected is None or (not expected.isin(dates).all() and known.goes_on_with(later))
    return known.labelled(later).set_names(past.names) if wins else guessed
