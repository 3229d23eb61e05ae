"""From one stage's fit to the next stage's weights, choosing among candidates by QLIK."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.core.errors import InputError
from mwlse_jax.core.status import Status
from mwlse_jax.core.types import Size
from mwlse_jax.core.xla.small_matrices import first_lowest
from mwlse_jax.core.xla.user_functions import Snapshot, call_traced
from mwlse_jax.engine.families import Family, Multinomial
from mwlse_jax.engine.sample import Sample, lagged
from mwlse_jax.engine.weights.boundaries import InformativeCells, informative_cells, inside_range
from mwlse_jax.engine.weights.correlations import (
    Correlation,
    CorrelationFit,
    Equicorrelation,
    as_matrix,
    deserved_trust,
    invert,
)
from mwlse_jax.engine.weights.operator import Weights
from mwlse_jax.engine.weights.variances import (
    Variance,
    estimate_variance,
    indicator_weights,
    whiten,
    whitening,
)
from mwlse_jax.storage import stored

# A correlation is a candidate if the sandwich misses at most this share of the variance under it.
# For a matrix that takes about eight rows a series.
MOST_OVERFIT = 0.25


@stored
class Working(NamedTuple):
    """The working covariance that was used."""

    variance: Array  # (T, n): what each cell's weight assumed
    # (d,): each series' scale, or 1/γ for "nbinom"; NaN if the form has none.
    variance_parameters: Array
    correlation: Array  # a scalar for equicorrelation, else (d, d) or (T, d, d)
    qlik: Array  # (variances, correlations): each candidate's Σ e'V⁻¹e + log det V
    penalty: Array  # the same shape: log T for each estimated parameter; the lowest sum is chosen
    choice: Array  # flat index into `qlik`
    moved_means: Array  # how many first-stage means were moved into the family's range
    clipped: Array  # whether the correlation was moved away from singularity
    status: Array  # 0, or the `Status` that says why these weights cannot be used
    trust: Array | float = 1.0  # the share of the estimated correlation that `correlation` is
    overfit: Array | float = 0.0  # the share of the estimates' variance that the sandwich misses


@dataclass(frozen=True)
class Recipe:
    """The candidate variances and correlations, or the user's whole covariance function."""

    variances: tuple[Variance, ...] = ("family",)
    correlations: tuple[Correlation, ...] = (Equicorrelation(),)
    covariance: Snapshot | None = None
    # Whether the series' variance parameters are shrunk towards a common value.
    pooled: bool = False
    # Whether the correlation is held to what the rows carry, and to the trust that it deserves.
    cautious: bool = False
    # Whether the means behind later weights are kept from falling far below the QMLE's.
    damped: bool = False

    def functions(self) -> list[Snapshot]:
        return [one for one in (*self.variances, self.covariance) if isinstance(one, Snapshot)]

    def rank(self, family: Family, gaps: bool) -> int:
        """The rank of `Weights.coupling` that these weights need."""
        rank = max(structure.rank for structure in self.correlations)
        if self.covariance or not family.cellwise or (gaps and rank > 1):
            return 3
        return rank

    def build(
        self, family: Family, sample: Sample, fitted: Array, trust: Array
    ) -> tuple[Weights, Working]:
        """The next stage's weights from the fitted means, and their working covariance.

        `trust` is as in `Controls`.
        """
        mean, moved = inside_range(family, fitted, sample)
        residuals = jnp.where(sample.used, sample.y - fitted, 0)
        informative, gaps = informative_cells(family, fitted, sample), sample.observed is not None
        choose = partial(self._choose, informative=informative, gaps=gaps, trust=trust)
        if self.covariance is not None:
            weights, working = _from_function(self.covariance, sample, mean, residuals)
        elif isinstance(family, Multinomial):
            root, used = whitening(family, mean), family.split(sample.used)[:, 0]
            ones = jnp.ones(used.shape, mean.dtype)
            between, working = choose(whiten(family, root, residuals), ones, 1.0, ones, used)
            weights = indicator_weights(root, between, sample.used)
            variance = family.variance(mean) * jnp.tile(working.variance, family.groups)
            working = working._replace(variance=variance)
        else:
            variance = family.given(sample.size).variance(mean)
            weights, working = choose(residuals[:, None], variance, sample.size, mean, sample.used)
        valid = jnp.isfinite(weights.scale).all() & jnp.isfinite(weights.coupling).all()
        status = jnp.where(
            valid | (working.status != 0), working.status, jnp.int32(Status.INVALID_WEIGHTS)
        )
        return weights, working._replace(moved_means=moved, status=status)

    def _choose(
        self,
        residuals: Array,
        family_variance: Array,
        size: Size,
        mean: Array,
        used: Array,
        informative: InformativeCells,
        gaps: bool,
        trust: Array,
    ) -> tuple[Weights, Working]:
        """QLIK is Σ e'V⁻¹e + log det V; each estimated parameter of V adds log T."""
        _, q, d = residuals.shape
        residuals = jnp.where(informative.cells[:, None], residuals, 0)
        squares = (residuals**2).mean(1)
        forms = [
            estimate_variance(
                variance, family_variance, size, mean, squares, informative, pooled=self.pooled
            )
            for variance in self.variances
        ]
        forms = jax.tree.map(lambda *parts: jnp.stack(parts), *forms)
        scales = jnp.where(used, 1 / jnp.sqrt(forms.values), 0)

        def assess(structure: Correlation, scale: Array) -> tuple[CorrelationFit, Array]:
            estimated = structure.estimate(residuals * scale[:, None], informative.cells)
            # Without gaps a matrix is inverted once, for all rows; the cells left out then count as
            # zero residuals.
            weights, log_det = invert(
                estimated.value, scale, informative.cells if gaps else used, gaps
            )
            misfit = sum(
                jnp.vdot(residuals[:, j], weights.apply(residuals[:, j])) for j in range(q)
            )
            if any(other.rank > 1 for other in self.correlations):
                estimated = estimated._replace(value=as_matrix(estimated.value, d))
            return estimated, misfit + q * (
                log_det - 2 * jnp.log(jnp.where(informative.cells, scale, 1)).sum()
            )

        assessed = [
            jax.vmap(lambda scale, s=structure: assess(s, scale))(scales)
            for structure in self.correlations
        ]
        estimates, qlik = jax.tree.map(lambda *parts: jnp.stack(parts, axis=1), *assessed)
        counts = forms.estimated[:, None] + jnp.asarray(
            [c.n_parameters(d) for c in self.correlations], qlik.dtype
        )
        rows = used.any(1).sum().astype(qlik.dtype)
        overfit = jnp.asarray([c.overfit(d) for c in self.correlations], qlik.dtype) / rows
        penalty = counts * jnp.log(rows)
        if self.cautious:
            penalty = jnp.where(overfit > MOST_OVERFIT, jnp.inf, penalty)
        choice: Array | int = 0
        if qlik.size > 1:
            choice = first_lowest(jnp.where(jnp.isnan(qlik), jnp.inf, qlik + penalty).ravel())
        row, column = divmod(choice, len(self.correlations))
        value, clipped = estimates.value[row, column], estimates.out_of_range[row, column]
        if self.cautious:
            pearson = (residuals * scales[row][:, None]).reshape(len(used), -1)
            trust = jnp.where(jnp.isnan(trust), deserved_trust(pearson, value, d), trust)
            value = jnp.where(np.eye(d, dtype=bool) if value.ndim else False, 1, trust * value)
        refused = clipped & (self.correlations == (Equicorrelation(standardize=False),))
        status = jnp.where(refused, jnp.int32(Status.CORRELATION_OUT_OF_RANGE), jnp.int32(0))
        working = Working(
            variance=forms.values[row],
            variance_parameters=forms.parameters[row],
            correlation=value,
            qlik=qlik,
            penalty=penalty,
            choice=jnp.int32(choice),
            moved_means=jnp.int32(0),  # `build` counts them
            clipped=clipped,
            status=status,
            trust=jnp.where(self.cautious, trust, 1),
            overfit=overfit[column],
        )
        return invert(value, scales[row], used, gaps)[0], working


def covariance_snapshot(function: Callable[..., Array], n: int) -> Snapshot:
    """A function with two required arguments is given the previous row too."""
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    required = sum(
        p.default is p.empty and p.kind in positional
        for p in inspect.signature(function).parameters.values()
    )
    return Snapshot(function, [((n,), (n,)) if required > 1 else ((n,),)])


def _from_function(
    function: Snapshot, sample: Sample, mean: Array, residuals: Array
) -> tuple[Weights, Working]:
    n = mean.shape[1]
    wants_past = len(function.signatures[0]) > 1
    filled = sample.y if sample.observed is None else jnp.where(sample.observed, sample.y, mean)
    arguments = (mean, lagged(filled, 1)) if wants_past else (mean,)
    matrices = jax.vmap(lambda *row: call_traced("covariance(mean[, previous_y])", function, *row))(
        *arguments
    )
    if matrices.shape[1:] != (n, n):
        raise InputError(
            f"The covariance function returned shape {matrices.shape[1:]}; it must return ({n}, "
            f"{n})."
        )
    variance = jnp.diagonal(matrices, axis1=1, axis2=2)
    scale = 1 / jnp.sqrt(variance)
    correlation = matrices * scale[:, :, None] * scale[:, None, :]
    weights, log_det = invert(correlation, scale, sample.used, gaps=True)
    qlik = jnp.vdot(residuals, weights.apply(residuals)) + log_det
    qlik = (qlik + jnp.log(jnp.where(sample.used, variance, 1)).sum()).reshape(1, 1)
    none, zero, one = jnp.full(n, jnp.nan, mean.dtype), jnp.int32(0), jnp.ones((), mean.dtype)
    unchosen = jnp.zeros_like(qlik), zero, zero, jnp.array(False), zero, one, 0 * one
    return weights, Working(variance, none, correlation, qlik, *unchosen)


def family_weights(
    family: Family, sample: Sample, mean: Array, inverse_size: Array | None
) -> Weights:
    """The weights that a QMLE's score implies: 1 over the family's variance at its mean."""
    if isinstance(family, Multinomial):
        between = Weights.diagonal(family.split(sample.used)[:, 0].astype(mean.dtype))
        return indicator_weights(whitening(family, mean), between, sample.used)
    family = family.given(sample.size)
    variance = family.variance(mean) if inverse_size is None else mean + inverse_size * mean**2
    return Weights.diagonal(jnp.where(sample.used, 1 / jnp.sqrt(variance), 0))
