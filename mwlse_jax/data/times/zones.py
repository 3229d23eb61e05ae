"""Local clocks, and finding the time zone that a table does not name."""

import datetime
import zoneinfo
from collections.abc import Iterator
from functools import cache

import numpy as np
import pandas as pd

# Many zones share their offsets. These stand for their groups, and are tried first.
_USUAL = """
    UTC Europe/London Europe/Berlin Europe/Athens America/New_York America/Chicago America/Denver
    America/Los_Angeles Australia/Sydney Pacific/Auckland
"""
_PROBES = 4  # changes of offset that a zone must share before all times are checked
_AGREEING_SHARE = 0.97  # the other days may open late
_AN_HOUR_APART = (3600, 23 * 3600)  # seconds
_SUMMER_SHIFT = pd.Timedelta(hours=1)
SHORTEST_CLOSURE = pd.Timedelta(hours=4)  # longer than a lunch break, and shorter than a night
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


@cache
def _all_zones() -> list[zoneinfo.ZoneInfo]:
    known = zoneinfo.available_timezones()
    places = sorted(name for name in known if "/" in name)
    return [zoneinfo.ZoneInfo(name) for name in (*_USUAL.split(), *places) if name in known]


def _zones_with(
    utc: pd.DatetimeIndex, shifts: pd.TimedeltaIndex, share: float
) -> Iterator[zoneinfo.ZoneInfo]:
    """The zones whose offsets at this share of the times are the `shifts`, but for a constant."""
    # Not the first row after a change: where the clocks change at midnight, that day begins at one.
    rows = np.minimum([0, *np.flatnonzero(shifts[1:] != shifts[:-1])[:_PROBES] + 2], len(utc) - 1)
    probes = list(
        zip(utc[rows].floor("s").tz_localize("UTC").to_pydatetime(), shifts[rows], strict=True)
    )
    for zone in _all_zones():
        likely = len({time.astimezone(zone).utcoffset() - shift for time, shift in probes}) == 1
        if (
            likely
            and (wall_clock(utc, zone) - utc - shifts).value_counts(normalize=True).max() >= share
        ):
            yield zone


def with_offsets(wall: pd.DatetimeIndex, offsets: pd.TimedeltaIndex) -> pd.DatetimeIndex:
    """Times in a zone that has their UTC offsets.

    If none has, days stay local days, and other times become UTC.
    """
    utc = wall - offsets
    zone = next(
        (zone for zone in _zones_with(utc, offsets, 1) if wall_clock(utc[:1], zone)[0] == wall[0]),
        None,
    )
    if zone is None and wall.is_normalized:
        return wall
    return utc.tz_localize("UTC").tz_convert(zone or "UTC")


def local_zone(dates: pd.DatetimeIndex) -> Zone:
    """The zone whose clock the dates follow.

    That is their own, with one exception. If they are kept in UTC, and each day's first row moves
    by an hour exactly when some zone changes to summer time, it is that zone.
    """
    if (dates.tz and dates.tz.utcoffset(None) is None) or dates.is_normalized:
        return dates.tz
    openings = dates[1:][dates[1:] - dates[:-1] >= SHORTEST_CLOSURE]
    hours = times_of_day(wall := openings.tz_localize(None))
    usual = hours.value_counts(normalize=True)[:2]
    if (
        len(usual) < 2
        or usual.sum() < _AGREEING_SHARE
        or abs(usual.index[0] - usual.index[1]).seconds not in _AN_HOUR_APART
    ):
        return dates.tz
    kept = hours.isin(usual.index)
    shifts = (usual.index[0] - hours[kept] + _SUMMER_SHIFT) % pd.Timedelta(days=1)
    zones = _zones_with(utc := wall_clock(openings[kept], None), shifts, _AGREEING_SHARE)
    clocks = sorted(
        ((wall_clock(utc, zone), zone) for zone in zones),
        key=lambda pair: np.mean(pair[0].hour > 0),
    )
    return next(
        (zone for local, zone in clocks if local[0].hour == 0 or local[0].day == wall[kept][0].day),
        dates.tz,
    )
