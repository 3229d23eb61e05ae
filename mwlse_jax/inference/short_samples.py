"""Whether a sample is long enough for the normal approximation at the estimate.

It is not if a few rows carry much of the covariance, however many there are. The measure is the
mean leverage Σh²/Σh, where h is a row's leverage among the estimates' influences. Nor is it if the
dynamics are weak, since the feedback of past means is then hardly identified. The limits come from
benchmarks/short_samples.py.
"""

import numpy as np

from mwlse_jax.engine.derivatives.steps import feeds_back
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.inference.hypotheses import Linear
from mwlse_jax.inference.null_fits import pressed

_FEWEST_ROWS = 1000
_MOST_LEVERAGE = 0.03  # near it, a 5% Wald test rejects about 7% of the time
_DYNAMIC_JUDGED = 8  # leverage grows with their number, which says nothing about each estimate
_CLEAR_Z = 5.0  # of a dynamic parameter that noise cannot explain
_MOST_BORROWED = 0.1  # of a variance, from the correction for few rows


def _mean_leverage(influence: np.ndarray) -> float:
    leverages = (np.linalg.qr(influence)[0] ** 2).sum(1)
    return float(leverages @ leverages / leverages.sum())


def _own_leverages(influence: np.ndarray) -> np.ndarray:
    """(m,): the mean leverage of each column alone."""
    squares = (
        influence / np.maximum(np.abs(influence).max(0), np.finfo(influence.dtype).tiny)
    ) ** 2
    return (squares**2).sum(0) / np.maximum(squares.sum(0), 1) ** 2


def _has_weak_feedback(fit: FittedModel, dynamic: np.ndarray) -> bool:
    """Whether some series lacks two clear dynamic effects: one to feed, and one to carry."""
    if not feeds_back(fit.recursion):
        return False
    owners, estimate = fit.recursion.params.owners + 1, fit.estimate
    clear = dynamic & (np.abs(estimate.params) > _CLEAR_Z * estimate.bse)
    counts, clears = (np.bincount(owners, chosen) for chosen in (dynamic, clear))
    return bool((clears + (np.arange(len(counts)) > 0) * clears[0] < np.minimum(counts, 2)).any())


def is_long(fit: FittedModel) -> bool:
    """For the fit as a whole, judged by dynamic parameters from the best to the worst."""
    estimate, dynamic = fit.estimate, fit.free & fit.recursion.params.dynamic
    if fit.nobs < _FEWEST_ROWS or estimate.floored or _has_weak_feedback(fit, dynamic):
        return False
    chosen = dynamic & (estimate.bse > 0)
    influence = estimate.influence[:, chosen] / estimate.bse[chosen]
    ranks = np.linspace(0, chosen.sum() - 1, min(chosen.sum(), _DYNAMIC_JUDGED)).round().astype(int)
    judged = influence[:, np.argsort(_own_leverages(influence))[ranks]]
    return not chosen.any() or _mean_leverage(judged) <= _MOST_LEVERAGE


def nearly_normal(fit: FittedModel) -> np.ndarray:
    """(m,): the estimates that the approximation holds for."""
    if not is_long(fit) or pressed(fit).any():
        return np.zeros(len(fit.names), bool)
    influence, variances = fit.estimate.influence, fit.estimate.bse**2
    # A row that decides a parameter is fitted exactly, and shows no influence.
    seen = (influence**2).sum(0) * (1 + fit.working.overfit) >= (1 - _MOST_BORROWED) * variances
    return (_own_leverages(influence) <= _MOST_LEVERAGE) & (
        seen | (fit.plan.cov_type != "sandwich")
    )


def is_long_for(fit: FittedModel, linear: Linear) -> bool:
    """Whether the rows carry the joint covariance of Rθ."""
    influence = fit.estimate.influence @ linear.matrix.T
    return fit.nobs >= _FEWEST_ROWS and _mean_leverage(influence) <= _MOST_LEVERAGE


def is_normal(fit: FittedModel, linear: Linear) -> bool:
    return is_long_for(fit, linear) and nearly_normal(fit)[linear.matrix.any(0) & fit.free].all()
