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

from mwlse_jax.core.arrays import column_means
from mwlse_jax.core.errors import InputError
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.inference.derived import Quantities, table_of
from mwlse_jax.inference.hypotheses import require_converged
from mwlse_jax.models.linear.blocks import Matrices

_DIFFERENCE = 1e-5  # of a standard error


def _by_differences(
    fit: FittedModel, labels: list[str], function: Callable[[np.ndarray], np.ndarray]
) -> Quantities:
    """JAX has no eigenvalues of a general matrix on every device, so these are NumPy's."""

    def values(thetas: np.ndarray) -> np.ndarray:
        unknown = np.full(len(labels), np.nan)
        return np.array([function(one) if np.isfinite(one).all() else unknown for one in thetas])

    def jacobian(theta: np.ndarray) -> np.ndarray:
        steps = _DIFFERENCE * np.where(fit.estimate.bse > 0, fit.estimate.bse, 1).astype(float)
        with np.errstate(invalid="ignore"):
            return (values(theta + np.diag(steps)) - values(theta - np.diag(steps))).T / (2 * steps)

    return Quantities(labels, values, jacobian)


def _checked(fit: FittedModel) -> Matrices:
    recursion = fit.recursion
    if not isinstance(recursion, Matrices) or not (
        recursion.is_linear() or recursion.link.curved
    ):
        raise InputError(
            "long_run needs a model with the matrices A and B whose mean, or its logarithm, is "
            "linear in the past. For this one see impulse_response, or give derive a formula."
        )
    require_converged(fit)
    if fit.persistence >= 1:
        raise InputError(
            f"The persistence is {fit.persistence:.4f}, so the fitted process has no long run. "
            "Model any trend or level shift with a covariate."
        )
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


def _levels(fit: FittedModel, recursion: Matrices, slopes: np.ndarray) -> Quantities:
    data, rows, logs = fit.data, slice(recursion.lags, None), recursion.link.curved
    design = np.zeros((len(data.y), 1, 0)) if data.regressors is None else data.regressors
    usual, k = design[rows].mean(0), recursion.covariates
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
        system = np.eye(recursion.n) - recursion.total_feedback(theta, data.regressors, slopes)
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


def _half_lives(radii: Callable[[np.ndarray], np.ndarray], theta: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(2) / np.abs(np.log(np.minimum(radii(theta), 1)))


def long_run(fit: FittedModel, alpha: float) -> pd.DataFrame:
    recursion = _checked(fit)
    slopes, family = _slopes(fit), recursion.family
    radii = partial(recursion.radii, exog=fit.data.regressors, slopes=slopes)
    apart = len(radii(fit.estimate.params)) > 1
    labels = [f"half-life[{name}]" for name in fit.data.labels.components] if apart else ["half-life"]
    parts = _levels(fit, recursion, slopes), _by_differences(fit, labels, partial(_half_lives, radii))
    # Neither a mean nor a half-life can be 0, so only the effects are tested.
    table = pd.concat([table_of(fit, part, alpha) for part in parts if part.labels])
    means, effects = table.index.str.startswith("mean"), table.index.str.contains(r"^(?:log )?effect")
    limits, highest = ["lower", "upper"], np.where(means, family.highest, np.inf)
    table[limits] = np.clip(table[limits], np.where(effects, -np.inf, 0)[:, None], highest[:, None])
    return table.assign(p=table["p"].where(effects))
