"""The covariance of a sum of autocorrelated rows, for `cov_type="hac"`.

    Ω = Σ_t Σ_u max(1 − |t − u|/M, 0) s_t s_u'      (Newey and West 1987)

With moving sums S_t of M rows, that is Σ_t S_t S_t'/M, which needs no loop over the lags.
"""

import jax.numpy as jnp
from jax import Array

from mwlse_jax.core.types import Scalar

# The two-sided 5% critical value over the normal one, as a polynomial in b = M/T (Kiefer and
# Vogelsang 2005, Table 1).
_FIXED_B = tuple(term / 1.96 for term in (-0.5324, 0.4160, 2.9694, 1.96))


def moving_sums(rows: Array, bandwidth: Scalar) -> Array:
    """Of every window that holds any row. The `bandwidth` is at most half of their number."""
    totals = jnp.concatenate([jnp.zeros_like(rows[:1]), rows.cumsum(0)])
    ends = jnp.arange(1, len(rows) + len(rows) // 2 + 1, dtype=jnp.int32)
    return totals[jnp.minimum(ends, len(rows))] - totals[jnp.clip(ends - bandwidth, 0, len(rows))]


def newey_west(rows: Array, bandwidth: Scalar) -> Array:
    sums = moving_sums(rows, bandwidth)
    return sums.T @ sums / bandwidth.astype(rows.dtype)


def _ratio(top: Array, bottom: Array) -> Array:
    return top / jnp.where(bottom > 0, bottom, 1)


def chosen_bandwidth(rows: Array, count: Scalar) -> Scalar:
    """M = √(Tω), the rate that suits tests (Sun, Phillips and Jin 2008), for the slowest column.

    ω/M is the kernel's relative bias. An AR(1) whose long-run variance is R times its variance has
    ω = (R − 1/R)/2, and R comes from a pilot with M = √T. Unlike the first autocorrelation, it sees
    a slow level under much noise.
    """

    def whole(value: Scalar) -> Scalar:
        return jnp.clip(jnp.round(value), 1, jnp.maximum(count // 2, 1)).astype(jnp.int32)

    pilot = whole(jnp.sqrt(count))
    long_run = (moving_sums(rows, pilot) ** 2).sum(0) / pilot.astype(rows.dtype)
    most = jnp.nanmax(_ratio(long_run, (rows**2).sum(0)), initial=1)
    return whole(jnp.sqrt(count * (most - 1 / most) / 2))


def hac_covariance(influence: Array, active: Array) -> tuple[Array, Scalar]:
    """The covariance of the sum of the (T, m) rows, and its bandwidth.

    Each variance is widened so that ±1.96 standard errors is the fixed-b interval. Its b is M over
    the number of rows that carry it, which for an event are few. None is below the sandwich's.
    """
    count = active.sum().astype(influence.dtype)
    rows = jnp.where(active[:, None], influence - influence.sum(0) / count, 0)
    plain = (rows**2).sum(0)
    bandwidth = chosen_bandwidth(rows, count)
    energy = moving_sums(_ratio(rows**2, plain), bandwidth)
    shares = jnp.minimum((energy**2).sum(0) / bandwidth.astype(rows.dtype), 1)
    cov = newey_west(rows, bandwidth)
    widening = jnp.polyval(jnp.array(_FIXED_B, rows.dtype), shares)
    widening = jnp.sqrt(jnp.maximum(widening**2, _ratio(plain, jnp.diag(cov))))
    return cov * widening * widening[:, None], bandwidth
