"""Forecasts from many origins, scored against what followed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import warn
from mwlse_jax.data.dataset import Dataset
from mwlse_jax.data.tables import long_table
from mwlse_jax.estimation.inputs import Init
from mwlse_jax.execution.chunks import Outcome
from mwlse_jax.forecasting.filtering import run_filter
from mwlse_jax.forecasting.predictive import fitted_distribution
from mwlse_jax.forecasting.projection import intervals, project
from mwlse_jax.forecasting.scores import crps
from mwlse_jax.recursions.recursion import Recursion


def scored_forecasts(
    recursion: Recursion,
    data: Dataset,
    init: Init,
    windows: Sequence[slice],
    fits: Outcome,
    *,
    steps: int,
    level: float,
    paths: int,
    seed: int,
) -> pd.DataFrame:
    """A row for each origin, step and series. `fits` has a row for each of the `windows`."""
    columns: dict[str, list[np.ndarray]] = {name: [] for name in ("actual", "mean", "lower", "upper", "CRPS")}
    rows, exploded = [], 0
    for window, theta, converged in zip(windows, fits.params, fits.status == 0, strict=True):
        past, future = data.rows(window), data.rows(slice(window.stop, window.stop + steps))
        actual = data.completed(future.y)
        scored = [np.full_like(actual, np.nan)] * 4
        if converged:
            fitted, state = run_filter(recursion, theta, past, init)
            predictive, rng = fitted_distribution(recursion, past, fitted), np.random.default_rng([seed, window.stop])
            unseen = replace(future, y=np.full_like(future.y, np.nan), exposed=None)
            means, drawn = map(data.completed, project(recursion, theta, state, unseen, predictive, paths, rng))
            if np.isfinite(drawn).all():
                scored = [means, *intervals(drawn, level, predictive.discrete)[:2], crps(drawn, actual)]
            else:
                exploded += 1
        for column, part in zip(columns.values(), (actual, *scored), strict=True):
            column.append(part)
        rows += [(past.index[-1], step + 1) for step in range(len(actual))]
    if exploded:
        warn(f"The simulated paths exploded at {exploded} origins, which are left out of the scores.")
    index = pd.MultiIndex.from_tuples(rows, names=["origin", "step"])
    return long_table({name: np.concatenate(parts) for name, parts in columns.items()}, index, data.table_columns)
