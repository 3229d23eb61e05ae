"""A table with typed columns, from a file or from memory, and what the user asked of it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mwlse_jax.core.arrays import as_floats
from mwlse_jax.core.errors import InputError, listing, require_choice
from mwlse_jax.io.times.clock import TIME_UNITS
from mwlse_jax.io.times.weeks import WEEK_SYSTEMS

_SAMPLED_CELLS = 200  # of a column, whose majority decides its kind
Value = TypeVar("Value")


@dataclass(frozen=True, kw_only=True)
class ReshapeOptions:
    """See `to_series`.

    The columns in `also` come along with the series, as covariates or an exposure.
    """

    columns: Sequence[str] | None = None
    also: Sequence[str] = ()
    time: Any = None  # a column, or those of a date and a time
    time_unit: str | None = None
    zone: str | None = None
    by: Sequence[str] | None = None
    labels: bool = False
    periods: str = "check"
    cumulative: bool | str | None = None
    empty: float | None = None
    na_values: Any = ()  # one mark, or several
    count: str | None = None
    durations: bool = False
    dayfirst: bool | None = None
    weeks: str | None = None
    target: str | None = None
    as_of: Any = None
    for_a_hub: bool = False  # whether the series must be named by `location`, if there is one

    def __post_init__(self) -> None:
        for name in ("columns", "by", "na_values"):
            if (given := getattr(self, name)) is not None:
                listed = list(given) if pd.api.types.is_list_like(given) else [given]
                vars(self)[name] = listed if name == "na_values" else list(map(str, listed))
        if isinstance(self.time, list | tuple):
            names = [str(name) for name in self.time]
            if len(names) not in (1, 2):
                raise InputError(f"time names one column, or a date's and a time's; got {names}.")
            object.__setattr__(self, "time", tuple(names) if names[1:] else names[0])
        if self.time_unit is not None:
            require_choice("time_unit", self.time_unit, TIME_UNITS)
            if self.time is None:
                raise InputError("time_unit needs the column that it is of. Name it with time.")
        require_choice("periods", self.periods, ("check", "fill", "ignore"))
        if not isinstance(self.cumulative, bool | None):
            require_choice(
                "cumulative, unless it is True or False,", self.cumulative, ("gaps", "backdate")
            )
        if self.weeks is not None:
            require_choice("weeks", self.weeks, WEEK_SYSTEMS)
        if self.empty is not None:
            as_floats("empty", self.empty)
        if self.durations and (self.count or self.cumulative):
            raise InputError("durations goes with neither count nor cumulative. Choose one.")
        if self.cumulative and self.empty is not None:
            raise InputError(
                "An empty running total is not 0. Leave out empty, and the increments are gaps."
            )

    def times(self, columns: Collection[str]) -> list[str]:
        """The time's columns. In one string, a comma may separate them."""
        if self.time is None or isinstance(self.time, tuple):
            return list(self.time or ())
        pair = [name.strip() for name in str(self.time).split(",")]
        return pair if self.time not in columns and len(pair) == 2 else [self.time]

    @property
    def settled(self) -> dict[str, object]:
        """What the user has said about the series, which their `attrs` carry on to a fit."""
        said = {"columns": bool(self.columns), "cumulative": self.cumulative is not None}
        said["periods"] = self.periods == "ignore" or self.durations
        return {"settled": [name for name, stated in said.items() if stated]}

    def named(self, columns: Collection[str]) -> list[str]:
        return [*(self.columns or ()), *self.also, *(self.by or ()), *self.times(columns)]


@dataclass
class Source:
    frame: pd.DataFrame  # numbered rows; numbers as numbers, and the rest as it was given
    kinds: dict[str, str] = field(default_factory=dict)  # "date", "number", "text" or "empty"
    lines: Sequence[int] | None = None  # each row's line in its file
    blank_lines: Sequence[int] = ()
    notes: list[str] = field(default_factory=list)
    # Numbers with leading zeros, and times with more digits than a float holds, as text.
    spelled: dict[str, np.ndarray] = field(default_factory=dict)
    # Only a column in use may stop the reading.
    faults: dict[str, InputError] = field(default_factory=dict)
    # Whether the times were in the header; once transposed, they are the first column.
    across: bool = False
    booleans: set[str] = field(default_factory=set)  # the columns written as true and false

    def place(self, row: int) -> str:
        return f"row {row}" if self.lines is None else f"line {self.lines[row]}"

    def of_kind(self, *kinds: str) -> list[str]:
        return [name for name, kind in self.kinds.items() if kind in kinds]

    def require(self, names: Sequence[str]) -> None:
        if absent := [name for name in names if name not in self.kinds]:
            what = "table" if self.lines is None else "file"
            raise InputError(
                f"The {what} has no column {listing(absent)}. Its columns are "
                f"{listing(self.kinds, 20)}."
            )

    def values(self, name: str, *, labels: bool = False) -> pd.Series:
        if name in self.faults and not labels:
            raise self.faults[name]
        return self.frame[name]

    def numbers(self, name: str) -> np.ndarray:
        column = self.values(name)
        if self.kinds[name] in ("text", "date"):
            row = int(column.notna().argmax())
            raise InputError(
                f"Column '{name}' holds {column[row]!r} on {self.place(row)}, which is not a "
                "number. If it marks a missing value, pass it as na_values (--na-values)."
            )
        return column.to_numpy(float, na_value=np.nan)

    def keys(self, name: str) -> pd.Series:
        """A column as the names of series."""
        return pd.Series(self.spelled[name]) if name in self.spelled else self.frame[name]


def options_for(cls: type[Value], arguments: Mapping[str, object]) -> Value:
    """A dataclass from those of a function's arguments that it has."""
    names = [part.name for part in fields(cls)]  # type: ignore[arg-type]
    return cls(**{name: arguments[name] for name in names if name in arguments})


def sample_of(cells: Sequence[Value]) -> Sequence[Value]:
    return cells[:: max(len(cells) // _SAMPLED_CELLS, 1)]
