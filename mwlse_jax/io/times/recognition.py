"""The calendar of an index, whatever its labels' type, and how they go on in the same style."""

import datetime
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError
from mwlse_jax.core.tables import are_dates
from mwlse_jax.io.times.calendar import Calendar, Place
from mwlse_jax.io.times.counters import (
    FIRST_YEAR,
    LAST_YEAR,
    TIME_WORDS,
    are_years,
    index_from_parts,
    part_of_the_year,
    unit_of,
)
from mwlse_jax.io.times.dates import first_years, from_objects, parse_dates, readings, year_and_part
from mwlse_jax.io.times.weeks import week_numbers

_DAYS = ("%Y-%m-%d", "%Y-%m", "%Y/%m/%d", "%Y/%m", "%Y%m%d")
_STYLES = (*_DAYS, "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M")
_ROUNDING = 0.15  # of a period: what two decimals of a year may miss a month by
_ROW: Place = "row {}".format
_Join = Callable[[np.ndarray, np.ndarray], pd.Index]  # years and their parts as labels


def calendar_of(index: pd.Index, *, strict: bool = False) -> Calendar | None:
    """None for row numbers, and for labels that are no times. Faulty times are none either, or if
    `strict`, refused.
    """
    if are_dates(index) or isinstance(index, pd.TimedeltaIndex):
        return Calendar(index)
    index = (
        pd.Index(list(index), name=index.name) if isinstance(index, pd.CategoricalIndex) else index
    )
    if isinstance(index, pd.MultiIndex):
        read = _of_levels
    elif index.dtype.kind in "iuf":
        read = of_numbers
    else:
        read = _of_objects
    try:
        return read(index) if len(index) else None
    except (ValueError, TypeError, OverflowError) as error:
        if strict and isinstance(error, InputError):
            raise
        return None


def _of_parts(
    years: np.ndarray,
    parts: np.ndarray,
    names: list[str],
    joined: _Join,
    place: Place = _ROW,
    weeks: str | None = None,
) -> Calendar | None:
    """Years with quarters, months or weeks."""
    if not are_years(years) or parts.min() < 1 or parts.max() > 53:
        return None
    quarters = parts.max() == 4 and years.min() < years.max()
    unit = part_of_the_year(names[-1]) or (
        "week" if parts.max() > 12 else "quarter" if quarters else "month"
    )
    times = index_from_parts({"year": years, unit: parts}, place, weeks, names)

    def labelled(later: pd.Index) -> pd.Index:
        if not are_dates(times):  # every year has 52 weeks
            turns = 52 * years[-1] + min(parts[-1], 52) - 1 + later.to_numpy() - times[-1]
            return joined(turns // 52, turns % 52 + 1)
        return joined(
            *(week_numbers(later) if unit == "week" else (later.year, getattr(later, unit)))
        )

    return Calendar(times, labelled)


def _of_fractions(values: np.ndarray) -> Calendar:
    """Decimal years, as R writes them: months and quarters as dates, other even steps numbered."""
    steps = np.diff(distinct := np.unique(values))
    if not (len(steps) and are_years(values)):
        return Calendar(pd.Index(values))
    if (np.abs(12 * steps - np.maximum(np.rint(12 * steps), 1)) < _ROUNDING).all():
        months = np.floor(12 * (values - 1970) + _ROUNDING).astype(int).astype("datetime64[M]")
        return Calendar(
            pd.DatetimeIndex(months.astype("datetime64[us]")),
            lambda later: later.year + (later.month - 1) / 12,
        )
    numbers = np.r_[0, np.rint(steps / np.median(steps)).cumsum()].astype(int)
    step = np.ptp(values) / numbers[-1]
    if np.abs(distinct - distinct[0] - step * numbers).max() > 2 * _ROUNDING * step:
        return Calendar(pd.Index(values))
    times = pd.Index(numbers[np.searchsorted(distinct, values)])
    return Calendar(times, lambda later: distinct[0] + step * later)


def of_numbers(index: pd.Index, place: Place = _ROW, weeks: str | None = None) -> Calendar | None:
    """Years, or numbers such as 20211231, 202112 and 20214."""
    values, name = index.to_numpy(float, na_value=np.nan), str(index.name or "")
    once = index.is_unique or index.is_monotonic_increasing  # and not in a cycle
    named = name.lower() in TIME_WORDS or (unit_of(name) not in (None, "row") and once)
    if np.isnan(values).any() or (values.min() < FIRST_YEAR and not named):
        return None
    if (values % 1).any():
        return _of_fractions(values) if values.max() <= LAST_YEAR or name else None
    if values.max() <= LAST_YEAR:
        return Calendar(index.astype(np.int64))
    whole = values.astype(np.int64)
    if are_years(whole // 10_000):
        dates = index_from_parts(
            {"year": whole // 10_000, "month": whole // 100 % 100, "day": whole % 100}, place
        )
        return Calendar(dates, lambda later: pd.Index(later.strftime("%Y%m%d").astype(np.int64)))
    base = 10 if whole.max() < 100_000 else 100
    if base == 10 and (whole % 10).max() > 4:
        return None
    years, parts = np.divmod(whole, base)
    return _of_parts(
        years,
        parts,
        [name],
        lambda year, part: pd.Index(year, np.int64) * base + part,
        place,
        weeks,
    )


def _of_levels(index: pd.MultiIndex) -> Calendar | None:
    levels = [index.get_level_values(level).to_numpy() for level in range(index.nlevels)]
    names = index.names
    if any(level.dtype.kind not in "iu" for level in levels) or len(levels) not in (2, 3):
        return None
    if names[1] not in (None, names[0]) and unit_of(str(names[1])) in (None, "row"):
        return None
    if len(levels) == 2:
        years, parts = np.array(levels, np.int64)
        return _of_parts(
            years, parts, list(map(str, names)), lambda *both: pd.MultiIndex.from_arrays(both)
        )
    dates = index_from_parts(dict(zip(("year", "month", "day"), levels, strict=True)), _ROW)
    return Calendar(
        dates, lambda later: pd.MultiIndex.from_arrays([later.year, later.month, later.day])
    )


def _of_objects(index: pd.Index) -> Calendar | None:
    first = index[0]
    if isinstance(first, datetime.date | np.datetime64 | pd.Period):
        times = from_objects(str(index.name), index)
        return Calendar(
            times, lambda later: pd.Index(later.date) if type(first) is datetime.date else later
        )
    if not isinstance(first, str):
        return of_numbers(index.astype(float))
    if re.fullmatch(r"\d{4,8}", first):
        numbers = of_numbers(index.astype(np.int64))
        return numbers and Calendar(
            numbers.times, lambda later: numbers.labelled(later).astype(str)
        )
    if (season := re.fullmatch(r"(\d{4})([-/])(\d\d|\d{4})", first)) and (
        years := first_years(index)
    ) is not None:
        digits = len(season[3])
        return Calendar(
            years,
            lambda later: pd.Index(
                [f"{year}{season[2]}{str(year + 1)[-digits:]}" for year in later]
            ),
        )
    if not readings(first):
        return None
    cells = [str(label) for label in index]
    dates = parse_dates(str(index.name or "index"), cells, _ROW)
    if not are_dates(dates):  # Stata's weeks
        years, _, weeks = map(np.array, zip(*filter(None, map(year_and_part, cells)), strict=True))
        return _of_parts(years, weeks, ["week"], _as_stata_weeks, weeks="stata")
    return Calendar(dates, lambda later: _written_like(cells, dates, later))


def _as_stata_weeks(years: np.ndarray, weeks: np.ndarray) -> pd.Index:
    return pd.Index([f"{year}w{week}" for year, week in zip(years, weeks, strict=True)])


def _written_like(
    cells: Sequence[str], dates: pd.DatetimeIndex, later: pd.DatetimeIndex
) -> pd.Index:
    """As text where the spelling is unambiguous, else as dates."""
    if (found := year_and_part(cells[-1])) and (shape := re.fullmatch(r"\d{4}(\D+)\d+", cells[-1])):
        unit = {"q": later.quarter, "m": later.month}.get(found[1])
        years, parts = week_numbers(later) if unit is None else (later.year, unit)
        digits = min(len(cell) for cell in cells) - 4 - len(shape[1])
        return pd.Index(
            [f"{year}{shape[1]}{part:0{digits}d}" for year, part in zip(years, parts, strict=True)]
        )
    style = next(
        (style for style in _STYLES if list(dates[-2:].strftime(style)) == list(cells[-2:])), None
    )
    return later if style is None else later.strftime(style)


def continued(index: pd.Index, steps: int, calendar: Calendar | None = None) -> pd.Index:
    """The next `steps` labels, or row numbers where the labels have no rhythm.

    `calendar` is the index's, if known.
    """
    calendar = calendar or calendar_of(index) or Calendar(index)
    if (later := calendar.following(steps)) is None:
        return pd.RangeIndex(len(index), len(index) + steps)
    return calendar.labelled(later).set_names(index.names)
