"""The predictive distribution that belongs to a fit."""

from mwlse_jax.engine.families import Binomial
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.forecasting.distributions.base import Predictive
from mwlse_jax.forecasting.distributions.binomial import BinomialDistribution
from mwlse_jax.forecasting.distributions.calibrated import CalibratedCounts
from mwlse_jax.forecasting.distributions.categories import CategoryDistribution
from mwlse_jax.forecasting.distributions.continuous import ResidualDistribution
from mwlse_jax.forecasting.distributions.counts import CountDistribution


def _fitted_distribution(fit: FittedModel, margins: str) -> Predictive:
    """The "family"'s own margins leave out the fitted dispersion."""
    lags, plain = fit.recursion.lags, margins == "family"
    y, mean = fit.informative_y[lags:], fit.safe_means[lags:]
    family = fit.recursion.family.given(fit.data.rows(slice(lags, None)).size)
    if isinstance(family, Binomial):
        return BinomialDistribution(y, mean, family.highest, plain)
    if family.of_probabilities:
        return CategoryDistribution(y, mean, family.groups)
    if not family.of_counts:
        return ResidualDistribution(y, mean, family.has_edge, plain)
    if margins == "calibrated":
        return CalibratedCounts(y, mean, False, fit.style.calibration)
    return CountDistribution(y, mean, plain)


def distribution_of(fit: FittedModel, margins: str | None = None) -> Predictive:
    """Kept while the fit lives, because tuning the copula costs more than a forecast."""
    known, margins = fit.derived.setdefault("distributions", {}), margins or fit.style.margins
    if margins not in known:
        known[margins] = _fitted_distribution(fit, margins)
    return known[margins]
