"""Residual diagnostics."""

from typing import cast

import numpy as np
import pandas as pd
from jax import Array

from mwlse_jax.core.arrays import column_means
from mwlse_jax.core.errors import InputError, require_count
from mwlse_jax.fitting.record import FittedModel

_LEAST_MISFIT, _CLEAR_Z = 0.1, 2.5  # of a dispersion from 1: by itself, and in standard errors


def family_variance(fit: FittedModel) -> np.ndarray:
    """(T, n), at the fitted means."""
    return _variance(fit, fit.safe_means)


def _variance(fit: FittedModel, means: np.ndarray) -> np.ndarray:
    return np.asarray(fit.recursion.family.given(fit.data.size).variance(cast(Array, means)))


def pearson_residuals(fit: FittedModel) -> pd.DataFrame:
    means = fit.data.with_last_category(fit.safe_means)
    return fit.residuals / np.sqrt(_variance(fit, means))


def dispersions(fit: FittedModel) -> pd.Series:
    return pd.Series(fit.estimate.dispersion, index=fit.data.columns, name="dispersion", copy=True)


def mean_absolute_errors(fit: FittedModel) -> pd.Series:
    cells = fit.residuals.abs()
    means = cells.mean()
    if means.index.nlevels > 1:
        means = means.groupby(level=0, sort=False).mean()
    return pd.concat([means, pd.Series({"overall": np.nanmean(cells.to_numpy())})]).rename("MAE")


def standardized_residuals(fit: FittedModel, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Pearson residuals with mean 0 and variance 1, 0 in the gaps; and 1 where they are present."""
    if require_count("lags", lags) >= fit.nobs - 1:
        raise InputError(
            f"lags={lags} is too many for {fit.nobs} residuals. Use a quarter of them at most."
        )
    residuals = (fit.informative_y - fit.estimate.fitted) / np.sqrt(family_variance(fit))
    residuals = residuals[fit.recursion.lags :]
    residuals = residuals - column_means(residuals, 0)
    spread = np.sqrt(column_means(residuals**2, 0))
    return np.nan_to_num(residuals / np.where(spread > 0, spread, 1)), 1.0 * ~np.isnan(residuals)


def contradicts_the_family(fit: FittedModel) -> bool:
    """Whether the residuals clearly lack its variance, or correlate where that counts."""
    squares = pearson_residuals(fit).iloc[fit.recursion.lags :] ** 2
    excess = (squares - 1).mean()
    if ((excess.abs() > _LEAST_MISFIT) & (excess.abs() > _CLEAR_Z * squares.sem())).any():
        return True
    residuals = standardized_residuals(fit, 1)[0]
    products = residuals.sum(1) ** 2 - (residuals**2).sum(1)
    correlated = products.sum() ** 2 > _CLEAR_Z**2 * (products**2).sum()
    shares = fit.plan.kinds is not None or (fit.recursion.params.owners < 0).any()
    return bool(correlated and shares and fit.recursion.d > 1)


def lagged_products(values: np.ndarray, lags: int) -> np.ndarray:
    """(lags + 1, n, n): Σ_t v_t v_{t-k}' for each lag k from 0."""
    return np.array([values[k:].T @ values[: len(values) - k] for k in range(lags + 1)])


def autocorrelations(fit: FittedModel, lags: int) -> pd.DataFrame:
    residuals, present = standardized_residuals(fit, lags)
    values = [
        (residuals[k:] * residuals[:-k]).sum(0) / ((present[k:] * present[:-k]).sum(0) + k)
        for k in range(1, lags + 1)
    ]
    return pd.DataFrame(
        values, index=pd.RangeIndex(1, lags + 1, name="lag"), columns=fit.data.component_columns
    )


def cross_correlations(fit: FittedModel, lags: int) -> pd.DataFrame:
    (residuals, present), columns = standardized_residuals(fit, lags), fit.data.component_columns
    # Without gaps every lag divides by the full number of rows, as is usual.
    pairs = lagged_products(present, lags) + np.arange(lags + 1)[:, None, None]
    values = lagged_products(residuals, lags) / np.maximum(pairs, 1)
    index = pd.MultiIndex.from_product([range(lags + 1), columns], names=["lag", "series"])
    return pd.DataFrame(values.reshape(-1, len(columns)), index=index, columns=columns)


def pit(below: np.ndarray, through: np.ndarray, bins: int) -> pd.DataFrame:
    """Czado, Gneiting and Held's PIT: a count spreads evenly from P(Y < y) to P(Y ≤ y)."""
    edges = np.linspace(0, 1, require_count("bins", bins, 2) + 1)
    inner = [
        column_means(np.clip((edge - below) / np.maximum(through - below, 1e-300), 0, 1), np.nan)
        for edge in edges[1:-1]
    ]
    heights = np.diff(inner, axis=0, prepend=0, append=1) * bins
    return pd.DataFrame(heights, pd.IntervalIndex.from_breaks(edges.round(10), name="PIT"))
