"""A table's calendar: the one place that decides which periods exist, and on which clock."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError
from mwlse_jax.core.labels import DAYS_A_YEAR, TIME_OF_DAY, TIME_OF_YEAR, WEEKDAY, row_label
from mwlse_jax.core.limits import MOST_FILLED_ROWS
from mwlse_jax.core.tables import are_dates
from mwlse_jax.io.times import grids
from mwlse_jax.io.times.grids import DAY, REGULAR_SHARE, WEEK, Grid, Weekly, commonest
from mwlse_jax.io.times.zones import (
    SHORTEST_CLOSURE,
    Zone,
    local_zone,
    on_clock,
    times_of_day,
    wall_clock,
)

_LONGEST_CLOSURE = 11 * DAY  # markets have closed for a week and its weekends
_RECENT_ROWS = 5  # so many last rows decide at which time of day the next is due
Place = Callable[[int], str]  # a row, as a message names it


@dataclass(frozen=True, eq=False)
class Calendar:
    """Days and longer periods follow the local clock, and hours follow elapsed time.

    A week is dated by its first day, so the weekday of `times` is also their week system.
    """

    times: pd.Index  # dates, periods or numbers, one for each row
    # Turns other such times into labels of the user's own kind.
    labelled: Callable[[pd.Index], pd.Index] = pd.Index

    @cached_property
    def distinct(self) -> pd.Index:
        in_order = self.times.is_monotonic_increasing and self.times.is_unique
        return self.times if in_order else self.times.dropna().unique().sort_values()

    @cached_property
    def zone(self) -> Zone:
        return local_zone(self.distinct) if isinstance(self.times, pd.DatetimeIndex) else None

    def clock(self, times: pd.Index | None = None) -> np.ndarray:
        """The rows' dates, or others, as the local clock shows them."""
        times = self.times if times is None else times
        dates = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
        return (wall_clock(dates, self.zone or dates.tz)).to_numpy("datetime64[us]")

    @cached_property
    def grid(self) -> Grid | None:
        """None if the times have no rhythm."""
        times = self.distinct
        if len(times) < 2 or not (are_dates(times) or times.dtype.kind in "iu"):
            return None
        if not isinstance(times, pd.DatetimeIndex):
            return Grid("number", grids.usual_step(np.diff(times.astype(np.int64))))
        wall = self.clock(times)
        if np.median(np.diff(wall)) >= DAY:
            return grids.grid_of_days(np.unique(wall.astype("datetime64[D]")))
        return grids.grid_of_times(wall, wall_clock(times, None).to_numpy())

    @cached_property
    def _grid_zone(self) -> Zone:
        """The clock that the grid is on.

        Some sources keep a UTC time of day, and only show it in local time.
        """
        assert self.grid is not None
        if self.grid.unit == "time" or self.zone is None:
            return self.zone if isinstance(self.grid, Weekly) else None
        utc, local = (
            times_of_day(wall_clock(self.distinct, zone)).nunique() for zone in (None, self.zone)
        )
        return None if utc == 1 < local else self.zone

    def _values(self, times: pd.Index) -> np.ndarray:
        assert self.grid is not None
        if self.grid.unit == "number":
            return times.astype(np.int64).to_numpy()
        wall = wall_clock(times, self._grid_zone).to_numpy()
        return wall if self.grid.unit == "time" else wall.astype("datetime64[D]")

    def _moved(self, times: pd.Index, ahead: np.ndarray) -> pd.Index:
        assert self.grid is not None
        values = self.grid.moved(self._values(times), ahead)
        if self.grid.unit == "number":
            if are_dates(times):
                return pd.PeriodIndex.from_ordinals(values, freq=times.freq)
            return pd.Index(values)
        if self.grid.unit != "time":
            values = values + commonest(
                times_of_day(wall_clock(self.distinct[-_RECENT_ROWS:], self._grid_zone))
            )
        return on_clock(
            pd.DatetimeIndex(values).as_unit(times.unit), self._grid_zone, shown_in=times.tz
        )

    @cached_property
    def skipped(self) -> np.ndarray:
        """How many periods are missing after each of the `distinct` times but the last."""
        if (
            isinstance(self.times, pd.DatetimeIndex) and self.times.freq is not None
        ) or self.grid is None:
            return np.zeros(0, int)
        missing = np.maximum(self.grid.steps(self._values(self.distinct)) - 1, 0)
        if self.grid.closes:
            wall = self.clock(self.distinct)
            pause, overnight = np.diff(wall), np.diff(wall.astype("datetime64[D]")) >= DAY
            missing[overnight & (pause >= SHORTEST_CLOSURE) & (pause < _LONGEST_CLOSURE + DAY)] = 0
        return missing

    def first_skip(self) -> int | None:
        """The place, among the `distinct` times, of the first that follows skipped periods."""
        return int((self.skipped > 0).argmax()) + 1 if self.skipped.any() else None

    def filled(self) -> pd.Index:
        """The times with those of the skipped periods."""
        times, counts = self.distinct, self.skipped
        if counts.sum() > max(MOST_FILLED_ROWS, len(times)):
            raise InputError(
                f"Filling the skipped periods would add {counts.sum():,} rows, most of them "
                f"between {row_label(times[counts.argmax()])} and "
                f"{row_label(times[counts.argmax() + 1])}. Check those times, or read them with "
                "periods='ignore' (--periods)."
            )
        ahead = np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts) + 1
        return (
            times.append(self._moved(times[:-1].repeat(counts), ahead))
            .unique()
            .sort_values()
            .rename(self.times.name)
        )

    @property
    def has_rhythm(self) -> bool:
        enough = len(self.distinct) >= REGULAR_SHARE * len(self.times)
        return self.grid is not None and enough and self.times.is_monotonic_increasing

    def following(self, steps: int) -> pd.Index | None:
        """The next `steps` times; None without a rhythm."""
        if not self.has_rhythm:
            return None
        if not isinstance(self.times, pd.DatetimeIndex) or (stated := self.times.freq) is None:
            return self._moved(self.times[-1:].repeat(steps), np.arange(1, steps + 1))
        zone = (
            None if isinstance(stated, pd.offsets.Tick) and stated.rule_code != "D" else self.zone
        )
        last = wall_clock(self.times[-1:], zone)[0]
        later = pd.date_range(last, periods=steps + 1, freq=stated)[1:]
        return on_clock(later, zone, shown_in=self.times.tz)

    def neighbours(self, holidays: int) -> pd.Index | None:
        """The times just before and after; None unless a rhythm is kept throughout.

        A calendar that has closures first passes over so many `holidays`.
        """
        if self.grid is None or self.skipped.any() or len(self.distinct) < _RECENT_ROWS:
            return None
        ahead = 1 + holidays * self.grid.closes
        return self._moved(self.distinct[[0, -1]], np.array([-ahead, ahead]))

    def goes_on_with(self, later: pd.DatetimeIndex) -> bool:
        """Whether `later` keeps the rhythm, and skips periods only if the rows so far do."""
        both = Calendar(self.distinct.append(later))
        if self.grid and self.grid.unit == "time":
            clock = both.clock()
        else:
            clock = both.clock().astype("datetime64[D]")
        old, new = np.split(np.diff(clock), [len(self.distinct) - 1])
        alike = (
            both.grid
            and self.grid
            and both.grid.unit == self.grid.unit
            and 2 * new.min() >= old.min()
        )
        return bool(alike and (self.skipped.any() or not both.skipped.any()))

    def seasons(self) -> list[float | str]:
        """The likely seasons at this spacing, shortest first: periods in rows, or words."""
        if not isinstance(self.times, pd.DatetimeIndex) or len(self.distinct) < 2:
            if isinstance(self.times, pd.PeriodIndex):
                return Calendar(self.times.to_timestamp()).seasons()
            return []
        if (grid := self.grid) is None or grid.unit == "time":
            return [TIME_OF_DAY, WEEKDAY] if np.ptp(self.clock()) > 2 * WEEK else [TIME_OF_DAY]
        if grid.unit == "part of a month" or (grid.unit == "day" and grid.step == DAY):
            return [WEEKDAY, TIME_OF_YEAR] if grid.unit == "day" else [TIME_OF_YEAR]
        rows = 12 / grid.step if grid.unit == "month" else DAYS_A_YEAR / (grid.step / DAY)
        return [round(float(rows), 2)] if rows >= 2 else []

    def rows_in(self, season: float | str) -> float | None:
        """How many rows a season has; None if that varies much."""
        if not isinstance(season, str) or season == TIME_OF_YEAR or not self.has_rhythm:
            return None if isinstance(season, str) else season
        wall = pd.DatetimeIndex(self.clock())
        return int(
            times_of_day(wall).nunique() * (wall.day_of_week.nunique() if season == WEEKDAY else 1)
        )
