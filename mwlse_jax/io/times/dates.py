"""Dates in their many spellings. Where day and month could swap, regularity decides."""

import datetime
import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError, listing
from mwlse_jax.io.times.calendar import Calendar, Place
from mwlse_jax.io.times.weeks import dated_weeks
from mwlse_jax.io.times.zones import with_offsets

# How the months begin in English, German, French, Spanish, Italian, Dutch and Portuguese.
_MONTHS = (
    "jan ene gen", "feb fev", "mar mrz maer maa mrt", "apr avr abr", "may mai mag mei",
    "jun juin giu", "jul juil lug", "aug aou ago", "sep set", "oct okt ott out", "nov",
    "dec dez dic",
)  # fmt: skip
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_ZONE = r"(?:z|utc|[a-z]{2,3}t)?(?:[+-]\d\d(?::?\d\d)?)?"  # a name such as EST is passed over
_TIME = re.compile(rf"[t\s,]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*{_ZONE}$")
_OFFSET = re.compile(
    r"(.*:\d\d(?:\.\d+)?(?:\s*[ap]m)?)\s*(?:z|(?:utc|gmt)?([+-])(\d\d):?(\d\d)?)", re.IGNORECASE
)
_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ].*)?)?")
_PART = r"(q|m|w|kw|wk|week|ew)\.?"
_ORDERS = ("ymd", "dmy", "mdy", "ym", "my")
_FIELD = r"(\d{1,4}|@\d+)"
_FIELDS = re.compile(rf"{_FIELD}[-/.,\s]+{_FIELD}(?:[-/.,\s]+{_FIELD})?\.?")


def _month_number(word: re.Match[str]) -> str:
    numbers = [
        number
        for number, starts in enumerate(_MONTHS, 1)
        if word[0].startswith(tuple(starts.split()))
    ]
    return f" @{numbers[0]} " if numbers else word[0]


def _year(digits: str) -> int:
    if len(digits) == 4:
        return int(digits)
    year = 2000 + int(digits)
    return year if year <= datetime.date.today().year + 5 else year - 100


def _from_fields(fields: Sequence[str], order: str) -> datetime.datetime | None:
    part = dict(zip(order, fields, strict=True))
    year, month, day = part["y"], part["m"], part.get("d", "1")
    named = any(field.startswith("@") for field in fields)
    if (
        not (year + day).isdigit()
        or named != month.startswith("@")
        or len(year) not in (2, 4)
        or len(day) > 2
    ):
        return None
    if len(year) == 2 and len(order) == 2 and not named:
        return None
    try:
        date = datetime.datetime(_year(year), int(month.lstrip("@")), int(day))
    except ValueError:
        return None
    return date if 1000 <= date.year <= 2260 else None


def year_and_part(cell: str) -> tuple[int, str, int] | None:
    """The year, "q", "w" or "m", and the number in labels such as 1985Q1 and W01/2022."""
    if found := re.fullmatch(rf"(\d{{4}})[-/:_\s]*{_PART}[-\s]*(\d\d?)", cell, re.IGNORECASE):
        year, kind, number = found.groups()
    elif found := re.fullmatch(rf"{_PART}\s*(\d\d?)[-/,\s]+(\d{{4}})", cell, re.IGNORECASE):
        kind, number, year = found.groups()
    else:
        return None
    return int(year), kind.lower() if kind.lower() in "qm" else "w", int(number)


def first_years(labels: Iterable[object]) -> pd.Index | None:
    """Of seasons such as 2019/20, if all the labels are those."""
    years = []
    for label in labels:
        found = re.fullmatch(r"(\d{4})[-/](\d\d|\d{4})", str(label))
        if not (found and str(int(found[1]) + 1).endswith(found[2])):
            return None
        years.append(int(found[1]))
    return pd.Index(years) if len(set(years)) > 1 else None


def _period(text: str) -> datetime.datetime | None:
    """The first day of a quarter, a month or an ISO week.

    `parse_dates` decides whether a week 53 exists.
    """
    if (found := year_and_part(text)) is None:
        return None
    year, kind, number = found
    try:
        if kind == "w":
            return datetime.datetime.fromisocalendar(
                year, min(number, 52) if number == 53 else number, 1
            )
        return datetime.datetime(year, number * 3 - 2 if kind == "q" else number, 1)
    except ValueError:
        return None


@lru_cache(maxsize=1 << 14)
def readings(cell: str) -> dict[str, datetime.datetime]:
    """The cell's date in each order of year, month and day; under "any" if it has only one."""
    plain = unicodedata.normalize("NFKD", cell.replace("\u2013", "-")).encode("ascii", "ignore")
    text = plain.decode().lower().replace("'", " ").strip()
    clock = datetime.timedelta()
    if time := _TIME.search(text):
        hour = int(time[1]) % 12 + 12 * (time[4] == "pm") if time[4] else int(time[1])
        clock = datetime.timedelta(hours=hour, minutes=int(time[2]), seconds=float(time[3] or 0))
        text = text[: time.start()]
    if period := _period(text):
        return {"any": period}
    text = re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\b(de|of)\b", "", _WEEKDAY.sub("", text))
    text = re.sub(
        r"^(\d{4})(\d\d)(\d\d)?$", r"\1 \2 \3", re.sub(r"[a-z]+", _month_number, text)
    ).strip()
    match = _FIELDS.fullmatch(text)
    fields = [field for field in match.groups() if field] if match else []
    found = {order: _from_fields(fields, order) for order in _ORDERS if len(order) == len(fields)}
    dates = {order: date + clock for order, date in found.items() if date}
    certain = (
        len(dates) == 1
        and (len(fields[0]) == 4 or "@" in text)
        and any(len(field) == 4 for field in fields)
    )
    return {"any": next(iter(dates.values()))} if certain else dates


def _regularity(dates: pd.DatetimeIndex) -> tuple[bool, int]:
    """Whether the dates are in order and skip nothing, and how many steps are about equal."""
    ordered = dates.is_unique and (dates.is_monotonic_increasing or dates.is_monotonic_decreasing)
    if ordered and Calendar(dates).first_skip() is None:
        return True, 0
    steps = dates.to_series().diff().abs()
    return False, int((abs(steps - steps.median()) <= steps.median() / 8).sum())


def from_objects(name: str, objects: Sequence[object]) -> pd.Index:
    """Dates, times or periods.

    Times with different zones or offsets are read as their text would be.
    """
    if isinstance(objects[0], pd.Period):
        return pd.PeriodIndex(objects)
    if len({getattr(one, "tzinfo", None) for one in objects if not pd.isna(one)}) > 1:
        return parse_dates(name, list(map(str, objects)), "row {}".format)
    return pd.to_datetime(objects)


def parse_dates(
    name: str,
    cells: Sequence[str],
    place: Place,
    dayfirst: bool | None = None,
    weeks: str | None = None,
) -> pd.DatetimeIndex:
    """Each distinct cell is read once, as a long table repeats them."""
    codes, distinct = pd.factorize(np.asarray(cells, object))
    return _distinct(
        name, list(distinct), lambda code: place(int(np.argmax(codes == code))), dayfirst, weeks
    )[codes]


def _weeks(name: str, cells: Sequence[str], stated: str | None) -> pd.Index | None:
    parts = list(
        itertools.takewhile(
            lambda part: part and part[1] == "w" and 0 < part[2] < 54, map(year_and_part, cells)
        )
    )
    if len(parts) < len(cells):
        return None
    years, weeks = np.array([part[::2] for part in parts if part]).T
    if (dates := dated_weeks(years, weeks, stated, [name, *cells[:53]], or_numbered=False)) is None:
        raise InputError(
            f"Column '{name}' has a week 53 in a year without one: see "
            f"{listing(np.array(cells)[weeks == 53])}. Correct it."
        )
    return dates


def _distinct(
    name: str, cells: list[str], place: Place, dayfirst: bool | None, weeks: str | None
) -> pd.DatetimeIndex:
    zoned = list(itertools.takewhile(bool, map(_OFFSET.fullmatch, cells)))
    minutes = [
        int(f"{one[2] or ''}1") * (60 * int(one[3] or 0) + int(one[4] or 0)) for one in zoned if one
    ]
    if len(zoned) == len(cells) and len(set(minutes)) > 1:
        wall = parse_dates(name, [one[1] for one in zoned if one], place, dayfirst)
        return with_offsets(wall, pd.to_timedelta(minutes, unit="min"))
    if (dates := _weeks(name, cells, weeks)) is not None:
        return dates
    if years := [number for number, cell in enumerate(cells) if len(cell) == 4 and cell.isdigit()]:
        raise InputError(
            f"Column '{name}' holds the year {cells[years[0]]} on {place(years[0])}, among months "
            "or other dates. Keep the rows of one kind of period."
        )
    if all(map(_ISO.fullmatch, cells)):
        with suppress(ValueError):
            if isinstance(dates := pd.to_datetime(list(cells), format="ISO8601"), pd.DatetimeIndex):
                return dates
    orders = [
        order for order in _ORDERS if dayfirst is None or order != ("mdy" if dayfirst else "dmy")
    ]
    rows = [readings(cell) for cell in cells]
    for number, (cell, row) in enumerate(zip(cells, rows, strict=True)):
        orders = [order for order in orders if order in row or "any" in row]
        if not orders:
            raise InputError(
                f"Column '{name}' holds {cell!r} on {place(number)}, which is not a date like "
                "those above it. Correct it."
            )
    # A two-digit year leads only where nothing else makes sense.
    if "ymd" in orders and {"dmy", "mdy"} & set(orders) and dayfirst is not None:
        orders.remove("ymd")
    meanings = list(
        map(
            pd.DatetimeIndex,
            {tuple(row.get(order) or row["any"] for row in rows) for order in orders},
        )
    )
    # If no reading is regular, the most even one is taken, so that its own fault is reported.
    ranks = list(map(_regularity, meanings))
    if ranks.count(max(ranks)) == 1:
        return meanings[ranks.index(max(ranks))]
    raise InputError(
        f"In column '{name}', dates such as {cells[-1]!r} could be day first or month first. Say "
        "which with dayfirst=True or False (--dayfirst, --monthfirst)."
    )
