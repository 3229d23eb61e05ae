"""A fit's summary, and the working covariance as tables."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mwlse_jax.results import diagnostics, notes
from mwlse_jax.results.report import Summary, number
from mwlse_jax.weights.working import Recipe, Working

if TYPE_CHECKING:
    from mwlse_jax.results.fit import Fit

_MOST_SERIES_SHOWN = 12


def _working(fit: "Fit") -> Working:
    assert fit._estimate.working is not None
    return fit._estimate.working


def candidate_names(recipe: Recipe) -> list[tuple[str, str]]:
    """(variance, correlation) of each candidate, in the order of `Working.choice`."""
    if recipe.covariance is not None:
        return [("function", "function")]
    variances = [variance if isinstance(variance, str) else "function" for variance in recipe.variances]
    return [(variance, structure.name) for variance in variances for structure in recipe.correlations]


def ranking(fit: "Fit") -> pd.DataFrame:
    working = _working(fit)
    table = pd.DataFrame(
        {"QLIK": np.ravel(working.qlik), "penalty": np.ravel(working.penalty)},
        index=pd.MultiIndex.from_tuples(candidate_names(fit._plan.recipe), names=["variance", "correlation"]),
    )
    return table.assign(criterion=table.sum(axis=1, skipna=False)).sort_values("criterion", kind="stable")


def working_correlation(fit: "Fit") -> pd.DataFrame:
    value = np.asarray(_working(fit).correlation if fit.estimator == "mwlse" else 0.0)
    if value.ndim == 3:
        value = value[fit._recursion.lags :].mean(0)
    elif value.ndim == 0:
        value = np.where(np.eye(len(fit._data.columns), dtype=bool), 1, value)
    columns = fit._data.columns if len(value) == len(fit._data.columns) else fit._component_columns
    return pd.DataFrame(value, index=columns, columns=columns, copy=True)


def working_variance(fit: "Fit") -> np.ndarray:
    fitted = np.asarray(fit._estimate.fitted)
    if fit.estimator == "mwlse":
        return np.asarray(_working(fit).variance)
    if fit._options.nbinom_qmle:
        return fitted + np.asarray(_working(fit).variance_parameters) * fitted**2
    return diagnostics.variance_at(fit._recursion, fitted) if fit.estimator == "qmle" else np.ones_like(fitted)


def _weights_facts(fit: "Fit") -> dict[str, str]:
    family = fit._recursion.family.name
    if fit.estimator != "mwlse":
        return (
            {"Quasi-likelihood": "negative binomial" if fit._options.nbinom_qmle else family}
            if fit.estimator == "qmle"
            else {}
        )
    working = _working(fit)
    variance, correlation = candidate_names(fit._plan.recipe)[int(working.choice)]
    if correlation in ("equicorrelation", "ar1") and fit._recursion.d > 1:
        value = np.asarray(working.correlation)
        correlation += f", r = {value[0, 1] if value.ndim else value:.4f}"
    facts = {"Working variance": family if variance == "family" else variance, "Working correlation": correlation}
    return facts | ({"Reweightings": str(fit._estimate.stages - 1)} if fit._estimate.stages > 2 else {})


def estimates(fit: "Fit", alpha: float) -> pd.DataFrame:
    interval = fit.conf_int(alpha).set_axis([f"{50 * alpha:g}%", f"{100 - 50 * alpha:g}%"], axis=1)
    return pd.concat([fit.params, fit.bse, fit.tvalues, fit.pvalues, interval], axis=1)


def summarize(fit: "Fit", alpha: float) -> Summary:
    data, d = fit._data, len(fit._data.columns)
    missing = int(np.isnan(data.y[:, :d]).sum())
    facts = {
        "Data": f"{len(data.index)} rows, {d} series; {fit.nobs} rows in the loss"
        + (f"; {missing} cells missing" if missing else ""),
        **_weights_facts(fit),
        "Covariance": fit._options.cov_type,
        "Objective": number(fit.objective),
        "Persistence": number(fit.persistence),
        "Converged": f"yes, in {fit.iterations} iterations" if fit.converged else "NO",
    }
    table = estimates(fit, alpha)
    if fit.on_bound.any():
        table["flag"] = np.where(fit.on_bound, "bound", "")
    by_series = pd.DataFrame({"Pearson dispersion": fit.dispersion, "MAE": fit.mae().iloc[:-1].to_numpy()}).rename_axis(
        "series"
    )
    if (parameters := fit.variance_params) is not None:
        nbinom = candidate_names(fit._plan.recipe)[int(_working(fit).choice)][0] == "nbinom"
        by_series["1/gamma" if nbinom else "variance scale"] = parameters
    if d > _MOST_SERIES_SHOWN:
        by_series = by_series.agg(["min", "median", "max"])
    tables = {"Estimates": table, "Series": by_series}
    if fit.estimator == "mwlse":
        if np.ndim(_working(fit).correlation) and d <= _MOST_SERIES_SHOWN:
            tables["Working correlation"] = fit.working_correlation
        if np.size(_working(fit).qlik) > 1:
            tables["Best working covariances"] = ranking(fit).head(5)
    return Summary(f"{fit.estimator.upper()} of {fit.model!r}", facts, tables, fit.warnings + notes.remarks(fit))
