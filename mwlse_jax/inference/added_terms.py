"""A finished fit with terms added to its mean, and the scores that say whether they matter."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from mwlse_jax.core.arrays import Frozen
from mwlse_jax.core.types import Cells, Pytree, Size, Theta
from mwlse_jax.core.xla import compilation
from mwlse_jax.engine.basis import orthogonal_basis
from mwlse_jax.engine.covariance import scores_at
from mwlse_jax.engine.derivatives.bordered import as_dense
from mwlse_jax.engine.derivatives.jacobian import Slots
from mwlse_jax.engine.derivatives.steps import LongStep, Steps, predictors_of
from mwlse_jax.engine.facets import Featured, Resting, SkipsGaps
from mwlse_jax.engine.few_rows import borrowed_shares, borrowed_variance
from mwlse_jax.engine.loss import Loss
from mwlse_jax.engine.model import side_by_side
from mwlse_jax.engine.plan import Controls, Inputs, Plan, build_sample
from mwlse_jax.engine.recursion import Facet, Limits, Parameters, Prepared, Recursion, State
from mwlse_jax.engine.rollout import mean_of
from mwlse_jax.engine.sample import Row, Sample
from mwlse_jax.engine.stages import first_stage_operator
from mwlse_jax.engine.weights.correlations import invert
from mwlse_jax.engine.weights.gaps import predict_gaps, predicts_gaps, stand_in_lines
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.fitting.runs import bucketed
from mwlse_jax.models.network import Network


@dataclass(frozen=True)
class Augmented(Steps, LongStep, Resting, SkipsGaps, Featured):
    """Any recursion with further terms γ·z, which reach it as each row's `offset`.

    θ is the base's followed by γ, and the design is the base's followed by the k columns z. Of its
    facets, only those that the base has are offered.
    """

    base: Any
    index: Frozen  # (n, k): which entry of γ multiplies each column in each component
    # How many rows of a period's design the base reads: n, 1 if it must see them as shared, or 0.
    base_rows: int

    def __post_init__(self) -> None:
        vars(self).update({name: getattr(self.base, name) for name in ("family", "link", "n")})

    def facet(self, kind: Callable[..., Facet]) -> Facet | None:
        return self.base.facet(kind) and super().facet(kind)

    @property
    def lags(self) -> int:
        return self.base.lags

    @cached_property
    def params(self) -> Parameters:
        base, m, added = self.base.params, self.base.size, Slots(self.index.array)

        def extended(values: Pytree, fill: float = 0) -> Pytree:
            widths = [(0, 0)] * (values.ndim - 1) + [(0, added.size)]
            return values.__array_namespace__().pad(values, widths, constant_values=fill)

        def limits(sample: Sample) -> Limits:
            lower, upper, rows, ceilings = base.space(self._for_base(sample))
            return Limits(
                extended(lower, -np.inf), extended(upper, np.inf), extended(rows), ceilings
            )

        return replace(
            base,
            names=lambda labels: base.names(labels) + [f"added {k}" for k in range(added.size)],
            starts=lambda sample, count: extended(base.starts(self._for_base(sample), count)),
            lower=extended(base.lower, -np.inf),
            upper=extended(base.upper, np.inf),
            owners=extended(base.owners, -1),
            intercepts=extended(base.intercepts),
            dynamic=extended(base.dynamic, True),
            prepare=lambda theta: [*base.prepare(theta[:m]), added.fill(theta[m:])],
            limits=limits,
        )

    def _for_base(self, rows: Pytree, prepared: Prepared | None = None) -> Pytree:
        """A `Row` or a `Sample`, with the added columns taken out of its design."""
        k = self.index.shape[1]
        offset = prepared and (rows.exog[..., -k:] * prepared[-1]).sum(-1)
        own = rows.exog[..., : self.base_rows, :-k] if self.base_rows else None
        return rows._replace(exog=own, offset=offset)

    def initial_state(self, prepared: Prepared, sample: Sample) -> State:
        return self.base.initial_state(prepared[:-1], self._for_base(sample, prepared))

    def predictor(self, prepared: Prepared, state: State, row: Row) -> Array:
        return self.base.predictor(prepared[:-1], state, self._for_base(row, prepared))

    def update(
        self, prepared: Prepared, state: State, predictor: Array, y: Array, row: Row
    ) -> State:
        return self.base.update(prepared[:-1], state, predictor, y, self._for_base(row, prepared))

    def all_steps(
        self, prepared: Prepared, past: list[Array], predictors: Cells, sample: Sample
    ) -> Cells:
        return self.base.all_steps(
            prepared[:-1], past, predictors, self._for_base(sample, prepared)
        )

    def carried_lags(self, gaps: bool) -> tuple[int, ...]:
        return self.base.carried_lags(gaps)

    def row_slots(self, gaps: bool) -> Slots | None:
        slots = self.base.row_slots(gaps)
        return slots and Slots(np.hstack([slots.index, self.index.array + self.base.size]))

    def unstack(self, filled: Array) -> Prepared:
        k = self.index.shape[1]
        return [*self.base.unstack(filled[:, :-k]), filled[:, -k:]]

    def is_linear(self) -> bool:
        return self.base.is_linear()

    def with_features(self, sample: Sample) -> Sample:
        return self.base.with_features(self._for_base(sample))._replace(exog=sample.exog)

    def resting_state(self, prepared: Prepared, level: Array, size: Size = 1.0) -> State:
        return self.base.resting_state(prepared[:-1], level, size)

    def resting_mean(self, theta: np.ndarray, exog: np.ndarray | None) -> np.ndarray:
        return self.base.resting_mean(theta[: self.base.size], exog if self.base_rows else None)


class LastStage(NamedTuple):
    """What is needed to rebuild the loss of a fit's last stage."""

    theta: Any
    weighted: Any  # whether that stage had the weights of a working covariance
    variance: Any  # (T, n), as in `Working`
    variance_parameters: Any
    correlation: Any
    restrained: Any


def last_stage_loss(
    plan: Plan, inputs: Inputs, controls: Controls, fit: LastStage
) -> tuple[Loss, Theta]:
    """The loss, and the estimate, in the orthogonal basis."""
    recursion, family = plan.recursion, plan.recursion.family
    sample = build_sample(recursion, inputs, controls.init, gaps=plan.gaps)
    basis = orthogonal_basis(recursion, sample, controls.free)
    sample, phi = basis.applied_to(sample), basis.orthogonal(fit.theta)
    if plan.gaps and predicts_gaps(recursion):
        sample = sample._replace(
            stand_in=stand_in_lines(recursion, predict_gaps(recursion, phi, sample), sample)
        )
    if family.cellwise:
        working = invert(fit.correlation, fit.variance**-0.5, sample.used, plan.gaps)[0]
    else:  # their weights are not stored; those of the final means are as valid
        means = mean_of(recursion, predictors_of(recursion, phi, sample), sample)
        working = plan.recipe.build(family, sample, means, controls.trust)[0]
    first = first_stage_operator(sample, inputs.first_weights)
    rank = max(first.coupling.ndim, working.coupling.ndim)
    weights = jax.tree.map(
        partial(jnp.where, fit.weighted), working.with_rank(rank), first.with_rank(rank)
    )
    inverse_size = fit.variance_parameters if plan.nbinom_qmle else None
    return Loss(recursion, sample, weights, controls.quasi_later, inverse_size, fit.restrained), phi


def _constants(recursion: Recursion) -> np.ndarray:
    """(m,): the added constants, first in `_orthogonalized`. Their scores may be rounding."""
    assert isinstance(recursion, Augmented)
    return np.isin(np.arange(recursion.size), recursion.base.size + recursion.index.array[:, 0])


def _scores_kernel(
    plan: Plan, inputs: Inputs, controls: Controls, fit: LastStage
) -> tuple[Array, ...]:
    """The (T, m) scores, the information, the H of the fit's `cov_type`, and the corrected G."""
    loss, phi = last_stage_loss(plan, inputs, controls, fit)
    scores = scores_at(loss, phi)
    curvature = (
        loss.derivatives(loss.at(phi)).hessian if plan.cov_type == "hessian" else scores.information
    )
    borrowed = borrowed_shares(loss, scores.parts, controls.free & ~_constants(plan.recursion))
    meat = scores.by_row.T * (1 - borrowed) @ scores.by_row
    meat += borrowed_variance(loss, scores.parts, borrowed, controls.free)
    return scores.by_row, as_dense(scores.information), as_dense(curvature), meat


# The share of an added term's information that is left when the fit can already express it.
_COLLINEAR = 1e-10
# The share of its length that a QR factorisation leaves of a column that repeats the others.
_ROUNDING = 1e-13


def with_added(fit: FittedModel, columns: np.ndarray, *, common: bool) -> FittedModel:
    """The fit as one of a larger model, whose further (T, 1 or n, k) columns have no effect.

    With `common` the series share each coefficient, though the categories of a categorical series
    do not.
    """
    base, data, k = fit.recursion, fit.data, columns.shape[2]
    owners = np.arange(base.n) // (base.d if common else 1)
    own = data.regressors
    rows = 0 if own is None else base.n if base.params.regressions else own.shape[1]
    recursion = Augmented(base, Frozen.of(k * owners[:, None] + np.arange(k), int), rows)
    design = side_by_side([own, np.broadcast_to(columns, (len(columns), base.n, k))])
    theta = np.pad(fit.estimate.params, (0, recursion.size - base.size))
    fixed = fit.by_parameter(fit.controls.fixed, "fixed").dropna()
    options = replace(fit.options, start=theta, n_starts=1, fixed=fixed)
    plan = replace(fit.plan, recursion=recursion, n_starts=1)
    return FittedModel(
        fit.model, replace(data, design=design), options, fit.estimate._replace(params=theta), plan
    )


def _scores_of(fit: FittedModel) -> tuple[np.ndarray, ...]:
    """`_scores_kernel` for a fit, in float64 whatever its own type.

    The scores include the rows of padding.
    """
    inputs, working = bucketed(fit.recursion, fit.inputs, fit.data.gaps, "float64"), fit.working

    def padded(values: np.ndarray) -> np.ndarray:
        return np.pad(
            values, [(0, len(inputs.y) - len(values))] + [(0, 0)] * (values.ndim - 1), mode="edge"
        )

    weighted, correlation = fit.options.weighted, np.asarray(working.correlation)
    variance = padded(np.asarray(working.variance)) if weighted else np.ones_like(inputs.y)
    correlation = padded(correlation) if correlation.ndim == 3 else correlation
    weights = variance, working.variance_parameters, correlation if weighted else np.zeros(())
    finished = LastStage(fit.estimate.params, weighted, *weights, fit.estimate.floored > 0)
    exact = jax.tree.map(
        lambda part: np.asarray(part, float if np.asarray(part).dtype.kind == "f" else None),
        (fit.controls, finished),
    )
    return compilation.run(_scores_kernel, (fit.plan,), inputs, *exact)


def _orthogonalized(
    fit: FittedModel, columns: np.ndarray, *, common: bool
) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of a constant, the covariates and `columns`; and `columns` in it.

    A year and its square are collinear with the constant to more digits than an information matrix
    holds.
    """
    (rows, n), tested = fit.data.y.shape, columns.shape[2]
    design = side_by_side([np.ones((rows, n, 1)), fit.data.exog, columns])
    sharing = fit.recursion.d if common else 1
    by_owner = design.swapaxes(0, 1).reshape(n // sharing, sharing * rows, -1)
    # A column that repeats earlier ones goes last, and gets no direction, which would be arbitrary.
    lengths = np.abs(np.diagonal(np.linalg.qr(by_owner, mode="r"), axis1=1, axis2=2))
    repeats = lengths <= _ROUNDING * np.linalg.norm(by_owner, axis=1)[:, : lengths.shape[1]]
    order = np.argsort(
        np.pad(repeats, ((0, 0), (0, by_owner.shape[2] - lengths.shape[1]))), kind="stable"
    )
    basis = (
        np.linalg.qr(np.take_along_axis(by_owner, order[:, None], 2))[0]
        * ~np.sort(repeats)[:, None]
    )
    within = basis.swapaxes(1, 2) @ by_owner[..., -tested:]
    return basis.reshape(n, rows, -1).swapaxes(0, 1), block_diag(*within)


def efficient_scores(
    fit: FittedModel, columns: np.ndarray, *, common: bool, corrected: bool = False
) -> np.ndarray:
    """(T, df): u_t = s2_t − H21·H11⁻¹·s1_t, scaled so that the statistic is |Σ u_t|².

    Combinations of the added terms that the fit can already express are left out. If `corrected`,
    the scale allows for terms that a few rows decide.
    """
    columns, tested = _orthogonalized(fit, columns, common=common)
    larger = with_added(fit, columns, common=common)
    scores, information, curvature, meat = _scores_of(larger)
    added = np.arange(larger.recursion.size) >= fit.recursion.size
    scale = np.where(np.diag(information) > 0, np.diag(information), 1) ** -0.5
    scores, information, curvature, meat = (
        scores[: len(columns)] * scale,
        *(part * scale * scale[:, None] for part in (information, curvature, meat)),
    )
    estimated = larger.free & ~added

    def net_of_estimates(matrix: np.ndarray) -> np.ndarray:
        """(m, added): the combinations of the scores that give u."""
        combinations = np.eye(len(matrix))[:, added]
        combinations[estimated] = -np.linalg.lstsq(
            matrix[np.ix_(estimated, estimated)], matrix[np.ix_(estimated, added)]
        )[0]
        return combinations

    net = net_of_estimates(information)
    remaining = net.T @ information @ net
    # Most of a tested column may lie in those that the fit has. That part goes exactly, and the
    # rest is scaled up.
    tested = tested / np.maximum(np.linalg.norm(tested, axis=0), np.finfo(float).tiny)
    span, lengths, _ = np.linalg.svd(
        tested * (np.diag(remaining) > _COLLINEAR)[:, None], full_matrices=False
    )
    span = np.linalg.qr(span[:, lengths > _ROUNDING] / scale[added, None])[0]
    left, directions = np.linalg.eigh(span.T @ remaining @ span)
    directions = span @ directions[:, left > _COLLINEAR] / np.sqrt(left[left > _COLLINEAR])
    net = net_of_estimates(curvature)
    if fit.options.cov_type == "model" or not directions.size:
        return scores @ net @ directions
    meat = meat * (1 + fit.working.overfit) if corrected else scores.T @ scores
    # Under least squares each series' scores are in its own units, and the small ones must not pass
    # for rounding.
    sizes = np.sqrt(np.diag(meat)[added])
    sizes = np.where(sizes > 0, sizes, 1)
    balanced = net / sizes @ np.linalg.qr(sizes[:, None] * directions)[0]
    variances, axes = np.linalg.eigh(balanced.T @ meat @ balanced)
    kept = variances > _COLLINEAR * variances.max()
    return scores @ balanced @ axes[:, kept] / np.sqrt(variances[kept])


def shares_coefficients(fit: FittedModel, symbol: str) -> bool:
    """Whether the series share this kind of coefficient, and so an added one of that kind."""
    stated = getattr(fit.model, symbol, None)
    if stated is not None:
        return stated in ("common", "scalar") or isinstance(stated, Network)
    return bool((fit.recursion.params.owners < 0).any())
