"""The names in a data set."""

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mwlse_jax.storage import stored

# The seasons that follow the calendar, as a user names them
WEEKDAY, TIME_OF_DAY, TIME_OF_YEAR = "weekday", "time of day", "time of year"
DAYS_A_YEAR = 365.2425  # in the Gregorian calendar


@stored
@dataclass(frozen=True)
class Labels:
    """The names in a data set, which fix a model's dimensions."""

    series: tuple[str, ...]
    exog: tuple[str, ...] = ()
    categories: tuple[Any, ...] = ()
    named: bool = True  # False when the series' names were made up for a bare array
    weekdays: tuple[int, ...] = ()  # those that occur, from Monday = 0, if the model asks
    trials: bool = False  # whether the exposure is the number of trials

    @property
    def size_word(self) -> str:
        """The argument that gave the exposure."""
        return "trials" if self.trials else "exposure"

    @property
    def size_noun(self) -> str:
        return "number of trials" if self.trials else "exposure"

    @classmethod
    def numbered(cls, d: int) -> "Labels":
        return cls(tuple(f"y{i + 1}" for i in range(d)), named=False)

    def quoted(self) -> "Labels":
        """With quotes around the names that hold a mark which parameters' names use."""

        def safe(names: Iterable[object]) -> tuple[str, ...]:
            return tuple(
                json.dumps(text, ensure_ascii=False) if set(text) & set(',="') else text
                for text in map(str, names)
            )

        return replace(
            self, series=safe(self.series), exog=safe(self.exog), categories=safe(self.categories)
        )

    @property
    def components(self) -> tuple[str, ...]:
        """The entries of the mean: the series, or the indicators of all categories but the last."""
        if not self.categories:
            return self.series
        return tuple(
            f"{name}={category}" for category in self.categories[:-1] for name in self.series
        )


def row_label(label: object) -> str:
    """A label as text; midnight is left out."""
    return re.sub(r" 00:00:00([+-][\d:]+)?$", "", str(label))


def row_name(index: Sequence[object], row: int) -> str:
    """A row, as a message names it."""
    label = row_label(index[row])
    return f"row {row}" if label == str(row) else f"row {row} ({label})"
