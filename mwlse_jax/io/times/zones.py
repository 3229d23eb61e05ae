"""Local clocks."""

import datetime
import hashlib
import io
import struct
import zoneinfo

import numpy as np
import pandas as pd
from dateutil import tz

from mwlse_jax.core.errors import InputError

SHORTEST_CLOSURE = pd.Timedelta(hours=4)  # longer than a lunch break, and shorter than a night
_HOUR, _DAY = datetime.timedelta(hours=1), 86_400
_MOST_CHANGES = 255  # that a TZif file can number
_EARLIEST = -(2**31)  # of its seconds
Zone = datetime.tzinfo | None  # None stands for UTC


def wall_clock(dates: pd.DatetimeIndex, zone: Zone) -> pd.DatetimeIndex:
    """What a clock in `zone` shows."""
    if dates.tz is None and zone is None:
        return dates
    return (dates if dates.tz else dates.tz_localize("UTC")).tz_convert(zone).tz_localize(None)


def on_clock(wall: pd.DatetimeIndex, zone: Zone, *, shown_in: Zone) -> pd.DatetimeIndex:
    """The first instants at which a clock in `zone` shows these times, or has passed them."""
    first = np.ones(len(wall), bool)
    return wall.tz_localize(zone or "UTC", ambiguous=first, nonexistent="shift_forward").tz_convert(
        shown_in
    )


def times_of_day(wall: pd.DatetimeIndex) -> pd.TimedeltaIndex:
    return pd.TimedeltaIndex(wall.to_numpy() - wall.to_numpy().astype("datetime64[D]"))


def with_offsets(wall: pd.DatetimeIndex, offsets: pd.TimedeltaIndex) -> pd.DatetimeIndex:
    """The times as they are written, in a zone that has just these UTC offsets and keeps the last.

    Days stay local days. Other times become UTC if their offsets are those of several places.
    """
    if wall.is_normalized:
        return wall
    utc = (wall - offsets).tz_localize("UTC")
    written = pd.Series(offsets.total_seconds().astype(int), utc.as_unit("s").asi8).sort_index()
    changes = written[written.diff() != 0]
    # The first offset gets a start too, since dateutil sees no repeated hour at a table's first.
    starts, count = np.r_[_EARLIEST, changes.index[1:]], len(changes)
    if count > _MOST_CHANGES or np.diff(starts).min(initial=_DAY) < _DAY or starts[-1] >= 2**31:
        return utc
    # A TZif file (RFC 8536) is the one form in which pandas takes a table of offsets.
    sizes = (0, 0, 0, count, count, 1)
    table = struct.pack(f">4s16x6l{count}l{count}B", b"TZif", *sizes, *starts, *range(count))
    table += b"".join(struct.pack(">lbB", offset, 0, 0) for offset in changes) + b"\0"
    # pandas tells such zones apart by their names, and Parquet stores what follows "zoneinfo/".
    name = f"offsets {hashlib.sha256(table).hexdigest()[:8]}/zoneinfo/UTC"
    return utc.tz_convert(tz.tzfile(io.BytesIO(table), name))


def in_zone(times: pd.Index, name: str) -> pd.DatetimeIndex:
    """Times without an offset are taken to be on that zone's clock."""
    try:
        zone = zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        raise InputError(f'zone={name!r} is not known. Name one such as "Europe/Paris".') from None
    if not isinstance(times, pd.DatetimeIndex):
        raise InputError("zone needs dates or times of day. Leave it out.")
    if times.tz is not None:
        return times.tz_convert(zone)
    # Of the hour that autumn repeats, the earlier half of a time's rows is summer time.
    runs = times.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").notna().cumsum()
    order = np.arange(len(times)) * (1 if times[0] <= times[-1] else -1)
    rows = pd.Series(order).groupby([times, runs])  # each stacked series has a run of its own
    summer = (rows.rank() <= (rows.transform("size") + 1) // 2).to_numpy()
    return times.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")


def local_zone(dates: pd.DatetimeIndex) -> Zone:
    """The dates' own zone, unless they are midnights that summer time moves to the day before."""
    if (dates.tz is None or dates.tz.utcoffset(None) is not None) and not dates.is_normalized:
        hours = times_of_day(wall_clock(dates, dates.tz)).unique() / _HOUR
        if set(hours) == {23, 0}:
            return datetime.timezone((dates[0].utcoffset() or 0 * _HOUR) + _HOUR)
    return dates.tz
