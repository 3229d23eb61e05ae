"""The working covariance of a fit, as tables."""

import numpy as np
import pandas as pd

from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.inference.diagnostics import family_variance
from mwlse_jax.weights.working import Recipe


def candidate_names(recipe: Recipe) -> list[tuple[str, str]]:
    """(variance, correlation) of each candidate, in the order of `Working.choice`."""
    if recipe.covariance is not None:
        return [("function", "function")]
    variances = [variance if isinstance(variance, str) else "function" for variance in recipe.variances]
    return [(variance, structure.name) for variance in variances for structure in recipe.correlations]


def ranking(fit: FittedModel) -> pd.DataFrame:
    working = fit.working
    table = pd.DataFrame(
        {"QLIK": np.ravel(working.qlik), "penalty": np.ravel(working.penalty)},
        index=pd.MultiIndex.from_tuples(candidate_names(fit.plan.recipe), names=["variance", "correlation"]),
    )
    return table.assign(criterion=table.sum(axis=1, skipna=False)).sort_values("criterion", kind="stable")


def working_correlation(fit: FittedModel) -> pd.DataFrame:
    value = np.asarray(fit.working.correlation if fit.options.weighted else 0.0)
    if value.ndim == 3:
        value = value[fit.recursion.lags :].mean(0)
    elif value.ndim == 0:
        value = np.where(np.eye(len(fit.data.columns), dtype=bool), 1, value)
    columns = fit.data.columns if len(value) == len(fit.data.columns) else fit.data.component_columns
    return pd.DataFrame(value, index=columns, columns=columns, copy=True)


def working_variance(fit: FittedModel) -> np.ndarray:
    fitted = np.asarray(fit.estimate.fitted)
    if fit.options.weighted:
        return np.asarray(fit.working.variance)
    if fit.options.nbinom_qmle:
        return fitted + np.asarray(fit.working.variance_parameters) * fitted**2
    return family_variance(fit) if fit.options.estimator == "qmle" else np.ones_like(fitted)


def chosen_names(fit: FittedModel) -> tuple[str, str]:
    return candidate_names(fit.plan.recipe)[int(fit.working.choice)]


def variance_parameters(fit: FittedModel) -> pd.Series | None:
    if not fit.options.two_stage or np.isnan(fit.working.variance_parameters).all():
        return None
    return pd.Series(fit.working.variance_parameters, index=fit.data.columns, copy=True)
