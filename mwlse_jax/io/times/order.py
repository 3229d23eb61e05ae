"""One rule for the rows of any table: each period once, oldest first, and none skipped."""

import re

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError
from mwlse_jax.core.labels import row_label, row_name
from mwlse_jax.core.tables import are_dates
from mwlse_jax.io.times.calendar import Calendar, Place
from mwlse_jax.io.times.counters import period_numbers
from mwlse_jax.io.times.recognition import calendar_of

# Rules of thumb for a mistyped time: it lies beyond a gap of `_FAR` times the span of all the
# others, with at most `_STRAYS` such times, in a table with at least `_FEWEST_STEPS` steps.
_FAR, _STRAYS, _FEWEST_STEPS = 3, 3, 4
_AS_THEY_ARE = "to take the rows as they are, pass periods='ignore' to read_series or to_series"


def check_span(times: pd.Index, place: Place) -> None:
    """Refuse a time that lies far from all others, as a mistyped year does."""
    distinct = times.unique().sort_values()
    steps = np.diff(np.asarray(distinct.asi8 if are_dates(distinct) else distinct, float))
    if len(steps) < _FEWEST_STEPS:
        return
    widest = int(steps.argmax())
    far = distinct[: widest + 1] if widest < len(steps) / 2 else distinct[widest + 1 :]
    few = len(far) <= max(_STRAYS, len(distinct) / 100)
    if few and steps[widest] > _FAR * (steps.sum() - steps[widest]):
        row, near = int(times.isin(far).argmax()), distinct.difference(far)
        raise InputError(
            f"In '{times.name}', {row_label(times[row])} on {place(row)} lies far from the other "
            f"times, which run from {row_label(near[0])} to {row_label(near[-1])}. Correct it, or "
            "drop the row."
        )


def whole_periods(calendar: Calendar, name: str, place: Place, fill: str) -> pd.Index | None:
    """The times with those that they skip; None if there are none. Repeated ones are refused.

    So are skipped ones, unless `fill` is empty. Else it is the option that makes them gaps.
    """
    times = calendar.times
    naive = isinstance(times, pd.DatetimeIndex) and not (times.tz or times.is_normalized)
    summer = " If the clocks changed there, name the time zone with zone (--zone)." * naive
    if times.has_duplicates:
        row = int(times.duplicated().argmax())
        raise InputError(
            f"In {name}, the period {row_label(times[row])} is a duplicate: it is on "
            f"{place(int((times == times[row]).argmax())).replace(' ', 's ')} and "
            f"{place(row).split()[1]}. Keep one row a period. If a column names several series, "
            "pass it as by. If each row is an event, pass count='D' or durations=True; or "
            f"{_AS_THEY_ARE} (--by, --count, --durations, --periods).{summer}"
        )
    if (skip := calendar.first_skip()) is None:
        return None
    check_span(times, place)
    if fill:
        before, after = map(row_label, calendar.labelled(calendar.distinct[skip - 1 : skip + 1]))
        raise InputError(
            f"Periods are skipped in {name} between {before} and {after}. Add their rows, or pass "
            f"{fill} to make them gaps; or {_AS_THEY_ARE} (--periods).{summer}"
        )
    return calendar.filled()


def in_time_order(
    frame: pd.DataFrame, place: Place, periods: str, empty: float | None, notes: list[str]
) -> pd.DataFrame:
    """For a table that is being read, on its times."""
    name, index, whole = f"'{frame.index.name}'", frame.index, None
    if periods != "ignore":
        whole = whole_periods(Calendar(index), name, place, "periods='fill'" * (periods != "fill"))
    if not index.is_monotonic_increasing:
        notes.append(f"The rows are sorted by {name}, oldest first.")
        frame = frame[::-1] if index.is_monotonic_decreasing else frame.sort_index(kind="stable")
    if whole is None:
        return frame
    added = "gaps" if empty is None else empty
    notes.append(f"{len(whole) - len(frame)} skipped periods are added as {added}.")
    return frame.reindex(whole, fill_value=np.nan if empty is None else empty)


def _calendar_of_labels(name: str, index: pd.Index) -> Calendar | None:
    """Labels that may be times must be read, since their order is otherwise unknown."""
    if (calendar := calendar_of(index, strict=True)) is not None:
        return calendar
    if index.dtype.kind in "iu" and index[0] == 0 and len(index) >= 2 * index.nunique():
        raise InputError(
            f"The row numbers of {name} start again at row {index.duplicated().argmax()}. If "
            "several series are stacked, give each a column; if not, use reset_index(drop=True)."
        )
    if not (isinstance(index[0], str) and re.search(r"\d", index[0])):
        return None
    if len(numbers := period_numbers(index, any_word=True)) == index.nunique():
        return Calendar(index.map(numbers))
    raise InputError(
        f"The row labels of {name}, such as {index[0]!r}, cannot be read as times. Spell them as "
        "2024-01-31, or if the rows are consecutive and oldest first, use reset_index(drop=True)."
    )


def require_time_order(name: str, index: pd.Index) -> Calendar | None:
    """The labels' calendar, if they are times."""
    if (calendar := _calendar_of_labels(name, index)) is None:
        return None
    times = calendar.times
    if times.hasnans:
        raise InputError(
            f"{name} has no date in row {int(times.isna().argmax())}. Fill it in or drop the row."
        )
    if not times.is_monotonic_increasing:
        row = row_name(index, int(np.argmax(times[1:] < times[:-1])) + 1)
        if len(times) >= 1.5 * times.nunique():
            raise InputError(
                f"{name} goes through its times again from {row}, so several series seem to be "
                "stacked. Give each a column, or add a column that names them."
            )
        by_label = index.sort_values().equals(index[times.argsort()])
        sort = "sort_index()" if by_label else "mw.to_series sorts it"
        raise InputError(f"{name} is not in time order at {row}. Put the oldest row first: {sort}.")
    return calendar


def with_gaps(name: str, frame: pd.DataFrame, missing: str) -> tuple[pd.DataFrame, np.ndarray]:
    """A table that is to be fitted, under its own labels, with an empty row for a skipped period.

    Also which rows it had. Events have no periods, so they may share a time.
    """
    settled, whole = "periods" in frame.attrs.get("settled", ()), None
    unread = settled and calendar_of(frame.index) is None
    calendar = None if unread else require_time_order(name, frame.index)
    if calendar is not None and calendar.grid is not None and not settled:
        fill = 'missing="skip"' * (missing != "skip")
        whole = whole_periods(calendar, name, "row {}".format, fill)
    if calendar is None or whole is None:
        return frame, np.ones(len(frame), bool)
    labels = calendar.labelled(whole).set_names(frame.index.names)
    filled = frame.set_axis(calendar.times).reindex(whole).set_axis(labels)
    return filled, whole.isin(calendar.times)
