"""The checks that every entry point runs before any fitting."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from mwlse_jax.base.errors import InputError
from mwlse_jax.data import checks
from mwlse_jax.data.alignment import first_stage_weights
from mwlse_jax.data.dataset import Dataset
from mwlse_jax.estimation.inputs import Controls, Plan, borrowing
from mwlse_jax.estimation.options import Options
from mwlse_jax.estimation.size import require_memory
from mwlse_jax.execution.runs import fit_one
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.models.model import Model


class Setup(NamedTuple):
    plan: Plan
    controls: Controls
    first_weights: np.ndarray | None


@contextmanager
def _suspecting_transposition(data: Dataset) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        rows, d = len(data.index), len(data.columns)
        if d <= rows:
            raise
        raise InputError(
            f"{error} y has {rows} rows and {d} series; if it is transposed, put time down the rows."
        ) from None


def prepare(model: Model, data: Dataset, options: Options) -> Setup:
    """In a batch, a constant series is no error: that replication fails and is counted."""
    rows = len(data.index)
    checks.check_lags(model, data)
    with _suspecting_transposition(data):
        recursion = model.bind(data.labels, options.nonnegative)
    checks.check_values(recursion, data, options.missing)
    checks.check_regressors(recursion, data)
    plan = options.plan(recursion, data.labels, gaps=data.gaps)
    weights = first_stage_weights(options.first_stage_weights, rows, recursion.n)
    with _suspecting_transposition(data):
        require_memory(plan, rows, options.dtype, matrix_weights=weights is not None and weights.ndim == 3)
    controls = options.controls(recursion, data.labels)
    checks.check_fixed(recursion, data, controls.fixed)
    with _suspecting_transposition(data):
        checks.check_rows(recursion, data, np.isnan(controls.fixed), borrowing(plan, controls))
    if data.y.ndim == 2:
        checks.check_variation(recursion, data, np.isnan(controls.fixed), borrowing(plan, controls))
    checks.check_init(recursion, data, *controls.init)
    return Setup(plan, controls, weights)


def fit_model(model: Model, data: Dataset, options: Options) -> FittedModel:
    plan, controls, weights = prepare(model, data, options)
    checks.check_observed(data)
    return FittedModel(model, data, options, fit_one(plan, data.inputs(weights), controls), plan)
