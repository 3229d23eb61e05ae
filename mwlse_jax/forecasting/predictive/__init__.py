"""The predictive distribution that belongs to a fit."""

from typing import cast
from weakref import WeakKeyDictionary

import numpy as np
from jax import Array

from mwlse_jax.data.dataset import Dataset
from mwlse_jax.fitted import FittedModel
from mwlse_jax.forecasting.predictive.base import Predictive
from mwlse_jax.forecasting.predictive.calibrated import CalibratedCounts, MixedCounts
from mwlse_jax.forecasting.predictive.categories import CategoryDistribution
from mwlse_jax.forecasting.predictive.continuous import ResidualDistribution
from mwlse_jax.forecasting.predictive.counts import CountDistribution
from mwlse_jax.recursions.recursion import Recursion
from mwlse_jax.weights.boundaries import informative_cells, inside_range


def safe_means(recursion: Recursion, data: Dataset, fitted: np.ndarray) -> np.ndarray:
    """(T, n) means at which the family's variance is positive, by the weights' rule."""
    means = cast(Array, np.asarray(fitted, float))
    return np.asarray(inside_range(recursion.family, means, data.sample(recursion))[0])


def informative_values(recursion: Recursion, data: Dataset, fitted: np.ndarray) -> np.ndarray:
    """y, with NaN in the cells that say nothing about the dispersion."""
    means = cast(Array, np.asarray(fitted, float))
    cells = informative_cells(recursion.family, means, data.sample(recursion)).cells
    return np.where(np.tile(cells, recursion.groups), data.y, np.nan)


def fitted_distribution(
    recursion: Recursion, data: Dataset, fitted: np.ndarray, margins: str
) -> Predictive:
    """`margins` is that of a `ForecastStyle`, or "family" for the family's own."""
    y, mean = (
        part(recursion, data, fitted)[recursion.lags :] for part in (informative_values, safe_means)
    )
    plain = margins == "family"
    if margins == "mixed":
        return MixedCounts(data.y[recursion.lags :], mean, recursion.size // recursion.n)
    if recursion.family.highest == 1:
        return CategoryDistribution(y, mean, recursion.groups)
    if recursion.family.name == "poisson":
        return (CalibratedCounts if margins == "calibrated" else CountDistribution)(y, mean, plain)
    return ResidualDistribution(y, mean, recursion.family.name == "exponential", plain)


_DISTRIBUTIONS: WeakKeyDictionary[FittedModel, dict[str, Predictive]] = WeakKeyDictionary()


def distribution_of(fit: FittedModel, margins: str | None = None) -> Predictive:
    """Kept while the fit lives, because tuning the copula costs more than a forecast."""
    known, margins = _DISTRIBUTIONS.setdefault(fit, {}), margins or fit.style.margins
    if margins not in known:
        known[margins] = fitted_distribution(fit.recursion, fit.data, fit.estimate.fitted, margins)
    return known[margins]
