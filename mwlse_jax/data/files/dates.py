"""Dates in their many spellings. Where day and month could swap, only a regular calendar decides."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

import pandas as pd

from mwlse_jax.base.errors import InputError
from mwlse_jax.data.calendar import first_skip

# How the months begin in English, German, French, Spanish, Italian, Dutch and Portuguese.
_MONTHS = (
    "jan ene gen", "feb fev", "mar mrz maer maa mrt", "apr avr abr", "may mai mag mei", "jun juin giu",
    "jul juil lug", "aug aou ago", "sep set", "oct okt ott out", "nov", "dec dez dic",
)  # fmt: skip
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_TIME = re.compile(r"[t\s,]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*(?:z|utc|gmt|[+-]\d\d:?\d\d)?$")
_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ].*)?)?")
_ORDERS = ("ymd", "dmy", "mdy", "ym", "my")
_FIELD = r"(\d{1,4}|@\d+)"
_FIELDS = re.compile(rf"{_FIELD}[-/.,\s]+{_FIELD}(?:[-/.,\s]+{_FIELD})?\.?")


def _month_number(word: re.Match[str]) -> str:
    numbers = [number for number, starts in enumerate(_MONTHS, 1) if word[0].startswith(tuple(starts.split()))]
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
    if not (year + day).isdigit() or named != month.startswith("@") or len(year) not in (2, 4) or len(day) > 2:
        return None
    if len(year) == 2 and len(order) == 2 and not named:
        return None
    try:
        date = datetime.datetime(_year(year), int(month.lstrip("@")), int(day))
    except ValueError:
        return None
    return date if 1000 <= date.year <= 2260 else None


def _period(text: str) -> datetime.datetime | None:
    """The first day of a quarter, an ISO week or a month written as 1985Q1, 1985-W01 or 1985M01."""
    if found := re.fullmatch(r"(\d{4})[-/:\s]*([qwm])\s*(\d\d?)", text):
        year, kind, number = found.groups()
    elif found := re.fullmatch(r"([qw])(\d\d?)[-/\s]+(\d{4})", text):
        kind, number, year = found.groups()
    else:
        return None
    try:
        if kind == "w":
            return datetime.datetime.fromisocalendar(int(year), int(number), 1)
        return datetime.datetime(int(year), int(number) * 3 - 2 if kind == "q" else int(number), 1)
    except ValueError:
        return None


@lru_cache(maxsize=1 << 14)
def readings(cell: str) -> dict[str, datetime.datetime]:
    """The date that `cell` is in each order of year, month and day; "any" when it has one meaning only."""
    text = (
        unicodedata.normalize("NFKD", cell.replace("\u2013", "-"))
        .encode("ascii", "ignore")
        .decode()
        .lower()
        .strip("' ")
    )
    clock = datetime.timedelta()
    if time := _TIME.search(text):
        hour = int(time[1]) % 12 + 12 * (time[4] == "pm") if time[4] else int(time[1])
        text, clock = (
            text[: time.start()],
            datetime.timedelta(hours=hour, minutes=int(time[2]), seconds=float(time[3] or 0)),
        )
    if period := _period(text):
        return {"any": period}
    text = re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\b(de|of)\b", "", _WEEKDAY.sub("", text))
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)?$", r"\1 \2 \3", re.sub(r"[a-z]+", _month_number, text)).strip()
    match = _FIELDS.fullmatch(text)
    fields = [field for field in match.groups() if field] if match else []
    found = {order: _from_fields(fields, order) for order in _ORDERS if len(order) == len(fields)}
    dates = {order: date + clock for order, date in found.items() if date}
    certain = len(dates) == 1 and (len(fields[0]) == 4 or "@" in text) and any(len(field) == 4 for field in fields)
    return {"any": next(iter(dates.values()))} if certain else dates


def _is_regular(dates: pd.DatetimeIndex) -> bool:
    ordered = dates.is_monotonic_increasing or dates.is_monotonic_decreasing
    return ordered and not dates.has_duplicates and first_skip(dates.sort_values()) is None


def _iso(cells: Sequence[str]) -> pd.DatetimeIndex | None:
    if not all(map(_ISO.fullmatch, cells)):
        return None
    for utc in (False, True):  # offsets that change with daylight saving need a common zone
        try:
            dates = pd.to_datetime(list(cells), format="ISO8601", utc=utc)
        except ValueError:
            continue
        if isinstance(dates, pd.DatetimeIndex):
            return dates
    return None


def parse_dates(name: str, cells: Sequence[str], lines: Sequence[int], dayfirst: bool | None) -> pd.DatetimeIndex:
    if (dates := _iso(cells)) is not None:
        return dates
    orders = [order for order in _ORDERS if dayfirst is None or order != ("mdy" if dayfirst else "dmy")]
    rows = [readings(cell) for cell in cells]
    for cell, line, row in zip(cells, lines, rows, strict=True):
        orders = [order for order in orders if order in row or "any" in row]
        if not orders:
            raise InputError(
                f"Column '{name}' holds {cell!r} on line {line}, which is not a date like those above it. Correct it."
            )
    # A two-digit year leads only where nothing else makes sense.
    if "ymd" in orders and {"dmy", "mdy"} & set(orders) and dayfirst is not None:
        orders.remove("ymd")
    meanings = [
        pd.DatetimeIndex(one)
        for one in dict.fromkeys(tuple(row.get(order) or row["any"] for row in rows) for order in orders)
    ]
    regular = [dates for dates in meanings if _is_regular(dates)]
    if len(regular) == 1:
        return regular[0]
    if not regular:
        # No reading is regular: give the one in which most steps are equal, so that its own fault is reported.
        evenness = [
            int((abs(step - step.median()) <= step.median() / 8).sum()) if len(step) else 0
            for step in map(_steps, meanings)
        ]
        if evenness.count(max(evenness)) == 1:
            return meanings[evenness.index(max(evenness))]
    raise InputError(
        f"In column '{name}', dates such as {cells[-1]!r} could be day first or month first. "
        "Say which with dayfirst=True or False (--dayfirst, --monthfirst)."
    )


def _steps(dates: pd.DatetimeIndex) -> pd.Series:
    return dates.to_series().diff().abs().dropna()
