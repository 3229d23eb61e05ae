"""From running totals to their increments."""

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError, listing
from mwlse_jax.core.labels import row_label
from mwlse_jax.core.tables import are_dates, as_numbers
from mwlse_jax.core.totals import EARLIER_HISTORY
from mwlse_jax.io.times.calendar import Calendar
from mwlse_jax.io.times.grids import DAY

_FEW = 3  # a total of so few that falls may be a correction as well as a new start
_NEARBY_ROWS = 4  # after a restart, which show a period's worth at that time of year


def _large_rise(totals: pd.DataFrame) -> pd.Series:
    return totals.diff().quantile(0.9).clip(lower=1)


def _restarts(totals: pd.DataFrame, notes: list[str]) -> np.ndarray:
    """The cells from which a total counts anew: it drops to a period's worth and stays down."""
    before, now = totals.ffill().shift(), totals.bfill()
    next_rise = totals.diff()[::-1].rolling(_NEARBY_ROWS, min_periods=1).max()[::-1].fillna(0)
    fresh = totals.isna() | (
        now <= EARLIER_HISTORY * next_rise.clip(lower=_large_rise(totals), axis=1)
    )
    telling, falls = (before > _FEW) & totals.notna(), (fresh & (now < before)).to_numpy()
    drops = (fresh & telling & (2 * now < before) & (next_rise < before - now)).to_numpy()
    # A series with few cases does not show its restarts. It has those of most other series, or of
    # the calendar.
    shared = 2 * drops.sum(1) > telling.sum(axis=1).to_numpy()
    if are_dates(totals.index):
        # A week's year is that of its fourth day, and it may be dated by its first or its last.
        years = [
            (Calendar(totals.index).clock() + days * DAY).astype("datetime64[Y]")
            for days in (0, 3, -3)
        ]
        turns = max(
            (np.r_[False, year[1:] != year[:-1]] for year in years),
            key=lambda turns: falls[turns].sum(),
        )
        late = totals.shift().isna().to_numpy() | turns[:, None]
        if (falls[turns] & fresh[turns].all().to_numpy()).any() and not (drops & ~late).any():
            shared, drops = turns, drops & turns[:, None]
    starts = drops | (shared[:, None] & fresh[shared].all().to_numpy())
    if starts.any():
        places = listing(list(map(row_label, totals.index[starts.any(1)])))
        notes.append(f"The running totals are taken to start anew at {places}.")
    return starts


def increments(totals: pd.DataFrame, remedy: bool | str, notes: list[str]) -> pd.DataFrame:
    """`remedy` says what becomes of a total that falls: an error, "gaps" or "backdate"."""
    totals = pd.DataFrame(as_numbers("Series", totals), totals.index, totals.columns)
    starts = _restarts(totals, notes)
    # With what was reached before each restart added on, all totals are of one kind.
    totals += totals.ffill().shift().where(starts, 0).fillna(0).cumsum()
    changes = totals - totals.ffill().shift()
    steps = (totals[::-1].cummin()[::-1] if remedy == "backdate" else totals).diff()
    # After a total that was too low, the way back to the earlier level is no increment either.
    record = totals.cummax().ffill().shift()
    rebounds = (totals >= record) & (
        record - totals.shift() > EARLIER_HISTORY * _large_rise(totals)
    )
    falls, steps = changes < 0, steps.mask((steps < 0) | (rebounds & (remedy == "gaps")))
    if falls.any(axis=None):
        places = listing(
            [
                f"'{totals.columns[j]}' at {row_label(totals.index[t])}"
                for t, j in np.argwhere(falls)
            ]
        )
        if remedy is True:
            raise InputError(
                f"The running total falls, so its increment is negative: {places}. Correct it, or "
                "pass cumulative='gaps' to leave such increments out, or cumulative='backdate' to "
                "lower the earlier totals to the corrected one (--cumulative gaps, --cumulative "
                "backdate)."
            )
        lost = (changes.clip(upper=0).abs().sum() / changes.clip(lower=0).sum()).fillna(0)
        done = "Those increments are gaps" if remedy == "gaps" else "The earlier totals are lowered"
        notes.append(
            f"The running total falls: {places}; in '{lost.idxmax()}' by {lost.max():.1%} of all "
            f"its rises. {done}."
        )
    first = totals.min().where(totals.iloc[0].notna()) if remedy == "backdate" else totals.iloc[0]
    if (first > EARLIER_HISTORY * steps.max().clip(lower=1)).any():
        notes.append(
            "The totals start far above 0, so the first row, which holds earlier periods too, is "
            "left out."
        )
        return steps.iloc[1:]
    steps.iloc[0] = first
    notes.append("The series are the increments of running totals.")
    return steps
