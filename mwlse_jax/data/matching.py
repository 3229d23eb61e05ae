"""Matching a labelled table's rows with the rows of y."""

import re

import pandas as pd

from mwlse_jax.base.errors import InputError
from mwlse_jax.data.times.calendar import first_skip, is_calendar, row_name, spacing_of
from mwlse_jax.data.times.extending import following
from mwlse_jax.data.times.recognition import continued, require_time_order, times_of

HARMONIC = re.compile(r"(sin|cos)\d+_[\d.e+]+")  # the names that `harmonics` gives


def _is_plain(index: pd.Index) -> bool:
    return not is_calendar(index) and index.equals(pd.RangeIndex(len(index)))


def comparable(mine: pd.Index, theirs: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Both as times of one type, where both are times."""
    first, second = times_of(mine), times_of(theirs)
    if first is None or second is None:
        return mine, theirs
    mine, theirs = first.values, second.values
    if isinstance(mine, pd.DatetimeIndex) and isinstance(theirs, pd.PeriodIndex):
        return mine.to_period(theirs.freq), theirs
    if isinstance(mine, pd.PeriodIndex) and isinstance(theirs, pd.DatetimeIndex):
        return mine, theirs.to_period(mine.freq)
    return mine, theirs


def rows_for(name: str, frame: pd.DataFrame, index: pd.Index, strict: bool) -> pd.DataFrame:
    """The rows of `frame` that belong to `index`. Unless `strict`, only dates count as labels."""
    mine, theirs = comparable(frame.index, index)
    # Row numbers do not show where a longer table starts, but harmonics start at row 0.
    by_label = not _is_plain(index) or all(HARMONIC.fullmatch(str(column)) for column in frame.columns)
    if len(frame) > len(index) and by_label and mine.is_unique and (places := mine.get_indexer(theirs)).min() >= 0:
        return frame.iloc[places]
    if len(frame) != len(index):
        raise InputError(f"{name} has {len(frame)} rows where {len(index)} are needed. Give it one row a period.")
    labelled = not (_is_plain(frame.index) or _is_plain(index)) if strict else is_calendar(mine) and is_calendar(theirs)
    if labelled and not (frame.index.equals(index) or mine.equals(theirs)):
        for row in [row for row, (a, b) in enumerate(zip(mine, theirs, strict=True)) if a != b][:1]:
            raise InputError(
                f"{name} does not line up with y: it has {row_name(frame.index, row)} where y has "
                f"{row_name(index, row)}. "
                "Select y's rows from it with .loc, or pass an array to match by position."
            )
    if not labelled and times_of(frame.index) is not None and not mine.is_monotonic_increasing and not strict:
        require_time_order(name, frame.index)
    return frame


def dates_ahead(past: pd.Index, steps: int, offered: pd.Index | None) -> pd.Index:
    """The labels of a forecast's rows. The user's dates know of holidays, so they win where they fit the rhythm."""
    guessed, known = continued(past, steps), times_of(past)
    given = None if offered is None else times_of(offered)
    if known is None or given is None or not all(isinstance(one.values, pd.DatetimeIndex) for one in (known, given)):
        return guessed
    before, dates = known.values, given.values
    expected = following(before, steps)
    if (before.tz is None) != (dates.tz is None) or (expected is not None and expected.isin(dates).all()):
        return guessed
    later = (
        dates if len(dates) == steps and dates[0] >= before[-1] and expected is None else dates[dates > before[-1]]
    )[:steps]
    later = later if later.tz is None else later.tz_convert(before.tz)
    if (
        len(later) < steps
        or not later.is_monotonic_increasing
        or (expected is not None and not _goes_on(before, later))
    ):
        return guessed
    return known.labelled(later).set_names(past.names)


def _goes_on(before: pd.DatetimeIndex, later: pd.DatetimeIndex) -> bool:
    """Whether `later` has the rhythm of `before`, and skips periods only if that does."""
    both = before.unique().append(later)
    old, new = spacing_of(before.unique()), spacing_of(both)
    assert old is not None and new is not None
    as_fine = old[0] == new[0] and 2 * new[1][-len(later) :].min() >= old[1].min()
    return bool(as_fine and (first_skip(both) is None or first_skip(before.unique()) is not None))
