"""`conditional_mean`: a model's recursion as a pure function."""

from typing import Any

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from mwlse_jax.api.traced import (
    as_arrays,
    as_inputs,
    as_key,
    as_theta,
    in_callers_precision,
    labels_of,
)
from mwlse_jax.backend.fusing import without_fusing
from mwlse_jax.backend.sealed import is_traced, sealed_call
from mwlse_jax.backend.settings import own_settings
from mwlse_jax.backend.small_matrices import differentiably
from mwlse_jax.base.types import Pytree, TableLike
from mwlse_jax.data.alignment import exposure_or_trials
from mwlse_jax.data.intake import dataset_of
from mwlse_jax.estimation.options import Options
from mwlse_jax.estimation.plan import Init, Inputs
from mwlse_jax.fitting import checks
from mwlse_jax.fitting.dataset import with_last_category
from mwlse_jax.forecasting.filtering import filter_inputs
from mwlse_jax.models.model import Model, require_model
from mwlse_jax.recursions.recursion import Coefficients


def conditional_mean(
    model: Model,
    params: Coefficients,
    y: TableLike,
    exog: TableLike | None = None,
    exposure: TableLike | None = None,
    init: str | int | ArrayLike = "mean",
    *,
    trials: TableLike | None = None,
    gaps: bool = False,
) -> Array:
    """The means λ of all rows under given coefficients, as in `Fit.fittedvalues`.

    It works under `jit`, `vmap`, `grad` and `shard_map`, so your own likelihood is short. Traced
    arguments are arrays as in `estimate`, of which only the shapes are checked, and the result is
    then in JAX's precision: float32 unless x64 is on. Other arguments are read and checked as in
    `fit`, and give float64.

    Args:
        model: the form of the mean.
        params: a flat θ, values by name, or a `Coefs`.
        y: the (T, d) series.
        exog: covariates.
        exposure: sizes that multiply the mean.
        trials: as in `fit`.
        init: λ in the first rows, as in `fit`.
        gaps: whether traced data may have NaN cells, which takes a slower recursion. Otherwise a
            NaN spreads to the means. Data that are not traced show their gaps themselves.

    Returns:
        A (T, d) array. For categorical data it has a column for each series and category.

    Example:
        >>> import mwlse_jax as mw
        >>> mw.conditional_mean(mw.INGARCH(), [1, 0.5, 0.25], [4, 8, 0], init=[2]).tolist()
        [[2.0], [3.0], [4.5]]
    """
    require_model(model)
    traced: Any = None
    exposure = exposure_or_trials(exposure, trials)
    if is_traced((y, exog, exposure)):
        traced, inputs, exposed = as_arrays(y, exog, exposure), None, None
        recursion = model.bind(labels := labels_of(model, *traced))
    else:
        data = dataset_of(model, y, exog, exposure, "skip")
        labels, gaps, recursion = data.labels, data.gaps, model.bind(data.labels)
        inputs, exposed = data.inputs(), data.where_exposed(np.ones(1))
    checks.check_exposure(recursion, labels, exposure)
    if traced is None:
        checks.check_values(recursion, data, "skip")
    with own_settings():
        start = Options(init=init).controls(recursion, labels).init
    if traced is None and not is_traced(init):
        checks.check_init(recursion, data, *start)

    def means(theta: Array, start: Init, inputs: Inputs, exposed: Array, traced: Pytree) -> Array:
        if traced is not None:
            y, exog, exposure = traced
            _, inputs, exposed = as_inputs(model, y, exog, exposure, "float64", gaps=gaps)
        with without_fusing(), differentiably():
            found = filter_inputs(recursion, gaps, theta.astype(float), inputs, start).means
        return with_last_category(found * exposed, labels)

    arguments = (as_theta(recursion, params, "params", labels), start, inputs, exposed, traced)
    result = sealed_call(
        ("means", as_key(model), recursion, labels, gaps), means, arguments, in_turn=gaps
    )
    return in_callers_precision(result)
