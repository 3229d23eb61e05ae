"""Telling the columns that count time from the series, and making a time index of them."""

import re
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError
from mwlse_jax.io.times.calendar import Place
from mwlse_jax.io.times.dates import readings
from mwlse_jax.io.times.weeks import dated_weeks, week_starts

_UNITS = {
    "year": "year yr yyyy jahr annee année ano año anno jaar",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month mon mth monat mois mes mese maand",
    "week": "week wk woy ew kw woche semaine semana",
    "day": "day tag jour dia día",
    "other": "weekday dow doy hour",
    "date": "date ds datum fecha datetime timestamp",
    "row": "t time period index idx id row obs no nr n step",
}
TIME_WORDS = ("t", "time", "period", "ds", "date")
ROW_NAMES = "row names"  # our name for a first column that the header leaves out
_ROW_NAMES = re.compile(r"row[ ._]?names?|Unnamed: 0|\.\.\.1")  # and R's and pandas'
_MAY_BE_COUNTS = ("n", "no", "nr", "obs")
_MOST = {"quarter": 4, "month": 12, "week": 53, "day": 31}  # of a part of a date
FIRST_YEAR, LAST_YEAR = 1500, 2200  # numbers outside these are not taken for years
_LEAST_STAMP = 1e8  # Unix seconds, from 1973
_TELLING_ROWS = 20_000  # of a column, which is checked whole only if these pass
_UNIT_OF_WORD = {word: unit for unit, words in _UNITS.items() for word in words.split()}
_FILLER = re.compile(
    "iso|epi|mmwr|cdc|calendar|number|num|no|nr|of|0|id|index|report|ending|start|end"
)
_JOINED = re.compile(
    "(iso|epi|mmwr|year|quarter|month|week|day|of)(?=(of)?(year|quarter|month|week))"
)
_PARTS = {("week", "year"), ("month", "year"), ("quarter", "year"), ("day", "month")}
_FINER = (["month", "day"], ["week"], ["month"], ["quarter"])  # what may go with a year, best first
_NUMBERED = re.compile(r"([^\W\d_]+)[ _.-]?(\d{1,6})")
_FEWEST_LETTERED = 8  # labels such as d1 and d2, which may as well be districts
_IDENTIFIERS = "id uid uuid code key fips geoid zip zipcode postcode plz ags sku"


def _words(name: str) -> list[str]:
    return re.findall(
        r"[^\W_]+", _JOINED.sub(r"\1 ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    )


def names_an_identifier(name: str, *, plainly: bool = False) -> bool:
    """A name such as id_theft may, but does not `plainly`."""
    words = _words(name) or [""]
    named = words[-1] in _IDENTIFIERS.split() or (words[0] == "id" and not plainly)
    return named and unit_of(name) in (None, "row")


def identifies(name: str, column: pd.Series) -> bool:
    """Whether the name and the values both say that a column is no series."""
    if not names_an_identifier(name):
        return False
    dense = column.dtype.kind in "iu" and np.ptp(column) < len(column)
    return column.nunique() == 1 or (
        column.is_unique and (dense or names_an_identifier(name, plainly=True))
    )


def unit_of(name: str) -> str | None:
    """What a column's name says that it counts."""
    words = ["row"] if _ROW_NAMES.fullmatch(name) else _words(name)
    core = [word for word in words if not _FILLER.fullmatch(word)] or words[:1] or ["row"]
    units = tuple(map(_UNIT_OF_WORD.get, core))
    if None in units or len(units) == 1:
        return None if None in units else units[0]
    return "date" if "of" not in words else units[0] if units in _PARTS else "other"


def part_of_the_year(name: str) -> str | None:
    """What follows the year in the values of a column such as yearweek."""
    return next(
        (
            unit
            for unit in map(_UNIT_OF_WORD.get, _words(name))
            if unit in ("quarter", "month", "week")
        ),
        None,
    )


def period_numbers(labels: Iterable[str], *, any_word: bool = False) -> dict[str, int]:
    """The numbers in those labels that count periods, such as d_1, d_2 or Week 1, Week 2."""
    found = {label: match for label in labels if (match := _NUMBERED.fullmatch(str(label)))}
    word = next(reversed(found.values()))[1].lower() if found else ""
    numbers = {label: int(match[2]) for label, match in found.items() if match[1].lower() == word}
    lettered = word in tuple("dwmt") and len(numbers) >= _FEWEST_LETTERED
    if any_word or lettered or word == "period" or unit_of(word) not in (None, "row"):
        return numbers
    return {}


def _is_clock(values: np.ndarray) -> bool:
    """Whether the values advance in even steps, as row numbers, serial dates and decimal years do.

    No counts grow so evenly.
    """
    steps = np.diff(values) * np.sign(values[-1] - values[0])
    if not (usual := np.median(steps)) > 0:
        return False
    even = np.isclose(steps, usual, rtol=0.15 if are_years(values) and usual < 1 else 1e-6)
    if values.min() > 10_000 and values.max() < 80_000:  # a workbook's business days or months
        even |= np.isin(steps, (1, 3) if usual == 1 else (28, 30, 31) if usual == 31 else ())
    return bool(even.mean() >= 0.9)


def are_years(values: np.ndarray) -> bool:
    return bool(values.min() >= FIRST_YEAR and values.max() <= LAST_YEAR)


def is_year(values: np.ndarray) -> bool:
    steps = np.diff(values) * (np.sign(values[-1] - values[0]) or 1)
    return bool(are_years(values) and np.isin(steps, (0, 1)).all())


def _is_cycle(values: np.ndarray) -> bool:
    """Whether the values count up and start again, as week and month numbers do."""
    if not 4 <= values.max() <= 366:
        return False
    runs = ((run, np.diff(run)) for run in (values, values[::-1]))
    return any(
        np.mean((steps == 1) | ((steps < -2) & (run[1:] <= 1))) >= 0.9 for run, steps in runs
    )


def is_compact_date(values: np.ndarray) -> bool:
    """198501, 19850131, or a year and week such as 198552."""
    steps = np.diff(values) * np.sign(values[-1] - values[0])
    if (
        np.mean(steps > 0) < 0.95
        or (values % 1 != 0).any()
        or not 150001 <= values.min() <= values.max() <= 22001231
    ):
        return False
    in_weeks = values.max() <= 220053 and (values % 100).max() <= 53
    return bool(in_weeks or all(readings(f"{value:.0f}") for value in values[:200]))


def _advances_like_time(values: np.ndarray) -> bool:
    return _is_clock(values) or is_year(values) or _is_cycle(values) or is_compact_date(values)


def _keeps_its_step(values: np.ndarray) -> bool:
    """Whether the values, where they change, mostly move on by one step, as a calendar's do."""
    steps = (steps := np.diff(values))[steps != 0]
    return len(steps) > 3 and np.unique(steps, return_counts=True)[1].max() >= 0.7 * len(steps)


def counts_time(name: str, values: np.ndarray, *, dated: bool) -> bool:
    """Whether a numeric column is a year, a week or row number, or the like.

    A name alone does not say so, since "day" may count day shifts. `dated` is whether the table has
    a column of dates.
    """
    unit, values = unit_of(name), values[~np.isnan(values)]
    stamps = unit == "date" and values.min(initial=np.inf) > (_LEAST_STAMP if dated else FIRST_YEAR)
    if stamps or (_ROW_NAMES.fullmatch(name) and not (values % 1).any()):
        return True
    if len(values) < 4:
        return unit not in (None, "row") and not dated
    if unit is None or name.lower() in _MAY_BE_COUNTS:
        return _advances_like_time(values[:_TELLING_ROWS]) and _advances_like_time(values)
    ordered = (np.diff(values) >= 0).all() or (np.diff(values) <= 0).all()
    if (unit == "year" and not dated and are_years(values)) or (
        ordered and (unit == "row" or not dated)
    ):
        return True
    # A long table has each of its times about as often as the others.
    distinct, counts = np.unique(values, return_counts=True)
    balanced = len(distinct) >= 4 and np.mean(counts == counts.max()) >= 0.8
    return (
        _keeps_its_step(values)
        or (balanced and _is_clock(distinct))
        or (len(distinct) > 1 and is_compact_date(distinct))
    )


def may_be_counts(name: str, values: np.ndarray) -> bool:
    """For a column that `counts_time`, but is not needed as the time."""
    if unit_of(name) is None:
        return bool(np.median(np.diff(values)) > 1) and not is_compact_date(values)
    known = _ROW_NAMES.fullmatch(name) or names_an_identifier(name) or unit_of(name) != "row"
    return not (known or _keeps_its_step(values) or _advances_like_time(np.unique(values)))


def parts_beside(counters: Mapping[str, np.ndarray], others: Mapping[str, np.ndarray]) -> list[str]:
    """Those of the `others` that complete a year, while it leaves rows with the same time."""
    if "year" not in map(unit_of, counters):
        return []
    parts, found = (
        {name: one for name, one in counters.items() if unit_of(name) != "row"},
        list[str](),
    )
    for unit, most in _MOST.items():
        for name in (name for name in others if unit_of(name) == unit):
            possible = np.isin(others[name], range(most + 1)).all()
            if possible and (unit != "day" or pd.DataFrame(parts).duplicated().any()):
                parts[name], found = others[name], [*found, name]
    return found


def restates(name: str, values: np.ndarray, dates: pd.DatetimeIndex) -> bool:
    """Whether a column is a part of these dates, give or take where its count begins."""
    weekdays = [dates.day_of_week, (dates.day_of_week + 1) % 7]
    parts = {
        "year": [dates.year],
        "quarter": [dates.quarter],
        "month": [dates.month],
        "week": [(dates.day_of_year + 6) // 7],
        "day": [dates.day, dates.day_of_year, *weekdays],
        "other": [dates.hour, dates.day_of_year, (dates.day + 6) // 7, *weekdays],
    }
    return any(
        np.mean(values - part == shift) >= 0.9
        or (unit_of(name) in ("year", "week") and np.mean(np.abs(values - part) <= 1) >= 0.9)
        for part in parts.get(unit_of(name) or "", ())
        for shift in (-1, 0, 1)
    )


def index_from_parts(
    parts: Mapping[str, np.ndarray],
    place: Place,
    weeks: str | None = None,
    names: Iterable[str] = (),
) -> pd.Index:
    """From a year with a week, a quarter, a month, or a month and a day.

    `weeks` or the `names` may give a system.
    """
    table = pd.DataFrame(parts)
    faulty = ~((table % 1 == 0) & (table >= 0) & (table <= LAST_YEAR)).all(axis=1).to_numpy()
    if "week" not in parts and not faulty.any():
        months = table["month"] if "month" in parts else 3 * table["quarter"] - 2
        whole = table.assign(month=months, day=parts.get("day", 1))[["year", "month", "day"]]
        if not (
            faulty := (dates := pd.DatetimeIndex(pd.to_datetime(whole, errors="coerce"))).isna()
        ).any():
            return dates
    elif not faulty.any():
        if (
            starts := dated_weeks(parts["year"], parts["week"], weeks, names, or_numbered=True)
        ) is not None:
            return starts
        faulty = np.array(
            [week_starts(row[:1], row[1:], weeks or "iso") is None for row in table.to_numpy(int)]
        )
    other = ", or if it is a week 53, the week system (weeks, --weeks)" * ("week" in parts)
    raise InputError(
        f"The {' and '.join(parts)} on {place(int(faulty.argmax()))} make no date. Correct "
        f"them{other}."
    )


def index_from_several(
    counters: Mapping[str, np.ndarray], place: Place, weeks: str | None
) -> tuple[pd.Index, list[str]] | None:
    """A time index from a year column and finer ones, and the columns that it is made of."""
    named = {unit_of(name): name for name in reversed(list(counters))}
    if "year" not in named:
        years = [name for name, values in counters.items() if not unit_of(name) and is_year(values)]
        named |= {"year": years[0]} if years else {}
    finer = next((units for units in _FINER if set(units) <= set(named)), None)
    if "year" not in named or not finer:
        return None
    names = {unit: named[unit] for unit in ["year", *finer]}
    parts = {unit: counters[name] for unit, name in names.items()}
    return index_from_parts(parts, place, weeks, names.values()), list(names.values())


def unwrapped(values: np.ndarray, unit: str | None) -> np.ndarray | None:
    """Numbers that count up and start again, as those of weeks do, counted on; None for others."""
    if not np.isin(values, range(367)).all() or _is_clock(values):
        return None
    if not (_is_cycle(values) or (unit and _keeps_its_step(values))):
        return None
    forward = 1 if np.median(np.diff(values)) > 0 else -1
    run, top = values[::forward], 52 if unit == "week" else values.max()
    # A year has 52 or 53 weeks, and a month 28 to 31 days.
    lengths = np.maximum(run[:-1], 28 if unit == "day" and top > 7 else top) - values.min() + 1
    return (run + np.r_[0, np.cumsum(lengths * (np.diff(run) < 0))])[::forward]
