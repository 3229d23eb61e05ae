"""Telling the columns that count time from the series, and putting the rows in time order."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import InputError
from mwlse_jax.data.calendar import first_skip, row_label, with_skipped_periods
from mwlse_jax.data.files.dates import readings

_UNITS = {
    "year": "year yr yyyy jahr annee année ano año anno jaar",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month mon mth monat mois mes mese maand",
    "week": "week wk epiweek isoweek kw woche semaine semana",
    "day": "day tag jour dia día",
    "other": "weekday dow doy hour",
    "date": "date datum fecha datetime timestamp yearmonth yearweek",
    "row": "t time period index idx id row obs no nr n step unnamed",
}
_FILLER = {
    "iso",
    "epi",
    "mmwr",
    "calendar",
    "number",
    "num",
    "no",
    "nr",
    "of",
    "0",
    "id",
    "index",
    "report",
    "ending",
    "start",
    "end",
}
REVERSED = "The newest row comes first, so the rows are reversed."
_EXCEL_EPOCH = pd.Timestamp("1899-12-30")


def unit_of(name: str) -> str | None:
    """What a column's name says that it counts."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    core = [word for word in words if word not in _FILLER] or words[:1] or ["row"]
    units = [next((unit for unit, known in _UNITS.items() if word in known.split()), None) for word in core]
    return None if None in units else units[0] if len(units) == 1 or "of" in words else "date"


def _is_clock(values: np.ndarray) -> bool:
    """Whether the values advance in (nearly) even steps, as a row number, a decimal year or a serial date does."""
    steps = np.diff(values) * np.sign(values[-1] - values[0])
    usual = np.median(steps)
    if not usual > 0 or np.mean(steps > 0) < 0.95:
        return False
    business_days = values.min() > 10_000 and values.max() < 80_000 and np.mean(np.isin(steps, (1, 3))) > 0.9
    even = np.mean(np.abs(steps - usual) <= 0.11 * usual) >= 0.9
    return bool(business_days or even)


def is_year(values: np.ndarray) -> bool:
    steps = np.diff(values) * (np.sign(values[-1] - values[0]) or 1)
    return bool(values.min() >= 1500 and values.max() <= 2200 and np.isin(steps, (0, 1)).all())


def _is_cycle(values: np.ndarray) -> bool:
    """Whether the values count up and start again, as week and month numbers do."""
    if not 4 <= values.max() <= 366:
        return False
    for run in (values, values[::-1]):
        steps = np.diff(run)
        if np.mean((steps == 1) | ((steps < -2) & (run[1:] <= 1))) >= 0.9:
            return True
    return False


def _is_compact_date(values: np.ndarray) -> bool:
    """198501, 19850131, or a year and week such as 198552."""
    steps = np.diff(values) * np.sign(values[-1] - values[0])
    if np.mean(steps > 0) < 0.95 or (values % 1 != 0).any() or not 150001 <= values.min() <= values.max() <= 22001231:
        return False
    in_weeks = values.max() <= 220053 and (values % 100).max() <= 53
    return bool(in_weeks or all(readings(f"{value:.0f}") for value in values[:200]))


def counts_time(name: str, values: np.ndarray, *, unnamed: bool) -> bool:
    """Whether a numeric column is a year, a week or row number, or the like."""
    unit, values = "row" if unnamed else unit_of(name), values[~np.isnan(values)]
    if unit not in (None, "row"):
        return True
    if len(values) < 4:
        return False
    if unit == "row" and not unnamed and ((np.diff(values) >= 0).all() or (np.diff(values) <= 0).all()):
        return True
    return _is_clock(values) or is_year(values) or _is_cycle(values) or _is_compact_date(values)


def _from_parts(parts: dict[str, np.ndarray], lines: Sequence[int]) -> pd.DatetimeIndex:
    dates = []
    for row, line in enumerate(lines):
        try:
            part = {unit: int(values[row]) for unit, values in parts.items()}
            if "week" in part and "day" not in part:
                dates.append(datetime.date.fromisocalendar(part["year"], part["week"], 1))
            else:
                dates.append(
                    datetime.date(part["year"], part.get("month", 3 * part.get("quarter", 1) - 2), part.get("day", 1))
                )
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"The {' and '.join(parts)} on line {line} make no date ({error}). Correct them."
            ) from error
    return pd.DatetimeIndex(dates)


def _numbered_weeks(years: np.ndarray, weeks: np.ndarray) -> pd.Index | None:
    """Row numbers, if the weeks follow on but not by the ISO calendar: many tables give every year 52."""
    order = np.lexsort((weeks, years))
    year, week = years[order], weeks[order]
    follows = np.where(
        np.diff(year) == 0, np.diff(week) == 1, (np.diff(year) == 1) & (week[1:] <= 1) & (week[:-1] >= 52)
    )
    return pd.Index(np.argsort(order)) if follows.all() else None


def index_from_counters(counters: dict[str, np.ndarray], lines: Sequence[int]) -> tuple[pd.Index, list[str]] | None:
    """A time index from numeric columns, and the columns that it is made of."""
    named = {unit_of(name): name for name in reversed(counters)}
    if "year" not in named:
        years = [name for name, values in counters.items() if not unit_of(name) and is_year(values)]
        named |= {"year": years[0]} if years else {}
    finer = next(
        (units for units in (["month", "day"], ["week"], ["month"], ["quarter"]) if set(units) <= set(named)), None
    )
    if "year" in named and finer:
        parts = {unit: counters[named[unit]] for unit in ["year", *finer]}
        weeks = _numbered_weeks(parts["year"], parts["week"]) if "week" in parts else None
        try:
            dates = _from_parts(parts, lines)
        except InputError:
            if weeks is None:
                raise
            return weeks, [named[unit] for unit in parts]
        regular = weeks is None or first_skip(dates.sort_values()) is None
        return dates if regular else weeks, [named[unit] for unit in parts]
    for name, values in sorted(
        counters.items(), key=lambda item: unit_of(item[0]) in ("row", None) and not is_year(item[1])
    ):
        if not np.isnan(values).any() and not _is_cycle_only(values) and len(np.unique(values)) > 0.9 * len(values):
            return _index_from(name, values, lines), [name]
    return None


def _is_cycle_only(values: np.ndarray) -> bool:
    return _is_cycle(values) and not _is_clock(values)


def _index_from(name: str, values: np.ndarray, lines: Sequence[int]) -> pd.Index:
    if len(values) > 1 and _is_compact_date(np.sort(values)):
        if values.min() > 1e7:
            return pd.to_datetime(values.astype(np.int64).astype(str), format="%Y%m%d")
        unit = "month" if (values % 100).max() <= 12 else "week"
        found = index_from_counters({"year": values // 100, unit: values % 100}, lines)
        assert found is not None
        return found[0]
    if unit_of(name) in ("date", "month", "week", "day", "quarter") and values.min() > 3_000 and values.max() < 80_000:
        return _EXCEL_EPOCH + pd.to_timedelta(values, unit="D").round("s")
    if unit_of(name) == "date" and values.min() > 1e8:
        return pd.to_datetime(values, unit="s" if values.max() < 1e10 else "ms")
    return pd.Index(values.astype(np.int64) if (values % 1 == 0).all() else values)


def in_time_order(frame: pd.DataFrame, lines: Sequence[int], periods: str, notes: list[str]) -> pd.DataFrame:
    name, index = frame.index.name, frame.index
    if index.has_duplicates and periods != "ignore":
        row = int(index.duplicated().argmax())
        raise InputError(
            f"The period {row_label(index[row])} is a duplicate: "
            f"it is on lines {lines[int((index == index[row]).argmax())]} and "
            f"{lines[row]}. Keep one row a period, with a column for each series, or pass periods='ignore' (--periods)."
        )
    if not index.is_monotonic_increasing:
        reverse = index.is_monotonic_decreasing
        notes.append(REVERSED if reverse else f"The rows are sorted by '{name}'.")
        frame = frame.iloc[::-1] if reverse else frame.sort_index(kind="stable")
    skip = first_skip(frame.index)
    if skip is None or periods == "ignore":
        return frame
    if periods == "check":
        raise InputError(
            f"Periods are skipped in '{name}' between {row_label(frame.index[skip - 1])} and "
            f"{row_label(frame.index[skip])}. "
            "Add their rows, or pass periods='fill' to make them gaps or periods='ignore' (--periods)."
        )
    whole = with_skipped_periods(frame.index)
    notes.append(f"{len(whole) - len(frame)} skipped periods are added as gaps.")
    return frame.reindex(whole)
