"""One fit as arrays."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mwlse_jax.base.status import Status
from mwlse_jax.estimation.inputs import Plan
from mwlse_jax.recursions.sample import Sample
from mwlse_jax.storage import stored
from mwlse_jax.weights.working import Working


@stored
class Estimate(NamedTuple):
    """One fit as arrays: JAX's inside compiled code and from `estimate`, NumPy's in a result."""

    params: Any  # (m,): θ
    bse: Any  # (m,): standard errors; NaN where there is none
    cov: Any  # (m, m): the covariance of θ, of the kind that `cov_type` names
    objective: Any  # the loss at θ, in the documented convention
    converged: Any  # whether `status` is 0
    status: Any  # a `Status` value
    iterations: Any  # the solver's, in this stage
    fitted: Any  # (T, n): the conditional means
    dispersion: Any  # (d,): the mean squared Pearson residual under the family's variance
    on_bound: Any  # (m,): whether a parameter is on a bound, or in a row sum that is at its ceiling
    unidentified: Any  # (m,): whether other values of a parameter fit equally well
    information: Any  # (m, m): H = Σ J'WJ
    influence: Any  # (T, m): H⁻¹ times each row's score, which is that row's share of the error in θ
    start_gaps: Any  # (starts,): how far above the best each start ended, relative to the loss; NaN if it failed
    stages: Any  # how many stages had run when this one ended
    first_stage: "Estimate | None" = None  # the fit that the first weights came from
    working: Working | None = None  # the working covariance of the last stage
    floored: Any = 0  # how many means the floor holds up; at least 1 if the fit had to be restrained


def blank_estimate(plan: Plan, sample: Sample) -> Estimate:
    """The estimate of a sample that was not fitted."""
    m, (rows, n) = plan.recursion.size, sample.y.shape

    def nan(*shape: int) -> Array:
        return jnp.full(shape, jnp.nan, sample.y.dtype)

    return Estimate(
        params=nan(m),
        bse=nan(m),
        cov=nan(m, m),
        objective=nan(),
        converged=jnp.array(False),
        status=jnp.int32(Status.UNUSABLE_DATA),
        iterations=jnp.int32(0),
        fitted=nan(rows, n),
        dispersion=nan(plan.recursion.d),
        on_bound=jnp.zeros(m, bool),
        unidentified=jnp.zeros(m, bool),
        information=nan(m, m),
        influence=nan(rows, m),
        start_gaps=nan(plan.n_starts),
        stages=jnp.int32(0),
        floored=jnp.int32(0),
    )
