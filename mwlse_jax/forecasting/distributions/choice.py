"""The predictive distribution that belongs to a fit."""

from dataclasses import replace

import numpy as np

from mwlse_jax.engine.families import Binomial, Family
from mwlse_jax.fitting.record import FittedModel, ForecastStyle
from mwlse_jax.forecasting.distributions.base import Predictive
from mwlse_jax.forecasting.distributions.binomial import BinomialDistribution
from mwlse_jax.forecasting.distributions.calibrated import CalibratedCounts
from mwlse_jax.forecasting.distributions.categories import CategoryDistribution
from mwlse_jax.forecasting.distributions.continuous import ResidualDistribution
from mwlse_jax.forecasting.distributions.counts import CountDistribution


def predictive(family: Family, y: np.ndarray, mean: np.ndarray, style: ForecastStyle) -> Predictive:
    """The "family"'s own margins leave out the fitted dispersion."""
    plain = style.margins == "family"
    if isinstance(family, Binomial):
        return BinomialDistribution(y, mean, family.highest, plain)
    if family.of_probabilities:
        return CategoryDistribution(y, mean, family.groups)
    if not family.of_counts:
        return ResidualDistribution(y, mean, family.has_edge, plain)
    if style.margins == "calibrated":
        return CalibratedCounts(y, mean, False, style.calibration)
    return CountDistribution(y, mean, plain)


def distribution_of(fit: FittedModel, margins: str | None = None) -> Predictive:
    """Kept while the fit lives, because tuning the copula costs more than a forecast."""
    known, margins = fit.derived.setdefault("distributions", {}), margins or fit.style.margins
    if margins not in known:
        rows, style = slice(fit.recursion.lags, None), replace(fit.style, margins=margins)
        family = fit.recursion.family.given(fit.data.rows(rows).size)
        y = fit.informative_y
        if family.of_counts:  # a constant count is left out of the weights, but shows its spread
            y = np.where(np.isnan(y).all(0) & (fit.data.y > 0), fit.data.y, y)
        known[margins] = predictive(family, y[rows], fit.safe_means[rows], style)
    return known[margins]
