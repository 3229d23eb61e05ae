"""Whether an index holds time labels, whatever their type, and how they go on in the same style."""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import InputError, warn
from mwlse_jax.data.times.calendar import first_skip, is_calendar, row_name
from mwlse_jax.data.times.counters import index_from_parts, unit_of
from mwlse_jax.data.times.dates import Dating, parse_dates, readings, year_and_part
from mwlse_jax.data.times.extending import following
from mwlse_jax.data.times.weeks import systems_for, week_numbers

_FIRST_YEAR, _LAST_YEAR = 1500, 2200
_ISO_STYLES = (
    "%Y-%m-%d",
    "%Y-%m",
    "%Y/%m/%d",
    "%Y/%m",
    "%Y%m%d",
    "%Y-%m-%d %H:%M:%S",
    "%Y-%m-%dT%H:%M:%S",
    "%Y-%m-%d %H:%M",
)


class Times(NamedTuple):
    values: pd.Index  # dates, periods or numbers, one for each label
    labelled: Callable[[pd.Index], pd.Index] = pd.Index  # other such values as labels of the index's own kind


def times_of(index: pd.Index) -> Times | None:
    """None for row numbers and for labels that are no times."""
    if is_calendar(index) or isinstance(index, pd.TimedeltaIndex):
        return Times(index)
    if not len(index):
        return None
    try:
        if isinstance(index, pd.MultiIndex):
            return _of_levels(index)
        if isinstance(index, pd.CategoricalIndex):
            return times_of(pd.Index(list(index), name=index.name))
        return _of_numbers(index) if index.dtype.kind in "iuf" else _of_objects(index)
    except (InputError, ValueError, TypeError, OverflowError):
        return None


def _row(row: int) -> str:
    return f"row {row}"


def _are_years(values: np.ndarray) -> bool:
    return bool(values.min() >= _FIRST_YEAR and values.max() <= _LAST_YEAR)


def _of_parts(
    years: np.ndarray, parts: np.ndarray, name: str, joined: Callable[[np.ndarray, np.ndarray], pd.Index]
) -> Times | None:
    """Years with quarters, months or weeks. `joined` makes labels of both."""
    if not _are_years(years) or parts.min() < 1 or parts.max() > 53:
        return None
    unit = unit_of(name)
    if unit not in ("quarter", "month", "week"):
        unit = "week" if parts.max() > 12 else "quarter" if parts.max() == 4 and len(parts) > 4 else "month"
    times = index_from_parts({"year": years, unit: parts}, _row, systems_for([name], None))

    def labelled(later: pd.Index) -> pd.Index:
        if not is_calendar(times):  # every year has 52 weeks
            turns = 52 * years[-1] + min(parts[-1], 52) - 1 + later.to_numpy() - times[-1]
            return joined(turns // 52, turns % 52 + 1)
        return joined(
            *(week_numbers(later) if unit == "week" else (later.year.to_numpy(), getattr(later, unit).to_numpy()))
        )

    return Times(times, labelled)


def _of_numbers(index: pd.Index) -> Times | None:
    values, name = index.to_numpy(float, na_value=np.nan), str(index.name or "")
    counts_rows = values.min() < _FIRST_YEAR and name.lower() not in ("t", "time", "period", "ds", "date")
    if np.isnan(values).any() or counts_rows:
        return None
    if values.max() <= _LAST_YEAR or (values % 1).any():
        return Times(index) if values.max() <= _LAST_YEAR or name else None
    whole = values.astype(np.int64)
    if _are_years(whole // 10_000):
        dates = pd.to_datetime(whole.astype(str), format="%Y%m%d")
        return Times(dates, lambda later: pd.Index(later.strftime("%Y%m%d").astype(np.int64)))
    base = 10 if whole.max() < 100_000 else 100
    if base == 10 and (whole % 10).max() > 4:
        return None
    return _of_parts(
        whole // base, whole % base, name, lambda year, part: pd.Index(year.astype(np.int64) * base + part)
    )


def _of_levels(index: pd.MultiIndex) -> Times | None:
    levels = [index.get_level_values(level).to_numpy() for level in range(index.nlevels)]
    if any(level.dtype.kind not in "iu" for level in levels) or len(levels) > 3 or len(levels) < 2:
        return None
    if (
        index.names[1] is not None
        and unit_of(str(index.names[1])) in (None, "row")
        and index.names[0] != index.names[1]
    ):
        return None
    if len(levels) == 2:
        return _of_parts(
            levels[0].astype(np.int64),
            levels[1].astype(np.int64),
            str(index.names[1]),
            lambda *both: pd.MultiIndex.from_arrays(both),
        )
    dates = index_from_parts(dict(zip(("year", "month", "day"), levels, strict=True)), _row)
    return Times(dates, lambda later: pd.MultiIndex.from_arrays([later.year, later.month, later.day]))


def _of_objects(index: pd.Index) -> Times | None:
    first = index[0]
    if isinstance(first, datetime.datetime | np.datetime64):
        return Times(pd.to_datetime(index, utc=getattr(first, "tzinfo", None) is not None))
    if isinstance(first, datetime.date):
        return Times(pd.to_datetime(index), lambda later: pd.Index(later.date))
    if isinstance(first, pd.Period):
        return Times(pd.PeriodIndex(index))
    if not isinstance(first, str):
        return _of_numbers(index.astype(float))
    if re.fullmatch(r"\d{4,8}", first):
        numbers = _of_numbers(index.astype(np.int64))
        return numbers and Times(numbers.values, lambda later: numbers.labelled(later).astype(str))
    if (season := re.fullmatch(r"(\d{4})([-/])(\d\d|\d{4})", first)) and (years := _seasons(index)) is not None:
        digits = len(season[3])
        return Times(years, lambda later: pd.Index([f"{year}{season[2]}{str(year + 1)[-digits:]}" for year in later]))
    if not readings(first):
        return None
    cells = [str(label) for label in index]
    dates = parse_dates(str(index.name), cells, _row, Dating())
    return Times(dates, lambda later: _written_like(cells, dates, later))


def _seasons(index: pd.Index) -> pd.Index | None:
    """The first years of labels such as 2019/20."""
    years = pd.Index([int(label[:4]) for label in index])
    return years if all(str(year + 1).endswith(label[5:]) for year, label in zip(years, index, strict=True)) else None


def _written_like(cells: Sequence[str], dates: pd.DatetimeIndex, later: pd.DatetimeIndex) -> pd.Index:
    """As text where the spelling is unambiguous, else as dates."""
    if (found := year_and_part(cells[-1])) and (shape := re.fullmatch(r"\d{4}(\D+)\d+", cells[-1])):
        years, parts = (
            week_numbers(later) if found[1] == "w" else (later.year, later.quarter if found[1] == "q" else later.month)
        )
        digits = min(len(cell) for cell in cells) - 4 - len(shape[1])
        return pd.Index([f"{year}{shape[1]}{part:0{digits}d}" for year, part in zip(years, parts, strict=True)])
    style = next((style for style in _ISO_STYLES if list(dates[-2:].strftime(style)) == list(cells[-2:])), None)
    return later if style is None else later.strftime(style)


def continued(index: pd.Index, steps: int) -> pd.Index:
    """The next `steps` labels, or row numbers where the labels have no rhythm."""
    times = times_of(index) or Times(index)
    later = following(times.values, steps)
    if later is None:
        return pd.RangeIndex(len(index), len(index) + steps)
    return times.labelled(later).set_names(index.names)


def require_time_order(name: str, index: pd.Index) -> None:
    times = times_of(index)
    if times is None:
        if (
            index.dtype.kind in "iu"
            and index.has_duplicates
            and not index.is_monotonic_increasing
            and len(index) >= 2 * index.nunique()
            and index[0] == 0
        ):
            warn(
                f"The row numbers of {name} start again at {row_name(index, int(index.duplicated().argmax()))}. If "
                "several series are stacked, give each a column; if not, reset the index."
            )
        return
    values = times.values
    if values.hasnans:
        raise InputError(f"{name} has no date in row {int(values.isna().argmax())}. Fill it in or drop the row.")
    if not values.is_monotonic_increasing:
        row = row_name(index, int(np.argmax(values[1:] < values[:-1])) + 1)
        if len(values) >= 1.5 * values.nunique():
            raise InputError(
                f"{name} goes through its times again from {row}, so several series seem to be stacked. Give each a "
                "column, or add a column that names them."
            )
        sort = (
            "sort_index()"
            if times.values is index or index.sort_values().equals(index[values.argsort()])
            else "mw.to_series sorts it"
        )
        raise InputError(f"{name} is not in time order at {row}. Put the oldest row first: {sort}.")
    if values.has_duplicates:
        warn(
            f"{name} repeats a date at {row_name(index, int(values.duplicated().argmax()))}; each row counts as one "
            "period."
        )
    elif (skip := first_skip(values)) is not None:
        warn(
            f"{name} skips periods before {row_name(index, skip)}, and its rows are taken as consecutive. "
            'To treat the periods as gaps, add empty rows for them and pass missing="skip".'
        )
