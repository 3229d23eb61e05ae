"""Telling a running total from an ordinary series."""

import re

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError, listing

# All of these are rules of thumb. So many first rises show a total's usual one, and it is corrected
# downwards in at most this share of its changes.
_FEWEST_RISES, _MOST_FALLS = 10, 0.05
_FEWEST_TO_TELL = 20  # rises; with fewer, growing yearly series of M3 cannot be told from totals
_RESTART = 0.25  # of the total before; a drop to less is a new start
_ERRATIC = 0.5  # the relative change between increments, at which growth would often be negative
_LEAST_NOISE = 1.2  # Durbin and Watson's statistic: 2 for noise around a trend, 0 for a total
_CUMULATIVE = re.compile(r"(?<![a-z])([ck]um(ul\w*|sum|_|\b)|ytd|running)|to.date", re.IGNORECASE)
EARLIER_HISTORY = 3  # a total this many times the largest increment holds earlier periods too


def _is_a_total(values: np.ndarray) -> bool:
    """For a series that hardly ever falls. So may an ordinary one that grows.

    But that does not start from one period's rise, or rise erratically; or if it does, it is noise
    around a smooth trend.
    """
    steps, rows = np.diff(values), np.linspace(-1, 1, len(values))
    rises = steps[steps >= 0]
    pairs = rises[1:] + rises[:-1]
    erratic = np.mean((np.diff(rises)[pairs > 0] / pairs[pairs > 0]) ** 2) > _ERRATIC**2
    from_nothing = values[0] <= EARLIER_HISTORY * np.median(steps[steps > 0][:_FEWEST_RISES])
    for scaled in (values, np.log1p(np.abs(values))):
        around = scaled - np.polyval(np.polyfit(rows, scaled, 1 + (len(values) > 60)), rows)
        if np.sum(np.diff(around) ** 2) >= _LEAST_NOISE * np.sum(around**2):
            return False
    corrected = ((steps < 0) & (values[1:] > _RESTART * values[:-1])).any()
    return bool(from_nothing or (erratic and not corrected and len(rises) >= 3 * _FEWEST_RISES))


def _runs_up(name: str, y: np.ndarray) -> bool:
    with np.errstate(invalid="ignore"):
        steps = np.diff(y)
    rises, restarts = (steps > 0).sum(), (steps < 0) & (y[1:] < _RESTART * y[:-1])
    if rises <= 1 or (steps < 0).sum() - restarts.sum() / 2 > _MOST_FALLS * rises:
        return False
    return bool(
        _CUMULATIVE.search(name) or (rises >= _FEWEST_TO_TELL and _is_a_total(y[np.isfinite(y)]))
    )


def totals_among(series: pd.DataFrame) -> list[str]:
    columns = ((str(name), one.to_numpy(float, na_value=np.nan)) for name, one in series.items())
    return [name for name, y in columns if _runs_up(name, y)]


def require_no_totals(series: pd.DataFrame) -> None:
    if totals := totals_among(series):
        raise InputError(
            f"These series hardly ever fall, as a running total does: {listing(totals)}. To model "
            "the increments, pass cumulative=True to read_series or to_series (--cumulative). If "
            "they are no totals, pass cumulative=False (--cumulative no)."
        )
