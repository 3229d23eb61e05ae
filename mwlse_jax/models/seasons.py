"""Seasons and trends: covariates that a model makes for itself, for any rows."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mwlse_jax.core.arrays import as_floats
from mwlse_jax.core.errors import InputError, require_choice, require_count
from mwlse_jax.core.labels import DAYS_A_YEAR, TIME_OF_DAY, TIME_OF_YEAR, WEEKDAY, Labels
from mwlse_jax.core.limits import MOST_HARMONICS
from mwlse_jax.engine.model import Moments

_DAY_NAMES = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
FEWEST_CYCLES = 1.5  # a season that has been seen less often cannot be told from a trend

# A period in rows or a calendar word, several of them, or a mapping from each to its number of
# harmonics.
SeasonsLike = float | str | Iterable[float | str] | Mapping[float | str, int]
Seasons = tuple[tuple[float | str, int], ...]


def season_entries(given: SeasonsLike | None, default: int | None) -> list[tuple[Any, Any]]:
    """Each period with its number, unchecked."""
    listed: Iterable[Any] = [] if given is None else [given]
    if isinstance(given, Iterable) and not isinstance(given, str):
        listed = given.items() if isinstance(given, Mapping) else given
    return [entry if isinstance(entry, tuple) else (entry, default) for entry in listed]


def as_seasons(given: SeasonsLike | None) -> Seasons:
    seasons: dict[float | str, int] = {}
    for period, order in season_entries(given, 1):
        what = f"The number of harmonics of the season {period!r}"
        order = 1 if order is True else require_count(what, order, most=MOST_HARMONICS)
        if isinstance(period, str):
            require_choice(
                "A season that is no number of rows", period, (WEEKDAY, TIME_OF_DAY, TIME_OF_YEAR)
            )
        elif not as_floats("A season's period", period) >= 2 * order:
            raise InputError(
                f"A period of {period} rows has at most {max(int(period // 2), 0)} harmonics; got "
                f"{order}."
            )
        seasons[period if isinstance(period, str) else float(period)] = order
    return tuple(seasons.items())


def shown_seasons(seasons: Seasons) -> dict[float | str, int]:
    return {
        int(period) if isinstance(period, float) and period.is_integer() else period: order
        for period, order in seasons
    }


def needs_dates(seasons: Seasons) -> list[str]:
    return [period for period, _ in seasons if isinstance(period, str)]


def waves(
    turns: np.ndarray, order: int, label: str, *, period: float = np.inf
) -> dict[str, np.ndarray]:
    """Sine and cosine pairs; `turns` counts whole periods."""
    columns = {}
    for k in range(1, order + 1):
        if 2 * k != period:  # there the sine is 0 in every row
            columns[f"sin{k}_{label}"] = np.sin(2 * np.pi * k * turns)
        columns[f"cos{k}_{label}"] = np.cos(2 * np.pi * k * turns)
    return columns


def weekdays_of(times: np.ndarray) -> np.ndarray:
    return (times.astype("datetime64[D]").astype(np.int64) + 3) % 7  # 1 January 1970 was a Thursday


def season_columns(
    seasons: Seasons, trend: bool, moments: Moments, weekdays: Sequence[int]
) -> dict[str, np.ndarray]:
    """`weekdays` are those of the fitted data; the first is the reference.

    A wave of two periods is kept once.
    """
    columns, frequencies = {"trend": moments.rows.astype(float)} if trend else {}, set()
    for period, order in seasons:
        if not isinstance(period, str):
            own = waves(moments.rows / period, order, f"{period:g}", period=period)
            repeated = [
                f"{k}_{period:g}"
                for k in range(1, order + 1)
                if round(k / period, 12) in frequencies
            ]
            columns |= {name: wave for name, wave in own.items() if name[3:] not in repeated}
            frequencies |= {round(k / period, 12) for k in range(1, order + 1)}
            continue
        assert moments.times is not None
        days = (moments.times - np.datetime64("2000-01-01")) / np.timedelta64(1, "D")
        if period == WEEKDAY:
            columns |= {
                _DAY_NAMES[day]: (weekdays_of(moments.times) == day).astype(float)
                for day in weekdays[1:]
            }
        else:
            columns |= (
                waves(days, order, "day")
                if period == TIME_OF_DAY
                else waves(days / DAYS_A_YEAR, order, "year")
            )
    return columns


def season_names(seasons: Seasons, trend: bool, weekdays: Sequence[int]) -> tuple[str, ...]:
    return tuple(
        season_columns(seasons, trend, Moments(np.zeros(0), np.zeros(0, "datetime64[s]")), weekdays)
    )


def season_design(seasons: Seasons, trend: bool, moments: Moments, labels: Labels) -> Any:
    """The `season_columns` as (T, 1, k); None if there are none."""
    columns = season_columns(seasons, trend, moments, labels.weekdays)
    return np.stack(list(columns.values()), axis=1)[:, None] if columns else None


def cycles_in(period: float | str, moments: Moments) -> float:
    """How often the rows show this season."""
    if not isinstance(period, str):
        return len(moments.rows) / period
    assert moments.times is not None
    days = (moments.times[-1] - moments.times[0]) / np.timedelta64(1, "D")
    return float(days / {TIME_OF_DAY: 1, WEEKDAY: 7, TIME_OF_YEAR: DAYS_A_YEAR}[period])
