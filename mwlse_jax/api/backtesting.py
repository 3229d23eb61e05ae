"""`backtest`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mwlse_jax.api.preparation import prepare
from mwlse_jax.data import checks
from mwlse_jax.data.dataset import Dataset
from mwlse_jax.errors import InputError, require_count, require_level, warn
from mwlse_jax.estimation.inputs import Inputs
from mwlse_jax.estimation.options import Options
from mwlse_jax.models.base import Model
from mwlse_jax.results.backtest import Backtest, crps
from mwlse_jax.results.batch import BatchFit
from mwlse_jax.results.forecast import intervals, long_table, project
from mwlse_jax.results.paths import run_filter
from mwlse_jax.results.predictive import fitted_distribution
from mwlse_jax.study.layout import Spread
from mwlse_jax.study.runs import fit_many


def backtest(
    model: Model,
    y: Any,
    *,
    initial: int,
    steps: int = 1,
    every: int = 1,
    rolling: bool = False,
    exog: Any = None,
    exposure: Any = None,
    level: float = 0.9,
    paths: int = 500,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> Backtest:
    """Fit the first `initial` rows, forecast `steps` ahead, move on by `every` rows, and repeat.

    The sample grows, or with `rolling` keeps its length. All origins are fitted as one batch, with the options
    of `fit`. Nothing in y past an origin touches its fit or forecast; covariates are taken as known ahead.
    """
    settings, data = Options.of(options), Dataset.of(model, y, exog, exposure)
    for name, value, least in (
        ("initial", initial, 1),
        ("steps", steps, 1),
        ("every", every, 1),
        ("paths", paths, 2),
        ("seed", seed, 0),
    ):
        require_count(name, value, least)
    require_level("level", level)
    if initial >= len(data.index):
        raise InputError(f"initial={initial} leaves none of the {len(data.index)} rows to forecast. Make it smaller.")
    plan, controls, weights = prepare(model, data, settings)
    recursion = plan.recursion
    checks.check_rows(recursion, data.rows(slice(initial)))
    checks.check_init(recursion, data.rows(slice(initial)), *controls.init)
    windows = [slice(end - initial if rolling else 0, end) for end in range(initial, len(data.index), every)]

    def lane(number: int) -> Inputs:
        return data.rows(windows[number]).inputs(None if weights is None else weights[windows[number]])

    outcomes = fit_many(plan, controls, lane, len(windows), initial if rolling else len(data.index), Spread(), progress)
    fits = BatchFit.of(recursion.names(data.labels), outcomes, plan, two_stage=settings.two_stage)
    fits._warn("origins")
    columns: dict[str, list[np.ndarray]] = {name: [] for name in ("actual", "mean", "lower", "upper", "CRPS")}
    rows, exploded = [], 0
    for window, theta, converged in zip(windows, fits.params, fits.converged, strict=True):
        past, future = data.rows(window), data.rows(slice(window.stop, window.stop + steps))
        actual = data.completed(future.y)
        scored = [np.full_like(actual, np.nan)] * 4
        if converged:
            fitted, state = run_filter(recursion, theta, past, controls.init)
            predictive, rng = fitted_distribution(recursion, past.y, fitted), np.random.default_rng([seed, window.stop])
            unseen = replace(future, y=np.full_like(future.y, np.nan))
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
    return Backtest(
        long_table({name: np.concatenate(parts) for name, parts in columns.items()}, index, data.table_columns),
        fits,
        level,
    )
