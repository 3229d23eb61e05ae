"""Running totals."""

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import InputError, listing
from mwlse_jax.data.tables import as_numbers
from mwlse_jax.data.times.calendar import row_label

# Totals rise in at least this many rows, and fall, by a correction or a new year, in at most this share of their
# changes.
_FEWEST_RISES, _MOST_FALLS = 10, 0.05
_EARLIER_HISTORY = 3  # a first total this many times the largest later increment holds earlier periods too


def look_cumulative(y: np.ndarray) -> np.ndarray:
    """(d,) from (T, d)."""
    steps = np.diff(y, axis=0)
    rises, falls = (steps > 0).sum(0), (steps < 0).sum(0)
    return (rises >= _FEWEST_RISES) & (falls <= _MOST_FALLS * (rises + falls))


def increments(totals: pd.DataFrame, remedy: bool | str, notes: list[str]) -> pd.DataFrame:
    """`remedy` says what becomes of a total that falls: an error, "gaps" or "backdate"."""
    totals = pd.DataFrame(as_numbers("Series", totals), totals.index, totals.columns)
    falls = totals < totals.ffill().shift()
    if falls.any(axis=None):
        cells = [
            f"'{totals.columns[column]}' at {row_label(totals.index[row])}"
            for row, column in np.argwhere(falls.to_numpy())
        ]
        if remedy is True:
            raise InputError(
                f"The running total falls, so its increment is negative: {listing(cells)}. Correct it, or pass "
                "cumulative='gaps' to leave such increments out, or cumulative='backdate' to lower the earlier "
                "totals to the corrected one (--cumulative gaps, --cumulative backdate)."
            )
        notes.append(
            f"The running total falls: {listing(cells)}. "
            + ("These increments are gaps." if remedy == "gaps" else "The earlier totals are lowered.")
        )
    if remedy == "backdate":
        totals = totals[::-1].cummin()[::-1]
    steps = totals.diff().mask(lambda steps: steps < 0)
    if (totals.iloc[0] > _EARLIER_HISTORY * steps.max().clip(lower=1)).any():
        notes.append("The totals start far above 0, so the first row, which holds earlier periods too, is left out.")
        return steps.iloc[1:]
    steps.iloc[0] = totals.iloc[0]
    notes.append("The series are the increments of running totals.")
    return steps
