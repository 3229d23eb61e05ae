"""Where a linear model's means come to rest, what the covariates do to that, and how fast.

With F = Σ_l A_l + B_l·diag(κ) and the covariates at their averages x̄,

    ν = (I − F)⁻¹(c + D x̄),    effects = (I − F)⁻¹D,    half-life = log ½ / log(spectral radius).

κ is how the fed-back observation follows ν on average. It is 1 under the identity link. Under a
logarithm the recursion is taken as linear around the sample's averages.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mwlse_jax.core.arrays import column_means
from mwlse_jax.core.errors import InputError
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.inference.derived import table_of
from mwlse_jax.inference.hypotheses import require_converged, unbounded
from mwlse_jax.inference.quantities import Quantities
from mwlse_jax.models.linear.blocks import Matrices

_DIFFERENCE = 1e-5  # of a standard error
_CLEAR_Z = 2.0  # of the covariance between a row's sign and its size
_PAIRS = 50  # of opposite draws of the estimates' noise
# Noise has already parted the estimated roots, so more of it lifts them far less than it did.
_LIFTS = 6.0

_Function = Callable[[np.ndarray], np.ndarray]


def _by_differences(fit: FittedModel, labels: list[str], function: _Function) -> Quantities:
    """JAX has no eigenvalues of a general matrix on every device, so these are NumPy's."""

    def values(thetas: np.ndarray) -> np.ndarray:
        unknown = np.full(len(labels), np.nan)
        return np.array([function(one) if np.isfinite(one).all() else unknown for one in thetas])

    def jacobian(theta: np.ndarray) -> np.ndarray:
        steps = _DIFFERENCE * np.where(fit.estimate.bse > 0, fit.estimate.bse, 1).astype(float)
        with np.errstate(invalid="ignore"):
            return (values(theta + np.diag(steps)) - values(theta - np.diag(steps))).T / (2 * steps)

    return Quantities(labels, values, jacobian, monotone=True)


def _checked(fit: FittedModel) -> Matrices:
    recursion = fit.recursion
    if not isinstance(recursion, Matrices) or not (recursion.is_linear() or recursion.link.curved):
        raise InputError(
            "long_run needs a model with the matrices A and B whose mean, or its logarithm, is "
            "linear in the past. For this one see impulse_response, or give derive a formula."
        )
    require_converged(fit)
    return recursion


def _slopes(fit: FittedModel) -> np.ndarray:
    """(n,): κ, which is below 1 for log(1 + y).

    For any mixed Poisson count, the slope of E h(Y) in log λ is E[Y·(h(Y) − h(Y − 1))].
    """
    y, link = fit.data.y, fit.recursion.link
    if link.logs_the_data or not link.curved:
        return np.ones(y.shape[1])
    if fit.recursion.family.discrete:
        return column_means(y * np.log1p(1 / np.maximum(y, 1)), 1)
    return column_means(y / (1 + y), 1)


def _average_design(fit: FittedModel, recursion: Matrices) -> np.ndarray:
    """(1 or n, k). A sign counts by its rows' share of y, if negative rows are clearly larger."""
    data, rows = fit.data, slice(recursion.lags, None)
    usual = np.zeros((1, 0)) if data.regressors is None else data.regressors[rows].mean(0)
    if data.negative is not None:
        shares, ratios = (
            column_means(data.negative[rows], 0.5),
            (data.y / fit.estimate.fitted)[rows],
        )
        products = (data.negative[rows] - shares) * (ratios / column_means(ratios, 1) - 1)
        clear = np.nansum(products, 0) ** 2 > _CLEAR_Z**2 * np.nansum(products**2, 0)
        usual = np.array(np.broadcast_to(usual, (recursion.n, usual.shape[1])))
        sizes = (data.y / data.size)[rows]
        excess = column_means((data.negative[rows] - shares) * sizes, 0) / column_means(sizes, 1)
        usual[:, recursion.sign_column] += clear * excess
    return usual


def _levels(
    fit: FittedModel, recursion: Matrices, usual: np.ndarray, slopes: np.ndarray
) -> Quantities:
    data, rows, logs = fit.data, slice(recursion.lags, None), recursion.link.curved
    design = np.zeros((len(data.y), 1, 0)) if data.regressors is None else data.regressors
    k = recursion.covariates
    seasons = design[rows, 0, k : k + len(recursion.seasonal)]
    excess, spread = np.zeros(recursion.n), np.ones(recursion.n)
    if logs:  # what the curvature adds to the fed-back observations, and to the mean
        predictors = np.log(fit.estimate.fitted / data.size)[rows].astype(float)
        fed = np.log((data.y + (not recursion.link.logs_the_data)) / data.size)[rows]
        excess = column_means(fed - slopes * predictors, 0)
        spread = np.exp(predictors).mean(0) / np.exp(predictors.mean(0))

    def at_rest(theta: np.ndarray) -> np.ndarray:
        c, _, b, d = recursion.coefficients(theta)
        read = d.shape[1] if logs else k
        inflow = c + (d[:, :read] * usual[:, :read]).sum(1) + b.sum(0) @ excess
        system = np.eye(recursion.n) - recursion.total_feedback(theta, usual[None], slopes)
        if np.linalg.slogdet(system)[0] <= 0:  # past a unit root
            return np.full(recursion.n * (1 + k), np.nan)
        solved = np.linalg.solve(system, np.c_[inflow, d[:, :k]])
        if logs:
            solved[:, 0] = spread * np.exp(solved[:, 0])
        else:
            solved *= np.exp(seasons @ d[:, k:].T).mean(0)[:, None]
        return solved.T.ravel()

    series, effect = data.labels.components, "log effect" if logs else "effect"
    labels = [f"mean[{name}]" for name in series]
    labels += [f"{effect}[{name},{covariate}]" for covariate in data.labels.exog for name in series]
    first = recursion.n * ("trend" in recursion.seasonal)  # a trend has no stationary mean
    return _by_differences(fit, labels[first:], lambda theta: at_rest(theta)[first:])


def _half_lives(radii: _Function, theta: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(2) / np.abs(np.log(np.clip(radii(theta), 0, 1)))


def _radius_from_below(fit: FittedModel, roots: _Function, alpha: float) -> _Function:
    """The mean of the k largest roots of coupled series, less what noise adds to it.

    The largest of several roots that the data cannot tell apart is estimated too high. Their mean
    is not, and never exceeds the largest. k is that which promises the highest lower limit.
    """
    estimate, series = fit.estimate, fit.recursion.n
    centre = unbounded(estimate) if fit.plan.kinds is None else estimate.params
    multipliers = np.random.default_rng(0).normal(size=(_PAIRS, len(estimate.influence)))
    noise = multipliers @ np.nan_to_num(estimate.influence)
    noise *= np.nan_to_num(estimate.bse) / np.where(noise.any(0), noise.std(0), 1)
    found = np.array(
        [roots(theta)[0, :series] for theta in [centre, *centre + noise, *centre - noise]]
    )
    means = found.cumsum(1) / np.arange(1, found.shape[1] + 1)
    lifts = _LIFTS * np.maximum(means[1:].mean(0) - means[0], 0)
    last = np.argmax(means[0] - lifts + ndtri(alpha / 2) * means[1:].std(0))
    return lambda theta: roots(theta)[:, : last + 1].mean(1) - lifts[last]


def long_run(fit: FittedModel, alpha: float) -> pd.DataFrame:
    recursion = _checked(fit)
    slopes, usual = _slopes(fit), _average_design(fit, recursion)
    roots = partial(recursion.roots, exog=usual[None], slopes=slopes)
    if (own := roots(fit.estimate.params)).max() >= 1:
        raise InputError(
            f"The persistence is {own.max():.4f}, so the fitted process has no long run. Model "
            "any trend or level shift with a covariate."
        )
    series = fit.data.labels.components
    labels = [f"half-life[{name}]" for name in series] if len(own) > 1 else ["half-life"]
    levels = _levels(fit, recursion, usual, slopes)
    lives = _by_differences(fit, labels, partial(_half_lives, lambda theta: roots(theta)[:, 0]))
    # Neither a mean nor a half-life can be 0, so only the effects are tested.
    means = len(levels.labels) - recursion.n * recursion.covariates
    parts = [(levels, slice(means, None))] * bool(levels.labels) + [(lives, slice(0))]
    table = pd.concat([table_of(fit, part, alpha, tested) for part, tested in parts])
    if len(own) < recursion.n and table.iloc[-1, 2] > 0 and fit.draws(None) != 0:
        below = partial(_half_lives, _radius_from_below(fit, roots, alpha))
        from_below = table_of(fit, _by_differences(fit, labels, below), alpha, slice(0))
        table.iloc[-1, 2] = from_below["lower"].fillna(0).item()
    table.iloc[:means, 2:4] = table.iloc[:means, 2:4].clip(0, recursion.family.highest)
    table.iloc[-len(labels) :, 2:4] = table.iloc[-len(labels) :, 2:4].clip(0)
    return table
