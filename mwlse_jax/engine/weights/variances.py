"""Working variances, and the covariance diag(p) − pp' within a categorical series."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mwlse_jax.core.errors import InputError
from mwlse_jax.core.types import Cells, Scalar, Size
from mwlse_jax.core.xla.user_functions import call_traced
from mwlse_jax.engine.families import Family, Multinomial
from mwlse_jax.engine.sample import Sample, masked_mean
from mwlse_jax.engine.weights.boundaries import InformativeCells, informative_cells, inside_range
from mwlse_jax.engine.weights.operator import Weights

Variance = str | Callable[[Array], Array]

_FORMS = ("family", "quasi", "nbinom", "betabinomial", "squared", "constant")
VARIANCES = (*_FORMS, "quasi-squared", "quasi-constant")

# Series keep their own values only if these vary this many times as much as noise alone would make
# them. Twice is the break-even point of Akaike's criterion.
_BEYOND_NOISE = 2


class VarianceFit(NamedTuple):
    values: Array  # (T, d)
    parameters: Array  # (d,): the scale, 1/γ or ρ; NaN when the form has none
    estimated: Scalar  # how many parameters that amounts to


def _moments(cells: Cells, weights: Cells, *, pooled: bool) -> tuple[Array, Scalar]:
    """(d,) weighted means of the cells, and the number of parameters that they amount to.

    A series that happened to be quiet gets a small variance, and so a large say in any coefficient
    that it shares: in short, sparse panels that is a serious bias. `pooled` therefore shrinks the
    means towards their common value.
    """
    cells, totals, tiny = (
        jnp.where(weights > 0, cells, 0),
        weights.sum(0),
        jnp.finfo(cells.dtype).tiny,
    )
    own = (weights * cells).sum(0) / jnp.maximum(totals, tiny)
    d = jnp.asarray(cells.shape[1], cells.dtype)
    if not pooled:
        return own, d
    common = (totals * own).sum() / jnp.maximum(totals.sum(), tiny)
    noise = (((weights * (cells - own)) ** 2).sum(0) / jnp.maximum(totals, tiny)).sum()
    spread = (totals * (own - common) ** 2).sum()
    trust = jnp.where(spread > _BEYOND_NOISE * noise, 1 - _BEYOND_NOISE * noise / spread, 0)
    return common + trust * (totals > 0) * (own - common), 1 + trust * (d - 1)


def estimate_variance(
    variance: Variance,
    family_variance: Cells,
    size: Size,
    mean: Cells,
    squares: Cells,
    informative: InformativeCells,
    *,
    pooled: bool,
) -> VarianceFit:
    """One candidate's variances and their parameters. `squares` are the squared residuals."""
    none = jnp.full(mean.shape[1], jnp.nan, mean.dtype)
    zero = jnp.zeros((), mean.dtype)
    used = informative.cells.astype(mean.dtype)
    if callable(variance):
        values = jax.vmap(lambda row: call_traced("variance(mean)", variance, row))(mean)
        if values.shape[1:] not in (mean.shape[1:], ()):
            raise InputError(
                f"The variance function returned shape {values.shape[1:]} for means of shape "
                f"{mean.shape[1:]}."
            )
        return VarianceFit(jnp.broadcast_to(values.reshape(len(mean), -1), mean.shape), none, zero)
    if variance == "nbinom":
        # A cell's moment has a variance of about (1 + 1/λ)², so small means would make the pooled
        # value all noise.
        weights = used * (mean / (1 + mean)) ** 2 if pooled else used
        inverse_size, count = _moments((squares - mean) / mean**2, weights, pooled=pooled)
        inverse_size = jnp.maximum(inverse_size, 0)
        return VarianceFit(mean + inverse_size * mean**2, inverse_size, count)
    if variance == "betabinomial":  # Williams' (1982) moment estimate of ρ
        excess = (squares / family_variance - 1) / jnp.maximum(size - 1, 1)
        rho, count = _moments(excess, used * (size - 1), pooled=pooled)
        rho = jnp.clip(rho, 0, 1)
        return VarianceFit(family_variance * (1 + (size - 1) * rho), rho, count)
    form = {"squared": mean**2, "constant": jnp.ones_like(mean)}.get(
        variance.removeprefix("quasi-"), family_variance
    )
    if not variance.startswith("quasi"):
        return VarianceFit(form, none, zero)
    if variance == "quasi-squared":
        # Its scale was not estimated below these means, where one event would get an overwhelming
        # weight.
        form = jnp.maximum(mean, informative.least) ** 2
    scale, count = _moments(squares / form, used, pooled=pooled)
    scale = jnp.where(scale > 0, scale, 1)
    return VarianceFit(form * scale, scale, count)


def whitening(family: Multinomial, mean: Array) -> Array:
    """(T, q, q, d): the inverse Cholesky factor of each series' covariance.

    In closed form: category j, given that no earlier one occurred, is a Bernoulli trial.
    """
    shares = family.edge_distances(mean)
    remaining = jnp.einsum("kj,tki->tji", jnp.tri(family.groups + 1, dtype=mean.dtype), shares)
    chance, before, after = shares[:, :-1], remaining[:, :-1], remaining[:, 1:]
    identity = jnp.eye(family.groups, dtype=mean.dtype)[:, :, None]
    earlier = jnp.tri(family.groups, k=-1, dtype=mean.dtype)[:, :, None]
    deviations = jnp.sqrt(chance * after / before)
    return (identity + earlier * (chance / before)[:, :, None]) / deviations[:, :, None]


def whiten(family: Multinomial, root: Array, residuals: Array) -> Array:
    """(T, q, d) residuals that are uncorrelated within a series."""
    return jnp.einsum("tjki,tki->tji", root, family.split(residuals))


def indicator_weights(root: Array, between: Weights, used: Array) -> Weights:
    """Weights on the indicators, from the weights `between` the series' whitened residuals."""
    between = between.with_rank(3)
    matrix = between.scale[:, :, None] * between.coupling * between.scale[:, None, :]
    coupling = jnp.einsum("tjki,tih,tjlh->tkilh", root, matrix, root)
    return Weights(used.astype(root.dtype), coupling.reshape(len(used), used.shape[1], -1))


def dispersion(family: Family, sample: Sample, fitted: Array) -> Array:
    """(d,): the mean squared Pearson residual; NaN for a constant series."""
    mean, residuals = inside_range(family, fitted, sample)[0], sample.y - fitted
    if isinstance(family, Multinomial):
        squares = (whiten(family, whitening(family, mean), residuals) ** 2).mean(1)
    else:
        squares = residuals**2 / family.given(sample.size).variance(mean)
    informative = informative_cells(family, fitted, sample).cells
    return jnp.where(informative.any(0), masked_mean(squares, informative), jnp.nan)
