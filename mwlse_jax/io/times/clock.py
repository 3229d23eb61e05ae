"""Times of day and elapsed times, to the nanosecond."""

import re

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError
from mwlse_jax.io.times.calendar import Place

TIME_UNITS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}  # in nanoseconds
CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?", re.IGNORECASE)
_MOST_NANOSECONDS = 9.2e18  # in an int64
_NOON = pd.Timedelta(hours=12)


def _refuse(name: str, cells: pd.Series, faulty: np.ndarray, place: Place, what: str) -> None:
    for row in np.flatnonzero(faulty)[:1]:
        found = "nothing" if pd.isna(cell := cells.iloc[row]) else repr(str(cell))
        raise InputError(
            f"Column '{name}' holds {found} on {place(int(row))}, which is not {what}. Correct it, "
            "or drop the row."
        )


def times_of_day(name: str, cells: pd.Series, place: Place) -> pd.TimedeltaIndex:
    """From text such as 9:30, 09:30:00.123456789 or 4:05 PM."""
    text = cells.astype(str).str.strip().str.lower()
    valid = text.str.fullmatch(CLOCK.pattern, na=False).to_numpy(bool)
    _refuse(name, cells, ~valid, place, "a time of day such as 09:30:00.123")
    halves = text.str.endswith("m").to_numpy(bool)
    plain = text.str.rstrip("apm ").str.replace(",", ".")
    plain = plain.where(plain.str.count(":") > 1, plain + ":00")
    found = pd.TimedeltaIndex(pd.to_timedelta(plain.to_numpy(object), errors="coerce")).as_unit(
        "ns"
    )
    if halves.any():
        found = found.where(~halves, found % _NOON + _NOON * text.str.endswith("pm").to_numpy(int))
    impossible = text.str.contains(r":[6-9]\d", regex=True).to_numpy(bool) | ~(found <= 2 * _NOON)
    _refuse(name, cells, impossible, place, "a possible time of day")
    return found


def elapsed(
    name: str, values: pd.Series, digits: np.ndarray | None, unit: str, place: Place
) -> pd.TimedeltaIndex:
    """From numbers in a unit. `digits` is their text, if it may hold more than a float does."""
    size = TIME_UNITS[unit]
    possible = (values.abs() < _MOST_NANOSECONDS / size).fillna(False).to_numpy(bool)
    _refuse(name, values, ~possible, place, f"a time in {unit}")
    if digits is not None and all(re.fullmatch(r"\d+(\.\d*)?", str(one)) for one in digits):
        parts = (str(one).partition(".") for one in digits)
        exact = [
            int(whole) * size + int(f"{rest:0<9}"[:9]) * size // 10**9 for whole, _, rest in parts
        ]
        return pd.to_timedelta(np.array(exact, np.int64), "ns")
    if values.dtype.kind in "iu":
        return pd.to_timedelta(values.to_numpy(np.int64) * size, "ns")
    numbers = values.to_numpy(float)
    whole = np.floor(numbers)
    rest = np.round((numbers - whole) * size).astype(np.int64)
    return pd.to_timedelta(whole.astype(np.int64) * size + rest, "ns")


def plain_date(name: str, value: object) -> pd.Timestamp:
    """An argument as a time on the wall clock."""
    try:
        date = pd.NaT if isinstance(value, int | float) else pd.Timestamp(value)
    except (TypeError, ValueError):
        date = pd.NaT
    if date is pd.NaT:
        raise InputError(f"{name} must be a date such as 2025-01-11; got {value!r}.")
    return date.tz_localize(None)
