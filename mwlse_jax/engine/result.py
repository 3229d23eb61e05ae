"""One fit as arrays."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mwlse_jax.core.status import Status
from mwlse_jax.engine.plan import Plan
from mwlse_jax.engine.sample import Sample
from mwlse_jax.engine.weights.working import Working
from mwlse_jax.storage import stored


@stored
class Shrunk(NamedTuple):
    """What shrinkage did.

    The first three have an entry for each kind, and the next two for each parameter.
    """

    common: Any
    spread: Any
    effective: Any
    values: Any  # in the form in which the series are compared
    errors: Any  # their standard errors
    # (w, m): within a series, its outer product is the covariance of the error that shrinking
    # causes.
    bias: Any


@stored
class Estimate(NamedTuple):
    """One fit as a pytree of arrays, as `estimate` returns it. Its other fields are internal.

    Attributes:
        params: (m,): θ.
        bse: (m,): standard errors; NaN where there is none.
        cov: (m, m): the covariance of θ, of the kind that `cov_type` names.
        objective: the loss at θ, summed over the rows.
        converged: whether `status` is 0.
        status: a `Status` value.
        iterations: the solver's steps in this stage.
        fitted: (T, n): the conditional means; n is d, except that categorical series have one for
            each indicator.
        dispersion: (d,): the mean squared Pearson residual under the family's variance.
        on_bound: (m,): whether a parameter is on a bound, or in a row sum that is at its ceiling.
        unidentified: (m,): whether other values of a parameter fit equally well.
        first_stage: the fit that the first weights came from; None for a one-stage estimator.
    """

    params: Any
    bse: Any
    cov: Any
    objective: Any
    converged: Any
    status: Any
    iterations: Any
    fitted: Any
    dispersion: Any
    on_bound: Any
    unidentified: Any
    # (m, m): H = Σ J'WJ; None in a wide fit, whose `cov` is also left to `covariance_of`.
    information: Any
    # (T, m): H⁻¹ times each row's score, which is that row's share of the error in θ.
    influence: Any
    # (starts,): how far above the best each start ended, relative to the loss; NaN if it failed.
    start_gaps: Any
    stages: Any  # how many stages had run when this one ended
    first_stage: "Estimate | None" = None
    working: Working | None = None  # the working covariance of the last stage
    # How many means the floor holds up; at least 1 if the fit had to be restrained.
    floored: Any = 0
    shrunk: Shrunk | None = None
    bandwidth: Any = None  # of a HAC covariance, in rows


def blank_estimate(plan: Plan, sample: Sample) -> Estimate:
    """The estimate of a sample that was not fitted."""
    m, (rows, n) = plan.recursion.size, sample.y.shape

    def nan(*shape: int) -> Array:
        return jnp.full(shape, jnp.nan, sample.y.dtype)

    shrunk = None
    if plan.kinds is not None:
        kinds = nan(len(plan.kinds.columns))
        shrunk = Shrunk(kinds, kinds, kinds, nan(m), nan(m), nan(plan.kinds.index.shape[1], m))
    return Estimate(
        params=nan(m),
        bse=nan(m),
        cov=None if plan.bordered else nan(m, m),
        objective=nan(),
        converged=jnp.array(False),
        status=jnp.int32(Status.UNUSABLE_DATA),
        iterations=jnp.int32(0),
        fitted=nan(rows, n),
        dispersion=nan(plan.recursion.d),
        on_bound=jnp.zeros(m, bool),
        unidentified=jnp.zeros(m, bool),
        information=None if plan.bordered else nan(m, m),
        influence=nan(rows, m),
        start_gaps=nan(plan.n_starts),
        stages=jnp.int32(0),
        floored=jnp.int32(0),
        shrunk=shrunk,
        bandwidth=jnp.int32(0) if plan.cov_type == "hac" else None,
    )
