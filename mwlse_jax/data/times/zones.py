"""Local clocks, and finding the time zone that a table does not name."""

import datetime
import zoneinfo
from collections.abc import Iterator
from functools import cache

import numpy as np
import pandas as pd

# Many zones share their offsets. These stand for their groups, and are tried first.
_USUAL = """UTC Europe/London Europe/Berlin Europe/Athens America/New_York America/Chicago America/Denver
    America/Los_Angeles Australia/Sydney Pacific/Auckland"""
_PROBES = 4  # changes of offset that a zone must share before all times are checked
_LONGEST_SUMMER_SHIFT = pd.Timedelta(hours=1)
Zone = datetime.tzinfo | None  # None stands for UTC


def wall_clock(dates: pd.DatetimeIndex, zone: Zone) -> pd.DatetimeIndex:
    """What a clock in `zone` shows."""
    return (dates if dates.tz else dates.tz_localize("UTC")).tz_convert(zone).tz_localize(None)


def on_clock(wall: pd.DatetimeIndex, zone: Zone, *, shown_in: Zone) -> pd.DatetimeIndex:
    """The first instants at which a clock in `zone` shows these times, or has passed them."""
    first = np.ones(len(wall), bool)
    return wall.tz_localize(zone or "UTC", ambiguous=first, nonexistent="shift_forward").tz_convert(shown_in)


def times_of_day(wall: pd.DatetimeIndex) -> pd.TimedeltaIndex:
    return wall - wall.normalize()


@cache
def _all_zones() -> list[zoneinfo.ZoneInfo]:
    known = zoneinfo.available_timezones()
    places = sorted(name for name in known if "/" in name)
    return [zoneinfo.ZoneInfo(name) for name in (*_USUAL.split(), *places) if name in known]


def _zones_with(utc: pd.DatetimeIndex, shifts: pd.TimedeltaIndex) -> Iterator[zoneinfo.ZoneInfo]:
    """The zones whose offsets at these times are the `shifts`, but for a constant."""
    rows = [0, *np.flatnonzero(shifts[1:] != shifts[:-1])[:_PROBES] + 1]
    probes = list(zip(utc[rows].floor("s").tz_localize("UTC").to_pydatetime(), shifts[rows], strict=True))
    for zone in _all_zones():
        likely = len({time.astimezone(zone).utcoffset() - shift for time, shift in probes}) == 1
        if likely and (wall_clock(utc, zone) - utc - shifts).nunique() == 1:
            yield zone


def with_offsets(wall: pd.DatetimeIndex, offsets: pd.TimedeltaIndex) -> pd.DatetimeIndex:
    """Times in a zone that has their UTC offsets. If none has, days stay local days, and other times become UTC."""
    utc = wall - offsets
    zone = next((zone for zone in _zones_with(utc, offsets) if wall_clock(utc[:1], zone)[0] == wall[0]), None)
    return wall if zone is None and wall.is_normalized else utc.tz_localize("UTC").tz_convert(zone or "UTC")


def local_zone(dates: pd.DatetimeIndex) -> Zone:
    """Their own, unless they are one local time of day kept in UTC, which moves by an hour with summer time."""
    wall = dates.tz_localize(None)
    hours = times_of_day(wall).unique()
    if len(hours) != 2 or (dates.tz and dates.tz.utcoffset(None) is None) or wall.to_series().diff().median().days < 1:
        return dates.tz
    shifts = (hours[0] - times_of_day(wall) + _LONGEST_SUMMER_SHIFT) % pd.Timedelta(days=1)
    clocks = {zone: wall_clock(dates[:1], zone)[0] for zone in _zones_with(wall_clock(dates, None), shifts)}
    midnights = [zone for zone, first in clocks.items() if first == first.normalize()]
    return next(iter(midnights or [zone for zone, first in clocks.items() if first.day == wall[0].day]), dates.tz)
