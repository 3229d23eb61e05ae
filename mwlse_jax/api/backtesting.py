"""`backtest`."""

from typing import Any

import numpy as np

from mwlse_jax.base.errors import InputError, require_count, require_level, warn
from mwlse_jax.base.types import TableLike
from mwlse_jax.data import checks
from mwlse_jax.data.dataset import Dataset
from mwlse_jax.estimation.inputs import Inputs
from mwlse_jax.estimation.options import Options
from mwlse_jax.execution.runs import fit_many
from mwlse_jax.execution.spread import Spread
from mwlse_jax.fitting.preparation import prepare
from mwlse_jax.forecasting.origins import scored_forecasts
from mwlse_jax.models.model import Model
from mwlse_jax.results.backtest import Backtest
from mwlse_jax.results.batch import BatchFit


def backtest(
    model: Model,
    y: TableLike,
    *,
    initial: int,
    steps: int = 1,
    every: int = 1,
    rolling: bool = False,
    exog: TableLike | None = None,
    exposure: TableLike | None = None,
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
    for note in checks.running_totals(recursion, data):
        warn(note)
    checks.check_rows(recursion, data.rows(slice(initial)), np.isnan(controls.fixed))
    checks.check_init(recursion, data.rows(slice(initial)), *controls.init)
    windows = [slice(end - initial if rolling else 0, end) for end in range(initial, len(data.index), every)]

    def lane(number: int) -> Inputs:
        return data.rows(windows[number]).inputs(None if weights is None else weights[windows[number]])

    outcomes = fit_many(plan, controls, lane, len(windows), initial if rolling else len(data.index), Spread(), progress)
    fits = BatchFit.of(outcomes, plan, settings, data.labels, what="origins")
    forecasts = scored_forecasts(
        recursion, data, controls.init, windows, outcomes.final, steps=steps, level=level, paths=paths, seed=seed
    )
    return Backtest(forecasts, fits, level)
