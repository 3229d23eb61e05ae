"""Event logs, with a row an event: as counts a period, or as the durations between events."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import InputError, warn
from mwlse_jax.data.times.calendar import Calendar, are_dates
from mwlse_jax.data.times.zones import SHORTEST_CLOSURE

_PERIODS = {
    "MS": "M",
    "ME": "M",
    "QS": "Q",
    "QE": "Q",
    "YS": "Y",
    "YE": "Y",
    "A": "Y",
    "H": "h",
    "d": "D",
    "w": "W",
}
# A pause is a closure if every night has one this many times the usual duration.
_CLOSURE_RATIO = 100
_SHORTEST_BREAK = pd.Timedelta(minutes=15)  # a shorter pause may be a lull


def _dates(times: pd.Index, option: str) -> pd.DatetimeIndex:
    if not are_dates(times):
        raise InputError(
            f"{option} needs the events' dates or times. Name their column with time (--time), "
            "and if it holds numbers, their time_unit (--time-unit)."
        )
    return times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times


def counts_by_period(
    times: pd.Index,
    sizes: pd.Series,
    codes: np.ndarray,
    names: Sequence[str],
    period: str,
    weeks: str | None,
) -> pd.DataFrame:
    """The sum of the events' `sizes` in each period and series; 0 where there is no event."""
    calendar, length = Calendar(_dates(times, "count")), _PERIODS.get(period, period)
    try:
        starts, rows = calendar.period_starts(
            "W-SAT" if length == "W" and weeks == "mmwr" else length
        )
    except InputError:
        raise
    except (ValueError, TypeError, ZeroDivisionError) as error:
        raise InputError(
            f'count={period!r} is no period. Use "D", "W", "M", "Q", "Y", "h" or a number of '
            'minutes, as in "15min".'
        ) from error
    sums = (
        sizes.groupby([rows, codes])
        .sum(min_count=1)
        .where(sizes.notna().groupby([rows, codes]).all())
    )
    table = sums.unstack(fill_value=0).reindex(range(len(starts)), fill_value=0)
    return table.set_axis(list(names), axis=1).set_axis(starts.rename(times.name))


def durations(times: pd.Index, notes: list[str]) -> pd.DataFrame:
    """The seconds between distinct times, each labelled with its end."""
    distinct = _dates(times, "durations").unique().sort_values()
    if len(distinct) < 2:
        raise InputError("Durations need at least two events at different times.")
    waits, ends = distinct[1:] - distinct[:-1], distinct[1:]
    notes.append(
        f"Durations between {len(distinct):,} distinct times; {len(times) - len(distinct):,} "
        "events share a time with another."
    )
    nights = np.diff(distinct.tz_localize(None).to_numpy().astype("datetime64[D]")).astype(bool)
    if nights.any() and waits[nights].min() >= max(
        _CLOSURE_RATIO * waits.median(), SHORTEST_CLOSURE
    ):
        notes.append(f"{nights.sum()} overnight closures are left out.")
        waits, ends = waits[~nights], ends[~nights]
    if len(waits) and (long := waits > max(_CLOSURE_RATIO * waits.mean(), _SHORTEST_BREAK)).any():
        warn(
            f"{long.sum()} pauses of up to {waits.max().floor('s')} count as durations; the first "
            f"ends at {ends[long][0]}. If trading was closed, drop those rows. A night is left out "
            "only if it spans midnight, so give the times on the exchange's own clock."
        )
    return pd.DataFrame(
        {"duration_seconds": (waits / pd.Timedelta(seconds=1)).to_numpy()}, index=ends
    )
