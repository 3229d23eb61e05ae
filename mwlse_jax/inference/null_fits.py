"""Fits under a null, which a score test is taken at and a bootstrap test simulates from.

The tested parameters are held, and then get an influence and a covariance as if they were free.
The influences add up to the Newton step δ = H⁻¹Σs_t from the null, and (Rδ)'(RΣR')⁻¹(Rδ) is
Neyman's C(α) statistic. It takes everything at the null, where a short sample's bias has not shrunk
the covariance, and it is not misled by other parameters that lie on a bound.
"""

from dataclasses import replace

import numpy as np

from mwlse_jax.core.errors import InputError
from mwlse_jax.core.status import Status
from mwlse_jax.engine.covariance import covariance_of
from mwlse_jax.engine.plan import Controls, Plan, require_memory
from mwlse_jax.engine.result import Estimate
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.fitting.runs import fit_one
from mwlse_jax.fitting.starts import series_losses
from mwlse_jax.inference.bootstrap import parameter_ranges
from mwlse_jax.inference.hypotheses import Linear, unbounded

_ROUNDING = 1e-4  # of a standard error: how far a restricted fit may miss its restrictions
# The statistic allows for other parameters that are a little off, so a null's fit may be rough.
_MOST_STEPS, _TOLERANCE_BY_CELLS = 20, 1e-6
_PRESSED = 2.0  # standard errors past a bound, which a right model shows once in forty times
_ROUGHER, _ROUGHEST = 1e4, 1e-4  # a factor on the tolerance, which saves a step; and its limit
_MISSED = 0.5  # standard errors; under a right mean a refit seldom misses by so much
_MOST_UNDERSTATED = 3.0  # the factor by which a wrong likelihood may understate a standard error
FAR = 4.0  # standard errors from the estimate: such a null is plainly false
_NEARER, _NEAREST = 0.75, 2.0  # a share of the distance; the standard errors within which z is kept
_SAME_MINIMUM = 8.0  # standard errors; further off, a null's fit may be in another minimum
STEEPEST = 3.0  # where bounds shift a score's root, its |z| is at most so many times Wald's
_RIDGE = 1e-12  # lets the scaled information be inverted where some parameter is not identified


def is_at(fit: FittedModel, values: np.ndarray | float) -> np.ndarray:
    """Whether each estimate has its value, but for rounding."""
    return np.abs(values - fit.estimate.params) < _ROUNDING * fit.estimate.bse


def pressed(fit: FittedModel) -> np.ndarray:
    """(m,): the parameters that the data clearly push past their bound.

    The model is then right only with them on it, so tests of the others hold them there.
    """
    estimate = fit.estimate
    beyond = estimate.on_bound & (
        np.abs(unbounded(estimate) - estimate.params) > _PRESSED * estimate.bse
    )
    if not beyond.any():
        return beyond
    # A row sum at its ceiling holds no parameter by itself.
    return beyond & is_at(fit, np.array(parameter_ranges(fit))).any(0)


def holding(fit: FittedModel, fixed: np.ndarray, involved: np.ndarray) -> Controls:
    """The controls of a fit with more parameters `fixed`, which are tested.

    The null may name others too: all that it names are `involved`.
    """
    controls, dtype = fit.controls, fit.options.dtype
    return controls._replace(
        fixed=np.where(pressed(fit) & ~involved, fit.estimate.params, fixed).astype(dtype),
        tested=fit.free & ~np.isnan(fixed),
        corrected=np.True_,
        # A false null leaves autocorrelation, which must not cost the test its weights.
        trust=np.asarray(fit.working.trust if fit.options.weighted else 1, dtype),
        tol=np.asarray(max(controls.tol, _TOLERANCE_BY_CELLS / fit.data.y.size), dtype),
        maxiter=np.int32(_MOST_STEPS) if fit.plan.solver == "newton" else controls.maxiter,
        reweightings=np.minimum(controls.reweightings, np.int32(1)),
        must_settle=np.False_,
    )


def roughly(controls: Controls) -> Controls:
    """For a bootstrap's draws, and for nulls that are tested together."""
    return controls._replace(
        tol=np.minimum(_ROUGHER * controls.tol, _ROUGHEST).astype(controls.tol.dtype)
    )


def has_a_statistic(estimate: Estimate) -> bool:
    ended = (Status.CONVERGED, Status.MAX_ITERATIONS, Status.STALLED, Status.FIRST_STAGE_FAILED)
    return int(estimate.status) in ended


def score_statistic(
    fit: FittedModel, linear: Linear, null: Estimate, unrestricted: Estimate | None = None
) -> float:
    """At the `null`'s estimate; NaN if there is none.

    With several restrictions the robust RΣR' is noisy, and grows under a false null, which costs
    power. Given an `unrestricted` fit, this is therefore the gradient statistic (Terrell 2002), in
    which its estimate stands for one δ. RΣR' is then the model's own, times their mean ratio (Rao
    and Scott 1981). That statistic is for a bootstrap, since it is χ² only under right weights.
    """
    if not has_a_statistic(null):
        return np.nan
    cov, centre = covariance_of(null, fit.recursion), unbounded(null)
    robust = float(linear.statistics(centre[None], cov[None], fit.free)[0])
    if unrestricted is None or np.isnan(robust) or null.information is None:
        return robust
    free = fit.free & (~pressed(fit) | linear.matrix.any(0))
    information = null.information[np.ix_(free, free)].astype(float)
    scale = np.where(np.diag(information) > 0, np.diag(information), 1) ** -0.5
    matrix, ridge = linear.matrix[:, free], _RIDGE * np.eye(len(scale))
    inverse = np.linalg.inv(information * scale * scale[:, None] + ridge) * scale * scale[:, None]
    sandwich = matrix @ np.nan_to_num(cov[np.ix_(free, free)]) @ matrix.T
    gaps = linear.matrix @ centre - linear.targets
    solved = np.linalg.solve(matrix @ inverse @ matrix.T, np.c_[gaps, sandwich])
    moves = linear.matrix @ unrestricted.params - linear.targets
    return float(np.maximum(moves @ solved[:, 0], 0) * len(gaps) / np.trace(solved[:, 1:]))


def cautious_roots(fit: FittedModel, null: Estimate, places: np.ndarray) -> np.ndarray:
    """A |z| for each of these parameters, from the rise of its series' first-stage loss.

    A null may leave no score, as one without dynamics does, or fit so badly that its score
    misleads. This likelihood ratio then speaks instead.
    """
    family, own = fit.recursion.family, fit.estimate.first_stage or fit.estimate
    # Under a wrong mean the estimate is itself far from that loss's minimum.
    stages = null.first_stage or null, own, fit.estimate if family.cellwise else own
    quasi = bool(fit.controls.quasi_first)
    at_null, *at_fit = (series_losses(fit.recursion, fit.data, one, quasi) for one in stages)
    dispersion = np.where(own.dispersion > 0, own.dispersion, 1)  # an exact fit has none
    rises = np.nan_to_num((at_null - np.fmax(*at_fit)) / np.tile(dispersion, family.groups))
    rises = np.append(rises, rises.mean())[fit.recursion.params.owners[places]]
    return np.sqrt(np.maximum(rises, 0)) / _MOST_UNDERSTATED


def nearer_nulls(distances: np.ndarray | float, z: np.ndarray | float) -> np.ndarray:
    """Where to test next, in standard errors from the estimate; NaN if that cannot raise |z|.

    A score fades as its null's fit gets worse, so what lies beyond a rejected value is rejected.
    """
    nearer = np.clip(_NEARER * np.asarray(distances), -_SAME_MINIMUM, _SAME_MINIMUM)
    return np.where((z < FAR) & (np.abs(nearer) > np.maximum(z, _NEAREST)), nearer, np.nan)


def moved(fit: FittedModel, move: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """A start for a null's fit. It goes at most half way to a ceiling, where A would be stuck."""
    theta, (lower, upper) = fit.estimate.params, ranges
    return np.clip(theta + np.nan_to_num(move), lower, (theta + upper) / 2)


def fit_near(fit: FittedModel, plan: Plan, controls: Controls, start: np.ndarray) -> Estimate:
    """From `start`, or if its means are not valid under the null, from the usual one."""
    estimate = fit_one(plan, fit.inputs, controls._replace(start=start.astype(fit.options.dtype)))
    return estimate if has_a_statistic(estimate) else fit_one(plan, fit.inputs, controls)


def separated(linear: Linear, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values that the restrictions fix, and R and r of those that join several parameters."""
    fixed, matrix, targets = fixed.copy(), linear.matrix, linear.targets
    while True:
        targets = targets - matrix @ np.nan_to_num(fixed)
        matrix = matrix * np.isnan(fixed)
        if not (single := np.count_nonzero(matrix, axis=1) == 1).any():
            return fixed, matrix, targets
        rows, places = np.nonzero(matrix * single[:, None])
        fixed[places] = targets[rows] / matrix[rows, places]
        matrix, targets = matrix[~single], targets[~single]


def _impossible(fit: FittedModel) -> InputError:
    return InputError(
        "No parameters within the model's bounds satisfy the restrictions. Change them"
        + (", or fit with nonnegative=False." if fit.recursion.params.nonnegative else ".")
    )


def require_inside(fit: FittedModel, fixed: np.ndarray) -> None:
    lower, upper = fit.recursion.params.bounds
    if ((fixed < lower) | (fixed > upper)).any():
        raise _impossible(fit)


def under_null(fit: FittedModel, linear: Linear) -> tuple[Plan, Controls, Estimate]:
    """The same estimator under Rθ = r: how to fit it, and its estimate."""
    plan, dtype = fit.plan, fit.options.dtype
    fixed, matrix, targets = separated(linear, fit.controls.fixed)
    controls = holding(fit, fixed, np.asarray(linear.matrix.any(0)))
    if len(matrix):
        plan = replace(plan, solver="newton", bordered=False)
        require_memory(plan, len(fit.data.y), dtype)
        controls = controls._replace(restrictions=(matrix.astype(dtype), targets.astype(dtype)))
    require_inside(fit, fixed)
    # The restricted estimate, were the loss quadratic.
    across, gaps = (
        np.nan_to_num(fit.cov) @ linear.matrix.T,
        linear.targets - linear.matrix @ fit.estimate.params,
    )
    start = moved(
        fit, across @ np.linalg.solve(linear.matrix @ across, gaps), np.array(parameter_ranges(fit))
    )
    estimate = fit_near(fit, plan, controls, start)
    allowed = _ROUNDING * np.abs(matrix) @ np.nan_to_num(fit.estimate.bse)
    if (np.abs(matrix @ estimate.params - targets) > allowed).any():
        raise _impossible(fit)
    return plan, controls, estimate


def clear_misses(steps: np.ndarray, own: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """How far score tests are off centre, from their `steps` when the null is the estimate itself.

    A null's fit has weights of its own. Under a right mean that hardly moves it, but where the mean
    misses an outbreak, the test would reject the estimate. The estimate's `own` step past the
    bounds is no miss, and a null that holds those bounds has none.
    """
    misses = np.where(np.abs(steps) < np.abs(steps - own), steps, steps - own)
    return np.where(np.isfinite(misses) & (np.abs(misses) > _MISSED * errors), misses, 0)


def misses_of(fit: FittedModel, linear: Linear) -> np.ndarray:
    """What to add to the targets of these restrictions, for the statistic of the data."""
    matrix, theta = linear.matrix, fit.estimate.params
    if not fit.options.weighted:
        return np.zeros(len(matrix))
    try:
        null = under_null(fit, linear._replace(targets=matrix @ theta))[2]
    except InputError:  # rounding has put an estimate past its bound
        return np.zeros(len(matrix))
    steps, own = (matrix @ (unbounded(one) - theta) for one in (null, fit.estimate))
    errors = np.sqrt(((matrix @ np.nan_to_num(fit.cov)) * matrix).sum(1))
    return clear_misses(steps, own, errors) * has_a_statistic(null)
