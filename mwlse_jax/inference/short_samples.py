"""Whether a sample is too short for chi-squared p-values and normal intervals.

A sandwich covariance is a sum over the rows. If a few rows carry much of it, it is too noisy and
too small, however many there are. The measure is the mean leverage Σh²/Σh, where h is a row's
leverage among the tested estimates' influences. The limits come from benchmarks/short_samples.py.
"""

import numpy as np

from mwlse_jax.fitting.fitted import FittedModel
from mwlse_jax.inference.diagnostics import standardized_residuals
from mwlse_jax.inference.hypotheses import Linear

# Near these a 5% Wald test rejects about 12% of the time: of the restrictions at hand, and of the
# own effects when the leverage is that of a few dynamic parameters.
_MOST_TESTED_LEVERAGE, _MOST_DYNAMIC_LEVERAGE = 0.09, 0.11
_DYNAMIC_JUDGED = 8  # leverage grows with their number, which says nothing about each estimate
_MOST_SHIFT = 0.45  # of a statistic's mean, in standard deviations; it too makes 5% about 12%

TEST_WARNING = (
    "The sample is too short to trust the chi-squared p-value, which may be far too small. Pass "
    "bootstrap=499."
)
SUMMARY_NOTE = (
    "The sample is too short to trust the normal p-values and intervals, since a few rows carry "
    "much of the information. Pass bootstrap=499 to conf_int and wald_test (--bootstrap 499)."
)
CLUSTERING_WARNING = (
    "Large residuals come in clusters, which makes the chi-squared p-value too small at any length "
    "of the sample. Pass bootstrap=499."
)


def _mean_leverage(influence: np.ndarray) -> float:
    leverages = (np.linalg.qr(influence)[0] ** 2).sum(1)
    return float(leverages @ leverages / leverages.sum())


def _has_remedy(fit: FittedModel) -> bool:
    """Shrinkage borrows from other series, and the keyword refuses it."""
    return fit.converged and fit.plan.kinds is None and not fit.model.automatic


def too_short_for(fit: FittedModel, linear: Linear) -> bool:
    involved = linear.matrix.any(0) & fit.free
    influence = fit.estimate.influence[:, involved] @ linear.matrix[:, involved].T
    return _has_remedy(fit) and _mean_leverage(influence) > _MOST_TESTED_LEVERAGE


def too_short(fit: FittedModel) -> bool:
    """For the fit as a whole, judged by dynamic parameters from the best to the worst."""
    known = fit.estimate.bse > 0
    dynamic = known & fit.recursion.dynamic()
    chosen = dynamic if dynamic.any() else known
    if not (_has_remedy(fit) and chosen.any()):
        return False
    influence = fit.estimate.influence[:, chosen] / fit.estimate.bse[chosen]
    squares = influence**2
    order = np.argsort((squares**2).sum(0) / np.maximum(squares.sum(0) ** 2, np.finfo(float).tiny))
    ranks = np.linspace(0, len(order) - 1, min(len(order), _DYNAMIC_JUDGED)).round().astype(int)
    return _mean_leverage(influence[:, order[ranks]]) > _MOST_DYNAMIC_LEVERAGE


def residuals_cluster(fit: FittedModel, lags: int, df: int) -> bool:
    """Whether the squares' autocorrelation inflates the portmanteau statistic.

    Its terms have the mean E[|z_t|²|z_{t−k}|²] for whitened residuals z, which the chi-squared
    takes to be the square of E|z|².
    """
    residuals, present = standardized_residuals(fit, lags)
    sizes = (np.linalg.qr(residuals[:, present.any(0)])[0] ** 2).sum(1)
    sizes = sizes[present.any(1)] / sizes[present.any(1)].mean()
    inflation = np.mean(
        [np.mean(sizes[k:] * sizes[:-k]) for k in range(1, min(lags + 1, len(sizes)))]
    )
    return _has_remedy(fit) and (inflation - 1) * np.sqrt(df / 2) > _MOST_SHIFT
