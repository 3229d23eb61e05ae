"""A fit as tables: its working covariance, what shrinkage did, and the parts of its mean."""

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError
from mwlse_jax.core.xla import compilation
from mwlse_jax.engine.facets import Decomposed
from mwlse_jax.engine.shrinkage import kinds_of
from mwlse_jax.engine.weights.working import Recipe
from mwlse_jax.fitting.filtering import filter_with
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.fitting.residuals import family_variance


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
    series = np.array(fit.data.labels.components)[fit.recursion.params.owners]
    table = pd.DataFrame({"value": shrunk.values, "error": shrunk.errors}, series)
    members = {
        name: table[fit.free & (kinds.of_parameters == kind)] for kind, name in enumerate(names)
    }
    return {name: own for name, own in members.items() if len(own)}


def decomposed(fit: FittedModel) -> Decomposed:
    if (own := fit.recursion.facet(Decomposed)) is None:
        raise InputError(
            "Only an endemic-epidemic model has these parts. For the others see coefs and "
            "persistence."
        )
    return own


def components(fit: FittedModel) -> pd.DataFrame:
    own, data, run = decomposed(fit), fit.data, filter_with(fit, fit.data)
    given = run.theta.astype(float), run.means, run.y, data.regressors
    parts = compilation.run(type(own).parts_of, (own,), *given)
    tables = {
        name: data.table(data.where_exposed(part)).iloc[own.lags :] for name, part in parts.items()
    }
    return pd.concat(tables, axis=1, names=["part", "series"])


def growth_factors(fit: FittedModel) -> pd.Series:
    values = decomposed(fit).growth_factors(fit.estimate.params, np.asarray(fit.data.regressors))
    return pd.Series(values, fit.data.index, name="dominant eigenvalue")
