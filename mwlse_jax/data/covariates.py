"""Helpers that build covariates, and return directions from prices."""

from collections.abc import Hashable
from numbers import Integral

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import InputError, require_choice, require_count, require_level
from mwlse_jax.base.limits import MOST_ROWS, MOST_STEPS
from mwlse_jax.base.types import TableLike
from mwlse_jax.data.tables import as_frame, as_numbers
from mwlse_jax.data.times.calendar import row_name
from mwlse_jax.data.times.recognition import continued, require_time_order
from mwlse_jax.models.seasons import waves


def _rows(rows: int | TableLike, ahead: int) -> pd.Index:
    if isinstance(rows, Integral):
        index: pd.Index = pd.RangeIndex(require_count("rows", rows, most=MOST_ROWS))
    else:
        index = rows if isinstance(rows, pd.Index) else as_frame("rows", rows).index
    return index.append(continued(index, ahead)) if require_count("ahead", ahead, 0, most=MOST_STEPS) else index


def harmonics(rows: int | TableLike, period: float, *, order: int = 1, ahead: int = 0) -> pd.DataFrame:
    """Sine and cosine pairs for a season of `period` rows.

    `rows` is the data, their index, or a number of rows. `ahead` adds rows for a forecast.
    """
    if period < 2 * require_count("order", order):
        raise InputError(f"A period of {period} rows has at most {int(period // 2)} harmonics; got order={order}.")
    index = _rows(rows, ahead)
    return pd.DataFrame(waves(np.arange(len(index)) / period, order, f"{period:g}", period=period), index=index)


def intervention(
    rows: int | TableLike, at: Hashable, *, kind: str = "step", decay: float | None = None, ahead: int = 0
) -> pd.Series:
    """0 before the row labelled `at`; from there 1 ("step"), 1 once ("pulse"), or decay^k ("decay")."""
    require_choice("kind", kind, ("step", "pulse", "decay"))
    if (kind == "decay") != (decay is not None):
        raise InputError('Give decay, such as 0.8, exactly when kind="decay".')
    if decay is not None:
        require_level("decay", decay)
    index = _rows(rows, ahead)
    try:
        first = int(np.atleast_1d(np.arange(len(index))[index.get_loc(at)])[0])
    except (KeyError, TypeError, IndexError):
        raise InputError(f"at={at!r} is not a row label; the rows run from {index[0]} to {index[-1]}.") from None
    since = np.arange(len(index)) - first
    rate = {"step": 1.0, "pulse": 0.0}.get(kind, decay or 0.0)
    return pd.Series(np.where(since >= 0, rate ** np.maximum(since, 0), 0), index=index, name=f"{kind}_{at!s}")


def return_directions(prices: TableLike, *, frequency: str | None = None) -> pd.DataFrame:
    """1 where the price is at least the previous one, else 0; NaN where either is missing.

    `frequency` ("W", "M", "Q" or "Y") first keeps each period's last price.
    """
    frame = as_frame("prices", prices)
    if frequency is None:
        require_time_order("prices", frame.index)
    frame = pd.DataFrame(as_numbers("Price", frame), index=frame.index, columns=frame.columns)
    for row, column in np.argwhere(frame.to_numpy() <= 0)[:1]:
        raise InputError(
            f"Price '{frame.columns[column]}' is {frame.iat[row, column]} at {row_name(frame.index, row)}. "
            "Pass positive prices, not returns."
        )
    if frequency is not None:
        frame = _last_of_each_period(frame, frequency)
    change = frame.diff().iloc[1:]
    directions = (change >= 0).astype(int)
    return directions.where(change.notna()) if change.isna().any(axis=None) else directions


def _last_of_each_period(frame: pd.DataFrame, frequency: str) -> pd.DataFrame:
    require_choice("frequency", frequency, ("W", "M", "Q", "Y"))
    frame = frame.sort_index()
    dates = frame.index.to_timestamp(how="end") if isinstance(frame.index, pd.PeriodIndex) else frame.index
    if not isinstance(dates, pd.DatetimeIndex):
        raise InputError("frequency needs prices with a date index. Read them with read_series, or set the index.")
    periods = dates.tz_localize(None).to_period(frequency)
    every = pd.period_range(periods[0], periods[-1], name=frame.index.name)
    return frame.groupby(periods).last().reindex(every)
