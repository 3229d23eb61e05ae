"""Telling the columns that count time from the series, and making a time index of them."""

import re
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import InputError
from mwlse_jax.data.times.calendar import Place
from mwlse_jax.data.times.dates import readings
from mwlse_jax.data.times.weeks import dated_weeks, week_starts

_UNITS = {
    "year": "year yr yyyy jahr annee année ano año anno jaar",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month mon mth monat mois mes mese maand",
    "week": "week wk woy ew kw woche semaine semana",
    "day": "day tag jour dia día",
    "other": "weekday dow doy hour",
    "date": "date ds datum fecha datetime timestamp",
    "row": "t time period index idx id row obs no nr n step unnamed",
}
FIRST_YEAR, LAST_YEAR = 1500, 2200  # numbers outside these are not taken for years
_TELLING_ROWS = 20_000  # at each end of a column; only a column that passes there is checked whole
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
_IDENTIFIERS = {
    "id",
    "uid",
    "uuid",
    "code",
    "key",
    "fips",
    "geoid",
    "zip",
    "zipcode",
    "postcode",
    "plz",
    "ags",
    "sku",
}


def _words(name: str) -> list[str]:
    return re.findall(
        r"[^\W_]+", _JOINED.sub(r"\1 ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    )


def names_an_identifier(name: str) -> bool:
    words = _words(name)
    return (
        bool(words)
        and (words[-1] in _IDENTIFIERS or words[0] == "id")
        and unit_of(name) in (None, "row")
    )


def unit_of(name: str) -> str | None:
    """What a column's name says that it counts."""
    words = _words(name)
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
    """Whether the values advance in nearly even steps, as row numbers or serial dates do."""
    steps = np.diff(values) * np.sign(values[-1] - values[0])
    usual = np.median(steps)
    if not usual > 0 or np.mean(steps > 0) < 0.95:
        return False
    business_days = (
        values.min() > 10_000 and values.max() < 80_000 and np.mean(np.isin(steps, (1, 3))) > 0.9
    )
    even = np.mean(np.abs(steps - usual) <= 0.11 * usual) >= 0.9
    return bool(business_days or even)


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


def counts_time(name: str, values: np.ndarray, *, unnamed: bool) -> bool:
    """Whether a numeric column is a year, a week or row number, or the like."""
    unit, values = "row" if unnamed else unit_of(name), values[~np.isnan(values)]
    if unit not in (None, "row"):
        return True
    if len(values) < 4:
        return False
    if (
        unit == "row"
        and not unnamed
        and ((np.diff(values) >= 0).all() or (np.diff(values) <= 0).all())
    ):
        return True
    # Either end of a long column tells soon that it is none of these.
    ends = (values[:_TELLING_ROWS], values[-_TELLING_ROWS:])
    return any(map(_advances_like_time, ends)) and _advances_like_time(values)


def surely_counts_time(name: str, values: np.ndarray) -> bool:
    """For a table that the user means to fit as it is: the name and the values must both say so."""
    unit = unit_of(name)
    if unit in (None, "other") or len(values := values[~np.isnan(values)]) < 4:
        return False
    distinct, counts = np.unique(values, return_counts=True)
    if unit == "year":
        return are_years(distinct)
    # A long table has each of its times about as often as the others.
    long = (
        len(distinct) >= 4
        and counts.max() > 1
        and np.mean(counts == counts.max()) >= 0.8
        and _is_clock(distinct)
    )
    return bool(long) or _is_clock(values) or _is_cycle(values) or is_compact_date(distinct)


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


def is_a_time_by_itself(values: np.ndarray) -> bool:
    """Week numbers alone do not say which way time runs."""
    return not (_is_cycle(values) and not _is_clock(values)) and len(np.unique(values)) > 0.9 * len(
        values
    )
