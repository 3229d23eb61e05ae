"""`HoltWinters`: exponential smoothing with a trend, seasons and holidays."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from mwlse_jax.core.arrays import as_floats
from mwlse_jax.core.errors import InputError, require_choice, require_count
from mwlse_jax.core.labels import TIME_OF_DAY, TIME_OF_YEAR, WEEKDAY, Labels
from mwlse_jax.core.types import Numeric
from mwlse_jax.engine.families import FAMILIES
from mwlse_jax.engine.model import Model, Moments, side_by_side
from mwlse_jax.engine.recursion import Recursion
from mwlse_jax.models.holt_winters.recursion import Cycle, HoltWintersRecursion
from mwlse_jax.models.seasons import (
    Seasons,
    SeasonsLike,
    needs_dates,
    season_entries,
    shown_seasons,
    weekdays_of,
)
from mwlse_jax.storage import stored

TIME_OF_WEEK = "time of week"
_USUAL_SLOTS = {WEEKDAY: 7, TIME_OF_DAY: 24, TIME_OF_WEEK: 168, TIME_OF_YEAR: 52}
MOST_SLOTS = 7 * 24 * 60  # the minutes of a week
# A day recurs by its date, as the nth such weekday of its month, or as the nth last.
_HOLIDAYS = (Cycle(12 * 31, 365, True), *[Cycle(12 * 7 * 5, 365, True)] * 2)


def _with_slots(given: SeasonsLike | None) -> Seasons:
    """From the shortest."""
    seasons: dict[float | str, int] = {}
    for period, slots in season_entries(given, None):
        if isinstance(period, str):
            require_choice("A season that is no number of rows", period, _USUAL_SLOTS)
        elif not (period := float(as_floats("A season's period", period))) >= 2:
            raise InputError(f"A season's period must be at least 2 rows; got {period:g}.")
        usual = _USUAL_SLOTS[period] if isinstance(period, str) else round(period)
        what = f"The number of slots of the season {period!r}"
        seasons[period] = require_count(what, usual if slots is None else slots, 2, most=MOST_SLOTS)
    return tuple(sorted(seasons.items(), key=lambda season: season[1]))


def _slots_of(period: float | str, count: int, moments: Moments) -> np.ndarray:
    if not isinstance(period, str):
        return np.floor(moments.rows * count / period + 0.5) % count
    times = moments.times
    assert times is not None
    if period != TIME_OF_YEAR:
        seconds = 86_400 * (1 if period == TIME_OF_DAY else 7)
        since_a_monday = (times - np.datetime64("2001-01-01")) // np.timedelta64(1, "s")
        return np.asarray(since_a_monday % seconds * count // seconds)
    if 12 % count == 0:
        return _months(times) * count // 12
    # Counted back from New Year, the week of Christmas always has the same slot.
    new_year = times.astype("datetime64[Y]") + np.timedelta64(1, "Y")
    return _days_to(new_year, times) * count // 364 % count


def _months(times: np.ndarray) -> np.ndarray:
    return times.astype("datetime64[M]").astype(np.int64) % 12


def _days_to(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    return (later.astype("datetime64[D]") - earlier.astype("datetime64[D]")).astype(np.int64)


def _holiday_slots(moments: Moments) -> list[np.ndarray]:
    times = moments.times
    assert times is not None
    month, first = times.astype("datetime64[M]"), (7 * _months(times) + weekdays_of(times)) * 5
    day, left = _days_to(times, month), _days_to(month + np.timedelta64(1, "M"), times) - 1
    return [31 * _months(times) + day, first + day // 7, first + left // 7]


@stored
@dataclass(frozen=True, kw_only=True, repr=False)
class HoltWinters(Model):
    r"""Multiplicative exponential smoothing, with rates that all series share.

    $$λ_t = ℓ_{t-1} \exp(φ b_{t-1} + D x_t) \prod_k s_k[\text{slot}_k(t)]$$

    Each row moves the level ℓ, the trend b and the factor s of its slot in each cycle towards what
    was observed, at the rates `level`, `trend` and `season`; φ is the `damping`. A lone outlier is
    winsorised. The factors are shrunk towards the panel's and towards 1, as far as they have
    proved to be noise. The shortest cycle's first rows only start its factors.

    Args:
        seasons: one or several of a period in rows, "weekday", "time of day" (24 slots), "time of
            week" (168) and "time of year" (52). A dict gives the number of slots, as in
            `{"time of day": 48}`. A longer cycle learns what the shorter ones leave.
        holidays: whether daily data have days that recur each year, by their date or as, say, the
            last Monday of May. They are learnt from the data.
        trend: whether there is a damped trend.
        family: "poisson" for counts, or "exponential" for positive data.

    Example:
        >>> import mwlse_jax as mw
        >>> fit = mw.fit(mw.HoltWinters(seasons=12, trend=False), mw.datasets.meningococcal())
        >>> fit.converged, list(fit.params.index)
        (True, ['level', 'season'])
    """

    seasons: Any = ()
    holidays: bool = False
    trend: bool = True
    family: str = "poisson"

    def __post_init__(self) -> None:
        require_choice("family", self.family, ("poisson", "exponential"))
        for name in ("holidays", "trend"):
            if not isinstance(value := getattr(self, name), bool):
                raise InputError(f"{name} must be True or False; got {value!r}.")
        vars(self).update(seasons=_with_slots(self.seasons))

    def __repr__(self) -> str:
        shown = vars(self) | {"seasons": shown_seasons(self.seasons)}
        changed = [one.name for one in fields(self) if getattr(self, one.name) != one.default]
        return f"HoltWinters({', '.join(f'{name}={shown[name]!r}' for name in changed)})"

    @property
    def calendar(self) -> list[str]:
        return needs_dates(self.seasons) + ["holidays"] * self.holidays

    def design(
        self, labels: Labels, moments: Moments, exog: Numeric | None, exposure: Numeric | None
    ) -> Any:
        slots = [_slots_of(period, count, moments) for period, count in self.seasons]
        slots += _holiday_slots(moments) if self.holidays else []
        return side_by_side([np.array(slots, float).T[:, None] if slots else None, exog])

    def bind(self, labels: Labels, nonnegative: bool | None = None) -> Recursion:
        cycles = tuple(
            Cycle(slots, slots if isinstance(period, str) else round(period))
            for period, slots in self.seasons
        )
        cycles += _HOLIDAYS * self.holidays
        family, d = FAMILIES[self.family], len(labels.series)
        return HoltWintersRecursion(family, d, cycles, self.trend, len(labels.exog))
