"""Forecasts in the long tables that other tools read. `quantiles` has a row for each cell of `means`, row by row."""

from collections.abc import Hashable

import numpy as np
import pandas as pd


def _keys(means: pd.DataFrame) -> tuple[np.ndarray, pd.Index]:
    """Each cell's series and time."""
    series = [" ".join(map(str, name)) if isinstance(name, tuple) else name for name in means.columns]
    times = means.index.to_timestamp() if isinstance(means.index, pd.PeriodIndex) else means.index.to_flat_index()
    return np.tile(np.array(series, object), len(means)), times.repeat(means.shape[1])


def nixtla_table(means: pd.DataFrame, quantiles: pd.DataFrame, name: str) -> pd.DataFrame:
    series, times = _keys(means)
    table = pd.DataFrame({"unique_id": series, "ds": times, name: means.to_numpy().ravel()}).join(
        quantiles.reset_index(drop=True)
    )
    return table.iloc[np.arange(means.size).reshape(means.shape).T.ravel()].reset_index(drop=True)


def hubverse_table(means: pd.DataFrame, quantiles: pd.DataFrame, origin: Hashable, target: str) -> pd.DataFrame:
    series, times = _keys(means)
    cells = pd.DataFrame(
        {
            "target": target,
            "horizon": np.arange(means.size) // means.shape[1] + 1,
            "location": series,
            "target_end_date": times,
        }
    )
    cells.insert(0, "reference_date", [origin.to_timestamp() if isinstance(origin, pd.Period) else origin] * len(cells))
    table = cells.merge(pd.DataFrame({"output_type": "quantile", "output_type_id": quantiles.columns}), how="cross")
    return table.assign(value=quantiles.to_numpy().ravel())
