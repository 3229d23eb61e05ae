"""The fit under linear restrictions, which a bootstrap test simulates from."""

from dataclasses import replace

import numpy as np

from mwlse_jax.base.errors import InputError
from mwlse_jax.estimation.plan import require_memory
from mwlse_jax.execution.runs import fit_one
from mwlse_jax.fitting.fitted import FittedModel
from mwlse_jax.inference.hypotheses import Linear

_ROUNDING = 1e-4  # of a standard error: how far a restricted fit may miss its restrictions


def _separated(linear: Linear, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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


def under_null(fit: FittedModel, linear: Linear) -> FittedModel:
    """The same estimator under Rθ = r. The record has that estimate, and the fit's own options."""
    plan, controls, dtype = fit.plan, fit.controls, fit.options.dtype
    fixed, matrix, targets = _separated(linear, controls.fixed)
    controls = controls._replace(fixed=fixed)
    if len(matrix):
        plan = replace(plan, solver="newton", bordered=False)
        require_memory(plan, len(fit.data.y), dtype)
        controls = controls._replace(restrictions=(matrix.astype(dtype), targets.astype(dtype)))
    estimate = fit_one(plan, fit.inputs, controls)
    if not estimate.converged:
        start = fit.estimate.params
        estimate = fit_one(plan, fit.inputs, controls._replace(start=start))
    lower, upper = fit.recursion.stated_bounds()
    allowed = _ROUNDING * np.abs(matrix) @ np.nan_to_num(fit.estimate.bse)
    if ((fixed < lower) | (fixed > upper)).any() or (
        np.abs(matrix @ estimate.params - targets) > allowed
    ).any():
        raise InputError(
            "No parameters within the model's bounds satisfy the restrictions, so nothing can be "
            "simulated under them. Change them"
            + (", or fit with nonnegative=False." if fit.recursion.nonnegative else ".")
        )
    return replace(fit, estimate=estimate, compiled=fit.plan)
