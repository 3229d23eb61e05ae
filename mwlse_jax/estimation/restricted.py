"""Many restrictions of one model, fitted by one small program. Model selection needs their losses and nothing else."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mwlse_jax.base.types import Theta
from mwlse_jax.estimation.basis import Basis, orthogonal_basis
from mwlse_jax.estimation.inputs import Init, Inputs, assemble
from mwlse_jax.estimation.loss import Loss
from mwlse_jax.recursions.recursion import Recursion
from mwlse_jax.solvers import minimize
from mwlse_jax.solvers.problem import Derivatives, Problem
from mwlse_jax.weights.operator import Weights

_TOL, _MOST_ITERATIONS = 1e-5, 60  # a ranking needs the loss to a fraction of one parameter's penalty


class Restriction(NamedTuple):
    """Each field is (m,)."""

    start: Any  # NaN for the data-driven start
    fixed: Any  # NaN for the parameters to estimate
    ties: Any  # the parameter whose value each one takes; usually itself


class CommonVariance(NamedTuple):
    """One working variance for all restrictions, so that their losses compare."""

    scale: Any  # (T, n): the inverse root of each cell's dispersion; 0 leaves it out
    inverse_size: Any  # (n,): of the negative binomial, for counts; else None
    restrained: Any  # whether the floor under vanishing means acts


class Restricted(NamedTuple):
    params: Any
    deviance: Any
    status: Any
    fitted: Any


def _tied(problem: Problem, ties: Array, free: Array) -> Problem:
    # On a CPU a scatter is a slow loop, and a product is not.
    members = (jnp.arange(len(ties))[:, None] == ties).astype(problem.lower.dtype)

    def derivatives(phi: Theta) -> Derivatives:
        at = problem.derivatives(phi[ties])
        assert isinstance(at.hessian, Array)
        return Derivatives(
            at.value, members @ at.gradient, members @ at.hessian @ members.T, members @ at.metric
        ).restricted(free)

    return problem._replace(value=lambda phi: problem.value(phi[ties]), derivatives=derivatives)


def fit_restriction(
    recursion: Recursion, inputs: Inputs, init: Init, variance: CommonVariance, restriction: Restriction
) -> Restricted:
    """The quasi-likelihood estimate. The data have no gaps, and the model no row sums."""
    sample, (start, fixed, ties) = assemble(recursion, inputs, init, gaps=False), restriction
    estimated = jnp.isnan(fixed)
    basis = Basis() if recursion.nonnegative else orthogonal_basis(recursion, sample, estimated)
    sample = basis.applied_to(sample)
    weights = Weights.diagonal(variance.scale * sample.used)
    loss = Loss(recursion, sample, weights, jnp.array(True), variance.inverse_size, variance.restrained)
    space = recursion.limits(sample)
    space = space._replace(
        lower=jnp.where(estimated, space.lower, fixed), upper=jnp.where(estimated, space.upper, fixed)
    )
    first = jnp.where(jnp.isnan(start[0]), recursion.starts(sample, 1)[0], basis.orthogonal(start))
    first = jax.ops.segment_sum(first, ties, len(ties))[ties] / jnp.bincount(ties, length=len(ties))[ties]
    problem = _tied(
        loss.problem(space, estimated),
        ties,
        estimated & (ties == jnp.arange(len(ties))),
    )
    end = minimize(
        "newton", problem, jnp.clip(first, space.lower, space.upper), jnp.asarray(_TOL), jnp.int32(_MOST_ITERATIONS)
    )
    phi = end.params[ties]
    return Restricted(
        basis.stated(phi), 2 * end.value, end.status, recursion.mean(recursion.predictors(phi, sample), sample)
    )
