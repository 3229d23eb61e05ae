"""A fit as tables: its estimates, its working covariance, and what shrinkage did."""

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import require_level
from mwlse_jax.estimation.shrinkage import kinds_of
from mwlse_jax.fitting.fitted import FittedModel
from mwlse_jax.inference.bootstrap_intervals import inverted_tests
from mwlse_jax.inference.diagnostics import family_variance
from mwlse_jax.inference.intervals import parameter_tests
from mwlse_jax.weights.working import Recipe


def table_of_estimates(fit: FittedModel, draws: int | None = None) -> pd.DataFrame:
    """z is the statistic that p belongs to."""
    tests = parameter_tests(fit, plain=fit.draws(draws) == 0)
    columns = {"estimate": fit.estimate.params, "std err": fit.estimate.bse}
    columns |= {"z": tests.against_zero.z, "p": tests.pvalues}
    return pd.DataFrame(columns, fit.names, copy=True)


def confidence_intervals(
    fit: FittedModel, alpha: float, draws: int | None = None, seed: int = 0
) -> pd.DataFrame:
    require_level("alpha", alpha)
    if count := fit.draws(draws):
        limits = inverted_tests(fit, alpha, count, seed)
    else:
        limits = parameter_tests(fit, plain=fit.draws(draws) == 0).intervals(alpha)
    return pd.DataFrame(limits, fit.names, ["lower", "upper"], copy=True)


def candidate_names(recipe: Recipe) -> list[tuple[str, str]]:
    """(variance, correlation) of each candidate, in the order of `Working.choice`."""
    if recipe.covariance is not None:
        return [("function", "function")]
    variances = [
        variance if isinstance(variance, str) else "function" for variance in recipe.variances
    ]
    return [
        (variance, structure.name) for variance in variances for structure in recipe.correlations
    ]


def ranking(fit: FittedModel) -> pd.DataFrame:
    working = fit.working
    table = pd.DataFrame(
        {"QLIK": np.ravel(working.qlik), "penalty": np.ravel(working.penalty)},
        index=pd.MultiIndex.from_tuples(
            candidate_names(fit.plan.recipe), names=["variance", "correlation"]
        ),
    )
    return table.assign(criterion=table.sum(axis=1, skipna=False)).sort_values(
        "criterion", kind="stable"
    )


def working_correlation(fit: FittedModel) -> pd.DataFrame:
    value = np.asarray(fit.working.correlation if fit.options.weighted else 0.0)
    if value.ndim == 3:
        value = value[fit.recursion.lags :].mean(0)
    elif value.ndim == 0:
        value = np.where(np.eye(len(fit.data.columns), dtype=bool), 1, value)
    columns = (
        fit.data.columns if len(value) == len(fit.data.columns) else fit.data.component_columns
    )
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


def table_of_kinds(fit: FittedModel) -> pd.DataFrame | None:
    if (shrunk := fit.estimate.shrunk) is None:
        return None
    columns = {
        "common": shrunk.common,
        "spread": shrunk.spread,
        "effective parameters": shrunk.effective,
    }
    kinds, names = kinds_of(fit.recursion, fit.data.labels)
    estimated = np.isin(np.arange(len(names)), kinds.of_parameters[fit.free])
    return pd.DataFrame(columns, pd.Index(names, name="kind"), copy=True)[estimated]


def members_by_kind(fit: FittedModel) -> dict[str, pd.DataFrame]:
    """For each kind, the series' values as they are compared, with standard errors."""
    shrunk, (kinds, names) = fit.estimate.shrunk, kinds_of(fit.recursion, fit.data.labels)
    assert shrunk is not None
    series = np.array(fit.data.labels.components)[fit.recursion.owners()]
    table = pd.DataFrame({"value": shrunk.values, "error": shrunk.errors}, series)
    members = {
        name: table[fit.free & (kinds.of_parameters == kind)] for kind, name in enumerate(names)
    }
    return {name: own for name, own in members.items() if len(own)}
