"""Helpers that build covariates, and return directions from prices."""

import re
from collections.abc import Hashable
from numbers import Integral

import numpy as np
import pandas as pd

from mwlse_jax import io
from mwlse_jax.core.errors import InputError, require_choice, require_count, require_level
from mwlse_jax.core.labels import row_name
from mwlse_jax.core.limits import MOST_ROWS, MOST_STEPS
from mwlse_jax.core.tables import as_frame, as_numbers, is_labelled, is_numbered
from mwlse_jax.core.types import TableLike
from mwlse_jax.models.seasons import waves

HARMONIC = re.compile(r"(sin|cos)\d+_[\d.e+]+")  # the names that `harmonics` gives


def labels_after(index: pd.Index, steps: int) -> pd.Index:
    end = len(index)
    return pd.RangeIndex(end, end + steps) if is_numbered(index) else io.continued(index, steps)


def _rows(rows: int | TableLike, ahead: int) -> pd.Index:
    if isinstance(rows, Integral):
        index: pd.Index = pd.RangeIndex(require_count("rows", rows, most=MOST_ROWS))
    else:
        index = rows if isinstance(rows, pd.Index) else as_frame("rows", rows).index
    if require_count("ahead", ahead, 0, most=MOST_STEPS):
        return index.append(labels_after(index, ahead))
    return index


def harmonics(
    rows: int | TableLike, period: float, *, order: int = 1, ahead: int = 0
) -> pd.DataFrame:
    """Sine and cosine pairs to use as covariates.

    A model's `seasons=` does the same, and continues by itself.

    Args:
        rows: the data, their index, or a number of rows.
        period: the season's length in rows, whole or not.
        order: the number of pairs. Pair k has k cycles a season.
        ahead: further rows, for a forecast.

    Returns:
        A table with columns such as sin1_12 and cos1_12. The waves start at the first row.
    """
    if period < 2 * require_count("order", order):
        raise InputError(
            f"A period of {period} rows has at most {int(period // 2)} harmonics; got "
            f"order={order}."
        )
    index = _rows(rows, ahead)
    return pd.DataFrame(
        waves(np.arange(len(index)) / period, order, f"{period:g}", period=period), index=index
    )


def intervention(
    rows: int | TableLike,
    at: Hashable,
    *,
    kind: str = "step",
    decay: float | None = None,
    ahead: int = 0,
) -> pd.Series:
    """A covariate for an event at a known time. It is 0 before the event.

    Args:
        rows: the data, their index, or a number of rows.
        at: the label of the event's row.
        kind: from there on, "step" is 1, "pulse" is 1 once, and "decay" starts at 1 and fades.
        decay: for that last kind, the share that is left a row later.
        ahead: further rows, for a forecast.

    Returns:
        The covariate, as a Series.

    Example:
        >>> import mwlse_jax as mw
        >>> mw.intervention(5, 2, kind="decay", decay=0.5).tolist()
        [0.0, 0.0, 1.0, 0.5, 0.25]
    """
    require_choice("kind", kind, ("step", "pulse", "decay"))
    if (kind == "decay") != (decay is not None):
        raise InputError('Give decay, such as 0.8, exactly when kind="decay".')
    if decay is not None:
        require_level("decay", decay)
    index = _rows(rows, ahead)
    try:
        first = int(np.atleast_1d(np.arange(len(index))[index.get_loc(at)])[0])
    except (KeyError, TypeError, IndexError):
        raise InputError(
            f"at={at!r} is not a row label; the rows run from {index[0]} to {index[-1]}."
        ) from None
    since = np.arange(len(index)) - first
    rate = {"step": 1.0, "pulse": 0.0}.get(kind, decay or 0.0)
    return pd.Series(
        np.where(since >= 0, rate ** np.maximum(since, 0), 0), index=index, name=f"{kind}_{at!s}"
    )


def return_directions(prices: TableLike, *, frequency: str | None = None) -> pd.DataFrame:
    """Turn prices into binary series for `BinaryAR`.

    Args:
        prices: a table of positive prices, with a column an asset.
        frequency: "W", "M", "Q" or "Y" first keeps each period's last price. It needs dated rows.

    Returns:
        From the second row on, 1 where the price is at least the one before, else 0; NaN where
        either is missing, or its period is skipped.
    """
    frame = as_frame("prices", prices)
    if frequency is None and is_labelled(prices):
        frame = io.with_gaps("prices", frame, "skip")[0]
    frame = pd.DataFrame(as_numbers("Price", frame), index=frame.index, columns=frame.columns)
    for row, column in np.argwhere(frame.to_numpy() <= 0)[:1]:
        raise InputError(
            f"Price '{frame.columns[column]}' is {frame.iat[row, column]} at "
            f"{row_name(frame.index, row)}. Pass positive prices, not returns."
        )
    if frequency is not None:
        frame = _last_of_each_period(frame, frequency)
    change = frame.diff().iloc[1:]
    directions = (change >= 0).astype(int)
    return directions.where(change.notna()) if change.isna().any(axis=None) else directions


def _last_of_each_period(frame: pd.DataFrame, frequency: str) -> pd.DataFrame:
    require_choice("frequency", frequency, ("W", "M", "Q", "Y"))
    frame = frame.sort_index()
    dates = (
        frame.index.to_timestamp(how="end")
        if isinstance(frame.index, pd.PeriodIndex)
        else frame.index
    )
    if not isinstance(dates, pd.DatetimeIndex):
        raise InputError(
            "frequency needs prices with a date index. Read them with read_series, or set the "
            "index."
        )
    periods = dates.tz_localize(None).to_period(frequency)
    every = pd.period_range(periods[0], periods[-1], name=frame.index.name)
    return frame.groupby(periods).last().reindex(every)
