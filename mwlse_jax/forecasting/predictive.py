"""The predictive distribution that belongs to a fit."""

from dataclasses import replace
from typing import cast

import numpy as np
from jax import Array

from mwlse_jax.base.errors import require_choice, warn
from mwlse_jax.distributions.families import Family
from mwlse_jax.distributions.predictive.base import ForecastStyle, Predictive
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.fitting.fitted import FittedModel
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


def chosen_style(style: ForecastStyle, family: Family, margins: str | None) -> ForecastStyle:
    """The `style`, with the user's `margins` if there are any."""
    if margins and margins != style.margins:
        require_choice("margins", margins, ("moments", "calibrated"))
    if margins == "calibrated" and not family.of_counts:
        warn(
            'margins="calibrated" is for counts, and changes nothing for these data. Leave it out.'
        )
    return replace(style, margins=margins or style.margins)


def _fitted_distribution(fit: FittedModel, margins: str) -> Predictive:
    recursion, data, fitted = fit.recursion, fit.data, fit.estimate.fitted
    y, lags = informative_values(recursion, data, fitted), recursion.lags
    family = recursion.family.given(data.rows(slice(lags, None)).size)
    style = replace(fit.style, margins=margins)
    return family.predictive(y[lags:], safe_means(recursion, data, fitted)[lags:], style)


def distribution_of(fit: FittedModel, margins: str | None = None) -> Predictive:
    """Kept while the fit lives, because tuning the copula costs more than a forecast."""
    known, margins = fit.derived.setdefault("distributions", {}), margins or fit.style.margins
    if margins not in known:
        known[margins] = _fitted_distribution(fit, margins)
    return known[margins]
