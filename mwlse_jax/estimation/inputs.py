"""What the estimation path takes: a static plan, traced controls, and one data set."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp

from mwlse_jax.models.base import Recursion
from mwlse_jax.models.sample import Sample, masked_mean
from mwlse_jax.weights.working import Recipe

ArrayLike = Any  # NumPy at the edge, JAX inside


@dataclass(frozen=True)
class Plan:
    """The choices that shape the compiled code."""

    recursion: Recursion
    recipe: Recipe
    nbinom_qmle: bool
    cov_type: str
    solver: Any
    n_starts: int
    gaps: bool


class Init(NamedTuple):
    """The mean of the conditioning rows: `values`, or where they are NaN the mean of the first `rows` rows."""

    rows: ArrayLike
    values: ArrayLike


class Controls(NamedTuple):
    """The choices that can change without compiling again."""

    quasi: ArrayLike  # a QMLE, as opposed to least squares
    reweightings: ArrayLike  # the most stages after the first
    must_settle: ArrayLike  # whether running out of them is a failure
    tol: ArrayLike
    maxiter: ArrayLike
    start: ArrayLike  # (m,); NaN for the data-driven start
    held: ArrayLike  # (m,): the parameters kept at 0
    init: Init


class Inputs(NamedTuple):
    """One data set. Rows from `length` on are padding, so that many lengths share compiled code."""

    y: ArrayLike  # (T, n); NaN in a gap
    length: ArrayLike
    exog: ArrayLike = None  # (T, 1, k) or (T, n, k)
    exposure: ArrayLike = None  # (T, n)
    first_weights: ArrayLike = None  # (T, n) diagonals or (T, n, n) matrices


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
