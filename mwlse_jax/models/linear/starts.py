"""The parameter space of a linear recursion, and starting values inside it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.engine.recursion import Limits
from mwlse_jax.engine.sample import Sample, lagged
from mwlse_jax.models.linear.blocks import NEGATIVE, Matrices

# How close an intercept may come to 0, relative to the series' mean, and a row sum to 1.
MARGIN = 1e-8
# As `_default_shares`: a slowly moving level, and feedback mostly from other series. They are the
# same for all series, so that the order of the columns cannot decide which minimum is found.
_USUAL_SHARES = ((0.85, 0.1, 0.1, 0.1), (0.6, 0.3, 0.5, 0.6))


def _per_parameter(recursion: Matrices, filled: Array) -> Array:
    """(m,): the mean of each parameter's slots."""
    slots = recursion.slots
    return slots.collect(filled) / np.bincount(slots.index[slots.index >= 0]).astype(filled.dtype)


def linear_limits(recursion: Matrices, sample: Sample) -> Limits:
    dtype, own = sample.y.dtype, np.zeros(recursion.size, bool)
    for block in recursion.among("A"):
        own[block.parameters[block.term.own]] = True
    # Past 1 in size, a series' own feedback never forgets its starting mean. Several signed lags
    # can offset each other.
    capped = own & (not recursion.signed or len(recursion.among("A")) == 1)
    upper = jnp.asarray(np.where(capped, 1, np.inf), dtype)
    rows, ceilings = jnp.zeros((0, recursion.size), dtype), jnp.zeros(0, dtype)
    if recursion.signed:
        return Limits(-upper, upper, rows, ceilings)
    floors = jnp.pad(
        MARGIN * sample.level[:, None], ((0, 0), (0, recursion.slots.index.shape[1] - 1))
    )
    if recursion.family.of_probabilities:
        rows = _row_sums(recursion, sample)
        ceilings = jnp.full(len(rows), 1 - max(MARGIN, 100 * float(jnp.finfo(dtype).eps)), dtype)
        upper = jnp.full_like(upper, jnp.inf)
    # The solver's covariates are centred, so this bounds an intercept at their averages.
    bounded = recursion.params.intercepts | recursion.params.dynamic
    lower = jnp.where(bounded, _per_parameter(recursion, floors), -jnp.inf)
    return Limits(lower, upper, rows, ceilings)


def _row_sums(recursion: Matrices, sample: Sample) -> Array:
    """(d, m): times θ, the largest total probability at the covariates' averages."""
    largest = [
        jnp.full(block.term.index.shape, block.symbol in "cAB") for block in recursion.blocks
    ]
    rows = recursion.slots.widen(jnp.concatenate(largest, axis=1, dtype=sample.y.dtype)[None])[0]
    return rows.reshape(recursion.family.groups, recursion.d, -1).sum(0)


def _default_shares(recursion: Matrices, sample: Sample) -> Array:
    """(n, 4): each mean's shares from A and from B, and the part of each from other series.

    B's share follows the lag-one autocorrelation, and is set high on purpose. The past means then
    vary a lot, which lets the first steps tell the entries of A apart, and the solver ends in the
    lowest minimum more often.
    """
    centred = sample.y / sample.size - sample.level
    variance = jnp.maximum(sample.average(centred**2), jnp.finfo(centred.dtype).tiny)
    memory = sample.average(centred * lagged(centred, 1)) / variance
    shares = jnp.tile(jnp.array([0.2, 0, 1 / 2, 1 / 3], memory.dtype), (len(memory), 1))
    return jnp.where(
        np.arange(shares.shape[1]) == 1, jnp.clip(memory + 0.25, 0.25, 0.65)[:, None], shares
    )


def linear_starts(recursion: Matrices, sample: Sample, count: int) -> Array:
    """(count, m): the default, two usual ones, then random ones that lean to high persistence."""
    default = _default_shares(recursion, sample)
    if count == 1:
        return _matching_the_mean(recursion, sample, default)[None]
    total, split, *cross = np.moveaxis(
        np.random.default_rng(0).random((count - 1, recursion.n, 4)), -1, 0
    )
    total, split = 0.97 - 0.9 * total**2, 0.97 - 0.92 * split**1.5
    others = np.stack([total * split, total * (1 - split), 0.9 * cross[0], 0.6 * cross[1]], axis=-1)
    others[: len(_USUAL_SHARES)] = np.array(_USUAL_SHARES)[: count - 1, None]
    shares = jnp.concatenate([default[None], others.astype(default.dtype)])
    return jax.vmap(lambda one: _matching_the_mean(recursion, sample, one))(shares)


def _matching_the_mean(recursion: Matrices, sample: Sample, shares: Array) -> Array:
    """θ with the given shares, and the intercept that gives each series its sample mean."""
    link, dtype, level = recursion.link, sample.y.dtype, sample.level
    target = link.predictor(level)
    typical = {
        "A": link.feedback(target),
        "B": sample.average(link.transform(sample.y, sample.size)),
    }
    if recursion.family.groups > 1 and not recursion.signed:
        # The categories of a series draw on one row sum.
        spare = 1 - level.reshape(recursion.family.groups, -1).sum(0)
        shares = shares.at[:, :2].multiply(
            jnp.tile(spare, recursion.family.groups)[:, None] / recursion.family.groups
        )
    filled, explained = [], jnp.zeros_like(level)
    for block in recursion.blocks[1:]:
        term = block.term
        if block.symbol in "DS" or block.kind == NEGATIVE:
            filled.append(jnp.zeros(term.index.shape, dtype))
            continue
        share, cross = shares.T["AB".index(block.symbol) :: 2, :, None]
        share /= sum(one.kind != NEGATIVE for one in recursion.among(block.symbol))
        others = (term.slots.index >= 0) & ~term.own
        spread = (others / np.maximum(others.sum(1, keepdims=True), 1)).astype(dtype)
        values = share * jnp.where(
            term.own, 1 - cross * others.any(1, keepdims=True), cross * spread
        )
        regressors = term.regressors(typical[block.symbol][None])[0]
        if link.in_data_units and not term.slots.shared:
            values = jnp.where(
                regressors > 0,
                values * level[:, None] / jnp.where(regressors > 0, regressors, 1),
                0,
            )
        filled.append(values)
        explained += (values * regressors).sum(1)
    intercept = (
        target - explained if recursion.signed else jnp.maximum(target - explained, 0.02 * level)
    )
    theta = _per_parameter(recursion, jnp.concatenate([intercept[:, None], *filled], axis=1))
    space = linear_limits(recursion, sample)
    if len(space.rows):
        theta *= jnp.minimum(1, 0.995 / (space.rows @ theta).max())
    return jnp.clip(theta, space.lower, space.upper)
