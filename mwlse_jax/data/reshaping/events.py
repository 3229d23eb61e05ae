"""Event logs, with a row an event: as counts a period, or as the durations between events."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import InputError
from mwlse_jax.base.limits import MOST_COUNTED_PERIODS
from mwlse_jax.data.times.calendar import is_calendar

_PERIODS = {"MS": "M", "ME": "M", "QS": "Q", "QE": "Q", "YS": "Y", "YE": "Y", "A": "Y", "H": "h", "d": "D", "w": "W"}
# A pause is a closure if every night has one, this long and this many times the usual duration.
_SHORTEST_CLOSURE, _CLOSURE_RATIO = pd.Timedelta(hours=4), 100


def _dates(times: pd.Index, option: str) -> pd.DatetimeIndex:
    if not is_calendar(times):
        raise InputError(f"{option} needs the events' dates or times. Name their column with time (--time).")
    return times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times


def _period_starts(dates: pd.DatetimeIndex, period: str) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """The start of each event's period, and of all periods from the first to the last."""
    if re.match("[WMQY]", period):
        periods = dates.tz_localize(None).to_period(period)
        return periods.start_time, pd.period_range(periods.min(), periods.max()).start_time
    # Days follow the clock on the wall; shorter periods must not skip or repeat an hour.
    zone = None if period.endswith("D") else dates.tz
    starts = (dates.tz_localize(None) if zone is None else dates.tz_convert("UTC")).floor(period)
    if (
        count := (starts.max() - starts.min()) / pd.Timedelta(pd.tseries.frequencies.to_offset(period).nanos)
    ) > MOST_COUNTED_PERIODS:
        raise InputError(
            f"The events span {count:,.0f} periods of {period}, and at most {MOST_COUNTED_PERIODS:,} are taken. "
            "Count by a longer one."
        )
    every = pd.date_range(starts.min(), starts.max(), freq=period)
    return (starts, every) if zone is None else (starts.tz_convert(zone), every.tz_convert(zone))


def counted(times: pd.Index, sizes: pd.Series, codes: np.ndarray, names: Sequence[str], period: str) -> pd.DataFrame:
    """The sum of the events' `sizes` in each period and series; 0 where there is no event."""
    dates = _dates(times, "count")
    try:
        starts, every = _period_starts(dates, _PERIODS.get(period, period))
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(
            f'count={period!r} is no period. Use "D", "W", "M", "Q", "Y", "h" or a number of minutes, as in "15min".'
        ) from error
    sums = sizes.groupby([starts, codes]).sum(min_count=1).where(sizes.notna().groupby([starts, codes]).all())
    return sums.unstack(fill_value=0).reindex(every, fill_value=0).set_axis(list(names), axis=1).rename_axis(times.name)


def durations(times: pd.Index, notes: list[str]) -> pd.DataFrame:
    """The seconds between distinct times, each labelled with its end."""
    distinct = _dates(times, "durations").unique().sort_values()
    if len(distinct) < 2:
        raise InputError("Durations need at least two events at different times.")
    waits, ends = distinct[1:] - distinct[:-1], distinct[1:]
    notes.append(
        f"Durations between {len(distinct):,} distinct times; {len(times) - len(distinct):,} events share a time "
        "with another."
    )
    nights = distinct[1:].date != distinct[:-1].date
    if nights.any() and waits[nights].min() >= max(_SHORTEST_CLOSURE, _CLOSURE_RATIO * waits.median()):
        notes.append(f"{nights.sum()} overnight closures are left out.")
        waits, ends = waits[~nights], ends[~nights]
    return pd.DataFrame({"duration_seconds": waits.total_seconds().to_numpy()}, index=ends)
