"""Forecasts in the long tables that other tools read.

`quantiles` has a row for each cell of `means`, row by row.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import InputError, listing, warn
from mwlse_jax.base.labels import row_label
from mwlse_jax.data.hubs.model_output import ModelOutput
from mwlse_jax.data.hubs.rounds import TO_LAST_DAY, end_dates
from mwlse_jax.data.times.calendar import Calendar
from mwlse_jax.data.times.clock import plain_date
from mwlse_jax.data.times.weeks import FIRST_WEEKDAYS


def series_names(means: pd.DataFrame) -> list[Hashable]:
    return [" ".join(map(str, name)) if isinstance(name, tuple) else name for name in means.columns]


def _series(means: pd.DataFrame) -> np.ndarray:
    """Each cell's."""
    return np.tile(np.array(series_names(means), object), len(means))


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


def _may_be_first_days(times: pd.Index) -> bool:
    """Whether they are weeks, dated by a day on which a week can begin."""
    if not isinstance(times, pd.DatetimeIndex) or (grid := Calendar(times).grid) is None:
        return False
    return grid.unit == "week" and times[-1].weekday() in FIRST_WEEKDAYS.values()


def _place_of(reference: Hashable, times: pd.Index, steps: int) -> tuple[pd.Index, int]:
    """The rows' end dates, and which is the reference. The last `steps` rows are forecast."""
    if not isinstance(times, pd.DatetimeIndex):
        raise InputError(
            "reference_date needs a forecast with dates. Give the series a date index, or leave it "
            "out."
        )
    date, local = plain_date("reference_date", reference), pd.DatetimeIndex(Calendar(times).clock())
    # A reference at the end of such a week shows that they are its first days.
    if _may_be_first_days(times) and date in local + TO_LAST_DAY:
        times = local = local + TO_LAST_DAY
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
    (steps, d), times = means.shape, end_dates(observed).append(end_dates(means.index))
    if reference is None and _may_be_first_days(observed.append(means.index)):
        last, end = times[len(observed) - 1], times[len(observed) - 1] + TO_LAST_DAY
        raise InputError(
            f"The rows are dated by {last.day_name()}s, and a hub names a week by its last day. "
            "Pass the end of the week at horizon 0 as reference_date (--reference-date): the last "
            f"row's week ends on {end.day_name()} {row_label(end)} if its date begins it, as for "
            f"week numbers, and otherwise on {row_label(last)}."
        )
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
    types = {"horizon": "integer", "output_type_id": "character", "value": "double"}
    types |= dict.fromkeys(("target", "location", "output_type"), "character")
    if isinstance(times, pd.DatetimeIndex) and times.is_normalized:
        types |= dict.fromkeys(("reference_date", "target_end_date"), "Date")
    return ModelOutput.of(table.assign(value=quantiles.to_numpy().ravel()), types)
