"""Event logs, with a row an event: as counts a period, or as the durations between events."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError, listing
from mwlse_jax.core.labels import row_label
from mwlse_jax.core.limits import MOST_COUNTED_PERIODS
from mwlse_jax.io.reshaping.source import Source
from mwlse_jax.io.times.calendar import Calendar
from mwlse_jax.io.times.grids import DAY, WEEK
from mwlse_jax.io.times.zones import on_clock

_PERIODS = {"A": "Y", "H": "h", "d": "D", "w": "W"} | {a + b: a for a in "MQY" for b in "SE"}
_INSTRUMENT = re.compile(
    r"(.*[_ ])?(sym(bol)?|ticker|instrument|isin|cusip|permno|ric|secid|security|stock|"
    r"contract|pair)([_ ]?(root|id|code|name))?",
    re.IGNORECASE,
)
_PRICE = re.compile("price|bid|ask", re.IGNORECASE)
# Labels name instruments if log prices spread by so much, and nine tenths of that between them.
_LEAST_SPREAD, _WITHIN = 0.02, 0.3
# A pause is this many times the upper quartile of the waits, which one exponential wait in 60,000
# is. It may be a closure from the first length on, and is doubtful from the second.
_PAUSE, _SHORTEST_CLOSURE, _SHORTEST_DOUBT = 8, np.timedelta64(10, "m"), np.timedelta64(15, "m")
_DOUBTFUL = 100  # times the mean wait
_SLOT, _CLOSED_SHARE = np.timedelta64(5, "m"), 0.8  # closed on this share of the days, or weeks
_HOLIDAY_SHARE = 0.07  # of a period's open days: one in a month, and none in a week
_CHANCE = 3  # by which a log's ends may lack events, in units of its 90th percentile


def require_one_instrument(source: Source, taken: Collection[str]) -> None:
    frame = source.frame.iloc[:: len(source.frame) // 10_000 + 1]
    prices = [name for name in source.of_kind("number") if _PRICE.search(name)][:1]
    prices = [name for name in prices if name not in source.faults and (frame[name] > 0).all()]
    for name in (name for name in source.of_kind("text", "number") if name not in taken):
        if named := _INSTRUMENT.fullmatch(name):
            labels = source.frame[name].dropna().unique()
        elif prices and source.kinds[name] == "text" and frame[name].nunique() < len(frame) / 10:
            labels, logs = frame[name].dropna().unique(), np.log(frame[prices[0]].astype(float))
            within = (logs - logs.groupby(frame[name], observed=True).transform("mean")).std()
            named = logs.std() > _LEAST_SPREAD and within < _WITHIN * logs.std()
        if named and len(labels) > 1:
            raise InputError(
                f"Column '{name}' names several instruments: {listing(labels)}. Pass by='{name}', "
                f"and for durations also the one to take, as columns='{labels[0]}' (--by, "
                "--columns). To merge their events, pass by=[] (--by '')."
            )


def _period_edges(calendar: Calendar, period: str) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """The starts of the periods that cover the times, with the last one's end; and the times."""
    wall, times = pd.DatetimeIndex(calendar.clock()), calendar.times
    if period.lstrip("0123456789").startswith(tuple("WMQY")):
        periods = pd.period_range(wall.min(), wall.max(), freq=period)
        return periods.append(periods[-1:] + 1).start_time, wall
    step = pd.Timedelta(pd.tseries.frequencies.to_offset(period).nanos)
    first = wall.min().floor(period)
    if not 0 <= (count := (wall.max() - first) / step) <= MOST_COUNTED_PERIODS:
        raise InputError(
            f"The events span {count:,.0f} periods of {period}, and at most "
            f"{MOST_COUNTED_PERIODS:,} are taken. Count by a longer one."
        )
    edges = pd.date_range(first, wall.max() + step, freq=step)
    if step >= DAY or times.tz is None:
        return edges, wall
    if step > pd.Timedelta(hours=1):
        return on_clock(edges, times.tz, shown_in=times.tz).unique(), times
    first = times.min() - (wall.min() - first)
    return pd.date_range(first, times.max() + step, freq=step), times


def _covered_in_part(edges: pd.DatetimeIndex, times: pd.DatetimeIndex) -> list[bool]:
    """For the first and the last period.

    Regular rows show it exactly. A log of events must lack them for longer than other periods do at
    that end, and than chance allows.
    """
    times = times.unique().sort_values()
    holidays = int(_HOLIDAY_SHARE * len(times) / (len(edges) - 1))
    if (beside := Calendar(times).neighbours(holidays)) is not None:
        return [beside[0] >= edges[0], beside[1] < edges[-1]]
    if len(times) < 2:
        return [False, False]
    rows = edges.searchsorted(times, side="right") - 1
    since = pd.Series((times - edges[rows]).total_seconds()).groupby(rows).min().to_numpy()
    until = pd.Series((edges[rows + 1] - times).total_seconds()).groupby(rows).min().to_numpy()
    wait = np.quantile((times[1:] - times[:-1]).total_seconds(), 0.9)
    partial = []
    for own, others in ((since[0], since[1:]), (until[-1], until[:-1])):
        usual, high = np.quantile(others, [0.5, 0.9]) if len(others) else (0, 0)
        partial.append(own > usual + _CHANCE * max(high - usual, wait))
    return partial


def counts_by_period(
    times: pd.DatetimeIndex,
    sizes: pd.DataFrame,
    codes: np.ndarray,
    period: str,
    weeks: str | None,
    notes: list[str],
) -> pd.DataFrame:
    """The sums of the events' `sizes` in each whole period: a column for each size and code."""
    length = _PERIODS.get(period, period)
    try:
        edges, local = _period_edges(
            Calendar(times), "W-SAT" if length == "W" and weeks == "mmwr" else length
        )
    except InputError:
        raise
    except (ValueError, TypeError, ZeroDivisionError) as error:
        raise InputError(
            f'count={period!r} is no period. Use "D", "W", "M", "Q", "Y", "h" or a number of '
            'minutes, as in "15min".'
        ) from error
    cells = [edges.searchsorted(local, side="right") - 1, codes]
    sums = sizes.groupby(cells).sum(min_count=1).where(sizes.notna().groupby(cells).all())
    table = sums.unstack(fill_value=0).reindex(range(len(edges) - 1), fill_value=0)
    table, partial = table.set_axis(edges[:-1].rename(times.name)), _covered_in_part(edges, local)
    notes.append(f"{len(times):,} events are summed by period ({period}).")
    if left := listing(dict.fromkeys(map(row_label, table.index[[0, -1]][partial]))):
        notes.append(f"Left out, since the data cover them only in part: periods from {left}.")
    if not len(table := table.iloc[int(partial[0]) : len(table) - partial[1]]):
        raise InputError(f"The data cover no whole period of {period}. Count by a shorter one.")
    return table


def _closures(wall: np.ndarray, pauses: np.ndarray) -> np.ndarray:
    """The pauses that hold a time of the day, or of the week, that nearly always has one."""
    slots = np.arange(wall[0].astype("datetime64[D]"), wall[-1], _SLOT)
    slots = slots[slots > wall[0]]
    waits, closed = np.searchsorted(wall, slots) - 1, np.zeros(len(pauses), bool)
    for cycle in (DAY, WEEK):
        places = (slots - np.datetime64(0, "D")) % cycle // _SLOT
        # A weekend passes each time of day several times, and counts once.
        weights = 1 / np.ceil(np.maximum(np.diff(wall), _SLOT) / cycle)[waits]
        passed, paused = (np.bincount(places, weights * one) for one in (1, pauses[waits]))
        # One night is enough to show a closure, as it holds midnight.
        often = (passed > 1) | ((np.arange(len(passed)) == 0) & (cycle == DAY))
        closed[waits[(often & (paused >= _CLOSED_SHARE * passed))[places]]] = True
    return closed & pauses


def durations(times: pd.DatetimeIndex, periods: str, notes: list[str]) -> pd.DataFrame:
    """The seconds between distinct times, each labelled with its end."""
    ordered = times if times.is_monotonic_increasing else times.sort_values()
    distinct = ordered[np.r_[True, ordered[1:] != ordered[:-1]]]
    if len(distinct) < 2:
        raise InputError("Durations need at least two events at different times.")
    waits, ends = (distinct[1:] - distinct[:-1]).to_numpy(), distinct[1:]
    notes.append(
        f"Durations between {len(distinct):,} distinct times; {len(times) - len(distinct):,} "
        "events share a time with another."
    )
    if (pauses := waits >= _SHORTEST_CLOSURE).any():
        usual = np.quantile(waits, 0.75, method="lower")
        if usual < DAY and (pauses := pauses & (waits > _PAUSE * usual)).any():
            closed = _closures(distinct.tz_localize(None).to_numpy(), pauses)
            notes.append(f"{closed.sum()} closures, such as nights and lunch breaks, are left out.")
            waits, ends = waits[~closed], ends[~closed]
    seconds = waits / np.timedelta64(1, "s")
    doubtful = waits > max(_DOUBTFUL * waits.mean(), _SHORTEST_DOUBT)
    if doubtful.any() and periods == "check":
        raise InputError(
            f"The pause of {seconds[doubtful][0]:,.0f} s that ends at {ends[doubtful][0]} does not "
            "recur each day. If trading was closed, pass periods='fill' to make such pauses gaps; "
            "if they are durations, periods='ignore' (--periods). If the times are in UTC, name "
            "the exchange's time zone with zone (--zone)."
        )
    seconds[doubtful & (periods == "fill")] = np.nan
    return pd.DataFrame({"duration_seconds": seconds}, index=ends)
