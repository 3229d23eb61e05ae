"""Forecasts in the long tables that other tools read.

`quantiles` has a row for each cell of `means`, row by row.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import InputError, listing, warn
from mwlse_jax.data.times.calendar import Calendar, row_label
from mwlse_jax.data.times.weeks import FIRST_WEEKDAYS

_TO_LAST_DAY = pd.Timedelta(days=6)


def _series(means: pd.DataFrame) -> np.ndarray:
    """Each cell's."""
    names = [
        " ".join(map(str, name)) if isinstance(name, tuple) else name for name in means.columns
    ]
    return np.tile(np.array(names, object), len(means))


def nixtla_table(means: pd.DataFrame, quantiles: pd.DataFrame, name: str) -> pd.DataFrame:
    if isinstance(means.index, pd.PeriodIndex):
        times = means.index.to_timestamp()
    else:
        times = means.index.to_flat_index()
    table = pd.DataFrame(
        {
            "unique_id": _series(means),
            "ds": times.repeat(means.shape[1]),
            name: means.to_numpy().ravel(),
        }
    ).join(quantiles.reset_index(drop=True))
    return table.iloc[np.arange(means.size).reshape(means.shape).T.ravel()].reset_index(drop=True)


def _end_dates(index: pd.Index) -> pd.Index:
    """A period's last day; for one within a day, its start."""
    if not isinstance(index, pd.PeriodIndex):
        return index.to_flat_index()
    last_days = index.to_timestamp(how="end").normalize()
    return last_days.where(last_days >= index.to_timestamp(), index.to_timestamp())


def _place_of(reference: Hashable, times: pd.Index, steps: int) -> tuple[pd.Index, int]:
    """The rows' end dates, and which is the reference. The last `steps` rows are forecast."""
    if not isinstance(times, pd.DatetimeIndex):
        raise InputError(
            "reference_date needs a forecast with dates. Give the series a date index, or leave it "
            "out."
        )
    try:
        date = pd.Timestamp(reference)
    except (TypeError, ValueError):
        raise InputError(
            f"reference_date must be a date such as 2025-01-11; got {reference!r}."
        ) from None
    date, calendar = date.tz_localize(None), Calendar(times)
    local = pd.DatetimeIndex(calendar.clock())
    # Weeks may be labelled with their first days. A reference at the end of one shows that.
    weekly = calendar.grid is not None and calendar.grid.unit == "week"
    if weekly and local[-1].weekday() in FIRST_WEEKDAYS.values() and date in local + _TO_LAST_DAY:
        times = local = local + _TO_LAST_DAY
    for place in np.flatnonzero(local == date):
        if place < len(times) - steps - 1:
            warn(
                "The forecast has seen rows past its reference date, up to "
                f"{row_label(times[-steps - 1])}."
            )
        return times, int(place)
    raise InputError(
        f"reference_date={row_label(date)} is the date of no row. Use one of "
        f"{listing(list(map(row_label, local[-steps - 1 :])))}, or forecast more steps."
    )


def hubverse_table(
    means: pd.DataFrame,
    quantiles: pd.DataFrame,
    observed: pd.Index,
    reference: Hashable | None,
    target: str,
) -> pd.DataFrame:
    (steps, d), times = means.shape, _end_dates(observed).append(_end_dates(means.index))
    times, place = (
        (times, len(observed) - 1) if reference is None else _place_of(reference, times, steps)
    )
    rows = len(observed) + np.arange(steps).repeat(d)
    cells = pd.DataFrame(
        {
            "reference_date": times[np.full(len(rows), place)],
            "target": target,
            "horizon": rows - place,
            "location": _series(means),
            "target_end_date": times[rows],
        }
    )
    table = cells.merge(
        pd.DataFrame({"output_type": "quantile", "output_type_id": quantiles.columns}), how="cross"
    )
    return table.assign(value=quantiles.to_numpy().ravel())
