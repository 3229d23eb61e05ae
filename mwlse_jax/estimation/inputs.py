"""What the estimation path takes: a static plan, traced controls, and one data set."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from mwlse_jax.recursions.recursion import Recursion
from mwlse_jax.recursions.sample import Sample, masked_mean
from mwlse_jax.solvers import Solver
from mwlse_jax.weights.working import Recipe

EVERY_ROW = np.int32(2**31 - 1)


@dataclass(frozen=True)
class Plan:
    """The choices that shape the compiled code. Two fits with equal plans and shapes share a program."""

    recursion: Recursion  # the model, fixed to the data's dimensions
    recipe: Recipe  # how the weights are built from a fit
    nbinom_qmle: bool  # whether later stages maximise a negative binomial quasi-likelihood
    cov_type: str  # which covariance of the estimates is reported
    solver: Solver  # "newton", "lbfgsb" or an optax transformation
    n_starts: int  # how many starts each stage tries
    gaps: bool  # whether cells may be missing, which needs the slower recursion


class Init(NamedTuple):
    """The mean of the conditioning rows: `values`, or where they are NaN the mean of the first `rows` rows."""

    rows: Any
    values: Any


class Controls(NamedTuple):
    """The choices that can change without compiling again."""

    quasi: Any  # a QMLE, as opposed to least squares
    reweightings: Any  # the most stages after the first
    must_settle: Any  # whether running out of them is a failure
    tol: Any  # the relative decrease of the loss at which the solver stops; its type is the fit's
    maxiter: Any  # the most solver iterations in a stage
    start: Any  # (m,); NaN for the data-driven start
    held: Any  # (m,): the parameters kept at 0
    init: Init  # the mean of the first rows, which have no past to run the recursion on


class Inputs(NamedTuple):
    """One data set. Rows from `length` on are padding, so that many lengths share compiled code."""

    y: Any  # (T, n); NaN in a gap
    length: Any
    exog: Any = None  # (T, 1, k) or (T, n, k)
    exposure: Any = None  # (T, n)
    first_weights: Any = None  # (T, n) diagonals or (T, n, n) matrices


def assemble(recursion: Recursion, inputs: Inputs, init: Init, *, gaps: bool) -> Sample:
    row = jnp.arange(len(inputs.y))
    inside = (row < inputs.length)[:, None]
    present = jnp.broadcast_to(inside, inputs.y.shape)
    if gaps:
        present &= ~jnp.isnan(inputs.y)
    rates = inputs.y if inputs.exposure is None else inputs.y / inputs.exposure
    level, early = masked_mean(rates, present), present & (row < init.rows)[:, None]
    start = jnp.where(early.any(0), masked_mean(rates, early), level)
    return Sample(
        y=jnp.where(present, inputs.y, 0 if recursion.family.highest == 1 else level),
        active=inside[:, 0] & (row >= recursion.lags),
        init=jnp.where(jnp.isnan(init.values), start, init.values),
        level=level,
        observed=present if gaps else None,
        exog=inputs.exog,
        exposure=inputs.exposure,
    )
