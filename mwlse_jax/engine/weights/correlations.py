"""Working correlations, estimated from Pearson residuals, and their inverses.

Residuals are (T, q, d) and zero where unused; q is 1 except for categorical data. A correlation is
a scalar (equicorrelation), a (d, d) matrix, or one matrix a row.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mwlse_jax.core.arrays import Frozen
from mwlse_jax.core.errors import require_level
from mwlse_jax.core.xla.small_matrices import by_cholesky, inverse_among, one_at_a_time
from mwlse_jax.engine.weights.operator import Weights
from mwlse_jax.storage import stored

# An estimated correlation is kept this far from making the matrix singular.
_MARGIN = 1e-4
# An unstructured matrix keeps this share of the equicorrelation's smallest eigenvalue when rows are
# few.
_KEPT_EIGENVALUE = 0.5
_JUDGED_LAGS = 12  # a week of days, and a year of months
# What chance adds to the 1 of a right mean: about a standard deviation for the series' own misfit,
# and two and a half for that of their sum.
_CHANCE_MISFIT, _CHANCE_MISFIT_OF_SUM = 1.25, 2.0


class CorrelationFit(NamedTuple):
    value: Array
    out_of_range: Array  # the raw estimate was (nearly) singular


def _count(used: Array, like: Array) -> Array:
    return used.astype(like.dtype)


def _unit_variance(residuals: Array, used: Array) -> Array:
    variance = (residuals**2).mean(1).sum(0) / jnp.maximum(_count(used, residuals).sum(0), 1)
    return residuals / jnp.sqrt(jnp.where(variance > 0, variance, 1))


def _mean_product(residuals: Array, used: Array) -> Array:
    """The mean of u_i·u_j over all rows and pairs i ≠ j, in O(d) a row."""
    present = _count(used, residuals).sum(1)
    products = (residuals.sum(2) ** 2 - (residuals**2).sum(2)).mean(1).sum()
    return products / jnp.maximum((present * (present - 1)).sum(), 1)


def _lowest(d: int) -> float:
    return -1 / max(d - 1, 1)


def as_matrix(value: Array, d: int) -> Array:
    return jnp.where(jnp.eye(d, dtype=bool), 1, value) if value.ndim == 0 else value


@dataclass(frozen=True)
class Correlation:
    """Independence; the other structures override it."""

    name = "independence"
    # What `estimate` returns: 1 for one number, 2 for a (d, d) matrix, 3 for a matrix a row.
    rank = 1
    # Whether it is one number r, between the first two series, which a summary then shows.
    one_number = False

    def n_parameters(self, d: int) -> int:
        """How many numbers are estimated, which the choice by QLIK penalises."""
        return 0

    def overfit(self, d: int) -> int:
        """Over T, the share by which the sandwich misses the variance, as it takes R as known."""
        return 0

    def estimate(self, residuals: Array, used: Array) -> CorrelationFit:
        """From (T, q, d) Pearson residuals, which are 0 where the (T, d) `used` is False."""
        return CorrelationFit(jnp.zeros((), residuals.dtype), jnp.array(False))


@stored
@dataclass(frozen=True, kw_only=True)
class Equicorrelation(Correlation):
    """One working correlation for all pairs: the mean of the Pearson residuals' own.

    Args:
        standardize: False takes the mean of the residuals' products instead, as the paper does.
            That is refused when it leaves (−1/(d−1), 1).
    """

    standardize: bool = True

    name = "equicorrelation"
    one_number = True

    def n_parameters(self, d: int) -> int:
        return int(d > 1)

    def estimate(self, residuals: Array, used: Array) -> CorrelationFit:
        raw = _mean_product(
            _unit_variance(residuals, used) if self.standardize else residuals, used
        )
        lowest = _lowest(used.shape[1])
        if not self.standardize:
            return CorrelationFit(raw, (raw <= lowest) | (raw >= 1))
        value = jnp.clip(raw, lowest * (1 - _MARGIN), 1 - _MARGIN)
        return CorrelationFit(value, value != raw)


class Autoregressive(Correlation):
    """r^|i−j| in the order of the columns, with r the mean correlation of adjacent series."""

    name = "ar1"
    one_number = True
    rank = 2

    def n_parameters(self, d: int) -> int:
        return int(d > 1)

    def estimate(self, residuals: Array, used: Array) -> CorrelationFit:
        unit, order = _unit_variance(residuals, used), jnp.arange(used.shape[1])
        pairs = _count(used[:, 1:] & used[:, :-1], unit).sum()
        raw = (unit[..., 1:] * unit[..., :-1]).mean(1).sum() / jnp.maximum(pairs, 1)
        value = jnp.clip(raw, _MARGIN - 1, 1 - _MARGIN)
        return CorrelationFit(value ** jnp.abs(order[:, None] - order), value != raw)


class Unstructured(Correlation):
    """The sample correlation, shrunk towards equicorrelation as far as it is noise."""

    name = "unstructured"
    rank = 2

    def n_parameters(self, d: int) -> int:
        return d * (d - 1) // 2

    def overfit(self, d: int) -> int:
        # R's noise adds (d − 1)/T to the variance, and its fit takes as much from the residuals.
        return 2 * (d - 1)

    def estimate(self, residuals: Array, used: Array) -> CorrelationFit:
        _, q, d = residuals.shape
        unit, present = _unit_variance(residuals, used).reshape(-1, d), _count(used, residuals)
        pairs, off = jnp.maximum(q * present.T @ present, 1), ~jnp.eye(d, dtype=bool)
        sample = jnp.where(off, unit.T @ unit / pairs, 1)
        common = Equicorrelation().estimate(residuals, used)
        target = as_matrix(common.value, d)
        noise = jnp.where(off, (1 - sample**2) ** 2 / pairs, 0).sum()
        spread = ((sample - target) ** 2).sum()
        # Shrink at least until the smallest eigenvalue is safely positive; the margin vanishes as T
        # grows.
        safe = jnp.minimum(1 - common.value, 1 + (d - 1) * common.value)
        smallest = one_at_a_time(jnp.linalg.eigvalsh, sample)[0]
        wanted = _KEPT_EIGENVALUE * safe * d / (d + pairs.max())
        # The inner choices keep 0/0 out of the derivatives.
        needed = jnp.maximum(wanted - smallest, 0) / jnp.where(
            smallest < wanted, safe - smallest, 1
        )
        share = noise / jnp.where(spread > noise, spread, 1)
        intensity = jnp.where(spread > noise, jnp.maximum(share, needed), 1)
        return CorrelationFit(sample + intensity * (target - sample), common.out_of_range)


@dataclass(frozen=True)
class Fixed(Correlation):
    matrix: Frozen

    name = "fixed"
    rank = 2

    def estimate(self, residuals: Array, used: Array) -> CorrelationFit:
        return CorrelationFit(jnp.asarray(self.matrix.array, residuals.dtype), jnp.array(False))


@stored
@dataclass(frozen=True, kw_only=True)
class DynamicCorrelation(Correlation):
    """A working correlation that varies: the exponentially weighted one of earlier residuals.

    It is shrunk towards the identity as if d uncorrelated rows had been seen too, which keeps it
    positive definite from the first row on.

    Args:
        decay: the factor by which a row's weight falls each period, between 0 and 1.
    """

    decay: float = 0.97

    name = "dynamic"
    rank = 3

    def __post_init__(self) -> None:
        require_level("decay", self.decay)

    def estimate(self, residuals: Array, used: Array) -> CorrelationFit:
        d, dtype = used.shape[1], residuals.dtype

        def step(
            past: tuple[Array, Array], row: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], Array]:
            products, weight = past
            spread = jnp.sqrt(jnp.where(jnp.diag(products) > 0, jnp.diag(products), 1))
            # Twice the summed weights is the effective number of rows.
            trust = 2 * weight / (2 * weight + d)
            correlation = jnp.where(
                jnp.eye(d, dtype=bool), 1, trust * products / spread[:, None] / spread
            )
            return (
                self.decay * products + row[0].T @ row[0],
                self.decay * weight + row[1].any(),
            ), correlation

        matrices = lax.scan(
            step, (jnp.zeros((d, d), dtype), jnp.zeros((), dtype)), (residuals, used)
        )[1]
        return CorrelationFit(matrices, jnp.array(False))


# Those that a user can ask for by name.
_NAMED = Correlation, Equicorrelation, Autoregressive, Unstructured, DynamicCorrelation
CORRELATIONS: dict[str, Correlation] = {structure.name: structure() for structure in _NAMED}


def _misfit(residuals: Array) -> Array:
    """(2,): the mean squared z statistic of the series' autocorrelations, and of their sum's."""
    rows = jnp.arange(len(residuals), dtype=jnp.int32)[:, None]
    both = jnp.concatenate([residuals, residuals.sum(1, keepdims=True)], axis=1)

    def at_lag(lag: Array) -> tuple[Array, Array]:
        products = jnp.where(rows >= lag, both * jnp.roll(both, lag, 0), 0)
        variances = (products**2).sum(0)
        squares = products.sum(0) ** 2 / jnp.where(variances > 0, variances, 1)
        return squares, (variances > 0).astype(squares.dtype)

    squares, counts = lax.map(at_lag, jnp.arange(1, _JUDGED_LAGS + 1, dtype=jnp.int32))
    parts = jnp.s_[:, :-1], jnp.s_[:, -1]
    return jnp.stack([squares[part].sum() / jnp.maximum(counts[part].sum(), 1) for part in parts])


def deserved_trust(residuals: Array, correlation: Array, d: int) -> Array:
    """The share of the working `correlation` of d series to use, given (T, n) Pearson residuals.

    Weighting by the correlation gains only if the errors cannot be predicted. If the mean is wrong
    they can, and one series' misfit then pulls the others' estimates. The sign of that is the
    residuals' autocorrelation. In a wide panel it may show only in their sum.

    A correlation r takes (d − 1)r/(1 + (d − 1)r) of the weight from the series' common level. In a
    wide panel even half of r takes nearly all, so it is that loss which the misfit divides.
    """
    own, of_sum = _misfit(residuals)
    misfit = jnp.maximum(jnp.maximum(own / _CHANCE_MISFIT, of_sum / _CHANCE_MISFIT_OF_SUM), 1)
    others = correlation.sum(-1).mean() - 1 if correlation.ndim else (d - 1) * correlation
    return 1 / (misfit + (misfit - 1) * jnp.maximum(others, 0))


def invert(value: Array, scale: Array, used: Array, gaps: bool) -> tuple[Weights, Array]:
    """S R⁻¹ S over the cells in use, and Σ_t log det R_t.

    A gap drops its row and column of R before inverting.
    """
    scale, rows = jnp.where(used, scale, 0), used.any(1)
    if value.ndim == 0:
        others = jnp.maximum(_count(used, scale).sum(1) - 1, 0)
        log_det = (others * jnp.log1p(-value) + jnp.log1p(others * value)).sum()
        return Weights(
            scale / jnp.sqrt(1 - value), value / (1 + others * value), value != 0
        ), log_det
    identity = jnp.eye(used.shape[1], dtype=scale.dtype)
    if value.ndim == 3:
        value = jnp.where(used[:, :, None] & used[:, None, :], value, identity)
    value = (value + value.mT) / 2
    inverse, log_det = whole = by_cholesky(value, jnp.broadcast_to(identity, value.shape))
    if gaps and value.ndim == 2:
        inverse, log_det = lax.map(partial(inverse_among, value, whole), used)
    return Weights(scale, inverse), jnp.where(rows, log_det, 0).sum()
